"""What a worker says of each entry that it follows, and when it gives up on its own deltas."""

import logging

from hf_muloco.diloco.faults import MAX_EXCLUSIONS, NonFiniteError
from hf_muloco.distributed.errors import mark_agreed
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import guard
from hf_muloco.open_run.protocol.records import FaultKind, LogEntry
from hf_muloco.open_run.protocol.standing import Amendment
from hf_muloco.open_run.protocol.wording import command, describe_pause, describe_value
from hf_muloco.open_run.storage.errors import StoreError

logger = logging.getLogger(__name__)


class Reporter:
    """Every rank calls every method together. Only the first, which has the store, writes to the log."""

    def __init__(self, follower: Follower) -> None:
        self.follower = follower
        self.address = follower.store.address if follower.store else ""
        #: Whether the worker's loop has left `samples` out of its latest step.
        self.lacks_samples = False
        self._has_warned_of_samples = False
        self._bad_deltas = 0
        self._named: set[str] = set()
        self._amendments: list[Amendment] = []

    def say(self, message: str, *values: object) -> None:
        if self.follower.store:
            logger.warning(message, *values)

    def note_order(self, decision: LogEntry) -> None:
        assert decision.order is not None
        self.say("The run has an order to %s. %s", decision.order.kind, " ".join(decision.order.lines))
        self._amendments = decision.standing.amendments

    def note_catching_up(self) -> None:
        """The orders that the worker has passed may be old, so it says only where they have led."""
        standing = self.follower.last.standing
        if standing.amendments and standing.amendments != self._amendments:
            changes = "; ".join(f"{name} is {describe_value(value)}" for name, value in standing.settings().items())
            self.say("The run has been amended, and this worker follows: %s.", changes)
        self._amendments = standing.amendments

    def note_round(self, decision: LogEntry, holder: tuple[int, int]) -> bool:
        """Say who was left out or named. Returns whether this worker's weights were broken by what it had trained."""
        own, counted = None, decision.counts(*holder)
        for each in decision.left_out:
            self.say("Step %d: the delta of %s is left out, because %s.", decision.step, each.name, each.reason)
            own = each if (each.seat, each.term) == holder else own
        for delta in (each for each in decision.deltas if each.steps and each.reports_loss and each.loss is None):
            self.say("Step %d: the loss of %s was not finite in this round.", decision.step, delta.name)
        self._name_faulty(decision)
        self._warn_of_missing_samples(decision)
        if self.follower.is_finished and (pause := decision.standing.pause) and pause.reason:
            self.say("%s", describe_pause(pause, self.address))
        is_bad = own is not None and own.breaks_weights
        if own and own.kind in (FaultKind.STAYS_WRONG, FaultKind.TOO_LARGE):
            # It goes on handing in, so that it counts again once it is right, and `min_workers` is still met.
            return is_bad
        self._bad_deltas = self._bad_deltas + 1 if own else 0 if counted else self._bad_deltas
        if decision.standing.pause:
            self._bad_deltas = 0
        if own and self._bad_deltas == MAX_EXCLUSIONS:
            raise mark_agreed(
                (NonFiniteError if is_bad else StoreError)(
                    f"This worker stops: {MAX_EXCLUSIONS} of its deltas in a row were left out, the last because "
                    f"{own.reason}. The run in the store is unharmed. Check this worker's data, devices and link."
                )
            )
        if not counted and own is None and decision.step < self.follower.timetable.max_steps and not decision.ends_run:
            self.say("Round %d was decided without this worker's delta, which came too late.", decision.round)
        return is_bad

    def _name_faulty(self, decision: LogEntry) -> None:
        self._named &= decision.conduct.keys()
        for name, conduct in decision.conduct.items():
            if guard.is_named(conduct) and name not in self._named:
                self._named.add(name)
                message = "Step %d: the worker %s looks faulty: %s. To shut it out, run: %s"
                self.say(message, decision.step, name, conduct.reason, command("evict", self.address, name))

    def _warn_of_missing_samples(self, decision: LogEntry) -> None:
        interval = self.follower.timetable.interval(decision.round)
        others_count = any(delta.sequences > round(delta.share * interval) for delta in decision.deltas)
        if self.lacks_samples and others_count and not self._has_warned_of_samples:
            self._has_warned_of_samples = True
            self.say("This worker's steps count as one sample each, and so less than others'. Call step(samples=...).")
