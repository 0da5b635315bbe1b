"""Which arguments must agree between ranks, and between a checkpoint and the run that resumes it."""

from transformers import TrainingArguments

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.diloco import compatibility, config

#: The saved state means something else if one of these changes.
FIXED = ("method", *config.FIXED)
#: The saved state stays valid. A resumed run uses the new value, and says so.
ADJUSTABLE = (
    "learning_rate",
    "adamw_learning_rate",
    "weight_decay",
    "max_grad_norm",
    "muon_momentum",
    "muon_nesterov",
    "muon_coefficients",
    "muon_lr_scale",
    "muon_dtype",
    "adam_beta1",
    "adam_beta2",
    "adam_epsilon",
    "lr_scheduler_type",
    "lr_scheduler_kwargs",
    "warmup_steps",
    "num_train_epochs",
    "label_smoothing_factor",
    "neftune_noise_alpha",
    "average_tokens_across_devices",
    "bf16",
    *config.ADJUSTABLE,
)
# Ranks that differed in these would enter different collectives, and hang.
SAME_ON_ALL_RANKS = (
    "num_workers",
    "num_replicas",
    "per_device_train_batch_size",
    "per_device_eval_batch_size",
    "gradient_accumulation_steps",
    "eval_strategy",
    "eval_steps",
    "eval_delay",
    "eval_on_start",
    "save_strategy",
    "save_steps",
    "save_only_model",
    "load_best_model_at_end",
    "logging_strategy",
    "logging_steps",
    "push_to_hub",
    "hub_strategy",
    "hub_always_push",
    "save_pseudogradients_every",
    "pseudogradient_repo_id",
)


def shared_settings(args: TrainingArguments) -> dict[str, object]:
    values = args.to_dict() | {"compression_rescale": args.rescales}
    shared = {name: values[name] for name in (*FIXED, *ADJUSTABLE, *SAME_ON_ALL_RANKS)}
    return shared | ({"an open run": True} if values["run_store"] else {})


def require_unchanged(saved: compatibility.Description, current: compatibility.Description, advice: str) -> None:
    """Refuse, by name, what differs from the checkpoint."""
    if changed := compatibility.differences(saved, current, compatibility.CHANGED):
        raise CheckpointError(f"Cannot resume: {changed}. {advice}")
