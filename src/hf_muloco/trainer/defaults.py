"""Defaults that follow from other settings, and what is needed to tell them from values that the user gave."""

import dataclasses
import inspect
from typing import NamedTuple

from torch import nn

from hf_muloco.scaling.paper import MUON_METHODS
from hf_muloco.trainer import upstream

MUON_LEARNING_RATE, ADAMW_LEARNING_RATE = 0.02, 0.002
FINAL_RATE_SHARE = 0.1
# A rate of this or more is too large to fine-tune with AdamW, so it is taken for Muon's.
LEAST_MUON_RATE = 0.01
#: A run of a pretrained model keeps these as it began, unless they are given.
KEPT_BY_RUN = ("method", "muon_lr_scale", "outer_learning_rate", "outer_momentum")
PRETRAINED_MARK = "_muloco_pretrained"


class Copied(NamedTuple):
    """What `dataclasses.replace` is copying, and the fields that its caller did not name."""

    source: object
    names: list[str]


def copied_by_replace() -> Copied | None:
    """Call it from `__post_init__`. None unless `dataclasses.replace` has called the constructor.

    `replace` hands every field to the constructor, and Python has no hook for it. No value can tell whether it was
    named or copied, so this reads `replace`'s own variables: it adds the copied fields, in order, after the named ones.
    """
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame and frame.f_code.co_name in ("__post_init__", "__init__"):
        frame = frame.f_back
    if frame is None or frame.f_globals is not vars(dataclasses) or "changes" not in frame.f_locals:
        return None
    source, changes = frame.f_locals[frame.f_code.co_varnames[0]], frame.f_locals["changes"]
    places = {field.name: place for place, field in enumerate(dataclasses.fields(source))}
    names: list[str] = []
    for name in reversed([name for name in changes if name in places]):
        if changes[name] is not getattr(source, name) or (names and places[name] > places[names[-1]]):
            break
        names.append(name)
    return Copied(source, names)


def default_learning_rate(method: str) -> float:
    """For a model that is built from a config."""
    return MUON_LEARNING_RATE if method in MUON_METHODS else ADAMW_LEARNING_RATE


def fine_tuning_outer_settings(workers: int) -> tuple[float, float]:
    """The outer rate and momentum. Workers' deltas partly cancel in their mean, which a rate above 1 makes up for.

    Two workers do better with a plain mean. `docs/results/fine-tuning.md` has the measurements.
    """
    return 1.5 if workers > 2 else 1.0, 0.0


def is_pretrained(model: nn.Module) -> bool:
    """Whether any part came from `from_pretrained`. A name would not tell: a config that was loaded has one too.

    That method marks the outermost module, and each parameter that it has read. Sharding replaces the parameters, so
    the answer is kept on the model.
    """
    is_marked = any(
        upstream.came_from_pretrained(module) or PRETRAINED_MARK in vars(module) for module in model.modules()
    )
    is_marked |= any(map(upstream.was_loaded, model.parameters()))
    # A deep copy of a part loses those marks. It is still in evaluation mode, unlike the new model around it.
    resting = (module for module in model.modules() if model.training and not module.training)
    if found := is_marked or any(getattr(vars(module).get("config"), "name_or_path", "") for module in resting):
        vars(model)[PRETRAINED_MARK] = True
    return found
