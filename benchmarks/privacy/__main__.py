"""What differential privacy costs on a pretrained model, in loss and in time. It can be stopped and started again."""

import argparse
import functools
import statistics
from pathlib import Path
from typing import Any

from benchmarks.privacy import runs, speed
from benchmarks.privacy.texts import SECRETS, SITES
from benchmarks.study.ledger import Ledger, processes
from hf_muloco.units import table

MODEL = "distilbert/distilgpt2"
#: The runs that the docs report.
RECORD = Path(__file__).with_name("runs.jsonl")
EPSILONS, REPEATS = (8, 3), 2
Settings = dict[str, Any]


def planned(examples: int) -> list[Settings]:
    """The first is the untrained model, and the second what the gain is measured by."""
    size = runs.RECIPE["per_device_train_batch_size"]
    steps = runs.RECIPE["num_train_epochs"] * examples // size
    recipe = {"batch": size, "max_steps": steps, "learning_rate": runs.RECIPE["learning_rate"], "dp_epsilon": None}
    arms = ("pooled", "sites", "alone")
    found = [{"arm": "base"}, *(recipe | {"arm": arm} for arm in arms)]
    found += [recipe | {"arm": arm, "batch": 32, "dp_epsilon": epsilon} for epsilon in EPSILONS for arm in arms]
    others = [{}, {"batch": 16}, {"batch": 64}, {"batch": 32, "max_steps": steps // 8}]
    others += [{"batch": 32, "learning_rate": 2e-3}, {"batch": 32, "max_steps": steps // 4, "learning_rate": 2e-3}]
    found += [recipe | {"arm": arm, "dp_epsilon": EPSILONS[0]} | other for other in others for arm in arms[:2]]
    # With this much training, a plain run learns its examples by heart.
    found += [recipe | {"arm": arm, "batch": 32, "learning_rate": 2e-3} for arm in arms[1:]]
    return [settings | {"examples": examples} for settings in found]


def loss_table(plan: list[Settings], entries: list[dict[str, Any]]) -> str:
    repeats = [[entry for entry in entries if entry["settings"].items() >= settings.items()] for settings in plan]
    losses = [[statistics.fmean(entry["losses"]) for entry in own] for own in repeats]
    base, pooled = (statistics.fmean(own) for own in losses[:2])
    rows = [
        (
            *(settings.get(key) for key in ("arm", "dp_epsilon", "batch", "max_steps", "learning_rate")),
            f"{statistics.fmean(own):.3f}",
            ", ".join(f"{100 * (base - loss) / (base - pooled):.1f}" for loss in own),
            f"{max(entry['recovered'] for entry in found)} of {SITES * SECRETS}",
        )
        for settings, found, own in zip(plan, repeats, losses, strict=True)
    ]
    return table(("arm", "epsilon", "batch", "steps", "rate", "loss", "% of pooled gain, by run", "secrets"), rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.privacy", description=__doc__)
    parser.add_argument("part", choices=("loss", "speed"))
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--examples", type=int, default=1000, help="of each site")
    parser.add_argument("--batch", type=int, default=32, help="for the speed")
    parser.add_argument("--processes", type=int, default=10, help="that share the GPU")
    parser.add_argument("--output", type=Path, default=Path("runs/privacy"), help="one for each model")
    parser.add_argument("--recorded", action="store_true", help="only print the table of the runs in the docs")
    options = parser.parse_args()
    if options.part == "speed":
        print(speed.speed_table(options.model, options.examples, options.batch, repeats=3))
        return
    ledger, plan = Ledger(RECORD if options.recorded else options.output / RECORD.name), planned(options.examples)
    # The noise has no seed, so the main arms are run more than once.
    main_arms = [settings for settings in plan[:10] if settings.get("dp_epsilon") and settings["arm"] != "alone"]
    jobs = [settings | {"repeat": n} for n in range(REPEATS) for settings in (main_arms if n else plan)]
    with processes(options.processes) as pool:
        print(loss_table(plan, list(pool.map(functools.partial(runs.result, ledger, options.model), jobs))))


if __name__ == "__main__":
    main()
