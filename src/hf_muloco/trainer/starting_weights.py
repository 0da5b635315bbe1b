"""Give a sharded model its starting weights, with no rank holding more than its own part of them."""

import itertools
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn
from transformers import PreTrainedModel

from hf_muloco.compression.packing import as_bytes
from hf_muloco.distributed.randomness import reseed
from hf_muloco.distributed.tensors import first_row, plain_name
from hf_muloco.distributed.topology import Topology
from hf_muloco.optim.shards import local_shard

#: By name, what gives each parameter's value. That may be mapped from a file, and then costs only what is read of it.
Values = dict[str, Callable[[], Tensor]]
#: The attribute under which a pretrained model on the meta device keeps its `Values`.
STORED = "_stored_weights"
# Entries that are sent at once, and that stand for a whole tensor.
PIECE, SAMPLE = 2**22, 64


def set_aside(model: nn.Module, upcast: Callable[[Tensor], bool]) -> Values:
    """Put the plain parameters on the meta device, in fp32 where `upcast` says so. Returns their values, unread."""
    named = model.named_parameters()
    values: Values = {plain_name(name): each.detach for name, each in named if type(each) is nn.Parameter}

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


def sample(tensor: Tensor) -> Tensor:
    """A few entries, which tell a tensor from another without reading it."""
    return torch.atleast_1d(tensor)[:1].flatten()[:SAMPLE].clone()


@torch.no_grad()
def fill(model: nn.Module, values: Values, topology: Topology, from_first_rank: bool) -> None:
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
