"""The errors that a run expects, and saying each once on a machine."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.distributed.control import PeerLostError, RankError
from hf_muloco.method.exchange import NonFiniteError

EXPECTED_ERRORS = (ValueError, OSError, RankError, NonFiniteError, PeerLostError)
GRACE_SECONDS = 30


@contextmanager
def said_once(only_if_agreed: bool = False) -> Iterator[None]:
    """For a stretch whose errors every rank has. The first rank of the machine speaks for the others.

    They wait, because the launcher kills all ranks as soon as one exits. One that is still alive after the wait had
    the error to itself, and shows it.
    """
    try:
        yield
    except EXPECTED_ERRORS as error:
        agreed = getattr(error, "on_all_ranks", False) or isinstance(error, CheckpointError | NonFiniteError)
        if (
            "TORCHELASTIC_RUN_ID" in os.environ
            and os.environ.get("LOCAL_RANK") != "0"
            and (agreed or not only_if_agreed)
        ):
            time.sleep(GRACE_SECONDS)
        raise
