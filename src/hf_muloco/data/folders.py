"""Which files of a folder are a split's data, by the rules of `datasets`, and what is left out."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import yaml
from datasets import data_files
from fsspec.utils import glob_translate
from huggingface_hub import metadata_load

from hf_muloco.data.errors import DataError
from hf_muloco.data.formats.by_name import format_of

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
    return shown + f" and {len(names) - NAMES_SHOWN:,} more" * (len(names) > NAMES_SHOWN)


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


def select(folder: Path, config: str | None, split: str, name: str | None = None) -> Selection:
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
    elsewhere = {path for other, each in splits.items() if other != split for path in each}
    if twice := [path for path in files if path in elsewhere]:
        selection.warnings.append(f"{some_of(twice)} counts as both {split!r} and another split, and is read")
    unread = sorted(set(paths) - set(files) - elsewhere - set(_saved_descriptions(paths)))
    if about := [path for path in unread if is_about(path)]:
        selection.notes.append(f"not read, as no data: {some_of(about)}")
    others = {path for each in other_configs.values() for own in _splits(paths, each).values() for path in own}
    if unread := [path for path in unread if not is_about(path) and path not in others]:
        selection.warnings.append(
            f"not read, for their format or as no part of the split {split!r}: {some_of(unread)}. Name files or a "
            "pattern to choose them yourself"
        )
    return selection


def left_out(split: str, splits: Iterable[str], configs: Iterable[str]) -> list[str]:
    others = {"split": [name for name in splits if name != split], "config": list(configs)}
    return [f"not read: the {kind}{'s' * (len(names) > 1)} {some_of(names)}" for kind, names in others.items() if names]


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
        configs = {str(each["config_name"]): dict(each) for each in metadata.get("configs") or ()}
    except (TypeError, KeyError, ValueError):
        raise DataError(f"{card}: `configs` must be a list, with a config_name in each entry.") from None
    if not configs and wanted in (None, "default"):
        return {}, {}
    usual = [key for key, each in configs.items() if each.get("default") or key == "default" or len(configs) == 1]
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
        splits = {str(split): _matching(inside, each) for split, each in patterns.items()}
    else:
        splits = _splits_by_name([path for path in inside if not is_about(path)])
    return {split: [home + path for path in files] for split, files in splits.items()}


def _splits_by_name(paths: list[str]) -> dict[str, list[str]]:
    sharded: dict[str, list[str]] = {}
    for match in filter(None, map(SHARDED.fullmatch, paths)):
        sharded.setdefault(match[1], []).append(match[0])
    data = [path for path in paths if format_of(path)]
    named = ({str(split): _matching(data, each) for split, each in patterns.items()} for patterns in NAMED_SPLITS)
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
            files = [home + each["filename"] for each in json.loads((folder / state).read_bytes())["_data_files"]]
        except (ValueError, KeyError, TypeError):
            raise DataError(f"{folder / state} is damaged: it does not list the saved dataset's files.") from None
        in_dict = home and (folder / home).parent.joinpath(SAVED_SPLITS).is_file()
        splits.setdefault(PurePosixPath(home).name if in_dict else "train", []).extend(files)
    return splits
