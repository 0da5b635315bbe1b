"""The trainer's saving and resuming: `save_model`, checkpoints, and the best model."""

import json
import logging
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel, TrainerState
from transformers.trainer_callback import ExportableState

from hf_muloco.checkpoint import CheckpointError, CheckpointStore, Manifest
from hf_muloco.checkpoint.manifest import NewerFormatError
from hf_muloco.checkpoint.store import Draft
from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.checkpoint.weights import WEIGHTS_NAME
from hf_muloco.scaling.paper import BASELINES
from hf_muloco.training import settings, snapshot
from hf_muloco.training.base import TrainerBase
from hf_muloco.training.feeds import IterableFeed

logger = logging.getLogger(__name__)
ARGUMENTS_NAME, STATE_NAME = "training_args.json", "trainer_state.json"
MAX_FAILED_SAVES = 3
START_OVER = "Restore the setting, or start a new run from the checkpoint's weights with from_pretrained."


class CheckpointingTrainer(TrainerBase):
    """Replaces `Trainer`'s pickles, which hold rank 0's state only, with the format of `docs/checkpoints.md`."""

    _failed_saves = 0
    #: The newest checkpoint that this run wrote or resumed from.
    last_checkpoint: Path | None = None
    #: The run's tokens, bytes sent and seconds, as of its latest checkpoint or its end.
    figures: dict[str, float] = {}
    #: The step whose weights `load_best_model_at_end` has put into the model.
    best_step_loaded: int | None = None
    _branching = False

    @property
    def _store(self) -> CheckpointStore:
        return CheckpointStore(self.args.output_dir, self.layout, self.agreement)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the global weights, the tokenizer and the arguments. Call it on every rank."""
        folder = Path(output_dir or self.args.output_dir)
        weights = self._gather_weights(self.args.should_save)
        with self.agreement.together():
            if self.args.should_save:
                folder.mkdir(parents=True, exist_ok=True)
                if hasattr(self.model, "save_pretrained"):
                    self.model.save_pretrained(folder, state_dict=weights, is_main_process=True)
                else:
                    write_tensors(folder / WEIGHTS_NAME, {name: tensor.clone() for name, tensor in weights.items()})
                self._write_companions(folder)

    def _gather_weights(self, keep: bool) -> dict[str, Tensor]:
        """The whole global weights in host memory, on the ranks that `keep` them. Tied tensors stay tied."""
        with self.global_weights():
            tensors = self.model.state_dict(keep_vars=True)
            wanted = snapshot.model_tensors(self.model).values()
            gathered = {}
            for tensor in wanted:
                full = snapshot.whole(tensor)
                if keep:
                    gathered[id(tensor)] = full.to("cpu", copy=True)
        return {name: gathered[id(tensor)] for name, tensor in tensors.items() if id(tensor) in gathered}

    def _write_companions(self, folder: Path) -> None:
        tokenizer = self.processing_class or getattr(self.data_collator, "tokenizer", None)
        if tokenizer is not None:
            tokenizer.save_pretrained(folder)
        # `to_dict` masks tokens. `Trainer` would pickle the arguments, the Hub token among them.
        (folder / ARGUMENTS_NAME).write_text(json.dumps(self.args.to_dict(), indent=2, default=str), "utf-8")

    def _write_config(self, folder: Path) -> None:
        if isinstance(self.model, PreTrainedModel):
            self.model.config.architectures = [type(self.model).__name__.removeprefix("FSDP")]
            self.model.config.dtype = self.model.dtype
            self.model.config.save_pretrained(folder)
            if self.model.can_generate():
                self.model.generation_config.save_pretrained(folder)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        """A failed save does not end the run, since the next may succeed. Several in a row do."""
        try:
            self._write_checkpoint()
        except CheckpointError as error:
            self._failed_saves += 1
            message = f"The checkpoint of step {self.state.global_step} was not saved. {error}. {self._last_good()}"
            if self._failed_saves >= MAX_FAILED_SAVES:
                raise CheckpointError(f"{MAX_FAILED_SAVES} saves in a row have failed. {message}") from None
            if self.is_local_process_zero():
                logger.error("%s Training goes on.", message)
        else:
            self._failed_saves = 0

    def _last_good(self) -> str:
        if self.last_checkpoint is None:
            return "This run has no checkpoint yet."
        return f"The last good checkpoint is {self.last_checkpoint}."

    def _write_checkpoint(self, last: bool = False) -> Draft:
        run, state, store = self.run, self.state, self._store
        assert run is not None
        self.store_flos()
        outcome = run.outer.wait() if run.outer else None
        feeds = {feed.index: feed.state_dict() for feed in run.loader.feeds}
        reports = self.agreement.gather([feeds, run.counters(), run.weights_are_finite()])
        if not all(finite for *_, finite in reports):
            raise CheckpointError("The weights are not finite")
        positions = {int(index): position for report in reports for index, position in report[0].items()}
        facts = {
            "resumable": not self.args.save_only_model,
            "settings": settings.shared_settings(self.args),
            "model": settings.model_facts(self.model),
            "data": self._data_facts(),
            "global_batch_size": self.get_total_train_batch_size(self.args),
            "seed": self.seed,
            "positions": [positions[index] for index in sorted(positions)],
            "scheduler": self.lr_scheduler.state_dict(),
            "counters": reports[0][1],
            "in_flight": outcome and {"step": outcome.step, "fragment": outcome.fragment, "included": outcome.included},
        }
        best = state.best_global_step
        previous_best = state.best_model_checkpoint
        if best == state.global_step:
            state.best_model_checkpoint = str(store.path(best))
        for callback in (*self.callback_handler.callbacks, self.control):
            if isinstance(callback, ExportableState):
                name = type(callback).__name__
                twins = [
                    c.state() for c in (*self.callback_handler.callbacks, self.control) if type(c) is type(callback)
                ]
                state.stateful_callbacks[name] = twins if len(twins) > 1 else twins[0]
        try:
            draft = store.save(state.global_step, self._fill, json.loads(json.dumps(facts, default=float)))
        except CheckpointError:
            state.best_model_checkpoint = previous_best
            raise
        self.last_checkpoint, self.figures = draft.folder, reports[0][1]
        self._after_checkpoint(draft, last or state.global_step >= state.max_steps)
        if draft.leads:
            store.prune(state.global_step, self.args.save_total_limit, self._best_step())
        return draft

    def _after_checkpoint(self, draft: Draft, last: bool) -> None:
        """For subclasses: the checkpoint is whole, and older ones are about to be pruned. `last` ends the run."""

    def _best_step(self) -> int | None:
        """The step of the best evaluation that also has a checkpoint."""
        path = self.state.best_model_checkpoint
        return None if path is None else int(path.rsplit("-", 1)[1])

    def _fill(self, draft: Draft) -> None:
        assert self.run is not None
        snapshot.write_global_weights(draft, self.run)
        if hasattr(self.model, "peft_config"):
            adapter = self._gather_weights(draft.leads)
            if draft.leads:
                draft.write_many(lambda folder: self.model.save_pretrained(folder, state_dict=adapter))
        if draft.leads:
            draft.write_many(self._write_config)
            draft.write_many(self._write_companions)
            draft.write(STATE_NAME, lambda path: self.state.save_to_json(str(path)))
        if not self.args.save_only_model:
            snapshot.write_state(draft, self.run)

    def _data_facts(self) -> dict[str, Any]:
        assert self.run is not None
        order = {"data_seed": self.data_seed, "train_sampling_strategy": self.args.train_sampling_strategy}
        return self.run.loader.fingerprint() | order

    def _needed_files(self, manifest: Manifest) -> list[str]:
        if not manifest.run["resumable"]:
            raise CheckpointError("it was saved with save_only_model, so it holds no training state")
        outer, workers = snapshot.state_files(manifest, self.layout, self._branching)
        return outer + [name for names in workers.values() for name in names]

    def _find_checkpoint(self, wanted: str | os.PathLike[str] | bool | None) -> tuple[Path, Manifest] | None:
        """`True` is the newest whole checkpoint. `"auto"` is the same, but starts afresh if there is none yet."""
        kind = "path" if wanted and wanted not in (True, "auto") else wanted or False
        self.agreement.require_same({"resume_from_checkpoint": kind})
        if not wanted:
            return None
        if kind == "path":
            assert not isinstance(wanted, bool)
            try:
                return Path(wanted), self._store.open(Path(wanted), self._needed_files)
            except NewerFormatError:
                raise
            except CheckpointError as error:
                raise CheckpointError(f"Cannot resume from {wanted}: {error}.") from None
        found = self._store.newest(self._needed_files)
        if found is None and wanted is True:
            raise CheckpointError(
                f"There is no checkpoint in {self.args.output_dir}. Use resume_from_checkpoint='auto' to start afresh "
                "in that case."
            )
        return found

    def _check_compatible(self, manifest: Manifest) -> None:
        saved, current = manifest.run, settings.shared_settings(self.args)
        if self._branching and saved["settings"]["method"] != (baseline := BASELINES[self.args.method]):
            raise CheckpointError(
                f"method={self.args.method!r} branches from a checkpoint of method={baseline!r}, which has its inner "
                f"optimizer. This one is of {saved['settings']['method']!r}."
            )
        if not self._branching:
            before, now = ({name: each[name] for name in settings.FIXED} for each in (saved["settings"], current))
            settings.require_unchanged(before, now, START_OVER)
        settings.require_unchanged(saved["model"], settings.model_facts(self.model), START_OVER)
        if manifest.num_workers == self.layout.num_workers and not self._branching:
            name = "the global batch (per_device_train_batch_size x gradient_accumulation_steps x ranks)"
            batch = self.get_total_train_batch_size(self.args)
            advice = "Change gradient_accumulation_steps to keep it."
            settings.require_unchanged({name: saved["global_batch_size"]}, {name: batch}, advice)

    def _restore(self, folder: Path, manifest: Manifest) -> list[str]:
        """Load everything but the data positions. Returns what to tell the user."""
        assert self.run is not None
        saved, notes = manifest.run, [f"{folder}, at step {manifest.step}"]
        if self.args.ignore_data_skip:
            notes.append("the data starts from the top, because of ignore_data_skip")
        else:
            advice = "Restore it, or set ignore_data_skip=True to read the new data from the top."
            settings.require_unchanged(saved["data"], self._data_facts(), advice)
            if len(saved["positions"]) != self.layout.num_readers and isinstance(
                self.run.loader.feeds[0], IterableFeed
            ):
                notes.append("the stream is dealt anew to the ranks, so some examples may be repeated or left out")
        snapshot.read_state(folder, manifest, self.run, self._branching)
        self._restore_schedule(saved["scheduler"], manifest.step)
        self.last_checkpoint = folder
        current = json.loads(json.dumps(settings.shared_settings(self.args)))
        for name in settings.ADJUSTABLE:
            if name in saved["settings"] and saved["settings"][name] not in (current[name], None):
                notes.append(f"{name} changes from {saved['settings'][name]} to {current[name]}")
        if self.seed != saved["seed"]:
            notes.append(f"seed changes from {saved['seed']} to {self.seed}")
        if self._branching:
            notes.append("every worker branches from its weights and optimizer state")
        elif manifest.num_workers != self.layout.num_workers:
            notes.append(
                f"num_workers changes from {manifest.num_workers} to {self.layout.num_workers}: the global weights and "
                "outer momentum are kept; inner optimizer state, error feedback, work since the last outer step and "
                "any exchange in flight are reset"
            )
        return notes

    def _restore_schedule(self, saved: dict[str, Any], step: int) -> None:
        scheduler = self.lr_scheduler
        if isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
            # A function of the step: computed anew, it follows a changed peak rate or length.
            rates = [base * factor(step) for base, factor in zip(scheduler.base_lrs, scheduler.lr_lambdas, strict=True)]
            scheduler.last_epoch, scheduler._last_lr = step, rates
        else:
            scheduler.load_state_dict(saved)
        for group, rate in zip(self.optimizer.param_groups, scheduler.get_last_lr(), strict=True):
            group["lr"] = rate

    def _init_training_state(
        self, max_steps: int, steps_per_epoch: int, epochs: int, resume: str | None, trial: Any
    ) -> Any:
        position = super()._init_training_state(max_steps, steps_per_epoch, epochs, resume, trial)
        if resume is not None:
            # The saved state has the writer's role, intervals and paths.
            self.state.is_world_process_zero = self.is_world_process_zero()
            self.state.is_local_process_zero = self.is_local_process_zero()
            self.state.compute_steps(self.args, max_steps)
            best = TrainerState.load_from_json(os.path.join(resume, STATE_NAME)).best_model_checkpoint
            places = [] if best is None else [Path(resume).with_name(Path(best).name), Path(best)]
            found = next((str(place) for place in places if place.is_dir()), None)
            self.state.best_model_checkpoint = found if all(self.agreement.gather(found)) else None
        return position

    def _load_best_model(self) -> None:
        folder = Path(self.state.best_model_checkpoint)
        try:
            self._store.open(folder, lambda manifest: [])
        except CheckpointError as error:
            logger.error("The best checkpoint %s is not whole (%s). The model keeps its final weights.", folder, error)
            return
        snapshot.read_global_weights(folder, self.model, self.layout)
        self.best_step_loaded = self._best_step()

    # `_restore` does all of these, once the model is sharded and the workers exist.

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        return

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        return

    def _load_rng_state(self, checkpoint: str | None) -> None:
        return

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        return dataloader
