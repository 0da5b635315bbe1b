"""What workers and checkpoints need of a user's inner optimizer: that all its state is in `optimizer.state`."""

import weakref
from collections import defaultdict
from collections.abc import Mapping
from typing import NoReturn

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from hf_muloco.distributed.tensors import squared_norm
from hf_muloco.optim import local_shard

# After the first step, state that lies this close to the weights, as a share of their norm, is a copy of them.
COPY_DISTANCE = 0.2
OWN_WEIGHTS = "it keeps weights of its own, which the outer step would not move. Choose another optimizer"


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """The optimizer inside wrappers that have no state of their own, such as Accelerate's and Lightning's."""
    inner = next((each for each in _wrapped_by(optimizer) if each.state is optimizer.state), None)
    return optimizer if inner is None else unwrapped(inner)


def guard_optimizer(optimizer: Optimizer) -> Optimizer:
    """Refuse one that keeps state elsewhere, at the latest in its first step."""

    def refuse(reason: str) -> NoReturn:
        raise ValueError(f"Workers and checkpoints cannot carry {type(optimizer).__name__}: {reason}.")

    def group_numbers() -> list[dict[str, float]]:
        return [
            {key: each for key, each in group.items() if isinstance(each, int | float)}
            for group in optimizer.param_groups
        ]

    def before_step(*_: object) -> None:
        before[:] = group_numbers()

    def after_step(*_: object) -> None:
        if group_numbers() != before:
            refuse("it keeps state in its param_groups. Choose another optimizer")

    def after_first_step(*_: object) -> None:
        if not checked and optimizer.state:
            checked.append(True)
            if _holds_weights(optimizer):
                refuse(OWN_WEIGHTS)

    if hasattr(optimizer, "train") and hasattr(optimizer, "eval"):
        refuse(OWN_WEIGHTS)
    if wrapped := _wrapped_by(optimizer):
        refuse(f"it keeps state in the {type(wrapped[0]).__name__} that it wraps. Use that one alone")
    before: list[dict[str, float]] = []
    checked: list[bool] = []
    optimizer.register_step_post_hook(after_first_step)
    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)
    return optimizer


@torch.no_grad()
def _holds_weights(optimizer: Optimizer) -> bool:
    """Whether some entry of the state follows the weights, as master, slow and averaged weights do."""
    squares: dict[str, Tensor | float] = defaultdict(float)
    for weights, state in optimizer.state.items():
        for key, value in state.items() if isinstance(weights, Tensor) else ():
            if isinstance(value, Tensor) and value.shape == weights.shape and weights.ndim:
                own = local_shard(weights).float()
                pair = (local_shard(value).to(own) - own, own)
                squares[key] += torch.stack([squared_norm([each], own.device) for each in pair]).cpu()
    return any(bool(pair[0] < COPY_DISTANCE**2 * pair[1]) for pair in map(torch.as_tensor, squares.values()))


class OtherOptimizers:
    """Notices a second optimizer that steps any of the trained `parameters`.

    Hosted workers would share its state, and neither a restart of the worker nor a rewind would reach it.
    """

    def __init__(self, own: Optimizer, parameters: Mapping[str, Tensor]) -> None:
        found: list[str] = []
        # The hook is the whole process's, so it must not keep the model or the optimizer alive.
        names, own_id = {id(parameter): name for name, parameter in parameters.items()}, id(own)

        def note(optimizer: Optimizer, *_: object) -> None:
            if not found and id(unwrapped(optimizer)) != own_id:
                stepped = (each for group in optimizer.param_groups for each in group["params"])
                if name := next((names[id(each)] for each in stepped if id(each) in names), None):
                    found.append(f"A second optimizer, {type(optimizer).__name__}, has stepped {name}.")

        self._found = found
        weakref.finalize(self, register_optimizer_step_pre_hook(note).remove)

    def refuse(self) -> None:
        if self._found:
            raise ValueError(
                f"{self._found[0]} Each worker has the state of one optimizer only. Use one with several parameter "
                "groups: Muon(route_parameters(model)) has Muon and AdamW in one."
            )


def _wrapped_by(optimizer: Optimizer) -> list[Optimizer]:
    return [each for each in vars(optimizer).values() if isinstance(each, Optimizer) and each is not optimizer]
