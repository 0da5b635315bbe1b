"""Keep packed documents from attending to each other. A document starts wherever `position_ids` do not go up by 1."""

from typing import Any

from torch import Tensor
from transformers import PreTrainedConfig
from transformers.cache_utils import Cache
from transformers.masking_utils import create_causal_mask, find_packed_sequence_indices, packed_sequence_mask_function


def document_mask(
    config: PreTrainedConfig, embeds: Tensor, padding: Tensor | None, cache: Cache | None, position_ids: Tensor
) -> Any:
    """The one mask that all layers share, in the form that the attention back end wants.

    Transformers looks for packed documents only when there is no padding mask, and collators add one readily.
    """
    overlay = None
    if cache is None and padding is not None and padding.ndim == 2:
        documents = find_packed_sequence_indices(position_ids.expand(len(embeds), -1))
        if documents is not None and "flash" not in config._attn_implementation:
            overlay = packed_sequence_mask_function(documents)
        elif documents is not None:
            # Flash attention reads the boundaries from the positions, but only when it gets no mask.
            padding = None
    return create_causal_mask(config, embeds, padding, cache, position_ids, and_mask_function=overlay)
