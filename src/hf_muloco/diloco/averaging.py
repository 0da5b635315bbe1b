"""Average the workers' deltas with collectives, compressed, bucket by bucket."""

import functools
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hf_muloco.compression import Compressor, ErrorFeedback
from hf_muloco.compression.base import stack_size
from hf_muloco.compression.joining import as_one, join, scatter, split_into
from hf_muloco.diloco.buckets import BUCKET_ELEMENTS, Bucket, Part, Span, merge_buckets, plan_buckets
from hf_muloco.diloco.coding import PartCodec
from hf_muloco.distributed.transport import Transport


class MeanFeedback(ErrorFeedback):
    """Error feedback for the second quantisation. A worker has it only for the `spans` whose mean it takes."""

    def __init__(self, spans: Part, like: Sequence[Tensor], decay: float) -> None:
        super().__init__([span.of(like) for span in spans], decay)
        self.places: dict[Span, int] = {span: place for place, span in enumerate(spans)}

    def add_to(self, part: Part, means: list[Tensor]) -> None:
        """Add the part's residuals to its `means`, and keep the sums in their place until `take_off`."""
        scatter(self.fold_in_all([self.places[span] for span in part], means), means)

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


class Averager:
    """Quantisers: quantise, all-to-all, average in fp32, quantise, all-gather. Top-k: all-gather. fp32: all-reduce."""

    def __init__(self, compressor: Compressor, transport: Transport, bucket_elements: int = BUCKET_ELEMENTS) -> None:
        self.compressor = compressor
        self.transport = transport
        self.bucket_elements = bucket_elements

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
        whole = PartCodec([span for part in bucket for span in part], self.compressor)
        if self.compressor.lossless:
            return self._reduce(whole)
        if self.compressor.two_stage:
            return self._two_stage(whole, [PartCodec(part, self.compressor) for part in bucket])
        return self._gather(whole)

    def _reduce(self, part: PartCodec) -> Iterator[None]:
        pending = self.transport.all_reduce([join(part.select(each.deltas)) for each in self.contributions])
        yield
        means = part.select(self.means)
        if len(means) == 1:
            torch.div(pending(), len(self.included), out=means[0].view(-1))
        else:
            split_into(means, pending().div_(len(self.included)))

    def _gather(self, part: PartCodec) -> Iterator[None]:
        pending = self.transport.all_gather(self._encode_deltas(part), [part.size] * self.transport.num_workers)
        yield
        payloads = pending()
        part.mean_into(part.select(self.means), [payloads[worker] for worker in self.included])

    def _two_stage(self, whole: PartCodec, parts: list[PartCodec]) -> Iterator[None]:
        sizes = [part.size for part in parts]
        scattered = self.transport.all_to_all(self._encode_deltas(whole), sizes)
        yield
        hosted = list(zip(self.transport.hosted, self.contributions, strict=True))
        reduced = []
        for slot, ((worker, each), payloads) in enumerate(zip(hosted, scattered(), strict=True)):
            part = parts[worker].of_hosted(slot)
            # These deltas have been sent, so their memory is free for the mean.
            means = part.select(self.means)
            feedback = functools.partial(each.mean_feedback.add_to, part.spans, means) if each.mean_feedback else None
            included = [payloads[sender] for sender in self.included]
            reduced.append(part.encode_mean(included, means, feedback) if part.spans else payloads[0])
        gathered = self.transport.all_gather(reduced, sizes)
        yield
        # The reducing worker decodes its own payload too: every worker must end with the same bits.
        whole.decode_into(whole.select(self.means), torch.cat(gathered()))
        for worker, each in hosted:
            if each.mean_feedback and parts[worker].spans:
                each.mean_feedback.take_off(parts[worker].spans, parts[worker].select(self.means))

    def share(self, bucket: Bucket, owner: int) -> None:
        """Get the mean of a bucket from the replica that exchanged it."""
        whole = PartCodec([span for part in bucket for span in part], self.compressor)
        if owner != self.transport.replica and self.contributions[0].residuals is not None:
            # Nothing is sent, but coding updates the residuals, which must stay equal on all replicas.
            self._encode_deltas(whole)
        tensors = whole.select(self.means)
        feedback = self.contributions[0].mean_feedback
        if feedback and (own := bucket[self.transport.hosted[0]]):
            with as_one([feedback.residuals[feedback.places[span]] for span in own], tensors[0].device) as flat:
                self.transport.share(flat, owner)
        with as_one(tensors, tensors[0].device) as flat:
            self.transport.share(flat, owner)

    def _encode_deltas(self, part: PartCodec) -> list[Tensor]:
        payloads = []
        for slot, (each, shared) in enumerate(zip(self.contributions, self.shared, strict=True)):
            deltas = part.select(each.deltas)
            payloads.append(part.of_hosted(slot).encode(deltas, [shared[span.tensor] for span in part.spans]))
            if each.residuals is not None:
                part.decode_into(deltas, payloads[-1], add=-1.0)
                scatter(part.select(each.residuals), deltas)
        return payloads
