"""`Trainer`'s callback handler, with places for the run's own work and the event `on_outer_step`."""

import copy
from collections.abc import Callable, Iterable

from transformers import TrainerCallback, TrainerState, TrainingArguments
from transformers.trainer_callback import CallbackHandler, DefaultFlowCallback, TrainerControl

from hf_muloco.diloco.core import OuterStepInfo
from hf_muloco.trainer.scope import WorkerAccelerator


class Hooks(CallbackHandler):
    """Calls the run around the user's callbacks. It is no callback itself, since users remove and reorder those."""

    accelerator: WorkerAccelerator
    before: dict[str, Callable[[], None]]
    after: dict[str, Callable[[], None]]
    _scheduled: TrainerControl

    @classmethod
    def adopt(cls, handler: CallbackHandler, accelerator: WorkerAccelerator) -> None:
        handler.__class__ = cls
        handler.accelerator = accelerator
        handler.before = {}
        handler.after = {}
        handler._scheduled = TrainerControl()

    def take_scheduled(self) -> TrainerControl:
        """What the arguments alone ask for at the step or the epoch that has just ended. All ranks have the same."""
        scheduled = self._scheduled
        self._scheduled = TrainerControl()
        return scheduled

    def call_event(self, event: str, *args: object, **kwargs: object) -> TrainerControl:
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

    def listeners(self) -> list[TrainerCallback]:
        """The callbacks that have an `on_outer_step`, which `TrainerCallback` itself lacks."""
        return [each for each in self.callbacks if hasattr(each, "on_outer_step")]

    def on_outer_steps(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, steps: Iterable[OuterStepInfo]
    ) -> None:
        for info in steps:
            # A copy of the handler, so that a callback may still add or remove others.
            listening = copy.copy(self)
            listening.callbacks = self.listeners()
            vars(control).update(vars(listening.call_event("on_outer_step", args, state, control, outer_step=info)))
