"""Unpack a file by its first bytes, whatever its name says."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

import zstandard

COMPRESSED_SUFFIXES = (".gz", ".zst", ".zstd", ".xz", ".bz2")
#: What a damaged file raises. gzip and bzip2 use a plain `OSError`.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError, UnicodeError)
BUFFER_BYTES = 2**16
# A zstd file may open with a skippable frame, as those of pzstd do.
ZSTD_START = re.compile(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18")
BZIP2_START = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)")


def unpacker(head: bytes) -> Callable[[Any], Any] | None:
    """What opens a file that starts with `head`, if that is compressed."""
    if head.startswith(b"\x1f\x8b"):
        return gzip.open
    if head.startswith(b"\xfd7zXZ\x00"):
        return lzma.open
    return bz2.open if BZIP2_START.match(head) else _Zstandard if ZSTD_START.match(head) else None


def decompressed(file: io.BufferedReader) -> io.BufferedReader:
    unpack = unpacker(file.peek())
    return io.BufferedReader(unpack(file), BUFFER_BYTES) if unpack else file


class _Zstandard(io.RawIOBase):
    """Unlike the library's own reader, this one reports a file that ends within a frame."""

    INPUT_BYTES = 2**12
    #: What `zstd --long=31` needs.
    MAX_WINDOW = 2**31

    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        self.ready = memoryview(b"")
        self.decompressor = zstandard.ZstdDecompressor(max_window_size=self.MAX_WINDOW)
        self.frame = self.decompressor.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self.ready:
            data = (self.frame.unused_data if self.frame.eof else b"") or self.file.read(self.INPUT_BYTES)
            if not data and self.frame.eof:
                return 0
            if not data:
                raise EOFError("the last zstd frame is incomplete")
            if self.frame.eof:
                self.frame = self.decompressor.decompressobj()
            self.ready = memoryview(self.frame.decompress(data))
        count = min(len(buffer), len(self.ready))
        buffer[:count] = self.ready[:count]
        self.ready = self.ready[count:]
        return count
