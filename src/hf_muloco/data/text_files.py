"""Text, JSON Lines and JSON files, plain or compressed, in any encoding that they mark or that the user names."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import zstandard

from hf_muloco.data.documents import BadDocument, Document
from hf_muloco.data.remote import is_remote, read_ahead_to
from hf_muloco.data.shards import (
    MAX_DOCUMENT_SIZE,
    TOO_LONG,
    Item,
    Shard,
    document_in,
    document_of,
    in_share,
    text_of,
    text_of_json,
    without_surrogates,
)
from hf_muloco.disk import detect_encoding

# Unpack a file by its first bytes, whatever its name says.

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


HEAD_BYTES = 2**16
# What is asked for beyond a fraction of a remote file, for the rest of its last line.
TAIL_BYTES = 2**13
# Bytes that an encoding cannot read are let through as lone surrogates, and reported with their line.
UNREADABLE = re.compile("[\udc80-\udcff]")


@dataclass
class TextShard(Shard):
    """A file of characters."""

    @contextmanager
    def stored(self) -> Iterator[io.BufferedReader]:
        try:
            with self.open() as file:
                yield file
        except ConnectionError:
            raise
        except DAMAGE as error:
            raise self.damaged(error) from None

    def characters(self, stored: io.BufferedReader, newline: str | None = None, ahead: int = 2**63) -> io.TextIOWrapper:
        read_ahead_to(stored, ahead)
        file = decompressed(stored)
        encoding = detect_encoding(file.peek(HEAD_BYTES)[:HEAD_BYTES], self.options.encoding)
        return io.TextIOWrapper(file, encoding, errors="surrogateescape", newline=newline)

    def require_readable(self, text: str) -> None:
        if not text.isascii() and (bad := UNREADABLE.search(text)):
            raise BadDocument(
                f"byte 0x{ord(bad.group()) - 0xDC00:02x} is not valid {self.options.encoding}. Name the file's "
                "encoding, such as `encoding: cp1252` for Western Windows text, or save it as UTF-8."
            )


@dataclass
class LineShard(TextShard):
    """In a plain UTF-8 file of lines the position is a byte. In any other it is the number of a document."""

    is_json: bool = False
    #: What a document is, unless the options say.
    usual_unit: str = "line"
    _is_plain: bool | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def unit(self) -> str:
        return "line" if self.is_json else self.options.text_unit or self.usual_unit

    @property
    def seekable(self) -> bool:
        return self.unit == "line" and not self.name.lower().endswith(COMPRESSED_SUFFIXES)

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        with self.stored() as file:
            if self.seekable and self._is_plain is None:
                read_ahead_to(file, 0 if start or position else int(stop * (self.size or 0)) + TAIL_BYTES)
                self._is_plain = self._has_plain_lines(file)
            if self.seekable and self._is_plain:
                yield from self._by_byte(file, start, stop, position)
            else:
                yield from self._by_number(self.characters(file), start, stop, position)

    def _has_plain_lines(self, file: io.BufferedReader) -> bool:
        if unpacker(head := file.peek()):
            return False
        first = file.readline(HEAD_BYTES) if is_remote(self.location) else head[:HEAD_BYTES]
        only_carriage_returns = b"\r" in first and b"\n" not in first
        file.seek(0)
        encoding = codecs.lookup(detect_encoding(head[:HEAD_BYTES], self.options.encoding)).name
        return encoding.startswith("utf-8") and not only_carriage_returns

    def _by_byte(self, file: BinaryIO, start: float, stop: float, position: int) -> Iterator[Item]:
        """A line belongs to the fraction in which its first byte lies."""
        size = file.seek(0, io.SEEK_END)
        first, last = max(position, int(start * size)), int(stop * size)
        if first >= last:
            return
        read_ahead_to(file, last + TAIL_BYTES)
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
        for number, (line, text) in enumerate(_units(file, self.unit)):
            if number >= position and in_share(number, start, stop):
                try:
                    yield self._parse(text_of(text, "text")), number + 1
                except BadDocument as problem:
                    bad = UNREADABLE.search(text)
                    self.reject(f"line {line + (text.count(chr(10), 0, bad.start()) if bad else 0)}", problem)

    def _parse(self, text: str) -> Document:
        self.require_readable(text)
        # A mark can also stand mid-file, where files were joined.
        text = text.lstrip("\ufeff").rstrip("\r\n")
        return text_of_json(text, self.options) if (self.is_json or self.options.chats) and text.strip() else text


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


# A JSON array of objects, or objects that take several lines each. The position is an object. They are decoded one at a
# time, where `datasets` would hold the whole file in memory several times over.

BETWEEN = re.compile(r"[\s,\ufeff]*")
NOT_LINES = re.compile(r"[\s\ufeff]*(\[|\{\s*\n)")
# The longest document takes this many bytes if every character is written as an escape.
MAX_VALUE = 6 * MAX_DOCUMENT_SIZE


@dataclass
class JsonArrayShard(TextShard):
    def is_needed(self) -> bool:
        """False for a file that has an object on each line."""
        with self.stored() as stored:
            return bool(NOT_LINES.match(self.characters(stored, ahead=HEAD_BYTES).read(1024)))

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        with self.stored() as stored:
            for number, (value, written) in enumerate(self._values(self.characters(stored))):
                if number >= position and in_share(number, start, stop):
                    try:
                        self.require_readable(written)
                        document = (document_of if isinstance(value, str) else document_in)(value, self.options)
                        yield without_surrogates(document), number + 1
                    except BadDocument as problem:
                        self.reject(f"item {number + 1}", problem)

    def _values(self, file: io.TextIOWrapper) -> Iterator[tuple[Any, str]]:
        """Each value, and how it is written."""
        decode = json.JSONDecoder().raw_decode
        text = ""
        at = 0
        lines = 1
        in_array = False
        while True:
            at = BETWEEN.match(text, at).end()  # type: ignore[union-attr]
            if text[at : at + 1] == ("]" if in_array else "["):
                at, in_array = at + 1, not in_array
                continue
            try:
                value, end = decode(text, at)
            except json.JSONDecodeError as error:
                if len(text) - at <= MAX_VALUE and (more := file.read(max(HEAD_BYTES, len(text) - at))):
                    lines += text.count("\n", 0, at)
                    text = text[at:] + more
                    at = 0
                    continue
                if at == len(text) and not in_array:
                    return
                raise self.damaged(f"line {lines + error.lineno - 1}: {error.msg}") from None
            except (RecursionError, ValueError):
                raise self.damaged("its JSON is nested too deeply or holds a huge number") from None
            yield value, text[at:end]
            at = end
