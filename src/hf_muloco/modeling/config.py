"""The model's configuration, the paper's six sizes, and its conversion to Transformers' stock Gemma 3."""

import dataclasses
import difflib
from typing import Any, Self

from huggingface_hub.dataclasses import strict
from torch import Tensor
from transformers import Gemma3TextConfig, PreTrainedConfig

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


# Between our model and Transformers' stock `gemma3_text`, one tensor at a time. Gemma 3 multiplies its embeddings by
# `sqrt(hidden_size)` and its norms by `1 + weight`. Both fold into the weights.

STOCK_TYPE = "gemma3_text"
EMBEDDING, FINAL_NORM = "model.embed_tokens.weight", "model.norm.weight"
NOT_COPIED = ("rope_parameters", "architectures", "transformers_version", "pad_token_id")


def _shared_fields(config: PreTrainedConfig) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(MuLoCoGemmaConfig))
    return {name: getattr(config, name) for name in names if name not in NOT_COPIED}


def to_stock_config(config: MuLoCoGemmaConfig) -> Gemma3TextConfig:
    if config.hidden_size % config.num_attention_heads:
        raise ValueError(
            f"This model has no stock form: Gemma 3 needs hidden_size={config.hidden_size} to be a multiple of "
            f"num_attention_heads={config.num_attention_heads}."
        )
    rope = config.rope_parameters or {}
    stock = Gemma3TextConfig(
        **_shared_fields(config),
        architectures=["Gemma3ForCausalLM"],
        # Gemma 3 would freeze this token's embedding. The generation config still names it.
        pad_token_id=None,
        query_pre_attn_scalar=config.head_dim,
        layer_types=["full_attention"] * config.num_hidden_layers,
        sliding_window=config.max_position_embeddings,
        sliding_window_pattern=1,
        rope_parameters={"full_attention": dict(rope), "sliding_attention": dict(rope)},
    )
    # Where readers older than Transformers 5 look.
    stock.rope_theta = stock.rope_local_base_freq = rope["rope_theta"]
    return stock


def from_stock_config(config: Gemma3TextConfig) -> MuLoCoGemmaConfig:
    for feature, present in {
        "sliding-window layers": set(config.layer_types) != {"full_attention"},
        "soft-capping": config.attn_logit_softcapping or config.final_logit_softcapping,
        "bidirectional attention": config.use_bidirectional_attention,
        "a query_pre_attn_scalar other than its head size": config.query_pre_attn_scalar != config.head_dim,
    }.items():
        if present:
            raise ValueError(
                f"This Gemma 3 model has {feature}, which muloco_gemma lacks. MuLoCoTrainer can train it as it is."
            )
    return MuLoCoGemmaConfig(
        **_shared_fields(config),
        architectures=["MuLoCoGemmaForCausalLM"],
        rope_parameters=dict(config.rope_parameters["full_attention"]),
    )


def convert_tensor(name: str, tensor: Tensor, config: PreTrainedConfig, to_stock: bool) -> Tensor:
    """The fp32 tensor that the other form stores under the same name. An fp32 `tensor` is changed in place."""
    tensor, scale = tensor.float(), config.hidden_size**0.5
    if name == EMBEDDING:
        return tensor.div_(scale) if to_stock else tensor.mul_(scale)
    if not name.endswith("norm.weight"):
        return tensor
    # A tied head shrinks with the embedding, and the norm before it makes up for that.
    factor = scale if name == FINAL_NORM and config.tie_word_embeddings else 1.0
    return tensor.mul_(factor).sub_(1) if to_stock else tensor.add_(1).div_(factor)
