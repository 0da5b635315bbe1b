"""A dataset on the Hub, or in its cache. `datasets` finds the files, and reads those that we have no reader for."""

import dataclasses
import functools
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import huggingface_hub
from datasets import DatasetBuilder
from huggingface_hub import HfApi, snapshot_download

from hf_muloco.data import folders
from hf_muloco.data.errors import DataError, hub_error
from hf_muloco.data.formats.by_name import format_of, make_shards
from hf_muloco.data.formats.json_arrays import JsonArrayShard
from hf_muloco.data.formats.shards import Item, ReadOptions, RowShard, Shard
from hf_muloco.data.formats.spreadsheets import SpreadsheetShard
from hf_muloco.data.locations import hub_files, with_sizes
from hf_muloco.data.records import NO_COLUMN
from hf_muloco.network import START_ATTEMPTS, with_retries

#: Settings of a config that leave its rows as the files have them.
NEUTRAL = {"name", "version", "data_dir", "data_files", "description", "features", "sep", "chunksize", "batch_size"}
DESCRIBING = (JsonArrayShard, SpreadsheetShard)


class Found(NamedTuple):
    shards: list[Shard]
    notes: list[str]
    warnings: list[str]


@dataclass
class StreamedShard(RowShard):
    """One shard of a `datasets` stream."""

    #: The arguments of `open_builder`.
    dataset: list[str | None] = field(default_factory=list)
    split: str = "train"
    number: int = 0

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        try:
            yield from super().read(start, stop, position)
        except (ConnectionError, DataError, MemoryError):
            raise
        except Exception as error:
            raise self.damaged(error) from None

    def _rows(self) -> Iterable[Any]:
        stream = _stream(json.dumps(self.dataset), self.split)
        return stream.shard(stream.num_shards, self.number)


@functools.lru_cache(maxsize=16)
def _stream(dataset: str, split: str) -> Any:
    return open_builder(*json.loads(dataset)).as_streaming_dataset(split)


def streamed(
    repo: str,
    config: str | None,
    split: str,
    revision: str | None,
    options: ReadOptions,
    builder: DatasetBuilder = None,
) -> list[Shard]:
    count = (builder or open_builder(repo, config, revision)).as_streaming_dataset(split).num_shards
    dataset = [repo, config, revision]
    return [StreamedShard(f"{repo}/{n}", None, options, (), dataset, split, n) for n in range(count)]


def is_offline() -> bool:
    return huggingface_hub.is_offline_mode() or datasets.config.HF_HUB_OFFLINE


@contextmanager
def _without_export() -> Iterator[None]:
    """The Parquet export only describes columns, and is asked of a server that HF_ENDPOINT does not redirect."""
    asked = datasets.config.USE_PARQUET_EXPORT
    datasets.config.USE_PARQUET_EXPORT = False
    try:
        yield
    finally:
        datasets.config.USE_PARQUET_EXPORT = asked


def open_builder(repo: str, config: str | None, revision: str | None) -> Any:
    def attempt() -> Any:
        builder = datasets.load_dataset_builder(repo, config, revision=revision)
        if builder.name == "cache" and not is_offline():
            raise ConnectionError("the Hub did not list its files")
        return builder

    try:
        with _without_export():
            return with_retries(attempt, f"Listing {repo}", START_ATTEMPTS)
    except Exception as error:
        if isinstance(error, ValueError) and "config" in str(error).lower():
            with suppress(OSError, KeyError, TypeError, datasets.exceptions.DatasetsError), _without_export():
                if config not in (names := datasets.get_dataset_config_names(repo, revision)) and (config or names[1:]):
                    raise folders.config_error(repo, config, names) from None
        raise hub_error(error, "dataset", repo) from None


def pinned_revision(repo: str, revision: str | None) -> str | None:
    """The commit to read. Asking for it also gives the true cause of a failure, which `datasets` would hide."""
    try:
        return with_retries(
            lambda: HfApi().dataset_info(repo, revision=revision, expand=["sha"]).sha, f"Finding {repo}", START_ATTEMPTS
        )
    except Exception as error:
        raise hub_error(error, "dataset", repo) from None


def hub_dataset(repo: str, config: str | None, split: str, revision: str | None, options: ReadOptions) -> Found:
    if is_offline():
        return _cached(repo, config, split, revision, options)
    builder = open_builder(repo, config, revision := pinned_revision(repo, revision))
    splits = {str(name): list(files) for name, files in (builder.config.data_files or {}).items()}
    if split not in splits:
        raise DataError(f"The dataset {repo!r} has no split {split!r}. It has: {', '.join(splits)}.")
    configs = [name for name in builder.builder_configs if name != builder.config.name]
    notes, files = folders.left_out(split, splits, configs), splits[split]
    if not _can_read_directly(builder, files):
        return Found(streamed(repo, config, split, revision, options, builder), notes, [])
    placed = {file for each in splits.values() for file in each}
    beside = [
        file
        for file in ([] if configs else hub_files([f for f in files if f.startswith("hf://")]))
        if file not in placed
    ]
    about = {file for file in (*files, *beside) if folders.is_about(file) or file.endswith(f"/{folders.SAVED_STATE}")}
    # A card may name such a file as its only data.
    files = [file for file in files if file not in about] or files
    notes += _not_read("as no data", [file for file in sorted(about) if file not in files])
    unread = [file for file in beside if file not in about and format_of(file)]
    return Found(
        make_shards(with_sizes(files), options), notes, _not_read("because `datasets` puts them in no split", unread)
    )


def _not_read(reason: str, files: list[str]) -> list[str]:
    return [f"not read, {reason}: {folders.some_of([file.rsplit('/', 1)[-1] for file in files])}"] * bool(files)


def _can_read_directly(builder: DatasetBuilder, files: list[str]) -> bool:
    """Whether our readers, which can seek and take up a failed read, give the rows that `datasets` would."""
    config, plain = builder.config, type(builder.config)()
    names = (each.name for each in dataclasses.fields(config) if each.name not in NEUTRAL)
    if any(getattr(config, name) != getattr(plain, name) for name in names):
        return False
    return all(format_of(file) and "::" not in file for file in files)


def folder_dataset(
    folder: Path, config: str | None, split: str, options: ReadOptions, name: str | None = None
) -> Found:
    selection = folders.select(folder, config, split, name)
    if selection.needs_datasets:
        return Found(streamed(str(folder), config, split, None, options), selection.notes, [])
    files = with_sizes([str(folder / path) for path in selection.files])
    shards = make_shards(files, options)
    # Tables and JSON that stand beside data of another kind often only describe it.
    is_mixed = len({type(shard) for shard in shards}) > 1
    stray = {shard.location for shard in shards if is_mixed and isinstance(shard, DESCRIBING) and _lacks_text(shard)}
    if 0 < len(stray) < len(shards):
        names = folders.some_of(sorted(Path(location).relative_to(folder).as_posix() for location in stray))
        selection.warnings.append(f"not read, for lack of a column {options.text_column!r}: {names}")
        shards = [shard for shard in shards if shard.location not in stray]
    return Found(shards, selection.notes, selection.warnings)


def _lacks_text(shard: Shard) -> bool:
    try:
        next(
            dataclasses.replace(shard, options=dataclasses.replace(shard.options, skip_bad_documents=False)).read(),
            None,
        )
    except DataError as error:
        return NO_COLUMN in str(error)
    return False


def _cached(repo: str, config: str | None, split: str, revision: str | None, options: ReadOptions) -> Found:
    """The files that `hf download` or `load_dataset` fetched, or else the tables that `load_dataset` made of them."""
    problem: DataError | None = None
    with suppress(OSError):
        folder = Path(snapshot_download(repo, repo_type="dataset", revision=revision, local_files_only=True))
        try:
            if (found := folder_dataset(folder, config, split, options, repo)).shards:
                found.warnings.append(
                    f"offline: the {len(found.shards):,} file(s) in the cache may not be all there are"
                )
                return found
        except DataError as error:
            problem = error
    with suppress(OSError, ValueError):
        if revision is None and (tables := datasets.load_dataset(repo, config, split=split).cache_files):
            files = with_sizes([table["filename"] for table in tables])
            return Found(make_shards(files, options), ["offline: read from the cache of `datasets`"], [])
    raise problem or DataError(
        f"Offline mode is on, and the dataset {repo!r} is not in the cache. Unset HF_HUB_OFFLINE, or first run "
        f"`hf download {repo} --repo-type dataset`."
    )
