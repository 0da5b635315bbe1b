"""A model's tensors by name, and where this rank's shard of each lies in the whole."""

from torch import Tensor
from torch.distributed.tensor import DTensor

from hf_muloco.optim.shards import local_shard, shard_bounds
from hf_muloco.sync.layout import Layout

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
    local = local_shard(tensor) if local is None else local.to(tensor.device)
    sharded = DTensor.from_local(
        local, tensor.device_mesh, tensor.placements, shape=tensor.shape, stride=tensor.stride()
    )
    return sharded.full_tensor()
