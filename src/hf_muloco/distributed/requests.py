"""Agree on when to save or evaluate, if a callback asks for it and may not have asked on every rank at that step."""

import time
import uuid

from hf_muloco.distributed.control_group import ControlGroup

# A rank waits this long for the others to make the same request, and at most a third of the groups' timeout.
PATIENCE_SECONDS = 10.0
VOTE_POLL_SECONDS = 0.02
NOW, LATER = b"now", b"later"


class RequestVote:
    """Ranks vote through the key-value store of their process group. All ranks must build it together.

    A collective would not do: a rank that never asks would not enter it, and would wait for the asker in its next one.
    """

    def __init__(self, control_group: ControlGroup, timeout: float) -> None:
        self._group = control_group.group
        self._patience = min(PATIENCE_SECONDS, timeout / 3)
        self._name = control_group.broadcast(uuid.uuid4().hex)
        self._meetings = 0

    def is_unanimous(self, step: int, request: int) -> bool:
        """Whether every rank makes this `request` at this `step`. Every rank that asks gets the same answer.

        After one no, the answer stays no until the ranks have met, and nobody waits for it.
        """
        if self._group is None:
            return True
        store, prefix = self._group.get_group_store(), f"requests/{self._name}/{self._meetings}"
        own, proposed = f"{step} {int(request)}", LATER
        if store.compare_set(f"{prefix}/first", "", own) == own.encode():
            if store.add(f"{prefix}/count", 1) == self._group.size():
                proposed = NOW
            deadline = time.monotonic() + self._patience
            while proposed == LATER and time.monotonic() < deadline and not store.check([f"{prefix}/answer"]):
                time.sleep(VOTE_POLL_SECONDS)
        # The first answer to be written stands, so a rank that arrives as another gives up cannot go on alone.
        return store.compare_set(f"{prefix}/answer", "", proposed.decode()) == NOW

    def note_meeting(self) -> None:
        """All ranks have met, and have served every request so far."""
        self._meetings += 1
