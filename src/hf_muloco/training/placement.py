"""Put the model on its devices, sharded, with rank 0's weights on every rank."""

import copy
import hashlib
import itertools
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.compression.packing import as_bytes
from hf_muloco.modeling.model import MuLoCoGemmaPreTrainedModel
from hf_muloco.optim.shards import local_shard, shard_bounds
from hf_muloco.sync import Layout, Topology
from hf_muloco.sync.agreement import Agreement
from hf_muloco.training import adapter
from hf_muloco.training.randomness import reseed
from hf_muloco.training.refusals import refuse

WRAPPER_NAMES = ("_checkpoint_wrapped_module.", "_orig_mod.")


def plain_name(name: str) -> str:
    """A tensor's name without the wrappers that checkpointing and compiling add."""
    for wrapper in WRAPPER_NAMES:
        name = name.replace(wrapper, "")
    return name


def first_row(tensor: Tensor, layout: Layout) -> int:
    """Where this rank's shard of `tensor` starts."""
    return shard_bounds(len(tensor), layout.num_shards, layout.shard)[0] if isinstance(tensor, DTensor) else 0


def check_model(model: nn.Module) -> None:
    parameters = list(model.parameters())
    if any(isinstance(parameter, DTensor) for parameter in parameters):
        refuse("a model that is already sharded", "pass it whole, or load it again from save_model's folder")
    if len(set((getattr(model, "hf_device_map", None) or {}).values())) > 1:
        refuse("a model spread by device_map", "launch one process for each device instead")
    if not any(parameter.requires_grad for parameter in parameters):
        raise ValueError("The model has no trainable parameter.")
    on_meta = [parameter.is_meta for parameter in parameters]
    if any(on_meta) and not (all(on_meta) and isinstance(model, MuLoCoGemmaPreTrainedModel)):
        refuse(
            f"{type(model).__name__} on the meta device", "only a whole MuLoCoGemma model can be drawn shard by shard"
        )


def place_model(model: nn.Module, args: Any, plugin: Any, topology: Topology, agreement: Agreement, seed: int) -> None:
    """Shard `model` in place and give it its starting weights. Every rank calls this together."""
    device = topology.device
    if args.mixed_precision == "bf16":
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter.data = parameter.data.float()
    template = copy.deepcopy(model) if next(model.parameters()).is_meta else None
    if template is None and topology.worker_group is not None:
        _broadcast(list(itertools.chain(model.parameters(), model.buffers())), topology.worker_group, device)
    adapter.shard(model, plugin, topology.mesh, device)
    if template is not None:
        _materialise(model, template, topology, seed)
    elif topology.mesh is None:
        model.to(device)
    if topology.mesh is not None and args.ddp_find_unused_parameters:
        model.set_reduce_scatter_unused_params(True)  # type: ignore[operator]
    if topology.peer_group is not None and device.type != "meta":
        shards = [local_shard(tensor) for tensor in itertools.chain(model.parameters(), model.buffers())]
        digests, ranks = agreement.gather(_digest(shards)), topology.layout.ranks_per_worker
        # Workers that drew or loaded the same weights are spared sending the model over the slow link.
        if digests[ranks:] != digests[:-ranks]:
            _broadcast(shards, topology.peer_group, device)


def _broadcast(tensors: list[Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    for tensor in tensors:
        if tensor.numel():
            staged = tensor.detach().to(device).contiguous()
            dist.broadcast(as_bytes(staged), group=group, group_src=0)
            tensor.detach().copy_(staged)


def _digest(tensors: list[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(as_bytes(tensor).cpu().numpy().data)
    return digest.hexdigest()


@torch.no_grad()
def _materialise(model: Any, template: Any, topology: Topology, seed: int) -> None:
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
