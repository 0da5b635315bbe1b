"""Uploads that run beside training, one after another."""

import logging
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import torch

from hf_muloco.distributed.background import finished, run_in_background

logger = logging.getLogger(__name__)
# The Hub is reported to allow 128 commits an hour. The rest is kept for the last push.
COMMITS_PER_HOUR = 100


class Uploader:
    def __init__(self) -> None:
        self._last: Future[Any] = finished(None)
        self._commits: list[float] = []

    @property
    def busy(self) -> bool:
        return not self._last.done()

    def reserve(self, commits: int) -> bool:
        """Count so many commits against this hour's allowance, if they fit or are its first."""
        now = time.monotonic()
        self._commits = [then for then in self._commits if now - then < 3600]
        fits = not self._commits or len(self._commits) + commits <= COMMITS_PER_HOUR
        self._commits += [now] * commits * fits
        return fits

    def submit(self, job: Callable[[], Any], on_failure: str | None = None) -> Future[Any]:
        """Run `job` after those before it. With `on_failure`, its error is logged, followed by that text."""
        previous = self._last

        def run() -> Any:
            wait([previous])
            try:
                return job()
            except Exception as error:
                if on_failure is not None:
                    logger.error("%s %s", error, on_failure)
                raise

        self._last = run_in_background(run, torch.device("cpu"))
        return self._last
