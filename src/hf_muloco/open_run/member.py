"""What the first rank of a worker knows of its run, and what it sees of a round's inbox."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hf_muloco.errors import DamagedError
from hf_muloco.open_run import log
from hf_muloco.open_run.heartbeat import OwnSeat
from hf_muloco.open_run.nodes import Nodes
from hf_muloco.open_run.transfer import Wire
from hf_muloco.protocol import records
from hf_muloco.protocol.liveness import Holder, Rules
from hf_muloco.protocol.records import Delta, Fault, LogEntry
from hf_muloco.protocol.timetable import Timetable
from hf_muloco.store.client import Store

# What the first rank of a worker knows of its run, for the parts that speak to the store.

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


@dataclass
class Reader:
    """Enough to follow the log, without a seat."""

    store: Store
    timetable: Timetable
    #: One for each fragment.
    wires: Sequence[Wire]
    nodes: Nodes

    def decision(self, number: int) -> LogEntry | None:
        found = log.read(self.store, records.log_key(number), LogEntry) if number else LogEntry()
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


# What has been handed in for a round, as one listing shows it.

HEADER_KEY = re.compile(r"inbox/\d+/(\d+)-(\d+)-(whole|short)\.json")
PROPOSAL_KEY = re.compile(r"inbox/\d+/proposal-(\d+)\.json")


class Header(NamedTuple):
    """It is written last, so it says that all parts of a delta are there."""

    seat: int
    term: int
    #: Whether the worker took every step of the round.
    whole: bool
    key: str
    written: float

    def read(self, store: Store, name: str) -> Delta | Fault:
        try:
            delta = log.read(store, self.key, Delta)
        except DamagedError as error:
            return Fault(self.seat, self.term, name, str(error))
        if delta is None or (delta.seat, delta.term) != (self.seat, self.term):
            return Fault(self.seat, self.term, name, f"{self.key} is missing, or is another worker's")
        return delta if delta.weight > 0 else Fault(self.seat, self.term, name, "its weight is not above 0")


class Inbox:
    def __init__(self, store: Store, number: int) -> None:
        entries = sorted(store.list(f"inbox/{number:08d}"))
        self.headers = [
            Header(int(found[1]), int(found[2]), found[3] == "whole", key, modified)
            for key, _, modified in entries
            if (found := HEADER_KEY.fullmatch(key))
        ]
        attempts = [int(found[1]) for key, *_ in entries if (found := PROPOSAL_KEY.fullmatch(key))]
        #: That of the newest proposal. Once there is one, no more deltas are taken.
        self.attempt = max(attempts, default=None)

    def by_seat(self, holders: Mapping[int, Holder]) -> dict[int, Header]:
        """The header that may count for each seat. List `holders` after the inbox, or a takeover could be missed."""
        valid = (h for h in self.headers if h.seat in holders and holders[h.seat].accepts(h.term, h.written))
        return {header.seat: header for header in sorted(valid)}
