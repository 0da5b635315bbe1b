"""Which step and which fragment each numbered round of an open run has."""

from dataclasses import dataclass, replace

from hf_muloco.diloco.schedule import FragmentSchedule
from hf_muloco.open_run.protocol.records import LogEntry
from hf_muloco.open_run.protocol.standing import OrdersInForce, Point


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
        amended = [(each.step, each.settings.get("sync_interval")) for each in standing.amendments]
        changes = sorted((*planned.schedule.changes, *(each for each in amended if each[1])), key=lambda each: each[0])
        schedule = replace(planned.schedule, changes=tuple(changes))  # type: ignore[arg-type]
        max_steps = standing.settings().get("max_steps", planned.max_steps)
        return Timetable(schedule, max_steps, standing.origin, standing.exchanges, planned)

    def exchange(self, number: int) -> int:
        """Which outer step of the schedule the round `number` is."""
        return number - self.origin.round + self.exchanges

    @property
    def closing(self) -> list[int]:
        return [each for each in range(self.schedule.num_fragments) if each != self.schedule.due(self.max_steps)]

    @property
    def last(self) -> int:
        return self.schedule.count(self.max_steps) + len(self.closing) - self.exchange(0)

    def is_last(self, decision: LogEntry) -> bool:
        return decision.round == self.last or decision.ends_run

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
