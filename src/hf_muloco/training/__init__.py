"""The names that release 0.1 offered here. `hf_muloco` offers them all."""

from hf_muloco.diloco.faults import NonFiniteError
from hf_muloco.distributed.errors import PeerLostError
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.other_trainers import MuLoCoSeq2SeqTrainer, MuLoCoSeq2SeqTrainingArguments, with_muloco
from hf_muloco.trainer.trainer import MuLoCoTrainer

__all__ = [
    "MuLoCoSeq2SeqTrainer",
    "MuLoCoSeq2SeqTrainingArguments",
    "MuLoCoTrainer",
    "MuLoCoTrainingArguments",
    "NonFiniteError",
    "PeerLostError",
    "with_muloco",
]
