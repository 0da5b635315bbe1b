"""Any PyTorch optimizer as the outer optimizer."""

import json
from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from hf_muloco.distributed.state import StateDict, StateError, TensorNames, state_of
from hf_muloco.distributed.tensors import sharded_like

#: Builds an optimizer over the global weights. None stands for the built-in Nesterov step.
OuterOptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer | None]
#: The keys of a parameter group that `outer_schedule` sets.
GROUP_KEYS = {"learning_rate": "lr", "momentum": "momentum"}
# These settings choose an optimizer's kernels, and have no bearing on what it computes.
KERNEL_KEYS = ("foreach", "fused", "capturable", "differentiable")


def make_custom_optimizer(
    factory: OuterOptimizerFactory | None, parameters: Sequence[Tensor], shards: list[Tensor]
) -> "CustomOuterOptimizer | None":
    """`shards` are this rank's rows of the global weights. The optimizer sees them sharded like `parameters`."""
    if factory is None:
        return None
    weights = [_for_optimizer(parameter, shard) for parameter, shard in zip(parameters, shards, strict=True)]
    if (optimizer := factory(list(weights))) is None:
        return None
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"The outer optimizer must be a torch.optim.Optimizer, not {type(optimizer).__name__}.")
    if {id(each) for group in optimizer.param_groups for each in group["params"]} != set(map(id, weights)):
        raise ValueError("The outer optimizer must hold all the weights that it is given, and no other tensor.")
    return CustomOuterOptimizer(optimizer, weights)


def _for_optimizer(parameter: Tensor, shard: Tensor) -> Tensor:
    """A tensor that shares `shard`'s memory."""
    # Offloaded weights are in host memory, and `from_local` would copy them to the device.
    if not isinstance(parameter, DTensor) or shard.device != parameter.device:
        return shard.detach()
    return sharded_like(parameter, shard)


class CustomOuterOptimizer:
    def __init__(self, optimizer: torch.optim.Optimizer, weights: list[Tensor]) -> None:
        self.optimizer = optimizer
        self.weights = weights
        #: The settings that it was built with, by which a resume tells it from another optimizer.
        self.initial_settings = self._group_settings()

    def check_schedule(self, changes: Mapping[int, Mapping[str, float]]) -> None:
        for name in {name for change in changes.values() for name in change}:
            if any(GROUP_KEYS[name] not in group for group in self.optimizer.param_groups):
                raise ValueError(
                    f"outer_schedule changes outer_{name}, but {type(self.optimizer).__name__} has no "
                    f"{GROUP_KEYS[name]!r}. Drop it from the schedule."
                )

    def step(self, gradients: Mapping[int, Tensor], changed: Mapping[str, float]) -> None:
        """Step the weights whose places are in `gradients`. The others have no gradient, and optimizers skip those."""
        for group in self.optimizer.param_groups:
            group.update({GROUP_KEYS[name]: value for name, value in changed.items()})
        for index, gradient in gradients.items():
            weights = self.weights[index]
            # A copy, because the pseudogradient lies in a worker's memory, and the optimizer may keep its gradient.
            weights.grad = _for_optimizer(weights, gradient.clone())
        self.optimizer.step()
        self.optimizer.zero_grad(set_to_none=True)

    def state_dict(self, names: TensorNames) -> StateDict:
        tensors = names.name_optimizer_state(self.optimizer.state, self.weights)
        return state_of(tensors, outer_optimizer_groups=self._group_settings())

    def load_state_dict(self, state: StateDict, names: TensorNames) -> None:
        self.optimizer.state.clear()
        names.load_optimizer_state(state["shared"], self.optimizer, self.weights)
        for group, saved in zip(
            self.optimizer.param_groups, state["values"].get("outer_optimizer_groups", ()), strict=False
        ):
            group.update(
                {key: tuple(each) if isinstance(group.get(key), tuple) else each for key, each in saved.items()}
            )

    def _group_settings(self) -> list[dict[str, object]]:
        """The numbers, flags and texts of each parameter group."""
        plain = (int, float, str, tuple, list)
        groups = [
            {
                key: each
                for key, each in group.items()
                if key not in ("params", *KERNEL_KEYS) and isinstance(each, plain)
            }
            for group in self.optimizer.param_groups
        ]
        try:
            return json.loads(json.dumps(groups))
        except TypeError as error:
            raise StateError(f"The outer optimizer's settings cannot be saved as JSON: {error}.") from None
