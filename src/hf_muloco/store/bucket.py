"""What an open run needs of a bucket, and a folder that gives it."""

import contextlib
import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from hf_muloco.disk import flush
from hf_muloco.errors import AccessError, DamagedError


class Entry(NamedTuple):
    key: str
    size: int
    #: Seconds, by the store's own clock.
    modified: float


class Bucket(Protocol):
    """Each method raises `OSError` if the store cannot be reached. An object appears whole or not at all."""

    def get(self, key: str, limit: int) -> bytes | None:
        """None if there is no such object. One of more than `limit` bytes is not read: see `require_size`."""

    def get_start(self, key: str, size: int) -> bytes | None:
        """The object's first `size` bytes, or all if it has fewer."""

    def put(self, key: str, content: bytes, overwrite: bool) -> bool:
        """False if the store reports a conflict: the object exists and may not be overwritten, or it is busy."""

    def list(self, prefix: str) -> Sequence[Entry]:
        """All objects in the folder `prefix` and below it."""

    def delete(self, keys: Sequence[str]) -> None: ...


def require_size(key: str, size: int, limit: int) -> None:
    if size > limit:
        raise DamagedError(f"{key} has {size:,} bytes, and may have {limit:,}")


class Folder:
    """A bucket in a file system with hard links.

    Unlike obstore's own, it flushes before an object appears, and lists what a killed writer left, so that is pruned.
    """

    def __init__(self, root: Path) -> None:
        self.root = root

    def get(self, key: str, limit: int) -> bytes | None:
        try:
            with (self.root / key).open("rb") as file:
                require_size(key, os.fstat(file.fileno()).st_size, limit)
                return file.read(limit)
        except FileNotFoundError:
            self.root.stat()
            return None

    def get_start(self, key: str, size: int) -> bytes | None:
        try:
            with (self.root / key).open("rb") as file:
                return file.read(size)
        except FileNotFoundError:
            self.root.stat()
            return None

    def put(self, key: str, content: bytes, overwrite: bool) -> bool:
        try:
            return self._put(self.root / key, content, overwrite)
        except FileNotFoundError:
            # Another worker has pruned the folder just now.
            return self._put(self.root / key, content, overwrite)
        except PermissionError as error:
            raise AccessError(str(error)) from None

    def _put(self, path: Path, content: bytes, overwrite: bool) -> bool:
        # Never the root, which is missing when its disk is not mounted.
        for folder in reversed(path.relative_to(self.root).parents[:-1]):
            (self.root / folder).mkdir(exist_ok=True)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(content)
            flush(draft)
            os.replace(draft, path) if overwrite else os.link(draft, path)
        except FileExistsError:
            return False
        finally:
            draft.unlink(missing_ok=True)
        flush(path.parent)
        return True

    def list(self, prefix: str) -> Sequence[Entry]:
        entries: list[Entry] = []
        try:
            with os.scandir(self.root / prefix) as scan:
                found = list(scan)
        except FileNotFoundError:
            self.root.stat()
            return entries
        for child in found:
            if child.is_dir(follow_symlinks=False):
                entries += self.list(f"{prefix}/{child.name}")
                continue
            with contextlib.suppress(FileNotFoundError):
                status = child.stat()
                entries.append(Entry(f"{prefix}/{child.name}", status.st_size, status.st_mtime))
        return entries

    def delete(self, keys: Sequence[str]) -> None:
        for key in keys:
            (self.root / key).unlink(missing_ok=True)
        for folder in sorted({folder for key in keys for folder in Path(key).parents[:-1]}, reverse=True):
            with contextlib.suppress(OSError):
                (self.root / folder).rmdir()
