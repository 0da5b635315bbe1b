"""Which pieces of a large source each lane reads, and in which order."""

import bisect
import heapq
import itertools
import math
import random
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from hf_muloco.data.formats.shards import Item, Shard
from hf_muloco.data.formats.tables import ParquetShard, RowGroups
from hf_muloco.data.records import Document

T = TypeVar("T")
#: The orders of reading. A run keeps the one that it began with: that of release 0.1.0, an even sample of the source
#: for each lane, or the same in whole row groups, which spares downloads.
BLOCKS, SAMPLES, ROW_GROUP_SAMPLES = 1, 2, 3
MAX_BLOCK_BYTES, BLOCKS_PER_LANE = 2**28, 32
# Files that cannot seek are cut into about this many pieces in all. Each piece costs a pass over its whole file.
UNSEEKABLE_PIECES = 256
# Others are cut into this many at least, as long as no lane then has more than BLOCKS_PER_LANE.
MIN_PIECES = 128
# With fewer row groups than this, or than lanes, whole ones would not give every lane a like sample.
MIN_ROW_GROUPS = 32
# Arrow reads this much to find a footer. So few lanes may each read every file's.
FOOTER_READ, FEW_LANES = 2**16, 8
# A lane reads this many pieces at once, as long as all lanes together then have no more than OPEN_PIECES open.
STRANDS, OPEN_PIECES = 4, 1024
# Parquet decodes up to 1,024 rows at once. With rows this large, memory has room for one file only.
LARGE_ROW_BYTES = 2**17


class Piece(NamedTuple):
    """The fraction `[start, stop)` of a shard. `in_row_groups` rounds it to those, as (part, number of parts)."""

    shard: Shard
    start: float = 0.0
    stop: float = 1.0
    in_row_groups: tuple[int, int] | None = None

    @property
    def size(self) -> float:
        return (self.stop - self.start) * stored_size(self.shard)

    def read(self, position: int) -> Iterator[Item]:
        if self.in_row_groups and isinstance(self.shard, ParquetShard):
            return self.shard.read_groups(*self.in_row_groups, position)
        return self.shard.read(self.start, self.stop, position)


class Cut(NamedTuple):
    """A shard's number of pieces. If those are whole row groups, also about how many of these it has."""

    shard: Shard
    pieces: int
    row_groups: int = 0

    def size(self, part: int) -> float:
        units = max(self.row_groups, self.pieces)
        return stored_size(self.shard) * ((part + 1) * units // self.pieces - part * units // self.pieces) / units


class Cursor(NamedTuple):
    """Where a lane reads on: its pass over its pieces, the piece, the position in it, and the documents seen."""

    epoch: int = 0
    piece: int = 0
    position: int = 0
    seen: int = 0
    #: If it reads several pieces or sources in turn: for each, the bytes of text that it has given, and its cursor.
    strands: tuple[tuple[int, "Cursor"], ...] = ()

    def to_json(self) -> list[Any]:
        return [*self[:4], *([taken, cursor.to_json()] for taken, cursor in self.strands)]

    @classmethod
    def from_json(cls, values: Sequence[Any]) -> "Cursor":
        epoch, piece, position, seen, *strands = values
        return cls(epoch, piece, position, seen, tuple((taken, cls.from_json(each)) for taken, each in strands))


Documents = Iterator[tuple[Document, Cursor]]


def shuffled(items: list[T], *key: object) -> list[T]:
    """`items` in an order fixed by `key`. Built on `random()`, the one stream that Python promises not to change."""
    draw = random.Random(repr(key)).random
    return sorted(items, key=lambda _: draw())


def stored_size(shard: Shard) -> int:
    return MAX_BLOCK_BYTES if shard.size is None else shard.size


def interleaved(streams: Sequence[Documents], weights: Sequence[float], cursor: Cursor) -> Documents:
    """Always from the stream that is furthest behind its share of the text, until all have ended."""
    strands, seen = list(cursor.strands), cursor.seen
    queue = sorted(
        (taken / weight, place) for place, ((taken, _), weight) in enumerate(zip(strands, weights, strict=True))
    )
    while queue:
        place = queue[0][1]
        if (item := next(streams[place], None)) is None:
            heapq.heappop(queue)
            continue
        document, seen = item[0], seen + 1
        strands[place] = strands[place][0] + len(document if document.isascii() else document.encode()), item[1]
        heapq.heapreplace(queue, (strands[place][0] / weights[place], place))
        yield document, Cursor(cursor.epoch, seen=seen, strands=tuple(strands))


def block_size(total: int, num_lanes: int, smallest: int) -> int:
    return min(max(total // (num_lanes * BLOCKS_PER_LANE), smallest), MAX_BLOCK_BYTES)


def block_pieces(
    shards: list[Shard], total: int | None, lane: int, num_lanes: int, seed: int, block: int
) -> list[Piece]:
    """The order `BLOCKS`: blocks are shuffled and laid end to end, and each lane takes an equal stretch."""
    blocks = []
    for shard in shards:
        size = (shard.size or 0) if total else 1
        count = math.ceil(size / block) if shard.seekable else 1
        # Whole numbers, so that neighbouring lanes compute the very same boundary.
        blocks += [(shard, index, count, max(size // count, 1) * num_lanes) for index in range(count)]
    share = sum(block[3] for block in blocks) // num_lanes
    pieces, offset = [], 0
    for shard, index, count, length in shuffled(blocks, seed, "blocks"):
        low, high = max(lane * share - offset, 0), min((lane + 1) * share - offset, length)
        if low < high:
            pieces.append(Piece(shard, (index + low / length) / count, (index + high / length) / count))
        offset += length
    return pieces


def is_divisible(shard: Shard, groups: RowGroups | None) -> bool:
    """Whether any fraction of it costs no more than its share. `groups` are given if those are to be kept whole."""
    return shard.seekable and shard.size is not None and not (groups and isinstance(shard, ParquetShard))


def sample_pieces(
    shards: list[Shard], lane: int, num_lanes: int, seed: int, block: int, groups: RowGroups | None, remote: bool
) -> list[Piece]:
    """The orders of samples: the lane's pieces lie evenly over the source, and come in the order of its files."""
    draw = random.Random(repr((seed, "lanes"))).random
    shards = [shard for shard in shards if stored_size(shard)]
    divisible = [shard for shard in shards if is_divisible(shard, groups)]
    pieces = _cells(divisible, lane, num_lanes, block, draw, remote) + _dealt(
        cut(shards, num_lanes, block, groups), lane, num_lanes, draw
    )
    places = {id(shard): place for place, shard in enumerate(shards)}
    return sorted(pieces, key=lambda piece: (places[id(piece.shard)], piece.start))


def _least_pieces(num_lanes: int) -> int:
    return min(max(1, MIN_PIECES // num_lanes), BLOCKS_PER_LANE)


def _cells(
    shards: list[Shard], lane: int, num_lanes: int, block: int, draw: Callable[[], float], remote: bool
) -> list[Piece]:
    """The files are laid end to end and cut into equal cells. Of each `num_lanes` in a row, every lane gets one."""
    starts = [0, *itertools.accumulate(map(stored_size, shards))]
    rows, pieces = max(starts[-1] // (num_lanes * block), _least_pieces(num_lanes)), []
    for row in range(rows):
        cell = row * num_lanes + (lane + int(draw() * num_lanes)) % num_lanes
        low, high = (each * starts[-1] // (rows * num_lanes) for each in (cell, cell + 1))
        for place in range(bisect.bisect_right(starts, low) - 1, bisect.bisect_left(starts, high) if low < high else 0):
            first, size = starts[place], starts[place + 1] - starts[place]
            # With so many lanes, requests are scarce. A file that fits a cell goes whole to the one with its middle.
            if not (remote and num_lanes > MIN_PIECES and size <= starts[-1] // (rows * num_lanes)):
                pieces.append(Piece(shards[place], max(low - first, 0) / size, min(high - first, size) / size))
            elif low <= first + size // 2 < high:
                pieces.append(Piece(shards[place]))
    return pieces


def cut(shards: list[Shard], num_lanes: int, block: int, groups: RowGroups | None) -> list[Cut]:
    """How to cut each shard that is not divisible."""
    shards = [shard for shard in shards if stored_size(shard) and not is_divisible(shard, groups)]
    total = sum(map(stored_size, shards))
    has_enough = groups is not None and total / groups.group_bytes >= 0.9 * max(num_lanes, MIN_ROW_GROUPS)

    def pieces(shard: Shard, rounded: Callable[[float], int]) -> Cut:
        size = stored_size(shard)
        lanes = max(1, rounded(size * num_lanes / total))
        if groups and has_enough and isinstance(shard, ParquetShard) and shard.size:
            count, wanted = round(size / groups.group_bytes), max(size // block, lanes * _least_pieces(num_lanes))
            # Every lane that reads a piece also reads the footer, which must stay a small part of the download.
            footer = max(groups.footer_bytes, FOOTER_READ)
            most = wanted if num_lanes <= max(FEW_LANES, size // (32 * footer)) else size // (32 * footer)
            return Cut(shard, max(lanes, min(count, wanted, most)), max(1, count))
        return Cut(shard, min(num_lanes, max(lanes, round(UNSEEKABLE_PIECES * size / total))))

    found = [pieces(shard, round) for shard in shards]
    return found if sum(each.pieces for each in found) >= num_lanes else [pieces(each, math.ceil) for each in shards]


def _dealt(cuts: list[Cut], lane: int, num_lanes: int, draw: Callable[[], float]) -> list[Piece]:
    """Of each `num_lanes` pieces in a row, every lane gets one. The largest goes to the lane that has least."""
    pieces = [(each.size(part), part, *each) for each in cuts for part in range(each.pieces)]
    loads, own = [0.0] * num_lanes, []
    for start in range(0, len(pieces), num_lanes):
        row, turn = sorted(pieces[start : start + num_lanes], key=lambda piece: -piece[0]), int(draw() * num_lanes)
        takers = sorted([*range(turn, num_lanes), *range(turn)], key=loads.__getitem__)
        for taker, (size, part, shard, count, whole) in zip(takers, row, strict=False):
            loads[taker] += size
            if taker == lane:
                own.append(Piece(shard, part / count, (part + 1) / count, (part, count) if whole else None))
    return own


def strands_of(pieces: list[Piece], num_lanes: int, groups: RowGroups | None) -> list[list[Piece]]:
    """A lane's pieces as runs that are read at once, so that every stretch of its text is from all over the source."""
    count = max(1, min(STRANDS, OPEN_PIECES // num_lanes, len(pieces)))
    count = 1 if groups and groups.row_bytes > LARGE_ROW_BYTES else count
    return [pieces[place * len(pieces) // count : (place + 1) * len(pieces) // count] for place in range(count)]
