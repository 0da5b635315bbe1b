"""Open a local or remote file as bytes. A remote read asks for what will be used, and is repeated if it fails."""

import io
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import fsspec
from huggingface_hub import get_session
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

from hf_muloco.data.documents import DataError, hub_error
from hf_muloco.network import http_status, with_retries, without_secrets

T = TypeVar("T")

# The most that one request reads ahead. The Hub counts requests, not bytes.
BLOCK_BYTES = 2**24
CACHE_BYTES = 2**26
TIMEOUT = 60
# This host answers 403 when it limits the rate.
COMMON_CRAWL_HOST = "//data.commoncrawl.org/"


def is_remote(location: str) -> bool:
    return "://" in location


def file_system(location: str) -> tuple[Any, str]:
    """The fsspec file system of a URL, and the path within it."""
    options = {"client_kwargs": {"trust_env": True}} if location.startswith("http") else {}
    return fsspec.core.url_to_fs(location, **options)


def remote_size(location: str, attempts: int | None = None) -> int:
    def ask() -> int | None:
        fs, path = file_system(location)
        return fs.size(path)

    size = explained(ask, location, attempts)
    if size is None:
        raise DataError(f"The server of {without_secrets(location)} does not give its size. Download the file first.")
    return size


def explained(action: Callable[[], T], location: str, attempts: int | None = None) -> T:
    """The result of a request about `location`, after as many tries as may help."""

    def attempt() -> T:
        try:
            return action()
        except Exception as error:
            if COMMON_CRAWL_HOST in location and http_status(error) == 403:
                raise ConnectionError("Common Crawl is limiting the rate") from None
            raise

    try:
        return with_retries(attempt, f"Reading {location}", attempts)
    except ConnectionError:
        raise
    except Exception as error:
        if location.startswith("hf://datasets/"):
            repo = "/".join(location.removeprefix("hf://datasets/").split("@")[0].split("/")[:2])
            raise hub_error(error, "dataset", repo) from None
        reason = f"HTTP {status}" if (status := http_status(error)) else repr(error)
        raise DataError(without_secrets(f"Cannot read {location} ({reason}).")) from None


class Downloads:
    """The newest blocks that were fetched, so that hosted workers, and later passes over a little text, share them."""

    def __init__(self) -> None:
        self._blocks: OrderedDict[str, dict[int, bytes]] = OrderedDict()
        self._size = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Downloads, ()

    def find(self, location: str, position: int) -> tuple[int, bytes] | None:
        """A block that has the byte at `position`, with its start."""
        with self._lock:
            blocks = self._blocks.get(location, {}).items()
            return next(((start, data) for start, data in blocks if start <= position < start + len(data)), None)

    def keep(self, location: str, start: int, data: bytes) -> None:
        with self._lock:
            blocks = self._blocks.setdefault(location, {})
            self._blocks.move_to_end(location)
            self._size += len(data) - len(blocks.pop(start, b""))
            blocks[start] = data
            while self._size > CACHE_BYTES:
                name, oldest = next(iter(self._blocks.items()))
                self._size -= len(oldest.pop(next(iter(oldest))))
                if not oldest:
                    del self._blocks[name]


class RemoteFile(io.RawIOBase):
    """Every fetch is one range request, so a failure loses nothing and an idle connection holds nothing.

    `hub_url` spares a file on the Hub the requests that its file system would make to find it.
    """

    def __init__(
        self, location: str, size: int | None = None, hub_url: str | None = None, downloads: Downloads | None = None
    ) -> None:
        self.location = location
        self.hub_url = hub_url
        self.downloads = downloads or Downloads()
        self.position = 0
        self.size = remote_size(location) if size is None else size
        #: It reads ahead as far as this byte.
        self.wanted = self.size
        self._start = 0
        self._block = b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        count, done = max(0, min(len(buffer), self.size - self.position)), 0
        while done < count:
            if not 0 <= self.position - self._start < len(self._block):
                self._start, self._block = self.downloads.find(self.location, self.position) or self._next(count - done)
            data = memoryview(self._block)[self.position - self._start :][: count - done]
            buffer[done : done + len(data)] = data
            self.position += len(data)
            done += len(data)
        return count

    def _next(self, needed: int) -> tuple[int, bytes]:
        # Past what is wanted, as in a long last line, each request goes twice as far.
        goes_on = self.position == self._start + len(self._block)
        ahead = max(self.wanted - self.position, (self.position - self.wanted) * goes_on)
        stop = min(self.size, self.position + max(needed, min(ahead, BLOCK_BYTES)))
        start, data = explained(lambda: self._fetch(self.position, stop), self.location)
        self.downloads.keep(self.location, start, data)
        return start, data

    def _fetch(self, start: int, stop: int) -> tuple[int, bytes]:
        if self.hub_url:
            headers = build_hf_headers() | {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "identity"}
            response = get_session().get(self.hub_url, headers=headers, follow_redirects=True, timeout=TIMEOUT)
            hf_raise_for_status(response)
            data = response.content
        else:
            fs, path = file_system(self.location)
            data = fs.cat_file(path, start=start, end=stop)
        # A server that ignores ranges sends the whole file.
        if len(data) == self.size:
            return 0, data
        if len(data) != stop - start:
            raise ConnectionError(f"got {len(data)} of {stop - start} bytes")
        return start, data


def read_ahead_to(file: object, stop: int) -> None:
    """Say how far `file` will be read. Only a remote one cares."""
    if isinstance(raw := getattr(file, "raw", file), RemoteFile):
        raw.wanted = stop
