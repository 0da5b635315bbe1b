"""A trainer's checkpoint: the run's state dict, and beside it the files that make the folder a model."""

import fnmatch
import json
import shutil
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path

from transformers import Trainer, TrainerCallback

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.checkpoint.checkpointer import Checkpointer
from hf_muloco.checkpoint.manifest import STATE_NAME
from hf_muloco.checkpoint.models import (
    converts_weights,
    has_adapter,
    saved_bytes,
    whole_parameters,
    write_global_weights,
    write_model,
)
from hf_muloco.checkpoint.store import Draft
from hf_muloco.data.loader import TrainLoader
from hf_muloco.distributed.control import RankError
from hf_muloco.distributed.tensors import StateDict, StateError, merge_states, state_of
from hf_muloco.evaluation.evaluator import Evaluator
from hf_muloco.hub.models import WEIGHT_PATTERNS
from hf_muloco.hub.publisher import Publisher
from hf_muloco.method.compatibility import describe_extensions, describe_model
from hf_muloco.open_run.spending import IN_POSITION
from hf_muloco.protocol.records import as_json
from hf_muloco.trainer.checks import shared_settings
from hf_muloco.trainer.inheritance import overrides
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.starting import Seeds, describe_data
from hf_muloco.trainer.state import best_step, export_callbacks, write_base, write_config, write_tokenizer_and_arguments


@dataclass
class Saver:
    """Every rank calls every method together."""

    trainer: Trainer
    run: Run
    loader: TrainLoader
    seeds: Seeds
    evaluator: Evaluator
    checkpointer: Checkpointer
    publisher: Publisher
    #: Writes the model card into a folder.
    write_card: Callable[[Path], None]
    #: The run's tokens, bytes sent and seconds, as of its latest checkpoint.
    metrics: dict[str, float] = field(default_factory=dict)

    def save_and_notify(self) -> None:
        """`Trainer`'s save, with `on_save` after it. A save that fails is reported, and no callback hears of it."""
        self.trainer._save_checkpoint(self.run.model, None)
        self.trainer.control.should_save = False
        if not self.checkpointer.failures:
            self.notify_saved()

    def notify_saved(self) -> None:
        """Call `on_save` while the model holds what the checkpoint holds."""
        trainer = self.trainer
        with self.run.global_weights() if self._has_on_save() else nullcontext():
            trainer.control = trainer.callback_handler.on_save(trainer.args, trainer.state, trainer.control)
        self.checkpointer.release_originals()

    def rehearse(self) -> None:
        """Before the first step, raise what would fail every save."""

        def add_files(draft: Draft) -> None:
            draft.write_many(lambda folder: json.dumps(self._metadata(), default=float))
            self._add_small_files(draft)

        self._export_callbacks()
        # Every optimizer that keeps any state keeps at least one more tensor like each weight.
        state_bytes = sum(tensor.nbytes for worker in self.run.workers.all for tensor in worker.weights)
        writes_state = not self.trainer.args.save_only_model and self.run.layout.replica == 0
        self.checkpointer.rehearse(saved_bytes(self.run.model), state_bytes * writes_state, add_files)

    def save(self, last: bool = False) -> None:
        """Write it, start its push, and prune older ones. Raises `CheckpointError` if it is not written."""
        trainer, checkpointer = self.trainer, self.checkpointer
        args, state = trainer.args, trainer.state
        step = state.global_step
        trainer.store_flos()
        self._export_callbacks()
        previous_best = state.best_model_checkpoint
        if state.best_global_step == step and self.evaluator.best_is_current(state.best_metric):
            state.best_model_checkpoint = str(checkpointer.store.path(step))
        others_write = self._has_on_save() or overrides(trainer, "_save_checkpoint")
        keep_originals = any(self.run.control_group.gather(others_write))
        try:
            draft = checkpointer.save(step, self._state_dict(), self._add_files, keep_originals)
        except CheckpointError:
            state.best_model_checkpoint = previous_best
            raise
        self.metrics = self.run.meter.counters()
        if self.run.is_writer:
            self.publisher.push_checkpoint(
                draft,
                last or step >= state.max_steps,
                on_begin=lambda: trainer.callback_handler.on_push_begin(args, state, trainer.control),
                write_card=self.write_card,
            )
        else:
            self.publisher.push_pseudogradients()
        if draft.leads:
            checkpointer.store.prune(step, args.save_total_limit, best_step(state))

    def _state_dict(self) -> StateDict:
        run = self.run
        state = run.state_dict()
        run.share_buffers()
        is_finite = bool(run.workers.squared_norm(list(run.global_shards().values())).isfinite())
        spent = as_json(self.trainer.muloco.private_records)
        positions, values, finite, spending = zip(
            *run.control_group.gather([self.loader.positions(), state["values"], is_finite, spent]), strict=True
        )
        if not all(finite):
            raise CheckpointError("The weights are not finite")
        by_reader = {int(reader): position for own in positions for reader, position in own.items()}
        # The first rank's values, so that every disk has the same counters.
        plain = state_of(
            {}, {}, **values[0], **self._metadata(), positions=[by_reader[reader] for reader in sorted(by_reader)]
        )
        if records := [record for own in spending for record in own]:
            plain = merge_states(plain, state_of({}, {}, **{IN_POSITION: records}))
        if self.trainer.args.save_only_model:
            return plain
        try:
            with run.control_group.raise_on_all_ranks():
                return merge_states(state, run.workers.optimizer_state(), plain)
        except (StateError, RankError) as error:
            raise CheckpointError(str(error)) from error

    def _metadata(self) -> dict[str, object]:
        """What the manifest holds beside the run's own values."""
        trainer = self.trainer
        args = trainer.args
        run = self.run
        return {
            "resumable": not args.save_only_model,
            "settings": shared_settings(args),
            "model": describe_model(run.model, run.workers.parameters),
            "extensions": describe_extensions(run.workers.optimizer, run.outer),
            "data": describe_data(self.loader, args, self.seeds),
            "reading": self.loader.reading,
            "global_batch_size": trainer.get_total_train_batch_size(args),
            "seed": self.seeds.training,
            "pretrained": args.for_pretrained,
            "scheduler": trainer.lr_scheduler.state_dict(),
            "evaluation": self.evaluator.state_dict(),
        }

    def _has_on_save(self) -> bool:
        """Whether any callback acts on `on_save`."""
        methods = (getattr(callback, "on_save", None) for callback in self.trainer.callback_handler.callbacks)
        return any(getattr(method, "__func__", method) not in (None, TrainerCallback.on_save) for method in methods)

    def _export_callbacks(self) -> None:
        trainer = self.trainer
        export_callbacks(trainer.state, [*trainer.callback_handler.callbacks, trainer.control])

    def _add_files(self, draft: Draft) -> None:
        run = self.run
        args = self.trainer.args
        model = run.model
        if overrides(self.trainer, "save_model", "_save"):
            self._add_subclass_files(draft)
        apart = converts_weights(model)
        if apart or has_adapter(model):
            with run.global_weights(), whole_parameters(model, draft.leads):
                if draft.leads:
                    draft.write_many(lambda folder: write_model(model, folder))
        self._add_small_files(draft)
        if not (apart and args.save_only_model and not args.load_best_model_at_end):
            write_global_weights(draft, model, run.layout, run.global_shards(), run.global_buffers(), apart)

    def _add_small_files(self, draft: Draft) -> None:
        base = self.trainer.muloco.describe_base()
        if draft.leads:
            draft.write_many(lambda folder: write_config(folder, self.run.model))
            draft.write_many(lambda folder: write_base(folder, self.run.model, base))
            draft.write_many(lambda folder: write_tokenizer_and_arguments(folder, self.trainer))
            draft.write_many(lambda folder: self.trainer.state.save_to_json(str(folder / STATE_NAME)))

    def _add_subclass_files(self, draft: Draft) -> None:
        """What a subclass saves with the model, as `Trainer` would have it in a checkpoint."""
        scratch = draft.folder / ".saved-model"
        with draft.noting_failure():
            try:
                self.trainer.save_model(str(scratch), _internal_call=True)
            except Exception as error:
                if not getattr(error, "on_all_ranks", False):
                    raise
                raise CheckpointError(str(error)) from error
        self.run.control_group.gather(None)
        if draft.leads:
            for path in sorted(filter(Path.is_file, scratch.rglob("*"))):
                name = path.relative_to(scratch).as_posix()
                # The checkpoint has the weights in files of its own.
                if not any(fnmatch.fnmatch(name, pattern) for pattern in WEIGHT_PATTERNS):
                    draft.write(name, path.rename)
            shutil.rmtree(scratch, ignore_errors=True)
