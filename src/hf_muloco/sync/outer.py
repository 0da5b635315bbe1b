"""The outer optimizer: global weights, their momentum, and the steps that move them."""

import itertools
import logging
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from torch import Tensor

from hf_muloco.compression import Compressor, ErrorFeedback, make_compressor
from hf_muloco.compression.base import chunk_size
from hf_muloco.compression.joining import as_one, in_groups, join, split_into
from hf_muloco.compression.packing import as_bytes, reinterpret
from hf_muloco.optim import nesterov_update
from hf_muloco.sync.background import finish_queued, finished, run_in_background
from hf_muloco.sync.buckets import BUCKET_ELEMENTS, Span
from hf_muloco.sync.exchange import Contribution, Exchange, MeanFeedback
from hf_muloco.sync.fragments import FragmentSchedule, split_fragments
from hf_muloco.sync.topology import Topology

logger = logging.getLogger(__name__)
Kind = TypeVar("Kind")
# Each worker opens an exchange with three int32: its step, its `NonFiniteReport`, and its signals. The bits
# above the signals are a checksum of which tensors are frozen.
HEADER_BYTES = 12
SIGNAL_BITS = 8
STOP_ALIKE = (
    "A callback that stops training must decide alike on every rank, and logged losses differ by worker. If it also "
    "sets should_save, all stop where the workers next meet."
)
# These copy to and from the host without blocking only if its memory is pinned.
PINNING_DEVICES = ("cuda", "xpu")


@dataclass(frozen=True)
class OuterSettings:
    """What an `OuterOptimizer` does, and when.

    Args:
        learning_rate: The outer rate.
        momentum: The Nesterov momentum.
        schedule: When each fragment is due.
        compressor: How deltas travel.
        mix: The share of its own weights that a worker keeps when a delayed exchange lands.

    Example:
        ```python
        settings = OuterSettings(learning_rate=0.9, momentum=0.8, schedule=FragmentSchedule(30))
        ```
    """

    learning_rate: float
    momentum: float
    schedule: FragmentSchedule
    compressor: Compressor = field(default_factory=lambda: make_compressor("none"))
    #: The beta of error feedback, or None for no feedback.
    feedback_decay: float | None = None
    mix: float = 0.5
    #: Keep the global weights, their momentum and the feedback in host memory.
    offload: bool = False
    bucket_elements: int = BUCKET_ELEMENTS
    #: 2 also carries the error of the second quantisation.
    feedback_stages: int = 1

    @property
    def mean_feedback_decay(self) -> float | None:
        """That of the second quantisation's feedback, or None if it has none."""
        has_second = self.compressor.two_stage and not self.compressor.lossless
        return self.feedback_decay if self.feedback_stages == 2 and has_second else None


@dataclass
class NonFiniteReport:
    """What a worker has met since its last exchange. It travels in the header, so that the main log can show it."""

    is_left_out: bool = False
    has_nonfinite_loss: bool = False
    skipped_steps: int = 0

    def encode(self) -> int:
        return self.is_left_out | self.has_nonfinite_loss << 1 | self.skipped_steps << 2

    @classmethod
    def decode(cls, number: int) -> "NonFiniteReport":
        return cls(bool(number & 1), bool(number & 2), number >> 2)

    def describe(self) -> str:
        faults = {
            "had a non-finite loss": self.has_nonfinite_loss,
            f"skipped {self.skipped_steps} inner step(s) for a non-finite gradient": self.skipped_steps,
            "had a non-finite delta, which is left out of the average": self.is_left_out,
        }
        return ", and ".join(text for text, holds in faults.items() if holds)


@dataclass
class Outcome:
    """What an exchange gave, the same on every worker."""

    step: int
    fragment: int
    #: The workers whose deltas were finite. If there are none, `pseudogradient` means nothing.
    included: list[int]
    #: The bitwise or of every rank's signals.
    signals: int
    pseudogradient: list[Tensor]
    #: By worker.
    reports: Sequence[NonFiniteReport] = ()


class OuterOptimizer:
    """Takes the outer steps for `local`, which holds this rank's shards of the weights of each hosted worker.

    `sizes` are the entries of the whole tensors. Call `step` after every inner step, and `close` after the last.

    Args:
        local: For each hosted worker, its weights.
        sizes: The entries of each whole tensor.
        topology: The process groups.
        settings: The outer step's.

    Example:
        ```python
        topology = Topology(Layout(num_workers=2), torch.device("cpu"), datetime.timedelta(minutes=1))
        local = [[torch.zeros(4)], [torch.zeros(4)]]
        outer = OuterOptimizer(local, [4], topology, OuterSettings(0.9, 0.8, FragmentSchedule(1)))
        local[0][0] += 1
        outer.step(1)
        ```
    """

    #: See `nesterov_update`. The workers of one launch have one kind of device.
    unfused = False

    def __init__(
        self, local: list[list[Tensor]], sizes: Sequence[int], topology: Topology, settings: OuterSettings
    ) -> None:
        self.local, self.topology, self.settings = local, topology, settings
        self.fragments = split_fragments(sizes, settings.schedule.num_fragments)
        home = torch.device("cpu") if settings.offload else topology.device
        self.weights = [tensor.to(home, torch.float32, copy=True).contiguous() for tensor in local[0]]
        self.velocity = [torch.zeros_like(tensor) for tensor in self.weights]
        decay = settings.feedback_decay
        self.feedback = [] if decay is None else [ErrorFeedback(self.weights, decay) for _ in local]
        self.exchange = Exchange(settings.compressor, topology.transport, settings.bucket_elements)
        #: For each hosted worker, one for each fragment. Their spans count the fragment's tensors.
        self.mean_feedback = self._new_mean_feedback()
        #: What takes its place in an open run: the residuals of whole parts by name, on the worker's first rank.
        self.part_residuals: dict[str, Tensor] = {}
        if settings.offload and topology.device.type in PINNING_DEVICES:
            feedback = itertools.chain(self.feedback, *self.mean_feedback)
            for tensors in (self.weights, self.velocity, *(each.residuals for each in feedback)):
                for index, tensor in enumerate(tensors):
                    tensors[index] = tensor.pin_memory()
        self.in_flight: Future[Outcome] | None = None
        #: What each hosted worker will tell the others with its next delta.
        self.reports = [NonFiniteReport() for _ in local]
        #: Tensors that are no longer trained. They go to the workers' plain mean, and momentum moves them no further.
        self.frozen: set[int] = set()
        #: Called with the place in `local` of a hosted worker that has restarted from the global weights.
        self.on_restart: Callable[[int], None] = lambda slot: None
        #: Called with the step, the fragment and each hosted worker's deltas, before they are compressed.
        self.on_deltas: Callable[[int, int, list[list[Tensor]]], None] = lambda step, fragment, deltas: None
        #: Called with each outcome before it is applied.
        self.on_outcome: Callable[[Outcome], None] = lambda outcome: None
        #: This rank's share of the squared norm of each fragment's latest pseudogradient.
        self.squared_norms = torch.zeros(len(self.fragments), device=topology.device)
        #: Time that training has stood still for outer steps, coding and waiting included.
        self.seconds_blocked = 0.0

    def step(self, step: int, signals: int = 0) -> None:
        """Start and land what the schedule has for the moment after inner step `step`.

        `signals` are up to 8 flags that ride along with an exchange, to reach every rank in its outcome.
        """
        schedule = self.settings.schedule
        if (fragment := schedule.due(step)) is not None:
            with self._timed():
                self.in_flight = self._start(step, fragment, signals, background=schedule.delay > 0)
        if self.in_flight is not None and schedule.due(step - schedule.delay) is not None:
            with self._timed():
                self._land(self.settings.mix if schedule.delay else 0.0)

    def has_work(self, step: int) -> bool:
        """Whether `close` would move the global weights."""
        whole_round = len(self.fragments) == 1 and self.settings.schedule.due(step) is not None
        return self.in_flight is not None or (step > 0 and not whole_round)

    def close(self, step: int) -> None:
        """Fold all remaining work into the global weights, and leave every worker on them."""
        latest = self.settings.schedule.due(step)
        with self._timed():
            if self.in_flight is not None:
                self._land(self.settings.mix if latest is None else 0.0)
            for fragment in range(len(self.fragments)):
                if fragment != latest and step > 0:
                    self.in_flight = self._start(step, fragment, 0, background=False)
                    self._land(0.0)

    def wait(self) -> Outcome | None:
        """The outcome of the exchange in flight, if any, once it is known. It still lands at its own step."""
        return None if self.in_flight is None else self.in_flight.result()

    def finish_offloading(self) -> None:
        """Copies to offloaded state do not block. Call this after them, before the host reads or writes that state."""
        if self.settings.offload:
            finish_queued(self.topology.device)

    def reset_worker(self, slot: int) -> None:
        """Put a hosted worker on the global weights."""
        for tensor, weights in zip(self.local[slot], self.weights, strict=True):
            tensor.copy_(weights)

    def deltas_of(self, tensors: list[Tensor], indices: Sequence[int], in_place: bool) -> tuple[list[Tensor], Tensor]:
        """`global - local` for one worker, and its squared norm.

        A blocking step replaces the local weights anyway, so it works in their memory.
        """
        local, squares, device = [tensors[index] for index in indices], [], self.topology.device
        deltas = [
            each
            if in_place and each.dtype == torch.float32 and each.is_contiguous()
            else each.new_empty(each.shape, dtype=torch.float32)
            for each in local
        ]
        weights = [self.weights[index] for index in indices]
        for _, (targets, start, end) in _in_chunks([each.dtype for each in local], deltas, weights, local):
            out = targets[0].view(-1) if len(targets) == 1 else None
            # The worker started from the rounded global weights, and that rounding is no part of its progress.
            delta = torch.sub(join(start, device).to(end[0].dtype).float(), join(end), out=out)
            if out is None:
                split_into(targets, delta)
            squares.append(torch.dot(delta, delta))
        return deltas, torch.stack(squares).sum()

    def mean_residuals(self, slot: int) -> dict[Span, Tensor]:
        """What a hosted worker carries of the second quantisation's error, by spans of `local`."""
        return {
            span._replace(tensor=indices[span.tensor]): feedback.residuals[place]
            for indices, feedback in (
                zip(self.fragments, self.mean_feedback[slot], strict=True) if self.mean_feedback else ()
            )
            for span, place in feedback.places.items()
        }

    def _new_mean_feedback(self) -> list[list[MeanFeedback]]:
        if (decay := self.settings.mean_feedback_decay) is None:
            return []
        fragments = [[self.weights[index] for index in indices] for indices in self.fragments]
        hosted = self.topology.transport.hosted
        return [[self.exchange.mean_feedback(each, worker, decay) for each in fragments] for worker in hosted]

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Count the time of the block, with all that it gives the device, and none of the work queued before.

        Copies to offloaded state have ended after it. Inside it, the host must first call `finish_offloading`.
        """
        finish_queued(self.topology.device)
        start = time.perf_counter()
        yield
        finish_queued(self.topology.device)
        self.seconds_blocked += time.perf_counter() - start

    def _start(self, step: int, fragment: int, signals: int, background: bool) -> Future[Outcome]:
        indices = self.fragments[fragment]
        found = [self.deltas_of(tensors, indices, in_place=not background) for tensors in self.local]
        deltas, norms = [each for each, _ in found], torch.stack([norm for _, norm in found])
        flags = norms.new_tensor([signals >> bit & 1 for bit in range(SIGNAL_BITS)])
        # All shards of a worker must reach one verdict on it.
        totals = self.topology.sum_in_worker(torch.cat([norms, flags]))
        broken = (~totals[: len(norms)].isfinite()).tolist()
        signals = sum(1 << bit for bit, count in enumerate(totals[len(norms) :].tolist()) if count)
        self.on_deltas(step, fragment, deltas)
        signals |= zlib.crc32(repr(sorted(self.frozen)).encode()) % 2**23 << SIGNAL_BITS
        for feedback in self.feedback:
            for index in self.frozen:
                feedback.residuals[index].zero_()
        contributions = [Contribution(each) for each in deltas]
        for slot, contribution in enumerate(contributions):
            if self.mean_feedback:
                # A worker takes the mean of its part even if its own delta is left out.
                contribution.mean_feedback = self.mean_feedback[slot][fragment]
                for span, residual in self.mean_residuals(slot).items() if self.frozen else ():
                    if span.tensor in self.frozen:
                        residual.zero_()
            if broken[slot]:
                self._restart(slot, step)
                contribution.deltas = [torch.zeros_like(delta) for delta in contribution.deltas]
            elif self.feedback:
                contribution.residuals = self.feedback[slot].fold_in_all(indices, deltas[slot])

        own = [replace(report, is_left_out=flag) for report, flag in zip(self.reports, broken, strict=True)]
        self.reports = [NonFiniteReport() for _ in own]

        def average() -> Outcome:
            reports, all_signals = self._swap_headers(step, own, signals)
            included = [worker for worker, report in enumerate(reports) if not report.is_left_out]
            means = self.exchange.average(contributions, included) if included else contributions[0].deltas
            return Outcome(step, fragment, included, all_signals, means, reports)

        return run_in_background(average, self.topology.device) if background else finished(average())

    def _restart(self, slot: int, step: int) -> None:
        logger.warning(
            "Step %d: worker %d has a non-finite delta. It is left out of this average and restarts from the global "
            "weights.",
            step,
            self.topology.layout.hosted_workers[slot],
        )
        self.reset_worker(slot)
        self.on_restart(slot)

    def _swap_headers(self, step: int, own: list[NonFiniteReport], signals: int) -> tuple[list[NonFiniteReport], int]:
        transport, device = self.topology.transport, self.topology.device
        headers = [
            as_bytes(torch.tensor([step, each.encode(), signals], dtype=torch.int32, device=device)) for each in own
        ]
        gathered = transport.all_gather(headers, [HEADER_BYTES] * transport.num_workers)()
        reports = []
        for worker, (at, report, raised) in enumerate(
            reinterpret(torch.cat(gathered), torch.int32).view(-1, 3).tolist()
        ):
            if at != step:
                raise RuntimeError(
                    f"The workers are out of step: this one is at step {step} and worker {worker} at step {at}. "
                    + STOP_ALIKE
                )
            if raised >> SIGNAL_BITS != signals >> SIGNAL_BITS:
                raise RuntimeError(f"Worker {worker} has frozen other parameters than this one. Freeze on every rank.")
            signals |= raised
            reports.append(NonFiniteReport.decode(report))
        return reports, signals % 2**SIGNAL_BITS

    def _land(self, mix: float) -> None:
        outcome, self.in_flight = self.wait(), None
        assert outcome is not None
        self.on_outcome(outcome)
        indices, squares = self.fragments[outcome.fragment], []
        kinds = [(index in self.frozen, self.local[0][index].dtype) for index in indices]
        state = ([each[index] for index in indices] for each in (self.weights, self.velocity, *self.local))
        for (frozen, _), (means, weights, velocity, *local) in _in_chunks(kinds, outcome.pseudogradient, *state):
            mean = join(means)
            squares.append(torch.dot(mean, mean))
            with as_one(weights, mean.device) as flat:
                if outcome.included:
                    self._update(flat, velocity, mean, frozen)
                for tensors in local:
                    split_into(tensors, torch.lerp(flat, join(tensors).float(), mix) if mix and not frozen else flat)
        self.squared_norms[outcome.fragment] = torch.stack(squares).sum()

    def _update(self, weights: Tensor, velocity: list[Tensor], mean: Tensor, frozen: bool) -> None:
        rate, momentum = (1.0, 0.0) if frozen else (self.settings.learning_rate, self.settings.momentum)
        with as_one(velocity, mean.device) as flat:
            nesterov_update(weights, flat, mean, rate, momentum, self.unfused)


def _in_chunks(kinds: Sequence[Kind], *lists: Sequence[Tensor]) -> Iterator[tuple[Kind, list[list[Tensor]]]]:
    """The same part of each list: a few rows of a large tensor, or several small tensors of one kind.

    So they pass a CPU's cache once, an accelerator launches few kernels, and offloaded state fits the device.
    """
    limit, chunks, chunk_kinds = chunk_size(lists[0][0].device), [], []
    for kind, *tensors in zip(kinds, *lists, strict=True):
        rows = max(1, limit // max(1, tensors[0].shape[1:].numel()))
        for chunk in zip(*(torch.atleast_1d(tensor).split(rows) for tensor in tensors), strict=True):
            chunks.append(chunk)
            chunk_kinds.append(kind)
    for group in in_groups([chunk[0].numel() for chunk in chunks], chunk_kinds, limit):
        yield chunk_kinds[group[0]], [list(each) for each in zip(*(chunks[place] for place in group), strict=True)]
