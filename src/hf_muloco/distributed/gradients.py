"""One gradient for all ranks of a worker, whether its model is sharded or replicated."""

import functools
import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from hf_muloco.distributed.mesh import Topology
from hf_muloco.distributed.tensors import plain_name, tensor_norms
from hf_muloco.optim import local_shard

# Two things that a worker needs of FSDP, and that older releases of PyTorch give only through private names.


def reduce_unused_parameters(model: nn.Module) -> None:
    """Have a rank contribute zeros for a parameter that it has not used, so that all ranks reduce the same tensors."""
    if not (groups := _groups_that_accumulate_apart(model)):
        model.set_reduce_scatter_unused_params(True)  # type: ignore[operator]
    for group in groups:
        group.post_backward = functools.partial(_post_backward_with_zeros, group)


def drop_unfinished_step(model: nn.Module) -> None:
    """Forget a step that an error cut short. FSDP would add what it has accumulated to the next one's gradient."""
    if _states(model)[0]._is_root:
        getattr(model, "reset_iter_state", functools.partial(_reset_iteration, model))()
    for held in (parameter for group in _groups_that_accumulate_apart(model) for parameter in group.fsdp_params):
        held.unsharded_accumulated_grad = None
        if hasattr(held, "_unsharded_param"):
            held._unsharded_param.grad = None


def _states(model: nn.Module) -> list[Any]:
    """The root's comes first. Modules that were sharded together share one."""
    return list(dict.fromkeys(unit._get_fsdp_state() for unit in model.modules() if isinstance(unit, FSDPModule)))


def _groups_that_accumulate_apart(model: nn.Module) -> list[Any]:
    """FSDP's groups of parameters, in the releases that add up micro-batches' gradients in a tensor of their own.

    Those have no switch for unused parameters, or one whose bf16 zeros cannot be reduced beside the fp32 sums. And
    their reset, if they have one, keeps the sums. In later releases this finds nothing.
    """
    groups: list[Any] = []
    for state in _states(model):
        groups += state._fsdp_param_groups if hasattr(state, "_fsdp_param_groups") else [state._fsdp_param_group]
    return [group for group in groups if group and hasattr(group.fsdp_params[0], "to_accumulated_grad_if_needed")]


def _post_backward_with_zeros(group: Any, *unused: object) -> None:
    # FSDP also calls this for groups that have already been reduced, or have taken no part in the pass.
    took_part = group._training_state.name == "PRE_BACKWARD"
    for held in group.fsdp_params if took_part else ():
        parameter = held._unsharded_param
        # This runs after every micro-batch, so the zeros reach the last one in the type of the other gradients.
        if parameter.requires_grad and parameter.grad is None and held.unsharded_accumulated_grad is None:
            parameter.grad = torch.zeros_like(parameter)
    type(group).post_backward(group, *unused)


def _reset_iteration(model: nn.Module) -> None:
    """What `reset_iter_state` does from PyTorch 2.13 on."""
    states = _states(model)
    idle = type(states[0]._training_state).IDLE
    if states[0]._device.type != "cpu":
        # FSDP's own streams may still be writing to the buffers that are let go here.
        torch.accelerator.synchronize()
    for group in _groups_that_accumulate_apart(model):
        group._all_gather_result = group._partial_reduce_output = None
        group._post_forward_indices.clear()
        group._training_state = idle
        group._to_sharded()
    for state in states:
        state._modules_to_run_forward.clear()
        state._training_state = idle
    states[0]._comm_ctx.post_forward_order.clear()
    states[0]._state_ctx.iter_forward_root = None
    states[0]._state_ctx.post_backward_final_callback_queued = False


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
        for prefix, unit in (named for named in model.named_modules() if isinstance(named[1], FSDPModule)):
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
                f"num_replicas={layout.ranks_per_worker} to keep the model whole on every rank. If it skips them at "
                "random, give the module that runs them an attribute `layerdrop` above 0, and it stays sharded."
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
