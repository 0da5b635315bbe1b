"""Plans for one model on one cluster: each method and compression with its cost, and the choice among them."""

import csv
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from hf_muloco.compression import make_compressor
from hf_muloco.compression.registry import rescales
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.transport import all_reduce_bytes
from hf_muloco.method.config import DiLoCoConfig
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.paper import MUON_METHODS, OUTER_METHODS, SEQUENCE_LENGTH, Hyperparameters, ModelSize
from hf_muloco.scaling.costs import (
    OpenRunCosts,
    StateBytes,
    bytes_per_round,
    open_run_costs,
    state_bytes,
    training_hours,
)
from hf_muloco.scaling.extrapolation import EXTRAPOLATED, hyperparameters_for, outer_settings_for, with_batch
from hf_muloco.scaling.speed import Step

#: The origin of a recipe's settings.
GIVEN = "given"
BOTH_STAGES = {"error_feedback": True, "error_feedback_stages": 2, "error_feedback_decay": 0.8}
# With `sparse`, error feedback does much of the work of the outer momentum.
SPARSE = {"compression": "sparse", "compression_bits": 2, "error_feedback": True, "outer_momentum": 0.35}
#: The arguments behind each name. Error feedback is on where much is dropped.
COMPRESSIONS: dict[str, dict[str, Any]] = {
    "none": {},
    "bf16": {"compression": "bf16"},
    "linear-8": {"compression": "linear", "compression_bits": 8},
    "statistical-4": {"compression": "statistical", "compression_bits": 4},
    "rotated-4": {"compression": "rotated", "compression_bits": 4},
    "rotated-2": {"compression": "rotated", "compression_bits": 2, "error_feedback": True},
    "topk": {"compression": "topk", "error_feedback": True},
    "rotated-2-rescaled": {"compression": "rotated", "compression_bits": 2, "compression_rescale": True} | BOTH_STAGES,
    "rotated-1": {"compression": "rotated", "compression_bits": 1} | BOTH_STAGES,
    "sparse-8": SPARSE | {"topk_fraction": 1 / 8, "outer_learning_rate": 2.0, "error_feedback_decay": 1.0},
    "sparse-64": SPARSE | {"topk_fraction": 1 / 64, "outer_learning_rate": 2.5, "error_feedback_decay": 0.95},
}


def coding(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `OuterSettings` that follow from these arguments, such as an entry of `COMPRESSIONS`."""
    name, bits = arguments.get("compression", "none"), arguments.get("compression_bits", 4)
    scope, fraction = arguments.get("compression_scope", "row"), arguments.get("topk_fraction", 0.1)
    return {
        "compressor": make_compressor(
            name, bits, scope, fraction, rescales(name, bits, arguments.get("compression_rescale"))
        ),
        "feedback_decay": arguments.get("error_feedback_decay", 0.9) if arguments.get("error_feedback") else None,
        "feedback_stages": arguments.get("error_feedback_stages", 1),
    }


@dataclass(frozen=True)
class GivenRun:
    """A run whose settings come from a recipe, and not from the paper's table."""

    setting: Hyperparameters
    steps: int
    sequence_length: int
    #: `COMPRESSIONS`, and the recipe's own if it is none of them.
    compressions: Mapping[str, Mapping[str, Any]]
    kept_snapshots: int


@dataclass(frozen=True)
class Plan:
    setting: Hyperparameters
    #: Whether the setting was tuned, extrapolated or given.
    origin: str
    compression: str
    schedule: FragmentSchedule
    steps: int
    step_seconds: float
    #: What each worker's link carries in a round. A baseline's round is one step.
    bytes_per_round: int
    state: StateBytes
    #: If the workers meet in a store.
    open_run: OpenRunCosts | None = None

    @property
    def rounds(self) -> int:
        return math.ceil(self.steps / self.schedule.sync_interval)

    def hours(self, bandwidth_gbps: float, download_gbps: float | None = None) -> float:
        """With `download_gbps`, the first is the upload's. A fixed run's worker receives as much as it sends."""
        slowdown = bandwidth_gbps / (download_gbps or bandwidth_gbps)
        stages = self.open_run.stages if self.open_run else [(self.bytes_per_round,) * 2]
        # A download counts as the bytes that would take as long to upload.
        waited = sum(max(sent, received * slowdown) for sent, received in stages)
        # A delayed exchange is free for as long as it runs beside training.
        hidden = self.schedule.num_fragments * self.schedule.delay * self.step_seconds * bandwidth_gbps * 1e9 / 8
        return training_hours(
            steps=self.steps,
            step_seconds=self.step_seconds,
            sync_bytes=max(0.0, waited - hidden),
            sync_interval=self.schedule.sync_interval,
            bandwidth_gbps=bandwidth_gbps,
        )

    def utilisation(self, bandwidth_gbps: float, download_gbps: float | None = None) -> float:
        """The share of the time that the devices compute."""
        return self.steps * self.step_seconds / 3600 / self.hours(bandwidth_gbps, download_gbps)


def make_plan(
    model: nn.Module,
    size: ModelSize | GivenRun,
    method: str,
    compression: str,
    layout: Layout,
    schedule: FragmentSchedule,
    tokens_per_second: float | Step,
    is_open: bool = False,
    steps: int | None = None,
) -> Plan:
    """`tokens_per_second` is that of all devices together, not counting time on the slow links, or the step to
    estimate it for.

    A baseline is the best case for data-parallel training over the same links: each site holds the model as a worker
    would, and the sites all-reduce a bf16 gradient at every step.
    """
    if isinstance(size, GivenRun):
        options, length, kept = size.compressions[compression], size.sequence_length, size.kept_snapshots
        own = {name: options[name] for name in ("outer_learning_rate", "outer_momentum") if name in options}
        setting, origin, steps = replace(size.setting, method=method, **own), GIVEN, size.steps
    else:
        options, length, kept = COMPRESSIONS[compression], SEQUENCE_LENGTH, DiLoCoConfig.kept_snapshots
        setting, origin, steps = _from_the_paper(size, method, options, layout, schedule, steps)
    shapes = [parameter.shape for parameter in model.parameters() if parameter.requires_grad]
    costs = None
    coded = coding(options)
    if method in OUTER_METHODS:
        sent = bytes_per_round(shapes, coded["compressor"], layout, schedule.num_fragments)
        if is_open:
            costs = open_run_costs(shapes, coded["compressor"], layout.num_workers, schedule.num_fragments, kept)
            sent = costs.in_turn
    else:
        sent = all_reduce_bytes(2 * sum(shape.numel() for shape in shapes), layout.num_workers)
        schedule = FragmentSchedule(1)
    if isinstance(tokens_per_second, Step):
        rows = setting.global_batch_size / layout.num_readers
        of_device = tokens_per_second.tokens_per_second(layout, rows, method in MUON_METHODS)
        tokens_per_second = layout.num_processes * of_device
    return Plan(
        setting,
        origin,
        compression,
        schedule,
        steps=steps,
        step_seconds=setting.global_batch_size * length / tokens_per_second,
        bytes_per_round=sent,
        state=state_bytes(model, method, layout, coded["feedback_decay"] is not None, coded["feedback_stages"]),
        open_run=costs,
    )


def _from_the_paper(
    size: ModelSize,
    method: str,
    options: Mapping[str, Any],
    layout: Layout,
    schedule: FragmentSchedule,
    steps: int | None,
) -> tuple[Hyperparameters, str, int]:
    """The setting, whether it was tuned, and the steps."""
    setting, origin = hyperparameters_for(size, method, layout.num_workers)
    if setting.global_batch_size % layout.num_readers:
        batch = layout.num_readers * max(1, round(setting.global_batch_size / layout.num_readers))
        setting, origin = with_batch(setting, batch, setting.workers), EXTRAPOLATED
    length = steps or size.steps_at_batch_512 * 512 // setting.global_batch_size
    fitted = (
        _with_outer_settings(setting, options, length / schedule.sync_interval) if method in OUTER_METHODS else setting
    )
    return fitted, origin if steps is None and fitted == setting else EXTRAPOLATED, length


def _with_outer_settings(setting: Hyperparameters, options: Mapping[str, Any], rounds: float) -> Hyperparameters:
    """Those of the compression, if it has its own, and otherwise the paper's; with less momentum for a short run."""
    long_run = (options.get(name, getattr(setting, name)) for name in ("outer_learning_rate", "outer_momentum"))
    rate, momentum = outer_settings_for(math.ceil(rounds), *long_run)
    return replace(setting, outer_learning_rate=options.get("outer_learning_rate", rate), outer_momentum=momentum)


# What a compression and an H cost in loss, as measured on a small model, and the cheapest plan that is fast enough.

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
        f"H = {interval} is {interval / longest:.2g}x the longest measured." if interval > longest else "",
        f"{plan.compression} was measured at H = {', '.join(map(str, own))}." if interval not in own else "",
        "The study used Muon inside." if plan.setting.method != "muloco" else "",
        "Fragments and delays are not in it." if plan.schedule.num_fragments > 1 or plan.schedule.delay > 0 else "",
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
