"""Workers, replicas, shards and ranks: their arithmetic, their process groups, and finding them in a launch."""

import logging
import os
import tempfile
import time
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from filelock import BaseFileLock, FileLock, Timeout
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor, Replicate, Shard
from torch.nn.parallel import DistributedDataParallel

from hf_muloco.distributed.transport import DistributedTransport, InProcessTransport, Transport

logger = logging.getLogger(__name__)


def divisors(number: int) -> list[int]:
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def either(choices: Iterable[object]) -> str:
    """`"1, 2 or 4"`."""
    *first, last = map(str, choices)
    return f"{', '.join(first)} or {last}" if first else last


@dataclass(frozen=True)
class Layout:
    """Rank `(worker * num_replicas + replica) * num_shards + shard`; or one process that hosts every worker.

    Args:
        num_workers: K.
        num_processes: All ranks of the launch.
        num_replicas: Copies of the model in a worker.
        rank: This process.

    Example:
        ```python
        print(Layout(num_workers=2, num_processes=8, rank=5).describe())
        ```
    """

    num_workers: int = 1
    num_processes: int = 1
    num_replicas: int = 1
    rank: int = 0

    def __post_init__(self) -> None:
        workers, processes = self.num_workers, self.num_processes
        if processes > 1 and processes % workers:
            raise ValueError(
                f"num_workers={workers} does not divide the {processes} processes. Use {either(divisors(processes))} "
                f"workers, launch {either(workers * n for n in (1, 2, 3))} processes, or run all workers in one."
            )
        if self.num_replicas < 1 or self.ranks_per_worker % self.num_replicas:
            raise ValueError(
                f"num_replicas={self.num_replicas} does not divide the {self.ranks_per_worker} rank(s) of a worker. "
                f"Use {either(divisors(self.ranks_per_worker))}."
            )

    @property
    def ranks_per_worker(self) -> int:
        return max(1, self.num_processes // self.num_workers)

    @property
    def num_shards(self) -> int:
        return self.ranks_per_worker // self.num_replicas

    @property
    def worker(self) -> int:
        """This rank's worker; the first, if it hosts all."""
        return self.rank // self.ranks_per_worker

    @property
    def replica(self) -> int:
        return self.rank % self.ranks_per_worker // self.num_shards

    @property
    def shard(self) -> int:
        return self.rank % self.num_shards

    @property
    def hosted_workers(self) -> list[int]:
        """The workers that this process computes for."""
        return list(range(self.num_workers)) if self.num_processes == 1 else [self.worker]

    @property
    def num_readers(self) -> int:
        """Into how many parts the data is dealt: one per rank, or per hosted worker."""
        return self.num_workers * self.ranks_per_worker

    def reader(self, worker: int) -> int:
        """The part of the data that this rank reads for `worker`.

        Examples are dealt to workers first, so a worker gets the same batches however many ranks it has.
        """
        return self.rank % self.ranks_per_worker * self.num_workers + worker

    def describe(self) -> str:
        workers = f"{self.num_workers} worker{'s' if self.num_workers > 1 else ''}"
        if self.num_processes == 1:
            return f"{workers} in one process, not sharded"
        replicas = f"{self.num_replicas} replicas x " if self.num_replicas > 1 else ""
        shards = f"{self.num_shards} shard{'s' if self.num_shards > 1 else ''}"
        return f"{workers} x {replicas}{shards} on {self.num_processes} processes"


# The process groups of a layout.


class Topology:
    """The groups that this rank belongs to, each with `timeout`. All ranks must build it together.

    With `background`, the exchange runs beside training. It then gets gloo groups of its own and goes through host
    memory: NCCL can deadlock when two threads issue collectives in an order that differs between ranks.

    Args:
        layout: This rank's place.
        device: This rank's device.
        timeout: Of every collective.
        background: Whether exchanges are delayed.

    Example:
        ```python
        topology = Topology(Layout(num_workers=2), torch.device("cpu"), datetime.timedelta(minutes=1))
        ```
    """

    def __init__(self, layout: Layout, device: torch.device, timeout: timedelta, background: bool = False) -> None:
        self.layout = layout
        self.device = device
        self._timeout = timeout
        #: None unless the model is sharded.
        self.mesh: DeviceMesh | None = None
        self.worker_group: dist.ProcessGroup | None = None
        self.peer_group: dist.ProcessGroup | None = None
        self.transport: Transport = InProcessTransport(layout.num_workers)
        if layout.num_processes == 1:
            return
        ranks = torch.arange(layout.num_processes).view(layout.num_workers, layout.num_replicas, layout.num_shards)
        self.worker_group = self._group(ranks.flatten(1))
        self.peer_group = self._group(ranks.permute(1, 2, 0))
        if layout.num_shards > 1:
            self.mesh = self._mesh(ranks)
        if self.peer_group is not None:
            backend = "gloo" if background and dist.get_backend() != "fake" else None
            peers = self._group(ranks.permute(1, 2, 0), backend) if background else self.peer_group
            assert peers is not None
            wire = torch.device("cpu") if background else device
            self.transport = DistributedTransport(peers, self._group(ranks.permute(0, 2, 1), backend), wire)

    def _group(self, ranks: Tensor, backend: str | None = None) -> dist.ProcessGroup | None:
        """Make a group of each row along the last dimension, and return this rank's."""
        if ranks.shape[-1] == 1:
            return None
        rows = ranks.reshape(-1, ranks.shape[-1]).tolist()
        return dist.new_subgroups_by_enumeration(rows, timeout=self._timeout, backend=backend)[0]

    def _mesh(self, ranks: Tensor) -> DeviceMesh:
        # From groups made here, because `init_device_mesh` gives its own the default timeout.
        mine = ranks[self.layout.worker]
        shards = self._group(ranks)
        replicas = self._group(ranks.permute(0, 2, 1))
        assert shards is not None
        if replicas is None:
            return DeviceMesh.from_group(shards, self.device.type, mesh_dim_names=("dp_shard",))
        names = ("dp_replicate", "dp_shard")
        return DeviceMesh.from_group([replicas, shards], self.device.type, mesh=mine, mesh_dim_names=names)

    def sum_in_worker(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the ranks of this worker, on the device. It may be overwritten."""
        if self.worker_group is not None:
            # NCCL takes no host tensors, and what is computed from offloaded state is one.
            tensor = tensor.to(self.device)
            dist.all_reduce(tensor, group=self.worker_group)
        return tensor


# Join the launched processes into one group, also after the launcher has restarted them.

POLL_SECONDS = 0.02


def join_processes(backend: str, timeout: timedelta) -> None:
    """`init_process_group`, in a part of the launcher's store that no earlier start has used.

    The store outlives a restart. Left alone, a rank finds its dead peers' addresses there and waits on them.
    """
    store, rank, count = next(dist.rendezvous("env://", timeout=timeout))
    fresh = dist.PrefixStore(_agree_on_name(dist.PrefixStore("hf-muloco", store), rank, count, timeout), store)
    dist.init_process_group(backend, store=fresh, rank=rank, world_size=count, timeout=timeout)


def _agree_on_name(store: dist.Store, rank: int, count: int, timeout: timedelta) -> str:
    """Rank 0's new random name. Restart counts would not do: they can differ between machines."""
    own = uuid.uuid4().hex
    if rank:
        store.set(f"ask/{rank}", own)
        name = store.get(f"answer/{own}").decode()
        store.add(f"heard/{name}", 1)
        return name
    deadline = time.monotonic() + timeout.total_seconds()
    while (missing := count - 1 - store.add(f"heard/{own}", 0)) > 0:
        if time.monotonic() > deadline:
            raise TimeoutError(f"{missing} of the {count} processes did not start within {timeout.seconds} s.")
        # Some of these may be a dead rank's, until its successor has asked.
        for asker in store.multi_get([f"ask/{other}" for other in range(1, count)]):
            store.set(f"answer/{asker.decode()}", own)
        time.sleep(POLL_SECONDS)
    return own


# Find out how a model that the user has placed is spread over the launched processes.

# Where `torchrun` and MPI's launchers say how many processes they started.
SIZE_VARIABLES = ("WORLD_SIZE", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")


def launched_processes() -> int:
    if dist.is_initialized() and dist.get_backend() != "fake":
        return dist.get_world_size()
    return next((int(os.environ[name]) for name in SIZE_VARIABLES if os.environ.get(name)), 1)


def join_launched_processes(device: torch.device, timeout: timedelta) -> None:
    """Start the default process group, if a launcher has started several processes and the script has not."""
    if dist.is_initialized() or (launched := launched_processes()) == 1:
        return
    if not {"MASTER_ADDR", "RANK", "WORLD_SIZE"} <= os.environ.keys():
        raise ValueError(
            f"{launched} processes were launched, but they cannot find each other. Start them with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    join_processes(dist.get_default_backend_for_device(device), timeout)


def layout_of(model: nn.Module) -> Layout:
    """The ranks that shard or replicate `model` together are one worker."""
    rank, processes = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    if ranks := _replicating_ranks(model):
        replicas = len(ranks)
    else:
        ranks, replicas = _sharding_ranks(model) or ([rank], 1)
    first = rank - rank % len(ranks)
    if processes % len(ranks) or ranks != list(range(first, first + len(ranks))):
        raise ValueError(
            f"The model is spread over the ranks {ranks}, but a worker's ranks must be neighbours, and all workers of "
            "one size. Make the workers the first dimension of the device mesh."
        )
    return Layout(processes // len(ranks), processes, replicas, rank)


def without_wrappers(model: nn.Module) -> nn.Module:
    """The module inside `torch.compile`'s and `DistributedDataParallel`'s wrappers, in any order."""
    inner = model.module if isinstance(model, DistributedDataParallel) else model._modules.get("_orig_mod")
    return model if inner is None else without_wrappers(inner)


def _replicating_ranks(model: nn.Module) -> list[int]:
    """The ranks over which `DistributedDataParallel` averages the gradients, wherever in the model it is."""
    wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
    groups = {tuple(dist.get_process_group_ranks(wrapper.process_group)) for wrapper in wrappers}
    wrapped = {parameter for wrapper in wrappers for parameter in wrapper.parameters()}
    outside = [
        name for name, parameter in model.named_parameters() if parameter.requires_grad and parameter not in wrapped
    ]
    if wrappers and (outside or len(groups) > 1):
        cause = f"it leaves out {outside[0]}" if outside else "it has several process groups"
        raise ValueError(f"DistributedDataParallel must cover all trained parameters alike, but {cause}.")
    return list(groups.pop()) if groups else []


def _sharding_ranks(model: nn.Module) -> tuple[list[int], int] | None:
    """The ranks over which FSDP2 shards the model, and the replicas among them."""
    if any(type(module).__name__ == "FullyShardedDataParallel" for module in model.modules()):
        raise ValueError("The model is sharded with FSDP version 1. Use torch.distributed.fsdp.fully_shard.")
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    kinds = {
        (parameter.device_mesh, parameter.placements) if isinstance(parameter, DTensor) else None
        for parameter in trained
    }
    if len(kinds) > 1:
        raise ValueError(
            "The trained parameters are not all sharded alike. Call fully_shard on the whole model too, with the "
            "mesh of its blocks."
        )
    if (kind := kinds.pop()) is None:
        return None
    mesh, placements = kind
    if tuple(placements) not in ((Shard(0),), (Replicate(), Shard(0))):
        raise ValueError(f"The parameters are placed as {placements}. Only FSDP2's sharding by rows is supported.")
    return mesh.mesh.flatten().tolist(), mesh.size(0) if mesh.ndim == 2 else 1


def claim_cores(device: torch.device) -> BaseFileLock | None:
    """Warn if another process on this machine also trains on all its cores. Hold the returned lock while training."""
    if device.type != "cpu" or "OMP_NUM_THREADS" in os.environ or torch.get_num_threads() == 1:
        return None
    lock = FileLock(Path(tempfile.gettempdir(), "hf-muloco-cores.lock"), thread_local=False, is_singleton=True)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        logger.warning(
            "Another worker is training on this machine's cores, and this one runs %d threads beside it. That can make "
            "both many times slower. Start each with OMP_NUM_THREADS set to its share of the cores.",
            torch.get_num_threads(),
        )
        return None
    except (OSError, NotImplementedError):
        # Another user owns the file, or the disk has no locks. Only the warning is lost.
        return None
    return lock
