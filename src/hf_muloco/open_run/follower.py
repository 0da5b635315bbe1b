"""Global weights that follow an open run's log: the newest snapshot, and every round since."""

import functools
import logging
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from hf_muloco.distributed.buffers import Named
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.errors import DamagedError, StoreError
from hf_muloco.method.outer_step import Outcome, OuterSettings, OuterStep
from hf_muloco.open_run import log, snapshots
from hf_muloco.open_run.averaging import Averaging, Result, keys_to_apply
from hf_muloco.open_run.member import Reader
from hf_muloco.open_run.nodes import Nodes, Uplinks
from hf_muloco.open_run.ranks import FirstRank, Shards
from hf_muloco.open_run.snapshots import Copier
from hf_muloco.open_run.transfer import PartFeedback, Wire, buffers_after_round
from hf_muloco.protocol import records
from hf_muloco.protocol.records import LogEntry, OrdersInForce, Snapshot
from hf_muloco.protocol.timetable import Timetable
from hf_muloco.store.client import Store
from hf_muloco.store.spool import Spool
from hf_muloco.store.threads import Threads

logger = logging.getLogger(__name__)
TRIES_PER_SNAPSHOT = 2


class Follower:
    """Moves `outer` as the log says. Every rank of a worker calls every method together. Only the first has the store.

    `parameters` say how the weights are sharded. `seats`, `max_steps` and the settings of `outer` are those that the
    run began with, and `few_parts` is its definition's. Large transfers wait in the folder `spool`. With `uplinks`,
    other nodes move their share of them.
    """

    def __init__(
        self,
        outer: OuterStep,
        parameters: Sequence[Tensor],
        control_group: ControlGroup,
        store: Store | None,
        seats: int,
        max_steps: int,
        spool: Path | None = None,
        uplinks: Uplinks | None = None,
        few_parts: bool = True,
    ) -> None:
        self.outer = outer
        self.control_group = control_group
        self.store = store
        self.seats = self.first_seats = seats
        self._first_settings = outer.settings
        self.topology = outer.topology
        # The workers of an open run may have devices of any kind.
        outer.unfused = True
        self.timetable = Timetable(outer.settings.schedule, max_steps)
        self.shards = Shards(parameters, self.topology.layout, control_group)
        decay = outer.settings.mean_feedback_decay
        self.part_feedback = None if decay is None else PartFeedback(decay, Spool(spool))
        shapes, fragments, compressor = self.shards.shapes, outer.fragments, outer.settings.compressor

        @functools.cache
        def cut(fragment: int | None, seats: int) -> Wire:
            if fragment is None:
                return snapshots.snapshot_wire(shapes)
            return Wire(shapes, fragments[fragment], compressor, seats, few_parts)

        uplinks = uplinks or Uplinks(store)
        self.nodes = Nodes(uplinks, control_group, cut, self.topology.device, spool, self.part_feedback)
        self.wires = self._cut_wires()
        self.first = FirstRank(control_group, store is not None, store.threads if store else Threads())
        state = dict(zip(snapshots.KINDS, (outer.weights, outer.velocity), strict=True))
        self.copier = Copier(store, self.first, self.nodes, self.shards, state, self.topology.device)
        #: The last entry that has been applied, and the last that moved the weights.
        self.last = self.last_move = LogEntry()
        #: False until the weights are the run's, and while a snapshot is being read over them.
        self.is_whole = False
        #: The snapshot that was read last.
        self.snapshot: Snapshot | None = None
        #: The model's buffers after the last entry, in host memory, and whether a round averages the workers'.
        self.buffers: Named = {}
        self.averages_buffers = False
        #: Called with those that have changed, and with whether the worker is to train on with them.
        self.on_buffers: Callable[[Named, bool], None] = lambda changed, for_workers: None

    @property
    def reader(self) -> Reader:
        assert self.store is not None
        return Reader(self.store, self.timetable, self.wires, self.nodes)

    @property
    def is_finished(self) -> bool:
        return self.timetable.is_last(self.last)

    def digest(self) -> str:
        """Of the global weights. A run keeps the length of digest that its snapshots have."""
        return self.shards.digest(self.outer.weights)[: len(self.snapshot.digest) if self.snapshot else None]

    def catch_up(self, when_stuck: Callable[[str], None], until: LogEntry | None = None) -> None:
        """Apply all that the log has, or go to its entry `until`.

        What was pruned or damaged is passed over by way of a later snapshot. If there is none, `when_stuck` is called
        with the reason, and waits for one or raises.
        """
        problem, tries, way = None, Counter[int](), OrdersInForce()
        end = until.round if until else self.first.ask(lambda: log.log_end(self.reader.store))
        while True:
            if problem or not self.is_whole:
                blocked = way.after(self.last.round)
                way = (until or self.newest_entry()).standing
                self.is_whole &= not way.abandons(self.last.round)
                wanted = range(self.last.round + 1 if self.is_whole else 0, until.round + 1 if until else sys.maxsize)
                reasons = self._load_snapshot(wanted, way, tries)
                # A rewind leads on from the present weights, past whatever stopped the replay.
                if reasons is not None and not (self.is_whole and way.after(self.last.round) != blocked):
                    when_stuck("; ".join(filter(None, [problem, *reasons])) or "it has no snapshot")
            if self.is_whole and not (problem := self._replay(way, until, end, tries)) and self.is_whole:
                return

    def newest_entry(self) -> LogEntry:
        return records.typed(self.first.ask(lambda: records.as_json(log.newest_entry(self.reader.store))), LogEntry)

    def next_order(self) -> LogEntry | None:
        """The entry after the last, if the log has one and it is an order."""
        found = self.receive(self.first.run(lambda: self._fetch(self.last.round + 1, with_mean=False)))
        return found if isinstance(found, LogEntry) and found.order else None

    def give_up(self, problem: str) -> None:
        """For `catch_up`, where no newer snapshot is to be waited for."""
        where = f" in {self.store.address}" if self.store else ""
        raise StoreError(f"The run{where} cannot be read: {problem}.")

    def receive(self, found: Result | str | None) -> LogEntry | str | None:
        """Tell all ranks what the first one has found: a round's result, why it cannot be had, or nothing."""
        own = found.entry if isinstance(found, Result) else found
        if self.control_group.group is None:
            return own
        told = self.control_group.broadcast(records.as_json(own))
        return records.typed(told, LogEntry) if isinstance(told, dict) else told

    def apply(self, entry: LogEntry, found: Result | None, mix: float, spare: list[Tensor] | None = None) -> None:
        """Follow an entry of the log. `spare` are tensors like the fragment's deltas, which may be overwritten.

        After a rewind, the weights are not whole until `catch_up` has read those that it goes back to.
        """
        if not entry.is_outer_step:
            self.is_whole &= not entry.standing.abandons(self.last.round)
            self._move_to(entry)
            return
        wire, device = self.wires[entry.fragment], self.topology.device
        means = spare or [torch.empty_like(self.outer.weights[index], device=device) for index in wire.indices]
        weights, by_index = [1.0] if wire.two_stage else entry.weights, dict(zip(wire.indices, means, strict=True))
        buffers = wire.buffers(1 if wire.two_stage else 2, device)
        held = self.nodes.own_share(found.transfer if found else None)
        for number, part in enumerate(wire.parts if entry.deltas else ()):
            # One at a time, however many deltas there are.
            payloads = (self.nodes.share(held, key, number, part.size) for key in keys_to_apply(entry, wire, number))
            if wire.two_stage and self.topology.mesh is None:
                part.decode_into(part.select(by_index), next(payloads))
            else:
                self.shards.assign(part, part.weighted_mean(payloads, weights, buffers)[0], by_index)
        if not entry.deltas:
            torch._foreach_zero_(means)
        included = [delta.seat for delta in entry.deltas]
        # The log says what is frozen, so that every worker takes the same step.
        self.outer.apply(Outcome(entry.step, entry.fragment, included, 0, means), mix, entry.frozen)
        self.outer.finish_offloading()
        if self.part_feedback and held:
            self.part_feedback.replace(entry, held.lost)
        if any(delta.changed_buffer_bytes for delta in entry.deltas):
            changed = buffers_after_round(self.buffers, found.buffers, self.averages_buffers) if found else {}
            # A worker that only replays the round has no buffers of its own that would fit the weights.
            self.take_buffers(self.copier.share_buffers(changed), self.averages_buffers or spare is None)
        self._move_to(entry)

    def _move_to(self, entry: LogEntry) -> None:
        """Take the settings that hold after this entry."""
        standing = entry.standing
        self.last = entry
        if entry.is_outer_step or standing.abandons(self.last_move.round):
            self.last_move = entry
        if standing.origin != self.timetable.origin:
            self.timetable = self.timetable.under(standing)
            changes = _outer_changes(self._first_settings, standing)
            self.outer.settings = replace(self._first_settings, schedule=self.timetable.schedule, changes=changes)
        if (seats := standing.seats(entry.step, self.first_seats)) != self.seats:
            self.seats = seats
            self.wires = self._cut_wires()
            if self.part_feedback:
                self.part_feedback.residuals.clear()

    def _cut_wires(self) -> list[Wire]:
        return [self.nodes.cut(fragment, self.seats) for fragment in range(len(self.outer.fragments))]

    def find_snapshots(self) -> list[Snapshot]:
        listed = self.first.ask(lambda: records.as_json(snapshots.find(self.reader.store)))
        return [records.typed(record, Snapshot) for record in listed]

    def _replay(self, way: OrdersInForce, until: LogEntry | None, end: int, tries: Counter[int]) -> str | None:
        """Returns why it cannot go on, unless the log has ended, which it cannot have before the entry `end`.

        `way` says which entries to pass over. Weights that go astray count among the `tries` of their snapshot.
        """
        while self.is_whole and not (until and self.last.round == until.round):
            number = way.after(self.last.round)
            found = self.first.run(functools.partial(self._fetch, number, with_mean=True))
            if not isinstance(entry := self.receive(found), LogEntry):
                return entry or (f"{records.log_key(number)} is missing" if number <= end else None)
            if entry.digest and not entry.tied and entry.digest != self.digest():
                self.is_whole = False
                tries[self.snapshot.round if self.snapshot else 0] += 1
                return (
                    f"the weights that the log leads to are not those that the workers had before "
                    f"{records.log_key(entry.round)}, as happens if the compressor's code has changed"
                )
            self.apply(entry, found, 0.0)
        return None

    def _fetch(self, number: int, with_mean: bool) -> Result | str | None:
        try:
            entry = self.reader.read_entry(number)
            if entry is None:
                return None
            has_mean = with_mean and entry.is_outer_step
            return Averaging(self.reader, number).result(entry) if has_mean else Result(entry)
        except DamagedError as error:
            return str(error)

    def _load_snapshot(self, wanted: range, way: OrdersInForce, tries: Counter[int]) -> list[str] | None:
        """Of one of the `wanted` rounds. None if one was loaded, and else why each was not."""
        reasons = []
        for snapshot in self.find_snapshots():
            if (
                snapshot.round in wanted
                and not way.abandons(snapshot.round)
                and tries[snapshot.round] < TRIES_PER_SNAPSHOT
            ):
                if not (reason := self.read_snapshot(snapshot)):
                    return None
                tries[snapshot.round] += 1
                reasons.append(reason)
                if self.store:
                    logger.warning("The snapshot of step %d cannot be used: %s.", snapshot.step, reason)
        return reasons

    def read_snapshot(self, snapshot: Snapshot) -> str | None:
        """Returns why it failed, if it did."""
        entry = self.receive(self.first.run(lambda: self._fetch(snapshot.round, with_mean=False)))
        if not isinstance(entry, LogEntry):
            return entry or f"{records.log_key(snapshot.round)} is missing"
        self.is_whole = False
        if self.part_feedback:
            self.part_feedback.residuals.clear()
        # Workers that drew or loaded the same starting weights are spared the download.
        is_at_hand = snapshot.round == 0 and self.digest() == snapshot.digest
        if reason := self.read_weights(snapshot, snapshots.KINDS[is_at_hand:]):
            return reason
        self._move_to(entry)
        self.last_move = entry
        self.snapshot = snapshot
        self.is_whole = True
        return None

    def read_weights(self, snapshot: Snapshot, kinds: Sequence[str]) -> str | None:
        """Take these `kinds` of a snapshot's tensors, and its buffers. Returns why that failed, if it did."""
        if isinstance(stored := self.copier.read_buffers(snapshot), str):
            return stored
        self.outer.begin_overwriting()
        if reason := self.copier.read(snapshot, kinds):
            return reason
        self.outer.fallback = None
        self.buffers = {}
        self.take_buffers(stored, for_workers=True)
        return None

    def take_buffers(self, changed: Named, for_workers: bool) -> None:
        self.buffers = self.buffers | changed
        self.on_buffers(changed, for_workers)


def _outer_changes(first: OuterSettings, standing: OrdersInForce) -> dict[int, dict[str, float]]:
    """The outer rates and momenta that the run was planned with, and those that amendments have added."""
    changes = {step: dict(change) for step, change in first.changes.items()}
    for amendment in standing.amendments:
        for name in ("learning_rate", "momentum"):
            if f"outer_{name}" in amendment.settings:
                changes.setdefault(amendment.step, {})[name] = amendment.settings[f"outer_{name}"]
    return dict(sorted(changes.items()))
