"""The newest global weights of an open run, as a model folder. The run may go on meanwhile."""

import logging
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import torch
import yaml

from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.checkpoint.weights import INDEX_NAME, MAX_FILE_BYTES, index_json, plan_files
from hf_muloco.diloco.compatibility import COMPRESSOR, NO_EXTENSIONS, describe_compressor
from hf_muloco.diloco.config import ADJUSTABLE, FIXED, IMPLIED, DiLoCoConfig
from hf_muloco.diloco.outer import OuterStep
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.topology import Topology
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol.definition import (
    FILE_NAME,
    FILES_BYTES,
    FILES_KEY,
    FROZEN,
    RUN_KEY,
    require_run,
)
from hf_muloco.open_run.storage.client import SCHEMES, Store
from hf_muloco.open_run.storage.errors import StoreError

logger = logging.getLogger(__name__)


def is_store(source: str) -> bool:
    """A folder that holds a saved model as well is taken for the model."""
    folder = Path(source).expanduser()
    return source.startswith(SCHEMES) or ((folder / RUN_KEY).is_file() and not (folder / "config.json").exists())


def read_weights(store: Store) -> tuple[dict[str, torch.Tensor], int]:
    """The trained tensors and the buffers by name, and their step. It takes twice the model's fp32 size in memory."""
    run = require_run(store)
    given = IMPLIED | run["settings"]
    config = DiLoCoConfig(**{name: given[name] for name in (*FIXED, *ADJUSTABLE)})
    settings = replace(config.outer_settings(), feedback_decay=None)
    theirs = run.get("extensions", NO_EXTENSIONS)[COMPRESSOR]
    if (ours := describe_compressor(settings.compressor)) != theirs:
        raise StoreError(
            f"The run in {store.address} was coded by {theirs}, but {config.compression!r} is {ours} here."
        )
    topology = Topology(Layout(), torch.device("cpu"), timedelta(0))
    empty = [torch.zeros((), device="cpu").expand(shape) for shape in run["tensors"].values()]
    outer = OuterStep([empty], [each.numel() for each in empty], topology, settings)
    # No worker trains here, so the global weights stand in for its own.
    outer.local = [outer.weights]
    follower = Follower(outer, empty, ControlGroup(), store, given["num_workers"], config.max_steps)
    buffers: dict[str, torch.Tensor] = {}
    follower.on_buffers = buffers.update

    def give_up(problem: str) -> None:
        raise StoreError(f"The run in {store.address} cannot be read: {problem}.")

    try:
        follower.catch_up(give_up)
    except StoreError as error:
        if not follower.is_whole:
            raise
        logger.warning("%s These are the weights of step %d.", error, follower.last.step)
    return dict(zip(run["tensors"], outer.weights, strict=True)) | buffers, follower.last.step


def write_model(store: Store, folder: Path) -> int:
    """Returns the step of the weights."""
    described = store.get_json(FILES_KEY, FILES_BYTES) or {}
    if FROZEN in require_run(store)["materials"] or "config.json" not in described.get("files", ()):
        raise StoreError(
            f"{store.address} does not hold a whole Transformers model: frozen weights, such as an adapter's base, "
            "stay with the workers, and so does the model of a plain loop. Use "
            "the model that a worker has saved in its output_dir."
        )
    tensors, step = read_weights(store)
    for name, text in described["files"].items():
        if FILE_NAME.fullmatch(name) and isinstance(text, str) and name != INDEX_NAME:
            (folder / name).write_text(text, "utf-8")
    if isinstance(described.get("recipe"), dict):
        (folder / "recipe.yaml").write_text(yaml.safe_dump(described["recipe"], sort_keys=False), "utf-8")
    sizes = {name: tensor.nbytes for name, tensor in tensors.items()}
    files = plan_files(sizes, MAX_FILE_BYTES)
    for file, names in files.items():
        write_tensors(folder / file, {name: tensors[name] for name in names})
    if len(files) > 1:
        (folder / INDEX_NAME).write_text(index_json(files, sizes), "utf-8")
    return step
