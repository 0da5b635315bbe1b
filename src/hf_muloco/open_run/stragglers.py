"""While a worker trains: its heartbeats, and whether to go on, to send what it has, or to drop the round."""

import contextlib
import logging
import math
import threading
from dataclasses import dataclass, field, replace

from hf_muloco.errors import ClosedError
from hf_muloco.open_run.member import LONGEST_POLL, POLL_SHARE, SHORTEST_POLL, Member, read_delta, read_inbox
from hf_muloco.protocol import worker
from hf_muloco.protocol.liveness import Holder, least_share, required_step_fraction
from hf_muloco.protocol.records import Delta, LogEntry
from hf_muloco.protocol.worker import Progress, Verdict

logger = logging.getLogger(__name__)
# While news is to be expected, the inbox is looked at as if this often in a round. Otherwise once a heartbeat.
LOOKS_PER_ROUND = 60
# The seats and the log are looked at this many times in a timeout.
THOROUGH_LOOKS_PER_TIMEOUT = 3
# Its uploads count as stuck when none has ended for this many timeouts, or longer on a link that is known to be slow.
STUCK_TIMEOUTS = 3
# A worker is away when a step takes this many times longer than usual, and at least this many seconds.
STALL_STEPS, STALL_SECONDS = 3, 1.0
SMOOTHING = 0.7


@dataclass
class Sighting:
    """What the background has seen of the round that this worker trains for."""

    number: int
    missed: bool = False
    #: By when the workers that have not finished must send.
    deadline: float = math.inf
    #: The share of the round's steps that they must take first, however late that is.
    owed: float = 0.0
    #: The share that each seat with a short round has handed in, as far as that matters to `owed`.
    cut_short: dict[int, float] = field(default_factory=dict)


class StragglerMonitor:
    """The training thread never waits for the store here. It reads what a thread of its own has seen."""

    def __init__(self, member: Member) -> None:
        self.member = member
        self.threads = member.store.threads
        self._seen: Sighting | None = None
        self._began = self._active = self.threads.now()
        self._step_seconds = 0.0
        self._round_steps = member.timetable.schedule.spacing
        #: How long the workers that set the pace took for the last round, if this one did not finish it.
        self._expected = math.inf
        #: The round after the last that was learnt from, and how long that one took its first workers.
        self._usual = (0, 0.0)
        self._began_in_step = False
        #: The share of the last round that it owed.
        self._owed = 0.0
        self._holders: dict[int, Holder] = {}
        self._is_stuck = False
        #: While this is not set, an upload is under way, and the others wait for it.
        self.handed_in = self.threads.event()
        self.handed_in.set()
        self._waits = False
        self.watcher = self.threads.spawn(self._watch)

    @property
    def seconds(self) -> float:
        """Since the worker began to train for this round."""
        return self.threads.now() - self._began

    def begin(self, number: int, in_step: bool = True) -> None:
        """The worker trains for round `number` from now on. Unless `in_step`, the others may have begun it earlier."""
        self._began_in_step = in_step
        self._seen = Sighting(number, owed=self._owed)
        self._began = self.threads.now()
        self._round_steps = self.member.timetable.interval(number) // self.member.timetable.schedule.num_fragments
        self.resume()

    def watch(self, number: int) -> None:
        """The round that the worker trains for has this number, which is another if orders have come between."""
        if self._seen is None or self._seen.number != number:
            self._seen = Sighting(number, owed=self._owed)

    def pause(self) -> None:
        """The worker is about to wait for the store, which may take as long as a round without being a stall."""
        self._waits = True

    def resume(self) -> None:
        self._waits = False
        self._active = self.threads.now()

    def end(self, handed_in: threading.Event | None = None) -> None:
        """The worker has stopped training for the round, and may be uploading its delta."""
        self._seen = None
        self.handed_in = handed_in or self.handed_in

    def learn(self, entry: LogEntry, was_short: bool) -> None:
        steps, rules = self.member.timetable.steps_in(entry.round), self.member.rules
        times = sorted(delta.seconds for delta in entry.deltas if delta.steps >= steps > 0)
        self._expected = times[rules.min_workers - 1] if was_short and len(times) >= rules.min_workers else math.inf
        self._usual = (entry.round + 1, times[min(rules.min_workers, len(times)) - 1] if times else 0.0)
        finished: list[float] = []
        unfinished: list[float] = []
        for delta in (sent for sent in entry.deltas if sent.share):
            (finished if delta.steps >= steps else unfinished).append(delta.sequences / delta.share)
        self._owed = least_share(finished, unfinished, rules.straggler_patience)
        if self._seen and self._seen.deadline == math.inf:
            self._seen.owed = self._owed

    def after_step(self, remaining: int) -> Verdict:
        """`remaining` are the steps that the round still has."""
        if self.watcher.error:
            return Verdict.FAILED
        now, seen = self.threads.now(), self._seen or Sighting(0)
        took, usual = now - self._active, self._step_seconds or math.inf
        # One long step, such as the first or one after an evaluation, must not pass for the usual.
        self._step_seconds = min(took, SMOOTHING * usual + (1 - SMOOTHING) * min(took, STALL_STEPS * usual))
        self._active = now
        self.member.seat.joining = False
        if seen.missed:
            return Verdict.MISSED
        spare = (1 - seen.owed) * self.member.timetable.steps_in(seen.number)
        progress = Progress(remaining, self._step_seconds, self._began, spare, seen.deadline, self._expected)
        return worker.after_step(progress, self.member.rules.straggler_patience, now)

    def _watch(self) -> None:
        member = self.member
        looked = looked_thoroughly = -math.inf
        with contextlib.suppress(ClosedError):
            while True:
                has_sent_heartbeat = member.seat.send_heartbeat(
                    self._is_away(), self._check_uploads(), member.snapshot_failed
                )
                wait = max(
                    self._round_steps * self._step_seconds / LOOKS_PER_ROUND, self._step_seconds / 2, 2 * SHORTEST_POLL
                )
                now, seen = self.threads.now(), self._seen
                # While no step ends, as during compiling or an evaluation, nothing would act on the news.
                is_due = now - looked >= POLL_SHARE * (now - self._active)
                if seen and not seen.missed and (has_sent_heartbeat or (is_due and self._expects_news(seen))):
                    since = now - looked_thoroughly + member.seat.heartbeat_seconds / 2
                    thoroughly = has_sent_heartbeat and since >= member.seat.timeout / THOROUGH_LOOKS_PER_TIMEOUT
                    looked, looked_thoroughly = now, now if thoroughly else looked_thoroughly
                    self._look(seen, thoroughly)
                member.store.sleep(min(wait, LONGEST_POLL, member.seat.heartbeat_seconds / 2))

    def _expects_news(self, seen: Sighting) -> bool:
        """Not while the round is younger than the last one was when its first workers finished."""
        number, seconds = self._usual
        # With a delay, a round has begun before the one before it is decided.
        is_in_step = self._began_in_step and 0 <= seen.number - number <= 1
        return not is_in_step or self.seconds >= seconds or seen.deadline < math.inf

    def _is_away(self) -> bool:
        usual = self._step_seconds * (max(self._round_steps, STALL_STEPS) if self._waits else STALL_STEPS)
        stalled = self.threads.now() - self._active > max(usual, STALL_SECONDS)
        return stalled and self.handed_in.is_set() and not self.member.seat.joining

    def _check_uploads(self) -> bool:
        """Whether they are stuck. After an outage of the whole store, they get a moment to go through."""
        store, was_stuck = self.member.store, self._is_stuck
        is_overdue = store.uploads.is_stuck(STUCK_TIMEOUTS * self.member.rules.worker_timeout)
        self._is_stuck = is_overdue and (was_stuck or self.member.seat.is_steady)
        if self._is_stuck and not was_stuck:
            logger.warning("This worker's uploads to %s are stuck. No round waits for it meanwhile.", store.address)
        return self._is_stuck

    def _look(self, seen: Sighting, thoroughly: bool) -> None:
        member = self.member
        inbox = read_inbox(member.store, seen.number)
        seen.missed = inbox.attempt is not None
        if thoroughly and not seen.missed:
            # After a long sleep the inbox is pruned, and looks like that of a round that has just begun.
            self._holders = member.seat.view()
            seen.missed = not member.seat.holds(self._holders) or member.is_decided(seen.number)
        finished = {header.seat: header for header in inbox.headers if header.whole}
        if len(finished) < member.rules.min_workers or seen.missed or not (held := member.seat.held):
            return
        if any(
            seat not in self._holders or self._holders[seat].term < header.term for seat, header in finished.items()
        ):
            self._holders = member.seat.view()
        # This worker is training, whatever its marks in the store say so far.
        own = {seat: replace(holder, is_expected=True) for seat, holder in self._holders.items() if seat == held[0]}
        given = (self._holders | own, finished, member.rules.straggler_patience, member.rules.batch)
        for header in (header for header in inbox.headers if not header.whole and header.seat not in seen.cut_short):
            if required_step_fraction(*given, seen.cut_short) and isinstance(
                delta := read_delta(member.store, header, ""), Delta
            ):
                seen.cut_short[header.seat] = delta.steps / max(1, self.member.timetable.steps_in(seen.number))
        seen.owed = required_step_fraction(*given, seen.cut_short)
        if seen.deadline == math.inf:
            found = read_delta(member.store, max(finished.values(), key=lambda header: header.written), "")
            seconds = found.seconds if isinstance(found, Delta) else self.seconds
            seen.deadline = self.threads.now() + member.rules.straggler_patience * seconds
