"""A worker of an open run: it sends its deltas through the store, and does what the log decides."""

import contextlib
import logging
import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from hf_muloco.store import judging
from hf_muloco.store.averaging import Result
from hf_muloco.store.definition import read_run
from hf_muloco.store.errors import DamagedError, StoreError
from hf_muloco.store.following import Follower
from hf_muloco.store.inbox import Inbox
from hf_muloco.store.member import Member, Rules
from hf_muloco.store.pace import Pace, Verdict
from hf_muloco.store.ranks import Interrupted
from hf_muloco.store.records import Decision
from hf_muloco.store.round import Round
from hf_muloco.store.seats import OwnSeat
from hf_muloco.store.sending import Sender, Sent
from hf_muloco.store.threads import Task
from hf_muloco.store.writing import Writer
from hf_muloco.sync.agreement import mark_agreed
from hf_muloco.sync.background import on_side_stream
from hf_muloco.sync.faults import MAX_EXCLUSIONS, NonFiniteError
from hf_muloco.sync.gradients import tensor_norms

logger = logging.getLogger(__name__)
# How long a worker that is leaving stays for a round to be decided. Launchers kill it after 30 seconds.
LEAVING_SECONDS = 8.0
# A request that the store keeps refusing ends the worker after this many timeouts, which leaves time to renew keys.
REFUSAL_TIMEOUTS, LEAST_REFUSAL_SECONDS = 3, 10.0


class OpenOuter(Follower):
    """Call `join`; `sender.note_step` and `step` after each inner step, going on from `at`; and `finish` or `leave`.

    Before it sends round N, a worker has applied round N - 1, and either was counted in it or has gone back to the
    global weights and to its seat's data position in the log. So no document counts twice, whoever holds the seat.
    """

    def __init__(self, *shared: Any, rules: Rules, **more: Any) -> None:
        super().__init__(*shared, **more)
        self.rules, self.sender = rules, Sender(self)
        #: The run's step that this worker has reached. It jumps when a round is cut short or missed.
        self.at = 0
        self.seat = self.term = 0
        self.sent: Sent | None = None
        self.has_left = False
        #: The seat's data position now, and what to do when it must go back to one (or to the top).
        self.position: Callable[[], dict[str, Any]] = dict
        self.on_rewind: Callable[[dict[str, Any] | None], None] = lambda position: None
        self.buffers: Callable[[], dict[str, Tensor]] = dict
        #: On the first rank.
        self.member: Member | None = None
        self.pace: Pace | None = None
        self._round: Round | None = None
        self._settling: Task[Result | str | None] | None = None
        if self.store:
            ranks = self.topology.layout.num_processes
            seat = OwnSeat(self.store, self.num_workers, rules.worker_timeout, rules.name, ranks, rules.batch)
            self.member = Member(self.store, self.timetable, self.wires, self.topology.device, seat, rules)
            self.member.mean_feedback = self.part_feedback
        self.writer = Writer(self, self.member, lambda: self.buffers())
        self._run_id: str | None = None
        self._bad_deltas, self._stuck_since = 0, math.inf
        #: The round in which this worker last disagreed on the weights, and the one in which it last reloaded them.
        self._disputed = self._reloaded = -1

    @property
    def is_writer(self) -> bool:
        if self.has_left:
            final = self.snapshot
            return final is not None and (final.round, final.name) == (self.timetable.last, self.rules.name)
        return self.last.writer == self.seat and self.last.counts(self.seat, self.term)

    @property
    def next_round(self) -> int:
        """The one that this worker trains for."""
        return self.last.round + 1 + (self.sent is not None)

    def is_stopped_by(self, signalled: Callable[[], bool]) -> None:
        """While `signalled()` holds on any rank, waits for the store end with `Interrupted`."""
        self.first.is_stopped = signalled

    def join(self, store_time: float) -> None:
        """Take a seat, and bring the weights to where the run is."""
        self.take_seat(store_time)
        self.begin()

    def take_seat(self, store_time: float) -> None:
        if member := self.member:
            member.seat.set_clock(store_time)
            member.store.patient = True
            member.store.refusal_seconds = max(REFUSAL_TIMEOUTS * self.rules.worker_timeout, LEAST_REFUSAL_SECONDS)
            self.pace = pace = Pace(member)
            self.copier.give_way = lambda: pace.handed_in.wait()
        self._hold_seat()

    def begin(self) -> None:
        """Take the run's weights. If it has none yet, this worker's may become its starting weights."""
        with self._timed():
            self.writer.ensure_snapshot((self.seat, self.term))
            self._start_over()
            square = self.topology.sum_in_worker(tensor_norms(self.weights, self.topology.device).square().sum())
            if member := self.member:
                member.weights_norm = math.sqrt(float(square) / self.topology.layout.num_replicas)
            self._close_if_due()

    def step(self, step: int, signals: int = 0) -> None:
        """Raises `Interrupted` if the worker is told to stop while it waits."""
        self.at, due, delay = step, self.timetable.step(self.next_round), self.settings.schedule.delay
        verdict = self.agreement.broadcast(self.pace and self.pace.after_step(due - step))
        if verdict == Verdict.FAILED:
            self.first.wait(self.pace.watcher if self.pace else None)
        sends = verdict == Verdict.SEND or step == due
        lands = self.sent is not None and (verdict or sends or step >= self.timetable.step(self.sent.number) + delay)
        if not (verdict or sends or lands):
            return
        with self._timed():
            if not lands or self._land_round(self.settings.mix):
                if verdict == Verdict.MISSED:
                    self._say("Round %d was decided without this worker, which catches up.", self.next_round)
                    self._start_over()
                elif sends:
                    self._exchange()
            self._close_if_due()

    def has_work(self, step: int) -> bool:
        """The closing outer step is in the timetable."""
        return False

    def finish(self) -> None:
        """After the last round: see the final snapshot written, end on exactly its weights, and free the seat."""
        with self._timed():
            self.writer.ensure_snapshot((self.seat, self.term))
            for final in (each for each in self.find_snapshots() if each.round == self.last.round):
                if final.digest != self.shards.digest(self.weights):
                    self._say("This worker's final weights differ from the writer's. It loads those.")
                    self.read_snapshot(final)
                    # If that failed halfway.
                    self.catch_up()
                else:
                    self.snapshot, self.snapshot_buffers = final, self.copier.read_buffers(final)
            self.reset_worker(0)
        self.free_seat()

    def leave(self) -> None:
        """Hand in the round's work, and free the seat. The round is seen through only if it can be decided now."""
        if self.has_left:
            return
        self.has_left, now = True, self.first.threads.now
        with contextlib.suppress(Interrupted), self._timed():
            self.first.deadline = now() + LEAVING_SECONDS
            if self.sender.has_work and (self.sent is None or self._land_round(self.settings.mix)):
                self._send()
            if sent := self.sent:
                self.first.deadline = now() + max(self.rules.worker_timeout, LEAVING_SECONDS)
                self.first.run(lambda: self._round and self._round.handed_in.wait())
                self.sender.keep_residuals(sent)
                self.free_seat()
                self.first.deadline = now() + LEAVING_SECONDS
                self._land_round(0.0)
        self.free_seat()
        self.reset_worker(0)

    def free_seat(self) -> None:
        """Any rank may call this alone. If the store is down, the seat falls free after the timeout."""
        self.has_left = True
        if member := self.member:
            member.leaving = True
            member.store.threads.spawn(member.seat.leave).wait(LEAVING_SECONDS / 2)

    def _say(self, message: str, *values: object) -> None:
        if self.member:
            logger.warning(message, *values)

    def _exchange(self) -> None:
        self._send()
        if not self.settings.schedule.delay or self.at == self.timetable.max_steps:
            self._land_round(0.0)
        elif self.pace:
            self.pace.begin(self.next_round)

    def _close_if_due(self) -> None:
        while self.at == self.timetable.max_steps and not self.is_finished:
            self._exchange()

    def _send(self) -> None:
        number, seconds = self.next_round, round(self.pace.seconds, 4) if self.pace else 0.0
        if self.member and self.pace:
            self._round = own = Round(self.member, self.last, sends=True)
            self.pace.end(own.handed_in)
            self._settling = self.first.threads.spawn(lambda: self._settle(own))
        facts = {"name": self.rules.name, "duties": self.rules.duties, "seconds": seconds, "position": self.position()}
        facts["can_snapshot"] = not (self.member and self.member.snapshot_failed)
        self.sent = self.sender.send(number, self.seat, self.term, self._round, **facts)
        self.at = self.timetable.step(number)

    def _settle(self, own: Round) -> Result | str | None:
        try:
            with on_side_stream(self.topology.device):
                return own.settle()
        except DamagedError as error:
            return str(error)

    def _land_round(self, mix: float) -> bool:
        """Apply the round that was sent. False if the worker could not go on from its own weights and data."""
        sent = self.sent
        assert sent is not None
        if self.pace:
            self.pace.pause()
        found = self.first.wait(self._settling)
        decision, self.sent, self._round, self._settling = self.receive(found), None, None, None
        if not isinstance(decision, Decision):
            self.sender.drop_residuals(sent)
            self._start_over()
            return False
        if counted := decision.counts(self.seat, self.term):
            self.sender.keep_residuals(sent)
        self.apply(decision, found, mix, spare=sent.deltas)
        is_bad = self._report(decision, counted)
        if self._must_reload(decision, sent.digest) or not counted:
            # The same data would break it again.
            self._start_over(keep_data=is_bad)
            return False
        if self.pace:
            self.pace.learn(decision, was_short=not sent.is_whole)
            self.pace.resume() if self.sender.has_work else self.pace.begin(self.next_round)
        if self.is_writer:
            self.writer.after_round((self.seat, self.term))
        return True

    def _report(self, decision: Decision, counted: bool) -> bool:
        """Say who was left out. Returns whether this worker was, for what it had trained."""
        own = None
        for each in decision.left_out:
            self._say("Step %d: the delta of %s is left out, because %s.", decision.step, each.name, each.reason)
            own = each.reason if (each.seat, each.term) == (self.seat, self.term) else own
        for delta in (each for each in decision.deltas if each.steps and each.loss is None):
            self._say("Step %d: the loss of %s was not finite in this round.", decision.step, delta.name)
        is_bad = own is not None and own.startswith((judging.NOT_FINITE, judging.TOO_LARGE))
        self._bad_deltas = self._bad_deltas + 1 if own else 0 if counted else self._bad_deltas
        if is_bad:
            self.reset_worker(0)
            self.on_restart(0)
        if self._bad_deltas == MAX_EXCLUSIONS:
            raise mark_agreed(
                (NonFiniteError if is_bad else StoreError)(
                    f"This worker stops: {MAX_EXCLUSIONS} of its deltas in a row were left out, the last because "
                    f"{own}. The run in the store is unharmed. Check this worker's data, devices and link."
                )
            )
        if not counted and own is None and decision.step < self.timetable.max_steps:
            self._say("Round %d was decided without this worker's delta, which came too late.", decision.round)
        return is_bad

    def _must_reload(self, decision: Decision, digest: str) -> bool:
        """If reloading does not help, this device computes otherwise. Once for each snapshot then bounds the drift."""
        if self.has_left or not decision.digest or (decision.digest == digest and not decision.tied):
            return False
        again, self._disputed = self._disputed == decision.round - 1, decision.round
        if again and decision.round - self._reloaded < self.writer.interval:
            return False
        whose = "The workers' global weights differ" if decision.tied else "Its global weights differ from the run's"
        self._say("Step %d: this worker reloads from the store. %s.", decision.step, whose)
        self._reloaded, self.is_whole = decision.round, False
        return True

    def _hold_seat(self) -> None:
        def hold() -> tuple[int, int] | None:
            assert self.member is not None
            seat = self.member.seat
            if not seat.holds(seat.view()):
                run = (read_run(self.member.store) or {}).get("id")
                if seat.held and run != self._run_id:
                    raise StoreError(f"{self.member.store.address} no longer holds this worker's run. It was emptied.")
                self._run_id = run
                if seat.held:
                    logger.warning("Another worker has taken seat %d. This one looks for a free seat.", seat.held[0])
                seat.take()
            return seat.held

        self.seat, self.term = self.first.ask(hold)

    def _start_over(self, keep_data: bool = False) -> None:
        """Catch up with the log, and go on from the global weights and from the seat's data position in the log."""
        self.sender.drop_work()
        before = (self.seat, self.last.places.get(self.seat))
        if self.has_left:
            return
        if self.pace:
            self.pace.end()
        while True:
            self._hold_seat()
            self.catch_up()
            self._stuck_since = math.inf
            if self.is_finished or not self.first.ask(self._is_out_of_reach):
                break
            found = self.first.run(lambda: self.member and self._settle(Round(self.member, self.last, sends=False)))
            if isinstance(decision := self.receive(found), Decision):
                self.apply(decision, found, 0.0)
        self.reset_worker(0)
        self.at = max(self.last.step, min(self.at, self.timetable.step(self.next_round) - 1))
        place = self.last.places.get(self.seat)
        if not keep_data or before != (self.seat, place):
            self.on_rewind(place.position if place else None)
        if self.pace:
            self.pace.begin(self.next_round)

    def _is_out_of_reach(self) -> bool:
        """Whether the open round takes no more deltas, or has one from this seat's former holder."""
        assert self.member is not None
        inbox = Inbox(self.member.store, self.next_round)
        return inbox.attempt is not None or self.seat in inbox.by_seat(self.member.seat.view())

    def _wait_for_repair(self, problem: str) -> None:
        """While others train, a new snapshot will come."""

        def wait() -> None:
            member, now = self.member, self.first.threads.now()
            assert member is not None
            if self._stuck_since == math.inf:
                logger.warning("This worker cannot catch up (%s). It waits for a newer snapshot.", problem)
            others = (holder for seat, holder in member.seat.view().items() if seat != self.seat)
            self._stuck_since = now if any(h.state == "training" for h in others) else min(self._stuck_since, now)
            if now - self._stuck_since > member.rules.worker_timeout:
                raise StoreError(
                    f"The run in {member.store.address} cannot be taken up: {problem}. Restore that object, or start "
                    "a new run from the last good weights, which `hf-muloco export` gives."
                )
            member.store.sleep(member.seat.beat_seconds)

        self.first.run(wait)
