"""The protocol under seeded schedules of faults. To repeat one, call `check(seed)`."""

import dataclasses
import itertools
import json
import logging
import random
from collections import Counter
from unittest import mock

import pytest
import torch

from hf_muloco.open_run import averaging, transfer
from hf_muloco.store import spool
from tests.open_run import simulation
from tests.open_run.simulation import (
    CLOCKS,
    DISABLING,
    HARMLESS,
    MOMENTUM,
    RATE,
    Plan,
    Simulation,
    lesson,
    starting_weights,
)

SCHEDULES, BATCHES = 1000, 4


def drawn_plan(seed):
    draw = random.Random(seed)
    seats, (interval, fragments, delay) = draw.choice([2, 2, 3]), draw.choice([(2, 1, 0)] * 3 + [(2, 1, 1), (4, 2, 1)])
    compression = draw.choice(["none", "none", "bf16", "topk"])
    plan = Plan(
        seats,
        interval,
        fragments,
        delay,
        steps=draw.choice([5, 6, 6, 12 if compression == "none" else 7]),
        compression=compression,
        feedback=0.9 if compression == "topk" or (compression == "bf16" and seed % 3) else None,
        min_workers=draw.choice([1, 1, 2]),
        latency=draw.choice([0.2, 0.4]),
        chance=draw.choice([0.003, 0.01, 0.03]),
        faults_end=25,
        slowness=tuple(draw.choice([1, 1, 3]) for _ in range(seats)),
        batches=tuple(draw.choice([1, 1, 2, 8]) for _ in range(seats)),
    )
    if seed % 5 < 3:
        return plan
    # A longer run, in which the passing faults end early and some workers ail for good.
    # A full disk shows only if its worker gets to write a snapshot, so it is drawn more often.
    kinds = (*DISABLING, *HARMLESS, "full disk", "full disk")
    ailments = [draw.choice(kinds) if slot < draw.choice([1, seats - 1]) else None for slot in range(seats)]
    draw.shuffle(ailments)
    least = min(plan.min_workers, sum(each not in DISABLING for each in ailments))
    changes = {"steps": 14, "faults_end": 6, "latency": 0.2, "min_workers": least, "timeout": 3.0}
    return dataclasses.replace(plan, ailments=tuple(ailments), ailing_from=draw.uniform(2, 15), **changes)


def weights_by_the_log(log, plan):
    """From the documents that the log says were trained on, and nothing else of the store."""
    moved = velocity = 0.0
    for entry in log:
        if deltas := entry["deltas"]:
            # Lessons differ fivefold, so now and then the guard scales a delta down.
            taught = [each["scale"] * sum(map(lesson, each["position"]["given"])) for each in deltas]
            total = sum(each["sequences"] * own for each, own in zip(deltas, taught, strict=True))
            mean = total / sum(each["sequences"] for each in deltas)
            velocity = MOMENTUM * velocity + entry.get("rate", RATE) * mean
            moved += MOMENTUM * velocity + entry.get("rate", RATE) * mean
    return [tensor - moved for tensor in starting_weights(plan)]


def header_time(run, entry, delta):
    start = f"inbox/{entry['round']:08d}/{delta['seat']}-{delta['term']}-"
    (time,) = (time for key, time in run.world.written.items() if key.startswith(start))
    return time


def check_progress(run, plan):
    """Once the passing faults are over, rounds come in bounded time, and with the able workers' tokens."""
    ailments, log, seen = plan.ailments or [None] * plan.seats, run.log(), Counter()
    able = {slot for slot, ailment in enumerate(ailments) if ailment not in DISABLING}
    spacing, lost = plan.interval // plan.fragments, 0.0
    # The slowest worker's steps, a part of the mean that is taken over, and a few dozen requests.
    usual = (spacing + 1) * max(plan.slowness) * plan.step_seconds + 2 + 30 * plan.latency
    for before, entry in itertools.pairwise(log):
        began, ended = (run.world.written[f"log/{each['round']:08d}.json"] for each in (before, entry))
        # A worker that has handed in a delta since the last passing fault is alive, and up to date.
        handed_in = {run.slots[each["name"]]: header_time(run, before, each) for each in before["deltas"]}
        if began < plan.faults_end or not all(handed_in.get(slot, -1) > run.world.calm_from for slot in able):
            continue
        lost += max(0.0, ended - began - usual)
        steps = entry["step"] - before["step"]
        tokens = sum(each["tokens"] for each in entry["deltas"])
        for slot in {run.slots[each["name"]] for each in entry["deltas"] if each["steps"] == steps}:
            without = steps * sum(plan.batches[other] for other in able - {slot})
            assert tokens >= (1 - plan.patience) * without, f"Round {entry['round']} has lost tokens to a worker."
        seen["round in calm"] += 1
    # Each disabled worker is waited for once, and not in every round.
    assert lost <= 6 * plan.timeout * (plan.seats - len(able)), f"The run has stood still for {lost:.0f} s."
    return seen


def check_snapshots(run):
    """Every snapshot that is on record has all its files, and the last round has one."""
    recorded = [json.loads(content) for content, _ in run.world.folders["snapshots"].values()]
    assert max(each["round"] for each in recorded) == len(run.log())
    for each in recorded:
        files = run.world.folders[f"weights/{each['round']:08d}/{each['seat']}-{each['term']}"]
        assert len(files) == (2 if each["round"] else 1)


def check(seed):
    plan = drawn_plan(seed)
    with mock.patch.object(spool, "IN_MEMORY_BYTES", 0):
        run = Simulation(seed, plan).run()
    log, reached, seen = run.log(), Counter(), Counter(run.world.happened)
    assert [entry["round"] for entry in log] == list(range(1, len(log) + 1)) and log[-1]["step"] == plan.steps
    for entry in log:
        assert len({each["seat"] for each in entry["deltas"]}) == len(entry["deltas"])
        for each in entry["deltas"]:
            seat, term = each["seat"], each["term"]
            due = [place * plan.seats + seat for place in range(reached[seat], reached[seat] + each["steps"])]
            assert each["position"]["given"] == due, "A document is repeated or skipped."
            reached[seat] += each["steps"]
            handed_in = header_time(run, entry, each)
            taken_over = run.world.written.get(f"seats/{seat}-{term + 1}-claim.json", handed_in)
            # Which came first is read from the objects' times. If those are wrong, a late delta may still count.
            assert handed_in <= taken_over or not CLOCKS.keys().isdisjoint(plan.ailments)
            seen["short round"] += each["share"] < 1
        seen["left out"] += len(entry["left_out"])
        seen["seat missing"] += len(entry["deltas"]) < plan.seats
    assert run.finals and all(all(map(torch.equal, final, run.finals[0])) for final in run.finals)
    if plan.compression == "none" and not plan.delay:
        torch.testing.assert_close(run.finals[0], weights_by_the_log(log, plan))
    check_snapshots(run)
    seen["full disk"] += any(not each["can_snapshot"] for entry in log for each in entry["deltas"])
    seen.update(CLOCKS.keys() & set(plan.ailments))
    return seen + check_progress(run, plan)


def check_each(check_one, seeds):
    """Returns all that has happened in them. A failure names its seed."""
    seen = Counter()
    for seed in seeds:
        try:
            seen += check_one(seed)
        except Exception as error:
            error.add_note(f"The schedule of seed {seed}")
            raise
    return seen


@pytest.mark.parametrize("batch", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, BATCHES))])
def test_workers_never_disagree_or_stall_whatever_happens_at_any_call_to_the_store(batch, caplog, monkeypatch):
    def check_either_way(seed):
        # Half of the schedules fetch ahead, as with deltas of a real size.
        monkeypatch.setattr(averaging, "MIN_BYTES", seed // BATCHES % 2 * transfer.MIN_BYTES)
        return check(seed)

    caplog.set_level(logging.CRITICAL, "hf_muloco")
    seen = check_each(check_either_way, range(batch, SCHEDULES, BATCHES))
    kinds = ("crash", "stop", "delay", "failure", "sigterm", "corruption", "left out", "short round", "seat missing")
    kinds += ("conflict", "throttled", "round in calm", *DISABLING, *HARMLESS)
    assert all(seen[kind] >= 5 for kind in kinds), seen


def test_the_simulation_finds_the_fault_in_a_store_that_overwrites(monkeypatch):
    put = simulation.Bucket.put

    def careless(bucket, key, content, overwrite):
        if key.startswith(("log/", "inbox/")):
            bucket._call(lambda: bucket._folder(key).update({key: (content, bucket.world.time)}))
            return bucket.world.written.setdefault(key, bucket.world.time) is not None
        return put(bucket, key, content, overwrite)

    monkeypatch.setattr(simulation.Bucket, "put", careless)
    with pytest.raises(AssertionError, match="Workers disagree"):
        for seed in range(SCHEDULES):
            Simulation(seed, Plan(latency=2, chance=0.02, timeout=1, faults_end=100, compression="topk")).run()


@pytest.mark.parametrize(
    ("rule", "value", "said"),
    [
        ("open_run.stragglers.STUCK_TIMEOUTS", 30, "stood still"),
        ("protocol.liveness.least_share", lambda *_: 0.0, "lost tokens"),
    ],
)
def test_the_simulation_finds_a_run_that_stalls_or_starves(monkeypatch, caplog, rule, value, said):
    monkeypatch.setattr(f"hf_muloco.{rule}", value)
    caplog.set_level(logging.CRITICAL, "hf_muloco")
    with pytest.raises(AssertionError, match=said):
        for seed in (seed for seed in range(SCHEDULES) if drawn_plan(seed).ailments):
            check(seed)
