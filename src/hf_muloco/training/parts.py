"""The parts that a `MuLoCoTrainer` holds, and their lives: from its construction through each call to `train`."""

import signal
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import timedelta
from typing import Any, cast

from hf_muloco.checkpoint import compatibility
from hf_muloco.checkpoint.checkpointer import Checkpoint, Checkpointer, Wanted
from hf_muloco.checkpoint.models import saved_bytes
from hf_muloco.evaluation.evaluator import Evaluator, TokenMean
from hf_muloco.hub.publisher import Publisher
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.modeling.boundaries import keep_documents_apart
from hf_muloco.modeling.fusing import FusedHead
from hf_muloco.store.ranks import Interrupted
from hf_muloco.sync import Layout, Topology
from hf_muloco.sync.agreement import Agreement, all_ranks
from hf_muloco.sync.faults import Watch, explaining_lost_peers
from hf_muloco.sync.requests import RequestVote
from hf_muloco.sync.run import Run
from hf_muloco.training import preflight, sharding
from hf_muloco.training.dataloader import TrainLoader
from hf_muloco.training.defaults import is_pretrained
from hf_muloco.training.loop import Hooks, Steps
from hf_muloco.training.membership import Membership
from hf_muloco.training.model_changes import refusing_reallocation, weight_digests
from hf_muloco.training.placement import Placement, fit_layout, is_spread
from hf_muloco.training.refusals import OWN_BATCHES, refuse, refuse_named_checkpoint
from hf_muloco.training.saving import rehearse_checkpoint
from hf_muloco.training.scope import WorkerAccelerator
from hf_muloco.training.seat_loader import SeatLoader
from hf_muloco.training.starting import find_start, finish_start, start_run


class Part:
    """Shows one of the `Parts` on the trainer. A subclass may use the name for itself, and nothing breaks."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, trainer: Any, owner: type) -> Any:
        return self if trainer is None else getattr(trainer.muloco, self.name)


class Parts:
    """Under the one attribute `trainer.muloco`, because subclasses have their own `evaluator`, `steps` or `seed`."""

    agreement: Agreement
    layout: Layout
    topology: Topology
    placement: Placement
    checkpointer: Checkpointer
    publisher: Publisher
    evaluator: Evaluator
    #: Of the current call to `train`.
    vote: RequestVote
    #: In an open run.
    membership: Membership | None = None
    #: Of the current or the interrupted call to `train`.
    steps: Steps | None = None
    #: Of the evaluation under way, for a language model.
    token_mean: TokenMean | None = None
    #: The run's tokens, bytes sent and seconds, as of its latest checkpoint or its end.
    figures: dict[str, float] = {}
    #: The checkpoint that `load_best_model_at_end` has put into the model: its step, and that of its weights.
    best_step_loaded: int | None = None
    best_weights_step: int | None = None
    _loader: TrainLoader | None = None
    _used_optimizer: Any = None
    _head: FusedHead | None = None

    def __init__(self, trainer: Any) -> None:
        """Before `Trainer`'s constructor, which may create the Hub repository."""
        self.trainer, self.agreement = trainer, all_ranks(trainer.args)
        self._settle_arguments(pretrained=False)
        if trainer.args.run_store:
            self.membership = Membership(trainer.args, self.agreement)
        self.publisher = Publisher(trainer.args, trainer.args.layout(), self.agreement)

    def complete(self) -> None:
        """After `Trainer`'s constructor, when there is a model."""
        args, model = self.trainer.args, self.trainer.model
        preflight.require_same_model(model, self.agreement)
        self._settle_arguments(is_pretrained(model))
        self._at_construction = preflight.constructor_settings(args)
        self.layout = fit_layout(args.layout(), model, args)
        self.topology = Topology(self.layout, args.device, timedelta(seconds=args.ddp_timeout), args.sync_delay > 0)
        self.placement = Placement(args, self.topology, self.agreement)
        self.checkpointer, self.evaluator = Checkpointer(args, self.layout, self.agreement), Evaluator()
        WorkerAccelerator.adopt(self.trainer.accelerator, args, self.topology)
        if self.topology.mesh is None and not next(model.parameters()).is_meta and not is_spread(model):
            model.to(args.device)

    @property
    def run(self) -> Run | None:
        return self.steps.run if self.steps else None

    @property
    def last_checkpoint(self) -> Any:
        return self.checkpointer.last

    @property
    def saved_step(self) -> int:
        """The step that a model which is saved now is known by."""
        return self.trainer.state.global_step if self.best_step_loaded is None else self.best_step_loaded

    @property
    def weights_step(self) -> int:
        """The step whose weights are evaluated and saved now. Mid-round, it is that of the last outer step."""
        if self.run:
            return self.run.weights_step
        if self.membership and (step := self.membership.weights_step) is not None:
            return step
        return self.trainer.state.global_step if self.best_weights_step is None else self.best_weights_step

    @property
    def is_writer(self) -> bool:
        """Whether this launch makes the scheduled evaluations and pushes. In an open run, one worker at a time does."""
        return self.membership is None or self.membership.is_writer

    def is_overridden(self, *names: str) -> bool:
        """Whether the trainer's class has its own version of one of these methods of ours."""
        classes = type(self.trainer).__mro__
        ours = next(place for place, cls in enumerate(classes) if isinstance(vars(cls).get("run"), Part))
        return any(name in vars(cls) for cls in classes[:ours] for name in names)

    def without_logits(self, inputs: Any, unless: bool) -> AbstractContextManager[Any]:
        """Around a call of the model whose logits nobody reads. Gives the inputs for it."""
        trainer = self.trainer
        if unless or not trainer.args.fused_loss or trainer.label_smoother or trainer.compute_loss_func:
            return nullcontext(inputs)
        # The fused loss has one backward pass and no second derivative, and a subclass may want either.
        own_step = self.is_overridden("compute_loss", "training_step")
        if not isinstance(trainer.model, MuLoCoGemmaForCausalLM) and (own_step or not trainer._loss_shifts_labels):
            return nullcontext(inputs)
        if self._head is None or self._head.model is not trainer.model:
            self._head = FusedHead(trainer.model)
        return self._head.without_logits(inputs)

    def place_model(self) -> None:
        trainer = self.trainer
        if self.placement.model is not trainer.model:
            self.steps, trainer.model_wrapped = None, trainer.model
            self.placement.place(trainer.model, self.seed)
            self.placement.prepare(trainer.accelerator)
            if trainer._loss_shifts_labels and not isinstance(trainer.model, MuLoCoGemmaForCausalLM):
                keep_documents_apart(trainer.model)
        sharding.reshard(trainer.model)

    @contextmanager
    def global_weights(self) -> Iterator[None]:
        self.place_model()
        with self.run.global_weights() if self.run else nullcontext():
            try:
                yield
            finally:
                sharding.reshard(self.trainer.model)

    @contextmanager
    def global_model(self) -> Iterator[None]:
        """`global_weights`, with the same buffers on all workers and all ranks in view. Enter it on every rank."""
        with explaining_lost_peers(self.trainer.args.ddp_timeout), self.trainer.accelerator.all_ranks():
            if self.run:
                self.run.share_buffers(self.agreement)
            with self.global_weights():
                yield

    @contextmanager
    def training(self, wanted: Wanted) -> Iterator[Checkpoint | None]:
        """Around `Trainer.train`. Gives the checkpoint to go on from, if any."""
        trainer, args = self.trainer, self.trainer.args
        self.end_run()
        self.checkpointer.args = self.publisher.args = self.placement.args = trainer.accelerator.args = args
        self._settle_arguments(is_pretrained(trainer.model))
        with self.agreement.together():
            preflight.check_before_training(args, trainer.model, self._at_construction, self.layout)
            if args.push_to_hub and self.publisher.repository is None:
                trainer.init_hf_repo()
        self.publisher.connect(saved_bytes(trainer.model))
        trainer.hub_model_id = self.publisher.repository and self.publisher.repository.id
        self.vote, membership = RequestVote(self.agreement, args.ddp_timeout), self.membership
        if membership:
            with self.agreement.together():
                refuse_named_checkpoint(wanted)
            membership.look(args)
        self._start = None if membership else find_start(wanted, self.checkpointer, self.publisher)
        if self._start:
            # The run keeps the defaults that it began with, however its model was loaded this time.
            args.refresh(self._start.manifest.run.get("pretrained", False))
        self.evaluator, self.best_step_loaded, self.best_weights_step = Evaluator(), None, None
        self._watch = watch = Watch(args.max_nonfinite_steps, self.layout.num_workers)
        self._until_loop_ends = ExitStack()
        Hooks.adopt(trainer.callback_handler, trainer.accelerator)
        trainer.callback_handler.before["on_train_begin"] = lambda: self._begin_run(watch, bool(wanted))
        try:
            with watch.catching(signal.SIGTERM, *[signal.SIGINT] * bool(membership)), self._until_loop_ends:
                yield self._start
        except Interrupted:
            raise watch.stop() from None
        finally:
            trainer.is_in_train = False
            self.leave_loop()
            if membership:
                membership.close()

    def prepare_run(self, loader: Any, max_steps: int) -> bool:
        """Check and place the model, before `Trainer` makes the optimizer. Returns whether any step is left."""
        trainer = self.trainer
        if not isinstance(loader, TrainLoader):
            refuse("overriding get_train_dataloader", f"{OWN_BATCHES}. Override _get_train_sampler or the collator")
        self._loader = loader
        with self.agreement.together():
            preflight.check_model_for_training(
                trainer.model, trainer.args, trainer.train_dataset, trainer.processing_class
            )
        self.agreement.require_same(loader.fingerprint() | {"the number of steps": max_steps})
        if self._start:
            batch = trainer.get_total_train_batch_size(trainer.args)
            self.checkpointer.check(self._start.manifest, trainer.model, batch)
        self.place_model()
        if trainer.optimizer is self._used_optimizer:
            # An earlier call's optimizer has a decayed rate and one worker's state.
            trainer.optimizer = None
        if self.membership:
            return self.membership.join(trainer, cast(SeatLoader, loader), self._watch)
        return not self._start or self._start.manifest.step < max_steps

    def leave_loop(self) -> None:
        trainer = self.trainer
        trainer.args.lock(False)
        trainer.accelerator.in_worker, trainer.accelerator.clip_gradient = False, None
        trainer.callback_handler.before, trainer.callback_handler.after = {}, {}
        if self._loader is not None:
            self._loader.close()

    def end_run(self) -> None:
        """Leave the model on the global weights, and let go of everything else."""
        if self.run is not None:
            sharding.reshard(self.trainer.model)
            self.run.leave_global_weights()
            self.checkpointer.hold_state(None)
            self.steps = self._loader = None

    def _begin_run(self, watch: Watch, may_continue: bool) -> None:
        trainer, loader = self.trainer, self._loader
        assert loader is not None
        self._used_optimizer = trainer.optimizer
        self.steps, notes = start_run(trainer, loader, watch, self._start, may_continue)
        self.steps.attach()
        if trainer.args.has_outer_step:
            self._until_loop_ends.enter_context(refusing_reallocation(trainer.model))
        before = weight_digests(self.steps.run)
        trainer.callback_handler.after["on_train_begin"] = lambda: finish_start(trainer, before, notes)
        if trainer.state.global_step < trainer.state.max_steps:
            if trainer.args.save_strategy != "no":
                rehearse_checkpoint(trainer)
            if self._start and not self.checkpointer.branching:
                self.checkpointer.store.follow(self._start.folder, self._start.manifest.step)
        trainer.callback_handler.train_dataloader = loader.for_looking()
        trainer.args.lock(True)

    def _settle_arguments(self, pretrained: bool) -> None:
        args = self.trainer.args
        with self.agreement.together():
            args.refresh(pretrained)
        self.agreement.require_same(compatibility.shared_settings(args))
        seeds = [args.seed, args.seed if args.data_seed is None else args.data_seed]
        self.seed, self.data_seed = self.agreement.gather(seeds)[0]
