"""Give every rank the first rank's weights."""

from collections.abc import Iterable, Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from hf_muloco.compression.packing import as_bytes
from hf_muloco.distributed.background import finish_queued
from hf_muloco.distributed.buffers import digest
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.topology import Topology
from hf_muloco.optim import local_shard

QUEUED_BYTES = 2**25


def broadcast(tensors: Iterable[Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    queued = 0
    for tensor in tensors:
        if tensor.numel():
            staged = tensor.detach().to(device).contiguous()
            for piece in as_bytes(staged).split(QUEUED_BYTES):
                dist.broadcast(piece, group=group, group_src=0)
                # NCCL's timeout runs from when a transfer is queued, so a whole model must not wait in the queue.
                if (queued := queued + len(piece)) >= QUEUED_BYTES:
                    finish_queued(device)
                    queued = 0
            # An expanded view cannot be written to, and is constant.
            if 0 not in tensor.stride() or tensor.numel() == 1:
                tensor.detach().copy_(staged)


def copy_from_first_rank(tensors: Iterable[Tensor], topology: Topology) -> None:
    """Within a worker, overwrite the `tensors` that are not sharded with its first rank's."""
    if topology.worker_group is not None:
        whole = (each for each in tensors if not isinstance(each, DTensor) and not each.is_meta)
        broadcast(whole, topology.worker_group, topology.device)


def copy_from_first_worker(tensors: Sequence[Tensor], topology: Topology, control_group: ControlGroup) -> None:
    """Overwrite `tensors` with the first worker's. If all workers have the same, nothing crosses the slow link."""
    if tensors and topology.peer_group is not None and topology.device.type != "meta":
        shards = [local_shard(tensor) for tensor in tensors]
        digests = control_group.gather(digest(shards))
        ranks = topology.layout.ranks_per_worker
        if digests[ranks:] != digests[:-ranks]:
            broadcast(shards, topology.peer_group, topology.device)
