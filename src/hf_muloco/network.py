"""Network errors: telling them apart, trying again after those that may pass, and keeping secrets out of them."""

import logging
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

from huggingface_hub.utils import parse_ratelimit_headers

logger = logging.getLogger(__name__)
T = TypeVar("T")


# Take tokens, keys and signatures out of what is saved, logged or pushed.

SECRET_NAME = re.compile(
    r"(.*[_-])?(token|secret|password|credentials|authorization|cookies?|(api|access|account|private|secret)[_-]?key"
    r"(_id)?|connection_string)|key|auth|headers|proxies|storage_options",
    re.IGNORECASE,
)
#: These name a part of a tokenizer's vocabulary, such as `<|im_end|>`.
SPECIAL_TOKEN = re.compile(r"(bos|eos|pad|unk|sep|cls|mask|image|video|audio)_token")
HUB_TOKEN = re.compile(r"\bhf_[A-Za-z0-9]{30,}")


def without_secrets(text: object) -> str:
    """`text` without Hub tokens, and without the passwords and query strings of its URLs, which may hold others."""
    text = re.sub(r"://[^/\s@]*:[^/\s@]*@", "://", HUB_TOKEN.sub("***", str(text)))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def redacted(value: object) -> Any:
    """A copy of nested settings, without those whose name says that they are secret, at any depth."""
    if isinstance(value, dict):
        return {name: redacted(item) for name, item in value.items() if not _is_secret(str(name))}
    if type(value) in (list, tuple):
        return type(value)(map(redacted, value))  # type: ignore[call-arg, call-overload]
    return without_secrets(value) if type(value) is str else value


def _is_secret(name: str) -> bool:
    return bool(SECRET_NAME.fullmatch(name)) and not SPECIAL_TOKEN.fullmatch(name)


# Telling network errors apart, and trying again after those that may pass.

# Waits double from the first to the longest: about 13 minutes in all, which is within the default `ddp_timeout`.
ATTEMPTS, FIRST_WAIT, LONGEST_WAIT = 20, 0.5, 60.0
# The first request has few attempts, because a misspelt host should be reported in seconds.
START_ATTEMPTS = 5
# The Hub's quotas last five minutes. A `Retry-After` may ask for more, and beyond an hour is taken for a mistake.
LONGEST_QUOTA_WAIT, LONGEST_ASKED_WAIT = 330.0, 3600.0
# Tries while other machines commit, at most 16 times FIRST_WAIT apart: a quarter of an hour.
TURNS = 200
NETWORK_PACKAGES = ("aiohttp", "httpx", "httpcore", "requests", "urllib3", "http")
# `hf_xet` raises every HTTP error as a plain `ConnectionError`, and has the status only in the text.
XET_STATUS = re.compile(r"HTTP status (?:client|server) error \((\d{3})\b")
# Its own generator, so that a retry never moves the random state of training.
_jitter = random.Random()


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """`error` and everything that led to it."""
    while error is not None:
        yield error
        error = error.__cause__ or (None if error.__suppress_context__ else error.__context__)


def http_status(error: BaseException) -> int | None:
    """The HTTP status behind `error`, whichever client raised it."""
    for cause in causes(error):
        status = getattr(getattr(cause, "response", None), "status_code", None) or getattr(cause, "status", None)
        if isinstance(status, int):
            return status
        if isinstance(cause, ConnectionError) and (found := XET_STATUS.search(str(cause))):
            return int(found[1])
    return None


def server_message(error: BaseException) -> str | None:
    """What the Hub itself said went wrong. A gateway's HTML page is no such message."""
    said = next(filter(None, (getattr(cause, "server_message", None) for cause in causes(error))), None)
    return said and without_secrets(" ".join(said.split())[:400])


def describe_failure(error: BaseException) -> str:
    """One line, which leads with the server's own words if it had any."""
    status, said = http_status(error), server_message(error)
    if status == 429:
        return f"HTTP 429, the quota of requests is spent{f' ({said})' if said else ''}"
    if status and status >= 400 and (said or status >= 500):
        return f"{said or 'the server failed'} (HTTP {status})"
    return without_secrets(" ".join(str(error).split())[:400] or type(error).__name__)


def asked_wait(error: BaseException) -> float:
    """The seconds for which the server has asked to be left alone."""
    for cause in causes(error):
        headers = getattr(getattr(cause, "response", None), "headers", None) or getattr(cause, "headers", None) or {}
        if http_status(error) == 429 and (quota := parse_ratelimit_headers(headers)) and not quota.remaining:
            # With a little more, so that all ranks do not return in one instant.
            reset = min(quota.reset_in_seconds + _jitter.uniform(1, 4) * FIRST_WAIT, LONGEST_QUOTA_WAIT)
            return max(reset, min(_retry_after(headers), LONGEST_ASKED_WAIT))
        if seconds := _retry_after(headers):
            return min(seconds, LONGEST_ASKED_WAIT)
    return 0.0


def _retry_after(headers: Mapping[str, str]) -> float:
    """The header has seconds or a date. A date is by the server's clock, which need not be this machine's."""
    text = (headers.get("Retry-After") or "").strip()
    if re.fullmatch(r"\d+(\.\d*)?", text):
        return float(text)
    try:
        now = parsedate_to_datetime(headers["Date"]).timestamp() if "Date" in headers else time.time()
        return max(0.0, parsedate_to_datetime(text).timestamp() - now)
    except ValueError:
        return 0.0


def is_transient(error: BaseException) -> bool:
    """Whether trying again may help: a 408, 429 or 5xx reply, a timeout, or a dropped connection."""
    if (status := http_status(error)) is not None and status >= 400:
        return status in (408, 429) or status >= 500
    return any(
        isinstance(cause, ConnectionError | TimeoutError) or type(cause).__module__.startswith(NETWORK_PACKAGES)
        for cause in causes(error)
        if type(cause).__name__ != "OfflineModeIsEnabled"
    )


def wait_to_retry(error: Exception, failures: int, what: str, attempts: int | None = None) -> None:
    """Sleep after the `failures`-th failure in a row, or raise if `error` is permanent or patience has run out."""
    if not is_transient(error):
        raise error
    reason = describe_failure(error) if http_status(error) else without_secrets(repr(error))
    if failures >= (attempts or ATTEMPTS):
        raise ConnectionError(f"Gave up on {without_secrets(what)} after {failures} attempts: {reason}") from None
    wait = min(FIRST_WAIT * 2 ** (failures - 1), LONGEST_WAIT) * _jitter.uniform(0.75, 1.25)
    wait = max(wait, asked_wait(error))
    logger.warning("%s failed (%s). Trying again in %.1f s.", without_secrets(what), reason, wait)
    time.sleep(wait)


def with_retries(action: Callable[[], T], what: str, attempts: int | None = None) -> T:
    failures = 0
    while True:
        try:
            return action()
        except Exception as error:
            failures += 1
            wait_to_retry(error, failures, what, attempts)


def taking_turns(action: Callable[[], T]) -> T:
    """Repeat `action` while the Hub says that it is busy with another change. That is no failure, and is not logged."""
    for turn in range(TURNS - 1):
        try:
            return action()
        except Exception as error:
            if http_status(error) not in (409, 412):
                raise
            time.sleep(max(FIRST_WAIT * min(2**turn, 16) * _jitter.random(), asked_wait(error)))
    return action()
