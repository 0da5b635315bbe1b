"""Average the workers' deltas, compressed, bucket by bucket."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hf_muloco.compression import Compressor
from hf_muloco.sync.buckets import BUCKET_ELEMENTS, Bucket, Part, part_size, plan_buckets
from hf_muloco.sync.transport import Transport


@dataclass
class Contribution:
    """One hosted worker's contiguous fp32 deltas and, with error feedback, the tensors that take what is lost."""

    deltas: list[Tensor]
    residuals: list[Tensor] | None = None


class Exchange:
    """Quantisers: quantise, all-to-all, average in fp32, quantise, all-gather. Top-k: all-gather. fp32: all-reduce."""

    def __init__(self, compressor: Compressor, transport: Transport, bucket_elements: int = BUCKET_ELEMENTS) -> None:
        self.compressor, self.transport, self.bucket_elements = compressor, transport, bucket_elements

    def average(self, contributions: Sequence[Contribution], included: Sequence[int]) -> list[Tensor]:
        """The mean over the `included` workers, bit-identical on all, written over the first contribution's deltas.

        A worker that is left out must contribute zeros.
        """
        transport, means = self.transport, contributions[0].deltas
        shapes = [delta.shape for delta in means]
        buckets = plan_buckets(
            shapes, self.compressor, transport.num_workers, transport.num_replicas, self.bucket_elements
        )
        shared = [[self.compressor.fit(delta) for delta in each.deltas] for each in contributions]
        job = _Averaging(self.compressor, transport, contributions, shared, included)
        # Each turn codes a new bucket and takes the older ones a stage on, so coding overlaps sending. The order
        # depends on the plan alone, as it must for the peers' collectives to match.
        active: deque[Iterator[None]] = deque()
        waiting = deque(buckets[transport.replica :: transport.num_replicas])
        while waiting or active:
            if waiting:
                active.appendleft(job.stages(waiting.popleft()))
            active = deque(stages for stages in active if next(stages, True) is None)
        if transport.num_replicas > 1:
            for number, bucket in enumerate(buckets):
                job.share(bucket, number % transport.num_replicas)
        return means


@dataclass
class _Averaging:
    compressor: Compressor
    transport: Transport
    contributions: Sequence[Contribution]
    shared: list[list[Tensor | None]]
    included: Sequence[int]

    @property
    def means(self) -> list[Tensor]:
        return self.contributions[0].deltas

    def stages(self, bucket: Bucket) -> Iterator[None]:
        """Average one bucket, yielding whenever a transfer is under way."""
        if self.compressor.lossless:
            return self._reduce(bucket[0])
        return self._two_stage(bucket) if self.compressor.two_stage else self._gather(bucket[0])

    def _reduce(self, part: Part) -> Iterator[None]:
        pending = self.transport.all_reduce([_flatten(part, each.deltas) for each in self.contributions])
        yield
        for span, total in zip(part, _unflatten(pending(), part), strict=True):
            torch.div(total, len(self.included), out=span.of(self.means))

    def _gather(self, part: Part) -> Iterator[None]:
        sizes = [part_size(part, self.compressor)] * self.transport.num_workers
        pending = self.transport.all_gather(self._encode_deltas(part), sizes)
        yield
        means = [span.of(self.means) for span in part]
        for mean, pieces in zip(means, self._included_pieces(pending(), means), strict=True):
            self.compressor.decode_mean_into(mean, pieces)

    def _two_stage(self, bucket: Bucket) -> Iterator[None]:
        spans = [span for part in bucket for span in part]
        sizes = [part_size(part, self.compressor) for part in bucket]
        scattered = self.transport.all_to_all(self._encode_deltas(spans), sizes)
        yield
        reduced = []
        for worker, payloads in zip(self.transport.hosted, scattered(), strict=True):
            # These deltas have been sent, so their memory is free for the mean.
            means = [span.of(self.means) for span in bucket[worker]]
            reduced.append(torch.empty_like(payloads[0]))
            sources = self._included_pieces(payloads, means)
            for piece, pieces, mean in zip(self._split(reduced[-1], means), sources, means, strict=True):
                self.compressor.merge_into(piece, pieces, mean)
        gathered = self.transport.all_gather(reduced, sizes)
        yield
        # The reducing worker decodes its own payload too: every worker must end with the same bits.
        for part, payload in zip(bucket, gathered(), strict=True):
            means = [span.of(self.means) for span in part]
            for mean, piece in zip(means, self._split(payload, means), strict=True):
                self.compressor.decode_into(mean, piece)

    def share(self, bucket: Bucket, owner: int) -> None:
        """Get the mean of a bucket from the replica that exchanged it."""
        spans = [span for part in bucket for span in part]
        if owner != self.transport.replica and self.contributions[0].residuals is not None:
            # Keeps the residuals of all replicas equal.
            self._encode_deltas(spans)
        flat = _flatten(spans, self.means)
        self.transport.share(flat, owner)
        for span, mean in zip(spans, _unflatten(flat, spans), strict=True):
            span.of(self.means).copy_(mean)

    def _encode_deltas(self, spans: Part) -> list[Tensor]:
        payloads = []
        for each, shared in zip(self.contributions, self.shared, strict=True):
            deltas = [span.of(each.deltas) for span in spans]
            payloads.append(self._encode(deltas, [shared[span.tensor] for span in spans]))
            if each.residuals is not None:
                for span, delta, piece in zip(spans, deltas, self._split(payloads[-1], deltas), strict=True):
                    self.compressor.decode_into(delta, piece, add=-1.0)
                    span.of(each.residuals).copy_(delta, non_blocking=True)
        return payloads

    def _encode(self, tensors: list[Tensor], shared: list[Tensor | None]) -> Tensor:
        size = sum(self.compressor.payload_size(tensor.shape) for tensor in tensors)
        payload = torch.empty(size, dtype=torch.uint8, device=self.means[0].device)
        for piece, tensor, table in zip(self._split(payload, tensors), tensors, shared, strict=True):
            self.compressor.encode_into(piece, tensor, table)
        return payload

    def _included_pieces(self, payloads: list[Tensor], tensors: list[Tensor]) -> Iterator[tuple[Tensor, ...]]:
        """For each of `tensors`, its piece of every included worker's payload."""
        return zip(*(self._split(payloads[worker], tensors) for worker in self.included), strict=True)

    def _split(self, payload: Tensor, tensors: list[Tensor]) -> Sequence[Tensor]:
        return payload.split([self.compressor.payload_size(tensor.shape) for tensor in tensors]) if tensors else ()


def _flatten(spans: Part, tensors: list[Tensor]) -> Tensor:
    """The spans as one flat tensor, which is a view if there is only one."""
    flat = [span.of(tensors).view(-1) for span in spans]
    return flat[0] if len(flat) == 1 else torch.cat(flat)


def _unflatten(flat: Tensor, spans: Part) -> list[Tensor]:
    pieces = flat.split([math.prod(span.shape) for span in spans])
    return [piece.view(span.shape) for span, piece in zip(spans, pieces, strict=True)]
