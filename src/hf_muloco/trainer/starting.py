"""Bring a run to its first step, from the start or from a checkpoint, and say what it will do."""

import copy
import logging
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor
from tqdm.auto import tqdm
from transformers import Trainer

from hf_muloco.checkpoint.checkpointer import Checkpoint, Checkpointer
from hf_muloco.data import PackedDataset, TokenStream
from hf_muloco.data.loader import TrainLoader
from hf_muloco.diloco.core import DiLoCo
from hf_muloco.diloco.launch import Launch
from hf_muloco.diloco.workers import HostedWorkers
from hf_muloco.distributed.gradients import ShardedPass
from hf_muloco.evaluation.evaluator import Evaluator
from hf_muloco.modeling import MuLoCoGemmaForCausalLM
from hf_muloco.modeling.boundaries import joining_warning, joins_documents
from hf_muloco.optim import Muon
from hf_muloco.trainer import resuming
from hf_muloco.trainer import state as trainer_state
from hf_muloco.trainer.checks import warn_of_small_rate
from hf_muloco.trainer.meter import count_tokens
from hf_muloco.trainer.resuming import Seeds
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.summary import describe_run

logger = logging.getLogger(__name__)


@dataclass
class Opening:
    """How a run has begun."""

    #: Lines for the summary, by label.
    notes: dict[str, list[str]] = field(default_factory=dict)
    #: The inner steps over which the learning rate rises.
    warm_up: int = 0


def make_run(trainer: Trainer, launch: Launch, sharded: ShardedPass | None) -> Run:
    """Call it once `Trainer` has made the optimizer. In an open run, it takes a seat."""
    args = trainer.args
    model = trainer.model
    optimizer = trainer.optimizer.optimizer
    if not args.has_outer_step:
        return Run(HostedWorkers(model, optimizer, launch.topology), None, launch, sharded, args.max_nonfinite_steps)
    config = args.diloco_config()
    diloco = DiLoCo(model, optimizer, config, trainer.create_outer_optimizer, timeout=args.ddp_timeout, launch=launch)
    return Run(diloco.workers, diloco, launch, sharded, args.max_nonfinite_steps)


def open_fixed_run(
    trainer: Trainer,
    run: Run,
    loader: TrainLoader,
    seeds: Seeds,
    evaluator: Evaluator,
    checkpointer: Checkpointer,
    start: Checkpoint | None,
) -> Opening:
    """Restore `start`, if there is one, and open the data."""
    args, control_group = trainer.args, run.control_group
    if start is None:
        return Opening({"Data": loader.start(control_group, None, same_batch=True)})
    saved = start.manifest.run
    with control_group.raise_on_all_ranks():
        of_data = resuming.check_data(trainer, loader, seeds, start)
        resumed = resuming.restore_run(run, checkpointer, start, args) + of_data
        resuming.restore_trainer(trainer, evaluator, start.manifest, run.weights_step)
    trainer_state.relocate(trainer.state, args, start.folder, control_group)
    same_batch = saved["global_batch_size"] == trainer.get_total_train_batch_size(args)
    reading = loader.start(control_group, None if args.ignore_data_skip else saved, same_batch)
    return Opening({"Data": reading, "Resuming": resumed})


def print_summary(trainer: Trainer, run: Run, loader: TrainLoader, notes: Mapping[str, list[str]]) -> None:
    """After `on_train_begin`, in which callbacks may have frozen weights."""
    args, optimizer = trainer.args, run.workers.optimizer
    if not trainer.is_world_process_zero():
        return
    if isinstance(optimizer, Muon):
        warn_of_small_rate(args)
    if args.log_level not in ("error", "critical"):
        tokens = count_tokens(run.model, loader.first_batch())
        lines = [(label, note) for label, own in notes.items() for note in own]
        outer = run.outer.optimizer.optimizer if run.outer and run.outer.optimizer else None
        # A progress bar is on the screen by now, and this writes above it.
        args = copy.copy(args)
        amended = run.diloco.exchange.amended if run.diloco else {}
        vars(args).update({name: value for name, value in amended.items() if name in args.__dataclass_fields__})
        tqdm.write(describe_run(run.model, args, run.layout, trainer.state.max_steps, tokens, lines, optimizer, outer))
        sys.stdout.flush()


def warn_of_joined_documents(trainer: Trainer, run: Run, loader: TrainLoader) -> None:
    model, batch = trainer.model, loader.first_batch()
    if not trainer.shifts_labels or isinstance(model, MuLoCoGemmaForCausalLM):
        return
    positions = batch.get("position_ids") if isinstance(batch, Mapping) else None
    restarts = isinstance(positions, Tensor) and positions.ndim == 2 and bool((positions[:, 1:] == 0).any())
    packed = isinstance(loader.dataset, TokenStream | PackedDataset) or restarts
    if not any(run.control_group.gather(packed)):
        return
    with run.global_weights():
        try:
            joins = joins_documents(model, run.topology.device, trainer.args.mixed_precision == "bf16")
            message = joins and joining_warning(model)
        except (TypeError, ValueError, AttributeError) as error:
            # The model needs more inputs than tokens, or gives no logits.
            message = f"Whether the model keeps packed documents apart could not be checked: {error}"
    if message and trainer.is_world_process_zero():
        logger.warning(message)
