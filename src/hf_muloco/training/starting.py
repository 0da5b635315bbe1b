"""Bring a run to its first step, from the start or from a checkpoint, and say what it will do."""

import logging
import sys
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from hf_muloco.checkpoint import CheckpointError, compatibility
from hf_muloco.checkpoint.checkpointer import Checkpoint, Checkpointer, Wanted
from hf_muloco.data import PackedDataset, TokenStream
from hf_muloco.hub.publisher import Publisher
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.modeling.boundaries import joining_warning, joins_documents
from hf_muloco.optim import Muon
from hf_muloco.scaling.paper import BASELINES
from hf_muloco.sync.faults import Watch
from hf_muloco.sync.run import Run
from hf_muloco.training import sharding
from hf_muloco.training import state as trainer_state
from hf_muloco.training.checks import warn_of_small_rate
from hf_muloco.training.dataloader import TrainLoader
from hf_muloco.training.loop import Steps, count_tokens
from hf_muloco.training.open_loop import OpenRun, OpenSteps
from hf_muloco.training.recording import Recorder, estimate_bytes
from hf_muloco.training.released_data import follow_checkpoint
from hf_muloco.training.summary import describe_run, recording_note

logger = logging.getLogger(__name__)
#: Lines for the summary, each with its label.
Notes = list[tuple[str, str]]


def find_start(wanted: Wanted, checkpointer: Checkpointer, publisher: Publisher) -> Checkpoint | None:
    """The checkpoint to resume, or else the one to branch from, if any."""
    args, checkpointer.branching = checkpointer.args, False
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


def data_facts(trainer: Any, loader: TrainLoader) -> dict[str, Any]:
    order = {"data_seed": trainer.muloco.data_seed, "train_sampling_strategy": trainer.args.train_sampling_strategy}
    return loader.fingerprint() | order


def start_run(
    trainer: Any, loader: TrainLoader, watch: Watch, start: Checkpoint | None, may_continue: bool
) -> tuple[Steps, Notes]:
    """Call it once `Trainer` has made the optimizer, the scheduler and its state. Then call `finish_start`."""
    parts = trainer.muloco
    args, model, agreement, max_steps = trainer.args, trainer.model, parts.agreement, trainer.state.max_steps
    membership = parts.membership
    outer = membership.outer if membership else args.outer_settings() if args.has_outer_step else None
    optimizer, sharded = trainer.optimizer.optimizer, parts.placement.sharded
    run = (OpenRun if membership else Run)(
        model, optimizer, parts.topology, watch, outer, sharded, args.average_buffers
    )
    saved, first_step = (start.manifest.run, start.manifest.step) if start else (None, 0)
    with agreement.together():
        run.check_optimizer()
        resumed = _restore(trainer, run, loader, start) if start else []
    if start:
        trainer_state.relocate(trainer.state, args, start.folder, agreement)
    has_state, joined = membership.restore(trainer, run) if membership else (False, [])
    same_batch = not saved or saved["global_batch_size"] == trainer.get_total_train_batch_size(args)
    reading = loader.start(agreement, None if args.ignore_data_skip else saved, same_batch)
    recorder, notes = None, Notes()
    with agreement.together():
        if args.save_pseudogradients_every:
            recorder = Recorder(run, args, first_step, max_steps, may_continue)
            notes.append(recording_note(estimate_bytes(model, args, first_step, max_steps)))
    _warn_of_joined_documents(trainer, run, loader)
    gathered = [f"some blocks are gathered for the whole pass, because {parts.placement.note}"]
    labelled = {"Sharding": gathered * bool(parts.placement.note), "Data": reading, "Resuming": resumed}
    labelled["Open run"] = joined
    notes += [(label, note) for label, own in labelled.items() for note in own]
    run.meter.restart(saved and saved["counters"])
    if isinstance(run, OpenRun):
        return OpenSteps(trainer, run, loader, not has_state), notes
    return Steps(trainer, run, loader, recorder), notes


def finish_start(trainer: Any, digests: dict[str, str], notes: Notes) -> None:
    """After `on_train_begin`, in which callbacks may have set weights or frozen some. `digests` are from before it."""
    args, steps = trainer.args, trainer.muloco.steps
    steps.begin(digests)
    optimizer = steps.run.workers.optimizer
    if trainer.is_world_process_zero() and isinstance(optimizer, Muon):
        warn_of_small_rate(args)
    if trainer.is_world_process_zero() and args.log_level not in ("error", "critical"):
        model, tokens = trainer.model, count_tokens(trainer.model, steps.loader.first_batch())
        # A progress bar is on the screen by now, and this writes above it.
        tqdm.write(describe_run(model, args, steps.run.layout, trainer.state.max_steps, tokens, notes, optimizer))
        sys.stdout.flush()


def _warn_of_joined_documents(trainer: Any, run: Run, loader: TrainLoader) -> None:
    model, batch = trainer.model, loader.first_batch()
    if not trainer._loss_shifts_labels or isinstance(model, MuLoCoGemmaForCausalLM):
        return
    positions = batch.get("position_ids") if isinstance(batch, Mapping) else None
    restarts = isinstance(positions, Tensor) and positions.ndim == 2 and bool((positions[:, 1:] == 0).any())
    packed = isinstance(loader.dataset, TokenStream | PackedDataset) or restarts
    if not any(trainer.muloco.agreement.gather(packed)):
        return
    with run.global_weights():
        try:
            joins = joins_documents(model, run.topology.device, trainer.args.mixed_precision == "bf16")
            message = joins and joining_warning(model)
        except (TypeError, ValueError, AttributeError) as error:
            # It needs more inputs than tokens, or gives no logits.
            message = f"Whether the model keeps packed documents apart could not be checked: {error}"
        finally:
            sharding.reshard(model)
    if message and trainer.is_world_process_zero():
        logger.warning(message)


def _restore(trainer: Any, run: Run, loader: TrainLoader, start: Checkpoint) -> list[str]:
    parts, saved, notes = trainer.muloco, start.manifest.run, []
    if trainer.args.ignore_data_skip:
        notes.append("the data starts from the top, because of ignore_data_skip")
    else:
        notes += follow_checkpoint(trainer, saved["data"], start.folder)
        advice = "Restore it, or set ignore_data_skip=True to read the new data from the top."
        compatibility.require_unchanged(saved["data"], data_facts(trainer, loader), advice)
    if parts.seed != saved["seed"]:
        notes.append(f"seed changes from {saved['seed']} to {parts.seed}")
    notes = parts.checkpointer.restore(start, run) + notes
    trainer_state.restore_schedule(trainer.lr_scheduler, trainer.optimizer, saved["scheduler"], start.manifest.step)
    if "evaluation" in saved:
        parts.evaluator.load_state_dict(saved["evaluation"])
    else:
        evaluated = [entry["step"] for entry in trainer.state.log_history if any(k.startswith("eval_") for k in entry)]
        if max(evaluated, default=0) >= run.weights_step:
            parts.evaluator.note_evaluation((run.weights_step, False))
    parts.evaluator.note_new_weights(trainer.state.best_metric)
    return notes
