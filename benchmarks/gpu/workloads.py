"""The models that are timed, and their batches."""

import copy
from dataclasses import dataclass, replace

from transformers import PreTrainedConfig, Qwen3Config

from hf_muloco.experiments.loading import empty_model
from hf_muloco.modeling.config import MODEL_SIZES, MuLoCoGemmaConfig
from hf_muloco.scaling.speed import Step

#: The rows of a micro-batch, which every mode can hold in 80 GB.
ROWS = {"150m": 16, "416m": 8, "914m": 8, "1.8b": 4, "3.1b": 4, "15b": 4, "qwen3": 8}
QWEN3_600M = {
    "vocab_size": 151_936,
    "hidden_size": 1024,
    "intermediate_size": 3072,
    "num_hidden_layers": 28,
    "num_attention_heads": 16,
    "num_key_value_heads": 8,
    "head_dim": 128,
    "tie_word_embeddings": True,
}
SMALL = {"vocab_size": 1024, "hidden_size": 128, "intermediate_size": 384, "num_hidden_layers": 2}
SMALL |= {"num_attention_heads": 2, "num_key_value_heads": 2, "head_dim": 64}
# Weights, gradients, the inner optimizers' moments, the global weights and their momentum, and a copy in bf16.
BYTES_PER_PARAMETER = 24


@dataclass(frozen=True)
class Workload:
    name: str
    config: PreTrainedConfig
    rows: int
    #: A worker's batch in most of the paper's runs with 8 workers.
    rows_per_step: int = 64
    length: int = 2048

    @classmethod
    def named(cls, name: str, small: bool = False, rows: int | None = None) -> "Workload":
        changes = {"use_cache": False} | (SMALL if small else {})
        config = (
            Qwen3Config(**QWEN3_600M | changes) if name == "qwen3" else MuLoCoGemmaConfig.from_size(name, **changes)
        )
        return cls(name, config, rows or 2, 4, 256) if small else cls(name, config, rows or ROWS[name])

    @property
    def tokens_per_step(self) -> int:
        return self.rows_per_step * self.length

    @property
    def step(self) -> Step:
        return Step(empty_model(self.config), self.length, self.rows, is_compiled=False)

    def rehearsal(self) -> "Workload":
        """With the same blocks, and so the same kernels to compile, in little memory."""
        config = copy.deepcopy(self.config)
        config.num_hidden_layers, config.vocab_size = 1, SMALL["vocab_size"]
        if self.name == "qwen3":
            config.layer_types = config.layer_types[:1]
        return replace(self, config=config, rows_per_step=2 * self.rows)


def largest_that_fits(memory: int) -> str:
    """Of the paper's sizes, without offloading or activation checkpointing."""

    def needed(name: str) -> float:
        step = Workload.named(name).step
        return BYTES_PER_PARAMETER * step.model.num_parameters() + step.activation_bytes(step.rows)

    return [name for name in MODEL_SIZES if name == "150m" or needed(name) < memory][-1]
