"""The record of what sites have spent of their privacy budgets. Each launch of a site keeps one object.

The records are apart from the log, so no rewind or dropped round touches them. Copies of one are merged by taking the
one with the most steps, so a copy that is lost or out of date takes nothing away.
"""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hf_muloco.errors import DamagedError, StoreError
from hf_muloco.open_run import log
from hf_muloco.open_run.definition import read_fork
from hf_muloco.protocol.records import Spending, as_json, typed
from hf_muloco.store.client import Store, open_store

FOLDER = "privacy"
#: A site's data position has its records too, which puts them into the log and into checkpoints.
IN_POSITION = "privacy"
#: The name of a record that counts for every site, because it is not known whose it was.
ANY_SITE = ""


def merged(records: Iterable[Spending]) -> list[Spending]:
    """One for each launch, oldest first."""
    latest = {record.launch: record for record in sorted(records, key=lambda each: (each.steps, each.is_used_up))}
    return sorted(latest.values(), key=lambda record: (record.serial, record.launch))


def in_positions(positions: Iterable[Mapping[str, Any]]) -> list[Spending]:
    return [record for position in positions for record in typed(position.get(IN_POSITION, []), list[Spending])]


def _record_keys(store: Store, folder: str) -> list[str]:
    return [key for key, *_ in store.list(folder) if key.endswith(".json")]


def read_records(store: Store, folder: str = FOLDER) -> list[Spending]:
    """Raises if one is damaged, since passing over it would refund its steps."""
    keys = _record_keys(store, folder)
    try:
        return merged(filter(None, store.threads.map(lambda key: log.read(store, key, Spending), keys)))
    except DamagedError as error:
        raise StoreError(
            f"What has been spent of a privacy budget is not known: in {store.address}, {error}."
        ) from None


def read_past(store: Store, with_log: bool) -> list[Spending]:
    """What an open run holds apart from its folder of records: from before a fork, and in its log."""
    fork = read_fork(store)
    positions = [delta.position for entry in (log.read_entries(store) if with_log else ()) for delta in entry.deltas]
    positions += [place.position for place in (fork.places if fork else ())]
    return merged([*(fork.spending if fork else ()), *in_positions(positions)])


def by_site(records: Iterable[Spending]) -> dict[str, Spending]:
    """Each site's newest."""
    return dict(sorted({record.name: record for record in merged(records) if record.name != ANY_SITE}.items()))


def read_sites(store: Store) -> dict[str, Spending]:
    """For showing. A damaged record is left out."""
    keys = _record_keys(store, FOLDER)
    past: list[Spending] = []
    with contextlib.suppress(DamagedError):
        past = read_past(store, with_log=False)
    return by_site([*past, *log.read_all(store, keys, Spending)])


def read_folder(output_dir: Path) -> list[Spending]:
    """For showing: the newest record of each worker of a fixed run that writes to this folder."""
    found = read_sites(open_store(str(output_dir))) if (output_dir / FOLDER).is_dir() else {}
    return list(found.values())


def describe(record: Spending) -> dict[str, Any]:
    """As `status` and the logs name them."""
    return {
        "dp_epsilon": record.epsilon,
        "dp_delta": record.delta,
        "dp_epsilon_spent": record.epsilon_spent,
        "dp_noise_multiplier": record.noise_multiplier,
        "is_used_up": record.is_used_up,
    }


def describe_for_card(sites: Iterable[Spending]) -> str:
    """It names no site."""
    budgets = [
        f"epsilon {record.epsilon_spent:.2f} spent of {record.epsilon:g} at delta {record.delta:.2g}, with noise "
        f"multiplier {record.noise_multiplier:.2f}"
        for record in sites
    ]
    return (
        f"{len(budgets)} worker(s) had a budget for each example, and any others had none: {'; '.join(budgets)}"
        if budgets
        else ""
    )


@dataclass
class Ledger:
    """One site's records, in all the `stores` that keep them."""

    name: str
    stores: Sequence[Store]
    #: The ids of this run and of those that it comes from. Records of any other run do not count.
    runs: set[str]
    #: Records that were found elsewhere. They count whatever their run.
    known: list[Spending] = field(default_factory=list)

    def read(self) -> list[Spending]:
        stored = [record for store in self.stores for record in read_records(store, self._folder(store))]
        if stranger := next((record for record in stored if record.name != self.name), None):
            raise StoreError(f"A record of the privacy budget of {self.name} has been replaced by {stranger.name}.")
        counted = [record for record in self.known if record.name in (self.name, ANY_SITE)]
        self.runs.update(run for record in counted for run in record.runs)
        self.known = merged([*counted, *(record for record in stored if not self.runs.isdisjoint(record.runs))])
        self.runs.update(run for record in self.known for run in record.runs)
        return self.known

    def write(self, record: Spending) -> None:
        for store in self.stores:
            store.put_json(f"{self._folder(store)}/{record.launch}.json", as_json(record), overwrite=True)

    def _folder(self, store: Store) -> str:
        return f"{FOLDER}/{store.digest_for_key(self.name.encode())[:16]}"
