"""Optimal and critical batch sizes, and the training time to a given loss that follows from them."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from hf_muloco.scaling.laws import Law, best_run, by_scale, grouped, power_law
from hf_muloco.scaling.losses import Run

# The critical batch is the largest whose loss is within this share of the best.
CRITICAL_TOLERANCE = 0.01


class BatchSizes(NamedTuple):
    method: str
    workers: int
    size: str
    tokens: float
    compute: float
    optimal: float
    critical: float
    #: No larger batch was tried, so the true critical batch may be larger.
    on_edge: bool


def batch_sizes(runs: Iterable[Run]) -> list[BatchSizes]:
    """For each method, K and scale at which more than one batch size was tried."""
    found = []
    for scale in by_scale(run for run in runs if run.batch):
        tuned = {batch or 0: best_run(group) for batch, group in grouped(scale, lambda run: run.batch).items()}
        if len(tuned) > 1:
            optimal = min(tuned, key=lambda batch: tuned[batch].loss)
            best = tuned[optimal]
            critical = max(batch for batch, run in tuned.items() if run.loss <= best.loss * (1 + CRITICAL_TOLERANCE))
            edge = critical == max(tuned)
            found.append(
                BatchSizes(best.method, best.workers, best.size, best.tokens, best.compute, optimal, critical, edge)
            )
    return sorted(found, key=lambda each: (each.method, each.workers, each.compute))


def _curves(sizes: Iterable[BatchSizes]) -> dict[tuple[str, int], list[BatchSizes]]:
    curves: dict[tuple[str, int], list[BatchSizes]] = {}
    for each in sizes:
        curves.setdefault((each.method, each.workers), []).append(each)
    return {
        key: curve for key, curve in curves.items() if max(e.tokens for e in curve) > 1.1 * min(e.tokens for e in curve)
    }


def batch_laws(sizes: Iterable[BatchSizes]) -> list[dict[str, Any]]:
    """`B = a D^alpha` in the tokens `D`, for both batch sizes, wherever two token budgets were tried."""
    laws = []
    for (method, workers), curve in _curves(sizes).items():
        for kind in ("optimal", "critical"):
            a, alpha = power_law([each.tokens for each in curve], [getattr(each, kind) for each in curve])
            laws.append({"method": method, "workers": workers, "batch": kind, "a": a, "alpha": alpha})
    return laws


def time_ratios(laws: Sequence[Law], sizes: Iterable[BatchSizes], baseline: str, loss: float) -> list[dict[str, Any]]:
    """How many times sooner than `baseline` each method reaches `loss`, when time is `C / B_crit(C)`.

    The ratio is the product of two factors: the compute saved, and the larger critical batch.
    """
    curves, needs = _curves(sizes), {}
    for law in laws:
        if (curve := curves.get((law.method, law.workers))) and law.alpha < -1e-3 and loss > law.floor:
            a, alpha = power_law([each.compute for each in curve], [each.critical for each in curve])
            needs[law.method, law.workers] = law.compute(loss), a * law.compute(loss) ** alpha
    if (baseline, 1) not in needs:
        return []
    base_compute, base_batch = needs[baseline, 1]
    return [
        {
            "method": method,
            "workers": workers,
            "loss": loss,
            "time_ratio": base_compute / compute * batch / base_batch,
            "compute_factor": base_compute / compute,
            "batch_factor": batch / base_batch,
        }
        for (method, workers), (compute, batch) in needs.items()
    ]
