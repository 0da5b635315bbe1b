"""Cut a model into parts, code each part, and average the workers' payloads of it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hf_muloco.compression import Compressor
from hf_muloco.compression.base import matrix_shape
from hf_muloco.compression.batched import decode_all, decode_all_means, encode_all, merge_all
from hf_muloco.distributed.transport import all_reduce_bytes

# Cut a list of tensors into buckets of bounded size, and each bucket into one part per reducing worker.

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


# Code a part of the model, average the workers' payloads of it, and code the mean again. Both exchanges do it here.


class PartCodec:
    """The payload of a part is those of its `spans`, end to end. `values` are contiguous fp32 tensors, one a span."""

    def __init__(self, spans: Part, compressor: Compressor) -> None:
        self.spans = spans
        self.compressor = compressor
        self._sizes = [compressor.payload_size(span.shape) for span in spans]
        self._entries = [math.prod(span.shape) for span in spans]
        #: The bytes of the payload, and the entries that it stands for.
        self.size = sum(self._sizes)
        self.entries = sum(self._entries)

    def select(self, tensors: Sequence[Tensor] | Mapping[int, Tensor]) -> list[Tensor]:
        """The part's values, as views of the tensors that it is cut from."""
        return [span.of(tensors) for span in self.spans]

    def unflatten(self, flat: Tensor) -> list[Tensor]:
        """The part's values, as views of the start of `flat`."""
        pieces = flat[: self.entries].split(self._entries)
        return [piece.view(span.shape) for piece, span in zip(pieces, self.spans, strict=True)]

    def of_hosted(self, slot: int) -> "PartCodec":
        """The same part, coded with the state of one of the workers that this process hosts."""
        own = self.compressor.of_hosted(slot)
        return self if own is self.compressor else PartCodec(self.spans, own)

    def encode(self, values: Sequence[Tensor], shared: Sequence[Tensor | None] | None = None) -> Tensor:
        """`shared` is what the compressor's `fit` gave for each span's whole tensor. By default it fits each span."""
        payload = values[0].new_empty(self.size, dtype=torch.uint8)
        shared = [self.compressor.fit(value) for value in values] if shared is None else shared
        encode_all(self.compressor, self._split(payload), values, shared)
        return payload

    def decode_into(self, values: Sequence[Tensor], payload: Tensor, add: float | None = None) -> None:
        """Overwrite `values` with the decoded payload, or add it to them, times `add`."""
        decode_all(self.compressor, values, self._split(payload.to(values[0].device)), add)

    def decode(self, payload: Tensor, buffer: Tensor) -> Tensor:
        """The part's entries, flat, at the start of `buffer`."""
        self.decode_into(self.unflatten(buffer), payload)
        return buffer[: self.entries]

    def mean_into(self, values: Sequence[Tensor], payloads: Sequence[Tensor], quick: bool = False) -> None:
        """The plain mean, which compressors speed up. With `quick`, its last bits may differ between machines."""
        decode_all_means(self.compressor, values, list(map(self._split, payloads)), quick)

    def weighted_mean(
        self, payloads: Iterable[Tensor], weights: Sequence[float], buffers: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The flat mean, in the first of two `buffers`, and the squared norm of each payload.

        Multiplying and adding are kept apart, because some devices would fuse them and round otherwise.
        """
        total = None
        squares = []
        for payload, weight in zip(payloads, weights, strict=True):
            flat = self.decode(payload, buffers[total is not None])
            squares.append(torch.dot(flat, flat))
            flat = flat if weight == 1 else flat.mul_(weight)
            total = flat if total is None else total.add_(flat)
        assert total is not None
        return total, torch.stack(squares)

    def encode_mean(
        self, payloads: Sequence[Tensor], scratch: Sequence[Tensor], add_feedback: Callable[[], object] | None
    ) -> Tensor:
        """The payload of the plain mean. `add_feedback` may change the mean in `scratch` before it is coded."""
        if add_feedback is None:
            # Some compressors do this in one pass, without writing the mean out.
            merged = torch.empty_like(payloads[0])
            merge_all(self.compressor, self._split(merged), list(map(self._split, payloads)), scratch)
            return merged
        self.mean_into(scratch, payloads, quick=True)
        add_feedback()
        return self.encode(scratch)

    def _split(self, payload: Tensor) -> Sequence[Tensor]:
        return payload.split(self._sizes) if self.spans else ()
