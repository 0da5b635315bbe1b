"""Compile a model's blocks and its fused loss in place, so that one graph serves all blocks and no name changes."""

import functools
import itertools
import types
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import nn

from hf_muloco.modeling.loss import COMPILED_PASS, exponentiate

# A block has a graph for packed rows and one for masks; for the first shape, for any shape and for a single row; and,
# under an adapter, for an input without a gradient. That is more than PyTorch's usual limit of 8.
MOST_GRAPHS = 24
_numbers = itertools.count()


def repeated_blocks(model: nn.Module) -> list[nn.Module]:
    """The layers in the model's lists that it says not to split."""
    names = set(getattr(model, "_no_split_modules", None) or ())
    lists = (module for module in model.modules() if isinstance(module, nn.ModuleList | nn.Sequential))
    members = (getattr(member, "_checkpoint_wrapped_module", member) for container in lists for member in container)
    return [member for member in members if names & {cls.__name__ for cls in type(member).__mro__}]


def why_not_compilable(device: torch.device, settings: Mapping[str, Any]) -> str | None:
    """The error with which even one small kernel fails there, as without a C++ compiler or Triton."""
    try:
        _compiled(lambda values: values + 1, settings)(torch.zeros(2, device=device))
    except torch._dynamo.exc.ShortenTraceback as error:
        return str(error).splitlines()[0]
    return None


def compile_model(model: nn.Module, settings: Mapping[str, Any]) -> None:
    """`settings` are `torch.compile`'s. A model without repeated blocks is compiled as a whole."""
    if not (blocks := repeated_blocks(model)):
        model.compile(**settings)
        return
    distinct = {type(block).forward for block in blocks}
    forwards = {forward: _for_training(forward, _compiled(forward, settings)) for forward in distinct}
    for block in blocks:
        # Only `forward`, since the hooks around it, such as FSDP's, would break the graph.
        own = vars(block).get("forward")
        if own is None:
            block.forward = types.MethodType(forwards[type(block).forward], block)
        elif not hasattr(own, "is_compiled"):
            block.compile(**settings)
    if head := getattr(model, "get_output_embeddings", lambda: None)():
        # It writes to its input, which a CUDA graph would first copy. So it takes no `mode`.
        setattr(head, COMPILED_PASS, _compiled(exponentiate, {**settings, "mode": None}))


def _compiled(function: Callable[..., Any], settings: Mapping[str, Any]) -> Callable[..., Any]:
    """`torch.compile`, with room for `MOST_GRAPHS` graphs that count against no other model of the same class."""

    def call(*positional: object, **keywords: object) -> object:
        return function(*positional, **keywords)

    # PyTorch counts graphs by the code object, and remembers which sizes vary by its name. So neither is shared.
    call.__code__ = call.__code__.replace(co_name=f"{function.__name__}_{next(_numbers)}")
    return torch._dynamo.config.patch(recompile_limit=MOST_GRAPHS)(torch.compile(call, **settings))


def _for_training(eager: Callable[..., object], compiled: Callable[..., object]) -> Callable[..., object]:
    """Evaluating and generating stay eager. Their shapes would use up the limit, and change the training graph."""

    @functools.wraps(eager)
    def forward(*positional: object, **keywords: object) -> object:
        return (compiled if torch.is_grad_enabled() else eager)(*positional, **keywords)

    vars(forward)["is_compiled"] = True
    return forward
