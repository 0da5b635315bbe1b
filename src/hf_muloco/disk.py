"""Make what was written to a disk last."""

import os
from pathlib import Path


def flush(path: Path) -> None:
    """Wait until a file, or a folder's list of files, would survive a power cut."""
    if path.is_dir() and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError:
        # Some network file systems cannot flush a folder.
        if not path.is_dir():
            raise
    finally:
        os.close(descriptor)
