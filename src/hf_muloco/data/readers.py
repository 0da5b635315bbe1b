"""Training batches from each kind of dataset, read without communicating with any other rank.

A reader is a rank, or a hosted worker. All readers draw one order of the examples, and deal it out.
"""

import collections
import contextlib
import itertools
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from datasets.fingerprint import Hasher
from torch.utils.data import DataLoader, Dataset, IterableDataset, RandomSampler, SequentialSampler

from hf_muloco.data import streams
from hf_muloco.data.token_stream import StreamReader
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.randomness import derive_seed, reseed, seeded
from hf_muloco.protocol.data_assignment import State

T = TypeVar("T")

#: Whatever the user's collator returns.
Batch = object
#: Its key in a position.
BOOKMARK = "bookmark"


@dataclass(frozen=True)
class Batching:
    """How examples become the batches of `layout`'s readers."""

    collate: Callable[..., Any]
    batch_size: int
    drop_last: bool
    layout: Layout
    seed: int
    #: More arguments of `DataLoader`.
    loader_settings: dict[str, Any]
    #: Whether the readers are the seats of an open run, or workers with their own data. Their positions must hold for
    #: any batch size.
    is_seat: bool = False
    #: If a reader is a whole worker, its `ranks` share each batch.
    rank: int = 0
    ranks: int = 1
    #: Whether a stream's position may hold a `Bookmark`.
    keeps_bookmarks: bool = True
    #: The user's word that a stream's functions keep nothing from call to call.
    stateless_maps: bool = False

    def share_of(self, examples: list[T]) -> list[T]:
        # The last batch of a pass may have fewer examples than there are ranks, and each rank needs one.
        return examples[self.rank :: self.ranks] or [examples[self.rank % len(examples)]]

    def collate_share(self, examples: list[object]) -> Batch:
        return self.collate(self.share_of(examples))

    def num_batches(self, length: int) -> int:
        per_step = self.layout.num_readers * self.batch_size
        return length // per_step if self.drop_last else -(-length // per_step)

    def places(self, length: int, reader: int) -> np.ndarray:
        """Which of `length` examples go to `reader`.

        The order wraps around only as far as needed to leave no batch empty, and a worker's ranks with equal batches.
        """
        layout, batches = self.layout, self.num_batches(length)
        of_worker = -(-(length - reader % layout.num_workers) // layout.num_workers)
        share = max(-(-of_worker // layout.ranks_per_worker), (batches - 1) * self.batch_size + 1)
        return (np.arange(min(share, batches * self.batch_size)) * layout.num_readers + reader) % max(length, 1)


class Source(ABC):
    """One batch at a time for each of `readers`, which are some of `count`."""

    #: Whether a pass over the data ends at the same batch for all readers.
    ends_together = True
    #: Tells this pass's order from another rank's, once it has begun.
    order_digest: str | None = None

    def __init__(self, dataset: Dataset, batching: Batching, readers: Sequence[int], count: int) -> None:
        self.dataset: Any = dataset
        self.batching = batching
        self.readers = readers
        self.count = count
        #: The epoch, and the examples that each reader has taken in it.
        self.epoch = self.taken = 0
        #: False for a look at the data, which must not disturb a training run that reads it too.
        self.sets_epoch = True
        #: The ranks that read this source in step with one another, and may share work.
        self.group = ControlGroup()
        self._batches: Iterator[list[Batch]] | None = None

    @abstractmethod
    def _open(self) -> Iterable[list[Batch]]:
        """The batches of this epoch, from `taken` on."""

    def _random_key(self) -> tuple[object, ...]:
        return self.batching.seed, self.epoch, self.taken, self.readers[0]

    def _announce_epoch(self) -> None:
        if self.sets_epoch and hasattr(self.dataset, "set_epoch"):
            self.dataset.set_epoch(self.epoch)

    def fetch(self) -> list[Batch] | None:
        """None at the end of the epoch."""
        if self._batches is None:
            self._announce_epoch()
            with seeded(*self._random_key()):
                self._batches = iter(self._open())
        with seeded(*self._random_key()):
            batches = next(self._batches, None)
        self.taken += self.batching.batch_size * (batches is not None)
        return batches

    def next_epoch(self) -> None:
        self.epoch += 1
        self.taken = 0
        self._batches = None

    def state_dict(self) -> State:
        return {"epoch": self.epoch, "taken": self.taken}

    def restore(self, states: list[State]) -> None:
        """Go to the position that all readers saved, however many there were."""
        if len(states) == self.count:
            self.epoch = states[self.readers[0]]["epoch"]
            self.taken = states[self.readers[0]]["taken"]
        else:
            self.epoch = max(state["epoch"] for state in states)
            self.taken = sum(state["taken"] for state in states if state["epoch"] == self.epoch) // self.count

    def close(self) -> None:
        self._batches = None


class SamplerOrder:
    """A sampler's order in each epoch, drawn once for all hosted readers."""

    def __init__(self, sampler: Iterable[object], seed: int) -> None:
        self.sampler = sampler
        self.seed = seed
        self._epoch = -1
        self._order = np.empty(0)

    def draw(self, epoch: int) -> Iterator[Any]:
        # A sampler may carry state, such as a generator, from one epoch to the next.
        stateless = type(self.sampler) in (SequentialSampler, RandomSampler) and not self.generator
        for earlier in range(self._epoch + 1, epoch if hasattr(self.sampler, "__len__") and not stateless else 0):
            self.of(earlier)
        self._epoch = epoch
        if hasattr(self.sampler, "set_epoch"):
            self.sampler.set_epoch(epoch)
        return iter(self.sampler)

    def of(self, epoch: int) -> np.ndarray:
        if epoch != self._epoch:
            with seeded(self.seed, epoch):
                order = list(self.draw(epoch))
            self._order = np.array(order) if order and type(order[0]) is int else np.fromiter(order, object, len(order))
        return self._order

    @property
    def generator(self) -> torch.Generator | None:
        generator = getattr(self.sampler, "generator", None)
        return generator if isinstance(generator, torch.Generator) else None


class IndexedSource(Source):
    """A map-style dataset, for one reader. `dealt_as` is its number among those that share the order."""

    def __init__(
        self,
        dataset: Dataset,
        batching: Batching,
        readers: Sequence[int],
        count: int,
        order: SamplerOrder,
        dealt_as: int,
    ) -> None:
        super().__init__(dataset, batching, readers, count)
        self.order = order
        self.dealt_as = dealt_as
        self._loader: DataLoader[Any] | None = None

    def __iter__(self) -> Iterator[list[Batch]]:
        """The indices of this rank's examples in this epoch's remaining batches. It loads no others."""
        order, size = self.order.of(self.epoch), self.batching.batch_size
        self.order_digest = digest(order[:1024].tolist())
        mine = order[self.batching.places(len(order), self.dealt_as)[self.taken :]]
        return (self.batching.share_of(mine[start : start + size].tolist()) for start in range(0, len(mine), size))

    def _random_key(self) -> tuple[object, ...]:
        # Ranks that share a batch must not give their examples the same random transforms.
        return (*super()._random_key(), *([self.batching.rank] if self.batching.rank > 0 else []))

    def _open(self) -> Iterable[list[Batch]]:
        if self._loader is None:
            settings = self.batching.loader_settings
            self._loader = DataLoader(self.dataset, batch_sampler=self, collate_fn=self.batching.collate, **settings)
        return ([batch] for batch in self._loader)


class SampledStream(IterableDataset[Any]):
    """A map-style dataset in the order of a sampler that has no length, and may have no end."""

    def __init__(self, dataset: Dataset, order: SamplerOrder) -> None:
        self.dataset = dataset
        self.order = order
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __iter__(self) -> Iterator[Any]:
        return (self.dataset[index] for index in self.order.draw(self.epoch))


class StreamSource(Source):
    """Any stream but ours, read once for all `readers`.

    Without a bookmark, its position is restored by reading up to it, which is right whatever it buffers.
    """

    def __init__(
        self, dataset: Dataset, batching: Batching, readers: Sequence[int], count: int, dealt_as: Sequence[int]
    ) -> None:
        self._row_steps: streams.RowSteps | None
        dataset, self._row_steps = streams.split_off_row_steps(dataset) if batching.stateless_maps else (dataset, None)
        super().__init__(dataset, batching, readers, count)
        self.dealt_as = dealt_as
        # A loader's processes each have a copy of the stream, whose state this process cannot see.
        is_read_here = not batching.loader_settings["num_workers"]
        self._is_marked = (
            batching.keeps_bookmarks and is_read_here and streams.can_be_marked(dataset, batching.stateless_maps)
        )
        #: That of the last batch, and what had been `taken` before it.
        self._bookmark: tuple[streams.Bookmark, int] | None = None

    def next_epoch(self) -> None:
        super().next_epoch()
        self._bookmark = None

    def state_dict(self) -> State:
        return super().state_dict() | ({BOOKMARK: list(self._bookmark)} if self._bookmark else {})

    def restore(self, states: list[State]) -> None:
        super().restore(states)
        is_same_deal = len(states) == self.count and (
            self.batching.is_seat or not self.taken % self.batching.batch_size
        )
        self._bookmark = states[self.readers[0]].get(BOOKMARK) if is_same_deal and self._is_marked else None

    def _random_key(self) -> tuple[object, ...]:
        # The same on every rank: a stream that shuffles itself must give all of them one order to deal out.
        return self.batching.seed, self.epoch, self.taken

    def _open(self) -> Iterable[list[Batch]]:
        batching = self.batching
        rest = None
        if self._bookmark:
            bookmark, taken_before = self._bookmark
            with seeded(batching.seed, self.epoch, taken_before):
                rest = streams.go_to_bookmark(self.dataset, bookmark)
        to_read = self.taken if rest is None else 0
        skip = to_read % batching.batch_size * batching.layout.num_readers * batching.is_seat
        dealt_as = dict(zip(self.readers, self.dealt_as, strict=True))
        dealt = _DealtBatches(self.dataset, self._row_steps, batching, dealt_as, skip, rest, self._is_marked)
        generator = torch.Generator().manual_seed(derive_seed(batching.seed, self.epoch))
        items = iter(DataLoader(dealt, None, collate_fn=_unchanged, generator=generator, **batching.loader_settings))
        for taken in range(0, to_read - batching.batch_size + 1, batching.batch_size):
            with seeded(batching.seed, self.epoch, taken):
                self._unwrap(next(items, (None, None, [])))
        return map(self._unwrap, items)

    def _unwrap(self, item: "Dealt") -> list[Batch]:
        order_digest, bookmark, batches = item
        self.order_digest = self.order_digest or order_digest
        self._bookmark = (bookmark, self.taken) if bookmark else None
        return batches


#: The first batch's digest, the place after this batch, and the readers' batches.
Dealt = tuple[str | None, streams.Bookmark | None, list[Batch]]


@dataclass
class _DealtBatches(IterableDataset[Any]):
    """Takes a batch's worth for every reader from the stream, and collates those of the readers in `dealt_as`."""

    dataset: Any
    #: What is yet to be done to the dataset's rows, each by the rank that trains on it.
    row_steps: streams.RowSteps | None
    batching: Batching
    dealt_as: dict[int, int]
    skip: int
    #: The dataset's examples after a bookmark, if it is not read from the top.
    rest: Iterator[object] | None
    is_marked: bool

    def __iter__(self) -> Iterator[Dealt]:
        batching = self.batching
        # Through a generator, because `islice` would start a dataset that is its own iterator again.
        examples = self.rest or (example for example in self.dataset)
        size = batching.layout.num_readers * batching.batch_size
        collections.deque(itertools.islice(examples, self.skip), maxlen=0)
        for count in itertools.count():
            # A stream has no state of this pass until it has given an example.
            state = self.dataset.state_dict() if self.is_marked and (count or self.rest) else None
            if not batching.num_batches(len(rows := list(itertools.islice(examples, size)))):
                return
            order_digest = digest(rows[:4]) if not count and batching.layout.num_processes > 1 else None
            bookmark = streams.make_bookmark(state, rows) if state else None
            key, batches = random.getrandbits(64), []
            places = [
                batching.share_of(batching.places(len(rows), reader).tolist()) for reader in self.dealt_as.values()
            ]
            # A pass's last batch may have a row twice. A function that changes its row must still see it only once.
            own = self._examples_at(sorted(set().union(*places)), rows, key)
            for reader, of_reader in zip(self.dealt_as, places, strict=True):
                with seeded(key, reader):
                    batches.append(batching.collate([own[place] for place in of_reader]))
            yield order_digest, bookmark, batches

    def _examples_at(self, places: list[int], rows: list[object], key: int) -> dict[int, object]:
        def each_with_its_seed() -> Iterator[object]:
            for place in places:
                # A random transform then gives a row the same result, whichever rank has it.
                reseed(key, "row", place)
                yield rows[place]

        if self.row_steps is None:
            return dict(enumerate(rows))
        with seeded(key):
            return dict(zip(places, self.row_steps(each_with_its_seed()), strict=True))


class TokenSource(Source):
    """A `TokenStream`, which splits, reads ahead and seeks by itself."""

    ends_together = False
    reader: StreamReader | None = None

    def _open(self) -> Iterable[list[Batch]]:
        self.reader = reader = self.reader or self.dataset.reader(self.readers[0], self.count, None, self.group)
        size = self.batching.batch_size
        return iter(lambda: [self.batching.collate_share([next(reader) for _ in range(size)])], None)

    def state_dict(self) -> State:
        assert self.reader is not None
        return super().state_dict() | self.reader.state_dict()

    def restore(self, states: list[State]) -> None:
        super().restore(states)
        self.reader = self.dataset.reader(self.readers[0], self.count, states, self.group)

    def close(self) -> None:
        super().close()
        if self.reader is not None:
            self.reader.close()


def _unchanged(item: object) -> object:
    return item


def digest(value: object) -> str | None:
    # The digest only serves a warning, so a value that cannot be hashed is no error.
    with contextlib.suppress(Exception):
        return Hasher.hash(value)
    return None
