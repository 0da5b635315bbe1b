"""What every entry of the log hands on to the next: the orders in force, and what the store keeps.

So the newest entry alone says how the run stands, to a joiner as to the operator.
"""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, order=True)
class Point:
    """An entry of the log, and the step of the global weights after it."""

    round: int = 0
    step: int = 0


@dataclass(frozen=True)
class Order:
    """An entry of the log that an operator has written."""

    #: amend, pause, unpause, evict, pin, release, rewind or fork.
    kind: str
    #: What changes and from which step, one sentence each.
    lines: list[str] = field(default_factory=list)
    #: Tells it from another order that was given at the same moment.
    id: str = ""
    #: Whether the steps that a worker has taken since the last round must be taken again.
    restarts: bool = False
    #: The steps whose pins a release has let go of.
    released: list[int] = field(default_factory=list)


@dataclass(frozen=True)
class Amendment:
    """New values of `settings`, for the steps after `step`."""

    step: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Pause:
    """No round begins at or after `step`."""

    step: int
    #: Whether the workers leave, instead of waiting.
    exit: bool = False
    #: Why the run has paused itself, and the step of its last good snapshot. Empty if an operator has paused it.
    reason: str = ""
    good_step: int | None = None


@dataclass(frozen=True)
class Rewind:
    """The entry `round` went back to `target`, and abandoned the entries between them."""

    target: Point
    round: int


@dataclass(frozen=True)
class OrdersInForce:
    """The orders in force. The defaults are those of a run that has had none."""

    #: The entries that are orders, abandoned ones included.
    orders: list[int] = field(default_factory=list)
    #: The latest of them, and how many outer steps of the schedule came before it. Rounds are counted on from there.
    origin: Point = Point()
    exchanges: int = 0
    amendments: list[Amendment] = field(default_factory=list)
    evicted: list[str] = field(default_factory=list)
    pause: Pause | None = None
    #: Those that led to the present weights, in order.
    rewinds: list[Rewind] = field(default_factory=list)

    def settings(self, step: float = float("inf")) -> dict[str, Any]:
        """The amended values that hold once the run has reached `step`. By default, the latest."""
        return {name: value for each in self.amendments if each.step <= step for name, value in each.settings.items()}

    def seats(self, step: float, first: int) -> int:
        """How many the run has at `step`, if it began with `first`."""
        return self.settings(step).get("num_workers", first)

    def is_paused_at(self, step: int) -> bool:
        return self.pause is not None and step >= self.pause.step

    def abandons(self, number: int, step: int = 0) -> bool:
        """Whether the entry `number` is abandoned, or else a worker's training from there up to `step`."""
        return any(
            each.target.round < number < each.round or (number < each.round and step > each.target.step)
            for each in self.rewinds
        )

    def after(self, number: int) -> int:
        """The entry that follows `number` on the way to the present weights."""
        return next((each.round for each in self.rewinds if each.target.round == number), number + 1)


@dataclass(frozen=True)
class Pin:
    """Keeps the weights at `point`: the snapshot of the entry `base`, and all that the store has from there on."""

    point: Point
    base: int
    #: Whether a rewind has set it, at the end of the stretch that it abandoned.
    by_rewind: bool = False


@dataclass(frozen=True)
class Kept:
    """What may not be pruned. Whatever has once dropped out of it never comes back, so a rewind can rely on it."""

    snapshots: list[Point] = field(default_factory=list)
    pins: list[Pin] = field(default_factory=list)
    #: Snapshots from this entry on are not known to the log yet, and are all kept.
    unknown_from: int = 0
