"""S3, GCS, Azure and Hub buckets through obstore."""

import os
import re
import ssl
import threading
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager, suppress
from datetime import timedelta
from http.client import HTTPException
from typing import TYPE_CHECKING, Any
from urllib.error import HTTPError

import torch
from huggingface_hub import HfApi

from hf_muloco.distributed.transport import run_in_background
from hf_muloco.errors import AccessError, RefusedError, StoreError, ThrottledError
from hf_muloco.network import START_ATTEMPTS, asked_wait, describe_failure, http_status, with_retries, without_secrets
from hf_muloco.store.bucket import Entry, require_size
from hf_muloco.store.credentials import HUB_PREFIX, Connection, connect

if TYPE_CHECKING:
    from obstore.store import ObjectStore


SECRET_NAMES = r"(AWS|HF|GOOGLE|AZURE)_\w*(KEY|KEY_ID|TOKEN|SECRET)"
# A request ends when nothing has arrived for this long. obstore's `timeout` would end one that is only slow.
STALL_TIMEOUT, NO_TIMEOUT = timedelta(seconds=30), timedelta(days=1)
# obstore cannot tell how far an upload has come, so a large one is never ended. If it takes several times as long as
# those before it, or `LARGE_TIMEOUT` where there were none, another is started beside it, and the first to end counts.
LARGE_BYTES, LARGE_TIMEOUT, OVERDUE_TIMES, MOST_AT_ONCE = 2**18, timedelta(minutes=10), 4, 4
# The wait after a 429 whose `Retry-After` cannot be learnt.
RATE_LIMIT_SECONDS = 5.0
STATUS = re.compile(r"status code: (\d{3})|\b(40[13]) [A-Z]")
# S3 answers these with a 400.
DEAD_KEYS = re.compile("ExpiredToken|InvalidToken|TokenRefreshRequired|InvalidSecurity|invalid_grant|invalid_client")
PASSING = re.compile("RequestTimeout|IncompleteBody|BadDigest|SHA256Mismatch|SlowDown")
# S3 answers so if a request is signed for another region than its bucket's.
OTHER_REGION = re.compile("redirect|AuthorizationHeaderMalformed", re.IGNORECASE)
# GCS and R2 take one write a second to an object's name.
REWRITE_SECONDS = 1.1
_environment = threading.Lock()


class CloudBucket:
    """It tries each request once. `Store` waits and tries again."""

    def __init__(self, address: str) -> None:
        self.address = address
        self._lock = threading.Lock()
        self._secrets: set[str] = set()
        #: None after a refusal, so that the keys are looked for anew.
        self._connection: Connection | None = None
        self._keys: dict[str, str] | None = None
        self._seconds_per_byte = 0.0
        self._asking = threading.Lock()
        self._asked_until = 0.0
        #: The bucket's region, once the server has named one.
        self._region: str | None = None
        #: When each key that was written within the last `REWRITE_SECONDS` may be written again.
        self._free_at: dict[str, float] = {}
        try:
            self._renew()
        except AccessError as error:
            raise StoreError(f"Cannot open the store {address}: {self._describe(error)}") from None
        except OSError:
            # Whoever issues the keys is down. The first request tries again.
            self._keys = None

    def get(self, key: str, limit: int) -> bytes | None:
        with self._requesting():
            try:
                reply = self._small.get(key)
            except FileNotFoundError:
                return None
            require_size(key, reply.meta["size"], limit)
            return bytes(reply.bytes())

    def get_start(self, key: str, size: int) -> bytes | None:
        with self._requesting():
            try:
                # The rest of the reply is not read. A range would be refused for an empty object.
                return next((bytes(chunk)[:size] for chunk in self._small.get(key).stream(size)), b"")
            except FileNotFoundError:
                return None

    def put(self, key: str, content: bytes, overwrite: bool) -> bool:
        from obstore.exceptions import AlreadyExistsError

        def send(client: "ObjectStore") -> bool:
            try:
                # In one request, since a killed multipart upload leaves hidden parts that are paid for.
                client.put(key, content, mode="overwrite" if overwrite else "create", use_multipart=False)
            except AlreadyExistsError:
                return False
            return True

        time.sleep(max(0.0, self._free_at.get(key, 0.0) - time.monotonic()))
        with self._requesting():
            is_small = len(content) < LARGE_BYTES
            is_written = send(self._small) if is_small else self._upload(lambda: send(self._large), len(content))
        with self._lock:
            now = time.monotonic()
            self._free_at = {name: at for name, at in self._free_at.items() if at > now} | {key: now + REWRITE_SECONDS}
        return is_written

    def list(self, prefix: str) -> Sequence[Entry]:
        with self._requesting():
            found = self._small.list(prefix, chunk_size=1000).collect()
        return [Entry(item["path"], item["size"], item["last_modified"].timestamp()) for item in found]

    def delete(self, keys: Sequence[str]) -> None:
        # GCS and Azure stop at a key that another worker has deleted. The next pruning takes the rest.
        with self._requesting(), suppress(FileNotFoundError):
            self._small.delete(list(keys))

    def is_versioned(self) -> bool:
        """Whether a small write gets a version. On GCS every write does, whatever the bucket keeps."""
        key = f"probes/{uuid.uuid4().hex}.json"
        with self._requesting():
            version = self._small.put(key, b"{}", use_multipart=False)["version"]
        self.delete([key])
        # That is what S3 calls the version while versioning is suspended.
        return version not in (None, "", "null")

    def _upload(self, send: Callable[[], bool], size: int) -> bool:
        expected = OVERDUE_TIMES * self._seconds_per_byte * size
        allowed = max(expected, STALL_TIMEOUT.total_seconds()) if expected else LARGE_TIMEOUT.total_seconds()
        began: dict[Future[bool], float] = {}
        while True:
            began[run_in_background(send, torch.device("cpu"))] = time.monotonic()
            for attempt in wait(began, allowed if len(began) < MOST_AT_ONCE else None, FIRST_COMPLETED).done:
                is_written = attempt.result()
                # The slowest of late, because uploads that share the link are slower than one alone.
                self._seconds_per_byte = max((time.monotonic() - began[attempt]) / size, 0.98 * self._seconds_per_byte)
                return is_written
            allowed *= 2

    def _renew(self) -> None:
        """Open the clients anew if the keys have changed, or were refused."""
        from obstore import store

        with self._lock:
            connection = self._connection or connect(self.address)
            is_new = connection is not self._connection
            self._connection = connection
            if (keys := connection.keys()) == self._keys and not is_new:
                return
            self._secrets.update(keys.values())
            self._certificates = connection.certificates
            options: dict[str, object] = {"connect_timeout": timedelta(seconds=10), "timeout": NO_TIMEOUT}
            if any(str(value).startswith("http://") for value in connection.settings.values()):
                options["allow_http"] = True
            if connection.certificates:
                options["root_certificate"] = connection.certificates
            from_url: Any = store.from_url
            settings = connection.settings | keys | {"retry_config": {"max_retries": 0}}
            settings |= {"region": self._region} if self._region else {}
            try:
                with _hiding(connection.hidden):
                    self._small, self._large = (
                        from_url(connection.url, client_options=options | more, **settings)
                        for more in ({"read_timeout": STALL_TIMEOUT}, {})
                    )
            except Exception as error:
                self._connection = None
                raise AccessError(self._describe(error)) from None
            self._keys = keys

    @contextmanager
    def _requesting(self) -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            try:
                self._renew()
            except StoreError as error:
                # A file of keys may be half written, or gone for a moment, while a tool renews it.
                raise AccessError(str(error).rstrip(".")) from None
            yield
        except (BaseError, OSError) as error:
            failure = self._classify(error)
            if isinstance(failure, AccessError):
                self._connection = None
            raise failure from None

    def _classify(self, error: Exception) -> OSError:
        from obstore.exceptions import PermissionDeniedError, UnauthenticatedError

        said = self._describe(error)
        status = int(found[1] or found[2]) if (found := STATUS.search(said)) else 0
        is_denied = isinstance(error, AccessError | PermissionDeniedError | UnauthenticatedError)
        if is_denied or status in (401, 403) or DEAD_KEYS.search(said):
            return AccessError(said)
        if self.address.startswith("s3://") and OTHER_REGION.search(said):
            return self._follow_region(said)
        if re.search("certificate", str(error), re.IGNORECASE):
            return RefusedError(
                f"its certificate is not trusted ({said}). Name your authority's in SSL_CERT_FILE, or for S3 in "
                "AWS_CA_BUNDLE"
            )
        if status in (429, 503):
            return ThrottledError(said, self._asked_wait(status))
        is_refused = (400 <= status < 500 and status not in (408, 409, 412, 499)) or status == 501
        return RefusedError(said) if is_refused and not PASSING.search(said) else OSError(said)

    def _follow_region(self, said: str) -> OSError:
        """The next try is signed for the region that S3 names."""
        reply = self._own_request()
        if not (region := reply and reply.headers.get("x-amz-bucket-region")):
            return RefusedError(f"{said}. Set AWS_REGION to the bucket's region")
        with self._lock:
            self._region = region
            self._connection = None
        return OSError(f"the bucket is in the region {region}")

    def _asked_wait(self, status: int) -> float:
        usual = RATE_LIMIT_SECONDS * (status == 429)
        # Only with keys at hand can a request be signed without asking anyone.
        if not self._keys or not self.address.startswith(("s3://", HUB_PREFIX)):
            return usual
        # When many requests fail together, only the first asks the server how long to wait.
        with self._asking:
            if time.monotonic() >= self._asked_until:
                reply = self._own_request()
                self._asked_until = time.monotonic() + ((asked_wait(reply) if reply else 0.0) or usual)
            return max(0.0, self._asked_until - time.monotonic())

    def _own_request(self) -> HTTPError | None:
        """obstore does not pass on a reply's headers. So S3 is asked for an absent object, and its refusal returned."""
        import obstore

        try:
            url = obstore.sign(self._small, "GET", "probes/retry-after", timedelta(minutes=1))
            context = ssl.create_default_context(cadata=self._certificates) if url.startswith("https") else None
            urllib.request.urlopen(url, timeout=10, context=context).close()
        except HTTPError as reply:
            return reply
        except (OSError, HTTPException, obstore.exceptions.BaseError):
            pass
        return None

    def _describe(self, error: Exception) -> str:
        """Servers quote keys and signatures in their replies, so only a reply's code is kept."""
        text = str(error).partition("Debug source")[0]
        code = re.search(r"<Code>(\w+)</Code>", text)
        text = without_secrets(text.partition("<")[0]) + (code[1] if code else "")
        secrets = {value for name, value in os.environ.items() if value and re.fullmatch(SECRET_NAMES, name)}
        for secret in sorted(secrets | self._secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return " ".join(text.split())[:400]


@contextmanager
def _hiding(pattern: str | None) -> Iterator[None]:
    """Take the variables that match out of the environment for a moment. obstore has no way to ignore them."""
    with _environment:
        hidden = {name: os.environ.pop(name) for name in list(os.environ) if pattern and re.fullmatch(pattern, name)}
        try:
            yield
        finally:
            os.environ.update(hidden)


# Keep what was trained on private data out of a Hub bucket that anyone can read.


def require_private(address: str) -> None:
    """Only the Hub makes a new bucket public, so the other clouds are not asked."""
    if not address.startswith(HUB_PREFIX):
        return
    bucket = "/".join(address.removeprefix(HUB_PREFIX).split("/")[:2])
    try:
        # Without a token, the Hub shows what a stranger would see.
        info = with_retries(lambda: HfApi().bucket_info(bucket, token=False), f"Asking about {bucket}", START_ATTEMPTS)
    except Exception as error:
        if http_status(error) in (401, 403, 404):
            return
        reason = describe_failure(error).rstrip(".")
        raise StoreError(
            f"own_data needs a private bucket, and the Hub does not say if {bucket} is: {reason}."
        ) from None
    if not info.private:
        raise StoreError(
            f"The bucket {bucket} is public, and training data can be recovered from what a site with own_data writes "
            "there. Make it private in its settings on the Hub."
        )
