"""A shard is one file of a source. It gives its documents from any fraction of itself, and from any position."""

import functools
import io
import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from hf_muloco.data.errors import DataError
from hf_muloco.data.formats.chats import chat_columns, chat_in
from hf_muloco.data.records import BadDocument, Document, Tokens, columns_to_read, value_in
from hf_muloco.data.remote import Downloads, RemoteFile, is_remote
from hf_muloco.network import wait_to_retry
from hf_muloco.redaction import without_secrets

logger = logging.getLogger(__name__)

MAX_DOCUMENT_SIZE = 2**25
TOO_LONG = f"the document is longer than the limit of {MAX_DOCUMENT_SIZE >> 20} MiB. Split it."
TEXT_UNITS = ("line", "paragraph", "file")
GOLDEN_RATIO = 0.6180339887498949
BUFFER_BYTES = 2**12
POINTER_START, MAX_POINTER_BYTES = b"version https://git-lfs.github.com/spec/", 1024
#: A document, which may be blank, and the position from which to read on after it.
Item = tuple[Document, int]


@dataclass(frozen=True)
class ReadOptions:
    text_column: str = "text"
    #: None is a line, or the file in Markdown.
    text_unit: str | None = None
    encoding: str = "utf-8"
    skip_bad_documents: bool = False
    #: Whether quotes enclose the fields of a CSV or TSV file. None is yes, but stops where a file leaves a doubt.
    quoted_fields: bool | None = None
    #: Whether a document is a conversation.
    chats: bool = False

    def __post_init__(self) -> None:
        if self.text_unit not in (None, *TEXT_UNITS):
            raise DataError(f"Unknown text_unit {self.text_unit!r}. Use one of {', '.join(TEXT_UNITS)}.")
        if not isinstance(self.quoted_fields, bool | None):
            raise DataError(f"quoted_fields={self.quoted_fields!r} must be true or false.")
        try:
            "".encode(self.encoding)
        except LookupError:
            raise DataError(f"Unknown encoding {self.encoding!r}. Use a name such as utf-8 or cp1252.") from None


def in_share(row: int, start: float, stop: float) -> bool:
    """Whether a row belongs to the fraction `[start, stop)` of a file whose length is unknown. Spreads rows evenly."""
    return start <= row * GOLDEN_RATIO % 1 < stop


def text_of(value: object, column: str) -> Any:
    """`value`, if it is a document within the limit."""
    if value is not None and not isinstance(value, str | Tokens):
        raise BadDocument(f"column {column!r} holds {type(value).__name__}, not text.")
    if len(value or "") > MAX_DOCUMENT_SIZE:
        raise BadDocument(TOO_LONG)
    return value or ""


def document_of(value: object, options: ReadOptions) -> Document:
    """The document in a record, or the one that a cell or a string is."""
    column = options.text_column
    if options.chats:
        return text_of(chat_in(value, column), column)
    return text_of(value_in(value, column) if isinstance(value, dict) else value, column)


def document_in(record: object, options: ReadOptions) -> Document:
    """The document in a value that JSON gave."""
    column = options.text_column
    if record is not None and not isinstance(record, dict) and not options.chats:
        raise BadDocument(f"expected a JSON object with a {column!r} field, found {type(record).__name__}.")
    return document_of(record, options)


def without_surrogates(document: Document) -> Document:
    """JSON can spell half of a surrogate pair, which no tokenizer takes."""
    return document.encode(errors="replace").decode() if isinstance(document, str) else document


def text_of_json(line: str, options: ReadOptions) -> Document:
    try:
        record = json.loads(line)
    except json.JSONDecodeError as error:
        raise BadDocument(f"not valid JSON ({error.msg}, column {error.colno}). Put one object on each line.") from None
    except (RecursionError, ValueError):
        raise BadDocument("the JSON is nested too deeply or holds a huge number.") from None
    document = document_in(record, options)
    return without_surrogates(document) if "\\ud" in line or "\\uD" in line else document


@dataclass
class Shard(ABC):
    location: str
    #: Bytes as stored, or None if unknown.
    size: int | None
    options: ReadOptions
    #: Where the Hub serves it, if it is there.
    hub_url: str | None = field(default=None, kw_only=True)
    #: Shared by the shards of a source.
    downloads: Downloads = field(default_factory=Downloads, kw_only=True, repr=False, compare=False)

    @functools.cached_property
    def name(self) -> str:
        """The same on every machine, wherever the file is kept."""
        return without_secrets(self.location).replace("\\", "/").rsplit("/", 1)[-1]

    @property
    def seekable(self) -> bool:
        """Whether a fraction can be read without reading what precedes it."""
        return False

    @abstractmethod
    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        """The documents of the fraction `[start, stop)`, from `position` on. Disjoint fractions share no document."""

    def open(self) -> io.BufferedReader:
        """The stored bytes."""
        file: Any
        if is_remote(self.location):
            raw = RemoteFile(self.location, self.size, self.hub_url, self.downloads)
            file, size = io.BufferedReader(raw, BUFFER_BYTES), raw.size
        else:
            try:
                file, size = open(self.location, "rb"), self.size or 0  # noqa: SIM115
            except OSError as error:
                raise DataError(f"Cannot read {self.location}: {error.strerror}.") from None
        if size <= MAX_POINTER_BYTES and file.peek().startswith(POINTER_START):
            file.close()
            raise DataError(
                f"{without_secrets(self.location)} is a Git LFS pointer, not the data. Run `git lfs pull` in its "
                "repository, or fetch it with `hf download`."
            )
        return file

    def damaged(self, error: object) -> DataError:
        return DataError(without_secrets(f"{self.location} is damaged or cut short: {' '.join(str(error).split())}"))

    def reject(self, place: str, problem: Exception) -> None:
        message = f"{without_secrets(self.location)}, {place}: {problem}"
        if not self.options.skip_bad_documents:
            raise DataError(message) from None
        logger.warning("Skipped %s", message)

    def columns(self, present: Iterable[str]) -> list[str]:
        """What to read of a table that has these columns."""
        try:
            return (chat_columns if self.options.chats else columns_to_read)(self.options.text_column, present)
        except BadDocument as problem:
            raise DataError(f"{without_secrets(self.location)}: {problem}") from None

    def document(self, row: object, number: int) -> Document:
        """The document of a table's row: its record, or the text itself."""
        try:
            return document_of(row, self.options)
        except BadDocument as problem:
            self.reject(f"row {number + 1}", problem)
            return ""


@dataclass
class RowShard(Shard):
    """Rows that can only be read from the top. The position is a row."""

    rows: Iterable[Any] | Sequence[str] = ()

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        failures = 0
        while True:
            try:
                for number, row in enumerate(self._rows()):
                    if number == 0 and isinstance(row, dict):
                        self.columns(row)
                    if number >= position and in_share(number, start, stop):
                        position, failures = number + 1, 0
                        yield self.document(row, number), position
                return
            except Exception as error:
                failures += 1
                wait_to_retry(error, failures, f"Reading {self.location}")

    def _rows(self) -> Iterable[Any]:
        return self.rows
