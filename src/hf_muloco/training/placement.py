"""Put the model on its devices, sharded if it can be, with rank 0's weights on every rank."""

import copy
import itertools
import logging
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from accelerate.utils import DynamoBackend, TorchDynamoPlugin
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.compression.packing import as_bytes
from hf_muloco.modeling.model import MuLoCoGemmaPreTrainedModel
from hf_muloco.optim.shards import local_shard
from hf_muloco.sync import Layout, Topology
from hf_muloco.sync.agreement import Agreement
from hf_muloco.sync.buffers import digest
from hf_muloco.sync.gradients import ShardedPass
from hf_muloco.sync.tensors import first_row, plain_name
from hf_muloco.training import sharding
from hf_muloco.training.randomness import reseed
from hf_muloco.training.refusals import refuse
from hf_muloco.training.scope import overridden

logger = logging.getLogger(__name__)


def check_model(model: nn.Module) -> None:
    parameters = dict(model.named_parameters())
    if any(isinstance(parameter, DTensor) for parameter in parameters.values()):
        refuse("a model that is already sharded", "pass it whole, or load it again from save_model's folder")
    if len(set((getattr(model, "hf_device_map", None) or {}).values())) > 1:
        refuse("a model spread by device_map", "launch one process for each device instead")
    if not any(parameter.requires_grad for parameter in parameters.values()):
        raise ValueError("The model has no trainable parameter.")
    on_meta = [parameter.is_meta for parameter in parameters.values()]
    if any(on_meta) and not (all(on_meta) and isinstance(model, MuLoCoGemmaPreTrainedModel)):
        refuse(
            f"{type(model).__name__} on the meta device",
            "only a whole MuLoCoGemma model can be initialised shard by shard",
        )
    owners: dict[int, str] = {}
    for name, parameter in parameters.items():
        if parameter.requires_grad and parameter.data_ptr() and owners.setdefault(parameter.data_ptr(), name) != name:
            reason = "each would get an outer step of its own. Tie them as one Parameter: a.weight = b.weight"
            refuse(f"{owners[parameter.data_ptr()]} and {name} in the same memory", reason)


def fit_layout(layout: Layout, model: nn.Module, args: Any) -> Layout:
    """`layout`, or one in which each rank of a worker is a replica, if the model cannot be sharded."""
    if layout.num_shards == 1 or not (reason := sharding.obstacle(model, args.mixed_precision == "bf16")):
        return layout
    if layout.rank == 0:
        logger.warning("The model cannot be sharded, because %s. It is replicated: every rank holds all of it.", reason)
    return replace(layout, num_replicas=layout.ranks_per_worker)


class Placement:
    """Places a model the first time that it is needed, whichever of train, evaluate and save comes first."""

    def __init__(self, args: Any, topology: Topology, agreement: Agreement) -> None:
        self.args, self.topology, self.agreement = args, topology, agreement
        self.model: nn.Module | None = None
        self.sharded: ShardedPass | None = None
        #: Why some blocks of a sharded model are gathered for a whole pass, if any are.
        self.note: str | None = None

    def place(self, model: Any, seed: int) -> None:
        """Shard `model` in place and give it its starting weights. Every rank calls this together."""
        topology, device, bf16 = self.topology, self.topology.device, self.args.mixed_precision == "bf16"
        if topology.mesh is not None and (reason := sharding.obstacle(model, bf16)):
            refuse(f"a model that was changed so that {reason}", "change it before you make the trainer")
        for parameter in model.parameters():
            if bf16 and parameter.requires_grad:
                parameter.data = parameter.data.float()
            if topology.mesh is not None:
                parameter.data = parameter.data.contiguous()
        template = copy.deepcopy(model) if next(model.parameters()).is_meta else None
        if template is None and topology.worker_group is not None:
            _broadcast(list(itertools.chain(model.parameters(), model.buffers())), topology.worker_group, device)
        self.note = sharding.shard(model, sharding.fsdp_plugin(self.args), topology.mesh, bf16)
        if template is not None:
            _materialise(model, template, topology, seed)
        elif topology.mesh is None:
            model.to(device)
        if topology.peer_group is not None and device.type != "meta":
            shards = [local_shard(tensor) for tensor in itertools.chain(model.parameters(), model.buffers())]
            digests, ranks = self.agreement.gather(digest(shards)), topology.layout.ranks_per_worker
            # Workers that drew or loaded the same weights are spared sending the model over the slow link.
            if digests[ranks:] != digests[:-ranks]:
                _broadcast(shards, topology.peer_group, device)
        self.model, self.sharded = model, None if topology.mesh is None else ShardedPass(model)

    def prepare(self, accelerator: Any) -> None:
        """Compile the placed model, and have Accelerate add autocast. Later calls to `prepare` leave it alone."""
        assert self.model is not None
        plugin = TorchDynamoPlugin(backend=self.args.torch_compile_backend, mode=self.args.torch_compile_mode)
        if plugin.backend != DynamoBackend.NO:
            sharding.compile_blocks(self.model, plugin.to_kwargs())
        # Accelerate would wrap the whole model to compile it, or for training in DistributedDataParallel.
        with overridden(accelerator.state, dynamo_plugin=TorchDynamoPlugin(backend="no")):
            accelerator.prepare_model(self.model, device_placement=False, evaluation_mode=True)


def _broadcast(tensors: list[Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    for tensor in tensors:
        if tensor.numel():
            staged = tensor.detach().to(device).contiguous()
            dist.broadcast(as_bytes(staged), group=group, group_src=0)
            # An expanded view cannot be written to, and is constant.
            if 0 not in tensor.stride() or tensor.numel() == 1:
                tensor.detach().copy_(staged)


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
