"""The workers that this process computes for. They take turns on one model and one optimizer."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.distributed.buffers import BufferState, ModelBuffers, from_first_rank
from hf_muloco.distributed.state import OptimizerState, StateDict, TensorNames, state_of
from hf_muloco.distributed.tensors import squared_norm, trained_parameters
from hf_muloco.distributed.topology import Topology
from hf_muloco.optim import local_shard


@dataclass
class Worker:
    """One worker's share on this rank: shards of the trainable weights, and inner state."""

    index: int
    weights: list[Tensor]
    #: Its buffers, while another worker has the model.
    buffers: BufferState
    state: OptimizerState
    #: The gradients that it has left in the model, while another worker has that.
    gradients: list[Tensor | None] = field(default_factory=list)


class HostedWorkers:
    """The first worker lives in the model. Another borrows it by swapping pointers, so nothing is copied."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer, topology: Topology) -> None:
        self.model = model
        self.optimizer = optimizer
        self.topology = topology
        self.parameters = trained_parameters(model)
        self.names = TensorNames(self.parameters, topology.layout)
        self.buffers = ModelBuffers(model)
        first, *others = topology.layout.hosted_workers
        weights = [local_shard(parameter) for parameter in self.parameters.values()]
        self.all = [Worker(first, weights, self.buffers.capture(), optimizer.state)]
        for index in others:
            # Some optimizers, such as Adagrad, fill their state when they are built.
            state = defaultdict(dict, {key: copy.deepcopy(each) for key, each in optimizer.state.items()})
            self.all.append(Worker(index, [each.clone() for each in weights], self.buffers.capture(copy=True), state))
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
        # The optimizer's `load_state_dict` replaces this dict.
        self.all[self.slot].state = self.optimizer.state
        for parameter, own in zip(self.parameters.values(), self.all[self.slot].weights, strict=True):
            if not isinstance(parameter, DTensor) and parameter.data_ptr() != own.data_ptr():
                parameter.data = own.copy_(parameter.detach())

    def stored_buffers(self, slot: int) -> dict[str, Tensor]:
        with self.turn(slot):
            return self.buffers.stored()

    def assign_buffers(self, slot: int, values: dict[str, Tensor]) -> None:
        with self.turn(slot):
            self.buffers.assign(values, self.all[slot].weights[0].device)

    def end_step(self) -> None:
        """After an inner step, give a worker's ranks the buffers of its first, as `DistributedDataParallel` does."""
        self.reattach()
        if self.topology.worker_group is not None and (own := self.stored_buffers(0)):
            self.assign_buffers(0, from_first_rank(own, self.topology))
        # A move takes all shards along, so one tells. The outer step would go on with the memory that they have left.
        parameter, shard = next(iter(self.parameters.values())), self.all[0].weights[0]
        if isinstance(parameter, DTensor) and local_shard(parameter).data_ptr() != shard.data_ptr():
            raise ValueError("The sharded model was moved or cast during training. Do that before training begins.")

    @contextmanager
    def lending_model(self) -> Iterator[None]:
        """Put the first worker into the model. Whatever the block does to its buffers is undone."""
        with self.turn(0):
            self.reattach()
            own = self.buffers.capture()
            try:
                self.buffers.install(self.buffers.capture(copy=True))
                yield
            finally:
                self.reattach()
                self.buffers.install(own)

    def frozen(self) -> list[str]:
        """The parameters that were trainable at the start, and no longer are."""
        return [name for name, parameter in self.parameters.items() if not parameter.requires_grad]

    def squared_norm(self, tensors: list[Tensor]) -> Tensor:
        return squared_norm(tensors, self.topology.device)

    def check_optimizer(self) -> None:
        """A parameter that the run does not know would be trained apart by each worker, and not be saved."""
        known = set(map(id, self.parameters.values()))
        for group in self.optimizer.param_groups:
            if any(parameter.requires_grad and id(parameter) not in known for parameter in group["params"]):
                raise ValueError(
                    "The optimizer trains a parameter that was frozen, or not in the model, when training began. To "
                    "unfreeze a layer later, leave it trainable at first, and freeze it once training has begun, as "
                    "in on_train_begin. Build the optimizer from the model after it is sharded: in a trainer, in "
                    "create_optimizer, from self.model."
                )

    def check_placement(self) -> None:
        """`reattach` would silently undo a cast or a move of the model."""
        for (name, parameter), own in zip(self.parameters.items(), self.all[self.slot].weights, strict=True):
            if not isinstance(parameter, DTensor) and (parameter.dtype, parameter.device) != (own.dtype, own.device):
                raise ValueError(
                    f"{name} was {own.dtype} on {own.device}, and is now {parameter.dtype} on {parameter.device}. "
                    "Cast and move the model before you make the DiLoCo."
                )

    def _switch(self, slot: int) -> None:
        if slot == self.slot:
            return
        self.reattach()
        self.all[self.slot].buffers = self.buffers.capture()
        worker = self.all[slot]
        self.all[self.slot].gradients = [parameter.grad for parameter in self.parameters.values()]
        for parameter, own, gradient in itertools.zip_longest(
            self.parameters.values(), worker.weights, worker.gradients
        ):
            parameter.data, parameter.grad = own, gradient
        worker.gradients = []
        self.buffers.install(worker.buffers)
        self.optimizer.state = worker.state  # type: ignore[assignment]
        self.slot = slot

    def clear_nonfinite_state(self, slot: int) -> None:
        """Zero the entries of a restarted worker's inner state that would break it again."""
        for state in self.all[slot].state.values():
            for value in state.values():
                if isinstance(value, Tensor) and value.is_floating_point():
                    local_shard(value).nan_to_num_(0.0, 0.0, 0.0)

    def buffer_state(self) -> StateDict:
        workers = {
            worker.index: {f"buffer/{name}": buffer for name, buffer in self.stored_buffers(slot).items()}
            for slot, worker in enumerate(self.all)
        }
        return state_of({}, workers)

    def optimizer_state(self, first_slot: int = 0) -> StateDict:
        """The inner optimizer's state of the workers from `first_slot` on."""
        owners = list(self.parameters.values())
        workers = {each.index: self.names.name_optimizer_state(each.state, owners) for each in self.all[first_slot:]}
        return state_of({}, workers)

    def load_state_dict(self, state: StateDict) -> None:
        """Load whatever `state` has of `buffer_state` and `optimizer_state`."""
        for slot, worker in enumerate(self.all):
            if (saved := state["workers"].get(worker.index)) is not None:
                self.assign_buffers(slot, self.buffers.pick(saved, "buffer/"))
                with self.turn(slot):
                    self.names.load_optimizer_state(saved, self.optimizer, list(self.parameters.values()))
