"""`MuLoCoTrainer`: hooks on `Trainer`'s own loop for hosted workers, outer steps and stopping together."""

import logging
import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import datasets
import torch
from torch import Tensor
from torch.distributed.fsdp import FSDPModule
from transformers.trainer_callback import CallbackHandler

from hf_muloco.checkpoint import CheckpointError, Manifest
from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.training import adapter
from hf_muloco.training.faults import NonFiniteError, Signal, Watch, explaining_lost_peers
from hf_muloco.training.feeds import TrainLoader
from hf_muloco.training.publishing import PublishingTrainer
from hf_muloco.training.randomness import reseed
from hf_muloco.training.recording import Recorder, estimate_bytes
from hf_muloco.training.refusals import OWN_BATCHES, refuse
from hf_muloco.training.run import Run
from hf_muloco.training.summary import describe_run

logger = logging.getLogger(__name__)


class _StepHandler(CallbackHandler):
    """Calls the trainer around the user's callbacks. Were it a callback itself, it could be removed or outrun."""

    after_step_begin: Callable[[], None]
    before_step_end: Callable[[], None]

    def on_step_begin(self, *args: Any, **kwargs: Any) -> Any:
        control = super().on_step_begin(*args, **kwargs)
        self.after_step_begin()
        return control

    def on_step_end(self, *args: Any, **kwargs: Any) -> Any:
        self.before_step_end()
        return super().on_step_end(*args, **kwargs)


class MuLoCoTrainer(PublishingTrainer):
    """A `Trainer` whose K workers each take H inner steps alone, then one outer step together.

    It takes `Trainer`'s constructor arguments, with `MuLoCoTrainingArguments` as `args`. With W processes, a worker is
    W / K neighbouring ranks. One process hosts all K workers in turn.
    """

    run: Run | None
    control: Any
    callback_handler: Any
    current_flos: float
    _total_loss_scalar: float
    _globalstep_last_logged: int
    _used_optimizer: Any = None
    _resume: tuple[Path, Manifest] | None = None
    _recorder: Recorder | None = None

    @property
    def _active(self) -> Run:
        assert self.run is not None, "only while training"
        return self.run

    def train(
        self,
        resume_from_checkpoint: str | os.PathLike[str] | bool | None = None,
        trial: Any = None,
        ignore_keys_for_eval: list[str] | None = None,
    ) -> Any:
        """Train, and leave the global weights in the model.

        `resume_from_checkpoint` is a folder; `True` for the newest whole checkpoint in `output_dir`; `"auto"`, which
        also starts afresh if there is none yet; or `"hf://owner/name"`. It defaults to the argument of the same name.
        """
        wanted = self.args.resume_from_checkpoint if resume_from_checkpoint is None else resume_from_checkpoint
        self._watch = Watch(self.args.max_nonfinite_steps, self.layout.num_workers)
        self._end_run()
        self.callback_handler.__class__ = _StepHandler
        self.callback_handler.after_step_begin = self._begin_step
        self.callback_handler.before_step_end = self._end_step
        with explaining_lost_peers(self.args.ddp_timeout):
            self._connect()
            self._branching, self._may_continue = False, bool(wanted)
            self.best_step_loaded, self.final_results = None, {}
            self._resume = self._find_checkpoint(wanted)
            if self._resume is None and self.args.branch_from_checkpoint:
                self._branching = True
                self._resume = self._find_checkpoint(self.args.branch_from_checkpoint)
            if self._resume is not None:
                self._check_compatible(self._resume[1])
            try:
                with self._watch.catching_sigterm():
                    output = super().train(self._resume and str(self._resume[0]), trial, ignore_keys_for_eval)
            finally:
                self.is_in_train = False
                for feed in self.run.loader.feeds if self.run else ():
                    feed.close()
            self._push_after_training()
        return output

    def _end_run(self) -> None:
        """Leave the model on the global weights, and let go of everything else."""
        if self.run is not None:
            adapter.reshard(self.model)
            if self.run.outer is not None:
                self.run.outer.reset_worker(0)
            self.run.workers.all[0].state.clear()
            self.run = self._recorder = None

    def get_train_dataloader(self) -> TrainLoader:
        dataset, collate = self.train_dataset, self.data_collator
        if dataset is None:
            raise ValueError("Training needs a train_dataset.")
        if isinstance(dataset, datasets.Dataset):
            dataset = self._remove_unused_columns(dataset, description="Training")
        else:
            collate = self._get_collator_with_removed_columns(collate, description="Training")
        return TrainLoader(
            dataset, collate, lambda: self._get_train_sampler(dataset), self.args, self.layout, self.data_seed
        )

    def _prepare_for_training(self, max_steps: int, train_dataloader: Any, resume_from_checkpoint: str | None) -> Any:
        if not isinstance(train_dataloader, TrainLoader):
            refuse("overriding get_train_dataloader", f"{OWN_BATCHES}. Override _get_train_sampler or the collator")
        self.agreement.require_same(train_dataloader.fingerprint() | {"the number of steps": max_steps})
        self._place_model()
        adapter.reshard(self.model)
        if self.optimizer is self._used_optimizer:
            # An earlier call's optimizer has a decayed rate and one worker's state.
            self.optimizer = None
        prepared = super()._prepare_for_training(max_steps, train_dataloader, resume_from_checkpoint)
        self._used_optimizer = self.optimizer
        self.run = run = Run(
            self.model, self.optimizer.optimizer, train_dataloader, self.args, self.topology, self._watch
        )
        saved = self._resume[1].run if self._resume else {}
        first_step, recorded = self._resume[1].step if self._resume else 0, 0
        with self.agreement.together():
            notes = self._restore(*self._resume) if self._resume else []
            for feed in train_dataloader.feeds:
                feed.start(None if self.args.ignore_data_skip else saved.get("positions"))
            if self.args.save_pseudogradients_every:
                self._recorder = Recorder(run, first_step, max_steps, self._may_continue)
                recorded = estimate_bytes(self.model, self.args, first_step, max_steps)
        self._flops_per_token = (
            6 * self.model.num_parameters(exclude_embeddings=True) if hasattr(self.model, "num_parameters") else 0
        )
        if self.is_world_process_zero() and self.args.log_level not in ("error", "critical"):
            tokens = self._count_tokens(train_dataloader.feeds[0].peek())
            print(describe_run(self.model, self.args, self.layout, max_steps, tokens, notes, recorded), flush=True)
        run.restart_clock(saved.get("counters"))
        return prepared

    def _run_epoch(self, **kwargs: Any) -> None:
        if self.state.global_step >= self.state.max_steps:
            # Resumed from the last step's checkpoint. `Trainer` would take one step more.
            self.control.should_training_stop = True
            return
        super()._run_epoch(**kwargs)
        if self.control.should_epoch_stop:
            for feed in self._active.loader.feeds:
                feed.next_epoch()

    def get_batch_samples(self, epoch_iterator: Iterator[list[Any]], num_batches: int, device: torch.device) -> Any:
        """The first hosted worker's micro-batches, which `Trainer` runs. The others' wait for `_begin_step`."""
        feeds = self._active.loader.feeds
        self._batches: list[list[Any]] = [[] for _ in feeds]
        for _ in range(num_batches):
            for own, feed, batch in zip(self._batches, feeds, next(epoch_iterator), strict=True):
                if feed.exhausted:
                    # This rank must still enter its worker's collectives until all can stop together.
                    self._watch.raised |= Signal.OUT_OF_DATA
                    if self._counts_targets and "labels" in batch:
                        batch = {**batch, "labels": torch.full_like(batch["labels"], IGNORE_INDEX)}
                own.append(batch)
        return self._batches[0], self._get_num_items_in_batch(self._batches[0], device)

    def _begin_step(self) -> None:
        """Take the inner steps of every hosted worker but the first."""
        run = self._active
        if self._recorder:
            self._recorder.before_step(self.state.global_step + 1)
        for slot in range(1, len(run.workers.all)):
            with run.workers.turn(slot), adapter.overridden(run, slot=slot):
                self._guest_step(self._batches[slot])
        self._seed_step()

    def _seed_step(self) -> None:
        reader = self.layout.reader(self._active.workers.all[self._active.slot].index)
        reseed(self.seed, self.state.global_step, reader, device=self.args.device)

    def _guest_step(self, batches: list[Any]) -> None:
        self._seed_step()
        count = self._get_num_items_in_batch(batches, self.args.device)
        for inputs in batches:
            self.training_step(self.model, inputs, count)
            self.current_flos += self.floating_point_ops(inputs)
            self._track_num_input_tokens(inputs)
        self._clip_grad_norm(self.model)
        # As in a process of its own: a callback that edits gradients must reach every worker.
        self.callback_handler.on_pre_optimizer_step(self.args, self.state, self.control)
        self._active.workers.optimizer.step()
        self.callback_handler.on_optimizer_step(self.args, self.state, self.control)
        self.model.zero_grad()

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        if self.layout.num_replicas > 1 and isinstance(model, FSDPModule):
            # Shards are reduced after every micro-batch, so no rank holds a whole gradient; replicas only at the end.
            model.set_requires_all_reduce(self.accelerator.sync_gradients)
        return super().training_step(model, inputs, num_items_in_batch)

    def _clip_grad_norm(self, model: Any) -> float:
        return self._active.settle_gradients(self.state.global_step + 1)

    def _get_grad_norm(self, model: Any, grad_norm: float | None = None) -> float:
        return self._clip_grad_norm(model) if grad_norm is None else grad_norm

    def _end_step(self) -> None:
        if self._recorder:
            self._recorder.after_step(self.state.global_step)
        if self._active.outer is not None:
            self._active.outer.step(self.state.global_step, int(self._watch.raised))

    def _count_tokens(self, inputs: Any) -> int:
        main = inputs.get(getattr(self.model, "main_input_name", "input_ids")) if hasattr(inputs, "get") else None
        return main.numel() if isinstance(main, Tensor) else 0

    def floating_point_ops(self, inputs: Any) -> int:
        # `Trainer` counts the parameters again for every micro-batch.
        return self._flops_per_token * self._count_tokens(inputs) if self.run else super().floating_point_ops(inputs)

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.layout.num_processes
        self.current_flos = 0

    def _track_num_input_tokens(self, inputs: Any) -> None:
        """Other workers cannot be asked, so each is taken to have seen as many tokens as this one."""
        self._active.totals["tokens"] += self._count_tokens(inputs) * self.layout.num_processes
        others = self.layout.num_workers // len(self.layout.hosted_workers)
        with adapter.overridden(self.accelerator, gather=lambda count: self.topology.sum_in_worker(count) * others):
            super()._track_num_input_tokens(inputs)

    def _maybe_log_save_evaluate(
        self,
        tr_loss: Tensor,
        grad_norm: float | None,
        model: Any,
        trial: Any,
        epoch: float,
        ignore_keys_for_eval: list[str] | None,
        start_time: float,
        learning_rate: float | None = None,
    ) -> None:
        watch, control = self._watch, self.control
        if control.should_log and self.state.global_step > self._globalstep_last_logged:
            self._log_step(tr_loss, grad_norm, learning_rate, start_time)
        if control.should_evaluate or control.should_save:
            for raised in self.agreement.gather(int(watch.raised)):
                watch.agreed |= raised
        if watch.agreed & Signal.NONFINITE:
            cause = next(filter(None, self.agreement.gather(watch.cause)))
            raise NonFiniteError(f"Training stopped: {cause}. {self._last_good()} Check the data, or lower the rate.")
        if watch.agreed & Signal.TERMINATED:
            self._save_and_exit()
        if watch.agreed & Signal.OUT_OF_DATA and not control.should_training_stop:
            logger.warning(
                "Training stops at step %d: a rank's stream has ended and cannot start over.", self.state.global_step
            )
            control.should_training_stop = True
        super()._maybe_log_save_evaluate(
            tr_loss, grad_norm, model, trial, epoch, ignore_keys_for_eval, start_time, learning_rate
        )

    def _log_step(self, tr_loss: Tensor, grad_norm: float | None, rate: float | None, start_time: float) -> None:
        """`Trainer`'s log line, with this worker's loss where it would gather every rank's."""
        step = self.state.global_step
        loss = self.topology.sum_in_worker(tr_loss).item() / self.layout.ranks_per_worker
        tr_loss.zero_()
        logs = {"loss": loss / (step - self._globalstep_last_logged)}
        if grad_norm is not None:
            logs["grad_norm"] = grad_norm
        logs["learning_rate"] = self._get_learning_rate() if rate is None else rate
        self._total_loss_scalar += loss
        self._globalstep_last_logged = step
        self.store_flos()
        self.log(logs | self._active.measure(step), start_time)

    def _save_and_exit(self) -> None:
        try:
            self._write_checkpoint(last=True)
        except CheckpointError as error:
            raise CheckpointError(
                f"Stopped by SIGTERM without a new checkpoint. {error}. {self._last_good()}"
            ) from None
        self.callback_handler.on_save(self.args, self.state, self.control)
        if self.is_local_process_zero():
            logger.warning(
                "Stopped by SIGTERM at step %d. Resume from %s.", self.state.global_step, self.last_checkpoint
            )
        self._finish_current_push()
        raise SystemExit(128 + signal.SIGTERM)

    def _finalize_training(self, trial: Any, num_train_samples: int, start_time: float) -> Any:
        run = self._active
        adapter.reshard(self.model)
        if run.outer is not None:
            run.outer.close(self.state.global_step)
        self.figures = run.measure(self.state.global_step)
        del self.figures["tokens_per_second"]
        for feed in run.loader.feeds:
            feed.close()
        # The model now holds the global weights, which the best checkpoint's may replace.
        self.run = self._recorder = None
        return super()._finalize_training(trial, num_train_samples, start_time)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "train_runtime" in logs:
            logs.update(self.figures)
        super().log(logs, start_time)
