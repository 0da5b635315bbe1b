"""Join the launched processes into one group, also after the launcher has restarted them."""

import time
import uuid
from datetime import timedelta

import torch.distributed as dist

POLL_SECONDS = 0.02


def join_processes(backend: str, timeout: timedelta) -> None:
    """`init_process_group`, in a part of the launcher's store that no earlier start has used.

    The store outlives a restart. Left alone, a rank finds its dead peers' addresses there and waits on them.
    """
    store, rank, count = next(dist.rendezvous("env://", timeout=timeout))
    fresh = dist.PrefixStore(_agree_on_name(dist.PrefixStore("hf-muloco", store), rank, count, timeout), store)
    dist.init_process_group(backend, store=fresh, rank=rank, world_size=count, timeout=timeout)


def _agree_on_name(store: dist.Store, rank: int, count: int, timeout: timedelta) -> str:
    """Rank 0's new random name. Restart counts would not do: they can differ between machines."""
    own = uuid.uuid4().hex
    if rank:
        store.set(f"ask/{rank}", own)
        name = store.get(f"answer/{own}").decode()
        store.add(f"heard/{name}", 1)
        return name
    deadline = time.monotonic() + timeout.total_seconds()
    while (missing := count - 1 - store.add(f"heard/{own}", 0)) > 0:
        if time.monotonic() > deadline:
            raise TimeoutError(f"{missing} of the {count} processes did not start within {timeout.seconds} s.")
        # Some of these may be a dead rank's, until its successor has asked.
        for asker in store.multi_get([f"ask/{other}" for other in range(1, count)]):
            store.set(f"answer/{asker.decode()}", own)
        time.sleep(POLL_SECONDS)
    return own
