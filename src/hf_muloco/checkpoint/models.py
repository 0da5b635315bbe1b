"""Which of a model's tensors are stored, and a sharded model made whole for its own `save_pretrained`."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from transformers import GenerationConfig, PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion
from transformers.utils import GENERATION_CONFIG_NAME

from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.checkpoint.weights import WEIGHTS_NAME
from hf_muloco.distributed.tensors import plain_name, whole

ADAPTER_NAME = "adapter_model.safetensors"


def has_adapter(model: nn.Module) -> bool:
    return bool(getattr(model, "peft_config", None))


def converts_weights(model: nn.Module) -> bool:
    """Whether `save_pretrained` may write other names or shapes than a model without an adapter has in memory.

    Transformers keeps many models in a newer form than their published files have, such as experts in one tensor.
    """
    if has_adapter(model) or not hasattr(model, "save_pretrained"):
        return False
    if getattr(type(model), "save_pretrained", None) is not PreTrainedModel.save_pretrained:
        return True
    tensors = model_tensors(model).items()
    in_memory = {name: torch.empty(tensor.shape, dtype=tensor.dtype, device="meta") for name, tensor in tensors}
    published = revert_weight_conversion(model, dict(in_memory))
    return any(published.get(name) is not tensor for name, tensor in in_memory.items())


def is_in_adapter(model: nn.Module, name: str) -> bool:
    """PEFT keeps an adapter's tensors, trained or frozen, in dicts under the adapter's name."""
    return not set(getattr(model, "peft_config", ())).isdisjoint(name.split("."))


def model_tensors(model: nn.Module, trained: Collection[Tensor] | None = None) -> dict[str, Tensor]:
    """The tensors of the model's state, each once. Given the `trained` ones, a PEFT model's frozen base is left out."""
    unique: dict[int, tuple[str, Tensor]] = {}
    tied = getattr(model, "all_tied_weights_keys", None) or {}
    everything, kept = trained is None or not has_adapter(model), set(map(id, trained or ()))
    # Of a tied pair, `from_pretrained` looks for the name that the other is tied to.
    for name, tensor in sorted(model.state_dict(keep_vars=True).items(), key=lambda item: item[0] in tied):
        if isinstance(tensor, Tensor) and (everything or id(tensor) in kept or is_in_adapter(model, name)):
            unique.setdefault(id(tensor), (name, tensor))
    return dict(unique.values())


def saved_bytes(model: nn.Module) -> int:
    """The size of the model's tensors on disk, with the trained ones in fp32, as the global weights are."""
    tensors = model_tensors(model, [parameter for parameter in model.parameters() if parameter.requires_grad])
    return sum(each.numel() * (4 if each.requires_grad else each.element_size()) for each in tensors.values())


@contextmanager
def whole_parameters(model: nn.Module, keep: bool) -> Iterator[None]:
    """On the ranks that `keep` them, put whole parameters in host memory in place of the shards for a while.

    Collective within the worker. The matrices of a PEFT model's base are never saved, and are not gathered.
    """
    sharded: dict[Any, str] = {p: name for name, p in model.named_parameters() if isinstance(p, DTensor)}
    embeddings = _embedding_parameters(model) if sharded and has_adapter(model) else None
    wholes = {}
    for parameter, name in sharded.items():
        saved = embeddings is None or parameter.requires_grad or parameter.ndim < 2 or parameter in embeddings
        if saved or is_in_adapter(model, plain_name(name)):
            tensor = whole(parameter)
        else:
            tensor = torch.empty(parameter.shape, dtype=parameter.dtype, device="meta")
        if keep:
            wholes[parameter] = nn.Parameter(tensor if tensor.is_meta else tensor.cpu(), parameter.requires_grad)
    places = [(module, key, p) for module in model.modules() for key, p in module._parameters.items() if p in wholes]
    try:
        for module, key, parameter in places:
            module._parameters[key] = wholes[parameter]
        yield
    finally:
        for module, key, parameter in places:
            module._parameters[key] = parameter


def _embedding_parameters(model: PreTrainedModel) -> set[Tensor]:
    """PEFT saves these too if they were resized or adapted."""
    found: set[Tensor] = set()
    for getter in ("get_input_embeddings", "get_output_embeddings"):
        with suppress(AttributeError, NotImplementedError):
            found.update(getattr(model, getter)().parameters())
    return found


def write_model(model: PreTrainedModel, folder: Path, state: dict[str, Tensor] | None = None) -> None:
    """Save a model that is whole on this rank, in its own format if it has one."""
    folder.mkdir(parents=True, exist_ok=True)
    if hasattr(model, "save_pretrained"):
        with _saving_generation_config(model, folder):
            model.save_pretrained(folder, **({} if state is None else {"state_dict": state}))
    else:
        tensors = (model.state_dict() if state is None else state).items()
        write_tensors(folder / WEIGHTS_NAME, {name: t.clone() for name, t in tensors if isinstance(t, Tensor)})


def write_generation_config(model: PreTrainedModel, folder: Path) -> None:
    """Not by `save_pretrained`, which refuses settings that do not go together, though published models have them."""
    if model.can_generate() and model.generation_config is not None:
        model.generation_config.to_json_file(folder / GENERATION_CONFIG_NAME, keys_to_pop=["compile_config"])


@contextmanager
def _saving_generation_config(model: nn.Module, folder: Path) -> Iterator[None]:
    """Show `save_pretrained` the default generation settings, and then write the model's own over them."""
    if not (isinstance(model, PreTrainedModel) and model.can_generate()):
        yield
        return
    own = model.generation_config
    model.generation_config = GenerationConfig()
    try:
        yield
    finally:
        model.generation_config = own
    write_generation_config(model, folder)
