"""`OpenRun`: look at an open run and give it orders, from anywhere that can reach its store."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from hf_muloco.errors import StoreError
from hf_muloco.members import KeyFiles, Role, having, key_files, make_member, read_members
from hf_muloco.method.config import FIELDS, SCHEDULED, check_value
from hf_muloco.open_run import definition, log, snapshots
from hf_muloco.open_run.access import open_run_store, own_name
from hf_muloco.open_run.audit import audit
from hf_muloco.open_run.fork import is_fork_of, of_checkpoint, of_store, read_manifest, write_fork
from hf_muloco.open_run.status import Status, read_run_state, read_seats, snapshot_wire_of
from hf_muloco.open_run.tracking import track
from hf_muloco.protocol import orders, records, timetable
from hf_muloco.protocol.messages import describe_damage, describe_value
from hf_muloco.protocol.orders import AT_ONCE, RunState
from hf_muloco.protocol.records import Amendment, LogEntry
from hf_muloco.protocol.timetable import Plan, Shape
from hf_muloco.store.client import Store
from hf_muloco.units import nearest, printable

# The learning-rate schedule of an open run's trainers, as someone without a seat can work it out.

#: Makes a scheduler for an optimizer, a length and `lr_scheduler_kwargs`.
MakeScheduler = Callable[[Optimizer, int, dict[str, Any]], LRScheduler]


def plan_of(settings: Mapping[str, Any], make: MakeScheduler, groups: list[dict[str, Any]], group: int = 0) -> Plan:
    """That of one of an optimizer's `groups`. The schedulers get a stand-in for it, so training is not disturbed."""
    keywords = dict(settings["lr_scheduler_kwargs"] or {})

    def shape(length: int, given: dict[str, Any]) -> Shape:
        own = [group | {"params": [torch.zeros(1)], "lr": group.get("initial_lr", group["lr"])} for group in groups]
        stand_in = _Idle(own, {name: setting for name, setting in own[0].items() if name != "params"})
        return _shape_of(make(stand_in, length, given), group, length)

    def with_decay(length: int, steps: int) -> Shape:
        return shape(length, keywords | {"num_stable_steps": None, "num_decay_steps": steps})

    has_decay = settings["lr_scheduler_type"] == "warmup_stable_decay"
    return Plan(lambda length: shape(length, keywords), with_decay if has_decay else None)


def stock_plan(settings: Mapping[str, Any]) -> Plan:
    """That of `Trainer`'s own scheduler, under a run's settings."""
    from transformers import get_scheduler

    def make(optimizer: Optimizer, length: int, keywords: dict[str, Any]) -> LRScheduler:
        warm_up = settings["warmup_steps"] or 0
        warm_up = int(warm_up) if warm_up >= 1 else math.ceil(warm_up * length)
        return get_scheduler(settings["lr_scheduler_type"], optimizer, warm_up, length, keywords)

    return plan_of(settings, make, [{"lr": settings["learning_rate"] or 1.0}])


class _Idle(Optimizer):
    def step(self, closure: object = None) -> None:  # type: ignore[override]
        """Schedulers want it called before each of their own steps."""


def _shape_of(scheduler: LRScheduler, group: int, length: int) -> Shape:
    if isinstance(scheduler, LambdaLR):
        return scheduler.lr_lambdas[group]
    peak, rates = scheduler.optimizer.param_groups[group]["initial_lr"] or 1.0, [scheduler.get_last_lr()[group]]

    def shape(step: int) -> float:
        while len(rates) <= min(step, length):
            scheduler.optimizer.step()
            scheduler.step()
            rates.append(scheduler.get_last_lr()[group])
        return float(rates[min(step, length)]) / peak

    return shape


# Check an amendment against the run, and say what it will change.

NOW = "now"
WHOLE_NUMBERS = ("max_steps", "sync_interval", "min_workers", "num_workers", "snapshot_steps", "kept_snapshots")


def check_values(given: Mapping[str, Any]) -> None:
    """What is wrong with them in any run."""
    if not given:
        raise ValueError("Give a setting to amend, such as max_steps or learning_rate.")
    for name, value in given.items():
        if name in WHOLE_NUMBERS or (name == "decay_from" and value != NOW):
            if type(value) is not int or not 0 <= value < 2**53:
                raise ValueError(
                    f"{name}={value!r} must be a whole number, 0 or more{', or now' if name == 'decay_from' else ''}."
                )
        elif name.endswith(("learning_rate", "momentum")) and type(value) not in (int, float):
            raise ValueError(f"{name}={value!r} must be a number.")
        if name in FIELDS:
            check_value(FIELDS[name], value)
    if not 0 < given.get("learning_rate", 1) < math.inf:
        raise ValueError(f"learning_rate={given['learning_rate']!r} must be a finite number above 0.")


def amendment_entry(now: RunState, given: Mapping[str, Any]) -> LogEntry | str:
    """The entry for the values that pass `check_values`, or else a word that they change nothing."""
    step, changes = now.next_free_step, dict(given)
    if changes.get("decay_from") == NOW:
        changes["decay_from"] = step
    if "mixture" in changes:
        changes["mixture"] = _weights(now, changes["mixture"])
    held = _held_at(now, step)
    # A rate that is given with a length asks for the schedule to be planned anew, also if it is the present one.
    is_replanned = changes.get("max_steps", held["max_steps"]) != held["max_steps"] or now.last.ends_run
    kept = {"learning_rate", "max_steps"} if is_replanned else set()
    changes = {name: value for name, value in changes.items() if value != held.get(name) or name in kept}
    if not changes:
        return "The run has these settings already."
    _check_against_run(now, changes, step)
    schedule = now.timetable.schedule
    boundary = schedule.round_end(schedule.round_of(step)) if step else 0
    lines = [
        f"{name} changes from {describe_value(held.get(name, 'none'))} to {describe_value(value)}"
        + (" now." if name in AT_ONCE else f" after step {boundary if name in SCHEDULED else step:,}.")
        for name, value in changes.items()
    ]
    lines += _describe_rate(now, Amendment(step, changes))
    planned = {at: change for at, change in (now.settings["outer_schedule"] or {}).items() if int(at) > step}
    lines += [
        f"The run's outer_schedule still sets {name} to {describe_value(change[name])} at step {int(at):,}."
        for at, change in planned.items()
        for name in changes.keys() & change.keys()
    ]
    if now.is_finished and "max_steps" in changes:
        lines.append("The run was finished. Start its workers again, as before.")
    return orders.amend(now, changes, lines)


def _held_at(now: RunState, step: int) -> dict[str, Any]:
    """The settings as they would be from `step` on, without this amendment."""
    planned = (
        Amendment(int(at), change) for at, change in (now.settings["outer_schedule"] or {}).items() if int(at) <= step
    )
    in_order = sorted((*planned, *now.standing.amendments), key=lambda each: each.step)
    return now.first_settings | replace(now.standing, amendments=in_order).settings() | _own_min_workers(now)


def _own_min_workers(now: RunState) -> dict[str, int]:
    return {} if "min_workers" in now.standing.settings() else {"min_workers": now.min_workers}


def _check_against_run(now: RunState, changes: dict[str, Any], step: int) -> None:
    after = now.settings | _own_min_workers(now) | changes
    trains_on = not changes.keys() <= set(AT_ONCE)
    if trains_on and (after["max_steps"] <= step or (now.is_finished and "max_steps" not in changes)):
        raise StoreError(f"A change can take effect after step {step:,}. Give a max_steps above that.")
    if not step <= changes.get("decay_from", step) < after["max_steps"] + (not trains_on):
        raise StoreError(
            f"decay_from={changes['decay_from']} must be `now`, or lie from step {step:,} to below "
            f"max_steps={after['max_steps']}. To decay from an earlier step, rewind to it first."
        )
    if after["min_workers"] > after["num_workers"]:
        raise StoreError(
            f"min_workers={after['min_workers']} is more than the num_workers={after['num_workers']} seats."
        )
    if "sync_interval" in changes:
        replace(now.timetable.schedule, sync_interval=changes["sync_interval"])
    if "num_workers" in changes and now.run.get("own_loader") and not after["own_data"]:
        raise StoreError(
            "The run's trainer has a loader of its own, whose batches cannot be dealt to other seats. Fork the run "
            "instead, which then reads its data from the top."
        )
    if "learning_rate" not in now.first_settings and (names := changes.keys() & {"learning_rate", "decay_from"}):
        raise StoreError(
            f"{min(names)} cannot be amended: this run's workers are plain loops, which set their own rate."
        )


def _weights(now: RunState, given: object) -> dict[str, float]:
    if now.mixture is None:
        raise StoreError(
            "The run has no mixture to amend. That takes shared data that is streamed from several sources, and a "
            "worker that has joined it."
        )
    names = ", ".join(now.mixture)
    if not isinstance(given, Mapping):
        raise ValueError(f"mixture must give a weight to each of the sources {names}.")
    for name, weight in given.items():
        if name not in now.mixture:
            raise StoreError(
                f"The mixture has no source {name!r}. Did you mean {nearest(str(name), now.mixture)!r}? "
                f"It has {names}. For a new source, fork the run."
            )
        if type(weight) not in (int, float) or not 0 <= weight < math.inf:
            raise ValueError(f"The source {name} has the weight {weight!r}. Give a number, 0 or more.")
    if missing := [name for name in now.mixture if name not in given]:
        raise ValueError(f"The mixture needs a weight for {missing[0]} too. A weight of 0 leaves a source out.")
    if not 0 < (total := sum(given.values())) < math.inf:
        raise ValueError("The weights of the mixture must add up to a finite number above 0.")
    return {name: given[name] / total for name in now.mixture}


def _describe_rate(now: RunState, new: Amendment) -> list[str]:
    first = now.first_settings
    if (
        new.settings.keys().isdisjoint(timetable.OF_THE_RATE)
        or "learning_rate" not in first
        or now.run.get("own_scheduler")
    ):
        return []
    plan, end = stock_plan(first), (now.settings | new.settings)["max_steps"]

    def rates_at(amendments: list[Amendment], *steps: int) -> list[float]:
        shape = timetable.amended_shape(plan, first["max_steps"], amendments)
        return [(timetable.peak_at(amendments, step) or first["learning_rate"]) * shape(step) for step in steps]

    (before,) = rates_at(now.standing.amendments, new.step)
    start, middle, final = rates_at([*now.standing.amendments, new], new.step, (new.step + end) // 2, end)
    if not (start or middle or final):
        raise StoreError(
            f"The learning rate has decayed to 0 by step {new.step:,}, and would stay there. Give learning_rate too, "
            "for the schedule of a run that was planned this long, or rewind to a step before the decay."
        )
    verb = f"stays at {start:.3g}" if math.isclose(before, start) else f"jumps from {before:.3g} to {start:.3g}"
    return [f"The learning rate {verb} at step {new.step:,}, and ends at {final:.3g} at step {end:,}."]


#: Gives an order's entry, or else says why there is nothing to do. It raises if the order is refused.
MakeEntry = Callable[[RunState], LogEntry | str]
NOT_GIVEN = "This was a dry run, and nothing has changed."
MAX_REASON = 1000


class OpenRun:
    """An open run, for its operator. Each method is the command of the same name.

    An order needs no living worker. It returns what will change and from which step, or raises a `ValueError` and
    leaves the run as it was. With `dry_run=True`, it only says what it would change. The log keeps each order's author,
    time and `reason`.

    Args:
        address: The run's `run_store`. For `fork`, a checkpoint's folder will do too.
        members: For a sealed run, the `members.yaml` that it began with. The default is `MULOCO_MEMBERS`.
        member_key: For a sealed run, the file of your private key. The default is `MULOCO_MEMBER_KEY`.

    Example:
        ```python
        model = torch.nn.Linear(4, 1)
        config = DiLoCoConfig(run_store="store", sync_interval=1, max_steps=1)
        with DiLoCo(model, torch.optim.AdamW(model.parameters()), config) as diloco:
            diloco.step()
        run = OpenRun("store")
        print(run.amend(max_steps=100, outer_learning_rate=0.5))
        assert run.status()["max_steps"] == 100
        ```
    """

    def __init__(
        self,
        address: str | os.PathLike[str],
        *,
        members: str | os.PathLike[str] | None = None,
        member_key: str | os.PathLike[str] | None = None,
    ) -> None:
        self.address = os.fspath(address)
        self._keys = key_files(members, member_key)

    def __repr__(self) -> str:
        return f"OpenRun({self.address!r})"

    def status(self) -> dict[str, Any]:
        """What `hf-muloco status --json` prints."""
        return Status(self._open()).read()

    def audit(self) -> dict[str, Any]:
        """What `hf-muloco audit --json` prints. It raises, and names the first object that does not hold."""
        return audit(self._open())

    def amend(
        self,
        *,
        max_steps: int | None = None,
        learning_rate: float | None = None,
        decay_from: int | Literal["now"] | None = None,
        outer_learning_rate: float | None = None,
        outer_momentum: float | None = None,
        sync_interval: int | None = None,
        min_workers: int | None = None,
        num_workers: int | None = None,
        mixture: Mapping[str, float] | None = None,
        snapshot_steps: int | None = None,
        kept_snapshots: int | None = None,
        guard_members: bool | None = None,
        pause_on_divergence: bool | None = None,
        reason: str = "",
        dry_run: bool = False,
    ) -> str:
        """Change settings, from the first round that no worker has begun. It works on a finished run too.

        `learning_rate` is the schedule's peak, `decay_from` the step at which the rate begins its last fall, and
        `mixture` the weight of each source by name. The others are the arguments of the same name.
        """
        given = {
            name: value
            for name, value in locals().items()
            if value is not None and name not in ("self", "reason", "dry_run")
        }
        check_values(given)
        return self._give(lambda now: amendment_entry(now, given), reason, dry_run)

    def pause(self, *, exit: bool = False, reason: str = "", dry_run: bool = False) -> str:
        """Have the workers finish the round, save and wait. With `exit`, they leave."""
        return self._give(lambda now: orders.pause(now, bool(exit)), reason, dry_run)

    def unpause(self, *, reason: str = "", dry_run: bool = False) -> str:
        """Let a paused run go on."""
        return self._give(orders.unpause, reason, dry_run)

    def admit(
        self,
        name: str,
        key: str | os.PathLike[str],
        *,
        roles: Sequence[str] = ("worker",),
        reason: str = "",
        dry_run: bool = False,
    ) -> str:
        """Add a member to a sealed run, or give one more `roles`. `key` is its `.pub` file, or that file's line.

        A new member can read the run's past too. If the workers then outnumber the seats, a seat is added.
        """
        member = make_member(name, os.fspath(key), [roles] if isinstance(roles, str) else roles)
        said = self._give(lambda now: orders.admit(now, name, member), reason, dry_run)
        now = read_run_state(self._open())
        workers = len(having(now.members | {name: member}, Role.WORKER))
        if Role.WORKER not in member.roles or workers <= now.settings["num_workers"] or now.is_finished:
            return said
        try:
            seats = self.amend(num_workers=now.settings["num_workers"] + 1, reason=reason, dry_run=dry_run)
        except StoreError as error:
            return f"{said}\nNo seat is added for it. {error}"
        return f"{said.removesuffix(NOT_GIVEN).rstrip()}\n{seats}"

    def evict(self, name: str, *, undo: bool = False, reason: str = "", dry_run: bool = False) -> str:
        """Stop the worker `name`, and refuse that name until this is called with `undo`.

        A member of a sealed run can also read nothing that is written afterwards. Only `admit` lets it back in.
        """
        return self._give(lambda now: orders.evict(now, printable(str(name)), undo), reason, dry_run)

    def pin(self, *, reason: str = "", dry_run: bool = False) -> str:
        """Keep the run as it stands, to export it, fork it or rewind to it later."""
        return self._give(orders.pin, reason, dry_run)

    def release(self, *steps: int, abandoned: bool = False, reason: str = "", dry_run: bool = False) -> str:
        """Let go of the pins at these `steps`, and with `abandoned` delete all that rewinds have left behind."""
        if not (steps or abandoned):
            raise ValueError("Name a pinned step to release, or the abandoned stretches.")
        said = self._give(lambda now: orders.release(now, steps, bool(abandoned)), reason, dry_run)
        if not dry_run:
            store = self._open()
            snapshots.prune_snapshots(store, snapshot_wire_of(definition.require_run(store)), log.newest_entry(store))
        return said

    def rewind(self, step: int, *, skip_data: bool = False, reason: str = "", dry_run: bool = False) -> str:
        """Take the weights, the outer momentum, the schedule and the data back to a kept `step`. Nothing is deleted.

        With `skip_data`, the data stays where it is.
        """
        store = self._open()

        def make(now: RunState) -> LogEntry:
            target = log.read_entry(store, now.kept_point(step).round)
            _require_replayable(store, now, target)
            return orders.rewind(now, target, bool(skip_data))

        return self._give(make, reason, dry_run, passes_damage=True)

    def fork(
        self,
        store: str | os.PathLike[str],
        *,
        step: int | None = None,
        new_members: str | os.PathLike[str] | None = None,
        reason: str = "",
        dry_run: bool = False,
    ) -> str:
        """Begin a new run in the empty `store`, with this one's weights, outer momentum, step and data positions.

        Its first worker gives its settings, and may change anything but the model. The fork of a sealed run is sealed,
        for the file `new_members`, or else for the members that this run began with.
        """
        keys, reason = self._keys_for_fork(new_members), _checked_reason(reason)
        address, is_run = os.fspath(store), definition.is_store(self.address)
        source_id = definition.require_run(self._open())["id"] if is_run else read_manifest(Path(self.address)).id
        existing = open_run_store(address, keys) if "://" in address or Path(address).expanduser().exists() else None
        # A fork writes the model's files last, so one that lacks them was killed, and may be repeated.
        if existing and is_fork_of(existing, source_id) and existing.exists(definition.FORKED_FILES_KEY):
            raise StoreError(f"{address} holds a fork of {self.address} already. A fork needs a new store.")
        origin = of_store(self._open(), step) if is_run else of_checkpoint(Path(self.address), step)
        lines = [f"{address} begins at step {origin.state.entry.step:,} of {self.address}.", *origin.notes]
        origin.fork = replace(origin.fork, reason=reason)
        if keys:
            origin.require_none_evicted(read_members(keys.members))
            lines.append(f"It is sealed for the members in {keys.members}.")
        lines.append("Start its workers with that run_store and a new output_dir. The first one gives its settings.")
        if dry_run:
            return "\n".join([*lines, NOT_GIVEN])
        target = open_run_store(address, keys, create=True)
        target.probe()
        written = write_fork(target, origin)
        if (written.source, written.snapshot.step) != (source_id, origin.state.entry.step):
            raise StoreError(f"Another fork was written to {address} meanwhile. A fork needs a new store.")
        return "\n".join(lines)

    def track(
        self,
        to: Literal["tensorboard", "trackio", "wandb"] = "tensorboard",
        *,
        output: str | os.PathLike[str] | None = None,
        project: str = "hf-muloco",
        name: str | None = None,
        watch: bool = False,
        interval: float = 30.0,
    ) -> str:
        """Feed the run's curves to a tracker. Called again with the same `output`, it goes on without repeats.

        With `watch`, it looks again every `interval` seconds until the run is finished.
        """
        return track(self._open(), to, output, project, name, interval if watch else None)

    def _open(self) -> Store:
        return open_run_store(self.address, self._keys)

    def _keys_for_fork(self, new_members: str | os.PathLike[str] | None) -> KeyFiles | None:
        if self._keys is None:
            if new_members is not None:
                raise ValueError("new_members applies to a sealed run. Give members and member_key too.")
            return None
        return self._keys if new_members is None else key_files(new_members, self._keys.member_key)

    def _give(self, make_unsigned: MakeEntry, reason: str, dry_run: bool, passes_damage: bool = False) -> str:
        store, reason = self._open(), _checked_reason(reason)
        if store.members and store.member_name not in (operators := having(store.members, Role.OPERATOR)):
            raise StoreError(f"{store.member_name} is no operator, so it gives no orders. Ask {', '.join(operators)}.")

        def make(now: RunState) -> LogEntry | str:
            entry = make_unsigned(now)
            author = printable(own_name(store))
            return entry if isinstance(entry, str) else orders.signed(entry, author, datetime.now(UTC), reason)

        _begin_if_forked(store, make, dry_run)
        seats = read_seats(store)
        now = read_run_state(store, seats)
        if not (now.snapshots or now.last.round):
            raise StoreError(f"The run in {store.address} takes no orders yet: no worker has stored its first weights.")
        if now.lost and not passes_damage:
            raise StoreError(describe_damage(now.lost[0], store.address))
        stopped: list[str] = []
        if isinstance(entry := make(now), LogEntry) and not dry_run:
            stopped = seats.stop_earlier_releases()
            now, entry = _write(store, now, entry, make)
        # Also if there was nothing to write, since an eviction may have been killed before this.
        evicted = (now.last if isinstance(entry, str) else entry).standing.evicted
        for holder in now.holders:
            if holder.is_there and holder.claim.name in evicted and not dry_run:
                seats.unseat(holder)
        if isinstance(entry, str):
            return entry
        assert entry.order is not None
        return "\n".join([*entry.order.lines, *stopped, *([NOT_GIVEN] if dry_run else [])])


def _checked_reason(reason: str) -> str:
    if not isinstance(reason, str) or len(reason) > MAX_REASON:
        raise ValueError(f"reason must be a text of {MAX_REASON:,} characters at most.")
    return printable(reason)


def _write(store: Store, now: RunState, entry: LogEntry, make: MakeEntry) -> tuple[RunState, LogEntry | str]:
    """Add the order to the log. Each time that another entry takes its place, it is worked out again from that one."""
    while not log.write(store, records.log_key(entry.round), entry):
        # A store may report the conflict before the winner's object can be read.
        if (last := log.read(store, records.log_key(entry.round), LogEntry)) is None:
            continue
        if last.order == entry.order:
            break
        while later := log.read(store, records.log_key(last.round + 1), LogEntry):
            last = later
        now = replace(now, last=last, members=store.members)
        if isinstance(again := make(now), str):
            return now, again
        entry = again
    return now, entry


def _begin_if_forked(store: Store, make: MakeEntry, dry_run: bool) -> None:
    """A fork of an open run that gets an order before any worker has come begins with its source's settings."""
    run = definition.read_run(store)
    if run is None and not dry_run and (fork := definition.read_fork(store)) and "settings" in fork.run:
        ours = fork.definition | {"continues_data": True}
        make(RunState(ours, definition.first_entry(store, fork, ours), snapshots=[fork.snapshot.point]))
        run = definition.begin_run(store, ours)
    if run:
        definition.begin_log(store, run)


def _require_replayable(store: Store, now: RunState, target: LogEntry) -> None:
    """Its snapshot must be whole, and each round from there to `target` must have what it needs."""
    way = target.standing
    bases = [
        snapshot.round
        for snapshot in now.snapshots
        if snapshot.round <= target.round and not way.abandons(snapshot.round)
    ]
    if not bases:
        raise StoreError(f"The snapshot that step {target.step} needs is damaged or gone. Choose another step.")
    numbers = [number for number in range(max(bases) + 1, target.round + 1) if not way.abandons(number)]
    listed = {key for folder in ("means", "deltas") for key, *_ in store.list(folder)} if numbers else set()
    for entry in log.read_all(store, list(map(records.log_key, numbers)), LogEntry):
        wanted = [records.mean_key(entry.round, entry.attempt, part) for part in range(len(entry.means))]
        wanted += [records.buffers_key(entry.round, d.seat, d.term) for d in entry.deltas if d.changed_buffer_bytes]
        has_deltas = (
            entry.means or not entry.deltas or any(key.startswith(f"deltas/{entry.round:08d}/") for key in listed)
        )
        if listed.issuperset(wanted) and has_deltas:
            numbers.remove(entry.round)
    if numbers:
        raise StoreError(
            f"Step {target.step} needs {records.log_key(numbers[0])} and its mean, which are damaged or gone. Choose "
            "another step."
        )
