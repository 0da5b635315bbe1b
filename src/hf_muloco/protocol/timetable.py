"""Which step, fragment and learning rate each round of an open run has, under the orders in force."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hf_muloco.method.config import DiLoCoConfig
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.protocol.records import Amendment, Definition, LogEntry, OrdersInForce, Point


@dataclass(frozen=True)
class Timetable:
    """Rounds are numbered from 1. With fragments, each fragment's outer step has a number of its own.

    The last ones are those of the closing outer step, one for each fragment that is not due at `max_steps`. An order
    takes a number too, so a timetable holds from the latest order on: that is its `origin`.
    """

    schedule: FragmentSchedule
    max_steps: int
    origin: Point = Point()
    #: The outer steps of the schedule up to the origin.
    exchanges: int = 0
    #: The one that the run began with, if this is another.
    planned: "Timetable | None" = None

    def under(self, standing: OrdersInForce) -> "Timetable":
        """The run's timetable while these orders are in force."""
        planned = self.planned or self
        if not standing.orders:
            return planned
        amended = [(amendment.step, amendment.settings.get("sync_interval")) for amendment in standing.amendments]
        changes = sorted(
            (*planned.schedule.changes, *(change for change in amended if change[1])), key=lambda change: change[0]
        )
        schedule = replace(planned.schedule, changes=tuple(changes))  # type: ignore[arg-type]
        max_steps = standing.settings().get("max_steps", planned.max_steps)
        return Timetable(schedule, max_steps, standing.origin, standing.exchanges, planned)

    def exchange(self, number: int) -> int:
        """Which outer step of the schedule the round `number` is."""
        return number - self.origin.round + self.exchanges

    @property
    def closing(self) -> list[int]:
        return [
            fragment for fragment in range(self.schedule.num_fragments) if fragment != self.schedule.due(self.max_steps)
        ]

    @property
    def last(self) -> int:
        return self.schedule.count(self.max_steps) + len(self.closing) - self.exchange(0)

    def is_last(self, entry: LogEntry) -> bool:
        return entry.round == self.last or entry.ends_run

    def fits(self, entry: LogEntry, number: int) -> bool:
        """Whether an entry that was read can be the one of this `number`."""
        if entry.order:
            return (entry.round, entry.point, entry.deltas) == (number, entry.standing.origin, [])
        timetable = self.under(entry.standing)
        if entry.ends_run:
            return (entry.round, entry.step, entry.deltas) == (number, timetable.step(number - 1), [])
        weighted = all(delta.claim > 0 and delta.norm is not None for delta in entry.deltas)
        found = (entry.round, entry.step, entry.fragment)
        return (
            weighted
            and number <= timetable.last
            and found == (number, timetable.step(number), timetable.fragment(number))
        )

    def step(self, number: int) -> int:
        if number == self.origin.round:
            return self.origin.step
        return min(self.schedule.step_of(self.exchange(number)), self.max_steps)

    def fragment(self, number: int) -> int:
        beyond = self.exchange(number) - self.schedule.count(self.max_steps)
        return self.closing[beyond - 1] if beyond > 0 else (self.exchange(number) - 1) % self.schedule.num_fragments

    def steps_in(self, number: int) -> int:
        return self.step(number) - self.step(number - 1)

    def interval(self, number: int) -> int:
        """The H of this round: the steps since its fragment's last one, had the run no beginning and no end."""
        exchange = self.exchange(number)
        return self.schedule.step_of(exchange) - self.schedule.step_of(exchange - self.schedule.num_fragments)

    def growth(self, number: int) -> float:
        """How many times longer than its fragment's last round a change of H has made this one, or 1."""
        return max(1.0, self.interval(number) / self.interval(number - self.schedule.num_fragments))


def timetable_of(definition: Definition) -> Timetable:
    """That of a run without orders. It reads few settings, so that `status` works without the run's compressor."""
    names = ("sync_interval", "num_fragments", "sync_delay", "outer_schedule")
    config = DiLoCoConfig(**{name: definition["settings"][name] for name in names})
    return Timetable(config.schedule(), definition["settings"]["max_steps"])


# The inner learning rate of a run that has been amended. It never jumps, unless an amendment gives a new one.

#: The share of the peak that holds after so many steps.
Shape = Callable[[int], float]
OF_THE_RATE = ("max_steps", "learning_rate", "decay_from")


class Plan(NamedTuple):
    """The shapes that the run's recipe gives."""

    of_length: Callable[[int], Shape]
    #: By the length and the steps of decay, if its schedule counts those.
    with_decay: Callable[[int, int], Shape] | None = None


def peak_at(amendments: Sequence[Amendment], step: int) -> float | None:
    """The amended peak that holds after `step` steps, if there is one."""
    peaks = [
        amendment.settings["learning_rate"]
        for amendment in amendments
        if amendment.step <= step and "learning_rate" in amendment.settings
    ]
    return peaks[-1] if peaks else None


def amended_shape(plan: Plan, max_steps: int, amendments: Sequence[Amendment]) -> Shape:
    """`max_steps` is the length that the run began with."""
    shape = undecayed = plan.of_length(max_steps)
    decay_from = None
    for amendment in amendments:
        if amendment.settings.keys().isdisjoint(OF_THE_RATE):
            continue
        if decay_from is not None and decay_from < amendment.step:
            # A decay that has begun is part of the shape. One that has not stays where it was set.
            undecayed, decay_from = shape, None
        if (length := amendment.settings.get("max_steps", max_steps)) != max_steps:
            planned = plan.of_length(length)
            is_smooth = math.isclose(planned(amendment.step), undecayed(amendment.step))
            is_asked_for = "learning_rate" in amendment.settings
            undecayed = (
                planned if is_smooth or is_asked_for else _stretched(undecayed, amendment.step, max_steps, length)
            )
        max_steps, decay_from = length, amendment.settings.get("decay_from", decay_from)
        has_decay = decay_from is not None and decay_from < max_steps
        shape = _joined(
            shape, amendment.step, _decayed(plan, undecayed, decay_from or 0, max_steps) if has_decay else undecayed
        )
    return shape


def _joined(before: Shape, at: int, after: Shape) -> Shape:
    return lambda step: before(step) if step < at else after(step)


def _stretched(shape: Shape, start: int, end: int, new_end: int) -> Shape:
    """What was left of `shape` from `start` to `end`, over the steps up to `new_end`."""
    return lambda step: shape(min(start + round((step - start) * (end - start) / (new_end - start)), end))


def _decayed(plan: Plan, shape: Shape, start: int, end: int) -> Shape:
    """From `start` on: the recipe's own decay if that fits, or else a straight line to where `shape` would end."""
    top = shape(start)
    if plan.with_decay and math.isclose((own := plan.with_decay(end, end - start))(start), top):
        return _joined(shape, start, own)
    floor = shape(end) if shape(end) < top else 0.0
    return _joined(shape, start, lambda step: floor + (top - floor) * max(0.0, 1 - (step - start) / (end - start)))
