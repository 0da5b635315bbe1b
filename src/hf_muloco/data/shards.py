"""A shard is one file of a source. It gives its documents from any fraction of itself, and from any position."""

import functools
import io
import itertools
import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from hf_muloco.data import remote
from hf_muloco.data.documents import (
    BadDocument,
    DataError,
    Document,
    MissingColumn,
    MissingColumnError,
    Tokens,
    chat_columns,
    chat_in,
    columns_to_read,
    value_in,
)
from hf_muloco.data.remote import Downloads, RemoteFile, is_remote
from hf_muloco.network import wait_to_retry, without_secrets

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

    def located(self, problem: BadDocument, *place: str) -> DataError:
        """The error for `problem`, with this file's name and the `place` in it."""
        kind = MissingColumnError if isinstance(problem, MissingColumn) else DataError
        return kind(f"{', '.join([without_secrets(self.location), *place])}: {problem}")

    def reject(self, place: str, problem: BadDocument) -> None:
        if not self.options.skip_bad_documents:
            raise self.located(problem, place) from None
        logger.warning("Skipped %s", self.located(problem, place))

    def columns(self, present: Iterable[str]) -> list[str]:
        """What to read of a table that has these columns."""
        try:
            return (chat_columns if self.options.chats else columns_to_read)(self.options.text_column, present)
        except BadDocument as problem:
            raise self.located(problem) from None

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


# Parquet and Arrow files. The position is a row.

# Rows are decoded so many at a time, and fewer if that many could take more than BATCH_BYTES.
BATCH_ROWS, BATCH_BYTES = 256, 2**27
ARROW_FILE_START = b"ARROW1"


class RowGroups(NamedTuple):
    """What a Parquet file's footer says of the cost of reading a part of it."""

    #: The largest row group as stored, the footer, and a mean row once it is decoded.
    group_bytes: int
    footer_bytes: int
    row_bytes: int


def _rows_of(batch: pa.RecordBatch, of_chats: bool) -> list[Any]:
    """A batch's documents as they are, if it has a single column of text, and otherwise its records."""
    column = batch.column(0)
    if batch.num_columns == 1 and (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return column.to_pylist()
    of_numbers = all(_is_list_of_numbers(column.type) and not column.null_count for column in batch.columns)
    if not of_numbers:
        return (
            [{name: _without_nulls(cell) for name, cell in row.items()} for row in batch.to_pylist()]
            if of_chats
            else batch.to_pylist()
        )
    # Token ids go straight to NumPy, since a Python object for each would be slow.
    columns = [[row.values.to_numpy(zero_copy_only=False) for row in column] for column in batch.columns]
    return [dict(zip(batch.schema.names, row, strict=True)) for row in zip(*columns, strict=True)]


def _without_nulls(value: object) -> object:
    """A table gives every object the fields of all others, such as each tool call the arguments of every tool."""
    if isinstance(value, dict):
        return {name: _without_nulls(item) for name, item in value.items() if item is not None}
    return list(map(_without_nulls, value)) if isinstance(value, list) else value


def _is_list_of_numbers(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType) and pa.types.is_integer(
        kind.value_type
    )


@contextmanager
def _naming_damage(shard: Shard, kind: str) -> Iterator[None]:
    try:
        yield
    except (ConnectionError, DataError, MemoryError):
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = " ".join(str(error).split())
        raise DataError(f"{without_secrets(shard.location)} is not a whole {kind} file: {reason}") from None


@dataclass
class ParquetShard(Shard):
    _footer: pq.FileMetaData | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def seekable(self) -> bool:
        return True

    def footer(self) -> pq.FileMetaData:
        if self._footer is None:
            with _naming_damage(self, "Parquet"), self.open() as file:
                remote.read_ahead_to(file, 0)
                self._footer = pq.read_metadata(file)
        return self._footer

    def row_groups(self) -> RowGroups:
        footer = self.footer()
        groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
        stored = [sum(group.column(n).total_compressed_size for n in range(group.num_columns)) for group in groups]
        decoded = sum(group.total_byte_size for group in groups)
        return RowGroups(max(stored, default=1), footer.serialized_size, decoded // max(1, footer.num_rows))

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        if (start, stop, position) == (0, 1, 0) and remote.is_remote(self.location) and self._fits_one_request():
            with self.open() as file:
                file.peek()
        total = self.footer().num_rows
        yield from self._between(max(position, int(start * total)), int(stop * total))

    def read_groups(self, part: int, num_parts: int, position: int) -> Iterator[Item]:
        """One of `num_parts` runs of whole row groups, or of rows if the groups are too few."""
        if num_parts == 1 or (count := self.footer().num_row_groups) < num_parts:
            yield from self.read(part / num_parts, (part + 1) / num_parts, position)
        else:
            first, last = (self._first_rows()[edge * count // num_parts] for edge in (part, part + 1))
            yield from self._between(max(position, first), last)

    def _fits_one_request(self) -> bool:
        return self._footer is None and self.size is not None and self.size <= remote.BLOCK_BYTES

    def _first_rows(self) -> list[int]:
        footer = self.footer()
        return [0, *itertools.accumulate(footer.row_group(n).num_rows for n in range(footer.num_row_groups))]

    def _between(self, first: int, last: int) -> Iterator[Item]:
        footer, starts = self.footer(), self._first_rows()
        groups = [n for n in range(footer.num_row_groups) if max(first, starts[n]) < min(last, starts[n + 1])]
        with _naming_damage(self, "Parquet"), self.open() as stored:
            file = pq.ParquetFile(
                stored, metadata=footer, pre_buffer=False, buffer_size=2**20, page_checksum_verification=True
            )
            columns = self.columns(file.schema_arrow.names)
            for number in groups:
                group, row = footer.row_group(number), starts[number]
                chunks = _chunks_of(group, columns)
                decoded = sum(chunk.total_uncompressed_size for chunk in chunks)
                # One request may span several groups, unless other columns fill most of them.
                until = footer.row_group(groups[-1]) if 2 * decoded >= group.total_byte_size else group
                remote.read_ahead_to(stored, max(map(_end_of, _chunks_of(until, columns)), default=0))
                # Through a dictionary, every row can be as large as the whole group.
                size = max(1, min(BATCH_ROWS, BATCH_BYTES // max(1, min(decoded, MAX_DOCUMENT_SIZE))))
                # Without Arrow's threads, which would call back into Python and can hang it at exit.
                for batch in file.iter_batches(size, [number], columns, use_threads=False):
                    low, high = max(first - row, 0), min(last - row, len(batch))
                    for place, record in enumerate(
                        _rows_of(batch[low:high], self.options.chats) if low < high else (), start=row + low
                    ):
                        yield self.document(record, place), place + 1
                    if (row := row + len(batch)) >= last:
                        return
                if row != starts[number + 1]:
                    raise self.damaged(f"row group {number + 1} lacks rows")


def _chunks_of(group: pq.RowGroupMetaData, columns: list[str]) -> list[pq.ColumnChunkMetaData]:
    chunks = (group.column(number) for number in range(group.num_columns))
    return [chunk for chunk in chunks if f"{chunk.path_in_schema}.".startswith(tuple(f"{name}." for name in columns))]


def _end_of(chunk: pq.ColumnChunkMetaData) -> int:
    return (chunk.dictionary_page_offset or chunk.data_page_offset) + chunk.total_compressed_size


@dataclass
class ArrowShard(Shard):
    """A local file is mapped into memory, so the rows of other fractions are never read."""

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        with _naming_damage(self, "Arrow"), self.open() as stored:
            is_file = stored.peek().startswith(ARROW_FILE_START)
            source = stored if remote.is_remote(self.location) else pa.memory_map(self.location)
            options = pa.ipc.IpcReadOptions(use_threads=False)
            reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(source, options=options)
            columns, row = self.columns(reader.schema.names), 0
            for batch in map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader:
                batch = batch.select(columns)
                for place in range(max(position, row), row + len(batch)):
                    if in_share(place, start, stop):
                        (one := batch.slice(place - row, 1)).column(0).validate()
                        yield self.document(_rows_of(one, self.options.chats)[0], place), place + 1
                row += len(batch)
