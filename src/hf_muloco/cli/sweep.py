"""Run a grid of settings at equal tokens, and collect the smoothed losses in losses.csv. Finished runs are skipped.

  hf-muloco sweep muloco-150m-k2 --grid learning_rate=0.03..0.125 global_batch_size=64..256 seed=0,1

A range goes in powers of sqrt(2) for rates and of 2 for whole numbers. Without --grid: five rates and three batches
around the recipe's. Weight decay follows a worker's batch. Other flags override the recipe, as for `train`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hf_muloco.cli.parsing import Parser
from hf_muloco.experiments.errors import said_once
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.sweep import paper_grid, parse_grid, run_sweep


def _parse(argv: Sequence[str]) -> tuple[Any, list[str]]:
    parser = Parser("sweep", __doc__)
    parser.add_argument("recipe")
    parser.add_argument("--grid", nargs="+", action="extend", metavar="NAME=VALUES")
    parser.add_argument("--output", "--output_dir", type=Path, help="default: runs/sweep-RECIPE")
    parser.add_argument("--list", action="store_true", help="show the runs and start none")
    return parser.parse_known_args(argv)


def main(argv: Sequence[str]) -> None:
    with said_once():
        options, flags = _parse(argv)
        base = load_recipe(options.recipe, flags)
        grid = parse_grid(options.grid) if options.grid else paper_grid(base)
    output = options.output or Path("runs", f"sweep-{Path(options.recipe).name.removesuffix('.yaml')}")
    run_sweep(base, grid, output, options.list)
