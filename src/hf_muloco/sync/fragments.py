"""Streaming: which tensors form a fragment, and when each fragment takes its outer step."""

from collections.abc import Sequence
from dataclasses import dataclass

from hf_muloco.sync.layout import divisors, either


@dataclass(frozen=True)
class FragmentSchedule:
    """Fragment `j` of `1..J` is due when `step % H == j * H / J % H`. Here fragments are numbered from 0.

    Args:
        sync_interval: H.
        num_fragments: J.
        delay: Inner steps from an exchange's start to its landing.

    Example:
        ```python
        fragment = FragmentSchedule(sync_interval=30, num_fragments=3).due(20)
        ```
    """

    sync_interval: int
    num_fragments: int = 1
    delay: int = 0

    def __post_init__(self) -> None:
        interval, fragments = self.sync_interval, self.num_fragments
        if interval < 1:
            raise ValueError(f"sync_interval={interval} must be 1 or more.")
        if fragments < 1 or interval % fragments:
            raise ValueError(
                f"num_fragments={fragments} does not divide sync_interval={interval}. Use {either(divisors(interval))}."
            )
        if not 0 <= self.delay < self.spacing:
            raise ValueError(
                f"sync_delay={self.delay} must be less than sync_interval / num_fragments = {self.spacing}, so that "
                f"one exchange lands before the next starts. Use a delay from 0 to {self.spacing - 1}."
            )

    @property
    def spacing(self) -> int:
        return self.sync_interval // self.num_fragments

    def due(self, step: int) -> int | None:
        """The fragment whose exchange starts after inner step `step`, if any."""
        if step < 1 or step % self.spacing:
            return None
        return (step // self.spacing - 1) % self.num_fragments

    def last_landing(self, step: int) -> int:
        """The latest step, up to `step`, after which an outer step moves the global weights. 0 if there is none."""
        started = (step - self.delay) // self.spacing * self.spacing
        return started + self.delay if started > 0 else 0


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
