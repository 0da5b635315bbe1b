"""Model shapes and settings beyond the paper's tables."""

import dataclasses
import math
import re

from hf_muloco.paper import (
    OUTER_METHODS,
    SEQUENCE_LENGTH,
    Hyperparameters,
    ModelSize,
    grid_power,
    grid_rate,
    model_size,
    nearest_setting,
    outer_defaults,
    paper_settings,
)
from hf_muloco.scaling.laws import power_law
from hf_muloco.units import format_count

TUNED, EXTRAPOLATED = "tuned", "extrapolated"
TUNED_SIZES = ("150m", "416m", "914m", "1.8b", "3.1b")
VOCABULARY, HEAD_SIZE, TOKENS_PER_PARAMETER = 128_256, 128, 20
SIZE = re.compile(r"(\d+(?:\.\d+)?)([mb])")
SMALLEST, LARGEST = 5e7, 2e12


def _family_member(width: int) -> ModelSize:
    """The paper's sizes all have three layers for each 256 of width, and an MLP 2.75 times as wide."""
    layers, inner = 3 * width // 256, 11 * width // 4
    parameters = (
        layers * (4 * width * width + 3 * width * inner + 4 * width + 2 * HEAD_SIZE) + (2 * VOCABULARY + 1) * width
    )
    tokens = TOKENS_PER_PARAMETER * parameters
    name, steps = format_count(parameters).lower(), round(tokens / (512 * SEQUENCE_LENGTH))
    return ModelSize(name, layers, width // HEAD_SIZE, width, inner, parameters, tokens, steps)


def any_model_size(size: str) -> ModelSize:
    """One of the paper's sizes; or for another, such as `"7b"`, the nearest model with the same proportions."""
    match = SIZE.fullmatch(size.lower())
    wanted = float(match[1]) * {"m": 1e6, "b": 1e9}[match[2]] if match else 0
    if not SMALLEST <= wanted <= LARGEST:
        raise ValueError(f"{size!r} is not a model size. Write one from 50m to 2000b, such as 416m or 7b.")
    nearest = min(map(_family_member, range(256, 2**15, 256)), key=lambda each: abs(math.log(each.parameters / wanted)))
    known = (model_size(name) for name in (*TUNED_SIZES, "15b"))
    return next((setting for setting in known if setting.parameters == nearest.parameters), nearest)


def hyperparameters_for(size: ModelSize, method: str, num_workers: int) -> tuple[Hyperparameters, str]:
    """The setting, and whether it was tuned.

    Off the table, the rate follows a power law in the parameters and the batch one in the tokens, through the tuned
    sizes at the nearest K. Weight decay is the nearest tuned size's, in proportion to a worker's batch.
    """
    workers = num_workers if method in OUTER_METHODS else 1
    if size.size in (*TUNED_SIZES, "15b") and (row := nearest_setting(size.size, method, workers)).workers == workers:
        return row, TUNED if size.size in TUNED_SIZES else EXTRAPOLATED
    rows = [nearest_setting(name, method, workers) for name in TUNED_SIZES]
    sizes = [model_size(name) for name in TUNED_SIZES]
    near = min(rows, key=lambda row: abs(math.log(model_size(row.size).parameters / size.parameters)))
    rate, batch = near.learning_rate, near.global_batch_size
    if near.size != size.size:
        a, alpha = power_law([row.parameters for row in sizes], [row.learning_rate for row in rows])
        rate = grid_rate(grid_power(a * size.parameters**alpha))
        a, alpha = power_law([row.token_budget for row in sizes], [row.global_batch_size for row in rows])
        batch = 2 ** round(math.log2(a * size.token_budget**alpha))
    setting = dataclasses.replace(near, size=size.size, learning_rate=rate)
    return with_batch(setting, workers * max(1, round(batch / workers)), workers), EXTRAPOLATED


def with_batch(setting: Hyperparameters, batch: int, workers: int) -> Hyperparameters:
    """The setting at another batch or K, with its weight decay in proportion to a worker's batch."""
    decay = setting.weight_decay * (batch / workers) / (setting.global_batch_size / setting.workers)
    return dataclasses.replace(setting, workers=workers, global_batch_size=batch, weight_decay=float(f"{decay:.3g}"))


# Outer settings for runs of few rounds. The paper's were tuned on 192 rounds or more. Momentum takes about `1 / (1 -
# momentum)` rounds to build up and as many to let go, which a short run does not have. `docs/results/short-runs.md` has
# the measurements.

#: Up to so many rounds: the outer rate, and the most momentum.
SHORT_RUNS = {7: (1.0, 0.2), 14: (1.0, 0.35), 56: (1.0, 0.5), 112: (0.9, 0.8)}


def outer_settings_for(rounds: float, rate: float, momentum: float) -> tuple[float, float]:
    """The outer rate and momentum for a run of `rounds`, given those that suit a long one.

    Args:
        rounds: `max_steps / sync_interval`.
        rate: The outer rate of a long run, such as the paper's.
        momentum: Its outer momentum.

    Example:
        ```python
        print(outer_settings_for(20, rate=0.9, momentum=0.8))
        ```
    """
    short = next((settings for most, settings in SHORT_RUNS.items() if rounds <= most), None)
    return short if short and short[1] < momentum else (rate, momentum)


def better_than_the_papers(method: str, workers: int, rounds: float, rate: float, momentum: float) -> dict[str, float]:
    """The arguments to set, if these outer settings are the paper's and the run is too short for them."""
    papers = {
        (row.outer_learning_rate, row.outer_momentum)
        for row in paper_settings()
        if (row.method, row.workers) == (method, workers)
    }
    better = outer_settings_for(rounds, rate, momentum)
    if better == (rate, momentum) or (rate, momentum) not in {*papers, outer_defaults(method, workers)}:
        return {}
    return dict(zip(("outer_learning_rate", "outer_momentum"), better, strict=True))
