"""A worker in its seat: holding it, its data position and saved state, and what it reports."""

import logging
import math
from collections.abc import Mapping
from typing import Any, Protocol

from hf_muloco.distributed.control import mark_agreed
from hf_muloco.distributed.tensors import StateDict, TensorNames, merge_states, state_of
from hf_muloco.errors import StoreError
from hf_muloco.method.exchange import MAX_EXCLUSIONS, NonFiniteError
from hf_muloco.open_run import log, spending
from hf_muloco.open_run.definition import read_run
from hf_muloco.open_run.follower import Follower
from hf_muloco.open_run.heartbeat import FullError
from hf_muloco.open_run.member import Member, read_delta, read_inbox
from hf_muloco.open_run.round import WARNING_SECONDS
from hf_muloco.protocol import outliers, records
from hf_muloco.protocol.messages import command, describe_pause, describe_value
from hf_muloco.protocol.records import Amendment, LogEntry, OrdersInForce, Place
from hf_muloco.protocol.worker import RoundOutcome, Verdict

logger = logging.getLogger(__name__)


# What an open run needs of a worker's training data: its position, and a way to go back to one.


class SeatData(Protocol):
    """The training data of a seat. The log keeps its position, so that whoever takes the seat goes on from there.

    The position in a worker's own data is kept for that worker, in whichever seat.
    """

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


# A worker's hold on its seat, and its waits for the run: for a seat, for a repair, and for the end of a pause.

# How long a worker that is leaving stays for a round to be decided. Launchers kill it after 30 seconds.
LEAVING_SECONDS = 8.0


def refuse_evicted(name: str, standing: OrdersInForce, address: str) -> None:
    if name in standing.evicted:
        undo = command("evict", address, name, "--undo")
        raise mark_agreed(StoreError(f"The worker {name} is evicted from the run. To let it back in, run: {undo}"))


class Seating:
    """Every rank calls every method together, except `free`. Only the first has a `member`."""

    def __init__(self, follower: Follower, member: Member | None) -> None:
        self.follower = follower
        self.first = follower.first
        self._member = member
        self.run_id: str | None = None
        self._stuck_since = math.inf

    @property
    def member(self) -> Member:
        assert self._member is not None
        return self._member

    def hold(self) -> tuple[int, int]:
        """The seat and the term. If the worker has lost its seat, or has none yet, it takes one."""

        def hold() -> tuple[tuple[int, int] | None, str | None]:
            store, seat = self.member.store, self.member.seat
            if not seat.holds(seat.view()):
                run = (read_run(store) or {}).get("id")
                if seat.held and run != self.run_id:
                    raise StoreError(f"{store.address} no longer holds this worker's run. It was emptied.")
                self.run_id = run
                self._take()
            return seat.held, self.run_id

        (seat, term), self.run_id = self.first.ask(hold)
        self._stuck_since = math.inf
        return seat, term

    def _take(self) -> None:
        store, seat, first_seats = self.member.store, self.member.seat, self.follower.first_seats
        began, warned = store.threads.now(), -math.inf
        while True:
            last = log.newest_entry(store)
            refuse_evicted(seat.name, last.standing, store.address)
            seat.count = last.standing.seats(last.step, first_seats)
            for line in seat.stop_earlier_releases():
                logger.warning("%s", line)
            if seat.held and seat.held[0] >= seat.count:
                logger.warning("The run has only %d seats now. This worker looks for a free one.", seat.count)
                seat.leave()
            elif seat.held:
                logger.warning("Another worker has taken seat %d. This one looks for a free seat.", seat.held[0])
            try:
                return seat.take()
            except FullError:
                if log.newest_entry(store).standing.seats(math.inf, first_seats) <= seat.count:
                    raise
            if store.threads.now() - warned >= WARNING_SECONDS:
                warned = store.threads.now()
                logger.warning("The run is full. This worker waits for the seats that an amendment adds.")
            self.member.pause(began)

    def free(self) -> None:
        """Any rank may call this alone. If the store is down, the seat falls free after the timeout."""
        if member := self._member:
            member.leaving = True
            member.store.threads.spawn(member.seat.leave).wait(LEAVING_SECONDS / 2)

    def round_is_closed(self, number: int) -> bool:
        """Whether the round takes no more deltas, or has one that moves this worker's data position."""

        def look() -> bool:
            store, seat, rules = self.member.store, self.member.seat, self.member.rules
            inbox = read_inbox(store, number)
            if inbox.attempt is not None:
                return True
            handed = inbox.by_seat(seat.view())
            # Before it restarted, this worker may have handed in from a seat that is now another's.
            senders = (read_delta(store, header, "").name for header in handed.values())
            return (seat.held is not None and seat.held[0] in handed) or (rules.own_data and rules.name in senders)

        return self.first.ask(look)

    def wait_for_entry(self, number: int, reason: str) -> None:
        """Until the log has the entry `number`. It logs the `reason` now and then."""

        def wait() -> None:
            threads = self.member.store.threads
            began, warned = threads.now(), -math.inf
            while not self.member.is_decided(number):
                if threads.now() - warned >= 10 * WARNING_SECONDS:
                    warned = threads.now()
                    logger.warning("%s", reason)
                self.member.pause(began)

        self.first.run(wait)

    def wait_while_idle(self, number: int) -> Verdict | None:
        """For a site that trains no more: until another worker has handed in for the round `number`.

        It then hands in an empty delta, so that `min_workers` is met and it never sets the pace. None if every site
        has spent its privacy budget.
        """

        def wait() -> Verdict | None:
            store, threads = self.member.store, self.member.store.threads
            began = warned = threads.now()
            looked = -math.inf
            while True:
                inbox = read_inbox(store, number)
                if inbox.attempt is not None or self.member.is_decided(number):
                    return Verdict.MISSED
                if inbox.headers:
                    return Verdict.SEND
                if threads.now() - looked >= self.member.seat.heartbeat_seconds:
                    looked = threads.now()
                    if not (awaited := self._sites_with_budget()):
                        return None
                    if looked - warned >= WARNING_SECONDS:
                        warned = looked
                        logger.warning("This site trains no more, and waits for %s.", ", ".join(awaited[:8]))
                self.member.pause(began)

        verdict = self.first.ask(wait)
        return None if verdict is None else Verdict(verdict)

    def _sites_with_budget(self) -> list[str]:
        """Of those that hold a seat or have held one last."""
        used_up = [name for name, record in spending.read_sites(self.member.store).items() if record.is_used_up]
        names = {holder.claim.name for holder in self.member.seat.view().values()}
        return sorted(names - {self.member.rules.name, *used_up, *self.follower.last.standing.evicted})

    def wait_for_repair(self, problem: str) -> None:
        """While others train, a new snapshot will come."""

        def wait() -> None:
            member, now = self.member, self.first.threads.now()
            if self._stuck_since == math.inf:
                logger.warning("This worker cannot catch up (%s). It waits for a newer snapshot.", problem)
            others = (holder for holder in member.seat.view().values() if holder.claim.name != member.rules.name)
            self._stuck_since = now if any(h.state == "training" for h in others) else min(self._stuck_since, now)
            if now - self._stuck_since > member.rules.worker_timeout:
                raise StoreError(
                    f"The run in {member.store.address} cannot be taken up: {problem}. Restore that object, go back "
                    "with `hf-muloco rewind`, or start a new run from the last good weights, which `hf-muloco export` "
                    "gives."
                )
            member.store.sleep(member.seat.heartbeat_seconds)

        self.first.run(wait)


# What a worker of an open run saves in a checkpoint, and what it takes back from one.

PART_FEEDBACK = "part_feedback/"


def save_state(follower: Follower, names: TensorNames, step: int, own: Mapping[str, object]) -> StateDict:
    """`own` has the run's `id`, the worker's `name`, and the seat, term and round that its `residuals` are from."""
    residuals = follower.part_feedback.residuals if follower.part_feedback else {}
    parts = {PART_FEEDBACK + name: residual for name, residual in residuals.items()}
    last = follower.last
    # With these, a fork from this state has every seat's data position.
    for_forks = {"seats": follower.seats, "places": records.as_json(list(last.places.values())), "tokens": last.tokens}
    open_run = {**own, "round": last.round, **for_forks}
    values = {"step": step, "weights_step": last.step, "closed": False, "in_flight": None}
    return merge_states(follower.outer.state_dict(names), state_of({}, {0: parts}, open_run=open_run, **values))


def load_state(
    follower: Follower, state: StateDict, names: TensorNames, run_id: str | None, place: Place | None
) -> None:
    """The weights, the momentum and the step come from the store. This takes the residuals, if they still fit.

    `place` is the worker's data position in the log.
    """
    own = state["values"]["open_run"]
    saved = state["workers"][0]
    if own["id"] != run_id:
        raise StoreError("This state is from another open run. Go on without it, or join that run's store.")
    follower.outer.reset_worker(0)
    follower.outer.load_compressor(0, saved)
    # Residuals from any other moment hold what has been sent since, or what will be trained again.
    if place is not None and own["residuals"] == [place.seat, place.term, place.round]:
        follower.outer.load_feedback(0, saved, names)
    if follower.nodes.store and (feedback := follower.part_feedback) and own.get("round") == follower.last.round:
        parts = (key for key in saved if key.startswith(PART_FEEDBACK))
        feedback.residuals.update({key.removeprefix(PART_FEEDBACK): saved[key].to("cpu", copy=True) for key in parts})


# What a worker says of each entry that it follows, and when it gives up on its own deltas.


class Reporter:
    """Every rank calls every method together. Only the first, which has the store, writes to the log."""

    def __init__(self, follower: Follower) -> None:
        self.follower = follower
        self.address = follower.store.address if follower.store else ""
        #: Whether the worker's loop has left `samples` out of its latest step.
        self.lacks_samples = False
        #: Whether it has stopped training, so that its deltas are not meant to count.
        self.is_idle = False
        self._has_warned_of_samples = False
        self._named: set[str] = set()
        self._amendments: list[Amendment] = []

    def say(self, message: str, *values: object) -> None:
        if self.follower.store:
            logger.warning(message, *values)

    def note_order(self, entry: LogEntry) -> None:
        assert entry.order is not None
        self.say("The run has an order to %s. %s", entry.order.kind, " ".join(entry.order.lines))
        self._amendments = entry.standing.amendments

    def note_catching_up(self) -> None:
        """The orders that the worker has passed may be old, so it says only where they have led."""
        standing = self.follower.last.standing
        if standing.amendments and standing.amendments != self._amendments:
            changes = "; ".join(f"{name} is {describe_value(value)}" for name, value in standing.settings().items())
            self.say("The run has been amended, and this worker follows: %s.", changes)
        self._amendments = standing.amendments

    def note_round(self, entry: LogEntry, outcome: RoundOutcome) -> None:
        """Say who was left out or named, and what the round means to this worker. Raises if the worker must stop."""
        for fault in entry.left_out:
            self.say("Step %d: the delta of %s is left out, because %s.", entry.step, fault.name, fault.reason)
        for delta in (sent for sent in entry.deltas if sent.steps and sent.reports_loss and sent.loss is None):
            self.say("Step %d: the loss of %s was not finite in this round.", entry.step, delta.name)
        self._name_faulty(entry)
        self._warn_of_missing_samples(entry)
        if self.follower.is_finished and (pause := entry.standing.pause) and pause.reason:
            self.say("%s", describe_pause(pause, self.address))
        if (own := outcome.fault) and outcome.must_stop:
            raise mark_agreed(
                (NonFiniteError if own.breaks_weights else StoreError)(
                    f"This worker stops: {MAX_EXCLUSIONS} of its deltas in a row were left out, the last because "
                    f"{own.reason}. The run in the store is unharmed. Check this worker's data, devices and link."
                )
            )
        is_late = not (outcome.is_counted or own or entry.ends_run or self.is_idle)
        if is_late and entry.step < self.follower.timetable.max_steps:
            self.say("Step %d was taken without this worker's delta, which came too late.", entry.step)
        if outcome.must_reload:
            whose = "The workers' global weights differ" if entry.tied else "Its global weights differ from the run's"
            self.say("Step %d: this worker reloads from the store. %s.", entry.step, whose)

    def _name_faulty(self, entry: LogEntry) -> None:
        self._named &= entry.conduct.keys()
        for name, conduct in entry.conduct.items():
            if outliers.is_named(conduct) and name not in self._named:
                self._named.add(name)
                message = "Step %d: the worker %s looks faulty: %s. To shut it out, run: %s"
                self.say(message, entry.step, name, conduct.reason, command("evict", self.address, name))

    def _warn_of_missing_samples(self, entry: LogEntry) -> None:
        interval = self.follower.timetable.interval(entry.round)
        others_count = any(delta.sequences > round(delta.share * interval) for delta in entry.deltas)
        if self.lacks_samples and others_count and not self._has_warned_of_samples:
            self._has_warned_of_samples = True
            self.say("This worker's steps count as one sample each, and so less than others'. Call step(samples=...).")
