"""Whole runs on the stand-in device of `tests/device.py`, against the same runs on the CPU."""

import importlib

import pytest
import torch
from safetensors.torch import load_file

from tests import tiny, zoo
from tests.ranks import run_ranks
from tests.sizes import exhaustive

OFFLOADED = {"offload_outer_state": True, "error_feedback": True}
# With the launches that one outer step may take, for two hosted workers and the tiny model's tensors.
SETUPS = {
    "fp32": ({}, 60),
    "bf16": ({"compression": "bf16", "bf16": True}, 110),
    "linear, offloaded": ({"compression": "linear", **OFFLOADED}, 600),
    "statistical": ({"compression": "statistical"}, 730),
    "rotated, offloaded, delayed": ({"compression": "rotated", "sync_delay": 1, **OFFLOADED}, 480),
    "topk": ({"compression": "topk", "error_feedback": True}, 1000),
    "sparse": ({"compression": "sparse", "error_feedback": True}, 1400),
    "two stages, offloaded": (
        {"compression": "rotated", "compression_rescale": True, "error_feedback_stages": 2, **OFFLOADED},
        800,
    ),
    "packed": ({}, 60),
    "llama": ({"method": "diloco"}, 60),
}
#: A worker's gradient norm goes to the host, and the flags that travel with it come from there.
WAITS_IN_AN_INNER_STEP = 2
#: Whatever the number of tensors.
WAITS_IN_AN_OUTER_STEP = 12


def run(folder, name, resume=None, callbacks=None):
    net = (
        zoo.model("llama", num_hidden_layers=1, vocab_size=tiny.VOCABULARY)
        if name == "llama"
        else tiny.model(num_hidden_layers=1)
    )
    settings = {"max_steps": 7, "save_strategy": "steps", "save_steps": 4, "dataloader_pin_memory": False}
    positions = {"position_ids": torch.arange(tiny.LENGTH) % 5} if name == "packed" else {}
    data, held_out = ([row | positions for row in tiny.examples(count)] for count in (256, 8))
    trainer = tiny.trainer(folder, net, data, callbacks, held_out, **settings, **SETUPS[name][0])
    trainer.train(resume)
    trainer.save_model()
    return load_file(folder / "model.safetensors"), trainer.evaluate()["eval_loss"], next(net.parameters()).device.type


def on_the_cpu(rank, folder, name):
    return run(folder / "cpu", name)


def on_the_device(rank, folder, name):
    device, counts = importlib.import_module("tests.device"), {}
    with pytest.raises(RuntimeError, match="and on the CPU"):
        torch.ones(2, device=device.DEVICE) + torch.ones(2)

    def count(state, **_):
        waits = sum(number for module, number in device.waits.items() if module.startswith("hf_muloco"))
        counts[state.global_step] = torch.tensor([waits, sum(stream.launches for stream in device.streams)])

    whole = run(folder / "whole", name, callbacks=[tiny.At("on_step_end", count)])
    resumed = run(folder / "resumed", name, resume=folder / "whole" / "checkpoint-4")
    inner = counts[2] - counts[1]
    # Steps 5 to 7 hold one outer step, whether it lands at once or a step later. Step 4's checkpoint is left out.
    outer = counts[7] - counts[5] - 2 * inner
    costs = {"inner": inner.tolist(), "outer": outer.tolist(), "aside": [each.launches for each in device.streams[1:]]}
    return whole, resumed, costs


RARER = ("fp32", "linear, offloaded", "statistical", "topk")


@pytest.fixture(scope="module", params=[exhaustive(name) if name in RARER else name for name in SETUPS])
def runs(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("device")
    (cpu,), (device,) = (run_ranks(1, each, folder, request.param) for each in (on_the_cpu, on_the_device))
    return SETUPS[request.param], cpu, *device


@pytest.mark.slow
def test_a_run_ends_as_on_the_cpu_and_resumes_exactly(runs):
    (settings, _), (cpu_weights, cpu_loss, _), (weights, loss, kind), (resumed, _, _), _ = runs
    # Another attention kernel rounds differently, which can move a quantiser's code by one.
    tolerance = 1e-5 if settings.get("compression", "topk") == "topk" else 5e-3
    assert kind == "second"
    assert loss == pytest.approx(cpu_loss, rel=tolerance)
    assert tiny.relative_gap(weights, cpu_weights, start=dict.fromkeys(weights, 0)) < tolerance
    assert tiny.same(resumed, weights)


@pytest.mark.slow
def test_waits_and_launches_keep_to_their_budgets(runs):
    (settings, launches), *_, costs = runs
    assert 0 < costs["inner"][0] <= WAITS_IN_AN_INNER_STEP * tiny.DEFAULTS["num_workers"]
    assert 0 < costs["outer"][0] <= WAITS_IN_AN_OUTER_STEP
    assert 0 < costs["outer"][1] <= launches
    assert [count > 0 for count in costs["aside"]] == [True] * ("sync_delay" in settings)
