"""The workers that this process computes for, and the global model. All take turns in one module."""

import copy
import itertools
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.utils.hooks import RemovableHandle

from hf_muloco.distributed import buffers
from hf_muloco.distributed.buffers import BufferState, ModelBuffers, from_first_rank
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Topology
from hf_muloco.distributed.tensors import (
    OptimizerState,
    StateDict,
    TensorNames,
    reshard,
    squared_norm,
    state_of,
    trained_parameters,
)
from hf_muloco.method.outer_step import OuterStep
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
            state = defaultdict(dict, {key: copy.deepcopy(own) for key, own in optimizer.state.items()})
            self.all.append(
                Worker(index, [tensor.clone() for tensor in weights], self.buffers.capture(copy=True), state)
            )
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
        workers = {
            worker.index: self.names.name_optimizer_state(worker.state, owners) for worker in self.all[first_slot:]
        }
        return state_of({}, workers)

    def load_state_dict(self, state: StateDict) -> None:
        """Load whatever `state` has of `buffer_state` and `optimizer_state`."""
        for slot, worker in enumerate(self.all):
            if (saved := state["workers"].get(worker.index)) is not None:
                self.assign_buffers(slot, self.buffers.pick(saved, "buffer/"))
                with self.turn(slot):
                    self.names.load_optimizer_state(saved, self.optimizer, list(self.parameters.values()))


# The global weights with the buffers that go with them, and putting both into the model.


class GlobalModel:
    def __init__(self, workers: HostedWorkers, outer: OuterStep) -> None:
        self.workers = workers
        self.outer = outer
        #: The first hosted worker's buffers, as of the last outer step.
        self.buffers: buffers.Named = {}
        self._is_lent = False
        self.keep_buffers()

    def keep_buffers(self) -> None:
        """Make the first hosted worker's present buffers the global ones."""
        self.buffers = {name: buffer.clone() for name, buffer in self.workers.stored_buffers(0).items()}

    def take_buffers(self, values: buffers.Named, for_workers: bool) -> None:
        """Make these global buffers, and with `for_workers` also those that every hosted worker trains on with."""
        for slot in range(len(self.workers.all)) if for_workers else ():
            self.workers.assign_buffers(slot, values)
        device = self.outer.topology.device
        self.buffers = self.buffers | {name: value.to(device, copy=True) for name, value in values.items()}

    def average_buffers(self) -> None:
        hosted = [self.workers.stored_buffers(slot) for slot in range(len(self.workers.all))]
        self.keep_buffers()
        topology = self.outer.topology
        self.take_buffers(buffers.average(hosted, topology.transport, topology.device), for_workers=True)

    def share_buffers(self, control_group: ControlGroup) -> None:
        """Give every rank the first worker's global buffers, which are the ones that are saved. All ranks call this."""
        if self.buffers:
            self.buffers = buffers.from_first_worker(self.buffers, self.outer.topology, control_group)

    def mend_worker(self, slot: int) -> None:
        """After a worker has gone back to the global weights, mend what else could break it again."""
        self.workers.clear_nonfinite_state(slot)
        self.workers.assign_buffers(slot, self.buffers)

    def forget_inner_state(self) -> None:
        """For a worker of an open run, whose inner optimizer then starts afresh."""
        self.workers.optimizer.state.clear()

    def adopt(self, names: Collection[str]) -> None:
        """Make the first hosted worker's weights and buffers of these names the global ones, and every worker's."""
        first, *others = (worker.weights for worker in self.workers.all)
        for index, name in enumerate(self.workers.parameters):
            for target in (*others, self.outer.weights) if name in names else ():
                target[index].copy_(first[index])
        changed = {name: buffer for name, buffer in self.workers.stored_buffers(0).items() if name in names}
        for slot in range(1, len(self.workers.all)):
            self.workers.assign_buffers(slot, changed)
        self.buffers |= {name: buffer.clone() for name, buffer in changed.items()}

    def install(self) -> None:
        """Put the global weights and buffers into the model for good."""
        reshard(self.workers.model)
        self.workers.reattach()
        self.outer.reset_worker(0)
        self.workers.assign_buffers(0, self.buffers)

    def recover(self) -> None:
        """After an error in an outer step, which works in the workers' memory: put them all on the global weights."""
        for slot in range(len(self.workers.all)):
            self.outer.reset_worker(slot)
        self.install()

    @contextmanager
    def lend(self) -> Iterator[None]:
        """Put them into the model for a while. The worker's own come back bit for bit."""
        if self._is_lent:
            yield
            return
        with self.workers.lending_model():
            local = self.workers.all[0].weights
            kept = [tensor.to(self.outer.weights[0].device, copy=True) for tensor in local]
            self._is_lent = True
            try:
                self.install()
                yield
            finally:
                try:
                    self._give_back(kept)
                except BaseException:
                    # As after Ctrl-C. Half of each set of weights would be no model at all.
                    self._give_back(kept)
                    raise

    def _give_back(self, kept: list[Tensor]) -> None:
        self._is_lent = False
        reshard(self.workers.model)
        self.workers.reattach()
        for tensor, own in zip(self.workers.all[0].weights, kept, strict=True):
            tensor.copy_(own)

    def require_own_weights(self, action: str) -> None:
        if self._is_lent:
            raise RuntimeError(f"{action} needs the worker's own weights. Call it outside global_weights().")

    def state_dict(self) -> StateDict:
        named = {f"buffer/{name}": buffer for name, buffer in self.buffers.items()}
        return state_of(self.workers.names.name("global", self.outer.weights) | named)

    def load_state_dict(self, state: StateDict) -> None:
        self.workers.names.load(state["shared"], "global", self.outer.weights)
        self.buffers = self.workers.buffers.pick(state["shared"], "buffer/")


# BatchNorm between workers whose data are unlike each other. In training, BatchNorm takes each batch's own mean and
# variance out, so a model learns nothing of how the sites differ. With one set of running statistics it then fails at
# all of them. So the second half of a run trains with the averaged statistics held fixed, as the finished model will
# use them. This is FixBN (Zhong et al., 2023, arXiv 2303.06530).


class FixedStatistics:
    def __init__(self, model: nn.Module) -> None:
        self.layers = [
            layer for layer in model.modules() if isinstance(layer, _BatchNorm) and layer.track_running_stats
        ]
        self._hooks: list[RemovableHandle] = []

    def hold(self, is_held: bool) -> None:
        """While they are held, the layers stay in evaluation mode however often the loop calls `model.train()`."""
        if is_held and not self._hooks:
            self._hooks = [layer.register_forward_pre_hook(_use_running_statistics) for layer in self.layers]
        while self._hooks and not is_held:
            self._hooks.pop().remove()


def _use_running_statistics(layer: nn.Module, inputs: object) -> None:
    layer.eval()
