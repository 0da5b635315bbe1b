"""Which of a round's deltas count, and how much."""

import base64
import contextlib
import math
import statistics
import zlib
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hf_muloco.protocol.records import Delta, Fault, FaultKind, LogEntry, StrikeRecord
from hf_muloco.protocol.timetable import Timetable

# The signs of a sample of a delta's entries. They travel in its header, and show which deltas point the same way.

# With fewer workers than this, there is no majority that a delta could be compared with.
MAJORITY = 3
MOST_SIGNS = 2**14


def pack_signs(values: ArrayLike) -> str:
    signs = np.sign(np.nan_to_num(np.asarray(values))).astype(np.int8)
    return base64.b64encode(zlib.compress(signs.tobytes())).decode()


def unpack_signs(text: str) -> np.ndarray:
    """Empty if there are none, or if they cannot be read."""
    with contextlib.suppress(ValueError, zlib.error):
        return np.sign(np.frombuffer(zlib.decompressobj().decompress(base64.b64decode(text), MOST_SIGNS), np.int8))
    return np.empty(0, np.int8)


# Deltas that cannot count at all, and the proposal that is made of the others.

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
    finite = sorted((delta for delta in deltas if delta.norm is not None and delta.sequences), key=whole_round_norm)
    counted = []
    for delta in finite:
        others = [norm_beside(peer, delta) for peer in finite if peer is not delta]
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
    norms = [usual_norm(previous, fragment) for fragment in range(timetable.schedule.num_fragments)]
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
    """The entry that stops the run early, with the weights that `previous` left."""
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


# Bound what one delta can do, and name or leave out a worker that stays wrong.
# Each delta is compared with the others of its round, so most workers must be right. A round in which nothing is wrong
# is left exactly as it is.

# A worker is named at this many strikes, and left out at the next number of conclusive ones. The last is the most.
NAMED, LEFT_OUT, MOST_STRIKES = 2, 3, 5
# A worker that has not handed in for this many rounds is forgotten.
REMEMBERED_ROUNDS = 100
# A delta is scaled down if its norm is this many times the others'. That of a smaller batch may be up to twice that.
NORM_RATIO, SMALL_BATCH_RATIO = 4.0, 2.0
# Nor is it scaled down if its rate explains it, or below this share of that: about what noisy gradients make of a rate.
NOISY_SHARE = 0.25
# Others that move less than this share of it are idle, as without a reward. They are no measure for one that is not.
IDLE_SHARE = 0.05
# Directions are compared only between deltas whose norms are within this factor, or that their steps do not explain.
ALIKE_RATIO = 2.0
# A count of samples is not believed if it is this many times that of every other worker.
COUNT_RATIO = 100
# A delta is astray if it agrees with the others this much less than they do among themselves, and no more than
# chance would have it. The shortfall must be beyond chance too. Chance is counted in standard errors.
AGREEMENT_SHARE, BY_CHANCE, BEYOND_CHANCE = 0.3, 3.0, 4.0
# A delta mirrors the others if it disagrees with them by this share of how much they agree among themselves.
MIRROR_SHARE = 0.5
# A loss is high if it is above all others by this share of them, and by this much.
LOSS_SHARE, LOSS_MARGIN = 0.25, 0.3
# It is conclusive only if it is above theirs by this share, and as far above the worker's own lowest.
BROKEN_LOSS_SHARE = 1.0


class Agreement(NamedTuple):
    """The correlation of a delta's signs with the others', what theirs would lead one to expect, and their errors."""

    found: float
    expected: float
    error: float
    error_of_expected: float

    @property
    def falls_short(self) -> bool:
        is_beyond_chance = self.expected - self.found > BEYOND_CHANCE * math.hypot(self.error, self.error_of_expected)
        return is_beyond_chance and self.found < AGREEMENT_SHARE * self.expected

    @property
    def holds(self) -> bool:
        return bool(self.found > max(AGREEMENT_SHARE * self.expected, BY_CHANCE * self.error))

    @property
    def is_opposed(self) -> bool:
        return self.falls_short and self.found < -BY_CHANCE * self.error

    @property
    def is_mirrored(self) -> bool:
        return self.is_opposed and self.found < -MIRROR_SHARE * self.expected


class Finding(NamedTuple):
    reason: str
    #: Whether nothing that is honest explains it. Only then can it have a worker left out.
    is_conclusive: bool


class Judgement(NamedTuple):
    deltas: list[Delta]
    left_out: list[Fault]
    conduct: dict[str, StrikeRecord]


def judge(deltas: Sequence[Delta], previous: LogEntry, usual: float, acts: bool) -> Judgement:
    """For the finite deltas of the round after `previous`. `usual` is the norm of earlier rounds.

    Unless it `acts`, it only names workers.
    """
    conduct, number = previous.conduct, previous.round + 1
    plain = [replace(delta, signs="", discount=1.0, scale=1.0) for delta in deltas]
    trusted = [not is_named(conduct.get(delta.name)) for delta in deltas]
    trusted = trusted if 2 * sum(trusted) > len(trusted) else [True] * len(trusted)
    result = Judgement([], [], {name: c for name, c in conduct.items() if number - c.round < REMEMBERED_ROUNDS})
    for place, agreement in enumerate(_agreements(deltas, trusted)):
        delta = replace(plain[place], agrees=plain[place].own_data and agreement is not None and agreement.holds)
        others = [peer for n, peer in enumerate(plain) if n != place and trusted[n]]
        before = result.conduct.pop(delta.name, None) or StrikeRecord(number, None, 0.0, 0, 0, "")
        bounded, finding = _examine(delta, others, agreement, usual, previous)
        is_conclusive = finding is not None and finding.is_conclusive
        strikes, conclusive = _counted(before.strikes, finding is not None), _counted(before.conclusive, is_conclusive)
        if strikes:
            reason = finding.reason if finding else before.reason
            result.conduct[delta.name] = StrikeRecord(
                number, delta.loss, delta.norm or 0.0, strikes, conclusive, reason
            )
        if acts and finding and conclusive >= LEFT_OUT:
            result.left_out.append(fault(delta, f"it stays wrong: {finding.reason}", FaultKind.STAYS_WRONG))
        else:
            result.deltas.append(bounded if acts else delta)
    return result


def _counted(strikes: int, is_wrong: bool) -> int:
    return min(strikes + 1, MOST_STRIKES) if is_wrong else max(strikes - 1, 0)


def is_named(conduct: StrikeRecord | None) -> bool:
    return conduct is not None and conduct.strikes >= NAMED


def _examine(
    delta: Delta, others: Sequence[Delta], agreement: Agreement | None, usual: float, previous: LogEntry
) -> tuple[Delta, Finding | None]:
    """The delta within its bounds, and the weightiest thing that is wrong with it."""
    if not others:
        return delta, None
    has_majority, findings = len(others) + 1 >= MAJORITY, []
    # On data of its own, a worker may honestly have any loss, direction and norm.
    is_comparable = has_majority and not delta.own_data
    is_suspect = delta.name in previous.conduct and previous.conduct[delta.name].conclusive > 0
    norm = statistics.median_high(norm_beside(other, delta) for other in others)
    own = delta.norm or 0.0
    # A worker that has a reward or a fresh optimizer, among others that do not, goes its own way. So does the reverse.
    is_apart = own > ALIKE_RATIO * norm or ALIKE_RATIO * whole_round_norm(delta) < min(map(whole_round_norm, others))
    is_apart |= any(peer.loss == 0 for peer in (delta, *others))
    if (not is_apart or is_beyond_its_steps(delta)) and (reason := _disagrees_with_peers(delta, others, agreement)):
        is_conclusive = is_comparable or _has_turned(delta, others, agreement, previous, is_suspect)
        findings.append(
            Finding(reason + (", which its own data may explain" if not is_conclusive else ""), is_conclusive)
        )
        # One round without agreement may be chance, and must then leave a large batch its weight.
        if is_comparable and (is_suspect or (agreement and agreement.is_opposed) or _has_high_loss(delta, others)):
            delta = replace(delta, discount=min(1.0, statistics.median_high(e.claim for e in others) / delta.claim))
    norm = norm if has_majority else max(norm, usual)
    smaller = math.sqrt(statistics.median_high(map(_batch, others)) / _batch(delta))
    explained = delta.most_norm if norm < IDLE_SHARE * delta.norm_at_rate else delta.norm_at_rate
    if norm and own > max(NORM_RATIO * min(max(smaller, 1.0), SMALL_BATCH_RATIO) * norm, explained):
        reason = f"its norm is {own / norm:.0f} times the others'"
        findings.append(Finding(reason, is_comparable and is_beyond_its_steps(delta)))
        delta = replace(delta, scale=max(norm, NOISY_SHARE * delta.norm_at_rate) / own)
    if (ratio := _batch(delta) / max(map(_batch, others))) > COUNT_RATIO:
        findings.append(Finding(f"it claims {ratio:,.0f} times the samples of any other", False))
        if has_majority:
            believed = statistics.median_high(map(_batch, others)) / _batch(delta)
            delta = replace(delta, discount=min(delta.discount, believed))
    if not delta.own_data and (reason := _has_high_loss(delta, others)):
        # A loop that has always reported a larger figure, such as a sum, is not broken.
        trend = previous.trends.get(delta.name)
        is_broken = trend is not None and bool(
            _has_high_loss(delta, [*others, replace(delta, loss=trend.lowest)], BROKEN_LOSS_SHARE)
        )
        findings.append(Finding(reason, is_comparable and is_broken))
    return delta, max(findings, key=lambda each: each.is_conclusive, default=None)


def _has_turned(
    delta: Delta, others: Sequence[Delta], agreement: Agreement | None, previous: LogEntry, is_suspect: bool
) -> bool:
    """Whether a site has gone from agreeing with the others to mirroring them, while its loss is like theirs.

    A site with unlike data also comes to pull against the others. But it gets there gradually, and its loss shows it.
    """
    losses = [other.loss for other in others if other.loss]
    if agreement is None or not agreement.is_mirrored or not delta.loss or not losses:
        return False
    has_agreed = is_suspect or any(earlier.name == delta.name and earlier.agrees for earlier in previous.deltas)
    return has_agreed and min(losses) / (1 + LOSS_SHARE) <= delta.loss <= max(losses) * (1 + LOSS_SHARE)


def _batch(delta: Delta) -> float:
    """The sequences of a whole round at this worker's pace."""
    return delta.sequences / min(1.0, delta.share or 1.0)


def _has_high_loss(delta: Delta, others: Sequence[Delta], share: float = LOSS_SHARE) -> str | None:
    losses = [other.loss for other in others if other.loss is not None]
    if (
        delta.loss is None
        or not losses
        or delta.loss - max(losses) <= share * max(abs(max(losses)), LOSS_MARGIN / LOSS_SHARE)
    ):
        return None
    return f"its loss is {delta.loss:.3g}, and the others' {statistics.median_high(losses):.3g}"


def _disagrees_with_peers(delta: Delta, others: Sequence[Delta], agreement: Agreement | None) -> str | None:
    if agreement is None or not agreement.falls_short:
        return None
    if agreement.is_opposed:
        return "its deltas point against the others'"
    if not delta.own_data and (agreement.found < BY_CHANCE * agreement.error or _has_high_loss(delta, others)):
        return "its deltas have nothing in common with the others'"
    return None


def _agreements(deltas: Sequence[Delta], trusted: Sequence[bool]) -> list[Agreement | None]:
    """Each delta's with the trusted ones. None where there are too few samples to compare."""
    samples = [unpack_signs(delta.signs) for delta in deltas]
    lengths = Counter(len(sample) for sample in samples if sample.any())
    found: list[Agreement | None] = [None] * len(deltas)
    if not lengths:
        return found
    places = [
        place for place, sample in enumerate(samples) if sample.any() and len(sample) == lengths.most_common(1)[0][0]
    ]
    rows = np.stack([samples[place] for place in places]).astype(np.float32)
    nonzero = np.abs(rows).sum(1)
    correlations = rows @ rows.T / np.sqrt(np.outer(nonzero, nonzero))
    np.fill_diagonal(correlations, 0.0)
    counts = np.array([deltas[place].sequences for place in places], np.float64)
    for row, place in enumerate(places):
        is_other = np.array([trusted[each] and each != place for each in places])
        # A delta from fewer sequences has more noise in it, so it agrees less with any other, by this factor at worst.
        strengths = np.sqrt(np.minimum(1.0, counts / counts.max(where=is_other, initial=1)))
        others = strengths * is_other
        if np.count_nonzero(others) + 1 >= MAJORITY:
            squares = others**2
            pairs = squares.sum() ** 2 - squares @ squares
            found[place] = Agreement(
                found=correlations[row] @ others / squares.sum(),
                expected=strengths[row] * (others @ correlations @ others) / pairs,
                error=1 / math.sqrt(nonzero[row] * squares.sum()),
                error_of_expected=strengths[row] * math.sqrt(2 / (nonzero[row] * pairs)),
            )
    return found
