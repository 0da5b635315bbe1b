"""Find the checkpoint that a fixed run goes on from, refuse it if it does not fit, and restore it."""

import json
from typing import NamedTuple

from torch import nn
from transformers import Trainer

from hf_muloco.checkpoint import CheckpointError, Manifest
from hf_muloco.checkpoint.checkpointer import Checkpoint, Checkpointer, Wanted
from hf_muloco.checkpoint.global_weights import read_global_weights
from hf_muloco.data.loader import TrainLoader
from hf_muloco.diloco import compatibility
from hf_muloco.distributed.tensors import plain_name
from hf_muloco.evaluation.evaluator import Evaluator
from hf_muloco.hub.publisher import Publisher
from hf_muloco.scaling.paper import BASELINES
from hf_muloco.trainer import state as trainer_state
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.released_data import follow_checkpoint
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.shared_settings import ADJUSTABLE, FIXED, require_unchanged, shared_settings

START_OVER = "Restore the setting, or start a new run from the checkpoint's weights with from_pretrained."


class Seeds(NamedTuple):
    """The first rank's `seed` and `data_seed`, which all ranks use."""

    training: int
    data: int


def describe_data(loader: TrainLoader, args: MuLoCoTrainingArguments, seeds: Seeds) -> dict[str, object]:
    order = {"data_seed": seeds.data, "train_sampling_strategy": args.train_sampling_strategy}
    return loader.fingerprint() | order


def find_start(
    wanted: Wanted, args: MuLoCoTrainingArguments, checkpointer: Checkpointer, publisher: Publisher
) -> Checkpoint | None:
    """The checkpoint to resume, or else the one to branch from, if any."""
    if (found := publisher.find_checkpoint(wanted, checkpointer)) or not args.branch_from_checkpoint:
        return found
    checkpointer.branching = True
    found = publisher.find_checkpoint(args.branch_from_checkpoint, checkpointer)
    if found and (method := found.manifest.run["settings"]["method"]) != (baseline := BASELINES[args.method]):
        raise CheckpointError(
            f"method={args.method!r} branches from a checkpoint of method={baseline!r}, which has its inner "
            f"optimizer. This one is of {method!r}."
        )
    return found


def reschedule(args: MuLoCoTrainingArguments, manifest: Manifest) -> None:
    """Let another H or `outer_schedule` hold from the next round on. The arguments then describe the whole run."""
    saved = manifest.run["settings"]
    if args.has_outer_step and all(
        saved[name] == getattr(args, name) for name in ("method", "num_fragments", "sync_delay")
    ):
        changes = args.diloco_config().rescheduled(saved, manifest.step)
        for name, value in changes.items():
            setattr(args, name, value)
        args.refresh(args.for_pretrained, saved)


def check_checkpoint(
    manifest: Manifest, args: MuLoCoTrainingArguments, model: nn.Module, global_batch_size: int, branching: bool
) -> None:
    """Refuse what the saved state does not fit. Call it before the optimizer is made."""
    saved = manifest.run
    if "open_run" in saved:
        raise CheckpointError(
            "This checkpoint is one worker's, from an open run. To take that run up again, set run_store and name "
            "no checkpoint. To fork it, set run_store to an empty store. Or start a new run from the checkpoint's "
            "weights with from_pretrained."
        )
    if not branching:
        both = (saved["settings"], shared_settings(args))
        before, now = ({name: settings[name] for name in FIXED if name != "outer_schedule"} for settings in both)
        require_unchanged(before, now, START_OVER)
    frozen = set(saved["frozen"])
    require_unchanged(saved["model"], compatibility.describe_model(model, frozen), START_OVER)
    if manifest.num_workers == args.num_workers and not branching:
        name = "the global batch (per_device_train_batch_size x gradient_accumulation_steps x ranks)"
        advice = "Change gradient_accumulation_steps to keep it."
        require_unchanged({name: saved["global_batch_size"]}, {name: global_batch_size}, advice)
    # What was frozen on the way has state in the checkpoint. Restoring freezes it again.
    for name, parameter in model.named_parameters():
        if plain_name(name) in frozen:
            parameter.requires_grad_(True)


def restore_run(run: Run, checkpointer: Checkpointer, start: Checkpoint, args: MuLoCoTrainingArguments) -> list[str]:
    """Load the weights and every optimizer's state. Returns what to tell the user."""
    folder, manifest = start
    # A branch takes only the inner optimizer's state.
    current = compatibility.describe_extensions(run.workers.optimizer, None if checkpointer.branching else run.outer)
    require_unchanged(manifest.run["extensions"], current, START_OVER)
    read_global_weights(folder, manifest, run.model, run.layout, run.global_shards() if run.outer else None)
    with checkpointer.reading(start) as state:
        run.load_state_dict(state, manifest.step, manifest.weights_step, checkpointer.branching)
    checkpointer.last = folder
    notes = [f"{folder}, at step {manifest.step}"]
    before, now = manifest.run["settings"], json.loads(json.dumps(shared_settings(args)))
    if now["outer_schedule"] != before["outer_schedule"] and not checkpointer.branching:
        notes.append("the rounds that begin from here on follow the new sync_interval and outer_schedule")
    for name in ADJUSTABLE:
        if name in before and before[name] not in (now[name], None):
            notes.append(f"{name} changes from {before[name]} to {now[name]}")
    if checkpointer.branching:
        notes.append("every worker branches from its weights and optimizer state")
    elif manifest.num_workers != run.layout.num_workers:
        notes.append(
            f"num_workers changes from {manifest.num_workers} to {run.layout.num_workers}: the global weights and "
            "outer momentum are kept; inner optimizer state, error feedback, work since the last outer step and "
            "any exchange in flight are reset"
        )
    return notes


def check_data(trainer: Trainer, loader: TrainLoader, seeds: Seeds, start: Checkpoint) -> list[str]:
    """Refuse other data than the checkpoint's. Returns notes for the user."""
    saved = start.manifest.run
    if trainer.args.ignore_data_skip:
        notes = ["the data starts from the top, because of ignore_data_skip"]
    else:
        notes = follow_checkpoint(trainer, saved["data"], start.folder)
        advice = "Restore it, or set ignore_data_skip=True to read the new data from the top."
        require_unchanged(saved["data"], describe_data(loader, trainer.args, seeds), advice)
    if seeds.training != saved["seed"]:
        notes.append(f"seed changes from {saved['seed']} to {seeds.training}")
    return notes


def restore_trainer(trainer: Trainer, evaluator: Evaluator, manifest: Manifest, weights_step: int) -> None:
    """The learning rate's schedule, and which evaluation is owed."""
    trainer_state.restore_schedule(trainer.lr_scheduler, trainer.optimizer, manifest.run["scheduler"], manifest.step)
    if "evaluation" in manifest.run:
        evaluator.load_state_dict(manifest.run["evaluation"])
    else:
        evaluated = [entry["step"] for entry in trainer.state.log_history if any(k.startswith("eval_") for k in entry)]
        if max(evaluated, default=0) >= weights_step:
            evaluator.note_evaluation((weights_step, False))
    evaluator.note_new_weights(trainer.state.best_metric)
