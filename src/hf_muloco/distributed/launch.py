"""Find out how a model that the user has placed is spread over the launched processes."""

import logging
import os
import tempfile
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from filelock import BaseFileLock, FileLock, Timeout
from torch import nn
from torch.distributed.tensor import DTensor, Replicate, Shard
from torch.nn.parallel import DistributedDataParallel

from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.rendezvous import join_processes

logger = logging.getLogger(__name__)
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
    outside = [name for name, each in model.named_parameters() if each.requires_grad and each not in wrapped]
    if wrappers and (outside or len(groups) > 1):
        cause = f"it leaves out {outside[0]}" if outside else "it has several process groups"
        raise ValueError(f"DistributedDataParallel must cover all trained parameters alike, but {cause}.")
    return list(groups.pop()) if groups else []


def _sharding_ranks(model: nn.Module) -> tuple[list[int], int] | None:
    """The ranks over which FSDP2 shards the model, and the replicas among them."""
    if any(type(module).__name__ == "FullyShardedDataParallel" for module in model.modules()):
        raise ValueError("The model is sharded with FSDP version 1. Use torch.distributed.fsdp.fully_shard.")
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    kinds = {(each.device_mesh, each.placements) if isinstance(each, DTensor) else None for each in trained}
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
