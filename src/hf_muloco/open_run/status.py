"""How an open run stands, for someone without a seat."""

import itertools
import statistics
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from hf_muloco.errors import DamagedError, StoreError
from hf_muloco.open_run import joining, log, snapshots, spending
from hf_muloco.open_run.definition import MIXTURE_KEY, require_run
from hf_muloco.open_run.heartbeat import AWAY_TIMEOUTS, Seats
from hf_muloco.open_run.member import read_inbox
from hf_muloco.open_run.transfer import Wire
from hf_muloco.protocol import outliers, records, retention
from hf_muloco.protocol.liveness import Holder
from hf_muloco.protocol.messages import command, describe_damage, describe_pause
from hf_muloco.protocol.orders import RunState
from hf_muloco.protocol.records import Definition, LogEntry
from hf_muloco.store.client import Store

WATCH_SECONDS = 0.5


def snapshot_wire_of(run: Definition) -> Wire:
    return snapshots.snapshot_wire([tuple(shape) for shape in run["tensors"].values()])


def read_seats(store: Store) -> Seats:
    seats = Seats(store, 0)
    try:
        seats.set_clock(store.probe())
    except StoreError:
        # With keys that may only read, this machine's clock has to do.
        seats.set_clock(time.time())
    return seats


def read_run_state(store: Store, seats: Seats | None = None) -> RunState:
    """Without `seats`, it does not look at the workers."""
    run = require_run(store)
    # Before the log, so that whatever was pruned meanwhile is known to the entry that is read.
    whole = [snapshot.point for snapshot in snapshots.find_whole(store, snapshot_wire_of(run))]
    mixture = (store.get_json(MIXTURE_KEY) or {}).get("weights")
    # The end is found first, so that an entry which is written meanwhile does not pass for a damaged one.
    end = log.log_end(store)
    now = RunState(run, log.newest_entry(store), (), whole, mixture, end, store.members, store.member_name)
    if seats is None:
        return now
    seats.count = now.seats
    holders = seats.view()
    # Where heartbeats lie in the future, only watching for a few heartbeats tells whether they still come.
    while any(
        holder.clock_offset > 0 and holder.is_there and not seats.has_shown_life(holder) for holder in holders.values()
    ):
        store.sleep(WATCH_SECONDS)
        holders = seats.view()
    return replace(now, holders=[holder for _, holder in sorted(holders.items())])


# How an open run stands, as `hf-muloco status` shows it.

# A worker's speed and share are taken over this many rounds.
RECENT_ROUNDS = 10
# A site's metrics are looked for in this many of the latest evaluations.
RECENT_EVALUATIONS = 3
# A round is overdue when it has taken this many times the usual, and longer than the workers' timeout.
OVERDUE = 3
DOING = {"away": "has hung, or is evaluating or saving", "stuck": "has a stuck upload", "joining": "is still joining"}


class Status:
    """Reads how the run stands, as often as it is asked."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.seats = read_seats(store)

    def read(self) -> dict[str, Any]:
        store, now = self.store, read_run_state(self.store, self.seats)
        last, standing, max_steps = now.last, now.standing, now.timetable.max_steps
        has_length, has_own_data = max_steps > 0, now.settings["own_data"]
        written = {records.round_of(key): time for key, _, time in store.list("log") if key.endswith(".json")}
        entries = self._entries(range(max(1, last.round - RECENT_ROUNDS + 1), last.round + 1))
        recent, finished = log.current_rounds(entries), has_length and now.is_finished
        pace, clock = _seconds_per_step(entries, written), self.seats.store_time()
        stalls = self._stalls(now, clock - written.get(last.round, 0.0), pace) if has_length else []
        state = _state(now, stalls) if has_length else "running" if now.present else "waiting"
        evaluated = log.read_evaluations(store, RECENT_EVALUATIONS if has_own_data else 1, standing)
        # While some sites are still evaluating, the mean of the others would be a jump in the curve.
        shown = max(evaluated[: -2 if finished else -3 : -1], key=lambda each: len(each.sites), default=None)
        alerts = [describe_damage(number, store.address) for number in _damaged(now, written, entries)[:1]] + stalls
        try:
            best = log.newest_ranking(store, standing).best if has_own_data else []
        except DamagedError as error:
            best = []
            alerts.append(f"The best step is not known: {error}. Restore it, or rewind to a step before it.")
        if standing.pause and standing.pause.reason:
            alerts.append(describe_pause(standing.pause, store.address))
        moved = next((n for n in range(last.round, 0, -1) if n not in standing.orders and n in written), None)
        since = None if moved is None else round(max(0.0, clock - written[moved]), 1)
        left = (max_steps - last.step) * pace if pace and state == "running" else None
        return {
            "state": state,
            "alerts": alerts,
            "step": last.step,
            "max_steps": max_steps if has_length else None,
            "waiting": [] if has_length else list(dict.fromkeys(size.name for size in joining.read_sizes(store))),
            "round": last.round,
            "tokens": last.tokens,
            "loss": next((entry.loss for entry in recent[::-1] if entry.loss is not None), None),
            "pseudogradient_norm": recent[-1].pseudogradient_norm if recent else None,
            "seconds_since_round": since,
            "seconds_left": left and round(max(0.0, left - (clock - written.get(last.round, clock))), 1),
            "eval_loss": shown.metrics.get("eval_loss") if shown else None,
            "eval_step": shown.step if shown else None,
            "eval_metrics": shown.metrics if shown else {},
            "sites": log.latest_by_site(evaluated) if has_own_data else {},
            "privacy": {name: spending.describe(record) for name, record in spending.read_sites(store).items()},
            "best_step": best[0].step if best else None,
            "snapshot_step": max(
                (snapshot.step for snapshot in now.snapshots if not standing.abandons(snapshot.round)), default=None
            ),
            "seats": now.seats,
            "min_workers": now.min_workers,
            "workers": [_worker(holder, now, recent) for holder in now.holders],
            "left_out": [
                {"step": entry.step, "name": fault.name, "reason": fault.reason}
                for entry in recent
                for fault in entry.left_out
            ],
            "suspects": [
                {"name": name, "reason": record.reason, "command": command("evict", store.address, name)}
                for name, record in last.conduct.items()
                if outliers.is_named(record) and name not in standing.evicted
            ],
            "evicted": standing.evicted,
            "members": {name: list(map(str, member.roles)) for name, member in now.members.items()},
            "pause": standing.pause and records.as_json(standing.pause),
            "amended": standing.settings(),
            "orders": [
                {"kind": entry.order.kind, "step": entry.step, "text": " ".join(entry.order.lines)}
                | {"author": entry.order.author, "time": entry.order.time, "reason": entry.order.reason}
                for entry in self._entries(standing.orders)
                if entry.order
            ],
            **self._kept(now),
        }

    def _entries(self, numbers: Sequence[int]) -> list[LogEntry]:
        return log.read_all(self.store, list(map(records.log_key, numbers)), LogEntry)

    def _stalls(self, now: RunState, seconds: float, pace: float | None) -> list[str]:
        """Why no round is coming, if none is. `seconds` have passed since the last entry."""
        if now.is_finished or now.is_paused:
            return []
        unable = [holder for holder in now.holders if holder.state in ("silent", "stuck")]
        causes = [
            f"{holder.claim.name} {DOING.get(holder.state) or f'has been silent for {holder.silence:.0f} s'}."
            for holder in unable
        ]
        if (able := sum(holder.can_upload for holder in now.present)) < now.min_workers:
            return [f"Too few workers: {able} can hand in, and min_workers is {now.min_workers}.", *causes]
        handed = read_inbox(self.store, now.last.round + 1).by_seat({holder.seat: holder for holder in now.holders})
        awaited = [holder for holder in now.present if holder.seat not in handed]
        timeout = max(holder.claim.timeout for holder in now.present)
        # The workers may have come back only now, after a long time without a round.
        arrivals = sorted(holder.claimed[holder.term] for holder in now.present)
        seconds = min(seconds, self.seats.store_time() - arrivals[now.min_workers - 1])
        usual = (pace or 0.0) * now.timetable.steps_in(now.last.round + 1)
        is_starting = any(holder.state == "joining" for holder in awaited)
        is_training = any(holder.state == "training" for holder in awaited)
        if seconds <= max(OVERDUE * usual, timeout * (AWAY_TIMEOUTS if is_starting else 1)) or (
            is_training and not pace
        ):
            return []
        causes += [
            f"{holder.claim.name} {DOING.get(holder.state, 'is still training')}."
            for holder in awaited
            if holder.can_upload
        ]
        return [
            f"No round has ended for {seconds:.0f} s" + (f", where {usual:.3g} s is usual" if pace else "") + ".",
            *causes,
        ]

    def _kept(self, now: RunState) -> dict[str, Any]:
        """The steps that the run can go back to, and what the store takes up."""
        sizes: dict[str, dict[int | None, int]] = {folder: {} for folder in ("weights", "means", "deltas")}
        for folder, by_round in sizes.items():
            for key, size, _ in self.store.list(folder):
                by_round[records.round_of(key)] = by_round.get(records.round_of(key), 0) + size
        kept, abandons = now.kept, now.standing.abandons
        rows: dict[tuple[int, bool], dict[str, Any]] = {}
        for point in now.kept_points():
            pins = [pin for pin in kept.pins if pin.point == point]
            base = min((pin.base for pin in pins), default=retention.base_of(kept, now.standing, point.round))
            base = point.round if point in kept.snapshots and not any(pin.by_rewind for pin in pins) else base
            needed = [n for n in range(base, point.round + 1) if pins or n == base or not abandons(n)]
            size = sum(sizes["weights"].get(n, 0) for n in needed)
            size += sum(sizes[folder].get(n, 0) for folder in ("means", "deltas") for n in needed[1:])
            kind = "pinned" if pins else "newest" if point == now.last.point else "snapshot"
            row = {"step": point.step, "kind": "abandoned" if abandons(point.round) else kind, "bytes": size}
            # An order has the weights of the round before it, so several entries may stand for one step.
            if (place := (point.step, abandons(point.round))) not in rows or pins:
                rows[place] = row
        return {
            "kept": list(rows.values()) if kept.snapshots else [],
            "stored_bytes": sum(sum(by_key.values()) for by_key in sizes.values()),
        }


def _damaged(now: RunState, listed: Collection[int | None], recent: Sequence[LogEntry]) -> list[int]:
    """The entries that a joiner would need and that are not `listed`, or are missing among the `recent` ones read."""
    base = max((snapshot.round for snapshot in now.snapshots if not now.standing.abandons(snapshot.round)), default=0)
    read = {entry.round for entry in recent}
    return [
        number
        for number in range(min(base, now.last.round) + 1, now.next_number)
        if not now.standing.abandons(number)
        and number not in (read if number > now.last.round - RECENT_ROUNDS else listed)
    ]


def _state(now: RunState, stalls: Sequence[str]) -> str:
    if now.is_finished:
        return "finished"
    # A run whose workers have all left in order has always been called paused.
    if now.is_paused or all(holder.state == "left" for holder in now.holders):
        return "paused"
    return "stalled" if stalls else "running"


def _seconds_per_step(entries: Sequence[LogEntry], written: Mapping[int | None, float]) -> float | None:
    paces = [
        (written[after.round] - written[before.round]) / (after.step - before.step)
        for before, after in itertools.pairwise(entries)
        if before.is_outer_step and after.is_outer_step and after.step > before.step
        if before.round in written and after.round in written
    ]
    # A store's times may be whole seconds, so the workers' own times set a floor.
    own = [
        min(d.seconds / d.steps for d in entry.deltas if d.steps)
        for entry in entries
        if any(d.steps for d in entry.deltas)
    ]
    return max(statistics.median_low(paces or [0.0]), statistics.median_low(own or [0.0])) or None


def _worker(holder: Holder, now: RunState, recent: Sequence[LogEntry]) -> dict[str, Any]:
    name = holder.claim.name
    deltas = [delta for entry in recent for delta in entry.deltas]
    own = [delta for delta in deltas if (delta.seat, delta.name) == (holder.seat, name)]
    seconds, total = sum(delta.seconds for delta in own), sum(delta.claim for delta in deltas)
    last = recent[-1] if recent else LogEntry()
    # A worker that the guard leaves out has no delta in the log, but its conduct has the figures.
    latest = now.last.conduct.get(name) or (own[-1] if own else None)
    weights = (weight for delta, weight in zip(last.deltas, last.weights, strict=True) if delta.name == name)
    return {
        "seat": holder.seat,
        "name": name,
        "state": "evicted" if name in now.standing.evicted else holder.state,
        "writer": last.writer == holder.seat and last.counts(holder.seat, holder.term) and holder.is_there,
        "ranks": holder.claim.ranks,
        "tokens_per_second": sum(delta.tokens for delta in own) / seconds
        if seconds and any(delta.tokens for delta in own)
        else None,
        "share": sum(delta.claim for delta in own) / total if total else 0.0,
        "loss": latest.loss if latest else None,
        "norm": latest.norm if latest else None,
        "weight": sum(weights, 0.0),
        "seconds_since_seen": round(holder.silence, 1),
        "problems": list(holder.problems.values()),
    }
