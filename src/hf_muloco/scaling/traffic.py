"""The bytes that an exchange sends, from the same plan that the exchange follows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hf_muloco.compression import Compressor
from hf_muloco.diloco.buckets import BUCKET_ELEMENTS, bytes_sent, plan_buckets
from hf_muloco.diloco.collectives import HEADER_BYTES
from hf_muloco.diloco.config import DiLoCoConfig
from hf_muloco.diloco.schedule import split_fragments
from hf_muloco.distributed.layout import Layout
from hf_muloco.open_run.protocol import keeping, snapshots
from hf_muloco.open_run.protocol.seats import LONGEST_HEARTBEAT
from hf_muloco.open_run.protocol.wire import MIN_BYTES, PIPELINE_PARTS, Wire
from hf_muloco.optim.shards import shard_bounds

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
    # A header and another's, the proposal and the decision; and a share of all headers, which one worker reads.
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
    stored = (keeping.NEWEST + 1 + kept_snapshots) * snapshot + keeping.NEWEST * rounds * kept + seats * payload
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
