"""Muon's matrices when they are sharded over the ranks of a worker."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Shard

from hf_muloco.optim.newton_schulz import Coefficients, iteration_dtype, orthogonalize

# How a tensor is cut over the ranks of one worker.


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


# Orthogonalise whole matrices once each, spread over the ranks that hold their shards.

# Entries that a rank takes on per pair of collectives. Bounds the extra memory of a step.
WAVE_ELEMENTS = 2**25
# Entries that one CPU thread takes on in a batched iteration, to stay in its cache.
CPU_BATCH_ELEMENTS = 2**19
# The same for an accelerator, which needs many blocks of a product at once to keep all its cores busy.
ACCELERATOR_BATCH_ELEMENTS = 2**27


def iteration_cost(shape: Sequence[int]) -> int:
    """Multiplications in one Newton-Schulz step."""
    short, long = sorted(shape[-2:])
    return math.prod(shape[:-2]) * short * short * (2 * long + short)


def assign_owners(shapes: Sequence[Sequence[int]], num_ranks: int) -> list[list[int]]:
    """For each rank, the indices of the tensors that it orthogonalises: dearest first, each to the idlest rank."""
    owned: list[list[int]] = [[] for _ in range(num_ranks)]
    loads = [(0, rank) for rank in range(num_ranks)]
    for index in sorted(range(len(shapes)), key=lambda index: -iteration_cost(shapes[index])):
        load, rank = heapq.heappop(loads)
        owned[rank].append(index)
        heapq.heappush(loads, (load + iteration_cost(shapes[index]), rank))
    return owned


def orthogonalize_shards(
    shards: Sequence[Tensor],
    shapes: Sequence[torch.Size],
    sharding: Sharding,
    coefficients: Coefficients,
    dtype: torch.dtype | None = None,
) -> Iterator[tuple[int, Tensor]]:
    """Yield `(index, this rank's shard of the orthogonalised tensor)` for each of `shards`, whole size `shapes`.

    Every rank of the sharding must call this with the same shapes and exhaust it.
    """
    # A stack of experts cut between its matrices needs no gathering: each rank already holds whole ones.
    whole = [sharding.shard_group is None or sharding.dim < len(shape) - 2 for shape in shapes]
    for group, wanted in ((None, True), (sharding.shard_group, False)):
        indices = [index for index, is_whole in enumerate(whole) if is_whole == wanted]
        if indices:
            spread = _Spread(shards, shapes, Sharding(sharding.dim, group, sharding.replica_group), coefficients, dtype)
            yield from spread.run(indices)


class _Spread:
    """One pass over tensors with the same sharding. Rank `replica * num_shards + shard` owns some of them."""

    def __init__(
        self,
        shards: Sequence[Tensor],
        shapes: Sequence[torch.Size],
        sharding: Sharding,
        coefficients: Coefficients,
        dtype: torch.dtype | None,
    ) -> None:
        self.shards = shards
        self.shapes = shapes
        self.sharding = sharding
        self.coefficients = coefficients
        self.num_shards, self.shard = _size_and_rank(sharding.shard_group)
        self.num_replicas, self.replica = _size_and_rank(sharding.replica_group)
        self.device = shards[0].device
        self.dtype = dtype or iteration_dtype(self.device)
        # Momenta are sent before they are normalised, and fp16 lacks the range for them.
        self.sent_dtype = torch.bfloat16 if self.dtype == torch.float16 else self.dtype

    def run(self, indices: list[int]) -> Iterator[tuple[int, Tensor]]:
        num_ranks = self.num_shards * self.num_replicas
        if num_ranks == 1:
            yield from self._iterate({index: self.shards[index] for index in indices})
            return
        owned = assign_owners([self.shapes[index] for index in indices], num_ranks)
        queues = [[indices[position] for position in positions] for positions in owned]
        while any(queues):
            wave = [self._take(queue) for queue in queues]
            by_replica = [wave[start : start + self.num_shards] for start in range(0, num_ranks, self.num_shards)]
            flat = self._within_replica(by_replica[self.replica])
            for replica, owners in enumerate(by_replica):
                done = [index for owner in owners for index in owner]
                sizes = [self.shards[index].numel() for index in done]
                result = flat if replica == self.replica else flat.new_empty(sum(sizes))
                if self.num_replicas > 1 and result.numel():
                    dist.broadcast(result, group=self.sharding.replica_group, group_src=replica)
                for index, piece in zip(done, result.split(sizes) if done else (), strict=True):
                    yield index, piece.view(self.shards[index].shape)

    def _take(self, queue: list[int]) -> list[int]:
        taken, elements = [], 0
        while queue and elements < WAVE_ELEMENTS:
            taken.append(queue.pop(0))
            elements += self.shapes[taken[-1]].numel()
        return taken

    def _within_replica(self, owners: list[list[int]]) -> Tensor:
        """This rank's shards of the results for `owners`' tensors, flattened in that order."""
        mine = owners[self.shard]
        if self.num_shards == 1:
            results = dict(self._iterate({index: self.shards[index] for index in mine}))
            return self._flatten([results[index] for index in mine])
        peers = range(self.num_shards)
        pieces = [[self._shard_shape(index, peer) for index in mine] for peer in peers]
        held = [sum(self.shards[index].numel() for index in owner) for owner in owners]
        owed = [sum(shape.numel() for shape in shapes) for shapes in pieces]
        # Every rank enters both collectives, even with empty shards and nothing to own, or its peers hang.
        received = self._swap([self.shards[index] for owner in owners for index in owner], held, owed)
        parts: dict[int, list[Tensor]] = defaultdict(list)
        for block, shapes in zip(received.split(owed), pieces, strict=True):
            offset = 0
            for index, shape in zip(mine, shapes, strict=True):
                parts[index].append(block[offset : offset + shape.numel()].view(shape))
                offset += shape.numel()
        dim = self.sharding.dim
        results = dict(self._iterate({index: torch.cat(parts[index], dim) for index in mine}))
        cut = {index: results[index].split([part.shape[dim] for part in parts[index]], dim) for index in mine}
        return self._swap([cut[index][peer] for peer in peers for index in mine], owed, held)

    def _shard_shape(self, index: int, shard: int) -> torch.Size:
        shape = list(self.shapes[index])
        start, stop = shard_bounds(shape[self.sharding.dim], self.num_shards, shard)
        shape[self.sharding.dim] = stop - start
        return torch.Size(shape)

    def _flatten(self, tensors: list[Tensor]) -> Tensor:
        if not tensors:
            return torch.empty(0, dtype=self.sent_dtype, device=self.device)
        return torch.cat([tensor.reshape(-1) for tensor in tensors]).to(self.sent_dtype)

    def _swap(self, tensors: list[Tensor], send_sizes: list[int], receive_sizes: list[int]) -> Tensor:
        outgoing = self._flatten(tensors)
        incoming = outgoing.new_empty(sum(receive_sizes))
        dist.all_to_all_single(incoming, outgoing, receive_sizes, send_sizes, group=self.sharding.shard_group)
        return incoming

    def _iterate(self, tensors: dict[int, Tensor]) -> Iterator[tuple[int, Tensor]]:
        by_shape: dict[torch.Size, list[int]] = defaultdict(list)
        for index, tensor in tensors.items():
            by_shape[tensor.shape].append(index)
        for shape, indices in by_shape.items():
            size = _batch_size(max(1, shape.numel()), self.device)
            for start in range(0, len(indices), size):
                batch = indices[start : start + size]
                stack = torch.stack([tensors[i] for i in batch]) if len(batch) > 1 else tensors[batch[0]][None]
                yield from zip(batch, orthogonalize(stack, self.coefficients, self.dtype), strict=True)


def _batch_size(elements: int, device: torch.device) -> int:
    """Tensors iterated at once. An accelerator wants few launches; CPU threads run best on a matrix each."""
    if device.type != "cpu":
        return max(1, ACCELERATOR_BATCH_ELEMENTS // elements)
    return min(max(1, WAVE_ELEMENTS // elements), torch.get_num_threads() * max(1, CPU_BATCH_ELEMENTS // elements))


def _size_and_rank(group: dist.ProcessGroup | None) -> tuple[int, int]:
    return (1, 0) if group is None else (group.size(), group.rank())
