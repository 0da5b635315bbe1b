"""Run an iterator ahead of its consumer."""

import queue
import threading
import weakref
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")
JOIN_SECONDS = 5.0


class Prefetcher(Generic[T]):
    """Keeps up to `depth` items of an endless iterator ready, on a thread. Its error is raised in its turn."""

    def __init__(self, items: Iterator[T], depth: int) -> None:
        self._ready: queue.Queue[T | Exception] = queue.Queue(depth)
        self._error: Exception | None = None
        stop = threading.Event()
        thread = threading.Thread(target=_fill, args=(items, self._ready, stop), name="muloco-data", daemon=True)
        # Also runs at exit: a thread that is torn down inside the tokenizer or Arrow aborts the process.
        self.close = weakref.finalize(self, _halt, thread, self._ready, stop)
        thread.start()

    def __next__(self) -> T:
        item = self._error or self._ready.get()
        if isinstance(item, Exception):
            self._error = item
            raise item
        return item


def _fill(items: Iterator[T], ready: queue.Queue[T | Exception], stop: threading.Event) -> None:
    try:
        for item in items:
            if stop.is_set():
                return
            ready.put(item)
            if stop.is_set():
                return
    except Exception as error:
        if not stop.is_set():
            ready.put(error)


def _halt(thread: threading.Thread, ready: queue.Queue[T | Exception], stop: threading.Event) -> None:
    stop.set()
    if ready.full():
        ready.get_nowait()
    if thread is not threading.current_thread():
        thread.join(JOIN_SECONDS)
