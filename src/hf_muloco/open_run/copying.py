"""Copy a worker's global weights and outer momentum to a snapshot, and back. Every rank calls every method."""

import functools
from collections import deque
from collections.abc import Callable, Mapping, Sequence

import safetensors.torch
import torch
from torch import Tensor

from hf_muloco.distributed.background import finish_queued
from hf_muloco.distributed.buffers import Named
from hf_muloco.open_run.protocol import buffers, records, snapshots
from hf_muloco.open_run.protocol.definition import is_same_digest
from hf_muloco.open_run.protocol.nodes import Nodes, Transfer
from hf_muloco.open_run.protocol.records import Snapshot
from hf_muloco.open_run.ranks import FirstRank
from hf_muloco.open_run.shards import Shards
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError
from hf_muloco.open_run.storage.threads import Task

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
        for kind in snapshots.kinds_in(snapshot.round):
            for part, values, shared in self.shards.parts(self.wire, range(len(self.wire.parts)), self.state[kind]):
                key = snapshots.file_key(snapshot, kind, part)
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
            for key, part in (each for each in files if self.nodes.node_of(each[1]) == node):
                self.give_way()
                _send(transfer, key, part)

        transfer.map(send_share, range(len(self.nodes)))
        if buffer_file:
            buffers.write(store, snapshots.file_key(snapshot, "buffers"), buffer_file)
        listed = {key: size for key, size, _ in store.list(snapshots.folder_of(snapshot))}
        if not (missing := snapshots.missing_files(snapshot, self.wire, listed)):
            records.write(store, records.snapshot_key(snapshot.round), snapshot)
        # Another worker may have finished one of this round or a later one, and pruned these files.
        elif max(records.numbered(store, "snapshots"), default=-1) < snapshot.round:
            raise OSError(f"The store {store.address} took {missing[0]}, and does not have all of it.")
        return not missing

    def read(self, snapshot: Snapshot, kinds: Sequence[str] = snapshots.KINDS) -> str | None:
        """Overwrite the state. If that fails it is left half written, and the reason is returned."""
        stored = [kind for kind in kinds if kind in snapshots.kinds_in(snapshot.round)]
        parts = range(len(self.wire.parts))
        files = [(kind, snapshots.file_key(snapshot, kind, part), part) for kind in stored for part in parts]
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
                return buffers.read(self.store, snapshots.file_key(snapshot, "buffers"), snapshot.buffer_bytes)
            except DamagedError as error:
                return str(error)

        if not snapshot.buffer_bytes:
            return {}
        found = self.first.run(fetch)
        problem = self.first.control_group.broadcast(found if isinstance(found, str) else None)
        return problem or self.share_buffers(found if isinstance(found, dict) else {})

    def share_buffers(self, own: Named) -> Named:
        """The first rank's."""
        group, content = self.first.control_group, buffers.encode(own)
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
