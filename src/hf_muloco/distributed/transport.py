"""How bytes get from worker to worker, also while training goes on."""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


# Run an exchange beside training.


def _has_streams(device: torch.device) -> bool:
    return device.type not in ("cpu", "meta", "mps")


@functools.cache
def _side_stream(device: torch.device) -> torch.Stream:
    """Always the same one, because the allocator keeps a pool of memory for each stream."""
    return torch.Stream(device)


def finish_queued(device: torch.device) -> None:
    """Wait for the work that this thread has given the device, and not for an exchange in the background."""
    if _has_streams(device):
        torch.accelerator.current_stream(device).synchronize()
    elif device.type == "mps":
        torch.accelerator.synchronize(device)


@contextmanager
def on_side_stream(device: torch.device) -> Iterator[None]:
    """Around all that a background thread gives the device, which is over when this ends."""
    if device.type != "cpu" and device.index is not None:
        torch.accelerator.set_device_index(device.index)
    # Not `with stream`: that keeps the earlier stream in the stream's object, which several threads share.
    before = torch.accelerator.current_stream(device) if _has_streams(device) else None
    if before is not None:
        torch.accelerator.set_stream(_side_stream(device))
    try:
        yield
        finish_queued(device)
    finally:
        if before is not None:
            torch.accelerator.set_stream(before)


def run_in_background(job: Callable[[], T], device: torch.device) -> Future[T]:
    """Start `job` on a thread and a stream of its own, so that training does not queue behind its transfers.

    It sees all that the caller has queued so far, and its device work is over when the future is done.
    """
    future: Future[T] = Future()
    finish_queued(device)

    def run() -> None:
        try:
            with on_side_stream(device):
                result = job()
            future.set_result(result)
        except BaseException as error:
            future.set_exception(error)

    # A daemon, unlike an executor's thread, so that a failed run can exit while this still waits for a lost peer.
    threading.Thread(target=run, name="muloco-exchange", daemon=True).start()
    return future


def finished(result: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(result)
    return future


# How bytes get from worker to worker. A new back end implements `Transport` and nothing else.

#: Call it to wait for a transfer and get its result.
Pending = Callable[[], T]


class Transport(ABC):
    """Collectives between the ranks that hold the same shard in each worker.

    Arguments are lists with one entry for each worker in `hosted`. Every transfer starts at once and runs beside
    the caller. All peers must start their transfers in the same order.
    """

    num_workers: int
    hosted: list[int]
    #: Ranks of this worker that hold a copy of the same shard. They divide the transfers among them.
    num_replicas = 1
    replica = 0
    #: What the first hosted worker has handed to other workers, from this rank.
    bytes_sent = 0

    def all_to_all(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[list[Tensor]]]:
        """Worker `k` gets the `k`-th part, `sizes[k]` bytes long, of every worker's payload."""
        self.bytes_sent += sum(sizes) - sizes[self.hosted[0]]
        return self._all_to_all(payloads, sizes)

    def all_gather(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[Tensor]]:
        """Everyone gets every worker's payload; worker `k`'s is `sizes[k]` bytes long."""
        self.bytes_sent += sizes[self.hosted[0]] * (self.num_workers - 1)
        return self._all_gather(payloads, sizes)

    def all_reduce(self, tensors: Sequence[Tensor]) -> Pending[Tensor]:
        """Everyone gets the same sum. The first tensor may be overwritten."""
        self.bytes_sent += all_reduce_bytes(tensors[0].nbytes, self.num_workers)
        return self._all_reduce(tensors)

    def share(self, tensor: Tensor, replica: int) -> None:
        """Overwrite `tensor` with that replica's, within this worker. With one replica there is nothing to do."""
        return

    @abstractmethod
    def _all_to_all(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[list[Tensor]]]: ...

    @abstractmethod
    def _all_gather(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[Tensor]]: ...

    @abstractmethod
    def _all_reduce(self, tensors: Sequence[Tensor]) -> Pending[Tensor]: ...


def all_reduce_bytes(size: int, num_workers: int) -> int:
    """What each worker sends in a ring all-reduce of `size` bytes."""
    return 2 * size * (num_workers - 1) // num_workers


class InProcessTransport(Transport):
    """All workers live in this process. Bytes are counted as if they did not."""

    def __init__(self, num_workers: int) -> None:
        self.num_workers = num_workers
        self.hosted = list(range(num_workers))

    def _all_to_all(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[list[Tensor]]]:
        return lambda: [list(parts) for parts in zip(*(payload.split(sizes) for payload in payloads), strict=True)]

    def _all_gather(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[Tensor]]:
        return lambda: list(payloads)

    def _all_reduce(self, tensors: Sequence[Tensor]) -> Pending[Tensor]:
        for tensor in tensors[1:]:
            tensors[0].add_(tensor)
        return lambda: tensors[0]


class DistributedTransport(Transport):
    """One worker per rank of the `torch.distributed` group `peers`, whose tensors must be on the `wire` device."""

    def __init__(self, peers: dist.ProcessGroup, replicas: dist.ProcessGroup | None, wire: torch.device) -> None:
        self.peers = peers
        self.replicas = replicas
        self.wire = wire
        self.num_workers = peers.size()
        self.hosted = [peers.rank()]
        if replicas is not None:
            self.num_replicas = replicas.size()
            self.replica = replicas.rank()

    def _swap(self, outgoing: Tensor, send_sizes: list[int], receive_sizes: list[int]) -> Pending[list[Tensor]]:
        incoming = torch.empty(sum(receive_sizes), dtype=outgoing.dtype, device=self.wire)
        work = dist.all_to_all_single(
            incoming, outgoing.to(self.wire), receive_sizes, send_sizes, group=self.peers, async_op=True
        )
        device = outgoing.device
        return lambda: list(_finish(work, incoming, device).split(receive_sizes))

    def _all_to_all(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[list[Tensor]]]:
        pending = self._swap(payloads[0], sizes, [sizes[self.hosted[0]]] * self.num_workers)
        return lambda: [pending()]

    def _all_gather(self, payloads: Sequence[Tensor], sizes: list[int]) -> Pending[list[Tensor]]:
        # As an all-to-all, which allows unequal sizes without padding and crosses the slow link in one hop.
        return self._swap(payloads[0].repeat(self.num_workers), [len(payloads[0])] * self.num_workers, sizes)

    def _all_reduce(self, tensors: Sequence[Tensor]) -> Pending[Tensor]:
        total = tensors[0].to(self.wire)
        work = dist.all_reduce(total, group=self.peers, async_op=True)
        return lambda: _finish(work, total, tensors[0].device)

    def share(self, tensor: Tensor, replica: int) -> None:
        staged = tensor.to(self.wire)
        dist.broadcast(staged, group=self.replicas, group_src=replica)
        tensor.copy_(staged)


def _finish(work: dist.Work, result: Tensor, device: torch.device) -> Tensor:
    work.wait()
    # On a GPU that only orders the streams. The host would go on to queue the whole exchange at once, and NCCL's
    # timeout runs from when a transfer is queued. Waiting here leaves a few buckets in the queue.
    finish_queued(result.device)
    return result.to(device)
