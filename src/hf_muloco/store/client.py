"""The store as a worker uses it: requests that outlast an outage, and objects that are checked as they are read."""

import hashlib
import itertools
import json
import logging
import math
import statistics
import threading
import uuid
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError
from torch import Tensor

from hf_muloco.errors import AccessError, ClosedError, DamagedError, RefusedError, StoreError, ThrottledError
from hf_muloco.members import Members
from hf_muloco.store import cloud
from hf_muloco.store.bucket import Bucket, Entry, Folder
from hf_muloco.store.cloud import CloudBucket
from hf_muloco.store.credentials import HUB_PREFIX
from hf_muloco.store.threads import Threads

logger = logging.getLogger(__name__)
T = TypeVar("T")


# Tell a worker whose uploads are stuck from one whose uplink is only slow.

# The other workers wait for what is written to these folders.
AWAITED_FOLDERS = ("deltas/", "means/", "inbox/")
# Uploads are stuck when none has ended for this many times as long as the slowest took lately.
SLOWEST_TIMES, MEMORY = 4, 0.9


class UploadMonitor:
    def __init__(self, threads: Threads) -> None:
        self._threads = threads
        self._numbers = itertools.count()
        #: When each upload that is under way began.
        self._under_way: dict[int, float] = {}
        self._last_ended = threads.now()
        #: The seconds of the slowest upload of late.
        self.slowest = 0.0

    @contextmanager
    def watching(self, key: str) -> Iterator[None]:
        """Around an upload, with all its repeats."""
        number = next(self._numbers)
        if key.startswith(AWAITED_FOLDERS):
            self._under_way[number] = self._threads.now()
        try:
            yield
        finally:
            if self._under_way.pop(number, None) is not None:
                self._last_ended = self._threads.now()

    def note_success(self, key: str, seconds: float) -> None:
        """`seconds` are those of the one attempt that succeeded, so that an outage is not taken for a slow link."""
        if key.startswith(AWAITED_FOLDERS):
            self.slowest = max(seconds, MEMORY * self.slowest)

    def is_stuck(self, least_seconds: float) -> bool:
        if not (began := list(self._under_way.values())):
            return False
        waited = self._threads.now() - max(min(began), self._last_ended)
        return waited > max(least_seconds, SLOWEST_TIMES * self.slowest)


JSON_BYTES = 2**24
# What a safetensors file adds to a payload, at most.
ENVELOPE_BYTES = 256
# Outside a run, a failing request is repeated for so long: until the store has answered once, since a misspelt
# address should be reported in seconds, and after that.
START_SECONDS, OUTAGE_SECONDS = 8.0, 300.0
REFUSAL_SECONDS = 180.0
CLOSING_SECONDS = 1.0
FIRST_WAIT, LONGEST_WAIT, WARNING_SECONDS = 0.1, 5.0, 60.0
PAGE_KEYS = 1000
PROBES = "probes/"
LATENCY_SAMPLES = 8
#: What opens a store, by the start of its address. Any other address is a folder.
BUCKETS: dict[str, Callable[[str], Bucket]] = dict.fromkeys(("s3://", "gs://", "az://", HUB_PREFIX), CloudBucket)
SCHEMES = tuple(BUCKETS)


def check_address(address: str) -> None:
    if "://" not in address:
        return
    if not address.startswith(SCHEMES):
        raise StoreError(f"A store is a folder, or starts with {', '.join(SCHEMES[:-1])} or {SCHEMES[-1]}.")
    if any(mark in address for mark in "@?#"):
        raise StoreError("A store's address may not hold keys, since it is saved and shown. Set them as variables.")


def open_store(address: str, create: bool = False) -> "Store":
    check_address(address)
    for scheme, open_bucket in BUCKETS.items():
        if address.startswith(scheme):
            return Store(open_bucket(address.rstrip("/")), address)
    root = Path(address).expanduser().absolute()
    if create and not root.exists():
        root.mkdir(parents=True, exist_ok=True)
    if not root.is_dir():
        raise StoreError(f"The store {address} is not a folder.")
    return Store(Folder(root), address)


def checksum(key: str, content: bytes | memoryview) -> int:
    """With the key in it, so that an object in the wrong place is noticed too."""
    return zlib.crc32(content, zlib.crc32(key.encode()))


class Store:
    def __init__(self, bucket: Bucket, address: str, threads: Threads | None = None) -> None:
        self.bucket = bucket
        self.address = address
        self.threads = threads or Threads()
        #: Set once the run has begun. From then on an outage is waited out, however long it lasts.
        self.patient = False
        #: How long a `patient` store repeats a request that is refused, since keys may be renewed meanwhile.
        self.refusal_seconds = REFUSAL_SECONDS
        self.uploads = UploadMonitor(self.threads)
        #: The seconds that a listing usually takes.
        self.latency = 0.0
        self._listing_seconds = deque[float](maxlen=LATENCY_SAMPLES)
        self._has_answered = False
        #: For each request that is under way, an event that is set when it ends.
        self._under_way: set[threading.Event] = set()
        #: No request is made before this time, at the store's wish.
        self._resume_at = -math.inf
        #: Requests by kind, and the bytes `sent` and `received`.
        self.counts: Counter[str] = Counter()
        #: The pages of long lists that are known to be in the store, by key. A page never changes.
        self.pages: dict[str, dict[str, Any]] = {}
        self._closed = self.threads.event()
        self._warned = -math.inf

    @property
    def members(self) -> Members:
        """Those of a sealed run, as far as its log has been read. Any other run has none."""
        return {}

    @property
    def member_name(self) -> str:
        """That of the member who has opened a sealed run."""
        return ""

    @property
    def evicted_keys(self) -> list[str]:
        """In hex, the signing keys of those who were members once and are none now."""
        return []

    def digest_for_key(self, content: bytes) -> str:
        """For an object that is named after its `content`."""
        return hashlib.sha256(content).hexdigest()

    @property
    def rewrite_seconds(self) -> float:
        """How long after a write the same key can be written again."""
        return cloud.REWRITE_SECONDS if isinstance(self.bucket, CloudBucket) else 0.0

    def close(self) -> None:
        """Begin no more requests, and give those under way a moment, so that nothing is written after this."""
        self._closed.set()
        deadline = self.threads.now() + CLOSING_SECONDS
        for ended in list(self._under_way):
            ended.wait(max(0.0, deadline - self.threads.now()))

    def sleep(self, seconds: float) -> None:
        if self._closed.wait(seconds):
            raise ClosedError

    def get(self, key: str, limit: int) -> bytes | None:
        content = self._request("get", lambda: self.bucket.get(key, limit))
        self.counts["received"] += len(content or b"")
        return content

    def put(self, key: str, content: bytes, overwrite: bool = True) -> bool:
        """True if it is stored, and False if an object that may not be overwritten is there.

        If a create's reply is lost, the repeat says False: read the object to be sure whose it is.
        """

        def attempt() -> bool:
            began = self.threads.now()
            is_written = self.bucket.put(key, content, overwrite)
            # S3's 409 means that nothing was written, and Azure's that the object exists. Only a look tells which.
            self.counts["get"] += not (is_written or overwrite)
            if not is_written and (overwrite or not self._exists(key)):
                raise OSError(f"the store reported a conflict for {key}, and did not write it")
            self.uploads.note_success(key, self.threads.now() - began)
            return is_written

        self.counts["sent"] += len(content)
        with self.uploads.watching(key):
            return self._request("put", attempt)

    def exists(self, key: str) -> bool:
        return self._request("get", lambda: self._exists(key))

    def _exists(self, key: str) -> bool:
        try:
            return self.bucket.get(key, 0) is not None
        except DamagedError:
            # It is larger than nothing, so it is there, and has not been downloaded.
            return True

    def list(self, prefix: str) -> Sequence[Entry]:
        def attempt() -> Sequence[Entry]:
            began = self.threads.now()
            found = self.bucket.list(prefix)
            self._listing_seconds.append(self.threads.now() - began)
            self.latency = statistics.median_low(self._listing_seconds.copy())
            return found

        entries = self._request("list", attempt)
        self.counts["list"] += len(entries) // PAGE_KEYS
        return entries

    def delete(self, keys: Sequence[str]) -> None:
        for start in range(0, len(keys), PAGE_KEYS):
            self._request("delete", lambda start=start: self.bucket.delete(keys[start : start + PAGE_KEYS]))  # type: ignore[misc]

    def put_json(self, key: str, content: dict[str, Any], overwrite: bool = False, limit: int = JSON_BYTES) -> bool:
        """`limit` is the one that its readers have."""
        text = json.dumps(content, separators=(",", ":"))
        whole = json.dumps(json.loads(text) | {"checksum": checksum(key, text.encode())}, separators=(",", ":"))
        if len(whole) > limit:
            raise StoreError(f"{key} would have {len(whole):,} bytes, and may have {limit:,}. It is not written.")
        return self.put(key, whole.encode(), overwrite)

    def get_json(self, key: str, limit: int = JSON_BYTES, verify: bool = True) -> dict[str, Any] | None:
        def parse(content: bytes) -> dict[str, Any]:
            try:
                found = json.loads(content)
            except (ValueError, RecursionError):
                found = None
            if not isinstance(found, dict):
                raise DamagedError(f"{key} is not a JSON object")
            given = found.pop("checksum", None)
            if verify and given != checksum(key, json.dumps(found, separators=(",", ":")).encode()):
                raise DamagedError(f"{key} does not match its checksum")
            return found

        return self._read(key, limit, parse)

    def put_payload(self, key: str, payload: Tensor, overwrite: bool = True) -> int | None:
        """Write a host tensor of bytes. Returns its checksum, or None if it was not written."""
        values = payload.numpy()
        number = checksum(key, values.data)
        content = safetensors.numpy.save({"payload": values, "checksum": np.array([number], np.uint32)})
        return number if self.put(key, content, overwrite) else None

    def get_payload(self, key: str, size: int) -> tuple[Tensor, int] | None:
        """A host tensor of exactly `size` bytes, and its checksum."""

        def parse(content: bytes) -> tuple[Tensor, int]:
            try:
                # Raw, so that nothing depends on the types that the file declares.
                found = {name: tensor["data"] for name, tensor in safetensors.deserialize(content)}
            except SafetensorError:
                raise DamagedError(f"{key} is cut, or is not a safetensors file") from None
            if len(values := found.get("payload", b"")) != size:
                raise DamagedError(f"{key} does not hold a payload of {size:,} bytes")
            if (number := checksum(key, values)) != int.from_bytes(found.get("checksum", b""), "little"):
                raise DamagedError(f"{key} does not match its checksum")
            return torch.frombuffer(values, dtype=torch.uint8), number

        return self._read(key, size + ENVELOPE_BYTES, parse)

    def probe(self) -> float:
        """Make sure that this store can hold a run, and leave nothing in it. Returns the store's time."""
        key = f"{PROBES}{uuid.uuid4().hex}.json"
        self.put(key, b"[1]", overwrite=False)
        try:
            if self.put(key, b"[2]", overwrite=False) or self.get(key, 3) != b"[1]":
                raise StoreError(
                    f"The store {self.address} lets an object be overwritten although it is told not to. Workers "
                    "could then disagree. Use one that honours create-if-absent (If-None-Match in S3)."
                )
            listed = [entry for entry in self.list("probes") if entry.key == key]
        finally:
            self.delete([key])
        if not listed:
            raise StoreError(f"The store {self.address} does not list an object that was just written to it.")
        return listed[0].modified

    def _read(self, key: str, limit: int, parse: Callable[[bytes], T]) -> T | None:
        try:
            return None if (content := self.get(key, limit)) is None else parse(content)
        except DamagedError:
            # The damage may have happened in transit, so the object is read once more.
            return None if (content := self.get(key, limit)) is None else parse(content)

    def _request(self, kind: str, action: Callable[[], T]) -> T:
        failed_since = refused_since = math.inf
        wait = FIRST_WAIT
        while True:
            while (pause := self._resume_at - self.threads.now()) > 0:
                self.sleep(max(pause, FIRST_WAIT))
            try:
                result = self._attempt(kind, action)
            except OSError as error:
                now = self.threads.now()
                failed_since = min(failed_since, now)
                refused_since = min(refused_since, now) if isinstance(error, RefusedError) else math.inf
                self._note_failure(error, now - failed_since, now - refused_since)
            else:
                self._has_answered = True
                return result
            self.sleep(wait)
            wait = min(2 * wait, LONGEST_WAIT)

    def _attempt(self, kind: str, action: Callable[[], T]) -> T:
        # Noted first, so that `close` either waits for this request or is seen by it.
        self._under_way.add(ended := self.threads.event())
        try:
            if self._closed.is_set():
                raise ClosedError
            self.counts[kind] += 1
            return action()
        finally:
            self._under_way.discard(ended)
            ended.set()

    def _note_failure(self, error: OSError, failing_seconds: float, refused_seconds: float) -> None:
        """Raise if the request is not to be repeated."""
        if isinstance(error, RefusedError) and (not self.patient or refused_seconds >= self.refusal_seconds):
            lasting = f" for {refused_seconds:.0f} s" if self.patient else ""
            if isinstance(error, AccessError):
                advice = "Check the keys, and that they may read, write, list and delete there"
                raise StoreError(f"The store {self.address} refused access{lasting}: {error}. {advice}.") from None
            raise StoreError(f"The store {self.address} refused a request{lasting}: {error}.") from None
        if isinstance(error, ThrottledError):
            self._has_answered = True
            self._resume_at = max(self._resume_at, self.threads.now() + error.seconds)
        if not self.patient and failing_seconds >= (OUTAGE_SECONDS if self._has_answered else START_SECONDS):
            raise StoreError(f"Cannot use the store {self.address}: {error}") from None
        if (self.patient or self._has_answered) and self.threads.now() - self._warned >= WARNING_SECONDS:
            self._warned = self.threads.now()
            limit = f" for up to {self.refusal_seconds:.0f} s" if isinstance(error, RefusedError) else ""
            logger.warning("A request to the store %s failed (%s). Waiting for it%s.", self.address, error, limit)
