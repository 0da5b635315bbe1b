"""The buffers that a worker hands in with its delta, such as BatchNorm's statistics, and the run's after a round."""

from collections.abc import Sequence

import safetensors.torch
import torch
from safetensors import SafetensorError

from hf_muloco.distributed.buffers import Named, mean_of
from hf_muloco.open_run.protocol.records import Delta, buffers_key
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError


def encode(buffers: Named) -> bytes:
    host = {name: buffer.detach().cpu().contiguous().clone() for name, buffer in buffers.items()}
    return safetensors.torch.save(host) if host else b""


def changed(own: Named, of_run: Named) -> Named:
    """Most models' buffers are constant, and then nothing is sent."""
    return {name: buffer for name, buffer in own.items() if name not in of_run or not buffer.cpu().equal(of_run[name])}


def write(store: Store, key: str, content: bytes) -> None:
    store.put_payload(key, torch.frombuffer(bytearray(content), dtype=torch.uint8))


def read(store: Store, key: str, size: int) -> Named:
    if not size:
        return {}
    if (found := store.get_payload(key, size)) is None:
        raise DamagedError(f"{key} is missing")
    try:
        return safetensors.torch.load(found[0].numpy().tobytes())
    except SafetensorError as error:
        raise DamagedError(f"{key} holds no tensors: {error}") from None


def read_of(store: Store, number: int, delta: Delta) -> Named:
    return read(store, buffers_key(number, delta.seat, delta.term), delta.changed_buffer_bytes)


def after_round(before: Named, handed_in: Sequence[Named], averages: bool) -> Named:
    """Those that the round changes. As in a fixed run, they are the first worker's or, with `averages`, the mean."""
    names = {name for own in handed_in for name in own}
    workers = [{name: before[name] for name in names & before.keys()} | own for own in handed_in]
    return workers[0] | mean_of(workers) if averages else workers[0]
