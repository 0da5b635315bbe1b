"""Keep packed documents from attending to each other. A document starts wherever `position_ids` restarts."""

import functools
import inspect
import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.cache_utils import Cache
from transformers.masking_utils import create_causal_mask, find_packed_sequence_indices, packed_sequence_mask_function
from transformers.modeling_outputs import BaseModelOutputWithPast

from hf_muloco.modeling.kernels import attention_kernel, computing_dtype

CACHES = ("cache", "past_key_values", "cache_params")
# What a document may move the next one's logits by, as a share of what it moves its own: rounding, and no more.
LEAK_TOLERANCE = {torch.float32: 1e-4, torch.bfloat16: 2e-2}


def document_offsets(documents: Tensor) -> Tensor:
    """Where each document starts in the flattened batch, and then its end. `documents` numbers those of each row."""
    starts = documents.diff(prepend=documents[:, :1] - 1).flatten().nonzero()[:, 0]
    offsets = nn.functional.pad(starts, (0, 1), value=documents.numel()).int()
    # One graph then serves any number of documents. Padding with empty ones would double the time of attention.
    torch._dynamo.maybe_mark_dynamic(offsets, 0)
    return offsets


def flash_arguments(documents: Tensor) -> dict[str, Any]:
    """Without these, Transformers' flash attention takes a batch of several rows for unpacked."""
    offsets, length = document_offsets(documents), documents.shape[1]
    return {"cu_seq_lens_q": offsets, "cu_seq_lens_k": offsets, "max_length_q": length, "max_length_k": length}


def keep_documents_apart(model: nn.Module) -> None:
    """From now on, have a Transformers model respect `position_ids` that restart, as far as it can."""
    if _mark_documents not in model._forward_pre_hooks.values():
        model.register_forward_pre_hook(_mark_documents, with_kwargs=True)


@torch.compiler.disable
def _mark_documents(model: PreTrainedModel, positional: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    positions, padding = keywords.get("position_ids"), keywords.get("attention_mask")
    given = (*positional[:1], keywords.get("input_ids"), keywords.get("inputs_embeds"))
    rows = [len(tensor) for tensor in given if isinstance(tensor, Tensor)]
    if positions is None or positions.ndim != 2 or not rows or any(keywords.get(name) is not None for name in CACHES):
        return None
    documents = find_packed_sequence_indices(positions.expand(rows[0], -1))
    # A mask that hides more than the rows' ends has a meaning of its own.
    if documents is None or (padding is not None and (padding.ndim != 2 or (padding.long().diff() > 0).any())):
        return None
    # Transformers looks for documents only without a mask and a cache. No token attends to padding that follows it.
    keywords = keywords | {"attention_mask": None, "use_cache": False}
    if "flash" in (model.config.get_text_config()._attn_implementation or ""):
        keywords = flash_arguments(documents) | keywords
    return positional, keywords


@torch.no_grad()
def joins_documents(model: PreTrainedModel, device: torch.device, autocast: bool = False) -> bool:
    """Whether a packed document changes the next one's logits, on a small batch. Collective for a sharded model."""
    inner = model.get_base_model() if hasattr(model, "get_base_model") else model
    if "position_ids" not in inspect.signature(inner.forward).parameters:
        return True
    vocabulary, generator = model.config.get_text_config().vocab_size, torch.Generator().manual_seed(0)
    ids = torch.randint(min(vocabulary, 1000), (2, 8), generator=generator)
    other = torch.cat([(ids[:, :4] + 1) % vocabulary, ids[:, 4:]], dim=1)
    positions, modes = torch.arange(4).repeat(2, 2).to(device), {module: module.training for module in model.modules()}
    try:
        model.eval()
        first, second = (model(input_ids=tokens.to(device), position_ids=positions).logits for tokens in (ids, other))
    finally:
        # Through the method first, since Transformers then swaps its kernels for inference back.
        model.train(modes[model])
        for module, mode in modes.items():
            module.training = mode
    own, following = (first - second).float()[:, -8:].abs().view(2, 2, -1).amax((0, 2)).tolist()
    rounded = autocast or model.dtype != torch.float32
    return following > own * LEAK_TOLERANCE[torch.bfloat16 if rounded else torch.float32]


def joining_warning(model: nn.Module) -> str:
    return (
        f"{type(model).__name__.removeprefix('FSDP')} cannot keep packed documents apart: each one sees those before "
        "it in its row. If that matters, give it one document a row."
    )


# Attention within packed documents as one operator, which a compiled graph can hold whatever the documents are.

# The kernels behind SDPA on a CPU. SDPA itself does not hand out the log-sum-exp that its backward pass needs.
FORWARD = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
BACKWARD = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu_backward


def _each_document(documents: Tensor, *tensors: Tensor) -> Iterator[list[Tensor]]:
    """The views of `tensors`, which are (batch, length, heads, ...), as (1, heads, tokens, ...)."""
    for row, numbers in enumerate(documents):
        ends = (numbers.diff().nonzero()[:, 0] + 1).tolist()
        for start, end in itertools.pairwise([0, *ends, len(numbers)]):
            yield [tensor[row : row + 1, start:end].transpose(1, 2) for tensor in tensors]


@torch.library.custom_op("hf_muloco::attend_documents", mutates_args=(), device_types="cpu")
def attend_documents(
    query: Tensor, key: Tensor, value: Tensor, documents: Tensor, scale: float
) -> tuple[Tensor, Tensor]:
    """The causal attention of (batch, length, heads, size) tensors, and its log-sum-exp.

    `documents` (batch, length) numbers the documents of each row.
    """
    results = _empty_results(query)
    for *inputs, attended, log_sums in _each_document(documents, query, key, value, *results):
        torch._foreach_copy_([attended, log_sums], FORWARD(*inputs, 0.0, True, scale=scale))
    return results


@torch.library.custom_op("hf_muloco::attend_documents_backward", mutates_args=(), device_types="cpu")
def _gradients(gradient: Tensor, saved: list[Tensor], documents: Tensor, scale: float) -> list[Tensor]:
    """`saved` has the query, the key, the value and the two results."""
    results = _empty_gradients(gradient, saved)
    for views in _each_document(documents, gradient, *saved, *results):
        torch._foreach_copy_(views[-3:], BACKWARD(*views[:-3], 0.0, True, scale=scale))
    return results


@attend_documents.register_fake
def _empty_results(query: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    precise = torch.promote_types(query.dtype, torch.float32)
    return query.new_empty(query.shape), query.new_empty(query.shape[:-1], dtype=precise)


@_gradients.register_fake
def _empty_gradients(gradient: Tensor, saved: list[Tensor], *_: object) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in saved[:3]]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    *tensors, documents, ctx.scale = inputs
    ctx.save_for_backward(*tensors, *output, documents)


def _backward(ctx: Any, gradient: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    *saved, documents = ctx.saved_tensors
    return *_gradients(gradient.contiguous(), saved, documents, ctx.scale), None, None


attend_documents.register_autograd(_backward, setup_context=_save)


#: What this release of Transformers calls the cache of keys and values, in arguments and in outputs.
CACHE = "cache" if "cache" in BaseModelOutputWithPast.__dataclass_fields__ else "past_key_values"

# Neighbouring documents share a call up to this many tokens. Below it, a call costs more than the work that it skips.
SPAN_TOKENS = 256


class Spans:
    """A batch cut at document boundaries, for SDPA, which would compute every pair of tokens that a mask hides.

    A span is one document, and needs no mask; or several short ones, with a small mask that all layers share. Where
    the device has a kernel for sequences of varying length, one call takes the whole batch instead.
    """

    def __init__(self, documents: Tensor, dtype: torch.dtype, head_size: int) -> None:
        """`documents` (batch, length) numbers the documents of each row. `dtype` is the one that attention runs in."""
        self.documents = documents
        self.dtype = dtype
        # Checking the kernel and finding the offsets depend on values, so they stay outside any compiled graph.
        self._kernel = None if torch.compiler.is_compiling() else attention_kernel(documents.device, dtype, head_size)
        self._offsets = document_offsets(documents) if self._kernel else None
        self._masks: dict[torch.dtype, list[Tensor | None]] = {}

    @functools.cached_property
    def _spans(self) -> tuple[list[int], list[Tensor | None]]:
        """The length of each span, and the documents of those that have several. No lengths: the batch is not cut."""
        documents = self.documents
        all_lengths = []
        groups = list[Tensor | None]()
        if documents.shape[1] <= SPAN_TOKENS:
            return [], [documents]
        # Waits for the device, once for all layers.
        for row, numbers in zip(documents, documents.tolist(), strict=True):
            spans: list[list[int]] = []
            for length in (len(list(tokens)) for _, tokens in itertools.groupby(numbers)):
                if not spans or sum(spans[-1]) + length > SPAN_TOKENS:
                    spans.append([])
                spans[-1].append(length)
            lengths = list(map(sum, spans))
            all_lengths += lengths
            groups += [
                part[None] if len(span) > 1 else None for span, part in zip(spans, row.split(lengths), strict=True)
            ]
        return all_lengths, groups

    def attend(self, query: Tensor, key: Tensor, value: Tensor, **settings: Any) -> Tensor:
        """From (batch, heads, length, size) to (batch, length, heads * size)."""
        if self._kernel and query.dtype == self.dtype and not settings["dropout_p"]:
            flat = (states.transpose(1, 2).flatten(0, 1) for states in (query, key, value))
            attended = self._kernel(*flat, self._offsets, query.shape[2], settings["scale"])
        elif torch.compiler.is_compiling():
            attended = self._attend_in_graph(query, key, value, **settings)
        else:
            attended = self._attend_by_spans(query, key, value, **settings)
        return attended.reshape(query.shape[0], query.shape[2], -1)

    def _attend_in_graph(self, query: Tensor, key: Tensor, value: Tensor, **settings: Any) -> Tensor:
        """The graph is the same for any documents."""
        if query.is_cpu and not settings["dropout_p"]:
            if (group := query.shape[1] // key.shape[1]) > 1:
                key, value = (states.repeat_interleave(group, dim=1) for states in (key, value))
            by_token = (states.transpose(1, 2).contiguous() for states in (query, key, value))
            return attend_documents(*by_token, self.documents, settings["scale"])[0]
        mask = _additive_mask(self.documents, query.dtype)
        return scaled_dot_product_attention(query, key, value, mask, **settings).transpose(1, 2)

    def _attend_by_spans(self, query: Tensor, key: Tensor, value: Tensor, **settings: Any) -> Tensor:
        lengths, groups = self._spans
        if query.dtype not in self._masks:
            self._masks[query.dtype] = [
                None if group is None else _additive_mask(group, query.dtype) for group in groups
            ]
        pieces = [
            [span.transpose(0, 1)[None] for span in states.transpose(1, 2).flatten(0, 1).split(lengths)]
            if lengths
            else [states]
            for states in (query, key, value)
        ]
        outputs = [
            scaled_dot_product_attention(q, k, v, mask, is_causal=mask is None, **settings).transpose(1, 2)
            for q, k, v, mask in zip(*pieces, self._masks[query.dtype], strict=True)
        ]
        return torch.cat(outputs, dim=1) if lengths else outputs[0]


def _additive_mask(documents: Tensor, dtype: torch.dtype) -> Tensor:
    """SDPA would make this from a boolean mask in every layer, and keep each copy for the backward pass."""
    visible = (documents[:, None, :, None] == documents[:, None, None, :]).tril()
    return torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, -torch.inf)


def _hides_nothing(padding: Tensor) -> bool:
    """False inside a compiled graph, which cannot look."""
    return not torch.compiler.is_compiling() and bool(padding.all())


def document_mask(
    config: PreTrainedConfig, embeds: Tensor, padding: Tensor | None, cache: Cache | None, position_ids: Tensor
) -> tuple[Any, dict[str, Any]]:
    """The one mask that all layers share, and more arguments for them, in the form that the back end wants."""
    overlay = None
    arguments = {}
    backend = config._attn_implementation
    if cache is None and (padding is None or padding.ndim == 2):
        documents = find_packed_sequence_indices(position_ids.expand(len(embeds), -1))
        if documents is not None and backend == "sdpa" and (padding is None or _hides_nothing(padding)):
            return Spans(documents, computing_dtype(embeds), config.head_dim), {}
        # Transformers looks for packed documents only when there is no padding mask, and collators add one readily.
        if documents is not None and padding is not None and "flash" not in backend:
            overlay = packed_sequence_mask_function(documents)
        elif documents is not None and "flash" in backend:
            # Flash attention takes the boundaries only when it gets no mask.
            padding, arguments = None, flash_arguments(documents)
    given = {CACHE: cache, "position_ids": position_ids, "and_mask_function": overlay}
    return create_causal_mask(config, embeds, padding, **given), arguments
