"""Training batches for each hosted worker, read without a word to any other rank."""

import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import datasets
import torch
from datasets.distributed import split_dataset_by_node
from torch.utils.data import DataLoader, IterableDataset

from hf_muloco.data import DataError, TokenStream
from hf_muloco.data.stream import StreamReader
from hf_muloco.sync import Layout
from hf_muloco.training.randomness import derive_seed, seeded
from hf_muloco.training.refusals import refuse

logger = logging.getLogger(__name__)
State = dict[str, Any]


class Feed(ABC):
    """The batches of reader `index` of `count`, without end: when its part runs out, it starts the next epoch alone."""

    def __init__(self, dataset: Any, collate: Callable[..., Any], args: Any, index: int, count: int, seed: int) -> None:
        self.dataset, self.collate, self.args = dataset, collate, args
        self.index, self.count, self.seed = index, count, seed
        self.batch_size: int = args.per_device_train_batch_size
        #: The epoch, and the examples that this reader has taken in it.
        self.epoch = self.taken = 0
        #: Set when a new epoch gave nothing, as with a generator. The last batch is then repeated.
        self.exhausted = False
        self._batches: Iterator[Any] | None = None
        self._last: Any = None
        self._held = False

    @abstractmethod
    def _open(self) -> Iterable[Any]:
        """The batches of this epoch, from `taken` on."""

    def _random_key(self) -> tuple[object, ...]:
        return self.seed, self.epoch, self.taken, self.index

    def _fetch(self) -> Any:
        if self._batches is None:
            with seeded(*self._random_key()):
                self._batches = iter(self._open())
        with seeded(*self._random_key()):
            batch = next(self._batches, None)
        self.taken += self.batch_size * (batch is not None)
        return batch

    def start(self, states: list[State] | None) -> None:
        """Go to the position saved by all readers, if any, and read one batch, so that bad data shows now."""
        if states:
            self._restore(states)
        self.next()
        if self._last is None:
            raise DataError(
                f"train_dataset has no batch for part {self.index + 1} of {self.count}. Each rank needs examples of "
                "its own: give more, or use fewer workers and ranks."
            )
        self._held = True

    def peek(self) -> Any:
        """The batch that `start` read."""
        return self._last

    def next(self) -> Any:
        if self._held or self.exhausted:
            self._held = False
            return self._last
        if (batch := self._fetch()) is None:
            self.next_epoch()
            batch = self._fetch()
        self.exhausted = batch is None
        self._last = self._last if batch is None else batch
        return self._last

    def next_epoch(self) -> None:
        self.epoch, self.taken, self._batches = self.epoch + 1, 0, None

    def state_dict(self) -> State:
        return {"epoch": self.epoch, "taken": self.taken}

    def _restore(self, states: list[State]) -> None:
        if len(states) == self.count:
            self.epoch, self.taken = states[self.index]["epoch"], states[self.index]["taken"]
        else:
            self.epoch = max(state["epoch"] for state in states)
            self.taken = sum(state["taken"] for state in states if state["epoch"] == self.epoch) // self.count

    def close(self) -> None:
        self._batches = None

    def _loader(self, dataset: Any, **settings: Any) -> DataLoader[Any]:
        args = self.args
        return DataLoader(
            dataset,
            collate_fn=self.collate,
            num_workers=args.dataloader_num_workers,
            pin_memory=args.dataloader_pin_memory,
            persistent_workers=args.dataloader_persistent_workers,
            multiprocessing_context=args.dataloader_multiprocessing_context,
            prefetch_factor=args.dataloader_prefetch_factor,
            **settings,
        )


class IndexedFeed(Feed):
    """A map-style dataset. All readers draw the same order, and deal it out one example at a time."""

    sampler: Callable[[], Iterable[int]]
    _data_loader: DataLoader[Any] | None = None

    def __iter__(self) -> Iterator[list[int]]:
        """The indices of this epoch's remaining batches."""
        with seeded(self.seed, self.epoch):
            order = torch.tensor(list(self.sampler()), dtype=torch.int64)
        share = examples_per_reader(len(order), self.count, self.batch_size, self.args.dataloader_drop_last)
        # The order wraps around, so that every reader gets the same number.
        mine = order[(torch.arange(self.taken, max(share, self.taken)) * self.count + self.index) % max(len(order), 1)]
        return (batch.tolist() for batch in mine.split(self.batch_size) if len(batch))

    def _open(self) -> Iterable[Any]:
        if self._data_loader is None:
            self._data_loader = self._loader(self.dataset, batch_sampler=self)
        return self._data_loader


def examples_per_reader(length: int, count: int, batch_size: int, drop_last: bool) -> int:
    return length // (count * batch_size) * batch_size if drop_last else -(-length // count)


class IterableFeed(Feed):
    """Any stream but ours. Its position is restored by reading up to it, which is right whatever it buffers."""

    def _random_key(self) -> tuple[object, ...]:
        # The same on every reader: a stream that shuffles itself must give all of them one order to deal out.
        return self.seed, self.epoch, self.taken

    def _open(self) -> Iterable[Any]:
        if hasattr(self.dataset, "set_epoch"):
            self.dataset.set_epoch(self.epoch)
        part = self.dataset
        if not isinstance(part, datasets.IterableDataset):
            part = _Dealt(part, self.index, self.count)
        elif self.count > 1 and (part._distributed is None or self.args.world_size == 1):
            part = split_dataset_by_node(part, self.index, self.count)
            part.set_epoch(self.epoch)
        generator = torch.Generator().manual_seed(derive_seed(self.seed, self.epoch))
        drop_last = self.args.dataloader_drop_last
        batches = iter(self._loader(part, batch_size=self.batch_size, drop_last=drop_last, generator=generator))
        for taken in range(0, self.taken - self.batch_size + 1, self.batch_size):
            with seeded(self.seed, self.epoch, taken):
                next(batches, None)
        return batches

    def next_epoch(self) -> None:
        if self.epoch == 0 and not hasattr(self.dataset, "__len__"):
            logger.warning(
                "Part %d of %d of the training stream has ended. It starts over.", self.index + 1, self.count
            )
        super().next_epoch()


class _Dealt(IterableDataset[Any]):
    """Every `count`-th example. A last, incomplete round is filled from its own start, so all parts end together."""

    def __init__(self, dataset: Iterable[Any], index: int, count: int) -> None:
        self.dataset, self.index, self.count = dataset, index, count

    def __iter__(self) -> Iterator[Any]:
        examples = iter(self.dataset)
        while hand := list(itertools.islice(examples, self.count)):
            yield hand[self.index % len(hand)]


class StreamFeed(Feed):
    """A `TokenStream`, which splits, reads ahead and seeks by itself."""

    reader: StreamReader | None = None

    def _open(self) -> Iterable[Any]:
        self.reader = reader = self.reader or self.dataset.reader(self.index, self.count)
        return iter(lambda: self.collate([next(reader) for _ in range(self.batch_size)]), None)

    def state_dict(self) -> State:
        assert self.reader is not None
        return super().state_dict() | self.reader.state_dict()

    def _restore(self, states: list[State]) -> None:
        super()._restore(states)
        self.reader = self.dataset.reader(self.index, self.count, states)

    def close(self) -> None:
        super().close()
        if self.reader is not None:
            self.reader.close()


class TrainLoader:
    """What `Trainer` iterates over. Each item is a list with one batch for every hosted worker."""

    def __init__(
        self,
        dataset: Any,
        collate: Callable[..., Any],
        sampler: Callable[[], Iterable[int]],
        args: Any,
        layout: Layout,
        seed: int,
    ) -> None:
        self.dataset, self.args, self.layout = dataset, args, layout
        kind: type[Feed] = IterableFeed if isinstance(dataset, IterableDataset) else IndexedFeed
        if isinstance(dataset, TokenStream):
            kind = StreamFeed
            if args.dataloader_num_workers:
                refuse("dataloader_num_workers with a TokenStream", "it reads ahead on a thread of its own")
        count = layout.num_readers
        self.feeds = [kind(dataset, collate, args, layout.reader(k), count, seed) for k in layout.hosted_workers]
        for feed in self.feeds:
            if isinstance(feed, IndexedFeed):
                feed.sampler = sampler

    def __len__(self) -> int:
        """Batches in an epoch. Raises `TypeError` for a stream without a length, as a `DataLoader` does."""
        size = self.args.per_device_train_batch_size
        share = examples_per_reader(len(self.dataset), self.layout.num_readers, size, self.args.dataloader_drop_last)
        if share == 0:
            raise DataError(f"train_dataset has {len(self.dataset)} examples, too few for one batch on every rank.")
        return -(-share // size)

    def __iter__(self) -> Iterator[list[Any]]:
        while True:
            yield [feed.next() for feed in self.feeds]

    def fingerprint(self) -> dict[str, Any]:
        """What a saved position depends on, as far as it can be known."""
        if isinstance(self.dataset, TokenStream):
            return self.dataset.fingerprint()
        length = len(self.dataset) if hasattr(self.dataset, "__len__") else None
        return {"dataset": "a stream" if isinstance(self.dataset, IterableDataset) else f"{length} examples"}
