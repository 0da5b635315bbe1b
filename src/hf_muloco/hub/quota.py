"""Keep room on the Hub for the final model. Nothing that is pushed on the way may take it."""

import time

from hf_muloco.hub.repository import PushError, Repository
from hf_muloco.units import format_bytes

# What a free account may keep in private repositories.
FREE_PRIVATE_BYTES = 100 * 10**9
# The Hub counts what was deleted and squashed for up to this long.
FREEING_SECONDS = 36 * 3600
# Beside its weights a model has a plot and a tokenizer, and its files have headers.
SMALL_FILES_BYTES, HEADER_SHARE = 2**17, 0.01


class StorageBudget:
    """`limit_gb` is what the run may store. None leaves it to the Hub, or to a free account's quota if private."""

    def __init__(self, repository: Repository, model_bytes: int, limit_gb: float | None) -> None:
        self._repository = repository
        self._reserved = int(model_bytes * (1 + HEADER_SHARE)) + SMALL_FILES_BYTES
        self._limit_gb = limit_gb
        #: The time and the size of each push. The Hub's own count lags behind.
        self._pushed: list[tuple[float, int]] = []

    def take(self, size: int, what: str, outstanding: int | None = None) -> None:
        """Count a push of `size` bytes, or raise `PushError` if the final model would not fit beside it.

        `outstanding` is how much of it is still to be uploaded, if other machines have uploaded some.
        """
        needed, now = (size if outstanding is None else outstanding) + self._reserved, time.monotonic()
        used, is_private = self._repository.storage()
        recent = sum(pushed for then, pushed in self._pushed if now - then < FREEING_SECONDS)
        limit = self._limit_gb * 10**9 if self._limit_gb else FREE_PRIVATE_BYTES if is_private else None
        if limit is not None and max(used + needed, recent + size + self._reserved) > limit:
            reason = f"the run may store {format_bytes(limit)}. If your quota is larger, set hub_storage_gb"
        elif not self._repository.has_room_for(needed):
            reason = "the account's storage quota is too full. Delete something in it, or push less with hub_strategy"
        else:
            self._pushed.append((now, size))
            return
        raise PushError(
            f"{what}, of {format_bytes(size)}, is not pushed, since it would leave no room for the final model: "
            f"{reason}. What was deleted counts for up to 36 hours."
        )
