"""The arguments, and the glue to `Trainer` and Accelerate, with every use of their private names."""

from hf_muloco.sync.faults import NonFiniteError, PeerLostError
from hf_muloco.training.arguments import MuLoCoTrainingArguments
from hf_muloco.training.other_trainers import MuLoCoSeq2SeqTrainer, MuLoCoSeq2SeqTrainingArguments, with_muloco
from hf_muloco.training.trainer import MuLoCoTrainer

__all__ = [
    "MuLoCoSeq2SeqTrainer",
    "MuLoCoSeq2SeqTrainingArguments",
    "MuLoCoTrainer",
    "MuLoCoTrainingArguments",
    "NonFiniteError",
    "PeerLostError",
    "with_muloco",
]
