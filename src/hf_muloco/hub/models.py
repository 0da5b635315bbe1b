"""Push a saved model as one tagged revision, and fetch one."""

import fnmatch
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import CommitInfo
from transformers.dynamic_module_utils import get_relative_import_files

from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME
from hf_muloco.checkpoint.models import ADAPTER_NAME
from hf_muloco.checkpoint.weights import INDEX_NAME, weight_files
from hf_muloco.diloco.config import OPEN_ONLY
from hf_muloco.hub.cards import CARD_NAME, with_usage, with_valid_ids
from hf_muloco.hub.export import ADAPTER_CONFIG_NAME, CONFIG_NAME, SIDE_FILES, export_model, model_type, side_files
from hf_muloco.hub.repository import Repository
from hf_muloco.modeling import MuLoCoGemmaConfig
from hf_muloco.open_run.models import write_model
from hf_muloco.open_run.protocol.definition import is_store
from hf_muloco.open_run.storage.client import open_store
from hf_muloco.redaction import redacted

WEIGHT_PATTERNS = ("model*.safetensors", INDEX_NAME)
# These settings say where a run was kept, not how to repeat it.
NOT_PORTABLE: tuple[str, ...] = (
    "hub_",
    "push_to_hub",
    "resume_from_checkpoint",
    "pseudogradient_repo_id",
    "output_dir",
    "run_name",
)
NOT_PORTABLE += ("run_store", "worker_", *OPEN_ONLY)


def portable_recipe(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that repeat a run somewhere else, and push nothing. They hold no secret, and name no store."""
    return {name: value for name, value in redacted(dict(recipe)).items() if not name.startswith(NOT_PORTABLE)}


def _for_users(name: str, text: str, location: str) -> str:
    """A small file of a run's folder as it is published."""
    if name == CARD_NAME:
        return with_usage(with_valid_ids(text), location=location)
    if name.endswith(".yaml"):
        recipe = yaml.safe_load(text)
        changed = isinstance(recipe, dict) and portable_recipe(recipe) != recipe
        return yaml.safe_dump(portable_recipe(recipe), sort_keys=False, allow_unicode=True) if changed else text
    if name == ARGUMENTS_NAME:
        return json.dumps(portable_recipe(json.loads(text)), indent=2)
    # Training turns the cache off, and generating without it is slow.
    config = json.loads(text)
    off = [each for each in (config, config.get("text_config") or {}) if each.get("use_cache") is False]
    for each in off:
        each["use_cache"] = True
    return json.dumps(config, indent=2) + "\n" if off else text


def model_files(folder: Path) -> list[Path]:
    """The files that make up the model in a run's folder or a checkpoint."""
    # PEFT puts each adapter that is not called "default" in a folder of its name.
    named = [path.parent for path in sorted(folder.glob(f"[!.]*/{ADAPTER_NAME}"))]
    # A folder with the run's arguments is another save, such as a checkpoint.
    named = [home for home in named if not (home / ARGUMENTS_NAME).exists() and not (folder / CONFIG_NAME).exists()]
    adapters = [home / name for home in named for name in (ADAPTER_NAME, ADAPTER_CONFIG_NAME)]
    if adapters := [folder / ADAPTER_NAME] * (folder / ADAPTER_NAME).is_file() + adapters:
        return [*adapters, *side_files(folder)]
    weights = weight_files(folder)
    described = [CONFIG_NAME] + [INDEX_NAME] * (weights != [folder / "model.safetensors"])
    described += _code_files(folder)
    return [*weights, *(folder / name for name in described if (folder / name).is_file()), *side_files(folder)]


def is_from_own_data(folder: Path) -> bool:
    """Whether the workers that trained the model in `folder` kept their data to themselves."""
    return (path := folder / ARGUMENTS_NAME).is_file() and bool(json.loads(path.read_bytes()).get("own_data"))


def _code_files(folder: Path) -> list[str]:
    """The modules that the config names for `trust_remote_code`, and those that they import. No others are pushed."""
    config = json.loads((folder / CONFIG_NAME).read_bytes()) if (folder / CONFIG_NAME).is_file() else {}
    modules = (re.fullmatch(r"(\w+)\.\w+", str(name)) for name in (config.get("auto_map") or {}).values())
    named = [path for found in modules if found and (path := folder / f"{found[1]}.py").is_file()]
    return sorted({Path(each).name for path in named for each in (path, *get_relative_import_files(path))})


def hold(files: Iterable[Path], source: Path, destination: Path) -> Path:
    """Keep `files` of `source` as they are now, safe from pruning and from the next save. Links take no space."""
    for path in files:
        target = destination / path.relative_to(source)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            # Only these are replaced by renaming. Others are written over, which a link would share.
            os.link(path, target) if path.suffix == ".safetensors" else shutil.copyfile(path, target)
        except OSError:
            shutil.copyfile(path, target)
    return destination


def step_message(step: int, weights_step: int, message: str | None = None) -> str:
    """A commit's message, which says so if the weights are older than the step that it is tagged with."""
    return (message or f"Step {step}") + f" (the global weights of step {weights_step})" * (weights_step != step)


def push_model(folder: Path, repository: Repository, step: int | None, message: str) -> CommitInfo:
    """Commit the model in `folder`, ours in stock form, and tag it `step-N`."""
    with tempfile.TemporaryDirectory(prefix=".stock-", dir=folder) as scratch:
        if model_type(folder) == MuLoCoGemmaConfig.model_type and not (folder / ADAPTER_NAME).is_file():
            export_model(folder, folder := Path(scratch))
        files: dict[str, Path | bytes] = {path.relative_to(folder).as_posix(): path for path in model_files(folder)}
        for name in files.keys() & {CARD_NAME, CONFIG_NAME, ARGUMENTS_NAME, "generation_config.json", "recipe.yaml"}:
            files[name] = _for_users(name, (folder / name).read_text("utf-8"), repository.id).encode()
        info = repository.commit(files, message, replaces=(*WEIGHT_PATTERNS, "results.json"))
    assert info is not None
    if step is not None:
        repository.tag(f"step-{step}", info.oid)
    return info


@contextmanager
def opened_model(source: str, step: int | None = None) -> Iterator[Path]:
    """As `model_folder`. An open run's store gives a temporary folder with its model, as of a kept `step`."""
    if not is_store(source):
        if step is not None:
            raise ValueError(f"--step picks a kept step of an open run, and {source} is not the store of one.")
        yield model_folder(source)
        return
    with opened_store(source, step) as (folder, _):
        yield folder


@contextmanager
def opened_store(source: str, step: int | None = None) -> Iterator[tuple[Path, int]]:
    """A temporary folder with an open run's model, and the step of its weights."""
    with tempfile.TemporaryDirectory() as scratch:
        step = write_model(open_store(source), Path(scratch), step)
        print(f"The global weights of step {step:,}, from {source}", file=sys.stderr)
        yield Path(scratch), step


def model_folder(source: str) -> Path:
    """`source` if it is a folder. Else the cached copy of the model at `owner/name[@revision]` on the Hub."""
    if Path(source).is_dir():
        return Path(source)
    repository, _ = Repository.parse(source)
    pinned = repository.pinned()
    patterns = (*WEIGHT_PATTERNS, *SIDE_FILES, CONFIG_NAME, ADAPTER_NAME)
    paths = [path for path in pinned.paths() if any(fnmatch.fnmatch(path, p) for p in patterns)] if pinned else []
    if pinned is None or not paths:
        raise ValueError(f"{source} is not a folder, and the Hub has no model at that revision.")
    wanted = sorted((path for path in paths if "/" not in path or path.endswith(".jinja")), key=lambda p: "/" in p)
    return [pinned.download(path) for path in wanted][0].parent  # noqa: RUF015
