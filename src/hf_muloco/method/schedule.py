"""Which tensors form a fragment, and when each fragment takes its outer step."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hf_muloco.distributed.mesh import divisors, either


class Phase(NamedTuple):
    """Rounds of `interval` steps each, the first of which begins after step `start`."""

    start: int
    interval: int
    rounds_before: int


@dataclass(frozen=True)
class FragmentSchedule:
    """Fragment `j` of `1..J` is due when `step % H == j * H / J % H`. Here fragments are numbered from 0.

    Args:
        sync_interval: H.
        num_fragments: J.
        delay: Inner steps from an exchange's start to the outer step that applies it.
        changes: Pairs of a step and the H of the rounds that begin at or after it, in order.

    Example:
        ```python
        fragment = FragmentSchedule(sync_interval=30, num_fragments=3).due(20)
        ```
    """

    sync_interval: int
    num_fragments: int = 1
    delay: int = 0
    changes: tuple[tuple[int, int], ...] = ()

    def __post_init__(self) -> None:
        for interval in (self.sync_interval, *(interval for _, interval in self.changes)):
            self._check(interval)

    def _check(self, interval: int) -> None:
        fragments = self.num_fragments
        if interval < 1:
            raise ValueError(f"sync_interval={interval} must be 1 or more.")
        if fragments < 1 or interval % fragments:
            raise ValueError(
                f"num_fragments={fragments} does not divide sync_interval={interval}. Use {either(divisors(interval))}."
            )
        if not 0 <= self.delay < (spacing := interval // fragments):
            raise ValueError(
                f"sync_delay={self.delay} must be less than sync_interval / num_fragments = {spacing}, so that "
                f"one exchange is applied before the next starts. Use a delay from 0 to {spacing - 1}."
            )

    @functools.cached_property
    def _phases(self) -> list[Phase]:
        """Latest first."""
        phases = [Phase(0, self.sync_interval, 0)]
        for step, interval in self.changes:
            last = phases[0]
            rounds = max(0, -(-(step - last.start) // last.interval))
            phases.insert(0, Phase(last.start + rounds * last.interval, interval, last.rounds_before + rounds))
        return phases

    @property
    def spacing(self) -> int:
        """The steps between two exchanges, before any change of H."""
        return self.sync_interval // self.num_fragments

    def count(self, step: int) -> int:
        """How many exchanges have started by the end of inner step `step`."""
        if step < 1:
            return 0
        phase = next(phase for phase in self._phases if phase.start <= step)
        return phase.rounds_before * self.num_fragments + (step - phase.start) * self.num_fragments // phase.interval

    def step_of(self, number: int) -> int:
        """The inner step after which exchange `number` starts. Exchanges are numbered from 1."""
        fragments = self.num_fragments
        phase = next(phase for phase in self._phases if phase.rounds_before * fragments <= max(number, 0))
        return phase.start + (number - phase.rounds_before * fragments) * phase.interval // fragments

    def round_of(self, step: int) -> int:
        """The round that inner step `step` belongs to. Rounds are numbered from 1."""
        return self.count(step - 1) // self.num_fragments + 1

    def round_end(self, number: int) -> int:
        return self.step_of(number * self.num_fragments)

    def due(self, step: int) -> int | None:
        """The fragment whose exchange starts after inner step `step`, if any."""
        number = self.count(step)
        return (number - 1) % self.num_fragments if number and self.step_of(number) == step else None


def split_fragments(sizes: Sequence[int], num_fragments: int) -> list[list[int]]:
    """Deal whole tensors into fragments of similar size: largest first, each to the lightest fragment.

    Args:
        sizes: The entries of each tensor.
        num_fragments: J.

    Example:
        ```python
        indices = split_fragments([100, 60, 50], num_fragments=2)
        ```
    """
    if num_fragments > len(sizes):
        raise ValueError(
            f"num_fragments={num_fragments} is more than the model's {len(sizes)} trainable tensors, and a tensor is "
            f"never split. Use a divisor of sync_interval from 1 to {len(sizes)}."
        )
    fragments: list[list[int]] = [[] for _ in range(num_fragments)]
    loads = [0] * num_fragments
    for index in sorted(range(len(sizes)), key=lambda index: -sizes[index]):
        lightest = loads.index(min(loads))
        fragments[lightest].append(index)
        loads[lightest] += sizes[index]
    return [sorted(fragment) for fragment in fragments]
