"""One training run: its workers and global weights, and the steps on them. It knows nothing of `Trainer`."""

import logging
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from hf_muloco.sync import buffers
from hf_muloco.sync.agreement import Agreement
from hf_muloco.sync.faults import Signal, Watch
from hf_muloco.sync.gradients import ShardedPass, WorkerGradient, tensor_norms
from hf_muloco.sync.meter import Meter
from hf_muloco.sync.outer import Outcome, OuterOptimizer, OuterSettings
from hf_muloco.sync.topology import Topology
from hf_muloco.sync.workers import HostedWorkers

logger = logging.getLogger(__name__)
CLIP_EPSILON = 1e-6


class Run:
    """Without `outer` settings it is data-parallel training, and the worker's weights are the global ones.

    For each step: in every worker's turn, `begin_step`, the backward passes, `clip_gradient` and the optimizer's step;
    then `end_step` once. After the last, `close`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        topology: Topology,
        watch: Watch,
        outer: OuterSettings | OuterOptimizer | None,
        sharded: ShardedPass | None = None,
        average_buffers: bool = False,
    ) -> None:
        self.model, self.topology, self.layout, self.watch = model, topology, topology.layout, watch
        self.average_buffers = average_buffers
        self.workers = HostedWorkers(model, optimizer, self.layout.hosted_workers)
        self.gradient = WorkerGradient(self.workers.parameters, topology, sharded)
        sizes = [parameter.numel() for parameter in self.workers.parameters.values()]
        self.outer: OuterOptimizer | None = None
        if outer is not None:
            local = [worker.weights for worker in self.workers.all]
            self.outer = OuterOptimizer(local, sizes, topology, outer) if isinstance(outer, OuterSettings) else outer
            self.outer.local = local
            self.outer.on_restart, self.outer.on_outcome = self._restart_worker, self._note_outcome
        self.meter = Meter(topology, self.outer, sum(sizes))
        #: Called with what each exchange gave, before it is applied.
        self.on_outcome: Callable[[Outcome], None] = lambda outcome: None
        #: The buffers that go with the global weights: a worker's own, as of the last outer step.
        self.global_buffers: buffers.Named = {}
        #: The step after which the global weights last moved, and whether the closing outer step moved them.
        self.weights_step, self.closed = 0, False
        self.clipped = self._landed = self._on_global = False
        self.keep_buffers()

    def begin_step(self) -> None:
        self.check_optimizer()
        self.clipped = False
        if self.gradient.sharded is not None:
            self.gradient.sharded.reset()

    def clip_gradient(self, step: int, max_norm: float) -> float:
        """Clip the worker's gradient and return its norm. Drop a non-finite one, so that the step does nothing."""
        norm, counts = self.gradient.reduce([bool(self.watch.raised & flag) for flag in Signal])
        heard, worker = dict(zip(Signal, counts, strict=True)), self.workers.all[self.workers.slot]
        if self.layout.num_workers == 1 or self.layout.num_processes == 1:
            self.watch.agreed |= sum(flag for flag, count in heard.items() if count)
        self.clipped = True
        if heard[Signal.OUT_OF_DATA] == self.layout.ranks_per_worker:
            self.gradient.drop()
        elif math.isfinite(norm):
            self.watch.note_step(worker.index, step, skipped=False)
            if 0 < max_norm < norm + CLIP_EPSILON:
                torch._foreach_mul_(self.gradient.shards(), max_norm / (norm + CLIP_EPSILON))
        else:
            self._skip_step(step)
        return norm

    def end_step(self, step: int) -> None:
        """After inner step `step` of every hosted worker: start and land the outer steps that are due."""
        self.workers.reattach()
        self.closed = False
        if self.topology.worker_group is not None and (own := self.workers.stored_buffers(0)):
            self.workers.assign_buffers(0, buffers.from_first_rank(own, self.topology))
        if self.outer is None:
            self.weights_step = step
        else:
            with self._outer_step(step):
                self.outer.step(step, int(self.watch.raised))

    def needs_closing(self, step: int) -> bool:
        return self.outer is not None and not self.closed and self.outer.has_work(step)

    def close(self, step: int) -> None:
        """Fold all remaining work into the global weights. A second call does nothing."""
        if self.outer is not None and self.needs_closing(step):
            agreed = self.watch.agreed
            self.workers.reattach()
            with self._outer_step(step):
                self.outer.close(step)
            # There is nothing left to stop.
            self.closed, self.watch.agreed = True, agreed

    def spread_first_worker(self, names: Collection[str]) -> None:
        """Give the global weights and every hosted worker the first one's weights and buffers of these names."""
        first, *others = (worker.weights for worker in self.workers.all)
        for index, name in enumerate(self.workers.parameters):
            for target in [*others, *([self.outer.weights] if self.outer else [])] if name in names else ():
                target[index].copy_(first[index])
        changed = {name: buffer for name, buffer in self.workers.stored_buffers(0).items() if name in names}
        for slot in range(1, len(self.workers.all)):
            self.workers.assign_buffers(slot, changed)
        if self.outer is not None:
            self.global_buffers |= {name: buffer.clone() for name, buffer in changed.items()}

    def keep_buffers(self) -> None:
        """Make the first hosted worker's present buffers the global ones."""
        if self.outer is not None:
            self.global_buffers = {name: buffer.clone() for name, buffer in self.workers.stored_buffers(0).items()}

    def share_buffers(self, agreement: Agreement) -> None:
        """Give every rank the first worker's global buffers, which are the ones that are saved. All ranks call this."""
        if self.global_buffers:
            self.global_buffers = buffers.from_first_worker(self.global_buffers, self.topology, agreement)

    def leave_global_weights(self) -> None:
        """Put the global weights into the model for good."""
        if self.outer is not None:
            self.workers.reattach()
            self.outer.reset_worker(0)
            self.workers.assign_buffers(0, self.global_buffers)

    @contextmanager
    def global_weights(self) -> Iterator[None]:
        """Put the global weights and buffers into the model for a while. The worker's own come back bit for bit."""
        if self._on_global:
            yield
            return
        with self.workers.turn(0):
            self.workers.reattach()
            local = [] if self.outer is None else self.workers.all[0].weights
            kept = [tensor.to(self.outer.weights[0].device, copy=True) for tensor in local] if self.outer else []
            own_buffers = self.workers.buffers.capture()
            self._on_global = True
            try:
                self.workers.buffers.install(self.workers.buffers.capture(copy=True))
                self.leave_global_weights()
                yield
            finally:
                self._on_global = False
                self.workers.reattach()
                self.workers.buffers.install(own_buffers)
                for tensor, own in zip(local, kept, strict=True):
                    tensor.copy_(own)

    def weights_are_finite(self) -> bool:
        weights = self.workers.all[0].weights if self.outer is None else self.outer.weights
        return bool(self._square(weights).isfinite())

    def frozen(self) -> list[str]:
        """The parameters that were trainable at the start, and no longer are."""
        return [name for name, parameter in self.workers.parameters.items() if not parameter.requires_grad]

    @contextmanager
    def _outer_step(self, step: int) -> Iterator[None]:
        assert self.outer is not None
        parameters = self.workers.parameters.values()
        self.outer.frozen = {index for index, parameter in enumerate(parameters) if not parameter.requires_grad}
        self._landed = False
        yield
        if not self._landed:
            return
        if self.average_buffers:
            slots = range(len(self.workers.all))
            hosted = [self.workers.stored_buffers(slot) for slot in slots]
            means = buffers.average(hosted, self.topology.transport, self.topology.device)
            for slot in slots:
                self.workers.assign_buffers(slot, means)
        self.weights_step = step
        self.keep_buffers()

    def _note_outcome(self, outcome: Outcome) -> None:
        self._landed |= bool(outcome.included)
        self.meter.has_pseudogradient = True
        self.on_outcome(outcome)
        self.watch.note_outcome(outcome)
        for worker, report in enumerate(outcome.reports):
            self.meter.totals["left_out_deltas"] += report.is_left_out
            if worker not in self.layout.hosted_workers:
                self.meter.totals["skipped_steps"] += report.skipped_steps
                if self.layout.rank == 0 and (faults := report.describe()):
                    logger.warning("By step %d, worker %d %s.", outcome.step, worker, faults)

    def _restart_worker(self, slot: int) -> None:
        self.workers.clear_nonfinite_state(slot)
        self.workers.assign_buffers(slot, self.global_buffers)

    def _skip_step(self, step: int) -> None:
        worker = self.workers.all[self.workers.slot]
        self.gradient.drop()
        self.meter.totals["skipped_steps"] += 1
        if self.outer is not None:
            self.outer.reports[self.workers.slot].skipped_steps += 1
        if self.layout.rank % self.layout.ranks_per_worker == 0:
            logger.warning("Step %d: worker %d has a non-finite gradient and skips its inner step.", step, worker.index)
        # Broken weights give nothing but bad gradients until the outer step restarts the worker, and are counted there.
        if self.outer is None or self.topology.sum_in_worker(self._square(worker.weights)).isfinite():
            self.watch.note_step(worker.index, step, skipped=True)

    def check_optimizer(self) -> None:
        """A parameter that the run does not know would be trained apart by each worker, and not be saved."""
        known = set(map(id, self.workers.parameters.values()))
        for group in self.workers.optimizer.param_groups:
            if any(parameter.requires_grad and id(parameter) not in known for parameter in group["params"]):
                raise ValueError(
                    "The optimizer trains a parameter that was frozen, or not in the model, when training began. To "
                    "unfreeze a layer later, leave it trainable at first and freeze it in on_train_begin. Build your "
                    "own optimizer in create_optimizer, from self.model."
                )

    def _square(self, tensors: list[Tensor]) -> Tensor:
        return tensor_norms(tensors, self.topology.device).square().sum()
