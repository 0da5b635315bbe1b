"""The inherited options that cannot work with workers, each with its reason."""

import os
from typing import NoReturn

from transformers import TrainingArguments

OWN_OPTIMIZER = "`method` chooses the inner optimizer. For another, pass optimizer_cls_and_kwargs to the trainer"
NO_DDP = "the model is never wrapped in DistributedDataParallel"
OWN_BATCHES = "every rank reads its own batches, so that workers stay silent between outer steps"
# Each of these must stay unset or false.
UNSUPPORTED = {
    "deepspeed": "workers are sharded with FSDP2, which needs no setting",
    "fp16": "its loss scaler would have to be shared between workers; use bf16",
    "fp16_full_eval": "it casts the model in place, which would round the global weights; use bf16",
    "bf16_full_eval": "it casts the model in place, which would round the global weights; use bf16",
    "auto_find_batch_size": "workers could settle on different batch sizes",
    "optim_args": OWN_OPTIMIZER,
    "optim_target_modules": OWN_OPTIMIZER,
    "ddp_bucket_cap_mb": NO_DDP,
    "ddp_broadcast_buffers": NO_DDP,
    "ddp_static_graph": NO_DDP,
}
LAUNCHERS = {"ACCELERATE_USE_DEEPSPEED": "DeepSpeed", "ACCELERATE_USE_MEGATRON_LM": "Megatron-LM"}


def refuse(setting: str, reason: str) -> NoReturn:
    raise ValueError(f"MuLoCoTrainer does not support {setting}: {reason}.")


def launcher_flag(name: str) -> bool:
    return os.environ.get(name, "").lower() in ("true", "1", "yes")


def refuse_before_setup(args: TrainingArguments) -> None:
    """What `TrainingArguments` would trip over with a less helpful error."""
    for name, reason in UNSUPPORTED.items():
        if getattr(args, name):
            refuse(f"{name} (DeepSpeed)" if name == "deepspeed" else name, reason)
    for variable, name in LAUNCHERS.items():
        if launcher_flag(variable):
            refuse(f"a {name} launch configuration", "use one from recipes/accelerate/")
    if args.optim not in ("adamw_torch", "adamw_torch_fused"):
        refuse(f"optim={getattr(args.optim, 'value', args.optim)!r}", OWN_OPTIMIZER)
    if args.train_sampling_strategy == "batch_rebalance":
        refuse("train_sampling_strategy='batch_rebalance'", "it moves examples between workers")
    if not getattr(args, "dataloader_in_order", True):
        refuse("dataloader_in_order=False", "a checkpoint could not say which batches were used")


def refuse_unsupported(args: TrainingArguments) -> None:
    """What shows only once `TrainingArguments` has read the launcher's settings."""
    if args.mixed_precision not in ("no", "bf16"):
        refuse(f"mixed_precision={args.mixed_precision!r}", "use bf16, or none")
    config = args.accelerator_config
    for name, wrong in (
        ("split_batches", config.split_batches),
        ("dispatch_batches", config.dispatch_batches),
        ("even_batches=False", not config.even_batches),
        ("use_seedable_sampler=False", not config.use_seedable_sampler),
    ):
        if wrong:
            refuse(f"accelerator_config's {name}", OWN_BATCHES)
    if getattr(args, "precompute_ref_log_probs", False) and args.own_data and args.workers_in_launch > 1:
        refuse("precompute_ref_log_probs with own_data in a fixed run", "TRL would mix the workers' rows. Leave it out")
    if args.fsdp and args.fsdp_config.get("xla"):
        refuse("FSDP on XLA", "workers are sharded with FSDP2")


def replicas_from_accelerate(args: TrainingArguments, num_processes: int) -> int:
    """The replicas in a worker, from `num_replicas` or from a parallelism config of one worker or of the whole run."""
    config = args.parallelism_config
    if config is None and launcher_flag("ACCELERATE_USE_PARALLELISM_CONFIG"):
        from accelerate import ParallelismConfig

        config = ParallelismConfig()
    if config is None:
        return 1 if args.num_replicas is None else args.num_replicas
    if max(config.tp_size, config.cp_size, getattr(config, "sp_size", 1)) > 1:
        refuse("tensor, context or sequence parallelism", "a worker is sharded and replicated only")
    replicas, ranks = config.dp_replicate_size, config.dp_replicate_size * config.dp_shard_size
    per_worker = max(1, num_processes // args.workers_in_launch)
    if ranks != per_worker and ranks == num_processes and replicas % args.workers_in_launch == 0:
        replicas //= args.workers_in_launch
    elif ranks != per_worker and config.dp_shard_size > 1:
        raise ValueError(
            f"The parallelism config has {replicas} replica(s) x {config.dp_shard_size} shards, but each of the "
            f"{args.workers_in_launch} workers has {per_worker} rank(s). Describe one worker, or set "
            "num_replicas instead."
        )
    if args.num_replicas not in (None, replicas):
        raise ValueError(f"num_replicas={args.num_replicas}, but the parallelism config gives a worker {replicas}.")
    return replicas
