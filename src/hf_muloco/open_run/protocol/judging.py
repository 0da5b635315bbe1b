"""Which of a round's deltas count, and all else that a decision records. It reads nothing and writes nothing."""

import statistics
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

from hf_muloco.open_run.protocol.records import Delta, Fault, FaultKind, LogEntry
from hf_muloco.open_run.protocol.timetable import Timetable

# A delta is left out if its norm is this many times that of the others and of the rounds before, and more than its
# own steps can explain. Peers and earlier rounds alone are no measure: they can honestly be near zero.
MAX_NORM_RATIO = 20.0
# How much of the usual norm is remembered from round to round. It must outlast a dip in the rate.
MEMORY = 0.9
# If the optimizer's rate limits nothing, this share of the weights' norm is never unusual.
HARMLESS = 0.005
# A worker's rate explains its norm up to this many times the others' rate. Beyond that, the rate is the fault.
RATE_RATIO = 2.0
NOT_FINITE = "it is not finite"


def fault(delta: Delta, reason: str, kind: FaultKind = FaultKind.DAMAGED) -> Fault:
    return Fault(delta.seat, delta.term, delta.name, reason, kind)


def whole_round_norm(delta: Delta) -> float:
    """The most that the norm would have been, had the worker not been cut short."""
    return (delta.norm or 0.0) / min(1.0, delta.share or 1.0)


def norm_beside(other: Delta, delta: Delta) -> float:
    """The `whole_round_norm` of `other`, for comparing `delta` with. In a warm-up, a short round has a lower rate."""
    if other.share < delta.share and other.learning_rate and delta.learning_rate:
        return whole_round_norm(other) * max(1.0, delta.learning_rate / other.learning_rate)
    return whole_round_norm(other)


def with_explained_norms(deltas: Sequence[Delta], weights_norm: float) -> list[Delta]:
    """The deltas, with the norms that count as explained by each one's own steps."""
    found = []
    for delta in deltas:
        rates = [
            each.learning_rate
            for each in deltas
            if each is not delta and each.learning_rate and each.share >= delta.share
        ]
        believed = min(1.0, RATE_RATIO * max(rates) / delta.learning_rate) if rates and delta.learning_rate else 1.0
        at_rate, most = believed * delta.norm_at_rate, believed * delta.most_norm
        if not most:
            at_rate, most = HARMLESS * weights_norm, MAX_NORM_RATIO * HARMLESS * weights_norm
        # Every entry of the log has them, so they are kept short.
        found.append(replace(delta, norm_at_rate=float(f"{at_rate:.4g}"), most_norm=float(f"{most:.4g}")))
    return found


def is_beyond_its_steps(delta: Delta) -> bool:
    return (delta.norm or 0.0) > delta.most_norm


def reject_outliers(deltas: Sequence[Delta], usual: float, weights_norm: float) -> tuple[list[Delta], list[Fault]]:
    """The deltas that can count, and the faults of the others. A delta of no sequences is neither."""
    faults = [fault(delta, NOT_FINITE, FaultKind.NON_FINITE) for delta in deltas if delta.norm is None]
    finite = sorted((each for each in deltas if each.norm is not None and each.sequences), key=whole_round_norm)
    counted = []
    for delta in finite:
        others = [norm_beside(each, delta) for each in finite if each is not delta]
        reference = max(usual, statistics.median_low(others or [0.0])) or weights_norm
        if reference and (delta.norm or 0.0) > MAX_NORM_RATIO * reference and is_beyond_its_steps(delta):
            reason = f"it is wildly large: a norm of {delta.norm:.3g}, where {reference:.3g} is usual"
            faults.append(fault(delta, reason, FaultKind.TOO_LARGE))
        else:
            counted.append(delta)
    return sorted(counted, key=lambda delta: delta.seat), faults


def usual_norm(previous: LogEntry, fragment: int) -> float:
    return previous.usual_norms[fragment] if fragment < len(previous.usual_norms) else 0.0


def propose(
    previous: LogEntry,
    timetable: Timetable,
    attempt: int,
    deltas: list[Delta],
    faults: list[Fault],
    present: Collection[int],
) -> LogEntry:
    """The step after `previous` with these `deltas`. Those from the seats that are `present` share the work."""
    number, moved = previous.round + 1, LogEntry(deltas=deltas).places
    fragment, votes = timetable.fragment(number), Counter(delta.digest for delta in deltas).most_common(2)
    digest = votes[0][0] if votes else ""
    staying = [delta for delta in deltas if delta.seat in present]
    writer = max(
        staying,
        key=lambda d: (
            d.digest == digest,
            d.can_snapshot,
            d.duties,
            d.share >= 1,
            d.seat == previous.writer,
            -d.seconds,
        ),
        default=None,
    )
    norms = [usual_norm(previous, each) for each in range(timetable.schedule.num_fragments)]
    if deltas:
        norms[fragment] = max(MEMORY * norms[fragment], statistics.median_low(map(whole_round_norm, deltas)))
    return LogEntry(
        round=number,
        step=timetable.step(number),
        fragment=fragment,
        attempt=attempt,
        deltas=deltas,
        left_out=faults,
        resting=sorted((place for key, place in previous.places.items() if key not in moved), key=lambda p: p.seat),
        reducers=[delta.seat for delta in staying],
        digest=digest,
        tied=len(votes) == 2 and votes[0][1] == votes[1][1],
        writer=writer.seat if writer else None,
        tokens=previous.tokens + sum(delta.tokens for delta in deltas),
        usual_norms=norms,
        standing=previous.standing,
        kept=previous.kept,
    )


def end_after(previous: LogEntry, writer: int) -> LogEntry:
    """The decision that stops the run early, with the weights that `previous` left."""
    return LogEntry(
        round=previous.round + 1,
        step=previous.step,
        resting=list(previous.places.values()),
        writer=writer,
        tokens=previous.tokens,
        usual_norms=previous.usual_norms,
        ends_run=True,
        standing=previous.standing,
        kept=previous.kept,
    )
