"""Text and JSON Lines files, plain or compressed, in any encoding that they mark or that the user names."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import zstandard

from hf_muloco.data.encoding import detect_encoding
from hf_muloco.data.errors import DataError
from hf_muloco.data.remote import open_bytes
from hf_muloco.data.shards import MAX_DOCUMENT_SIZE, TOO_LONG, BadDocument, Item, Shard, in_share, text_of, text_of_json
from hf_muloco.network import without_secrets

COMPRESSED_SUFFIXES = (".gz", ".zst", ".zstd")
HEAD_BYTES = 2**16
# Bytes that an encoding cannot read are let through as lone surrogates, and reported with their line.
UNREADABLE = re.compile("[\udc80-\udcff]")


@dataclass
class LineShard(Shard):
    """In a plain UTF-8 file of lines the position is a byte. In any other it is the number of a document."""

    is_json: bool = False

    @property
    def seekable(self) -> bool:
        by_line = self.is_json or self.options.text_unit == "line"
        return by_line and not self.name.lower().endswith(COMPRESSED_SUFFIXES)

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        try:
            with open_bytes(self.location) as stored:
                file = _decompressed(stored)
                head = file.peek(HEAD_BYTES)[:HEAD_BYTES]
                encoding = codecs.lookup(detect_encoding(head, self.options.encoding)).name
                only_carriage_returns = b"\r" in head and b"\n" not in head
                if file is stored and self.seekable and encoding.startswith("utf-8") and not only_carriage_returns:
                    yield from self._by_byte(file, start, stop, position)
                else:
                    text = io.TextIOWrapper(file, encoding, errors="surrogateescape")
                    yield from self._by_number(text, start, stop, position)
        except (EOFError, gzip.BadGzipFile, zlib.error, zstandard.ZstdError, UnicodeError) as error:
            raise DataError(f"{without_secrets(self.location)} is damaged or cut short: {error}") from None

    def _by_byte(self, file: BinaryIO, start: float, stop: float, position: int) -> Iterator[Item]:
        """A line belongs to the fraction in which its first byte lies."""
        size = file.seek(0, io.SEEK_END)
        first, last = max(position, int(start * size)), int(stop * size)
        offset = file.seek(max(first - 1, 0))
        if first:
            offset += _skip_line(file)
        while offset < last and (raw := file.readline(MAX_DOCUMENT_SIZE + 1)):
            begin, offset = offset, offset + len(raw)
            try:
                if len(raw) > MAX_DOCUMENT_SIZE:
                    raise BadDocument(TOO_LONG)
                yield self._parse(raw.decode(errors="surrogateescape")), offset
            except BadDocument as problem:
                # Counting lines means reading up to here, which is too dear for a mere warning.
                place = f"byte {begin}" if self.options.skip_bad_documents else f"line {_line_at(file, begin)}"
                self.reject(place, problem)
                offset += 0 if raw.endswith(b"\n") else _skip_line(file)

    def _by_number(self, file: io.TextIOWrapper, start: float, stop: float, position: int) -> Iterator[Item]:
        unit = "line" if self.is_json else self.options.text_unit
        for number, (line, text) in enumerate(_units(file, unit)):
            if number >= position and in_share(number, start, stop):
                try:
                    yield self._parse(text_of(text, "text")), number + 1
                except BadDocument as problem:
                    bad = UNREADABLE.search(text)
                    self.reject(f"line {line + (text.count(chr(10), 0, bad.start()) if bad else 0)}", problem)

    def _parse(self, text: str) -> str:
        if not text.isascii() and (bad := UNREADABLE.search(text)):
            raise BadDocument(
                f"byte 0x{ord(bad.group()) - 0xDC00:02x} is not valid {self.options.encoding}. Name the file's "
                "encoding, such as `encoding: cp1252` for Western Windows text, or save it as UTF-8."
            )
        # A mark can also stand mid-file, where files were joined.
        text = text.lstrip("\ufeff").rstrip("\r\n")
        return text_of_json(text, self.options.text_column) if self.is_json and text.strip() else text


def _units(file: io.TextIOWrapper, unit: str) -> Iterator[tuple[int, str]]:
    """Each line, paragraph or whole file with its first line's number. One that is too long is cut just past that."""
    held: list[str] = []
    first = size = number = 0
    starts_line = True
    while line := file.readline(MAX_DOCUMENT_SIZE + 1):
        number += starts_line
        if size <= MAX_DOCUMENT_SIZE and (held or (starts_line and line.strip())):
            first = first if held else number
            held.append(line)
            size += len(line)
        starts_line = line.endswith("\n")
        ended = unit == "line" or (unit == "paragraph" and not line.strip())
        if held and (ended or size > MAX_DOCUMENT_SIZE):
            yield first, "".join(held)
            held, size = [], 0 if ended else size
        elif ended:
            size = 0
    if held:
        yield first, "".join(held)


def _skip_line(file: BinaryIO) -> int:
    skipped = 0
    while raw := file.readline(HEAD_BYTES):
        skipped += len(raw)
        if raw.endswith(b"\n"):
            break
    return skipped


def _line_at(file: BinaryIO, offset: int) -> int:
    file.seek(0)
    step = 2**22
    return 1 + sum(file.read(min(step, offset - start)).count(b"\n") for start in range(0, offset, step))


def _decompressed(file: Any) -> Any:
    """By the file's first bytes, whatever its name says."""
    head = file.peek(4)
    if head.startswith(b"\x1f\x8b"):
        return io.BufferedReader(gzip.GzipFile(fileobj=file), HEAD_BYTES)
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        return io.BufferedReader(_Zstandard(file), HEAD_BYTES)
    return file


class _Zstandard(io.RawIOBase):
    """Unlike the library's own reader, this one reports a file that ends within a frame."""

    INPUT_BYTES = 2**12

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.ready = file, memoryview(b"")
        self.frame = zstandard.ZstdDecompressor().decompressobj()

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
                self.frame = zstandard.ZstdDecompressor().decompressobj()
            self.ready = memoryview(self.frame.decompress(data))
        count = min(len(buffer), len(self.ready))
        buffer[:count], self.ready = self.ready[:count], self.ready[count:]
        return count
