"""Where payloads wait between the store and the device, so that host memory does not grow with the model."""

import io
import logging
import tempfile
import threading
from collections import defaultdict
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

logger = logging.getLogger(__name__)
IN_MEMORY_BYTES = 2**26


class Slot(NamedTuple):
    offset: int
    size: int
    dtype: torch.dtype


class Spool(MutableMapping[str, Tensor]):
    """Flat host tensors by name, for any thread. What exceeds `IN_MEMORY_BYTES` goes to a file in `folder`.

    The file has no name, so it is gone with the spool, also if the process is killed. The default folder is the
    system's for temporary files.
    """

    _file: io.FileIO | None = None

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        #: Why the disk took no more, if it did not. All later tensors stay in memory.
        self.failure: OSError | None = None
        self._held: dict[str, Tensor | Slot] = {}
        self._in_memory = 0
        self._end = 0
        #: The offsets of slots that can be used again, by size.
        self._free = defaultdict[int, list[int]](list)
        self._lock = threading.RLock()

    def __setitem__(self, name: str, tensor: Tensor) -> None:
        with self._lock:
            self.discard(name)
            if self._in_memory + tensor.nbytes > IN_MEMORY_BYTES and self.failure is None:
                try:
                    self._held[name] = self._write(tensor)
                    return
                except OSError as error:
                    self.failure = error
                    logger.warning(
                        "Transfers cannot wait in %s (%s). A round's stay in memory, and training waits for a "
                        "snapshot's upload.",
                        self.folder or "the folder for temporary files",
                        error,
                    )
            self._held[name] = tensor
            self._in_memory += tensor.nbytes

    def __getitem__(self, name: str) -> Tensor:
        with self._lock:
            if isinstance(held := self._held[name], Tensor):
                return held
            assert self._file is not None
            content = torch.empty(held.size, dtype=torch.uint8, device="cpu")
            self._file.seek(held.offset)
            missing = content.numpy().data
            while missing:
                if not (count := self._file.readinto(missing)):
                    raise OSError(f"The temporary file that holds {name} is cut short.")
                missing = missing[count:]
            return content.view(held.dtype)

    def __delitem__(self, name: str) -> None:
        with self._lock:
            if isinstance(held := self._held.pop(name), Tensor):
                self._in_memory -= held.nbytes
            else:
                self._free[held.size].append(held.offset)

    def __contains__(self, name: object) -> bool:
        return name in self._held

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._held))

    def __len__(self) -> int:
        return len(self._held)

    def __del__(self) -> None:
        if self._file:
            self._file.close()

    def discard(self, name: str) -> None:
        with self._lock:
            if name in self._held:
                del self[name]

    def clear(self) -> None:
        for name in self:
            self.discard(name)

    def _write(self, tensor: Tensor) -> Slot:
        if self._file is None:
            if self.folder:
                self.folder.mkdir(parents=True, exist_ok=True)
            # Unbuffered, so that a write that fails leaves nothing behind for a later read to trip over.
            self._file = tempfile.TemporaryFile(dir=self.folder, buffering=0)  # noqa: SIM115
        free = self._free[tensor.nbytes]
        slot = Slot(free.pop() if free else self._end, tensor.nbytes, tensor.dtype)
        self._file.seek(slot.offset)
        content = tensor.view(torch.uint8).numpy().data
        while content:
            content = content[self._file.write(content) :]
        self._end = max(self._end, slot.offset + slot.size)
        return slot
