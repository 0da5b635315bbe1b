"""Merge an adapter into its base model, and make sure that what is written computes what was trained."""

import tempfile
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import ModelCard
from torch import Tensor, nn
from transformers import GenerationConfig, PreTrainedModel
from transformers.utils import GENERATION_CONFIG_NAME

from hf_muloco.checkpoint.base_model import BASE_NAME
from hf_muloco.checkpoint.models import write_model
from hf_muloco.hub.adapters import load_on_base
from hf_muloco.hub.cards import CARD_NAME
from hf_muloco.hub.export import ADAPTER_CONFIG_NAME, copy_side_files, export_model, model_type, require_empty
from hf_muloco.modeling import MuLoCoGemmaConfig

#: How far the merged model's output may be from the adapted one's, as a share of its largest value. Both are in fp32.
TOLERANCE = 1e-3
PROBE_TOKENS = 16


def export_merged(
    folder: Path, destination: str | Path, dtype: torch.dtype, max_shard_bytes: int, base_model: str | None = None
) -> str:
    """Merges in fp32, and holds the whole model in memory. Returns the model's type."""
    require_empty(destination := Path(destination).absolute())
    destination.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".merged-", dir=destination.parent) as scratch:
        copy_side_files(folder, whole := Path(scratch))
        for name in (ADAPTER_CONFIG_NAME, BASE_NAME):
            (whole / name).unlink(missing_ok=True)
        kind, inputs, expected = _write_merged(folder, base_model, whole)
        found = _output(kind.from_pretrained(whole, dtype=torch.float32), inputs)
        if not (gap := (found - expected).abs().max() / expected.abs().max()) <= TOLERANCE:
            raise ValueError(
                f"Merged, this adapter gives another model: its output is off by {gap:.1%}. Export it as an adapter."
            )
        if (whole / CARD_NAME).is_file():
            card = ModelCard((whole / CARD_NAME).read_text("utf-8"))
            card.data["library_name"] = "transformers"
            card.save(whole / CARD_NAME)
        is_ours = model_type(whole) == MuLoCoGemmaConfig.model_type
        return export_model(whole, destination, dtype, max_shard_bytes, convert=is_ours)


def _write_merged(folder: Path, base_model: str | None, target: Path) -> tuple[Any, dict[str, Tensor], Tensor]:
    """Returns the model's class, a made-up input, and the output that the model gave for it before the merge."""
    model = load_on_base(folder, base_model, torch.float32)
    if model.active_peft_config.is_prompt_learning:
        raise ValueError("An adapter that learns a prompt cannot be merged. Export it as an adapter.")
    base = model.get_base_model()
    inputs = _made_up_input(base)
    expected = _output(base, inputs)
    _untie_head(base)
    merged = model.merge_and_unload(safe_merge=True)
    _tie_head_if_equal(merged)
    # Training turns the cache off, and generating without it is slow.
    if getattr(merged.config, "use_cache", None) is False:
        merged.config.use_cache = True
    # Training may have added an end token, without which the model would not stop.
    if (folder / GENERATION_CONFIG_NAME).is_file():
        merged.generation_config = GenerationConfig.from_pretrained(folder)
    write_model(merged, target)
    return type(merged), inputs, expected


def _untie_head(base: PreTrainedModel) -> None:
    """Otherwise what is merged into the head would also change the embeddings, and the other way round."""
    if (head := base.get_output_embeddings()) is not None:
        for module in head.modules():
            if isinstance(weight := module._parameters.get("weight"), nn.Parameter):
                module.weight = nn.Parameter(weight.detach().clone(), weight.requires_grad)


def _tie_head_if_equal(merged: PreTrainedModel) -> None:
    head: Any = merged.get_output_embeddings()
    if head is None or not getattr(merged.config, "tie_word_embeddings", False):
        return
    if head.weight.equal(embeddings := merged.get_input_embeddings().weight):
        head.weight = embeddings
    else:
        merged.config.tie_word_embeddings = merged.config.get_text_config().tie_word_embeddings = False


def _made_up_input(base: PreTrainedModel) -> dict[str, Tensor]:
    config, name, generator = base.config, base.main_input_name, torch.Generator().manual_seed(0)
    # From both ends of the vocabulary, since added tokens are the last.
    ids = torch.linspace(0, getattr(config.get_text_config(), "vocab_size", 1) - 1, PROBE_TOKENS).long()[None]
    if name == "input_ids":
        main = ids
    elif name == "pixel_values":
        size = getattr(config, "image_size", 224)
        shape = (size, size) if isinstance(size, int) else size
        main = torch.randn(1, getattr(config, "num_channels", 3), *shape, generator=generator)
    elif name == "input_features" and hasattr(config, "num_mel_bins"):
        main = torch.randn(1, config.num_mel_bins, 2 * config.max_source_positions, generator=generator)
    elif name == "input_values":
        main = torch.randn(1, 16_000, generator=generator)
    else:
        raise ValueError(f"A merge of {type(base).__name__} cannot be checked, since it takes {name}. Use PEFT's own.")
    return {name: main} | ({"decoder_input_ids": ids} if config.is_encoder_decoder else {})


@torch.no_grad()
def _output(model: PreTrainedModel, inputs: dict[str, Tensor]) -> Tensor:
    """Its first, which is the logits if it has any."""
    return model.eval()(**{name: tensor.to(model.device) for name, tensor in inputs.items()})[0].float().cpu()
