"""Streams of `datasets`: their steps, files and shuffles, and going back to a place in one.

Every private name of `datasets` that the package uses is in this file.
"""

import functools
import hashlib
import inspect
import itertools
import json
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

import datasets
import numpy as np
from datasets.distributed import split_dataset_by_node
from datasets.fingerprint import Hasher
from datasets.iterable_dataset import (
    ExamplesIterable,
    FormattedExamplesIterable,
    MappedExamplesIterable,
    SelectColumnsIterable,
    SkipExamplesIterable,
    TakeExamplesIterable,
    _BaseExamplesIterable,
)

from hf_muloco.data.documents import DataError

logger = logging.getLogger(__name__)


# Short digests of examples, which are the same on every machine.

SAMPLED = 16


def roughly(value: object) -> object:
    """With the last digits of floating-point numbers left out, since machines round them differently."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): roughly(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [roughly(item) for item in value[: SAMPLED if value and isinstance(value[0], float | list) else None]]
    return f"{value:.2g}" if isinstance(value, float) else value


def digest_of_values(value: object) -> str:
    def plain(each: object) -> object:
        if hasattr(each, "tolist"):
            return each.tolist()
        return dict(each) if isinstance(each, Mapping) else type(each).__name__

    return hashlib.sha256(json.dumps(value, default=plain).encode()).hexdigest()[:16]


# What `datasets` keeps private about a stream: its chain of steps, its files and its shuffles.

# NumPy draws 128 bits when it is given no seed. People choose smaller numbers.
LARGEST_SEED = 2**64
# With fewer files a stream is taken to be small, and with fewer for each reader they are too uneven.
MANY_FILES, FILES_PER_READER = 16, 4
#: Whether this release can deal files out that do not divide evenly among the readers.
SPLITS_UNEVENLY = "strategy" in inspect.signature(split_dataset_by_node).parameters
#: Turns rows into as many examples, and takes each row only when it comes to it.
RowSteps = Callable[[Iterable[object]], list[object]]


def private_copy(stream: datasets.IterableDataset) -> datasets.IterableDataset:
    """The same stream, with a position of its own. Streams that are made from one another share theirs."""
    copy = _shallow_copy(stream)
    copy._ex_iterable = _copy_steps(stream._ex_iterable)
    return copy


def split_off_row_steps(stream: object) -> tuple[Any, RowSteps | None]:
    """The stream without its last steps that treat each row alone, such as a `map` that tokenizes, and those steps.

    If they keep no state, they can wait until the rows are dealt out. All ranks take the earlier steps.
    """
    # A subclass may iterate in its own way.
    if not isinstance(stream, datasets.IterableDataset) or type(stream) is not datasets.IterableDataset:
        return stream, None
    # A state that the user has loaded is one of the whole chain of steps.
    if stream._starting_state_dict or (stream._formatting and stream._formatting.is_table):
        return stream, None
    row_steps = list(itertools.takewhile(_treats_rows_alone, _steps(stream._ex_iterable)))
    # What lies before the first `map` may work on Arrow tables, and gives other values if it is handed rows.
    while row_steps and type(row_steps[-1]) is not MappedExamplesIterable:
        row_steps.pop()
    if not row_steps:
        return stream, None
    rows = _shallow_copy(stream)
    vars(rows).update(
        _ex_iterable=_copy_steps(row_steps[-1].ex_iterable), _formatting=None, _info=datasets.DatasetInfo()
    )
    return rows, functools.partial(_take_row_steps, private_copy(stream), len(row_steps))


def is_split_by_user(stream: object) -> bool:
    """Whether `split_dataset_by_node` has made it one rank's part."""
    return isinstance(stream, datasets.IterableDataset) and stream._distributed is not None


def splits_by_files(stream: datasets.IterableDataset) -> bool:
    """`skip(n)` and `take(n)` mean other rows once the files are split: each part would skip its own."""
    counting = (
        step for step in _steps(stream._ex_iterable) if isinstance(step, SkipExamplesIterable | TakeExamplesIterable)
    )
    return not any(step.split_when_sharding and step.num_shards > 1 for step in counting)


def is_remote(stream: datasets.IterableDataset) -> bool:
    lists = (items for step in _steps(stream._ex_iterable) for items in _lists(step).values())
    return any(isinstance(item, str) and "://" in item for items in lists for item in items[:1])


def is_worth_splitting(stream: datasets.IterableDataset, readers: int) -> bool:
    """Whether each reader should download files of its own, though the parts then differ in size."""
    files = stream.num_shards
    even_enough = files >= MANY_FILES and (
        files % readers == 0 or (SPLITS_UNEVENLY and files >= FILES_PER_READER * readers)
    )
    return even_enough and is_remote(stream) and splits_by_files(stream)


def files_of_reader(stream: datasets.IterableDataset, reader: int, readers: int) -> datasets.IterableDataset:
    if SPLITS_UNEVENLY:
        return split_dataset_by_node(private_copy(stream), reader, readers, strategy="shards")
    if stream.num_shards % readers:
        raise DataError(
            f"The run deals the stream's {stream.num_shards} files to {readers} readers, which datasets "
            f"{datasets.__version__} cannot do. Install the release that the run began with."
        )
    return split_dataset_by_node(private_copy(stream), reader, readers)


def shuffle_seeds(stream: datasets.IterableDataset) -> list[Any]:
    """The seed of each `shuffle()` and `interleave_datasets`, whether it was given or drawn."""
    generators = (step.generator for step in _steps(stream._ex_iterable) if _has_generator(step))
    return [np.asarray(generator.bit_generator.seed_seq.entropy, object).tolist() for generator in generators]


@functools.cache
def sample_shuffle() -> list[int]:
    """Releases of `datasets` give a seed different orders, and a position in one order means nothing in another."""
    stream = datasets.Dataset.from_dict({"row": range(64)}).to_iterable_dataset(4).shuffle(0, buffer_size=8)
    return [example["row"] for example in stream]


def was_drawn(seed: object) -> bool:
    return isinstance(seed, int) and seed > LARGEST_SEED


def describe_order(stream: datasets.IterableDataset) -> dict[str, Any]:
    """As JSON, the order of the stream's files and the state of its shuffles."""
    return _describe(stream._ex_iterable)


def first_rows(table: datasets.Dataset) -> Any:
    """Enough to tell two tables apart, without running the user's transforms."""
    return [len(table), table.with_format("arrow")[:16].to_pydict()]


def adopt_order(stream: datasets.IterableDataset, order: dict[str, Any]) -> None:
    """Give a private copy the order that another process described, as far as its files are the same."""
    _adopt(stream._ex_iterable, _describe(stream._ex_iterable), order)


def steps_of(stream: datasets.IterableDataset) -> Iterator[object]:
    return _steps(stream._ex_iterable)


def calls_users_function(step: object) -> bool:
    """Whether it is a `map` or a `filter`, other than those through which `datasets` renames and casts columns."""
    function = getattr(step, "mask_function", None) or getattr(step, "function", None)
    return function is not None and not str(getattr(getattr(function, "func", function), "__module__", "")).startswith(
        "datasets."
    )


def _treats_rows_alone(step: _BaseExamplesIterable) -> bool:
    if type(step) is MappedExamplesIterable:
        is_plain = not (step.batched or step.with_indices or inspect.iscoroutinefunction(step.function))
        return is_plain and not step.iter_arrow
    return type(step) in (FormattedExamplesIterable, SelectColumnsIterable)


def _take_row_steps(stream: datasets.IterableDataset, count: int, rows: Iterable[object]) -> list[object]:
    last_steps = _shallow_copy(stream)
    steps = [_shallow_copy(step) for step in itertools.islice(_steps(stream._ex_iterable), count)]
    for step, source in zip(steps, [*steps[1:], ExamplesIterable(lambda: enumerate(rows), {})], strict=True):
        step.ex_iterable = source
    vars(last_steps).update(_ex_iterable=steps[0], _distributed=None, _epoch=0)
    # Plain iteration would share the rows out once more among a loader's processes.
    return [example for _, example in last_steps._prepare_ex_iterable_for_iteration()]


def _shallow_copy(original: Any) -> Any:
    # `copy.copy` would go through the stream's `__setstate__`, which shares the attributes.
    copy = object.__new__(type(original))
    vars(copy).update(vars(original))
    return copy


def _sources(step: _BaseExamplesIterable) -> list[Any]:
    return [step.ex_iterable] if hasattr(step, "ex_iterable") else list(getattr(step, "ex_iterables", ()))


def _set_sources(step: _BaseExamplesIterable, sources: list[Any]) -> None:
    if hasattr(step, "ex_iterable"):
        (step.ex_iterable,) = sources
    elif sources:
        step.ex_iterables = sources


def _steps(step: _BaseExamplesIterable) -> Iterator[Any]:
    yield step
    for source in _sources(step):
        yield from _steps(source)


def _copy_steps(step: _BaseExamplesIterable) -> Any:
    copy = _shallow_copy(step)
    _set_sources(copy, [_copy_steps(source) for source in _sources(step)])
    return copy


def _lists(step: _BaseExamplesIterable) -> dict[str, list[Any]]:
    """Each has an item for every shard, such as its file."""
    return {name: items for name, items in getattr(step, "kwargs", {}).items() if isinstance(items, list)}


def _has_generator(step: _BaseExamplesIterable) -> bool:
    return isinstance(getattr(step, "generator", None), np.random.Generator)


def _shard_keys(step: _BaseExamplesIterable) -> list[str]:
    lists = [items for items in _lists(step).values() if len(items) == step.num_shards]
    # File names, where there are any. The objects beside them remember what was read.
    lists = [items for items in lists if isinstance(items[0], str)][:1] or lists
    return [Hasher.hash([_content(item) for item in shard]) for shard in zip(*lists, strict=True)]


def _content(item: object) -> Any:
    if isinstance(item, datasets.Dataset):
        return first_rows(item)
    return str(item) if isinstance(item, str) else item


def _describe(step: _BaseExamplesIterable) -> dict[str, Any]:
    generator = step.generator.bit_generator.state if _has_generator(step) else None
    return {"generator": generator, "shards": _shard_keys(step), "sources": [_describe(s) for s in _sources(step)]}


def _all_shards(description: dict[str, Any]) -> str:
    return " ".join(sorted([*description["shards"], *map(_all_shards, description["sources"])]))


def _places(own: list[str], wanted: list[str]) -> list[int] | None:
    """Where each of `wanted` is in `own`, if they are the same but for their order."""
    if sorted(own) != sorted(wanted):
        return None
    places = defaultdict(list)
    for place, key in enumerate(own):
        places[key].append(place)
    return [places[key].pop(0) for key in wanted]


def _adopt(step: _BaseExamplesIterable, own: dict[str, Any], wanted: dict[str, Any]) -> None:
    if wanted["generator"] and _has_generator(step):
        step.generator = np.random.default_rng(0)
        step.generator.bit_generator.state = wanted["generator"]
    if places := _places(own["shards"], wanted["shards"]):
        lists = {name: items for name, items in _lists(step).items() if len(items) == len(places)}
        step.kwargs = step.kwargs | {name: [items[place] for place in places] for name, items in lists.items()}
    sources, places = _sources(step), _places(*([*map(_all_shards, side["sources"])] for side in (own, wanted)))
    if places is None and len(sources) == len(wanted["sources"]):
        places = list(range(len(sources)))
    if places:
        _set_sources(step, [sources[place] for place in places])
        for place, description in zip(places, wanted["sources"], strict=True):
            _adopt(sources[place], own["sources"][place], description)


# Go back to a place in a stream of `datasets` by way of its own state, without reading up to it.

#: The steps whose state says exactly where they are. A shuffle's does not: it lacks the buffer.
EXACT_STEPS = (
    *("ExamplesIterable", "ArrowExamplesIterable", "RebatchedArrowExamplesIterable", "FormattedExamplesIterable"),
    *("MappedExamplesIterable", "FilteredExamplesIterable", "SelectColumnsIterable", "SkipExamplesIterable"),
    *("TakeExamplesIterable", "VerticallyConcatenatedMultiSourcesExamplesIterable"),
    *("CyclingMultiSourcesExamplesIterable", "RandomlyCyclingMultiSourcesExamplesIterable"),
)


class Bookmark(TypedDict):
    """The stream's `state` before its last few `rows`. Reading those again shows whether that state is exact."""

    state: dict[str, Any]
    rows: int
    digest: str


@functools.cache
def _resumes_maps() -> bool:
    """In early releases of `datasets`, a mapped stream skips rows after `load_state_dict`."""
    stream = datasets.Dataset.from_dict({"row": range(8)}).to_iterable_dataset(2).map(dict)
    taken = list(itertools.islice(stream, 2))
    stream.load_state_dict(stream.state_dict())
    return [example["row"] for example in (*taken, *stream)] == list(range(8))


def can_be_marked(stream: object, stateless_maps: bool) -> bool:
    """What a function of the user's remembers, such as the leftovers of packing, is not in the stream's state."""
    if type(stream) is not datasets.IterableDataset:
        return False
    return all(
        type(step).__name__ in EXACT_STEPS
        and (stateless_maps or not calls_users_function(step))
        and (not isinstance(step, MappedExamplesIterable) or _resumes_maps())
        for step in steps_of(stream)
    )


def make_bookmark(state: dict[str, Any], rows: Sequence[object]) -> Bookmark | None:
    """After the stream has given `rows` from `state`. None if JSON cannot hold that state."""
    try:
        return Bookmark(
            state=json.loads(json.dumps(state)), rows=len(rows), digest=digest_of_values([rows[0], rows[-1]])
        )
    except (TypeError, ValueError):
        return None


def go_to_bookmark(stream: datasets.IterableDataset, bookmark: Bookmark) -> Iterator[object] | None:
    """The examples after the bookmark, or None if the stream does not give what it gave before."""
    stream.load_state_dict(bookmark["state"])
    try:
        examples = iter(stream)
        rows = list(itertools.islice(examples, bookmark["rows"]))
    except (KeyError, IndexError, TypeError):
        # The state is that of a stream with other steps.
        rows = []
    finally:
        stream.load_state_dict({})
    if rows and make_bookmark(bookmark["state"], rows) == bookmark:
        return examples
    logger.warning("The stream's own state does not lead back to the same examples. It is read again from the top.")
    return None
