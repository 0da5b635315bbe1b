"""A checkpoint's model files: the global weights, and what an adapter's folder says of its base."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from transformers import GenerationConfig, PreTrainedModel
from transformers.core_model_loading import revert_weight_conversion
from transformers.utils import GENERATION_CONFIG_NAME

from hf_muloco.checkpoint.manifest import OWN_WEIGHTS_FOLDER, Manifest, as_saved
from hf_muloco.checkpoint.store import Draft
from hf_muloco.checkpoint.tensors import WEIGHTS_NAME, TensorFiles, write_tensors, write_weights
from hf_muloco.distributed.buffers import ModelBuffers
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.tensors import first_row, plain_name, whole
from hf_muloco.optim import local_shard

# Which of a model's tensors are stored, and a sharded model made whole for its own `save_pretrained`.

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
    return sum(tensor.numel() * (4 if tensor.requires_grad else tensor.element_size()) for tensor in tensors.values())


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


# What an adapter's folder says of the model that it was trained on, so that no other is taken for it.

BASE_NAME = "muloco_base.json"
# A few values of each tensor tell bases apart, cost nothing to take, and can be compared in any precision.
SAMPLED, TOLERANCE = 8, 0.02


def base_of(model: nn.Module) -> Any:
    return getattr(model, "get_base_model", lambda: model)()


def base_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """Those that the model computes with, and that are no part of an adapter."""
    named = ((plain_name(name), parameter) for name, parameter in base_of(model).named_parameters())
    return {
        name: parameter
        for name, parameter in named
        if not is_in_adapter(model, name) and "original_module" not in name.split(".")
    }


def describe_base(model: nn.Module) -> dict[str, Any] | None:
    """On the rank that has each tensor's first rows. None unless a Transformers model has an adapter."""
    if not has_adapter(model) or not isinstance(base := base_of(model), PreTrainedModel):
        return None
    parameters = base_parameters(model).items()
    return {
        "class": type(base).__name__.removeprefix("FSDP"),
        "config": base.config.to_json_string(use_diff=False),
        "samples": {name: _sample(tensor) for name, tensor in parameters if not tensor.requires_grad},
        "trained": [name for name, tensor in parameters if tensor.requires_grad],
    }


def first_difference(model: nn.Module, samples: dict[str, list[float]]) -> str | None:
    """The name of a tensor of the base that is not as the `samples` of `describe_base` have it."""
    for name, tensor in base_parameters(model).items():
        theirs, ours = torch.tensor(samples.get(name, [])), torch.tensor(_sample(tensor))
        count = min(len(theirs), len(ours))
        if count and (theirs[:count] - ours[:count]).abs().max() > TOLERANCE * theirs.abs().max():
            return name
    return None


def _sample(tensor: Tensor) -> list[float]:
    """Quantised weights have no values to compare."""
    own = local_shard(tensor.data)
    is_plain = (
        type(own) is Tensor and own.is_floating_point() and not own.is_meta and not hasattr(tensor, "quant_state")
    )
    return own.flatten()[:SAMPLED].float().tolist() if is_plain else []


# A run's global weights as a checkpoint's model files, written from and read into any layout.


def write_global_weights(
    draft: Draft,
    model: nn.Module,
    layout: Layout,
    shards: Mapping[Tensor, Tensor],
    buffers: Mapping[str, Tensor],
    apart: bool,
) -> None:
    """`shards` has this rank's rows of each trained parameter's global weights.

    With `apart`, they go into a folder of their own, because the model's files have other names for them.
    """
    tensors = model_tensors(model, shards)
    tensors |= {name: buffer for name, buffer in buffers.items() if name in tensors or has_adapter(model)}
    sizes = {name: tensor.numel() * shards.get(tensor, tensor).element_size() for name, tensor in tensors.items()}
    prefix = f"{OWN_WEIGHTS_FOLDER}/" if apart else ""
    write_weights(draft, layout, sizes, lambda name: whole(tensors[name], shards.get(tensors[name])), prefix)


def read_global_weights(
    folder: Path, manifest: Manifest, model: nn.Module, layout: Layout, also: Mapping[Tensor, Tensor] | None = None
) -> None:
    """Load the model's shards and buffers. `also` maps a parameter to an fp32 shard that gets its rows unrounded."""
    buffers = ModelBuffers(model)
    tensors = {name: tensor for name, tensor in model_tensors(model).items() if isinstance(tensor, nn.Parameter)}
    # Embeddings that were resized and left frozen are in the adapter's own file only.
    adapter = [as_saved(folder, name) for name in sorted(manifest.files) if Path(name).name == ADAPTER_NAME][:1]
    with TensorFiles(manifest.weight_files(folder)) as files, TensorFiles(adapter) as fallback:
        for name, tensor in tensors.items():
            source = files if name in files or tensor.requires_grad or not has_adapter(model) else fallback
            if source is files or name in fallback:
                for target in (local_shard(tensor), *([also[tensor]] if also and tensor in also else [])):
                    source.read_into(target, name, first_row(tensor, layout))
        buffers.assign(buffers.pick(files, ""), next(model.parameters()).device)
