"""A scheduled evaluation: on the run's one validation set, or at every site on its own, with their mean."""

import contextlib
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch.optim.lr_scheduler import ReduceLROnPlateau
from transformers import Trainer, TrainerState
from transformers.optimization import GreedyLR

from hf_muloco.evaluation.evaluator import Evaluator
from hf_muloco.evaluation.history import BOOKKEEPING, all_sites_key, metric_name
from hf_muloco.open_run import log
from hf_muloco.open_run.exchange import StoreExchange
from hf_muloco.open_run.ranking import Ranker
from hf_muloco.open_run.ranks import Interrupted
from hf_muloco.open_run.seat import LEAVING_SECONDS
from hf_muloco.protocol import evaluations
from hf_muloco.protocol.evaluations import Criterion, Evaluation, Ranking, mean_metrics
from hf_muloco.store.client import Store
from hf_muloco.store.threads import Task
from hf_muloco.trainer import upstream
from hf_muloco.trainer.inheritance import overrides
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.upstream import overridden


@dataclass
class Validation:
    """All workers have the same validation set. Every rank calls every method together."""

    trainer: Trainer
    run: Run
    evaluator: Evaluator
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
        self._publish(metrics)
        return self._is_best(metrics)

    def load_best(self) -> int | None:
        """After the last evaluation: if the best weights are not in a checkpoint, load them and return their step."""
        return None

    def _publish(self, metrics: dict[str, float]) -> None:
        """The workers of a fixed run have evaluated together, so there is nobody to tell."""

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
        metrics |= self._log_mean([Evaluation(**of_rank) for of_rank in gathered])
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


@dataclass
class StoredEvaluations:
    """An open run's evaluations, which its workers pass to one another through the store."""

    exchange: StoreExchange
    #: Of this worker's validation set. Empty for a site, whose set nobody else has.
    data_digest: str
    _uploads: list[Task[bool]] = field(default_factory=list)

    def evaluation(self, metrics: dict[str, float], examples: dict[str, int] | None = None) -> Evaluation:
        """This worker's, of the global weights as they are."""
        last = self.exchange.follower.last
        return Evaluation(last.round, last.step, self.exchange.rules.name, metrics, examples or {}, self.data_digest)

    def record(self, evaluation: Evaluation) -> None:
        """Keep it in the store, without waiting."""
        exchange, number = self.exchange, evaluation.round
        if store := exchange.follower.store:
            of_site = evaluations.site_key(number, *exchange.state.holder)
            key = of_site if exchange.rules.own_data else evaluations.writer_key(number)
            self._uploads = [task for task in self._uploads if not task.done]
            self._uploads.append(store.threads.spawn(lambda: log.write(store, key, evaluation)))

    def add_to_history(self, state: TrainerState) -> None:
        """Those in the store that this worker lacks, so that its curves and its card show the whole run."""
        first, store = self.exchange.follower.first, self.exchange.follower.store
        log_history = state.log_history
        first.deadline = first.threads.now() + 4 * LEAVING_SECONDS
        with contextlib.suppress(Interrupted):
            for entry in first.ask(lambda: store and self._stored_entries(store)):
                logged = (line for line in log_history if line["step"] == entry["step"])
                if not any(name.startswith("eval_") and name in entry for line in logged for name in line):
                    log_history.append(entry)
            log_history.sort(key=lambda entry: entry["step"])

    def wait(self) -> None:
        """Give the uploads that are under way a moment to end."""
        for task in self._uploads:
            task.wait(LEAVING_SECONDS)

    def _stored_entries(self, store: Store) -> list[dict[str, Any]]:
        """As `Trainer` logs them. No other validation data's metric has the name of one of this worker's own."""
        self.wait()
        found = log.on_data(log.read_evaluations(store, 0, self.exchange.follower.last.standing), self.data_digest)
        if not self.exchange.rules.own_data:
            return [evaluated.metrics | {"step": evaluated.step} for evaluated in found]
        own = [
            site.metrics | {"step": site.step}
            for evaluated in found
            for site in evaluated.sites
            if site.name == self.exchange.rules.name
        ]
        means = (
            {all_sites_key(name): v for name, v in evaluated.metrics.items()} | {"step": evaluated.step}
            for evaluated in found
        )
        return [*own, *means]


@dataclass
class WriterValidation(Validation):
    """In an open run on shared data, the writer evaluates for all workers."""

    stored: StoredEvaluations

    def _publish(self, metrics: dict[str, float]) -> None:
        if self.run.is_writer:
            self.stored.record(self.stored.evaluation(_finite(metrics)))


@dataclass
class OpenSiteValidation(SiteValidation):
    """The sites of an open run. One waits for the others only if there is a `metric_for_best_model`."""

    stored: StoredEvaluations
    _best_round: int | None = None

    def is_scheduled(self, by_trainer: bool) -> bool:
        return self._is_scheduled_round() and (self.run.weights_step, self.run.closed) != self.evaluator.evaluated

    def evaluate(self) -> bool:
        trainer, exchange = self.trainer, self.stored.exchange
        metrics, own = self._measure()
        own = replace(self.stored.evaluation(own.metrics, own.examples), not_finite=own.not_finite)
        if not (
            self._metric and self._is_scheduled_round() and (exchange.follower.is_finished or not exchange.has_left)
        ):
            self.stored.record(own)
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
        args, follower = self.trainer.args, self.stored.exchange.follower
        last, timetable, every = follower.last, follower.timetable, self.trainer.state.eval_steps
        if args.eval_strategy == "no" or not last.is_outer_step or last.step < (args.eval_delay or 0):
            return False
        return last.round == timetable.last or last.step // every > timetable.step(last.round - 1) // every

    def _ranker(self) -> Ranker:
        args = self.trainer.args
        criterion = Criterion(str(self._metric), args.greater_is_better)
        return Ranker(self.stored.exchange, criterion, keeps_best=args.load_best_model_at_end)

    def _note_best(self, ranking: Ranking) -> None:
        state = self.trainer.state
        state.best_metric = mean_metrics(ranking.best).get(str(self._metric))
        if ranking.best and ranking.best_round != self._best_round:
            self._best_round = ranking.best_round
            state.best_global_step = ranking.best[0].step
            state.best_model_checkpoint = None


def _finite(metrics: Mapping[str, object]) -> dict[str, float]:
    return {name: value for name, value in metrics.items() if isinstance(value, int | float) and math.isfinite(value)}
