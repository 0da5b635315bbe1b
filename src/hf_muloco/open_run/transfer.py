"""The bytes of a round or a snapshot: how tensors are cut into files, and what a node does with its share."""

import functools
import math
import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from hf_muloco.compression import Compressor
from hf_muloco.distributed.buffers import Named, mean_of
from hf_muloco.distributed.transport import on_side_stream
from hf_muloco.errors import DamagedError
from hf_muloco.method.codec import PartCodec, split_rows
from hf_muloco.protocol import outliers, records
from hf_muloco.protocol.records import Delta, LogEntry, buffers_key
from hf_muloco.store.client import Store
from hf_muloco.store.spool import Spool
from hf_muloco.store.threads import PARALLEL_REQUESTS

# How tensors are cut into the files of a store. Sharding plays no part in it.

# Large enough to be worth a request; small enough to be sent again, and to be decoded in little memory.
MIN_BYTES, MAX_BYTES, MAX_ENTRIES = 2**18, 2**25, 2**25
# With this many parts, a reducer has most of its input before the last upload ends.
PIPELINE_PARTS = 32
# Beyond this many seats, a seat is a part's home only if that leaves the parts `MIN_BYTES`.
MANY_HOMES = 64
# A node has about this many bytes on their way in each direction.
BYTES_AT_ONCE = 3 * MAX_BYTES


class Wire:
    """The tensors numbered `indices`, in parts. In two stages, each of the `seats` is the home of as many parts.

    With `few_parts`, only the first seats are, if there are very many for the payload's size.
    """

    def __init__(
        self,
        shapes: Sequence[Sequence[int]],
        indices: Sequence[int],
        compressor: Compressor,
        seats: int = 1,
        few_parts: bool = True,
    ) -> None:
        self.compressor = compressor
        self.indices = list(indices)
        self.seats = seats
        self.two_stage = compressor.two_stage
        own = [shapes[index] for index in indices]
        size, entries = sum(map(compressor.payload_size, own)), sum(map(math.prod, own))
        homes = min(seats, max(MANY_HOMES, size // MIN_BYTES) if few_parts else seats) if self.two_stage else 1
        #: In two stages, about how many payloads a seat downloads if it is a home.
        self.reducers_load = seats / homes
        wanted = min(-(-PIPELINE_PARTS // homes), size // (homes * MIN_BYTES))
        each = max(1, wanted, -(-size // (homes * MAX_BYTES)), -(-entries // (homes * MAX_ENTRIES)))
        parts = split_rows(own, homes * each, self.two_stage)
        in_model = ([span._replace(tensor=indices[span.tensor]) for span in part] for part in parts if part)
        self.parts = [PartCodec(spans, compressor) for spans in in_model]
        self.homes = [number // each for number, part in enumerate(parts) if part]
        self.sizes = [part.size for part in self.parts]
        self.size = sum(self.sizes)
        #: How many parts a node uploads at a time, and how many it downloads.
        self.at_once = min(max(1, BYTES_AT_ONCE // max(self.sizes, default=1)), PARALLEL_REQUESTS)

    def upload_order(self, seat: int) -> list[int]:
        """The next seat's parts first and its own last, so that every reducer has something to fetch all the time."""
        return sorted(range(len(self.parts)), key=lambda part: self.homes[part] <= seat)

    def reducers(self, seats: Sequence[int]) -> list[int | None]:
        """Which of `seats` reduces each part: its home, or else the next in turn."""
        present = set(seats)
        turn = 0
        found = list[int | None]()
        for home in self.homes:
            found.append(home if home in present else seats[turn % len(seats)] if seats else None)
            turn += home not in present
        return found

    def buffers(self, count: int, device: torch.device) -> list[Tensor]:
        """Each holds any one part, decoded."""
        entries = max((part.entries for part in self.parts), default=0)
        return [torch.empty(entries, dtype=torch.float32, device=device) for _ in range(count)]


# The buffers that a worker hands in with its delta, such as BatchNorm's statistics, and the run's after a round.


def encode_buffers(buffers: Named) -> bytes:
    host = {name: buffer.detach().cpu().contiguous().clone() for name, buffer in buffers.items()}
    return safetensors.torch.save(host) if host else b""


def changed_buffers(own: Named, of_run: Named) -> Named:
    """Most models' buffers are constant, and then nothing is sent."""
    return {name: buffer for name, buffer in own.items() if name not in of_run or not buffer.cpu().equal(of_run[name])}


def write_buffers(store: Store, key: str, content: bytes) -> None:
    store.put_payload(key, torch.frombuffer(bytearray(content), dtype=torch.uint8))


def read_buffers(store: Store, key: str, size: int) -> Named:
    if not size:
        return {}
    if (found := store.get_payload(key, size)) is None:
        raise DamagedError(f"{key} is missing")
    try:
        return safetensors.torch.load(found[0].numpy().tobytes())
    except SafetensorError as error:
        raise DamagedError(f"{key} holds no tensors: {error}") from None


def buffers_of(store: Store, number: int, delta: Delta) -> Named:
    return read_buffers(store, buffers_key(number, delta.seat, delta.term), delta.changed_buffer_bytes)


def buffers_after_round(before: Named, handed_in: Sequence[Named], averages: bool) -> Named:
    """Those that the round changes. As in a fixed run, they are the first worker's or, with `averages`, the mean."""
    names = {name for own in handed_in for name in own}
    workers = [{name: before[name] for name in names & before.keys()} | own for own in handed_in]
    return workers[0] | mean_of(workers) if averages else workers[0]


# Error feedback for the second quantisation in an open run, where any worker may take the mean of any part.

# A residual this many times the largest delta is left out, so that the mean is never taken for a faulty one.
LARGEST = outliers.MAX_NORM_RATIO / 4


@dataclass
class PartFeedback:
    """A part's residual is with the worker whose mean of it was in the fragment's last round, on that part's node.

    If another worker takes the mean in the next round, that one goes without it, and carries its own from then on.
    """

    decay: float
    #: By fragment and part.
    residuals: Spool

    def fold_in(
        self, mean: Tensor, codec: PartCodec, fragment: int, part: int, largest_norm: float, frozen: Collection[int]
    ) -> None:
        """`largest_norm` is that of the round's largest delta."""
        residual = self.residuals.get(f"{fragment}/{part}")
        if residual is None or not residual.norm() <= LARGEST * largest_norm:
            return
        carried = residual.to(mean.device) * self.decay
        for span, rows in zip(codec.spans, codec.unflatten(carried), strict=True):
            if span.tensor in frozen:
                torch.zero_(rows)
        mean.add_(carried)

    def replace(self, entry: LogEntry, lost: Callable[[str], Tensor | None]) -> None:
        """After a round. `lost` has a residual for the key of each part of the mean that this node has made."""
        if not entry.deltas:
            return
        for name in [name for name in self.residuals if name.startswith(f"{entry.fragment}/")]:
            del self.residuals[name]
        for part in range(len(entry.means)):
            if (residual := lost(records.mean_key(entry.round, entry.attempt, part))) is not None:
                self.residuals[f"{entry.fragment}/{part}"] = residual


# All that is done with the bytes of a round or a snapshot, on the node that holds them.


class Payloads:
    """One node's share of the parts of `wire`, by their keys in the store.

    `keep`, `load` and `lost` serve this node's own rank. The other methods take and return JSON, so that the worker's
    first rank can call them on any node.
    """

    def __init__(
        self, store: Store, wire: Wire, device: torch.device, spool: Spool, feedback: PartFeedback | None
    ) -> None:
        self.store = store
        self.wire = wire
        self.device = device
        self.spool = spool
        self.feedback = feedback
        #: For each key that this node has uploaded, the name under which it keeps the payload.
        self._uploaded: dict[str, str] = {}
        #: Held while `_buffers` are in use.
        self._computing = threading.Lock()

    @functools.cached_property
    def _buffers(self) -> list[Tensor]:
        return self.wire.buffers(2, self.device)

    def keep(self, name: str, payload: Tensor) -> None:
        self.spool[name] = payload.cpu()

    def load(self, key: str) -> Tensor:
        return self.spool[self._uploaded.get(key, key)]

    def lost(self, key: str) -> Tensor | None:
        """With two-stage feedback, what the coding lost of this part of the mean, if it is this node's own."""
        return self.spool.get(f"lost/{key}") if key in self._uploaded else None

    def upload(self, key: str, name: str) -> int | None:
        """What was kept under `name`. Returns its checksum."""
        self._uploaded[key] = name
        return self.store.put_payload(key, self.spool[name])

    def download(self, key: str, part: int, keep: bool = True) -> int | None:
        """Returns the checksum, or None if the object is missing. Raises `DamagedError`."""
        if (found := self.store.get_payload(key, self.wire.sizes[part])) is None:
            return None
        if keep:
            self.keep(key, found[0])
        return found[1]

    def drop(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.spool.discard(key)

    def measure(self, part: int, keys: Sequence[str], weights: Sequence[float]) -> tuple[list[float], float]:
        """The norm of each of these payloads, and that of their mean."""
        with self._computing, on_side_stream(self.device):
            mean, squares = self.wire.parts[part].weighted_mean(map(self.load, keys), weights, self._buffers)
            *norms, of_mean = map(math.sqrt, torch.cat([squares, mean.dot(mean)[None]]).tolist())
        return norms, of_mean

    def reduce(
        self,
        key: str,
        part: int,
        keys: Sequence[str],
        weights: Sequence[float],
        fragment: int,
        largest_norm: float,
        frozen: Sequence[int],
    ) -> list[float]:
        """Code the mean of the payloads at `keys`, for `publish`. Returns their norms, which are yet to be judged.

        The last three arguments are those of `PartFeedback.fold_in`.
        """
        codec = self.wire.parts[part]
        with self._computing, on_side_stream(self.device):
            mean, squares = codec.weighted_mean(map(self.load, keys), weights, self._buffers)
            norms = list(map(math.sqrt, squares.tolist()))
            if all(map(math.isfinite, norms)):
                if self.feedback:
                    self.feedback.fold_in(mean, codec, fragment, part, largest_norm, frozen)
                coded = codec.encode(codec.unflatten(mean))
                self.keep(f"made/{key}", coded)
                if self.feedback:
                    self.keep(f"lost/{key}", mean - codec.decode(coded, self._buffers[1]))
        return norms

    def publish(self, key: str, part: int) -> int | None:
        """Write the mean that `reduce` has made, and hold the one that the store then has. Returns its checksum."""
        payload = self.spool[f"made/{key}"]
        # Another worker's bits may differ, and the first to be written are the mean.
        number = self.store.put_payload(key, payload, overwrite=False)
        if number is not None or ((number := self.download(key, part)) is not None and self.spool[key].equal(payload)):
            self._uploaded[key] = f"made/{key}"
        return number
