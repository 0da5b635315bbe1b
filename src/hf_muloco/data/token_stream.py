"""Documents as packed sequences of tokens: a validation set, and an endless stream that resumes exactly."""

import io
import itertools
import json
import logging
import math
import queue
import threading
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, get_worker_info
from transformers import PreTrainedTokenizerBase

from hf_muloco.data.corpus import BLOCKS, BySource, Corpus, Cursor, shuffled, too_few_documents
from hf_muloco.data.documents import DataError, Document
from hf_muloco.data.tokenizer import DocumentEncoder
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.modeling.loss import IGNORE_INDEX

T = TypeVar("T")
logger = logging.getLogger(__name__)


# Run an iterator ahead of its consumer.

JOIN_SECONDS = 5.0


class Prefetcher(Generic[T]):
    """Keeps up to `depth` items of an endless iterator ready, on a thread. Its error is raised in its turn."""

    def __init__(self, items: Iterator[T], depth: int) -> None:
        self._ready: queue.Queue[T | Exception] = queue.Queue(depth)
        self._error: Exception | None = None
        stop = threading.Event()
        thread = threading.Thread(target=_fill, args=(items, self._ready, stop), name="muloco-data", daemon=True)
        # Also runs at exit: a thread that is torn down inside the tokenizer or Arrow aborts the process.
        self.close = weakref.finalize(self, _halt, thread, self._ready, stop)
        thread.start()

    def __next__(self) -> T:
        item = self._error or self._ready.get()
        if isinstance(item, Exception):
            self._error = item
            raise item
        return item


def _fill(items: Iterator[T], ready: queue.Queue[T | Exception], stop: threading.Event) -> None:
    try:
        for item in items:
            if stop.is_set():
                return
            ready.put(item)
            if stop.is_set():
                return
    except Exception as error:
        if not stop.is_set():
            ready.put(error)


def _halt(thread: threading.Thread, ready: queue.Queue[T | Exception], stop: threading.Event) -> None:
    stop.set()
    if ready.full():
        ready.get_nowait()
    if thread is not threading.current_thread():
        thread.join(JOIN_SECONDS)


# Cut tokenized documents into sequences of one length.

Example = dict[str, Tensor]


def check_length(sequence_length: int) -> None:
    if sequence_length < 2:
        raise DataError(f"sequence_length={sequence_length} leaves no token to predict. Use 2 or more.")


def to_example(tokens: NDArray[np.int32], starts: NDArray[np.bool_]) -> Example:
    """Positions restart with each document, and no token is predicted from the document before it."""
    ids, places = tokens.astype(np.int64), np.arange(len(tokens))
    return {
        "input_ids": torch.from_numpy(ids),
        "position_ids": torch.from_numpy(places - np.maximum.accumulate(places * starts)),
        "labels": torch.from_numpy(np.where(starts, IGNORE_INDEX, ids)),
    }


class PackedDataset(Dataset[Example]):
    """Documents packed for evaluation. Sequences overlap by one token, so that each token is predicted exactly once.

    Args:
        documents: Texts. The validation documents of a mixture are also evaluated source by source.
        tokenizer: A Transformers tokenizer.
        sequence_length: Tokens in a sequence.

    Example:
        ```python
        tokenizer = train_tokenizer(["Some text to learn from."], 300)
        validation = PackedDataset(["Some more text.", "And more."], tokenizer, 8)
        ```
    """

    def __init__(self, documents: Sequence[Document], tokenizer: PreTrainedTokenizerBase, sequence_length: int) -> None:
        check_length(sequence_length)
        if not documents:
            raise DataError("There is no document to evaluate on. Give more text, or a separate eval_dataset.")
        encoder = DocumentEncoder(tokenizer)
        tokens, starts = encoder(documents)
        self.documents = documents
        self.sequence_length = sequence_length
        sources = documents.sources if isinstance(documents, BySource) else {}
        self.parts = {name: PackedDataset(own, tokenizer, sequence_length) for name, own in sources.items() if own}
        #: What a model card calls these documents.
        self.name: str | None = None
        #: UTF-8 bytes of text, and the tokens that are predicted for it. Their ratio turns a loss into bits per byte.
        self.num_bytes = sum(len(encoder.text(document).encode()) for document in documents)
        self.num_targets = len(tokens) - int(starts.sum())
        # Padding is a run of one-token documents, which have no targets.
        padding = -(len(tokens) - 1) % (sequence_length - 1)
        self.tokens = np.pad(tokens, (0, padding), constant_values=encoder.last)
        self.starts = np.pad(starts, (0, padding), constant_values=True)

    def __len__(self) -> int:
        return (len(self.tokens) - 1) // (self.sequence_length - 1)

    def __getitem__(self, index: int) -> Example:
        start = range(len(self))[index] * (self.sequence_length - 1)
        window = slice(start, start + self.sequence_length)
        return to_example(self.tokens[window], self.starts[window])


# Chunks of tokenized documents, and how ranks that read the same lane share the work of making them.

# This many chunks are kept ready.
CHUNKS_AHEAD = 16


class Chunk(NamedTuple):
    """Tokenized documents: chunk `number` of the shuffled window that is read from `window`."""

    window: Cursor
    number: int
    tokens: NDArray[np.int32]
    starts: NDArray[np.bool_]

    def to_bytes(self) -> bytes:
        place = json.dumps([self.window.to_json(), self.number, len(self.tokens)])
        return f"{place}\n".encode() + self.tokens.tobytes() + self.starts.tobytes()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Chunk":
        file = io.BytesIO(content)
        window, number, count = json.loads(file.readline())
        tokens = np.frombuffer(file.read(4 * count), np.int32)
        return cls(Cursor.from_json(window), number, tokens, np.frombuffer(file.read(), np.bool_))


class ChunkQueue:
    """A lane's chunks in their order. The ranks of `group` make them in turn, and all take each one together.

    Where a sequence begins depends on all tokens before it, so no rank can pick out the documents of its own
    sequences. `own` gives this rank's turns, with Nones in between that only take up room.
    """

    def __init__(self, own: Iterator[Chunk | None], group: ControlGroup) -> None:
        self._own = Prefetcher(own, CHUNKS_AHEAD)
        self._group = group
        self._ready = deque[Chunk]()

    def __next__(self) -> Chunk:
        if self._group.size == 1:
            return self._next_own()
        if not self._ready:
            with self._group.raise_on_all_ranks():
                own = self._next_own()
            self._ready.extend(map(Chunk.from_bytes, self._group.gather_bytes(own.to_bytes())))
        return self._ready.popleft()

    def close(self) -> None:
        self._own.close()

    def _next_own(self) -> Chunk:
        while (chunk := next(self._own)) is None:
            pass
        return chunk


# An endless stream of packed sequences that splits over ranks and resumes from a few integers.

# Documents are tokenized in chunks of this many characters.
CHUNK_CHARACTERS = 2**17
# What a document costs in memory beside its text, so that a window of very short ones stays bounded too.
DOCUMENT_OVERHEAD = 64
#: The key of the order of reading, in a fingerprint and in a state. Without it, the order is `BLOCKS`.
ORDER = "order of reading"


class Window(NamedTuple):
    """Documents that are shuffled together, and the cursors before and after them. An empty one ends a pass."""

    start: Cursor
    texts: list[Document]
    #: In a mixture, the source of each.
    sources: list[int]
    end: Cursor


class TokenStream(IterableDataset[Example]):
    """Sequences of `sequence_length` tokens with `input_ids`, `position_ids` and `labels`, without end.

    The corpus is cut into one lane per rank. A lane reads `shuffle_window` characters of documents, shuffles them
    (not at all if that is 0), tokenizes and packs them, and starts over when it runs out. `MuLoCoTrainer` does the
    splitting: give it the same stream on every rank.

    Args:
        corpus: The training documents.
        tokenizer: A Transformers tokenizer.
        sequence_length: Tokens in a sequence.
        seed: Of the shuffling.
        shuffle_window: Characters that are shuffled at a time.

    Example:
        ```python
        tokenizer = train_tokenizer(["Some text to learn from."], 300)
        stream = TokenStream(Corpus(open_source("sotu")), tokenizer, sequence_length=128)
        ```
    """

    def __init__(
        self,
        corpus: Corpus,
        tokenizer: PreTrainedTokenizerBase,
        sequence_length: int = 2048,
        seed: int = 0,
        shuffle_window: int = 2**24,
    ) -> None:
        check_length(sequence_length)
        if corpus.source.shards[0].options.chats:
            raise DataError("A TokenStream packs text. Train on chats with a recipe, or with TRL's SFTTrainer.")
        self.corpus = corpus
        self.encoder = DocumentEncoder(tokenizer)
        self.sequence_length = sequence_length
        self.seed = seed
        self.shuffle_window = shuffle_window
        self.order = corpus.order

    def __iter__(self) -> Iterator[Example]:
        worker = get_worker_info()
        return self.reader(worker.id, worker.num_workers) if worker else self.reader()

    def reader(
        self,
        index: int = 0,
        count: int = 1,
        states: list[dict[str, Any]] | None = None,
        group: ControlGroup | None = None,
    ) -> "StreamReader":
        """Part `index` of `count`. `states` are the saved states of all readers, however many there were.

        The ranks of a `group` read the same part in step, and share its tokenizing.
        """
        return StreamReader(self, index, count, states, group or ControlGroup())

    def fingerprint(self) -> dict[str, Any]:
        """Everything that a saved position depends on."""
        return {
            "dataset": self.corpus.fingerprint(),
            "tokenizer": self.encoder.fingerprint(),
            "sequence_length": self.sequence_length,
            "shuffle_window": self.shuffle_window,
            "stream seed": self.seed,
        } | _noted(self.order)

    def chunks(
        self, lane: int, num_lanes: int, window: Cursor, skip: int, order: int, rank: int = 0, ranks: int = 1
    ) -> Iterator[Chunk | None]:
        """A lane's chunks, from number `skip` of the window at `window`; of each `ranks` of them, the one of `rank`.

        A large one is followed by Nones, which take the places of further chunks among those that are kept ready.
        """
        turns = itertools.cycle(range(ranks))
        for current in self.windows(self.corpus, lane, num_lanes, window, order):
            for number, batch in enumerate(in_chunks(current.texts)):
                if number >= skip and next(turns) == rank:
                    yield Chunk(current.start, number, *self.encoder(batch))
                    yield from [None] * min(CHUNKS_AHEAD, sum(map(len, batch)) // (8 * CHUNK_CHARACTERS))
            skip = 0

    def windows(self, corpus: Corpus, lane: int, num_lanes: int, start: Cursor, order: int) -> Iterator[Window]:
        """Those of a lane of `corpus`, which is the stream's or one source of it, without end."""
        documents = corpus.documents(lane, num_lanes, self.seed, start, order)
        while True:
            texts, sources, size, end = [], [], 0, start
            for text, after in documents:
                texts.append(text)
                if corpus.parts:
                    sources.append(_source_between(end, after))
                size, end = size + len(text) + DOCUMENT_OVERHEAD, after
                if size >= (self.shuffle_window or CHUNK_CHARACTERS):
                    break
            if not texts and start == Cursor(start.epoch):
                raise too_few_documents(corpus.source, lane, num_lanes)
            if not texts:
                end = Cursor(start.epoch + 1)
                documents = corpus.documents(lane, num_lanes, self.seed, end, order)
            if self.shuffle_window:
                key = (self.seed, lane, start.epoch, start.seen)
                texts, sources = shuffled(texts, *key), shuffled(sources, *key)
            yield Window(start, texts, sources, end)
            start = end


def _source_between(before: Cursor, after: Cursor) -> int:
    """The source of a mixture that has given the document between two cursors."""
    taken = [count for count, _ in before.strands] or [0] * len(after.strands)
    return next(source for source, (count, _) in enumerate(after.strands) if count != taken[source])


def _noted(order: int) -> dict[str, Any]:
    return {} if order == BLOCKS else {ORDER: order}


def in_chunks(texts: list[Document]) -> Iterator[list[Document]]:
    start = size = 0
    for stop, text in enumerate(texts, start=1):
        size += len(text)
        if size >= CHUNK_CHARACTERS or stop == len(texts):
            yield texts[start:stop]
            start, size = stop, 0


class _Lane:
    """Packs one lane. Its position is a window's cursor, a chunk in that window and a token in that chunk."""

    def __init__(
        self,
        stream: TokenStream,
        lane: int,
        num_lanes: int,
        position: list[Any] | None,
        order: int,
        group: ControlGroup,
    ) -> None:
        *window, number, self.offset = position or [*Cursor().to_json(), 0, 0]
        self.stream = stream
        self.lane = lane
        own = stream.chunks(lane, num_lanes, Cursor.from_json(window), number, order, group.rank, group.size)
        self.chunks = ChunkQueue(own, group)
        self.chunk = next(self.chunks)

    def position(self) -> list[Any]:
        return [*self.chunk.window.to_json(), self.chunk.number, self.offset]

    def take(self) -> Example:
        tokens = []
        starts = []
        missing = self.stream.sequence_length
        while missing:
            if self.offset >= len(self.chunk.tokens):
                previous = self.chunk
                self.chunk = next(self.chunks)
                self.offset = 0
                if (previous.window.epoch, self.chunk.window.epoch, self.lane) == (0, 1, 0):
                    logger.warning("All of %s has been read once. Training repeats it.", self.stream.corpus.source.name)
            tokens.append(self.chunk.tokens[self.offset : self.offset + missing])
            starts.append(self.chunk.starts[self.offset : self.offset + missing])
            self.offset += len(tokens[-1])
            missing -= len(tokens[-1])
        return to_example(np.concatenate(tokens), np.concatenate(starts))


class StreamReader(Iterator[Example]):
    """One rank's sequences. Sequence `g` of the whole run comes from lane `g % lanes` and goes to reader `g % count`.

    A run keeps the number of lanes that it began with. After a change of layout, a reader therefore draws on several
    lanes or shares one, and still no sequence is lost or repeated.
    """

    def __init__(
        self, stream: TokenStream, index: int, count: int, states: list[dict[str, Any]] | None, group: ControlGroup
    ) -> None:
        self.index = index
        self.count = count
        self.num_lanes: int = states[0]["lanes"] if states else count
        self.drawn: int = states[0]["drawn"] if states else 0
        self.order: int = states[0].get(ORDER, BLOCKS) if states else stream.order
        positions = {int(lane): at for state in states or () for lane, at in state["positions"].items()}
        self.stride = math.gcd(self.num_lanes, count)
        mine = range((self.drawn + index) % self.stride, self.num_lanes, self.stride)
        self.lanes = {
            lane: _Lane(stream, lane, self.num_lanes, positions.get(lane), self.order, group) for lane in mine
        }

    def __next__(self) -> Example:
        # Also the sequences that go to the other readers of these lanes, so that all agree on the positions.
        readers = range(self.index % self.stride, self.count, self.stride)
        taken = [self.lanes[(self.drawn + reader) % self.num_lanes].take() for reader in readers]
        self.drawn += self.count
        return taken[self.index // self.stride]

    def state_dict(self) -> dict[str, Any]:
        positions = {str(number): lane.position() for number, lane in self.lanes.items()}
        return {"lanes": self.num_lanes, "drawn": self.drawn, "positions": positions} | _noted(self.order)

    def close(self) -> None:
        for lane in self.lanes.values():
            lane.chunks.close()
