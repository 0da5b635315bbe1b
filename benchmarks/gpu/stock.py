"""The stock `Trainer` at its best: bf16, fused AdamW, Liger, and packed rows through flash attention."""

import importlib.util
from typing import Any

from torch import Tensor, nn
from torch.nn.attention.varlen import varlen_attn
from transformers import AttentionInterface, PreTrainedModel, Trainer, TrainingArguments, default_data_collator

from benchmarks.measure import DEVICE
from hf_muloco.devices import multiplies_bf16

HAS_FLASH = DEVICE.type == "cuda" and multiplies_bf16(DEVICE)
HAS_LIGER = HAS_FLASH and importlib.util.find_spec("liger_kernel") is not None
#: The attention of Transformers' models, under either trainer.
ATTENTION = "varlen" if HAS_FLASH else "sdpa"


def _offsets(positions: Tensor) -> Tensor:
    starts = (positions.flatten() == 0).nonzero()[:, 0]
    return nn.functional.pad(starts, (0, 1), value=positions.numel()).int()


def packed_attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: None, scaling: float, **given: Any
) -> tuple[Tensor, None]:
    """What `flash_attention_2` does, with PyTorch's copy of its kernel, since that package must be built by hand."""
    (rows, heads, length, _), dtype = query.shape, value.dtype
    # Our trainer tries the model on a small batch of its own, which has not been through `collate`.
    offsets = given["cu_seq_lens_q"] if "cu_seq_lens_q" in given else _offsets(given["position_ids"])
    query, key, value = (each.transpose(1, 2).flatten(0, 1).to(dtype) for each in (query, key, value))
    if (group := heads // key.shape[1]) > 1:
        key, value = key.repeat_interleave(group, dim=1), value.repeat_interleave(group, dim=1)
    attended = varlen_attn(query, key, value, offsets, offsets, length, length, scale=scaling, window_size=(-1, 0))
    return attended.unflatten(0, (rows, length)), None


AttentionInterface.register("varlen", packed_attention)


def collate(rows: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """With the documents' offsets, as `DataCollatorWithFlattening` gives them."""
    batch = default_data_collator(rows)
    return batch | ({"cu_seq_lens_q": _offsets(batch["position_ids"])} if HAS_FLASH else {})


def stock_trainer(model: PreTrainedModel, compiled: bool, settings: dict[str, Any], **given: Any) -> Trainer:
    """Compiled, it takes only Liger's loss, since the compiler fuses the rest across Liger's kernels' boundaries."""
    if HAS_LIGER:
        activation = "swiglu" if model.config.model_type == "qwen3" else "geglu"
        only_the_loss = dict.fromkeys(("rope", "rms_norm", activation), False)
        settings = settings | {"use_liger_kernel": True, "liger_kernel_config": only_the_loss if compiled else None}
    # Block by block, which takes seconds where the whole model takes minutes.
    for block in model.model.layers if compiled else ():
        block.compile()
    # The filter would wait for the device after every micro-batch.
    args = TrainingArguments(optim="adamw_torch_fused", logging_nan_inf_filter=False, **settings)
    return Trainer(model, args, data_collator=collate, **given)
