"""An open run as its store tells it: the rounds, the evaluations, and how it stands now. No seat is needed."""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.definition import require_run, timetable_of
from hf_muloco.open_run.protocol.records import Decision
from hf_muloco.open_run.protocol.seats import Holder, Seats
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError, StoreError

Record = TypeVar("Record")
# A worker's speed and share are taken over this many rounds.
RECENT_ROUNDS = 10
WATCH_SECONDS = 0.5


@dataclass(frozen=True)
class Evaluation:
    """Of the global weights after `round`, by the writer `name`."""

    round: int
    step: int
    name: str
    metrics: dict[str, float]


def _readable(store: Store, keys: Sequence[str], kind: type[Record]) -> list[Record]:
    def read(key: str) -> Record | None:
        with contextlib.suppress(DamagedError):
            return records.read(store, key, kind)
        return None

    return [each for each in store.threads.map(read, keys) if each is not None]


def decisions(store: Store, newest: int = 0) -> list[Decision]:
    """All, or the `newest` few."""
    return _readable(store, list(map(records.log_key, records.numbered(store, "log")[-newest:])), Decision)


def evaluations(store: Store, newest: int = 0) -> list[Evaluation]:
    numbers = records.numbered(store, "evaluations")[-newest:]
    return _readable(store, list(map(records.evaluation_key, numbers)), Evaluation)


def as_log_history(rounds: Sequence[Decision], evaluated: Sequence[Evaluation]) -> list[dict[str, Any]]:
    """In the form of `Trainer`'s. The seconds are those of training: in each round, the slowest worker's."""
    entries: list[dict[str, Any]] = [each.metrics | {"step": each.step} for each in evaluated]
    seconds = 0.0
    for each in rounds:
        seconds += max((delta.seconds for delta in each.deltas), default=0.0)
        if each.loss is not None:
            entries.append({"step": each.step, "loss": each.loss, "tokens": each.tokens, "seconds": seconds})
    return sorted(entries, key=lambda entry: entry["step"])


class Status:
    """Reads how the run stands, as often as it is asked."""

    def __init__(self, store: Store) -> None:
        run = require_run(store)
        self.store = store
        self.timetable = timetable_of(run)
        self.seats = Seats(store, run["settings"]["num_workers"])
        try:
            self.seats.set_clock(store.probe())
        except StoreError:
            # With keys that may only read, this machine's clock has to do.
            self.seats.set_clock(time.time())

    def read(self) -> dict[str, Any]:
        recent, holders = decisions(self.store, RECENT_ROUNDS), self.seats.view()
        # Where heartbeats lie in the future, only watching for a few heartbeats tells whether they still come.
        while any(h.clock_offset > 0 and h.is_there and not self.seats.has_shown_life(h) for h in holders.values()):
            self.store.sleep(WATCH_SECONDS)
            holders = self.seats.view()
        last, evaluated = recent[-1] if recent else Decision(), evaluations(self.store, 1)
        workers = [_worker(holder, recent) for _, holder in sorted(holders.items())]
        there, finished = any(holder.is_there for holder in holders.values()), last.round == self.timetable.last
        return {
            "state": "finished" if finished else "running" if there else "paused",
            "step": last.step,
            "max_steps": self.timetable.max_steps,
            "round": last.round,
            "tokens": last.tokens,
            "loss": next((each.loss for each in recent[::-1] if each.loss is not None), None),
            "eval_loss": evaluated[0].metrics.get("eval_loss") if evaluated else None,
            "eval_step": evaluated[0].step if evaluated else None,
            "snapshot_step": max(map(self.timetable.step, records.numbered(self.store, "snapshots")), default=None),
            "seats": self.seats.count,
            "workers": workers,
            "left_out": [
                {"step": each.step, "name": fault.name, "reason": fault.reason}
                for each in recent
                for fault in each.left_out
            ],
        }


def _worker(holder: Holder, recent: Sequence[Decision]) -> dict[str, Any]:
    deltas = [delta for each in recent for delta in each.deltas]
    own = [delta for delta in deltas if (delta.seat, delta.name) == (holder.seat, holder.claim.name)]
    seconds, total = sum(delta.seconds for delta in own), sum(delta.sequences for delta in deltas)
    is_writer = bool(recent) and recent[-1].writer == holder.seat and recent[-1].counts(holder.seat, holder.term)
    return {
        "seat": holder.seat,
        "name": holder.claim.name,
        "state": holder.state,
        "writer": is_writer and holder.is_there,
        "ranks": holder.claim.ranks,
        "tokens_per_second": sum(delta.tokens for delta in own) / seconds
        if seconds and any(delta.tokens for delta in own)
        else None,
        "share": sum(delta.sequences for delta in own) / total if total else 0.0,
        "seconds_since_seen": round(holder.silence, 1),
        "problems": list(holder.problems.values()),
    }
