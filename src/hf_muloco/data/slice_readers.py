"""A seat's batches once its data has been dealt anew, from the slices that `protocol/data_assignment.py` describes."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hf_muloco.data.corpus import BLOCKS, PASSES, Corpus, Cursor, digest
from hf_muloco.data.documents import DataError, Document
from hf_muloco.data.readers import Batch, Batching, Source
from hf_muloco.data.token_stream import ORDER, Prefetcher, TokenStream, Window, in_chunks, to_example
from hf_muloco.protocol.data_assignment import Slice, State, size

KEY_BITS = 32
DOCUMENTS_AHEAD = 256


class EmptySlice(Exception):
    """A whole pass over its lane had no example for it."""


class SliceReader(Protocol):
    def take(self) -> object:
        """The next example. It starts over at the end of its lane, and raises `EmptySlice` if that does not help."""

    def position(self) -> State | None: ...

    def close(self) -> None: ...


def _keys(own: Slice) -> range:
    low, high = (int(Fraction(end) * 2**KEY_BITS) for end in (own["low"], own["high"]))
    return range(low, high)


class ExampleSlice:
    """Of a table or of any stream but ours. `lane` gives one example at a time, whose place in the pass is its key."""

    def __init__(self, lane: Source, own: Slice) -> None:
        self.lane = lane
        self.keys = _keys(own)
        if own["position"]:
            lane.restore([own["position"]] * lane.count)

    def take(self) -> object:
        for _ in range(2):
            while (fetched := self.lane.fetch()) is not None:
                # With its bits reversed, any range of keys takes an even share of every stretch of the lane.
                if int(f"{self.lane.taken - 1:0{KEY_BITS}b}"[::-1], 2) in self.keys:
                    return fetched[0]
            self.lane.next_epoch()
        raise EmptySlice

    def position(self) -> State:
        return self.lane.state_dict()

    def close(self) -> None:
        self.lane.close()


class Place(NamedTuple):
    """Of a document: its window, and its number in it after shuffling. A window `is_mixed` if it has all sources."""

    window: Cursor
    is_mixed: bool
    document: int


class TextSlice:
    """Of a `TokenStream`. A document's key comes from its text, so it does not depend on how sources are mixed.

    A slice of one source finishes the window that the lane was in, and then reads that source alone.
    """

    def __init__(self, stream: TokenStream, own: Slice) -> None:
        self.stream = stream
        self.own = own
        saved = own["position"]
        self.order = saved.get(ORDER, BLOCKS) if saved else stream.order
        self.place, self.offset = self._read_position(saved)
        self.tokens: NDArray[np.int32] = np.empty(0, np.int32)
        self.starts: NDArray[np.bool_] = np.empty(0, bool)
        self._documents = Prefetcher(_documents(stream, own, self.place, self.order), DOCUMENTS_AHEAD)
        self._has_begun = False

    def _read_position(self, saved: State | None) -> tuple[Place, int]:
        if saved is None:
            return Place(Cursor(), self.own["source"] is None, 0), 0
        if "window" in saved:
            return Place(Cursor.from_json(saved["window"]), saved["is_mixed"], saved["document"]), saved["token"]
        # A whole lane counts chunks and their tokens. Those depend on the documents of other slices.
        *cursor, chunk, token = saved["positions"][str(self.own["lane"])]
        start = Cursor.from_json(cursor)
        window = next(self.stream.windows(self.stream.corpus, self.own["lane"], self.own["lanes"], start, self.order))
        document = sum(map(len, itertools.islice(in_chunks(window.texts), chunk)))
        while document < len(window.texts) and token >= (
            length := len(self.stream.encoder([window.texts[document]])[0])
        ):
            document, token = document + 1, token - length
        return Place(start, True, document), token

    def take(self) -> object:
        tokens, starts, missing = [], [], self.stream.sequence_length
        while missing:
            if self.offset >= len(self.tokens):
                place, self.tokens, self.starts = next(self._documents)
                # Only the slice that has the document under way goes on in the middle of it.
                self.offset = self.offset if place == self.place and not self._has_begun else 0
                self.place = place
                self._has_begun = True
            tokens.append(self.tokens[self.offset : self.offset + missing])
            starts.append(self.starts[self.offset : self.offset + missing])
            self.offset += len(tokens[-1])
            missing -= len(tokens[-1])
        return to_example(np.concatenate(tokens), np.concatenate(starts))

    def position(self) -> State:
        return self.place._asdict() | {"window": self.place.window.to_json(), "token": self.offset, ORDER: self.order}

    def close(self) -> None:
        self._documents.close()


def _documents(
    stream: TokenStream, own: Slice, start: Place, order: int
) -> Iterator[tuple[Place, NDArray[np.int32], NDArray[np.bool_]]]:
    """The slice's, tokenized, from `start` on."""
    keys, empty_passes = _keys(own), 0
    for window, is_mixed in _windows(stream, own, start, order):
        first = start.document if (window.start, is_mixed) == start[:2] else 0
        empty_passes += not window.texts
        for number, text in enumerate(window.texts[first:], start=first):
            is_wanted = own["source"] is None or not is_mixed or own["source"] == window.sources[number]
            if is_wanted and _key(text) in keys:
                empty_passes = 0
                yield Place(window.start, is_mixed, number), *stream.encoder([text])
        if empty_passes == 2:
            raise EmptySlice


def _key(text: Document) -> int:
    # The low bits, because the high ones decide which documents are held out.
    return digest(text) % 2**KEY_BITS


def _windows(stream: TokenStream, own: Slice, start: Place, order: int) -> Iterator[tuple[Window, bool]]:
    def read(corpus: Corpus, cursor: Cursor) -> Iterator[Window]:
        return stream.windows(corpus, own["lane"], own["lanes"], cursor, order)

    source, cursor = own["source"], start.window
    if source is None:
        yield from zip(read(stream.corpus, cursor), itertools.repeat(True))
        return
    if start.is_mixed:
        window = next(read(stream.corpus, cursor))
        yield window, True
        cursor = window.end.strands[source][1] if window.end.strands else Cursor(window.end.epoch * PASSES)
    yield from zip(read(list(stream.corpus.parts.values())[source], cursor), itertools.repeat(False))


class SlicedSource(Source):
    """Takes each example from the slice that is furthest behind its share. It has no end."""

    ends_together = False

    def __init__(self, batching: Batching, seat: int, open_slice: Callable[[Slice], SliceReader]) -> None:
        super().__init__((), batching, [seat], seat + 1)  # type: ignore[arg-type]
        self._open_slice = open_slice
        self._opened: dict[int, SliceReader] = {}

    def restore(self, states: Sequence[State]) -> None:
        state = states[self.readers[0]]
        self.taken = state.get("taken", 0)
        self.mixture: list[float] | None = state["mixture"]
        self.slices: list[Slice] = [saved.copy() for saved in state["slices"]]

    @functools.cached_property
    def _weights(self) -> dict[int, float]:
        """By place in `slices`, of those that are read."""
        shares = (
            self.mixture[piece["source"]] if self.mixture and piece["source"] is not None else 1
            for piece in self.slices
        )
        weights = (float(size(data_slice)) * share for data_slice, share in zip(self.slices, shares, strict=True))
        return {place: weight for place, weight in enumerate(weights) if weight}

    def _open(self) -> Iterable[list[Batch]]:
        return iter(
            lambda: [self.batching.collate_share([self._take() for _ in range(self.batching.batch_size)])], None
        )

    def _take(self) -> object:
        while self._weights:
            place = min(self._weights, key=lambda each: (self.slices[each]["drawn"] + 0.5) / self._weights[each])
            if place not in self._opened:
                self._opened[place] = self._open_slice(self.slices[place])
            try:
                example = self._opened[place].take()
            except EmptySlice:
                del self._weights[place]
                continue
            self.slices[place]["drawn"] += 1
            return example
        raise DataError(f"train_dataset has no examples for seat {self.readers[0]}. Amend the run to fewer seats.")

    def state_dict(self) -> State:
        slices = [
            data_slice | {"position": self._opened[place].position()} if place in self._opened else data_slice.copy()
            for place, data_slice in enumerate(self.slices)
        ]
        return {"slices": slices, "mixture": self.mixture, "taken": self.taken}

    def close(self) -> None:
        super().close()
        for reader in self._opened.values():
            reader.close()
