"""Deal what the seats have not read yet to another number of seats, or mix it anew, from their positions alone.

The data is cut into lanes when a run begins, one for each seat. Every example of a lane has a key in [0, 1). A slice is
the examples of one lane, from some position on, whose keys lie in a range. Cutting a slice at a key gives two that
share no example and miss none, however far each is read later. `slice_readers.py` reads them.
"""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, TypedDict

#: A reader's position, as JSON. It has the key `slices` once it has been dealt anew, and then a `mixture` too.
State = dict[str, Any]


class Slice(TypedDict):
    lane: int
    lanes: int
    #: The range of its keys, as fractions.
    low: str
    high: str
    #: The one source of a mixture that it takes. None takes all, as the run's first weights mix them.
    source: int | None
    #: None is the top of the lane.
    position: State | None
    #: The examples that it has given since it was dealt.
    drawn: int


def size(each: Slice) -> Fraction:
    """Its share of the data, or of its source."""
    return (Fraction(each["high"]) - Fraction(each["low"])) / each["lanes"]


def deal(positions: Sequence[State | None], seats: int, mixture: Sequence[float] | None = None) -> list[State]:
    """The positions of `seats` seats, from those of all seats so far. A `mixture` has new weights for the sources."""
    owned = _as_slices(positions)
    if mixture:
        owned = [[part for data_slice in own for part in _by_source(data_slice, len(mixture))] for own in owned]
    if len(owned) != seats:
        slices = [data_slice for own in owned for data_slice in own]
        owned = [[] for _ in range(seats)]
        for source in dict.fromkeys(piece["source"] for piece in slices):
            _cut_evenly([piece for piece in slices if piece["source"] == source], owned)
    weights = list(mixture) if mixture else next((position.get("mixture") for position in positions if position), None)
    return [{"slices": [data_slice | {"drawn": 0} for data_slice in own], "mixture": weights} for own in owned]


def is_one_lane_each(positions: Sequence[State | None]) -> bool:
    """False for a `TokenStream` that was resumed in another layout, whose readers then take from its lanes in turn."""
    return all(position.get("lanes", len(positions)) == len(positions) for position in positions if position)


def _as_slices(positions: Sequence[State | None]) -> list[list[Slice]]:
    if not is_one_lane_each(positions):
        by_lane = {int(lane): position for position in positions if position for lane in position["positions"]}
        positions = [by_lane[lane] for lane in sorted(by_lane)]
    return [
        position["slices"]
        if position and "slices" in position
        else [
            Slice(lane=lane, lanes=len(positions), low="0", high="1", source=None, position=position or None, drawn=0)
        ]
        for lane, position in enumerate(positions)
    ]


def _by_source(each: Slice, sources: int) -> list[Slice]:
    return [each | {"source": source} for source in range(sources)] if each["source"] is None else [each]


def _cut_evenly(slices: list[Slice], owned: list[list[Slice]]) -> None:
    """Lay `slices` end to end, and give each seat an equal stretch."""
    stretch, before = sum(map(size, slices), Fraction()) / len(owned), Fraction()
    for piece in slices:
        after = before + size(piece)
        for seat in range(before // stretch, -(-after // stretch)):
            ends = max(before, seat * stretch), min(after, (seat + 1) * stretch)
            low, high = (str(Fraction(piece["low"]) + (end - before) * piece["lanes"]) for end in ends)
            owned[seat].append(piece | {"low": low, "high": high})
        before = after
