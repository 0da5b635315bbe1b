"""The name that release 0.1 offered here. Open runs are in `hf_muloco.open_run`."""

from hf_muloco.open_run.storage.errors import StoreError

__all__ = ["StoreError"]
