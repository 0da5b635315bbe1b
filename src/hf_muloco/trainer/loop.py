"""What MuLoCo adds to `Trainer`'s loop, from the first step of one call to `train` to its last."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor, nn
from transformers import Trainer

from hf_muloco.data.loader import TrainLoader
from hf_muloco.data.readers import Batch
from hf_muloco.diloco.exchange import Work
from hf_muloco.diloco.faults import Signal
from hf_muloco.distributed.randomness import reseed
from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.trainer.model_changes import ModelGuard, spread_changed_weights
from hf_muloco.trainer.recording import Recorder
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.scope import overridden
from hf_muloco.trainer.state import move_schedule

logger = logging.getLogger(__name__)


def counts_targets(trainer: Trainer) -> bool:
    """Whether the loss is a sum over next-token targets, divided by their number."""
    return trainer._loss_shifts_labels and trainer.model_accepts_loss_kwargs


def count_tokens(model: nn.Module, inputs: Batch) -> int:
    main = inputs.get(getattr(model, "main_input_name", "input_ids")) if hasattr(inputs, "get") else None
    return main.numel() if isinstance(main, Tensor) else 0


class Steps:
    """`Trainer` takes the first hosted worker's inner step. This takes the others', through the same methods."""

    def __init__(
        self, trainer: Trainer, run: Run, loader: TrainLoader, recorder: Recorder | None, seed: int, warm_up: int
    ) -> None:
        """Over the first `warm_up` steps the learning rate rises, for a worker that joins with no optimizer state."""
        self.trainer = trainer
        self.run = run
        self.loader = loader
        self.recorder = recorder
        self.seed = seed
        #: In an open run, `OrderFollower.follow`.
        self.follow_orders: Callable[[], int | None] = lambda: None
        model = trainer.model
        # `Trainer` would count the parameters again for every micro-batch.
        self.flops_per_token = (
            6 * model.num_parameters(exclude_embeddings=True) if hasattr(model, "num_parameters") else 0
        )
        self._warm_up = warm_up
        self._steps_taken = self._tokens_seen = 0
        self._cut_short = False
        self._work = Work()
        #: If set, `state.epoch` counts this worker's passes over its own data.
        self.steps_per_pass: float | None = None
        # With one worker there is no other copy that a change could miss.
        is_one_of_many = run.diloco and (run.diloco.num_workers > 1 or run.diloco.config.run_store)
        self._guard = ModelGuard(run.workers) if is_one_of_many else None
        self._jump_to_runs_step()

    def begin(self, digests: Mapping[str, str]) -> None:
        """After `on_train_begin`, which may have set weights. `digests` are the `weight_digests` from before it."""
        if self._guard:
            self._guard.check_parameters()
            self._guard.check_frozen()
        changed = spread_changed_weights(self.run.workers, digests, self.run.control_group)
        was_resumed = self.run.step > 0
        is_adopted = self.run.start(changed)
        self._jump_to_runs_step()
        if not changed or self.run.layout.rank:
            return
        if not is_adopted:
            logger.warning("on_train_begin has set weights, but the run has begun. The run's replace them.")
        elif was_resumed:
            message = (
                "on_train_begin has changed %d of the checkpoint's tensors, such as %s. The run goes on from those."
            )
            logger.warning(message, len(changed), changed[0])

    def attach(self) -> None:
        hooks, accelerator = self.trainer.callback_handler, self.trainer.accelerator
        hooks.after["on_step_begin"] = self._begin_step
        hooks.before["on_pre_optimizer_step"] = self._ensure_reduced
        hooks.before["on_optimizer_step"] = self._end_warm_step
        hooks.before["on_step_end"] = self._end_step
        hooks.before["on_epoch_end"] = self._end_epoch
        self.loader.on_exhausted = self._repeat
        # The scope narrows to the worker only here, so that `eval_on_start` still sees all ranks.
        hooks.after["on_epoch_begin"] = lambda: setattr(accelerator, "in_worker", True)
        accelerator.clip_gradient = self._clip

    def take_batches(self, batches: Iterator[Batch], wanted: int) -> list[Batch]:
        """The micro-batches of one worker's step: fewer at the end of a stream, and then none."""
        topology, state = self.run.topology, self.trainer.state
        # An open run can end while this worker joins it.
        is_over = (
            state.global_step >= state.max_steps or self._has_ended() or (self._cut_short and not self.run.workers.slot)
        )
        taken = [] if is_over else list(itertools.islice(batches, wanted))
        if self.loader.sampler is None and self.loader.ends_epochs and wanted > 1 and topology.worker_group is not None:
            # The ranks of a worker must run equally many, even if one's stream ends before another's.
            missing = torch.tensor(wanted - len(taken), device=topology.device)
            taken = taken[: wanted - int(self.trainer.accelerator.reduce(missing, "max"))]
        if not self.run.workers.slot:
            self._cut_short = len(taken) < wanted
            self.trainer.control.should_epoch_stop |= not taken
        # Other workers cannot be asked, so each rank is taken to have seen as many tokens as this one.
        tokens = sum(count_tokens(self.run.model, inputs) for inputs in taken)
        self.run.meter.tokens += tokens * self.run.layout.num_processes
        ranks = self.run.layout.ranks_per_worker
        self._work = Work(len(taken) * self.loader.batch_size * ranks, tokens * ranks)
        return taken

    def log_line(
        self, total_loss: Tensor, steps: int, grad_norm: Tensor | float | None, learning_rate: float
    ) -> tuple[float, dict[str, float]]:
        """This worker's summed loss, and `Trainer`'s log line with it where that would gather every rank's."""
        loss = self.run.topology.sum_in_worker(total_loss).item() / self.run.layout.ranks_per_worker
        total_loss.zero_()
        if not math.isfinite(loss):
            self.run.faults.reports[0].has_nonfinite_loss = True
        logs = {"loss": loss / steps} | ({} if grad_norm is None else {"grad_norm": float(grad_norm)})
        return loss, logs | {"learning_rate": learning_rate} | self.run.meter.measure(self.trainer.state.global_step)

    def _begin_step(self) -> None:
        trainer = self.trainer
        if self._guard:
            self._guard.check_parameters()
        self._tokens_seen = trainer.state.num_input_tokens_seen
        if self.recorder:
            self.recorder.before_step(trainer.state.global_step + 1)
        for slot, batches in enumerate(self.loader.take_queued(trainer.current_gradient_accumulation_steps), start=1):
            with self.run.workers.turn(slot):
                self._take_inner_step(batches)
        self._begin_turn()
        self._loss_before = trainer._tr_loss.clone()
        self._steps_taken += 1
        if self._steps_taken < self._warm_up:
            self._full_rates = [group["lr"] for group in self.run.workers.optimizer.param_groups]
            for group in self.run.workers.optimizer.param_groups:
                group["lr"] = group["lr"] * self._steps_taken / self._warm_up

    def _end_warm_step(self) -> None:
        if self._steps_taken < self._warm_up:
            for group, learning_rate in zip(self.run.workers.optimizer.param_groups, self._full_rates, strict=True):
                group["lr"] = learning_rate

    def _begin_turn(self) -> None:
        self.run.begin_step()
        reseed(self.seed, self.trainer.state.global_step, self.run.reader(), device=self.run.topology.device)

    def _take_inner_step(self, batches: list[Batch]) -> None:
        trainer = self.trainer
        model = self.run.model
        args = trainer.args
        batches, targets = trainer.get_batch_samples(iter(batches), len(batches), args.device)
        self._begin_turn()
        for place, inputs in enumerate(batches, start=1):
            with overridden(trainer.accelerator, sync_gradients=place == len(batches)):
                loss = trainer.training_step(model, inputs, targets)
            if not args.logging_nan_inf_filter:
                # The log has the first worker's loss. Zero times this one's changes that only if it is not finite.
                trainer._tr_loss += 0 * loss
            trainer.current_flos += trainer.floating_point_ops(inputs)
            trainer._track_num_input_tokens(inputs)
        if args.max_grad_norm > 0:
            trainer._clip_grad_norm(model)
        # As in a process of its own: a callback that edits gradients must reach every worker.
        trainer.callback_handler.on_pre_optimizer_step(args, trainer.state, trainer.control)
        self.run.workers.optimizer.step()
        trainer.callback_handler.on_optimizer_step(args, trainer.state, trainer.control)
        model.zero_grad()

    def _clip(self, parameters: list[Tensor], max_norm: float, norm_type: float) -> Tensor | None:
        """None for anything but the usual clipping of the whole model, which is then left to Accelerate."""
        given = set(map(id, parameters))
        whole = all(id(p) in given for p in self.run.workers.parameters.values() if p.requires_grad)
        norm = self.run.clip_gradient(max_norm if whole and norm_type == 2 else 0)
        return torch.tensor(norm, dtype=torch.float64, device="cpu") if whole and norm_type == 2 else None

    def _ensure_reduced(self) -> None:
        if not self.run.clipped:
            self.run.clip_gradient(0)

    def _end_step(self) -> None:
        state, layout = self.trainer.state, self.run.layout
        unseen_workers = layout.num_workers // len(layout.hosted_workers) - 1
        state.num_input_tokens_seen += unseen_workers * (state.num_input_tokens_seen - self._tokens_seen)
        if self.recorder:
            self.recorder.after_step(state.global_step)
        if self._guard and self.run.outer:
            ends_round = self.run.outer.settings.schedule.due(state.global_step) == len(self.run.outer.fragments) - 1
            if ends_round or state.global_step == state.max_steps:
                self._guard.check_frozen()
        applied = self.run.end_step(self._work._replace(loss=self.trainer._tr_loss - self._loss_before))
        self._jump_to_runs_step(catches_up_on_events=True)
        self.trainer.control.should_training_stop |= self._has_ended()
        if self.steps_per_pass:
            state.epoch = state.global_step / self.steps_per_pass
        self.trainer.callback_handler.on_outer_steps(self.trainer.args, state, self.trainer.control, applied)

    def wait_while_paused(self) -> None:
        assert self.run.diloco is not None
        self.run.diloco.exchanging(self.run.diloco.exchange.wait_while_paused)
        self.run.step = self.run.diloco.global_step
        self._jump_to_runs_step()
        self.trainer.control.should_training_stop |= self._has_ended()

    def _has_ended(self) -> bool:
        """Whether an open run has had its last round, which another worker may have brought forward."""
        return self.run.diloco is not None and self.run.diloco.exchange.is_finished

    def _jump_to_runs_step(self, catches_up_on_events: bool = False) -> None:
        """Follow an open run's orders, and its step, which can jump. The steps that are skipped count in no mean."""
        trainer, state = self.trainer, self.trainer.state
        if (warm_up := self.follow_orders()) is not None:
            self._warm_up = warm_up
            self._steps_taken = 0
        before, after = state.global_step, self.run.step
        if after == before:
            return
        if after < before and self.recorder:
            self.recorder.forget_after(after)
        move_schedule(trainer.lr_scheduler, trainer.optimizer, before, after)
        state.global_step = after
        for name in ("_globalstep_last_logged", "_initial_global_step"):
            setattr(trainer, name, getattr(trainer, name, 0) + after - before)
        for flag, kind in {"should_log": "logging", "should_evaluate": "eval", "should_save": "save"}.items():
            every = getattr(state, f"{kind}_steps") if getattr(trainer.args, f"{kind}_strategy") == "steps" else 0
            is_early = kind == "eval" and after < (trainer.args.eval_delay or 0)
            if (
                catches_up_on_events
                and after > before
                and every
                and after // every > (before - 1) // every
                and not is_early
            ):
                setattr(trainer.control, flag, True)

    def _end_epoch(self) -> None:
        control, by_callback = self.trainer.control, self.trainer.control.should_epoch_stop and not self._cut_short
        self._cut_short = False
        self.loader.take_queued(0)
        if control.should_epoch_stop or (self.loader.ends_epochs and not control.should_training_stop):
            self.loader.next_epoch(early=by_callback)

    def _repeat(self, batch: Batch) -> Batch:
        """A batch that this rank has already trained on, with nothing to learn from if that can be had."""
        self.run.faults.raised |= Signal.OUT_OF_DATA
        if counts_targets(self.trainer) and isinstance(batch, Mapping) and "labels" in batch:
            return {**batch, "labels": torch.full_like(batch["labels"], IGNORE_INDEX)}
        return batch
