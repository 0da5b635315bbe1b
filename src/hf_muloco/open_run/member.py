"""What the first rank of a worker knows of its run, and what it sees of a round's inbox."""

from collections.abc import Sequence
from dataclasses import dataclass

from hf_muloco.errors import DamagedError
from hf_muloco.open_run import log
from hf_muloco.open_run.heartbeat import OwnSeat
from hf_muloco.open_run.nodes import Nodes
from hf_muloco.open_run.transfer import Wire
from hf_muloco.protocol import records
from hf_muloco.protocol.liveness import Rules
from hf_muloco.protocol.records import Delta, Fault, LogEntry
from hf_muloco.protocol.round import Header, Inbox
from hf_muloco.protocol.timetable import Timetable
from hf_muloco.store.client import Store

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

    def read_entry(self, number: int) -> LogEntry | None:
        found = log.read(self.store, records.log_key(number), LogEntry) if number else LogEntry()
        if found and number and not self.timetable.fits(found, number):
            raise DamagedError(f"{records.log_key(number)} does not belong at that place in the log")
        return found

    def is_decided(self, number: int) -> bool:
        return self.store.exists(records.log_key(number))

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


def read_inbox(store: Store, number: int) -> Inbox:
    return Inbox.of(store.list(f"inbox/{number:08d}"))


def read_delta(store: Store, header: Header, name: str) -> Delta | Fault:
    """What the header of the worker `name` says, or why it cannot count."""
    try:
        delta = log.read(store, header.key, Delta)
    except DamagedError as error:
        return Fault(header.seat, header.term, name, str(error))
    if delta is None or (delta.seat, delta.term) != (header.seat, header.term):
        return Fault(header.seat, header.term, name, f"{header.key} is missing, or is another worker's")
    return delta if delta.weight > 0 else Fault(header.seat, header.term, name, "its weight is not above 0")
