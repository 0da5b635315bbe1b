"""The scripts in `examples` and the guides' code, run as a reader would run them."""

import dataclasses
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

from hf_muloco import DiLoCo, DiLoCoConfig, OpenRun
from hf_muloco.compression import registry
from tests import tiny
from tests.open_run import launches
from tests.open_run.launches import log_of
from tests.ranks import free_port, run_ranks

ROOT = Path(__file__).parents[1]
# Always predicting 0 has a loss of 0.5.
LEARNT = 0.01


def losses_of(folder, *commands):
    """Run the commands side by side. Returns the validation loss that each worker prints, by its number."""
    options = {"cwd": folder, "env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "text": True}
    launched = [
        subprocess.Popen([sys.executable, *map(str, each)], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
        for each in commands
    ]
    try:
        said = "".join(each.communicate(timeout=300)[0] for each in launched)
    finally:
        for each in launched:
            each.terminate()
    assert not any(each.returncode for each in launched), said
    return {int(worker): float(loss) for worker, loss in re.findall(r"Worker (\d).*validation loss ([\d.]+)", said)}


@pytest.mark.parametrize("script", ["plain_loop.py", "with_lightning.py"])
@pytest.mark.slow
def test_an_example_learns_under_torchrun_and_its_workers_end_alike(tmp_path, script):
    torchrun = f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {free_port()}"
    losses = losses_of(tmp_path, [*torchrun.split(), ROOT / "examples" / script])
    assert losses[0] == losses[1] < LEARNT


@pytest.mark.exhaustive
def test_the_plain_loop_shares_an_open_run_when_it_is_started_twice(tmp_path):
    command = [ROOT / "examples/plain_loop.py", "--run_store", "store"]
    losses = losses_of(tmp_path, command, command)
    assert len(set(losses.values())) == 1 and max(losses.values()) < LEARNT
    assert log_of(tmp_path / "store")[-1].step == 500


def test_the_lightning_callback_resumes_mid_round_bit_for_bit(tmp_path):
    example = runpy.run_path(str(ROOT / "examples/with_lightning.py"))

    def fit(name, epochs, checkpoint=None):
        torch.manual_seed(bool(checkpoint))
        module = example["Regression"]()
        callback = example["DiLoCoCallback"](DiLoCoConfig(sync_interval=4, compression="rotated", error_feedback=True))
        quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu", "accumulate_grad_batches": 2}
        trainer = example["lightning"].Trainer(
            max_epochs=epochs, default_root_dir=tmp_path / name, callbacks=[callback], **quiet
        )
        trainer.fit(module, DataLoader(example["examples"](48, seed=1), batch_size=4), ckpt_path=checkpoint)
        assert callback.diloco.global_step == 6 * epochs
        return tiny.weights(module), trainer.checkpoint_callback.best_model_path

    assert tiny.same(fit("resumed", 2, fit("first", 1)[1])[0], fit("whole", 2)[0])


def code_of(guide):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs/guides" / guide).read_text("utf-8"), re.S)


def test_each_extension_in_the_guide_is_short_and_takes_effect(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_factories", {})
    imports, *blocks = code_of("extending.md")

    def run(code):
        names = {"model": tiny.model(), "data": tiny.examples()}
        exec(imports + code, names)
        return tiny.weights(names["trainer"].model)

    assert max(len((imports + each).splitlines()) for each in blocks) < 30
    outer, compressed, scheduled, watched, inner = map(run, blocks)
    assert re.findall(r"Step (\d+): averaged the workers \(0, 1\)", capsys.readouterr().out) == ["5", "10", "15", "20"]
    # The callback changes nothing, so its run is the plain one.
    assert 0 < tiny.relative_gap(compressed, watched) < 0.1
    assert all(tiny.relative_gap(each, watched) > 0.1 for each in (outer, scheduled, inner))


def batches_for(worker, count):
    rows = tiny.examples(64 * count)[worker::count]
    return [{key: each[None] for key, each in row.items()} for row in rows]


def test_the_plain_loop_guide_trains_hosts_workers_and_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loop, _, hosting, save, load = code_of("plain-loop.md")
    names = {"model": tiny.model(), "batches_for": batches_for, "rank": 0}
    exec(loop, names)
    assert names["diloco"].global_step == 64
    exec(hosting, names)
    assert (names["diloco"].global_step, names["diloco"].num_workers) == (60, 4)
    exec(save, names)
    model = tiny.model(seed=1)
    optimizer = names["Muon"](names["route_parameters"](model))
    again = {"model": model, "optimizer": optimizer, "diloco": DiLoCo(model, optimizer, DiLoCoConfig(num_workers=4))}
    exec(load, names | again)
    assert again["diloco"].global_step == 60 and tiny.same(tiny.weights(model), tiny.weights(names["model"]))


def sharded_as_in_the_guide(rank):
    loop, sharding, *_ = code_of("plain-loop.md")
    names = {"model": tiny.model(), "batches_for": batches_for, "device_type": "cpu", "world_size": 4}
    exec(sharding + loop, names)
    return names["diloco"].worker, tiny.weights(names["model"])


def test_the_plain_loop_guide_shards_two_workers():
    workers, weights = zip(*run_ranks(4, sharded_as_in_the_guide), strict=True)
    assert workers == (0, 0, 1, 1) and tiny.same(weights[0], weights[3])
    assert not tiny.same(weights[0], tiny.weights(tiny.model()))


def test_the_plain_loop_example_follows_an_amended_length(tmp_path, monkeypatch):
    script = (ROOT / "examples/plain_loop.py").read_text("utf-8").replace("max_steps=500", "max_steps=50")
    monkeypatch.setattr(sys, "argv", ["plain_loop.py", "--run_store", str(tmp_path)])
    losses = []
    for length in (200, 201):
        exec(script, names := {})
        losses.append(names["batch_loss"](names["model"], 4096, seed=0).item())
        OpenRun(tmp_path).amend(max_steps=length)
    assert names["diloco"].global_step == 200 and losses[1] < losses[0] / 2


def test_the_lightning_example_joins_late_and_hands_in_to_the_end(tmp_path):
    example = runpy.run_path(str(ROOT / "examples/with_lightning.py"))
    config = DiLoCoConfig(run_store=tmp_path / "store", sync_interval=4, max_steps=24)
    for name, steps in {"early": 8, "late": -1}.items():
        callback = example["DiLoCoCallback"](dataclasses.replace(config, worker_name=name))
        quiet = {"logger": False, "enable_progress_bar": False, "accelerator": "cpu", "enable_checkpointing": False}
        trainer = example["lightning"].Trainer(max_steps=steps, max_epochs=9, callbacks=[callback], **quiet)
        trainer.fit(example["Regression"](), DataLoader(example["examples"](48, seed=1), batch_size=4))
    names = [delta.name for entry in launches.log_of(tmp_path / "store") for delta in entry.deltas]
    assert names == ["early"] * 2 + ["late"] * 4
