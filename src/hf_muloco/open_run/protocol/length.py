"""The length of a run that is given in epochs: what the largest of its first `min_workers` sites needs."""

import itertools
import logging
import math
from dataclasses import dataclass

from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.definition import LENGTH_KEY
from hf_muloco.open_run.protocol.member import poll_seconds
from hf_muloco.open_run.protocol.round import WARNING_SECONDS
from hf_muloco.open_run.storage.client import Store

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Size:
    """The steps of one pass over a site's data."""

    name: str
    steps_per_epoch: int


@dataclass(frozen=True)
class Length:
    steps_per_epoch: int
    max_steps: int

    @classmethod
    def of(cls, steps_per_epoch: int, epochs: float) -> "Length":
        return cls(steps_per_epoch, math.ceil(epochs * steps_per_epoch))


def size_key(place: int) -> str:
    return f"sizes/{place:08d}.json"


def read_sizes(store: Store) -> list[Size]:
    """In the order in which the sites came."""
    return records.read_all(store, list(map(size_key, records.numbered(store, "sizes"))), Size)


def settle_length(store: Store, own: Size, epochs: float, min_workers: int) -> Length:
    """Say how large this site is, and wait until `min_workers` have, unless the length is settled already."""
    began, warned = store.threads.now(), -math.inf
    while (length := records.read(store, LENGTH_KEY, Length)) is None:
        sizes = read_sizes(store)
        # A site that has come back with other data counts once, with its latest size.
        latest = {size.name: size for size in sizes}
        if latest.get(own.name) != own:
            next(place for place in itertools.count(len(sizes)) if records.write(store, size_key(place), own))
            continue
        if len(latest) >= min_workers:
            largest = max(size.steps_per_epoch for size in list(latest.values())[:min_workers])
            records.write(store, LENGTH_KEY, Length.of(largest, epochs))
        elif store.threads.now() - warned >= WARNING_SECONDS:
            warned = store.threads.now()
            message = "The run's length follows from the data of its first min_workers=%d sites. Waiting for %d more."
            logger.warning(message, min_workers, min_workers - len(latest))
        store.sleep(poll_seconds(store, began))
    return length
