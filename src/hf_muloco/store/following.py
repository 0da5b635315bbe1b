"""Global weights that follow an open run's log: the newest snapshot, and every round since."""

import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from hf_muloco.optim import local_shard
from hf_muloco.store import records, snapshots
from hf_muloco.store.averaging import Averaging, Result
from hf_muloco.store.client import Store
from hf_muloco.store.copying import Copier
from hf_muloco.store.definition import Timetable
from hf_muloco.store.errors import DamagedError, StoreError
from hf_muloco.store.mean_feedback import PartFeedback
from hf_muloco.store.member import Reader
from hf_muloco.store.ranks import FirstRank
from hf_muloco.store.records import Decision, Snapshot
from hf_muloco.store.shards import Shards
from hf_muloco.store.threads import Threads
from hf_muloco.store.wire import Wire
from hf_muloco.sync import OuterOptimizer, OuterSettings, Topology
from hf_muloco.sync.agreement import Agreement
from hf_muloco.sync.background import finished
from hf_muloco.sync.exchange import MeanFeedback
from hf_muloco.sync.outer import Outcome

logger = logging.getLogger(__name__)
TRIES_PER_SNAPSHOT = 2


class Follower(OuterOptimizer):
    """Every rank of a worker calls every method together. Only the first has the `store`."""

    unfused = True

    def __init__(
        self,
        parameters: Sequence[Tensor],
        topology: Topology,
        agreement: Agreement,
        settings: OuterSettings,
        store: Store | None,
        num_workers: int,
        max_steps: int,
        spool: Path | None = None,
    ) -> None:
        super().__init__([list(map(local_shard, parameters))], [p.numel() for p in parameters], topology, settings)
        self.store, self.agreement, self.num_workers = store, agreement, num_workers
        self.timetable = Timetable(settings.schedule, max_steps)
        self.shards = Shards(parameters, topology.layout, agreement)
        self.wires = [Wire(self.shards.shapes, each, settings.compressor, num_workers) for each in self.fragments]
        self.first = FirstRank(agreement, store is not None, store.threads if store else Threads())
        state = dict(zip(snapshots.KINDS, (self.weights, self.velocity), strict=True))
        self.copier = Copier(store, self.first, self.shards, state, topology.device, spool)
        decay = settings.mean_feedback_decay
        self.part_feedback = None if decay is None else PartFeedback(decay, self.part_residuals)
        #: The last round that has been applied.
        self.last = Decision()
        #: False until the weights are the run's, and while a snapshot is being read over them.
        self.is_whole = False
        #: The snapshot that was read last, and the buffers in it.
        self.snapshot: Snapshot | None = None
        self.snapshot_buffers: dict[str, Tensor] = {}

    @property
    def reader(self) -> Reader:
        assert self.store is not None
        return Reader(self.store, self.timetable, self.wires, self.topology.device)

    @property
    def is_finished(self) -> bool:
        return self.last.round == self.timetable.last

    def catch_up(self) -> None:
        """Apply all that the log has. What was pruned or damaged is passed over by way of a later snapshot."""
        problem, tries = None, Counter[int]()
        while True:
            if problem or not self.is_whole:
                reasons = self._load_snapshot(self.last.round + 1 if self.is_whole else 0, tries)
                if reasons is not None:
                    self._wait_for_repair("; ".join(filter(None, [problem, *reasons])) or "it has no snapshot")
            if self.is_whole and not (problem := self._replay()):
                return

    def receive(self, found: Result | str | None) -> Decision | str | None:
        """Tell all ranks what the first one has found: a round's result, why it cannot be had, or nothing."""
        own = found.decision if isinstance(found, Result) else found
        if self.agreement.group is None:
            return own
        told = self.agreement.broadcast(records.as_json(own))
        return records.typed(told, Decision) if isinstance(told, dict) else told

    def apply(self, decision: Decision, found: Result | None, mix: float, spare: list[Tensor] | None = None) -> None:
        """Take a decided outer step. `spare` are tensors like the fragment's deltas, which may be overwritten."""
        wire, device = self.wires[decision.fragment], self.topology.device
        means = spare or [torch.empty_like(self.weights[index], device=device) for index in wire.indices]
        weights, by_index = [1.0] if wire.two_stage else decision.weights, dict(zip(wire.indices, means, strict=True))
        buffers = wire.buffers(1 if wire.two_stage else 2, device)
        for part, size in enumerate(wire.sizes if decision.deltas else ()):
            payloads = [self.first.share(found and found.payloads[part][n], size) for n in range(len(weights))]
            if wire.two_stage and self.topology.mesh is None:
                wire.decode_into(part, payloads[0], [span.of(by_index) for span in wire.parts[part]])
            else:
                self.shards.assign(
                    wire, part, wire.views(part, wire.mean(part, payloads, weights, buffers)[0]), by_index
                )
        if not decision.deltas:
            torch._foreach_zero_(means)
        # The log says what is frozen, so that every worker takes the same step.
        own, self.frozen = self.frozen, decision.frozen
        included = [delta.seat for delta in decision.deltas]
        self.in_flight = finished(Outcome(decision.step, decision.fragment, included, 0, means))
        self._land(mix)
        self.finish_offloading()
        self.frozen, self.last = own, decision
        if self.part_feedback:
            self.part_feedback.replace(decision, found.lost if found else {})

    def find_snapshots(self) -> list[Snapshot]:
        listed = self.first.ask(lambda: records.as_json(snapshots.find(self.reader.store)))
        return [records.typed(each, Snapshot) for each in listed]

    def _new_mean_feedback(self) -> list[list[MeanFeedback]]:
        """`part_feedback` does its work."""
        return []

    def _wait_for_repair(self, problem: str) -> None:
        raise StoreError(f"The run in {self.store and self.store.address} cannot be read: {problem}.")

    def _replay(self) -> str | None:
        while not self.is_finished:
            found = self.first.run(lambda: self._fetch(self.last.round + 1, with_mean=True))
            if not isinstance(decision := self.receive(found), Decision):
                return decision
            self.apply(decision, found, 0.0)
        return None

    def _fetch(self, number: int, with_mean: bool) -> Result | str | None:
        try:
            decision = self.reader.decision(number)
            if decision is None:
                return None
            return Averaging(self.reader, number).result(decision) if with_mean else Result(decision, [])
        except DamagedError as error:
            return str(error)

    def _load_snapshot(self, least: int, tries: Counter[int]) -> list[str] | None:
        """Of round `least` or later. None if one was loaded, and else why each was not."""
        reasons = []
        for snapshot in self.find_snapshots():
            if least <= snapshot.round <= self.timetable.last and tries[snapshot.round] < TRIES_PER_SNAPSHOT:
                if not (reason := self.read_snapshot(snapshot)):
                    return None
                tries[snapshot.round] += 1
                reasons.append(reason)
                if self.store:
                    logger.warning("The snapshot of step %d cannot be used: %s.", snapshot.step, reason)
        return reasons

    def read_snapshot(self, snapshot: Snapshot) -> str | None:
        """Returns why it failed, if it did."""
        decision = self.receive(self.first.run(lambda: self._fetch(snapshot.round, with_mean=False)))
        if not isinstance(decision, Decision):
            return decision or f"{records.log_key(snapshot.round)} is missing"
        self.is_whole = False
        self.part_residuals.clear()
        # Workers that drew or loaded the same starting weights are spared the download.
        is_at_hand = snapshot.round == 0 and self.shards.digest(self.weights) == snapshot.digest
        if reason := self.copier.read(snapshot, snapshots.KINDS[is_at_hand:]):
            return reason
        self.snapshot_buffers = self.copier.read_buffers(snapshot)
        self.last, self.snapshot, self.is_whole = decision, snapshot, True
        return None
