"""A run's global weights at any kept step, and writing such a state into an empty store as a new run's start."""

import json
import random
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME
from hf_muloco.checkpoint.manifest import MANIFEST_NAME, STATE_NAME, CheckpointError, Manifest
from hf_muloco.checkpoint.tensors import TensorFiles, outer_file
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.errors import StoreError
from hf_muloco.members import Members
from hf_muloco.method.compatibility import COMPRESSOR, describe_compressor
from hf_muloco.method.config import ADJUSTABLE, FIXED, OPEN_ONLY, DiLoCoConfig
from hf_muloco.method.outer_step import OuterSettings, OuterStep
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.open_run import definition, log, snapshots, spending, transfer
from hf_muloco.open_run.definition import (
    FILE_NAME,
    FIRST_ROUND,
    FORKED_FILES_KEY,
    FROZEN,
    Fork,
    read_fork,
    read_run,
    require_run,
    require_same_decoding,
)
from hf_muloco.open_run.follower import Follower
from hf_muloco.open_run.log import read_entry
from hf_muloco.open_run.ranks import Shards
from hf_muloco.open_run.snapshots import KINDS
from hf_muloco.open_run.status import read_run_state
from hf_muloco.protocol import data_assignment, evaluations, records
from hf_muloco.protocol.records import FORK_KEY, RUN_KEY, Definition, LogEntry, Place, Snapshot, Spending, snapshot_key
from hf_muloco.store.client import Store
from hf_muloco.store.cloud import require_private

# The global weights and outer momentum of an open run at any kept step, for someone without a seat.


@dataclass
class GlobalState:
    """The trained tensors and their momentum by name, as they were after `entry`. All is in host memory, in fp32."""

    weights: dict[str, Tensor]
    momentum: dict[str, Tensor]
    buffers: dict[str, Tensor]
    entry: LogEntry


def read_state(store: Store, step: int | None = None, prefers_best: bool = False) -> GlobalState:
    """Of a kept `step`, or else the newest. With `prefers_best`, the best if the finished run asked for that."""
    if read_run(store) is None and (fork := read_fork(store)):
        return _read_fork(store, fork, step)
    run = require_run(store)
    given = run["settings"]
    if given["max_steps"] < 1:
        raise StoreError(f"The run in {store.address} has no weights yet: it is waiting for its first sites.")
    config = DiLoCoConfig(**{name: given[name] for name in (*FIXED, *ADJUSTABLE) if name not in OPEN_ONLY})
    settings = replace(config.outer_settings(), feedback_decay=None)
    theirs = run["extensions"][COMPRESSOR]
    if (ours := describe_compressor(settings.compressor)) != theirs:
        raise StoreError(
            f"The run in {store.address} was coded by {theirs}, but {config.compression!r} is {ours} here."
        )
    require_same_decoding(store, run, settings.compressor, torch.device("cpu"))
    until = None if step is None else read_entry(store, read_run_state(store).kept_point(step).round)
    follower, state = _follower(store, run, settings, given["num_workers"], config.max_steps)
    follower.averages_buffers = bool(given.get("average_buffers") or given["own_data"])
    follower.catch_up(follower.give_up, until)
    if prefers_best and until is None and follower.is_finished and given.get("load_best_model_at_end"):
        _go_to_best(store, follower)
    return replace(state, buffers=follower.buffers, entry=follower.last)


def _go_to_best(store: Store, follower: Follower) -> None:
    standing, keys = follower.last.standing, [key for key, *_ in store.list("evaluations")]
    ranking = log.newest_ranking(store, standing, keys)
    evaluated = (int(found[1]) for found in map(evaluations.EVALUATION_KEY.fullmatch, keys) if found)
    if (newest := max((number for number in evaluated if not standing.abandons(number)), default=0)) > ranking.round:
        follower.give_up(
            f"{evaluations.ranking_key(newest)} is missing, so the best weights are not known. If the sites are still "
            "evaluating, try again when they have ended. Otherwise choose the weights with --step"
        )
    best_round = ranking.best_round
    if best_round is not None and best_round != follower.last.round:
        best = [snapshot for snapshot in follower.find_snapshots() if snapshot.round == best_round]
        if (
            problem := follower.read_snapshot(best[0])
            if best
            else f"{snapshot_key(best_round)}, of its best weights, is gone"
        ):
            follower.give_up(problem)


def _read_fork(store: Store, fork: Fork, step: int | None) -> GlobalState:
    """One that no worker has begun."""
    if step not in (None, fork.snapshot.step):
        raise StoreError(f"The store has not kept step {step}. It has the step {fork.snapshot.step}.")
    follower, state = _follower(store, fork.definition, OuterSettings(0.0, 0.0, FragmentSchedule(1)), 1, 1)
    if problem := follower.read_weights(fork.snapshot, KINDS):
        follower.give_up(problem)
    entry = LogEntry(step=fork.snapshot.step, tokens=fork.tokens)
    return replace(state, buffers=follower.buffers, entry=entry)


def _follower(
    store: Store, run: Definition, settings: OuterSettings, seats: int, max_steps: int
) -> tuple[Follower, GlobalState]:
    """One that trains nothing, and the state that it moves."""
    topology = Topology(Layout(), torch.device("cpu"), timedelta(0))
    empty = [torch.zeros((), device="cpu").expand(shape) for shape in run["tensors"].values()]
    outer = OuterStep([empty], [tensor.numel() for tensor in empty], topology, settings)
    # No worker trains here, so the global weights stand in for its own.
    outer.local = [outer.weights]
    follower = Follower(outer, empty, ControlGroup(), store, seats, max_steps, few_parts=run.get("few_parts", True))
    weights, momentum = (dict(zip(run["tensors"], tensors, strict=True)) for tensors in (outer.weights, outer.velocity))
    state = GlobalState(weights, momentum, {}, LogEntry())
    return follower, state


# Write the state of an open run, or of any checkpoint, into an empty store, as the start of a new run.

SHAPE_OF = "the shape of "
NO_SNAPSHOT = Snapshot(FIRST_ROUND, 0, "", 0, 0, "", 0)


@dataclass
class Origin:
    """What a fork starts from. `fork` has no snapshot yet."""

    fork: Fork
    state: GlobalState
    #: As `read_model_files` gives them.
    files: dict[str, Any]
    #: Whether it was trained on the workers' own data.
    own_data: bool
    #: What the user should know of it.
    notes: list[str] = field(default_factory=list)
    #: Of a sealed run, as `Store` gives them.
    evicted_keys: Sequence[str] = ()

    def require_none_evicted(self, members: Members) -> None:
        """The file that a run began with still lists them, so it is easily given again."""
        if gone := [name for name, member in members.items() if member.signing_key.hex() in self.evicted_keys]:
            raise StoreError(
                f"The key of {gone[0]} is evicted, and could read a fork for these members. Give the fork a file "
                "without it: as new_members to `fork`, and then as members to its workers."
            )


def of_store(store: Store, step: int | None) -> Origin:
    run, state = definition.require_run(store), read_state(store, step)
    entry = state.entry
    seats = entry.standing.seats(entry.step, run["settings"]["num_workers"])
    own = {name: value for name, value in run.items() if name not in ("format", "version", "id", "continues_data")}
    fork = Fork(
        run["id"], NO_SNAPSHOT, own, entry.tokens, list(entry.places.values()), seats, entry.standing.amendments
    )
    spent = spending.merged([*spending.read_records(store), *spending.read_past(store, with_log=True)])
    files, own_data = definition.read_model_files(store), run["settings"]["own_data"]
    return Origin(replace(fork, spending=spent), state, files, own_data, evicted_keys=store.evicted_keys)


def read_manifest(folder: Path) -> Manifest:
    try:
        return Manifest.read(folder)
    except CheckpointError as error:
        raise CheckpointError(
            f"Cannot fork {folder}: it is no open run's store, and as a checkpoint {error}."
        ) from None


def of_checkpoint(folder: Path, step: int | None) -> Origin:
    manifest = read_manifest(folder)
    if step not in (None, manifest.step):
        raise CheckpointError(f"{folder} is a checkpoint of step {manifest.step}, not {step}.")
    saved, notes = manifest.run, []
    shapes = {name.removeprefix(SHAPE_OF): text for name, text in saved["model"].items() if name.startswith(SHAPE_OF)}
    trained = {name: json.loads(text) for name, text in shapes.items() if not text.endswith("frozen")}
    outer = [name for name in map(outer_file, range(manifest.num_shards)) if name in manifest.files]
    try:
        for name in (*outer, *(name for name in manifest.files if Path(name).name.startswith("model"))):
            manifest.verify(folder, name)
    except CheckpointError as error:
        raise CheckpointError(f"Cannot fork {folder}: {error}.") from None
    with TensorFiles(manifest.weight_files(folder)) as files, TensorFiles([folder / name for name in outer]) as state:
        if missing := [name for name in trained if name not in files]:
            raise CheckpointError(f"Cannot fork {folder}: its files lack {missing[0]}.")
        weights = {name: files[name].to(torch.float32, copy=True) for name in trained}
        momentum = {name: torch.zeros_like(tensor) for name, tensor in weights.items()}
        if has_momentum := all(f"momentum/{name}" in state for name in trained):
            for name, tensor in momentum.items():
                state.read_into(tensor, f"momentum/{name}")
        own_buffers = {name: files[name].clone() for name in files if name not in shapes}
        run = {"materials": saved["model"], "tensors": trained} | _describe_frozen(
            folder, shapes.keys() - trained, files, shapes
        )
    if not has_momentum:
        notes.append("It has no outer momentum, which starts from 0.")
    if (moved := manifest.weights_step) != manifest.step:
        notes.append(f"Its global weights are those of step {moved:,}. What its workers trained after that is lost.")
    step = moved if "open_run" in saved else manifest.step
    run |= {"data": saved["data"], "reading": saved["reading"] or {"draws": None, "by_files": False}}
    tokens = saved.get("open_run", {}).get("tokens", int(saved.get("counters", {}).get("tokens", 0)))
    fork = Fork(manifest.id, NO_SNAPSHOT, run, tokens, *_positions(saved), spending=_spending(saved))
    start = GlobalState(weights, momentum, own_buffers, LogEntry(step=step))
    evicted_keys = saved.get("open_run", {}).get("evicted_keys", ())
    return Origin(fork, start, _model_files(folder, manifest), saved["settings"]["own_data"], notes, evicted_keys)


def _describe_frozen(folder: Path, frozen: set[str], files: TensorFiles, order: dict[str, str]) -> dict[str, Any]:
    """Frozen weights stay with the workers, who must have the checkpoint's. It does not hold an adapter's base."""
    if (config := folder / "adapter_config.json").is_file():
        return {"objective": definition.adapter_settings({"": json.loads(config.read_bytes())})}
    tensors = [files[name] for name in order if name in frozen and name in files]
    return {"digests": {FROZEN: definition.digests_of(tensors, Layout(), ControlGroup())}} if tensors else {}


def _positions(saved: dict[str, Any]) -> tuple[list[Place], int | None]:
    if "open_run" in saved:
        own = saved["open_run"]
        return [records.typed(place, Place) for place in own.get("places", ())], own.get("seats")
    if saved["settings"]["own_data"]:
        # A fixed run's workers have numbers, and an open run's sites have names.
        return [], None
    positions = saved["positions"]
    if not data_assignment.is_one_lane_each(positions):
        positions = data_assignment.deal(positions, len(positions))
    return [Place(reader, 0, 0, position) for reader, position in enumerate(positions)], len(positions)


def _spending(saved: dict[str, Any]) -> list[Spending]:
    found = spending.in_positions([saved])
    if "open_run" in saved or not found:
        return found
    # A fixed run's workers have no names, so every site is charged what the one that has spent most has.
    most = max(found, key=lambda record: record.epsilon_spent).name
    return [replace(record, name=spending.ANY_SITE) for record in found if record.name == most]


def _model_files(folder: Path, manifest: Manifest) -> dict[str, Any]:
    of_training = (ARGUMENTS_NAME, STATE_NAME, MANIFEST_NAME)
    names = [name for name in manifest.files if FILE_NAME.fullmatch(name) and name not in of_training]
    return {"files": {name: (folder / name).read_text("utf-8") for name in names if (folder / name).is_file()}}


def is_fork_of(store: Store, source_id: str) -> bool:
    """False if the store is empty. Raises if it holds anything else."""
    # This refuses a sealed store that has been opened without keys.
    read_run(store)
    if (fork := read_fork(store)) and fork.source == source_id:
        return True
    # A fork that was killed half-way has left only weights.
    taken = [folder for folder in definition.taken_folders(store) if folder != "weights"]
    leftovers = (key for key, *_ in store.list("weights") if records.round_of(key) != FIRST_ROUND)
    if fork or store.exists(RUN_KEY) or taken or any(leftovers):
        # Another worker may have forked the same source, and begun the run, since the first look.
        if (fork := read_fork(store)) and fork.source == source_id:
            return True
        raise StoreError(f"{store.address} is not empty. A fork needs a new store.")
    return False


def write_fork(store: Store, origin: Origin) -> Fork:
    """Returns the fork that the store then holds, which is another's if that was quicker."""
    origin.require_none_evicted(store.members)
    if origin.own_data:
        require_private(store.address)
    state = origin.state
    weights = list(state.weights.values())
    shards = Shards(weights, Layout(), ControlGroup())
    buffer_file = transfer.encode_buffers(state.buffers)
    # The term only keeps the files of two forks apart.
    term = random.SystemRandom().randrange(1, 2**31)
    snapshot = replace(
        NO_SNAPSHOT, step=state.entry.step, digest=shards.digest(weights), term=term, buffer_bytes=len(buffer_file)
    )
    wire = snapshots.snapshot_wire(shards.shapes)
    for kind, tensors in zip(snapshots.KINDS, (weights, list(state.momentum.values())), strict=True):
        for part, values, shared in shards.parts(wire, range(len(wire.parts)), tensors):
            store.put_payload(snapshots.file_key(snapshot, kind, part), wire.parts[part].encode(values, shared))
    if buffer_file:
        transfer.write_buffers(store, snapshots.file_key(snapshot, "buffers"), buffer_file)
    listed = {key: size for key, size, _ in store.list(snapshots.folder_of(snapshot))}
    if not (missing := snapshots.missing_files(snapshot, wire, listed)):
        log.write(store, FORK_KEY, replace(origin.fork, snapshot=snapshot))
    fork, run = read_fork(store), definition.read_run(store)
    if fork is None:
        raise StoreError(f"The store {store.address} took {missing[0]}, and does not have all of it.")
    if fork.snapshot != snapshot:
        store.delete(list(listed))
    elif run and "continues_data" not in run:
        store.delete([FORK_KEY, *listed])
        raise StoreError(f"A worker has begun a new run in {store.address} meanwhile. A fork needs a new store.")
    if fork.source == origin.fork.source:
        # Also after another's fork of the same source, which may have been killed just before this.
        store.put_json(FORKED_FILES_KEY, origin.files, limit=records.FILES_BYTES)
    return fork
