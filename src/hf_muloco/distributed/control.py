"""Small messages between ranks: agreeing, failing together, voting, and calls from background threads."""

import atexit
import functools
import itertools
import json
import re
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from datetime import timedelta
from typing import Any, Protocol

import torch
import torch.distributed as dist

# How the failure of one rank shows on the others.

LOST_PEER = re.compile(r"gloo|nccl.*(timeout|remote|abort)|Connection (closed|reset) by peer|Timed out waiting", re.I)


class RankError(RuntimeError):
    """Another rank failed in a stretch that all ranks must get through."""


class PeerLostError(RuntimeError):
    """Another rank died, or did not answer within `ddp_timeout`."""


def mark_agreed(error: Exception) -> Exception:
    """Note on `error` that every rank is raising it, or one that quotes it."""
    error.__dict__["on_all_ranks"] = True
    return error


@contextmanager
def explaining_lost_peers(timeout: float, setting: str = "ddp_timeout") -> Iterator[None]:
    """Turn the back end's error about a closed or silent connection into one that says what happened."""
    try:
        yield
    except RuntimeError as error:
        lost = isinstance(error, dist.DistNetworkError | dist.DistStoreError) or LOST_PEER.search(str(error))
        if isinstance(error, PeerLostError) or not lost or not dist.is_initialized():
            raise
        raise PeerLostError(
            f"Rank {dist.get_rank()} lost a peer: another rank died, or did not answer within "
            f"{setting}={timeout:g} s. Look for the first error in the other ranks' logs, then resume from the "
            "last checkpoint."
        ) from error


# Small messages between all ranks, for the moments when they meet anyway: start, checkpoints and the end.

POLL_SECONDS = 0.1


class ControlGroup:
    """Exchanges JSON over a gloo group of all ranks. Without a group there is one rank."""

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.group = group

    @classmethod
    def of_launch(cls, timeout: float) -> "ControlGroup":
        """The group of all launched processes. The first call with each `timeout` is collective."""
        has_peers = dist.is_initialized() and dist.get_world_size() > 1
        return cls(_gloo_group(dist.group.WORLD, timeout) if has_peers else None)

    @classmethod
    def of_worker(cls, ranks: int, timeout: float) -> "ControlGroup":
        """One more group, of the `ranks` neighbours that make up this worker. The first call is collective."""
        return cls(_gloo_subgroup(dist.group.WORLD, ranks, timeout) if ranks > 1 else None)

    @property
    def size(self) -> int:
        return 1 if self.group is None else self.group.size()

    @property
    def rank(self) -> int:
        return 0 if self.group is None else self.group.rank()

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def gather(self, value: object) -> list[Any]:
        """Every rank's `value`, in rank order, as JSON gives it back."""
        return list(map(json.loads, self.gather_bytes(json.dumps(value).encode())))

    def gather_bytes(self, own: bytes) -> list[bytes]:
        """Every rank's, in rank order. They may differ in length, and at least one is not empty."""
        if self.group is None:
            return [own]
        sizes = [torch.zeros((), dtype=torch.int64) for _ in range(self.group.size())]
        dist.all_gather(sizes, torch.tensor(len(own)), group=self.group)
        padded = torch.frombuffer(bytearray(own.ljust(int(max(sizes)))), dtype=torch.uint8)
        gathered = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(gathered, padded, group=self.group)
        return [part[:size].numpy().tobytes() for part, size in zip(gathered, sizes, strict=True)]

    def broadcast(self, value: object) -> Any:
        """Rank 0's `value`, as JSON gives it back. Unlike `gather`, it takes no more memory with more ranks."""
        encoded = bytearray(json.dumps(value).encode())
        if self.group is not None:
            size = torch.tensor(len(encoded))
            dist.broadcast(size, group=self.group, group_src=0)
            encoded = encoded if self.group.rank() == 0 else bytearray(int(size))
            dist.broadcast(torch.frombuffer(encoded, dtype=torch.uint8), group=self.group, group_src=0)
        return json.loads(encoded)

    def share(self, tensor: torch.Tensor, source: int = 0) -> torch.Tensor:
        """Overwrite a host tensor with that of the rank `source`."""
        if self.group is not None:
            dist.broadcast(tensor, group=self.group, group_src=source)
        return tensor

    def wait_while(self, busy: Callable[[], bool]) -> None:
        """Wait until no rank is busy. The ranks keep talking, so this may outlast the group's timeout."""
        while any(self.gather(busy())):
            time.sleep(POLL_SECONDS)

    @contextmanager
    def raise_on_all_ranks(self) -> Iterator[None]:
        """If the block raises on any rank, raise on every rank. The block must not communicate."""
        try:
            yield
        except Exception as error:
            self.gather(str(mark_agreed(error)) or type(error).__name__)
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                raise mark_agreed(RankError(f"On rank {rank}: {failure}"))

    def require_same(self, settings: Mapping[str, object], advice: str = "") -> None:
        """Refuse, on every rank, settings that differ between ranks."""
        first, *others = self.gather(settings)
        for rank, other in enumerate(others, start=1):
            for name in first | other:
                if first.get(name) != other.get(name):
                    message = (
                        f"The ranks were started with different settings: {name} is {first.get(name)!r} on rank 0 "
                        f"but {other.get(name)!r} on rank {rank}. Start every rank with the same ones. {advice}"
                    )
                    raise mark_agreed(ValueError(message.rstrip()))


@functools.cache
def _gloo_group(world: dist.ProcessGroup, timeout: float) -> dist.ProcessGroup:
    return dist.new_group(backend="gloo", timeout=timedelta(seconds=timeout))


@functools.cache
def _gloo_subgroup(world: dist.ProcessGroup, ranks: int, timeout: float) -> dist.ProcessGroup:
    return dist.new_subgroups(ranks, timeout=timedelta(seconds=timeout), backend="gloo")[0]


class LaunchArguments(Protocol):
    """What `TrainingArguments` says of a launch."""

    ddp_timeout: int

    @property
    def world_size(self) -> int: ...

    @property
    def process_index(self) -> int: ...


def all_ranks(args: LaunchArguments) -> ControlGroup:
    """The control group of the launch that `args` describe. The first call is collective."""
    return ControlGroup.of_launch(args.ddp_timeout) if args.world_size > 1 else ControlGroup()


# Agree on when to save or evaluate, if a callback asks for it and may not have asked on every rank at that step.

# A rank waits this long for the others to make the same request, and at most a third of the groups' timeout.
PATIENCE_SECONDS = 10.0
VOTE_POLL_SECONDS = 0.02
NOW, LATER = b"now", b"later"


class RequestVote:
    """Ranks vote through the key-value store of their process group. All ranks must build it together.

    A collective would not do: a rank that never asks would not enter it, and would wait for the asker in its next one.
    """

    def __init__(self, control_group: ControlGroup, timeout: float) -> None:
        self._group = control_group.group
        self._patience = min(PATIENCE_SECONDS, timeout / 3)
        self._name = control_group.broadcast(uuid.uuid4().hex)
        self._meetings = 0

    def is_unanimous(self, step: int, request: int) -> bool:
        """Whether every rank makes this `request` at this `step`. Every rank that asks gets the same answer.

        After one no, the answer stays no until the ranks have met, and nobody waits for it.
        """
        if self._group is None:
            return True
        store, prefix = self._group.get_group_store(), f"requests/{self._name}/{self._meetings}"
        own, proposed = f"{step} {int(request)}", LATER
        if store.compare_set(f"{prefix}/first", "", own) == own.encode():
            if store.add(f"{prefix}/count", 1) == self._group.size():
                proposed = NOW
            deadline = time.monotonic() + self._patience
            while proposed == LATER and time.monotonic() < deadline and not store.check([f"{prefix}/answer"]):
                time.sleep(VOTE_POLL_SECONDS)
        # The first answer to be written stands, so a rank that arrives as another gives up cannot go on alone.
        return store.compare_set(f"{prefix}/answer", "", proposed.decode()) == NOW

    def note_meeting(self) -> None:
        """All ranks have met, and have served every request so far."""
        self._meetings += 1


# Calls from the threads of one rank to other ranks, whatever those are doing meanwhile.

# The ranks swap messages this often while a call is unanswered, and otherwise. A new call leaves at once.
BUSY_SECONDS, IDLE_SECONDS = 0.01, 0.5
CLOSING_SECONDS = 5.0


class RemoteCalls:
    """The first rank of `group` calls, and the others `answer`. Requests and answers are JSON.

    Nothing else may use the group. If any rank closes or dies, all calls end with `closed` or with the back end's
    error, and `on_close` runs on the ranks that answer, to end the work that nobody waits for any more.
    """

    def __init__(
        self, group: ControlGroup, answer: Callable[[Any], object], on_close: Callable[[], None], closed: Exception
    ) -> None:
        self._group = group
        self._rank = group.rank
        self._answer = answer
        self._on_close = on_close
        self._ending = closed
        self._numbers = itertools.count()
        #: Each message is its receiver, the call's number, and the content.
        self._outbox = deque[tuple[int, int | None, object]]()
        self._unanswered: dict[int, Future[Any]] = {}
        self._has_call = threading.Event()
        self._is_closing = False
        self._has_ended = False
        self._thread = threading.Thread(target=self._run, name="muloco-calls", daemon=True)
        self._thread.start()
        # A thread that is still inside a collective when Python exits aborts the process.
        atexit.register(self.close)

    def call(self, rank: int, request: object) -> Any:
        """Wait for the answer, which `rank` works out on a thread of its own."""
        number = next(self._numbers)
        future = self._unanswered[number] = Future()
        if self._has_ended:
            raise self._ending
        self._outbox.append((rank, number, request))
        self._has_call.set()
        return future.result()

    def post(self, rank: int, request: object) -> None:
        """A quick request without an answer, done before any later one begins. It is safe in a finalizer."""
        self._outbox.append((rank, None, request))

    def close(self) -> None:
        """Any rank may call this alone."""
        atexit.unregister(self.close)
        self._is_closing = True
        self._has_call.set()
        self._thread.join(CLOSING_SECONDS)

    def _run(self) -> None:
        try:
            while self._swap_messages():
                pass
        except RuntimeError as error:
            self._ending = error
        finally:
            self._has_ended = True
            for future in list(self._unanswered.values()):
                future.set_exception(self._ending)
            if self._rank:
                self._on_close()

    def _swap_messages(self) -> bool:
        # The first rank sets the pace. The others wait for it in the collective.
        if self._rank == 0:
            self._has_call.wait(BUSY_SECONDS if self._unanswered else IDLE_SECONDS)
            self._has_call.clear()
        gathered = self._group.gather([self._is_closing, [self._outbox.popleft() for _ in range(len(self._outbox))]])
        for receiver, number, content in (message for _, messages in gathered for message in messages):
            if receiver != self._rank:
                continue
            if self._rank == 0:
                self._unanswered.pop(number).set_result(content)
            elif number is None:
                self._answer(content)
            else:
                threading.Thread(target=self._reply, args=(number, content), name="muloco-call", daemon=True).start()
        return not any(is_closing for is_closing, _ in gathered)

    def _reply(self, number: int, request: object) -> None:
        self._outbox.append((0, number, self._answer(request)))
