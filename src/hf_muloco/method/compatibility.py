"""Describe a run's model and extensions, so that ranks, a resume and a join can name what differs."""

import hashlib
import json
from collections.abc import Collection, Mapping

import torch
from torch import nn

from hf_muloco.compression import Compressor
from hf_muloco.compression.registry import CustomCompressor
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.tensors import plain_name
from hf_muloco.method.outer_step import OuterStep
from hf_muloco.optim import Muon

#: Values by a name that an error can quote.
Description = Mapping[str, object]
# Parts of a model's config that say how it is run or stored, not what it computes.
INCIDENTAL_CONFIG = ("transformers_version", "architectures", "dtype", "use_cache", "problem_type")
INNER, OUTER, COMPRESSOR = "the inner optimizer", "the outer optimizer", "the compressor"
SHUFFLING = "the order in which this release of `datasets` shuffles"
NO_EXTENSIONS = {OUTER: "built-in", COMPRESSOR: "built-in"}
#: How `differences` words a change since a save.
CHANGED = "{name} was {saved!r} and is now {current!r}"
# Releases of ours and of other libraries add and drop these, so they count only where both sides have them.
OPTIONAL = ("the model's ", f"{OUTER}'s ", INNER, SHUFFLING)


def describe_model(model: nn.Module, once_trained: Collection[str] = ()) -> dict[str, object]:
    """The model's config and the shape of each parameter."""
    described: dict[str, object] = {}
    for name, parameter in model.named_parameters():
        frozen = not parameter.requires_grad and plain_name(name) not in once_trained
        described[f"the shape of {plain_name(name)}"] = f"{list(parameter.shape)}{' frozen' if frozen else ''}"
    for name, value in getattr(getattr(model, "config", None), "to_dict", dict)().items():
        if not name.startswith("_") and not name.endswith("_token_id") and name not in INCIDENTAL_CONFIG:
            described[f"the model's {name}"] = json.loads(json.dumps(value, default=str))
    return described


def without_incidental(described: Description) -> dict[str, object]:
    """Also in the configs inside a model's config, which say where and in which precision each was loaded."""
    return {
        name: without_incidental(value) if isinstance(value, Mapping) else value
        for name, value in described.items()
        if name not in (*INCIDENTAL_CONFIG, "_name_or_path")
    }


def optimizer_name(optimizer: torch.optim.Optimizer) -> str:
    """Its class's name. Our `Muon` is plain AdamW if no group uses Muon."""
    if type(optimizer) is Muon and not any(group["use_muon"] for group in optimizer.param_groups):
        return "AdamW"
    return type(optimizer).__name__


def method_of(inner_optimizer: str) -> str:
    """The method that a run is, by the name of its inner optimizer."""
    return "muloco" if "Muon" in inner_optimizer else "diloco"


def describe_compressor(compressor: Compressor) -> str:
    return compressor.describe() if isinstance(compressor, CustomCompressor) else NO_EXTENSIONS[COMPRESSOR]


def describe_extensions(optimizer: torch.optim.Optimizer, outer: OuterStep | None) -> dict[str, object]:
    """The code that a user can put in the place of ours."""
    described: dict[str, object] = {INNER: optimizer_name(optimizer), **NO_EXTENSIONS}
    if outer:
        described[COMPRESSOR] = describe_compressor(outer.settings.compressor)
    if outer and outer.optimizer:
        described[OUTER] = type(outer.optimizer.optimizer).__name__
        for number, group in enumerate(outer.optimizer.initial_settings):
            where = f" in group {number}" if number else ""
            described |= {f"{OUTER}'s {key}{where}": value for key, value in group.items()}
    return described


def digest(described: Description) -> str:
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def differences(saved: Description, current: Description, wording: str) -> str:
    """The first few, each in `wording` with its `name`, `saved` and `current` value. Empty if there are none."""
    current = json.loads(json.dumps(current))
    changed = [
        wording.format(name=name, saved=saved.get(name), current=current.get(name))
        for name in {**saved, **current}
        if saved.get(name) != current.get(name)
        and ((name in saved and name in current) or not name.startswith(OPTIONAL))
    ]
    return "; ".join(changed[:3]) + (f" (and {len(changed) - 3} more)" if len(changed) > 3 else "")


def require_same_model(model: nn.Module, control_group: ControlGroup) -> None:
    described = describe_model(model) | {"a model on the meta device": next(model.parameters()).is_meta}
    # Comparing digests first spares every rank from gathering the long description.
    if len(set(control_group.gather(digest(described)))) > 1:
        control_group.require_same(described)
