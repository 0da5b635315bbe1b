"""Put the model on its devices, sharded if it can be, with rank 0's weights on every rank."""

import copy
import itertools
import logging
import os
from collections.abc import Callable
from dataclasses import replace

import psutil
import torch
import torch.distributed as dist
from accelerate import Accelerator
from accelerate.utils import DynamoBackend, TorchDynamoPlugin
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from transformers import PreTrainedModel

from hf_muloco.compression.base import as_bytes
from hf_muloco.distributed.buffers import copy_from_first_rank, copy_from_first_worker, digest
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.gradients import ShardedPass
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.distributed.randomness import reseed
from hf_muloco.distributed.tensors import first_row, plain_name
from hf_muloco.modeling.compiling import compile_model, why_not_compilable
from hf_muloco.modeling.model import MuLoCoGemmaPreTrainedModel
from hf_muloco.optim.distributed import local_shard
from hf_muloco.trainer import sharding
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.checks import refuse
from hf_muloco.trainer.upstream import overridden

logger = logging.getLogger(__name__)


# Give a sharded model its starting weights, with no rank holding more than its own part of them.

#: By name, what gives each parameter's value. That may be mapped from a file, and then costs only what is read of it.
Values = dict[str, Callable[[], Tensor]]
#: The attribute under which a pretrained model on the meta device keeps its `Values`.
STORED = "_stored_weights"
# Entries that are sent at once, and that stand for a whole tensor.
PIECE, SAMPLE = 2**22, 64


def set_aside(model: nn.Module, upcast: Callable[[Tensor], bool]) -> Values:
    """Put the plain parameters on the meta device, in fp32 where `upcast` says so. Returns their values, unread."""
    named = model.named_parameters()
    values: Values = {plain_name(name): tensor.detach for name, tensor in named if type(tensor) is nn.Parameter}

    def on_meta(parameter: Tensor) -> Tensor:
        if type(parameter) is not nn.Parameter:
            return parameter
        dtype = torch.float32 if upcast(parameter) else parameter.dtype
        return torch.empty(parameter.shape, dtype=dtype, device="meta")

    _replace_parameters(model, on_meta)
    return values


def zero_missing_weights(model: nn.Module) -> None:
    """With FSDP's `cpu_ram_efficient_loading`, weights that the files lack stay on meta on all but the first rank."""
    if len({parameter.is_meta for parameter in model.parameters()}) > 1:
        _replace_parameters(model, lambda each: torch.zeros_like(each, device="cpu") if each.is_meta else each)


def sample_values(tensor: Tensor) -> Tensor:
    """A few entries, which tell a tensor from another without reading it."""
    return torch.atleast_1d(tensor)[:1].flatten()[:SAMPLE].clone()


@torch.no_grad()
def fill_shards(model: nn.Module, values: Values, topology: Topology, from_first_rank: bool) -> None:
    """The reverse of `set_aside`, for this rank's rows: from its own `values`, or from those of the worker's first."""

    def on_device(tensor: Tensor) -> Tensor:
        return torch.empty_like(tensor, device=topology.device) if tensor.is_meta else tensor

    if topology.mesh is None:
        _replace_parameters(model, on_device)
    else:
        # As `to_empty`, which FSDP follows, but the buffers keep their values.
        model._apply(on_device)
    group = topology.worker_group if from_first_rank else None
    for name, parameter in model.named_parameters():
        if (value := values.pop(plain_name(name), None)) is None:
            continue
        whole, target = torch.atleast_1d(value(), local_shard(parameter))
        start = first_row(parameter, topology.layout)
        if group is None:
            target.copy_(whole[start : start + len(target)])
            continue
        rows = max(1, PIECE // max(1, whole.shape[1:].numel()))
        for first in range(0, len(whole) if whole.numel() else 0, rows):
            piece = target.new_empty(whole[first : first + rows].shape)
            if group.rank() == 0:
                piece.copy_(whole[first : first + rows])
            dist.broadcast(as_bytes(piece), group=group, group_src=0)
            own = piece[max(0, start - first) : max(0, start + len(target) - first)]
            target[max(0, first - start) :][: len(own)].copy_(own)


@torch.no_grad()
def initialise(model: PreTrainedModel, template: PreTrainedModel, topology: Topology, seed: int) -> None:
    """Draw one module at a time, whole, and keep this rank's rows. The weights are the same for any layout."""
    model.to_empty(device=topology.device)
    if model.config.tie_word_embeddings and topology.mesh is None:
        model.tie_weights()
    targets = {
        plain_name(name): tensor
        for name, tensor in itertools.chain(model.named_parameters(), model.named_buffers(remove_duplicate=False))
    }
    for prefix, module in template.named_modules():
        if next(module.children(), None) is not None:
            continue
        reseed(seed, prefix, device=topology.device)
        template.initialize_module(module.to_empty(device=topology.device))
        for name, tensor in itertools.chain(module.named_parameters(prefix), module.named_buffers(prefix)):
            if name in targets:
                target = local_shard(targets[name])
                target.copy_(tensor.narrow(0, first_row(targets[name], topology.layout), len(target)))
        module.to_empty(device="meta")


def _replace_parameters(model: nn.Module, make: Callable[[Tensor], Tensor]) -> None:
    """Tied parameters stay tied."""
    made = {parameter: make(parameter) for parameter in model.parameters()}
    changed = {old: nn.Parameter(new, old.requires_grad) for old, new in made.items() if new is not old}
    for module in model.modules():
        for name, parameter in list(module.named_parameters(recurse=False, remove_duplicate=False)):
            if parameter in changed:
                setattr(module, name, changed[parameter])


# A whole gradient that takes this share of a device's memory is held without asking.
SMALL_GRADIENT = 0.025


def check_placeable(model: nn.Module, num_processes: int) -> None:
    """What evaluating and saving need of a model."""
    if any(isinstance(parameter, DTensor) for parameter in model.parameters()):
        refuse("a model that is already sharded", "pass it whole, or load it again from save_model's folder")
    if num_processes > 1:
        refuse_spread(model)
    on_meta = [parameter.is_meta for parameter in model.parameters()]
    has_source = isinstance(model, MuLoCoGemmaPreTrainedModel) or hasattr(model, STORED)
    if any(on_meta) and not (all(on_meta) and has_source) and not is_spread(model):
        refuse(
            f"{type(model).__name__} on the meta device",
            "only a whole MuLoCoGemma model can be initialised shard by shard",
        )


def is_spread(model: nn.Module) -> bool:
    """Whether `device_map` has put it on several devices."""
    return len(set((getattr(model, "hf_device_map", None) or {}).values())) > 1


def refuse_spread(model: nn.Module) -> None:
    if is_spread(model):
        refuse("a model spread by device_map", "leave that out, and launch one process for each device instead")


def fit_layout(layout: Layout, model: nn.Module, args: MuLoCoTrainingArguments, has_own_step: bool) -> Layout:
    """`layout`, or one in which each rank of a worker is a replica, if the model cannot be sharded."""
    if layout.num_shards == 1:
        return layout
    # Such trainers generate, or call the model's parts, and the ranks would then enter different collectives.
    own = has_own_step and "its trainer has a loader and a step of its own"
    if not (reason := own or sharding.obstacle(model, args.mixed_precision == "bf16")):
        return layout
    if layout.rank == 0:
        logger.warning("The model cannot be sharded, because %s. It is replicated: every rank holds all of it.", reason)
    return replace(layout, num_replicas=layout.ranks_per_worker)


def _total_memory(device: torch.device) -> int:
    if device.type == "cpu":
        return psutil.virtual_memory().total // int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    properties = getattr(torch.get_device_module(device), "get_device_properties", None)
    return properties(device).total_memory if properties else 0


class Placement:
    """Places a model the first time that it is needed, whichever of train, evaluate and save comes first."""

    def __init__(self, args: MuLoCoTrainingArguments, topology: Topology, control_group: ControlGroup) -> None:
        self.args = args
        self.topology = topology
        self.control_group = control_group
        self.model: nn.Module | None = None
        self.sharded: ShardedPass | None = None
        #: Why some blocks of a sharded model are gathered for a whole pass, if any are.
        self.note: str | None = None

    def place(self, model: nn.Module, seed: int) -> None:
        """Shard `model` in place and give it its starting weights. Every rank calls this together."""
        topology = self.topology
        device = topology.device
        bf16 = self.args.mixed_precision == "bf16"
        if topology.mesh is not None and (reason := sharding.obstacle(model, bf16)):
            refuse(f"a model that was changed so that {reason}", "change it before you make the trainer")
        values = vars(model).pop(STORED, {})
        # Ranks that have the same files each read their own rows of them.
        samples = [sample_values(value()) for value in values.values()]
        same_files = bool(values) and len(set(self.control_group.gather(digest(samples)))) == 1
        draws = not values and next(model.parameters()).is_meta and not is_spread(model)
        if topology.mesh is not None and not values and not draws:
            values = set_aside(model, upcast=lambda parameter: bf16 and parameter.requires_grad)
        for parameter in model.parameters():
            if bf16 and parameter.requires_grad:
                parameter.data = parameter.data.float()
            if topology.mesh is not None:
                parameter.data = parameter.data.contiguous()
        template = copy.deepcopy(model) if draws else None
        if not draws:
            copy_from_first_rank(itertools.chain(model.parameters(), model.buffers()), topology)
        self.note = sharding.shard(model, sharding.fsdp_plugin(self.args), topology.mesh, bf16)
        if draws:
            initialise(model, template, topology, seed)
        elif values:
            fill_shards(model, values, topology, from_first_rank=not same_files)
        if topology.mesh is None and not is_spread(model):
            model.to(device)
        copy_from_first_worker([*model.parameters(), *model.buffers()], topology, self.control_group)
        self.model = model
        self.sharded = None if topology.mesh is None else ShardedPass(model)

    def reduces_once(self) -> bool:
        """`reduce_once_per_step`, or its default for the placed model. Every rank calls this together."""
        assert self.model is not None
        if self.sharded is None or self.args.reduce_once_per_step is not None:
            return bool(self.args.reduce_once_per_step)
        gradient = 4 * sum(parameter.numel() for parameter in self.model.parameters() if parameter.requires_grad)
        return gradient <= SMALL_GRADIENT * min(self.control_group.gather(_total_memory(self.topology.device)))

    def prepare(self, accelerator: Accelerator) -> None:
        """Compile the placed model, and have Accelerate add autocast. Later calls to `prepare` leave it alone."""
        assert self.model is not None
        plugin = TorchDynamoPlugin(backend=self.args.torch_compile_backend, mode=self.args.torch_compile_mode)
        if plugin.backend != DynamoBackend.NO:
            # Recipes ask for it, and must also run where nothing compiles.
            if reason := why_not_compilable(self.topology.device, plugin.to_kwargs()):
                logger.warning("torch_compile is set, but this machine cannot compile. It trains eagerly: %s", reason)
            else:
                compile_model(self.model, plugin.to_kwargs())
        # Accelerate would wrap the whole model to compile it, or for training in DistributedDataParallel.
        with overridden(accelerator.state, dynamo_plugin=TorchDynamoPlugin(backend="no")):
            accelerator.prepare_model(self.model, device_placement=False, evaluation_mode=True)
        accelerator.placed = self.model
