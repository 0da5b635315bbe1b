"""The smoothed loss, language-model metrics and the zero-shot suite."""

from hf_muloco.evaluation.history import smoothed_loss

__all__ = ["smoothed_loss"]
