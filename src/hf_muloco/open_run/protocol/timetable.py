"""Which step and which fragment each numbered round of an open run has."""

from dataclasses import dataclass

from hf_muloco.diloco.schedule import FragmentSchedule


@dataclass(frozen=True)
class Timetable:
    """Rounds are numbered from 1. With fragments, each fragment's outer step has a number of its own.

    The last ones are those of the closing outer step, one for each fragment that is not due at `max_steps`.
    """

    schedule: FragmentSchedule
    max_steps: int

    @property
    def closing(self) -> list[int]:
        return [each for each in range(self.schedule.num_fragments) if each != self.schedule.due(self.max_steps)]

    @property
    def last(self) -> int:
        return self.schedule.count(self.max_steps) + len(self.closing)

    def step(self, number: int) -> int:
        return min(self.schedule.step_of(number), self.max_steps)

    def fragment(self, number: int) -> int:
        beyond = number - self.schedule.count(self.max_steps)
        return self.closing[beyond - 1] if beyond > 0 else (number - 1) % self.schedule.num_fragments

    def steps_in(self, number: int) -> int:
        return self.step(number) - self.step(number - 1)

    def interval(self, number: int) -> int:
        """The H of this round: the steps since its fragment's last one, had the run no beginning and no end."""
        return self.schedule.step_of(number) - self.schedule.step_of(number - self.schedule.num_fragments)

    def growth(self, number: int) -> float:
        """How many times longer than its fragment's last round `outer_schedule` has made this one, or 1."""
        return max(1.0, self.interval(number) / self.interval(number - self.schedule.num_fragments))
