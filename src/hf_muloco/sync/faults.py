"""What ends a run early, and how every rank comes to know of it at the same step."""

import enum
import logging
import math
import re
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

from hf_muloco.sync.outer import Outcome

logger = logging.getLogger(__name__)
# A worker may be left out of this many averages in a row before the run stops.
MAX_EXCLUSIONS = 3
LOST_PEER = re.compile(r"gloo|nccl.*(timeout|remote|abort)|Connection (closed|reset) by peer|Timed out waiting", re.I)


class NonFiniteError(RuntimeError):
    """Gradients or deltas kept being NaN or infinite."""


class PeerLostError(RuntimeError):
    """Another rank died, or did not answer within `ddp_timeout`."""


class Signal(enum.IntFlag):
    NONE = 0
    TERMINATED = 1
    OUT_OF_DATA = 2
    NONFINITE = 4
    # What a callback has asked for on some ranks only. It is done where the workers next meet.
    SAVE = 8
    EVALUATE = 16
    STOP = 32


REQUESTS = Signal.SAVE | Signal.EVALUATE | Signal.STOP


class Watch:
    """`raised` is what this rank wants to tell. `agreed` is what all ranks have heard, at the same step."""

    def __init__(self, max_nonfinite_steps: int, num_workers: int) -> None:
        self.max_nonfinite_steps, self.num_workers = max_nonfinite_steps, num_workers
        self.raised = self.agreed = Signal.NONE
        self.cause: str | None = None
        #: The system's signal, if this rank got one.
        self.stopped_by: int | None = None
        self._skipped: Counter[int] = Counter()
        self._excluded: Counter[tuple[int, int]] = Counter()

    def note_step(self, worker: int, step: int, skipped: bool) -> None:
        self._skipped[worker] = self._skipped[worker] + 1 if skipped else 0
        if self._skipped[worker] == self.max_nonfinite_steps:
            self.raised |= Signal.NONFINITE
            span = f"{self.max_nonfinite_steps} steps in a row, up to step {step}"
            self.cause = f"worker {worker} had a non-finite gradient in {span}"

    def note_outcome(self, outcome: Outcome) -> None:
        self.agreed |= Signal(outcome.signals)
        for worker in range(self.num_workers):
            key = (worker, outcome.fragment)
            self._excluded[key] = 0 if worker in outcome.included else self._excluded[key] + 1
            if self._excluded[key] == MAX_EXCLUSIONS:
                self.agreed |= Signal.NONFINITE
                span = f"{MAX_EXCLUSIONS} rounds in a row, up to step {outcome.step}"
                self.cause = f"worker {worker} had a non-finite delta in {span}"

    def stop(self) -> BaseException:
        """What to raise once the run has been left in order: what the system's signal would have done."""
        return KeyboardInterrupt() if self.stopped_by == signal.SIGINT else SystemExit(128 + signal.SIGTERM)

    @contextmanager
    def catching(self, *numbers: int) -> Iterator[None]:
        """Turn these signals of the system into one to the other ranks. Only the main thread can."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        first = math.inf

        def note(number: int, frame: object) -> None:
            nonlocal first
            # A launcher may pass on the Ctrl-C that the terminal has sent too.
            if number == signal.SIGINT and time.monotonic() - first > 1:
                raise KeyboardInterrupt
            first, self.stopped_by = min(first, time.monotonic()), number
            self.raised |= Signal.TERMINATED

        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def explaining_lost_peers(timeout: int) -> Iterator[None]:
    """Turn the back end's error about a closed or silent connection into one that says what happened."""
    try:
        yield
    except RuntimeError as error:
        lost = isinstance(error, dist.DistNetworkError | dist.DistStoreError) or LOST_PEER.search(str(error))
        if isinstance(error, PeerLostError) or not lost or not dist.is_initialized():
            raise
        raise PeerLostError(
            f"Rank {dist.get_rank()} lost a peer: another rank died, or did not answer within ddp_timeout={timeout} s. "
            "Look for the first error in the other ranks' logs, then resume from the last checkpoint."
        ) from error
