"""What an open run adds to the loop: the run's step can jump, and the seat gives the seeds and the data."""

import logging
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from hf_muloco.store.outer import OpenOuter
from hf_muloco.store.ranks import Interrupted
from hf_muloco.sync.faults import Signal
from hf_muloco.sync.meter import Meter
from hf_muloco.sync.outer import Outcome
from hf_muloco.sync.run import Run
from hf_muloco.training.loop import Steps
from hf_muloco.training.state import move_schedule

logger = logging.getLogger(__name__)
# Inner steps over which the rate rises for a worker that joins with no optimizer state, if a round has as many.
WARM_UP_STEPS = 10


class OpenMeter(Meter):
    """The tokens are those that the run has counted. The speed and the bytes are this launch's."""

    outer: OpenOuter

    def measure(self, step: int) -> dict[str, float]:
        return super().measure(step) | {"tokens": self.outer.last.tokens}

    def counters(self) -> dict[str, float]:
        return super().counters() | {"tokens": self.outer.last.tokens}

    def _bytes_sent(self) -> int:
        return self.outer.agreement.broadcast(self.outer.store and self.outer.store.counts["sent"])


class OpenRun(Run):
    outer: OpenOuter

    def __init__(self, *shared: Any) -> None:
        super().__init__(*shared)
        self.meter = OpenMeter(self.topology, self.outer, self.meter.size)
        self.follow_outer()

    def end_step(self, step: int) -> None:
        try:
            super().end_step(step)
            if self.outer.is_finished:
                self.outer.finish()
        except Interrupted:
            self.watch.agreed |= Signal.TERMINATED
        self.follow_outer()

    def close(self, step: int) -> None:
        """Leave the run, which has its closing outer step whoever is there."""
        self.workers.reattach()
        self.outer.leave()
        self.follow_outer()

    def follow_outer(self) -> None:
        buffers, self.outer.snapshot_buffers = self.outer.snapshot_buffers, {}
        self.workers.assign_buffers(0, buffers)
        if buffers or self._landed:
            self.keep_buffers()
        self.weights_step, self.closed = self.outer.last.step, False

    def _note_outcome(self, outcome: Outcome) -> None:
        self._landed = self.meter.has_pseudogradient = True


class OpenSteps(Steps):
    run: OpenRun

    def __init__(self, trainer: Any, run: OpenRun, loader: Any, is_fresh: bool) -> None:
        super().__init__(trainer, run, loader, None)
        self._warm_up = min(WARM_UP_STEPS, trainer.args.sync_interval) if is_fresh and run.outer.at else 0
        self._taken = self._sequences = 0
        self._tokens, self._loss = 0.0, torch.zeros(())
        self._jump()

    def _settle_weights(self, changed: list[str]) -> None:
        outer = self.run.outer
        if outer.is_whole:
            # The run has its weights, and a callback's would count as this worker's training.
            self.run.leave_global_weights()
            if changed and self.run.layout.rank == 0:
                logger.warning("on_train_begin has set weights, but the run has begun. The run's replace them.")
            return
        super()._settle_weights(changed)
        outer.begin()
        if outer.is_finished:
            outer.finish()
        self.run.follow_outer()
        self._jump()

    def attach(self) -> None:
        super().attach()
        self.trainer.callback_handler.before["on_optimizer_step"] = self._end_warm_step

    def take_batches(self, batches: Iterator[Any], wanted: int) -> list[Any]:
        self._tokens = self.run.meter.totals["tokens"]
        taken = super().take_batches(iter(()) if self.run.outer.is_finished else batches, wanted)
        self._sequences = len(taken) * self.loader.batch_size * self.run.layout.num_processes
        return taken

    def _reader(self) -> int:
        return self.run.layout.rank * self.trainer.args.num_workers + self.run.outer.seat

    def _begin_step(self) -> None:
        super()._begin_step()
        self._loss, self._taken = self.trainer._tr_loss.clone(), self._taken + 1
        self._rates: list[float | Tensor] = [group["lr"] for group in self.run.workers.optimizer.param_groups]
        if self._taken < self._warm_up:
            for group in self.run.workers.optimizer.param_groups:
                group["lr"] = group["lr"] * self._taken / self._warm_up

    def _end_warm_step(self) -> None:
        if self._taken < self._warm_up:
            for group, rate in zip(self.run.workers.optimizer.param_groups, self._rates, strict=True):
                group["lr"] = rate

    def _end_step(self) -> None:
        tokens = int(self.run.meter.totals["tokens"] - self._tokens)
        self.run.outer.sender.note_step(self._sequences, tokens, self.trainer._tr_loss - self._loss)
        super()._end_step()
        self._jump(catches_up_on_events=True)

    def _jump(self, catches_up_on_events: bool = False) -> None:
        """Put `Trainer` at the run's step. The steps that are skipped count in no mean."""
        trainer, state = self.trainer, self.trainer.state
        before, after = state.global_step, self.run.outer.at
        if after == before:
            return
        move_schedule(trainer.lr_scheduler, trainer.optimizer, before, after)
        state.global_step = after
        for name in ("_globalstep_last_logged", "_initial_global_step"):
            setattr(trainer, name, getattr(trainer, name, 0) + after - before)
        for flag, kind in {"should_log": "logging", "should_evaluate": "eval", "should_save": "save"}.items():
            every = getattr(state, f"{kind}_steps") if getattr(trainer.args, f"{kind}_strategy") == "steps" else 0
            is_early = kind == "eval" and after < (trainer.args.eval_delay or 0)
            if catches_up_on_events and every and after // every > (before - 1) // every and not is_early:
                setattr(trainer.control, flag, True)
