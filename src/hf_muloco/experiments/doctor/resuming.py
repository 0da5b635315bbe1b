"""A small run in the user's layout, saved to the user's disk and resumed."""

import contextlib
import secrets
import shutil
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import PrinterCallback

from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.randomness import seeded
from hf_muloco.experiments.doctor.numerics import VOCABULARY, MismatchError, small_config
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.optim.shards import local_shard
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer

#: The user's settings that the small run keeps.
KEPT = (
    "method",
    "num_replicas",
    "compression",
    "compression_bits",
    "compression_scope",
    "topk_fraction",
    "compression_rescale",
    "error_feedback",
    "error_feedback_stages",
    "offload_outer_state",
    "muon_dtype",
    "bf16",
    "use_cpu",
    "dataloader_pin_memory",
    "save_on_each_node",
    "ddp_backend",
    "ddp_timeout",
)
SYNC_INTERVAL, SAVED_STEP, STEPS = 2, 3, 6


def check_resume(args: MuLoCoTrainingArguments, control_group: ControlGroup) -> None:
    """The resumed run must end as near to the unbroken one as a second unbroken one does. Call it on every rank."""
    parent = Path(args.output_dir).absolute()
    folder = parent / f"doctor-{control_group.gather(secrets.token_hex(4))[0]}"
    new = [path for path in (parent, *parent.parents) if not path.exists()]
    try:
        unbroken, again = (_train(args, folder / name) for name in ("unbroken", "again"))
        resumed = _train(args, folder / "resumed", folder / "unbroken" / f"checkpoint-{SAVED_STEP}")
        local = [float(each.double().square().sum()) for each in (unbroken, again - unbroken, resumed - unbroken)]
        moved, noise, gap = (sum(each) ** 0.5 for each in zip(*control_group.gather(local), strict=True))
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        for path in new:
            with contextlib.suppress(OSError):
                path.rmdir()
    if not 0 < moved < torch.inf:
        raise MismatchError(f"training moved the weights by {moved}")
    if not gap <= max(3 * noise, 1e-5 * moved):
        raise MismatchError(f"the resumed run ends {gap / moved:.2g} of its way from the unbroken one")


def _train(args: MuLoCoTrainingArguments, folder: Path, checkpoint: Path | None = None) -> Tensor:
    """How this rank's share of the weights has changed by the end."""
    settings: dict[str, Any] = {name: getattr(args, name) for name in KEPT} | {"num_workers": args.workers_in_launch}
    if args.has_outer_step:
        settings |= {"sync_interval": SYNC_INTERVAL, "sync_delay": min(args.sync_delay, 1)}
    settings |= {"max_steps": STEPS, "save_steps": SAVED_STEP, "per_device_train_batch_size": 2}
    settings |= {"logging_strategy": "no", "disable_tqdm": True, "report_to": "none", "log_level": "error"}
    small = MuLoCoTrainingArguments(str(folder), **settings)
    with seeded("resume"):
        model = MuLoCoGemmaForCausalLM(small_config())
        rows = [{"input_ids": ids, "labels": ids} for ids in torch.randint(VOCABULARY, (16 * args.world_size + 64, 16))]
    trainer = MuLoCoTrainer(model, small, train_dataset=rows)
    trainer.remove_callback(PrinterCallback)

    def weights() -> Tensor:
        with trainer.global_weights():
            return torch.cat([local_shard(each).detach().flatten() for each in model.parameters()]).cpu()

    start = weights()
    trainer.train(checkpoint)
    return weights() - start
