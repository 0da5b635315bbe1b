"""A model's tensors by name, and where this rank's shard of each lies in the whole."""

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from hf_muloco.distributed.layout import Layout
from hf_muloco.optim.shards import local_shard, shard_bounds

WRAPPER_NAMES = ("_checkpoint_wrapped_module.", "_orig_mod.")


def plain_name(name: str) -> str:
    """A tensor's name without the wrappers that checkpointing and compiling add."""
    for wrapper in WRAPPER_NAMES:
        name = name.replace(wrapper, "")
    return name


def first_row(tensor: Tensor, layout: Layout) -> int:
    """Where this rank's shard of `tensor` starts."""
    return shard_bounds(len(tensor), layout.num_shards, layout.shard)[0] if isinstance(tensor, DTensor) else 0


def whole(tensor: Tensor, local: Tensor | None = None) -> Tensor:
    """All of `tensor`, or of the tensor sharded like it whose shard here is `local`. Collective within the worker."""
    if not isinstance(tensor, DTensor):
        return tensor.detach() if local is None else local
    return sharded_like(tensor, local_shard(tensor) if local is None else local.to(tensor.device)).full_tensor()


def sharded_like(tensor: DTensor, local: Tensor) -> DTensor:
    """`local` as this rank's shard of a tensor that is sharded like `tensor`. It shares `local`'s memory."""
    return DTensor.from_local(local, tensor.device_mesh, tensor.placements, shape=tensor.shape, stride=tensor.stride())


def reshard(model: nn.Module) -> None:
    """Drop gathered weights. FSDP keeps some after a forward pass, and would use them again though stale."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def tensor_norms(tensors: list[Tensor], device: torch.device) -> Tensor:
    if not tensors:
        return torch.zeros(0, device=device)
    # PyTorch's norm can compute in a wider type than its input's, but not in a narrower one.
    return torch.stack(torch._foreach_norm([t.float() if t.itemsize > 4 else t for t in tensors], 2, torch.float32))


def squared_norm(tensors: list[Tensor], device: torch.device) -> Tensor:
    """Of all `tensors` together."""
    return tensor_norms(tensors, device).square().sum()


def trained_parameters(model: nn.Module) -> dict[str, Tensor]:
    return {plain_name(name): each for name, each in model.named_parameters() if each.requires_grad}


def check_trainable(model: nn.Module) -> None:
    if not (trainable := trained_parameters(model)):
        raise ValueError("The model has no trainable parameter.")
    owners: dict[int, str] = {}
    for name, parameter in trainable.items():
        if not parameter.is_floating_point():
            raise ValueError(f"{name} is of type {parameter.dtype}. Only real floating-point weights can be averaged.")
        address = 0 if isinstance(parameter, DTensor) else parameter.data_ptr()
        if address and owners.setdefault(address, name) != name:
            raise ValueError(
                f"The model has {owners[address]} and {name} in the same memory, and each would get an outer step of "
                "its own. Tie them as one Parameter: a.weight = b.weight."
            )
