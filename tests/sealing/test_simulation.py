"""The protocol, sealed, under seeded faults, orders, lies and forgeries. To repeat one, call `check(seed)`."""

import dataclasses
import functools
import logging

import pytest

from tests.open_run.simulation import Plan
from tests.open_run.test_simulated_orders import check_run, plan_with_orders
from tests.open_run.test_simulation import check_each
from tests.sealing.simulation import LIES, OVERSTEPS, SealedSimulation
from tests.sizes import exhaustive

SCHEDULES = 150


@functools.cache
def earlier_run():
    run = SealedSimulation(0, Plan(orders=1, steps=12), is_hostile=False).run()
    return {key: content for folder in run.world.folders.values() for key, (content, _) in folder.items()}


def check(seed):
    plan = plan_with_orders(seed)
    if is_hostile := seed % 3 > 0:
        plan = dataclasses.replace(plan, chance=plan.chance / 2, faults_end=30)
    run = SealedSimulation(seed, plan, is_hostile)
    run.earlier = earlier_run()
    return check_run(run.run(), plan, run.open("reader"))


@pytest.mark.parametrize("batch", [0, 1, *map(exhaustive, range(2, 7))])
@pytest.mark.slow
def test_nothing_false_is_believed_and_the_run_ends_whole_once_the_store_is_honest(batch, caplog):
    caplog.set_level(logging.CRITICAL, "hf_muloco")
    seen = check_each(check, range(batch * SCHEDULES, (batch + 1) * SCHEDULES))
    kinds = [*LIES, *(f"{name}: {kind}" for name, kinds in OVERSTEPS.items() for kind in kinds)]
    assert all(seen[kind] >= 5 for kind in (*kinds, "admit", "evict", "rewind", "crash", "stopped by a seal")), seen


@pytest.mark.parametrize("unchecked", ["check_writer", "check_owner", "check_round", "check_entry"])
@pytest.mark.slow
def test_the_simulation_finds_a_role_that_is_not_checked(monkeypatch, caplog, unchecked):
    monkeypatch.setattr(f"hf_muloco.protocol.roles.{unchecked}", lambda *_: None)
    caplog.set_level(logging.CRITICAL, "hf_muloco")
    with pytest.raises(AssertionError, match="was believed"):
        for seed in range(SCHEDULES):
            check(seed)
