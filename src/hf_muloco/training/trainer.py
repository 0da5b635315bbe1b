"""`MuLoCoTrainer`: `Trainer`'s methods, each handed to the part that does the work."""

import functools
import inspect
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from pathlib import Path
from typing import Any, Self

import datasets
import torch
from transformers import Trainer

from hf_muloco.checkpoint import CheckpointError, compatibility
from hf_muloco.checkpoint.checkpointer import STATE_NAME, Checkpoint, Checkpointer, weights_step
from hf_muloco.checkpoint.models import whole_parameters, write_model
from hf_muloco.evaluation.evaluator import Evaluator, TokenMean
from hf_muloco.hub.models import step_message
from hf_muloco.hub.publisher import Publisher
from hf_muloco.modeling import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM
from hf_muloco.modeling.conversion import to_stock_config
from hf_muloco.sync import Topology
from hf_muloco.sync.agreement import all_ranks
from hf_muloco.sync.faults import Watch, explaining_lost_peers
from hf_muloco.sync.run import Run
from hf_muloco.training import meetings, preflight, sharding
from hf_muloco.training.arguments import MuLoCoTrainingArguments
from hf_muloco.training.dataloader import TrainLoader
from hf_muloco.training.defaults import is_pretrained
from hf_muloco.training.inheritance import NextToStock
from hf_muloco.training.loop import Hooks, Steps, count_tokens
from hf_muloco.training.model_card import write_card
from hf_muloco.training.optimizer import make_optimizer
from hf_muloco.training.placement import Placement, fit_layout
from hf_muloco.training.refusals import OWN_BATCHES, refuse
from hf_muloco.training.saving import save_checkpoint
from hf_muloco.training.scope import WorkerAccelerator, overridden, without_parallelism
from hf_muloco.training.starting import find_start, start_run
from hf_muloco.training.state import best_step, write_companions

logger = logging.getLogger(__name__)


class MuLoCoTrainer(Trainer, metaclass=NextToStock):
    """A `Trainer` whose K workers each take H inner steps alone, then one outer step together.

    With W processes, a worker is W / K neighbouring ranks. One process hosts all K workers in turn.

    Args:
        model: Any model that `Trainer` takes.
        args: `MuLoCoTrainingArguments`.
        train_dataset: The same dataset on every rank. The trainer deals it out.

    The other arguments are `Trainer`'s, except that `method` chooses the optimizer.

    Example:
        ```python
        config = MuLoCoGemmaConfig.from_size("150m", vocab_size=256, num_hidden_layers=1)
        rows = [{"input_ids": ids, "labels": ids} for ids in torch.randint(256, (64, 16))]
        args = MuLoCoTrainingArguments("out", num_workers=2, sync_interval=2, max_steps=4)
        MuLoCoTrainer(MuLoCoGemmaForCausalLM(config), args, train_dataset=rows).train()
        ```
    """

    args: MuLoCoTrainingArguments
    model: Any
    optimizer: Any
    control: Any
    label_smoother: Any
    gather_function: Any
    current_flos: float
    _total_loss_scalar: float
    _globalstep_last_logged: int

    placement: Placement
    checkpointer: Checkpointer
    publisher: Publisher
    evaluator: Evaluator
    #: Of the current or the interrupted call to `train`.
    steps: Steps | None = None

    #: Whether `train` ends with a push. A script that adds results first turns this off, and pushes itself.
    pushes_after_training = True
    #: For the card: measurements of the final weights, and (language, code) blocks that repeat the run.
    final_results: dict[str, float] = {}
    reproduction: Sequence[tuple[str, str]] = ()
    #: The run's tokens, bytes sent and seconds, as of its latest checkpoint or its end.
    figures: dict[str, float] = {}
    #: The step whose checkpoint `load_best_model_at_end` has put into the model.
    best_step_loaded: int | None = None
    _loaded_weights_step: int | None = None
    _loader: Any = None
    _used_optimizer: Any = None
    _token_mean: TokenMean | None = None

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        preflight.require_own_config(cls, positional, keywords)
        return super().__new__(cls)

    @functools.wraps(Trainer.__init__, assigned=())  # type: ignore[misc]
    def __init__(self, *positional: Any, **keywords: Any) -> None:
        given = inspect.signature(Trainer.__init__).bind(self, *positional, **keywords).arguments
        del given["self"]
        self.args = args = preflight.complete_arguments(given)
        self.agreement = all_ranks(args)
        self._settle_arguments(pretrained=False)
        self.publisher = Publisher(args, args.layout(), self.agreement)
        # SIGTERM is always handled, in a way that keeps the workers together.
        with self.agreement.together(), overridden(args, enable_jit_checkpoint=False):
            sharding.fsdp_plugin(args)
            super().__init__(**given)
            preflight.check_materials(self.model, args, self.train_dataset, self.processing_class)
        preflight.require_same_model(self.model, self.agreement)
        self._settle_arguments(is_pretrained(self.model))
        self._at_construction = preflight.constructor_settings(args)
        self.layout = fit_layout(args.layout(), self.model, args)
        self.topology = Topology(self.layout, args.device, timedelta(seconds=args.ddp_timeout), args.sync_delay > 0)
        self.placement = Placement(args, self.topology, self.agreement)
        self.checkpointer, self.evaluator = Checkpointer(args, self.layout, self.agreement), Evaluator()
        WorkerAccelerator.adopt(self.accelerator, args, self.topology)
        Hooks.adopt(self.callback_handler, self.accelerator)
        if self.topology.mesh is None and not next(self.model.parameters()).is_meta:
            self.model.to(args.device)
        if self.label_smoother is not None and self._loss_shifts_labels:
            # `Trainer` decides by the class name, which it does not know for our model or for a sharded one.
            self.label_smoother = functools.partial(self.label_smoother, shift_labels=True)

    @property
    def run(self) -> Run | None:
        return self.steps.run if self.steps else None

    @property
    def last_checkpoint(self) -> Path | None:
        return self.checkpointer.last

    @property
    def weights_step(self) -> int:
        """The step whose weights are evaluated and saved now. Mid-round, it is that of the last outer step."""
        if self.run:
            return self.run.weights_step
        return self.state.global_step if self._loaded_weights_step is None else self._loaded_weights_step

    @property
    def counts_targets(self) -> bool:
        """Whether the loss is a sum over next-token targets, divided by their number."""
        return self._loss_shifts_labels and self.model_accepts_loss_kwargs

    @property
    def saved_processor(self) -> Any:
        return (
            getattr(self.data_collator, "tokenizer", None) if self.processing_class is None else self.processing_class
        )

    @contextmanager
    def global_weights(self) -> Iterator[None]:
        """While this is open, `self.model` holds the global weights. Enter it on every rank of a worker."""
        self._place_model()
        with self.run.global_weights() if self.run else nullcontext():
            try:
                yield
            finally:
                sharding.reshard(self.model)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """`global_weights`, with the same buffers on all workers. Enter it on every rank."""
        with explaining_lost_peers(self.args.ddp_timeout), self.accelerator.all_ranks():
            if self.run:
                self.run.share_buffers(self.agreement)
            with self.global_weights():
                yield

    # Setting up

    def _settle_arguments(self, pretrained: bool) -> None:
        with self.agreement.together():
            self.args.refresh(pretrained)
        self.agreement.require_same(compatibility.shared_settings(self.args))
        seeds = [self.args.seed, self.args.seed if self.args.data_seed is None else self.args.data_seed]
        self.seed, self.data_seed = self.agreement.gather(seeds)[0]

    def _place_model(self) -> None:
        if self.placement.model is not self.model:
            self.steps, self.model_wrapped = None, self.model
            self.placement.place(self.model, self.seed)
            self.placement.prepare(self.accelerator)
        sharding.reshard(self.model)

    def _is_overridden(self, *names: str) -> bool:
        return any(getattr(type(self), name) is not getattr(MuLoCoTrainer, name) for name in names)

    def create_accelerator_and_postprocess(self) -> None:
        with without_parallelism(self.args):
            super().create_accelerator_and_postprocess()

    def create_optimizer(self, model: Any = None) -> torch.optim.Optimizer:
        self._place_model()
        if self.optimizer is None:
            self.optimizer = make_optimizer(self.model, self.args, self.topology)
        return self.optimizer

    def get_train_dataloader(self) -> TrainLoader:
        dataset, collate = self.train_dataset, self.data_collator
        if dataset is None:
            raise ValueError("Training needs a train_dataset.")
        if isinstance(dataset, datasets.Dataset):
            dataset = self._remove_unused_columns(dataset, description="Training")
        else:
            collate = self._get_collator_with_removed_columns(collate, description="Training")
        make_sampler = functools.partial(self._get_train_sampler, dataset)
        return TrainLoader(dataset, collate, make_sampler, self.args, self.layout, self.data_seed)

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        return dataloader

    def get_total_train_batch_size(self, args: MuLoCoTrainingArguments) -> int:
        return args.per_device_train_batch_size * args.gradient_accumulation_steps * self.layout.num_readers

    def hyperparameter_search(self, *args: Any, **kwargs: Any) -> Any:
        refuse("hyperparameter_search", "its trials are steered from one rank. Use `hf-muloco sweep`")

    # Training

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
        args = self.args
        wanted = args.resume_from_checkpoint if resume_from_checkpoint is None else resume_from_checkpoint
        self._end_run()
        with explaining_lost_peers(args.ddp_timeout):
            self._settle_arguments(is_pretrained(self.model))
            with self.agreement.together():
                preflight.check_before_training(args, self._at_construction, self.layout)
                if args.push_to_hub and self.publisher.repository is None:
                    self.init_hf_repo()
            self.publisher.connect()
            self.hub_model_id = self.publisher.repository and self.publisher.repository.id
            self._start: Checkpoint | None = find_start(wanted, self.checkpointer, self.publisher)
            if self._start:
                # The run keeps the defaults that it began with, however its model was loaded this time.
                args.refresh(self._start.manifest.run.get("pretrained", False))
            self.evaluator, self.final_results, self._ignore_keys = Evaluator(), {}, ignore_keys_for_eval
            self.best_step_loaded = self._loaded_weights_step = self._loader = None
            watch = Watch(args.max_nonfinite_steps, self.layout.num_workers)
            self.callback_handler.before["on_train_begin"] = lambda: self._begin_run(watch, bool(wanted))
            try:
                with watch.catching_sigterm():
                    output = super().train(self._start and str(self._start.folder), trial, ignore_keys_for_eval)
            finally:
                self.is_in_train = False
                self._leave_loop()
            self.publisher.push_last_pseudogradients()
            if args.push_to_hub and self.pushes_after_training:
                self.push_to_hub(blocking=False)
            if args.push_to_hub or args.pseudogradient_repo_id:
                self.publisher.wait()
        return output

    def set_initial_training_values(self, args: MuLoCoTrainingArguments, dataloader: Any) -> Any:
        """`Trainer` calls this when it has the model and the data, before it makes the optimizer."""
        if not isinstance(dataloader, TrainLoader):
            refuse("overriding get_train_dataloader", f"{OWN_BATCHES}. Override _get_train_sampler or the collator")
        self._loader = dataloader
        epochs, *values, max_steps = super().set_initial_training_values(args, dataloader)
        self.agreement.require_same(dataloader.fingerprint() | {"the number of steps": max_steps})
        if self._start:
            self.checkpointer.check(self._start.manifest, self.model, self.get_total_train_batch_size(args))
        self._place_model()
        if self.optimizer is self._used_optimizer:
            # An earlier call's optimizer has a decayed rate and one worker's state.
            self.optimizer = None
        # From the last step's checkpoint, `Trainer` would take one step more.
        return (0 if self._start and self._start.manifest.step >= max_steps else epochs, *values, max_steps)

    def _begin_run(self, watch: Watch, may_continue: bool) -> None:
        self._used_optimizer = self.optimizer
        self.steps = start_run(self, self._loader, watch, self._start, may_continue)
        self.callback_handler.train_dataloader = self._loader.for_looking()
        self.steps.attach()
        self.args.lock(True)

    def _leave_loop(self) -> None:
        self.args.lock(False)
        self.accelerator.in_worker, self.accelerator.clip_gradient = False, None
        self.callback_handler.before, self.callback_handler.after = {}, {}
        if self._loader is not None:
            self._loader.close()

    def _end_run(self) -> None:
        """Leave the model on the global weights, and let go of everything else."""
        if self.run is not None:
            sharding.reshard(self.model)
            self.run.leave_global_weights()
            self.checkpointer.hold_state(None)
            self.steps = None

    def get_batch_samples(self, epoch_iterator: Iterator[Any], num_batches: int, device: torch.device) -> Any:
        taken = iter(self.steps.take_batches(epoch_iterator, num_batches)) if self.steps else epoch_iterator
        batches, targets = super().get_batch_samples(taken, num_batches, device)
        # A step without targets has a loss of 0, not 0 / 0.
        return batches, targets.clamp(min=1) if isinstance(targets, torch.Tensor) else targets

    def compute_loss(
        self, model: Any, inputs: Any, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        inputs = inputs if return_outputs else self._without_logits(inputs)
        counted = num_items_in_batch is not None and (self.model_accepts_loss_kwargs or self.compute_loss_func)
        ranks = self.accelerator.num_processes if counted and self.args.average_tokens_across_devices else 1
        if ranks == 1:
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        # `Trainer` multiplies by the ranks, which is wrong for the many models that take the count and ignore it.
        result = super().compute_loss(model, inputs, return_outputs, num_items_in_batch / ranks)
        return (result[0] / ranks, result[1]) if return_outputs else result / ranks

    def _without_logits(self, inputs: Any) -> Any:
        reads_logits = self.label_smoother is not None or self.compute_loss_func is not None
        fused = isinstance(self.model, MuLoCoGemmaForCausalLM) and not reads_logits
        return {**inputs, "skip_logits": True} if fused else inputs

    def floating_point_ops(self, inputs: Any) -> int:
        if self.steps is None:
            return super().floating_point_ops(inputs)
        return self.steps.flops_per_token * count_tokens(self.model, inputs)

    def store_flos(self) -> None:
        self.state.total_flos += self.current_flos * self.layout.num_processes
        self.current_flos = 0

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "train_runtime" in logs and "train_loss" in logs:
            logs.update(self.figures)
        super().log(logs, start_time)

    def _maybe_log_save_evaluate(
        self,
        tr_loss: torch.Tensor,
        grad_norm: Any,
        model: Any,
        trial: Any,
        epoch: float,
        ignore_keys_for_eval: list[str] | None,
        start_time: float,
        learning_rate: float | None = None,
    ) -> None:
        assert self.steps is not None
        if self.control.should_log and (steps := self.state.global_step - self._globalstep_last_logged) > 0:
            rate = self._get_learning_rate() if learning_rate is None else learning_rate
            loss, logs = self.steps.log_line(tr_loss, steps, grad_norm, rate)
            self._total_loss_scalar += loss
            self._globalstep_last_logged = self.state.global_step
            self.store_flos()
            self.log(logs, start_time)
        self.control.should_log = False
        with self.accelerator.all_ranks():
            meetings.meet(self, trial, ignore_keys_for_eval, self._is_overridden("evaluate", "evaluation_loop"))
            super()._maybe_log_save_evaluate(
                tr_loss, grad_norm, model, trial, epoch, ignore_keys_for_eval, start_time, learning_rate
            )

    def _finalize_training(self, trial: Any, num_train_samples: int, start_time: float) -> Any:
        assert self.run is not None
        self.control.should_training_stop, self.control.should_save = True, False
        self.evaluator.waiting |= meetings.wants_last_evaluation(self)
        self._maybe_log_save_evaluate(self._tr_loss, None, self.model, trial, 0, self._ignore_keys, start_time)
        self.figures = self.run.meter.measure(self.state.global_step)
        del self.figures["tokens_per_second"]
        self.run.share_buffers(self.agreement)
        self._leave_loop()
        self._end_run()
        return super()._finalize_training(trial, num_train_samples, start_time)

    # Evaluating

    def evaluate(self, *positional: Any, **keywords: Any) -> dict[str, float]:
        with self.accelerator.all_ranks():
            return super().evaluate(*positional, **keywords)

    def predict(self, *positional: Any, **keywords: Any) -> Any:
        with self.accelerator.all_ranks():
            return super().predict(*positional, **keywords)

    def evaluation_loop(
        self,
        dataloader: Any,
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        """Evaluate the global weights. A language model's loss is the mean over all targets, in any layout."""
        if self.gather_function == self.accelerator.gather:
            # `Seq2SeqTrainer`'s choice, which keeps the repeats that fill the last batch.
            self.gather_function = self.accelerator.gather_for_metrics
        mean = TokenMean(self.args.device, self.args.eval_batch_size) if self.counts_targets else None
        # Each rank's loss is then the mean over its own targets, which is what `mean` weighs.
        local = overridden(self.args, average_tokens_across_devices=False) if mean else nullcontext()
        with self.evaluating(), overridden(self, _token_mean=mean), local:
            output = super().evaluation_loop(
                dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
            )
            loss = mean.result(self.agreement) if mean else None
        if loss is not None and not self.args.logging_nan_inf_filter:
            output.metrics[f"{metric_key_prefix}_loss"] = loss
        if self.weights_step != self.state.global_step:
            output.metrics[f"{metric_key_prefix}_weights_step"] = self.weights_step
        return output

    def prediction_step(self, model: Any, inputs: Any, prediction_loss_only: bool, ignore_keys: Any = None) -> Any:
        mean, progress = self._token_mean, self.accelerator.gradient_state
        if mean is None or inputs.get("labels") is None:
            return super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        filled = progress.end_of_dataloader and progress.remainder > 0 and self.layout.num_processes > 1
        inputs = mean.without_repeats(inputs, progress.remainder if filled else None, self.layout.rank)
        count = mean.count(inputs)
        # A subclass's own loss may read the logits.
        if prediction_loss_only and not self._is_overridden("compute_loss"):
            inputs = self._without_logits(inputs)
        loss, logits, labels = super().prediction_step(model, inputs, prediction_loss_only, ignore_keys)
        if loss is not None:
            mean.add(loss, count)
        return loss, logits, labels

    # Saving

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the global weights, and push them if `push_to_hub` is set. Call it on every rank."""
        with self.evaluating(), whole_parameters(self.model, self.args.should_save), self.agreement.together():
            if self.args.should_save:
                self._save(str(output_dir or self.args.output_dir))
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub("Model save")

    def _save(self, output_dir: str | None = None, state_dict: Any = None) -> None:
        write_model(self.model, folder := Path(output_dir or self.args.output_dir), state_dict)
        write_companions(folder, self.args, self.saved_processor)

    def write_checkpoint(self, last: bool = False) -> None:
        """Write a checkpoint of this step, or raise `CheckpointError`. Call it on every rank, between steps."""
        assert self.steps is not None, "only while training"
        save_checkpoint(self, self.steps.loader, self._is_overridden("save_model", "_save"), last)

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        try:
            self.write_checkpoint()
        except CheckpointError as error:
            self.checkpointer.note_failure(self.state.global_step, error)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: Any = None) -> None:
        """The run loads its weights itself, once the model is sharded and the workers exist."""

    def _load_best_model(self) -> None:
        folder = Path(self.state.best_model_checkpoint)
        try:
            self._loaded_weights_step = weights_step(self.checkpointer.load_weights(folder, self.model))
            self.best_step_loaded = best_step(self.state)
        except CheckpointError as error:
            logger.error("The best checkpoint %s is not whole (%s). The model keeps its final weights.", folder, error)

    # Publishing

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        if self.is_world_process_zero():
            if isinstance(getattr(self.model, "config", None), MuLoCoGemmaConfig):
                to_stock_config(self.model.config)
            self.hub_model_id = self.publisher.create_repository(token, private).id

    def create_model_card(self, *positional: Any, **details: Any) -> None:
        """Write the card and the loss plot to `output_dir`. Takes the arguments of `Trainer.create_model_card`."""
        if self.args.should_save:
            write_card(self, Path(self.args.output_dir), *positional, **details)

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Save the global weights to `output_dir` and push them with a card. Call it on every rank.

        Rank 0 gets the commit, or a future of it if not `blocking`. `kwargs` go to `create_model_card`.
        """
        self.callback_handler.on_push_begin(self.args, self.state, self.control)
        self.save_model(_internal_call=True)
        with self.agreement.together():
            if self.publisher.repository is None:
                self.init_hf_repo(token, private)
            self.create_model_card(**kwargs)
            if self.is_world_process_zero():
                self.state.save_to_json(str(Path(self.args.output_dir, STATE_NAME)))
        step = self.state.global_step if self.best_step_loaded is None else self.best_step_loaded
        message = step_message(step, self.weights_step, commit_message)
        return self.publisher.push_model(step, message, blocking, token, revision, private)
