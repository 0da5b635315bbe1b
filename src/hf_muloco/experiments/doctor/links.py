"""Measure the link between each pair of workers, and choose settings that suit the slowest."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from hf_muloco.distributed.background import finish_queued
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.scaling.planner import COMPRESSIONS, coding
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments

# Messages grow until one takes this long, or is this large.
LONG_ENOUGH, LARGEST_MESSAGE = 0.3, 2**26
#: The share of a round that a blocking exchange may take.
AFFORDABLE = 0.1
#: The share of the device's rate of matrix products that training is taken to reach.
UTILISATION = 0.5


class Link(NamedTuple):
    workers: tuple[int, int]
    round_trip_seconds: float
    bytes_per_second: float


def measure_links(layout: Layout, control_group: ControlGroup) -> list[Link]:
    """Between the workers' first ranks, over gloo. Each worker talks to one other at a time. Call it on every rank."""
    found = []
    if layout.num_processes > 1 and layout.rank % layout.ranks_per_worker == 0:
        for turn in range(1, 1 << (layout.num_workers - 1).bit_length()):
            if (other := layout.worker ^ turn) < layout.num_workers:
                measured = _measure(other * layout.ranks_per_worker, control_group.group, leads=layout.worker < other)
                found += [[layout.worker, other, *measured]] if layout.worker < other else []
    return sorted(
        Link((first, second), *measured) for each in control_group.gather(found) for first, second, *measured in each
    )


def _measure(peer: int, group: dist.ProcessGroup | None, leads: bool) -> tuple[float, float]:
    def there_and_back(size: int) -> float:
        """Seconds, by the leader's clock, so that both sides stop at the same size."""
        message, start = torch.zeros(size, dtype=torch.uint8), time.perf_counter()
        for move in (dist.send, dist.recv) if leads else (dist.recv, dist.send):
            move(message, peer, group)
        seconds = torch.tensor([time.perf_counter() - start], dtype=torch.float64)
        (dist.send if leads else dist.recv)(seconds, peer, group)
        return float(seconds)

    round_trip, size = min(there_and_back(1) for _ in range(4)), 2**16
    while (seconds := there_and_back(size)) < LONG_ENOUGH + 4 * round_trip and size < LARGEST_MESSAGE:
        size *= 2
    return round_trip, 2 * size / max(seconds - round_trip, seconds / 2)


def estimate_step_seconds(args: MuLoCoTrainingArguments, flops_per_rank: float) -> float:
    size = 512 if args.device.type == "cpu" else 4096
    dtype = torch.bfloat16 if args.mixed_precision == "bf16" else torch.float32
    matrix, seconds = torch.ones(size, size, dtype=dtype, device=args.device), []
    for _ in range(4):
        finish_queued(args.device)
        start = time.perf_counter()
        torch.mm(matrix, matrix)
        finish_queued(args.device)
        seconds.append(time.perf_counter() - start)
    return flops_per_rank / (UTILISATION * 2 * size**3 / min(seconds))


def suggest(
    shapes: Sequence[Sequence[int]], workers: int, interval: int, step_seconds: float, bytes_per_second: float
) -> dict[str, Any]:
    """The mildest remedy that is enough: none, 4 bits, a delay, fewer bits, and last of all a longer interval."""
    for name in ("none", "rotated-4", "rotated-2-rescaled", "rotated-1"):
        payload = sum(map(coding(COMPRESSIONS[name])["compressor"].payload_size, shapes))
        steps = 2 * (workers - 1) / workers * payload / bytes_per_second / step_seconds
        delay = 0 if steps <= AFFORDABLE * interval else math.ceil(steps)
        # An exchange must be applied before the next one starts, with room for a slow day.
        if not delay or (name != "none" and 2 * delay <= interval):
            break
    coded = {"compression": "none"} | COMPRESSIONS[name]
    return {"sync_interval": max(interval, 2 * delay)} | coded | {"sync_delay": delay}
