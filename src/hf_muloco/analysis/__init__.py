"""The paper's measurements of pseudogradients."""

from hf_muloco.analysis.rounds import analyze_runs, cosine, interference_gap, nuclear_norm_from_steps
from hf_muloco.checkpoint.pseudogradients import Pseudogradients

__all__ = ["Pseudogradients", "analyze_runs", "cosine", "interference_gap", "nuclear_norm_from_steps"]
