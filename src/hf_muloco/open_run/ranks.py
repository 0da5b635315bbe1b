"""Between a worker's ranks and the store: only the first has the records, and each holds a shard of the tensors."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from hf_muloco.compression.base import chunk_size
from hf_muloco.compression.batched import scatter
from hf_muloco.distributed.control import ControlGroup, RankError, mark_agreed
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.tensors import first_row, whole
from hf_muloco.method.codec import PartCodec
from hf_muloco.open_run.transfer import Wire
from hf_muloco.store.threads import Task, Threads

T = TypeVar("T")


# A worker's first rank reads and writes the run's records. This keeps the other ranks in step with it.

# The ranks speak this often while they wait, so that no wait for the store runs into `ddp_timeout`.
POLL_SECONDS = 0.2


class Interrupted(Exception):
    """A wait for the store was given up on every rank, because the worker is to stop."""


class FirstRank:
    """Every rank calls every method together."""

    def __init__(self, control_group: ControlGroup, is_first: bool, threads: Threads) -> None:
        self.control_group = control_group
        self.is_first = is_first
        self.threads = threads
        #: Whether this rank has been told to stop. It ends a wait, unless there is a `deadline`.
        self.is_stopped: Callable[[], bool] = lambda: False
        self.deadline: float | None = None

    def run(self, job: Callable[[], object]) -> Any:
        """What `job` gives on the first rank, and None on the others. Its error is raised on all."""
        return self.wait(self.threads.spawn(job) if self.is_first else None)

    def ask(self, job: Callable[[], object]) -> Any:
        """What `job` gives on the first rank, on every rank, as JSON gives it back."""
        return self.control_group.broadcast(self.run(job))

    def wait(self, task: Task[T] | None) -> Any:
        while True:
            done = task is not None and task.wait(POLL_SECONDS)
            failure = task.error if task and done else None
            gives_up = self.is_stopped() if self.deadline is None else self.threads.now() > (self.deadline or math.inf)
            reports = self.control_group.gather([done, failure and repr(str(failure)), gives_up])
            if reports[0][1]:
                raise mark_agreed(failure or RankError(f"On rank 0: {reports[0][1]}"))
            if reports[0][0]:
                return task and task.result()
            if any(report[2] for report in reports):
                raise Interrupted


# Between the shards that this rank holds and the whole tensors that the wire is cut from.

# Odd, so that no change in a row's sum is lost in the product.
MULTIPLIER = 0x2545F4914F6CDD1D
INTEGERS = {1: torch.uint8, 2: torch.int16}


class Shards:
    """`parameters` say how each tensor is sharded. Lists or dicts of `local` tensors hold this rank's rows of them."""

    def __init__(self, parameters: Sequence[Tensor], layout: Layout, control_group: ControlGroup) -> None:
        self.parameters = parameters
        self.layout = layout
        self.control_group = control_group
        self.shapes = [tuple(parameter.shape) for parameter in parameters]
        self._rows = [first_row(parameter, layout) for parameter in parameters]
        #: For each tensor, its entries, and how many of them come before this rank's.
        self.sizes = [math.prod(shape) for shape in self.shapes]
        self.offsets = [row * math.prod(shape[1:]) for row, shape in zip(self._rows, self.shapes, strict=True)]

    def parts(
        self, wire: Wire, order: Sequence[int], local: Sequence[Tensor] | dict[int, Tensor]
    ) -> Iterator[tuple[int, list[Tensor], list[Tensor | None]]]:
        """Each part's number, the values of its spans, and what `fit` gave for their tensors. Collective."""
        held: dict[int, Tensor] = {}
        fitted: dict[int, Tensor | None] = {}
        for part in order:
            needed = [span.tensor for span in wire.parts[part].spans]
            held = {i: held[i] if i in held else whole(self.parameters[i], local[i]).contiguous() for i in needed}
            # Once, since the caller may change the rows that it has coded.
            fitted |= {index: wire.compressor.fit(held[index]) for index in needed if index not in fitted}
            yield part, wire.parts[part].select(held), [fitted[index] for index in needed]

    def assign(self, part: PartCodec, flat: Tensor, local: Sequence[Tensor] | dict[int, Tensor]) -> None:
        """Copy to `local` what this rank holds of a part, whose entries are at the start of `flat`."""
        targets, sources = [], []
        for span, value in zip(part.spans, part.unflatten(flat), strict=True):
            own = local[span.tensor].view(-1)
            start = self.offsets[span.tensor]
            low, high = max(span.start, start), min(span.start + value.numel(), start + len(own))
            if low < high:
                targets.append(own[low - start : high - start])
                sources.append(value.view(-1)[low - span.start : high - span.start])
        if targets:
            scatter(targets, sources)

    def digest(self, local: Iterable[Tensor]) -> str:
        """128 bits that change with any bit of the whole tensors, however they are sharded. Collective.

        Bits are summed as integers, which wrap around alike in any order and on any device. The first half, which is
        all that stores up to version 4 have, sums them as they are. The second also sees signs and order within a row.
        """
        sums, places = list[Tensor](), []
        for index, (parameter, tensor) in enumerate(zip(self.parameters, local, strict=True)):
            is_first_copy = self.layout.replica == 0 and (isinstance(parameter, DTensor) or self.layout.shard == 0)
            if is_first_copy and tensor.numel():
                bits = torch.atleast_1d(tensor).contiguous().view(INTEGERS.get(tensor.element_size(), torch.int32))
                rows = bits.view(len(bits), -1)
                sums += map(_row_sums, rows.split(max(1, chunk_size(rows.device) // rows.shape[1])))
                places.append(torch.arange(len(rows), device="cpu").add_((index << 32) + self._rows[index]))
        totals = [0, 0]
        if sums:
            totals = (torch.cat(sums, dim=1).cpu().long() * _factors(torch.cat(places))).sum(1).tolist()
        return "".join(f"{sum(half) % 2**64:016x}" for half in zip(*self.control_group.gather(totals), strict=True))


def _factors(places: Tensor) -> Tensor:
    """An odd 64-bit number for each place."""
    factors = places.mul_(2).add_(1).mul_(MULTIPLIER)
    return factors.bitwise_xor_(factors >> 29).bitwise_or_(1)


@functools.lru_cache(maxsize=64)
def _column_factors(count: int, device: torch.device) -> Tensor:
    return _factors(torch.arange(count, device=device)).int()


def _row_sums(rows: Tensor) -> Tensor:
    """Two for each row."""
    rows = rows.int()
    # Any two changes of the highest bit, the sign, would cancel. So the high bits are folded into the low ones.
    mixed = (rows >> 16).bitwise_xor_(rows).mul_(_column_factors(rows.shape[1], rows.device))
    return torch.stack([tensor.sum(1, dtype=torch.int32) for tensor in (rows, mixed)])
