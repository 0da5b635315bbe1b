"""A folder with a PEFT adapter: put it on its base model, and export it as it is or merged into that model."""

import itertools
import json
import tempfile
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import transformers
from huggingface_hub import ModelCard

from hf_muloco.checkpoint.models import ADAPTER_NAME, write_model
from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.data.errors import hub_error
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.hub.cards import CARD_NAME
from hf_muloco.hub.export import ADAPTER_CONFIG_NAME, copy_side_files, drafting, export_model, model_type, require_empty
from hf_muloco.modeling import MuLoCoGemmaConfig
from hf_muloco.open_run.adapters import BASE_NAME, base_class_and_config, import_peft
from hf_muloco.open_run.fingerprint import frozen_digests
from hf_muloco.open_run.protocol.definition import is_same_digest

#: By PEFT's task type.
AUTO_CLASSES = {
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
    "FEATURE_EXTRACTION": "AutoModel",
}


def is_adapter(folder: Path) -> bool:
    return (folder / ADAPTER_NAME).is_file()


def require_adapter(folder: Path, **flags: object) -> None:
    for flag in (flag for flag, value in flags.items() if value and not is_adapter(folder)):
        raise ValueError(f"--{flag} applies to an adapter, and this is a whole model.")


def load_on_base(folder: Path, base_model: str | None, dtype: torch.dtype) -> Any:
    """The `PeftModel`. If the adapter comes from a store, a base with other weights than the run's is refused."""
    peft = import_peft()
    config = peft.PeftConfig.from_pretrained(str(folder))
    name = base_model or config.base_model_name_or_path
    advice = "Name the model that the adapter was trained on with --base_model."
    if not name:
        raise ValueError(f"The adapter does not say what its base model is. {advice}")
    known = json.loads((folder / BASE_NAME).read_bytes()) if (folder / BASE_NAME).is_file() else {}
    if known:
        kind, base_config = base_class_and_config(known["class"], known["config"])
    else:
        mapped = (config.auto_mapping or {}).get("base_model_class", "")
        kind = getattr(transformers, AUTO_CLASSES.get(config.task_type, mapped), transformers.AutoModelForCausalLM)
        base_config = None
    try:
        base = kind.from_pretrained(name, config=base_config, dtype=dtype)
    except OSError as error:
        raise ValueError(f"{hub_error(error, 'model', name)} {advice}") from None
    except RuntimeError:
        raise ValueError(f"The tensors of {name} have other shapes than the run's base had. {advice}") from None
    model = peft.PeftModel.from_pretrained(base, str(folder), is_trainable=not config.is_prompt_learning)
    if config.is_prompt_learning:
        # PEFT loads a prompt only as frozen, and the digests are of what was frozen in the run.
        model.prompt_encoder.requires_grad_(True)
    pairs = itertools.product(known.get("digests") or (), frozen_digests(model, Layout(), ControlGroup()))
    if known.get("digests") and not any(itertools.starmap(is_same_digest, pairs)):
        raise ValueError(f"{name} does not have the frozen weights that the run trained on. {advice}")
    return model.eval()


def export_adapter(folder: Path, destination: str | Path, dtype: torch.dtype, base_model: str | None = None) -> None:
    """`base_model` replaces the name under which the adapter looks for its base."""
    with drafting(destination, last=ADAPTER_CONFIG_NAME) as draft:
        tensors = safetensors.torch.load_file(folder / ADAPTER_NAME).items()
        write_tensors(draft / ADAPTER_NAME, {name: t.to(dtype) if t.is_floating_point() else t for name, t in tensors})
        copy_side_files(folder, draft)
        if base_model:
            config = json.loads((draft / ADAPTER_CONFIG_NAME).read_bytes()) | {"base_model_name_or_path": base_model}
            (draft / ADAPTER_CONFIG_NAME).write_text(json.dumps(config, indent=2), "utf-8")


def export_merged(
    folder: Path, destination: str | Path, dtype: torch.dtype, max_shard_bytes: int, base_model: str | None = None
) -> str:
    """Merges in fp32, and holds the whole model in memory. Returns the model's type."""
    require_empty(destination := Path(destination).absolute())
    model = load_on_base(folder, base_model, torch.float32)
    if model.active_peft_config.is_prompt_learning:
        raise ValueError("An adapter that learns a prompt cannot be merged. Export it as an adapter.")
    merged = model.merge_and_unload(safe_merge=True)
    # Training turns the cache off, and generating without it is slow.
    if getattr(merged.config, "use_cache", None) is False:
        merged.config.use_cache = True
    destination.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".merged-", dir=destination.parent) as scratch:
        copy_side_files(folder, whole := Path(scratch))
        (whole / ADAPTER_CONFIG_NAME).unlink()
        write_model(merged, whole)
        if (whole / CARD_NAME).is_file():
            card = ModelCard((whole / CARD_NAME).read_text("utf-8"))
            card.data["library_name"] = "transformers"
            card.save(whole / CARD_NAME)
        return export_model(
            whole, destination, dtype, max_shard_bytes, model_type(whole) == MuLoCoGemmaConfig.model_type
        )
