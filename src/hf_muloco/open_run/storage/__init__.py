"""Folders and buckets behind one interface, with retries and checksums."""
