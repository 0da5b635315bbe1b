"""What a run costs in hours and in memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from hf_muloco.distributed.layout import Layout
from hf_muloco.optim import route_parameters
from hf_muloco.scaling.paper import MUON_METHODS, OUTER_METHODS
from hf_muloco.scaling.traffic import shard_shape

FP32 = 4


def training_hours(
    *, steps: int, step_seconds: float, sync_bytes: float, sync_interval: int, bandwidth_gbps: float
) -> float:
    """The paper's idealised wall-clock time: every `sync_interval` steps, training waits for `sync_bytes` to pass.

    Args:
        steps: Inner steps.
        step_seconds: The time of one.
        sync_bytes: What a worker sends in an exchange.
        sync_interval: H.
        bandwidth_gbps: The link, in Gbit/s.

    Example:
        ```python
        hours = training_hours(steps=8160, step_seconds=2, sync_bytes=3e9, sync_interval=30, bandwidth_gbps=1)
        ```
    """
    for name, value in {"sync_interval": sync_interval, "bandwidth_gbps": bandwidth_gbps}.items():
        if not value > 0:
            raise ValueError(f"{name}={value!r} must be above 0.")
    for name, value in {"steps": steps, "step_seconds": step_seconds, "sync_bytes": sync_bytes}.items():
        if not value >= 0:
            raise ValueError(f"{name}={value!r} must be 0 or more.")
    return steps * (step_seconds + 8 * sync_bytes / (bandwidth_gbps * 1e9) / sync_interval) / 3600


class StateBytes(NamedTuple):
    """fp32 state on one device. Activations, gathered layers and the exchange's buckets come on top."""

    weights: int
    gradients: int
    inner: int
    #: Global weights, their momentum and error feedback: what `offload_outer_state` moves to the host.
    outer: int


def state_bytes(
    model: nn.Module, method: str, layout: Layout, error_feedback: bool = False, stages: int = 1
) -> StateBytes:
    """For the rank `layout.rank`. `model` is whole, and may be on the meta device."""

    def size(parameters: Sequence[nn.Parameter]) -> int:
        return FP32 * sum(math.prod(shard_shape(p.shape, layout.num_shards, layout.shard)) for p in parameters)

    groups, hosted = route_parameters(model), len(layout.hosted_workers)
    trained = sum(size(group["params"]) for group in groups)
    inner = sum(size(g["params"]) * (1 if g["use_muon"] and method in MUON_METHODS else 2) for g in groups)
    feedback = error_feedback * hosted * (trained + (stages - 1) * trained // layout.num_workers)
    outer = 2 * trained + feedback if method in OUTER_METHODS else 0
    return StateBytes(size(list(model.parameters())) + (hosted - 1) * trained, trained, hosted * inner, outer)
