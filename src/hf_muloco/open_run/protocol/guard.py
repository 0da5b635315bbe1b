"""Bound what one delta can do, and name or leave out a worker that stays wrong. It reads nothing and writes nothing.

Each delta is compared with the others of its round, so most workers must be right. A round in which nothing is wrong
is left exactly as it is.
"""

import math
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hf_muloco.open_run.protocol import signs
from hf_muloco.open_run.protocol.judging import fault, is_beyond_its_steps, norm_beside, whole_round_norm
from hf_muloco.open_run.protocol.records import Delta, Fault, FaultKind, LogEntry, StrikeRecord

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
        return self.found > max(AGREEMENT_SHARE * self.expected, BY_CHANCE * self.error)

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
        others = [each for n, each in enumerate(plain) if n != place and trusted[n]]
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
    has_majority, findings = len(others) + 1 >= signs.MAJORITY, []
    # On data of its own, a worker may honestly have any loss, direction and norm.
    is_comparable = has_majority and not delta.own_data
    is_suspect = delta.name in previous.conduct and previous.conduct[delta.name].conclusive > 0
    norm = statistics.median_high(norm_beside(each, delta) for each in others)
    own = delta.norm or 0.0
    # A worker that has a reward or a fresh optimizer, among others that do not, goes its own way. So does the reverse.
    is_apart = own > ALIKE_RATIO * norm or ALIKE_RATIO * whole_round_norm(delta) < min(map(whole_round_norm, others))
    is_apart |= any(each.loss == 0 for each in (delta, *others))
    if (not is_apart or is_beyond_its_steps(delta)) and (reason := _disagrees_with_peers(delta, others, agreement)):
        is_conclusive = is_comparable or _has_turned(delta, others, agreement, previous, is_suspect)
        findings.append(Finding(reason + ", which its own data may explain" * (not is_conclusive), is_conclusive))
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
    losses = [each.loss for each in others if each.loss is not None]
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
    samples = [signs.unpack(delta.signs) for delta in deltas]
    lengths = Counter(len(each) for each in samples if each.any())
    found: list[Agreement | None] = [None] * len(deltas)
    if not lengths:
        return found
    places = [place for place, each in enumerate(samples) if each.any() and len(each) == lengths.most_common(1)[0][0]]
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
        if np.count_nonzero(others) + 1 >= signs.MAJORITY:
            squares = others**2
            pairs = squares.sum() ** 2 - squares @ squares
            found[place] = Agreement(
                found=correlations[row] @ others / squares.sum(),
                expected=strengths[row] * (others @ correlations @ others) / pairs,
                error=1 / math.sqrt(nonzero[row] * squares.sum()),
                error_of_expected=strengths[row] * math.sqrt(2 / (nonzero[row] * pairs)),
            )
    return found
