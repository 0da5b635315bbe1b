"""Which reader a file gets, by its name."""

import os
from collections.abc import Iterable
from typing import NamedTuple

from hf_muloco.data.errors import DataError
from hf_muloco.data.formats.compressed import COMPRESSED_SUFFIXES
from hf_muloco.data.formats.json_arrays import JsonArrayShard
from hf_muloco.data.formats.lines import LineShard
from hf_muloco.data.formats.shards import MAX_POINTER_BYTES, ReadOptions, Shard
from hf_muloco.data.formats.spreadsheets import SpreadsheetShard
from hf_muloco.data.formats.tables import ArrowShard, ParquetShard
from hf_muloco.data.remote import is_remote
from hf_muloco.redaction import without_secrets

FORMATS = {
    ".txt": "text",
    ".text": "text",
    ".md": "markdown",
    ".markdown": "markdown",
    ".jsonl": "json",
    ".ndjson": "json",
    ".json": "json",
    ".csv": "csv",
    ".tsv": "csv",
    ".parquet": "parquet",
    ".arrow": "arrow",
}


class File(NamedTuple):
    location: str
    size: int | None
    hub_url: str | None = None


def suffix(location: str) -> str:
    """The ending that gives a file's format, before any of compression."""
    name = without_secrets(location).lower()
    for each in COMPRESSED_SUFFIXES:
        name = name.removesuffix(each)
    return os.path.splitext(name)[1]


def format_of(location: str) -> str | None:
    return FORMATS.get(suffix(location))


def make_shards(files: Iterable[File], options: ReadOptions) -> list[Shard]:
    shards: list[Shard] = []
    remote_arrays = None
    for file in files:
        shard = _shard(file, options)
        if not is_remote(file.location) and (file.size or 0) <= MAX_POINTER_BYTES:
            shard.open().close()
        if suffix(file.location) == ".json":
            # It may hold lines or one array. The first remote file answers for the rest, which spares a request each.
            array = JsonArrayShard(file.location, file.size, options, hub_url=file.hub_url)
            if is_remote(file.location) and remote_arrays is None:
                remote_arrays = array.is_needed()
            shard = array if (remote_arrays if is_remote(file.location) else array.is_needed()) else shard
        shards.append(shard)
    return shards


def _shard(file: File, options: ReadOptions) -> Shard:
    kind, given = format_of(file.location), (file.location, file.size, options)
    shard: Shard
    if kind is None:
        raise DataError(
            f"Cannot tell the format of {without_secrets(file.location)}. Its name must end in {', '.join(FORMATS)}, "
            f"perhaps followed by {', '.join(COMPRESSED_SUFFIXES)}."
        )
    if kind in ("parquet", "arrow"):
        shard = (ParquetShard if kind == "parquet" else ArrowShard)(*given)
    elif kind == "csv":
        shard = SpreadsheetShard(*given, "\t" if suffix(file.location) == ".tsv" else ",")
    else:
        shard = LineShard(*given, kind == "json", "file" if kind == "markdown" else "line")
    shard.hub_url = file.hub_url
    return shard
