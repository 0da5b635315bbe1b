"""The tensors of a run, written to a checkpoint's files and read back into any layout."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from hf_muloco.checkpoint import mean_feedback
from hf_muloco.checkpoint.manifest import OWN_WEIGHTS_FOLDER, CheckpointError, Manifest, as_saved
from hf_muloco.checkpoint.models import ADAPTER_NAME, has_adapter, model_tensors
from hf_muloco.checkpoint.store import Draft
from hf_muloco.checkpoint.tensors import TensorFiles, outer_file, worker_file, write_tensors
from hf_muloco.checkpoint.weights import write_weights
from hf_muloco.optim import local_shard
from hf_muloco.sync import Layout
from hf_muloco.sync.background import finished
from hf_muloco.sync.buffers import ModelBuffers
from hf_muloco.sync.outer import Outcome
from hf_muloco.sync.run import Run
from hf_muloco.sync.tensors import first_row, whole


@dataclass
class OuterState:
    """All that an outer step changes, under the names that it has on disk."""

    outer: dict[str, Tensor]
    workers: list[dict[str, Tensor]]
    #: For the manifest.
    facts: dict[str, Any]


def outer_state(run: Run) -> OuterState:
    """Collective within the worker. It waits for an exchange in flight."""
    outer, names = run.outer, list(run.workers.parameters)
    run.workers.reattach()
    tensors, workers, outcome = {}, [], outer.wait() if outer else None
    if outer is not None:
        tensors = _named("momentum", names, outer.velocity)
        if outcome:
            tensors |= _named("pending", [names[i] for i in outer.fragments[outcome.fragment]], outcome.pseudogradient)
    for slot in range(len(run.workers.all)):
        workers.append({f"buffer/{name}": buffer for name, buffer in run.workers.stored_buffers(slot).items()})
        for kind, values in _per_parameter(run, slot).items():
            workers[-1] |= _named(kind, names, values)
        workers[-1] |= mean_feedback.named_residuals(run, slot)
    in_flight = outcome and {"step": outcome.step, "fragment": outcome.fragment, "included": outcome.included}
    return OuterState(tensors, workers, {"counters": run.meter.counters(), "in_flight": in_flight})


def state_before_closing(run: Run) -> OuterState:
    """A copy in host memory, with the global weights, which the closing outer step is about to replace."""
    assert run.outer is not None
    state = outer_state(run)
    state.outer |= _named("global", list(run.workers.parameters), run.outer.weights)
    state.outer |= {f"buffer/{name}": buffer for name, buffer in run.global_buffers.items()}
    for tensors in (state.outer, *state.workers):
        tensors.update({name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()})
    state.facts["before_closing"] = {"weights_step": run.weights_step}
    return state


def _named(kind: str, names: list[str], tensors: list[Tensor]) -> dict[str, Tensor]:
    return {f"{kind}/{name}": tensor for name, tensor in zip(names, tensors, strict=True)}


def write_global_weights(draft: Draft, run: Run, apart: bool) -> None:
    """With `apart`, into a folder of their own, because the model's files have other names for them."""
    buffers = run.workers.stored_buffers(0) | run.global_buffers
    tensors = model_tensors(run.model, run.workers.parameters.values())
    tensors |= {name: buffer for name, buffer in buffers.items() if name in tensors or has_adapter(run.model)}
    shards = {} if run.outer is None else dict(zip(run.workers.parameters.values(), run.outer.weights, strict=True))
    sizes = {name: tensor.numel() * shards.get(tensor, tensor).element_size() for name, tensor in tensors.items()}
    prefix = f"{OWN_WEIGHTS_FOLDER}/" if apart else ""
    write_weights(draft, run.layout, sizes, lambda name: whole(tensors[name], shards.get(tensors[name])), prefix)


def write_state(draft: Draft, run: Run, state: OuterState) -> None:
    """Each file is written by the first rank on each disk that holds its contents."""
    layout = run.layout
    same_shard = [rank for rank in draft.neighbours if rank % layout.num_shards == layout.shard]
    if run.outer is not None and same_shard[0] == layout.rank:
        draft.write(outer_file(layout.shard), lambda path: write_tensors(path, state.outer))
    if next(rank for rank in same_shard if rank // layout.ranks_per_worker == layout.worker) == layout.rank:
        for slot, worker in enumerate(run.workers.all):

            def write(path: Path, slot: int = slot) -> None:
                write_tensors(path, state.workers[slot] | _inner_state(run, slot))

            draft.write(worker_file(worker.index, layout.shard), write)


def _inner_state(run: Run, slot: int) -> dict[str, Tensor]:
    tensors = {}
    for name, parameter in run.workers.parameters.items():
        for key, value in run.workers.all[slot].state.get(parameter, {}).items():
            if isinstance(value, Tensor):
                kind = "inner" if value.shape == parameter.shape and key != "step" else "scalar"
                tensors[f"{kind}/{key}/{name}"] = local_shard(value)
            else:
                tensors[f"plain/{key}/{name}"] = _as_json_bytes(key, value)
    return tensors


def _as_json_bytes(key: str, value: object) -> Tensor:
    """An optimizer may keep plain values, as Adafactor keeps its step."""
    try:
        return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
    except TypeError:
        kind = type(value).__name__
        raise CheckpointError(f"the optimizer's {key!r} is a {kind}, which is neither a tensor nor JSON") from None


def _per_parameter(run: Run, slot: int) -> dict[str, list[Tensor]]:
    """A baseline's weights are the global weights, and are not stored twice."""
    if run.outer is None:
        return {}
    feedback = {"feedback": run.outer.feedback[slot].residuals} if run.outer.feedback else {}
    return {"weights": run.workers.all[slot].weights} | feedback


def state_files(manifest: Manifest, layout: Layout, branch: bool) -> tuple[list[str], dict[int, list[str]]]:
    """The outer files, and each hosted worker's files, that this rank reads.

    With another K there are no workers' files. In a `branch`, every worker reads those of the baseline's one worker.
    """
    shards = [layout.shard] if manifest.num_shards == layout.num_shards else range(manifest.num_shards)
    outer = [outer_file(shard) for shard in shards if outer_file(shard) in manifest.files]
    workers = layout.hosted_workers if branch or manifest.num_workers == layout.num_workers else []
    return outer, {worker: [worker_file(0 if branch else worker, shard) for shard in shards] for worker in workers}


def read_global_weights(
    folder: Path, manifest: Manifest, model: nn.Module, layout: Layout, also: Mapping[Tensor, Tensor] | None = None
) -> None:
    """Load the model's shards and buffers. `also` maps a parameter to an fp32 shard that gets its rows unrounded."""
    buffers = ModelBuffers(model)
    tensors = {name: tensor for name, tensor in model_tensors(model).items() if isinstance(tensor, nn.Parameter)}
    # Embeddings that were resized and left frozen are in the adapter's own file only.
    adapter = [as_saved(folder, name) for name in sorted(manifest.files) if Path(name).name == ADAPTER_NAME][:1]
    with TensorFiles(manifest.weight_files(folder)) as files, TensorFiles(adapter) as fallback:
        for name, tensor in tensors.items():
            source = files if name in files.pieces or tensor.requires_grad or not has_adapter(model) else fallback
            if source is files or name in fallback.pieces:
                for target in (local_shard(tensor), *([also[tensor]] if also and tensor in also else [])):
                    source.read_into(target, name, first_row(tensor, layout))
        buffers.assign(_read_buffers(files, "", buffers), next(model.parameters()).device)


def _read_buffers(files: TensorFiles, prefix: str, buffers: ModelBuffers) -> dict[str, Tensor]:
    return {name: files.whole(prefix + name).clone() for name in buffers.names() if prefix + name in files.pieces}


def read_state(folder: Path, manifest: Manifest, run: Run, branch: bool) -> None:
    layout, outer, parameters = run.layout, run.outer, run.workers.parameters
    also = {} if outer is None else dict(zip(parameters.values(), outer.weights, strict=True))
    read_global_weights(folder, manifest, run.model, layout, also)
    run.keep_buffers()
    rows = _first_rows(manifest, run)
    outer_files, worker_files = state_files(manifest, layout, branch)
    if outer is not None and not branch:
        with TensorFiles([folder / name for name in outer_files]) as files:
            for name, tensor in zip(parameters, outer.velocity, strict=True):
                files.read_into(tensor, f"momentum/{name}", rows[name])
            if "before_closing" in manifest.run:
                for name, tensor in zip(parameters, outer.weights, strict=True):
                    files.read_into(tensor, f"global/{name}", rows[name])
                run.global_buffers = _read_buffers(files, "buffer/", run.workers.buffers)
            if worker_files and manifest.run["in_flight"]:
                outer.in_flight = finished(_read_outcome(files, manifest.run["in_flight"], run, rows))
    for slot, worker in enumerate(run.workers.all):
        if worker.index in worker_files:
            with TensorFiles([folder / name for name in worker_files[worker.index]]) as files:
                _read_worker(files, run, slot, rows, {} if branch else _per_parameter(run, slot))
        if outer is not None and (branch or worker.index not in worker_files):
            outer.reset_worker(slot)
            run.workers.assign_buffers(slot, run.global_buffers)


def read_inner_state(folder: Path, manifest: Manifest, run: Run, with_feedback: bool, with_parts: bool) -> None:
    """For the worker of an open run, whose weights come from the store."""
    rows = _first_rows(manifest, run)
    wanted = {kind: each for kind, each in _per_parameter(run, 0).items() if kind == "feedback" and with_feedback}
    with TensorFiles([folder / name for name in state_files(manifest, run.layout, False)[1][0]]) as files:
        _read_worker(files, run, 0, rows, wanted)
        if with_parts:
            mean_feedback.read_parts(files, run)


def _first_rows(manifest: Manifest, run: Run) -> dict[str, int]:
    # With the same number of shards a rank opens its own file only, and its rows start at the top.
    same = manifest.num_shards == run.layout.num_shards
    return {name: 0 if same else first_row(each, run.layout) for name, each in run.workers.parameters.items()}


def _read_outcome(files: TensorFiles, facts: dict[str, Any], run: Run, rows: dict[str, int]) -> Outcome:
    assert run.outer is not None
    names, means = list(run.workers.parameters), []
    for index in run.outer.fragments[facts["fragment"]]:
        means.append(torch.empty_like(run.outer.weights[index], device=run.topology.device))
        files.read_into(means[-1], f"pending/{names[index]}", rows[names[index]])
    return Outcome(facts["step"], facts["fragment"], facts["included"], 0, means)


def _read_worker(files: TensorFiles, run: Run, slot: int, rows: dict[str, int], own: dict[str, list[Tensor]]) -> None:
    worker, parameters = run.workers.all[slot], run.workers.parameters
    run.workers.assign_buffers(slot, _read_buffers(files, "buffer/", run.workers.buffers))
    for kind, tensors in own.items():
        for name, tensor in zip(parameters, tensors, strict=True):
            files.read_into(tensor, f"{kind}/{name}", rows[name])
    if "feedback" in own:
        mean_feedback.read_rows(files, run, slot)
    for stored in files.pieces:
        if stored.startswith(("inner/", "scalar/", "plain/")):
            kind, key, name = stored.split("/", 2)
            state = worker.state[parameters[name]]
            if kind == "plain":
                state[key] = json.loads(files.whole(stored).numpy().tobytes())
            elif kind == "scalar":
                state[key] = files.whole(stored).clone()
            else:
                state[key] = torch.zeros_like(parameters[name])
                files.read_into(local_shard(state[key]), stored, rows[name])
