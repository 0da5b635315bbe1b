"""The paper's protocol: one round from a data-parallel checkpoint, for each K, at the same global batch and data."""

from collections.abc import Sequence
from pathlib import Path

from transformers import TrainerCallback, TrainerControl, TrainerState

from hf_muloco.checkpoint import CheckpointError, Manifest
from hf_muloco.experiments.recipes import Recipe, load_recipe, merge, saved_recipe
from hf_muloco.experiments.running import build_trainer, resolve_arguments
from hf_muloco.scaling.paper import BASELINES
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.recording import HIDDEN

PAPER_WORKERS = (1, 2, 4, 8, 16)
QUIET = {
    "save_strategy": "no",
    "eval_strategy": "no",
    "eval_on_start": False,
    "logging_strategy": "no",
    "load_best_model_at_end": False,
    "push_to_hub": False,
    "report_to": "none",
    "disable_tqdm": True,
    "log_level": "error",
    # With no checkpoint of its own, a repeated command starts its folder afresh.
    "resume_from_checkpoint": "auto",
}


class _StopAt(TrainerCallback):
    """Unlike a smaller `max_steps`, this leaves the schedule of the learning rate as it was."""

    def __init__(self, step: int) -> None:
        self.step = step

    def on_step_end(
        self, args: MuLoCoTrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        control.should_training_stop |= state.global_step >= self.step


def branch(
    checkpoint: Path,
    output: Path,
    workers: Sequence[int],
    steps: int | None,
    tensors: str | None,
    recipe: Recipe | None = None,
) -> list[Path]:
    """Train the branches, and return their folders."""
    try:
        manifest = Manifest.read(checkpoint)
    except CheckpointError as error:
        raise CheckpointError(f"Cannot branch from {checkpoint}: {error}.") from None
    saved = manifest.run["settings"]
    methods = {baseline: method for method, baseline in BASELINES.items()}
    if saved["method"] not in methods:
        raise ValueError(f"{checkpoint} is of method {saved['method']!r}. Branch from a run of muon or adamw.")
    stop = manifest.step + (steps or saved["sync_interval"])
    if stop > saved["max_steps"]:
        raise ValueError(f"The round would end at step {stop}, past the run's {saved['max_steps']}. Branch earlier.")
    common = QUIET | {
        "method": methods[saved["method"]],
        "branch_from_checkpoint": str(checkpoint),
        "global_batch_size": manifest.run["global_batch_size"],
        # The one outer step then falls on `stop`, whatever the checkpoint's step.
        "sync_interval": stop,
        "save_pseudogradients_every": 1,
        "pseudogradient_tensors": [tensors or HIDDEN],
        "pseudogradient_steps": [tensors or HIDDEN],
    }
    base = merge(recipe or load_recipe(str(saved_recipe(checkpoint))), common)
    recipes = [base | {"num_workers": count, "output_dir": str(output / f"k{count}")} for count in workers]
    for each in recipes:
        resolve_arguments(each)
    for each in recipes:
        _, trainer = build_trainer(each)
        trainer.add_callback(_StopAt(stop))
        trainer.train()
    return [output / f"k{count}" for count in workers]
