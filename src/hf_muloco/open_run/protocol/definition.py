"""What all workers of an open run have in common: `run.json`."""

import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypedDict, cast

import torch

from hf_muloco import upgrade
from hf_muloco.compression import Compressor
from hf_muloco.compression.custom import CustomCompressor
from hf_muloco.diloco import compatibility
from hf_muloco.diloco.config import DiLoCoConfig
from hf_muloco.open_run.protocol.timetable import Timetable
from hf_muloco.open_run.storage.client import SCHEMES, Store
from hf_muloco.open_run.storage.errors import DamagedError, StoreError

FORMAT, VERSION = "hf-muloco-run", 5
RUN_KEY, FILES_KEY, FILES_BYTES = "run.json", "model/files.json", 2**27
#: If a plain loop began the run, the first trainer to join writes here what all trainers must have in common.
TRAINER_KEY = "trainer.json"
#: If the model has an adapter, this says how to build it around the trained tensors.
ADAPTER_KEY = "model/adapter.json"
#: If the run is given in epochs, this has its length once enough workers have said how much data they have.
LENGTH_KEY = "length.json"
#: If the run is a fork, this has where it starts. The second has the model's files until a trainer writes its own.
FORK_KEY, FORKED_FILES_KEY = "fork.json", "model/forked.json"
#: If the data is a mixture that can be amended, this has its sources' weights by name.
MIXTURE_KEY = "model/mixture.json"
#: The files beside a model's weights that are kept in the store, as text.
FILE_NAME = re.compile(r"(additional_chat_templates/)?\w[\w.-]*\.(json|txt|jinja)", re.ASCII)
#: In the fingerprint, if the model has weights that the store does not hold.
FROZEN = "the digest of the frozen weights"
#: In the fingerprint, what tells one dataset from another.
DATASET, FIRST_EXAMPLES, STREAM = "dataset", "the first examples", "the start of the stream"
# Pruning deletes in these, so they must not hold anything of the user's.
PRUNED_FOLDERS = ("inbox", "deltas", "means", "snapshots", "weights", "seats")


class Definition(TypedDict, total=False):
    """An open run as `run.json` describes it, or as a worker would."""

    id: str
    settings: dict[str, Any]
    #: The fingerprint of the model and the data, under names that an error can quote.
    materials: dict[str, object]
    extensions: dict[str, object]
    #: For a compressor of the user's, its `sample`, by which a change in its code is noticed.
    compressor_sample: dict[str, Any]
    #: The shape of each trained tensor, in order.
    tensors: dict[str, list[int]]
    starting_weights: str
    #: For some of the `materials`, digests that tell less apart. Two workers agree if they have one in common.
    digests: dict[str, list[str]]
    #: The adapter's settings, the chat template and the loss's settings. Each counts where both sides have it.
    objective: dict[str, object]
    #: That of the worker that began the run, for those that give none.
    min_workers: int
    #: Whether very many seats share fewer parts. See `Wire`.
    few_parts: bool
    #: Only in a fork: whether its data goes on from the positions in `fork.json`.
    continues_data: bool
    #: A trainer adds these, and its own settings and data to the others.
    pretrained: bool
    reading: dict[str, Any]
    #: Whether the trainer has a loader, or a learning-rate scheduler, of its own.
    own_loader: bool
    own_scheduler: bool


def is_same_digest(first: object, second: object) -> bool:
    """Stores up to version 4 have only the first half of a digest of weights."""
    shorter, longer = sorted((str(first), str(second)), key=len)
    return bool(shorter) and longer.startswith(shorter)


def timetable_of(definition: Definition) -> Timetable:
    """That of a run without orders. It reads few settings, so that `status` works without the run's compressor."""
    names = ("sync_interval", "num_fragments", "sync_delay", "outer_schedule")
    config = DiLoCoConfig(**{name: definition["settings"][name] for name in names})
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
        if "reading" not in run:
            run |= store.get_json(TRAINER_KEY) or {}
        if run["settings"]["max_steps"] < 1 and (length := store.get_json(LENGTH_KEY)):
            run["settings"] |= {"max_steps": length["max_steps"]}
        return cast(Definition, upgrade.run_definition(run))
    except DamagedError as error:
        raise StoreError(f"Cannot use the store {store.address}: {error}.") from None


def require_run(store: Store) -> Definition:
    if (run := read_run(store)) is None:
        if store.exists(FORK_KEY):
            raise StoreError(f"{store.address} holds a fork that has not begun. Its first worker gives its settings.")
        raise StoreError(f"{store.address} holds no open run: it has no {RUN_KEY}.")
    return run


def is_store(source: str) -> bool:
    """A folder that holds a saved model as well is taken for the model."""
    folder = Path(source).expanduser()
    has_run = any((folder / key).is_file() for key in (RUN_KEY, FORK_KEY))
    return source.startswith(SCHEMES) or (has_run and not (folder / "config.json").exists())


def read_model_files(store: Store) -> dict[str, Any]:
    """The `files` and the `recipe` that a trainer has left, and its `adapter`. Or else those of a fork's source."""
    if (described := store.get_json(FILES_KEY, FILES_BYTES)) is None:
        return store.get_json(FORKED_FILES_KEY, FILES_BYTES) or {}
    return described | {"adapter": store.get_json(ADAPTER_KEY)}


def require_same(store: Store, theirs: Definition, ours: Definition, amended: Mapping[str, Any] | None = None) -> None:
    """Refuse, by name, what differs from the run, in the sections that `ours` has. It quotes the `amended` values."""
    saved: dict[str, object] = dict(theirs["settings"])
    current: dict[str, object] = dict(ours["settings"])
    # The length is compared in the form that this worker has it in, if the run has it in that form too.
    unused = "max_steps" if "num_train_epochs" in saved.keys() & current.keys() else "num_train_epochs"
    saved, current = ({name: each[name] for name in each if name != unused} for each in (saved, current))
    if "materials" in ours and saved["own_data"] == current["own_data"]:
        saved |= theirs["extensions"]
        current |= ours["extensions"]
        recorded, own = comparable_materials(theirs, ours)
        saved |= recorded
        current |= own
    if ("reading" in theirs) != ("reading" in ours):
        # A plain loop knows nothing of a trainer's data and learning rate, so only what it knows is compared.
        known = {*(current if "reading" in theirs else saved), FROZEN}
        saved, current = ({name: each[name] for name in each if name in known} for each in (saved, current))
    if saved["own_data"] != current["own_data"]:
        # The other differences follow from this one.
        saved, current = ({"own_data": each["own_data"]} for each in (saved, current))
    saved |= {name: value for name, value in (amended or {}).items() if saved.get(name) != current.get(name)}
    if changed := compatibility.differences(saved, current, "{name} is {current!r} here and {saved!r} in the run"):
        advice = "Use the run's recipe, and change the run with `hf-muloco amend`. A new run needs another run_store."
        if any(saved.get(name) != current.get(name) for name in ("own_data", DATASET, FIRST_EXAMPLES, STREAM)):
            advice += " For workers that each have their own data, set own_data=True at all of them from the start."
        raise StoreError(f"Cannot join the run in {store.address}: {changed}. {advice}")


def require_same_decoding(store: Store, run: Definition, compressor: Compressor, device: torch.device) -> None:
    """Another decoding of the log's means would give weights that the run never had."""
    sample = run.get("compressor_sample")
    if sample and isinstance(compressor, CustomCompressor) and not compressor.decodes_as(sample, device):
        raise StoreError(
            f"The compressor {compressor.describe()} decodes otherwise here than in the run in {store.address}. Use "
            "the version of its code that the run began with."
        )


def comparable_materials(theirs: Definition, ours: Definition) -> tuple[dict[str, object], dict[str, object]]:
    """The two fingerprints, without the differences that do not matter."""
    saved, current = (compatibility.without_incidental(each["materials"]) for each in (theirs, ours))
    for name in theirs.get("objective", {}).keys() & ours["objective"].keys():
        saved[name] = theirs["objective"][name]
        current[name] = ours["objective"][name]
    for name, digests in ours["digests"].items():
        recorded = [each for each in (saved.get(name), *theirs.get("digests", {}).get(name, ())) if each]
        if recorded and digests:
            saved[name] = recorded[0]
            own = [each for each in (current.get(name), *digests) if each]
            current[name] = recorded[0] if any(is_same_digest(a, b) for a in own for b in recorded) else own[0]
    return saved, current


def begin_run(store: Store, ours: Definition) -> Definition:
    """Start a run, unless another worker is first. Returns the one that the store then holds."""
    taken = taken_folders(store) if "continues_data" not in ours else []
    if (run := read_run(store)) is not None:
        return run
    if taken:
        raise StoreError(f"{store.address} has no {RUN_KEY}, but has files in {taken[0]}/. Use an empty folder.")
    store.put_json(RUN_KEY, {"format": FORMAT, "version": VERSION, "id": uuid.uuid4().hex, **ours, "few_parts": True})
    return require_run(store)


def taken_folders(store: Store) -> list[str]:
    return [folder for folder in ("log", *PRUNED_FOLDERS) if store.list(folder)]


def upgrade_version(store: Store) -> bool:
    """Returns whether the store had an earlier one. Nothing else changes, so it does not matter who writes last."""
    content = store.get_json(RUN_KEY)
    if is_earlier := content is not None and content["version"] < VERSION:
        store.put_json(RUN_KEY, {**(content or {}), "version": VERSION}, overwrite=True)
    return is_earlier


def add_trainer(store: Store, ours: Definition) -> Definition:
    """Complete a run that a plain loop began, unless another trainer is first."""
    settled = ("starting_weights", "min_workers", "continues_data", "compressor_sample")
    store.put_json(TRAINER_KEY, {name: each for name, each in ours.items() if name not in settled})
    return require_run(store)
