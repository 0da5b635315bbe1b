"""Recipes, and running one or a grid of them."""

from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.running import run_recipe
from hf_muloco.experiments.sweep import run_sweep

__all__ = ["load_recipe", "run_recipe", "run_sweep"]
