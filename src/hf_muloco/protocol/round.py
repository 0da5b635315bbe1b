"""How a round is closed: what a waiting worker does next, and which deltas it then proposes.

`open_run/round.py` looks at the store, asks `next_action`, and does what that says.
"""

import enum
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hf_muloco.protocol import orders, outliers
from hf_muloco.protocol.liveness import Holder, Rules, required_step_fraction
from hf_muloco.protocol.records import PROPOSAL_KEY, Delta, Fault, LogEntry
from hf_muloco.protocol.timetable import Timetable

HEADER_KEY = re.compile(r"inbox/\d+/(\d+)-(\d+)-(whole|short)\.json")
# While nothing else changes, the seats are read this many times in a heartbeat.
LOOKS_PER_HEARTBEAT = 2


class Header(NamedTuple):
    """A worker writes it last, so it says that all parts of that worker's delta are there."""

    seat: int
    term: int
    #: Whether the worker took every step of the round.
    whole: bool
    key: str
    written: float


class Inbox(NamedTuple):
    """What has been handed in for a round, as one listing shows it."""

    headers: list[Header]
    #: That of the newest proposal. Once there is one, no more deltas are taken.
    attempt: int | None = None

    @classmethod
    def of(cls, listing: Iterable[tuple[str, int, float]]) -> "Inbox":
        objects = sorted(listing)
        headers = [
            Header(int(found[1]), int(found[2]), found[3] == "whole", key, modified)
            for key, _, modified in objects
            if (found := HEADER_KEY.fullmatch(key))
        ]
        attempts = [int(found[1]) for key, *_ in objects if (found := PROPOSAL_KEY.fullmatch(key))]
        return cls(headers, max(attempts, default=None))

    def by_seat(self, holders: Mapping[int, Holder]) -> dict[int, Header]:
        """The header that may count for each seat. List `holders` after the inbox, or a takeover could be missed."""
        valid = (h for h in self.headers if h.seat in holders and holders[h.seat].accepts(h.term, h.written))
        return {header.seat: header for header in sorted(valid)}


@dataclass(frozen=True)
class View:
    """What a waiting worker has seen of the store."""

    inbox: Inbox
    holders: dict[int, Holder]
    #: Whether the inbox has changed since the look before, and whether the seats were read after it was listed.
    has_news: bool = False
    is_fresh: bool = False
    #: The seconds since the seats were read.
    seats_age: float = math.inf
    #: False for a while after an outage of the store, when a silent worker may only have been cut off too.
    is_steady: bool = True
    #: The seconds that another worker needs to read all headers and to write a proposal.
    proposing_seconds: float = 0.0
    #: Whether this worker is leaving the run, and so waits for nobody.
    is_leaving: bool = False

    @property
    def handed_in(self) -> dict[int, Header]:
        return self.inbox.by_seat(self.holders)


@dataclass(frozen=True)
class Waiting:
    """A worker that has done its part of a round, and waits for a proposal."""

    seat: int
    rules: Rules
    #: How long it trained for this round, and how often it shows that it is alive.
    trained_seconds: float
    heartbeat_seconds: float
    #: When `min_workers` had handed in, and when nobody was left to wait for.
    enough_since: float = math.inf
    ready_since: float = math.inf


class Action(enum.Enum):
    WAIT = enum.auto()
    READ_SEATS = enum.auto()
    PROPOSE = enum.auto()
    #: There is a proposal, whose mean is to be made.
    CARRY_OUT = enum.auto()
    GIVE_UP = enum.auto()


def next_action(state: Waiting, view: View, now: float) -> tuple[Waiting, Action]:
    if view.inbox.attempt is not None:
        return state, Action.CARRY_OUT
    if not view.is_fresh and _are_seats_stale(state, view):
        return state, Action.READ_SEATS
    handed = view.handed_in
    if has_enough := len(handed) >= state.rules.min_workers:
        state = replace(state, enough_since=min(state.enough_since, now))
    if not has_enough or awaited(state, view, now):
        return state, Action.GIVE_UP if view.is_leaving else Action.WAIT
    # The last to hand in proposes. The others leave it the time for that, since a contended write can be slow.
    last = max(handed.values(), key=lambda header: (header.written, header.seat))
    is_overdue = now - state.ready_since >= min(view.proposing_seconds, state.rules.worker_timeout / 2)
    if not (view.is_leaving or state.seat == last.seat or is_overdue):
        return replace(state, ready_since=min(state.ready_since, now)), Action.WAIT
    # A proposal follows only a fresh look at the seats, or it could count a worker whose seat was taken.
    return state, Action.PROPOSE if view.is_fresh else Action.READ_SEATS


def _are_seats_stale(state: Waiting, view: View) -> bool:
    holders = view.holders
    has_stranger = any(h.seat not in holders or h.term > holders[h.seat].term for h in view.inbox.headers)
    is_due = view.seats_age >= state.heartbeat_seconds / LOOKS_PER_HEARTBEAT
    return is_due or view.is_leaving or (view.has_news and has_stranger)


def awaited(state: Waiting, view: View, now: float) -> list[Holder]:
    """Who is still waited for, once `min_workers` have handed in."""
    rules, handed = state.rules, view.handed_in
    finished = [seat for seat, header in handed.items() if header.whole]
    needs_tokens = required_step_fraction(view.holders, finished, rules.straggler_patience, rules.batch) > 0
    by_state = {
        "training": True,
        "away": now - state.enough_since < rules.straggler_patience * state.trained_seconds,
        "silent": not view.is_steady,
    }
    others = (holder for seat, holder in view.holders.items() if seat not in handed and seat != state.seat)
    return [holder for holder in others if by_state.get(holder.state) or (needs_tokens and holder.is_expected)]


@dataclass(frozen=True)
class Proposer:
    """Works out the entry that follows `previous`. Every worker gets the same one from the same deltas."""

    previous: LogEntry
    timetable: Timetable
    rules: Rules
    seats: int
    #: What a delta is compared with in a first round that has no other.
    weights_norm: float

    def propose(self, attempt: int, found: Sequence[Delta | Fault], holders: Mapping[int, Holder]) -> LogEntry:
        """`found` has what each header in the inbox says, or why it cannot be read."""
        previous, timetable, number = self.previous, self.timetable, self.previous.round + 1
        usual = outliers.usual_norm(previous, timetable.fragment(number)) * timetable.growth(number)
        sent = [delta for delta in found if isinstance(delta, Delta) and delta.name not in previous.standing.evicted]
        sent = outliers.with_explained_norms(sent, self.weights_norm)
        finite, faults = outliers.reject_outliers(sent, usual, self.weights_norm)
        judged = outliers.judge(finite, previous, usual, self.rules.guard_members)
        faults += [*judged.left_out, *(fault for fault in found if isinstance(fault, Fault))]
        able = {(seat, holder.term) for seat, holder in holders.items() if holder.can_upload}
        present = [delta.seat for delta in found if (delta.seat, delta.term) in able]
        return self._entry(attempt, judged._replace(left_out=faults), present)

    def without(self, proposal: LogEntry, faults: list[Fault]) -> LogEntry:
        """The attempt after a `proposal` whose mean could not be made, without the deltas that are to blame."""
        deltas = [delta for delta in proposal.deltas if all(delta.seat != fault.seat for fault in faults)]
        judged = outliers.Judgement(deltas, proposal.left_out + faults, proposal.conduct)
        return self._entry(proposal.attempt + 1, judged, proposal.reducers)

    def _entry(self, attempt: int, judged: outliers.Judgement, present: list[int]) -> LogEntry:
        proposal = outliers.propose(self.previous, self.timetable, attempt, judged.deltas, judged.left_out, present)
        proposal = replace(proposal, conduct=judged.conduct)
        return orders.complete_round(self.previous, proposal, self.timetable, self.rules, self.seats)
