"""The paper's tables, scaling laws and run plans."""

from hf_muloco.scaling.costs import training_hours
from hf_muloco.scaling.paper import Hyperparameters, paper_hyperparameters

__all__ = ["Hyperparameters", "paper_hyperparameters", "training_hours"]
