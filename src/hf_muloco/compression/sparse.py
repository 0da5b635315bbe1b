"""Keep the largest entries of each chunk, and quantise them (SparseLoCo, arXiv 2508.15706).

A chunk's payload is two bf16 numbers, the lowest magnitude and the step between magnitudes, and then a string of bits.
That has a field for each kept entry: the low bits of its position, its sign, and the number of its magnitude. The high
bits of the positions follow in Elias-Fano form, as in `topk.py`.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hf_muloco.compression.base import Compressor, chunk_size
from hf_muloco.compression.packing import pack, packed_size, unpack
from hf_muloco.compression.quantizers import TINY, from_table, require_bits, to_codes, to_table
from hf_muloco.compression.topk import require_fraction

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
