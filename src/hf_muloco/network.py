"""Telling network errors apart, trying again after those that may pass, and keeping secrets out of messages."""

import logging
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

logger = logging.getLogger(__name__)
T = TypeVar("T")

# Waits double from the first to the longest: about 13 minutes in all, which is within the default `ddp_timeout`.
ATTEMPTS, FIRST_WAIT, LONGEST_WAIT = 20, 0.5, 60.0
# Few, because a misspelt host should be reported in seconds.
START_ATTEMPTS = 5
NETWORK_PACKAGES = ("aiohttp", "httpx", "httpcore", "requests", "urllib3", "http")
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
    return None


def without_secrets(text: object) -> str:
    """`text` without the passwords and query strings of its URLs, which may hold signatures or tokens."""
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", re.sub(r"://[^/\s@]*:[^/\s@]*@", "://", str(text)))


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
    reason = without_secrets(http_status(error) or repr(error))
    if failures >= (attempts or ATTEMPTS):
        raise ConnectionError(f"Gave up on {without_secrets(what)} after {failures} attempts: {reason}") from None
    wait = min(FIRST_WAIT * 2 ** (failures - 1), LONGEST_WAIT) * _jitter.uniform(0.75, 1.25)
    asked = getattr(getattr(error, "response", None), "headers", {}).get("Retry-After", "")
    wait = max(wait, min(int(asked), LONGEST_WAIT)) if asked.isdigit() else wait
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
