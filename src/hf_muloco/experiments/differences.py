"""The settings in which runs differ."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hf_muloco import upgrade
from hf_muloco.compression.registry import rescales
from hf_muloco.diloco.compatibility import INCIDENTAL_CONFIG, INNER, method_of
from hf_muloco.experiments.grid import OUTER_SETTINGS
from hf_muloco.experiments.job import Job
from hf_muloco.experiments.recipes import RECIPE_NAME, load_recipe
from hf_muloco.hub.cards import one_line
from hf_muloco.open_run.protocol.definition import Definition
from hf_muloco.redaction import without_secrets
from hf_muloco.scaling.paper import OUTER_METHODS

Settings = dict[str, Any]
MODEL = "the model's "
# Settings that have no bearing on a run's results: where it is kept, and what it logs, saves and pushes.
INCIDENTAL = re.compile(
    r"(log|logging|save|hub|do|sample|trackio|pseudogradient)_.*|.*_token|output_dir|run_name|run_store|worker_name"
    r"|local_rank|disable_tqdm|report_to|push_to_hub|resume_from_checkpoint"
)
LONGEST_VALUE = 80


def of_folder(folder: Path, args: Mapping[str, Any], config: Mapping[str, Any]) -> Settings:
    """A run's arguments, its model's `config`, and what its recipe says of the data, if it has a recipe."""
    model = {MODEL + name: value for name, value in config.items() if name not in INCIDENTAL_CONFIG}
    recipe = None
    # A report needs no recipe, and this one may be another release's.
    with contextlib.suppress(ValueError):
        recipe = load_recipe(str(folder / RECIPE_NAME)) if (folder / RECIPE_NAME).is_file() else None
    job = {name: recipe.get(name, each.default) for name, each in Job.__dataclass_fields__.items()} if recipe else {}
    return {**args, **job, **model, "model_config": None}


def of_store(run: Definition) -> Settings:
    """From an open run's `run.json`."""
    fingerprint = {name: each for name, each in run["materials"].items() if name.startswith(MODEL) or "seed" in name}
    # A plain loop has no `method`.
    method = method_of(str(run.get("extensions", {}).get(INNER)))
    return {"method": method} | run["settings"] | fingerprint


def differences(runs: Sequence[Settings]) -> list[dict[str, str]]:
    """For each run, its value of every setting that another run has with another value, as a line of text."""
    known = [{name: _text(value) for name, value in _in_effect(run).items()} for run in runs]
    names = dict.fromkeys(name for run in known for name in run)
    differing = [name for name in names if len({run[name] for run in known if name in run}) > 1]
    return [{name: _shortened(run[name]) for name in differing if name in run} for run in known]


def _in_effect(run: Settings) -> Settings:
    run = upgrade.settings(run)
    unused = () if run["method"] in OUTER_METHODS else (*OUTER_SETTINGS, "sync_interval", "error_feedback_decay")
    if "learning_rate" in run and run["adamw_learning_rate"] == run["learning_rate"]:
        run["adamw_learning_rate"] = "learning_rate"
    run["compression_rescale"] = rescales(run["compression"], run["compression_bits"], run["compression_rescale"])
    return {name: value for name, value in run.items() if name not in unused and not INCIDENTAL.fullmatch(name)}


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return one_line(
        without_secrets(value if isinstance(value, str) else json.dumps(value, sort_keys=True, default=str))
    )


def _shortened(text: str) -> str:
    """Paths differ at their ends."""
    return text if len(text) <= LONGEST_VALUE else f"{text[: LONGEST_VALUE // 2]}…{text[-LONGEST_VALUE // 2 :]}"
