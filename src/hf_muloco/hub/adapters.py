"""A folder with a PEFT adapter: put it on its base model, or export it as it is."""

import itertools
import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
import transformers
from safetensors import safe_open
from transformers.quantizers import AutoQuantizationConfig

from hf_muloco.checkpoint.base_model import BASE_NAME, first_difference
from hf_muloco.checkpoint.models import ADAPTER_NAME
from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.data.errors import hub_error
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.hub.export import ADAPTER_CONFIG_NAME, copy_side_files, drafting
from hf_muloco.open_run.adapters import base_class_and_config, import_peft
from hf_muloco.open_run.fingerprint import frozen_digests
from hf_muloco.open_run.protocol.definition import is_same_digest

NAME_THE_BASE = "Name the model that the adapter was trained on with --base_model."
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
    """The `PeftModel`. A base with other weights than the run's is refused, and a quantised one is dequantised."""
    peft = import_peft()
    config = peft.PeftConfig.from_pretrained(str(folder))
    if not (name := base_model or config.base_model_name_or_path):
        raise ValueError(f"The adapter does not say what its base model is. {NAME_THE_BASE}")
    known = json.loads((folder / BASE_NAME).read_bytes()) if (folder / BASE_NAME).is_file() else {}
    if known:
        kind, base_config = base_class_and_config(known["class"], known["config"])
    else:
        mapped = (config.auto_mapping or {}).get("base_model_class", "")
        kind = getattr(transformers, AUTO_CLASSES.get(config.task_type, mapped), transformers.AutoModelForCausalLM)
        base_config = None

    def adapted(base: Any) -> Any:
        return peft.PeftModel.from_pretrained(base, str(folder), is_trainable=not config.is_prompt_learning)

    try:
        model = adapted(base := _load_base(kind, name, base_config, dtype))
    except OSError as error:
        raise ValueError(f"{hub_error(error, 'model', name)} {NAME_THE_BASE}") from None
    except RuntimeError:
        raise ValueError(f"The tensors of {name} have other shapes than the run's base had. {NAME_THE_BASE}") from None
    if config.is_prompt_learning:
        # PEFT loads a prompt only as frozen, and the digests are of what was frozen in the run.
        model.prompt_encoder.requires_grad_(True)
    _require_same_base(model, known, name, folder)
    if getattr(base, "is_quantized", False):
        # The adapter has learnt to fit the rounded weights, so those are the ones to keep.
        model = adapted(model.unload().dequantize(dtype).to(dtype))
    return model.eval()


def _load_base(kind: Any, name: str, config: Any, dtype: torch.dtype) -> Any:
    """As the run had it. `config` is the run's, after whatever it did to the published model."""
    if config is None:
        return kind.from_pretrained(name, dtype=dtype)
    published, text = transformers.AutoConfig.from_pretrained(name), config.get_text_config()
    options = {"dtype": dtype}
    if hasattr(config, "quantization_config") and not hasattr(published, "quantization_config"):
        quantization = AutoQuantizationConfig.from_dict(vars(config).pop("quantization_config"))
        options = {"dtype": config.dtype or dtype, "quantization_config": quantization}
    tokens, published_tokens = (getattr(own, "vocab_size", None) for own in (text, published.get_text_config()))
    # A token that the run has added may be its padding, which the published embeddings have no row for.
    changes = {"vocab_size": published_tokens, "pad_token_id": None} if tokens != published_tokens else {}
    of_run = {field: getattr(text, field, None) for field in changes}
    text.update(changes)
    base = kind.from_pretrained(name, config=config, **options)
    if changes:
        base.resize_token_embeddings(tokens, mean_resizing=False)
        base.config.get_text_config().update(of_run)
    return base


def _require_same_base(model: Any, known: dict[str, Any], name: str, folder: Path) -> None:
    """A store gives digests of the frozen weights, and a trainer's folder samples of them."""
    if digests := known.get("digests"):
        pairs = itertools.product(digests, frozen_digests(model, Layout(), ControlGroup()))
        if not any(itertools.starmap(is_same_digest, pairs)):
            raise ValueError(f"{name} does not have the frozen weights that the run trained on. {NAME_THE_BASE}")
    if tensor := first_difference(model, known.get("samples", {})):
        raise ValueError(
            f"{name} does not have the frozen weights that the run trained on: {tensor} differs. {NAME_THE_BASE} "
            "If that tensor is drawn by chance on loading, only the trainer's model in memory can be merged."
        )
    with safe_open(folder / ADAPTER_NAME, "pt") as file:
        saved = tuple(file.keys())
    for tensor in known.get("trained", ()):
        if not any(key.endswith(tensor) for key in saved):
            raise ValueError(f"The run also trained {tensor}, which the adapter's file lacks. Use modules_to_save.")


def export_adapter(folder: Path, destination: str | Path, dtype: torch.dtype, base_model: str | None = None) -> None:
    """`base_model` replaces the name under which the adapter looks for its base."""
    with drafting(destination, last=ADAPTER_CONFIG_NAME) as draft:
        tensors = safetensors.torch.load_file(folder / ADAPTER_NAME).items()
        write_tensors(draft / ADAPTER_NAME, {name: t.to(dtype) if t.is_floating_point() else t for name, t in tensors})
        copy_side_files(folder, draft)
        if base_model:
            config = json.loads((draft / ADAPTER_CONFIG_NAME).read_bytes()) | {"base_model_name_or_path": base_model}
            (draft / ADAPTER_CONFIG_NAME).write_text(json.dumps(config, indent=2), "utf-8")
