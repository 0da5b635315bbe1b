"""A worker of an open run as a state machine: from its state and an event, to its next state and what it must do.

The events are an inner step, an order, a decided round, and having caught up with the log. `open_run/exchange.py` reads
them from the store and carries out the answers.
"""

import enum
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from hf_muloco.method.exchange import MAX_EXCLUSIONS
from hf_muloco.protocol.records import Fault, FaultKind, LogEntry
from hf_muloco.protocol.timetable import Timetable


@dataclass(frozen=True)
class WorkerState:
    seat: int = 0
    #: Counts the workers that have taken the seat.
    term: int = 0
    #: The run's step that the worker has trained up to.
    step: int = 0
    #: The entry of the log whose weights the worker's training began from.
    base_round: int = 0
    #: The last round in which its global weights differed from the others', and the last in which it reloaded them.
    disputed_round: int = -1
    reloaded_round: int = -1
    #: Its deltas in a row that were left out as damaged or not finite.
    failed_deltas: int = 0
    #: For work that it had to do again, the entry that it began from and its last step. The inner optimizer has it.
    dropped_steps: tuple[tuple[int, int], ...] = ()

    def is_abandoned_by(self, entry: LogEntry) -> bool:
        """Whether a rewind has abandoned steps that are in the worker's inner optimizer."""
        return any(entry.standing.abandons(*work) for work in (*self.dropped_steps, (self.base_round, self.step)))

    @property
    def holder(self) -> tuple[int, int]:
        return self.seat, self.term


class Restart(NamedTuple):
    """The worker must catch up with the log, and go on from the global weights. By default it rewinds its data too."""

    #: After a delta that broke the weights the data goes on, since the same batches would break them again.
    keeps_data: bool = False
    #: Whether all workers go back to the start of the round. If not, this one stays at its step, where the others are.
    repeats_steps: bool = False
    #: Whether a rewind has abandoned what the worker trained, so that its inner state and its feedback must go too.
    forgets: bool = False


class Verdict(enum.IntEnum):
    """What a worker does about the round that it trains for, after an inner step."""

    GO_ON = 0
    #: It sends a shorter round, since the others have finished.
    SEND = 1
    #: The round is being decided without this worker, or its seat is another's.
    MISSED = 2
    #: Watching the store has ended in an error, such as keys that stay refused.
    FAILED = 3


class Progress(NamedTuple):
    """How a worker's round is going. The times are by its own clock."""

    remaining_steps: int
    step_seconds: float
    began: float
    #: How many of the round's steps it may leave out, without costing the round tokens that it needs.
    spare_steps: float
    #: By when it must send. This is known once enough of the others have finished.
    deadline: float = math.inf
    #: How long the workers that set the pace took for the last round, if this one did not finish that.
    others_seconds: float = math.inf


def after_step(progress: Progress, patience: float, now: float) -> Verdict:
    """A worker that cannot take its remaining steps within the others' `patience` does not use it up."""
    if progress.remaining_steps > progress.spare_steps + 1e-9:
        return Verdict.GO_ON
    finish = now + progress.remaining_steps * progress.step_seconds
    # A known straggler does not wait for word of the others, who would then wait for its step to end.
    expected = progress.began + progress.others_seconds
    is_hopeless = finish > expected + patience * progress.others_seconds
    is_late = finish > progress.deadline or (is_hopeless and now + progress.step_seconds > expected)
    return Verdict.SEND if is_late else Verdict.GO_ON


def after_order(state: WorkerState, previous: LogEntry, order: LogEntry, seats: int) -> Restart | None:
    """None if the worker can go on from its own weights and data. `seats` is their number after the order."""
    assert order.order is not None
    is_abandoned = order.standing.abandons(previous.round) or state.is_abandoned_by(order)
    has_other_data = bool(order.dealt) or state.seat >= seats
    must_repeat = order.order.restarts and state.step > previous.step
    return Restart(repeats_steps=True) if is_abandoned or has_other_data or must_repeat else None


def still_fits(sent_round: int, before: Timetable, after: Timetable, order: LogEntry) -> bool:
    """Whether a delta can be sent again for the next round, after an `order` has taken the number of its own."""
    number = order.round + 1
    return (before.step(sent_round), before.fragment(sent_round)) == (after.step(number), after.fragment(number))


class RoundOutcome(NamedTuple):
    """What a decided round means to a worker that sent a delta for it."""

    is_counted: bool
    #: Why its delta was left out, if it was. A delta that only came too late has no fault.
    fault: Fault | None
    #: Whether too many of its deltas in a row have failed.
    must_stop: bool
    #: Whether it must read the global weights again, because its own are not the run's.
    must_reload: bool
    restart: Restart | None


def after_round(
    state: WorkerState, entry: LogEntry, own_digest: str | None, seats: int, snapshot_rounds: int
) -> tuple[WorkerState, RoundOutcome]:
    """`own_digest` is of the weights that the delta began from, or None for a worker that is leaving anyway."""
    is_counted = entry.counts(*state.holder)
    fault = next((fault for fault in reversed(entry.left_out) if (fault.seat, fault.term) == state.holder), None)
    state = _count_failures(replace(state, base_round=entry.round), entry, is_counted, fault)

    must_reload = False
    if own_digest is not None and entry.digest and (entry.digest != own_digest or entry.tied):
        # If reloading has not helped, this device rounds otherwise. Once for each snapshot then bounds the drift.
        is_repeated = state.disputed_round == entry.round - 1
        must_reload = not is_repeated or entry.round - state.reloaded_round >= snapshot_rounds
        reloaded_round = entry.round if must_reload else state.reloaded_round
        state = replace(state, disputed_round=entry.round, reloaded_round=reloaded_round)

    restart = None
    if must_reload or not is_counted:
        restart = Restart(keeps_data=fault is not None and fault.breaks_weights)
    elif entry.dealt or state.seat >= seats:
        restart = Restart(repeats_steps=True)
    must_stop = fault is not None and state.failed_deltas == MAX_EXCLUSIONS
    return state, RoundOutcome(is_counted, fault, must_stop, must_reload, restart)


def _count_failures(state: WorkerState, entry: LogEntry, is_counted: bool, fault: Fault | None) -> WorkerState:
    if fault and fault.kind in (FaultKind.STAYS_WRONG, FaultKind.TOO_LARGE):
        # The worker goes on handing in, so that it counts again once it is right, and `min_workers` is still met.
        return state
    # A run that has paused itself has a fault that is not this worker's alone.
    if is_counted or entry.standing.pause:
        return replace(state, failed_deltas=0)
    return replace(state, failed_deltas=state.failed_deltas + (fault is not None))


def after_catching_up(
    state: WorkerState, restart: Restart, last: LogEntry, next_round_ends: int
) -> tuple[WorkerState, Restart]:
    """The state in which to go on from the entry `last`, and the restart as the entries on the way have made it."""
    if state.is_abandoned_by(last):
        restart = Restart(repeats_steps=True, forgets=True)
    # At least one step of the round is left, so that the worker has something to send.
    step = last.step if restart.repeats_steps else max(last.step, min(state.step, next_round_ends - 1))
    dropped = [(state.base_round, state.step)] if step < state.step else []
    dropped_steps = () if restart.forgets else (*state.dropped_steps, *dropped)
    return replace(state, step=step, base_round=last.round, dropped_steps=dropped_steps), restart
