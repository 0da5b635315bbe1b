"""The time and the threads that an open run uses, in one place, so that a simulation can stand in for them."""

import functools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

T = TypeVar("T")
Item = TypeVar("Item")
# Requests for small objects that are under way at once.
PARALLEL_REQUESTS = 16


class Threads:
    def now(self) -> float:
        return time.monotonic()

    def event(self) -> threading.Event:
        return threading.Event()

    def start(self, job: Callable[[], None]) -> None:
        # A daemon, so that a failed run can exit while this still waits for the store.
        threading.Thread(target=job, name="muloco-store", daemon=True).start()

    def spawn(self, job: Callable[[], T]) -> "Task[T]":
        task = Task(self, job)
        self.start(task.run)
        return task

    def map(self, function: Callable[[Item], T], items: Iterable[Item]) -> list[T]:
        """`function` of each item, several at a time."""
        queue = Queue(self, PARALLEL_REQUESTS)
        return [task.result() for task in [queue.submit(function, item) for item in items]]


class Task(Generic[T]):
    """A job in the background."""

    def __init__(self, threads: Threads, job: Callable[[], T]) -> None:
        self._job: Callable[[], T] | None = job
        self._done = threads.event()
        self.error: Exception | None = None

    def run(self) -> None:
        # The task drops its job, because that may hold a large payload.
        job = self._job
        self._job = None
        assert job is not None
        try:
            self._value = job()
        except Exception as error:
            self.error = error
        self._done.set()

    @property
    def done(self) -> bool:
        return self._done.is_set()

    def wait(self, seconds: float | None = None) -> bool:
        return self._done.wait(seconds)

    def result(self) -> T:
        self.wait()
        if self.error is not None:
            raise self.error
        return self._value


class Queue:
    """Runs jobs in the order of their submission, at most `width` at a time."""

    def __init__(self, threads: Threads, width: int) -> None:
        self.threads = threads
        self._idle = width
        self._waiting = deque[Task]()
        self._lock = threading.Lock()

    def submit(self, function: Callable[..., T], *arguments: object) -> Task[T]:
        task = Task(self.threads, functools.partial(function, *arguments))
        with self._lock:
            self._waiting.append(task)
            if self._idle:
                self._idle -= 1
                self.threads.start(self._work)
        return task

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._waiting:
                    self._idle += 1
                    return
                task = self._waiting.popleft()
            task.run()
