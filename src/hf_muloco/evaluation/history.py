"""Curves and final metrics from a `Trainer`'s log history."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from hf_muloco.charts import panels

# The paper's estimate of a run's final validation loss.

ALPHA = 0.2


def smoothed_loss(
    steps: Iterable[int], losses: Iterable[float], sync_interval: int = 30, alpha: float = ALPHA
) -> float:
    """A time-weighted moving average of the losses measured at multiples of `sync_interval`.

    A loss measured `d` steps after the one before gets the weight `1 - exp(-alpha d / sync_interval)`. The average
    spans about five rounds, so on a short run that is still improving it lies above the last loss.

    Args:
        steps: When each loss was measured.
        losses: The validation losses.
        sync_interval: H.
        alpha: How fast older rounds are forgotten.

    Example:
        ```python
        final = smoothed_loss([30, 60, 90], [3.2, 3.0, 2.9])
        ```
    """
    steps, losses = list(steps), list(losses)
    if len(steps) != len(losses):
        raise ValueError(f"There are {len(steps)} steps but {len(losses)} losses.")
    if sync_interval < 1 or not alpha > 0:
        raise ValueError(f"sync_interval={sync_interval} must be 1 or more, and alpha={alpha} above 0.")
    points = sorted({step: loss for step, loss in zip(steps, losses, strict=True) if step % sync_interval == 0}.items())
    if not points:
        raise ValueError(f"No loss was measured at a multiple of sync_interval={sync_interval}.")
    previous, smoothed = points[0]
    for step, loss in points[1:]:
        weight = 1 - math.exp(-alpha * (step - previous) / sync_interval)
        previous, smoothed = step, weight * loss + (1 - weight) * smoothed
    return float(smoothed)


History = Sequence[dict[str, Any]]
PLOT_NAME = "loss.png"
# What `Trainer` and we log with an evaluation, and that says nothing of the model.
BOOKKEEPING = ("runtime", "_per_second", "_time", "weights_step", "num_tokens", "_mem_")


def metric_name(key: str) -> str:
    """`loss`, for each of the keys `loss`, `eval_loss` and `eval_all_sites_loss`."""
    return key.removeprefix("eval_").removeprefix("all_sites_")


def all_sites_key(metric: str) -> str:
    """The name under which the mean of an evaluation's metric over all sites is logged."""
    return f"eval_all_sites_{metric_name(metric)}"


def curve(history: History, name: str) -> dict[int, float]:
    """The first value logged under `name` at each step. A later one at the last step may be of other weights."""
    values: dict[int, float] = {}
    for entry in history:
        if name in entry:
            values.setdefault(entry["step"], entry[name])
    return values


def smoothed_from_history(
    history: History,
    sync_interval: int,
    sync_delay: int = 0,
    outer_schedule: Mapping[object, Collection[str]] | None = None,
) -> float | None:
    """None unless training was evaluated at the end of some round. Untrained weights, at step 0, do not count.

    An evaluation that waited `sync_delay` steps for a round's exchange to be applied counts for that round.
    The paper defines it for one H, so it is None too if `outer_schedule` changes that.
    """
    if any("sync_interval" in change for change in (outer_schedule or {}).values()):
        return None
    points = _losses_at_multiples(history, sync_interval, sync_delay)
    return smoothed_loss(points, points.values(), sync_interval) if points else None


def comparable_loss(history: History, intervals: Collection[int], sync_delay: int = 0) -> float | None:
    """A smoothed loss by which runs with any of these `intervals` can be compared.

    The paper's spans five of a run's own rounds, and so lags further behind a longer H. This one spans five of the
    shortest, and takes only the steps at which all of them end a round, and the final weights.
    """
    points = _losses_at_multiples(history, math.lcm(*intervals), sync_delay)
    points |= sorted(curve(history, "eval_loss").items())[-1:]
    return smoothed_loss(points, points.values(), 1, ALPHA / min(intervals)) if points else None


def _losses_at_multiples(history: History, interval: int, sync_delay: int) -> dict[int, float]:
    losses = curve(history, "eval_loss")
    points = {step - sync_delay: loss for step, loss in losses.items()} | losses
    return {step: loss for step, loss in points.items() if step > 0 and step % interval == 0}


def bits_per_byte(loss: float, num_targets: int, num_bytes: int) -> float:
    """From the mean loss in nats per predicted token."""
    return loss * num_targets / (num_bytes * math.log(2))


def plot_loss(history: History, path: Path | None = None) -> Any:
    """A figure of the training and validation losses, also saved to `path` if given."""
    figure, (axes,) = panels()
    validation = {entry["step"]: entry["eval_loss"] for entry in history if "eval_loss" in entry}
    for points, label, style in (
        (curve(history, "loss"), "training (worker 0)", {"alpha": 0.6, "linewidth": 1}),
        (validation, "validation (global weights)", {"marker": "o", "markersize": 3}),
    ):
        if points:
            axes.plot(list(points), list(points.values()), label=label, **style)
    axes.set(xlabel="inner step", ylabel="loss (nats per token)")
    if axes.lines:
        axes.legend(frameon=False)
    if path is not None:
        figure.savefig(path)
    return figure
