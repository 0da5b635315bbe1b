"""The training data loader. A batch comes from a `Source` in `readers.py`, through here, to `trainer/loop.py`."""

import itertools
import logging
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from typing import Any, TypedDict

import datasets
import torch
from accelerate.utils import send_to_device
from torch.utils.data import IterableDataset
from transformers.trainer_utils import has_length

from hf_muloco.data import streams
from hf_muloco.data.dealing import Dealer, Draws
from hf_muloco.data.documents import DataError
from hf_muloco.data.readers import Batch, Source, State, StreamSource, digest
from hf_muloco.distributed.control import ControlGroup, mark_agreed
from hf_muloco.distributed.mesh import Layout

logger = logging.getLogger(__name__)


class Reading(TypedDict, total=False):
    """What was settled about the data when the run began. Checkpoints and stores keep it."""

    draws: Draws
    by_files: bool
    #: Whether the step no longer says where in its epoch the data is.
    drifted: bool
    #: In place of the others, if each worker has its own data.
    draws_by_worker: list[Draws]


class TrainLoader:
    """`take` gives the run its batches. Iterating gives one epoch of the first hosted worker's, and moves nothing."""

    def __init__(
        self,
        dealer: Dealer,
        launch: Layout,
        collate: Callable[..., Batch],
        batch_size: int,
        accumulation: int,
        device: torch.device,
        timeout: float = 1800,
    ) -> None:
        """`launch` has the ranks of this launch. The dealer's layout has the readers, which may be whole workers.

        The ranks of such a worker wait for one another's tokens for up to `timeout` seconds.
        """
        self.timeout = timeout
        self.dealer = dealer
        self.launch = launch
        self.layout = dealer.layout
        self.accumulation = accumulation
        self.device = device
        # Callbacks expect these of a `DataLoader`.
        self.dataset = dealer.dataset
        self.sampler = dealer.sampler
        self.collate_fn = collate
        self.batch_size = batch_size
        self.drop_last = dealer.batching.drop_last
        self.reading: Reading = {}
        self._sources: list[Source] = []
        self._positions: list[State] | None = None
        #: The batches that have been read and not yet taken.
        self._held: list[list[Batch]] | None = None
        self._has_begun_epoch = False
        self._epoch: int | None = None
        #: Called with a batch that is repeated because this rank's stream cannot start over. Returns what to train on.
        self.on_exhausted: Callable[[Batch], Batch] = lambda batch: batch
        #: Whether `Trainer`'s epoch ends with a pass over the data. If not, each reader starts over by itself.
        self.ends_epochs = False

    def __len__(self) -> int:
        """Batches in an epoch. Raises `TypeError` for a stream without a length, as a `DataLoader` does."""
        if self.dealer.batching.is_seat:
            raise TypeError("Each worker passes through its data at its own pace, so the run counts steps.")
        return self.dealer.num_batches()

    def __iter__(self) -> Iterator[Batch]:
        return self.look()

    @property
    def is_open(self) -> bool:
        return bool(self._sources)

    def fingerprint(self) -> dict[str, object]:
        """What all ranks must have in common, and a resume too."""
        return self.dealer.fingerprint()

    def set_epoch(self, epoch: int) -> None:
        """For a look at the data. The run keeps its own count."""
        self._epoch = epoch

    def start(self, control_group: ControlGroup, saved: Mapping[str, Any] | None, same_batch: bool) -> list[str]:
        """Open it for a fixed run, at the position in a checkpoint's metadata. All ranks call this.

        Without `same_batch`, the saved run had another global batch. Returns notes for the user.
        """
        before = saved["reading"] if saved else {}
        draws = before.get("draws") or self.dealer.first_ranks_draws(control_group)
        by_files = self.dealer.reads_by_files(before.get("by_files"), resumes=bool(saved))
        drifted = before.get("drifted", False) or (not same_batch and has_length(self))
        self.reading = {"draws": draws, "by_files": by_files, "drifted": drifted}
        with control_group.raise_on_all_ranks():
            self.open(self.launch.hosted_workers, saved["positions"] if saved else None)
        together = not self.dealer.own_part and all(source.ends_together for source in self._sources)
        one_order = len(set(control_group.gather(self._sources[0].order_digest)) - {None}) <= 1
        is_table = isinstance(self.dataset, datasets.Dataset) and self.launch.num_processes > 1
        one_table = len(set(control_group.gather(digest(streams.first_rows(self.dataset)) if is_table else None))) == 1
        self.ends_epochs = together and one_order and not drifted
        if not (self.dealer.own_part or (one_table and (one_order or not together))):
            raise DataError(
                "The ranks read train_dataset differently, so examples would be repeated or left out when they deal it "
                "out. Give every rank the same dataset, and a seed to whatever shuffles it. If each worker has its own "
                "data, set own_data=True."
            )
        notes = self.dealer.notes(by_files)
        has_other_readers = self._positions and len(self._positions) != self.layout.num_readers
        if has_other_readers and isinstance(self._sources[0], StreamSource):
            notes.append("the stream is dealt anew to the ranks, so some examples may be repeated or left out")
        return notes

    def first_batch(self) -> Batch:
        return self._last[0][0]

    def take(self, count: int) -> list[list[Batch]]:
        """The next `count` batches of each hosted worker, or as many as the epoch has left."""
        taken: list[list[Batch]] = [[] for source in self._sources for _ in source.readers]
        while len(taken[0]) < count and (batches := self._held or self._next_batches()):
            self._held, self._has_begun_epoch = None, True
            for own, batch in zip(taken, itertools.chain.from_iterable(batches), strict=True):
                own.append(batch)
        return taken

    def next_epoch(self, early: bool) -> None:
        self.reading["drifted"] |= early and has_length(self)
        self._has_begun_epoch = False
        for source in self._sources:
            source.next_epoch()

    def positions(self) -> dict[int, State]:
        """By reader. Those of all ranks together go into a checkpoint, with `reading`."""
        if self._held is not None and self._positions:
            return dict(enumerate(self._positions))
        return self._states()

    def close(self) -> None:
        for source in self._sources:
            source.close()

    def open(self, workers: Sequence[int], positions: list[State] | None) -> None:
        """Read for `workers` from all readers' `positions`. All ranks call this.

        It reads one batch at once, so that bad data shows now.
        """
        self.close()
        self._positions = positions
        group = ControlGroup.of_worker(self.dealer.batching.ranks, self.timeout)
        self._sources = self._make_sources(workers)
        for source in self._sources:
            source.group = group
        self._held = [self._first_batches(source) for source in self._sources]
        self._last = list(self._held)
        self._exhausted: set[Source] = set()

    def look(self) -> Generator[Batch, None, None]:
        """One epoch, which leaves the run's position alone."""
        worker = self.launch.worker % self.layout.num_workers
        (source,) = self.dealer.make_sources([worker], self.dealer.reads_by_files(), None)
        source.epoch = self._epoch or 0
        source.sets_epoch = self._epoch is not None
        try:
            while (batches := source.fetch()) is not None:
                yield send_to_device(batches[0], self.device)
        finally:
            source.close()

    def _make_sources(self, workers: Sequence[int]) -> list[Source]:
        order = self.reading["by_files"], self.reading["draws"]
        if self._positions and "slices" in self._positions[0]:
            return [self.dealer.make_sliced_source(worker, *order) for worker in workers]
        return self.dealer.make_sources(workers, *order)

    def _restore(self, source: Source, positions: list[State]) -> None:
        source.restore(positions)

    def _states(self) -> dict[int, State]:
        return {reader: source.state_dict() for source in self._sources for reader in source.readers}

    def _next_batches(self) -> list[list[Batch]] | None:
        for place, source in enumerate(self._sources):
            batches = None if source in self._exhausted else source.fetch()
            if batches is None and source not in self._exhausted:
                if self.ends_epochs and self._has_begun_epoch:
                    return None
                batches = self._start_over(source) if source.taken else None
            if batches is None:
                self._exhausted.add(source)
                ends_for_all = (
                    self.launch.num_processes == 1 or self.launch.num_workers == self.layout.num_processes == 1
                )
                if ends_for_all:
                    return None
                # This rank must still enter its worker's collectives until all can stop together.
                batches = [self.on_exhausted(batch) for batch in self._last[place]]
            self._last[place] = batches
        return self._last

    def _start_over(self, source: Source) -> list[Batch] | None:
        if source.epoch == 0 and not source.ends_together and isinstance(self.dataset, IterableDataset):
            message = "Part %d of %d of the training stream has ended. It starts over."
            logger.warning(message, source.readers[0] + 1, source.count)
        source.next_epoch()
        return source.fetch()

    def _first_batches(self, source: Source) -> list[Batch]:
        if self._positions:
            self._restore(source, self._positions)
        if batches := source.fetch() or (source.taken and self._start_over(source)):
            return batches
        raise DataError(
            f"train_dataset has no batch for part {source.readers[0] + 1} of {source.count}. Each rank needs examples "
            "of its own: give more, or use fewer workers and ranks."
        )


# The loader of workers that each have data of their own, and train on all of it.


class OwnDataLoader(TrainLoader):
    """Its `dealer` has one reader, and positions go by worker. They hold only counts, since other workers see them."""

    _workers: Sequence[int] = ()
    _has_reported_change = False

    def fingerprint(self) -> dict[str, object]:
        return {"dataset": "each worker's own"}

    def start(self, control_group: ControlGroup, saved: Mapping[str, Any] | None, same_batch: bool) -> list[str]:
        self.settle_order(control_group, saved["reading"] if saved else {})
        with control_group.raise_on_all_ranks():
            self.open(self.launch.hosted_workers, saved["positions"] if saved else None)
        if len(self._workers) > 1:
            logger.warning(
                "With own_data, the %d workers of this process all train on the whole of its one train_dataset. To "
                "give each its own, launch a process for each.",
                len(self._workers),
            )
        return self.dealer.notes(by_files=False)

    def settle_order(self, control_group: ControlGroup, before: Reading) -> None:
        """Give each worker's ranks one order of its data: that of `before`, or else what its first rank has drawn."""
        with control_group.raise_on_all_ranks():
            own = [self.dealer.fingerprint() | self.dealer.describe_examples(), self.dealer.own_draws()]
        ranks, gathered = self.launch.ranks_per_worker, control_group.gather(own)
        for rank, (described, _) in enumerate(gathered):
            if described != gathered[first := rank - rank % ranks][0]:
                message = f"Ranks {first} and {rank} are one worker, but have different data. Give each all of it."
                raise mark_agreed(DataError(message))
        draws: list[Draws] = [drawn for _, drawn in gathered[::ranks]]
        for worker, (new, old) in enumerate(zip(draws, before.get("draws_by_worker", ()), strict=False)):
            draws[worker] = old if new and old and new.keys() == old.keys() else new
        self.reading = {"draws_by_worker": draws}

    def _make_sources(self, workers: Sequence[int]) -> list[Source]:
        self._workers = workers
        draws = self.reading["draws_by_worker"][self.launch.worker]
        return [source for _ in workers for source in self.dealer.make_sources([0], False, draws)]

    def _restore(self, source: Source, positions: list[State]) -> None:
        worker = self._workers[self._sources.index(source)]
        if worker >= len(positions):
            return
        if positions[worker].get("size") == self.dealer.size():
            source.restore([positions[worker]])
        elif not self._has_reported_change and self.launch.rank % self.launch.ranks_per_worker == 0:
            self._has_reported_change = True
            logger.warning("This worker's data has changed since it last trained. It begins a new pass over all of it.")

    def _states(self) -> dict[int, State]:
        size = {"size": self.dealer.size()}
        return {worker: source.state_dict() | size for worker, source in zip(self._workers, self._sources, strict=True)}
