"""What a trainer is given, checked before any long work, and against what the other ranks were given."""

import inspect
import logging
import typing
from collections.abc import Sized
from typing import Any

from torch import nn
from torch.utils.data import Dataset
from transformers import PreTrainedConfig, PreTrainedTokenizerBase, TrainingArguments, default_data_collator

from hf_muloco.data import PackedDataset, TokenStream
from hf_muloco.diloco.schedule import split_fragments
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.tensors import check_trainable
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.placement import refuse_spread
from hf_muloco.trainer.refusals import refuse

logger = logging.getLogger(__name__)
# `Trainer`'s constructor, or ours, builds something from each of these.
READ_BY_CONSTRUCTOR = (
    "num_workers",
    "num_replicas",
    "run_store",
    "worker_name",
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
