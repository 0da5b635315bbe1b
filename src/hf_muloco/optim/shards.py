"""How a tensor is cut over the ranks of one worker."""

from dataclasses import dataclass

import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Shard


def local_shard(tensor: Tensor) -> Tensor:
    """The piece of `tensor` that this rank holds, outside autograd and sharing its memory.

    Args:
        tensor: A DTensor, or a plain tensor, which is all one piece.

    Example:
        ```python
        local_shard(torch.nn.Linear(4, 4).weight).zero_()
        ```
    """
    detached = tensor.detach()
    return detached.to_local() if isinstance(detached, DTensor) else detached


def shard_bounds(length: int, num_shards: int, index: int) -> tuple[int, int]:
    """Start and stop of shard `index`, cut as DTensor does: equal pieces first, so the last ones may be empty."""
    size = -(-length // num_shards)
    return min(index * size, length), min((index + 1) * size, length)


@dataclass(frozen=True)
class Sharding:
    """The group that holds a tensor's shards along `dim`, and the group that holds copies of this rank's shard."""

    dim: int = 0
    shard_group: dist.ProcessGroup | None = None
    replica_group: dist.ProcessGroup | None = None

    @classmethod
    def of(cls, tensor: Tensor, plain_replicas: dist.ProcessGroup | None = None) -> "Sharding":
        if not isinstance(tensor, DTensor):
            return cls(replica_group=plain_replicas)
        dim = 0
        shards = None
        replicas = None
        for axis, placement in enumerate(tensor.placements):
            if tensor.device_mesh.size(axis) == 1:
                continue
            if type(placement) is Shard and shards is None:
                dim, shards = placement.dim, tensor.device_mesh.get_group(axis)
            elif placement.is_replicate() and replicas is None:
                replicas = tensor.device_mesh.get_group(axis)
            else:
                raise ValueError(
                    f"Muon cannot update a DTensor placed as {tensor.placements}. It supports one sharded and one "
                    "replicated mesh dimension, as FSDP2 and HSDP produce."
                )
        return cls(dim, shards, replicas)
