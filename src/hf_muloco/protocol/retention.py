"""Which snapshots and rounds a store keeps, so that there is a way back."""

from collections.abc import Iterable
from dataclasses import replace

from hf_muloco.protocol.records import Kept, OrdersInForce, Pin, Point

# A joiner that finds the newest snapshot damaged can still start from the one before.
NEWEST = 2


def with_snapshots(kept: Kept, standing: OrdersInForce, found: Iterable[Point]) -> Kept:
    """Take in those of the whole snapshots `found` that the log does not know yet."""
    if not (new := sorted({snapshot for snapshot in found if snapshot.round >= kept.unknown_from})):
        return kept
    kept = Kept([*kept.snapshots, *new], kept.pins, new[-1].round + 1)
    # A pin needs fewer rounds once there is a later snapshot to replay them from.
    pins = [
        pin
        if pin.by_rewind or standing.abandons(pin.point.round)
        else replace(pin, base=max(pin.base, base_of(kept, standing, pin.point.round)))
        for pin in kept.pins
    ]
    return replace(kept, pins=pins)


def base_of(kept: Kept, standing: OrdersInForce, number: int) -> int:
    """The newest snapshot from which the weights of the entry `number` can be replayed."""
    usable = (
        snapshot.round
        for snapshot in kept.snapshots
        if snapshot.round <= number and not standing.abandons(snapshot.round)
    )
    return max(usable, default=0)


def with_pin(kept: Kept, standing: OrdersInForce, point: Point) -> Kept:
    if any(pin.point == point and not pin.by_rewind for pin in kept.pins):
        return kept
    return replace(kept, pins=[*kept.pins, Pin(point, base_of(kept, standing, point.round))])


def is_pinned(kept: Kept, number: int) -> bool:
    """Whether a pin needs the snapshot of the entry `number`."""
    return any(pin.base <= number <= pin.point.round for pin in kept.pins)


def thinned(kept: Kept, standing: OrdersInForce, older: int) -> Kept:
    """With the pinned snapshots, the newest, and up to `older` more that lie ever further apart."""
    current = [snapshot.round for snapshot in kept.snapshots if not standing.abandons(snapshot.round)]
    spare = [number for number in current[:-NEWEST] if not is_pinned(kept, number)]
    while len(spare) > older:
        ends = [0, *spare, current[-NEWEST]]
        # The gap that each would leave, beside how long ago that gap would end.
        gaps = [(after - before) / (current[-1] - after) for before, after in zip(ends, ends[2:], strict=False)]
        del spare[gaps.index(min(gaps))]
    stays = {*spare, *current[-NEWEST:]}
    return replace(
        kept,
        snapshots=[
            snapshot for snapshot in kept.snapshots if snapshot.round in stays or is_pinned(kept, snapshot.round)
        ],
    )
