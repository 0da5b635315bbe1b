"""Go back to a place in a stream of `datasets` by way of its own state, without reading up to it."""

import itertools
import json
import logging
from collections.abc import Iterator, Sequence
from typing import Any, TypedDict

import datasets

from hf_muloco.data import streams
from hf_muloco.data.digests import digest_of_values

logger = logging.getLogger(__name__)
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


def can_be_marked(stream: object, stateless_maps: bool) -> bool:
    """What a function of the user's remembers, such as the leftovers of packing, is not in the stream's state."""
    if type(stream) is not datasets.IterableDataset:
        return False
    return all(
        type(step).__name__ in EXACT_STEPS and (stateless_maps or not streams.calls_users_function(step))
        for step in streams.steps_of(stream)
    )


def mark(state: dict[str, Any], rows: Sequence[object]) -> Bookmark | None:
    """After the stream has given `rows` from `state`. None if JSON cannot hold that state."""
    try:
        return Bookmark(
            state=json.loads(json.dumps(state)), rows=len(rows), digest=digest_of_values([rows[0], rows[-1]])
        )
    except (TypeError, ValueError):
        return None


def go_to(stream: datasets.IterableDataset, bookmark: Bookmark) -> Iterator[object] | None:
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
    if rows and mark(bookmark["state"], rows) == bookmark:
        return examples
    logger.warning("The stream's own state does not lead back to the same examples. It is read again from the top.")
    return None
