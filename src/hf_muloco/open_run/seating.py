"""A worker's hold on its seat, and its waits for the run: for a seat, for a repair, and for the end of a pause."""

import logging
import math

from hf_muloco.distributed.errors import mark_agreed
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.definition import read_run
from hf_muloco.open_run.protocol.inbox import Inbox
from hf_muloco.open_run.protocol.member import Member
from hf_muloco.open_run.protocol.round import WARNING_SECONDS
from hf_muloco.open_run.protocol.seats import FullError
from hf_muloco.open_run.protocol.standing import OrdersInForce
from hf_muloco.open_run.protocol.wording import command
from hf_muloco.open_run.storage.errors import StoreError

logger = logging.getLogger(__name__)
# How long a worker that is leaving stays for a round to be decided. Launchers kill it after 30 seconds.
LEAVING_SECONDS = 8.0


def refuse_evicted(name: str, standing: OrdersInForce, address: str) -> None:
    if name in standing.evicted:
        undo = command("evict", address, name, "--undo")
        raise mark_agreed(StoreError(f"The worker {name} is evicted from the run. To let it back in, run: {undo}"))


class Seating:
    """Every rank calls every method together, except `free`. Only the first has a `member`."""

    def __init__(self, follower: Follower, member: Member | None) -> None:
        self.follower = follower
        self.first = follower.first
        self._member = member
        self.run_id: str | None = None
        self._stuck_since = math.inf

    @property
    def member(self) -> Member:
        assert self._member is not None
        return self._member

    def hold(self) -> tuple[int, int]:
        """The seat and the term. If the worker has lost its seat, or has none yet, it takes one."""

        def hold() -> tuple[tuple[int, int] | None, str | None]:
            store, seat = self.member.store, self.member.seat
            if not seat.holds(seat.view()):
                run = (read_run(store) or {}).get("id")
                if seat.held and run != self.run_id:
                    raise StoreError(f"{store.address} no longer holds this worker's run. It was emptied.")
                self.run_id = run
                self._take()
            return seat.held, self.run_id

        (seat, term), self.run_id = self.first.ask(hold)
        self._stuck_since = math.inf
        return seat, term

    def _take(self) -> None:
        store, seat, first_seats = self.member.store, self.member.seat, self.follower.first_seats
        began, warned = store.threads.now(), -math.inf
        while True:
            last = records.newest_entry(store)
            refuse_evicted(seat.name, last.standing, store.address)
            seat.count = last.standing.seats(last.step, first_seats)
            for line in seat.stop_earlier_releases():
                logger.warning("%s", line)
            if seat.held and seat.held[0] >= seat.count:
                logger.warning("The run has only %d seats now. This worker looks for a free one.", seat.count)
                seat.leave()
            elif seat.held:
                logger.warning("Another worker has taken seat %d. This one looks for a free seat.", seat.held[0])
            try:
                return seat.take()
            except FullError:
                if records.newest_entry(store).standing.seats(math.inf, first_seats) <= seat.count:
                    raise
            if store.threads.now() - warned >= WARNING_SECONDS:
                warned = store.threads.now()
                logger.warning("The run is full. This worker waits for the seats that an amendment adds.")
            self.member.pause(began)

    def free(self) -> None:
        """Any rank may call this alone. If the store is down, the seat falls free after the timeout."""
        if member := self._member:
            member.leaving = True
            member.store.threads.spawn(member.seat.leave).wait(LEAVING_SECONDS / 2)

    def round_is_closed(self, number: int) -> bool:
        """Whether the round takes no more deltas, or has one that moves this worker's data position."""

        def look() -> bool:
            store, seat, rules = self.member.store, self.member.seat, self.member.rules
            inbox = Inbox(store, number)
            if inbox.attempt is not None:
                return True
            handed = inbox.by_seat(seat.view())
            # Before it restarted, this worker may have handed in from a seat that is now another's.
            senders = (header.read(store, "").name for header in handed.values())
            return (seat.held is not None and seat.held[0] in handed) or (rules.own_data and rules.name in senders)

        return self.first.ask(look)

    def wait_for_entry(self, number: int, reason: str) -> None:
        """Until the log has the entry `number`. It logs the `reason` now and then."""

        def wait() -> None:
            threads = self.member.store.threads
            began, warned = threads.now(), -math.inf
            while not self.member.is_decided(number):
                if threads.now() - warned >= 10 * WARNING_SECONDS:
                    warned = threads.now()
                    logger.warning("%s", reason)
                self.member.pause(began)

        self.first.run(wait)

    def wait_for_repair(self, problem: str) -> None:
        """While others train, a new snapshot will come."""

        def wait() -> None:
            member, now = self.member, self.first.threads.now()
            if self._stuck_since == math.inf:
                logger.warning("This worker cannot catch up (%s). It waits for a newer snapshot.", problem)
            others = (holder for holder in member.seat.view().values() if holder.claim.name != member.rules.name)
            self._stuck_since = now if any(h.state == "training" for h in others) else min(self._stuck_since, now)
            if now - self._stuck_since > member.rules.worker_timeout:
                raise StoreError(
                    f"The run in {member.store.address} cannot be taken up: {problem}. Restore that object, go back "
                    "with `hf-muloco rewind`, or start a new run from the last good weights, which `hf-muloco export` "
                    "gives."
                )
            member.store.sleep(member.seat.heartbeat_seconds)

        self.first.run(wait)
