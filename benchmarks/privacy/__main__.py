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
EPSILONS, ARMS = (8, 3), ("pooled", "sites", "alone")
Settings = dict[str, Any]


def planned(examples: int, length: int) -> list[Settings]:
    """The first is the untrained model, and the second what the gain is measured by."""
    size = runs.RECIPE["per_device_train_batch_size"]
    steps = runs.RECIPE["num_train_epochs"] * examples // size
    plain = {"batch": size, "max_steps": steps, "learning_rate": runs.RECIPE["learning_rate"], "dp_epsilon": None}
    larger = plain | {"batch": size * runs.RECIPE["dp_batch_multiplier"]}
    private = larger | {"learning_rate": plain["learning_rate"] * runs.RECIPE["dp_rate_multiplier"]}
    found = [{"arm": "base"}, *(plain | {"arm": arm} for arm in ARMS)]
    found += [private | {"arm": arm, "dp_epsilon": epsilon} for epsilon in EPSILONS for arm in ARMS[:2]]
    found.append(private | {"arm": "alone", "dp_epsilon": EPSILONS[0]})
    others = (plain, larger, private | {"learning_rate": 2 * private["learning_rate"]})
    found += [other | {"arm": "sites", "dp_epsilon": EPSILONS[0]} for other in others]
    found.append(private | {"arm": "sites"})
    return [settings | {"examples": examples, "length": length} for settings in found]


def loss_table(entries: list[dict[str, Any]]) -> str:
    losses = [statistics.fmean(entry["losses"]) for entry in entries]
    rows = [
        (
            *map(entry["settings"].get, ("arm", "dp_epsilon", "batch", "max_steps", "learning_rate")),
            f"{loss:.3f}",
            f"{100 * (losses[0] - loss) / (losses[0] - losses[1]):.0f}",
            f"{entry['recovered']} of {SITES * SECRETS}",
        )
        for entry, loss in zip(entries, losses, strict=True)
    ]
    return table(("arm", "epsilon", "batch", "steps", "rate", "loss", "% of the pooled gain", "secrets"), rows)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.privacy", description=__doc__)
    parser.add_argument("part", choices=("loss", "speed"))
    parser.add_argument("--model", default=MODEL)
    parser.add_argument("--examples", type=int, default=400, help="of each site")
    parser.add_argument("--length", type=int, default=16, help="the tokens of an example")
    parser.add_argument("--batch", type=int, default=8, help="for the speed")
    parser.add_argument("--repeats", type=int, default=1, help="for the speed")
    parser.add_argument("--processes", type=int, default=10, help="that share the GPU")
    parser.add_argument("--output", type=Path, default=Path("runs/privacy"), help="one for each model")
    parser.add_argument("--recorded", action="store_true", help="only print the table of the runs in the docs")
    options = parser.parse_args()
    if options.part == "speed":
        print(speed.speed_table(options.model, options.examples, options.length, options.batch, options.repeats))
        return
    ledger = Ledger(RECORD if options.recorded else options.output / RECORD.name)
    with processes(options.processes) as pool:
        measure = functools.partial(runs.result, ledger, options.model)
        print(loss_table(list(pool.map(measure, planned(options.examples, options.length)))))


if __name__ == "__main__":
    main()
