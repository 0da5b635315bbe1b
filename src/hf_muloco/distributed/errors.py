"""How the failure of one rank shows on the others."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch.distributed as dist

LOST_PEER = re.compile(r"gloo|nccl.*(timeout|remote|abort)|Connection (closed|reset) by peer|Timed out waiting", re.I)


class RankError(RuntimeError):
    """Another rank failed in a stretch that all ranks must get through."""


class PeerLostError(RuntimeError):
    """Another rank died, or did not answer within `ddp_timeout`."""


def mark_agreed(error: Exception) -> Exception:
    """Note on `error` that every rank is raising it, or one that quotes it."""
    error.__dict__["on_all_ranks"] = True
    return error


@contextmanager
def explaining_lost_peers(timeout: float, setting: str = "ddp_timeout") -> Iterator[None]:
    """Turn the back end's error about a closed or silent connection into one that says what happened."""
    try:
        yield
    except RuntimeError as error:
        lost = isinstance(error, dist.DistNetworkError | dist.DistStoreError) or LOST_PEER.search(str(error))
        if isinstance(error, PeerLostError) or not lost or not dist.is_initialized():
            raise
        raise PeerLostError(
            f"Rank {dist.get_rank()} lost a peer: another rank died, or did not answer within "
            f"{setting}={timeout:g} s. Look for the first error in the other ranks' logs, then resume from the "
            "last checkpoint."
        ) from error
