"""A source split into held-out documents and disjoint lanes of training documents."""

import hashlib
import json
import math
import random
from collections.abc import Iterator
from typing import NamedTuple

from hf_muloco.data.errors import DataError
from hf_muloco.data.shards import Shard
from hf_muloco.data.sources import Source

# Up to this size every lane reads the whole source and keeps every n-th document, which is exactly even.
SMALL_SOURCE_BYTES = 2**24
# A larger source is cut into blocks, which are shuffled and laid end to end. Each lane takes an equal stretch.
MIN_BLOCK_BYTES, MAX_BLOCK_BYTES, BLOCKS_PER_LANE = 2**20, 2**28, 32
# Validation text is drawn from at least this many files of a large source.
VALIDATION_FILES = 8


class Piece(NamedTuple):
    """The fraction `[start, stop)` of a shard."""

    shard: Shard
    start: float = 0.0
    stop: float = 1.0


class Cursor(NamedTuple):
    """Where a lane reads on: its pass over its pieces, the piece, the position in it, and the documents seen."""

    epoch: int = 0
    piece: int = 0
    position: int = 0
    seen: int = 0


def digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())


def shuffled(items: list, *key: object) -> list:
    """`items` in an order fixed by `key`. Built on `random()`, the one stream that Python promises not to change."""
    draw = random.Random(repr(key)).random
    return sorted(items, key=lambda _: draw())


class Corpus:
    """Holds out about `validation_bytes` of text, but no more than about `validation_fraction` of the source.

    Which documents are held out depends on the source alone, not on a seed or on the layout. Copies of them are kept
    out of training too. With a fraction of 0, nothing is held out.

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

    def __init__(self, source: Source, validation_fraction: float = 0.02, validation_bytes: int = 2**23) -> None:
        if not 0 <= validation_fraction < 1 or validation_bytes < 0:
            raise DataError(
                f"validation_fraction={validation_fraction} must lie in [0, 1), and "
                f"validation_bytes={validation_bytes} must be 0 or more."
            )
        self.source = source
        self.is_small = source.size is not None and source.size <= SMALL_SOURCE_BYTES
        held = validation_fraction > 0 and validation_bytes > 0
        self.validation = self._hold_out(validation_fraction, validation_bytes) if held else []
        self._held_out = set(self.validation)

    def _hold_out(self, fraction: float, budget: int) -> list[str]:
        shards, size = shuffled(self.source.shards, "validation"), self.source.size
        if size is None:
            # Unknown sizes: many files are a large source, a few may be a tiny one.
            size = len(shards) * MAX_BLOCK_BYTES if len(shards) > VALIDATION_FILES else 0
        # The larger the source, the more of what is read may be taken, and the sooner the search ends.
        rate = min(1.0, fraction * max(1.0, size * fraction / budget))
        per_file = budget / min(len(shards), VALIDATION_FILES) if rate > fraction else budget
        chosen: dict[str, None] = {}
        lowest, seen, taken = (2**64, ""), 0, 0
        for number, shard in enumerate(shards, start=1):
            limit = min(budget, number * per_file)
            for text, _ in shard.read():
                if not text.strip() or text in chosen:
                    continue
                key = digest(text)
                lowest, seen = min(lowest, (key, text)), seen + 1
                if key < rate * 2**64:
                    chosen[text] = None
                    taken += len(text.encode())
                    if taken >= limit:
                        break
            if taken >= budget:
                break
        return list(chosen) or ([lowest[1]] if seen > 1 else [])

    def fingerprint(self) -> str:
        """Changes when the files, the way they are read or the held-out documents do."""
        options = self.source.shards[0].options
        files = [(shard.name, shard.size) for shard in self.source.shards]
        facts = [files, options.text_column, options.text_unit, self.validation]
        return f"{len(files)} file(s), {digest(json.dumps(facts)):016x}"

    def pieces(self, lane: int, num_lanes: int, seed: int) -> list[Piece]:
        """What a lane reads. In a large source the lanes' pieces are disjoint and about equally large in all."""
        shards, total = self.source.shards, self.source.size
        if self.is_small:
            return [Piece(shard) for shard in shards]
        block = min(max((total or 0) // (num_lanes * BLOCKS_PER_LANE), MIN_BLOCK_BYTES), MAX_BLOCK_BYTES)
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

    def documents(
        self, lane: int = 0, num_lanes: int = 1, seed: int = 0, cursor: Cursor | None = None
    ) -> Iterator[tuple[str, Cursor]]:
        """The rest of one pass over a lane's training documents, each with the cursor that follows it."""
        epoch, first, position, count = cursor or Cursor()
        pieces = shuffled(self.pieces(lane, num_lanes, seed), seed, epoch)
        for index, piece in enumerate(pieces[first:], start=first):
            for text, after in piece.shard.read(piece.start, piece.stop, position if index == first else 0):
                if not text or text.isspace() or text in self._held_out:
                    continue
                count += 1
                if not self.is_small or (count - 1) % num_lanes == lane:
                    yield text, Cursor(epoch, index, after, count)
