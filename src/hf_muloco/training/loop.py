"""What MuLoCo adds to `Trainer`'s loop, from the first step of one call to `train` to its last."""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from transformers.trainer_callback import CallbackHandler, DefaultFlowCallback, TrainerControl

from hf_muloco.modeling.loss import IGNORE_INDEX
from hf_muloco.sync.faults import Signal
from hf_muloco.sync.run import Run
from hf_muloco.training.dataloader import TrainLoader
from hf_muloco.training.model_changes import ModelGuard, adopt_weights, changed_weights
from hf_muloco.training.randomness import reseed
from hf_muloco.training.recording import Recorder
from hf_muloco.training.scope import WorkerAccelerator, overridden

logger = logging.getLogger(__name__)


class Hooks(CallbackHandler):
    """Calls the run around the user's callbacks. It is no callback itself, since users remove and reorder those."""

    accelerator: WorkerAccelerator
    before: dict[str, Callable[[], None]]
    after: dict[str, Callable[[], None]]
    _scheduled: TrainerControl

    @classmethod
    def adopt(cls, handler: CallbackHandler, accelerator: WorkerAccelerator) -> None:
        handler.__class__ = cls
        handler.accelerator, handler.before, handler.after = accelerator, {}, {}
        handler._scheduled = TrainerControl()

    def take_scheduled(self) -> TrainerControl:
        """What the arguments alone ask for at the step or the epoch that has just ended. All ranks have the same."""
        scheduled, self._scheduled = self._scheduled, TrainerControl()
        return scheduled

    def call_event(self, event: str, *args: Any, **kwargs: Any) -> Any:
        if event in self.before:
            self.before[event]()
        if event in ("on_step_end", "on_epoch_end"):
            getattr(DefaultFlowCallback(), event)(*args[:2], self._scheduled)
        # A callback that stops training must decide alike on all ranks, and may have to ask them.
        with self.accelerator.all_ranks():
            control = super().call_event(event, *args, **kwargs)
        if event in self.after:
            self.after[event]()
        return control


def counts_targets(trainer: Any) -> bool:
    """Whether the loss is a sum over next-token targets, divided by their number."""
    return trainer._loss_shifts_labels and trainer.model_accepts_loss_kwargs


def count_tokens(model: Any, inputs: Any) -> int:
    main = inputs.get(getattr(model, "main_input_name", "input_ids")) if hasattr(inputs, "get") else None
    return main.numel() if isinstance(main, Tensor) else 0


class Steps:
    """`Trainer` takes the first hosted worker's inner step. This takes the others', through the same methods."""

    def __init__(self, trainer: Any, run: Run, loader: TrainLoader, recorder: Recorder | None) -> None:
        self.trainer, self.run, self.loader, self.recorder = trainer, run, loader, recorder
        model = trainer.model
        # `Trainer` would count the parameters again for every micro-batch.
        self.flops_per_token = (
            6 * model.num_parameters(exclude_embeddings=True) if hasattr(model, "num_parameters") else 0
        )
        self._tokens_seen, self._cut_short = 0, False
        # With one worker there is no other copy that a change could miss.
        is_one_of_many = run.outer is not None and (run.layout.num_workers > 1 or trainer.args.run_store)
        self._guard = ModelGuard(run) if is_one_of_many else None

    def begin(self, digests: Mapping[str, str]) -> None:
        """After `on_train_begin`. `digests` are the `weight_digests` from before it."""
        if self._guard:
            self._guard.check_parameters()
            self._guard.check_frozen()
        self._settle_weights(changed_weights(self.run, digests, self.trainer.muloco.agreement))

    def _settle_weights(self, changed: list[str]) -> None:
        """The tensors that callbacks have `changed` become the starting weights."""
        adopt_weights(self.run, changed, self.trainer.muloco.agreement)
        if changed and self.trainer.state.global_step and self.run.layout.rank == 0:
            message = (
                "on_train_begin has changed %d of the checkpoint's tensors, such as %s. The run goes on from those."
            )
            logger.warning(message, len(changed), changed[0])

    def attach(self) -> None:
        hooks, accelerator = self.trainer.callback_handler, self.trainer.accelerator
        hooks.after["on_step_begin"] = self._begin_step
        hooks.before["on_pre_optimizer_step"] = self._ensure_reduced
        hooks.before["on_step_end"] = self._end_step
        hooks.before["on_epoch_end"] = self._end_epoch
        self.loader.on_exhausted = self._repeat
        # Not before, so that `eval_on_start` sees all ranks.
        hooks.after["on_epoch_begin"] = lambda: setattr(accelerator, "in_worker", True)
        accelerator.clip_gradient = self._clip

    def take_batches(self, batches: Iterator[Any], wanted: int) -> list[Any]:
        """The micro-batches of one worker's step: fewer at the end of a stream, and then none."""
        topology = self.run.topology
        taken = [] if self._cut_short and not self.run.workers.slot else list(itertools.islice(batches, wanted))
        if self.loader.sampler is None and self.loader.ends_epochs and wanted > 1 and topology.worker_group is not None:
            # The ranks of a worker must run equally many, even if one's stream ends before another's.
            missing = torch.tensor(wanted - len(taken), device=topology.device)
            taken = taken[: wanted - int(self.trainer.accelerator.reduce(missing, "max"))]
        if not self.run.workers.slot:
            self._cut_short = len(taken) < wanted
            self.trainer.control.should_epoch_stop |= not taken
        # Other workers cannot be asked, so each rank is taken to have seen as many tokens as this one.
        tokens = sum(count_tokens(self.run.model, inputs) for inputs in taken)
        self.run.meter.totals["tokens"] += tokens * self.run.layout.num_processes
        return taken

    def log_line(self, total_loss: Tensor, steps: int, grad_norm: Any, rate: float) -> tuple[float, dict[str, float]]:
        """This worker's summed loss, and `Trainer`'s log line with it where that would gather every rank's."""
        loss = self.run.topology.sum_in_worker(total_loss).item() / self.run.layout.ranks_per_worker
        total_loss.zero_()
        if self.run.outer is not None and not math.isfinite(loss):
            self.run.outer.reports[0].has_nonfinite_loss = True
        logs = {"loss": loss / steps} | ({} if grad_norm is None else {"grad_norm": float(grad_norm)})
        return loss, logs | {"learning_rate": rate} | self.run.meter.measure(self.trainer.state.global_step)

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

    def _begin_turn(self) -> None:
        self.run.begin_step()
        step, device = self.trainer.state.global_step, self.run.topology.device
        reseed(self.trainer.muloco.seed, step, self._reader(), device=device)

    def _reader(self) -> int:
        return self.run.layout.reader(self.run.workers.all[self.run.workers.slot].index)

    def _take_inner_step(self, batches: list[Any]) -> None:
        trainer, model, args = self.trainer, self.run.model, self.trainer.args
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
        norm = self.run.clip_gradient(self.trainer.state.global_step + 1, max_norm if whole and norm_type == 2 else 0)
        return torch.tensor(norm, dtype=torch.float64, device="cpu") if whole and norm_type == 2 else None

    def _ensure_reduced(self) -> None:
        if not self.run.clipped:
            self.run.clip_gradient(self.trainer.state.global_step + 1, 0)

    def _end_step(self) -> None:
        state, layout = self.trainer.state, self.run.layout
        unseen_workers = layout.num_workers // len(layout.hosted_workers) - 1
        state.num_input_tokens_seen += unseen_workers * (state.num_input_tokens_seen - self._tokens_seen)
        if self.recorder:
            self.recorder.after_step(state.global_step)
        if self._guard and (
            state.global_step % self.trainer.args.sync_interval == 0 or state.global_step == state.max_steps
        ):
            self._guard.check_frozen()
        self.run.end_step(state.global_step)

    def _end_epoch(self) -> None:
        control, by_callback = self.trainer.control, self.trainer.control.should_epoch_stop and not self._cut_short
        self._cut_short = False
        self.loader.take_queued(0)
        if control.should_epoch_stop or (self.loader.ends_epochs and not control.should_training_stop):
            self.loader.next_epoch(early=by_callback)

    def _repeat(self, batch: Any) -> Any:
        """A batch that this rank has already trained on, with nothing to learn from if that can be had."""
        self.run.watch.raised |= Signal.OUT_OF_DATA
        if counts_targets(self.trainer) and isinstance(batch, Mapping) and "labels" in batch:
            return {**batch, "labels": torch.full_like(batch["labels"], IGNORE_INDEX)}
        return batch
