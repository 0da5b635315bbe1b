"""The mean of a round's deltas, through the store: upload, reduce a share of the parts, and fetch the others."""

import functools
import logging
import math
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hf_muloco.distributed.buffers import Named
from hf_muloco.errors import DamagedError
from hf_muloco.open_run.member import LONGEST_POLL, SHORTEST_POLL, Reader
from hf_muloco.open_run.nodes import Transfer
from hf_muloco.open_run.transfer import MIN_BYTES, Wire, buffers_of
from hf_muloco.protocol import outliers, records
from hf_muloco.protocol.records import Delta, Fault, FaultKind, LogEntry
from hf_muloco.store.threads import Queue, Task

logger = logging.getLogger(__name__)
# A part is late when its reducer has had as long as this worker's own upload and reducing took, and this much more.
LATE_SECONDS = 1.0
# Workers take a late part in turn, so that one does the work. Those beyond this many all come at once.
TURNS = 4
# Parts arrive no faster than they are uploaded, so it is enough to look for them this often in the time of an upload.
LOOKS_PER_UPLOAD = 12
# Rounding may make a part's norm this much larger than that of the whole.
SLACK = 1.01


class Result(NamedTuple):
    entry: LogEntry
    #: It holds the payloads of `keys_to_apply`.
    transfer: Transfer | None = None
    #: For each delta, its worker's buffers that differ from the run's.
    buffers: Sequence[Named] = ()


def own_name(part: int) -> str:
    """What a node calls a part of its own worker's delta, whichever round that ends up in."""
    return f"own/{part}"


def keys_to_apply(entry: LogEntry, wire: Wire, part: int) -> list[str]:
    """The mean's or, if there is no second stage, every delta's."""
    if wire.two_stage:
        return [records.mean_key(entry.round, entry.attempt, part)]
    return [records.delta_key(entry.round, wire.homes[part], part, delta.seat, delta.term) for delta in entry.deltas]


class UnusableError(Exception):
    """A proposal cannot be carried out. If no delta is at fault, a part of its mean is."""

    def __init__(self, faults: list[Fault]) -> None:
        super().__init__()
        self.faults = faults


class Averaging:
    """One worker's transfers in one round. Each object is checked before it is used.

    This runs on the worker's first rank, and sees only keys, checksums and norms. The nodes hold the payloads.
    """

    def __init__(self, reader: Reader, number: int, transfer: Transfer | None = None) -> None:
        self.reader = reader
        self.number = number
        self.store = reader.store
        self.threads = reader.store.threads
        fragment = reader.timetable.fragment(number)
        self.wire = reader.wires[fragment]
        self.transfer = transfer or reader.nodes.open(fragment, self.wire.seats)
        # Few parts are uploaded at a time, so that the first ones arrive early.
        self._uploads = self.transfer.queues(min(max(1, len(self.wire.parts) // 8), self.wire.at_once))
        self._downloads = self.transfer.queues(self.wire.at_once)
        self._sent: list[Task[int | None]] = []
        #: The parts of this worker's delta, and their keys.
        self.uploaded: list[int] = []
        self._own: set[str] = set()
        #: The norm of each part of the mean that has been checked.
        self._norms: dict[int, float] = {}
        #: Each gives the object's checksum, or None if it is missing.
        self._fetched: dict[str, Task[int | None]] = {}
        #: The parts that this worker has written and used from memory, and the reads that show them to be whole.
        self._unread: dict[str, int] = {}
        self._read_back: dict[str, Task[int | None]] = {}
        self._buffers: dict[tuple[int, int], Named] = {}
        self._began = self.threads.now()
        self.upload_seconds = 0.0

    @property
    def norm(self) -> float | None:
        """The pseudogradient's, once a proposal has been carried out."""
        norm = math.hypot(*(norm for _, norm in sorted(self._norms.items())))
        return norm if self._norms and math.isfinite(norm) else None

    def poll_seconds(self, since: float) -> float:
        """Between two looks for other workers' parts, of which the last has come at `since`."""
        uploading = self.upload_seconds or (self.threads.now() - self._began if self._sent else 0.0)
        return max(self.reader.poll_seconds(since), min(uploading / LOOKS_PER_UPLOAD, LONGEST_POLL))

    def upload(self, part: int, seat: int, term: int) -> None:
        """Once the part's node keeps it under its `own_name`."""
        key = records.delta_key(self.number, self.wire.homes[part], part, seat, term)
        self._own.add(key)
        self.uploaded.append(part)
        self._sent.append(self._submit(self._uploads, part, "upload", key, own_name(part)))

    def finish_upload(self) -> int:
        """Wait for it. Returns one checksum of the parts' checksums."""
        checksums = sorted(task.result() or 0 for task in self._sent)
        self.upload_seconds = self.threads.now() - self._began
        return zlib.crc32(repr(checksums).encode())

    def prefetch(self, seat: int) -> bool:
        """Start to fetch what has arrived for this seat's parts, while its own upload goes on. True if anything has."""
        home, before = seat if self.wire.two_stage else 0, len(self._fetched)
        if home not in self.wire.homes or self.wire.size < MIN_BYTES:
            return False
        for key, *_ in self.store.list(f"deltas/{self.number:08d}/{home}"):
            part, _, sender = key.rpartition("/")[2].partition("-")
            known = part.isdigit() and int(part) < len(self.wire.parts) and key.endswith(".safetensors")
            if known and not sender.startswith(f"{seat}-"):
                self._fetch(key, int(part))
        return len(self._fetched) > before

    def carry_out(
        self, proposal: LogEntry, seat: int, is_overtaken: Callable[[], bool], absent: Callable[[], set[int]]
    ) -> list[int] | None:
        """Get and check all that `proposal` needs. Returns the checksums of the mean, or None if overtaken.

        `absent` gives the seats that are known not to be reducing.
        """
        parts, began = range(len(self.wire.parts) if proposal.deltas else 0), self.threads.now()
        self.threads.map(self._check_buffers, [delta for delta in proposal.deltas if delta.changed_buffer_bytes])
        self._unread = {}
        self._norms = {}
        self._fetched = {key: task for key, task in self._fetched.items() if key.startswith("deltas/")}
        if not self.wire.two_stage:
            self._request(proposal, parts)
            self.transfer.map(functools.partial(self._check_deltas, proposal), parts)
            return []
        reducers = self.wire.reducers(proposal.reducers)
        mine = [part for part in parts if reducers[part] in (seat, None)]
        keys = [records.mean_key(self.number, proposal.attempt, part) for part in parts]
        checked: dict[int, int] = {}
        # `changed` is when another worker's part last arrived, moved on by the time of this worker's own work since.
        changed, allowed = began, math.inf
        while len(checked) < len(keys):
            if mine:
                start = self.threads.now()
                # Parts of about one payload in all are fetched ahead, however many this worker has taken over.
                nodes = len(self.reader.nodes)
                self._request(proposal, mine[: max(nodes, -(-len(parts) // len(proposal.deltas)))])
                self.transfer.map(functools.partial(self._reduce, proposal), mine[:nodes])
                mine = mine[nodes:]
                changed += self.threads.now() - start
            if missing := [part for part in parts if keys[part] not in self._fetched]:
                listed = {key for key, *_ in self.store.list(keys[0].rpartition("/")[0])}
                for part in missing:
                    if keys[part] in listed:
                        self._fetch(keys[part], part)
                        self._release(proposal, part)
                        changed = self.threads.now()
                missing = [part for part in missing if keys[part] not in listed]
                mine = [part for part in mine if part in missing]
            if mine:
                continue
            # Set once, when this worker's own share is done. Later waits and takeovers must not lengthen it.
            reducing = self.upload_seconds * self.wire.reducers_load
            allowed = min(allowed, reducing + self.threads.now() - began + LATE_SECONDS)
            arrived = (part for part in parts if part not in checked and part not in missing)
            ready = [part for part in arrived if not missing or self._fetched[keys[part]].done]
            checked |= zip(ready, self.transfer.map(functools.partial(self._check_mean, proposal), ready), strict=True)
            if missing:
                waited = self.threads.now() - changed
                if waited > allowed / TURNS and is_overtaken():
                    return None
                gone = absent() if waited > LATE_SECONDS else set()
                stand_ins = self.wire.reducers([reducer for reducer in proposal.reducers if reducer not in gone])
                mine = [
                    part
                    for part in missing
                    if waited > allowed * self._turn(proposal, reducers[part], seat)
                    or (reducers[part] in gone and stand_ins[part] in (seat, None))
                ]
                if mine:
                    self._say_taking_over(proposal, [reducers[part] for part in mine])
                else:
                    turn = allowed * min(self._turn(proposal, reducers[part], seat) for part in missing)
                    self.store.sleep(min(self.poll_seconds(changed), max(turn - waited, 0) + SHORTEST_POLL))
        return [checked[part] for part in parts]

    def _say_taking_over(self, proposal: LogEntry, reducers: list[int | None]) -> None:
        names = ", ".join(delta.name for delta in proposal.deltas if delta.seat in reducers)
        logger.warning(
            "Step %d: this worker takes over %d late part(s) of the mean from %s.", proposal.step, len(reducers), names
        )

    def read_back(self, proposal: LogEntry) -> bool:
        """Start to read this worker's own objects, since no entry may rest on them unseen. True once all are in."""
        own = [delta for delta in proposal.deltas if self._key(delta, 0) in self._own and not self.wire.two_stage]
        wanted = {self._key(delta, part): part for delta in own for part in range(len(self.wire.parts))}
        for key, part in (wanted | self._unread).items():
            if key not in self._read_back and (key in wanted or self._fetched[key].done):
                self._read_back[key] = self._submit(self._downloads, part, "download", key, part, False)
        tasks = [self._read_back.get(key) for key in wanted | self._unread]
        for task in (task for task in tasks if task and task.done):
            if isinstance(task.error, DamagedError) or task.result() is None:
                raise UnusableError([outliers.fault(delta, str(task.error or "it is missing")) for delta in own])
        return all(task and task.done for task in tasks)

    def result(self, entry: LogEntry) -> Result:
        """Raises `DamagedError` if what the entry needs is pruned or damaged."""
        handed_in = list(map(self._buffers_of, entry.deltas))
        parts = range(len(self.wire.parts) if entry.deltas else 0)
        if not self.wire.two_stage:
            self._request(entry, parts)
            for part in parts:
                for delta in entry.deltas:
                    self._await(self._key(delta, part), part)
            return Result(entry, self.transfer, handed_in)
        keys = [records.mean_key(self.number, entry.attempt, part) for part in parts]
        for part, key in enumerate(keys):
            self._fetch(key, part)
        if [self._await(key, part) for part, key in enumerate(keys)] != entry.means:
            raise DamagedError(f"the mean of step {entry.step} is not the one in the log")
        return Result(entry, self.transfer, handed_in)

    def _buffers_of(self, delta: Delta) -> Named:
        if (holder := (delta.seat, delta.term)) not in self._buffers:
            self._buffers[holder] = buffers_of(self.store, self.number, delta)
        return self._buffers[holder]

    def _check_buffers(self, delta: Delta) -> None:
        try:
            self._buffers_of(delta)
        except DamagedError as error:
            raise UnusableError([outliers.fault(delta, str(error))]) from None

    def _turn(self, proposal: LogEntry, reducer: int | None, seat: int) -> int:
        order = proposal.reducers
        is_known = seat in order and reducer in order
        return min((order.index(seat) - order.index(reducer)) % len(order), TURNS) if is_known else TURNS  # type: ignore[arg-type]

    def _submit(self, queues: Sequence[Queue], part: int, method: str, *arguments: object) -> Task[int | None]:
        """Queue a call of the part's `Payloads`. The task holds the transfer until it has run."""
        transfer = self.transfer
        return queues[self.reader.nodes.node_of(part)].submit(lambda: getattr(transfer.at(part), method)(*arguments))

    def _fetch(self, key: str, part: int) -> None:
        if key not in self._fetched and key not in self._own:
            self._fetched[key] = self._submit(self._downloads, part, "download", key, part)

    def _await(self, key: str, part: int) -> int:
        """Until the part's node holds the object. Returns its checksum, if it is not of this worker's delta."""
        if key in self._own:
            return 0
        self._fetch(key, part)
        if (number := self._fetched[key].result()) is None:
            del self._fetched[key]
            raise DamagedError(f"{key} is missing")
        return number

    def _key(self, delta: Delta, part: int) -> str:
        return records.delta_key(self.number, self.wire.homes[part], part, delta.seat, delta.term)

    def _request(self, proposal: LogEntry, parts: Sequence[int]) -> None:
        for part in parts:
            for delta in proposal.deltas:
                self._fetch(self._key(delta, part), part)

    def _release(self, proposal: LogEntry, part: int) -> None:
        """Let go of the deltas' payloads for a part whose mean is made."""
        keys = [self._key(delta, part) for delta in proposal.deltas]
        self.transfer.drop(part, [key for key in keys if self._fetched.pop(key, None)])

    def _await_deltas(self, proposal: LogEntry, part: int) -> list[str]:
        """Returns their keys."""
        faults = []
        for delta in proposal.deltas:
            try:
                self._await(self._key(delta, part), part)
            except DamagedError as error:
                faults.append(outliers.fault(delta, str(error)))
        if faults:
            raise UnusableError(faults)
        return [self._key(delta, part) for delta in proposal.deltas]

    def _check_deltas(self, proposal: LogEntry, part: int) -> None:
        keys = self._await_deltas(proposal, part)
        norms, self._norms[part] = self.transfer.at(part).measure(part, keys, proposal.weights)
        _require_declared_norms(proposal, norms)

    def _reduce(self, proposal: LogEntry, part: int) -> None:
        keys, key = self._await_deltas(proposal, part), records.mean_key(self.number, proposal.attempt, part)
        for_feedback = (proposal.fragment, _largest_norm(proposal), sorted(proposal.frozen))
        norms = self.transfer.at(part).reduce(key, part, keys, proposal.weights, *for_feedback)
        _require_declared_norms(proposal, norms)
        self._release(proposal, part)
        self._fetched[key] = self._submit(self._uploads, part, "publish", key, part)
        self._unread[key] = part

    def _check_mean(self, proposal: LogEntry, part: int) -> int:
        key = records.mean_key(self.number, proposal.attempt, part)
        try:
            number = self._await(key, part)
        except DamagedError:
            raise UnusableError([]) from None
        _, self._norms[part] = self.transfer.at(part).measure(part, [key], [1.0])
        if not self._norms[part] <= outliers.MAX_NORM_RATIO * _largest_norm(proposal):
            raise UnusableError([])
        return number


def _largest_norm(proposal: LogEntry) -> float:
    return max(delta.norm or 0.0 for delta in proposal.deltas)


def _require_declared_norms(proposal: LogEntry, norms: Sequence[float]) -> None:
    """`norms` are those of one part of each delta."""
    faults = []
    for delta, norm in zip(proposal.deltas, norms, strict=True):
        if not math.isfinite(norm):
            faults.append(outliers.fault(delta, outliers.NOT_FINITE, FaultKind.NON_FINITE))
        elif norm > SLACK * (delta.norm or 0.0):
            reason = "it is wildly large, beyond the norm that it declares"
            faults.append(outliers.fault(delta, reason, FaultKind.TOO_LARGE))
    if faults:
        raise UnusableError(faults)
