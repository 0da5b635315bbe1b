"""The workers that this process computes for. They take turns on one model and one optimizer."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from hf_muloco.optim import local_shard
from hf_muloco.training.placement import plain_name

OptimizerState = defaultdict[Tensor, dict[str, Any]]


@dataclass
class Worker:
    """One worker's share on this rank: shards of the trainable weights, the stored buffers, and inner state."""

    index: int
    weights: list[Tensor]
    buffers: list[Tensor]
    state: OptimizerState = field(default_factory=lambda: defaultdict(dict))


class HostedWorkers:
    """The first worker lives in the model. Another borrows it by swapping pointers, so nothing is copied."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, indices: list[int]) -> None:
        self.optimizer = optimizer
        self.parameters: dict[str, Tensor] = {plain_name(n): p for n, p in model.named_parameters() if p.requires_grad}
        stored = set(model.state_dict())
        self.buffers = {plain_name(name): b for name, b in model.named_buffers() if plain_name(name) in stored}
        weights = [local_shard(parameter) for parameter in self.parameters.values()]
        buffers = [buffer.detach() for buffer in self.buffers.values()]
        self.all = [Worker(indices[0], weights, buffers, optimizer.state)]
        self.all += [Worker(index, [w.clone() for w in weights], [b.clone() for b in buffers]) for index in indices[1:]]

    @contextmanager
    def turn(self, slot: int) -> Iterator[None]:
        """Lend the model and the optimizer to the worker at `slot`."""
        self._install(self.all[slot])
        try:
            yield
        finally:
            self._install(self.all[0])

    def _install(self, worker: Worker) -> None:
        tensors = (*self.parameters.values(), *self.buffers.values())
        for tensor, own in zip(tensors, (*worker.weights, *worker.buffers), strict=True):
            tensor.data = own
        self.optimizer.state = worker.state

    def clear_nonfinite_state(self, slot: int) -> None:
        """Zero the entries of a restarted worker's inner state that would break it again."""
        for state in self.all[slot].state.values():
            for value in state.values():
                if isinstance(value, Tensor) and value.is_floating_point():
                    local_shard(value).nan_to_num_(0.0, 0.0, 0.0)
