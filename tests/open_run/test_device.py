"""An open run on the stand-in device of `tests/device.py`, followed by a worker on the CPU."""

import importlib

import pytest

from tests import tiny
from tests.open_run import launches

SETTINGS = {"compression": "rotated", "error_feedback": True, "dataloader_pin_memory": False, "sync_delay": 1}


def train(folder, name, offload):
    waits, device = {}, importlib.import_module("tests.device") if name == "device" else None

    def count(state, **_):
        waits[state.global_step] = sum(n for module, n in device.waits.items() if module.startswith("hf_muloco"))

    callbacks = [tiny.At("on_step_end", count)] if device else []
    net = tiny.model(num_hidden_layers=4)
    trainer = launches.worker(
        folder, name, net=net, callbacks=callbacks, min_workers=2, offload_outer_state=offload, **SETTINGS
    )
    with launches.warnings() as said:
        trainer.train()
    return {key: each.cpu() for key, each in tiny.weights(net).items()}, waits, " ".join(said), net.device.type


@pytest.mark.parametrize("offload", [False, True])
def test_workers_on_two_kinds_of_device_agree_and_none_waits_for_each_tensor(tmp_path, offload):
    (weights, waits, said, kind), (on_cpu, *_) = launches.together(
        *((1, train, tmp_path, name, offload) for name in ("device", "cpu"))
    )
    assert kind == "second" and tiny.same(weights, on_cpu) and "reloads" not in said
    # One whole round, with its three inner steps.
    assert 0 < waits[5] - waits[2] <= 40 < len(weights)
