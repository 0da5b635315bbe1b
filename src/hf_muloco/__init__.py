"""Train language models over slow links with MuLoCo, on Transformers and Accelerate."""

from importlib.metadata import version

from hf_muloco import analysis, compression, data, hub, scaling
from hf_muloco.evaluation import smoothed_loss
from hf_muloco.modeling import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM, MuLoCoGemmaModel
from hf_muloco.optim import Muon, route_parameters
from hf_muloco.training import MuLoCoTrainer, MuLoCoTrainingArguments, NonFiniteError, PeerLostError

__version__ = version("hf-muloco")
__all__ = [
    "MuLoCoGemmaConfig",
    "MuLoCoGemmaForCausalLM",
    "MuLoCoGemmaModel",
    "MuLoCoTrainer",
    "MuLoCoTrainingArguments",
    "Muon",
    "NonFiniteError",
    "PeerLostError",
    "analysis",
    "compression",
    "data",
    "hub",
    "route_parameters",
    "scaling",
    "smoothed_loss",
]
