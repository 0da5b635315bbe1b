"""The values that MuLoCo's settings may take, and those that are allowed but look like a mistake."""

import logging
import math
from typing import Any

from hf_muloco.compression import QUANTIZERS, make_compressor
from hf_muloco.optim.muon import LR_SCALES
from hf_muloco.optim.newton_schulz import resolve_coefficients
from hf_muloco.scaling.paper import METHODS
from hf_muloco.store.client import check_address
from hf_muloco.store.records import MAX_NAME, printable
from hf_muloco.training.refusals import refuse

logger = logging.getLogger(__name__)
# Rates up to this are usual for AdamW. The paper's smallest for Muon is several times larger.
ADAMW_LIKE_RATE = 1e-3
# Settings that have no meaning without an outer step.
OUTER_ONLY = (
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
)
OPEN_ONLY = ("worker_name", "min_workers", "worker_timeout", "straggler_patience")
LEAST = {
    "num_workers": 1,
    "sync_interval": 1,
    "num_fragments": 1,
    "max_nonfinite_steps": 1,
    "per_device_train_batch_size": 1,
    "gradient_accumulation_steps": 1,
    "min_workers": 1,
    "sync_delay": 0,
    "save_pseudogradients_every": 0,
}


def check_settings(args: Any) -> None:
    """Raise a `ValueError` that names the first bad value. Settings that are left to their defaults are None."""
    if args.method not in METHODS:
        raise ValueError(f"Unknown method {args.method!r}. Use one of {', '.join(METHODS)}.")
    for name, least in LEAST.items():
        if not isinstance(getattr(args, name), int) or getattr(args, name) < least:
            raise ValueError(f"{name}={getattr(args, name)!r} must be a whole number, {least} or more.")
    rates = ("learning_rate", "adamw_learning_rate", "outer_learning_rate", "weight_decay")
    for names, rule, holds in (
        (rates, "be a finite number, 0 or more", lambda value: 0 <= value < math.inf),
        (("muon_momentum", "outer_momentum", "adam_beta1", "adam_beta2"), "lie in [0, 1)", lambda v: 0 <= v < 1),
        (("hub_storage_gb",), "be a number above 0", lambda value: value > 0),
        (("sync_mix", "error_feedback_decay"), "lie in [0, 1]", lambda value: 0 <= value <= 1),
    ):
        for name in names:
            value = getattr(args, name)
            if value is not None and not (isinstance(value, int | float) and holds(value)):
                raise ValueError(f"{name}={value!r} must {rule}.")
    resolve_coefficients(args.muon_coefficients)
    if args.muon_lr_scale not in (*LR_SCALES, None):
        raise ValueError(f"Unknown muon_lr_scale {args.muon_lr_scale!r}. Use one of {', '.join(LR_SCALES)}.")
    if args.muon_dtype not in (None, "float32", "bfloat16"):
        raise ValueError(f"Unknown muon_dtype {args.muon_dtype!r}. Use float32 or bfloat16.")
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
    _check_compression(args)
    _check_open_run(args)


def _check_compression(args: Any) -> None:
    # The bits and the scope are checked even if the compression does not read them.
    make_compressor("rotated", args.compression_bits, args.compression_scope)
    if not isinstance(args.compression_rescale, bool | None):
        raise ValueError(f"compression_rescale={args.compression_rescale!r} must be true or false.")
    if args.compression_rescale and args.compression in ("topk", "sparse"):
        raise ValueError(
            f"compression_rescale applies to {', '.join(QUANTIZERS)}. What compression={args.compression!r} drops is "
            "made up for by error_feedback and a higher outer rate."
        )
    if args.error_feedback_stages not in (1, 2) or not isinstance(args.error_feedback_stages, int):
        raise ValueError(f"error_feedback_stages={args.error_feedback_stages!r} must be 1 or 2.")
    if args.error_feedback_stages == 2 and not args.error_feedback:
        raise ValueError("error_feedback_stages=2 needs error_feedback. Turn that on, or drop the stages.")
    if args.error_feedback_stages == 2 and args.compression in ("topk", "sparse"):
        raise ValueError(
            f"compression={args.compression!r} goes to every worker in one stage. Drop error_feedback_stages=2."
        )


def _check_open_run(args: Any) -> None:
    if args.run_store is None:
        for name in OPEN_ONLY:
            if getattr(args, name) != args.__dataclass_fields__[name].default:
                raise ValueError(f"{name} applies to an open run. Set run_store, or drop it.")
        return
    if not isinstance(args.run_store, str) or not args.run_store.strip():
        raise ValueError("run_store must be a folder or a bucket's address. Leave it out for a fixed run.")
    check_address(args.run_store)
    name = args.worker_name
    if name is not None and not (isinstance(name, str) and 0 < len(printable(name)) <= MAX_NAME):
        raise ValueError(f"worker_name must be a text of 1 to {MAX_NAME} characters.")
    if args.min_workers > args.num_workers:
        raise ValueError(f"min_workers={args.min_workers} is more than the num_workers={args.num_workers} seats.")
    if not (isinstance(args.worker_timeout, int | float) and 0 < args.worker_timeout < math.inf):
        raise ValueError(f"worker_timeout={args.worker_timeout!r} must be a number of seconds above 0.")
    if not (isinstance(args.straggler_patience, int | float) and args.straggler_patience >= 0):
        raise ValueError(f"straggler_patience={args.straggler_patience!r} must be a number, 0 or more.")
    if args.max_steps < 1 or "epoch" in (args.eval_strategy, args.save_strategy, args.logging_strategy):
        raise ValueError(
            "An open run needs max_steps, and evaluates, saves and logs by steps: each seat passes through its data "
            "at its own pace, so there are no epochs to count."
        )
    by_metric = args.lr_scheduler_type in ("reduce_lr_on_plateau", "greedy")
    for setting, is_set, reason in (
        ("load_best_model_at_end", args.load_best_model_at_end, "only the writer evaluates, and the writer changes"),
        ("save_strategy='best'", args.save_strategy == "best", "only the writer evaluates, and the writer changes"),
        ("a schedule that follows a metric", by_metric, "only the writer evaluates. Use one that follows the step"),
        ("average_buffers", args.average_buffers, "snapshots have the writer's buffers"),
        ("ignore_data_skip", args.ignore_data_skip, "the log has each seat's data position"),
        ("save_pseudogradients_every", args.save_pseudogradients_every, "record them in a fixed run"),
        ("branch_from_checkpoint", args.branch_from_checkpoint, "start from its weights with from_pretrained"),
        ("a hub_strategy that pushes checkpoints", "checkpoint" in args.hub_strategy, "the store is what resumes it"),
    ):
        if is_set:
            refuse(f"{setting} in an open run", reason)
    if args.push_to_hub and not args.hub_model_id:
        raise ValueError("Set hub_model_id, so that every worker that becomes the writer pushes to one repository.")


def warn_of_small_rate(args: Any) -> None:
    small = args.is_given("learning_rate") and 0 < args.learning_rate <= ADAMW_LIKE_RATE
    if small and args.uses_muon and args.muon_lr_scale != "match_rms_adamw":
        logger.warning(
            "learning_rate=%g looks like a rate for AdamW. Under muon_lr_scale=%r, Muon's steps will be far smaller "
            "than AdamW's were. Set muon_lr_scale='match_rms_adamw' to keep the rate's meaning, or leave the rate out.",
            args.learning_rate,
            args.muon_lr_scale,
        )
