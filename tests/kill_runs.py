"""Kill a rank at seeded random moments, restart, and compare with the unbroken run.

The full form: `python -m tests.kill_runs --runs 20`.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

from tests import tiny
from tests.checkpoint.test_resume import EVERYTHING, ingredients
from tests.ranks import Ranks, run_ranks

SETTINGS = EVERYTHING | {"save_strategy": "steps", "save_steps": 2, "save_total_limit": 2}


def train(rank, folder, name):
    mark = tiny.At("on_step_begin", lambda state, **_: (folder / f"{name}-at-{state.global_step}").touch())
    return tiny.trained(folder / name, "auto", callbacks=[mark], **ingredients(folder, "ours") | SETTINGS)


def wait_for(*paths):
    deadline = time.monotonic() + 120
    while not any(path.exists() for path in paths):
        assert time.monotonic() < deadline, f"{paths[0]} never appeared"
        time.sleep(0.001)


def kill_runs(folder, runs, seed):
    """For each run: the rank killed, whether it tore a save, and whether the run ended with the unbroken weights."""
    (folder / "text.txt").write_text("\n".join(tiny.sentences(40)), "utf-8")
    expected, draw = run_ranks(4, train, folder, "unbroken")[0], random.Random(seed)
    for number in range(runs):
        name, victim, step = f"run{number}", draw.randrange(4), draw.randrange(14)
        with Ranks(4, train, folder, name) as ranks:
            if number % 2:
                wait_for(folder / f"{name}-at-{step}")
                time.sleep(draw.uniform(0, 0.2))
            else:
                saved = f"checkpoint-{step // 2 * 2 + 2}"
                wait_for(folder / name / f".partial-{saved}", folder / name / saved)
                time.sleep(draw.uniform(0, 0.04))
            ranks.processes[victim].kill()
            ranks.results(timeout=90)
        torn = any((folder / name).glob(".partial-*"))
        yield victim, torn, all(tiny.same(found, expected) for found in run_ranks(4, train, folder, name))


if __name__ == "__main__":
    from tests import kill_runs as module

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        _, torn, same = zip(*module.kill_runs(Path(scratch), options.runs, options.seed), strict=True)
    print(f"{sum(same)} of {options.runs} runs ended with the unbroken run's weights; {sum(torn)} kills tore a save.")
    raise SystemExit(not all(same))
