"""Have the C library give the memory of large payloads back to the system once they are freed.

glibc keeps up to 64 MB of freed blocks for each thread. An open run's transfers pass through dozens of threads, which
together would keep several times what is in use.
"""

import ctypes
import os
import platform
import threading
import weakref

# The options of `mallopt`. A block from the mapping threshold up has pages of its own, which go when it is freed.
TRIM_THRESHOLD, MAPPING_THRESHOLD = -1, -3
LARGE_BYTES = 2**22
# glibc raises the mapping threshold to this by itself as large blocks are freed, and the other to twice as much.
USUAL_BYTES = 2**25
USER_SETTINGS = ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_", "GLIBC_TUNABLES")
IS_ADJUSTABLE = platform.libc_ver()[0] == "glibc" and not any(name in os.environ for name in USER_SETTINGS)
# Reentrant, because the garbage collector may end a holder in a thread that has the lock.
_lock = threading.RLock()
_holders: set[int] = set()


def return_freed_blocks(holder: object) -> None:
    """For as long as `holder` lives. At other times, training on a CPU is faster with the blocks that glibc keeps."""
    with _lock:
        if IS_ADJUSTABLE and id(holder) not in _holders:
            _holders.add(id(holder))
            weakref.finalize(holder, _forget, id(holder))
            _set_thresholds()


def _forget(holder: int) -> None:
    with _lock:
        _holders.discard(holder)
        _set_thresholds()


def _set_thresholds() -> None:
    mallopt, threshold = ctypes.CDLL(None).mallopt, LARGE_BYTES if _holders else USUAL_BYTES
    mallopt(MAPPING_THRESHOLD, threshold)
    mallopt(TRIM_THRESHOLD, 2 * threshold)
