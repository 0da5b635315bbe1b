"""How the best outer settings move with the number of rounds."""

from pathlib import Path

from benchmarks.study.ledger import Ledger
from benchmarks.study.tuning import Arm, mean_and_spread, run_arms
from hf_muloco.experiments.recipes import Recipe
from hf_muloco.paper import outer_defaults
from hf_muloco.scaling.extrapolation import outer_settings_for
from hf_muloco.units import table

WORKERS, INTERVAL, TRIALS = 4, 30, 14
#: With the inner rate that each search starts from.
ROUNDS = {80: 0.011, 40: 0.0156, 20: 0.0156, 10: 0.0221, 5: 0.0313}


def _fixed(rounds: int) -> Recipe:
    steps = rounds * INTERVAL
    fixed = {"num_workers": WORKERS, "global_batch_size": 16, "sync_interval": INTERVAL}
    return fixed | {"max_steps": steps, "warmup_steps": steps // 10}


def tuned_arm(rounds: int) -> Arm:
    return Arm(
        f"tuned, {rounds}",
        _fixed(rounds),
        {"outer_momentum": 0.5, "outer_learning_rate": 1.0, "learning_rate": ROUNDS[rounds]},
    )


def rivals(rounds: int, rate: float) -> list[Arm]:
    """Only the inner rate is tuned. It starts from the best known `rate`, since the loss has two valleys over it."""
    papers = outer_defaults("muloco", WORKERS)
    return [
        Arm(
            f"{kind}, {rounds}",
            _fixed(rounds) | {"outer_learning_rate": outer[0], "outer_momentum": outer[1]},
            {"learning_rate": rate},
        )
        for kind, outer in (("advised", outer_settings_for(rounds, *papers)), ("the paper's", papers))
    ]


def run(ledger: Ledger, output: Path) -> None:
    outcomes, rows = run_arms(ledger, list(map(tuned_arm, ROUNDS)), TRIALS), []
    rates = {rounds: outcomes[f"tuned, {rounds}"].tuned["learning_rate"] for rounds in ROUNDS}
    outcomes |= run_arms(ledger, [arm for each in rates.items() for arm in rivals(*each)], TRIALS)
    for rounds in sorted(ROUNDS):
        tuned, *others = (outcomes[f"{kind}, {rounds}"] for kind in ("tuned", "advised", "the paper's"))
        best = (tuned.tuned[name] for name in ("learning_rate", "outer_learning_rate", "outer_momentum"))
        rows.append(
            (
                rounds,
                *best,
                mean_and_spread(tuned.losses),
                *(mean_and_spread(each.over(tuned), "+.1f") for each in others),
            )
        )
    print(table(("rounds", "rate", "outer rate", "momentum", "loss", "advised, % over", "the paper's, % over"), rows))
