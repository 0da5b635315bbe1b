"""Show how an open run stands: its step and loss, its workers, its orders, and the steps that it can go back to."""

import json
import sys
import time
from collections.abc import Sequence
from typing import Any

from hf_muloco.cli.parsing import Parser, keys_of, positive, show
from hf_muloco.open_run.access import open_run_store
from hf_muloco.open_run.status import RECENT_ROUNDS, Status
from hf_muloco.units import format_bytes, format_count, table

CLEAR_SCREEN = "\x1b[H\x1b[2J"
SHOWN_ORDERS = 10
# What --check exits with. 1 and 2 are for errors, such as a store that cannot be reached.
NEEDS_ATTENTION = 3
WORKER_COLUMNS = ("Seat", "Worker", "State", "Ranks", "Tokens/s", "Share", "Loss", "Norm", "Weight", "Last seen")


def _span(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"


def _timing(status: dict[str, Any]) -> list[str]:
    since, left = status["seconds_since_round"], status["seconds_left"]
    parts = [] if since is None else [f"The last round ended {_span(since)} ago."]
    if left is not None:
        end = time.strftime("%Y-%m-%d %H:%M %Z", time.localtime(time.time() + left))
        parts.append(f"At this pace, the run ends in {_span(left)}, at {end}.")
    if (pause := status["pause"]) and not pause["reason"] and status["state"] != "finished":
        parts.append(f"It has an order to pause at step {pause['step']:,}.")
    return [" ".join(parts)] if parts else []


def _past(status: dict[str, Any]) -> list[str]:
    """The latest orders, and the steps that the run can go back to."""
    orders = [(order["step"], order["kind"], order["author"] or None, order["text"]) for order in status["orders"]]
    lines = ["", table(("At step", "Order", "By", ""), orders[-SHOWN_ORDERS:])] if orders else []
    if len(orders) > SHOWN_ORDERS:
        lines.append(f"--json has all {len(orders)} orders.")
    kept = [(point["step"], point["kind"], format_bytes(point["bytes"])) for point in status["kept"]]
    total = f"Snapshots and rounds take up {format_bytes(status['stored_bytes'])} in all."
    return lines + (["", table(("Kept step", "As", "Needs"), kept), total] if kept else [])


def _validation(status: dict[str, Any]) -> list[str]:
    """Each site's latest metrics, and their mean."""
    if not status["sites"]:
        return []
    names = list(dict.fromkeys(name for site in status["sites"].values() for name in site["metrics"]))
    mean = {"step": status["eval_step"], "examples": None, "metrics": status["eval_metrics"]}
    rows = [
        (
            name,
            site["step"],
            site["examples"],
            *(f"{site['metrics'][n]:.4f}" if n in site["metrics"] else None for n in names),
        )
        for name, site in (*status["sites"].items(), ("(mean)", mean))
    ]
    best = [] if status["best_step"] is None else [f"The best weights are those of step {status['best_step']:,}."]
    return [table(("Site", "Step", "Examples", *names), rows), *best, ""]


def _privacy(status: dict[str, Any]) -> list[str]:
    rows = [
        (
            name,
            f"{site['dp_epsilon_spent']:.2f} of {site['dp_epsilon']:g}" + (", used up" if site["is_used_up"] else ""),
            f"{site['dp_delta']:.2g}",
            f"{site['dp_noise_multiplier']:.3g}",
        )
        for name, site in status["privacy"].items()
    ]
    return [table(("Private site", "Epsilon spent", "Delta", "Noise multiplier"), rows), ""] if rows else []


def describe(status: dict[str, Any]) -> str:
    if status["max_steps"] is None:
        sites = ", ".join(status["waiting"]) or "none"
        return f"Waiting: the run's length follows from the data of its first min_workers sites. So far: {sites}."
    figures = [f"step {status['step']:,} of {status['max_steps']:,}", f"{format_count(status['tokens'])} tokens"]
    if status["loss"] is not None:
        figures.append(f"loss {status['loss']:.4f}")
    if status["eval_loss"] is not None:
        figures.append(f"validation loss {status['eval_loss']:.4f} at step {status['eval_step']:,}")
    rows = [
        (
            worker["seat"],
            worker["name"],
            worker["state"] + (", writer" if worker["writer"] else ""),
            worker["ranks"],
            worker["tokens_per_second"] and format_count(worker["tokens_per_second"]),
            f"{worker['share']:.0%}",
            *(None if worker[name] is None else f"{worker[name]:.4g}" for name in ("loss", "norm")),
            f"{worker['weight']:.0%}",
            f"{_span(worker['seconds_since_seen'])} ago",
        )
        for worker in status["workers"]
    ]
    free = status["seats"] - sum(worker["state"] not in ("silent", "left", "evicted") for worker in status["workers"])
    lines = [f"{status['state'].capitalize()}: {', '.join(figures)}", *status["alerts"], *_timing(status), ""]
    lines += [table(WORKER_COLUMNS, rows), ""]
    lines += _validation(status) + _privacy(status)
    lines.append(f"{free} of {status['seats']} seats are free. Speed and share cover the last {RECENT_ROUNDS} rounds.")
    lines += [f"{worker['name']} {problem}." for worker in status["workers"] for problem in worker["problems"]]
    lines += [
        f"{suspect['name']} looks faulty: {suspect['reason']}. To shut it out, run: {suspect['command']}"
        for suspect in status["suspects"]
    ]
    latest = {fault["name"]: fault for fault in status["left_out"]}.values()
    lines += [f"Left out at step {fault['step']:,}: {fault['name']}, because {fault['reason']}." for fault in latest]
    if status["members"]:
        lines.append(f"Sealed for {', '.join(status['members'])}.")
    if status["evicted"]:
        lines.append(f"Evicted: {', '.join(status['evicted'])}.")
    return "\n".join(lines + _past(status))


def main(argv: Sequence[str]) -> int:
    parser = Parser("status", __doc__)
    parser.add_argument("store", help="the run's run_store")
    parser.add_argument("--watch", action="store_true", help="show it again and again, until the run is finished")
    parser.add_argument("--interval", type=positive(float), default=5.0, help="seconds between two; default: 5")
    parser.add_argument("--json", action="store_true", help="with --watch, one line each time")
    parser.add_argument(
        "--check", action="store_true", help=f"exit with {NEEDS_ATTENTION} if the run stands still without an order"
    )
    parser.add_member_flags()
    options = parser.parse_args(argv)
    reader = Status(open_run_store(options.store, keys_of(options)))
    reader.store.patient = options.watch
    while True:
        status = reader.read()
        if options.json:
            print(json.dumps(status, indent=None if options.watch else 2), flush=True)
        else:
            text = describe(status)
            if options.watch:
                text = f"{CLEAR_SCREEN}{text}\n" if sys.stdout.isatty() else f"{text}\n"
            show(text)
        if options.check and status["alerts"]:
            return NEEDS_ATTENTION
        if not options.watch or status["state"] == "finished":
            return 0
        time.sleep(options.interval)
