"""Compare runs on one HTML page that needs no other file: losses against tokens, time and bytes, and any analysis."""

import base64
import io
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure
from transformers.utils import CONFIG_NAME

from hf_muloco import upgrade
from hf_muloco.analysis.participation import order_rows, participation_figure, site_rows, sites_figure, worker_rows
from hf_muloco.analysis.rounds import CAPTIONS, make_figures
from hf_muloco.charts import COLOURS, METHOD_NAMES, panels
from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME
from hf_muloco.checkpoint.manifest import STATE_NAME
from hf_muloco.checkpoint.store import abandoned_steps, checkpoint_steps
from hf_muloco.cli.analyze import ANALYSIS_FOLDER, ANALYSIS_NAME
from hf_muloco.cli.parsing import Parser, keys_of
from hf_muloco.evaluation.history import curve, smoothed_from_history
from hf_muloco.experiments.sweep import Settings, differences, of_folder, of_store
from hf_muloco.hub.cards import one_line
from hf_muloco.members import KeyFiles, key_files
from hf_muloco.open_run import log, spending
from hf_muloco.open_run.access import open_run_store
from hf_muloco.open_run.definition import is_store, require_run
from hf_muloco.protocol.records import LogEntry, Spending
from hf_muloco.trainer.summary import describe_compression
from hf_muloco.units import format_bytes, format_count

DASHES = {"solid": "-", "dashed": "--", "dotted": ":"}
# Runs that end further apart than this factor get a logarithmic axis.
LOG_SPAN = 10
# As many labels as fit under a chart.
MOST_TICKS = 5
#: Settings that the table shows for every run.
IN_COLUMNS = ("method", "num_workers", "sync_interval", "compression", "learning_rate")
# The key in the logs, the axis's title, and how its ticks read.
AXES = (
    ("tokens", "tokens", format_count),
    ("seconds", "seconds", format_count),
    ("bytes_sent", "bytes sent by each worker", format_bytes),
)


class Logged(NamedTuple):
    name: str
    history: list[dict[str, Any]]
    args: dict[str, Any]
    #: Those, and all else that is known of the model and the data.
    settings: Settings
    #: The log of an open run, with its orders and its abandoned rounds.
    rounds: Sequence[LogEntry] = ()
    #: Its evaluations, if each site has validation data of its own.
    by_sites: Sequence[log.Evaluated] = ()
    #: The newest record of each site that has a privacy budget.
    budgets: Sequence[Spending] = ()


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}.") from None


def _logged(folder: Path, keys: KeyFiles | None) -> list[Logged]:
    """The run in `folder`, finished or as of its newest checkpoint."""
    steps = set(checkpoint_steps(folder)) - set(abandoned_steps(folder))
    homes = [folder, *(folder / f"checkpoint-{step}" for step in sorted(steps, reverse=True))]
    for home in homes:
        if (home / STATE_NAME).is_file() and (home / ARGUMENTS_NAME).is_file():
            args = _read_json(home / ARGUMENTS_NAME)
            name = one_line(args.get("run_name") or folder.absolute().name)
            # A bucket is asked only if it is named, since that takes keys and a network.
            store = args.get("run_store") or ""
            run = Logged(name, [], {}, {})
            if store and "://" not in store and is_store(store):
                run = _stored(store, keys or key_files(args.get("members"), args.get("member_key")))
            settings = of_folder(folder, args, _read_json(home / CONFIG_NAME) if (home / CONFIG_NAME).is_file() else {})
            history = _read_json(home / STATE_NAME)["log_history"]
            budgets = run.budgets or spending.read_folder(folder)
            return [Logged(name, history, args, settings, run.rounds, run.by_sites, budgets)]
    return []


def _stored(address: str, keys: KeyFiles | None) -> Logged:
    """The open run in a store, finished or not."""
    store = open_run_store(address, keys)
    run, rounds = require_run(store), log.read_entries(store)
    name = one_line(address.rstrip("/").rpartition("/")[2] if "://" in address else Path(address).absolute().name)
    settings = of_store(run) | (rounds[-1].standing.settings() if rounds else {})
    evaluated = log.read_evaluations(store)
    by_sites = evaluated if settings.get("own_data") else ()
    history = log.as_log_history(log.current_rounds(rounds), evaluated)
    return Logged(name, history, settings, settings, rounds, by_sites, list(spending.read_sites(store).values()))


def _image(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _style(number: int) -> tuple[str, str]:
    return COLOURS[number % len(COLOURS)], list(DASHES)[number // len(COLOURS) % len(DASHES)]


def _loss_figure(runs: Sequence[Logged], key: str, title: str, ticks: Callable[[float], str]) -> str | None:
    figure, (axes,) = panels()
    figure.set_size_inches(4.8, 3.8)
    validated = all(len(curve(run.history, "eval_loss")) > 1 for run in runs)
    for number, run in enumerate(runs):
        losses, amounts = curve(run.history, "eval_loss" if validated else "loss"), curve(run.history, key)
        steps = [step for step in losses if step <= max(amounts, default=-1)]
        if steps and any(amounts.values()):
            colour, dash = _style(number)
            x = np.interp(steps, [0, *amounts], [0, *amounts.values()])
            y = [losses[step] for step in steps]
            axes.plot(x, y, DASHES[dash], color=colour, marker="." if len(x) < 30 else "")
            orders = (entry for entry in run.rounds if entry.order)
            if ordered := [order.step for order in orders if not run.rounds[-1].standing.abandons(order.round)]:
                places = np.interp(ordered, steps, x), np.interp(ordered, steps, y)
                axes.scatter(*places, s=30, c="white", marker="D", edgecolors=colour, zorder=3)
    axes.set(xlabel=title, ylabel="validation loss" if validated else "training loss")
    ends = [line.get_xdata()[-1] for line in axes.lines]
    if ends and max(ends) > LOG_SPAN * min(ends):
        axes.set_xscale("log")
        axes.xaxis.set_minor_formatter("")
    axes.locator_params("x", **{"numticks" if axes.get_xscale() == "log" else "nbins": MOST_TICKS})
    axes.xaxis.set_major_formatter(lambda value, _: ticks(value))
    return _image(figure) if axes.lines else None


def _taking_part(run: Logged) -> dict[str, Any]:
    return {
        "name": run.name,
        "image": _image(participation_figure(run.rounds, curve(run.history, "eval_loss"))),
        "workers": worker_rows(log.current_rounds(run.rounds)),
        "orders": order_rows(run.rounds),
        "sites": site_rows(run.by_sites),
        "sites_image": run.by_sites and _image(sites_figure(run.by_sites)),
    }


def _budget_rows(runs: Sequence[Logged]) -> list[dict[str, str]]:
    return [
        {
            "Site": record.name,
            "Run": run.name,
            "Epsilon spent": f"{record.epsilon_spent:.2f} of {record.epsilon:g}",
            "Delta": f"{record.delta:.2g}",
            "Noise multiplier": f"{record.noise_multiplier:.3g}",
        }
        for run in runs
        for record in run.budgets
    ]


def _row(number: int, run: Logged, differing: dict[str, str]) -> dict[str, Any]:
    def last(key: str, show: Callable[[float], str]) -> str:
        values = [entry[key] for entry in run.history if key in entry]
        return show(values[-1]) if values else "-"

    args = run.args
    smoothed = smoothed_from_history(run.history, args["sync_interval"], args["sync_delay"], args.get("outer_schedule"))
    outer = args["method"] in ("muloco", "diloco")
    cells = {
        "Method": METHOD_NAMES[args["method"]],
        "K": args["num_workers"] if outer else "-",
        "H": args["sync_interval"] if outer else "-",
        "Compression": describe_compression(SimpleNamespace(**upgrade.settings(args))) if outer else "-",
        "Rate": f"{args['learning_rate']:g}" if "learning_rate" in args else "-",
        "Tokens": last("tokens", format_count),
        "Seconds": last("seconds", "{:,.0f}".format),
        "Sent": last("bytes_sent", format_bytes),
        "Last validation loss": last("eval_loss", "{:.4f}".format),
        "Smoothed loss": "-" if smoothed is None else f"{smoothed:.4f}",
    }
    others = {name: value for name, value in differing.items() if name not in IN_COLUMNS}
    return {"name": run.name, "style": _style(number), "cells": cells, "differing": others}


def main(argv: Sequence[str]) -> None:
    parser = Parser("report", __doc__)
    parser.add_argument(
        "runs", nargs="+", help="output folders of runs, of sweeps or of `analyze`; stores of open runs"
    )
    parser.add_argument("--output", type=Path, default=Path("report.html"), help="default: report.html")
    parser.add_member_flags()
    options = parser.parse_args(argv)
    keys = keys_of(options)
    runs: list[Logged] = []
    analyses: list[Path] = []
    for source in options.runs:
        given = Path(source)
        if is_store(source):
            runs.append(_stored(source, keys))
            continue
        found = _logged(given, keys)
        inner = [] if found else sorted(path for path in given.glob("*") if path.is_dir())
        found += [run for folder in inner for run in _logged(folder, keys)]
        places = (place for folder in (given, *inner) for place in (folder, folder / ANALYSIS_FOLDER))
        files = [place / ANALYSIS_NAME for place in places if (place / ANALYSIS_NAME).is_file()]
        if not found and not files:
            raise ValueError(f"{given} holds no run: there is no {STATE_NAME} with a {ARGUMENTS_NAME} beside it.")
        runs, analyses = runs + found, analyses + files
    entries = [entry for path in dict.fromkeys(analyses) for entry in _read_json(path)]
    page = jinja2.Template(Path(__file__).with_name("report.html").read_text("utf-8"), autoescape=True).render(
        rows=list(map(_row, range(len(runs)), runs, differences([run.settings for run in runs]))),
        losses={title: image for key, title, ticks in AXES if (image := _loss_figure(runs, key, title, ticks))},
        open_runs=[_taking_part(run) for run in runs if any(entry.deltas for entry in run.rounds)],
        budgets=_budget_rows(runs),
        figures={CAPTIONS[name]: _image(figure) for name, figure in (make_figures(entries) if entries else {}).items()},
    )
    options.output.parent.mkdir(parents=True, exist_ok=True)
    options.output.write_text(page, "utf-8")
    print(f"Wrote {options.output}")
