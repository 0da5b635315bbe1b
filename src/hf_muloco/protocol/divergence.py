"""Notice that a run has blown up, from what its log holds.

Each worker's loss is compared with its own past, so a site with harder data that joins is no alarm.
"""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from hf_muloco.protocol import outliers
from hf_muloco.protocol.outliers import REMEMBERED_ROUNDS
from hf_muloco.protocol.records import Delta, FaultKind, LogEntry, Trend

# Nothing is unusual before a worker has had this many rounds. A loss must then stay high for the second number.
SETTLING_ROUNDS, HIGH_ROUNDS = 4, 2
# A loss is high if it is above its lowest by this share, by this much, and by this many of its usual rises.
LOSS_SHARE, LOSS_MARGIN, USUAL_RISES = 0.25, 0.3, 12
SMOOTHING, RISE_MEMORY = 0.7, 20
# The deltas have blown up if most have this many times the usual norm, beyond what a higher rate or H explains,
# and more than their own steps can.
NORM_RATIO = 5.0


class Divergence(NamedTuple):
    reason: str
    #: The last entry whose weights are known to be good.
    good_round: int


def follow_losses(previous: LogEntry, entry: LogEntry) -> dict[str, Trend]:
    trends = {
        name: trend
        for name, trend in previous.trends.items()
        if entry.round - trend.round < REMEMBERED_ROUNDS or name in entry.conduct
    }
    # A new site pulls the model towards its own data, and the others' losses then rise for a good reason.
    if any(delta.own_data and delta.name not in trends and delta.loss for delta in entry.deltas):
        trends = {}
    for delta in entry.deltas:
        # A loss of exactly 0 is that of a round without a reward or a target, and says nothing of the weights.
        if delta.loss:
            trends[delta.name] = _follow(trends.get(delta.name), delta.loss, entry.round)
    return trends


def _follow(trend: Trend | None, loss: float, number: int) -> Trend:
    if trend is None:
        return Trend(number, 1, _short(loss), _short(loss), _short(loss), 0.0, 0, number)
    allowed = max(LOSS_SHARE * abs(trend.lowest), LOSS_MARGIN, USUAL_RISES * trend.usual_rise)
    is_high = trend.rounds >= SETTLING_ROUNDS and loss - trend.lowest > allowed
    # Rises that belong to the blow-up must not make it look usual, and a single spike must count once it has passed.
    if is_high:
        rise = trend.usual_rise
    else:
        change = abs(loss - trend.loss) if trend.high_rounds else max(0.0, loss - trend.loss)
        rise = trend.usual_rise + (change - trend.usual_rise) / min(trend.rounds, RISE_MEMORY)
    smoothed = SMOOTHING * trend.smoothed + (1 - SMOOTHING) * loss
    is_good = loss - trend.lowest <= allowed / 4 or trend.rounds < SETTLING_ROUNDS
    return Trend(
        round=number,
        rounds=trend.rounds + 1,
        loss=_short(loss),
        smoothed=_short(smoothed),
        lowest=_short(min(trend.lowest, smoothed)),
        usual_rise=_short(rise),
        high_rounds=(trend.high_rounds + 1) * is_high,
        good_round=number if is_good else trend.good_round,
    )


def _short(value: float) -> float:
    """Every entry of the log repeats it."""
    return float(f"{value:.4g}")


def find(previous: LogEntry, entry: LogEntry, growth: float) -> Divergence | None:
    """`entry` has its trends. `growth` is how many times longer its round was than the one before."""
    return _of_losses(entry) or _of_norms(previous, entry, growth) or _of_faults(previous, entry)


def _of_losses(entry: LogEntry) -> Divergence | None:
    trends = [entry.trends[delta.name] for delta in entry.deltas if delta.loss]
    high = [trend for trend in trends if trend.high_rounds >= HIGH_ROUNDS]
    if 2 * len(high) <= len(trends):
        return None
    now, before = statistics.fmean(trend.loss for trend in high), statistics.fmean(trend.lowest for trend in high)
    # A round's loss is that of the weights which the round before it left.
    return Divergence(f"its loss has risen from {before:.3g} to {now:.3g}", min(trend.good_round for trend in high) - 1)


def _of_norms(previous: LogEntry, entry: LogEntry, growth: float) -> Divergence | None:
    usual = outliers.usual_norm(previous, entry.fragment)
    if not (usual and entry.deltas and previous.deltas) or entry.round < SETTLING_ROUNDS:
        return None
    rates = [_mean_rate(side.deltas) for side in (previous, entry)]
    if rates[0] is not None and rates[1] is not None and rates[1] > rates[0]:
        if not rates[0]:
            return None
        growth *= rates[1] / rates[0]
    # Not scaled up to a whole round: a short one's first steps go further than its share.
    norm = statistics.median_low(delta.norm or 0.0 for delta in entry.deltas)
    unexplained = sum(map(outliers.is_beyond_its_steps, entry.deltas))
    if norm <= NORM_RATIO * usual * growth or 2 * unexplained <= len(entry.deltas):
        return None
    return Divergence(f"its workers' deltas have {norm / usual:.0f} times their usual norm", previous.round - 1)


def _mean_rate(deltas: Sequence[Delta]) -> float | None:
    rates = [delta.learning_rate for delta in deltas if delta.learning_rate is not None]
    return statistics.fmean(rates) if rates else None


def _of_faults(previous: LogEntry, entry: LogEntry) -> Divergence | None:
    """A lone worker whose deltas are not finite is not told from its run, and stops by itself."""

    def is_broken(entry: LogEntry) -> bool:
        stops = [fault.kind for fault in entry.left_out] == [FaultKind.NON_FINITE]
        return bool(not entry.deltas and entry.left_out and all(f.breaks_weights for f in entry.left_out) and not stops)

    if not (is_broken(previous) and is_broken(entry)):
        return None
    return Divergence("the deltas of all its workers are not finite, or wildly large", previous.round - 2)
