"""Defaults that follow from other settings, and telling them from the same values given by the user.

`dataclasses.replace` hands every field to the constructor, derived or not. So a derived value is always the one object
that `derived` keeps for it, and is known again by identity while it stays a plain `float` or `str`.
"""

from typing import Any

from torch import nn

from hf_muloco.scaling.paper import MUON_METHODS

MUON_LEARNING_RATE, ADAMW_LEARNING_RATE = 0.02, 0.002
FINAL_RATE_SHARE = 0.1
_OBJECTS: dict[tuple[str, Any], Any] = {}


class Replaced(int):
    """A whole number that stands in for the user's own. Small ones have no identity to be known by."""

    given: int


def derived(name: str, value: Any, given: Any = None) -> Any:
    """`value`, as the setting `name` holds it when it was worked out, in place of `given`."""
    if given is not None:
        replaced = Replaced(value)
        replaced.given = given
        return replaced
    fresh = "".join(list(value)) if isinstance(value, str) else float(repr(float(value)))
    return _OBJECTS.setdefault((name, value), fresh)


def as_given(name: str, value: Any) -> Any:
    """What the user set `name` to, if it now holds `value`. None if they left it out."""
    if isinstance(value, Replaced):
        return value.given
    return None if isinstance(value, float | str) and _OBJECTS.get((name, value)) is value else value


def default_learning_rate(method: str) -> float:
    """For a model that is built from a config."""
    return MUON_LEARNING_RATE if method in MUON_METHODS else ADAMW_LEARNING_RATE


def is_pretrained(model: nn.Module) -> bool:
    """Whether any part came from `from_pretrained`. A name would not tell: a config that was loaded has one too."""
    return any("_weight_conversions" in vars(module) for module in model.modules())
