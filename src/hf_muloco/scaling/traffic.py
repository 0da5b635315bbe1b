"""The bytes that an exchange sends, from the same plan that the exchange follows."""

import math
from collections.abc import Sequence

from hf_muloco.compression import Compressor
from hf_muloco.optim.shards import shard_bounds
from hf_muloco.sync import Layout, split_fragments
from hf_muloco.sync.buckets import BUCKET_ELEMENTS, bytes_sent, plan_buckets
from hf_muloco.sync.outer import HEADER_BYTES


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
