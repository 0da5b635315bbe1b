"""The state of one call to `train`: workers, global weights, data and counters."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from hf_muloco.optim import local_shard
from hf_muloco.sync import OuterOptimizer, Topology
from hf_muloco.sync.outer import Outcome
from hf_muloco.sync.transport import all_reduce_bytes
from hf_muloco.training.faults import Signal, Watch
from hf_muloco.training.feeds import TrainLoader
from hf_muloco.training.workers import HostedWorkers

logger = logging.getLogger(__name__)
CLIP_EPSILON = 1e-6


class Run:
    """Everything that a checkpoint stores, and the steps on it that do not need the `Trainer`."""

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        loader: TrainLoader,
        args: Any,
        topology: Topology,
        watch: Watch,
    ) -> None:
        self.model, self.loader, self.args, self.topology, self.watch = model, loader, args, topology, watch
        self.layout = topology.layout
        self.workers = HostedWorkers(model, optimizer, self.layout.hosted_workers)
        self.sizes = [parameter.numel() for parameter in self.workers.parameters.values()]
        #: The place in `workers.all` of the worker whose turn it is.
        self.slot = 0
        self.outer: OuterOptimizer | None = None
        if args.has_outer_step:
            local = [worker.weights for worker in self.workers.all]
            self.outer = OuterOptimizer(local, self.sizes, topology, args.outer_settings())
            self.outer.on_restart = self.workers.clear_nonfinite_state
            self.outer.on_outcome = self._note_outcome
        topology.transport.bytes_sent = 0
        #: Totals over the whole run, also across restarts. `bytes_sent` here is what earlier starts sent.
        self.totals = {"tokens": 0.0, "seconds": 0.0, "bytes_sent": 0.0, "skipped_steps": 0.0}
        #: Called with what each exchange gave, before it is applied.
        self.on_outcome: Callable[[Outcome], None] = lambda outcome: None
        self._landed = False
        self._last_log = (time.perf_counter(), 0.0)
        self._on_global = False

    def _note_outcome(self, outcome: Outcome) -> None:
        self._landed = True
        self.on_outcome(outcome)
        self.watch.note_outcome(outcome)

    @property
    def meets_every_step(self) -> bool:
        return self.layout.num_workers == 1 or self.layout.num_processes == 1

    def settle_gradients(self, step: int) -> float:
        """Clip the worker's gradient and return its norm. Drop a non-finite one, so that the step does nothing."""
        parameters = self.workers.parameters.values()
        gradients = [local_shard(parameter.grad) for parameter in parameters if parameter.grad is not None]
        flags = [bool(self.watch.raised & flag) for flag in Signal]
        square = self._square(gradients)
        # The one wait for the device in an inner step.
        square, *heard = self.topology.sum_in_worker(torch.cat([square[None], square.new_tensor(flags)])).tolist()
        if self.meets_every_step:
            self.watch.agreed |= sum(flag for flag, count in zip(Signal, heard, strict=True) if count)
        norm, worker = math.sqrt(square / self.layout.num_replicas), self.workers.all[self.slot]
        if math.isfinite(norm):
            self.watch.note_step(worker.index, step, skipped=False)
            if 0 < (self.args.max_grad_norm or 0) < norm + CLIP_EPSILON:
                torch._foreach_mul_(gradients, self.args.max_grad_norm / (norm + CLIP_EPSILON))
            return norm
        for parameter in parameters:
            parameter.grad = None
        self.totals["skipped_steps"] += 1
        if self.layout.rank % self.layout.ranks_per_worker == 0:
            logger.warning("Step %d: worker %d has a non-finite gradient and skips its inner step.", step, worker.index)
        # Broken weights give nothing but bad gradients until the outer step restarts the worker, and are counted there.
        if self.outer is None or self.topology.sum_in_worker(self._square(worker.weights)).isfinite():
            self.watch.note_step(worker.index, step, skipped=True)
        return norm

    def _square(self, tensors: list[Tensor]) -> Tensor:
        if not tensors:
            return torch.zeros((), device=self.topology.device)
        return torch.stack(torch._foreach_norm(tensors, 2, dtype=torch.float32)).square().sum()

    def weights_are_finite(self) -> bool:
        weights = self.workers.all[0].weights if self.outer is None else self.outer.weights
        return bool(self._square(weights).isfinite())

    @contextmanager
    def global_weights(self) -> Iterator[None]:
        """Put the global weights into the model for a while. The worker's own come back bit for bit."""
        if self.outer is None or self._on_global:
            yield
            return
        local, home = self.workers.all[0].weights, self.outer.weights[0].device
        kept = [tensor.to(home, copy=True) for tensor in local]
        self._on_global = True
        try:
            self.outer.reset_worker(0)
            yield
        finally:
            self._on_global = False
            for tensor, own in zip(local, kept, strict=True):
                tensor.copy_(own)

    def measure(self, step: int) -> dict[str, float]:
        """The figures of a log line. Collective within this worker, and silent towards the others."""
        now, (then, tokens_then) = time.perf_counter(), self._last_log
        self._last_log = now, self.totals["tokens"]
        self.totals["seconds"] += now - then
        figures = {"tokens_per_second": (self.totals["tokens"] - tokens_then) / (now - then)}
        if self.totals["skipped_steps"]:
            figures["skipped_steps"] = int(self.totals["skipped_steps"])
        if self.outer is not None:
            if self._landed:
                square = self.topology.sum_in_worker(self.outer.squared_norms.sum()).item()
                figures["pseudogradient_norm"] = math.sqrt(square / self.layout.num_replicas)
            figures["bytes_sent"] = self.bytes_sent()
            if baseline := step * all_reduce_bytes(2 * sum(self.sizes), self.layout.num_workers):
                figures["bytes_vs_data_parallel"] = figures["bytes_sent"] / baseline
            figures["outer_seconds"] = self.outer.seconds_blocked
        return figures | {"tokens": int(self.totals["tokens"]), "seconds": self.totals["seconds"]}

    def bytes_sent(self) -> int:
        """What all ranks of this worker have sent to other workers. Collective within the worker."""
        sent = torch.tensor(self.topology.transport.bytes_sent, device=self.topology.device)
        return int(self.totals["bytes_sent"]) + int(self.topology.sum_in_worker(sent))

    def counters(self) -> dict[str, float]:
        blocked = 0.0 if self.outer is None else self.outer.seconds_blocked
        seconds = self.totals["seconds"] + time.perf_counter() - self._last_log[0]
        return self.totals | {"bytes_sent": self.bytes_sent(), "seconds": seconds, "outer_seconds": blocked}

    def restart_clock(self, counters: dict[str, float] | None = None) -> None:
        if counters:
            self.totals = {name: counters[name] for name in self.totals}
            if self.outer is not None:
                self.outer.seconds_blocked = counters["outer_seconds"]
        self._last_log = time.perf_counter(), self.totals["tokens"]
