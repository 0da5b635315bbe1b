"""One worker's part in deciding one round. Any worker can take any of these steps, and the first to write wins.

Hand in a delta; wait for the others; propose which deltas count; make their mean; write the entry to the log. The
mean is whole and checked before the entry is written, so a decided round can always be applied.
"""

import functools
import logging
import math
from collections.abc import Mapping
from dataclasses import replace

from hf_muloco.errors import DamagedError, StoreError
from hf_muloco.open_run import log, transfer
from hf_muloco.open_run.averaging import Averaging, Result, UnusableError
from hf_muloco.open_run.member import POLL_LATENCIES, Member, read_delta, read_inbox
from hf_muloco.protocol import records
from hf_muloco.protocol.liveness import Holder
from hf_muloco.protocol.records import Delta, Fault, LogEntry
from hf_muloco.protocol.round import Action, Header, Inbox, Proposer, View, Waiting, awaited, next_action
from hf_muloco.store.threads import PARALLEL_REQUESTS, Task

logger = logging.getLogger(__name__)
# One worker writes an object at once, and the others only after this long: a contended create can be slow.
COURTESY_SECONDS = 0.3
WARNING_SECONDS = 60.0
# Proposals that may fail without a delta being to blame.
MAX_RETRIES = 20


class Round:
    """The round after `previous`. With `sends`, this worker is uploading a delta for it.

    If an order has taken the number of an `earlier` round, the delta is the one that was sent for that.
    """

    def __init__(self, member: Member, previous: LogEntry, sends: bool, earlier: "Round | None" = None) -> None:
        self.member = member
        self.previous = previous
        self.number = previous.round + 1
        self.store = member.store
        self.threads = member.store.threads
        self.seat = member.seat
        #: The seat that this worker had when the round began.
        self.own = self.seat.held[0] if self.seat.held else -1
        self.averaging: Averaging = Averaging(member, self.number, earlier.averaging.transfer if earlier else None)
        #: Set once this worker's header is in the store, or never will be.
        self.handed_in = self.threads.event()
        self._header: Task[None] | None = None
        self._delta: tuple[Delta, bool, bytes] | None = None
        self._sends = sends
        self._seconds = 0.0
        self._warned = -math.inf
        self._absent: set[int] = set()
        self._absent_looked = -math.inf

    def hand_in(self, delta: Delta, whole: bool, changed_buffers: bytes) -> None:
        """Write the header in the background, once all parts and the buffers are uploaded."""

        def job() -> None:
            try:
                if changed_buffers:
                    transfer.write_buffers(
                        self.store, records.buffers_key(self.number, delta.seat, delta.term), changed_buffers
                    )
                checksums = self.averaging.finish_upload()
                complete = replace(delta, checksums=checksums, changed_buffer_bytes=len(changed_buffers))
                if self.seat.holds(self.seat.view()):
                    log.write(self.store, records.header_key(self.number, delta.seat, delta.term, whole), complete)
                else:
                    # Even if that listing was wrong: this term's parts are written, and must not be written again.
                    self.seat.invalidate_claim()
            finally:
                self.handed_in.set()

        self._delta = (delta, whole, changed_buffers)
        self._seconds = delta.seconds
        self._header = self.threads.spawn(job)

    def hand_in_again(self, earlier: "Round") -> None:
        """What was sent for a round whose number an order has taken."""
        assert earlier._delta is not None
        delta = earlier._delta[0]
        for part in earlier.averaging.uploaded:
            self.averaging.upload(part, delta.seat, delta.term)
        self.hand_in(*earlier._delta)

    def settle(self) -> Result | None:
        """See the round decided. None if this worker has lost its seat, or is leaving before the round is complete.

        Raises `DamagedError` if it was decided, and what it needs is no longer there.
        """
        attempt, retries = self._await_proposal(), 0
        while attempt is not None:
            proposal = None
            try:
                proposal = self._read_proposal(attempt)
                is_overtaken = functools.partial(self._is_overtaken, attempt)
                means = self.averaging.carry_out(proposal, self.own, is_overtaken, self._absent_seats)
                if means is not None:
                    entry = self._decide(replace(proposal, means=means, pseudogradient_norm=self.averaging.norm))
                    return self.averaging.result(entry) if entry else None
            except UnusableError as error:
                if self.member.is_decided(self.number) or self._has_lost_seat(self.seat.view()):
                    break
                retries += not error.faults
                if retries > MAX_RETRIES:
                    message = f"The store {self.store.address} keeps damaging the mean of step {self._step}."
                    raise StoreError(message) from None
                self._propose_again(attempt, proposal, error.faults)
                attempt += 1
            if self.member.is_decided(self.number):
                break
            # A sealed store does not list a false proposal, although that takes up its number.
            newest = read_inbox(self.store, self.number).attempt
            attempt = attempt if proposal is None and (newest or 0) < attempt else newest
        entry = self.member.read_entry(self.number)
        return self.averaging.result(entry) if entry else None

    def _await_upload(self) -> None:
        since = self.threads.now()
        while self._sends and not self.handed_in.wait(self.averaging.poll_seconds(since)):
            self.store.sleep(0)
            if self.averaging.prefetch(self.own):
                since = self.threads.now()
        if self._header:
            self._header.result()

    def _await_proposal(self) -> int | None:
        """The attempt to carry out. None if there is nothing to do but look at the log."""
        self._await_upload()
        member = self.member
        state = Waiting(self.own, member.rules, self._seconds, self.seat.heartbeat_seconds)
        view, action = View(Inbox([]), {}), Action.WAIT
        began = changed = self.threads.now()
        seats_read = -math.inf
        while True:
            if action is Action.READ_SEATS:
                seats_read = self.threads.now()
                view = replace(view, holders=self.seat.view(), is_fresh=True)
                if self._has_lost_seat(view.holders) or (not view.has_news and member.is_decided(self.number)):
                    return None
            else:
                inbox = read_inbox(self.store, self.number)
                view = replace(view, inbox=inbox, has_news=inbox != view.inbox, is_fresh=False)
            now = self.threads.now()
            requests = len(view.handed_in) / PARALLEL_REQUESTS + POLL_LATENCIES
            view = replace(
                view,
                seats_age=now - seats_read,
                is_steady=self.seat.is_steady,
                proposing_seconds=COURTESY_SECONDS + 2 * self.store.latency * requests,
                is_leaving=member.leaving,
            )
            state, action = next_action(state, view, now)
            if action is Action.PROPOSE:
                self._propose(0, view.handed_in, view.holders)
                return 0
            if action in (Action.CARRY_OUT, Action.GIVE_UP):
                return view.inbox.attempt
            if action is Action.WAIT:
                self._say_why(state, view, now - began)
                changed = self.threads.now() if self.averaging.prefetch(self.own) or view.has_news else changed
                member.pause(changed)

    def _has_lost_seat(self, holders: dict[int, Holder]) -> bool:
        """Then it writes nothing more for the round: the store may have been emptied, and hold another run by now."""
        return not self.seat.holds(holders) and not self.member.leaving

    def _say_why(self, state: Waiting, view: View, waited: float) -> None:
        least, now, handed = state.rules.min_workers, self.threads.now(), view.handed_in
        if now - self._warned < WARNING_SECONDS:
            return
        there = sum(holder.can_upload for holder in view.holders.values())
        if there < least:
            self._warned = now
            message = "Step %d is waiting for more workers: min_workers=%d, %d present, %d handed in."
            logger.warning(message, self._step, least, there, len(handed))
        elif waited >= WARNING_SECONDS:
            self._warned = now
            others = [holder for seat, holder in view.holders.items() if seat not in handed and holder.is_there]
            late = awaited(state, view, now) or others
            names = ", ".join(f"{holder.claim.name} ({holder.state})" for holder in late[:8])
            logger.warning("Step %d has waited %.0f s for %s.", self._step, waited, names or "the store")

    def _absent_seats(self) -> set[int]:
        """Those whose holders will not reduce their parts. It looks at most once a heartbeat."""
        if self.threads.now() - self._absent_looked >= self.seat.heartbeat_seconds and self.seat.is_steady:
            holders = self.seat.view()
            self._absent_looked = self.threads.now()
            self._absent = {seat for seat, holder in holders.items() if holder.state in ("silent", "stuck")}
        return self._absent - {self.own}

    @property
    def _step(self) -> int:
        return self.member.timetable.step(self.number)

    @property
    def _proposer(self) -> Proposer:
        member = self.member
        return Proposer(self.previous, member.timetable, member.rules, self.seat.count, member.weights_norm)

    def _propose(self, attempt: int, handed: Mapping[int, Header], holders: Mapping[int, Holder]) -> None:
        found = self.threads.map(lambda h: read_delta(self.store, h, holders[h.seat].claim.name), handed.values())
        self._write_proposal(self._proposer.propose(attempt, found, holders))

    def _propose_again(self, attempt: int, proposal: LogEntry | None, faults: list[Fault]) -> None:
        if proposal is None:
            inbox = read_inbox(self.store, self.number)
            holders = self.seat.view()
            self._propose(attempt + 1, inbox.by_seat(holders), holders)
        else:
            self._write_proposal(self._proposer.without(proposal, faults))

    def _write_proposal(self, proposal: LogEntry) -> None:
        log.write(self.store, records.proposal_key(self.number, proposal.attempt), proposal)

    def _read_proposal(self, attempt: int) -> LogEntry:
        try:
            proposal = log.read(self.store, records.proposal_key(self.number, attempt), LogEntry)
        except DamagedError:
            proposal = None
        if proposal is None or proposal.attempt != attempt or not self.member.timetable.fits(proposal, self.number):
            raise UnusableError([])
        return proposal

    def _is_overtaken(self, attempt: int) -> bool:
        return read_inbox(self.store, self.number).attempt != attempt or self.member.is_decided(self.number)

    def _decide(self, proposal: LogEntry) -> LogEntry | None:
        """No entry may rest on an object that only its author has seen, from memory.

        So one reducer says that it has read all objects but its own, and another, which has read those too, decides.
        Anyone else decides late, after reading its own objects back.
        """
        began, witness = self.threads.now(), records.witness_key(self.number, proposal.attempt)
        role = proposal.reducers.index(self.own) if self.own in proposal.reducers else None
        if role == 0 and len(proposal.reducers) > 1:
            self.store.put(witness, b"{}")
        is_alone = proposal.reducers in ([], [self.own])
        courtesy = 0.0 if is_alone else COURTESY_SECONDS + min(self.averaging.upload_seconds / 2, self.seat.timeout)
        while not (role == 1 and self.store.get(witness, 2)):
            if self.threads.now() - began >= courtesy and self.averaging.read_back(proposal):
                break
            if entry := self.member.read_entry(self.number):
                return entry
            self.member.pause(began)
        if self._has_lost_seat(self.seat.view()):
            return None
        if log.write(self.store, records.log_key(self.number), proposal):
            return proposal
        # A store may report the conflict before the winner's object can be read.
        while (entry := self.member.read_entry(self.number)) is None:
            self.member.pause(began)
            log.write(self.store, records.log_key(self.number), proposal)
        return entry
