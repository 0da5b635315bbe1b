"""Recipes, and running one or a grid of them."""

from typing import TYPE_CHECKING

from hf_muloco.lazy import lazy_exports

if TYPE_CHECKING:
    from hf_muloco.experiments.recipes import load_recipe
    from hf_muloco.experiments.running import run_recipe
    from hf_muloco.experiments.sweep import run_sweep
else:
    __getattr__, __dir__ = lazy_exports(
        __name__, {"recipes": ["load_recipe"], "running": ["run_recipe"], "sweep": ["run_sweep"]}
    )

__all__ = ["load_recipe", "run_recipe", "run_sweep"]
