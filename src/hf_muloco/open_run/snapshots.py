"""Snapshots in the store: finding them, copying weights to and from them, and pruning what they make needless."""

import contextlib
import functools
import logging
import math
from collections import deque
from collections.abc import Callable, Mapping, Sequence

import safetensors.torch
import torch
from torch import Tensor

from hf_muloco.compression import make_compressor
from hf_muloco.distributed.buffers import Named
from hf_muloco.distributed.transport import finish_queued
from hf_muloco.errors import DamagedError
from hf_muloco.open_run import log
from hf_muloco.open_run.definition import is_same_digest
from hf_muloco.open_run.nodes import Nodes, Transfer
from hf_muloco.open_run.ranks import FirstRank, Shards
from hf_muloco.open_run.transfer import Wire, encode_buffers, read_buffers, write_buffers
from hf_muloco.protocol import records, retention
from hf_muloco.protocol.records import LogEntry, Snapshot
from hf_muloco.store.client import Store
from hf_muloco.store.threads import Task

logger = logging.getLogger(__name__)


KINDS = ("weights", "momentum")
# Snapshots add at most half a payload a round to the writer's uploads, unless that leaves more rounds to replay.
SHARE_OF_UPLOADS, MAX_ROUNDS = 0.5, 64
BUFFER_BYTES = 2**31


def snapshot_wire(shapes: Sequence[Sequence[int]]) -> Wire:
    return Wire(shapes, range(len(shapes)), make_compressor("none"))


def snapshot_interval(shapes: Sequence[Sequence[int]], wires: Sequence[Wire]) -> int:
    """In numbered rounds, of which every fragment has one."""
    size = len(KINDS) * 4 * sum(map(math.prod, shapes))
    return len(wires) * min(round(size / (SHARE_OF_UPLOADS * sum(wire.size for wire in wires))), MAX_ROUNDS)


def kinds_in(number: int) -> Sequence[str]:
    """At the start there is no momentum yet."""
    return KINDS if number else KINDS[:1]


def folder_of(snapshot: Snapshot) -> str:
    return f"weights/{snapshot.round:08d}/{snapshot.seat}-{snapshot.term}"


def file_key(snapshot: Snapshot, kind: str, part: int = 0) -> str:
    return f"{folder_of(snapshot)}/{kind}-{part}.safetensors"


def find(store: Store) -> list[Snapshot]:
    """Newest first; but one with other weights than the next round started from comes last."""
    found = []
    for number in log.numbered(store, "snapshots")[::-1]:
        try:
            snapshot = log.read(store, records.snapshot_key(number), Snapshot)
        except DamagedError as error:
            logger.warning("A snapshot is skipped: %s.", error)
            continue
        if snapshot and snapshot.round == number and snapshot.buffer_bytes <= BUFFER_BYTES:
            found.append(snapshot)
    return sorted(found, key=lambda snapshot: _is_disowned(store, snapshot))


def _is_disowned(store: Store, snapshot: Snapshot) -> bool:
    with contextlib.suppress(DamagedError):
        after = log.read(store, records.log_key(snapshot.round + 1), LogEntry)
        return bool(after and after.digest and (after.tied or after.digest != snapshot.digest))
    return False


def prune_round(store: Store, number: int, two_stage: bool) -> None:
    """After round `number` is decided. Its mean stands for its deltas, if it has one."""
    _prune(store, "inbox", number - 2)
    if two_stage:
        _prune(store, "deltas", number)


def missing_files(snapshot: Snapshot, wire: Wire, listed: Mapping[str, int]) -> list[str]:
    """Those of the snapshot's files that are absent or cut short in a listing, which has sizes by key."""
    parts = [(kind, part, size) for kind in kinds_in(snapshot.round) for part, size in enumerate(wire.sizes)]
    if snapshot.buffer_bytes:
        parts.append(("buffers", 0, snapshot.buffer_bytes))
    sizes = {file_key(snapshot, kind, part): size for kind, part, size in parts}
    return [key for key, size in sizes.items() if listed.get(key, 0) <= size]


def find_whole(store: Store, wire: Wire) -> list[Snapshot]:
    """Those of which a listing shows every file, oldest first."""
    recorded = sorted(find(store), key=lambda snapshot: snapshot.round)
    listed = {key: size for key, size, _ in store.list("weights")}
    return [snapshot for snapshot in recorded if not missing_files(snapshot, wire, listed)]


def prune_snapshots(store: Store, wire: Wire, last: LogEntry) -> list[Snapshot]:
    """Keep what the entry `last` says, the newest whole snapshots with the rounds since, and the best weights.

    No later entry can need what it lets go of, so `last` may be out of date. The log itself stays: a late worker must
    find its round taken. Returns the snapshots that were whole.
    """
    kept, standing = last.kept, last.standing
    whole = {snapshot.round: snapshot for snapshot in find_whole(store, wire)}
    if not (newest := [number for number in whole if not standing.abandons(number)][-retention.NEWEST :]):
        return []
    small = {folder: [key for key, *_ in store.list(folder)] for folder in ("log", "snapshots", "evaluations")}
    best = log.newest_ranking(store, standing, small["evaluations"]).best_round
    wanted = {*newest, *(snapshot.round for snapshot in kept.snapshots), best}

    def is_dropped(key: str) -> bool:
        return (number := records.round_of(key)) is not None and number < kept.unknown_from and number not in wanted

    def is_second_copy(key: str) -> bool:
        return (first := whole.get(records.round_of(key) or 0)) is not None and not key.startswith(
            f"{folder_of(first)}/"
        )

    store.delete(list(filter(is_dropped, small["snapshots"])))
    files = (key for key, *_ in store.list("weights") if records.round_of(key) is not None)
    store.delete([key for key in files if is_dropped(key) or is_second_copy(key)])
    replayed = min(newest[0], retention.base_of(kept, standing, last.round))

    def is_needless(key: str) -> bool:
        if (number := records.round_of(key)) is None or any(p.base < number <= p.point.round for p in kept.pins):
            return False
        return number <= replayed or standing.abandons(number)

    for folder in ("means", "deltas"):
        store.delete([key for key, *_ in store.list(folder) if is_needless(key)])
    # What a killed worker was writing. In the folders above, it goes with its round.
    for keys in small.values():
        store.delete([key for key in keys if key.endswith(".partial") and _is_up_to(key, newest[0])])
    return list(whole.values())


def _is_up_to(key: str, last: int) -> bool:
    return (number := records.round_of(key)) is not None and number <= last


def _prune(store: Store, folder: str, last: int) -> None:
    store.delete([key for key, *_ in store.list(folder) if _is_up_to(key, last)])


# Copy a worker's global weights and outer momentum to a snapshot, and back. Every rank calls every method.

# What each node downloads ahead of the reader.
FILES_AHEAD = 3
#: A file's key, and its part.
File = tuple[str, int]


class Copier:
    """`state` has this rank's shards of each of `snapshots.KINDS`. `store` is None on all ranks but the first."""

    def __init__(
        self,
        store: Store | None,
        first: FirstRank,
        nodes: Nodes,
        shards: Shards,
        state: Mapping[str, Sequence[Tensor]],
        device: torch.device,
    ) -> None:
        self.store = store
        self.first = first
        self.nodes = nodes
        self.shards = shards
        self.state = state
        self.device = device
        self.wire = nodes.cut(None, 1)
        #: Called before each file is uploaded, and may wait: a delta's upload is more urgent.
        self.give_way: Callable[[], object] = lambda: None
        #: Whether the latest snapshot could not wait on disk.
        self.disk_failure = False

    def write(self, snapshot: Snapshot, buffer_file: bytes) -> Task[bool] | None:
        """Copy the state as it is now. The first rank gets the task that uploads it, and says if all arrived."""
        transfer = self.nodes.open(None) if self.store else None
        payloads = self.nodes.own_share(transfer)
        waiting: list[File] = []
        self.disk_failure = False
        for kind in kinds_in(snapshot.round):
            for part, values, shared in self.shards.parts(self.wire, range(len(self.wire.parts)), self.state[kind]):
                key = file_key(snapshot, kind, part)
                if payloads and self.nodes.moves(part):
                    payloads.keep(key, self.wire.parts[part].encode(values, shared))
                if any(self.first.control_group.gather(bool(payloads and payloads.spool.failure))):
                    # With a full disk, the file goes to the store at once, while training waits.
                    self.disk_failure = True
                    self.first.run(functools.partial(_send, transfer, key, part))
                else:
                    waiting.append((key, part))
        upload = functools.partial(self._upload, snapshot, transfer, waiting, buffer_file)
        return self.store.threads.spawn(upload) if self.store else None

    def _upload(self, snapshot: Snapshot, transfer: Transfer | None, files: Sequence[File], buffer_file: bytes) -> bool:
        store = self.store
        assert store is not None and transfer is not None

        def send_share(node: int) -> None:
            for key, part in ((key, part) for key, part in files if self.nodes.node_of(part) == node):
                self.give_way()
                _send(transfer, key, part)

        transfer.map(send_share, range(len(self.nodes)))
        if buffer_file:
            write_buffers(store, file_key(snapshot, "buffers"), buffer_file)
        listed = {key: size for key, size, _ in store.list(folder_of(snapshot))}
        if not (missing := missing_files(snapshot, self.wire, listed)):
            log.write(store, records.snapshot_key(snapshot.round), snapshot)
        # Another worker may have finished one of this round or a later one, and pruned these files.
        elif max(log.numbered(store, "snapshots"), default=-1) < snapshot.round:
            raise OSError(f"The store {store.address} took {missing[0]}, and does not have all of it.")
        return not missing

    def read(self, snapshot: Snapshot, kinds: Sequence[str] = KINDS) -> str | None:
        """Overwrite the state. If that fails it is left half written, and the reason is returned."""
        stored = [kind for kind in kinds if kind in kinds_in(snapshot.round)]
        parts = range(len(self.wire.parts))
        files = [(kind, file_key(snapshot, kind, part), part) for kind in stored for part in parts]
        transfer = self.nodes.open(None) if self.store else None
        payloads = self.nodes.own_share(transfer)
        (buffer,) = self.wire.buffers(1, self.device)
        unasked, arriving = deque(files), deque[Task[str | None]]()
        for kind, key, part in files:
            while transfer and unasked and len(arriving) < FILES_AHEAD * len(self.nodes):
                arriving.append(transfer.threads.spawn(functools.partial(_fetch, transfer, *unasked.popleft()[1:])))
            if problem := self.first.control_group.broadcast(self.first.wait(arriving.popleft() if transfer else None)):
                finish_queued(self.device)
                return problem
            codec = self.wire.parts[part]
            payload = self.nodes.share(payloads, key, part, codec.size)
            self.shards.assign(codec, codec.decode(payload, buffer), self.state[kind])
            if payloads:
                payloads.drop([key])
        for kind in set(kinds) - set(stored):
            torch._foreach_zero_(list(self.state[kind]))
        finish_queued(self.device)
        is_whole = is_same_digest(self.shards.digest(self.state["weights"]), snapshot.digest)
        return None if is_whole else "its weights have another digest"

    def read_buffers(self, snapshot: Snapshot) -> Named | str:
        """Or else why they cannot be read."""

        def fetch() -> Named | str:
            assert self.store is not None
            try:
                return read_buffers(self.store, file_key(snapshot, "buffers"), snapshot.buffer_bytes)
            except DamagedError as error:
                return str(error)

        if not snapshot.buffer_bytes:
            return {}
        found = self.first.run(fetch)
        problem = self.first.control_group.broadcast(found if isinstance(found, str) else None)
        return problem or self.share_buffers(found if isinstance(found, dict) else {})

    def share_buffers(self, own: Named) -> Named:
        """The first rank's."""
        group, content = self.first.control_group, encode_buffers(own)
        if not (size := group.broadcast(len(content))):
            return {}
        staged = torch.frombuffer(bytearray(content.ljust(size)), dtype=torch.uint8)
        return safetensors.torch.load(group.share(staged).numpy().tobytes())


def _send(transfer: Transfer | None, key: str, part: int) -> None:
    assert transfer is not None
    transfer.at(part).upload(key, key)
    transfer.drop(part, [key])


def _fetch(transfer: Transfer, key: str, part: int) -> str | None:
    """Returns why it failed, if it did."""
    try:
        return f"{key} is missing" if transfer.at(part).download(key, part) is None else None
    except DamagedError as error:
        return str(error)
