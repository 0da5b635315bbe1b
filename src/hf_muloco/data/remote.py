"""Open a local or remote file as bytes. A remote read that fails is repeated from the same byte."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO, TypeVar

import fsspec

from hf_muloco.data.errors import DataError, hub_error
from hf_muloco.network import http_status, with_retries, without_secrets

T = TypeVar("T")

BLOCK_BYTES = 2**22


def is_remote(location: str) -> bool:
    return "://" in location


def file_system(location: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    options = {"client_kwargs": {"trust_env": True}} if location.startswith("http") else {}
    return fsspec.core.url_to_fs(location, **options)


def open_bytes(location: str) -> BinaryIO:
    """A buffered, seekable reader of a path or URL."""
    if is_remote(location):
        return io.BufferedReader(_RemoteFile(location), BLOCK_BYTES)
    return open(location, "rb")


def remote_size(location: str, attempts: int | None = None) -> int:
    def ask() -> int | None:
        fs, path = file_system(location)
        return fs.size(path)

    size = _explained(ask, location, attempts)
    if size is None:
        raise DataError(f"The server of {without_secrets(location)} does not give its size. Download the file first.")
    return size


def _explained(action: Callable[[], T], location: str, attempts: int | None = None) -> T:
    try:
        return with_retries(action, f"Reading {location}", attempts)
    except ConnectionError:
        raise
    except Exception as error:
        if location.startswith("hf://datasets/"):
            repo = "/".join(location.removeprefix("hf://datasets/").split("@")[0].split("/")[:2])
            raise hub_error(error, "dataset", repo) from None
        reason = f"HTTP {status}" if (status := http_status(error)) else repr(error)
        raise DataError(without_secrets(f"Cannot read {location} ({reason}).")) from None


class _RemoteFile(io.RawIOBase):
    """Every read is one range request, so a failure loses nothing and an idle connection holds nothing."""

    def __init__(self, location: str) -> None:
        self.location, self.position, self.size = location, 0, remote_size(location)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        count = min(len(buffer), self.size - self.position)
        if count <= 0:
            return 0
        buffer[:count] = _explained(lambda: self._fetch(self.position, self.position + count), self.location)
        self.position += count
        return count

    def _fetch(self, start: int, stop: int) -> bytes:
        fs, path = file_system(self.location)
        data = fs.cat_file(path, start=start, end=stop)
        # A server that ignores ranges sends the whole file.
        data = data[start:stop] if len(data) == self.size else data
        if len(data) != stop - start:
            raise ConnectionError(f"got {len(data)} of {stop - start} bytes")
        return data
