"""Train language models over slow links with MuLoCo, on Transformers and Accelerate."""

from importlib.metadata import version
from typing import TYPE_CHECKING

from hf_muloco.lazy import lazy_exports
from hf_muloco.registration import register_when_needed

if TYPE_CHECKING:
    from hf_muloco import analysis, compression, data, experiments, hub, scaling
    from hf_muloco.diloco import DiLoCo, OuterStepInfo
    from hf_muloco.distributed.control import PeerLostError
    from hf_muloco.evaluation import smoothed_loss
    from hf_muloco.method.config import DiLoCoConfig
    from hf_muloco.method.exchange import NonFiniteError
    from hf_muloco.modeling import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM, MuLoCoGemmaModel
    from hf_muloco.open_run.admin import OpenRun
    from hf_muloco.optim import Muon, route_parameters
    from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
    from hf_muloco.trainer.other_trainers import MuLoCoSeq2SeqTrainer, MuLoCoSeq2SeqTrainingArguments, with_muloco
    from hf_muloco.trainer.trainer import MuLoCoTrainer
else:
    __getattr__, __dir__ = lazy_exports(
        __name__,
        {
            "diloco": ["DiLoCo", "OuterStepInfo"],
            "distributed.control": ["PeerLostError"],
            "evaluation": ["smoothed_loss"],
            "method.config": ["DiLoCoConfig"],
            "method.exchange": ["NonFiniteError"],
            "modeling": ["MuLoCoGemmaConfig", "MuLoCoGemmaForCausalLM", "MuLoCoGemmaModel"],
            "open_run.admin": ["OpenRun"],
            "optim": ["Muon", "route_parameters"],
            "trainer.arguments": ["MuLoCoTrainingArguments"],
            "trainer.other_trainers": ["MuLoCoSeq2SeqTrainer", "MuLoCoSeq2SeqTrainingArguments", "with_muloco"],
            "trainer.trainer": ["MuLoCoTrainer"],
        },
    )

register_when_needed()
__version__ = version("hf-muloco")
__all__ = [
    "DiLoCo",
    "DiLoCoConfig",
    "MuLoCoGemmaConfig",
    "MuLoCoGemmaForCausalLM",
    "MuLoCoGemmaModel",
    "MuLoCoSeq2SeqTrainer",
    "MuLoCoSeq2SeqTrainingArguments",
    "MuLoCoTrainer",
    "MuLoCoTrainingArguments",
    "Muon",
    "NonFiniteError",
    "OpenRun",
    "OuterStepInfo",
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
