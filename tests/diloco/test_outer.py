"""The outer step by itself, on made-up progress, against the plain reference."""

import functools
import itertools
import math
import threading
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bare_outer import OuterOptimizer
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.method.codec import plan_buckets
from hf_muloco.method.outer_step import OuterSettings
from hf_muloco.method.schedule import FragmentSchedule, split_fragments
from hf_muloco.scaling.costs import bytes_per_round
from tests import reference
from tests.ranks import run_ranks
from tests.sizes import exhaustive

SHAPES = [(33, 20), (2, 50), (1, 16), (0, 8), (7,), (), (40, 17), (9, 31)]
SIZES = [math.prod(shape) for shape in SHAPES]
INTERVAL, STEPS = 6, 17
LINEAR, TOP_K = functools.partial(reference.linear_rows, bits=4), functools.partial(reference.top_k, fraction=0.1)
SPARSE = functools.partial(reference.sparse, fraction=0.1, bits=4)
# The compressor's settings, the decay of the feedback, and the reference's two compressions if it has them.
CODINGS = {
    "fp32": (("none",), None, (reference.unchanged, reference.unchanged)),
    "linear": (("linear",), None, (LINEAR, LINEAR)),
    "linear with feedback": (("linear",), 0.9, (LINEAR, LINEAR)),
    "top-k with feedback": (("topk",), 0.8, (TOP_K, reference.unchanged)),
    "linear with two stages": (("linear",), 0.9, (LINEAR, LINEAR)),
    "sparse with feedback": (("sparse", 4, "row", 0.1), 0.8, (SPARSE, reference.unchanged)),
    "bf16": (("bf16",), None, None),
    "statistical": (("statistical", 2, "tensor"), 0.9, None),
    "rotated": (("rotated", 4), 0.9, None),
}
CASES = list(itertools.product(CODINGS, [(1, 0), (3, 0), (2, 2)]))


def progress(worker, step):
    generator = torch.Generator().manual_seed(1000 * worker + step)
    return [torch.randn(shape, generator=generator) for shape in SHAPES]


def topology(workers, processes=1, rank=0, replicas=1, background=False):
    if processes > 1 and not dist.is_initialized():
        dist.init_process_group("gloo")
    return Topology(Layout(workers, processes, replicas, rank), torch.device("cpu"), timedelta(seconds=60), background)


def stages(coding):
    return 2 if "two stages" in coding else 1


def make_outer(groups, coding, fragments=1, delay=0, bucket=500):
    names, decay, _ = CODINGS[coding]
    schedule = FragmentSchedule(INTERVAL, fragments, delay)
    settings = OuterSettings(0.8, 0.7, schedule, make_compressor(*names), decay, 0.25, False, bucket, stages(coding))
    return OuterOptimizer([progress(99, 0) for _ in groups.layout.hosted_workers], SIZES, groups, settings)


def advance(outer, step):
    for worker, tensors in zip(outer.topology.layout.hosted_workers, outer.local, strict=True):
        torch._foreach_add_(tensors, progress(worker, step))
    outer.step(step)
    return torch.cat([tensor.flatten() for tensor in outer.weights])


def trajectories(rank, workers, processes, replicas=1, at_once=1):
    groups, results = topology(workers, processes, rank, replicas, background=True), {}
    for coding, (fragments, delay) in CASES:
        outer = make_outer(groups, coding, fragments, delay)
        outer.exchange._buckets_at_once = lambda device: at_once
        history = [advance(outer, step) for step in range(1, STEPS + 1)]
        outer.close(STEPS)
        assert all(torch.equal(a, b) for tensors in outer.local for a, b in zip(tensors, outer.weights, strict=True))
        results[coding, (fragments, delay)] = torch.stack([*history, torch.cat([t.flatten() for t in outer.weights])])
    return results


def plain_trajectory(workers, coding, fragments, delay):
    _, decay, (first, second) = CODINGS[coding]
    kept = [index for index, size in enumerate(SIZES) if size]
    local = [{index: progress(99, 0)[index] for index in kept} for _ in range(workers)]
    parts = [[index for index in part if index in kept] for part in split_fragments(SIZES, fragments)]
    outer, history = (
        reference.Outer(local, INTERVAL, 0.8, 0.7, first, second, decay, parts, delay, 0.25, stages(coding)),
        [],
    )
    for step in range(1, STEPS + 2):
        if step > STEPS:
            outer.close(STEPS)
        else:
            for worker, tensors in enumerate(local):
                torch._foreach_add_(list(tensors.values()), [progress(worker, step)[index] for index in kept])
            outer.step(step)
        history.append(torch.cat([tensor.flatten() for tensor in outer.weights.values()]))
    return torch.stack(history)


@pytest.mark.parametrize(("workers", "replicas"), [exhaustive(2, 1), (3, 1), exhaustive(4, 1), (2, 2)])
@pytest.mark.slow
def test_real_processes_agree_bit_for_bit_and_match_algorithm_2(workers, replicas):
    first, *others = run_ranks(workers * replicas, trajectories, workers, workers * replicas, replicas)
    hosted = trajectories(0, workers, 1)
    for case, found in first.items():
        coding, schedule = case
        assert all(torch.equal(found, other[case]) for other in others), case
        if coding != "fp32" and replicas == 1:
            assert torch.equal(found, hosted[case]), case
        if CODINGS[coding][2]:
            close = torch.isclose(found, plain_trajectory(workers, coding, *schedule), atol=1e-4, rtol=0)
            # Rounding may tip a value over a boundary, which then changes its row.
            assert close.float().mean() > (0.97 if "linear" in coding else 0.9999), case
        else:
            exact = first["fp32", schedule]
            assert (found - exact).norm() < {"bf16": 0.01, "rotated": 0.2, "statistical": 0.6}[coding] * exact.norm()


def merged_and_not(rank):
    return [trajectories(rank, 2, 4, 2, at_once) for at_once in (1, 2)]


def test_buckets_coded_together_as_on_an_accelerator_give_the_same_weights():
    for apart, merged in run_ranks(4, merged_and_not):
        for case, found in merged.items():
            assert torch.equal(found, apart[case]), case


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("workers", [2, 5])
def test_the_bytes_counted_are_the_bytes_planned(coding, workers):
    outer = make_outer(topology(workers), coding, fragments=3, bucket=2**23)
    for step in range(1, INTERVAL + 1):
        advance(outer, step)
    assert outer.topology.transport.bytes_sent == bytes_per_round(SHAPES, outer.settings.compressor, Layout(workers), 3)


def test_a_quantisers_bytes_do_not_grow_with_the_workers():
    compressor, shapes = make_compressor("linear"), [(4096, 1024)] * 8
    payload = sum(map(compressor.payload_size, shapes))
    for workers in (2, 16, 64):
        assert bytes_per_round(shapes, compressor, Layout(workers)) == pytest.approx(
            2 * payload * (1 - 1 / workers), rel=0.01
        )


def train_past_a_late_peer(rank, folder):
    outer = make_outer(topology(2, 2, rank, background=True), "linear", delay=3)
    for step in range(1, INTERVAL + 4):
        for _ in range(3000 if (rank, step) == (1, INTERVAL) else 0):
            if not (folder / "went on").exists():
                threading.Event().wait(0.01)
        if (rank, step) == (1, INTERVAL):
            assert (folder / "went on").exists()
        if (rank, step) == (0, INTERVAL + 3):
            (folder / "went on").touch()
        weights = advance(outer, step)
    return weights


def test_a_delayed_exchange_does_not_wait_for_the_peer_until_it_lands(tmp_path):
    assert torch.equal(*run_ranks(2, train_past_a_late_peer, tmp_path))


@pytest.mark.parametrize("coding", ["fp32", "linear with feedback", "linear with two stages", "top-k with feedback"])
@pytest.mark.parametrize("broken", [0, 2])
def test_a_non_finite_delta_is_left_out_and_reaches_nothing(coding, broken):
    outer, healthy = make_outer(topology(3), coding), make_outer(topology(2), coding)
    for tensors, worker in zip(healthy.local, sorted({0, 1, 2} - {broken}), strict=True):
        torch._foreach_add_(tensors, progress(worker, 1))
        torch._foreach_add_(outer.local[worker], progress(worker, 1))
    outer.local[broken][0][3, 3] = math.nan
    for each in (outer, healthy):
        each.step(INTERVAL)
    torch.testing.assert_close([outer.weights, outer.local[broken]], [healthy.weights] * 2)
    assert not any(
        residual.any() for feedback in outer.feedback[broken : broken + 1] for residual in feedback.residuals
    )


@given(
    st.lists(st.lists(st.integers(0, 40), max_size=3), min_size=1, max_size=6),
    st.integers(1, 9),
    st.integers(1, 3),
    st.integers(50, 2000),
)
def test_buckets_cover_every_entry_once_and_stay_bounded(shapes, workers, replicas, size):
    tensors = [torch.zeros(shape) for shape in shapes]
    for bucket in plan_buckets(shapes, make_compressor("linear"), workers, replicas, size):
        spans = [span for part in bucket for span in part]
        assert len(bucket) == workers
        assert sum(math.prod(span.shape) for span in spans) <= size + max(
            span.shape[-1] if span.shape else 1 for span in spans
        )
        for span in spans:
            span.of(tensors).add_(1)
    assert all(tensor.eq(1).all() for tensor in tensors)


@given(st.lists(st.integers(1, 999), min_size=5, max_size=30), st.integers(1, 5))
def test_fragments_hold_every_tensor_once_and_are_balanced(sizes, count):
    fragments = split_fragments(sizes, count)
    loads = [sum(sizes[index] for index in fragment) for fragment in fragments]
    assert sorted(itertools.chain(*fragments)) == list(range(len(sizes)))
    assert max(loads) - min(loads) <= max(sizes)
