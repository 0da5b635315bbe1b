"""Scaling laws: a table of final losses, its power law in compute, and the batch sizes that follow."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.optimize import least_squares

from hf_muloco.disk import decode_file

Key = TypeVar("Key", bound=Hashable)


# A table of final losses, as `hf-muloco sweep` writes it or a spreadsheet saves it.

MAX_TABLE_BYTES, MAX_TITLE_ROWS = 2**24, 20
REQUIRED = ("method", "parameters", "tokens", "loss")
ALIASES = {"num_workers": "workers", "k": "workers", "batch_size": "global_batch_size", "smoothed_loss": "loss"}
# Columns that do not tell one setting from another.
OUTCOMES = ("loss", "final_loss", "seed", "run")
GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' \u00a0\u202f\u2019])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]0+)?")


class Run(NamedTuple):
    size: str
    method: str
    workers: int
    parameters: float
    tokens: float
    loss: float
    batch: float | None
    #: The row's other cells. Runs that agree in these are seeds of one setting.
    setting: tuple[str, ...] = ()

    @property
    def compute(self) -> float:
        return 6 * self.parameters * self.tokens


def read_losses(path: Path) -> tuple[list[Run], int]:
    """The runs, and how many rows were left out because they have no finite loss."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise ValueError(f"{path} is larger than {MAX_TABLE_BYTES >> 20} MiB, the limit for a table of losses.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook. Save it as CSV.")
    try:
        text = decode_file(raw, str(path))
    except ValueError:
        # A title or a note may be in any code page. A label is refused below, and no number can hold such a byte.
        text = raw.replace(b"\xa0", b" ").decode("ascii", "replace")
    header, rows = _find_table(text, path)
    runs, skipped = [], 0
    for line, row in rows:
        cells = dict.fromkeys(header, "") | dict(zip(header, map(str.strip, row), strict=False))
        if not any(cells.values()) or [_column(cell) for cell in row] == header:
            continue
        try:
            if any(cell.strip() for cell in row[len(header) :]) or len(row) <= max(map(header.index, REQUIRED)):
                raise ValueError(f"{len(row)} cells under {len(header)} columns. Quote cells that hold the separator.")
            if cells["loss"].lower() in ("", "nan", "inf", "n/a", "na", "#n/a", "-"):
                skipped += 1
            else:
                runs.append(_run(cells))
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return runs, skipped


def _column(cell: str) -> str:
    name = re.sub(r"[\s-]+", "_", cell.strip().strip("\ufeff").lower())
    return ALIASES.get(name, name)


def _find_table(text: str, path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    best: list[str] = []
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            for _, row in zip(range(MAX_TITLE_ROWS), reader, strict=False):
                header = [_column(cell) for cell in row]
                if set(REQUIRED) <= set(header):
                    if twice := [name for name in header if name and header.count(name) > 1]:
                        raise ValueError(f"{path}, line {reader.line_num}: there are two {twice[0]!r} columns.")
                    rows = [(reader.line_num, row) for row in reader]
                    _refuse_joined_rows(rows, separator, path)
                    return header, rows
                best = max(best, header, key=lambda names: len(set(names) & set(REQUIRED)))
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: not CSV: {error}.") from None
    missing = ", ".join(name for name in REQUIRED if name not in best)
    raise ValueError(f"{path} has no column called {missing}. A table of losses needs {', '.join(REQUIRED)}.")


def _refuse_joined_rows(rows: list[tuple[int, list[str]]], separator: str, path: Path) -> None:
    """A stray quote runs on to the next one, and takes the rows between into its cell."""
    for line, row in rows:
        inner_lines = (line for cell in row for line in cell.splitlines()[1:])
        if any(line.count(separator) >= len(REQUIRED) - 1 for line in inner_lines):
            raise ValueError(f"{path}, up to line {line}: a quote joins several rows. Remove it, or close it.")


def _number(cells: Mapping[str, str], name: str, whole: bool = True) -> float:
    """Counts may have their thousands grouped. Any number may have a decimal comma."""
    text = cells[name].lstrip("'")
    if whole and (match := GROUPED.fullmatch(text)):
        text = text.replace(match[1], "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf or (whole and not value.is_integer()):
        raise ValueError(f"{name} is {cells[name]!r:.40}, not a {'whole ' if whole else ''}number above 0.")
    return value


def _run(cells: Mapping[str, str]) -> Run:
    if not cells["method"]:
        raise ValueError("the method is empty.")
    if "\ufffd" in cells["method"] + cells.get("size", ""):
        raise ValueError("a label is not valid UTF-8. The file may use a Windows code page: save it as UTF-8.")
    parameters = _number(cells, "parameters")
    return Run(
        size=cells.get("size", "").lower().replace(",", ".") or f"{parameters:.0f}",
        method=cells["method"].lower(),
        workers=int(_number(cells, "workers")) if cells.get("workers") else 1,
        parameters=parameters,
        tokens=_number(cells, "tokens"),
        loss=_number(cells, "loss", whole=False),
        batch=_number(cells, "global_batch_size") if cells.get("global_batch_size") else None,
        setting=tuple(cell.lower() for name, cell in cells.items() if name not in OUTCOMES),
    )


def write_losses(path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in rows:
            cells = (row.get(name) for name in columns)
            writer.writerow(f"'{c}" if isinstance(c, str) and re.match(r"\s*[=+@-]", c) else c for c in cells)


# Loss as a power law in compute, `L(C) = a C^alpha + floor`, fitted as the paper does.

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
    return min((seed[0]._replace(loss=fmean(run.loss for run in seed)) for seed in seeds), key=lambda run: run.loss)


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


# Optimal and critical batch sizes, and the training time to a given loss that follows from them.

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
    for size in sizes:
        curves.setdefault((size.method, size.workers), []).append(size)
    return {
        key: curve for key, curve in curves.items() if max(e.tokens for e in curve) > 1.1 * min(e.tokens for e in curve)
    }


def batch_laws(sizes: Iterable[BatchSizes]) -> list[dict[str, Any]]:
    """`B = a D^alpha` in the tokens `D`, for both batch sizes, wherever two token budgets were tried."""
    laws = []
    for (method, workers), curve in _curves(sizes).items():
        for kind in ("optimal", "critical"):
            a, alpha = power_law([point.tokens for point in curve], [getattr(point, kind) for point in curve])
            laws.append({"method": method, "workers": workers, "batch": kind, "a": a, "alpha": alpha})
    return laws


def time_ratios(laws: Sequence[Law], sizes: Iterable[BatchSizes], baseline: str, loss: float) -> list[dict[str, Any]]:
    """How many times sooner than `baseline` each method reaches `loss`, when time is `C / B_crit(C)`.

    The ratio is the product of two factors: the compute saved, and the larger critical batch.
    """
    curves, needs = _curves(sizes), {}
    for law in laws:
        if (curve := curves.get((law.method, law.workers))) and law.alpha < -1e-3 and loss > law.floor:
            a, alpha = power_law([point.compute for point in curve], [point.critical for point in curve])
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
