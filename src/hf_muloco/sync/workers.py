"""The workers that this process computes for. They take turns on one model and one optimizer."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.optim import local_shard
from hf_muloco.sync.buffers import BufferState, ModelBuffers
from hf_muloco.sync.tensors import plain_name

OptimizerState = defaultdict[Tensor, dict[str, Any]]


@dataclass
class Worker:
    """One worker's share on this rank: shards of the trainable weights, and inner state."""

    index: int
    weights: list[Tensor]
    #: Its buffers, while another worker has the model.
    buffers: BufferState
    state: OptimizerState = field(default_factory=lambda: defaultdict(dict))


class HostedWorkers:
    """The first worker lives in the model. Another borrows it by swapping pointers, so nothing is copied."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, indices: list[int]) -> None:
        self.optimizer = optimizer
        self.parameters: dict[str, Tensor] = {plain_name(n): p for n, p in model.named_parameters() if p.requires_grad}
        self.buffers = ModelBuffers(model)
        weights = [local_shard(parameter) for parameter in self.parameters.values()]
        self.all = [Worker(indices[0], weights, self.buffers.capture(), optimizer.state)]
        self.all += [Worker(k, [w.clone() for w in weights], self.buffers.capture(copy=True)) for k in indices[1:]]
        #: The place in `all` of the worker whose turn it is.
        self.slot = 0

    @contextmanager
    def turn(self, slot: int) -> Iterator[None]:
        """Lend the model and the optimizer to the worker at `slot`."""
        before = self.slot
        self._switch(slot)
        try:
            yield
        finally:
            self._switch(before)

    def reattach(self) -> None:
        """Follow a model or a callback that has assigned to a parameter's `data`, as in clipping weights."""
        for parameter, own in zip(self.parameters.values(), self.all[self.slot].weights, strict=True):
            if not isinstance(parameter, DTensor) and parameter.data_ptr() != own.data_ptr():
                parameter.data = own.copy_(parameter.detach())

    def stored_buffers(self, slot: int) -> dict[str, Tensor]:
        with self.turn(slot):
            return self.buffers.stored()

    def assign_buffers(self, slot: int, values: dict[str, Tensor]) -> None:
        with self.turn(slot):
            self.buffers.assign(values, self.all[slot].weights[0].device)

    def _switch(self, slot: int) -> None:
        if slot == self.slot:
            return
        self.reattach()
        self.all[self.slot].buffers, worker = self.buffers.capture(), self.all[slot]
        for parameter, own in zip(self.parameters.values(), worker.weights, strict=True):
            parameter.data = own
        self.buffers.install(worker.buffers)
        self.optimizer.state, self.slot = worker.state, slot

    def clear_nonfinite_state(self, slot: int) -> None:
        """Zero the entries of a restarted worker's inner state that would break it again."""
        for state in self.all[slot].state.values():
            for value in state.values():
                if isinstance(value, Tensor) and value.is_floating_point():
                    local_shard(value).nan_to_num_(0.0, 0.0, 0.0)
