"""After each step: stopping together, the closing outer step, and the evaluation and checkpoint that are due."""

import logging
from contextlib import nullcontext
from typing import Any, NoReturn

from transformers import TrainerControl

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.sync.faults import REQUESTS, NonFiniteError, Signal
from hf_muloco.sync.outer import STOP_ALIKE
from hf_muloco.training.saving import notify_saved, save_and_notify, save_checkpoint
from hf_muloco.training.state import best_step

logger = logging.getLogger(__name__)


def close_run(trainer: Any) -> None:
    run, step = trainer.muloco.run, trainer.state.global_step
    if trainer.muloco.membership:
        run.close(step)
    elif run.needs_closing(step):
        if trainer.args.save_strategy != "no" or trainer.control.should_save:
            trainer.muloco.checkpointer.hold_state(run)
        run.close(step)
        trainer.muloco.evaluator.note_new_weights(trainer.state.best_metric)


def wants_last_evaluation(trainer: Any) -> bool:
    """Whether the final weights are to compete for the best, though the schedule has no evaluation there."""
    args, state = trainer.args, trainer.state
    progress = (state.epoch or 0) if args.eval_strategy == "epoch" else state.global_step
    return args.has_outer_step and args.eval_strategy != "no" and (args.eval_delay or 0) <= progress


def meet(trainer: Any, trial: Any, ignore_keys: Any) -> None:
    """Evaluate and save if that is due. Workers meet only if one of the two happens, or if training ends."""
    args, run, evaluator = trainer.args, trainer.muloco.run, trainer.muloco.evaluator
    control, meets = trainer.control, _defer_lone_requests(trainer)
    _stop_if_out_of_data(trainer)
    scheduled, control.should_evaluate = control.should_evaluate, False
    due = evaluator.is_due(scheduled, (run.weights_step, run.closed)) if args.has_outer_step else scheduled
    may_close = not run.watch.agreed & (Signal.NONFINITE | Signal.TERMINATED)
    if control.should_training_stop and may_close and not meets:
        # This rank may be the only one that stops. The others would then come to an exchange next, which tells them.
        close_run(trainer)
    if has_met := due or meets or control.should_save or control.should_training_stop:
        scheduled |= Signal.EVALUATE in _share_signals(trainer)
    if control.should_training_stop and may_close:
        close_run(trainer)
    weights = (run.weights_step, run.closed)
    due = evaluator.is_due(scheduled, weights) if args.has_outer_step else scheduled
    _raise_if_stopped(trainer)
    _stop_if_out_of_data(trainer)
    is_best = False
    # At the end, an evaluation keeps no worker from training.
    if due and not trainer.muloco.is_writer and run.weights_step < trainer.state.max_steps:
        evaluator.note_evaluation(weights)
    elif due:
        # A subclass's own evaluation need not reach our `evaluation_loop`.
        own_loop = trainer.muloco.is_overridden("evaluate", "evaluation_loop")
        with trainer.muloco.global_model() if own_loop else nullcontext():
            metrics = trainer._evaluate(trial, ignore_keys)
        evaluator.note_evaluation(weights)
        if trainer.muloco.membership and trainer.muloco.is_writer:
            trainer.muloco.membership.record(metrics)
        is_best = trainer._determine_best_metric(metrics=metrics, trial=trial)
        trainer.control.should_evaluate = False
        # A callback may have asked for a save in `on_evaluate`, on some ranks only.
        trainer.control.should_save = any(trainer.muloco.agreement.gather(trainer.control.should_save))
        if args.save_strategy == "best":
            trainer.control.should_save |= is_best
        elif is_best and not scheduled and args.save_strategy != "no":
            # The checkpoint that went with this evaluation in the schedule has older weights.
            trainer.control.should_save = True
    if not is_best and best_step(trainer.state) == trainer.state.global_step:
        # This step has its checkpoint, and the weights in it are the best.
        trainer.control.should_save = False
    if trainer.control.should_save:
        save_and_notify(trainer, trial)
    if has_met:
        # The ranks are at one step, so a stop that `on_evaluate` or `on_save` asks for on any of them holds for all.
        trainer.control.should_training_stop = any(
            trainer.muloco.agreement.gather(trainer.control.should_training_stop)
        )


def _requests(control: TrainerControl) -> Signal:
    # A stop counts only beside a save, as when a time limit is near. A stop alone must be asked for on every rank.
    stops = control.should_save and control.should_training_stop
    flags = {Signal.SAVE: control.should_save, Signal.EVALUATE: control.should_evaluate, Signal.STOP: stops}
    return Signal(sum(flag for flag, is_set in flags.items() if is_set))


def _defer_lone_requests(trainer: Any) -> bool:
    """Put off what a callback asks for beyond the schedule, unless it asks on every rank at this step.

    Workers run at their own pace, so a callback that goes by the clock asks each at another step. Its request then
    travels with the next exchange. Returns whether all ranks are known to meet now.
    """
    control, watch, scheduled = trainer.control, trainer.muloco.run.watch, trainer.callback_handler.take_scheduled()
    own = _requests(control) & ~_requests(scheduled)
    if scheduled.should_training_stop:
        own &= ~Signal.STOP
    meets = bool(watch.agreed & REQUESTS) or scheduled.should_save or scheduled.should_training_stop
    if own and not meets and not watch.raised & REQUESTS:
        meets = trainer.muloco.vote.is_unanimous(trainer.state.global_step, own)
    # The meeting sets these again, on all ranks alike.
    watch.raised |= own
    control.should_save &= Signal.SAVE not in own
    control.should_evaluate &= Signal.EVALUATE not in own
    control.should_training_stop &= Signal.STOP not in own
    return meets


def _share_signals(trainer: Any) -> Signal:
    """Tell every rank what any has raised. Returns the requests among it, which this meeting serves."""
    watch, control = trainer.muloco.run.watch, trainer.control
    own = watch.raised | Signal.SAVE * control.should_save
    steps, signals = zip(*trainer.muloco.agreement.gather([trainer.state.global_step, int(own)]), strict=True)
    if len(set(steps)) > 1:
        raise RuntimeError(f"The ranks are out of step, at steps {min(steps)} to {max(steps)}. {STOP_ALIKE}")
    for raised in signals:
        watch.agreed |= raised
    served = watch.agreed & REQUESTS
    watch.raised &= ~REQUESTS
    watch.agreed &= ~REQUESTS
    trainer.muloco.vote.note_meeting()
    control.should_save |= Signal.SAVE in served
    control.should_training_stop |= Signal.STOP in served
    return served


def _stop_if_out_of_data(trainer: Any) -> None:
    if trainer.muloco.run.watch.agreed & Signal.OUT_OF_DATA and not trainer.control.should_training_stop:
        message = "Training stops at step %d: a rank's stream has ended and cannot start over."
        logger.warning(message, trainer.state.global_step)
        trainer.control.should_training_stop = True


def _raise_if_stopped(trainer: Any) -> None:
    watch, checkpointer = trainer.muloco.run.watch, trainer.muloco.checkpointer
    if watch.agreed & Signal.NONFINITE:
        cause = next(filter(None, trainer.muloco.agreement.gather(watch.cause)))
        raise NonFiniteError(
            f"Training stopped: {cause}. {checkpointer.last_good()} Check the data, or lower the rate."
        )
    if not watch.agreed & Signal.TERMINATED:
        return
    if trainer.muloco.membership:
        _leave_open_run(trainer)
    try:
        save_checkpoint(trainer, last=True)
    except CheckpointError as error:
        message = f"Stopped by SIGTERM without a new checkpoint. {error}. {checkpointer.last_good()}"
        raise CheckpointError(message) from None
    notify_saved(trainer)
    if trainer.is_local_process_zero():
        logger.warning("Stopped by SIGTERM at step %d. Resume from %s.", trainer.state.global_step, checkpointer.last)
    trainer.muloco.publisher.wait()
    raise watch.stop()


def _leave_open_run(trainer: Any) -> NoReturn:
    """The round's work goes first. The checkpoint only spares a restart its warm-up."""
    run = trainer.muloco.run
    close_run(trainer)
    if run.outer.is_whole:
        save_and_notify(trainer)
    if trainer.is_local_process_zero():
        logger.warning("Left the run at step %d. Start this worker again to rejoin it.", trainer.state.global_step)
    trainer.muloco.publisher.wait()
    raise run.watch.stop()
