"""The Trainer subclass, its arguments, and every use of Transformers' and Accelerate's private names."""

from hf_muloco.training.arguments import MuLoCoTrainingArguments
from hf_muloco.training.faults import NonFiniteError, PeerLostError
from hf_muloco.training.trainer import MuLoCoTrainer

__all__ = ["MuLoCoTrainer", "MuLoCoTrainingArguments", "NonFiniteError", "PeerLostError"]
