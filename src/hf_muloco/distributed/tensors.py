"""A model's tensors by name, this rank's shard of each, and the form in which they are saved."""

import json
import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from typing import Any, TypedDict

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor

from hf_muloco.distributed.mesh import Layout
from hf_muloco.optim.distributed import Sharding, local_shard, shard_bounds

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
    sharding, shard = Sharding.of(tensor), local_shard(tensor) if local is None else local.to(tensor.device)
    if sharding.shard_group is None:
        return shard
    # DTensor's `full_tensor` crashes the process when gloo carries tensors of a GPU.
    count, length, rows = sharding.shard_group.size(), tensor.shape[sharding.dim], shard.movedim(sharding.dim, 0)
    padded = rows.new_zeros(-(-length // count), *rows.shape[1:])
    padded[: len(rows)] = rows
    gathered = padded.new_empty(count, *padded.shape)
    dist.all_gather(list(gathered), padded, sharding.shard_group)
    return gathered.flatten(0, 1)[:length].movedim(0, sharding.dim)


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
    return {plain_name(name): parameter for name, parameter in model.named_parameters() if parameter.requires_grad}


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


# The form in which a run's parts save their state: tensors by name, and plain values.

Tensors = Mapping[str, Tensor]
#: An optimizer's `state`. PyTorch lets an optimizer keep anything in it.
OptimizerState = MutableMapping[Tensor, dict[str, Any]]


class StateDict(TypedDict):
    """One rank's part of a run's state. Of a sharded tensor it holds this rank's rows."""

    #: The tensors that are the same on every worker.
    shared: Tensors
    #: The tensors of each worker that this rank computes for, by the worker's number.
    workers: Mapping[int, Tensors]
    #: All that is not a tensor, as JSON can hold it.
    values: Mapping[str, Any]


def state_of(
    shared: Tensors | None = None, workers: Mapping[int, Tensors] | None = None, /, **values: object
) -> StateDict:
    return {"shared": {} if shared is None else shared, "workers": workers or {}, "values": values}


def merge_states(*states: StateDict) -> StateDict:
    shared: dict[str, Tensor] = {}
    workers: dict[int, dict[str, Tensor]] = {}
    values: dict[str, object] = {}
    for state in states:
        shared |= state["shared"]
        values |= state["values"]
        for worker, tensors in state["workers"].items():
            workers.setdefault(worker, {}).update(tensors)
    return state_of(shared, workers, **values)


def copy_to_host(state: StateDict) -> StateDict:
    def copy(tensors: Tensors) -> Tensors:
        return {name: tensor.to("cpu", copy=True) for name, tensor in tensors.items()}

    workers = {worker: copy(tensors) for worker, tensors in state["workers"].items()}
    return state_of(copy(state["shared"]), workers, **state["values"])


class StoredTensors(Mapping[str, Tensor]):
    """Tensors on disk, which may have been sharded otherwise. Any rows can be read without the others."""

    @abstractmethod
    def read_into(self, target: Tensor, key: str, first_row: int = 0) -> None: ...

    @abstractmethod
    def dtype_of(self, key: str) -> torch.dtype: ...


class TensorNames:
    """Names tensors that are shaped and sharded like the trained `parameters`, as `kind/parameter`, and loads them."""

    def __init__(self, parameters: Tensors, layout: Layout) -> None:
        self.names = list(parameters)
        self._first_rows = {name: first_row(parameter, layout) for name, parameter in parameters.items()}
        #: For each parameter, the entries of the whole tensor that come before this rank's shard.
        self.offsets = [
            self._first_rows[name] * math.prod(parameter.shape[1:]) for name, parameter in parameters.items()
        ]

    def name(self, kind: str, tensors: Sequence[Tensor], indices: Iterable[int] | None = None) -> dict[str, Tensor]:
        """`tensors` has one for each parameter, or for each of those at `indices`."""
        names = self.names if indices is None else [self.names[index] for index in indices]
        return {f"{kind}/{name}": tensor for name, tensor in zip(names, tensors, strict=True)}

    def load(self, saved: Tensors, kind: str, targets: Sequence[Tensor], indices: Iterable[int] | None = None) -> None:
        """The reverse of `name`."""
        for key, target in self.name(kind, targets, indices).items():
            if isinstance(saved, StoredTensors):
                saved.read_into(target, key, self._first_rows[key.removeprefix(f"{kind}/")])
            else:
                target.copy_(saved[key])

    def name_optimizer_state(self, state: OptimizerState, owners: Sequence[Tensor]) -> dict[str, Tensor]:
        """`owners` are the optimizer's tensors, one for each parameter."""
        tensors = {}
        for name, owner in zip(self.names, owners, strict=True):
            for key, value in state.get(owner, {}).items():
                if isinstance(value, Tensor):
                    kind = "inner" if value.shape == owner.shape and key != "step" else "scalar"
                    tensors[f"{kind}/{key}/{name}"] = local_shard(value)
                else:
                    tensors[f"plain/{key}/{name}"] = _as_json_bytes(key, value)
        return tensors

    def load_optimizer_state(self, saved: Tensors, optimizer: torch.optim.Optimizer, owners: Sequence[Tensor]) -> None:
        """The reverse of `name_optimizer_state`."""
        indices = {name: index for index, name in enumerate(self.names)}
        counts_on_device = any(group.get("fused") or group.get("capturable") for group in optimizer.param_groups)
        for stored in (key for key in saved if key.startswith(("inner/", "scalar/", "plain/"))):
            kind, key, name = stored.split("/", 2)
            owner = owners[indices[name]]
            state = optimizer.state[owner]
            if kind == "plain":
                state[key] = json.loads(saved[stored].cpu().numpy().tobytes())
            elif kind == "scalar":
                device = "cpu" if key == "step" and not counts_on_device else owner.device
                state[key] = saved[stored].to(device, copy=True)
            else:
                dtype = saved.dtype_of(stored) if isinstance(saved, StoredTensors) else saved[stored].dtype
                state[key] = torch.zeros_like(owner, dtype=dtype)
                self.load(saved, f"inner/{key}", [local_shard(state[key])], [indices[name]])


class StateError(ValueError):
    """A part's state cannot be saved."""


def _as_json_bytes(key: str, value: object) -> Tensor:
    """An optimizer may keep plain values, as Adafactor keeps its step."""
    try:
        return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
    except TypeError:
        kind = type(value).__name__
        raise StateError(f"the optimizer's {key!r} is a {kind}, which is neither a tensor nor JSON") from None
