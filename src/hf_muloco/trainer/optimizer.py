"""The inner optimizer: the one that the arguments describe, or the user's."""

import torch
from torch import nn

from hf_muloco.distributed.topology import Topology
from hf_muloco.optim import Muon, route_parameters
from hf_muloco.optim.newton_schulz import multiplies_bf16
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.refusals import refuse


def make_optimizer(model: nn.Module, args: MuLoCoTrainingArguments, topology: Topology) -> Muon:
    groups = route_parameters(model, args.adamw_learning_rate)
    dtype = getattr(torch, args.muon_dtype) if args.muon_dtype else None
    if dtype is None and args.mixed_precision == "bf16":
        # Alike on all ranks of a worker, which send each other matrices of this type.
        slow = torch.tensor(float(not multiplies_bf16(topology.device)), device=topology.device)
        dtype = torch.float32 if topology.sum_in_worker(slow) else torch.bfloat16
    return Muon(
        [group | {"use_muon": group["use_muon"] and args.uses_muon} for group in groups],
        lr=args.learning_rate,
        momentum=args.muon_momentum,
        weight_decay=args.weight_decay,
        nesterov=args.muon_nesterov,
        coefficients=args.muon_coefficients or "quintic",
        lr_scale=args.muon_lr_scale,
        betas=(args.adam_beta1, args.adam_beta2),
        eps=args.adam_epsilon,
        dtype=dtype,
        replica_group=topology.worker_group,
    )


def guard_optimizer(optimizer: torch.optim.Optimizer) -> torch.optim.Optimizer:
    """Refuse a user's optimizer whose state the workers and checkpoints could not carry, by its first step."""
    name = type(optimizer).__name__
    if hasattr(optimizer, "train") and hasattr(optimizer, "eval"):
        refuse(name, "it keeps weights of its own to evaluate, which the outer step would not move")

    def group_numbers() -> list[dict[str, float]]:
        return [
            {key: each for key, each in group.items() if isinstance(each, int | float)}
            for group in optimizer.param_groups
        ]

    def after_step(*_: object) -> None:
        if group_numbers() != before:
            refuse(name, "it keeps state in its param_groups, which hosted workers would share and a resume would lose")

    def before_step(*_: object) -> None:
        before[:] = group_numbers()

    before: list[dict[str, float]] = []
    optimizer.register_step_pre_hook(before_step)
    optimizer.register_step_post_hook(after_step)
    return optimizer
