"""Several ranks on the stand-in device of `tests/device.py`, which keeps the rules of NCCL, streams and TF32."""

import contextlib
import importlib
from datetime import timedelta

import pytest
import torch

from benchmarks.bare_outer import OuterOptimizer
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.method.outer_step import OuterSettings
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.open_run import log, snapshots
from hf_muloco.store.client import open_store
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from tests import tiny
from tests.open_run import launches
from tests.ranks import run_ranks

OFFLOADED = {
    "use_cpu": True,
    "offload_outer_state": True,
    "dataloader_pin_memory": False,
    "save_strategy": "steps",
    "save_steps": 4,
}
CODED = {"compression": "rotated", "error_feedback": True, "error_feedback_stages": 2}


def the_device():
    """The ranks connect as on the CPU, since Accelerate knows no back end for this device."""
    MuLoCoTrainingArguments("out", use_cpu=True)
    return importlib.import_module("tests.device")


def check_the_stand_in(rank):
    device = the_device()
    with pytest.raises(RuntimeError, match="device type cpu"):
        torch.distributed.all_reduce(torch.ones(1))
    target = torch.zeros(2)
    with device.HostReads(), pytest.raises(RuntimeError, match="has not filled yet"):
        target.copy_(torch.ones(2, device=device.DEVICE), non_blocking=True).sum()
    device.link.bytes_per_second, device.link.timeout = 4, 2.5
    with pytest.raises(RuntimeError, match="Watchdog"):
        for _ in range(3):
            torch.distributed.all_reduce(torch.ones(1, device=device.DEVICE))


def test_the_stand_in_catches_each_broken_rule():
    assert run_ranks(2, check_the_stand_in) == [None] * 2


def train(rank, folder, on_device, is_open):
    reads = the_device().HostReads() if on_device else contextlib.nullcontext()
    net, settings = tiny.model(num_hidden_layers=1), OFFLOADED | {"sync_interval": 1, "max_steps": 6}
    if is_open:
        settings |= {
            "num_workers": 1,
            "num_replicas": 2,
            "compression": "bf16",
            "error_feedback": True,
            "max_steps": 10,
        }
    run = (
        launches.worker(folder, "a", net=net, **settings) if is_open else tiny.trainer(folder, net, **settings | CODED)
    )
    with reads, launches.warnings() as said:
        run.train()
    assert net.device.type == ("second" if on_device else "cpu")
    return {name: tensor.cpu() for name, tensor in tiny.weights(net).items()}, said


@pytest.mark.parametrize("is_open", [False, True])
@pytest.mark.slow
def test_two_ranks_with_offloaded_state_keep_the_rules_and_give_the_cpus_result(tmp_path, is_open):
    (found, said), (other, _) = run_ranks(2, train, tmp_path, True, is_open)
    expected, _ = run_ranks(2, train, tmp_path / "cpu", False, is_open)[0]
    start = tiny.weights(tiny.model(num_hidden_layers=1))
    assert tiny.same(found, other) and tiny.relative_gap(found, expected, start) < 0.05 and not said
    if is_open:
        store = open_store(str(tmp_path / "store"))
        assert snapshots.find(store)[1].digest == log.read_entries(store)[8].digest


def exchange_over_a_slow_link(rank):
    device = the_device()
    topology = Topology(Layout(2, 2, rank=rank), device.DEVICE, timedelta(minutes=1))
    # A bucket takes a second, and the whole exchange a hundred.
    device.link.bytes_per_second, device.link.timeout = 4 * 256, 10
    weights = torch.zeros(100, 256, device=device.DEVICE)
    outer = OuterOptimizer(
        [[weights]], [25600], topology, OuterSettings(1, 0, FragmentSchedule(1), bucket_elements=256)
    )
    weights.add_(rank)
    outer.step(1)
    return weights.cpu().unique().tolist(), round(device.link.host_time)


def test_a_blocking_exchange_may_take_far_longer_than_nccls_timeout():
    assert run_ranks(2, exchange_over_a_slow_link) == [([0.5], 100)] * 2


def decode_under_tf32(rank):
    device, matrix = the_device(), torch.randn(8, 1024)
    compressors = [make_compressor("rotated", bits) for bits in (1, 2, 4, 8)] + [make_compressor("sparse")]
    payloads = [each.encode(matrix) for each in compressors]
    expected = [each.decode(payload, matrix.shape) for each, payload in zip(compressors, payloads, strict=True)]
    torch.backends.fp32_precision = "tf32"
    assert not (matrix.to(device.DEVICE) @ torch.eye(1024).to(device.DEVICE)).cpu().equal(matrix)
    found = (
        each.decode(payload.to(device.DEVICE), matrix.shape)
        for each, payload in zip(compressors, payloads, strict=True)
    )
    return [ours.cpu().equal(plain) for ours, plain in zip(found, expected, strict=True)]


def test_payloads_decode_to_the_same_bits_with_tf32_on():
    assert run_ranks(1, decode_under_tf32) == [[True] * 5]
