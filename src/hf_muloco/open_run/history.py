"""An open run's past as its store tells it: the rounds, the orders and the evaluations. No seat is needed."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from hf_muloco.open_run.protocol import evaluations as stored
from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.evaluations import Evaluation
from hf_muloco.open_run.protocol.records import LogEntry
from hf_muloco.open_run.protocol.standing import OrdersInForce
from hf_muloco.open_run.storage.client import Store


@dataclass(frozen=True)
class Evaluated(Evaluation):
    """The writer's evaluation of one step, or the mean of the sites'."""

    sites: list[Evaluation] = field(default_factory=list)

    @classmethod
    def of(cls, sites: list[Evaluation]) -> "Evaluated":
        first, names = sites[0], ", ".join(each.name for each in sites)
        return cls(first.round, first.step, names, stored.mean_metrics(sites), data=first.data, sites=sites)


def decisions(store: Store, newest: int = 0) -> list[LogEntry]:
    """All entries of the log, or the `newest` few. Orders and abandoned rounds are among them."""
    return records.read_all(store, list(map(records.log_key, records.numbered(store, "log")[-newest:])), LogEntry)


def current_rounds(entries: Sequence[LogEntry]) -> list[LogEntry]:
    """The outer steps among `entries` that have led to the weights of the last."""
    return [each for each in entries if each.is_outer_step and not entries[-1].standing.abandons(each.round)]


def evaluations(store: Store, newest: int = 0, standing: OrdersInForce | None = None) -> list[Evaluated]:
    """All, or the `newest` few, but for those that a rewind has abandoned. `standing` is the run's, if it is known."""
    standing = standing or records.newest_entry(store).standing
    listed = (key for key, *_ in store.list("evaluations") if stored.EVALUATION_KEY.fullmatch(key))
    keys = [key for key in listed if not standing.abandons(records.round_of(key) or 0)]
    numbers = set(sorted({records.round_of(key) or 0 for key in keys})[-newest:])
    found = stored.read_sites(store, (key for key in keys if records.round_of(key) in numbers))
    return [Evaluated.of(list(sites)) for _, sites in itertools.groupby(found, lambda each: each.step)]


def on_data(evaluated: Sequence[Evaluated], data: str | None = None) -> list[Evaluated]:
    """Without those that a writer is known to have made on other validation data. By default, than the newest's."""
    data = evaluated[-1].data if evaluated and data is None else data
    return [each for each in evaluated if not data or each.data in ("", data)]


def as_log_history(rounds: Sequence[LogEntry], evaluated: Sequence[Evaluated]) -> list[dict[str, Any]]:
    """In the form of `Trainer`'s. The seconds are those of training: in each round, the slowest worker's."""
    entries: list[dict[str, Any]] = [each.metrics | {"step": each.step} for each in on_data(evaluated)]
    seconds = 0.0
    for each in rounds:
        seconds += max((delta.seconds for delta in each.deltas), default=0.0)
        if each.loss is not None:
            entries.append({"step": each.step, "loss": each.loss, "tokens": each.tokens, "seconds": seconds})
    return sorted(entries, key=lambda entry: entry["step"])


def latest_by_site(evaluated: Sequence[Evaluated]) -> dict[str, dict[str, Any]]:
    latest = {site.name: site for each in evaluated for site in each.sites}
    return {
        name: {"step": site.step, "examples": max(site.examples.values(), default=0), "metrics": site.metrics}
        for name, site in sorted(latest.items())
    }
