"""The exchange of an open run: a worker sends its deltas through the store, and does what the log decides."""

import contextlib
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

from torch import Tensor

from hf_muloco.diloco.exchange import Work
from hf_muloco.diloco.faults import MAX_EXCLUSIONS, FaultMonitor, NonFiniteError, Signal
from hf_muloco.distributed.background import on_side_stream
from hf_muloco.distributed.errors import mark_agreed
from hf_muloco.distributed.state import StateDict, TensorNames, merge_states, state_of
from hf_muloco.distributed.tensors import squared_norm
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import judging
from hf_muloco.open_run.protocol.averaging import Result
from hf_muloco.open_run.protocol.definition import read_run
from hf_muloco.open_run.protocol.inbox import Inbox
from hf_muloco.open_run.protocol.member import Member, Rules
from hf_muloco.open_run.protocol.records import Decision, Delta
from hf_muloco.open_run.protocol.round import Round
from hf_muloco.open_run.protocol.seats import OwnSeat
from hf_muloco.open_run.protocol.stragglers import StragglerMonitor, Verdict
from hf_muloco.open_run.ranks import Interrupted
from hf_muloco.open_run.sending import Sender, Sent
from hf_muloco.open_run.storage.errors import DamagedError, StoreError
from hf_muloco.open_run.storage.threads import Task
from hf_muloco.open_run.writing import Writer

logger = logging.getLogger(__name__)
# How long a worker that is leaving stays for a round to be decided. Launchers kill it after 30 seconds.
LEAVING_SECONDS = 8.0
# A request that the store keeps refusing ends the worker after this many timeouts, which leaves time to renew keys.
REFUSAL_TIMEOUTS, LEAST_REFUSAL_SECONDS = 3, 10.0
PART_FEEDBACK = "part_feedback/"


class SeatData(Protocol):
    """The training data of a seat. The log keeps its position, so that whoever takes the seat goes on from there."""

    def position(self) -> dict[str, Any]: ...

    def rewind(self, seat: int, position: Mapping[str, object] | None) -> None:
        """Go on from `position` in the data of `seat`, or from its top."""


class UntrackedData:
    """For a loop that picks its own data. It hands the seat's position on as it found it."""

    def __init__(self) -> None:
        self._position: dict[str, object] = {}

    def position(self) -> dict[str, object]:
        return self._position

    def rewind(self, seat: int, position: Mapping[str, object] | None) -> None:
        self._position = dict(position or {})


class StoreExchange:
    """An `Exchange` between workers that come and go. Call `join` before `start`.

    Before it sends round N, a worker has applied round N - 1, and either was counted in it or has gone back to the
    global weights and to its seat's data position in the log. So no document counts twice, whoever holds the seat.
    """

    def __init__(
        self,
        follower: Follower,
        rules: Rules,
        faults: FaultMonitor,
        data: SeatData | None = None,
        buffers: Callable[[], dict[str, Tensor]] = dict,
    ) -> None:
        self.follower = follower
        self.outer = follower.outer
        self.rules = rules
        self.faults = faults
        self.data = data or UntrackedData()
        self.sender = Sender(follower)
        self.step = 0
        self.seat = self.term = 0
        self.sent: Sent | None = None
        self.has_left = False
        #: Only the first rank speaks to the store, and has these.
        self.member: Member | None = None
        self.stragglers: StragglerMonitor | None = None
        self._round: Round | None = None
        self._settling: Task[Result | str | None] | None = None
        if store := follower.store:
            topology = follower.topology
            ranks = topology.layout.num_processes
            seat = OwnSeat(store, follower.seats, rules.worker_timeout, rules.name, ranks, rules.batch)
            self.member = Member(store, follower.timetable, follower.wires, topology.device, seat, rules)
            self.member.mean_feedback = follower.part_feedback
        self.writer = Writer(follower, self.member, buffers)
        follower.first.is_stopped = lambda: bool(faults.raised & Signal.TERMINATED)
        self._run_id: str | None = None
        self._bad_deltas = 0
        self._stuck_since = math.inf
        self._lacks_samples = self._has_warned_of_samples = False
        #: The round in which this worker last disagreed on the weights, and the one in which it last reloaded them.
        self._disputed = self._reloaded = -1

    @property
    def weights_step(self) -> int:
        return self.follower.last.step

    @property
    def workers(self) -> list[int]:
        return [self.seat]

    @property
    def is_writer(self) -> bool:
        """The log names one in every round. After the run, it is the worker that wrote the final snapshot."""
        last, final = self.follower.last, self.follower.snapshot
        if self.has_left:
            return final is not None and (final.round, final.name) == (self.follower.timetable.last, self.rules.name)
        return last.writer == self.seat and last.counts(self.seat, self.term)

    @property
    def next_round(self) -> int:
        """The one that this worker trains for."""
        return self.follower.last.round + 1 + (self.sent is not None)

    def join(self, store_time: float) -> None:
        """Take a seat, and the run's weights if it has any yet."""
        if member := self.member:
            member.seat.set_clock(store_time)
            member.store.patient = True
            member.store.refusal_seconds = max(REFUSAL_TIMEOUTS * self.rules.worker_timeout, LEAST_REFUSAL_SECONDS)
            self.stragglers = stragglers = StragglerMonitor(member)
            self.follower.copier.give_way = lambda: stragglers.handed_in.wait()
        self._hold_seat()
        if self.follower.find_snapshots():
            self._begin()
        else:
            self.data.rewind(self.seat, None)

    def start(self, adopt_own_weights: Callable[[], None]) -> bool:
        if self.follower.is_whole:
            return False
        adopt_own_weights()
        self._begin()
        return True

    def after_inner_step(self, work: Work) -> None:
        self.sender.note_step(work)
        self.step += 1
        self._lacks_samples = work.samples is None
        if self.member and not self.member.rules.batch:
            self.member.rules = replace(self.rules, batch=work.samples or 1)
        try:
            self._exchange_if_due()
            self._finish_if_due()
        except Interrupted:
            self.faults.agreed |= Signal.TERMINATED

    def needs_closing(self) -> bool:
        """The run's closing outer step is in its timetable, and is taken by whoever is there."""
        return False

    def close(self) -> None:
        """Hand in the round's work, and free the seat. The round is seen through only if it can be decided now."""
        if self.has_left:
            return
        self.has_left = True
        first = self.follower.first
        with contextlib.suppress(Interrupted), self.outer.timed():
            first.deadline = first.threads.now() + LEAVING_SECONDS
            if self.sender.has_work and (self.sent is None or self._apply_round(self.outer.settings.mix)):
                self._send()
            if sent := self.sent:
                first.deadline = first.threads.now() + max(self.rules.worker_timeout, LEAVING_SECONDS)
                first.run(lambda: self._round and self._round.handed_in.wait())
                self.sender.keep_residuals(sent)
                self._free_seat()
                first.deadline = first.threads.now() + LEAVING_SECONDS
                self._apply_round(0.0)
        self._free_seat()
        self.outer.reset_worker(0)

    def release(self) -> None:
        self._free_seat()
        if self.follower.store:
            self.follower.store.close()

    def counters(self) -> dict[str, int]:
        store = self.follower.store
        sent = self.follower.control_group.broadcast(store and store.counts["sent"])
        return {"bytes_sent": sent, "tokens": self.follower.last.tokens}

    def state_dict(self, names: TensorNames) -> StateDict:
        residuals = self.follower.part_feedback.residuals if self.follower.part_feedback else {}
        parts = {PART_FEEDBACK + name: residual for name, residual in residuals.items()}
        sent_as = [self.seat, self.term, self.sender.residuals_round]
        own = {"id": self._run_id, "name": self.rules.name, "residuals": sent_as, "round": self.follower.last.round}
        values = {"step": self.step, "weights_step": self.weights_step, "closed": False, "in_flight": None}
        return merge_states(self.outer.state_dict(names), state_of({}, {0: parts}, open_run=own, **values))

    def load_state_dict(self, state: StateDict, names: TensorNames) -> None:
        """The weights, the momentum and the step come from the store. This takes the residuals, if they still fit."""
        own = state["values"]["open_run"]
        saved = state["workers"][0]
        last = self.follower.last
        if own["id"] != self._run_id:
            raise StoreError("This state is from another open run. Go on without it, or join that run's store.")
        self.outer.reset_worker(0)
        place = last.places.get(self.seat)
        # Residuals from any other moment hold what has been sent since, or what will be trained again.
        if place is not None and own["residuals"] == [place.seat, place.term, place.round]:
            self.outer.load_feedback(0, saved, names)
        if self.member and (feedback := self.follower.part_feedback) and own.get("round") == last.round:
            parts = (key for key in saved if key.startswith(PART_FEEDBACK))
            feedback.residuals.update(
                {key.removeprefix(PART_FEEDBACK): saved[key].to("cpu", copy=True) for key in parts}
            )

    def _begin(self) -> None:
        """Take the run's weights. If it has none yet, this worker's may become its starting weights."""
        topology = self.outer.topology
        with self.outer.timed():
            self.writer.ensure_snapshot((self.seat, self.term))
            self._start_over()
            square = topology.sum_in_worker(squared_norm(self.outer.weights, topology.device))
            if member := self.member:
                member.weights_norm = math.sqrt(float(square) / topology.layout.num_replicas)
            self._close_if_due()
        self._finish_if_due()

    def _exchange_if_due(self) -> None:
        timetable = self.follower.timetable
        remaining = timetable.step(self.next_round) - self.step
        verdict = self.follower.control_group.broadcast(self.stragglers and self.stragglers.after_step(remaining))
        if verdict == Verdict.FAILED:
            self.follower.first.wait(self.stragglers.watcher if self.stragglers else None)
        sends = verdict == Verdict.SEND or remaining == 0
        is_delay_over = (
            self.sent is not None and self.step >= timetable.step(self.sent.number) + timetable.schedule.delay
        )
        if verdict == Verdict.GO_ON and not sends and not is_delay_over:
            return
        with self.outer.timed():
            if self.sent is None or self._apply_round(self.outer.settings.mix):
                if verdict == Verdict.MISSED:
                    self._say("Round %d was decided without this worker, which catches up.", self.next_round)
                    self._start_over()
                elif sends:
                    self._exchange()
            self._close_if_due()

    def _finish_if_due(self) -> None:
        """After the last round: see the final snapshot written, end on exactly its weights, and free the seat."""
        follower = self.follower
        if not follower.is_finished:
            return
        with self.outer.timed():
            self.writer.ensure_snapshot((self.seat, self.term))
            for final in (each for each in follower.find_snapshots() if each.round == follower.last.round):
                if final.digest != follower.digest():
                    self._say("This worker's final weights differ from the writer's. It loads those.")
                    follower.read_snapshot(final)
                    # If that read failed halfway, this makes the weights whole again.
                    follower.catch_up(self._wait_for_repair)
                else:
                    follower.snapshot = final
                    follower.on_buffers(follower.copier.read_buffers(final))
            self.outer.reset_worker(0)
        self._free_seat()

    def _free_seat(self) -> None:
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
        if not self.follower.timetable.schedule.delay or self.step == self.follower.timetable.max_steps:
            self._apply_round(0.0)
        elif self.stragglers:
            self.stragglers.begin(self.next_round)

    def _close_if_due(self) -> None:
        while self.step == self.follower.timetable.max_steps and not self.follower.is_finished:
            self._exchange()

    def _send(self) -> None:
        number, seconds = self.next_round, round(self.stragglers.seconds, 4) if self.stragglers else 0.0
        if self.member and self.stragglers:
            self._round = own = Round(self.member, self.follower.last, sends=True)
            self.stragglers.end(own.handed_in)
            self._settling = self.follower.first.threads.spawn(lambda: self._settle(own))
        header = Delta(
            self.seat,
            self.term,
            self.rules.name,
            seconds=seconds,
            position=self.data.position(),
            duties=self.rules.duties,
            can_snapshot=not (self.member and self.member.snapshot_failed),
        )
        self.sent = self.sender.send(number, self._round, header)
        self.step = self.follower.timetable.step(number)

    def _settle(self, own: Round) -> Result | str | None:
        try:
            with on_side_stream(self.outer.topology.device):
                return own.settle()
        except DamagedError as error:
            return str(error)

    def _apply_round(self, mix: float) -> bool:
        """Apply the round that was sent. False if the worker could not go on from its own weights and data."""
        sent = self.sent
        assert sent is not None
        if self.stragglers:
            self.stragglers.pause()
        found = self.follower.first.wait(self._settling)
        decision = self.follower.receive(found)
        self.sent = None
        self._round = None
        self._settling = None
        if not isinstance(decision, Decision):
            self.sender.drop_residuals(sent)
            self._start_over()
            return False
        if counted := decision.counts(self.seat, self.term):
            self.sender.keep_residuals(sent)
        self.follower.apply(decision, found, mix, spare=sent.deltas)
        is_bad = self._report(decision, counted)
        if self._must_reload(decision, sent.digest) or not counted:
            # After a bad delta the data is not rewound, since the same batches would break the worker again.
            self._start_over(keep_data=is_bad)
            return False
        if self.stragglers:
            self.stragglers.learn(decision, was_short=not sent.is_whole)
            self.stragglers.resume() if self.sender.has_work else self.stragglers.begin(self.next_round)
        if self.is_writer:
            self.writer.after_round((self.seat, self.term))
        return True

    def _report(self, decision: Decision, counted: bool) -> bool:
        """Say who was left out. Returns whether this worker was, for what it had trained."""
        own = None
        for each in decision.left_out:
            self._say("Step %d: the delta of %s is left out, because %s.", decision.step, each.name, each.reason)
            own = each.reason if (each.seat, each.term) == (self.seat, self.term) else own
        for delta in (each for each in decision.deltas if each.steps and each.reports_loss and each.loss is None):
            self._say("Step %d: the loss of %s was not finite in this round.", decision.step, delta.name)
        self._warn_of_missing_samples(decision)
        is_bad = own is not None and own.startswith((judging.NOT_FINITE, judging.TOO_LARGE))
        self._bad_deltas = self._bad_deltas + 1 if own else 0 if counted else self._bad_deltas
        if is_bad:
            self.outer.restart_worker(0)
        if self._bad_deltas == MAX_EXCLUSIONS:
            raise mark_agreed(
                (NonFiniteError if is_bad else StoreError)(
                    f"This worker stops: {MAX_EXCLUSIONS} of its deltas in a row were left out, the last because "
                    f"{own}. The run in the store is unharmed. Check this worker's data, devices and link."
                )
            )
        if not counted and own is None and decision.step < self.follower.timetable.max_steps:
            self._say("Round %d was decided without this worker's delta, which came too late.", decision.round)
        return is_bad

    def _warn_of_missing_samples(self, decision: Decision) -> None:
        interval = self.follower.timetable.interval(decision.round)
        others_count = any(delta.sequences > round(delta.share * interval) for delta in decision.deltas)
        if self._lacks_samples and others_count and not self._has_warned_of_samples:
            self._has_warned_of_samples = True
            self._say("This worker's steps count as one sample each, and so less than others'. Call step(samples=...).")

    def _must_reload(self, decision: Decision, digest: str) -> bool:
        """If reloading does not help, this device computes otherwise. Once for each snapshot then bounds the drift."""
        if self.has_left or not decision.digest or (decision.digest == digest and not decision.tied):
            return False
        again = self._disputed == decision.round - 1
        self._disputed = decision.round
        if again and decision.round - self._reloaded < self.writer.interval:
            return False
        whose = "The workers' global weights differ" if decision.tied else "Its global weights differ from the run's"
        self._say("Step %d: this worker reloads from the store. %s.", decision.step, whose)
        self._reloaded = decision.round
        self.follower.is_whole = False
        return True

    def _hold_seat(self) -> None:
        def hold() -> tuple[tuple[int, int] | None, str | None]:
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
            return seat.held, self._run_id

        (self.seat, self.term), self._run_id = self.follower.first.ask(hold)

    def _start_over(self, keep_data: bool = False) -> None:
        """Catch up with the log, and go on from the global weights and from the seat's data position in the log."""
        self.sender.drop_work()
        before = (self.seat, self.follower.last.places.get(self.seat))
        if self.has_left:
            return
        if self.stragglers:
            self.stragglers.end()
        while True:
            self._hold_seat()
            self.follower.catch_up(self._wait_for_repair)
            self._stuck_since = math.inf
            if self.follower.is_finished or not self.follower.first.ask(self._is_out_of_reach):
                break
            found = self.follower.first.run(
                lambda: self.member and self._settle(Round(self.member, self.follower.last, sends=False))
            )
            if isinstance(decision := self.follower.receive(found), Decision):
                self.follower.apply(decision, found, 0.0)
        self.outer.reset_worker(0)
        self.step = max(self.follower.last.step, min(self.step, self.follower.timetable.step(self.next_round) - 1))
        place = self.follower.last.places.get(self.seat)
        if not keep_data or before != (self.seat, place):
            self.data.rewind(self.seat, place.position if place else None)
        if self.stragglers:
            self.stragglers.begin(self.next_round)

    def _is_out_of_reach(self) -> bool:
        """Whether the open round takes no more deltas, or has one from this seat's former holder."""
        assert self.member is not None
        inbox = Inbox(self.member.store, self.next_round)
        return inbox.attempt is not None or self.seat in inbox.by_seat(self.member.seat.view())

    def _wait_for_repair(self, problem: str) -> None:
        """While others train, a new snapshot will come."""

        def wait() -> None:
            member, now = self.member, self.follower.first.threads.now()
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
            member.store.sleep(member.seat.heartbeat_seconds)

        self.follower.first.run(wait)
