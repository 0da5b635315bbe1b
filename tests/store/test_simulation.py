"""The protocol under seeded schedules of faults. To repeat one, call `check(seed)`."""

import logging
import random
from collections import Counter

import pytest
import torch

from hf_muloco.store import averaging
from tests.store import simulation
from tests.store.simulation import MOMENTUM, RATE, Plan, Simulation, lesson, starting_weights

SCHEDULES, BATCHES = 1000, 4


def drawn_plan(seed):
    draw = random.Random(seed)
    seats, (interval, fragments, delay) = draw.choice([2, 2, 3]), draw.choice([(2, 1, 0)] * 3 + [(2, 1, 1), (4, 2, 1)])
    compression = draw.choice(["none", "none", "bf16", "topk"])
    return Plan(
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
    )


def weights_by_the_log(log, plan):
    """From the documents that the log says were trained on, and nothing else of the store."""
    moved = velocity = 0.0
    for entry in log:
        if deltas := entry["deltas"]:
            ends = [(each["seat"], each["position"]["next"], each["sequences"]) for each in deltas]
            total = sum(n * lesson(seat, document) for seat, end, n in ends for document in range(end - n, end))
            mean = total / sum(n for *_, n in ends)
            velocity = MOMENTUM * velocity + RATE * mean
            moved += MOMENTUM * velocity + RATE * mean
    return [tensor - moved for tensor in starting_weights(plan)]


def check(seed):
    plan = drawn_plan(seed)
    run = Simulation(seed, plan).run()
    log, reached, seen = run.log(), Counter(), Counter(run.world.happened)
    assert [entry["round"] for entry in log] == list(range(1, len(log) + 1)) and log[-1]["step"] == plan.steps
    for entry in log:
        assert len({each["seat"] for each in entry["deltas"]}) == len(entry["deltas"])
        for each in entry["deltas"]:
            seat, term = each["seat"], each["term"]
            assert each["position"]["next"] - each["tokens"] == reached[seat], "A document is repeated or skipped."
            reached[seat] = each["position"]["next"]
            (handed_in,) = (t for k, t in run.world.written.items() if f"{entry['round']:08d}/{seat}-{term}-" in k)
            assert handed_in <= run.world.written.get(f"seats/{seat}-{term + 1}-claim.json", handed_in)
            seen["short round"] += each["share"] < 1
        seen["left out"] += len(entry["left_out"])
        seen["seat missing"] += len(entry["deltas"]) < plan.seats
    assert run.finals and all(all(map(torch.equal, final, run.finals[0])) for final in run.finals)
    if plan.compression == "none" and not plan.delay:
        torch.testing.assert_close(run.finals[0], weights_by_the_log(log, plan))
    return seen


@pytest.mark.parametrize("batch", range(BATCHES))
def test_workers_never_disagree_whatever_happens_at_any_call_to_the_store(batch, caplog, monkeypatch):
    # Half of the schedules fetch ahead, as with deltas of a real size.
    monkeypatch.setattr(averaging, "MIN_BYTES", batch % 2 * averaging.MIN_BYTES)
    caplog.set_level(logging.CRITICAL, "hf_muloco")
    seen = Counter()
    for seed in range(batch, SCHEDULES, BATCHES):
        try:
            seen += check(seed)
        except Exception as error:
            error.add_note(f"The schedule of seed {seed}")
            raise
    kinds = ("crash", "stop", "delay", "failure", "sigterm", "corruption", "left out", "short round", "seat missing")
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
