"""What an adapter's folder says of the model that it was trained on, so that no other is taken for it."""

from typing import Any

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from hf_muloco.checkpoint.models import has_adapter, is_in_adapter
from hf_muloco.distributed.tensors import plain_name
from hf_muloco.optim import local_shard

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
