"""Callbacks that change the model: taking over the weights that they start with, and refusing what would be lost."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.checkpoint.models import has_adapter
from hf_muloco.diloco.workers import HostedWorkers
from hf_muloco.distributed.broadcasting import copy_from_first_rank, copy_from_first_worker
from hf_muloco.distributed.buffers import digest
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.tensors import plain_name, reshard
from hf_muloco.optim import local_shard
from hf_muloco.trainer import starting_weights
from hf_muloco.trainer.refusals import refuse

logger = logging.getLogger(__name__)
# Merging an adapter and taking it out again moves a frozen weight by about one rounding. This many are a change.
ROUNDINGS = 4
BASELINES_WORK = "The methods muon and adamw, which have no outer step, can do it"


def weight_digests(workers: HostedWorkers) -> dict[str, str]:
    """Of this rank's shard of each trained weight, and of each buffer, as the model has them now."""
    reshard(workers.model)
    workers.reattach()
    return {name: digest([local_shard(tensor)]) for name, tensor in _own_tensors(workers).items()}


def spread_changed_weights(workers: HostedWorkers, before: Mapping[str, str], control_group: ControlGroup) -> list[str]:
    """Find the tensors whose `weight_digests` differ from `before` on any rank, and give all ranks the first one's."""
    after = weight_digests(workers)
    changed = set().union(*control_group.gather([name for name in after if after[name] != before.get(name)]))
    tensors = {name: tensor for name, tensor in _own_tensors(workers).items() if name in changed}
    copy_from_first_rank(tensors.values(), workers.topology)
    copy_from_first_worker(list(tensors.values()), workers.topology, control_group)
    return list(tensors)


def _own_tensors(workers: HostedWorkers) -> dict[str, Tensor]:
    return workers.parameters | workers.stored_buffers(0)


@contextmanager
def refusing_reallocation(model: nn.Module) -> Iterator[None]:
    """AdaLoRA prunes through this method, which a script calls at every step. Without it, it trains as LoRA does."""

    def refusal(global_step: int) -> None:
        reason = "each worker would prune other ranks, and the outer step would bring them back. Use LoRA"
        refuse("AdaLoRA's update_and_allocate", f"{reason}. {BASELINES_WORK}")

    tuners = [module for module in model.modules() if hasattr(type(module), "update_and_allocate")]
    for tuner in tuners:
        vars(tuner)["update_and_allocate"] = refusal
    try:
        yield
    finally:
        for tuner in tuners:
            del vars(tuner)["update_and_allocate"]


class ModelGuard:
    """Notices changes that the outer step and the checkpoints would not carry."""

    def __init__(self, workers: HostedWorkers) -> None:
        self._workers = workers
        named = {plain_name(name): each for name, each in workers.model.named_parameters()}
        self._frozen = {
            name: each
            for name, each in named.items()
            if name not in workers.parameters and each.is_floating_point() and type(local_shard(each)) is Tensor
        }
        self._shapes = {name: each.shape for name, each in workers.parameters.items()}
        self._samples: Tensor | None = None

    def check_parameters(self) -> None:
        """Refuse a trained parameter that was replaced, resized, renamed or removed."""
        now = {plain_name(name): each for name, each in self._workers.model.named_parameters()}
        for name, trained in self._workers.parameters.items():
            # FSDP swaps a sharded parameter for the gathered one while it runs.
            is_same = name in now and (now[name] is trained or isinstance(trained, DTensor))
            if not is_same or now[name].shape != self._shapes[name]:
                advice = "the workers and checkpoints would go on with the old one. Do it before you call train"
                refuse(f"replacing, resizing, pruning or removing {name} during training", advice)

    def check_frozen(self) -> None:
        """Compare a few entries of each frozen weight with those of the first call. It waits for the device once."""
        if not self._frozen:
            return
        samples = self._sample()
        if self._samples is None:
            self._samples = samples
            return
        roundings = torch.tensor([torch.finfo(each.dtype).eps for each in self._frozen.values()], device="cpu")
        moved = (samples - self._samples).norm(dim=1) > ROUNDINGS * roundings.clamp(min=1e-5) * self._samples.norm(
            dim=1
        )
        self._samples = samples
        if not moved.any():
            return
        name = list(self._frozen)[int(moved.nonzero()[0])]
        if has_adapter(self._workers.model):
            reason = "an adapter's base is neither averaged nor saved. Merge the adapter after training"
            refuse(f"changing the frozen {name} during training", reason)
        logger.warning("%s is frozen, yet it changes. It is not averaged: the first worker's is saved.", name)
        self._frozen = {}

    def _sample(self) -> Tensor:
        size = starting_weights.SAMPLE
        shards = [local_shard(each) for each in self._frozen.values()]
        rows = [each[(0,) * (each.ndim - 1)] if each.numel() and each.ndim else each.flatten() for each in shards]
        pieces = [row[:size] for row in rows]
        on_host = torch.cat(pieces).float().cpu().split([len(piece) for piece in pieces])
        return nn.utils.rnn.pad_sequence(list(on_host), batch_first=True)
