"""Code many tensors with few kernel launches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from hf_muloco.compression.base import Cast, Compressor, stack_size, store

# Treat many small tensors as one, since an accelerator takes longer to launch a kernel than to run a small one.


def in_groups(sizes: Sequence[int], kinds: Sequence[object], limit: int) -> list[list[int]]:
    """The places of items, in groups of one kind whose sizes add up to at most `limit`. A larger item is alone."""
    groups: list[list[int]] = []
    filling: dict[object, tuple[list[int], int]] = {}
    for place, (size, kind) in enumerate(zip(sizes, kinds, strict=True)):
        group, total = filling.get(kind, ([], 0))
        if total + size > limit:
            group, total = [], 0
        if not group:
            groups.append(group)
        group.append(place)
        if size <= limit:
            filling[kind] = group, total + size
    return groups


def join(tensors: Sequence[Tensor], device: torch.device | None = None) -> Tensor:
    """The entries of `tensors` in one flat tensor. One contiguous tensor that is on the device gives a view."""
    flat = [tensor.to(device or tensor.device, non_blocking=True).reshape(-1) for tensor in tensors]
    return flat[0] if len(flat) == 1 else torch.cat(flat)


def scatter(targets: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Copy each of `values` to its target. A copy to the host does not block."""
    if targets[0].device == values[0].device:
        torch._foreach_copy_(list(targets), list(values))
        return
    for target, source in zip(targets, values, strict=True):
        target.copy_(source, non_blocking=True)


def split_into(targets: Sequence[Tensor], flat: Tensor) -> None:
    """The reverse of `join`."""
    pieces = flat.split([target.numel() for target in targets])
    scatter(targets, [piece.view(target.shape) for piece, target in zip(pieces, targets, strict=True)])


@contextmanager
def as_one(tensors: Sequence[Tensor], device: torch.device) -> Iterator[Tensor]:
    """`tensors` as one flat tensor on `device`, to be changed in place."""
    flat = join(tensors, device)
    yield flat
    if len(tensors) > 1 or tensors[0].device != flat.device or not tensors[0].is_contiguous():
        split_into(tensors, flat)


# Code many tensors with few kernel launches, by stacking those whose rows are of one length into one matrix. Each
# tensor's payload is what it would be if the tensor were coded alone.

# Tensors of fewer than two dimensions travel as they are.
UNCODED = Cast(half=False)


class Stack:
    """Contiguous fp32 `tensors` as the rows of one matrix, which `row_compressor` codes row by row."""

    def __init__(self, compressor: Compressor, tensors: Sequence[Tensor]) -> None:
        self.compressor = compressor if tensors[0].ndim >= 2 else UNCODED
        self.row_compressor = self.compressor.by_row()
        self.tensors = tensors
        grids = [grid for tensor in tensors if (grid := self.compressor.stacked_shape(tensor.shape))]
        self.rows = [rows for rows, _ in grids]
        self.shape = (sum(self.rows), grids[0][1])
        self.padding = [rows * self.shape[1] - tensor.numel() for rows, tensor in zip(self.rows, tensors, strict=True)]

    def matrix(self) -> Tensor:
        zeros = self.tensors[0].new_zeros(max(self.padding)) if any(self.padding) else None
        pieces = []
        for tensor, count in zip(self.tensors, self.padding, strict=True):
            pieces += [tensor, zeros[:count]] if zeros is not None and count else [tensor]
        return join(pieces).view(self.shape)

    def new_matrix(self) -> Tensor:
        return self.tensors[0].new_empty(self.shape)

    def new_payload(self) -> Tensor:
        return self.tensors[0].new_empty(self.row_compressor.payload_size(self.shape), dtype=torch.uint8)

    def store(self, matrix: Tensor) -> None:
        """Overwrite the tensors with their rows of `matrix`."""
        pairs = zip(matrix.view(-1).split([rows * self.shape[1] for rows in self.rows]), self.tensors, strict=True)
        scatter(self.tensors, [rows[: tensor.numel()].view(tensor.shape) for rows, tensor in pairs])

    def for_each_row(self, pieces: Sequence[Tensor], out: Tensor | None = None) -> Tensor:
        """One piece of each tensor, stacked. A piece of one row stands for all rows of its tensor."""
        return torch.cat([piece.expand(rows, -1) for piece, rows in zip(pieces, self.rows, strict=True)], out=out)

    def joined(self, payloads: Sequence[Tensor]) -> Tensor:
        """The payload of the matrix, from those of the tensors."""
        payload = self.new_payload()
        for section, pieces in zip(
            self.row_compressor.sections(payload, self.shape), self._sections(payloads), strict=True
        ):
            self.for_each_row(pieces, out=section)
        return payload

    def split_into(self, payloads: Sequence[Tensor], payload: Tensor) -> None:
        """The reverse of `joined`."""
        for section, pieces in zip(
            self.row_compressor.sections(payload, self.shape), self._sections(payloads), strict=True
        ):
            scatter(pieces, [rows[: len(piece)] for rows, piece in zip(section.split(self.rows), pieces, strict=True)])

    def _sections(self, payloads: Sequence[Tensor]) -> list[tuple[Tensor, ...]]:
        pairs = zip(payloads, self.tensors, strict=True)
        return list(zip(*(self.compressor.sections(payload, tensor.shape) for payload, tensor in pairs), strict=True))


def _groups(compressor: Compressor, tensors: Sequence[Tensor], padded_apart: bool = False) -> list[list[int]]:
    """The places of the tensors that go into each stack. A large tensor is alone, and is coded where it is."""
    if not tensors:
        return []
    kinds: list[object] = []
    for place, tensor in enumerate(tensors):
        grid = (compressor if tensor.ndim >= 2 else UNCODED).stacked_shape(tensor.shape) if tensor.numel() else None
        kinds.append((tensor.ndim >= 2, grid[1], padded_apart and tensor.numel() % grid[1] > 0) if grid else place)
    return in_groups([tensor.numel() for tensor in tensors], kinds, stack_size(tensors[0].device))


def encode_all(
    compressor: Compressor, payloads: Sequence[Tensor], tensors: Sequence[Tensor], shared: Sequence[Tensor | None]
) -> None:
    """`encode_into` for each of the contiguous fp32 `tensors`. `shared` is what `fit` gave for each."""
    for group in _groups(compressor, tensors):
        if len(group) == 1:
            compressor.encode_into(payloads[group[0]], tensors[group[0]], shared[group[0]])
            continue
        stack = Stack(compressor, [tensors[place] for place in group])
        tables = [table for place in group if (table := shared[place]) is not None]
        payload = stack.new_payload()
        stack.row_compressor.encode_into(payload, stack.matrix(), stack.for_each_row(tables) if tables else None)
        stack.split_into([payloads[place] for place in group], payload)


def decode_all(
    compressor: Compressor, targets: Sequence[Tensor], payloads: Sequence[Tensor], add: float | None = None
) -> None:
    """`decode_into` for each of `targets`."""
    for group in _groups(compressor, targets, padded_apart=add is not None):
        if len(group) == 1:
            compressor.decode_into(targets[group[0]], payloads[group[0]], add)
            continue
        stack = Stack(compressor, [targets[place] for place in group])
        matrix = stack.new_matrix() if add is None else stack.matrix()
        payload = stack.joined([payloads[place] for place in group])
        if add is not None and any(stack.padding):
            # As for a padded tensor alone, whose values are rounded before they are added.
            store(matrix, stack.row_compressor.decode(payload, stack.shape), add)
        else:
            stack.row_compressor.decode_into(matrix, payload, add)
        stack.store(matrix)


def decode_all_means(
    compressor: Compressor, targets: Sequence[Tensor], sources: Sequence[Sequence[Tensor]], quick: bool = False
) -> None:
    """`decode_mean_into` or `quick_mean_into` for each of `targets`. `sources` has each worker's payloads for them."""

    def mean_into(chosen: Compressor, target: Tensor, payloads: Sequence[Tensor]) -> None:
        (chosen.quick_mean_into if quick else chosen.decode_mean_into)(target, payloads)

    for group in _groups(compressor, targets):
        if len(group) == 1:
            mean_into(compressor, targets[group[0]], [payloads[group[0]] for payloads in sources])
            continue
        stack = Stack(compressor, [targets[place] for place in group])
        matrix = stack.new_matrix()
        mean_into(
            stack.row_compressor, matrix, [stack.joined([source[place] for place in group]) for source in sources]
        )
        stack.store(matrix)


def merge_all(
    compressor: Compressor, payloads: Sequence[Tensor], sources: Sequence[Sequence[Tensor]], scratch: Sequence[Tensor]
) -> None:
    """`merge_into` for each of `payloads`. `sources` has each worker's payloads, one for each of them."""
    if compressor.by_row() is not compressor:
        decode_all_means(compressor, scratch, sources)
        encode_all(compressor, payloads, scratch, [compressor.fit(mean) for mean in scratch])
        return
    for group in _groups(compressor, scratch):
        if len(group) == 1:
            compressor.merge_into(payloads[group[0]], [source[group[0]] for source in sources], scratch[group[0]])
            continue
        stack = Stack(compressor, [scratch[place] for place in group])
        payload, joined = stack.new_payload(), [stack.joined([source[place] for place in group]) for source in sources]
        stack.row_compressor.merge_into(payload, joined, stack.new_matrix())
        stack.split_into([payloads[place] for place in group], payload)
