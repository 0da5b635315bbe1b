"""What a trainer is given, checked before any long work, and the changes to its model that are refused later."""

import inspect
import logging
import typing
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.utils.data import Dataset
from transformers import PreTrainedConfig, PreTrainedTokenizerBase, TrainingArguments, default_data_collator

from hf_muloco.checkpoint.models import has_adapter
from hf_muloco.data import PackedDataset, TokenStream
from hf_muloco.distributed.buffers import copy_from_first_rank, copy_from_first_worker, digest
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.tensors import check_trainable, plain_name, reshard
from hf_muloco.method.hosted_workers import HostedWorkers
from hf_muloco.method.schedule import split_fragments
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.optim import local_shard
from hf_muloco.trainer import placement
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.checks import refuse
from hf_muloco.trainer.placement import refuse_spread

logger = logging.getLogger(__name__)


# What a trainer is given, checked before any long work, and against what the other ranks were given.

# `Trainer`'s constructor, or ours, builds something from each of these.
READ_BY_CONSTRUCTOR = (
    "num_workers",
    "num_replicas",
    "run_store",
    "worker_name",
    "members",
    "member_key",
    "parallelism_config",
    "mixed_precision",
    "label_smoothing_factor",
    "neftune_noise_alpha",
    "label_names",
    "full_determinism",
    "report_to",
    "ddp_timeout",
)


def require_own_config(trainer_class: type, positional: tuple[object, ...], keywords: dict[str, object]) -> None:
    """Another trainer would try to turn plain MuLoCo arguments into its own config, and fail obscurely."""
    parameters = inspect.signature(trainer_class.__init__).parameters  # type: ignore[misc]
    args = (dict(zip(list(parameters)[1:], positional, strict=False)) | keywords).get("args")
    annotation = parameters["args"].annotation if "args" in parameters else None
    for config in typing.get_args(annotation)[:1]:
        special = isinstance(config, type) and issubclass(config, TrainingArguments) and config is not TrainingArguments
        if special and type(args) is MuLoCoTrainingArguments and not isinstance(args, config):
            raise TypeError(f"{trainer_class.__name__} takes with_muloco({config.__name__}) as its args.")


def complete_arguments(given: dict[str, Any]) -> MuLoCoTrainingArguments:
    """Check the arguments of `Trainer`'s constructor, and fill in those whose default differs."""
    args = given["args"] = given.get("args") or MuLoCoTrainingArguments("tmp_trainer")
    if not isinstance(args, MuLoCoTrainingArguments):
        name = type(args).__name__
        wanted = "MuLoCoTrainingArguments" if type(args) is TrainingArguments else f"with_muloco({name})"
        raise TypeError(f"args must be {wanted}, not {name}. It takes the same fields.")
    if any(given.get("optimizers", ())):
        reason = "the model is sharded later, and they would train the old tensors"
        refuse(
            "optimizers", f"{reason}. Pass optimizer_cls_and_kwargs, or override create_optimizer or create_scheduler"
        )
    if any(isinstance(given.get(name), TokenStream | PackedDataset) for name in ("train_dataset", "eval_dataset")):
        # A padding collator would add a mask, and most models then stop keeping packed documents apart.
        given["data_collator"] = given.get("data_collator") or default_data_collator
    return args


def check_model_for_training(
    model: nn.Module, args: MuLoCoTrainingArguments, dataset: Dataset, tokenizer: PreTrainedTokenizerBase
) -> None:
    refuse_spread(model)
    check_trainable(model)
    split_fragments([p.numel() for p in model.parameters() if p.requires_grad], args.num_fragments)
    encoder = dataset.encoder if isinstance(dataset, TokenStream) else None
    tokenizer, config = encoder.tokenizer if encoder else tokenizer, getattr(model, "config", None)
    text_config = config.get_text_config() if isinstance(config, PreTrainedConfig) else None
    vocabulary = getattr(text_config, "vocab_size", None)
    if not hasattr(tokenizer, "get_vocab") or vocabulary is None or len(tokenizer) <= vocabulary:
        return
    beyond = set(range(vocabulary, len(tokenizer)))
    problem = f"The tokenizer has {len(tokenizer)} tokens, more than the model's vocab_size={vocabulary}"
    advice = f"call model.resize_token_embeddings({len(tokenizer)}), or give a new model that vocab_size"
    # Published tokenizers have added tokens that their text model lacks, such as one for images. Only for a stream of
    # our own is it known that the others will occur.
    if encoder and (beyond - set(tokenizer.added_tokens_decoder) or beyond & {encoder.first, encoder.last}):
        raise ValueError(f"{problem}. Use the model's own tokenizer, {advice}.")
    if args.process_index == 0:
        logger.warning("%s. If the data has any of the last %d, %s.", problem, len(beyond), advice)


def require_validation_examples(args: MuLoCoTrainingArguments, validation: object) -> None:
    """An empty set gives no metric, so the run would end at its first evaluation."""
    sets = validation.values() if isinstance(validation, dict) else [validation]
    if args.metric_for_best_model and any(isinstance(rows, Sized) and not len(rows) for rows in sets):
        raise ValueError("eval_dataset is empty, and the best model is chosen by it. Give it at least one example.")


def constructor_settings(args: MuLoCoTrainingArguments) -> dict[str, Any]:
    return {name: getattr(args, name) for name in READ_BY_CONSTRUCTOR} | {"sync_delay": args.sync_delay > 0}


def check_before_training(
    args: MuLoCoTrainingArguments, model: nn.Module, at_construction: dict[str, object], layout: Layout
) -> None:
    if args.use_liger_kernel and isinstance(model, MuLoCoGemmaForCausalLM):
        refuse("use_liger_kernel with its own model", "Liger cannot patch it. Its loss is used anyway, if installed")
    for name, value in constructor_settings(args).items():
        if value != at_construction[name]:
            setting = "bf16" if name == "mixed_precision" else name
            refuse(f"changing {setting} once the trainer is made", "set it first, or make a new trainer")
    if getattr(args, "sync_ref_model", False) and (layout.num_shards > 1 or len(layout.hosted_workers) > 1):
        reason = "it copies from one whole model. Launch a process for each worker, or set num_replicas to its ranks"
        refuse("sync_ref_model with sharded or hosted workers", reason)


# Callbacks that change the model: taking over the weights that they start with, and refusing what would be lost.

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
        named = {plain_name(name): parameter for name, parameter in workers.model.named_parameters()}
        self._frozen = {
            name: tensor
            for name, tensor in named.items()
            if name not in workers.parameters and tensor.is_floating_point() and type(local_shard(tensor)) is Tensor
        }
        self._shapes = {name: parameter.shape for name, parameter in workers.parameters.items()}
        self._samples: Tensor | None = None

    def check_parameters(self) -> None:
        """Refuse a trained parameter that was replaced, resized, renamed or removed."""
        now = {plain_name(name): parameter for name, parameter in self._workers.model.named_parameters()}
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
        roundings = torch.tensor(
            [torch.finfo(parameter.dtype).eps for parameter in self._frozen.values()], device="cpu"
        )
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
        size = placement.SAMPLE
        shards = [local_shard(parameter) for parameter in self._frozen.values()]
        rows = [shard[(0,) * (shard.ndim - 1)] if shard.numel() and shard.ndim else shard.flatten() for shard in shards]
        pieces = [row[:size] for row in rows]
        on_host = torch.cat(pieces).float().cpu().split([len(piece) for piece in pieces])
        return nn.utils.rnn.pad_sequence(list(on_host), batch_first=True)
