"""The global weights and outer momentum of an open run at any kept step, for someone without a seat."""

from dataclasses import dataclass, replace
from datetime import timedelta

import torch
from torch import Tensor

from hf_muloco.diloco.compatibility import COMPRESSOR, describe_compressor
from hf_muloco.diloco.config import ADJUSTABLE, FIXED, OPEN_ONLY, DiLoCoConfig
from hf_muloco.diloco.outer import OuterSettings, OuterStep
from hf_muloco.diloco.schedule import FragmentSchedule
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.topology import Topology
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import evaluations
from hf_muloco.open_run.protocol.definition import Definition, read_run, require_run, require_same_decoding
from hf_muloco.open_run.protocol.forks import Fork, read_fork
from hf_muloco.open_run.protocol.records import LogEntry, read_entry, snapshot_key
from hf_muloco.open_run.protocol.snapshots import KINDS
from hf_muloco.open_run.situation import read_run_state
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import StoreError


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
    ranking = evaluations.newest_ranking(store, standing, keys)
    evaluated = (int(found[1]) for found in map(evaluations.EVALUATION_KEY.fullmatch, keys) if found)
    if (newest := max((number for number in evaluated if not standing.abandons(number)), default=0)) > ranking.round:
        follower.give_up(
            f"{evaluations.ranking_key(newest)} is missing, so the best weights are not known. If the sites are still "
            "evaluating, try again when they have ended. Otherwise choose the weights with --step"
        )
    best_round = ranking.best_round
    if best_round is not None and best_round != follower.last.round:
        best = [each for each in follower.find_snapshots() if each.round == best_round]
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
    outer = OuterStep([empty], [each.numel() for each in empty], topology, settings)
    # No worker trains here, so the global weights stand in for its own.
    outer.local = [outer.weights]
    follower = Follower(outer, empty, ControlGroup(), store, seats, max_steps, few_parts=run.get("few_parts", True))
    weights, momentum = (dict(zip(run["tensors"], each, strict=True)) for each in (outer.weights, outer.velocity))
    state = GlobalState(weights, momentum, {}, LogEntry())
    return follower, state
