"""Between our model and Transformers' stock `gemma3_text`, one tensor at a time.

Gemma 3 multiplies its embeddings by `sqrt(hidden_size)` and its norms by `1 + weight`. Both fold into the weights.
"""

import dataclasses
from typing import Any

from torch import Tensor
from transformers import Gemma3TextConfig, PreTrainedConfig

from hf_muloco.modeling.config import MuLoCoGemmaConfig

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
