"""A run that begins where another stood. `fork.json` has that state, and the first worker gives the settings."""

from dataclasses import dataclass, field, replace
from typing import Any, cast

from hf_muloco import upgrade
from hf_muloco.diloco import compatibility
from hf_muloco.open_run.protocol import orders, records
from hf_muloco.open_run.protocol.consequences import dealt_anew
from hf_muloco.open_run.protocol.definition import (
    FORK_KEY,
    FROZEN,
    RUN_KEY,
    Definition,
    comparable_materials,
    timetable_of,
)
from hf_muloco.open_run.protocol.rates import OF_THE_RATE
from hf_muloco.open_run.protocol.records import LogEntry, Place, Snapshot
from hf_muloco.open_run.protocol.standing import Amendment, OrdersInForce
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import StoreError

#: The fork is the first entry of the new log.
FIRST_ROUND = 1
#: How the names in a fingerprint begin that are about the model.
OF_THE_MODEL = ("the shape of ", "the model's ", "the adapter's ", FROZEN)
#: The settings that an amendment of these rests on. That of any other rests only on the setting itself.
RESTS_ON = {
    **dict.fromkeys(
        OF_THE_RATE, ("max_steps", "learning_rate", "lr_scheduler_type", "lr_scheduler_kwargs", "warmup_steps")
    ),
    "sync_interval": ("sync_interval", "num_fragments", "sync_delay"),
    "min_workers": ("num_workers",),
}


@dataclass(frozen=True)
class Fork:
    #: The id of the run or of the checkpoint that it comes from.
    source: str
    snapshot: Snapshot
    #: The source's definition. That of a checkpoint has only the model, and `data` in the place of the rest.
    run: dict[str, Any]
    tokens: int = 0
    #: The data positions, and for how many seats or ranks they are. None if they cannot be carried on.
    places: list[Place] = field(default_factory=list)
    seats: int | None = None
    amendments: list[Amendment] = field(default_factory=list)

    @property
    def definition(self) -> Definition:
        return cast(Definition, self.run)


def read_fork(store: Store) -> Fork | None:
    fork = records.read(store, FORK_KEY, Fork)
    return replace(fork, run=upgrade.run_definition(fork.run)) if fork and "settings" in fork.run else fork


def require_fit(store: Store, fork: Fork, ours: Definition) -> None:
    """Before a worker begins the run: it may change anything but the model."""
    both = comparable_materials(fork.definition, ours)
    saved, current = ({name: each[name] for name in each if name.startswith(OF_THE_MODEL)} for each in both)
    if FROZEN not in saved:
        # A checkpoint does not hold the base of an adapter.
        current.pop(FROZEN, None)
    saved["the order of the trainable tensors"] = compatibility.digest({"names": list(fork.definition["tensors"])})[:16]
    current["the order of the trainable tensors"] = compatibility.digest({"names": list(ours["tensors"])})[:16]
    if changed := compatibility.differences(saved, current, "{name} is {current!r} here and {saved!r} in the fork"):
        raise StoreError(f"Cannot begin the fork in {store.address}: {changed}. A fork keeps the model.")
    amended = OrdersInForce(amendments=_inherited(fork, ours)).settings()
    if 0 < (max_steps := amended.get("max_steps", ours["settings"]["max_steps"])) < fork.snapshot.step:
        raise StoreError(f"The fork in {store.address} is at step {fork.snapshot.step}, beyond max_steps={max_steps}.")


def _inherited(fork: Fork, run: Definition) -> list[Amendment]:
    """The source's amendments of the settings that this run has as the source's first recipe had them."""
    theirs, ours = fork.run.get("settings", {}), run["settings"]

    def holds(name: str) -> bool:
        if name == "mixture":
            return run.get("continues_data", False)
        return all(theirs.get(each) == ours.get(each) for each in RESTS_ON.get(name, [name]))

    kept = (replace(each, settings={n: v for n, v in each.settings.items() if holds(n)}) for each in fork.amendments)
    return [each for each in kept if each.settings]


def begin_log(store: Store, run: Definition) -> None:
    """Write the first entry, if the run is a fork and has none. Anyone may, since it follows from what is stored."""
    if "continues_data" not in run or store.exists(records.log_key(FIRST_ROUND)):
        return
    if (fork := read_fork(store)) is None:
        raise StoreError(f"The {RUN_KEY} in {store.address} is a fork's, but {FORK_KEY} is missing.")
    entry = first_entry(store, fork, run)
    records.write(store, records.snapshot_key(FIRST_ROUND), fork.snapshot)
    records.write(store, records.log_key(FIRST_ROUND), entry)


def first_entry(store: Store, fork: Fork, run: Definition) -> LogEntry:
    step, standing = fork.snapshot.step, OrdersInForce(amendments=_inherited(fork, run))
    first_seats, continues = run["settings"]["num_workers"], run["continues_data"]
    start = LogEntry(step=step, tokens=fork.tokens, resting=fork.places if continues else [])
    lines = [
        f"The run begins at step {step:,} of another, and its data {'goes on' if continues else 'starts at the top'}."
    ]
    entry = orders.entry(
        orders.RunState(run, LogEntry(), snapshots=[fork.snapshot.point]), "fork", lines, standing, start
    )
    timetable = timetable_of(run).under(entry.standing)
    if step > timetable.max_steps:
        raise StoreError(f"The fork in {store.address} is at step {step}, beyond max_steps={timetable.max_steps}.")
    exchanges = timetable.schedule.count(step) + len(timetable.closing) * (step == timetable.max_steps)
    entry = replace(entry, standing=replace(entry.standing, exchanges=exchanges))
    if not run["settings"]["own_data"]:
        before = fork.seats if continues and fork.seats else first_seats
        entry = dealt_anew(entry, before, standing.seats(step, first_seats), None)
    return entry
