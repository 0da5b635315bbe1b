"""The global weights with the buffers that go with them, and putting both into the model."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager

from torch import Tensor

from hf_muloco.diloco.outer import OuterStep
from hf_muloco.diloco.workers import HostedWorkers
from hf_muloco.distributed import buffers
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.state import StateDict, state_of
from hf_muloco.distributed.tensors import reshard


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
