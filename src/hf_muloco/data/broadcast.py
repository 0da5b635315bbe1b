"""Have one rank ask the Hub, and tell the others what it found. A thousand ranks would use up an account's quota."""

import base64
import dataclasses
import functools
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from transformers import PreTrainedTokenizerBase

from hf_muloco.data import sources
from hf_muloco.data.corpus import BySource, Corpus
from hf_muloco.data.csv_files import SpreadsheetShard
from hf_muloco.data.documents import Document, Tokens
from hf_muloco.data.hub_datasets import StreamedShard
from hf_muloco.data.remote import is_remote
from hf_muloco.data.shards import ArrowShard, ParquetShard, ReadOptions, RowGroups, RowShard, Shard
from hf_muloco.data.sources import Source
from hf_muloco.data.text_files import JsonArrayShard, LineShard
from hf_muloco.data.tokenizer import load_tokenizer
from hf_muloco.distributed.control import ControlGroup, LaunchArguments, all_ranks

T = TypeVar("T")
SHARDS = (ArrowShard, JsonArrayShard, LineShard, ParquetShard, RowShard, SpreadsheetShard, StreamedShard)
DOWNLOADS_AT_ONCE = 8


def load_once(args: LaunchArguments, load: Callable[[], T]) -> T:
    """Call `load` on rank 0 alone, and give every rank its result. All ranks call this together.

    Args:
        args: The run's `MuLoCoTrainingArguments`.
        load: Returns a `Corpus`, a tokenizer or a list of documents.

    Example:
        ```python
        corpus = load_once(MuLoCoTrainingArguments("out"), lambda: Corpus(open_source("sotu")))
        ```
    """
    if args.world_size == 1:
        return load()
    control_group: ControlGroup = all_ranks(args)
    with control_group.raise_on_all_ranks():
        loaded = load() if args.process_index == 0 else None
        message = to_json(loaded) if args.process_index == 0 else None
    message = control_group.broadcast(message)
    with control_group.raise_on_all_ranks():
        return from_json(message) if loaded is None else loaded


def to_json(loaded: Corpus | BySource | list | PreTrainedTokenizerBase) -> dict[str, Any]:
    if isinstance(loaded, Corpus):
        return {"corpus": _corpus_to_json(loaded)}
    if isinstance(loaded, BySource):
        return {"sources": {name: _documents_to_json(documents) for name, documents in loaded.sources.items()}}
    if isinstance(loaded, list):
        return {"documents": _documents_to_json(loaded)}
    if not hasattr(loaded, "get_vocab"):
        raise TypeError(f"load_once shares a Corpus, a tokenizer or a list of documents, not {type(loaded).__name__}.")
    with tempfile.TemporaryDirectory() as folder:
        loaded.save_pretrained(folder)
        paths = filter(Path.is_file, Path(folder).rglob("*"))
        files = {path.relative_to(folder).as_posix(): _spelt(path.read_bytes()) for path in paths}
    return {"tokenizer": files, "name": loaded.name_or_path}


def from_json(message: dict[str, Any]) -> Any:
    if "corpus" in message:
        return _corpus_from_json(message["corpus"])
    if "sources" in message:
        return BySource({name: _documents_from_json(documents) for name, documents in message["sources"].items()})
    if "documents" in message:
        return _documents_from_json(message["documents"])
    scratch = tempfile.TemporaryDirectory()
    for name, content in message["tokenizer"].items():
        Path(scratch.name, name).parent.mkdir(exist_ok=True)
        Path(scratch.name, name).write_bytes(base64.b64decode(content))
    tokenizer = load_tokenizer(scratch.name)
    tokenizer.name_or_path = message["name"]
    # Some tokenizers copy their files when they are saved, so those stay for as long as the process does.
    _kept.append(scratch)
    return tokenizer


_kept: list[object] = []


def _spelt(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _documents_to_json(documents: list[Document]) -> list[Any]:
    return [document if isinstance(document, str) else [_spelt(document)] for document in documents]


def _documents_from_json(values: list[Any]) -> list[Document]:
    return [value if isinstance(value, str) else Tokens(base64.b64decode(value[0])) for value in values]


def _content(shard: Shard) -> str | None:
    if not is_remote(shard.location):
        return None
    with shard.open() as file:
        return _spelt(file.read(shard.size))


def _corpus_to_json(corpus: Corpus) -> dict[str, Any]:
    source, shards = corpus.source, [] if corpus.parts else corpus.source.shards
    skipped = ("options", "downloads")
    with ThreadPoolExecutor(DOWNLOADS_AT_ONCE) as pool:
        # Every rank reads all of a small source.
        contents = list(pool.map(_content, shards)) if corpus.is_small else []
    return {
        "source": {name: getattr(source, name) for name in ("name", "hub_id", "notes", "weight")},
        "as_released": source.as_released and [source.as_released.func.__name__, source.as_released.args[:-1]],
        "options": vars(source.shards[0].options),
        "shards": [
            [
                type(shard).__name__,
                {f.name: getattr(shard, f.name) for f in dataclasses.fields(shard) if f.init and f.name not in skipped},
            ]
            for shard in shards
        ],
        "contents": contents,
        "row_groups": None if corpus.parts or corpus.is_small else corpus.row_groups,
        "limits": corpus.limits,
        "validation": [] if corpus.parts else _documents_to_json(corpus.validation),
        "parts": {name: _corpus_to_json(part) for name, part in corpus.parts.items()},
    }


def _corpus_from_json(given: dict[str, Any]) -> Corpus:
    kinds: dict[str, Any] = {kind.__name__: kind for kind in SHARDS}
    options, parts = ReadOptions(**given["options"]), {n: _corpus_from_json(p) for n, p in given["parts"].items()}
    shards = [kinds[kind](options=options, **fields) for kind, fields in given["shards"]]
    shards += [shard for part in parts.values() for shard in part.source.shards]
    source = Source(shards=shards, parts={name: part.source for name, part in parts.items()}, **given["source"])
    if given["as_released"]:
        name, arguments = given["as_released"]
        source.as_released = functools.partial(getattr(sources, name), *arguments, options)
    for shard, content in zip(shards, given["contents"], strict=False):
        if content:
            shard.downloads.keep(shard.location, 0, base64.b64decode(content))
    corpus = Corpus.with_validation(source, tuple(given["limits"]), _documents_from_json(given["validation"]), parts)
    corpus.row_groups = given["row_groups"] and RowGroups(*given["row_groups"])
    return corpus
