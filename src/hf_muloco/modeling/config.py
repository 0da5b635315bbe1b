"""The model's configuration and the paper's six sizes."""

import dataclasses
import difflib
from typing import Self

from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig

# Layers, heads, hidden size and MLP size, from the MuLoCo paper.
MODEL_SIZES = {
    "150m": (6, 4, 512, 1408),
    "416m": (12, 8, 1024, 2816),
    "914m": (18, 12, 1536, 4224),
    "1.8b": (24, 16, 2048, 5632),
    "3.1b": (30, 20, 2560, 7040),
    "15b": (54, 36, 4608, 12672),
}
SIZE_FIELDS = ("num_hidden_layers", "num_attention_heads", "hidden_size", "intermediate_size")
# Settings that the base class takes as keywords although they are not fields.
EXTRA_KEYWORDS = ("attn_implementation", "rope_theta", "rope_scaling")


@strict
class MuLoCoGemmaConfig(PreTrainedConfig):
    """Gemma 3's block with SiLU, plain norm gains, full attention everywhere and an untied head.

    The defaults are the 150m size. `num_key_value_heads` defaults to `num_attention_heads`.

    Args:
        vocab_size: Tokens in the vocabulary.
        hidden_size: The model's width.
        intermediate_size: The width inside the MLP.
        num_hidden_layers: Blocks.
        num_attention_heads: Query heads, each `head_dim` wide.
        max_position_embeddings: The context, in tokens.
        tie_word_embeddings: Use the embedding as the head.

    The other arguments mean what they mean in Transformers' `Gemma3TextConfig`.

    Example:
        ```python
        config = MuLoCoGemmaConfig.from_size("416m", vocab_size=32_000)
        ```
    """

    model_type = "muloco_gemma"
    keys_to_ignore_at_inference = ["cache", "past_key_values"]
    default_theta = 500_000.0
    # Gemma 3's attention reads these two; this model has neither feature.
    attn_logit_softcapping = None
    use_bidirectional_attention = False

    vocab_size: int = 128_256
    hidden_size: int = 512
    intermediate_size: int = 1408
    num_hidden_layers: int = 6
    num_attention_heads: int = 4
    num_key_value_heads: int | None = None
    head_dim: int = 128
    hidden_activation: str = "silu"
    max_position_embeddings: int = 2048
    initializer_range: float = 0.02
    rms_norm_eps: float = 1e-6
    rope_parameters: dict | None = None
    attention_bias: bool = False
    attention_dropout: int | float = 0.0
    tie_word_embeddings: bool = False
    use_cache: bool = True
    pad_token_id: int | None = None
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None

    def __post_init__(self, **kwargs: object) -> None:
        if self.num_key_value_heads is None:
            self.num_key_value_heads = self.num_attention_heads
        for name in (*SIZE_FIELDS, "vocab_size", "head_dim", "num_key_value_heads"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name}={getattr(self, name)} must be 1 or more.")
        if self.head_dim % 2:
            raise ValueError(f"head_dim={self.head_dim} must be even: rotary embeddings turn pairs of entries.")
        if self.num_attention_heads % self.num_key_value_heads:
            raise ValueError(
                f"num_key_value_heads={self.num_key_value_heads} does not divide the {self.num_attention_heads} heads."
            )
        super().__post_init__(**kwargs)

    @property
    def query_pre_attn_scalar(self) -> int:
        """Gemma 3's attention divides its scores by the square root of this."""
        return self.head_dim

    @classmethod
    def from_size(cls, size: str, **overrides: object) -> Self:
        """The configuration of one of the paper's sizes, such as `"416m"`, with any field overridden."""
        if str(size).lower() not in MODEL_SIZES:
            raise ValueError(f"Unknown model size {size!r}. Use one of {', '.join(MODEL_SIZES)}.")
        known = [field.name for field in dataclasses.fields(cls)] + list(EXTRA_KEYWORDS)
        for name in overrides:
            if name not in known:
                nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
                raise ValueError(f"{name!r} is not a setting of the model. Did you mean {nearest!r}?")
        return cls(**(dict(zip(SIZE_FIELDS, MODEL_SIZES[size.lower()], strict=True)) | overrides))
