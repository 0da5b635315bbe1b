"""The inner optimizer: the one that the arguments describe, or the user's."""

import torch
from torch import nn

from hf_muloco.devices import multiplies_bf16
from hf_muloco.distributed.topology import Topology
from hf_muloco.optim import Muon, route_parameters
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments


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
