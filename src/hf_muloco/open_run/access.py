"""Open a run's store: sealed for a member with keys, and otherwise as it is."""

import hashlib
import os
from pathlib import Path

from hf_muloco.errors import StoreError
from hf_muloco.members import KeyFiles, read_members
from hf_muloco.store.bucket import Folder
from hf_muloco.store.client import Store, open_store


def state_folder(*names: str) -> Path:
    """Where this user keeps what must outlast a run's folders, and must not be left to its store."""
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state", "hf-muloco", *names)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise StoreError(
            f"Cannot make {folder}: {error.strerror}. Set XDG_STATE_HOME to a folder that lasts."
        ) from None
    return folder


def whole_address(address: str) -> str:
    """The same for every way of writing it."""
    return address.rstrip("/") if "://" in address else str(Path(address).expanduser().resolve())


def open_run_store(address: str, keys: KeyFiles | None, create: bool = False) -> Store:
    """With `keys`, it refuses a run that is not sealed. Nothing is written to the store."""
    if keys is None:
        return open_store(address, create)
    # Only here, because they need an optional package.
    from hf_muloco.sealing.keys import PrivateKey
    from hf_muloco.sealing.log import Identity
    from hf_muloco.sealing.store import SealedStore

    members, key = read_members(keys.members), PrivateKey.read(keys.member_key)
    plain = open_store(address, create)
    copy = state_folder("logs", hashlib.sha256(f"{key.public} {whole_address(address)}".encode()).hexdigest()[:16])
    return SealedStore(plain.bucket, address, Identity(key, members, Folder(copy), str(copy)))


def own_name(store: Store) -> str:
    """Of whoever gives an order. Without a seal it is the login name, which nothing proves."""
    return store.member_name or os.environ.get("USER") or os.environ.get("USERNAME") or "unknown"
