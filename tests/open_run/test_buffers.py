"""Buffers belong to a step, as weights do, and BatchNorm works between unlike sites."""

import pytest
import torch
from torch import nn

from hf_muloco import DiLoCo, DiLoCoConfig, OpenRun
from hf_muloco.hub.models import read_weights
from hf_muloco.store.client import open_store
from tests import tiny
from tests.open_run import launches

SETTINGS = {"sync_interval": 10, "max_steps": 200, "outer_learning_rate": 1.0, "outer_momentum": 0.0}


def net():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Linear(16, 2))


def loss_at(model, site, seed, rows=32):
    """The label is in the first feature, and the second site's instrument reads 3 too high."""
    generator = torch.Generator().manual_seed(1000 * site + seed)
    labels = torch.randint(2, (rows,), generator=generator)
    features = 0.3 * torch.randn(rows, 4, generator=generator) + 3 * site
    features[:, 0] += 2 * labels
    return nn.functional.cross_entropy(model(features), labels)


def train(site=None, after_step=lambda diloco, model: None, **settings):
    model = net()
    optimizer = torch.optim.AdamW(model.parameters(), 0.02)
    with DiLoCo(model, optimizer, DiLoCoConfig(**SETTINGS | settings)) as diloco:
        while not diloco.is_finished:
            for worker in diloco.workers_in_turn():
                loss_at(model.train(), worker if site is None else site, diloco.global_step).backward()
                optimizer.step()
                optimizer.zero_grad()
            diloco.step()
            after_step(diloco, model)
    return tiny.weights(model)


def site(store, number):
    pair = {"num_workers": 2, "min_workers": 2, "straggler_patience": 1e6}
    return train(number, run_store=store, worker_name=str(number), own_data=True, **pair)


def worst_loss(weights):
    (model := net()).load_state_dict(weights)
    return max(loss_at(model.eval(), number, 999, 512).item() for number in (0, 1))


def test_a_step_between_two_snapshots_has_its_own_statistics_or_is_refused(tmp_path):
    seen = {}

    def pin(diloco, model):
        if diloco.global_step == 30:
            with diloco.global_weights():
                seen.update(tiny.weights(model))
            OpenRun(tmp_path).pin()

    train(after_step=pin, run_store=tmp_path, compression="rotated", max_steps=50)
    assert seen["1.num_batches_tracked"] == 30 and not (tmp_path / "snapshots/00000003.json").exists()
    store = open_store(str(tmp_path))
    assert tiny.same(read_weights(store, 30)[0], seen)
    (tmp_path / "means/00000003/buffers/0-1.safetensors").unlink()
    with pytest.raises(ValueError, match=r"means/00000003/buffers/0-1\.safetensors is missing"):
        read_weights(store, 30)


def test_unlike_sites_end_with_one_model_that_works_at_both_as_in_a_fixed_run(tmp_path):
    first, second = launches.together((1, site, tmp_path, 0), (1, site, tmp_path, 1))
    assert tiny.same(first, second) and tiny.same(first, read_weights(open_store(str(tmp_path)))[0])
    fixed = train(num_workers=2, own_data=True)
    assert worst_loss(first) < 0.1 and worst_loss(first) == pytest.approx(worst_loss(fixed), rel=0.1)
    # Averaging alone does not do it.
    assert worst_loss(train(num_workers=2, average_buffers=True)) > 0.3


def test_a_fork_has_its_sources_statistics(tmp_path):
    final = train(run_store=tmp_path / "source", max_steps=30)
    OpenRun(tmp_path / "source").fork(tmp_path / "fork")
    assert tiny.same(read_weights(open_store(str(tmp_path / "fork")), None)[0], final)
    assert train(run_store=tmp_path / "fork", max_steps=40)["1.num_batches_tracked"] == 40
