"""Two things that a worker needs of FSDP, and that older releases of PyTorch give only through private names."""

import functools
from typing import Any

import torch
from torch import nn
from torch.distributed.fsdp import FSDPModule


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
    for held in (each for group in _groups_that_accumulate_apart(model) for each in group.fsdp_params):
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
