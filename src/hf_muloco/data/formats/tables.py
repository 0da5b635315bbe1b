"""Parquet and Arrow files. The position is a row."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from hf_muloco.data import remote
from hf_muloco.data.errors import DataError
from hf_muloco.data.formats.shards import MAX_DOCUMENT_SIZE, Item, Shard, in_share
from hf_muloco.redaction import without_secrets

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
    of_numbers = all(_is_list_of_numbers(each.type) and not each.null_count for each in batch.columns)
    if not of_numbers:
        return (
            [{name: _without_nulls(cell) for name, cell in row.items()} for row in batch.to_pylist()]
            if of_chats
            else batch.to_pylist()
        )
    # Token ids go straight to NumPy, since a Python object for each would be slow.
    columns = [[row.values.to_numpy(zero_copy_only=False) for row in each] for each in batch.columns]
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
            first, last = (self._first_rows()[each * count // num_parts] for each in (part, part + 1))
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
                    for place, each in enumerate(
                        _rows_of(batch[low:high], self.options.chats) if low < high else (), start=row + low
                    ):
                        yield self.document(each, place), place + 1
                    if (row := row + len(batch)) >= last:
                        return
                if row != starts[number + 1]:
                    raise self.damaged(f"row group {number + 1} lacks rows")


def _chunks_of(group: pq.RowGroupMetaData, columns: list[str]) -> list[pq.ColumnChunkMetaData]:
    chunks = (group.column(number) for number in range(group.num_columns))
    return [each for each in chunks if f"{each.path_in_schema}.".startswith(tuple(f"{name}." for name in columns))]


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
