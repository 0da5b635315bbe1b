"""Train language models over slow links with MuLoCo, on Transformers and Accelerate."""

from importlib.metadata import version

from hf_muloco import analysis, compression, data, experiments, hub, scaling
from hf_muloco.evaluation import smoothed_loss
from hf_muloco.modeling import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM, MuLoCoGemmaModel
from hf_muloco.optim import Muon, route_parameters
from hf_muloco.training import (
    MuLoCoSeq2SeqTrainer,
    MuLoCoSeq2SeqTrainingArguments,
    MuLoCoTrainer,
    MuLoCoTrainingArguments,
    NonFiniteError,
    PeerLostError,
    with_muloco,
)

__version__ = version("hf-muloco")
__all__ = [
    "MuLoCoGemmaConfig",
    "MuLoCoGemmaForCausalLM",
    "MuLoCoGemmaModel",
    "MuLoCoSeq2SeqTrainer",
    "MuLoCoSeq2SeqTrainingArguments",
    "MuLoCoTrainer",
    "MuLoCoTrainingArguments",
    "Muon",
    "NonFiniteError",
    "PeerLostError",
    "analysis",
    "compression",
    "data",
    "experiments",
    "hub",
    "route_parameters",
    "scaling",
    "smoothed_loss",
    "with_muloco",
]
