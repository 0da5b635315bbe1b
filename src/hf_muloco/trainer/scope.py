"""What `Trainer` and its subclasses see of the other processes: in an inner step, their own worker's only."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
import torch.distributed as dist
from accelerate import Accelerator, PartialState
from accelerate.utils import operations, patch_environment, recursively_apply
from torch import Tensor
from torch.distributed.fsdp import FSDPModule
from transformers import TrainingArguments, trainer_pt_utils

from hf_muloco.distributed.topology import Topology
from hf_muloco.redaction import redacted

REDUCTIONS = {"sum": dist.ReduceOp.SUM, "mean": dist.ReduceOp.SUM, "none": dist.ReduceOp.SUM, "max": dist.ReduceOp.MAX}


@contextmanager
def overridden(target: object, **values: object) -> Iterator[None]:
    """Give attributes other values for a while."""
    before = {name: getattr(target, name) for name in values}
    try:
        for name, value in values.items():
            setattr(target, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(target, name, value)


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

    args: TrainingArguments
    topology: Topology
    #: Reduces and clips the gradient of the whole model, and gives its norm. Set while training.
    clip_gradient: Any = None
    #: Whether each rank of a sharded model adds up a step's whole gradient, before any of it is reduced.
    reduces_once = False
    _narrowed: ExitStack | None = None

    @classmethod
    def adopt(cls, accelerator: Accelerator, args: TrainingArguments, topology: Topology) -> None:
        """In place, because `Trainer` and its callbacks already hold it."""
        accelerator.__class__ = cls
        accelerator.args = args
        accelerator.topology = topology

    @property
    def in_worker(self) -> bool:
        return self._narrowed is not None

    @in_worker.setter
    def in_worker(self, value: bool) -> None:
        if self._narrowed is not None:
            self._narrowed.close()
        self._narrowed = ExitStack() if value else None
        if self._narrowed is not None:
            gathers = {"_gpu_gather": self._gather_tensors, "_gpu_gather_object": self._gather_objects}
            self._narrowed.enter_context(overridden(operations, **gathers))
            self._narrowed.enter_context(overridden(trainer_pt_utils, distributed_concat=self._gather_tensors))
        self.args._ranks_in_scope = self.topology.layout.ranks_per_worker if value else None

    def all_ranks(self) -> Any:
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
