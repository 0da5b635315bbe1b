"""What the first rank of a worker knows of its run, for the parts that speak to the store."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hf_muloco.diloco.config import SAFEGUARDS, DiLoCoConfig
from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.nodes import Nodes
from hf_muloco.open_run.protocol.records import LogEntry
from hf_muloco.open_run.protocol.seats import OwnSeat
from hf_muloco.open_run.protocol.timetable import Timetable
from hf_muloco.open_run.protocol.wire import Wire
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError

# Someone who waits looks again after this share of the time waited so far, within these bounds.
POLL_SHARE, SHORTEST_POLL, LONGEST_POLL = 0.25, 0.01, 2.0
# A wait of minutes, as for more workers or the end of a pause, backs off further.
IDLE_SHARE, LONGEST_IDLE_POLL = 0.05, 10.0
# Another worker needs a few requests to bring any news, so looking more often than that finds none.
POLL_LATENCIES, LONGEST_FIRST_POLL = 3, 0.5


def poll_seconds(store: Store, since: float) -> float:
    """Between two looks at the store: longer, the longer that nothing has happened."""
    waited = store.threads.now() - since
    least = max(SHORTEST_POLL, min(POLL_LATENCIES * store.latency, LONGEST_FIRST_POLL))
    return max(least, min(POLL_SHARE * waited, LONGEST_POLL), min(IDLE_SHARE * waited, LONGEST_IDLE_POLL))


@dataclass(frozen=True)
class Rules:
    """A worker's own settings. They may differ between workers, and after a restart."""

    name: str
    min_workers: int = 1
    worker_timeout: float = 60.0
    straggler_patience: float = 0.1
    #: See `Delta.duties`.
    duties: int = 0
    #: The sequences in one of its steps. 0 until it is known.
    batch: int = 1
    #: See `Delta.weight` and `Delta.own_data`.
    weight: float = 1.0
    own_data: bool = False
    #: The run's `SAFEGUARDS`, which all workers have in common.
    snapshot_steps: int = DiLoCoConfig.snapshot_steps
    kept_snapshots: int = DiLoCoConfig.kept_snapshots
    guard_members: bool = True
    pause_on_divergence: bool = True

    def amended(self, settings: Mapping[str, Any], seats: int) -> "Rules":
        rules = replace(self, **{name: settings[name] for name in ("min_workers", *SAFEGUARDS) if name in settings})
        return replace(rules, min_workers=min(rules.min_workers, seats))


@dataclass
class Reader:
    """Enough to follow the log, without a seat."""

    store: Store
    timetable: Timetable
    #: One for each fragment.
    wires: Sequence[Wire]
    nodes: Nodes

    def decision(self, number: int) -> LogEntry | None:
        found = records.read(self.store, records.log_key(number), LogEntry) if number else LogEntry()
        if found and number and not self.fits(found, number):
            raise DamagedError(f"{records.log_key(number)} is not a decision for that round")
        return found

    def is_decided(self, number: int) -> bool:
        return self.store.exists(records.log_key(number))

    def fits(self, decision: LogEntry, number: int) -> bool:
        if decision.order:
            return (decision.round, decision.point, decision.deltas) == (number, decision.standing.origin, [])
        timetable = self.timetable.under(decision.standing)
        if decision.ends_run:
            return (decision.round, decision.step, decision.deltas) == (number, timetable.step(number - 1), [])
        weighted = all(delta.claim > 0 and delta.norm is not None for delta in decision.deltas)
        found = (decision.round, decision.step, decision.fragment)
        return (
            weighted
            and number <= timetable.last
            and found == (number, timetable.step(number), timetable.fragment(number))
        )

    def poll_seconds(self, since: float) -> float:
        return poll_seconds(self.store, since)

    def pause(self, since: float) -> None:
        self.store.sleep(self.poll_seconds(since))


@dataclass
class Member(Reader):
    seat: OwnSeat
    rules: Rules
    #: What a delta is compared with in a first round that has no other.
    weights_norm: float = 0.0
    leaving: bool = False
    #: Whether its latest snapshot could not wait on disk, failed, or is long overdue.
    snapshot_failed: bool = False
