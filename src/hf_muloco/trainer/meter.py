"""A run's tokens, seconds and bytes, for its logs and across restarts."""

import time
from collections.abc import Mapping

from torch import Tensor, nn

from hf_muloco.diloco.core import DiLoCo
from hf_muloco.diloco.faults import FaultMonitor
from hf_muloco.distributed.transport import all_reduce_bytes

FAULT_COUNTS = ("skipped_steps", "left_out_deltas")


def count_tokens(model: nn.Module, inputs: object) -> int:
    main = inputs.get(getattr(model, "main_input_name", "input_ids")) if hasattr(inputs, "get") else None
    return main.numel() if isinstance(main, Tensor) else 0


class Meter:
    """`size` is the number of trainable entries. Reading is collective within the worker, and silent beyond it."""

    def __init__(self, diloco: DiLoCo | None, faults: FaultMonitor, size: int) -> None:
        self.diloco = diloco
        self.faults = faults
        self.size = size
        self.restart({})

    def restart(self, counters: Mapping[str, float]) -> None:
        """Start the clock, and go on from a checkpoint's `counters`."""
        self.tokens = counters.get("tokens", 0.0)
        self._sent_before = int(counters.get("bytes_sent", 0))
        self._logged_at = time.perf_counter()
        self._logged_tokens = self.tokens
        self._began = self._logged_at - counters.get("seconds", 0.0)
        self.faults.totals.update({name: int(counters.get(name, 0)) for name in FAULT_COUNTS})
        if self.diloco and counters:
            self.diloco.outer.seconds_blocked = counters["outer_seconds"]

    def counters(self) -> dict[str, float]:
        """In an open run the tokens are those that the run has counted, and the rest is this launch's."""
        own = {"tokens": int(self.tokens), "bytes_sent": 0, "outer_seconds": 0.0}
        if self.diloco:
            own |= {**self.diloco.exchange.counters(), "outer_seconds": self.diloco.outer.seconds_blocked}
        own["bytes_sent"] += self._sent_before
        own["seconds"] = time.perf_counter() - self._began
        return own | {name: self.faults.totals[name] for name in FAULT_COUNTS}

    def measure(self, step: int) -> dict[str, float]:
        """The metrics of a log line."""
        now = time.perf_counter()
        metrics = {"tokens_per_second": (self.tokens - self._logged_tokens) / (now - self._logged_at)}
        self._logged_at = now
        self._logged_tokens = self.tokens
        counters = self.counters()
        metrics |= {name: counters[name] for name in FAULT_COUNTS if counters[name]}
        if self.diloco:
            if (norm := self.diloco.pseudogradient_norm()) is not None:
                metrics["pseudogradient_norm"] = norm
            metrics["bytes_sent"] = counters["bytes_sent"]
            if baseline := step * all_reduce_bytes(2 * self.size, self.faults.layout.num_workers):
                metrics["bytes_vs_data_parallel"] = counters["bytes_sent"] / baseline
            metrics["outer_seconds"] = counters["outer_seconds"]
        return metrics | {"tokens": counters["tokens"], "seconds": counters["seconds"]}
