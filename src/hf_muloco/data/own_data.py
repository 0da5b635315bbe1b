"""The loader of workers that each have data of their own, and train on all of it."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from hf_muloco.data.dealing import Draws
from hf_muloco.data.errors import DataError
from hf_muloco.data.loader import Reading, TrainLoader
from hf_muloco.data.readers import Source, State
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.errors import mark_agreed

logger = logging.getLogger(__name__)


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
