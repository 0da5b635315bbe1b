"""Loss as a power law in compute, `L(C) = a C^alpha + floor`, fitted as the paper does."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.optimize import least_squares

from hf_muloco.scaling.losses import Run

Key = TypeVar("Key", bound=Hashable)
HUBER_DELTA, RESTARTS = 1e-3, 12
#: No floor; a floor for each method and K; one floor for all.
PLAIN, OWN_FLOOR, SHARED_FLOOR = FORMS = ("plain", "own_floor", "shared_floor")
# Runs whose compute differs by less than this are at one scale: a token budget is rounded to whole batches.
SCALE_TOLERANCE = 0.02


class Law(NamedTuple):
    method: str
    workers: int
    a: float
    alpha: float
    floor: float

    def loss(self, compute: float) -> float:
        return self.a * compute**self.alpha + self.floor

    def compute(self, loss: float) -> float:
        """The FLOPs that reach `loss`, which must lie above the floor."""
        return ((loss - self.floor) / self.a) ** (1 / self.alpha)


def grouped(runs: Iterable[Run], key: Callable[[Run], Key]) -> dict[Key, list[Run]]:
    groups: dict[Key, list[Run]] = defaultdict(list)
    for run in runs:
        groups[key(run)].append(run)
    return dict(groups)


def by_scale(runs: Iterable[Run]) -> list[list[Run]]:
    """Runs of one method, K, model and token budget, the smallest scale first."""
    scales: list[list[Run]] = []
    for group in grouped(
        sorted(runs, key=lambda run: run.compute), lambda r: (r.method, r.workers, r.parameters)
    ).values():
        scales.append([])
        for run in group:
            if scales[-1] and run.compute > scales[-1][0].compute * (1 + SCALE_TOLERANCE):
                scales.append([])
            scales[-1].append(run)
    return scales


def best_run(runs: Iterable[Run]) -> Run:
    """The setting with the lowest mean loss over its seeds."""
    seeds = grouped(runs, lambda run: (run.batch, run.setting)).values()
    return min((each[0]._replace(loss=fmean(run.loss for run in each)) for each in seeds), key=lambda run: run.loss)


def fit_laws(points: Sequence[Run], form: str = SHARED_FLOOR) -> list[Law]:
    """One law for each method and K: the best of several starts, under a Huber loss on `log L`."""
    curves = grouped(points, lambda run: (run.method, run.workers))
    sizes = {key: len({run.compute for run in curve}) for key, curve in curves.items()}
    needed = 3 if form == OWN_FLOOR else 2
    if not sizes or min(sizes.values()) < needed or (form == SHARED_FLOOR and max(sizes.values()) < 3):
        method, workers = min(sizes, key=sizes.__getitem__, default=("any method", 1))
        raise ValueError(
            f"Too few points: {method} with {workers} worker(s) has losses at {sizes.get((method, workers), 0)} model "
            "size(s). Each law needs 2 sizes, and a floor needs one with 3."
        )
    if form == SHARED_FLOOR:
        return _fit(list(curves.values()), with_floor=True)
    return [law for curve in curves.values() for law in _fit([curve], with_floor=form == OWN_FLOOR)]


def _fit(curves: Sequence[Sequence[Run]], with_floor: bool) -> list[Law]:
    owner = np.array([number for number, curve in enumerate(curves) for _ in curve])
    x, y = np.log([(run.compute, run.loss) for curve in curves for run in curve]).T
    # Measured from the middle, the intercept and the slope barely depend on each other.
    centre = x.mean()
    lowest = math.exp(y.min())
    rows = np.arange(len(x))
    x -= centre

    def parts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        power = np.exp(np.minimum(theta[1 + 2 * owner] + theta[2 + 2 * owner] * x, 50.0))
        return power, power + with_floor * theta[0]

    def jacobian(theta: np.ndarray) -> np.ndarray:
        (power, total), matrix = parts(theta), np.zeros((len(x), len(theta)))
        matrix[:, 0] = with_floor / total
        matrix[rows, 1 + 2 * owner], matrix[rows, 2 + 2 * owner] = power / total, x * power / total
        return matrix

    free = np.full(2 * len(curves), np.inf)
    results = []
    for floor in np.linspace(0.02, 0.98, RESTARTS) * lowest if with_floor else [0.0]:
        lines = [np.polyfit(x[owner == n], np.log(np.exp(y[owner == n]) - floor), 1)[::-1] for n in range(len(curves))]
        results.append(
            least_squares(
                lambda theta: np.log(parts(theta)[1]) - y,
                np.concatenate([[floor], *lines]),
                jacobian,
                bounds=([0, *-free], [lowest, *free]),
                loss="huber",
                f_scale=HUBER_DELTA,
                x_scale="jac",
                ftol=1e-12,
                gtol=1e-12,
                max_nfev=400,
            )
        )
    floor, *theta = map(float, min(results, key=lambda result: result.cost).x)
    return [
        Law(curve[0].method, curve[0].workers, math.exp(min(level - slope * centre, 700)), slope, with_floor * floor)
        for curve, level, slope in zip(curves, theta[::2], theta[1::2], strict=True)
    ]


def residuals(laws: Iterable[Law], points: Iterable[Run]) -> list[tuple[Run, float]]:
    """`log(measured / predicted)` for each point that has a law."""
    by_key = {(law.method, law.workers): law for law in laws}
    known = ((run, by_key.get((run.method, run.workers))) for run in points)
    return [(run, math.log(run.loss / law.loss(run.compute))) for run, law in known if law]


def power_law(x: Sequence[float], y: Sequence[float]) -> tuple[float, float]:
    """`(a, alpha)` of the least-squares line through `log y` against `log x`."""
    slope, level = np.polyfit(np.log(x), np.log(y), 1)
    return math.exp(level), float(slope)
