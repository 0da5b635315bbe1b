"""The protocol under seeded faults, while two operators give random orders. To repeat one, call `check(seed)`."""

import dataclasses
import itertools
import logging
import random
from collections import Counter

import pytest
import torch

from hf_muloco.open_run.fork import read_state
from hf_muloco.open_run.status import read_run_state
from hf_muloco.protocol import records
from hf_muloco.store.bucket import Entry
from hf_muloco.store.client import Store
from tests.open_run.simulation import RATE, Plan, Simulation, is_in
from tests.open_run.test_simulation import check_each, drawn_plan, weights_by_the_log

SCHEDULES, BATCHES = 1000, 4


def plan_with_orders(seed):
    plan = drawn_plan(5 * seed)
    steps = random.Random(seed).choice([6, 7, 10])
    return dataclasses.replace(plan, orders=2, steps=steps, chance=plan.chance / 2, latency=0.1, faults_end=20)


class Still:
    """The simulated store once all is over."""

    def __init__(self, world):
        self.objects = {key: content for folder in world.folders.values() for key, (content, _) in folder.items()}

    def get(self, key, limit):
        return self.objects.get(key)

    def list(self, prefix):
        return [Entry(key, len(each), 0.0) for key, each in self.objects.items() if key.startswith(f"{prefix}/")]


def lineage(log):
    """The entries that have led to the last, found by following each rewind back."""
    found, number = [], len(log)
    while number:
        found.insert(0, entry := log[number - 1])
        is_rewind = entry["order"] and entry["order"]["kind"] == "rewind"
        number = entry["standing"]["rewinds"][-1]["target"]["round"] if is_rewind else number - 1
    return found


def unread(entry, plan, below):
    """The documents up to `below` that the entry's data positions have yet to give, each as often as it would come."""
    places = records.typed(entry | {"attempt": 0}, records.LogEntry).places
    positions = {seat: each.position for seat, each in places.items()}
    is_dealt = any("slices" in each for each in positions.values())
    whole = (
        {"lane": n, "lanes": plan.seats, "low": "0", "high": "1", "position": positions.get(n)}
        for n in range(plan.seats)
    )
    return Counter(
        place * own["lanes"] + own["lane"]
        for own in ([own for each in positions.values() for own in each["slices"]] if is_dealt else whole)
        for place in range((own["position"] or {"taken": 0})["taken"], below // plan.seats)
        if is_in(own, place)
    )


def check_documents(log, plan):
    """Along the way that the data has come, each document is counted once, or else is still to come."""
    counted, number = Counter(), len(log)
    while number:
        entry = log[number - 1]
        counted.update(document for each in entry["deltas"] for document in each["position"]["given"])
        goes_back = (
            entry["order"] and entry["order"]["kind"] == "rewind" and "data stays" not in entry["order"]["lines"][0]
        )
        number = entry["standing"]["rewinds"][-1]["target"]["round"] if goes_back else number - 1
    below = (max(counted, default=0) // plan.seats + 1) * plan.seats
    assert counted + unread(log[-1], plan, below) == Counter(range(below)), "A document is repeated or skipped."


def with_outer_rates(entries, plan):
    """An amended rate holds for the rounds that begin at or after its step."""
    amendments = entries[-1]["standing"]["amendments"]
    start = 0
    for entry in (each for each in entries if not each["order"]):
        given = [each["settings"] for each in amendments if each["step"] <= start]
        yield entry | {
            "rate": next((each["outer_learning_rate"] for each in given[::-1] if "outer_learning_rate" in each), RATE)
        }
        interval = next((each["sync_interval"] for each in given[::-1] if "sync_interval" in each), plan.interval)
        assert entry["step"] <= start + interval, "A round is longer than H."
        start += interval * (entry["step"] == start + interval)


def check_kept_steps(run, store):
    """Each can be read, and has the bits that the workers had there."""
    read = 0
    now = read_run_state(store)
    assert set(now.last.kept.snapshots) <= set(now.snapshots), "A kept snapshot is gone."
    for step in {each.step for each in now.kept_points()}:
        state = read_state(store, step)
        if state.entry.round in run.states:
            found = b"".join(each.numpy().tobytes() for each in (*state.weights.values(), *state.momentum.values()))
            assert found == run.states[state.entry.round][1]
            read += 1
    return read


def check(seed):
    plan = plan_with_orders(seed)
    run = Simulation(seed, plan).run()
    return check_run(run, plan, Store(Still(run.world), "memory"))


def check_run(run, plan, store):
    log, seen = run.log(), Counter(run.world.happened)
    assert [entry["round"] for entry in log] == list(range(1, len(log) + 1))
    lengths = [each["settings"].get("max_steps") for each in log[-1]["standing"]["amendments"]]
    assert log[-1]["step"] == [plan.steps, *filter(None, lengths)][-1]
    assert run.finals and all(all(map(torch.equal, final, run.finals[0])) for final in run.finals)
    for before, entry in itertools.pairwise(log):
        standing = before["standing"]
        assert not {each["name"] for each in entry["deltas"]} & set(standing["evicted"])
        if not entry["order"] and standing["pause"] and before["step"] < entry["step"]:
            assert before["step"] < standing["pause"]["step"], "A round has been decided in a pause."
        seen["dealt at a round's end"] += bool(entry["dealt"] and not entry["order"])
        seen["dealt at once"] += bool(entry["dealt"] and entry["order"])
    seen.update(entry["order"]["kind"] for entry in log if entry["order"])
    check_documents(log, plan)
    if plan.compression == "none" and plan.fragments == 1 and not plan.delay:
        rounds = with_outer_rates(lineage(log), plan)
        torch.testing.assert_close(run.finals[0], weights_by_the_log(rounds, plan))
    seen["kept step"] += check_kept_steps(run, store)
    return seen


@pytest.mark.parametrize("batch", range(BATCHES))
@pytest.mark.slow
def test_whatever_is_ordered_the_run_ends_whole_with_its_data_accounted_for(batch, caplog):
    caplog.set_level(logging.CRITICAL, "hf_muloco")
    seen = check_each(check, range(batch, SCHEDULES, BATCHES))
    kinds = (
        "amend",
        "pause",
        "unpause",
        "evict",
        "pin",
        "release",
        "rewind",
        "dealt at once",
        "dealt at a round's end",
    )
    kinds += ("operator killed", "order refused", "kept step", "crash", "stop", "sigterm", "conflict", "corruption")
    assert all(seen[kind] >= 5 for kind in kinds), seen


@pytest.mark.parametrize(
    ("name", "careless", "said"),
    [
        (
            "protocol.data_assignment.deal",
            lambda old, seats, _: [each or {"taken": 0, "given": []} for each in (old * seats)[:seats]],
            "repeated or skipped",
        ),
        ("open_run.exchange.StoreExchange.on_abandoned", property(lambda _: int, lambda *_: None), "Abandoned state"),
    ],
)
@pytest.mark.slow
def test_the_simulation_finds_a_careless_deal_or_rewind(monkeypatch, caplog, name, careless, said):
    monkeypatch.setattr(f"hf_muloco.{name}", careless, raising=False)
    caplog.set_level(logging.CRITICAL, "hf_muloco")
    with pytest.raises(AssertionError, match=said):
        for seed in range(SCHEDULES):
            check(seed)


@pytest.mark.exhaustive
def test_orders_that_change_no_training_cost_the_workers_no_step(monkeypatch):
    monkeypatch.setattr(Simulation, "draw_order", lambda *_: ("pin", {}))
    given = 0
    for seed, delay in itertools.product(range(10), (0, 1)):
        plan = Plan(orders=3, steps=16, min_workers=3, patience=1e6, latency=0.3, delay=delay)
        run, unordered = Simulation(seed, plan).run(), Simulation(seed, dataclasses.replace(plan, orders=0)).run()
        given += sum(bool(each["order"]) for each in run.log())
        assert all(map(torch.equal, run.finals[0], unordered.finals[0]))
        assert all(sum(d["steps"] for d in each["deltas"]) == 6 for each in run.log() if not each["order"])
    assert given >= 30
