"""A source split into held-out documents and disjoint lanes of training documents."""

import bisect
import functools
import hashlib
import heapq
import itertools
import json
import logging
import math
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from hf_muloco.data.documents import DataError, Document
from hf_muloco.data.locations import suffix
from hf_muloco.data.remote import is_remote
from hf_muloco.data.shards import Item, ParquetShard, RowGroups, Shard
from hf_muloco.data.sources import Source

T = TypeVar("T")
logger = logging.getLogger(__name__)


# Which pieces of a large source each lane reads, and in which order.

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
        return cls(epoch, piece, position, seen, tuple((taken, cls.from_json(strand)) for taken, strand in strands))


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
        low, high = (edge * starts[-1] // (rows * num_lanes) for edge in (cell, cell + 1))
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
    return (
        found
        if sum(candidate.pieces for candidate in found) >= num_lanes
        else [pieces(shard, math.ceil) for shard in shards]
    )


def _dealt(cuts: list[Cut], lane: int, num_lanes: int, draw: Callable[[], float]) -> list[Piece]:
    """Of each `num_lanes` pieces in a row, every lane gets one. The largest goes to the lane that has least."""
    pieces = [(cut.size(part), part, *cut) for cut in cuts for part in range(cut.pieces)]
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


# Up to this size every lane reads the whole source and keeps every n-th document, which is exactly even.
SMALL_SOURCE_BYTES = 2**24
# A larger source is cut into pieces, of this size at least if there are then enough for the lanes.
MIN_BLOCK_BYTES = 2**20
# Validation text is drawn from at least this many files of a large source.
VALIDATION_FILES = 8
# A source of a mixture counts its passes from this, times the mixture's pass, so that no two are shuffled alike.
PASSES = 2**32


def digest(text: Document) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())


class BySource(list[Document]):
    """The documents of several sources in one list. `PackedDataset` has each source evaluated by itself too."""

    def __init__(self, sources: Mapping[str, Iterable[Document]]) -> None:
        self.sources = {name: list(documents) for name, documents in sources.items()}
        super().__init__(document for documents in self.sources.values() for document in documents)


class Corpus:
    """Holds out about `validation_bytes` of text, but no more than about `validation_fraction` of the source.

    Which documents are held out depends on the source alone, not on a seed or on the layout. Copies of them are kept
    out of training too. With a fraction of 0, nothing is held out. A mixture's sources share the bytes by weight.

    Args:
        source: What `open_source` gives.
        validation_fraction: The largest share to hold out.
        validation_bytes: The most text to hold out.

    Example:
        ```python
        corpus = Corpus(open_source("sotu"))
        print(len(corpus.validation))
        ```
    """

    validation: list[Document]
    _held_out: set[Document]

    def __init__(self, source: Source, validation_fraction: float = 0.02, validation_bytes: int = 2**23) -> None:
        if not 0 <= validation_fraction < 1 or validation_bytes < 0:
            raise DataError(
                f"validation_fraction={validation_fraction} must lie in [0, 1), and "
                f"validation_bytes={validation_bytes} must be 0 or more."
            )
        self._set_source(source, (validation_fraction, validation_bytes))
        self.parts = {
            name: Corpus(part, validation_fraction, int(validation_bytes * part.weight) or min(validation_bytes, 1))
            for name, part in source.parts.items()
        }
        if not self.parts:
            self._try_each_format()
        held = validation_fraction > 0 and validation_bytes > 0 and not self.parts
        self._set_validation(self._hold_out(validation_fraction, validation_bytes) if held else [])

    @classmethod
    def with_validation(
        cls, source: Source, limits: tuple[float, int], validation: list[Document], parts: dict[str, "Corpus"]
    ) -> "Corpus":
        """The corpus whose held-out documents another rank has found, with `limits` as its last two arguments."""
        corpus = cls.__new__(cls)
        corpus._set_source(source, limits)
        corpus.parts = parts
        corpus._set_validation(validation)
        return corpus

    def _set_source(self, source: Source, limits: tuple[float, int]) -> None:
        self.source = source
        self.limits = limits
        self._repeats = False
        self.is_small = not source.parts and source.size is not None and source.size <= SMALL_SOURCE_BYTES
        #: The order in which a new run reads. All orders read a small source alike.
        self.order = BLOCKS if self.is_small else ROW_GROUP_SAMPLES if source.is_remote else SAMPLES

    def _set_validation(self, documents: list[Document]) -> None:
        self.validation = (
            BySource({name: part.validation for name, part in self.parts.items()}) if self.parts else documents
        )
        held_out = set(self.validation)
        for corpus in (self, *self.parts.values()):
            corpus._held_out = held_out

    def _try_each_format(self) -> None:
        """A stray file with no text in it would otherwise stop the run only when its turn comes."""
        local = (shard for shard in self.source.shards if not is_remote(shard.location))
        for shard in {(type(shard), suffix(shard.location)): shard for shard in local}.values():
            next(shard.read(), None)

    def _hold_out(self, fraction: float, budget: int) -> list[Document]:
        shards, size = shuffled(self.source.shards, "validation"), self.source.size
        if size is None:
            # Unknown sizes: many files are a large source, a few may be a tiny one.
            size = len(shards) * MAX_BLOCK_BYTES if len(shards) > VALIDATION_FILES else 0
        # The larger the source, the more of what is read may be taken, and the sooner the search ends.
        rate = min(1.0, fraction * max(1.0, size * fraction / budget))
        per_file = budget / min(len(shards), VALIDATION_FILES) if rate > fraction else budget
        chosen: dict[Document, None] = {}
        lowest: tuple[int, Document] = (2**64, "")
        seen = taken = 0
        for number, shard in enumerate(shards, start=1):
            limit = min(budget, number * per_file)
            for text, _ in shard.read():
                if not text.strip() or text in chosen:
                    continue
                key = digest(text)
                lowest, seen = (key, text) if key < lowest[0] else lowest, seen + 1
                if key < rate * 2**64:
                    chosen[text] = None
                    taken += len(text.encode())
                    if taken >= limit:
                        break
            if taken >= budget:
                break
        return list(chosen) or ([lowest[1]] if seen > 1 else [])

    def fingerprint(self) -> str:
        """Changes when the files, the way they are read, a mixture's weights or the held-out documents do."""
        options = self.source.shards[0].options
        files = [(shard.name, shard.size) for shard in self.source.shards]
        described: list[Any] = [files, options.text_column, options.text_unit or "line", self.validation]
        if self.parts:
            described = [(part.fingerprint(), f"{part.source.weight:.12g}") for part in self.parts.values()]
        elif options.text_unit and any(getattr(shard, "usual_unit", "") == "file" for shard in self.source.shards):
            described.append("a unit given for Markdown")
        return f"{len(files)} file(s), {digest(json.dumps(described, default=bytes.hex)):016x}"

    def as_released(self) -> "Corpus | None":
        """The corpus that release 0.1.0 made of the same arguments, if it took other files."""
        shards = self.source.as_released() if self.source.as_released else None
        if not shards or shards == self.source.shards:
            return None
        return Corpus(replace(self.source, shards=shards, notes=[], as_released=None), *self.limits)

    @functools.cached_property
    def row_groups(self) -> RowGroups | None:
        """Those of the largest Parquet file, which stands for the others."""
        files = [shard for shard in self.source.shards if isinstance(shard, ParquetShard)]
        return max(files, key=stored_size).row_groups() if files else None

    def pieces(self, lane: int, num_lanes: int, seed: int, order: int | None = None) -> list[Piece]:
        """What a lane reads. In a large source the lanes' pieces are disjoint and about equally large in all."""
        shards = self.source.shards
        total = self.source.size
        order = order or self.order
        if self.is_small:
            return [Piece(shard) for shard in shards]
        if order == BLOCKS:
            block = block_size(total or 0, num_lanes, MIN_BLOCK_BYTES)
            return block_pieces(shards, total, lane, num_lanes, seed, block)
        remote = order == ROW_GROUP_SAMPLES
        return sample_pieces(shards, lane, num_lanes, seed, *self._grain(num_lanes, order), remote)

    def _grain(self, num_lanes: int, order: int) -> tuple[int, RowGroups | None]:
        block = block_size(sum(map(stored_size, self.source.shards)), num_lanes, MIN_BLOCK_BYTES)
        return block, self.row_groups if order == ROW_GROUP_SAMPLES else None

    def describe(self, num_lanes: int) -> list[str]:
        """Lines that say what is read, what is not, and what is downloaded more than once."""
        lines = self.source.describe()
        for corpus in self.parts.values() or [self]:
            if corpus.source.is_remote and not corpus.is_small:
                shards = corpus.source.shards
                cuts = cut(shards, num_lanes, *corpus._grain(num_lanes, ROW_GROUP_SAMPLES))
                again = sum(stored_size(shard) * (count - 1) for shard, count, _ in cuts if not shard.seekable)
                if (times := 1 + again / sum(map(stored_size, shards))) > 1.5:
                    lines.append(
                        f"{corpus.source.name} is downloaded {times:.0f} times over, since ranks share its files and "
                        "cannot seek in them. Download it first to spare that"
                    )
        return lines

    def documents(
        self, lane: int = 0, num_lanes: int = 1, seed: int = 0, cursor: Cursor | None = None, order: int | None = None
    ) -> Documents:
        """The rest of one pass over a lane's training documents, each with the cursor that follows it.

        A mixture's pass ends when its last source has been read. The others start over meanwhile.
        """
        cursor, order = cursor or Cursor(), order or self.order
        if self.parts:
            return self._mixed(lane, num_lanes, seed, cursor, order)
        pieces = self.pieces(lane, num_lanes, seed, order)
        if self.is_small or order == BLOCKS:
            return self._in_turn(pieces, seed, cursor, lane, num_lanes if self.is_small else None)
        strands = strands_of(pieces, num_lanes, self.row_groups)
        cursor = cursor._replace(strands=cursor.strands or ((0, Cursor(cursor.epoch)),) * len(strands))
        streams = [self._in_turn(own, (seed, lane), at) for own, (_, at) in zip(strands, cursor.strands, strict=True)]
        return interleaved(streams, [sum(piece.size for piece in own) or 1 for own in strands], cursor)

    def _in_turn(
        self, pieces: list[Piece], seed: object, cursor: Cursor, lane: int = 0, every: int | None = None
    ) -> Documents:
        epoch, first, position, count, _ = cursor
        for index, piece in enumerate(shuffled(pieces, seed, epoch)[first:], start=first):
            for text, after in piece.read(position if index == first else 0):
                if not text or text.isspace() or text in self._held_out:
                    continue
                count += 1
                if every is None or (count - 1) % every == lane:
                    yield text, Cursor(epoch, index, after, count)

    def _mixed(self, lane: int, num_lanes: int, seed: int, cursor: Cursor, order: int) -> Documents:
        first, parts = cursor.epoch * PASSES, list(self.parts.values())
        cursor = cursor._replace(strands=cursor.strands or ((0, Cursor(first)),) * len(parts))
        pairs = zip(parts, cursor.strands, strict=True)
        streams = [part._without_end(lane, num_lanes, seed, at, order) for part, (_, at) in pairs]
        for text, after in interleaved(streams, [part.source.weight for part in parts], cursor):
            if all(at.epoch > first for _, at in after.strands):
                return
            for part, (_, at) in zip(parts, after.strands, strict=True) if lane == 0 else ():
                if at.epoch > first and not part._repeats:
                    part._repeats = True
                    logger.warning(
                        "%s runs out before the mixture's other sources, and then repeats.", part.source.name
                    )
            yield text, after

    def _without_end(self, lane: int, num_lanes: int, seed: int, cursor: Cursor, order: int) -> Documents:
        while True:
            is_empty = not cursor.seen
            for item in self.documents(lane, num_lanes, seed, cursor, order):
                is_empty = False
                yield item
            if is_empty:
                raise too_few_documents(self.source, lane, num_lanes)
            cursor = Cursor(cursor.epoch + 1)


def too_few_documents(source: Source, lane: int, num_lanes: int) -> DataError:
    return DataError(
        f"{source.name} has no training text for part {lane + 1} of {num_lanes}: each rank needs a document of its "
        "own. Give more documents, or use fewer workers and ranks."
    )
