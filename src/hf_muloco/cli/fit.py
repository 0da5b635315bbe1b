"""Fit L(C), with C = 6 x parameters x tokens, to a table of losses; and critical batch sizes, where batches vary.

The table needs the columns method, parameters, tokens and loss. It may have size, workers and global_batch_size.
"""

import contextlib
import json
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from hf_muloco.cli.parsing import Parser, positive
from hf_muloco.paper import PAPER_LOSSES
from hf_muloco.scaling import laws
from hf_muloco.scaling.laws import Run, read_losses
from hf_muloco.units import table

logger = logging.getLogger(__name__)
FORM_NAMES = {laws.PLAIN: "a C^alpha", laws.OWN_FLOOR: "a C^alpha + own floor", laws.SHARED_FLOOR: "a C^alpha + L0"}


def _parse(argv: Sequence[str]) -> Any:
    parser = Parser("fit", __doc__)
    parser.add_argument("file", help="a CSV file, or `paper` for the paper's losses")
    parser.add_argument("--hold_out", metavar="SIZE", type=str.lower, help="keep this size out of the reported laws")
    parser.add_argument("--baseline", default="adamw", type=str.lower, help="for the time ratio; default: adamw")
    parser.add_argument("--loss", type=positive(float), help="for the time ratio; default: the baseline's best")
    parser.add_argument("--json", action="store_true")
    return parser.parse_args(argv)


def _with_enough(points: Sequence[Run], count: int) -> list[Run]:
    curves = laws.grouped(points, lambda run: (run.method, run.workers)).values()
    return [run for curve in curves if len(curve) >= count for run in curve]


def _form(form: str, fitted: Sequence[Run], smaller: Sequence[Run], held: Sequence[Run]) -> dict[str, Any]:
    """The laws of one form, and how well those fitted without the held-out size predict it."""
    needed = 3 if form == laws.OWN_FLOOR else 2
    found = laws.fit_laws(_with_enough(fitted, needed), form)
    report = {
        "laws": [law._asdict() for law in found],
        "residual": fmean(abs(value) for _, value in laws.residuals(found, fitted)),
        "held_out_residual": None,
        "held_out": [],
    }
    with contextlib.suppress(ValueError):
        blind = found if smaller == fitted else laws.fit_laws(_with_enough(smaller, needed), form)
        if misses := laws.residuals(blind, held):
            report["held_out_residual"] = fmean(abs(value) for _, value in misses)
            report["held_out"] = [
                {"method": run.method, "workers": run.workers, "loss": run.loss, "residual": value}
                for run, value in misses
            ]
    return report


def fit(runs: Sequence[Run], hold_out: str | None, baseline: str, loss: float | None) -> dict[str, Any]:
    """What `--json` prints. With too few sizes for a law, only the batch sizes, if those vary."""
    points = [laws.best_run(scale) for scale in laws.by_scale(runs)]
    names = list(dict.fromkeys(run.size for run in sorted(points, key=lambda run: run.parameters)))
    if hold_out and hold_out not in names:
        raise ValueError(f"There is no size {hold_out!r} to hold out. The table has: {', '.join(names)}.")
    unseen = hold_out or (names[-1] if names else None)
    held, smaller = ([run for run in points if (run.size == unseen) == wanted] for wanted in (True, False))
    fitted, sizes = smaller if hold_out else points, laws.batch_sizes(runs)
    report: dict[str, Any] = {"irreducible_loss": None, "laws": [], "held_out_size": unseen, "forms": {}}
    try:
        shared = laws.fit_laws(_with_enough(fitted, 2) or fitted)
    except ValueError as error:
        if not sizes:
            raise
        logger.warning("%s Only batch sizes are reported.", error)
        shared = []
    if shared:
        for method, workers in {(run.method, run.workers) for run in fitted} - {law[:2] for law in shared}:
            logger.warning("%s with %d worker(s) has one size only, and gets no law.", method, workers)
        report["irreducible_loss"] = shared[0].floor
        report["laws"] = [{key: value for key, value in law._asdict().items() if key != "floor"} for law in shared]
        report["forms"] = {form: _form(form, fitted, smaller, held) for form in laws.FORMS}
    if loss and shared and loss <= shared[0].floor:
        raise ValueError(f"--loss {loss} is never reached: the irreducible loss is {shared[0].floor:.3f}.")
    target = loss or min((run.loss for run in fitted if run.method == baseline), default=math.nan)
    return report | {
        "batch_sizes": [size._asdict() for size in sizes],
        "batch_laws": laws.batch_laws(sizes),
        "time_ratios": laws.time_ratios(shared, sizes, baseline, target),
    }


def _records(title: str, records: Sequence[dict[str, Any]], leave_out: Sequence[str] = ()) -> list[str]:
    if not records:
        return []
    keys = [key for key in records[0] if key not in leave_out]
    rows = [
        [f"{record[key]:.4g}" if isinstance(record[key], float) else record[key] for key in keys] for record in records
    ]
    return [f"{title}\n{table([key.replace('_', ' ') for key in keys], rows)}"]


def main(argv: Sequence[str]) -> None:
    options = _parse(argv)
    path = PAPER_LOSSES if options.file == "paper" and not Path("paper").is_file() else Path(options.file)
    runs, skipped = read_losses(path)
    if skipped:
        logger.warning("%d row(s) of %s have no loss, and are left out.", skipped, path)
    report = fit(runs, options.hold_out, options.baseline, options.loss)
    if options.json:
        print(json.dumps(report, indent=2))
        return
    forms = [
        {"form": FORM_NAMES[form], "fitted": found["residual"], "held_out": found["held_out_residual"]}
        for form, found in report["forms"].items()
    ]
    sections = [
        *_records(f"L(C) = a C^alpha + {report['irreducible_loss'] or 0:.3f}", report["laws"]),
        *_records(f"Mean |log residual|; held out: {report['held_out_size']}, from a fit without it", forms),
        *_records(
            "Batch sizes; critical is the largest within 1% of the best loss", report["batch_sizes"], ["compute"]
        ),
        *_records("B = a D^alpha, in the tokens D", report["batch_laws"]),
        *_records(f"Time to the same loss, {options.baseline} over each method", report["time_ratios"]),
    ]
    print("\n\n".join(sections))
