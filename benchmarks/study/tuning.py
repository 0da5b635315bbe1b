"""The same search for every arm of a study, on one seed, and then the chosen settings on three others."""

import itertools
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from benchmarks.study.ledger import Ledger, side_by_side
from hf_muloco.experiments.recipes import Recipe
from hf_muloco.paper import grid_rate

TUNING_SEED, SEEDS = 0, (1, 2, 3)
#: The values that a setting may take. A step of the search goes to the next.
LADDERS = {
    "learning_rate": [grid_rate(power) for power in range(-22, 0)],
    "outer_momentum": [0.0, 0.2, 0.35, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95],
    "outer_learning_rate": [0.4, 0.5, 0.65, 0.8, 1.0, 1.25, 1.6, 2.0, 2.5, 3.2, 4.0, 5.0],
    "error_feedback_decay": [0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1.0],
    "inner_momentum": [0.95, 0.9, 0.8, 0.65, 0.5, 0.3, 0.0],
    "adam_beta2": [0.9, 0.97, 0.99, 0.997, 0.999],
    "adamw_rate_factor": [4.0, 2.0, 1.0, 0.5, 0.25, 0.125],
    "early_share": [0.2, 0.35, 0.5, 0.65],
}


class Arm(NamedTuple):
    name: str
    fixed: Recipe
    #: Where the search starts, for each setting that is tuned.
    start: dict[str, float]


class Outcome(NamedTuple):
    arm: Arm
    tuned: dict[str, float]
    #: One for each of `SEEDS`.
    losses: list[float]

    @property
    def settings(self) -> Recipe:
        return self.arm.fixed | self.tuned

    def over(self, other: "Outcome") -> list[float]:
        """In percent, seed by seed."""
        return [100 * (own / theirs - 1) for own, theirs in zip(self.losses, other.losses, strict=True)]


def search(
    loss: Callable[[dict[str, float]], float],
    start: dict[str, float],
    trials: int,
    ladders: Mapping[str, list[float]] = LADDERS,
) -> dict[str, float]:
    """Step one setting after the other, and turn a setting around when its step did not help.

    It ends after `trials` runs, or sooner if no step is left to try.
    """
    tried, directions = [(loss(start), start)], dict.fromkeys(start, 1)
    idle, names = 0, itertools.cycle(start)
    while len(tried) < trials and idle < 2 * len(start):
        name, (least, best) = next(names), min(tried, key=lambda each: each[0])
        ladder, place = ladders[name], ladders[name].index(best[name]) + directions[name]
        candidate = best | {name: ladder[place]} if 0 <= place < len(ladder) else best
        is_new = all(candidate != each for _, each in tried)
        if is_new:
            tried.append((loss(candidate), candidate))
        idle = 0 if is_new else idle + 1
        if not is_new or tried[-1][0] >= least:
            directions[name] *= -1
    return min(tried, key=lambda each: each[0])[1]


def search_at_once(
    losses: Callable[[list[dict[str, float]]], list[float]], start: dict[str, float], trials: int
) -> dict[str, float]:
    """Like `search`, but a step of every setting is tried side by side, and then all the steps that helped together.

    It ends when another such sweep would take it past `trials` runs, or no step is left to try.
    """
    tried, directions = [(losses([start])[0], start)], dict.fromkeys(start, 1)

    def new_step(best: dict[str, float], name: str) -> dict[str, float] | None:
        ladder = LADDERS[name]
        for direction in (directions[name], -directions[name]):
            place = ladder.index(best[name]) + direction
            if 0 <= place < len(ladder) and all(best | {name: ladder[place]} != each for _, each in tried):
                directions[name] = direction
                return best | {name: ladder[place]}
        return None

    while True:
        least, best = min(tried, key=lambda each: each[0])
        steps = {name: step for name in start if (step := new_step(best, name))}
        if not steps or len(tried) + len(steps) >= trials:
            return best
        found = dict(zip(steps, losses(list(steps.values())), strict=True))
        tried += zip(found.values(), steps.values(), strict=True)
        helped = {name: steps[name][name] for name in steps if found[name] < least}
        directions |= {name: -directions[name] for name in steps.keys() - helped.keys()}
        if len(helped) > 1:
            tried.append((losses([best | helped])[0], best | helped))


def run_arm(ledger: Ledger, arm: Arm, trials: int) -> Outcome:
    tuned = search(lambda settings: ledger.loss(arm.fixed | settings | {"seed": TUNING_SEED}), arm.start, trials)
    outcome = Outcome(arm, tuned, [ledger.loss(arm.fixed | tuned | {"seed": seed}) for seed in SEEDS])
    print(f"{arm.name}: {mean_and_spread(outcome.losses)} with {tuned}", flush=True)
    return outcome


def run_arms(ledger: Ledger, arms: Sequence[Arm], trials: int) -> dict[str, Outcome]:
    return {each.arm.name: each for each in side_by_side(run_arm, [(ledger, arm, trials) for arm in arms])}


def mean_and_spread(values: Sequence[float], form: str = ".3f") -> str:
    return f"{statistics.fmean(values):{form}} ± {statistics.stdev(values):{form.lstrip('+')}}"
