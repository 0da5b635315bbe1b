"""Scaling laws and run plans."""

from hf_muloco.paper import Hyperparameters, paper_hyperparameters
from hf_muloco.scaling.costs import training_hours
from hf_muloco.scaling.extrapolation import outer_settings_for

__all__ = ["Hyperparameters", "outer_settings_for", "paper_hyperparameters", "training_hours"]
