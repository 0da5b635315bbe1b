"""What all workers of an open run have in common: `run.json`, and the rounds that follow from it."""

import json
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hf_muloco.store.client import Store
from hf_muloco.store.errors import DamagedError, StoreError
from hf_muloco.sync import FragmentSchedule

FORMAT, VERSION = "hf-muloco-run", 1
RUN_KEY, FILES_KEY, FILES_BYTES = "run.json", "model/files.json", 2**27
#: The files beside a model's weights that are kept in the store, as text.
FILE_NAME = re.compile(r"\w[\w.-]*\.(json|txt|jinja)", re.ASCII)
#: Among the `materials`, if the model has weights that the store does not hold.
FROZEN = "the digest of the frozen weights"
# Pruning deletes in these, so they must not hold anything of the user's.
PRUNED_FOLDERS = ("inbox", "deltas", "means", "snapshots", "weights", "seats")


@dataclass(frozen=True)
class Timetable:
    """Rounds are numbered from 1. With fragments, each fragment's outer step has a number of its own.

    The last ones are those of the closing outer step, one for each fragment that is not due at `max_steps`.
    """

    schedule: FragmentSchedule
    max_steps: int

    @property
    def closing(self) -> list[int]:
        return [each for each in range(self.schedule.num_fragments) if each != self.schedule.due(self.max_steps)]

    @property
    def last(self) -> int:
        return self.max_steps // self.schedule.spacing + len(self.closing)

    def step(self, number: int) -> int:
        return min(number * self.schedule.spacing, self.max_steps)

    def fragment(self, number: int) -> int:
        beyond = number - self.max_steps // self.schedule.spacing
        return self.closing[beyond - 1] if beyond > 0 else (number - 1) % self.schedule.num_fragments


def timetable_of(settings: Mapping[str, Any]) -> Timetable:
    schedule = FragmentSchedule(settings["sync_interval"], settings["num_fragments"], settings["sync_delay"])
    return Timetable(schedule, settings["max_steps"])


def read_run(store: Store) -> dict[str, Any] | None:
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
        return store.get_json(RUN_KEY)
    except DamagedError as error:
        raise StoreError(f"Cannot use the store {store.address}: {error}.") from None


def require_run(store: Store) -> dict[str, Any]:
    if (run := read_run(store)) is None:
        raise StoreError(f"{store.address} holds no open run: it has no {RUN_KEY}.")
    return run


def require_same(store: Store, theirs: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
    """Refuse, by name, what differs from the run. Config fields that only one side knows are let through."""
    ours = json.loads(json.dumps(ours))
    changed = [
        f"{name} is {ours.get(name)!r} here and {theirs.get(name)!r} in the run"
        for name in {**theirs, **ours}
        if theirs.get(name) != ours.get(name) and ((name in theirs and name in ours) or "model's" not in name)
    ]
    if changed:
        more = f" (and {len(changed) - 3} more)" if len(changed) > 3 else ""
        raise StoreError(
            f"Cannot join the run in {store.address}: {'; '.join(changed[:3])}{more}. Use the run's recipe, or "
            "another run_store and output_dir for a new run."
        )


def begin_run(store: Store, description: dict[str, Any]) -> dict[str, Any]:
    """Start a run, unless another worker is first. Returns the one that the store then holds."""
    taken = [folder for folder in ("log", *PRUNED_FOLDERS) if store.list(folder)]
    if (run := read_run(store)) is not None:
        return run
    if taken:
        raise StoreError(f"{store.address} has no {RUN_KEY}, but has files in {taken[0]}/. Use an empty folder.")
    store.put_json(RUN_KEY, {"format": FORMAT, "version": VERSION, "id": uuid.uuid4().hex} | description)
    return require_run(store)
