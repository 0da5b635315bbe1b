"""The paper's estimate of a run's final validation loss."""

import math
from collections.abc import Iterable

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
