"""The compressors that keep only the largest entries."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hf_muloco.compression.base import Compressor, as_bytes, chunk_size, pack, packed_size, reinterpret, unpack
from hf_muloco.compression.quantizers import TINY, from_table, require_bits, to_codes, to_table

# Keep the largest entries. A payload is their fp32 values, then their positions in Elias-Fano form. Each position is
# cut in two. Its low bits are packed as they are. Its high bits, plus its number in the list, give the place of a 1 in
# a bit string. That costs about `2 + log2(1 / fraction)` bits, and the size is known in advance.

LOW_WIDTHS = (1, 2, 4, 8)
# An absolute value's 31 bits sort as the value does. The threshold is found digit by digit: (shift, width).
DIGITS = ((20, 11), (10, 10), (0, 10))


def require_fraction(fraction: float) -> float:
    if not (isinstance(fraction, int | float) and 0 < fraction <= 1):
        raise ValueError(f"The top-k fraction is {fraction!r}. Use a share above 0 and at most 1, such as 0.1.")
    return fraction


class TopK(Compressor):
    """The `fraction` of entries largest in absolute value, at least one. The earlier entry wins a tie."""

    two_stage = False

    def __init__(self, fraction: float) -> None:
        self.fraction = require_fraction(fraction)

    def _layout(self, length: int) -> tuple[int, int, list[int]]:
        """Entries kept, low bits per position, and the bytes of the values, the low bits and the high bits."""
        kept = max(1, round(self.fraction * length))
        width = min(LOW_WIDTHS, key=lambda width: kept * width + (length >> width))
        return kept, width, [4 * kept, packed_size(kept, width), packed_size(kept + (length >> width), 1)]

    def stacked_shape(self, shape: Sequence[int]) -> tuple[int, int]:
        return 1, math.prod(shape)

    def by_row(self) -> "TopK":
        return _TopKOfEachRow(self.fraction)

    def decode_mean_into(self, target: Tensor, payloads: Sequence[Tensor]) -> None:
        """The positions of several workers are worked out at once. Their values are still summed in order."""
        if target.ndim < 2 or target.numel() == 0:
            super().decode_mean_into(target, payloads)
            return
        for rows, *pieces in self._pieces(target.zero_(), *payloads):
            step = max(1, chunk_size(rows.device) // (len(rows) * self._layout(rows.shape[1])[0]))
            for start in range(0, len(pieces), step):
                self._add(rows, pieces[start : start + step], 1.0)
        target.div_(len(payloads))

    def _size(self, rows: int, columns: int) -> int:
        rows, length = self.stacked_shape((rows, columns))
        return rows * sum(self._layout(length)[2])

    def _pieces(self, matrix: Tensor, *payloads: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """One row of `matrix` as it is stacked, or as many as fit a chunk, and the same rows of each payload."""
        rows, length = self.stacked_shape(matrix.shape)
        step = max(1, chunk_size(matrix.device) // length)
        return zip(*(tensor.view(rows, -1).split(step) for tensor in (matrix, *payloads)), strict=True)

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        for rows, out in self._pieces(matrix, payload):
            (count, length), device = rows.shape, rows.device
            kept, width, sizes = self._layout(length)
            found = _largest(rows, kept)
            marks = out.new_zeros(count, 8 * sizes[2])
            marks.scatter_(1, (found >> width).add_(torch.arange(kept, device=device)), 1)
            lows = out.new_zeros(count, 8 * sizes[1] // width)
            lows[:, :kept] = found & (2**width - 1)
            sections = (as_bytes(rows.gather(1, found)), pack(lows, width), pack(marks, 1))
            torch.cat([section.view(count, -1) for section in sections], dim=1, out=out)

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        for rows, piece in self._pieces(target.zero_() if add is None else target, payload):
            self._add(rows, [piece], 1.0 if add is None else add)

    def _add(self, rows: Tensor, payloads: Sequence[Tensor], factor: float) -> None:
        """Add to `rows` what each of `payloads` codes, times `factor`. A payload has a row for each of them."""
        kept, width, sizes = self._layout(rows.shape[1])
        values, lows, highs = (payloads[0] if len(payloads) == 1 else torch.cat(list(payloads))).split(sizes, dim=1)
        count, device = len(values), rows.device
        marks = _Positions(count, kept, device)
        for chunk in highs.reshape(-1).split(chunk_size(device) // 8):
            marks.extend(unpack(chunk, 1, 8 * len(chunk)).bool())
        positions = marks.result().sub_(torch.arange(kept, device=device)).bitwise_left_shift_(width)
        positions.add_(unpack(lows.reshape(-1), width, 8 * lows.numel() // width).view(count, -1)[:, :kept])
        positions = positions.view(len(payloads), len(rows), kept)
        if len(rows) > 1:
            positions.add_(torch.arange(0, rows.numel(), rows.shape[1], device=device)[:, None])
        # A worker at a time, whose positions all differ: a GPU adds to one position in any order.
        for places, entries in zip(positions, reinterpret(values, torch.float32).view(len(payloads), -1), strict=True):
            rows.view(-1).index_add_(0, places.view(-1), entries, alpha=factor)


class _TopKOfEachRow(TopK):
    def stacked_shape(self, shape: Sequence[int]) -> tuple[int, int]:
        return shape[0], shape[1]


def _largest(rows: Tensor, kept: int) -> Tensor:
    """The positions of each row's `kept` largest entries, rising. Only a single row may be longer than a chunk."""
    chunks = rows.split(chunk_size(rows.device), dim=1)
    threshold, ties_left = _threshold(chunks, kept)
    positions = _Positions(len(rows), kept, rows.device)
    for chunk in chunks:
        keys = _keys(chunk)
        tied = keys == threshold
        # Counted through all rows, since a GPU scans a few long rows slowly.
        seen = tied.view(-1).cumsum(0, dtype=torch.int32).view_as(tied)
        if len(rows) > 1:
            seen[1:] -= seen[:-1, -1:].clone()
        positions.extend((keys > threshold).logical_or_(tied.logical_and_(seen <= ties_left)).view(-1))
        ties_left = ties_left - seen[:, -1:]
    return positions.result()


def _keys(values: Tensor) -> Tensor:
    return values.view(torch.int32) & 0x7FFFFFFF


def _threshold(chunks: tuple[Tensor, ...], kept: int) -> tuple[Tensor, Tensor]:
    """For each row, the key of its `kept`-th largest entry, and how many entries equal to it are kept. No sort."""
    rows, device = len(chunks[0]), chunks[0].device
    prefix = torch.zeros(rows, 1, dtype=torch.int32, device=device)
    wanted = torch.full((rows, 1), kept, device=device)
    one = torch.ones((), dtype=torch.int64, device=device)
    for shift, width in DIGITS:
        prefix = prefix << width
        # The first and last cells take the entries whose higher digits already differ from the threshold's.
        counts = torch.zeros(rows, 2**width + 2, dtype=torch.int64, device=device)
        for chunk in chunks:
            digits = _keys(chunk).bitwise_right_shift_(shift).sub_(prefix).clamp_(-1, 2**width).add_(1)
            counts.scatter_add_(1, digits.long(), one.expand(digits.shape))
        at_least = counts[:, 1:-1].flip(1).cumsum(1)
        too_few = at_least < wanted
        prefix = prefix.add_(2**width - 1).sub_(too_few.sum(1, keepdim=True, dtype=torch.int32))
        wanted = wanted - (at_least * too_few).amax(1, keepdim=True)
    return prefix, wanted


class _Positions:
    """Where each row of a mask is true, which is `count` times. The rows come end to end, in chunks.

    `nonzero` would wait for the device to learn how often.
    """

    def __init__(self, rows: int, count: int, device: torch.device) -> None:
        # Slot 0 takes the writes of the false entries.
        self.slots = torch.empty(rows * count + 1, dtype=torch.int64, device=device)
        self.found = torch.zeros((), dtype=torch.int64, device=device)
        self.rows = rows
        self.start = 0

    def extend(self, mask: Tensor) -> None:
        numbers = mask.cumsum(0).add_(self.found)
        self.found = numbers[-1].clone()
        places = torch.arange(self.start, self.start + len(mask), device=mask.device)
        self.slots.scatter_(0, numbers.mul_(mask), places)
        self.start += len(mask)

    def result(self) -> Tensor:
        positions = self.slots[1:].view(self.rows, -1)
        if self.rows > 1:
            positions.sub_(torch.arange(0, self.start, self.start // self.rows, device=positions.device)[:, None])
        return positions


# Keep the largest entries of each chunk, and quantise them (SparseLoCo, arXiv 2508.15706). A chunk's payload is two
# bf16 numbers, the lowest magnitude and the step between magnitudes, and then a string of bits. That has a field for
# each kept entry: the low bits of its position, its sign, and the number of its magnitude. The high bits of the
# positions follow in Elias-Fano form, as in `topk.py`.

CHUNK, TABLE_SIZE = 4096, 4
# When few entries are kept, the largest are looked for among the largest of groups this big first.
GROUP = 8


class _Layout(NamedTuple):
    kept: int
    low_bits: int
    #: The bits of all fields, and the bytes of the chunk's whole payload.
    field_bits: int
    size: int


@functools.cache
def _layout(length: int, fraction: float, bits: int) -> _Layout:
    kept = max(1, round(fraction * length))
    low_bits = min(range(CHUNK.bit_length()), key=lambda low: kept * low + (length - 1 >> low))
    field_bits = kept * (low_bits + bits)
    return _Layout(
        kept, low_bits, field_bits, TABLE_SIZE + packed_size(field_bits + kept + (length - 1 >> low_bits), 1)
    )


class Sparse(Compressor):
    """The `fraction` of each chunk that is largest in absolute value, at least one entry, in `bits` bits a value.

    A tensor's last chunk may be shorter, and keeps the same share.
    """

    two_stage = False

    def __init__(self, fraction: float, bits: int, by_row: bool = False) -> None:
        self.fraction = require_fraction(fraction)
        self.bits = require_bits(bits, (1, 2, 4, 8))
        self._by_row = by_row

    def stacked_shape(self, shape: Sequence[int]) -> tuple[int, int] | None:
        grids = self._grids(math.prod(shape[:-1]), shape[-1])
        return grids[0] if len(grids) == 1 else None

    def by_row(self) -> "Sparse":
        return Sparse(self.fraction, self.bits, by_row=True)

    def _grids(self, rows: int, columns: int) -> list[tuple[int, int]]:
        """The count and the length of the whole chunks, and of the rest."""
        whole, rest = divmod(rows * columns, CHUNK)
        return [(rows, columns)] if self._by_row else [grid for grid in ((whole, CHUNK), (1, rest)) if 0 not in grid]

    def _size(self, rows: int, columns: int) -> int:
        return sum(
            count * _layout(length, self.fraction, self.bits).size for count, length in self._grids(rows, columns)
        )

    def _pieces(self, matrix: Tensor, payload: Tensor) -> Iterator[tuple[Tensor, Tensor, _Layout]]:
        """Some chunks as the rows of a matrix, and their payloads likewise."""
        values = matrix.view(-1)
        for count, length in self._grids(*matrix.shape):
            layout = _layout(length, self.fraction, self.bits)
            # Most of the work is on the bits of the payload, and they should fill the cache.
            step = max(1, chunk_size(matrix.device) // max(length // GROUP, 8 * layout.size))
            chunks, coded = values[: count * length].view(count, -1), payload[: count * layout.size].view(count, -1)
            for rows, out in zip(chunks.split(step), coded.split(step), strict=True):
                yield rows, out, layout
            values, payload = values[chunks.numel() :], payload[coded.numel() :]

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        for rows, out, (kept, low_bits, field_bits, size) in self._pieces(matrix, payload):
            tiles = rows.split(max(1, chunk_size(rows.device) // rows.shape[1]))
            positions = torch.cat([_largest_of_chunks(tile.abs(), kept) for tile in tiles]).sort(dim=1).values
            values = rows.gather(1, positions)
            codes, table = _quantize(values.abs(), 2 ** (self.bits - 1))
            fields = (codes << 1 | (values < 0)) << low_bits | (positions & (2**low_bits - 1)).int()
            string = out.new_zeros(len(rows), 8 * (size - TABLE_SIZE))
            shifts = torch.arange(low_bits + self.bits, dtype=torch.int32, device=rows.device)
            string[:, :field_bits] = (fields[:, :, None] >> shifts).bitwise_and_(1).flatten(1)
            string.scatter_(
                1, (positions >> low_bits) + torch.arange(field_bits, field_bits + kept, device=rows.device), 1
            )
            torch.cat([table, pack(string, 1).view(len(rows), -1)], dim=1, out=out)

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        for rows, coded, (kept, low_bits, field_bits, size) in self._pieces(target, payload):
            count, device = len(rows), rows.device
            string = unpack(coded[:, TABLE_SIZE:].reshape(-1), 1, count * 8 * (size - TABLE_SIZE)).view(count, -1)
            shifts = torch.arange(low_bits + self.bits, dtype=torch.int32, device=device)
            fields = (string[:, :field_bits].view(count, kept, -1) << shifts).sum(2, dtype=torch.int32)
            numbers = torch.arange(kept, dtype=torch.int32, device=device).repeat(count, 1)
            marks = torch.searchsorted(string[:, field_bits:].cumsum(1, dtype=torch.int32), numbers, right=True)
            # Clamped, so that no bytes give an index out of range.
            positions = ((marks - numbers) << low_bits | fields & (2**low_bits - 1)).clamp_(0, rows.shape[1] - 1)
            lowest, step = from_table(coded, 0, 2, torch.bfloat16).float().split(1, dim=1)
            values = ((fields >> (low_bits + 1)) * step).add_(lowest).mul_(1 - 2 * (fields >> low_bits & 1))
            if add is None:
                rows.zero_().scatter_(1, positions, values)
            else:
                rows.scatter_add_(1, positions, values.mul_(add))


def _largest_of_chunks(magnitudes: Tensor, kept: int) -> Tensor:
    """The positions of each row's `kept` largest entries, in any order."""
    rows, length = magnitudes.shape
    if length % GROUP or 4 * GROUP * kept > length:
        return magnitudes.topk(kept, sorted=False).indices
    # They lie in the `kept` groups with the largest maxima. A group is strided, which makes its maximum quick to take.
    groups = magnitudes.view(rows, GROUP, -1).amax(1).topk(kept, sorted=False).indices
    candidates = (groups[:, None] + torch.arange(0, length, length // GROUP, device=groups.device)[:, None]).flatten(1)
    return candidates.gather(1, magnitudes.gather(1, candidates).topk(kept, sorted=False).indices)


def _quantize(magnitudes: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Codes, and each row's table: the line from codes to magnitudes that has the least squared error."""
    # Relative to the largest, so that sums neither under- nor overflow.
    largest = magnitudes.amax(1, keepdim=True).clamp_(min=TINY)
    magnitudes = magnitudes / largest
    mean, least = magnitudes.mean(1, keepdim=True), magnitudes.amin(1, keepdim=True)
    if levels == 2:
        # The middle of the range would leave little but an outlier in the upper level.
        codes = (magnitudes > mean).int()
    else:
        codes = to_codes(((magnitudes - least) * ((levels - 1) / (1 - least).clamp_(min=2**-20))).round_(), levels)
    middle = codes.float().mean(1, keepdim=True)
    centred = codes - middle
    step = (centred * (magnitudes - mean)).sum(1, keepdim=True) / centred.square().sum(1, keepdim=True).clamp_(min=TINY)
    return codes, to_table((torch.cat([mean - step * middle, step], dim=1) * largest).bfloat16())
