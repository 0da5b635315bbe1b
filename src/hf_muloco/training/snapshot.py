"""The tensors of a run, written to a checkpoint's files and read back into any layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.checkpoint import CheckpointError, Manifest
from hf_muloco.checkpoint.store import Draft
from hf_muloco.checkpoint.tensors import TensorFiles, outer_file, worker_file, write_tensors
from hf_muloco.checkpoint.weights import weight_files, write_weights
from hf_muloco.optim import local_shard
from hf_muloco.sync import Layout
from hf_muloco.sync.background import finished
from hf_muloco.sync.outer import Outcome
from hf_muloco.training.placement import first_row
from hf_muloco.training.run import Run


def model_tensors(model: nn.Module) -> dict[str, Tensor]:
    """What a checkpoint stores of the model: each tensor once, and of a PEFT model only what is trained."""
    unique: dict[int, tuple[str, Tensor]] = {}
    tied = getattr(model, "all_tied_weights_keys", None) or {}
    # Of a tied pair, `from_pretrained` looks for the name that the other is tied to.
    for name, tensor in sorted(model.state_dict(keep_vars=True).items(), key=lambda item: item[0] in tied):
        if isinstance(tensor, Tensor) and (tensor.requires_grad or not hasattr(model, "peft_config")):
            unique.setdefault(id(tensor), (name, tensor))
    return dict(unique.values())


def whole(tensor: Tensor, local: Tensor | None = None) -> Tensor:
    """All of `tensor`, or of the tensor sharded like it whose shard here is `local`. Collective within the worker."""
    if not isinstance(tensor, DTensor):
        return tensor.detach() if local is None else local
    local = local_shard(tensor) if local is None else local.to(tensor.device)
    sharded = DTensor.from_local(
        local, tensor.device_mesh, tensor.placements, shape=tensor.shape, stride=tensor.stride()
    )
    return sharded.full_tensor()


def write_global_weights(draft: Draft, run: Run) -> None:
    tensors = model_tensors(run.model)
    shards = {} if run.outer is None else dict(zip(run.workers.parameters.values(), run.outer.weights, strict=True))
    sizes = {name: tensor.numel() * shards.get(tensor, tensor).element_size() for name, tensor in tensors.items()}
    write_weights(draft, run.layout, sizes, lambda name: whole(tensors[name], shards.get(tensors[name])))


def write_state(draft: Draft, run: Run) -> None:
    """Each file is written by the first rank on each disk that holds its contents."""
    layout, outer, names = run.layout, run.outer, list(run.workers.parameters)
    same_shard = [rank for rank in draft.neighbours if rank % layout.num_shards == layout.shard]
    if outer is not None and same_shard[0] == layout.rank:
        tensors = {f"momentum/{name}": tensor for name, tensor in zip(names, outer.velocity, strict=True)}
        if outcome := outer.wait():
            pending = zip(outer.fragments[outcome.fragment], outcome.pseudogradient, strict=True)
            tensors |= {f"pending/{names[index]}": tensor for index, tensor in pending}
        draft.write(outer_file(layout.shard), lambda path: write_tensors(path, tensors))
    if next(rank for rank in same_shard if rank // layout.ranks_per_worker == layout.worker) == layout.rank:
        for slot, worker in enumerate(run.workers.all):
            name = worker_file(worker.index, layout.shard)
            draft.write(name, lambda path, slot=slot: write_tensors(path, _worker_tensors(run, slot)))  # type: ignore[misc]


def _worker_tensors(run: Run, slot: int) -> dict[str, Tensor]:
    worker, names = run.workers.all[slot], list(run.workers.parameters)
    tensors = {f"buffer/{name}": tensor for name, tensor in zip(run.workers.buffers, worker.buffers, strict=True)}
    for kind, values in _per_parameter(run, slot).items():
        tensors |= {f"{kind}/{name}": tensor for name, tensor in zip(names, values, strict=True)}
    for name, parameter in run.workers.parameters.items():
        for key, value in worker.state.get(parameter, {}).items():
            if not isinstance(value, Tensor):
                raise CheckpointError(
                    f"the optimizer's {key!r} is a {type(value).__name__}, and only tensors are saved"
                )
            tensors[f"{'inner' if value.shape == parameter.shape and key != 'step' else 'scalar'}/{key}/{name}"] = (
                local_shard(value)
            )
    return tensors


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
    folder: Path, model: nn.Module, layout: Layout, also: Mapping[Tensor, Tensor] | None = None
) -> None:
    """Load the model's shards. `also` maps a parameter to an fp32 shard that gets the same rows unrounded."""
    with TensorFiles(weight_files(folder)) as files:
        for name, tensor in model_tensors(model).items():
            for target in (local_shard(tensor), *([also[tensor]] if also and tensor in also else [])):
                files.read_into(target, name, first_row(tensor, layout))


def read_state(folder: Path, manifest: Manifest, run: Run, branch: bool) -> None:
    layout, outer, parameters = run.layout, run.outer, run.workers.parameters
    also = {} if outer is None else dict(zip(parameters.values(), outer.weights, strict=True))
    read_global_weights(folder, run.model, layout, also)
    # With the same number of shards a rank opens its own file only, and its rows start at the top.
    same = manifest.num_shards == layout.num_shards
    rows = {name: 0 if same else first_row(parameter, layout) for name, parameter in parameters.items()}
    outer_files, worker_files = state_files(manifest, layout, branch)
    if outer is not None and not branch:
        with TensorFiles([folder / name for name in outer_files]) as files:
            for name, tensor in zip(parameters, outer.velocity, strict=True):
                files.read_into(tensor, f"momentum/{name}", rows[name])
            if worker_files and manifest.run["in_flight"]:
                outer.in_flight = finished(_read_outcome(files, manifest.run["in_flight"], run, rows))
    for slot, worker in enumerate(run.workers.all):
        if worker.index in worker_files:
            with TensorFiles([folder / name for name in worker_files[worker.index]]) as files:
                _read_worker(files, run, slot, rows, {} if branch else _per_parameter(run, slot))
        if outer is not None and (branch or worker.index not in worker_files):
            outer.reset_worker(slot)
            for own, loaded in zip(worker.buffers, run.workers.all[0].buffers, strict=True):
                own.copy_(loaded)


def _read_outcome(files: TensorFiles, facts: dict[str, Any], run: Run, rows: dict[str, int]) -> Outcome:
    assert run.outer is not None
    names, means = list(run.workers.parameters), []
    for index in run.outer.fragments[facts["fragment"]]:
        means.append(torch.empty_like(run.outer.weights[index], device=run.topology.device))
        files.read_into(means[-1], f"pending/{names[index]}", rows[names[index]])
    return Outcome(facts["step"], facts["fragment"], facts["included"], 0, means)


def _read_worker(files: TensorFiles, run: Run, slot: int, rows: dict[str, int], own: dict[str, list[Tensor]]) -> None:
    worker, parameters = run.workers.all[slot], run.workers.parameters
    for name, buffer in zip(run.workers.buffers, worker.buffers, strict=True):
        buffer.copy_(files.whole(f"buffer/{name}"))
    for kind, tensors in own.items():
        for name, tensor in zip(parameters, tensors, strict=True):
            files.read_into(tensor, f"{kind}/{name}", rows[name])
    for stored in files.pieces:
        if stored.startswith(("inner/", "scalar/")):
            kind, key, name = stored.split("/", 2)
            state = worker.state[parameters[name]]
            if kind == "scalar":
                state[key] = files.whole(stored).clone()
            else:
                state[key] = torch.zeros_like(parameters[name])
                files.read_into(local_shard(state[key]), stored, rows[name])
