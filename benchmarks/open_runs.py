"""Open runs under faults: time spent training, the cost of a join, requests, and the quick start's loss."""

import contextlib
import itertools
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks.measure import report
from hf_muloco.compression import make_compressor
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.protocol import records
from hf_muloco.scaling.costs import open_run_costs
from tests import tiny
from tests.open_run import launches
from tests.open_run.simulation import Plan, requests_in_a_round
from tests.ranks import Ranks

# Steps sleep until they have taken their time, as they would wait for a GPU.
INTERVAL, STEP_SECONDS, SLOWER = 30, 0.1, 3
ROUND_SECONDS = INTERVAL * STEP_SECONDS
ROUNDS, ROUNDS_PER_DEATH, DOWN_SECONDS = 30, 5, 5.0
PACED = {"num_workers": 4, "sync_interval": INTERVAL, "max_steps": 10**5, "compression": "rotated"}
PACED |= {"per_device_train_batch_size": 1, "logging_strategy": "no"}


def paced(rank: int, folder: Path, name: str, settings: dict[str, Any]) -> None:
    """In a fixed run, the last rank is the slow one."""
    logging.disable(logging.WARNING)
    seconds, began = STEP_SECONDS * (SLOWER if name == "slow" or rank == 3 else 1), [0.0]
    callbacks = [
        tiny.At("on_step_begin", lambda **_: began.__setitem__(0, time.monotonic())),
        tiny.At("on_optimizer_step", lambda **_: time.sleep(max(0, began[0] + seconds - time.monotonic()))),
        tiny.At("on_step_end", lambda state, **_: (folder / f"{name}-at-{state.global_step}").touch()),
    ]
    named = {"run_store": str(folder / "store"), "worker_name": name} if "worker_timeout" in settings else {}
    tiny.trainer(folder / name, callbacks=callbacks, **PACED | settings | named).train("auto")


def _with_deaths(start: Any, has_begun: Any) -> None:
    """Kill what `start` starts every few rounds, each time at another point of a round, and start it again."""
    running = start()
    try:
        launches.wait_for(has_begun)
        began, deaths = time.monotonic(), ROUNDS // ROUNDS_PER_DEATH
        for number in range(deaths):
            time.sleep(began + (ROUNDS_PER_DEATH * number + 2 + number / deaths) * ROUND_SECONDS - time.monotonic())
            running.__exit__()
            time.sleep(DOWN_SECONDS)
            running = start()
        time.sleep(began + ROUNDS * ROUND_SECONDS - time.monotonic())
    finally:
        running.__exit__()


def _decided_at(store: Path) -> list[float]:
    return [path.stat().st_mtime for path in sorted(store.glob("log/*.json"))]


def open_faults() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, saves = Path(scratch), {"save_strategy": "steps", "save_steps": INTERVAL, "save_total_limit": 2}
        _with_deaths(lambda: Ranks(4, paced, folder, "fixed", saves), (folder / "fixed-at-1").exists)
        # The steps after its last checkpoint count too.
        reached = max(folder.glob("fixed-at-*"), key=lambda path: path.stat().st_mtime)
        fixed = 4 * int(reached.name.rpartition("-")[2]) / (ROUNDS * ROUND_SECONDS)
    for timeout in (ROUND_SECONDS / 2, ROUND_SECONDS):
        with tempfile.TemporaryDirectory() as scratch:
            folder, settings = Path(scratch), {"worker_timeout": timeout}
            start = lambda name, folder=folder, settings=settings: Ranks(1, paced, folder, name, settings)  # noqa: E731
            with start("a"), start("b"), start("slow"):
                _with_deaths(lambda start=start: start("dies"), (folder / "store" / records.log_key(1)).exists)
            log, times = launches.log_of(folder / "store")[1:], _decided_at(folder / "store")
        seconds, deltas = times[-1] - times[0], [delta for each in log for delta in each.deltas]
        trained = [STEP_SECONDS * sum(delta.steps for delta in deltas if delta.name == name) for name in "ab"]
        label = f"with worker_timeout at {timeout / ROUND_SECONDS:g} of a round"
        report(f"Healthy workers' share of time in counted steps, {label}", trained, [seconds] * 2, "at least 0.9x")
        steps = sum(delta.steps for delta in deltas) / seconds
        report(f"Tokens over a fixed run's, {label}", [steps], [fixed], "at least 2x", "steps/s")


def open_joins() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder, joined = Path(scratch), []

        def start(name: str) -> Ranks:
            return Ranks(1, paced, folder, name, {"worker_timeout": 60.0, "num_workers": 8})

        with start("a"), start("b"), start("c"), contextlib.ExitStack() as stack:
            for number in range(5):
                launches.wait_for(lambda number=number: len(_decided_at(folder / "store")) >= 2 + 3 * number)
                time.sleep(number / 5 * ROUND_SECONDS)
                stack.enter_context(start(f"joins-{number}"))
                joined.append(2 + 3 * number)
            launches.wait_for(lambda: len(_decided_at(folder / "store")) >= 17)
        lengths = [0.0, *(later - earlier for earlier, later in itertools.pairwise(_decided_at(folder / "store")))]
        counted = [len(each.deltas) for each in launches.log_of(folder / "store")]
    usual = [lengths[number - 1] for number in joined]
    # A join late in a round reaches into the next.
    with_join = [lengths[number] + lengths[number + 1] - lengths[number - 1] for number in joined]
    report(
        f"A round with a join over the one before ({counted[1]} to {counted[-1]} workers)",
        with_join,
        usual,
        "under 1.05x",
    )


def open_requests() -> None:
    logging.disable(logging.WARNING)
    for seats in (4, 16, 256):
        plan = Plan(
            seats, 30, steps=90, min_workers=seats, timeout=60, shapes=((256, 4),), step_seconds=2, latency=0.05
        )
        each, seconds = requests_in_a_round(plan)
        kinds = ", ".join(f"{count:.0f} {kind}" for kind, count in each.items())
        planned = sum(open_run_costs(plan.shapes, make_compressor("none"), seats).requests_in(seconds))
        print(
            f"K = {seats}: {sum(each.values()):.0f} requests a worker and round ({kinds}); planned: {planned:.0f}",
            flush=True,
        )


def open_quickstart() -> None:
    """One of four launches is killed, and a fifth takes its seat later. The unbroken run gets as many tokens."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, store = Path(scratch), Path(scratch, "store")

        def train(name: str, *flags: str) -> subprocess.Popen[bytes]:
            command = [sys.executable, "-m", "hf_muloco", "train", "quickstart", "--output_dir", str(folder / name)]
            threads = {"OMP_NUM_THREADS": "1"} if "--run_store" in flags else {}
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            return subprocess.Popen([*command, *flags], env=os.environ | threads, **quiet)

        def worker(name: str) -> subprocess.Popen[bytes]:
            return train(name, "--run_store", str(store), "--worker_name", name, "--worker_timeout", "10")

        workers = {name: worker(name) for name in "abcd"}
        try:
            launches.wait_for((store / records.log_key(10)).exists, 600)
            workers["d"].kill()
            launches.wait_for((store / records.log_key(13)).exists, 600)
            workers["late"] = worker("late")
            if any(process.wait(1800) for name, process in workers.items() if name != "d"):
                raise RuntimeError("A worker failed.")
        finally:
            for process in workers.values():
                process.kill()
        log, recipe = launches.log_of(store), load_recipe("quickstart")
        steps = round(
            log[-1].tokens / (recipe["global_batch_size"] * recipe["model_config"]["max_position_embeddings"])
        )
        train("unbroken", "--max_steps", str(steps), "--eval_strategy", "no").wait()
        found, unbroken = (json.loads((folder / name / "results.json").read_text()) for name in ("late", "unbroken"))
    shares = Counter[str]()
    for delta in (delta for each in log for delta in each.deltas):
        shares[delta.name] += delta.steps
    print(f"Counted steps {dict(shares)}: as many tokens as {steps} unbroken steps")
    report(
        "Quick start's loss, open with faults over unbroken",
        [found["eval_loss"]],
        [unbroken["eval_loss"]],
        "at most 1.02x",
        "nats",
    )
