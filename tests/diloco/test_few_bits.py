"""One bit, sparse chunks and two-stage feedback in fixed and open runs, on made-up progress, against the reference.

A sign that rounding flips grows into a wholly other run, so real gradients cannot be compared this closely. Rows hold
whole blocks, and shards whole chunks, which makes the reference the same for every layout.
"""

import functools
import itertools
import math
import os

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import DTensor, Shard

from benchmarks.bare_outer import OuterOptimizer
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.method.exchange import Work
from hf_muloco.method.outer_step import OuterSettings
from hf_muloco.method.schedule import FragmentSchedule, split_fragments
from hf_muloco.protocol.liveness import Rules
from hf_muloco.store.client import open_store
from tests import reference
from tests.diloco.test_outer import topology
from tests.open_run import launches
from tests.ranks import run_ranks

SHAPES = [(32, 256), (6,), (16, 512), (2, 4096)]
SIZES = [math.prod(shape) for shape in SHAPES]
WORKERS, INTERVAL, STEPS, DECAY = 3, 4, 14, 0.7
LINEAR = functools.partial(reference.rescaled_linear_rows, bits=2)
SPARSE = functools.partial(reference.sparse, fraction=1 / 64, bits=2)
#: The compressor's settings, the stages of feedback, and the reference's two compressions.
CODINGS = {
    "1 bit": (("rotated", 1, "row", 1.0, True), 0, (reference.one_bit,) * 2),
    "1 bit, plain, one stage": (("rotated", 1), 1, (functools.partial(reference.one_bit, rescale=False),) * 2),
    "1 bit, two stages": (("rotated", 1, "row", 1.0, True), 2, (reference.one_bit,) * 2),
    "2 bits, two stages": (("linear", 2, "row", 1.0, True), 2, (LINEAR, LINEAR)),
    "sparse": (("sparse", 2, "row", 1 / 64), 1, (SPARSE, reference.unchanged)),
}
CASES = list(itertools.product(CODINGS, [(1, 0), (2, 1)]))


def progress(worker, step, shards=1, shard=0):
    """Of sizes so unlike that no sum of the workers' signs comes near a tie."""
    generator = torch.Generator().manual_seed(1000 * worker + step)
    return [(torch.randn(shape, generator=generator) * 0.3 ** (worker % 99)).chunk(shards)[shard] for shape in SHAPES]


def settings_of(coding, fragments, delay):
    coder, stages, _ = CODINGS[coding]
    schedule, decay = FragmentSchedule(INTERVAL, fragments, delay), DECAY if stages else None
    return OuterSettings(0.8, 0.7, schedule, make_compressor(*coder), decay, 0.25, False, 5000, max(1, stages))


@functools.cache
def expected(coding, schedule, workers=WORKERS, stages=None):
    (_, own, (first, second)), (fragments, delay) = CODINGS[coding], schedule
    local, stages = [dict(enumerate(progress(99, 0))) for _ in range(workers)], stages or own
    given = (first, second, DECAY if stages else None, split_fragments(SIZES, fragments), delay, 0.25, max(1, stages))
    outer = reference.Outer(local, INTERVAL, 0.8, 0.7, *given)
    for step in range(1, STEPS + 1):
        for worker, tensors in enumerate(local):
            torch._foreach_add_(list(tensors.values()), progress(worker, step))
        outer.step(step)
    outer.close(STEPS)
    return list(outer.weights.values())


def share_alike(found, wanted):
    """A scale that rounds the other way changes its block."""
    found, wanted = (torch.cat([each.flatten() for each in tensors]) for tensors in (found, wanted))
    return float(torch.isclose(found, wanted, atol=1e-3, rtol=0).float().mean())


def fixed_runs(rank, workers, processes, replicas):
    groups, results = topology(workers, processes, rank, replicas, background=True), {}
    own, hosted = (groups.layout.num_shards, groups.layout.shard), groups.layout.hosted_workers
    for coding, schedule in CASES:
        outer = OuterOptimizer([progress(99, 0, *own) for _ in hosted], SIZES, groups, settings_of(coding, *schedule))
        for step in range(1, STEPS + 1):
            for worker, tensors in zip(hosted, outer.local, strict=True):
                torch._foreach_add_(tensors, progress(worker, step, *own))
            outer.step(step)
        outer.close(STEPS)
        results[coding, schedule] = outer.weights
    return results


@pytest.mark.parametrize(
    ("workers", "shards", "replicas"), [(3, 0, 1), (3, 2, 1), (2, 1, 2)], ids=["hosted", "sharded", "replicas"]
)
def test_a_fixed_run_matches_the_plain_reference(workers, shards, replicas):
    processes = workers * shards * replicas or 1
    ranks = run_ranks(processes, fixed_runs, workers, processes, replicas) if shards else [fixed_runs(0, workers, 1, 1)]
    for case in CASES:
        copies = [ranks[start : start + (shards or 1)] for start in range(0, processes, shards or 1)]
        first, *others = (
            [torch.cat(each) for each in zip(*(rank[case] for rank in own), strict=True)] for own in copies
        )
        assert share_alike(first, expected(*case, workers)) > 0.95, case
        assert all(all(map(torch.equal, first, other)) for other in others), case


def test_the_comparison_tells_two_stages_from_one():
    assert share_alike(*(expected("1 bit, two stages", (1, 0), stages=stages) for stages in (1, 2))) < 0.05


def open_runs(folder, name, ranks):
    rank, results = int(os.environ.get("RANK", 0)), {}
    groups, control_group = topology(1, ranks, rank), ControlGroup(dist.group.WORLD if ranks > 1 else None)
    for number, (coding, schedule) in enumerate(CASES):
        local, store = progress(99, 0, ranks, rank), None if rank else open_store(f"{folder}/{number}", create=True)
        parameters = [DTensor.from_local(each, groups.mesh, [Shard(0)]) for each in local] if groups.mesh else local
        # These deltas are noise of unlike sizes, which the guard would take for a fault.
        rules = Rules(name, WORKERS, straggler_patience=1e6, guard_members=False)
        settings = settings_of(coding, *schedule)
        exchange = launches.bare_exchange(parameters, groups, control_group, settings, store, WORKERS, STEPS, rules)
        exchange.join(store.probe() if store else 0.0)
        exchange.start(lambda: None)
        outer = exchange.outer
        while not exchange.follower.is_finished:
            torch._foreach_add_(outer.local[0], progress(exchange.seat, exchange.step + 1, ranks, rank))
            exchange.after_inner_step(Work(1))
        whole = (DTensor.from_local(each, groups.mesh, [Shard(0)]).full_tensor() for each in outer.weights)
        results[coding, schedule] = list(whole) if groups.mesh else outer.weights
    return results


@pytest.mark.slow
def test_an_open_run_with_a_sharded_worker_matches_the_plain_reference(tmp_path):
    first, *others = launches.together(
        *((n, open_runs, tmp_path, name, n) for name, n in zip("abc", (2, 1, 1), strict=True))
    )
    for case in CASES:
        assert share_alike(first[case], expected(*case)) > 0.95, case
        assert all(all(map(torch.equal, first[case], other[case])) for other in others), case


def test_a_frozen_tensor_gets_nothing_more_from_either_stages_feedback():
    outer = OuterOptimizer(
        [progress(99, 0) for _ in range(2)], SIZES, topology(2), settings_of("1 bit, two stages", 1, 0)
    )
    for worker, tensors in enumerate(outer.local):
        torch._foreach_add_(tensors, progress(worker, 1))
    outer.step(INTERVAL)
    outer.frozen, before = {0}, [each.clone() for each in outer.weights]
    outer.step(2 * INTERVAL)
    assert list(map(torch.equal, before, outer.weights)) == [True, False, False, False]


def test_each_worker_holds_its_share_of_the_second_stages_feedback():
    outer = OuterOptimizer([progress(99, 0)] * 2, SIZES, topology(2), settings_of("1 bit, two stages", 1, 0))
    held = [sum(each.numel() for each in outer.mean_residuals(slot).values()) for slot in range(2)]
    assert sum(held) == sum(SIZES) and max(held) < 0.7 * sum(SIZES)
