"""What all workers of an open run have in common: `run.json`."""

import re
import uuid
from typing import Any, TypedDict, cast

from hf_muloco.diloco import compatibility
from hf_muloco.diloco.config import IMPLIED, DiLoCoConfig
from hf_muloco.open_run.protocol.timetable import Timetable
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError, StoreError

FORMAT, VERSION = "hf-muloco-run", 2
RUN_KEY, FILES_KEY, FILES_BYTES = "run.json", "model/files.json", 2**27
#: If a plain loop began the run, the first trainer to join writes here what all trainers must have in common.
TRAINER_KEY = "trainer.json"
#: The files beside a model's weights that are kept in the store, as text.
FILE_NAME = re.compile(r"\w[\w.-]*\.(json|txt|jinja)", re.ASCII)
#: In the fingerprint, if the model has weights that the store does not hold.
FROZEN = "the digest of the frozen weights"
# Pruning deletes in these, so they must not hold anything of the user's.
PRUNED_FOLDERS = ("inbox", "deltas", "means", "snapshots", "weights", "seats")


class Definition(TypedDict, total=False):
    """An open run as `run.json` describes it, or as a worker would."""

    id: str
    settings: dict[str, Any]
    #: The fingerprint of the model and the data, under names that an error can quote.
    materials: dict[str, object]
    extensions: dict[str, object]
    #: The shape of each trained tensor, in order.
    tensors: dict[str, list[int]]
    starting_weights: str
    #: A trainer adds these two, and its own settings and data to the others.
    pretrained: bool
    reading: dict[str, Any]


def timetable_of(definition: Definition) -> Timetable:
    """It reads no more settings than it needs, so that `status` works without the run's own compressor."""
    names = ("sync_interval", "num_fragments", "sync_delay", "outer_schedule")
    config = DiLoCoConfig(**{name: (IMPLIED | definition["settings"])[name] for name in names})
    return Timetable(config.schedule(), definition["settings"]["max_steps"])


def read_run(store: Store) -> Definition | None:
    """`run.json`, if a run has begun in `store`."""
    try:
        found = store.get_json(RUN_KEY, verify=False)
        if found is None:
            return None
        if found.get("format") != FORMAT or not isinstance(found.get("version"), int):
            raise DamagedError(f"{RUN_KEY} does not describe an open run")
        if found["version"] > VERSION:
            raise StoreError(
                f"The run in {store.address} has format {found['version']}, and this release reads up to {VERSION}. "
                "Upgrade hf-muloco."
            )
        run = store.get_json(RUN_KEY) or {}
        return cast(Definition, run if "reading" in run else run | (store.get_json(TRAINER_KEY) or {}))
    except DamagedError as error:
        raise StoreError(f"Cannot use the store {store.address}: {error}.") from None


def require_run(store: Store) -> Definition:
    if (run := read_run(store)) is None:
        raise StoreError(f"{store.address} holds no open run: it has no {RUN_KEY}.")
    return run


def require_same(store: Store, theirs: Definition, ours: Definition) -> None:
    """Refuse, by name, what differs from the run, in the sections that `ours` has."""
    saved: dict[str, object] = IMPLIED | theirs["settings"]
    current: dict[str, object] = dict(ours["settings"])
    if "materials" in ours:
        saved |= {
            **compatibility.recorded_extensions(theirs.get("extensions"), ours["extensions"]),
            **theirs["materials"],
        }
        current |= ours["extensions"] | ours["materials"]
    if ("reading" in theirs) != ("reading" in ours):
        # A plain loop knows nothing of a trainer's data and learning rate, so only what it knows is compared.
        known = {*(current if "reading" in theirs else saved), FROZEN}
        saved, current = ({name: each[name] for name in each if name in known} for each in (saved, current))
    if changed := compatibility.differences(saved, current, "{name} is {current!r} here and {saved!r} in the run"):
        raise StoreError(
            f"Cannot join the run in {store.address}: {changed}. Use the run's recipe, or another run_store and "
            "output_dir for a new run."
        )


def begin_run(store: Store, ours: Definition) -> Definition:
    """Start a run, unless another worker is first. Returns the one that the store then holds."""
    taken = [folder for folder in ("log", *PRUNED_FOLDERS) if store.list(folder)]
    if (run := read_run(store)) is not None:
        return run
    if taken:
        raise StoreError(f"{store.address} has no {RUN_KEY}, but has files in {taken[0]}/. Use an empty folder.")
    # A release that reads only format 1 can take part, unless it would miss the schedule or a trainer's entries.
    version = 1 if "reading" in ours and not ours["settings"]["outer_schedule"] else VERSION
    store.put_json(RUN_KEY, {"format": FORMAT, "version": version, "id": uuid.uuid4().hex, **ours})
    return require_run(store)


def add_trainer(store: Store, ours: Definition) -> Definition:
    """Complete a run that a plain loop began, unless another trainer is first."""
    store.put_json(TRAINER_KEY, {name: each for name, each in ours.items() if name != "starting_weights"})
    return require_run(store)
