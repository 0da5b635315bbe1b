"""A trainer's checkpoint: the checkpointer's files, and beside them what makes the folder a model."""

import fnmatch
import json
import shutil
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from transformers import TrainerCallback

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.checkpoint.manifest import STATE_NAME
from hf_muloco.checkpoint.models import converts_weights, has_adapter, whole_parameters, write_model
from hf_muloco.checkpoint.store import Draft
from hf_muloco.hub.models import WEIGHT_PATTERNS
from hf_muloco.training import state as trainer_state
from hf_muloco.training.model_card import write_card
from hf_muloco.training.starting import data_facts


def _has_on_save(trainer: Any) -> bool:
    """Whether any callback acts on `on_save`."""
    methods = (getattr(callback, "on_save", None) for callback in trainer.callback_handler.callbacks)
    return any(getattr(method, "__func__", method) not in (None, TrainerCallback.on_save) for method in methods)


def save_and_notify(trainer: Any, trial: Any = None) -> None:
    """`Trainer`'s save, with `on_save` after it. A save that fails is reported, and no callback hears of it."""
    trainer._save_checkpoint(trainer.model, trial)
    trainer.control.should_save = False
    if not trainer.muloco.checkpointer.failures:
        notify_saved(trainer)


def notify_saved(trainer: Any) -> None:
    """Call `on_save` while the model holds what the checkpoint holds."""
    with trainer.global_weights() if _has_on_save(trainer) else nullcontext():
        trainer.control = trainer.callback_handler.on_save(trainer.args, trainer.state, trainer.control)
    trainer.muloco.checkpointer.release_originals()


def rehearse_checkpoint(trainer: Any) -> None:
    """Before the first step, raise what would fail every save."""

    def add_files(draft: Draft) -> None:
        draft.write_many(lambda folder: json.dumps(_metadata(trainer), default=float))
        _add_small_files(trainer, draft)

    trainer_state.export_callbacks(trainer.state, [*trainer.callback_handler.callbacks, trainer.control])
    trainer.muloco.checkpointer.rehearse(trainer.muloco.run, add_files)


def save_checkpoint(trainer: Any, last: bool = False) -> None:
    """Write it, start its push, and prune older ones. Raises `CheckpointError` if it is not written."""
    args, state, parts = trainer.args, trainer.state, trainer.muloco
    checkpointer, loader, step = parts.checkpointer, parts.steps.loader, state.global_step
    trainer.store_flos()
    trainer_state.export_callbacks(state, [*trainer.callback_handler.callbacks, trainer.control])
    previous_best = state.best_model_checkpoint
    if state.best_global_step == step and parts.evaluator.best_is_current(state.best_metric):
        state.best_model_checkpoint = str(checkpointer.store.path(step))

    def add_files(draft: Draft) -> None:
        if parts.is_overridden("save_model", "_save"):
            _add_own_files(trainer, draft)
        if has_adapter(trainer.model) or converts_weights(trainer.model):
            with trainer.global_weights(), whole_parameters(trainer.model, draft.leads):
                if draft.leads:
                    draft.write_many(lambda folder: write_model(trainer.model, folder))
        _add_small_files(trainer, draft)

    others_write = _has_on_save(trainer) or parts.is_overridden("_save_checkpoint")
    keep_originals = any(parts.agreement.gather(others_write))
    try:
        draft = checkpointer.save(parts.run, step, _metadata(trainer), loader.positions(), add_files, keep_originals)
    except CheckpointError:
        state.best_model_checkpoint = previous_best
        raise
    parts.figures = parts.run.meter.counters()
    if parts.is_writer:
        parts.publisher.push_checkpoint(
            draft,
            last or step >= state.max_steps,
            on_begin=lambda: trainer.callback_handler.on_push_begin(args, state, trainer.control),
            write_card=lambda folder: write_card(trainer, folder),
        )
    if draft.leads:
        checkpointer.store.prune(step, args.save_total_limit, trainer_state.best_step(state))


def _metadata(trainer: Any) -> dict[str, object]:
    """What the manifest holds of the trainer."""
    args, parts = trainer.args, trainer.muloco
    return {
        "data": data_facts(trainer, parts.steps.loader),
        "reading": parts.steps.loader.facts,
        "global_batch_size": trainer.get_total_train_batch_size(args),
        "seed": parts.seed,
        "pretrained": args.for_pretrained,
        "scheduler": trainer.lr_scheduler.state_dict(),
        "evaluation": parts.evaluator.state_dict(),
        **(parts.membership.checkpoint_facts() if parts.membership else {}),
    }


def _add_small_files(trainer: Any, draft: Draft) -> None:
    if draft.leads:
        draft.write_many(lambda folder: trainer_state.write_config(folder, trainer.model))
        draft.write_many(lambda folder: trainer_state.write_companions(folder, trainer))
        draft.write_many(lambda folder: trainer.state.save_to_json(str(folder / STATE_NAME)))


def _add_own_files(trainer: Any, draft: Draft) -> None:
    """What a subclass saves with the model, as `Trainer` would have it in a checkpoint."""
    scratch = draft.folder / ".saved-model"
    with draft.noting_failure():
        try:
            trainer.save_model(str(scratch), _internal_call=True)
        except Exception as error:
            if not getattr(error, "on_all_ranks", False):
                raise
            raise CheckpointError(str(error)) from error
    trainer.muloco.agreement.gather(None)
    if draft.leads:
        for path in sorted(filter(Path.is_file, scratch.rglob("*"))):
            name = path.relative_to(scratch).as_posix()
            # The checkpoint has the weights in files of its own.
            if not any(fnmatch.fnmatch(name, pattern) for pattern in WEIGHT_PATTERNS):
                draft.write(name, path.rename)
        shutil.rmtree(scratch, ignore_errors=True)
