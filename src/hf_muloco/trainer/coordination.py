"""After each step: stopping together, the closing outer step, and the evaluation and checkpoint that are due."""

import logging
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, replace

from torch.optim.lr_scheduler import ReduceLROnPlateau
from transformers import Trainer, TrainerControl
from transformers.optimization import GreedyLR

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.distributed.control import RequestVote
from hf_muloco.evaluation.evaluator import Evaluator
from hf_muloco.evaluation.history import BOOKKEEPING, all_sites_key, metric_name
from hf_muloco.method.collective_exchange import STOP_ALIKE
from hf_muloco.method.exchange import REQUESTS, NonFiniteError, Signal
from hf_muloco.open_run.ranking import Ranker
from hf_muloco.open_run.ranks import Interrupted
from hf_muloco.protocol.evaluations import Criterion, Evaluation, Ranking, mean_metrics
from hf_muloco.trainer import upstream
from hf_muloco.trainer.inheritance import overrides
from hf_muloco.trainer.open_runs import OpenRunWorker
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.saving import Saver
from hf_muloco.trainer.state import best_step
from hf_muloco.trainer.upstream import overridden

logger = logging.getLogger(__name__)


# A scheduled evaluation: on the run's one validation set, or at every site on its own, with their mean.


@dataclass
class Validation:
    """All workers have the same validation set. Every rank calls every method together."""

    trainer: Trainer
    run: Run
    evaluator: Evaluator
    open_run: OpenRunWorker | None
    #: The model's outputs that are not to be gathered.
    ignore_keys: list[str] | None

    def is_scheduled(self, by_trainer: bool) -> bool:
        """Whether the schedule has an evaluation at this step, given what `Trainer` says."""
        return by_trainer

    def evaluate(self) -> bool:
        """Returns whether the global weights are the best so far."""
        trainer, run = self.trainer, self.run
        # In an open run only the writer evaluates, except at the end, where that keeps no worker from training.
        if not run.is_writer and run.weights_step < trainer.state.max_steps:
            return False
        if overrides(trainer, "evaluate", "evaluation_loop"):
            run.share_buffers()
        with self._global_weights():
            metrics = upstream.evaluate(trainer, self.ignore_keys, steps_scheduler=True)
        if self.open_run and run.is_writer:
            self.open_run.record(self.open_run.evaluation(_finite(metrics)))
        return self._is_best(metrics)

    def load_best(self) -> int | None:
        """After the last evaluation: if the best weights are not in a checkpoint, load them and return their step."""
        return None

    def _is_best(self, metrics: dict[str, float]) -> bool:
        # An infinite metric could win `Trainer`'s comparison, which a NaN never does.
        infinite = {name: math.nan for name, value in metrics.items() if isinstance(value, float) and math.isinf(value)}
        return upstream.is_new_best(self.trainer, metrics | infinite)

    def _global_weights(self) -> AbstractContextManager[None]:
        # A subclass's own evaluation need not reach our `evaluation_loop`, which sees to this.
        return self.run.global_weights() if overrides(self.trainer, "evaluate", "evaluation_loop") else nullcontext()


class SiteValidation(Validation):
    """Each worker of a fixed run has a validation set of its own. "Best" goes by the mean."""

    def evaluate(self) -> bool:
        metrics, own = self._measure()
        gathered = self.run.control_group.gather(asdict(own))[:: self.run.layout.ranks_per_worker]
        metrics |= self._log_mean([Evaluation(**each) for each in gathered])
        with self._judging_by_mean():
            if isinstance(scheduler := self.trainer.lr_scheduler, ReduceLROnPlateau | GreedyLR):
                scheduler.step(metrics[self.trainer.args.metric_for_best_model])
            self._tell_callbacks(metrics)
            return self._is_best(metrics)

    @property
    def _metric(self) -> str | None:
        name = self.trainer.args.metric_for_best_model
        return name and f"eval_{metric_name(name)}"

    def _measure(self) -> tuple[dict[str, float], Evaluation]:
        """This site's metrics, and what the other sites may see of them. Callbacks hear of them later."""
        trainer = self.trainer
        self.run.share_buffers()
        self.evaluator.examples.clear()
        with (
            self._global_weights(),
            trainer.accelerator.evaluating(),
            overridden(trainer.callback_handler, on_evaluate=lambda args, state, control, *_, **__: control),
        ):
            metrics = upstream.evaluate(trainer, self.ignore_keys, steps_scheduler=False)
        with self.run.control_group.raise_on_all_ranks():
            if self._metric and self._metric not in metrics:
                raise KeyError(f"metric_for_best_model is {self._metric!r}, but the metrics are {', '.join(metrics)}.")
        shared = {
            name: value
            for name, value in metrics.items()
            if name.startswith("eval_") and (name == self._metric or not any(word in name for word in BOOKKEEPING))
            # The losses of a mixture's sources are named after its files.
            if name not in self.evaluator.source_metrics and isinstance(value, int | float)
            # A site without a single target has no loss, which says nothing of the weights.
            if self.evaluator.examples_of(name)
        }
        finite = _finite(shared)
        examples = {name: self.evaluator.examples_of(name) for name in finite}
        return metrics, Evaluation(0, 0, "", finite, examples, not_finite=sorted(shared.keys() - finite.keys()))

    def _log_mean(self, sites: list[Evaluation]) -> dict[str, float]:
        means = dict.fromkeys(filter(None, [self._metric]), math.nan) | mean_metrics(sites)
        means = {all_sites_key(name): value for name, value in means.items()}
        self.trainer.log(dict(means))
        return means

    def _judging_by_mean(self) -> AbstractContextManager[None]:
        """`Trainer` and `EarlyStoppingCallback` look the metric up by this argument."""
        return overridden(self.trainer.args, metric_for_best_model=self._metric and all_sites_key(self._metric))

    def _tell_callbacks(self, metrics: dict[str, float]) -> None:
        trainer = self.trainer
        trainer.control = trainer.callback_handler.on_evaluate(trainer.args, trainer.state, trainer.control, metrics)


class OpenSiteValidation(SiteValidation):
    """The same in an open run. A site waits for the others only if there is a `metric_for_best_model`."""

    open_run: OpenRunWorker
    _best_round: int | None = None

    def is_scheduled(self, by_trainer: bool) -> bool:
        return self._is_scheduled_round() and (self.run.weights_step, self.run.closed) != self.evaluator.evaluated

    def evaluate(self) -> bool:
        trainer, exchange = self.trainer, self.open_run.exchange
        metrics, own = self._measure()
        own = replace(self.open_run.evaluation(own.metrics, own.examples), not_finite=own.not_finite)
        if not (
            self._metric and self._is_scheduled_round() and (exchange.follower.is_finished or not exchange.has_left)
        ):
            self.open_run.record(own)
            with self._judging_by_mean():
                self._tell_callbacks(metrics)
            return False
        ranking = self._ranker().rank(own)
        trainer.state.best_metric = ranking.to_beat
        was_stopping = trainer.control.should_training_stop
        with self._judging_by_mean():
            self._tell_callbacks(metrics | self._log_mean(ranking.sites))
        self._note_best(ranking)
        if any(self.run.control_group.gather(trainer.control.should_training_stop and not was_stopping)):
            assert self.run.diloco is not None
            self.run.diloco.exchanging(exchange.end_run)
        return ranking.best_round == own.round

    def load_best(self) -> int | None:
        if not self.trainer.args.load_best_model_at_end or not (best := self._ranker().load_best()):
            return None
        self._note_best(Ranking(best=best))
        return best[0].step

    def _is_scheduled_round(self) -> bool:
        """Whether the last round is the first to end at or after a scheduled step, which every site sees alike."""
        args, follower = self.trainer.args, self.open_run.exchange.follower
        last, timetable, every = follower.last, follower.timetable, self.trainer.state.eval_steps
        if args.eval_strategy == "no" or not last.is_outer_step or last.step < (args.eval_delay or 0):
            return False
        return last.round == timetable.last or last.step // every > timetable.step(last.round - 1) // every

    def _ranker(self) -> Ranker:
        args = self.trainer.args
        criterion = Criterion(str(self._metric), args.greater_is_better)
        return Ranker(self.open_run.exchange, criterion, keeps_best=args.load_best_model_at_end)

    def _note_best(self, ranking: Ranking) -> None:
        state = self.trainer.state
        state.best_metric = mean_metrics(ranking.best).get(str(self._metric))
        if ranking.best and ranking.best_round != self._best_round:
            self._best_round = ranking.best_round
            state.best_global_step = ranking.best[0].step
            state.best_model_checkpoint = None


def make_validation(
    trainer: Trainer, run: Run, evaluator: Evaluator, open_run: OpenRunWorker | None, ignore_keys: list[str] | None
) -> Validation:
    kind = Validation if not trainer.args.own_data else OpenSiteValidation if open_run else SiteValidation
    return kind(trainer, run, evaluator, open_run, ignore_keys)


def _finite(metrics: Mapping[str, object]) -> dict[str, float]:
    return {name: each for name, each in metrics.items() if isinstance(each, int | float) and math.isfinite(each)}


@dataclass
class Coordinator:
    """The ranks of a launch meet only to evaluate, to save or to stop. This sees that all do so at the same step."""

    trainer: Trainer
    run: Run
    evaluator: Evaluator
    validation: Validation
    saver: Saver
    vote: RequestVote
    open_run: OpenRunWorker | None

    def ask_for_last_evaluation(self) -> None:
        """The final weights compete for the best, even if the schedule has no evaluation there."""
        args, state = self.trainer.args, self.trainer.state
        progress = (state.epoch or 0) if args.eval_strategy == "epoch" else state.global_step
        self.evaluator.waiting |= (
            args.has_outer_step and args.eval_strategy != "no" and (args.eval_delay or 0) <= progress
        )

    def evaluate_and_save_if_due(self, scheduled: TrainerControl) -> bool:
        """`scheduled` is what the arguments alone ask for, alike on all ranks. Returns whether it waited in a pause."""
        trainer, run = self.trainer, self.run
        control = trainer.control
        all_meet = self._defer_lone_requests(scheduled)
        self._stop_if_out_of_data()
        is_scheduled = self.validation.is_scheduled(control.should_evaluate)
        control.should_evaluate = False
        is_due = self._is_evaluation_due(is_scheduled)
        may_close = not run.faults.agreed & (Signal.NONFINITE | Signal.TERMINATED)
        if control.should_training_stop and may_close and not all_meet:
            # This rank may be the only one that stops. The others would then learn of it in their next exchange.
            self._close_run()
        if has_met := is_due or all_meet or control.should_save or control.should_training_stop:
            is_scheduled |= Signal.EVALUATE in self._share_signals()
        if control.should_training_stop and may_close:
            self._close_run()
            # A callback may have asked for either in `on_outer_step`, on some ranks only.
            control.should_save = self._on_any_rank(control.should_save)
            is_scheduled |= self._on_any_rank(control.should_evaluate)
        is_due = self._is_evaluation_due(is_scheduled)
        self._raise_if_stopped()
        self._stop_if_out_of_data()
        is_best = is_due and self._evaluate(is_scheduled)
        self._raise_if_stopped()
        if not is_best and best_step(trainer.state) == trainer.state.global_step:
            # This step has its checkpoint, and the weights in it are the best.
            trainer.control.should_save = False
        is_paused = (
            self.open_run is not None and self.open_run.exchange.is_paused and not self.open_run.exchange.has_left
        )
        if trainer.control.should_save or is_paused:
            self.saver.save_and_notify()
        if has_met:
            # The ranks are at one step, so a stop that `on_evaluate` or `on_save` asks for on any holds for all.
            trainer.control.should_training_stop = self._on_any_rank(trainer.control.should_training_stop)
        if waits := is_paused and not trainer.control.should_training_stop:
            self._wait_while_paused()
        return waits

    def _wait_while_paused(self) -> None:
        try:
            self.run.wait_while_paused()
        except Interrupted:
            self.run.faults.agreed |= Signal.TERMINATED
            self._raise_if_stopped()

    def _on_any_rank(self, flag: bool) -> bool:
        return any(self.run.control_group.gather(flag))

    def _is_evaluation_due(self, is_scheduled: bool) -> bool:
        if self.run.diloco is None:
            return is_scheduled
        return self.evaluator.is_due(is_scheduled, (self.run.weights_step, self.run.closed))

    def _evaluate(self, is_scheduled: bool) -> bool:
        """Returns whether these weights are the best so far."""
        trainer = self.trainer
        run = self.run
        args = trainer.args
        weights = (run.weights_step, run.closed)
        try:
            is_best = self.validation.evaluate()
        except Interrupted:
            run.faults.agreed |= Signal.TERMINATED
            return False
        self.evaluator.note_evaluation(weights)
        trainer.control.should_evaluate = False
        # A callback may have asked for a save in `on_evaluate`, on some ranks only.
        trainer.control.should_save = self._on_any_rank(trainer.control.should_save)
        if args.save_strategy == "best":
            trainer.control.should_save |= is_best
        elif is_best and not is_scheduled and args.save_strategy != "no":
            # The checkpoint that went with this evaluation in the schedule has older weights.
            trainer.control.should_save = True
        return is_best

    def _close_run(self) -> None:
        trainer, args = self.trainer, self.trainer.args
        was_closed = self.run.closed
        may_save = args.save_strategy != "no" or trainer.control.should_save or trainer.callback_handler.listeners()
        applied = self.run.close(will_save=bool(may_save) and not args.save_only_model)
        if self.run.closed and not was_closed:
            self.evaluator.note_new_weights(trainer.state.best_metric)
        trainer.callback_handler.on_outer_steps(args, trainer.state, trainer.control, applied)

    def _defer_lone_requests(self, scheduled: TrainerControl) -> bool:
        """Put off what a callback asks for beyond the schedule, unless it asks on every rank at this step.

        Workers run at their own pace, so a callback that goes by the clock asks each at another step. Its request then
        travels with the next exchange. Returns whether all ranks are known to meet now.
        """
        control = self.trainer.control
        faults = self.run.faults
        own = _requests(control) & ~_requests(scheduled)
        if scheduled.should_training_stop:
            own &= ~Signal.STOP
        meets = bool(faults.agreed & REQUESTS) or scheduled.should_save or scheduled.should_training_stop
        if own and not meets and not faults.raised & REQUESTS:
            meets = self.vote.is_unanimous(self.trainer.state.global_step, own)
        # These flags are set again, on all ranks alike, when the ranks meet.
        faults.raised |= own
        control.should_save &= Signal.SAVE not in own
        control.should_evaluate &= Signal.EVALUATE not in own
        control.should_training_stop &= Signal.STOP not in own
        return meets

    def _share_signals(self) -> Signal:
        """Tell every rank what any has raised. Returns the requests among it, which this meeting serves."""
        faults, control = self.run.faults, self.trainer.control
        own = faults.raised | Signal.SAVE * control.should_save
        steps, signals = zip(*self.run.control_group.gather([self.trainer.state.global_step, int(own)]), strict=True)
        if len(set(steps)) > 1:
            raise RuntimeError(f"The ranks are out of step, at steps {min(steps)} to {max(steps)}. {STOP_ALIKE}")
        for raised in signals:
            faults.agreed |= raised
        served = faults.agreed & REQUESTS
        faults.raised &= ~REQUESTS
        faults.agreed &= ~REQUESTS
        self.vote.note_meeting()
        control.should_save |= Signal.SAVE in served
        control.should_training_stop |= Signal.STOP in served
        return served

    def _stop_if_out_of_data(self) -> None:
        if self.run.faults.agreed & Signal.OUT_OF_DATA and not self.trainer.control.should_training_stop:
            message = "Training stops at step %d: a rank's stream has ended and cannot start over."
            logger.warning(message, self.trainer.state.global_step)
            self.trainer.control.should_training_stop = True

    def _raise_if_stopped(self) -> None:
        faults, checkpointer = self.run.faults, self.saver.checkpointer
        if faults.agreed & Signal.NONFINITE:
            cause = next(filter(None, self.run.control_group.gather(faults.cause)))
            raise NonFiniteError(
                f"Training stopped: {cause}. {checkpointer.last_good()} Check the data, or lower the rate."
            )
        if faults.agreed & Signal.TERMINATED:
            message = self._leave_open_run(self.open_run) if self.open_run else self._save_for_restart()
            if self.trainer.is_local_process_zero():
                logger.warning(message)
            self.saver.publisher.wait()
            raise faults.stop()

    def _save_for_restart(self) -> str:
        checkpointer = self.saver.checkpointer
        try:
            self.saver.save(last=True)
        except CheckpointError as error:
            message = f"Stopped by SIGTERM without a new checkpoint. {error}. {checkpointer.last_good()}"
            raise CheckpointError(message) from None
        self.saver.notify_saved()
        return f"Stopped by SIGTERM at step {self.trainer.state.global_step}. Resume from {checkpointer.last}."

    def _leave_open_run(self, worker: OpenRunWorker) -> str:
        """The round's work goes first. The checkpoint only spares a restart its warm-up."""
        self._close_run()
        if worker.exchange.follower.is_whole:
            self.saver.save_and_notify()
        return f"Left the run at step {self.trainer.state.global_step}. Start this worker again to rejoin it."


def _requests(control: TrainerControl) -> Signal:
    # A stop counts only beside a save, as when a time limit is near. A stop alone must be asked for on every rank.
    stops = control.should_save and control.should_training_stop
    flags = {Signal.SAVE: control.should_save, Signal.EVALUATE: control.should_evaluate, Signal.STOP: stops}
    return Signal(sum(flag for flag, is_set in flags.items() if is_set))
