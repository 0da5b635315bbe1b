"""The paper's main comparisons at a size that a laptop can run: `python -m benchmarks.paper_in_small`."""

import argparse
from pathlib import Path
from statistics import fmean

from benchmarks.small import SEEDS, final_losses, mean_and_spread, recipe, side_by_side
from hf_muloco.analysis import Pseudogradients, analyze_runs
from hf_muloco.analysis.figures import make_figures
from hf_muloco.analysis.rounds import Measures
from hf_muloco.experiments.branching import branch
from hf_muloco.experiments.recipes import Recipe
from hf_muloco.scaling.paper import BASELINES, METHODS, OUTER_METHODS
from hf_muloco.units import table

WORKERS, TUNED_AT, BRANCH_STEP = (1, 2, 4, 8), 4, 100
FIRST_RATES = (0.01, 0.02, 0.04)
MEASURES = ("cosine_to_one_worker", "interference_gap", "relative_gap", "step_norm_spread", "identity_error")


def run(output: Path, method: str, workers: int, rate: float, seed: int) -> Recipe:
    saving = {} if method in OUTER_METHODS else {"save_strategy": "steps", "save_steps": BRANCH_STEP}
    folder = output / f"{method}-k{workers}-rate{rate:g}-seed{seed}"
    return recipe(folder, method=method, num_workers=workers, learning_rate=rate, seed=seed, **saving)


def tune(output: Path) -> dict[str, dict[float, float]]:
    """Each method's loss by rate, on one seed. The grid doubles outwards until its best rate is not on an edge."""
    losses: dict[str, dict[float, float]] = {method: {} for method in METHODS}
    wanted = [(method, rate) for method in METHODS for rate in FIRST_RATES]
    while wanted:
        runs = [
            run(output, method, TUNED_AT if method in OUTER_METHODS else 1, rate, SEEDS[0]) for method, rate in wanted
        ]
        for (method, rate), loss in zip(wanted, final_losses(runs), strict=True):
            losses[method][rate] = loss
        best = {method: min(tried, key=tried.get) for method, tried in losses.items()}
        wanted = [(m, rate) for m in METHODS for rate in (best[m] / 2, best[m] * 2) if rate not in losses[m]]
    return losses


def measure_branches(folder: Path) -> list[Measures]:
    folders = branch(folder / f"checkpoint-{BRANCH_STEP}", folder / "branches", WORKERS, None, None)
    return analyze_runs([Pseudogradients.from_folder(each) for each in folders])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/paper-in-small"))
    output = parser.parse_args().output
    tried = tune(output)
    rates = {method: min(losses, key=losses.get) for method, losses in tried.items()}
    for method, losses in tried.items():
        print(f"{method}: " + ", ".join(f"{losses[rate]:.3f} at {rate:g}" for rate in sorted(losses)), flush=True)
    settings = [(method, k) for method in METHODS for k in (WORKERS if method in OUTER_METHODS else [1])]
    flat = final_losses([run(output, method, k, rates[method], seed) for method, k in settings for seed in SEEDS])
    losses = {setting: flat[n * len(SEEDS) : (n + 1) * len(SEEDS)] for n, setting in enumerate(settings)}
    rows = [
        (m, k, mean_and_spread(found), f"{fmean(found) / fmean(losses[BASELINES.get(m, m), 1]) - 1:+.1%}")
        for (m, k), found in losses.items()
    ]
    print(table(("method", "K", "final loss", "over its baseline"), rows), flush=True)
    trunks = [(Path(run(output, m, 1, rates[m], seed)["output_dir"]),) for m in BASELINES.values() for seed in SEEDS]
    entries = [entry for found in side_by_side(measure_branches, trunks) for entry in found]
    rows = []
    for method, k in [setting for setting in settings if setting[0] in OUTER_METHODS]:
        own = [entry["summary"] for entry in entries if (entry["method"], entry["workers"]) == (method, k)]
        *columns, errors = ([summary[name] for summary in own] for name in MEASURES)
        rows.append((method, k, *map(mean_and_spread, columns), f"{max(errors):.0e}"))
    print(table(("method", "K", *MEASURES), rows))
    for name, figure in make_figures(entries).items():
        figure.savefig(output / f"{name}.png")
    print(f"The figures are in {output}")


if __name__ == "__main__":
    main()
