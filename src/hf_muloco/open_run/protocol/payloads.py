"""All that is done with the bytes of a round or a snapshot, on the node that holds them."""

import functools
import math
import threading
from collections.abc import Sequence

import torch
from torch import Tensor

from hf_muloco.distributed.background import on_side_stream
from hf_muloco.open_run.protocol.mean_feedback import PartFeedback
from hf_muloco.open_run.protocol.wire import Wire
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.spool import Spool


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
