"""Final weights against the plain reference, in every layout."""

import functools
from unittest import mock

import pytest
import torch
from accelerate import ParallelismConfig

from hf_muloco.method.schedule import split_fragments
from hf_muloco.optim import distributed
from tests import reference, tiny
from tests.ranks import run_ranks

WORKER_BATCH = 8
LAYOUTS = {
    "one process": (1, {}),
    "2 x 1": (2, {}),
    "2 x 2": (4, {}),
    "2 x 2 replicas": (4, {"num_replicas": 2}),
    "2 x 2 replicas x 2 shards": (8, {"num_replicas": 2}),
}
LINEAR = functools.partial(reference.linear_rows, bits=8)


def fragments(count):
    names, sizes = zip(*((name, p.numel()) for name, p in tiny.model().named_parameters()), strict=True)
    return [[names[index] for index in fragment] for fragment in split_fragments(sizes, count)]


# Settings of the trainer, and of the reference.
CASES = {
    "muloco": ({}, {}),
    "diloco": ({"method": "diloco"}, {}),
    "streaming": ({"num_fragments": 3}, {"fragments": 3}),
    "delayed": (
        {"sync_interval": 6, "num_fragments": 2, "sync_delay": 2, "sync_mix": 0.3, "max_steps": 10, "method": "diloco"},
        {"interval": 6, "fragments": 2, "delay": 2, "mix": 0.3, "steps": 10},
    ),
    "quantised": (
        {"compression": "linear", "compression_bits": 8, "error_feedback": True, "offload_outer_state": True},
        {"first": LINEAR, "second": LINEAR, "beta": 0.9},
    ),
}


def train_cases(rank, folder, processes, layout):
    results = {}
    for name, (settings, _) in CASES.items():
        accumulation = WORKER_BATCH // max(1, processes // 2)
        # Every rank draws other weights, and must start from rank 0's.
        run = tiny.trainer(
            folder,
            tiny.model(seed=rank),
            seed=rank,
            per_device_train_batch_size=1 + (accumulation > 2),
            gradient_accumulation_steps=accumulation // (1 + (accumulation > 2)),
            logging_steps=1,
            **layout | settings,
        )
        run.train()
        results[name] = tiny.weights(run.model), run.state.log_history
    return results


@pytest.fixture(scope="module", params=LAYOUTS)
def results(request, tmp_path_factory):
    processes, layout = LAYOUTS[request.param]
    return run_ranks(processes, train_cases, tmp_path_factory.mktemp("run"), processes, layout)


@pytest.mark.parametrize("case", CASES)
def test_final_weights_match_the_plain_reference(results, case):
    settings, plain = CASES[case]
    plain = plain | {"fragments": fragments(plain.get("fragments", 1))}
    expected = reference.train(tiny.model(), tiny.examples(), settings.get("method", "muloco"), WORKER_BATCH, **plain)
    gap = tiny.relative_gap(results[0][case][0], expected)
    print(f"gap {gap:.1e}")
    # Rounding can move a value across a quantiser's boundary.
    assert gap < (1e-2 if case == "quantised" else 1e-3)
    assert all(tiny.same(result[case][0], results[0][case][0]) for result in results)


def test_each_worker_logs_its_own_loss_and_gradient_norm(results):
    # Muon normalises its update, so a wrong loss scale would not show in the weights.
    for worker, result in ((0, results[0]), (1, results[-1]))[: len(results)]:
        net = tiny.model()
        loss = reference.batch_loss(net, tiny.examples()[worker::2][:WORKER_BATCH])
        loss.backward()
        first = result["muloco"][1][0]
        assert first["loss"] == pytest.approx(loss.item(), rel=1e-5)
        norm = torch.cat([p.grad.flatten() for p in net.parameters()]).norm()
        assert first["grad_norm"] == pytest.approx(norm.item(), rel=1e-4)


def train_one_worker(rank, folder, processes):
    layout = {"parallelism_config": ParallelismConfig(dp_replicate_size=2, dp_shard_size=2)} if processes == 4 else {}
    return {
        method: tiny.trained(folder, method=method, num_workers=1, per_device_train_batch_size=8 // processes, **layout)
        for method in ("muloco", "muon", "adamw")
    }


@pytest.mark.parametrize("processes", [1, 2, 4])
@pytest.mark.slow
def test_one_worker_and_the_baselines_match_the_plain_reference(tmp_path, processes):
    for method, found in run_ranks(processes, train_one_worker, tmp_path, processes)[0].items():
        assert tiny.relative_gap(found, reference.train(tiny.model(), tiny.examples(), method, 8, 1)) < 1e-3


def test_a_baseline_keeps_the_global_batch_of_the_workers_that_it_replaces(tmp_path):
    found = tiny.trained(tmp_path, method="muon", num_workers=4)
    assert tiny.relative_gap(found, reference.train(tiny.model(), tiny.examples(), "muon", 8, 1)) < 1e-3


def train_with_dropout(rank, folder):
    settings = {"compression": "statistical", "error_feedback": True, "train_sampling_strategy": "random"}
    return tiny.trained(folder, net=tiny.model(attention_dropout=0.3), num_workers=3, **settings)


def test_one_process_gives_the_bits_of_three_with_dropout_and_compression(tmp_path):
    assert tiny.same(run_ranks(3, train_with_dropout, tmp_path)[0], train_with_dropout(0, tmp_path))


def train_in_precisions(rank, folder, batch):
    used, real = [], distributed.orthogonalize

    def trained(native=False, **settings):
        spy = mock.patch.object(distributed, "orthogonalize", lambda *given: used.append(given[2]) or real(*given))
        with spy, mock.patch.object(torch.cpu, "get_capabilities", return_value={"avx512_bf16": native}):
            weights = tiny.trained(folder, num_workers=1, per_device_train_batch_size=batch, max_steps=3, **settings)
        return weights, used[-1]

    return {
        "default": trained(native=True),
        "on request": trained(muon_dtype="bfloat16"),
        "native": trained(native=True, bf16=True),
        "emulated": trained(bf16=True),
        "mixed": trained(native=rank == 0, bf16=True),
        "overruled": trained(native=True, bf16=True, muon_dtype="float32"),
    }


def test_newton_schulz_runs_in_bf16_on_request_and_under_bf16_where_all_ranks_have_it(tmp_path):
    results = run_ranks(2, train_in_precisions, tmp_path, 2)[0]
    assert [name for name, (_, dtype) in results.items() if dtype == torch.bfloat16] == ["on request", "native"]
    expected = reference.train(tiny.model(), tiny.examples(), "muloco", 4, 1, steps=3)
    assert (
        tiny.relative_gap(results["default"][0], expected)
        < 1e-3
        < tiny.relative_gap(results["on request"][0], expected)
        < 0.1
    )
