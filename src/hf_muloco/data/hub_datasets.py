"""A dataset in a folder, on the Hub or in its cache: which of its files are a split's data."""

import dataclasses
import functools
import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import datasets
import huggingface_hub
import yaml
from datasets import DatasetBuilder, data_files
from fsspec.utils import glob_translate
from huggingface_hub import HfApi, metadata_load, snapshot_download

from hf_muloco.data.csv_files import SpreadsheetShard
from hf_muloco.data.documents import DataError, MissingColumnError, hub_error
from hf_muloco.data.locations import format_of, hub_files, make_shards, with_sizes
from hf_muloco.data.shards import Item, ReadOptions, RowShard, Shard
from hf_muloco.data.text_files import JsonArrayShard
from hf_muloco.network import START_ATTEMPTS, with_retries

# Which files of a folder are a split's data, by the rules of `datasets`, and what is left out.

#: Files that describe a dataset or a project, and are no part of its text.
ABOUT = re.compile(
    r"(readme|licen[cs]e|copying|notice|citation|changelog|contributing|code_of_conduct|requirements|checksums"
    r"|(md5|sha\d*)sums?)([-_.](mit|apache|dev|data|en))?(\.(txt|md|markdown|cff|rst))?",
    re.IGNORECASE,
)
SHARDED = re.compile(r"data/([^/]+)-\d{5}-of-\d{5}[^/]*\.[^/]*")
NAMED_SPLITS = (data_files.DEFAULT_PATTERNS_SPLIT_IN_DIR_NAME, data_files.DEFAULT_PATTERNS_SPLIT_IN_FILENAME)
SAVED_STATE, SAVED_SPLITS = "state.json", "dataset_dict.json"
#: Settings of a config that need nothing of a reader.
PLAIN_SETTINGS = {"config_name", "data_files", "data_dir", "default", "description", "version", "features"}
NAMES_SHOWN = 3


@dataclass
class Selection:
    """Relative paths. `notes` say what is left out by design, and `warnings` what the user may have wanted read."""

    files: list[str]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Whether the dataset's card has settings that only `datasets` knows how to apply.
    needs_datasets: bool = False


def some_of(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name) for name in names[:NAMES_SHOWN])
    return shown + (f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else "")


def is_about(path: str) -> bool:
    name = PurePosixPath(path).name
    return name in data_files.FILES_TO_IGNORE or bool(ABOUT.fullmatch(name))


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("__pycache__", "__MACOSX")


def walk(folder: Path) -> list[str]:
    """Every visible file, through links too. A folder that several links lead to is read once."""

    def fail(error: OSError) -> None:
        raise DataError(f"Cannot read the folder {error.filename}: {error.strerror}.")

    found, seen = [], {os.path.realpath(folder)}
    for home, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        kept = []
        for name in sorted(folders, key=lambda name: (os.path.islink(os.path.join(home, name)), name)):
            if not is_hidden(name) and (real := os.path.realpath(os.path.join(home, name))) not in seen:
                seen.add(real)
                kept.append(name)
        folders[:] = kept
        relative = Path(home).relative_to(folder)
        found += [(relative / name).as_posix() for name in names if not name.startswith(".")]
    return sorted(found)


def select_files(folder: Path, config: str | None, split: str, name: str | None = None) -> Selection:
    """The files of `split` and `config`. `name` is what messages call the folder."""
    name, paths = name or str(folder), walk(folder)
    settings, other_configs = _config(folder, config, name)
    splits = _saved_splits(folder, paths) or _splits(paths, settings)
    placed = {path for files in splits.values() for path in files}
    if split == "train" and split not in splits and not settings:
        # `datasets` would take one file called "dev-notes.txt" for all that the folder has.
        rest = [path for path in paths if path not in placed and format_of(path) and not is_about(path)]
        splits |= {split: rest} if rest else {}
        split = next(iter(splits)) if len(splits) == 1 else split
    if split not in splits:
        raise DataError(f"{name} has no split {split!r}. It has: {', '.join(splits)}.")
    files = [path for path in splits[split] if not is_about(path) and format_of(path)]
    kinds = Counter(map(format_of, files))
    if 2 * kinds["markdown"] <= len(files):
        files = [path for path in files if format_of(path) != "markdown"]
    selection = Selection(files, needs_datasets=not PLAIN_SETTINGS.issuperset(settings))
    selection.notes = left_out(split, list(splits), other_configs)
    elsewhere = {path for other, members in splits.items() if other != split for path in members}
    if twice := [path for path in files if path in elsewhere]:
        selection.warnings.append(f"{some_of(twice)} counts as both {split!r} and another split, and is read")
    unread = sorted(set(paths) - set(files) - elsewhere - set(_saved_descriptions(paths)))
    if about := [path for path in unread if is_about(path)]:
        selection.notes.append(f"not read, as no data: {some_of(about)}")
    others = {
        path for other_config in other_configs.values() for own in _splits(paths, other_config).values() for path in own
    }
    if unread := [path for path in unread if not is_about(path) and path not in others]:
        selection.warnings.append(
            f"not read, for their format or as no part of the split {split!r}: {some_of(unread)}. Name files or a "
            "pattern to choose them yourself"
        )
    return selection


def left_out(split: str, splits: Iterable[str], configs: Iterable[str]) -> list[str]:
    others = {"split": [name for name in splits if name != split], "config": list(configs)}
    return [
        f"not read: the {kind}{'s' if len(names) > 1 else ''} {some_of(names)}"
        for kind, names in others.items()
        if names
    ]


def _config(folder: Path, wanted: str | None, name: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The settings that the dataset's card gives the config, and those of its other configs."""
    card = folder / "README.md"
    try:
        metadata = (metadata_load(card) if card.is_file() else None) or {}
    except (yaml.YAMLError, UnicodeError, ValueError) as error:
        if b"configs:" in card.read_bytes():
            raise DataError(f"{card} lists configs, but its YAML cannot be read: {error}") from None
        metadata = {}
    try:
        configs = {str(entry["config_name"]): dict(entry) for entry in metadata.get("configs") or ()}
    except (TypeError, KeyError, ValueError):
        raise DataError(f"{card}: `configs` must be a list, with a config_name in each entry.") from None
    if not configs and wanted in (None, "default"):
        return {}, {}
    usual = [key for key, options in configs.items() if options.get("default") or key == "default" or len(configs) == 1]
    if (chosen := wanted or next(iter(usual), None)) not in configs:
        raise config_error(name, wanted, list(configs) or ["default"])
    return configs.pop(str(chosen)), configs


def config_error(name: str, wanted: str | None, configs: Sequence[str]) -> DataError:
    problem = "has several configs" if wanted is None else f"has no config {wanted!r}"
    return DataError(f"The dataset {name!r} {problem}. Set dataset_config to one of: {', '.join(configs)}.")


def _splits(paths: list[str], settings: Mapping[str, Any]) -> dict[str, list[str]]:
    home = "".join(f"{part}/" for part in PurePosixPath(settings.get("data_dir") or "").parts)
    inside = [path.removeprefix(home) for path in paths if path.startswith(home)]
    if settings.get("data_files"):
        patterns = data_files.sanitize_patterns(settings["data_files"])
        splits = {str(split): _matching(inside, rules) for split, rules in patterns.items()}
    else:
        splits = _splits_by_name([path for path in inside if not is_about(path)])
    return {split: [home + path for path in files] for split, files in splits.items()}


def _splits_by_name(paths: list[str]) -> dict[str, list[str]]:
    sharded: dict[str, list[str]] = {}
    for match in filter(None, map(SHARDED.fullmatch, paths)):
        sharded.setdefault(match[1], []).append(match[0])
    data = [path for path in paths if format_of(path)]
    named = ({str(split): _matching(data, rules) for split, rules in patterns.items()} for patterns in NAMED_SPLITS)
    found = ({split: sorted(files) for split, files in splits.items() if files} for splits in named)
    return sharded or next(filter(None, found), {"train": paths})


def _matching(paths: list[str], patterns: Iterable[str]) -> list[str]:
    rules = [re.compile(glob_translate(pattern.removeprefix("./"))) for pattern in patterns]
    return list(dict.fromkeys(path for rule in rules for path in paths if rule.match(path)))


def _saved_descriptions(paths: list[str]) -> list[str]:
    """The files in which `save_to_disk` says what it wrote."""
    present = set(paths)
    states = (path for path in paths if PurePosixPath(path).name == SAVED_STATE)
    return [path for path in states if path.removesuffix(SAVED_STATE) + "dataset_info.json" in present]


def _saved_splits(folder: Path, paths: list[str]) -> dict[str, list[str]]:
    """The splits of a folder that `save_to_disk` wrote. It may also hold Arrow files that `map` has cached."""
    splits: dict[str, list[str]] = {}
    for state in _saved_descriptions(paths):
        home = state.removesuffix(SAVED_STATE)
        try:
            files = [home + entry["filename"] for entry in json.loads((folder / state).read_bytes())["_data_files"]]
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{folder / state} is damaged: it does not list the saved dataset's files.") from None
        in_dict = home and (folder / home).parent.joinpath(SAVED_SPLITS).is_file()
        splits.setdefault(PurePosixPath(home).name if in_dict else "train", []).extend(files)
    return splits


# A dataset on the Hub, or in its cache. `datasets` finds the files, and reads those that we have no reader for.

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
                    raise config_error(repo, config, names) from None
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
    notes, files = left_out(split, splits, configs), splits[split]
    if not _can_read_directly(builder, files):
        return Found(streamed(repo, config, split, revision, options, builder), notes, [])
    placed = {file for members in splits.values() for file in members}
    beside = [
        file
        for file in ([] if configs else hub_files([f for f in files if f.startswith("hf://")]))
        if file not in placed
    ]
    about = {file for file in (*files, *beside) if is_about(file) or file.endswith(f"/{SAVED_STATE}")}
    # A card may name such a file as its only data.
    files = [file for file in files if file not in about] or files
    notes += _not_read("as no data", [file for file in sorted(about) if file not in files])
    unread = [file for file in beside if file not in about and format_of(file)]
    return Found(
        make_shards(with_sizes(files), options), notes, _not_read("because `datasets` puts them in no split", unread)
    )


def _not_read(reason: str, files: list[str]) -> list[str]:
    return [f"not read, {reason}: {some_of([file.rsplit('/', 1)[-1] for file in files])}"] if files else []


def _can_read_directly(builder: DatasetBuilder, files: list[str]) -> bool:
    """Whether our readers, which can seek and take up a failed read, give the rows that `datasets` would."""
    config, plain = builder.config, type(builder.config)()
    names = (setting.name for setting in dataclasses.fields(config) if setting.name not in NEUTRAL)
    if any(getattr(config, name) != getattr(plain, name) for name in names):
        return False
    return all(format_of(file) and "::" not in file for file in files)


def folder_dataset(
    folder: Path, config: str | None, split: str, options: ReadOptions, name: str | None = None
) -> Found:
    selection = select_files(folder, config, split, name)
    if selection.needs_datasets:
        return Found(streamed(str(folder), config, split, None, options), selection.notes, [])
    files = with_sizes([str(folder / path) for path in selection.files])
    shards = make_shards(files, options)
    # Tables and JSON that stand beside data of another kind often only describe it.
    is_mixed = len({type(shard) for shard in shards}) > 1
    stray = {shard.location for shard in shards if is_mixed and isinstance(shard, DESCRIBING) and _lacks_text(shard)}
    if 0 < len(stray) < len(shards):
        names = some_of(sorted(Path(location).relative_to(folder).as_posix() for location in stray))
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
        return isinstance(error, MissingColumnError)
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
