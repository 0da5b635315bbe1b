"""Write and read a run's records in its store, and tell its past from them. No seat is needed."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hf_muloco import upgrade
from hf_muloco.errors import DamagedError
from hf_muloco.protocol import records
from hf_muloco.protocol.evaluations import EVALUATION_KEY, RANKING_KEY, Evaluation, Ranking, mean_metrics, ranking_key
from hf_muloco.protocol.records import PAGED, LogEntry, OrdersInForce, as_json, log_key, typed
from hf_muloco.store.client import Store

Record = TypeVar("Record")


# Keep the log's entries small: of a list that every entry hands on, the older items are stored once, in pages.

PAGE_KEY = re.compile(r"pages/[0-9a-f]{32}\.json")
# The newest items still change, as when a pin gets a later snapshot, so they stay in the entry.
PAGE_ITEMS, NEWEST_ITEMS = 16, 8


def paged(store: Store, items: list[Any]) -> list[Any] | dict[str, Any]:
    """A short list as it is. Of a long one, the last `items` and the key of the page `before` them."""
    before, starts = None, range(0, len(items) - NEWEST_ITEMS - PAGE_ITEMS + 1, PAGE_ITEMS)
    for start in starts:
        page = {"before": before, "items": items[start : start + PAGE_ITEMS]}
        if (before := _key_of(store, page)) not in store.pages:
            # Whoever writes this key writes the same bytes, so it does not matter who was first.
            store.put_json(before, page)
            store.pages[before] = page
    return {"before": before, "items": items[PAGE_ITEMS * len(starts) :]} if before else items


def unpaged(store: Store, value: object) -> object:
    """The list that `paged` made `value` of."""
    if not isinstance(value, dict):
        return value
    chain = [value]
    while key := chain[-1]["before"]:
        if key not in store.pages:
            page = store.get_json(key) if PAGE_KEY.fullmatch(key) else None
            if page is None or _key_of(store, page) != key:
                raise DamagedError(f"{key} is missing, or is not that page")
            store.pages[key] = page
        chain.append(store.pages[key])
    return [item for page in reversed(chain) for item in page["items"]]


def _key_of(store: Store, page: dict[str, Any]) -> str:
    return f"pages/{store.digest_for_key(json.dumps(page).encode())[:32]}.json"


def numbered(store: Store, folder: str) -> list[int]:
    """The rounds that have a JSON object in `folder`, oldest first."""
    return sorted(int(key[-13:-5]) for key, *_ in store.list(folder) if re.fullmatch(r"\w+/\d{8}\.json", key))


def log_end(store: Store) -> int:
    """The last entry that the log is known to have had. A snapshot is written after its entry, so it proves one."""
    return max([0, *numbered(store, "log"), *numbered(store, "snapshots")])


def read_entry(store: Store, number: int) -> LogEntry:
    """One that the log is known to have had."""
    if (found := read(store, log_key(number), LogEntry) if number else LogEntry()) is None:
        raise DamagedError(f"{log_key(number)} is missing")
    return found


def newest_entry(store: Store) -> LogEntry:
    """The newest of the log that can be read, or the start of the run. `log_end` says whether it is the last."""
    found = (read_all(store, [log_key(number)], LogEntry) for number in reversed(numbered(store, "log")))
    return next((readable[0] for readable in found if readable), LogEntry())


def write(store: Store, key: str, record: object) -> bool:
    """Create-if-absent."""
    content = as_json(record)
    for section, name in PAGED if isinstance(record, LogEntry) else ():
        content[section][name] = paged(store, content[section][name])
    return store.put_json(key, content)


def read(store: Store, key: str, kind: type[Record]) -> Record | None:
    content = store.get_json(key)
    try:
        content = upgrade.log_entry(content) if content and kind is LogEntry else content
        for section, name in PAGED:
            if content and section in content:
                content[section][name] = unpaged(store, content[section][name])
        return None if content is None else typed(content, kind)
    except (TypeError, KeyError, AttributeError, OverflowError):
        raise DamagedError(f"{key} is not a well-formed {kind.__name__.lower()}") from None


def read_all(store: Store, keys: Sequence[str], kind: type[Record]) -> list[Record]:
    """Those that are there and whole, in order."""

    def read_if_whole(key: str) -> Record | None:
        with contextlib.suppress(DamagedError):
            return read(store, key, kind)
        return None

    return [record for record in store.threads.map(read_if_whole, keys) if record is not None]


def read_sites(store: Store, keys: Iterable[str]) -> list[Evaluation]:
    """The evaluations that can be read under `keys`. If a site has made one step's twice, the first."""
    found = read_all(store, sorted(filter(EVALUATION_KEY.fullmatch, keys)), Evaluation)
    return list({(evaluation.step, evaluation.name): evaluation for evaluation in reversed(found)}.values())[::-1]


def newest_ranking(
    store: Store, standing: OrdersInForce, keys: Iterable[str] | None = None, before: float = float("inf")
) -> Ranking:
    """An empty one if there is none. Raises if it is damaged, since an older one may name other weights as the best.

    `keys` are those of a listing that has already been made.
    """
    keys = [key for key, *_ in store.list("evaluations")] if keys is None else keys
    numbers = [int(found[1]) for key in keys if (found := RANKING_KEY.fullmatch(key)) and int(found[1]) < before]
    for number in sorted((number for number in numbers if not standing.abandons(number)), reverse=True):
        if ranking := read(store, ranking_key(number), Ranking):
            return ranking
    return Ranking()


# An open run's past as its store tells it: the rounds, the orders and the evaluations. No seat is needed.


@dataclass(frozen=True)
class Evaluated(Evaluation):
    """The writer's evaluation of one step, or the mean of the sites'."""

    sites: list[Evaluation] = field(default_factory=list)

    @classmethod
    def of(cls, sites: list[Evaluation]) -> "Evaluated":
        first, names = sites[0], ", ".join(site.name for site in sites)
        return cls(first.round, first.step, names, mean_metrics(sites), data=first.data, sites=sites)


def read_entries(store: Store, newest: int = 0) -> list[LogEntry]:
    """All entries of the log, or the `newest` few. Orders and abandoned rounds are among them."""
    return read_all(store, list(map(records.log_key, numbered(store, "log")[-newest:])), LogEntry)


def current_rounds(entries: Sequence[LogEntry]) -> list[LogEntry]:
    """The outer steps among `entries` that have led to the weights of the last."""
    return [entry for entry in entries if entry.is_outer_step and not entries[-1].standing.abandons(entry.round)]


def read_evaluations(store: Store, newest: int = 0, standing: OrdersInForce | None = None) -> list[Evaluated]:
    """All, or the `newest` few, but for those that a rewind has abandoned. `standing` is the run's, if it is known."""
    standing = standing or newest_entry(store).standing
    listed = (key for key, *_ in store.list("evaluations") if EVALUATION_KEY.fullmatch(key))
    keys = [key for key in listed if not standing.abandons(records.round_of(key) or 0)]
    numbers = set(sorted({records.round_of(key) or 0 for key in keys})[-newest:])
    found = read_sites(store, (key for key in keys if records.round_of(key) in numbers))
    return [Evaluated.of(list(sites)) for _, sites in itertools.groupby(found, lambda each: each.step)]


def on_data(evaluated: Sequence[Evaluated], data: str | None = None) -> list[Evaluated]:
    """Without those that a writer is known to have made on other validation data. By default, than the newest's."""
    data = evaluated[-1].data if evaluated and data is None else data
    return [evaluation for evaluation in evaluated if not data or evaluation.data in ("", data)]


def as_log_history(rounds: Sequence[LogEntry], evaluated: Sequence[Evaluated]) -> list[dict[str, Any]]:
    """In the form of `Trainer`'s. The seconds are those of training: in each round, the slowest worker's."""
    entries: list[dict[str, Any]] = [
        evaluation.metrics | {"step": evaluation.step} for evaluation in on_data(evaluated)
    ]
    seconds = 0.0
    for entry in rounds:
        seconds += max((delta.seconds for delta in entry.deltas), default=0.0)
        if entry.loss is not None:
            entries.append({"step": entry.step, "loss": entry.loss, "tokens": entry.tokens, "seconds": seconds})
    return sorted(entries, key=lambda entry: entry["step"])


def latest_by_site(evaluated: Sequence[Evaluated]) -> dict[str, dict[str, Any]]:
    latest = {site.name: site for evaluation in evaluated for site in evaluation.sites}
    return {
        name: {"step": site.step, "examples": max(site.examples.values(), default=0), "metrics": site.metrics}
        for name, site in sorted(latest.items())
    }
