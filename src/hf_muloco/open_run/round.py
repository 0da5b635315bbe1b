"""One worker's part in deciding one round. Any worker can take any of these steps, and the first to write wins.

Hand in a delta; wait for the others; propose which deltas count; make their mean; write the decision to the log. The
mean is whole and checked before the decision is written, so a decided round can always be applied.
"""

import dataclasses
import functools
import logging
import math

from hf_muloco.errors import DamagedError, StoreError
from hf_muloco.open_run import log, transfer
from hf_muloco.open_run.averaging import Averaging, Result, UnusableError
from hf_muloco.open_run.member import POLL_LATENCIES, Header, Inbox, Member
from hf_muloco.protocol import orders, outliers, records
from hf_muloco.protocol.liveness import Holder, required_step_fraction
from hf_muloco.protocol.records import Delta, Fault, LogEntry
from hf_muloco.store.threads import PARALLEL_REQUESTS, Task

logger = logging.getLogger(__name__)
# One worker writes an object at once, and the others only after this long: a contended create can be slow.
COURTESY_SECONDS = 0.3
# While nothing else changes, the seats and the log are looked at this many times in a heartbeat.
LOOKS_PER_HEARTBEAT = 2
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
        #: When `min_workers` had handed in.
        self._enough_since = math.inf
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
                complete = dataclasses.replace(delta, checksums=checksums, changed_buffer_bytes=len(changed_buffers))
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
                    decision = self._decide(
                        dataclasses.replace(proposal, means=means, pseudogradient_norm=self.averaging.norm)
                    )
                    return self.averaging.result(decision) if decision else None
            except UnusableError as error:
                if self.member.is_decided(self.number) or self._has_lost_seat(self.seat.view()):
                    break
                retries += not error.faults
                if retries > MAX_RETRIES:
                    message = f"The store {self.store.address} keeps damaging the mean of round {self.number}."
                    raise StoreError(message) from None
                self._propose_again(attempt, proposal, error.faults)
            attempt = None if self.member.is_decided(self.number) else Inbox(self.store, self.number).attempt
        decision = self.member.decision(self.number)
        return self.averaging.result(decision) if decision else None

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
        self._waits_since = self.threads.now()
        since = self.threads.now()
        looked = -math.inf
        ready_since = math.inf
        headers: list[Header] = []
        holders: dict[int, Holder] = {}
        while (inbox := Inbox(self.store, self.number)).attempt is None:
            now = self.threads.now()
            is_news = inbox.headers != headers
            headers = inbox.headers
            is_due = now - looked >= self.seat.heartbeat_seconds / LOOKS_PER_HEARTBEAT or self.member.leaving
            # The seats as last seen say when to look at them again. A proposal follows only a fresh look.
            is_unknown = is_news and any(h.seat not in holders or h.term > holders[h.seat].term for h in headers)
            handed = inbox.by_seat(holders)
            if is_due or is_unknown or (self._is_ready(handed, holders) and self._is_own_turn(handed, ready_since)):
                holders, looked = self.seat.view(), now
                if self._has_lost_seat(holders) or (not is_news and self.member.is_decided(self.number)):
                    return None
            if self._is_ready(handed := inbox.by_seat(holders), holders):
                ready_since = min(ready_since, now)
                if looked == now and self._is_own_turn(handed, ready_since):
                    self._propose(0, handed, holders)
                    return 0
            elif self.member.leaving:
                return None
            self._say_why(holders, handed)
            since = self.threads.now() if self.averaging.prefetch(self.own) or is_news else since
            self.member.pause(since)
        return inbox.attempt

    def _is_own_turn(self, handed: dict[int, Header], ready_since: float) -> bool:
        """The last to hand in proposes. The others leave it the time to read all headers, and to write."""
        last = max(handed.values(), key=lambda header: (header.written, header.seat))
        courtesy = COURTESY_SECONDS + 2 * self.store.latency * (len(handed) / PARALLEL_REQUESTS + POLL_LATENCIES)
        waited = self.threads.now() - ready_since
        return self.member.leaving or self.own == last.seat or waited >= min(courtesy, self.seat.timeout / 2)

    def _has_lost_seat(self, holders: dict[int, Holder]) -> bool:
        """Then it writes nothing more for the round: the store may have been emptied, and hold another run by now."""
        return not self.seat.holds(holders) and not self.member.leaving

    def _is_ready(self, handed: dict[int, Header], holders: dict[int, Holder]) -> bool:
        if len(handed) < self.member.rules.min_workers:
            return False
        self._enough_since = min(self._enough_since, self.threads.now())
        return not self._awaited(handed, holders)

    def _awaited(self, handed: dict[int, Header], holders: dict[int, Holder]) -> list[Holder]:
        """Who is still waited for, once `min_workers` have handed in."""
        rules, waited = self.member.rules, self.threads.now() - self._enough_since
        finished = [seat for seat, header in handed.items() if header.whole]
        needs_tokens = required_step_fraction(holders, finished, rules.straggler_patience, rules.batch) > 0
        by_state = {
            "training": True,
            "away": waited < rules.straggler_patience * self._seconds,
            # After an outage of the store, a silent worker may only have been cut off like this one.
            "silent": not self.seat.is_steady,
        }
        others = (holder for seat, holder in holders.items() if seat not in handed and seat != self.own)
        return [holder for holder in others if by_state.get(holder.state) or (needs_tokens and holder.is_expected)]

    def _say_why(self, holders: dict[int, Holder], handed: dict[int, Header]) -> None:
        least, now = self.member.rules.min_workers, self.threads.now()
        if now - self._warned < WARNING_SECONDS or self.member.leaving:
            return
        there = sum(holder.can_upload for holder in holders.values())
        if there < least:
            self._warned = now
            message = "Round %d is waiting for more workers: min_workers=%d, %d present, %d handed in."
            logger.warning(message, self.number, least, there, len(handed))
        elif now - self._waits_since >= WARNING_SECONDS:
            self._warned = now
            late = self._awaited(handed, holders) or [h for s, h in holders.items() if s not in handed and h.is_there]
            names = ", ".join(f"{holder.claim.name} ({holder.state})" for holder in late[:8])
            logger.warning(
                "Round %d has waited %.0f s for %s.", self.number, now - self._waits_since, names or "the store"
            )

    def _absent_seats(self) -> set[int]:
        """Those whose holders will not reduce their parts. It looks at most once a heartbeat."""
        if self.threads.now() - self._absent_looked >= self.seat.heartbeat_seconds and self.seat.is_steady:
            holders = self.seat.view()
            self._absent_looked = self.threads.now()
            self._absent = {seat for seat, holder in holders.items() if holder.state in ("silent", "stuck")}
        return self._absent - {self.own}

    def _propose(self, attempt: int, handed: dict[int, Header], holders: dict[int, Holder]) -> None:
        found = self.threads.map(lambda h: h.read(self.store, holders[h.seat].claim.name), handed.values())
        timetable = self.member.timetable
        usual = outliers.usual_norm(self.previous, timetable.fragment(self.number)) * timetable.growth(self.number)
        sent = [each for each in found if isinstance(each, Delta) and each.name not in self.previous.standing.evicted]
        sent = outliers.with_explained_norms(sent, self.member.weights_norm)
        finite, faults = outliers.reject_outliers(sent, usual, self.member.weights_norm)
        judged = outliers.judge(finite, self.previous, usual, self.member.rules.guard_members)
        faults += [*judged.left_out, *(each for each in found if isinstance(each, Fault))]
        able = {(seat, each.term) for seat, each in holders.items() if each.can_upload}
        present = [seat for seat, header in handed.items() if (seat, header.term) in able]
        self._write_proposal(attempt, judged._replace(left_out=faults), present)

    def _propose_again(self, attempt: int, proposal: LogEntry | None, faults: list[Fault]) -> None:
        if proposal is None:
            inbox = Inbox(self.store, self.number)
            holders = self.seat.view()
            self._propose(attempt + 1, inbox.by_seat(holders), holders)
            return
        deltas = [delta for delta in proposal.deltas if all(delta.seat != each.seat for each in faults)]
        judged = outliers.Judgement(deltas, proposal.left_out + faults, proposal.conduct)
        self._write_proposal(attempt + 1, judged, proposal.reducers)

    def _write_proposal(self, attempt: int, judged: outliers.Judgement, present: list[int]) -> None:
        previous, timetable = self.previous, self.member.timetable
        proposal = outliers.propose(previous, timetable, attempt, judged.deltas, judged.left_out, present)
        proposal = dataclasses.replace(proposal, conduct=judged.conduct)
        proposal = orders.complete_round(previous, proposal, timetable, self.member.rules, self.seat.count)
        log.write(self.store, records.proposal_key(self.number, attempt), proposal)

    def _read_proposal(self, attempt: int) -> LogEntry:
        try:
            proposal = log.read(self.store, records.proposal_key(self.number, attempt), LogEntry)
        except DamagedError:
            proposal = None
        if proposal is None or proposal.attempt != attempt or not self.member.fits(proposal, self.number):
            raise UnusableError([])
        return proposal

    def _is_overtaken(self, attempt: int) -> bool:
        return Inbox(self.store, self.number).attempt != attempt or self.member.is_decided(self.number)

    def _decide(self, proposal: LogEntry) -> LogEntry | None:
        """No decision may rest on an object that only its author has seen, from memory.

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
            if decision := self.member.decision(self.number):
                return decision
            self.member.pause(began)
        if self._has_lost_seat(self.seat.view()):
            return None
        if log.write(self.store, records.log_key(self.number), proposal):
            return proposal
        # A store may report the conflict before the winner's object can be read.
        while (decision := self.member.decision(self.number)) is None:
            self.member.pause(began)
            log.write(self.store, records.log_key(self.number), proposal)
        return decision
