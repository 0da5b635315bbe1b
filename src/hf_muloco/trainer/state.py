"""`Trainer`'s own state and scheduler, on their way into a checkpoint and back."""

import json
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from transformers import PreTrainedModel, Trainer, TrainerState
from transformers.dynamic_module_utils import custom_object_save
from transformers.trainer_callback import ExportableState

from hf_muloco.checkpoint.checkpointer import ARGUMENTS_NAME
from hf_muloco.checkpoint.manifest import STATE_NAME
from hf_muloco.checkpoint.models import BASE_NAME, base_of, has_adapter, write_generation_config
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments


def best_step(state: TrainerState) -> int | None:
    """The step of the best evaluation that also has a checkpoint."""
    path = state.best_model_checkpoint
    return None if path is None else int(path.rsplit("-", 1)[1])


def export_callbacks(state: TrainerState, callbacks: Iterable[Any]) -> None:
    by_name: dict[str, list[Any]] = {}
    for callback in callbacks:
        if isinstance(callback, ExportableState):
            by_name.setdefault(type(callback).__name__, []).append(callback.state())
    state.stateful_callbacks.update({name: own if len(own) > 1 else own[0] for name, own in by_name.items()})


def write_tokenizer_and_arguments(folder: Path, trainer: Trainer) -> None:
    args, tokenizer = trainer.args, trainer.processing_class
    tokenizer = getattr(trainer.data_collator, "tokenizer", None) if tokenizer is None else tokenizer
    if tokenizer is not None:
        tokenizer.save_pretrained(folder)
    # `to_dict` masks tokens. `Trainer` would pickle the arguments, the Hub token among them.
    (folder / ARGUMENTS_NAME).write_text(json.dumps(args.to_dict(), indent=2, default=str), "utf-8")


def write_config(folder: Path, model: PreTrainedModel) -> None:
    # With a config beside it, `from_pretrained` would not look for an adapter's base model.
    if isinstance(model, PreTrainedModel) and not has_adapter(model):
        model.config.architectures = [type(model).__name__.removeprefix("FSDP")]
        model.config.dtype = model.dtype
        if model.is_remote_code():
            custom_object_save(model, folder, config=model.config)
        model.config.save_pretrained(folder)
    if isinstance(base := base_of(model), PreTrainedModel):
        write_generation_config(base, folder)


def write_base(folder: Path, model: nn.Module, described: Mapping[str, Any] | None) -> None:
    """Beside an adapter: what `describe_base` has given on the first rank, and how the trained model generates."""
    if described:
        (folder / BASE_NAME).write_text(json.dumps(described), "utf-8")
        write_generation_config(base_of(model), folder)


def relocate(state: TrainerState, args: MuLoCoTrainingArguments, folder: Path, control_group: ControlGroup) -> None:
    """A resumed state has its writer's intervals and paths."""
    state.compute_steps(args, state.max_steps)
    saved = TrainerState.load_from_json(str(folder / STATE_NAME))
    best = saved.best_model_checkpoint
    places = [] if best is None else [folder.with_name(Path(best).name), Path(best)]
    found = next((str(place) for place in places if place.is_dir()), None)
    state.best_model_checkpoint = found if all(control_group.gather(found)) else None
    state.num_train_epochs = state.num_train_epochs or saved.num_train_epochs


def restore_schedule(scheduler: LRScheduler, optimizer: Optimizer, saved: Mapping[str, Any], step: int) -> None:
    if isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
        # A function of the step: computed anew, it follows a changed peak rate or length.
        rates = [base * factor(step) for base, factor in zip(scheduler.base_lrs, scheduler.lr_lambdas, strict=True)]
        scheduler.last_epoch = step
        scheduler._last_lr = rates
    else:
        scheduler.load_state_dict(dict(saved))
    for group, rate in zip(optimizer.param_groups, scheduler.get_last_lr(), strict=True):
        group["lr"] = rate


def move_schedule(scheduler: LRScheduler, optimizer: Optimizer, before: int, after: int) -> None:
    """From one step to another, as if the steps between had been taken."""
    if isinstance(scheduler, torch.optim.lr_scheduler.LambdaLR):
        restore_schedule(scheduler, optimizer, {}, after)
        return
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Detected call of `lr_scheduler.step")
        for _ in range(after - scheduler.last_epoch if hasattr(scheduler, "last_epoch") else after - before):
            scheduler.step()
