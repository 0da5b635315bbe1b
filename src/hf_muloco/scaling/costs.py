"""What a run costs in bytes, hours, memory and money."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import nn

from hf_muloco.compression import Compressor
from hf_muloco.distributed.mesh import Layout
from hf_muloco.method.codec import BUCKET_ELEMENTS, bytes_sent, plan_buckets
from hf_muloco.method.collective_exchange import HEADER_BYTES
from hf_muloco.method.config import DiLoCoConfig
from hf_muloco.method.schedule import split_fragments
from hf_muloco.open_run import snapshots
from hf_muloco.open_run.heartbeat import LONGEST_HEARTBEAT
from hf_muloco.open_run.transfer import MIN_BYTES, PIPELINE_PARTS, Wire
from hf_muloco.optim import route_parameters
from hf_muloco.optim.distributed import shard_bounds
from hf_muloco.paper import MUON_METHODS, OUTER_METHODS
from hf_muloco.protocol import retention

# The bytes that an exchange sends, from the same plan that the exchange follows.

# Listings while a worker waits for an outer step, and how many more if the parts take time to arrive. Both are counted
# in simulated runs, the second in one setting only, so they are rough.
POLLS_PER_STEP, POLLS_FOR_PARTS = 9, 42


def shard_shape(shape: Sequence[int], num_shards: int, shard: int) -> tuple[int, ...]:
    if num_shards == 1:
        return tuple(shape)
    start, stop = shard_bounds(shape[0], num_shards, shard)
    return (stop - start, *shape[1:])


def bytes_per_round(
    shapes: Sequence[Sequence[int]], compressor: Compressor, layout: Layout, num_fragments: int = 1
) -> int:
    """What all ranks of worker 0 send to other workers in one round, for trainable tensors of these whole shapes."""
    total = num_fragments * layout.ranks_per_worker * (layout.num_workers - 1) * HEADER_BYTES
    for fragment in split_fragments([math.prod(shape) for shape in shapes], num_fragments):
        for shard in range(layout.num_shards):
            pieces = [shard_shape(shapes[index], layout.num_shards, shard) for index in fragment]
            buckets = plan_buckets(pieces, compressor, layout.num_workers, layout.num_replicas, BUCKET_ELEMENTS)
            total += bytes_sent(buckets, compressor, layout.num_workers)
    return total


class OpenRunCosts(NamedTuple):
    """For each worker and round, with every seat filled. The small JSON objects are not in the bytes."""

    sent: int
    received: int
    #: The bytes whose time is waited for, on a link that sends and receives at once.
    in_turn: int
    #: Those for payloads and records. Looking for news and sending heartbeats come on top.
    requests: int
    #: What the writer also uploads every `snapshot_rounds`, and a joiner downloads.
    snapshot: int
    snapshot_rounds: int
    #: The most that the store holds, beside its log and its pins.
    stored: int
    #: The bytes up and down in each stage of the exchange. A stage waits for the one before.
    stages: tuple[tuple[int, int], ...] = ()
    #: How many of `requests` are writes, and the outer steps in a round.
    writes: int = 0
    fragments: int = 1

    def requests_in(self, round_seconds: float) -> tuple[float, float]:
        """All writes and listings of a round of this length, and all reads, with the default `worker_timeout`."""
        heartbeats = round_seconds / LONGEST_HEARTBEAT
        has_large_parts = self.sent >= self.fragments * PIPELINE_PARTS * MIN_BYTES
        polling = self.fragments * (POLLS_PER_STEP + POLLS_FOR_PARTS * has_large_parts)
        # Each heartbeat comes with a listing of the inbox, and every second one with a look at the seats and the log.
        return self.writes + 2.5 * heartbeats + polling, self.requests - self.writes + heartbeats / 2


def open_run_costs(
    shapes: Sequence[Sequence[int]],
    compressor: Compressor,
    seats: int,
    num_fragments: int = 1,
    kept_snapshots: int = DiLoCoConfig.kept_snapshots,
) -> OpenRunCosts:
    fragments = split_fragments([math.prod(shape) for shape in shapes], num_fragments)
    wires = [Wire(shapes, indices, compressor, seats) for indices in fragments]
    payload, parts = sum(wire.size for wire in wires), sum(len(wire.parts) for wire in wires)
    snapshot = len(snapshots.KINDS) * snapshots.snapshot_wire(shapes).size
    rounds = snapshots.snapshot_interval(shapes, wires) // num_fragments
    # A header and another's, the proposal and the entry; and a share of all headers, which one worker reads.
    records = 6 * num_fragments
    if compressor.two_stage:
        sent, received = payload + payload // seats, 2 * (payload - payload // seats)
        requests, writes, kept = 3 * parts - parts // seats, parts + parts // seats, payload
        # The busiest reducer sets the time.
        load = max(wire.reducers_load for wire in wires)
        stages: tuple[tuple[int, int], ...] = (
            (payload, round(load * (received // 2))),
            (round(load * (payload // seats)) * (seats > 1), received // 2),
        )
    else:
        sent, requests, writes = payload, parts * seats, parts
        received, kept = payload * (seats - 1), payload * seats
        stages = ((sent, received),)
    # While a snapshot is being written, the two before it are still there, with all rounds since the older.
    stored = (retention.NEWEST + 1 + kept_snapshots) * snapshot + retention.NEWEST * rounds * kept + seats * payload
    in_turn = sum(map(max, stages))
    return OpenRunCosts(
        sent,
        received,
        in_turn,
        requests + records,
        snapshot,
        rounds,
        stored,
        stages,
        writes + num_fragments,
        num_fragments,
    )


# What a run costs in hours and in memory.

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


# What an open run's store costs in money.

DATED = "US list prices of 2026"
HOURS_PER_MONTH = 730
#: A free account on the Hub: its requests in five minutes, and its private storage.
HUB_REQUESTS, HUB_SECONDS, HUB_BYTES = 1000, 300, 100e9


@dataclass(frozen=True)
class Prices:
    """In dollars, for the standard class of storage, without free allowances."""

    name: str
    #: For a GB to the internet, by the TB of a month up to which it holds.
    egress: tuple[tuple[float, float], ...]
    #: For 1,000 writes or listings, for 1,000 reads, and for a GB that is kept for a month.
    write: float
    read: float
    storage: float

    def describe(self) -> str:
        first, last = self.egress[0][1], self.egress[-1][1]
        tiers = f", falling to ${last:g}" if last < first else ""
        return (
            f"${first:g} a GB of egress{tiers}; ${self.write:g} for 1,000 writes or listings, ${self.read:g} for "
            f"1,000 reads; ${self.storage:g} a GB-month"
        )

    def with_changes(self, egress: float | None, **others: float | None) -> "Prices":
        """Those that are not None replace the list's."""
        changes: dict[str, Any] = {name: price for name, price in others.items() if price is not None}
        changes |= {} if egress is None else {"egress": ((math.inf, egress),)}
        return replace(self, name=f"{self.name} with your changes", **changes) if changes else self

    def of_egress(self, size: float, months: float) -> float:
        """For `size` bytes, evenly spread. The tiers begin anew each month."""
        months, total, below = max(1.0, months), 0.0, 0.0
        for terabytes, price in self.egress:
            above = min(size / 1e9, 1000 * terabytes * months)
            total += (above - below) * price
            below = above
        return total


PRICES = {
    "s3": Prices("Amazon S3", ((10, 0.09), (50, 0.085), (150, 0.07), (math.inf, 0.05)), 0.005, 0.0004, 0.023),
    "gcs": Prices("Google Cloud Storage", ((10, 0.12), (150, 0.11), (math.inf, 0.08)), 0.005, 0.0004, 0.02),
    "azure": Prices("Azure", ((10, 0.087), (50, 0.083), (150, 0.07), (math.inf, 0.05)), 0.005, 0.0004, 0.018),
    "r2": Prices("Cloudflare R2", ((math.inf, 0.0),), 0.0045, 0.00036, 0.015),
    # It lists no price for transfers, and has quotas instead.
    "hub": Prices("the Hub", ((math.inf, 0.0),), 0.0, 0.0, 0.018),
}
BY_SCHEME = {"s3": "s3", "gs": "gcs", "az": "azure", "hf": "hub"}


class Bill(NamedTuple):
    """For a whole run with every seat filled, and with all workers outside the store's cloud."""

    egress_bytes: float
    #: All that is ever written, which a versioned bucket keeps.
    written_bytes: float
    #: Those of one worker, in a round.
    requests_per_round: float
    #: In dollars.
    egress: float
    requests: float
    storage: float

    @property
    def total(self) -> float:
        return self.egress + self.requests + self.storage


def bill_for(costs: OpenRunCosts, seats: int, rounds: int, hours: float, prices: Prices) -> Bill:
    months = hours / HOURS_PER_MONTH
    writes, reads = costs.requests_in(3600 * hours / rounds)
    egress = rounds * seats * costs.received
    written = rounds * seats * costs.sent + (rounds // max(1, costs.snapshot_rounds) + 1) * costs.snapshot
    return Bill(
        egress_bytes=egress,
        written_bytes=written,
        requests_per_round=writes + reads,
        egress=prices.of_egress(egress, months),
        requests=rounds * seats * (writes * prices.write + reads * prices.read) / 1000,
        storage=min(costs.stored, written) / 1e9 * months * prices.storage,
    )
