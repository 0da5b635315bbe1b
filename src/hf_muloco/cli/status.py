"""Show how an open run stands: its step and loss, and each worker's speed, share and last heartbeat."""

import json
import sys
import time
from collections.abc import Sequence
from typing import Any

from hf_muloco.cli.parsing import Parser, positive
from hf_muloco.open_run.history import RECENT_ROUNDS, Status
from hf_muloco.open_run.storage.client import open_store
from hf_muloco.units import format_count, table

CLEAR_SCREEN = "\x1b[H\x1b[2J"


def _ago(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit} ago"
    return f"{seconds:.0f} s ago"


def describe(status: dict[str, Any]) -> str:
    figures = [f"step {status['step']:,} of {status['max_steps']:,}", f"{format_count(status['tokens'])} tokens"]
    if status["loss"] is not None:
        figures.append(f"loss {status['loss']:.4f}")
    if status["eval_loss"] is not None:
        figures.append(f"validation loss {status['eval_loss']:.4f} at step {status['eval_step']:,}")
    rows = [
        (
            each["seat"],
            each["name"],
            each["state"] + ", writer" * each["writer"],
            each["ranks"],
            each["tokens_per_second"] and format_count(each["tokens_per_second"]),
            f"{each['share']:.0%}",
            _ago(each["seconds_since_seen"]),
        )
        for each in status["workers"]
    ]
    free = status["seats"] - sum(each["state"] not in ("silent", "left") for each in status["workers"])
    lines = [f"{status['state'].capitalize()}: {', '.join(figures)}", ""]
    lines += [table(("Seat", "Worker", "State", "Ranks", "Tokens/s", "Share", "Last seen"), rows), ""]
    lines.append(f"{free} of {status['seats']} seats are free. Speed and share cover the last {RECENT_ROUNDS} rounds.")
    lines += [f"{each['name']} {problem}." for each in status["workers"] for problem in each["problems"]]
    lines += [
        f"Left out at step {each['step']:,}: {each['name']}, because {each['reason']}." for each in status["left_out"]
    ]
    return "\n".join(lines)


def main(argv: Sequence[str]) -> None:
    parser = Parser("status", __doc__)
    parser.add_argument("store", help="the run's run_store")
    parser.add_argument("--watch", action="store_true", help="show it again and again, until the run is finished")
    parser.add_argument("--interval", type=positive(float), default=5.0, help="seconds between two; default: 5")
    parser.add_argument("--json", action="store_true", help="with --watch, one line each time")
    options = parser.parse_args(argv)
    reader = Status(open_store(options.store))
    reader.store.patient = options.watch
    while True:
        status = reader.read()
        if options.json:
            print(json.dumps(status, indent=None if options.watch else 2), flush=True)
        else:
            text = CLEAR_SCREEN * (options.watch and sys.stdout.isatty()) + describe(status) + "\n" * options.watch
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "replace").decode(encoding), flush=True)
        if not options.watch or status["state"] == "finished":
            return
        time.sleep(options.interval)
