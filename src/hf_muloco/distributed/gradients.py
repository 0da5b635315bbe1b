"""One gradient for all ranks of a worker, whether its model is sharded or replicated."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from hf_muloco.distributed.tensors import plain_name, tensor_norms
from hf_muloco.distributed.topology import Topology
from hf_muloco.optim import local_shard

PATH_BITS = 16
# Replicas average their gradients in pieces of about this many entries.
BUCKET_ELEMENTS = 2**23


class ShardedPass:
    """What a step did with a sharded model: which blocks ran, in what order, and which parameters got a gradient.

    FSDP gives an unused parameter a gradient of zeros, since another rank may have used it. If none has, it must
    get no step at all, or momentum and weight decay would move it.
    """

    def __init__(self, model: nn.Module) -> None:
        self.path = 0
        self._watched: set[str] = set()
        self._used: set[str] = set()
        names = {parameter: plain_name(name) for name, parameter in model.named_parameters()}
        for prefix, unit in (each for each in model.named_modules() if isinstance(each[1], FSDPModule)):
            places = [(module, key, names[parameter]) for module, key, parameter in _own_parameters(unit)]
            unit.register_forward_pre_hook(self._hook(prefix.encode(), places))

    def reset(self) -> None:
        self.path = 0
        self._used.clear()

    def may_have_used(self, name: str) -> bool:
        return name in self._used or name not in self._watched

    def _hook(self, prefix: bytes, places: list[tuple[nn.Module, str, str]]) -> Callable[..., None]:
        # A model without repeated blocks is compiled with its hooks.
        @torch.compiler.disable
        def note(*_: object) -> None:
            self.path = zlib.crc32(prefix, self.path)
            for module, key, name in places:
                # Only now does the module hold the gathered parameter, which is the one that gets the gradient.
                if name not in self._watched and (gathered := getattr(module, key)).requires_grad:
                    gathered.register_post_accumulate_grad_hook(lambda _, name=name: self._used.add(name))
                    self._watched.add(name)

        return note


def _own_parameters(module: nn.Module) -> Iterator[tuple[nn.Module, str, nn.Parameter]]:
    yield from ((module, key, parameter) for key, parameter in module.named_parameters(recurse=False))
    for child in module.children():
        if not isinstance(child, FSDPModule):
            yield from _own_parameters(child)


class WorkerGradient:
    """The gradient of `parameters`, as all ranks of the worker see it together."""

    def __init__(self, parameters: Mapping[str, Tensor], topology: Topology, sharded: ShardedPass | None) -> None:
        self.parameters = parameters
        self.topology = topology
        self.sharded = sharded

    def reduce(self, flags: Sequence[bool]) -> tuple[float, list[float]]:
        """Leave the mean over the ranks in `grad`. Returns its norm, and how many ranks raised each of `flags`."""
        layout, several = self.topology.layout, self.topology.worker_group is not None
        live = {name: parameter for name, parameter in self.parameters.items() if parameter.requires_grad}
        for name in self.parameters.keys() - live.keys():
            self.parameters[name].grad = None
        used = [
            parameter.grad is not None and (self.sharded is None or self.sharded.may_have_used(name))
            for name, parameter in (live.items() if several else ())
        ]
        if several and self.sharded is None:
            _average(list(live.values()), self.topology)
        path = [self.sharded.path >> bit & 1 for bit in range(PATH_BITS)] if self.sharded else []
        present = [parameter.grad is not None for parameter in live.values()]
        norms = tensor_norms(self.shards(), self.topology.device)
        counts = norms.new_tensor([*flags, *path, *used])
        each = norms.new_zeros(len(used))
        if several:
            each[torch.tensor([place for place, found in enumerate(present) if found], dtype=torch.int64)] = norms
        # The one wait for the device in an inner step.
        square, *totals = self.topology.sum_in_worker(torch.cat([norms.square().sum()[None], counts, each])).tolist()
        heard, totals = totals[: len(flags)], totals[len(flags) :]
        if any(count not in (0, layout.ranks_per_worker) for count in totals[: len(path)]):
            raise RuntimeError(
                "The ranks of this worker ran different blocks of the model, and so gathered each other's weights. Set "
                f"num_replicas={layout.ranks_per_worker} to keep the model whole on every rank."
            )
        uses, sizes = totals[len(path) :][: len(used)], totals[len(path) + len(used) :]
        for parameter, count, size in zip(live.values(), uses, sizes, strict=several):
            if not count and not size:
                parameter.grad = None
        return math.sqrt(square / layout.num_replicas), heard

    def shards(self) -> list[Tensor]:
        return [local_shard(parameter.grad) for parameter in self.parameters.values() if parameter.grad is not None]

    def drop(self) -> None:
        for parameter in self.parameters.values():
            parameter.grad = None


def _average(parameters: list[Tensor], topology: Topology) -> None:
    """Over the replicas of a model that is not sharded. A rank that did not use a parameter adds zeros."""
    buckets: dict[tuple[torch.dtype, int], list[Tensor]] = defaultdict(list)
    position = 0
    for parameter in parameters:
        assert not isinstance(parameter, DTensor)
        parameter.grad = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad.to_dense()
        buckets[parameter.dtype, position // BUCKET_ELEMENTS].append(parameter.grad)
        position += parameter.numel()
    for gradients in buckets.values():
        flat = torch.cat([gradient.reshape(-1) for gradient in gradients]).div_(topology.layout.ranks_per_worker)
        dist.all_reduce(flat, group=topology.worker_group)
        means = flat.split([gradient.numel() for gradient in gradients])
        torch._foreach_copy_(gradients, [mean.view(g.shape) for mean, g in zip(means, gradients, strict=True)])
