"""Cut a list of tensors into buckets of bounded size, and each bucket into one part per reducing worker."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from hf_muloco.compression import Compressor
from hf_muloco.compression.base import matrix_shape
from hf_muloco.distributed.transport import all_reduce_bytes

# Entries in a bucket: 32 MiB of fp32. Three buckets are in flight at once.
BUCKET_ELEMENTS = 2**23


class Span(NamedTuple):
    """Consecutive whole rows of one tensor: `shape` entries from flat position `start`."""

    tensor: int
    start: int
    shape: tuple[int, ...]

    def of(self, tensors: Sequence[Tensor] | Mapping[int, Tensor]) -> Tensor:
        return tensors[self.tensor].view(-1)[self.start : self.start + math.prod(self.shape)].view(self.shape)


Part = list[Span]
Bucket = list[Part]


def plan_buckets(
    shapes: Sequence[Sequence[int]], compressor: Compressor, num_workers: int, num_replicas: int, bucket_elements: int
) -> list[Bucket]:
    """Equal buckets, as many as a multiple of the replicas that share them out.

    A bucket has a part for each worker in the two-stage exchange, and one part otherwise.
    """
    total = sum(math.prod(shape) for shape in shapes)
    num_buckets = num_replicas * -(-total // (bucket_elements * num_replicas))
    width = num_workers if compressor.two_stage and not compressor.lossless else 1
    parts = split_rows(shapes, num_buckets * width, compressor.two_stage)
    buckets = [parts[start : start + width] for start in range(0, len(parts), width)]
    return [bucket for bucket in buckets if any(bucket)]


def split_rows(shapes: Sequence[Sequence[int]], num_parts: int, cut_tensors: bool) -> list[Part]:
    """Parts of about equally many entries, some of which may be empty. A row is never cut."""
    parts: list[Part] = [[] for _ in range(num_parts)]
    position, total = 0, sum(math.prod(shape) for shape in shapes)
    for index, shape in enumerate(shapes):
        if 0 in shape:
            continue
        divisible = len(shape) >= 2 and cut_tensors
        rows, columns = matrix_shape(shape) if divisible else (1, math.prod(shape))
        row = 0
        while row < rows:
            part = position * len(parts) // total
            end = -(-(part + 1) * total // len(parts))
            count = min(rows - row, -(-(end - position) // columns))
            parts[part].append(Span(index, row * columns, (count, columns) if divisible else tuple(shape)))
            row += count
            position += count * columns
    return parts


def merge_buckets(buckets: Sequence[Bucket], count: int) -> list[Bucket]:
    """Each `count` buckets as one, in which every span still goes to the same worker."""
    runs = (buckets[start : start + count] for start in range(0, len(buckets), count))
    return [[[span for part in parts for span in part] for parts in zip(*run, strict=True)] for run in runs]


def part_size(part: Part, compressor: Compressor) -> int:
    """Bytes in the payload of `part`."""
    return sum(compressor.payload_size(span.shape) for span in part)


def bytes_sent(buckets: Sequence[Bucket], compressor: Compressor, num_workers: int) -> int:
    """What worker 0 sends for these buckets, worked out without sending them."""
    total = 0
    for bucket in buckets:
        own, *others = (part_size(part, compressor) for part in bucket)
        total += all_reduce_bytes(own, num_workers) if compressor.lossless else own * (num_workers - 1) + sum(others)
    return total
