"""From names, patterns and URLs to files with their sizes, and to the reader of each."""

import glob
import os
import posixpath
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import hf_hub_url

from hf_muloco.data.csv_files import SpreadsheetShard
from hf_muloco.data.documents import DataError
from hf_muloco.data.remote import explained, file_system, is_remote, remote_size
from hf_muloco.data.shards import MAX_POINTER_BYTES, ArrowShard, ParquetShard, ReadOptions, Shard
from hf_muloco.data.text_files import COMPRESSED_SUFFIXES, JsonArrayShard, LineShard
from hf_muloco.network import START_ATTEMPTS, without_secrets

# Which reader a file gets, by its name.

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
    for suffix in COMPRESSED_SUFFIXES:
        name = name.removesuffix(suffix)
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


# With more URLs than this, they count as equally large instead of each being asked.
MAX_SIZE_REQUESTS = 64
# With more folders on the Hub than this, they are listed all at once.
MAX_FOLDER_REQUESTS = 8


def names_files(entry: str) -> bool:
    """Whether `entry` is something other than the id of a Hub dataset."""
    unlike_an_id = entry.startswith((".", "/", "~")) or entry.count("/") > 1 or any(c in entry for c in "*?[\\: ")
    return unlike_an_id or os.path.exists(entry) or format_of(entry) is not None


def nothing_found(entry: str) -> DataError:
    kinds = "text, JSON Lines or Parquet file was found at {!r}, nor a JSON, CSV, Markdown or Arrow file"
    return DataError(f"No {kinds.format(without_secrets(entry))}.")


def expand(entry: str) -> list[str]:
    """The files that a name, a pattern or a URL stands for."""
    if is_remote(entry):
        if entry.startswith("http") or "*" not in entry:
            return [entry]
        fs, pattern = file_system(entry)
        found = [fs.unstrip_protocol(path) for path in explained(lambda: fs.glob(pattern), entry, START_ATTEMPTS)]
    elif (path := Path(entry).expanduser()).is_file():
        return [str(path)]
    else:
        # A folder that exists is meant as it is written, brackets and all.
        home = next((parent for parent in path.parents if parent.is_dir()), Path())
        matches = glob.glob(str(Path(glob.escape(str(home)), path.relative_to(home))), recursive=True)
        found = [file for file in matches if not os.path.isdir(file)]
    if not found:
        raise nothing_found(entry)
    return sorted(found)


def with_sizes(locations: Sequence[str]) -> list[File]:
    on_hub, files = hub_files([location for location in locations if location.startswith("hf://")]), []
    for location in locations:
        if location.startswith("hf://"):
            if location not in on_hub:
                raise DataError(f"There is no file {posixpath.basename(location)!r} in {posixpath.dirname(location)}.")
            files.append(on_hub[location])
        elif is_remote(location):
            asked = len(locations) <= MAX_SIZE_REQUESTS
            files.append(File(location, remote_size(location, START_ATTEMPTS) if asked else None))
        elif os.path.isfile(location):
            files.append(File(location, os.path.getsize(location)))
        else:
            raise DataError(f"{location} is missing, or is a link that leads to no file.")
    return files


def hub_files(locations: Sequence[str]) -> dict[str, File]:
    """Every file in the folders on the Hub that hold `locations`."""
    folders = sorted({posixpath.dirname(location) for location in locations})
    shared = posixpath.commonpath([folder.removeprefix("hf://") for folder in folders]) if folders else ""
    at_once = len(folders) > MAX_FOLDER_REQUESTS and shared.count("/") >= 2
    files: dict[str, File] = {}
    for folder in [f"hf://{shared}"] if at_once else folders:
        files |= explained(lambda folder=folder: _listed(folder, at_once), folder, START_ATTEMPTS)  # type: ignore[misc]
    return files


def _listed(folder: str, deep: bool) -> dict[str, File]:
    fs, _ = file_system(folder)
    home, files = fs.resolve_path(folder), {}
    for entry in fs.find(folder, detail=True).values() if deep else fs.ls(folder):
        if entry["type"] == "file":
            relative = entry["name"].removeprefix(home.unresolve()).lstrip("/")
            url = None
            if hasattr(home, "revision"):
                path = posixpath.join(home.path_in_repo, relative)
                url = hf_hub_url(home.repo_id, path, repo_type=home.repo_type, revision=home.revision)
            files[f"{folder}/{relative}"] = File(f"{folder}/{relative}", entry["size"], url)
    return files
