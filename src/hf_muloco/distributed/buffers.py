"""Keep a model's buffers and starting weights alike between ranks and workers."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import safetensors.torch
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from hf_muloco.compression.base import as_bytes
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Topology
from hf_muloco.distributed.tensors import plain_name
from hf_muloco.distributed.transport import Transport, finish_queued
from hf_muloco.optim import local_shard

# A model's buffers, which it may change in place or replace, and keeping them in step between ranks.

Named = dict[str, Tensor]


@dataclass
class BufferState:
    """Every buffer of a model at one moment, by module."""

    tensors: dict[nn.Module, dict[str, Tensor | None]]
    #: The numbers beside a buffer that is not saved. Such a buffer is often a cache, and one of them its length.
    numbers: dict[nn.Module, dict[str, float]]


class ModelBuffers:
    """Looks each buffer up anew, because a reference to one goes stale when the model assigns to it."""

    def __init__(self, model: nn.Module) -> None:
        self.modules = {module: plain_name(f"{name}.").lstrip(".") for name, module in model.named_modules()}
        self._quantized = getattr(model, "is_quantized", False)

    def capture(self, copy: bool = False) -> BufferState:
        tensors = {module: dict(module._buffers) for module in self.modules if module._buffers}
        if copy:
            changing = {
                id(buffer): buffer for own in tensors.values() for buffer in own.values() if self._may_change(buffer)
            }
            copies = {key: buffer.detach().clone() for key, buffer in changing.items() if buffer is not None}
            tensors = {module: {n: copies.get(id(b), b) for n, b in own.items()} for module, own in tensors.items()}
        numbers = {
            module: {name: value for name, value in vars(module).items() if type(value) in (int, float)}
            for module in tensors
            if module._non_persistent_buffers_set
        }
        return BufferState(tensors, numbers)

    def install(self, state: BufferState) -> None:
        for module in self.modules:
            if module._buffers or module in state.tensors:
                caches = {n: b for n, b in module._buffers.items() if n in module._non_persistent_buffers_set}
                module._buffers.clear()
                module._buffers.update(caches | state.tensors.get(module, {}))
        for module, numbers in state.numbers.items():
            vars(module).update(numbers)

    def stored(self) -> Named:
        """The buffers that a checkpoint holds, each once."""
        unique: dict[int, tuple[str, Tensor]] = {}
        for name, module, key in self._persistent():
            if (buffer := module._buffers[key]) is not None and self._may_change(buffer):
                unique.setdefault(id(buffer), (name, buffer.detach()))
        return dict(unique.values())

    def pick(self, saved: Mapping[str, Tensor], prefix: str) -> Named:
        """Copies of the buffers that `saved` has under `prefix`, also of those that are still None in the model."""
        return {name: saved[prefix + name].clone() for name, _, _ in self._persistent() if prefix + name in saved}

    def assign(self, values: Mapping[str, Tensor], device: torch.device) -> None:
        for name, module, key in self._persistent():
            if (value := values.get(name)) is None:
                continue
            buffer = module._buffers[key]
            if buffer is not None and (buffer.shape, buffer.dtype) == (value.shape, value.dtype):
                # An expanded view cannot be written to, and is constant.
                if 0 not in buffer.stride() or buffer.numel() == 1:
                    buffer.detach().copy_(value)
            else:
                module._buffers[key] = value.to(device, copy=True)

    def _persistent(self) -> Iterator[tuple[str, nn.Module, str]]:
        for module, prefix in self.modules.items():
            for key in list(module._buffers):
                if key not in module._non_persistent_buffers_set:
                    yield prefix + key, module, key

    def _may_change(self, buffer: Tensor | None) -> bool:
        """Quantised weights are buffers too, but constant, and too large to copy."""
        return buffer is not None and not buffer.is_sparse and not (self._quantized and buffer.ndim >= 2)


def from_first_rank(buffers: Named, topology: Topology) -> Named:
    """The buffers of this worker's first rank, as `DistributedDataParallel` would hand them out."""
    flat = _flatten(buffers, topology.device)
    dist.broadcast(flat, group=topology.worker_group, group_src=0)
    return _unflatten(flat, buffers)


def from_first_worker(buffers: Named, topology: Topology, control_group: ControlGroup) -> Named:
    """The first worker's buffers. Every rank calls this. Only those that differ cross the slow link."""
    if topology.peer_group is None:
        return buffers
    host = _unflatten(_flatten(buffers, topology.device).cpu(), buffers)
    first, *others = control_group.gather({name: digest([tensor]) for name, tensor in host.items()})
    differing = [name for name in first if any(other.get(name) != first[name] for other in others)]
    if not differing:
        return buffers
    # They are sent as a safetensors file, because their shapes need not be this worker's.
    content = safetensors.torch.save({name: host[name] for name in differing if name in host})
    size = control_group.gather(len(content))[0]
    staged = torch.frombuffer(bytearray(content[:size].ljust(size)), dtype=torch.uint8).to(topology.device)
    dist.broadcast(staged, group=topology.peer_group, group_src=0)
    return buffers | safetensors.torch.load(staged.cpu().numpy().tobytes())


def average(hosted: Sequence[Named], transport: Transport, device: torch.device) -> Named:
    """The mean of the floating-point buffers over the workers, bit-identical on all. Non-finite values are left out."""
    floats = [{name: buffer for name, buffer in own.items() if buffer.is_floating_point()} for own in hosted]
    if not floats[0]:
        return {}
    payloads = [_flatten(own, device) for own in floats]
    gathered = transport.all_gather(payloads, [len(payloads[0])] * transport.num_workers)()
    return mean_of([_unflatten(payload, floats[0]) for payload in gathered])


def mean_of(workers: Sequence[Named]) -> Named:
    """Of the floating-point buffers, over the workers that have each in the first one's shape."""
    means = {}
    for name, first in workers[0].items():
        if not first.is_floating_point():
            continue
        values = torch.stack([own[name] for own in workers if name in own and own[name].shape == first.shape])
        mean = values.to(torch.promote_types(first.dtype, torch.float32)).where(values.isfinite(), torch.nan).nanmean(0)
        # A constant must not be rounded, and may be infinite.
        means[name] = first.where((values == first).all(0), mean.to(first.dtype))
    return means


def digest(tensors: Sequence[Tensor]) -> str:
    found = hashlib.sha256()
    for tensor in tensors:
        found.update(as_bytes(tensor).cpu().numpy().data)
    return found.hexdigest()


def _flatten(buffers: Named, device: torch.device) -> Tensor:
    parts = [as_bytes(buffer).to(device) for buffer in buffers.values() if buffer.numel()]
    return torch.cat(parts) if parts else torch.empty(0, dtype=torch.uint8, device=device)


def _unflatten(flat: Tensor, like: Named) -> Named:
    parts = flat.split([buffer.nbytes for buffer in like.values()]) if like else ()
    return {
        name: part.clone().view(buffer.dtype).view(buffer.shape) if len(part) else buffer.to(flat.device)
        for (name, buffer), part in zip(like.items(), parts, strict=True)
    }


# Give every rank the first rank's weights.

QUEUED_BYTES = 2**25


def broadcast(tensors: Iterable[Tensor], group: dist.ProcessGroup, device: torch.device) -> None:
    queued = 0
    for tensor in tensors:
        if tensor.numel():
            staged = tensor.detach().to(device).contiguous()
            for piece in as_bytes(staged).split(QUEUED_BYTES):
                dist.broadcast(piece, group=group, group_src=0)
                # NCCL's timeout runs from when a transfer is queued, so a whole model must not wait in the queue.
                if (queued := queued + len(piece)) >= QUEUED_BYTES:
                    finish_queued(device)
                    queued = 0
            # An expanded view cannot be written to, and is constant.
            if 0 not in tensor.stride() or tensor.numel() == 1:
                tensor.detach().copy_(staged)


def copy_from_first_rank(tensors: Iterable[Tensor], topology: Topology) -> None:
    """Within a worker, overwrite the `tensors` that are not sharded with its first rank's."""
    if topology.worker_group is not None:
        whole = (tensor for tensor in tensors if not isinstance(tensor, DTensor) and not tensor.is_meta)
        broadcast(whole, topology.worker_group, topology.device)


def copy_from_first_worker(tensors: Sequence[Tensor], topology: Topology, control_group: ControlGroup) -> None:
    """Overwrite `tensors` with the first worker's. If all workers have the same, nothing crosses the slow link."""
    if tensors and topology.peer_group is not None and topology.device.type != "meta":
        shards = [local_shard(tensor) for tensor in tensors]
        digests = control_group.gather(digest(shards))
        ranks = topology.layout.ranks_per_worker
        if digests[ranks:] != digests[:-ranks]:
            broadcast(shards, topology.peer_group, topology.device)
