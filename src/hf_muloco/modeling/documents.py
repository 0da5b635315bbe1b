"""Keep packed documents from attending to each other. A document starts wherever `position_ids` do not go up by 1."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import PreTrainedConfig
from transformers.cache_utils import Cache
from transformers.masking_utils import create_causal_mask, find_packed_sequence_indices, packed_sequence_mask_function
from transformers.modeling_outputs import BaseModelOutputWithPast

from hf_muloco.modeling.boundaries import document_offsets, flash_arguments
from hf_muloco.modeling.cpu_attention import attend_documents
from hf_muloco.modeling.kernels import attention_kernel, computing_dtype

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
        self._offsets = document_offsets(documents, padded=True) if self._kernel else None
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
            flat = (each.transpose(1, 2).flatten(0, 1) for each in (query, key, value))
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
                key, value = (each.repeat_interleave(group, dim=1) for each in (key, value))
            by_token = (each.transpose(1, 2).contiguous() for each in (query, key, value))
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
            [span.transpose(0, 1)[None] for span in each.transpose(1, 2).flatten(0, 1).split(lengths)]
            if lengths
            else [each]
            for each in (query, key, value)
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
