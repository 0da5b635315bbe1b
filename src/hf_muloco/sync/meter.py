"""A run's tokens, seconds and bytes, for its logs and across restarts."""

import math
import time
from collections.abc import Mapping

import torch

from hf_muloco.sync.outer import OuterOptimizer
from hf_muloco.sync.topology import Topology
from hf_muloco.sync.transport import all_reduce_bytes


class Meter:
    """`size` is the number of trainable entries. Reading is collective within the worker, and silent beyond it."""

    def __init__(self, topology: Topology, outer: OuterOptimizer | None, size: int) -> None:
        self.topology, self.outer, self.size = topology, outer, size
        topology.transport.bytes_sent = 0
        #: `bytes_sent` here is what earlier starts sent.
        self.totals = {"tokens": 0.0, "seconds": 0.0, "bytes_sent": 0.0, "skipped_steps": 0.0, "left_out_deltas": 0.0}
        self.has_pseudogradient = False
        self._last_log = (time.perf_counter(), 0.0)

    def restart(self, counters: Mapping[str, float] | None = None) -> None:
        """Start the clock, and go on from a checkpoint's `counters`."""
        if counters:
            self.totals = {name: counters.get(name, 0.0) for name in self.totals}
            if self.outer is not None:
                self.outer.seconds_blocked = counters["outer_seconds"]
        self._last_log = time.perf_counter(), self.totals["tokens"]

    def measure(self, step: int) -> dict[str, float]:
        """The figures of a log line."""
        now, (then, tokens_then), layout = time.perf_counter(), self._last_log, self.topology.layout
        self._last_log = now, self.totals["tokens"]
        self.totals["seconds"] += now - then
        figures = {"tokens_per_second": (self.totals["tokens"] - tokens_then) / (now - then)}
        figures |= {name: int(self.totals[name]) for name in ("skipped_steps", "left_out_deltas") if self.totals[name]}
        if self.outer is not None:
            if self.has_pseudogradient:
                square = self.topology.sum_in_worker(self.outer.squared_norms.sum()).item()
                figures["pseudogradient_norm"] = math.sqrt(square / layout.num_replicas)
            figures["bytes_sent"] = self._bytes_sent()
            if baseline := step * all_reduce_bytes(2 * self.size, layout.num_workers):
                figures["bytes_vs_data_parallel"] = figures["bytes_sent"] / baseline
            figures["outer_seconds"] = self.outer.seconds_blocked
        return figures | {"tokens": int(self.totals["tokens"]), "seconds": self.totals["seconds"]}

    def counters(self) -> dict[str, float]:
        blocked = 0.0 if self.outer is None else self.outer.seconds_blocked
        seconds = self.totals["seconds"] + time.perf_counter() - self._last_log[0]
        return self.totals | {"bytes_sent": self._bytes_sent(), "seconds": seconds, "outer_seconds": blocked}

    def _bytes_sent(self) -> int:
        """What all ranks of this worker have sent to other workers."""
        sent = torch.tensor(self.topology.transport.bytes_sent, device=self.topology.device)
        return int(self.totals["bytes_sent"]) + int(self.topology.sum_in_worker(sent))
