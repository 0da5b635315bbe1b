"""The formats on disk. `docs/reference/checkpoint-format.md` describes them."""

from hf_muloco.checkpoint.manifest import CheckpointError, Manifest
from hf_muloco.checkpoint.store import CheckpointStore

__all__ = ["CheckpointError", "CheckpointStore", "Manifest"]
