"""Folders and buckets behind one interface, with retries and checksums."""

from hf_muloco.errors import StoreError

__all__ = ["StoreError"]
