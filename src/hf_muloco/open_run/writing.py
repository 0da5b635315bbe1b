"""The writer's work in the store: snapshots and pruning. The log names the writer anew in every round."""

import functools
import logging
from collections.abc import Callable

from hf_muloco.distributed.buffers import Named
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import buffers, records, snapshots
from hf_muloco.open_run.protocol.member import Member
from hf_muloco.open_run.protocol.records import Snapshot
from hf_muloco.open_run.protocol.standing import Kept, Point
from hf_muloco.open_run.storage.errors import ClosedError
from hf_muloco.open_run.storage.threads import Task

logger = logging.getLogger(__name__)
# A worker that sends heartbeats but no snapshot is waited for this many timeouts.
TIMEOUTS = 10
# An upload that outlasts this many intervals between snapshots has failed, as far as the choice of a writer goes.
INTERVALS = 3
# Tries for the first and the last snapshot, which no later one makes up for.
TRIES = 3


class Writer:
    """Every rank calls every method together. Only the first has a `member`. `holder` is the seat and the term."""

    def __init__(self, follower: Follower, member: Member | None, own_buffers: Callable[[], Named]) -> None:
        self.follower = follower
        self.member = member
        self.own_buffers = own_buffers
        self.interval = snapshots.snapshot_interval(follower.shards.shapes, follower.wires)
        #: The round of the newest snapshot that was seen in the store.
        self._newest = 0
        self._upload: Task[bool] | None = None
        self._pruning: Task[None] | None = None
        self._pruned_for: Kept | None = None
        #: The snapshots that the last pruning found whole, and the one that this worker began last.
        self._found: list[Point] = []
        self._own = Point()

    def unreported(self) -> list[Point]:
        """The whole snapshots that this worker knows of, and the log does not."""
        upload = self._upload
        has_arrived = upload is not None and upload.done and upload.error is None and upload.result()
        known = {*self._found, *[self._own] * has_arrived}
        return sorted(each for each in known if each.round >= self.follower.last.kept.unknown_from)

    def after_round(self, holder: tuple[int, int]) -> None:
        """Start what is due, and leave it to the background."""
        member, last = self.member, self.follower.last
        if member and self._is_idle(self._pruning):
            self._prune(last.kept != self._pruned_for)
        interval = 1 if any(pin.point == last.point for pin in last.kept.pins) else self.interval
        if last.round - self._newest >= interval and not self.follower.is_finished:
            idle, self._newest = self.follower.first.ask(lambda: [self._is_idle(self._upload), self._newest_round()])
            if (
                member
                and self._upload
                and (self._upload.error or last.round - self._own.round >= INTERVALS * self.interval)
            ):
                member.snapshot_failed |= self._newest < self._own.round
            if idle and last.round - self._newest >= interval:
                self._start(holder)

    def ensure_snapshot(self, holder: tuple[int, int]) -> None:
        """At the start and at the end: wait until the store has one of this round or a later one, or write it."""
        first = self.follower.first
        for remaining in reversed(range(TRIES)):
            if not first.ask(lambda: self._is_own_turn(holder[0])):
                break
            self._start(holder)
            if first.ask(functools.partial(self._has_arrived, may_repeat=remaining > 0)):
                if self.member and self.follower.last.round:
                    self._prune(with_snapshots=True)
                break
        first.run(lambda: self._pruning and self._pruning.wait(self._patience))

    def _prune(self, with_snapshots: bool) -> None:
        assert self.member is not None
        store, last, earlier = self.member.store, self.follower.last, self._pruning

        def prune() -> None:
            if earlier:
                earlier.wait()
            snapshots.prune_round(store, last.round, self.follower.wires[0].two_stage)
            if with_snapshots:
                whole = snapshots.prune_snapshots(store, self.follower.copier.wire, last)
                self._found = [each.point for each in whole]
                self._pruned_for = last.kept

        self._pruning = store.threads.spawn(prune)

    def keep_snapshot(self, holder: tuple[int, int]) -> bool:
        """Write one of this round now, unless the store has it. Returns whether it then does."""
        first = self.follower.first

        def is_stored() -> bool:
            assert self.member is not None
            if self._upload:
                self._upload.wait(self._patience)
            return self.member.store.exists(records.snapshot_key(self.follower.last.round))

        if not first.ask(is_stored):
            self._start(holder)
        return first.ask(is_stored)

    @property
    def _patience(self) -> float:
        assert self.member is not None
        return TIMEOUTS * self.member.rules.worker_timeout

    def _has_arrived(self, may_repeat: bool) -> bool:
        """Wait for this worker's upload, or, if that is overdue, for another's of the same round."""
        assert self._upload is not None
        while not self._upload.wait(self._patience):
            if self._newest_round() >= self._own.round:
                return True
        if may_repeat and isinstance(self._upload.error, OSError):
            logger.warning("A snapshot failed, and is written again: %s", self._upload.error)
            return False
        self._upload.result()
        return True

    def _newest_round(self) -> int:
        assert self.member is not None
        return max(records.numbered(self.member.store, "snapshots"), default=-1)

    def _is_own_turn(self, seat: int) -> bool:
        member, last = self.member, self.follower.last
        assert member is not None
        if self._upload:
            self._upload.wait(self._patience)
        began = member.store.threads.now()
        while self._newest_round() < last.round:
            if last.round == 0 and member.is_decided(1):
                # The run has begun, and this worker's own weights need not be those that it began with.
                return False
            holders = member.seat.view()
            there = [n for n, each in holders.items() if each.can_upload or n == seat]
            in_turn = last.writer if last.writer is not None and last.writer in there else min(there, default=seat)
            overdue = member.store.threads.now() - began > self._patience
            if overdue and in_turn != seat:
                message = "The snapshot that %s was to write has not come. This worker writes it."
                logger.warning(message, holders[in_turn].claim.name)
            if overdue or seat == in_turn:
                # The worker before it in turn may have finished, and left, between the two listings.
                return self._newest_round() < last.round
            member.pause(began)
        return False

    def _start(self, holder: tuple[int, int]) -> None:
        follower, name = self.follower, self.member.rules.name if self.member else ""
        content = buffers.encode(follower.buffers if follower.is_whole else self.own_buffers())
        digest = follower.digest()
        snapshot = Snapshot(follower.last.round, follower.last.step, digest, *holder, name, len(content))
        if self.member and self._upload and not self._upload.error and not follower.copier.disk_failure:
            self.member.snapshot_failed = False
        self._upload = follower.copier.write(snapshot, content)
        self._own = follower.last.point
        if self.member and follower.copier.disk_failure:
            self.member.snapshot_failed = True

    def _is_idle(self, task: Task[None] | Task[bool] | None) -> bool:
        if task and task.done and task.error and not isinstance(task.error, ClosedError):
            logger.warning("The writer's work failed, and is tried again: %s", task.error)
        return task is None or task.done
