"""Epsilon and the noise that it takes, from Opacus's PRV accountant."""

import bisect
import functools
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from opacus.accountants import PRVAccountant
from opacus.accountants.utils import get_noise_multiplier


class Steps(NamedTuple):
    """Steps of DP-SGD, as Opacus's accountants list them."""

    noise_multiplier: float
    sample_rate: float
    number: int


@contextmanager
def _quietly() -> Iterator[None]:
    # These are about the rough bound from which the accountant chooses its grid, and about a sample rate of 1.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"opacus\.")
        yield


def epsilon_of(history: Iterable[Steps], delta: float) -> float:
    """An upper bound, which is within 0.02 of the true value."""
    totals = Counter[tuple[float, float]]()
    for noise_multiplier, sample_rate, number in history:
        totals[noise_multiplier, sample_rate] += number
    return _epsilon_of(tuple(Steps(*kind, number) for kind, number in sorted(totals.items()) if number), delta)


# Workers that one process hosts all ask the same.
@functools.lru_cache(maxsize=256)
def _epsilon_of(history: tuple[Steps, ...], delta: float) -> float:
    accountant = PRVAccountant()
    accountant.history = list(history)
    with _quietly():
        return max(0.0, float(accountant.get_epsilon(delta))) if accountant.history else 0.0


@functools.cache
def noise_for(epsilon: float, delta: float, sample_rate: float, steps: int) -> float:
    with _quietly():
        return get_noise_multiplier(
            target_epsilon=epsilon, target_delta=delta, sample_rate=sample_rate, steps=steps, accountant="prv"
        )


def steps_within(epsilon: float, delta: float, history: list[Steps], wanted: Steps) -> int:
    """How many of the `wanted` steps the budget has room for, after the `history`."""

    def exceeds(number: int) -> bool:
        return not epsilon_of([*history, wanted._replace(number=number)], delta) <= epsilon

    return bisect.bisect_left(range(1, wanted.number), True, key=exceeds) if exceeds(wanted.number) else wanted.number
