"""A worker's nodes share its uploads and downloads. Its first rank decides what each of them moves, and when."""

import functools
import itertools
import logging
import os
import threading
import weakref
from collections.abc import Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import torch
import torch.distributed as dist
from torch import Tensor

from hf_muloco.distributed.control import ControlGroup, RankError, RemoteCalls
from hf_muloco.errors import ClosedError, DamagedError, StoreError
from hf_muloco.members import KeyFiles
from hf_muloco.open_run.access import open_run_store
from hf_muloco.open_run.definition import read_run
from hf_muloco.open_run.transfer import PartFeedback, Payloads, Wire
from hf_muloco.store.client import Store
from hf_muloco.store.spool import Spool
from hf_muloco.store.threads import Queue

logger = logging.getLogger(__name__)
T = TypeVar("T")
#: Errors that keep their kind on the way from another node, the most special first.
ERRORS = (DamagedError, StoreError, ClosedError, OSError)
# A lost node is noticed by the ranks' own collectives, within `ddp_timeout`.
CALLS_TIMEOUT = timedelta(days=1)


class Uplinks(NamedTuple):
    """Which ranks of a worker reach the store: the first, and one on each other node."""

    #: This rank's, if it is one of `ranks`.
    store: Store | None
    ranks: Sequence[int] = (0,)
    #: A group of those ranks, if there are several.
    group: ControlGroup | None = None


def find_uplinks(
    store: Store | None, address: str, keys: KeyFiles | None, run_id: str, control_group: ControlGroup
) -> Uplinks:
    """`store` is the first rank's. A node that lacks keys, or has another folder at that address, is left out."""
    problem = None
    if not control_group.is_first and os.environ.get("LOCAL_RANK") == "0":
        try:
            store = open_run_store(address, keys)
            if (read_run(store) or {}).get("id") != run_id:
                raise StoreError(f"{address} does not hold this run there.")
            store.probe()
        except ValueError as error:
            store = None
            problem = str(error)
    found = control_group.gather([store is not None, problem])
    for rank, (_, problem) in enumerate(found):
        if problem and control_group.is_first:
            logger.warning("The other nodes do the uploads and downloads of the node of rank %d: %s", rank, problem)
    ranks = [rank for rank, (has_store, _) in enumerate(found) if has_store]
    group = dist.new_group(ranks, CALLS_TIMEOUT, backend="gloo") if len(ranks) > 1 else None
    return Uplinks(store, ranks, ControlGroup(group) if group and store else None)


class Ticket(NamedTuple):
    """Names a `Transfer` on every node. `fragment` is None for a snapshot."""

    number: int
    fragment: int | None
    seats: int


class Nodes:
    """The nodes take the parts in turn. `cut` gives the wire of a fragment for a number of seats."""

    def __init__(
        self,
        uplinks: Uplinks,
        control_group: ControlGroup,
        cut: Callable[[int | None, int], Wire],
        device: torch.device,
        spool: Path | None,
        feedback: PartFeedback | None,
    ) -> None:
        self.store = uplinks.store
        self.ranks = uplinks.ranks
        self.control_group = control_group
        self.cut = cut
        self._device = device
        self._spool = spool
        self._feedback = feedback
        self._numbers = itertools.count()
        self._payloads: dict[int, Payloads] = {}
        self._lock = threading.Lock()
        self._calls = None
        if uplinks.group and self.store:
            self._calls = RemoteCalls(uplinks.group, self._answer, self.store.close, ClosedError())

    def __len__(self) -> int:
        return len(self.ranks)

    def node_of(self, part: int) -> int:
        return part % len(self.ranks)

    def moves(self, part: int) -> bool:
        """Whether this rank is the one that holds the part."""
        return self.ranks[self.node_of(part)] == self.control_group.rank

    def open(self, fragment: int | None, seats: int = 1) -> "Transfer":
        """On the first rank."""
        return Transfer(self, Ticket(next(self._numbers), fragment, seats))

    def own_share(self, transfer: "Transfer | None") -> Payloads | None:
        """This rank's payloads of the first rank's `transfer`, if it moves any. Every rank calls this together."""
        ticket = transfer.ticket if transfer else None
        if len(self) > 1:
            ticket = Ticket(*self.control_group.broadcast(ticket))
        return self.payloads(ticket) if ticket and self.store else None

    def share(self, payloads: Payloads | None, key: str, part: int, size: int) -> Tensor:
        """A payload from the node that holds it. Every rank calls this together."""
        is_here = payloads is not None and self.moves(part)
        payload = payloads.load(key) if payloads and is_here else torch.empty(size, dtype=torch.uint8, device="cpu")
        return self.control_group.share(payload, self.ranks[self.node_of(part)])

    def synchronise(self) -> None:
        """Every rank calls this between a node's `keep` and the first rank's call to upload that payload."""
        if len(self) > 1:
            self.control_group.gather(None)

    def close(self) -> None:
        """Any rank may call this alone."""
        if self._calls:
            self._calls.close()
        if self.store:
            self.store.close()

    def payloads(self, ticket: Ticket) -> Payloads:
        assert self.store is not None
        with self._lock:
            if ticket.number not in self._payloads:
                wire, spool = self.cut(ticket.fragment, ticket.seats), Spool(self._spool)
                self._payloads[ticket.number] = Payloads(self.store, wire, self._device, spool, self._feedback)
            return self._payloads[ticket.number]

    def forget(self, ticket: Ticket) -> None:
        """It takes no lock, because the garbage collector may call it from anywhere."""
        self._payloads.pop(ticket.number, None)
        if self._calls and self.control_group.is_first:
            for node in range(1, len(self)):
                self._calls.post(node, [ticket, "forget", []])

    def post(self, node: int, ticket: Ticket, method: str, *arguments: object) -> None:
        assert self._calls is not None
        self._calls.post(node, [ticket, method, arguments])

    def call(self, node: int, ticket: Ticket, method: str, *arguments: object) -> Any:
        """A method of another node's `Payloads`."""
        assert self._calls is not None and self.store is not None
        # The first rank tells the other workers when uploads are stuck, so it must know of every node's.
        key = str(arguments[0]) if method in ("upload", "publish") else ""
        with self.store.uploads.watching(key):
            answer = self._calls.call(node, [ticket, method, arguments])
        if "error" in answer:
            kind = next((kind for kind in ERRORS if kind.__name__ == answer["kind"]), RankError)
            raise kind(answer["error"] if kind is DamagedError else f"On rank {self.ranks[node]}: {answer['error']}")
        self.store.uploads.note_success(key, answer["slowest"])
        return answer["result"]

    def _answer(self, request: list[Any]) -> dict[str, object]:
        assert self.store is not None
        ticket, method, arguments = Ticket(*request[0]), request[1], request[2]
        if method == "forget":
            self.forget(ticket)
            return {}
        try:
            result = getattr(self.payloads(ticket), method)(*arguments)
        except Exception as error:
            kind = next((kind for kind in ERRORS if isinstance(error, kind)), RankError)
            return {"kind": kind.__name__, "error": repr(error) if kind is RankError else str(error)}
        return {"result": result, "slowest": self.store.uploads.slowest}


class Transfer:
    """The first rank's hold on the payloads of one round or snapshot. Every node lets go of them when this is gone."""

    def __init__(self, nodes: Nodes, ticket: Ticket) -> None:
        assert nodes.store is not None
        self.nodes = nodes
        self.ticket = ticket
        self.threads = nodes.store.threads
        weakref.finalize(self, nodes.forget, ticket)

    def at(self, part: int) -> Payloads:
        """Those of the node that holds the part. Keep the transfer for as long as they are used."""
        node = self.nodes.node_of(part)
        return cast(Payloads, _OnAnotherNode(self, node)) if node else self.nodes.payloads(self.ticket)

    def drop(self, part: int, keys: Sequence[str]) -> None:
        """`Payloads.drop`, without waiting for the node."""
        if node := self.nodes.node_of(part):
            self.nodes.post(node, self.ticket, "drop", keys)
        else:
            self.at(part).drop(keys)

    def queues(self, width: int) -> list[Queue]:
        """One for each node."""
        return [Queue(self.threads, width) for _ in self.nodes.ranks]

    def map(self, function: Callable[[int], T], parts: Sequence[int]) -> list[T]:
        """`function` of each part, with all nodes at work at once. All have ended when this returns or raises."""
        if len(self.nodes) == 1:
            return [function(part) for part in parts]
        queues = self.queues(1)
        tasks = [queues[self.nodes.node_of(part)].submit(function, part) for part in parts]
        for task in tasks:
            task.wait()
        return [task.result() for task in tasks]


class _OnAnotherNode:
    def __init__(self, transfer: Transfer, node: int) -> None:
        self._transfer = transfer
        self._node = node

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return functools.partial(self._transfer.nodes.call, self._node, self._transfer.ticket, method)
