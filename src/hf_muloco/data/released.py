"""The files that release 0.1.0 took for a folder or a Hub dataset. Runs that it began go on with them."""

import os
from pathlib import Path

from hf_muloco.data.formats.by_name import make_shards
from hf_muloco.data.formats.json_arrays import JsonArrayShard
from hf_muloco.data.formats.shards import ReadOptions, Shard
from hf_muloco.data.hub_datasets import open_builder, streamed
from hf_muloco.data.locations import expand, with_sizes
from hf_muloco.data.remote import is_remote

FORMATS = {".txt": "text", ".text": "text", ".jsonl": "json", ".ndjson": "json", ".json": "json", ".parquet": "parquet"}


def _format(name: str) -> str | None:
    return FORMATS.get(os.path.splitext(name.lower().removesuffix(".gz").removesuffix(".zst").removesuffix(".zstd"))[1])


def file_shards(entries: list[str], options: ReadOptions) -> list[Shard]:
    """Every file of a folder in one of these formats, whatever its split, and none behind a link to a folder."""
    locations: list[str] = []
    for entry in entries:
        if is_remote(entry) or not (folder := Path(entry).expanduser()).is_dir():
            locations += expand(entry)
            continue
        visible = (file for file in folder.rglob("*") if not any(p[0] == "." for p in file.relative_to(folder).parts))
        locations += sorted(str(file) for file in visible if file.is_file() and _format(file.name))
    return make_shards(with_sizes(list(dict.fromkeys(locations))), options)


def hub_shards(repo: str, config: str | None, split: str, revision: str | None, options: ReadOptions) -> list[Shard]:
    """All other formats were streamed through `datasets`."""
    builder = open_builder(repo, config, revision)
    settings, files = builder.config, list(builder.config.data_files[split])
    special = getattr(settings, "field", None) or getattr(settings, "filters", None)
    by_line = getattr(settings, "sample_by", "line") == "line"
    if by_line and not special and all(_format(file) == builder.name and "::" not in file for file in files):
        shards = make_shards(with_sizes(files), options)
        if not isinstance(shards[0], JsonArrayShard):
            return shards
    return streamed(repo, config, split, revision, options, builder)
