"""Run an exchange beside training."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import torch

T = TypeVar("T")


def run_in_background(job: Callable[[], T], device: torch.device) -> Future[T]:
    """Start `job` on a thread of its own. It queues device work on the caller's stream, which keeps it in order."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            if device.type != "cpu" and device.index is not None:
                torch.accelerator.set_device_index(device.index)
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    # A daemon, unlike an executor's thread, so that a failed run can exit while this still waits for a lost peer.
    threading.Thread(target=run, name="muloco-exchange", daemon=True).start()
    return future


def finished(result: T) -> Future[T]:
    future: Future[T] = Future()
    future.set_result(result)
    return future
