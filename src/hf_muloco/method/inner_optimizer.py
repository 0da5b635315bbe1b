"""What the method needs to know of an inner optimizer: where its state is, and how far it steps."""

import functools
import math
import weakref
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook

from hf_muloco.distributed.tensors import squared_norm
from hf_muloco.optim import local_shard
from hf_muloco.optim.muon import LR_SCALES

# What workers and checkpoints need of a user's inner optimizer: that all its state is in `optimizer.state`.

# After the first step, state that lies this close to the weights, as a share of their norm, is a copy of them.
COPY_DISTANCE = 0.2
OWN_WEIGHTS = "it keeps weights of its own, which the outer step would not move. Choose another optimizer"


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """The optimizer inside wrappers that have no state of their own, such as Accelerate's and Lightning's."""
    inner = next((wrapped for wrapped in _wrapped_by(optimizer) if wrapped.state is optimizer.state), None)
    return optimizer if inner is None else unwrapped(inner)


def guard_optimizer(optimizer: Optimizer) -> Optimizer:
    """Refuse one that keeps state elsewhere, at the latest in its first step."""

    def refuse(reason: str) -> NoReturn:
        raise ValueError(f"Workers and checkpoints cannot carry {type(optimizer).__name__}: {reason}.")

    def group_numbers() -> list[dict[str, float]]:
        return [
            {key: value for key, value in group.items() if isinstance(value, int | float)}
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
                squares[key] += torch.stack([squared_norm([tensor], own.device) for tensor in pair]).cpu()
    return any(bool(pair[0] < COPY_DISTANCE**2 * pair[1]) for pair in map(torch.as_tensor, squares.values()))


class OtherOptimizers:
    """Notices a second optimizer that steps any of the trained `parameters`.

    Hosted workers would share its state, and neither a restart of the worker nor a rewind would reach it.
    """

    def __init__(self, own: Optimizer, parameters: Mapping[str, Tensor]) -> None:
        self._own = own
        self._names = {id(parameter): name for name, parameter in parameters.items()}
        self._found: str | None = None
        _watchers().add(self)

    def stop_watching(self) -> None:
        _watchers().discard(self)

    def note_step(self, optimizer: Optimizer) -> None:
        if not self._found and unwrapped(optimizer) is not self._own:
            stepped = (id(parameter) for group in optimizer.param_groups for parameter in group["params"])
            if name := next(filter(None, map(self._names.get, stepped)), None):
                self._found = f"A second optimizer, {type(optimizer).__name__}, has stepped {name}."

    def refuse(self) -> None:
        if self._found:
            raise ValueError(
                f"{self._found} Each worker has the state of one optimizer only. Use one with several parameter "
                "groups: Muon(route_parameters(model)) has Muon and AdamW in one."
            )


@functools.cache
def _watchers() -> weakref.WeakSet[OtherOptimizers]:
    """They share one hook that stays. A hook that the garbage collector removed during a step would fail that step."""
    watchers = weakref.WeakSet[OtherOptimizers]()

    def tell_watchers(optimizer: Optimizer, *_: object) -> None:
        for watcher in list(watchers):
            watcher.note_step(optimizer)

    register_optimizer_step_pre_hook(tell_watchers)
    return watchers


def _wrapped_by(optimizer: Optimizer) -> list[Optimizer]:
    return [
        attribute
        for attribute in vars(optimizer).values()
        if isinstance(attribute, Optimizer) and attribute is not optimizer
    ]


# How far an inner step can move the weights, for optimizers whose steps do not grow with the gradient.

# Newton-Schulz leaves no singular value above this.
LARGEST_SINGULAR_VALUE = 1.25


class Reach(NamedTuple):
    """Two norms of a change in the weights."""

    #: If every step has the size that its learning rate stands for, as a fresh optimizer's do, and all point one way.
    at_rate: float = 0.0
    #: Whatever the gradients. Adam's steps exceed its rate when large gradients follow a long run of small ones.
    most: float = 0.0


class StepSizes:
    """`fragments` have the trained parameters of each fragment."""

    def __init__(self, optimizer: Optimizer, fragments: Sequence[Sequence[Tensor]]) -> None:
        self.optimizer = optimizer
        self._fragment_of = {id(tensor): number for number, fragment in enumerate(fragments) for tensor in fragment}
        self._count = len(fragments)
        self._rates = self._read_rates()
        self._squares = self._squares_at_unit_rate()

    def of_last_step(self) -> list[Reach] | None:
        """For each fragment. None for an optimizer such as SGD, whose learning rate limits nothing."""
        before, self._rates = self._rates, self._read_rates()
        if len(before) != len(self._rates):
            before, self._squares = self._rates, self._squares_at_unit_rate()
        if self._squares is None:
            return None
        # A scheduler may or may not have moved on since the step, so the larger of two readings counts.
        rates = [max(pair) for pair in zip(before, self._rates, strict=True)]
        return [
            Reach(
                *(math.sqrt(sum(rate**2 * square for rate, square in zip(rates, kind, strict=True))) for kind in kinds)
            )
            for kinds in self._squares
        ]

    def _read_rates(self) -> list[float]:
        # A rate that is a tensor may be on the device, and is not waited for.
        rates = (group.get("lr") for group in self.optimizer.param_groups)
        return [rate if isinstance(rate, int | float) and math.isfinite(rate) else 0.0 for rate in rates]

    def _squares_at_unit_rate(self) -> list[list[list[float]]] | None:
        """By fragment, field of `Reach`, and parameter group."""
        groups = self.optimizer.param_groups
        squares = [[[0.0] * len(groups) for _ in Reach._fields] for _ in range(self._count)]
        for place, group in enumerate(groups):
            for parameter in (parameter for parameter in group["params"] if id(parameter) in self._fragment_of):
                if (reach := _at_unit_rate(group, parameter.shape)) is None:
                    return None
                for kind, norm in zip(squares[self._fragment_of[id(parameter)]], reach, strict=True):
                    kind[place] += norm**2
        return squares


def _at_unit_rate(group: Mapping[str, Any], shape: Sequence[int]) -> Reach | None:
    if len(shape) >= 2 and (group.get("use_muon") or "ns_steps" in group):
        rows, columns = shape[:-3:-1] if group.get("transposed") else shape[-2:]
        scale = LR_SCALES[group.get("lr_scale") or group.get("adjust_lr_fn") or "original"](rows, max(1, columns))
        norm = scale * math.sqrt(math.prod(shape[:-2]) * min(rows, columns))
        return Reach(norm, LARGEST_SINGULAR_VALUE * norm)
    if "betas" not in group and "alpha" not in group:
        return None
    # RMSprop is Adam without the first moment. The peak of the ratio of the moments follows from Cauchy-Schwarz.
    first, second = map(float, group["betas"][:2]) if "betas" in group else (0.0, group["alpha"])
    peak = (1 - first) / math.sqrt((1 - second) * (1 - first**2 / second)) if first**2 < second < 1 else 1.0
    norm = math.sqrt(math.prod(shape))
    return Reach(norm, max(1.0, peak) * norm)
