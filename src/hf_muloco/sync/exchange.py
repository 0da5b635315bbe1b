"""Average the workers' deltas, compressed, bucket by bucket."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hf_muloco.compression import Compressor, ErrorFeedback
from hf_muloco.compression.base import stack_size
from hf_muloco.compression.joining import as_one, join, scatter, split_into
from hf_muloco.compression.stacking import decode_all, decode_all_means, encode_all, merge_all
from hf_muloco.sync.buckets import BUCKET_ELEMENTS, Bucket, Part, Span, merge_buckets, part_size, plan_buckets
from hf_muloco.sync.transport import Transport


class MeanFeedback(ErrorFeedback):
    """Error feedback for the second quantisation. A worker has it only for the `spans` whose mean it takes."""

    def __init__(self, spans: Part, like: Sequence[Tensor], decay: float) -> None:
        super().__init__([span.of(like) for span in spans], decay)
        self.places: dict[Span, int] = {span: place for place, span in enumerate(spans)}

    def take_off(self, part: Part, sent: list[Tensor]) -> None:
        """Leave in the part's residuals, which hold all that was coded, only what was not `sent`."""
        residuals = [self.residuals[self.places[span]] for span in part]
        lost = [residual.to(sent[0].device, non_blocking=True) for residual in residuals]
        torch._foreach_sub_(lost, sent)
        if lost[0] is not residuals[0]:
            scatter(residuals, lost)


@dataclass
class Contribution:
    """One hosted worker's contiguous fp32 deltas and, with error feedback, the tensors that take what is lost."""

    deltas: list[Tensor]
    residuals: list[Tensor] | None = None
    mean_feedback: MeanFeedback | None = None


class Exchange:
    """Quantisers: quantise, all-to-all, average in fp32, quantise, all-gather. Top-k: all-gather. fp32: all-reduce."""

    def __init__(self, compressor: Compressor, transport: Transport, bucket_elements: int = BUCKET_ELEMENTS) -> None:
        self.compressor, self.transport, self.bucket_elements = compressor, transport, bucket_elements

    def average(self, contributions: Sequence[Contribution], included: Sequence[int]) -> list[Tensor]:
        """The mean over the `included` workers, bit-identical on all, written over the first contribution's deltas.

        A worker that is left out must contribute zeros.
        """
        transport, means = self.transport, contributions[0].deltas
        buckets = self._plan(means)
        shared = [[self.compressor.fit(delta) for delta in each.deltas] for each in contributions]
        job = _Averaging(self.compressor, transport, contributions, shared, included)
        # Each turn codes a new bucket and takes the older ones a stage on, so coding overlaps sending. The order
        # depends on the plan alone, as it must for the peers' collectives to match.
        active: deque[Iterator[None]] = deque()
        count, replicas = self._buckets_at_once(means[0].device), transport.num_replicas
        shares = [merge_buckets(buckets[replica::replicas], count) for replica in range(replicas)]
        waiting = deque(shares[transport.replica])
        while waiting or active:
            if waiting:
                active.appendleft(job.stages(waiting.popleft()))
            active = deque(stages for stages in active if next(stages, True) is None)
        if replicas > 1:
            for owner, share in enumerate(shares):
                for bucket in share:
                    job.share(bucket, owner)
        return means

    def mean_feedback(self, like: Sequence[Tensor], worker: int, decay: float) -> MeanFeedback:
        """For the two-stage exchange of tensors `like` these."""
        return MeanFeedback([span for bucket in self._plan(like) for span in bucket[worker]], like, decay)

    def _plan(self, tensors: Sequence[Tensor]) -> list[Bucket]:
        shapes, transport = [tensor.shape for tensor in tensors], self.transport
        return plan_buckets(
            shapes, self.compressor, transport.num_workers, transport.num_replicas, self.bucket_elements
        )

    def _buckets_at_once(self, device: torch.device) -> int:
        """An accelerator codes several buckets as one. The plan, and so the result, is the same on every device."""
        if self.compressor.lossless:
            return 1
        # A gather receives a whole payload from every worker, so it takes fewer buckets as the workers grow.
        received = 1 if self.compressor.two_stage else max(1, self.transport.num_workers // 4)
        return max(1, stack_size(device) // BUCKET_ELEMENTS // received)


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
        pending = self.transport.all_reduce([join(_views(part, each.deltas)) for each in self.contributions])
        yield
        means = _views(part, self.means)
        if len(means) == 1:
            torch.div(pending(), len(self.included), out=means[0].view(-1))
        else:
            split_into(means, pending().div_(len(self.included)))

    def _gather(self, part: Part) -> Iterator[None]:
        sizes = [part_size(part, self.compressor)] * self.transport.num_workers
        pending = self.transport.all_gather(self._encode_deltas(part), sizes)
        yield
        decode_all_means(self.compressor, _views(part, self.means), self._included_pieces(pending(), part))

    def _two_stage(self, bucket: Bucket) -> Iterator[None]:
        spans = [span for part in bucket for span in part]
        sizes = [part_size(part, self.compressor) for part in bucket]
        scattered = self.transport.all_to_all(self._encode_deltas(spans), sizes)
        yield
        hosted, reduced = list(zip(self.transport.hosted, self.contributions, strict=True)), []
        for (worker, each), payloads in zip(hosted, scattered(), strict=True):
            reduced.append(torch.empty_like(payloads[0]))
            self._merge(reduced[-1], payloads, bucket[worker], each.mean_feedback)
        gathered = self.transport.all_gather(reduced, sizes)
        yield
        # The reducing worker decodes its own payload too: every worker must end with the same bits.
        pieces = [piece for part, each in zip(bucket, gathered(), strict=True) for piece in self._split(each, part)]
        decode_all(self.compressor, _views(spans, self.means), pieces)
        for worker, each in hosted:
            if each.mean_feedback and bucket[worker]:
                each.mean_feedback.take_off(bucket[worker], _views(bucket[worker], self.means))

    def _merge(self, merged: Tensor, payloads: list[Tensor], part: Part, feedback: MeanFeedback | None) -> None:
        # These deltas have been sent, so their memory is free for the mean.
        pieces, sources, means = (
            self._split(merged, part),
            self._included_pieces(payloads, part),
            _views(part, self.means),
        )
        if feedback is None or not part:
            merge_all(self.compressor, pieces, sources, means)
            return
        decode_all_means(self.compressor, means, sources, quick=True)
        scatter(feedback.fold_in_all([feedback.places[span] for span in part], means), means)
        encode_all(self.compressor, pieces, means, [self.compressor.fit(mean) for mean in means])

    def share(self, bucket: Bucket, owner: int) -> None:
        """Get the mean of a bucket from the replica that exchanged it."""
        spans = [span for part in bucket for span in part]
        if owner != self.transport.replica and self.contributions[0].residuals is not None:
            # Keeps the residuals of all replicas equal.
            self._encode_deltas(spans)
        tensors, feedback = _views(spans, self.means), self.contributions[0].mean_feedback
        if feedback and (own := bucket[self.transport.hosted[0]]):
            with as_one([feedback.residuals[feedback.places[span]] for span in own], tensors[0].device) as flat:
                self.transport.share(flat, owner)
        with as_one(tensors, tensors[0].device) as flat:
            self.transport.share(flat, owner)

    def _encode_deltas(self, spans: Part) -> list[Tensor]:
        payloads = []
        for each, shared in zip(self.contributions, self.shared, strict=True):
            deltas = _views(spans, each.deltas)
            payloads.append(deltas[0].new_empty(part_size(spans, self.compressor), dtype=torch.uint8))
            pieces = self._split(payloads[-1], spans)
            encode_all(self.compressor, pieces, deltas, [shared[span.tensor] for span in spans])
            if each.residuals is not None:
                decode_all(self.compressor, deltas, pieces, add=-1.0)
                scatter(_views(spans, each.residuals), deltas)
        return payloads

    def _included_pieces(self, payloads: list[Tensor], part: Part) -> list[Sequence[Tensor]]:
        """Every included worker's payload, cut into a piece for each span."""
        return [self._split(payloads[worker], part) for worker in self.included]

    def _split(self, payload: Tensor, part: Part) -> Sequence[Tensor]:
        return payload.split([self.compressor.payload_size(span.shape) for span in part]) if part else ()


def _views(spans: Part, tensors: list[Tensor]) -> list[Tensor]:
    return [span.of(tensors) for span in spans]
