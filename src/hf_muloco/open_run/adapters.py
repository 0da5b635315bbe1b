"""An adapter's files from the tensors that a store holds. The base model is not needed for them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict

import torch
import transformers
from torch import Tensor

from hf_muloco.checkpoint.base_model import BASE_NAME
from hf_muloco.checkpoint.models import ADAPTER_NAME
from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.open_run.storage.errors import StoreError

WORKERS_MODEL = "Use the model that a worker has saved in its output_dir."


class StoredAdapter(TypedDict):
    name: str
    #: PEFT's.
    config: dict[str, Any]
    #: Whether the workers have a `PeftModel`, which puts a prefix before the base model's names.
    is_wrapped: bool
    base_class: str
    #: As JSON.
    base_config: str


def import_peft() -> Any:
    try:
        import peft
    except ImportError:
        raise ValueError('Adapters need PEFT. Install the extra `chat`: pip install ".[chat]".') from None
    return peft


def base_class_and_config(name: str, config: str) -> tuple[Any, Any]:
    """Only classes that are installed: no code comes from a store."""
    fields = json.loads(config)
    if fields.get("model_type") in transformers.CONFIG_MAPPING:
        parsed = transformers.CONFIG_MAPPING[fields["model_type"]].from_dict(fields)
        ours = transformers.MODEL_FOR_CAUSAL_LM_MAPPING.get(type(parsed), None)
        found = getattr(transformers, name, None) or (ours if getattr(ours, "__name__", "") == name else None)
        if isinstance(found, type) and issubclass(found, transformers.PreTrainedModel):
            return found, parsed
    raise StoreError(f"The adapter's base is a {name}, which is not a model of Transformers'. {WORKERS_MODEL}")


def write_adapter(
    stored: StoredAdapter,
    trained: Mapping[str, Tensor],
    buffers: Mapping[str, Tensor],
    digests: list[str],
    folder: Path,
) -> None:
    """`digests` are those of the frozen weights that the adapter was trained on."""
    peft = import_peft()
    kind, base_config = base_class_and_config(stored["base_class"], stored["base_config"])
    config = peft.get_peft_config(stored["config"])
    with torch.device("meta"):
        base = kind(base_config)
    base.name_or_path = config.base_model_name_or_path
    # PEFT does not tie the tensors that it leaves empty.
    is_tied = getattr(config, "ensure_weight_tying", False)
    model = peft.get_peft_model(base, config, stored["name"], low_cpu_mem_usage=not is_tied)
    prefix = "" if stored["is_wrapped"] else "base_model.model."
    given = {prefix + name: tensor for name, tensor in {**buffers, **trained}.items()}
    # The store has a tied tensor under one of its names only.
    places = model.state_dict(keep_vars=True)
    by_place = {id(places[name]): tensor for name, tensor in given.items() if name in places}
    given |= {name: by_place[id(place)] for name, place in places.items() if id(place) in by_place}
    model.load_state_dict(given, False, assign=True)
    saved = peft.get_peft_model_state_dict(model, adapter_name=stored["name"], save_embedding_layers=False)
    if not config.is_prompt_learning:
        held = {each.data_ptr() for each in (*trained.values(), *buffers.values())}
        if lacking := [name for name, each in saved.items() if each.data_ptr() not in held]:
            raise StoreError(f"The adapter's {lacking[0]} is frozen, and so stayed with the workers. {WORKERS_MODEL}")
        written = {each.data_ptr() for each in saved.values()}
        if others := [name for name, each in trained.items() if each.data_ptr() not in written]:
            raise StoreError(f"The run also trained {others[0]}, which an adapter's file cannot hold. {WORKERS_MODEL}")
    write_tensors(folder / ADAPTER_NAME, {name: each.detach().clone() for name, each in saved.items()})
    config.inference_mode = True
    mapping = None if config.task_type else {"base_model_class": kind.__name__, "parent_library": kind.__module__}
    config.save_pretrained(str(folder), auto_mapping_dict=mapping)
    described = {"class": stored["base_class"], "config": stored["base_config"], "digests": digests}
    (folder / BASE_NAME).write_text(json.dumps(described), "utf-8")
