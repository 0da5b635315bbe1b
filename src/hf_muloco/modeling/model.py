"""The paper's model, from Transformers' own Gemma 3 block."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers import GenerationMixin, PreTrainedModel
from transformers import initialization as init
from transformers.cache_utils import Cache, DynamicCache
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.modeling_outputs import BaseModelOutputWithPast, CausalLMOutputWithPast
from transformers.models.gemma3.modeling_gemma3 import Gemma3Attention, Gemma3DecoderLayer, Gemma3MLP
from transformers.models.llama.modeling_llama import LlamaRotaryEmbedding
from transformers.utils import can_return_tuple
from transformers.utils.generic import merge_with_config_defaults
from transformers.utils.output_capturing import capture_outputs

from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.documents import CACHE, Spans, document_mask
from hf_muloco.modeling.loss import IGNORE_INDEX, OutputHead

HEAD_CUTOFF = 3.0
# Entries from which it pays to work a cheap result out again in the backward pass. Below, the call costs too much.
RECOMPUTED_FROM = 2**20


def _recomputed(function: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
    """`function(*inputs)`, which keeps only its inputs for the backward pass. The gradients are the same."""
    if inputs[0].numel() < RECOMPUTED_FROM or not inputs[0].requires_grad or torch.compiler.is_compiling():
        return function(*inputs)
    if not torch._C._autograd._saved_tensors_hooks_is_enabled():  # type: ignore[attr-defined]
        # `torch.func` does not allow recomputation, so the function runs plainly there.
        return function(*inputs)
    return checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=False)


def _rotated(heads: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    """Transformers' rotary embedding, for (batch, length, heads, size). Its `cat` of the halves would not be fused."""
    half = heads.shape[-1] // 2
    signed = torch.cat([-sin[..., :half], sin[..., half:]], dim=-1)
    return heads * cos[:, :, None] + heads.unflatten(-1, (2, half)).flip(-2).flatten(-2) * signed[:, :, None]


def _kept_positions(hidden: Tensor, kept: int | Tensor) -> Tensor:
    """`logits_to_keep` is a number of last positions, the positions of all rows or of each row, or a mask."""
    if isinstance(kept, int):
        return hidden[:, -kept:]
    if kept.ndim == 1:
        return hidden[:, kept]
    return hidden[kept] if kept.dtype == torch.bool else hidden.take_along_dim(kept[..., None], dim=1)


class MuLoCoGemmaRMSNorm(nn.Module):
    """RMSNorm with a plain gain, where Gemma 3 has `1 + weight`."""

    def __init__(self, size: int, eps: float) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.ones(size))
        self.eps = eps

    def forward(self, hidden: Tensor) -> Tensor:
        # An accelerator's norm keeps few activations, so only a CPU gains from recomputing it.
        return _recomputed(self._norm, hidden, self.weight) if hidden.is_cpu else self._norm(hidden, self.weight)

    def _norm(self, hidden: Tensor, weight: Tensor) -> Tensor:
        return nn.functional.rms_norm(hidden.float(), weight.shape, weight.float(), self.eps).type_as(hidden)


class MuLoCoGemmaMLP(Gemma3MLP):
    """Gemma 3's feed-forward layer, which keeps two of its four wide activations."""

    def forward(self, x: Tensor) -> Tensor:
        # An adapter may draw random numbers, and a hook expects one call.
        hooked = any(module._forward_pre_hooks or module._forward_hooks for module in (self.act_fn, self.down_proj))
        if type(self.down_proj) is not nn.Linear or hooked:
            return super().forward(x)
        return _recomputed(self._gated, self.gate_proj(x), self.up_proj(x))

    def _gated(self, gate: Tensor, up: Tensor) -> Tensor:
        # The second call stops before the product, once the projection has been handed its input.
        return self.down_proj(self.act_fn(gate) * up)


class MuLoCoGemmaAttention(Gemma3Attention):
    """Gemma 3's attention, which also takes `Spans` in place of a mask."""

    def __init__(self, config: MuLoCoGemmaConfig, layer_idx: int) -> None:
        super().__init__(config, layer_idx)
        self.q_norm = MuLoCoGemmaRMSNorm(config.head_dim, config.rms_norm_eps)
        self.k_norm = MuLoCoGemmaRMSNorm(config.head_dim, config.rms_norm_eps)

    def forward(
        self,
        hidden_states: Tensor,
        position_embeddings: tuple[Tensor, Tensor],
        attention_mask: object,
        **kwargs: Any,
    ) -> Any:
        if not isinstance(attention_mask, Spans):
            return super().forward(hidden_states, position_embeddings, attention_mask, **kwargs)
        shape = (*hidden_states.shape[:-1], -1, self.head_dim)
        query, key, value = (
            projection(hidden_states).view(shape) for projection in (self.q_proj, self.k_proj, self.v_proj)
        )
        query, key = (_rotated(states, *position_embeddings) for states in (self.q_norm(query), self.k_norm(key)))
        query, key, value = (states.transpose(1, 2) for states in (query, key, value))
        if (cache := kwargs.get(CACHE)) is not None:
            cache.update(key, value, self.layer_idx, kwargs=kwargs)
        attended = attention_mask.attend(
            query.to(value.dtype),
            key.to(value.dtype),
            value,
            dropout_p=self.attention_dropout if self.training else 0.0,
            scale=self.scaling,
            enable_gqa=self.num_key_value_groups > 1,
        )
        return self.o_proj(attended), None


class MuLoCoGemmaDecoderLayer(Gemma3DecoderLayer):
    """Gemma 3's block with plain norm gains and depth-scaled initial weights."""

    def __init__(self, config: MuLoCoGemmaConfig, layer_idx: int) -> None:
        # Gemma 3's constructor would build its own kinds of these parts. Its `forward` is used as it is.
        GradientCheckpointingLayer.__init__(self)
        self.config, self.layer_idx, self.hidden_size = config, layer_idx, config.hidden_size
        self.self_attn = MuLoCoGemmaAttention(config, layer_idx)
        self.mlp = MuLoCoGemmaMLP(config)
        for place in ("input", "post_attention", "pre_feedforward", "post_feedforward"):
            self.add_module(f"{place}_layernorm", MuLoCoGemmaRMSNorm(config.hidden_size, config.rms_norm_eps))
        for projection in (self.self_attn.o_proj, self.mlp.up_proj, self.mlp.down_proj):
            projection.initial_std = config.initializer_range / math.sqrt(2 * (layer_idx + 1))


class MuLoCoGemmaPreTrainedModel(PreTrainedModel):
    config: MuLoCoGemmaConfig
    base_model_prefix = "model"
    supports_gradient_checkpointing = True
    _no_split_modules = ["MuLoCoGemmaDecoderLayer"]
    _supports_flash_attn = True
    _supports_sdpa = True
    _supports_flex_attn = True
    _supports_attention_backend = True
    _can_compile_fullgraph = True
    _can_record_outputs = {"hidden_states": MuLoCoGemmaDecoderLayer, "attentions": Gemma3Attention}

    def _init_weights(self, module: nn.Module) -> None:
        self.initialize_module(module)

    @torch.no_grad()
    def initialize_module(self, module: nn.Module) -> None:
        """Draw the initial values of `module`'s own tensors. It reads no other module, so it works one at a time."""
        if isinstance(module, OutputHead):
            std = self.config.hidden_size**-0.5
            init.trunc_normal_(module.weight, std=std, a=-HEAD_CUTOFF * std, b=HEAD_CUTOFF * std)
        elif isinstance(module, nn.Linear):
            init.normal_(module.weight, std=getattr(module, "initial_std", self.config.initializer_range))
            if module.bias is not None:
                init.zeros_(module.bias)
        elif isinstance(module, nn.Embedding):
            # A tied embedding is the head too, and unit entries would start with huge logits.
            init.normal_(module.weight, std=self.config.hidden_size**-0.5 if self.config.tie_word_embeddings else 1.0)
        else:
            super()._init_weights(module)


class MuLoCoGemmaModel(MuLoCoGemmaPreTrainedModel):
    """The backbone: token ids to final hidden states.

    Args:
        config: A `MuLoCoGemmaConfig`.

    Example:
        ```python
        config = MuLoCoGemmaConfig.from_size("150m", vocab_size=256, num_hidden_layers=1)
        hidden = MuLoCoGemmaModel(config)(torch.randint(256, (2, 16))).last_hidden_state
        ```
    """

    def __init__(self, config: MuLoCoGemmaConfig) -> None:
        super().__init__(config)
        self.embed_tokens = nn.Embedding(config.vocab_size, config.hidden_size)
        self.layers = nn.ModuleList(MuLoCoGemmaDecoderLayer(config, index) for index in range(config.num_hidden_layers))
        self.norm = MuLoCoGemmaRMSNorm(config.hidden_size, config.rms_norm_eps)
        self.rotary_emb = LlamaRotaryEmbedding(config)
        self.gradient_checkpointing = False
        self.post_init()

    @merge_with_config_defaults
    @capture_outputs
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        use_cache: bool | None = None,
        **kwargs: Any,
    ) -> BaseModelOutputWithPast:
        if (given := kwargs.pop("past_key_values", None)) is not None:
            cache = given
        if (input_ids is None) == (inputs_embeds is None):
            raise ValueError("Pass exactly one of input_ids and inputs_embeds.")
        hidden = self.embed_tokens(input_ids) if inputs_embeds is None else inputs_embeds
        if position_ids is None:
            seen = 0 if cache is None else cache.get_seq_length()
            position_ids = (torch.arange(hidden.shape[1], device=hidden.device) + seen)[None]
        # Before a cache is made: with one, Transformers stops looking for packed documents.
        mask, boundaries = document_mask(self.config, hidden, attention_mask, cache, position_ids)
        if use_cache and cache is None:
            cache = DynamicCache(config=self.config)
        rotation = self.rotary_emb(hidden, position_ids)
        for layer in self.layers:
            hidden = layer(
                hidden,
                position_embeddings=rotation,
                attention_mask=mask,
                position_ids=position_ids,
                **{CACHE: cache} | boundaries | kwargs,
            )
        return BaseModelOutputWithPast(last_hidden_state=self.norm(hidden), **{CACHE: cache})


class MuLoCoGemmaForCausalLM(MuLoCoGemmaPreTrainedModel, GenerationMixin):
    """The language model. Documents packed into one row, marked by restarting `position_ids`, stay apart.

    Args:
        config: A `MuLoCoGemmaConfig`.

    Example:
        ```python
        config = MuLoCoGemmaConfig.from_size("150m", vocab_size=256, num_hidden_layers=1)
        ids = torch.randint(256, (2, 16))
        loss = MuLoCoGemmaForCausalLM(config)(ids, labels=ids).loss
        ```
    """

    _tied_weights_keys = {"lm_head.weight": "model.embed_tokens.weight"}

    def __init__(self, config: MuLoCoGemmaConfig) -> None:
        super().__init__(config)
        self.model = MuLoCoGemmaModel(config)
        self.lm_head = OutputHead(config.hidden_size, config.vocab_size, bias=False)
        self.post_init()

    @can_return_tuple
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        position_ids: Tensor | None = None,
        cache: Cache | None = None,
        inputs_embeds: Tensor | None = None,
        labels: Tensor | None = None,
        use_cache: bool | None = None,
        logits_to_keep: int | Tensor = 0,
        skip_logits: bool = False,
        **kwargs: Any,
    ) -> CausalLMOutputWithPast:
        """With `labels` and `skip_logits=True`, the loss comes from the fused head and `logits` is None."""
        outputs = self.model(
            input_ids=input_ids,
            attention_mask=attention_mask,
            position_ids=position_ids,
            cache=cache,
            inputs_embeds=inputs_embeds,
            use_cache=use_cache,
            **kwargs,
        )
        hidden = _kept_positions(outputs.last_hidden_state, logits_to_keep)
        loss = logits = None
        # Adapters and resizing replace the head with a module that knows nothing of targets.
        if skip_logits and labels is not None and isinstance(self.lm_head, OutputHead):
            targets = kwargs.get("shift_labels")
            if targets is None:
                targets = nn.functional.pad(labels[..., 1:], (0, 1), value=IGNORE_INDEX)
            count = kwargs.get("num_items_in_batch")
            loss = self.lm_head(hidden, targets) / ((targets != IGNORE_INDEX).sum() if count is None else count)
        else:
            logits = self.lm_head(hidden)
            if labels is not None:
                loss = self.loss_function(logits, labels, self.config.vocab_size, **kwargs)
        return CausalLMOutputWithPast(
            loss=loss,
            logits=logits,
            hidden_states=outputs.hidden_states,
            attentions=outputs.attentions,
            **{CACHE: getattr(outputs, CACHE)},
        )
