"""Keep the largest entries. A payload is their fp32 values, then their positions in Elias-Fano form.

Each position is cut in two. Its low bits are packed as they are. Its high bits, plus its number in the list, give the
place of a 1 in a bit string. That costs about `2 + log2(1 / fraction)` bits, and the size is known in advance.
"""

import torch
from torch import Tensor

from hf_muloco.compression.base import Compressor, chunk_size
from hf_muloco.compression.packing import as_bytes, pack, packed_size, reinterpret, unpack

LOW_WIDTHS = (1, 2, 4, 8)
# An absolute value's 31 bits sort as the value does. The threshold is found digit by digit: (shift, width).
DIGITS = ((20, 11), (10, 10), (0, 10))


class TopK(Compressor):
    """The `fraction` of entries largest in absolute value, at least one. The earlier entry wins a tie."""

    two_stage = False

    def __init__(self, fraction: float) -> None:
        if not 0 < fraction <= 1:
            raise ValueError(f"The top-k fraction is {fraction!r}. Use a share above 0 and at most 1, such as 0.1.")
        self.fraction = fraction

    def _layout(self, length: int) -> tuple[int, int, list[int]]:
        """Entries kept, low bits per position, and the bytes of the values, the low bits and the high bits."""
        kept = max(1, round(self.fraction * length))
        width = min(LOW_WIDTHS, key=lambda width: kept * width + (length >> width))
        return kept, width, [4 * kept, packed_size(kept, width), packed_size(kept + (length >> width), 1)]

    def _size(self, rows: int, columns: int) -> int:
        return sum(self._layout(rows * columns)[2])

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        flat = matrix.view(-1)
        kept, width, sizes = self._layout(len(flat))
        chunks = flat.split(chunk_size(flat.device))
        threshold, ties_left = _threshold(chunks, kept)
        positions = _Positions(kept, flat.device)
        for chunk in chunks:
            keys = _keys(chunk)
            tied = keys == threshold
            seen = tied.cumsum(0, dtype=torch.int32)
            positions.extend((keys > threshold).logical_or_(tied.logical_and_(seen <= ties_left)))
            ties_left = ties_left - seen[-1]
        found = positions.result()
        marks = payload.new_zeros(8 * sizes[2])
        marks.index_fill_(0, (found >> width).add_(torch.arange(kept, device=flat.device)), 1)
        lows = (found & (2**width - 1)).to(torch.uint8)
        torch.cat([as_bytes(flat[found]), pack(lows, width), pack(marks, 1)], out=payload)

    def _entries(self, payload: Tensor, length: int) -> tuple[Tensor, Tensor]:
        kept, width, sizes = self._layout(length)
        values, lows, highs = payload.split(sizes)
        marks = _Positions(kept, payload.device)
        for chunk in highs.split(chunk_size(payload.device) // 8):
            marks.extend(unpack(chunk, 1, 8 * len(chunk)).bool())
        positions = marks.result().sub_(torch.arange(kept, device=payload.device)).bitwise_left_shift_(width)
        return positions.add_(unpack(lows, width, kept)), reinterpret(values, torch.float32)

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        positions, values = self._entries(payload, target.numel())
        flat = target.view(-1)
        (flat.zero_() if add is None else flat).index_add_(0, positions, values, alpha=1 if add is None else add)


def _keys(values: Tensor) -> Tensor:
    return values.view(torch.int32) & 0x7FFFFFFF


def _threshold(chunks: tuple[Tensor, ...], kept: int) -> tuple[Tensor, Tensor]:
    """The key of the `kept`-th largest entry, and how many entries equal to it are kept. No sort, no copy."""
    device = chunks[0].device
    prefix = torch.zeros((), dtype=torch.int32, device=device)
    wanted = torch.full((), kept, device=device)
    one = torch.ones((), dtype=torch.int64, device=device)
    for shift, width in DIGITS:
        # The first and last cells take the entries whose higher digits already differ from the threshold's.
        counts = torch.zeros(2**width + 2, dtype=torch.int64, device=device)
        for chunk in chunks:
            digits = _keys(chunk).bitwise_right_shift_(shift).sub_(prefix << width).clamp_(-1, 2**width).add_(1)
            counts.scatter_add_(0, digits.long(), one.expand(len(digits)))
        at_least = counts[1:-1].flip(0).cumsum(0)
        too_few = at_least < wanted
        prefix = ((prefix << width) + (2**width - 1 - too_few.sum())).int()
        wanted = wanted - (at_least * too_few).max()
    return prefix, wanted


class _Positions:
    """Where a long mask, given in chunks, is true. `nonzero` would wait for the device to learn how often."""

    def __init__(self, count: int, device: torch.device) -> None:
        # Slot 0 takes the writes of the false entries.
        self.slots = torch.empty(count + 1, dtype=torch.int64, device=device)
        self.found = torch.zeros((), dtype=torch.int64, device=device)
        self.start = 0

    def extend(self, mask: Tensor) -> None:
        numbers = mask.cumsum(0).add_(self.found)
        self.found = numbers[-1].clone()
        places = torch.arange(self.start, self.start + len(mask), device=mask.device)
        self.slots.scatter_(0, numbers.mul_(mask), places)
        self.start += len(mask)

    def result(self) -> Tensor:
        return self.slots[1:]
