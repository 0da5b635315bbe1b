"""A name and a folder for each worker of an open run, when several are started alike on one machine."""

import contextlib
import hashlib
import itertools
import re
import socket
import tempfile
from pathlib import Path

from filelock import BaseFileLock, FileLock

from hf_muloco.checkpoint import CheckpointError, Manifest
from hf_muloco.checkpoint.folders import checkpoint_steps
from hf_muloco.diloco.config import MAX_NAME
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.units import printable

LOCK_NAME = ".worker.lock"
#: Held until the process ends, however it ends, each for one name.
_locks: dict[Path, tuple[BaseFileLock, str]] = {}


def _lock(path: Path, name: str) -> bool:
    if path not in _locks:
        lock = FileLock(path, thread_local=False)
        try:
            lock.acquire(timeout=0)
        except (OSError, NotImplementedError):
            return False
        _locks[path] = lock, name
    return _locks[path][1] == name


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def default_name(store: str) -> str:
    """The host's name, with a number after it if a living worker of this run has it."""
    host = printable(socket.gethostname())[: MAX_NAME - 8] or "worker"
    run = _short_digest(store if "://" in store else str(Path(store).expanduser().resolve()))
    names = (host + f"-{number}" * (number > 1) for number in range(1, 1000))
    free = (
        name
        for name in names
        if _lock(Path(tempfile.gettempdir(), f"hf-muloco-{run}-{_short_digest(name)}.lock"), name)
    )
    return next(itertools.chain(free, [host]))


def settle_name(given: str | None, store: str, control_group: ControlGroup) -> str:
    """The worker's name, as its first rank has it."""
    with control_group.raise_on_all_ranks():
        name = printable(given) if given else control_group.is_first and default_name(store)
    return control_group.broadcast(name)


def folder_name(name: str) -> str:
    """Safe in any file system, and different for different names, also where case is ignored."""
    plain = re.sub(r"[^a-z0-9_-]+", "_", name.lower())[:40]
    return f"worker-{plain}" + f"-{_short_digest(name)}" * (plain != name)


def newest_manifest(folder: Path) -> Manifest | None:
    for step in checkpoint_steps(folder)[::-1]:
        with contextlib.suppress(CheckpointError):
            return Manifest.read(folder / f"checkpoint-{step}")
    return None


def own_folder(output_dir: Path, name: str) -> Path:
    """`output_dir`, or a folder inside it if another worker uses it or has its checkpoints there."""
    inside, manifest = output_dir / folder_name(name), newest_manifest(output_dir)
    if inside.is_dir() or (manifest and manifest.run.get("open_run", {}).get("name", name) != name):
        return inside
    output_dir.mkdir(parents=True, exist_ok=True)
    return output_dir if _lock(output_dir.resolve() / LOCK_NAME, name) else inside
