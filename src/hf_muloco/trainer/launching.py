"""Join the launched processes into one run, and refuse a launch in which they would not find each other."""

import logging
import os
from datetime import timedelta

import torch
import torch.distributed as dist
from transformers import TrainingArguments

from hf_muloco.devices import find_accelerator, multiplies_bf16
from hf_muloco.distributed.launch import launched_processes
from hf_muloco.distributed.rendezvous import join_processes
from hf_muloco.trainer.refusals import launcher_flag

logger = logging.getLogger(__name__)


def join_launch(args: TrainingArguments) -> None:
    """Before `TrainingArguments` sets up its devices. It may set `args.use_cpu`."""
    device = None if args.use_cpu or launcher_flag("ACCELERATE_USE_CPU") else find_accelerator()
    if device is not None and device.type == "mps" and launched_processes() > 1:
        device = None
        if os.environ.get("RANK", "0") == "0":
            logger.warning(
                "Several processes cannot share Apple's GPU, so they train on the CPU. One process can use it."
            )
    # Without this, Accelerate takes each launched process for a run of its own.
    args.use_cpu = device is None
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "MASTER_ADDR" not in os.environ or dist.is_initialized():
        return
    backend = args.ddp_backend or dist.get_default_backend_for_device(device or "cpu")
    # `torchrun` shows all its ranks the same devices. Other launchers may give each rank one of its own.
    ranks = int(os.environ.get("LOCAL_WORLD_SIZE", "1")) if "TORCHELASTIC_RUN_ID" in os.environ else 1
    if not args.use_cpu and backend != "gloo" and ranks > (devices := torch.accelerator.device_count()):
        raise ValueError(
            f"{ranks} processes were launched on a machine with {devices} GPU(s), and they cannot share one. Launch "
            f"{devices}: one process can host all workers. Or set use_cpu for a trial on the CPU."
        )
    join_processes(backend, timedelta(seconds=args.ddp_timeout))


def avoid_emulated_bf16(args: TrainingArguments) -> None:
    """After `TrainingArguments` has set up its devices. A GPU that only emulates bf16 computes in fp32 instead.

    Emulated bf16 is slower than fp32 and less precise, and neither the compiler nor the attention kernels take it.
    """
    if args.mixed_precision == "bf16" and args.device.type == "cuda" and not multiplies_bf16(args.device):
        args.bf16, args.mixed_precision = False, "no"
        if args.local_process_index == 0:
            logger.warning("This GPU has no bf16 instructions, so it trains in fp32, which is faster than emulating.")


def require_all_seen(seen: int) -> None:
    if (launched := launched_processes()) != seen:
        raise ValueError(
            f"{launched} processes were launched, but this one sees {seen}, so each would train alone into the same "
            "folder. Start them with torchrun or accelerate launch, and set use_cpu if their devices cannot talk."
        )
