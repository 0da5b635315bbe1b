"""What `Trainer` and its subclasses see of the other processes: in an inner step, their own worker's only."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from accelerate import Accelerator, PartialState
from accelerate.utils import patch_environment, recursively_apply
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments
from transformers.trainer_callback import CallbackHandler

from hf_muloco.diloco import OuterStepInfo
from hf_muloco.distributed.mesh import Topology
from hf_muloco.network import redacted
from hf_muloco.trainer import upstream
from hf_muloco.trainer.upstream import overridden

REDUCTIONS = {"sum": dist.ReduceOp.SUM, "mean": dist.ReduceOp.SUM, "none": dist.ReduceOp.SUM, "max": dist.ReduceOp.MAX}


@contextmanager
def without_secret_arguments(args: TrainingArguments) -> Iterator[None]:
    """Take the tokens and keys out of `args` for a while, also from the private copies that it keeps of its fields."""
    state = vars(args)
    before = dict(state)
    state.update(dict.fromkeys(state) | redacted(state))
    try:
        yield
    finally:
        state.update(before)


@contextmanager
def without_parallelism(args: TrainingArguments) -> Iterator[None]:
    """Hide the FSDP and parallelism settings, which an `Accelerator` made now would apply to all ranks."""
    hidden = patch_environment(ACCELERATE_USE_FSDP="false", ACCELERATE_USE_PARALLELISM_CONFIG="false")
    with hidden, overridden(args, fsdp_plugin_args=None, parallelism_config=None):
        yield


class WorkerAccelerator(Accelerator):
    """An `Accelerator` that counts, gathers and reduces over one worker while `in_worker` is set, else over all ranks.

    `args.world_size` follows it, and so do Accelerate's functions `gather` and `gather_object` and Transformers'
    `nested_gather`, which subclasses call directly. `is_main_process` does not: it decides who writes files.
    """

    #: Set once the trainer has a model.
    topology: Topology
    #: Reduces and clips the gradient of the whole model, and gives its norm. Set while training.
    clip_gradient: Any = None
    #: Whether each rank of a sharded model adds up a step's whole gradient, before any of it is reduced.
    reduces_once = False
    #: The trainer's model, once it is on its devices.
    placed: nn.Module | None = None
    _narrowed: ExitStack | None = None

    def __init__(self, stock: Accelerator, args: TrainingArguments) -> None:
        """Takes over from the one that `Trainer` has set up."""
        self.__dict__.update(vars(stock))
        self.args = args

    @property
    def in_worker(self) -> bool:
        return self._narrowed is not None

    @in_worker.setter
    def in_worker(self, value: bool) -> None:
        if self._narrowed is not None:
            self._narrowed.close()
        self._narrowed = ExitStack() if value else None
        if self._narrowed is not None:
            for context in upstream.gathering_with(self._gather_tensors, self._gather_objects):
                self._narrowed.enter_context(context)
        self.args._ranks_in_scope = self.topology.layout.ranks_per_worker if value else None

    def one_worker(self) -> AbstractContextManager[None]:
        """A context in which it spans this worker, as for an inner step."""
        return overridden(self, in_worker=True)

    def all_ranks(self) -> AbstractContextManager[None]:
        """A context in which it spans the whole launch, as for evaluating, saving and callbacks."""
        return overridden(self, in_worker=False)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """A context in which it spans the ranks that share a validation set: all, or with `own_data` one worker's."""
        is_apart = self.args.own_data and self.topology.layout.num_workers > 1
        # Accelerate would hand out a stream's batches from the first rank of the launch.
        dispatches = False if is_apart else self.dataloader_config.dispatch_batches
        with overridden(self, in_worker=is_apart), overridden(self.dataloader_config, dispatch_batches=dispatches):
            yield

    @property
    def num_processes(self) -> int:
        return self.topology.layout.ranks_per_worker if self.in_worker else super().num_processes

    @property
    def process_index(self) -> int:
        return super().process_index % self.num_processes

    def reduce(self, tensor: object, reduction: str = "sum", scale: float = 1.0) -> Any:
        if not self.in_worker:
            return super().reduce(tensor, reduction, scale)

        def reduce_one(own: Tensor) -> Tensor:
            total = own.clone()
            if self.topology.worker_group is None:
                return total
            dist.all_reduce(total, REDUCTIONS[reduction], group=self.topology.worker_group)
            return total / self.num_processes if reduction == "mean" else total

        return recursively_apply(reduce_one, tensor, error_on_other_type=True)

    def prepare_model(self, model: nn.Module, *positional: object, **keywords: object) -> nn.Module:
        """Accelerate would wrap the placed model over all ranks, or move it, which gives its shards other memory."""
        return model if model is self.placed else super().prepare_model(model, *positional, **keywords)

    def split_between_processes(self, inputs: object, apply_padding: bool = False) -> Any:
        return PartialState.split_between_processes(self, inputs, apply_padding)

    def wait_for_everyone(self) -> None:
        if not self.in_worker:
            super().wait_for_everyone()
        elif self.topology.worker_group is not None:
            dist.barrier(self.topology.worker_group)

    def clip_grad_norm_(self, parameters: Tensor | Iterable[Tensor], max_norm: float, norm_type: float = 2) -> Any:
        parameters = [parameters] if isinstance(parameters, Tensor) else list(parameters)
        norm = self.clip_gradient(parameters, max_norm, norm_type) if self.clip_gradient else None
        return super().clip_grad_norm_(parameters, max_norm, norm_type) if norm is None else norm

    @contextmanager
    def no_sync(self, model: object) -> Iterator[None]:
        """Around every micro-batch but a step's last. Replicas wait for that one, and shards if `reduces_once`."""
        if not isinstance(model, FSDPModule):
            yield
            return
        if self.reduces_once:
            model.set_requires_gradient_sync(False)
        elif self.topology.layout.num_replicas > 1:
            model.set_requires_all_reduce(False)
        try:
            yield
        finally:
            model.set_requires_gradient_sync(True)

    def _gather_tensors(self, tensors: object, count: int | None = None) -> Any:
        return recursively_apply(lambda own: self._gather_one(own)[:count], tensors, error_on_other_type=True)

    def _gather_objects(self, own: list[object]) -> list[object]:
        gathered = [own] * self.num_processes
        if self.topology.worker_group is not None:
            dist.all_gather_object(gathered, own, group=self.topology.worker_group)
        return [item for of_rank in gathered for item in of_rank]

    def _gather_one(self, own: Tensor) -> Tensor:
        own = torch.atleast_1d(own.detach()).contiguous()
        if self.topology.worker_group is None:
            return own.clone()
        parts = [torch.empty_like(own) for _ in range(self.num_processes)]
        dist.all_gather(parts, own, group=self.topology.worker_group)
        return torch.cat(parts)


class Callbacks(CallbackHandler):
    """`Trainer`'s handler, with the event `on_outer_step`. A callback sees all ranks, even within an inner step."""

    def __init__(self, stock: CallbackHandler, accelerator: WorkerAccelerator) -> None:
        self.__dict__.update(vars(stock))
        self.accelerator = accelerator

    def call_event(self, event: str, *args: object, **kwargs: object) -> TrainerControl:
        # A callback that stops training must decide alike on all ranks, and may have to ask them.
        with self.accelerator.all_ranks():
            return super().call_event(event, *args, **kwargs)

    def listeners(self) -> list[TrainerCallback]:
        """The callbacks that have an `on_outer_step`, which `TrainerCallback` itself lacks."""
        return [callback for callback in self.callbacks if hasattr(callback, "on_outer_step")]

    def on_outer_steps(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, steps: Iterable[OuterStepInfo]
    ) -> None:
        for info in steps:
            # A copy of the handler, so that a callback may still add or remove others.
            listening = copy.copy(self)
            listening.callbacks = self.listeners()
            vars(control).update(vars(listening.call_event("on_outer_step", args, state, control, outer_step=info)))
