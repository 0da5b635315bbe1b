"""A site's budget during one launch. No step is taken before it is on record."""

import uuid
from collections.abc import Sequence
from dataclasses import replace

from hf_muloco.open_run.spending import Ledger
from hf_muloco.privacy import accounting
from hf_muloco.privacy.accounting import Steps
from hf_muloco.protocol.records import Spending


class Budget:
    """The noise is such that `steps_left` more steps would use it up, if it were whole.

    A site that has trained before keeps its noise, and takes as many steps as its budget still has room for.
    """

    def __init__(
        self, ledger: Ledger, epsilon: float, delta: float, sample_rate: float, steps_left: int, max_steps: int
    ) -> None:
        self.ledger = ledger
        self._others = earlier = ledger.read()
        alike = [old for old in earlier if (old.sample_rate, old.epsilon, old.delta) == (sample_rate, epsilon, delta)]
        steps = max(1, max_steps if earlier else steps_left)
        noise = alike[-1].noise_multiplier if alike else accounting.noise_for(epsilon, delta, sample_rate, steps)
        #: What this launch has on record.
        self.record = Spending(
            name=ledger.name,
            launch=uuid.uuid4().hex,
            serial=1 + max((old.serial for old in earlier), default=0),
            runs=sorted(ledger.runs),
            noise_multiplier=noise,
            sample_rate=sample_rate,
            steps=0,
            epsilon=epsilon,
            delta=delta,
            epsilon_spent=accounting.epsilon_of(_history(earlier), delta),
        )
        self.steps_taken = 0
        self._is_used_up = False

    @property
    def records(self) -> list[Spending]:
        """Of all the site's launches."""
        return [*self._others, self.record]

    def room_for(self, steps: int) -> int:
        """How many of so many further steps the budget allows."""
        own = self.record
        wanted = Steps(own.noise_multiplier, own.sample_rate, steps)
        return accounting.steps_within(own.epsilon, own.delta, _history(self.records), wanted)

    def take_step(self, steps_ahead: int) -> bool:
        """False if the budget is used up. When no recorded step is left, it records up to `steps_ahead` more."""
        if self.steps_taken == self.record.steps and not self._is_used_up:
            self._reserve(steps_ahead)
        is_allowed = self.steps_taken < self.record.steps
        self.steps_taken += is_allowed
        return is_allowed

    def declare_used_up(self) -> None:
        if not self.record.is_used_up:
            self._write(replace(self.record, is_used_up=True))

    def _reserve(self, steps: int) -> None:
        own = self.record
        # The site may be training in another launch too, such as in a fork of this run.
        self._others = [old for old in self.ledger.read() if old.launch != own.launch]
        spent = self._epsilon_with(steps)
        if not spent <= own.epsilon:
            self._is_used_up = True
            spent = self._epsilon_with(steps := self.room_for(steps))
        self._write(replace(own, steps=own.steps + steps, epsilon_spent=spent))

    def _epsilon_with(self, steps: int) -> float:
        own = self.record
        more = Steps(own.noise_multiplier, own.sample_rate, steps)
        return accounting.epsilon_of([*_history(self.records), more], own.delta)

    def _write(self, record: Spending) -> None:
        self.ledger.write(record)
        self.record = record


def _history(records: Sequence[Spending]) -> list[Steps]:
    return [Steps(record.noise_multiplier, record.sample_rate, record.steps) for record in records]
