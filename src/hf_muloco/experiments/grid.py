"""A grid of recipes that all train on the same number of tokens."""

import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

from hf_muloco.experiments.recipes import Recipe, merge, parse_flags
from hf_muloco.scaling.paper import OUTER_METHODS, grid_power, grid_rate, model_size
from hf_muloco.trainer.checks import OUTER_ONLY
from hf_muloco.trainer.defaults import default_learning_rate

Grid = dict[str, list[Any]]
MAX_RUNS = 10_000
OUTER_SETTINGS = (*OUTER_ONLY, "outer_learning_rate", "outer_momentum", "compression_bits", "topk_fraction")


def parse_grid(words: Sequence[str]) -> Grid:
    """From `name=a,b,c` and `name=low..high`."""
    grid: Grid = {}
    for word in words:
        name, _, text = word.partition("=")
        if not text:
            raise ValueError(f"--grid {word}: write name=a,b,c or name=low..high.")
        span = re.fullmatch(r"([\d.e-]*\d)\.\.(\d[\d.e-]*)", text)
        typed = [parse_flags([f"--{name}={each}"]) for each in (span.groups() if span else text.split(","))]
        name, values = next(iter(typed[0])), [value for each in typed for value in each.values()]
        if span:
            low, high = values
            if isinstance(low, str) or not 0 < low <= high:
                raise ValueError(f"--grid {word}: a range needs numbers with 0 < low <= high.")
            if isinstance(low, float) or "rate" in name:
                values = [grid_rate(power) for power in range(grid_power(low), grid_power(high) + 1)]
            else:
                values = [low * 2**power for power in range(int(math.log2(high / low)) + 1)]
        grid[name] = list({repr(value): value for value in values}.values())
    return grid


def paper_grid(recipe: Recipe) -> Grid:
    """Five rates and three batches around the recipe's."""
    centre = grid_power(recipe.get("learning_rate") or default_learning_rate(recipe.get("method", "muloco")))
    grid: Grid = {"learning_rate": [grid_rate(centre + offset) for offset in range(-2, 3)]}
    if batch := recipe.get("global_batch_size"):
        grid["global_batch_size"] = [batch // 2, batch, 2 * batch][batch % 2 :]
    return grid


def expand(base: Recipe, grid: Grid) -> dict[str, tuple[Recipe, Recipe]]:
    """By a name that is safe for a folder: each run's point on the grid, and its recipe."""
    if math.prod(map(len, grid.values())) > MAX_RUNS:
        raise ValueError(f"The grid has more than {MAX_RUNS:,} runs. Split it.")
    if base.get("run_store") or "run_store" in grid:
        raise ValueError("A sweep makes many runs, and a run_store holds one. Drop run_store.")
    if "global_batch_size" in grid and not (base.get("global_batch_size") and base.get("max_steps")):
        raise ValueError("To sweep the batch at equal tokens, the recipe needs global_batch_size and max_steps.")
    runs: dict[str, tuple[Recipe, Recipe]] = {}
    for values in itertools.product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        recipe = merge(base, point)
        if recipe.get("method", "muloco") not in OUTER_METHODS:
            # A baseline is one run, whatever the grid says of workers and outer steps.
            point, recipe = ({k: v for k, v in each.items() if k not in OUTER_SETTINGS} for each in (point, recipe))
            point.pop("num_workers", None)
            recipe["num_workers"] = 1
        name = (
            "_".join(f"{key}={re.sub(r'[^A-Za-z0-9.+-]+', '-', str(value))}" for key, value in point.items()) or "run"
        )
        if runs.setdefault(name, (point, recipe | _rescaled(base, recipe, grid)))[0] != point:
            raise ValueError(f"Two points of the grid would share the folder {name!r}. Rename one of the values.")
    return runs


def _rescaled(base: Recipe, recipe: Recipe, grid: Grid) -> Recipe:
    """The steps that keep the tokens, and the weight decay that keeps its proportion to a worker's batch."""
    growth = recipe["global_batch_size"] / base["global_batch_size"] if "global_batch_size" in grid else 1
    changes: Recipe = {}
    if "max_steps" in base and "max_steps" not in grid:
        budget = 1.0
        if "model_size" in grid and base.get("model_size"):
            budget = (
                model_size(recipe["model_size"]).steps_at_batch_512 / model_size(base["model_size"]).steps_at_batch_512
            )
        changes["max_steps"] = max(1, round(base["max_steps"] * budget / growth))
    if base.get("weight_decay") and "weight_decay" not in grid:
        before = base.get("num_workers", 1) if base.get("method", "muloco") in OUTER_METHODS else 1
        changes["weight_decay"] = float(f"{base['weight_decay'] * growth * before / recipe.get('num_workers', 1):.6g}")
    return changes
