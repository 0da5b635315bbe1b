"""What a trainer leaves in an open run's store, so that someone without a seat can make a model of the weights."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

from torch import Tensor, nn
from transformers import AutoConfig, PreTrainedModel, Trainer

from hf_muloco.checkpoint.base_model import base_of, base_parameters
from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME
from hf_muloco.data import TokenStream
from hf_muloco.open_run.adapters import StoredAdapter, import_peft
from hf_muloco.open_run.fingerprint import active_adapters
from hf_muloco.open_run.protocol.definition import ADAPTER_KEY, FILE_NAME, FILES_BYTES, FILES_KEY, MIXTURE_KEY
from hf_muloco.open_run.storage.client import Store
from hf_muloco.trainer import state as trainer_state
from hf_muloco.trainer import upstream


def write_model_files(store: Store, trainer: Trainer, dataset: object, recipe: Mapping[str, object] | None) -> None:
    """Unless an earlier worker has."""
    present = {key for key, *_ in store.list(FILES_KEY.partition("/")[0])}
    if FILES_KEY not in present:
        store.put_json(FILES_KEY, {"files": _text_files(trainer), "recipe": recipe}, limit=FILES_BYTES)
    if ADAPTER_KEY not in present and (adapter := _describe_adapter(trainer)):
        store.put_json(ADAPTER_KEY, dict(adapter))
    # The sources of a worker's own data are named after its files.
    sources = dataset.corpus.source.parts if isinstance(dataset, TokenStream) and not trainer.args.own_data else {}
    if MIXTURE_KEY not in present and sources:
        store.put_json(MIXTURE_KEY, {"weights": {name: each.weight for name, each in sources.items()}})


def require_rebuildable(model: nn.Module, from_store: bool) -> None:
    """Refuse an adapter whose model could not be put together again from what is saved and the published base."""
    if len(adapters := active_adapters(model)) != 1 or not isinstance(base := base_of(model), PreTrainedModel):
        return
    (adapter,) = adapters
    # PEFT saves resized or adapted embeddings in an adapter's file, while a store has only what is trained.
    embeddings = False if from_store else "auto"
    saved = import_peft().get_peft_model_state_dict(model, adapter_name=adapter, save_embedding_layers=embeddings)
    parameters = base_parameters(model)
    # Transformers marks the tensors that it has read from a file. Quantised ones are made from such tensors.
    plain = {name: tensor for name, tensor in parameters.items() if type(tensor) is nn.Parameter}
    loaded = {name for name, tensor in plain.items() if upstream.was_loaded(tensor)}
    resized = _resized_embeddings(base) if loaded else None
    for name, tensor in parameters.items():
        if any(key.endswith(name) for key in saved) and (tensor.requires_grad or not from_store):
            continue
        if tensor.requires_grad:
            problem = "is trained, and is no part of the adapter"
        elif tensor is resized:
            problem = "is frozen, and has been resized"
        elif loaded and name in plain.keys() - loaded:
            problem = "is frozen, and was not in the base's files"
        else:
            continue
        raise ValueError(
            f"{name} {problem}, so the trained model could not be rebuilt from what is saved. Add its module to the "
            "adapter's modules_to_save."
        )


def _resized_embeddings(base: PreTrainedModel) -> Tensor | None:
    """If they have more rows than the published model's, as far as its config is at hand."""
    try:
        published = AutoConfig.from_pretrained(base.name_or_path, local_files_only=True, trust_remote_code=False)
    except (OSError, ValueError):
        return None
    own, before = (getattr(config.get_text_config(), "vocab_size", 0) for config in (base.config, published))
    return next(base.get_input_embeddings().parameters()) if own > before else None


def _text_files(trainer: Trainer) -> dict[str, str]:
    """The config, the tokenizer and the arguments, by file name."""
    with tempfile.TemporaryDirectory() as scratch:
        trainer_state.write_config(Path(scratch), trainer.model)
        trainer_state.write_tokenizer_and_arguments(Path(scratch), trainer)
        if trainer.args.own_data:
            # A site's arguments may name its folders, its files and its columns.
            Path(scratch, ARGUMENTS_NAME).unlink()
        names = (path.relative_to(scratch).as_posix() for path in Path(scratch).rglob("*"))
        return {name: Path(scratch, name).read_text("utf-8") for name in names if FILE_NAME.fullmatch(name)}


def _describe_adapter(trainer: Trainer) -> StoredAdapter | None:
    """The PEFT config, and the base model's class and config. None unless a Transformers model has one adapter."""
    model = trainer.model
    base = base_of(model)
    if len(adapters := active_adapters(model)) != 1 or not isinstance(base, PreTrainedModel):
        return None
    ((name, config),) = adapters.items()
    # These say how the adapter began, and may quote text or name files of the worker's.
    config |= {field: None for field in ("corda_config", "prompt_tuning_init_text") if field in config}
    config |= {"prompt_tuning_init": "RANDOM"} if "prompt_tuning_init" in config else {}
    return {
        "name": name,
        "config": config | {"base_model_name_or_path": config.get("base_model_name_or_path") or base.name_or_path},
        "is_wrapped": base is not model,
        "base_class": type(base).__name__.removeprefix("FSDP"),
        "base_config": base.config.to_json_string(use_diff=False),
    }
