"""Who holds each seat of an open run, and this worker's own hold on one.

The run's safety does not rest on this: if two workers believe that they hold one seat, the log still counts only one
delta for it in a round.
"""

import itertools
import logging
import math
import re
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

from hf_muloco.errors import DamagedError, StoreError
from hf_muloco.open_run import log
from hf_muloco.open_run.definition import upgrade_version
from hf_muloco.protocol.liveness import Holder
from hf_muloco.protocol.records import Claim
from hf_muloco.store.client import Store

logger = logging.getLogger(__name__)
SEAT_KEY = re.compile(r"seats/(\d+)-(\d+)-(claim|joining|training|away|stuck|no_snapshots|left)\.json")
HEARTBEATS_PER_TIMEOUT, LONGEST_HEARTBEAT = 6, 10.0
# A worker is not silent until it has missed this many of its own heartbeats, whatever another worker's timeout is.
MISSED_HEARTBEATS = 3
# A worker whose tokens a round needs may evaluate, save or start up for this many timeouts before it is left behind.
AWAY_TIMEOUTS = 5
# Smaller differences between clocks do no harm, and cannot be told from a slow request.
CLOCK_TOLERANCE = 10.0
UNKNOWN = Claim("unknown", "", 0.0, 0.0, 1)


class FullError(StoreError):
    """Every seat is held by a living worker."""


@dataclass
class Observation:
    """What this reader has seen of one holder's marks. Its times are by the reader's own clock."""

    marks: Mapping[str, float]
    #: The marks were written after the first of these times, and before the second.
    written_after: float
    written_before: float
    #: Since when it has been away, or has not.
    away_since: float
    last_look: float
    clock_offset: float


class Seats:
    """Reads the seats, and judges each holder by its own timeout."""

    def __init__(self, store: Store, count: int) -> None:
        self.store = store
        self.count = count
        self.threads = store.threads
        #: By seat, term and time of writing.
        self._claims: dict[tuple[int, int, float], Claim] = {}
        self._observations: dict[tuple[int, int], Observation] = {}
        self._clock = (0.0, 0.0)
        #: By how much `_store_time` may be off.
        self._clock_error = 0.0

    def set_clock(self, store_time: float) -> None:
        self._clock = (store_time, self.threads.now())

    def view(self) -> dict[int, Holder]:
        marks: dict[int, dict[int, dict[str, float]]] = {}
        asked = self.threads.now()
        for key, _, modified in self.store.list("seats"):
            if (found := SEAT_KEY.fullmatch(key)) and int(found[1]) < self.count:
                marks.setdefault(int(found[1]), {}).setdefault(int(found[2]), {})[found[3]] = modified
        store_time = self._store_time(marks)
        answered = self.threads.now()
        holders = {}
        claims = {
            seat: {n: own["claim"] for n, own in terms.items() if "claim" in own} for seat, terms in marks.items()
        }
        latest = [(seat, *max(claimed.items())) for seat, claimed in claims.items() if claimed]
        self.threads.map(self._read_claim, [claim for claim in latest if claim not in self._claims])
        for seat, term, written in latest:
            own, claim = marks[seat][term], self._claims.get((seat, term, written), UNKNOWN)
            holder = holders[seat] = Holder(seat, term, claim, claims[seat], max(own.values()))
            seen = self._observe((seat, term), own, store_time - holder.seen, asked, answered)
            # The objects' times may come from the writers' clocks, so they count only within what was seen here.
            unchanged = max(0.0, asked - seen.written_before)
            holder.silence = min(max(store_time - holder.seen, unchanged), answered - seen.written_after)
            holder.clock_offset = seen.clock_offset
            holder.can_snapshot = "no_snapshots" not in own
            states = (state for state in ("stuck", "away", "training") if state in own)
            is_silent = self._is_silent(holder, unchanged)
            holder.state = "left" if "left" in own else "silent" if is_silent else next(states, "joining")
        return holders

    def unseat(self, holder: Holder) -> None:
        """Take its seat from a worker, which may have hung, and leave it free."""
        claim = replace(holder.claim, token=uuid.uuid4().hex)
        key = seat_key(holder.seat, holder.term + 1, "claim")
        if log.write(self.store, key, claim) or log.read_all(self.store, [key], Claim) == [claim]:
            self.store.put(seat_key(holder.seat, holder.term + 1, "left"), b"{}")

    def stop_earlier_releases(self) -> list[str]:
        """Before anything is written to the run, since releases must not mix. Returns a line for each that stops."""
        present = [holder for holder in self.view().values() if holder.is_there] if upgrade_version(self.store) else []
        for holder in present:
            # A worker that finds its seat gone reads the run's version again, and stops at it.
            self.unseat(holder)
        return [f"{holder.claim.name} runs an earlier release, and stops. Upgrade it." for holder in present]

    def store_time(self) -> float:
        return self._clock[0] + self.threads.now() - self._clock[1]

    def has_shown_life(self, holder: Holder) -> bool:
        """Whether this reader has seen the holder's marks change."""
        return self._observations[holder.seat, holder.term].written_after > -math.inf

    def _is_silent(self, holder: Holder, unchanged: float) -> bool:
        """`unchanged` is for how many seconds this reader has seen no new heartbeat."""
        missed = MISSED_HEARTBEATS * holder.claim.beat_seconds
        # A time in the future does not say when it was written, and whoever asks for the status cannot wait long.
        return holder.silence > (missed if holder.clock_offset > 0 else max(holder.claim.timeout, missed))

    def _observe(
        self, holder: tuple[int, int], marks: Mapping[str, float], age: float, asked: float, answered: float
    ) -> Observation:
        """`age` is that of the newest mark, by the store's times. The listing was made between the other two."""
        known = self._observations.get(holder)
        if known is not None and (known.marks == marks or asked < known.last_look):
            known.last_look = max(known.last_look, asked)
            return known
        after = known.last_look if known else -math.inf
        offset = min(max(age, 0.0), answered - after) - age
        if known and max(known.marks.values()) >= max(marks.values()):
            offset = known.clock_offset
        elif abs(offset) <= CLOCK_TOLERANCE + self._clock_error:
            offset = 0.0
        away_since = known.away_since if known and known.marks.get("away") == marks.get("away") else answered
        self._observations[holder] = new = Observation(marks, after, answered, away_since, asked, offset)
        return new

    def _store_time(self, marks: dict[int, dict[int, dict[str, float]]]) -> float:
        return self.store_time()

    def _read_claim(self, holder: tuple[int, int, float]) -> None:
        try:
            claim = log.read(self.store, seat_key(*holder[:2], "claim"), Claim)
        except DamagedError:
            claim = UNKNOWN
        if claim is not None:
            self._claims[holder] = claim


def seat_key(seat: int, term: int, mark: str) -> str:
    return f"seats/{seat}-{term}-{mark}.json"


class OwnSeat(Seats):
    """Takes a seat, and sends heartbeats for it."""

    def __init__(
        self, store: Store, count: int, timeout: float, name: str, ranks: int, batch: int = 1, min_workers: int = 1
    ) -> None:
        super().__init__(store, count)
        self.timeout = timeout
        self.name = name
        self.ranks = ranks
        self.heartbeat_seconds = max(min(timeout / HEARTBEATS_PER_TIMEOUT, LONGEST_HEARTBEAT), store.rewrite_seconds)
        #: The seat and the term. None before the first is taken, and after leaving.
        self.held: tuple[int, int] | None = None
        #: Until it is False, nobody waits for this worker.
        self.joining = True
        self.batch = batch
        self.min_workers = min_workers
        self._heartbeat_began = -math.inf
        self._heartbeat_ended = -math.inf
        self._heartbeat_mark = ""
        self._steady_from = -math.inf
        self._token = ""
        #: The marks beside its heartbeats that this worker has in the store.
        self._flags: set[str] = set()
        #: The other holders' problems that have been logged, by seat, term and kind.
        self._reported: set[tuple[int, int, str]] = set()

    def view(self) -> dict[int, Holder]:
        """As any reader's. It also judges whom a round may count on, and logs the other workers' problems."""
        holders = super().view()
        held = self.held
        now = self.threads.now()
        own_claim = holders[held[0]].claimed.get(held[1], math.inf) if held and held[0] in holders else math.inf
        problems: dict[tuple[int, int, str], str] = {}
        for holder in holders.values():
            is_overdue = now - self._observations[holder.seat, holder.term].away_since > AWAY_TIMEOUTS * self.timeout
            # Those who are training do not wait for a newcomer. A newcomer does wait for those who were there first.
            will_train = holder.state == "away" or (
                holder.state == "joining" and holder.claimed[holder.term] <= own_claim
            )
            holder.is_expected = holder.state == "training" or (will_train and not is_overdue)
            if holder.claim.name != self.name:
                problems |= {(holder.seat, holder.term, kind): text for kind, text in holder.problems.items()}
        reported = self._reported
        self._reported = set(problems)
        for key in problems.keys() - reported:
            logger.warning("The worker %s %s.", holders[key[0]].claim.name, problems[key])
        return holders

    def take(self) -> None:
        """The seat of this name, or else a free one. Raises if the run is full."""
        before = self.held
        self.held = None
        first_seen = dict[int, float]()
        for tries in itertools.count():
            holders = self.view()
            same = [holder for holder in holders.values() if holder.claim.name == self.name]
            if before and any(holder.is_there and (holder.seat, holder.term) != before for holder in same):
                raise StoreError(
                    f"Another worker named {self.name!r} has taken this one's seat in {self.store.address}. Give each "
                    "worker a worker_name of its own."
                )
            free = [seat for seat in range(self.count) if seat not in holders or holders[seat].state == "left"]
            free += [seat for seat, holder in sorted(holders.items()) if holder.state == "silent"]
            seats = [holder.seat for holder in sorted(same, key=lambda holder: holder.silence)] or free
            if seats:
                # Workers that start together spread out over more seats each time that they collide.
                seat = seats[zlib.crc32(f"{self.name} {tries}".encode()) % min(len(seats), 4 ** min(tries, 16))]
                if self._claim(seat, holders[seat].term + 1 if seat in holders else 1):
                    return
                continue
            # Holders that were killed a moment ago look like living ones, until those give a sign.
            first_seen = {seat: holder.seen for seat, holder in holders.items()} | first_seen
            if all(holder.seen > first_seen[seat] for seat, holder in holders.items()):
                names = ", ".join(holder.claim.name for _, holder in sorted(holders.items())[:8])
                raise FullError(
                    f"The run in {self.store.address} is full: its {self.count} seat(s) are held by {names}"
                    f"{', ...' if self.count > 8 else ''}. Stop one of them, restart it under its own worker_name, or "
                    "add seats with `hf-muloco amend --num_workers`."
                )
            self.store.sleep(self.heartbeat_seconds)

    def holds(self, holders: dict[int, Holder]) -> bool:
        """Whether this worker's claim is still there, and is the seat's latest."""
        held = self.held
        return held is not None and held[0] in holders and holders[held[0]].claim.token == self._token

    def invalidate_claim(self) -> None:
        """From now on the seat counts as lost, whatever the store shows, until one is taken again."""
        self._token = uuid.uuid4().hex

    @property
    def is_steady(self) -> bool:
        """False just after a gap in its own heartbeats, when the silence of others may be the store's doing."""
        now = self.threads.now()
        return now >= self._steady_from and now - self._heartbeat_ended < MISSED_HEARTBEATS * self.heartbeat_seconds

    def send_heartbeat(self, away: bool, stuck: bool = False, no_snapshots: bool = False) -> bool:
        """Send a heartbeat if one is due, and say so. Each argument has a mark of its name while it holds."""
        if (held := self.held) is None:
            return False
        marks = {"away": away, "stuck": stuck, "no_snapshots": no_snapshots}
        flags = {name for name, holds in marks.items() if holds}
        before = self._flags
        self._flags = flags
        for flag in sorted(flags - before):
            self.store.put(seat_key(*held, flag), b"{}")
        self.store.delete([seat_key(*held, flag) for flag in sorted(before - flags)])
        mark, now = "joining" if self.joining else "training", self.threads.now()
        if mark == self._heartbeat_mark and now - self._heartbeat_began < self.heartbeat_seconds:
            return False
        self._heartbeat_began = now
        self.store.put(seat_key(*held, mark), b"{}")
        if self.threads.now() - self._heartbeat_ended >= MISSED_HEARTBEATS * self.heartbeat_seconds:
            self._steady_from = self.threads.now() + MISSED_HEARTBEATS * self.heartbeat_seconds
        self._heartbeat_ended = self.threads.now()
        self._heartbeat_mark = mark
        return True

    def leave(self) -> None:
        if held := self.held:
            self.held = None
            self.store.put(seat_key(*held, "left"), b"{}")

    def _claim(self, seat: int, term: int) -> bool:
        own = (self.heartbeat_seconds, self.timeout, self.ranks, self.batch)
        claim = Claim(self.name, uuid.uuid4().hex, *own, min_workers=self.min_workers)
        log.write(self.store, seat_key(seat, term, "claim"), claim)
        holder = self.view().get(seat)
        if holder is None or holder.claim.token != claim.token:
            return False
        self.joining = True
        self._flags = set()
        self._heartbeat_mark = ""
        self._heartbeat_ended = self.threads.now()
        self._token = claim.token
        self.held = (seat, term)
        if term > 1:
            listed = (SEAT_KEY.match(key) for key, *_ in self.store.list("seats"))
            self.store.delete([old.string for old in listed if old and int(old[1]) == seat and int(old[2]) < term - 1])
        return True

    def _store_time(self, marks: dict[int, dict[int, dict[str, float]]]) -> float:
        """From this worker's own latest heartbeat, so that no machine's clock is compared with the store's."""
        held = self.held
        if (
            held
            and self._heartbeat_mark
            and (time := marks.get(held[0], {}).get(held[1], {}).get(self._heartbeat_mark))
        ):
            self._clock = (time, self._heartbeat_began)
            # While a heartbeat is on its way, the time in the store is still that of the one before.
            self._clock_error = abs(self._heartbeat_ended - self._heartbeat_began)
        return super()._store_time(marks)

    def _is_silent(self, holder: Holder, unchanged: float) -> bool:
        """Never at a first look: a living worker's times look old too, if its clock or this one is wrong."""
        missed = MISSED_HEARTBEATS * holder.claim.beat_seconds
        return holder.silence > max(self.timeout, missed) and unchanged >= missed
