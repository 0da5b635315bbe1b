"""A source split into held-out documents and disjoint lanes of training documents."""

import functools
import hashlib
import json
import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from hf_muloco.data import order as orders
from hf_muloco.data.errors import DataError
from hf_muloco.data.formats.by_name import suffix
from hf_muloco.data.formats.tables import ParquetShard, RowGroups
from hf_muloco.data.order import MAX_BLOCK_BYTES, Cursor, Documents, Piece, shuffled
from hf_muloco.data.records import Document
from hf_muloco.data.remote import is_remote
from hf_muloco.data.sources import Source

logger = logging.getLogger(__name__)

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
        self.order = (
            orders.BLOCKS if self.is_small else orders.ROW_GROUP_SAMPLES if source.is_remote else orders.SAMPLES
        )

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
        return max(files, key=orders.stored_size).row_groups() if files else None

    def pieces(self, lane: int, num_lanes: int, seed: int, order: int | None = None) -> list[Piece]:
        """What a lane reads. In a large source the lanes' pieces are disjoint and about equally large in all."""
        shards = self.source.shards
        total = self.source.size
        order = order or self.order
        if self.is_small:
            return [Piece(shard) for shard in shards]
        if order == orders.BLOCKS:
            block = orders.block_size(total or 0, num_lanes, MIN_BLOCK_BYTES)
            return orders.block_pieces(shards, total, lane, num_lanes, seed, block)
        remote = order == orders.ROW_GROUP_SAMPLES
        return orders.sample_pieces(shards, lane, num_lanes, seed, *self._grain(num_lanes, order), remote)

    def _grain(self, num_lanes: int, order: int) -> tuple[int, RowGroups | None]:
        block = orders.block_size(sum(map(orders.stored_size, self.source.shards)), num_lanes, MIN_BLOCK_BYTES)
        return block, self.row_groups if order == orders.ROW_GROUP_SAMPLES else None

    def describe(self, num_lanes: int) -> list[str]:
        """Lines that say what is read, what is not, and what is downloaded more than once."""
        lines = self.source.describe()
        for corpus in self.parts.values() or [self]:
            if corpus.source.is_remote and not corpus.is_small:
                shards = corpus.source.shards
                cuts = orders.cut(shards, num_lanes, *corpus._grain(num_lanes, orders.ROW_GROUP_SAMPLES))
                again = sum(orders.stored_size(shard) * (count - 1) for shard, count, _ in cuts if not shard.seekable)
                if (times := 1 + again / sum(map(orders.stored_size, shards))) > 1.5:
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
        if self.is_small or order == orders.BLOCKS:
            return self._in_turn(pieces, seed, cursor, lane, num_lanes if self.is_small else None)
        strands = orders.strands_of(pieces, num_lanes, self.row_groups)
        cursor = cursor._replace(strands=cursor.strands or ((0, Cursor(cursor.epoch)),) * len(strands))
        streams = [self._in_turn(own, (seed, lane), at) for own, (_, at) in zip(strands, cursor.strands, strict=True)]
        return orders.interleaved(streams, [sum(piece.size for piece in own) or 1 for own in strands], cursor)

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
        for text, after in orders.interleaved(streams, [part.source.weight for part in parts], cursor):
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
