"""How far an inner step can move the weights, for optimizers whose steps do not grow with the gradient."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from hf_muloco.optim.muon import LR_SCALES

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
        self._fragment_of = {id(each): number for number, fragment in enumerate(fragments) for each in fragment}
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
            Reach(*(math.sqrt(sum(rate**2 * each for rate, each in zip(rates, kind, strict=True))) for kind in kinds))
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
            for parameter in (each for each in group["params"] if id(each) in self._fragment_of):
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
