"""What a compression and an H cost in loss, as measured on a small model, and the cheapest plan that is fast enough."""

import csv
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hf_muloco.scaling.planner import Plan

#: Written by `python -m benchmarks.study`.
LOSS_COSTS = Path(__file__).with_name("loss_costs.csv")
#: Those whose cost holds under the outer settings that a plan gives them. The first wins a tie.
CANDIDATES = ("none", "rotated-4", "rotated-2-rescaled", "rotated-1", "sparse-8", "sparse-64")
# No run of the study has fewer, and a plan's H stops there.
FEWEST_ROUNDS = 20
INTERVAL_STEP = 5


class Measured(NamedTuple):
    compression: str
    sync_interval: int
    #: In percent of the final loss, over uncompressed MuLoCo with the shortest H.
    cost: float
    parameters: int
    workers: int
    steps: int


@functools.cache
def measured_costs() -> tuple[Measured, ...]:
    rows = list(csv.reader(LOSS_COSTS.read_text("utf-8").splitlines()))[1:]
    return tuple(Measured(name, int(interval), float(cost), *map(int, run)) for name, interval, cost, *run in rows)


def _costs(compression: str) -> dict[int, float]:
    return {row.sync_interval: row.cost for row in sorted(measured_costs()) if row.compression == compression}


def loss_cost(compression: str, interval: int) -> float | None:
    """In percent: that of H, plus that of the compression. None if the compression was not measured.

    Both are interpolated over log H. Beyond the longest H, the first goes on in a straight line and the second stays.
    A compression that beat fp32 counts as free.
    """
    plain, own = _costs("none"), _costs(compression)
    if not own:
        return None
    *_, before, last = plain
    slope = max(0.0, (plain[last] - plain[before]) / math.log(last / before))
    of_interval = np.interp(math.log(interval), np.log(list(plain)), list(plain.values()))
    extra = np.interp(math.log(interval), np.log(list(own)), [max(0.0, cost - plain[at]) for at, cost in own.items()])
    return float(of_interval + slope * max(0.0, math.log(interval / last)) + extra)


def extrapolation(plan: Plan, parameters: int) -> str:
    """How far the run is from those that its cost was measured on."""
    study = measured_costs()[0]
    interval = plan.schedule.sync_interval
    own = list(_costs(plan.compression))
    longest = max(_costs("none"))
    notes = [
        f"It was measured on {study.parameters:,} parameters, {study.steps:,} steps and {study.workers} workers.",
        f"This run has {parameters / study.parameters:,.0f}x the parameters, {plan.steps / study.steps:.2g}x the steps",
        f"and {plan.setting.workers} worker(s).",
        f"H = {interval} is {interval / longest:.2g}x the longest measured." * (interval > longest),
        f"{plan.compression} was measured at H = {', '.join(map(str, own))}." * (interval not in own),
        "The study used Muon inside." * (plan.setting.method != "muloco"),
        "Fragments and delays are not in it." * (plan.schedule.num_fragments > 1 or plan.schedule.delay > 0),
    ]
    return " ".join(filter(None, notes))


def cheapest(plans: Sequence[Plan], utilisation: Callable[[Plan], float], wanted: float, keep_interval: bool) -> Plan:
    """Of `plans`, each with the shortest H from its own on that reaches `wanted`, the one that costs the least loss."""
    longest = [plan if keep_interval else _lengthened(plan, lambda each: utilisation(each) >= wanted) for plan in plans]
    if enough := [plan for plan in longest if utilisation(plan) >= wanted]:
        return min(enough, key=lambda plan: loss_cost(plan.compression, plan.schedule.sync_interval) or 0.0)
    best = max(longest, key=utilisation)
    limit = "" if keep_interval else f", since a longer H would leave fewer than {FEWEST_ROUNDS} rounds"
    raise ValueError(
        f"No plan reaches a utilisation of {100 * wanted:g}%. The best is {utilisation(best):.1%}, with "
        f"{best.compression} and H = {best.schedule.sync_interval}{limit}. Ask for less, hide the exchange with "
        "--sync_delay, or give each worker fewer devices."
    )


def _lengthened(plan: Plan, is_enough: Callable[[Plan], bool]) -> Plan:
    step = math.lcm(INTERVAL_STEP, plan.schedule.num_fragments)
    while (
        not is_enough(plan)
        and (longer := (plan.schedule.sync_interval // step + 1) * step) * FEWEST_ROUNDS <= plan.steps
    ):
        plan = dataclasses.replace(plan, schedule=dataclasses.replace(plan.schedule, sync_interval=longer))
    return plan
