"""The paper's main comparisons at a size that a laptop can run: the four methods over K, and their pseudogradients."""

import contextlib
import io
from pathlib import Path

from benchmarks.study.ledger import Ledger, recipe, side_by_side
from benchmarks.study.tuning import SEEDS, Arm, Outcome, mean_and_spread, run_arms
from hf_muloco.analysis import Pseudogradients, analyze_runs
from hf_muloco.analysis.rounds import Measures, make_figures
from hf_muloco.experiments.recipes import Recipe
from hf_muloco.experiments.sweep import branch, finished, run_once
from hf_muloco.paper import BASELINES
from hf_muloco.units import table

WORKERS, TRIALS, BRANCH_STEP = (1, 2, 4, 8), 10, 600
# 20 tokens a parameter, as in the paper.
RUN = {"global_batch_size": 16, "max_steps": 1200, "warmup_steps": 120, "sync_interval": 30}
START = {"outer_momentum": 0.5, "outer_learning_rate": 1.0, "learning_rate": 0.0156}
MEASURES = ("cosine_to_one_worker", "interference_gap", "relative_gap", "step_norm_spread", "identity_error")


def arms() -> list[Arm]:
    local = [
        Arm(f"{method}, K = {workers}", RUN | {"method": method, "num_workers": workers}, START)
        for workers in WORKERS
        for method in BASELINES
    ]
    return local + [Arm(name, RUN | {"method": name}, {"learning_rate": 0.0313}) for name in BASELINES.values()]


def losses_table(outcomes: dict[str, Outcome]) -> str:
    rows = []
    for name, each in sorted(outcomes.items()):
        baseline = BASELINES.get(each.settings["method"])
        over = mean_and_spread(each.over(outcomes[baseline]), "+.1f") if baseline else None
        rows.append((name, mean_and_spread(each.losses), over, *(each.tuned.get(key) for key in reversed(START))))
    return table(("arm", "loss", "% over its baseline", "rate", "outer rate", "momentum"), rows)


def measure_branches(settings: Recipe, folder: Path) -> list[Measures]:
    """Train a data-parallel run with the real trainer, and one round for each K from its middle."""
    saving = {"save_strategy": "steps", "save_steps": BRANCH_STEP, "resume_from_checkpoint": "auto"}
    trunk = recipe(settings | saving | {"output_dir": str(folder), "sample_tokens": 0, "disable_tqdm": True})
    with contextlib.redirect_stdout(io.StringIO()):
        if finished(trunk) is None:
            run_once(trunk)
        folders = branch(folder / f"checkpoint-{BRANCH_STEP}", folder / "branches", WORKERS, None, None)
    return analyze_runs([Pseudogradients.from_folder(each) for each in folders])


def measures_table(entries: list[Measures]) -> str:
    rows = []
    for method in BASELINES:
        for workers in WORKERS:
            own = [entry["summary"] for entry in entries if (entry["method"], entry["workers"]) == (method, workers)]
            *columns, errors = ([summary[name] for summary in own] for name in MEASURES)
            rows.append((method, workers, *map(mean_and_spread, columns), f"{max(errors):.0e}"))
    return table(("method", "K", *MEASURES), rows)


def run(ledger: Ledger, output: Path) -> None:
    outcomes = run_arms(ledger, arms(), TRIALS)
    print(losses_table(outcomes), flush=True)
    trunks = [
        (outcomes[method].settings | {"seed": seed}, output / f"{method}-seed{seed}")
        for method in BASELINES.values()
        for seed in SEEDS
    ]
    entries = [entry for found in side_by_side(measure_branches, trunks) for entry in found]
    print(measures_table(entries))
    for name, figure in make_figures(entries).items():
        figure.savefig(output / f"{name}.png")
    print(f"The figures are in {output}")
