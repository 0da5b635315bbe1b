"""A shard is one file of a source. It gives its documents from any fraction of itself, and from any position."""

import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hf_muloco.data.errors import DataError
from hf_muloco.data.remote import open_bytes
from hf_muloco.network import wait_to_retry, without_secrets

logger = logging.getLogger(__name__)

MAX_DOCUMENT_SIZE = 2**25
TOO_LONG = f"the document is longer than the limit of {MAX_DOCUMENT_SIZE >> 20} MiB. Split it."
TEXT_UNITS = ("line", "paragraph", "file")
GOLDEN_RATIO = 0.6180339887498949
#: A document's text, which may be blank, and the position from which to read on after it.
Item = tuple[str, int]


@dataclass(frozen=True)
class ReadOptions:
    text_column: str = "text"
    text_unit: str = "line"
    encoding: str = "utf-8"
    skip_bad_documents: bool = False

    def __post_init__(self) -> None:
        if self.text_unit not in TEXT_UNITS:
            raise DataError(f"Unknown text_unit {self.text_unit!r}. Use one of {', '.join(TEXT_UNITS)}.")
        try:
            "".encode(self.encoding)
        except LookupError:
            raise DataError(f"Unknown encoding {self.encoding!r}. Use a name such as utf-8 or cp1252.") from None


class BadDocument(Exception):
    """Why one document cannot be read. Its shard adds where it is."""


def in_share(row: int, start: float, stop: float) -> bool:
    """Whether a row belongs to the fraction `[start, stop)` of a file whose length is unknown. Spreads rows evenly."""
    return start <= row * GOLDEN_RATIO % 1 < stop


def missing_column(column: str, present: Iterable[str]) -> str:
    return f"there is no column {column!r}. Set text_column to one of those present: {', '.join(map(repr, present))}."


def text_of(value: Any, column: str) -> str:
    if value is not None and not isinstance(value, str):
        raise BadDocument(f"column {column!r} holds {type(value).__name__}, not text.")
    if len(value or "") > MAX_DOCUMENT_SIZE:
        raise BadDocument(TOO_LONG)
    return value or ""


def text_of_json(line: str, column: str) -> str:
    try:
        record = json.loads(line)
    except json.JSONDecodeError as error:
        raise BadDocument(f"not valid JSON ({error.msg}, column {error.colno}). Put one object on each line.") from None
    except (RecursionError, ValueError):
        raise BadDocument("the JSON is nested too deeply or holds a huge number.") from None
    if record is None:
        return ""
    if not isinstance(record, dict):
        raise BadDocument(f"expected a JSON object with a {column!r} field, found {type(record).__name__}.")
    if column not in record:
        raise BadDocument(missing_column(column, record))
    text = text_of(record[column], column)
    # JSON can spell half of a surrogate pair, which no tokenizer takes.
    return text.encode(errors="replace").decode() if "\\ud" in line or "\\uD" in line else text


@dataclass
class Shard(ABC):
    location: str
    #: Bytes as stored, or None if unknown.
    size: int | None
    options: ReadOptions

    @property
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

    def reject(self, place: str, problem: Exception) -> None:
        message = f"{without_secrets(self.location)}, {place}: {problem}"
        if not self.options.skip_bad_documents:
            raise DataError(message) from None
        logger.warning("Skipped %s", message)

    def _text(self, value: Any, row: int) -> str:
        try:
            return text_of(value, self.options.text_column)
        except BadDocument as problem:
            self.reject(f"row {row + 1}", problem)
            return ""


@dataclass
class ParquetShard(Shard):
    """The position is a row."""

    @property
    def seekable(self) -> bool:
        return True

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        try:
            with open_bytes(self.location) as file:
                yield from self._rows(pq.ParquetFile(file, pre_buffer=False, buffer_size=2**22), start, stop, position)
        except pa.ArrowInvalid as error:
            raise DataError(f"{without_secrets(self.location)} is not a whole Parquet file: {error}") from None

    def _rows(self, file: pq.ParquetFile, start: float, stop: float, position: int) -> Iterator[Item]:
        column, total = self.options.text_column, file.metadata.num_rows
        if column not in file.schema_arrow.names:
            raise DataError(f"{without_secrets(self.location)}: {missing_column(column, file.schema_arrow.names)}")
        first, last, row = max(position, int(start * total)), int(stop * total), 0
        for group in range(file.num_row_groups):
            if row + file.metadata.row_group(group).num_rows <= first:
                row += file.metadata.row_group(group).num_rows
                continue
            # Without Arrow's threads, which would call back into Python and can hang it at exit.
            for batch in file.iter_batches(256, [group], [column], use_threads=False):
                low, high = max(first - row, 0), min(last - row, len(batch))
                for number, value in enumerate(batch.column(0)[low:high].to_pylist(), start=row + low):
                    yield self._text(value, number), number + 1
                row += len(batch)
                if row >= last:
                    return


@dataclass
class RowShard(Shard):
    """Rows that can only be read from the top: a list of texts, or a shard of a `datasets` stream in another format."""

    rows: Iterable[Any] | Sequence[str] = ()

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        column, failures = self.options.text_column, 0
        while True:
            try:
                for number, row in enumerate(self.rows):
                    if number < position or not in_share(number, start, stop):
                        continue
                    if isinstance(row, dict) and column not in row:
                        raise DataError(f"{self.location}: {missing_column(column, row)}")
                    position, failures = number + 1, 0
                    yield self._text(row[column] if isinstance(row, dict) else row, number), position
                return
            except Exception as error:
                failures += 1
                wait_to_retry(error, failures, f"Reading {self.location}")
