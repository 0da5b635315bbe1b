"""Whole runs in one process, against the plain reference and the stock `Trainer`."""

import functools

import pytest
import torch

from hf_muloco.cli.main import main
from tests import reference, tiny
from tests.gpu.device import DEVICE, error, on_host
from tests.open_run.test_parity import fragments
from tests.ranks import run_ranks
from tests.sizes import exhaustive

LINEAR = functools.partial(reference.linear_rows, bits=8)
STREAMING = {"sync_interval": 4, "num_fragments": 2, "sync_delay": 1}
#: The trainer's settings, and the reference's.
HOSTED = {
    "plain": ({}, {}),
    "fragments, delay, offloading": (
        STREAMING | {"offload_outer_state": True},
        {"interval": 4, "fragments": fragments(2), "delay": 1},
    ),
    "8 bits, feedback, offloading": (
        {"compression": "linear", "compression_bits": 8, "error_feedback": True, "offload_outer_state": True},
        {"first": LINEAR, "second": LINEAR, "beta": 0.9},
    ),
}


@pytest.mark.parametrize("case", HOSTED)
@pytest.mark.slow
def test_hosted_workers(note, tmp_path, case):
    ours, plain = HOSTED[case]
    trainer = tiny.trainer(tmp_path, num_workers=3, muon_dtype="float32", **ours)
    trainer.train()
    expected = reference.train(tiny.model(), tiny.examples(), "muloco", 2, num_workers=3, **plain)
    gap = tiny.relative_gap(on_host(tiny.weights(trainer.model)), expected)
    note(f"off by {gap:.1e} of the way")
    assert trainer.model.device.type == DEVICE.type and gap < 0.01


def wide_model():
    """Large enough for the kernels of real runs. A CPU has none of them."""
    width = 384 if DEVICE.type != "cpu" else 32
    return tiny.model(
        hidden_size=width,
        intermediate_size=2 * width,
        head_dim=width // 3 if width > 32 else 16,
        num_attention_heads=3,
        max_position_embeddings=512,
    )


def packed_rows(count=64, length=512):
    generator, places = torch.Generator().manual_seed(0), torch.arange(length)
    # Each token tells much about the next, so that there is something to learn.
    ids = torch.randint(1, 4, (count, length), generator=generator).cumsum(1) % tiny.VOCABULARY
    starts = torch.rand(count, length, generator=generator) < 1 / 300
    positions = places - (places * starts).cummax(1).values
    columns = {"input_ids": ids, "position_ids": positions, "labels": ids.masked_fill(starts, -100)}
    return [{name: each[row] for name, each in columns.items()} for row in range(count)]


COMPRESSED = {"compression": "rotated", "compression_bits": 2, "error_feedback": True, "error_feedback_stages": 2}


def whole_and_resumed(rank, folder, settings):
    """Flash attention adds up its gradients in any order, unless `full_determinism` is set."""
    settings = settings | {"bf16": True, "full_determinism": True, "save_strategy": "steps", "save_steps": 4}
    whole = tiny.trained(folder / "whole", net=wide_model(), data=packed_rows(), **settings)
    checkpoint = folder / "whole" / "checkpoint-4"
    resumed = tiny.trained(folder / "resumed", checkpoint, net=wide_model(), data=packed_rows(), **settings)
    return on_host(whole), on_host(resumed)


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param(STREAMING | COMPRESSED | {"offload_outer_state": True}, id="2 bits, streamed, offloaded"),
        pytest.param({"torch_compile": True}, id="compiled", marks=pytest.mark.exhaustive),
    ],
)
def test_a_resume_in_bf16_is_exact(tmp_path, settings):
    # In a process of its own, since `full_determinism` shrinks cuBLAS's workspace, which cannot be undone.
    ((whole, resumed),) = run_ranks(1, whole_and_resumed, tmp_path, settings, timeout=400)
    assert tiny.same(resumed, whole)
    assert 0 < error(whole.values(), tiny.weights(wide_model()).values()) < 1


@pytest.mark.exhaustive
def test_a_run_in_bf16_learns_as_on_the_cpu_in_fp32(note, tmp_path):
    losses = []
    for settings in ({"use_cpu": True}, {"bf16": True}, {"bf16": True, "torch_compile": True}):
        rows = packed_rows(length=256)
        trainer = tiny.trainer(tmp_path, wide_model(), rows[8:], eval_data=rows[:8], max_steps=12, **settings)
        before = trainer.evaluate()["eval_loss"]
        trainer.train()
        losses.append(trainer.evaluate()["eval_loss"])
    note("from {:.2f} to {:.3f} on the CPU, {:.3f} eager, {:.3f} compiled".format(before, *losses))
    assert losses[0] < 0.9 * before and losses[1:] == pytest.approx([losses[0]] * 2, rel=0.02)


@pytest.mark.parametrize(
    "flags", [exhaustive(""), exhaustive("--bf16 true --torch_compile true --compression rotated")]
)
def test_the_doctor(tmp_path, capsys, flags):
    assert main(["doctor", "--output_dir", str(tmp_path), *flags.split()]) == 0
    assert f"on {DEVICE.type}" in capsys.readouterr().out
