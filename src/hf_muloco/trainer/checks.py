"""The values that MuLoCo's settings may take, and those that are allowed but look like a mistake."""

import dataclasses
import logging

from transformers import TrainingArguments

from hf_muloco.diloco.fields import BELOW_ONE, NOT_NEGATIVE, check_value, whole_number
from hf_muloco.optim.muon import LR_SCALES
from hf_muloco.optim.newton_schulz import resolve_coefficients
from hf_muloco.scaling.paper import METHODS
from hf_muloco.trainer.refusals import refuse

logger = logging.getLogger(__name__)
# Rates up to this are usual for AdamW. The paper's smallest for Muon is several times larger.
ADAMW_LIKE_RATE = 1e-3
# Settings that have no meaning without an outer step.
OUTER_ONLY = (
    "outer_schedule",
    "compression",
    "compression_rescale",
    "error_feedback",
    "error_feedback_stages",
    "average_buffers",
    "num_fragments",
    "sync_delay",
    "save_pseudogradients_every",
    "branch_from_checkpoint",
    "run_store",
    "own_data",
    "worker_weight",
)
# `Trainer` does not check these of its own settings. Ours carry their rules in their fields.
STOCK_RULES = {
    "per_device_train_batch_size": whole_number(1, 2**20),
    "gradient_accumulation_steps": whole_number(1, 2**16),
    "dataloader_num_workers": whole_number(0, 1024),
    "weight_decay": NOT_NEGATIVE,
    "adam_beta1": BELOW_ONE,
}


def check_settings(args: TrainingArguments) -> None:
    """Raise a `ValueError` that names the first bad value. Settings that are left to their defaults are None."""
    if args.method not in (*METHODS, None):
        raise ValueError(f"Unknown method {args.method!r}. Use one of {', '.join(METHODS)}.")
    for field in dataclasses.fields(args):
        check_value(field, getattr(args, field.name, None), STOCK_RULES.get(field.name))
    resolve_coefficients(args.muon_coefficients)
    if args.muon_lr_scale not in (*LR_SCALES, None):
        raise ValueError(f"Unknown muon_lr_scale {args.muon_lr_scale!r}. Use one of {', '.join(LR_SCALES)}.")
    if args.muon_dtype not in (None, "float32", "float16", "bfloat16"):
        raise ValueError(f"Unknown muon_dtype {args.muon_dtype!r}. Use float32, float16 or bfloat16.")
    for name in ("pseudogradient_tensors", "pseudogradient_steps", "pseudogradient_repo_id"):
        if getattr(args, name) and not args.save_pseudogradients_every:
            raise ValueError(f"{name} is set, but save_pseudogradients_every is 0. Set it to 1 or more.")
    if args.hub_strategy in ("checkpoint", "all_checkpoints") and args.push_to_hub and args.save_only_model:
        raise ValueError("hub_strategy pushes checkpoints to resume from, but save_only_model writes none.")
    for name in () if args.has_outer_step else OUTER_ONLY:
        if getattr(args, name) != args.__dataclass_fields__[name].default:
            raise ValueError(
                f"{name}={getattr(args, name)!r} applies to the outer step, and method={args.method!r} has none. "
                "Drop it, or use the method muloco or diloco."
            )


def check_epochs(args: TrainingArguments) -> None:
    """Where each worker passes through its data at its own pace, only a length in epochs says what an epoch is."""
    by_epoch = "epoch" in (args.eval_strategy, args.save_strategy, args.logging_strategy)
    if by_epoch and args.own_data and args.max_steps > 0:
        refuse("a strategy by epoch with own_data and max_steps", "give num_train_epochs, or go by steps")
    if by_epoch and args.run_store and not args.own_data:
        raise ValueError(
            "An open run needs max_steps, and evaluates, saves and logs by steps: each seat passes through its data "
            "at its own pace, so there are no epochs to count. Only workers with own_data=True can go by epochs."
        )


def check_open_run(args: TrainingArguments) -> None:
    """Refuse the settings of `Trainer` that cannot work in an open run."""
    if args.run_store is None:
        return
    one_evaluates = "only the writer evaluates, and the writer changes. With own_data=True, all do"
    by_metric = args.lr_scheduler_type in ("reduce_lr_on_plateau", "greedy")
    for setting, is_set, reason in (
        ("load_best_model_at_end", args.load_best_model_at_end and not args.own_data, one_evaluates),
        ("save_strategy='best'", args.save_strategy == "best" and not args.own_data, one_evaluates),
        ("a schedule that follows a metric", by_metric, "a worker may miss an evaluation. Follow the step instead"),
        ("ignore_data_skip", args.ignore_data_skip, "the log has each seat's data position"),
        ("branch_from_checkpoint", args.branch_from_checkpoint, "name it in resume_from_checkpoint, which forks it"),
        ("a hub_strategy that pushes checkpoints", "checkpoint" in args.hub_strategy, "the store is what resumes it"),
    ):
        if is_set:
            refuse(f"{setting} in an open run", reason)
    if args.push_to_hub and not args.hub_model_id:
        raise ValueError("Set hub_model_id, so that every worker that becomes the writer pushes to one repository.")


def warn_of_small_rate(args: TrainingArguments) -> None:
    small = args.is_given("learning_rate") and 0 < args.learning_rate <= ADAMW_LIKE_RATE
    if small and args.uses_muon and args.muon_lr_scale != "match_rms_adamw":
        logger.warning(
            "learning_rate=%g looks like a rate for AdamW. Under muon_lr_scale=%r, Muon's steps will be far smaller "
            "than AdamW's were. Set muon_lr_scale='match_rms_adamw' to keep the rate's meaning, or leave the rate out.",
            args.learning_rate,
            args.muon_lr_scale,
        )
