"""The global weights of an open run, as the folder of a model or an adapter. The run may go on meanwhile.

They are those of a kept step; or else the newest, or the best if the run has finished with `load_best_model_at_end`.
"""

import json
from pathlib import Path
from typing import cast

import torch
import yaml

from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME
from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.checkpoint.weights import INDEX_NAME, MAX_FILE_BYTES, index_json, plan_files
from hf_muloco.open_run.adapters import WORKERS_MODEL, StoredAdapter, write_adapter
from hf_muloco.open_run.protocol.definition import (
    FILE_NAME,
    FROZEN,
    read_model_files,
    read_run,
    require_run,
)
from hf_muloco.open_run.protocol.forks import read_fork
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import StoreError
from hf_muloco.open_run.weights import read_state


def read_weights(store: Store, step: int | None = None) -> tuple[dict[str, torch.Tensor], int]:
    """The trained tensors and the buffers by name, and their step. It takes twice the model's fp32 size in memory."""
    state = read_state(store, step, prefers_best=True)
    return state.weights | state.buffers, state.entry.step


def write_model(store: Store, folder: Path, step: int | None = None) -> int:
    """Returns the step of the weights."""
    run = fork.definition if read_run(store) is None and (fork := read_fork(store)) else require_run(store)
    described = read_model_files(store)
    adapter = described.get("adapter")
    if not adapter and (FROZEN in run["materials"] or "config.json" not in described.get("files", ())):
        raise StoreError(
            f"{store.address} does not hold a whole Transformers model, or an adapter for one: frozen weights stay "
            f"with the workers, and so does the model of a plain loop. {WORKERS_MODEL}"
        )
    tensors, step = read_weights(store, step)
    for name, text in described.get("files", {}).items():
        if FILE_NAME.fullmatch(name) and isinstance(text, str) and name != INDEX_NAME:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text, "utf-8")
    if run.get("settings", {}).get("own_data"):
        # The store has no site's arguments. The shared ones tell `push` that the model is not for the public.
        (folder / ARGUMENTS_NAME).write_text(json.dumps(run["settings"], indent=2), "utf-8")
    if isinstance(described.get("recipe"), dict):
        (folder / "recipe.yaml").write_text(yaml.safe_dump(described["recipe"], sort_keys=False), "utf-8")
    if adapter:
        trained = {name: tensors.pop(name) for name in run["tensors"]}
        digests = run.get("digests", {}).get(FROZEN) or [str(run["materials"].get(FROZEN))]
        write_adapter(cast(StoredAdapter, adapter), trained, tensors, digests, folder)
        return step
    sizes = {name: tensor.nbytes for name, tensor in tensors.items()}
    files = plan_files(sizes, MAX_FILE_BYTES)
    for file, names in files.items():
        write_tensors(folder / file, {name: tensors[name] for name in names})
    if len(files) > 1:
        (folder / INDEX_NAME).write_text(index_json(files, sizes), "utf-8")
    return step
