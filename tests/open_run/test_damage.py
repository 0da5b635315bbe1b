"""Damage is never taken for the end of a run, an order gets past it, and no order makes a store unreadable."""

import json
import shutil

import pytest
import torch

from hf_muloco import OpenRun
from hf_muloco.hub.models import read_weights
from hf_muloco.open_run import snapshots
from hf_muloco.store.client import open_store
from tests import tiny
from tests.diloco import loops
from tests.diloco.test_core import start
from tests.open_run import launches

SETTINGS = {"sync_interval": 1, "max_steps": 14, "compression": "rotated", "worker_timeout": 0.3, "worker_name": "a"}


def train(store, until=14, **settings):
    diloco, model, optimizer = start(run_store=store, **SETTINGS | settings)
    with diloco:
        loops.train(diloco, model, optimizer, until)
    return tiny.weights(model)


def cut(path):
    path.write_bytes(path.read_bytes()[:100])


@pytest.mark.parametrize("harm", [cut, lambda path: path.unlink()], ids=["cut", "gone"])
@pytest.mark.parametrize("numbers", [[4], [4, 5], [6]])
@pytest.mark.slow
def test_an_entry_that_cannot_be_read_is_named_by_all_and_a_rewind_gets_past_it(tmp_path, harm, numbers):
    train(store := tmp_path / "store", until=6)
    for number in numbers:
        harm(store / f"log/{number:08d}.json")
    if numbers == [6] and harm is not cut:
        # Nothing shows that the newest round was ever decided, so it is simply trained again.
        assert read_weights(open_store(str(store)))[1] == 5
        return
    name, run, before = f"log/{numbers[0]:08d}.json", OpenRun(store), sorted(store.glob("log/*"))
    for action in (
        lambda: read_weights(open_store(str(store))),
        lambda: run.fork(tmp_path / "f"),
        lambda: train(store),
    ):
        with pytest.raises(ValueError, match=name):
            action()
    assert sorted(store.glob("log/*")) == before and name in run.status()["alerts"][0]
    run.rewind(0)
    assert tiny.same(train(store), train(tmp_path / "unbroken")) and not run.status()["alerts"]


def test_a_final_snapshot_shows_that_the_last_entry_is_missing(tmp_path):
    train(tmp_path)
    (tmp_path / "log/00000014.json").unlink()
    with pytest.raises(ValueError, match=r"log/00000014\.json is missing"):
        read_weights(open_store(str(tmp_path)))
    with pytest.raises(ValueError, match=r"log/00000014\.json is damaged or missing"):
        OpenRun(tmp_path).amend(max_steps=20)


def test_entries_do_not_grow_with_the_pins_and_every_pin_stays(tmp_path):
    train(tmp_path, 70, max_steps=70, snapshot_steps=1, pause_on_divergence=False)
    sizes = [path.stat().st_size for path in sorted(tmp_path.glob("log/*.json"))]
    assert max(sizes[46:]) < 1.1 * max(sizes[:46])
    assert [point.step for point in launches.log_of(tmp_path)[-1].pinned] == list(range(1, 71))
    unbroken = train(tmp_path / "short", 3, max_steps=70)
    assert tiny.same(read_weights(open_store(str(tmp_path)), 3)[0], unbroken)


@pytest.mark.parametrize("wanted", [{"steps": [], "abandoned": True}, {"steps": [14], "abandoned": False}])
def test_a_release_that_was_killed_before_its_deletions_is_repeated(tmp_path, monkeypatch, wanted):
    def release(name):
        OpenRun(tmp_path / name).release(*wanted["steps"], abandoned=wanted["abandoned"])
        return OpenRun(tmp_path / name).status()["stored_bytes"]

    train(tmp_path / "killed")
    OpenRun(tmp_path / "killed").rewind(0)
    before = OpenRun(shutil.copytree(tmp_path / "killed", tmp_path / "whole")).status()["stored_bytes"]
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(snapshots, "prune_snapshots", lambda *_: 1 / 0)
        release("killed")
    assert release("killed") == release("whole") < before


def test_a_rewind_that_undoes_another_names_the_settings_that_come_back(tmp_path):
    train(tmp_path, 4, max_steps=4)
    (run := OpenRun(tmp_path)).amend(max_steps=8, outer_momentum=0.1)
    train(tmp_path, 8, max_steps=4)
    assert "outer_momentum goes back from 0.1 to 0.7" in run.rewind(4)
    said = run.rewind(8)
    assert "outer_momentum goes back from 0.7 to 0.1" in said and "max_steps goes back from 4 to 8" in said


def test_too_many_seats_and_a_record_that_no_reader_would_take_are_refused_with_nothing_written(tmp_path):
    train(tmp_path, 2)
    before = launches.contents(tmp_path)
    with pytest.raises(ValueError, match="at most 4,096"):
        OpenRun(tmp_path).amend(num_workers=10**9)
    with pytest.raises(ValueError, match="It is not written"):
        open_store(str(tmp_path)).put_json("log/00000003.json", {"text": "x" * 2**24})
    assert launches.contents(tmp_path) == before


def test_a_replay_that_leads_to_other_weights_than_the_workers_had_is_refused(tmp_path):
    train(tmp_path, 6)
    store = open_store(str(tmp_path))
    run = store.get_json("run.json")
    run["settings"]["outer_learning_rate"] = 0.5
    store.put_json("run.json", json.loads(json.dumps(run)), overwrite=True)
    with pytest.raises(ValueError, match=r"not those that the workers had before log/00000002\.json"):
        read_weights(store)


@pytest.mark.parametrize("change", [torch.neg, lambda weight: weight.flip(1), lambda weight: weight.flip(0)])
def test_a_frozen_tensor_with_other_signs_or_another_order_is_another_model(tmp_path, change):
    models = [loops.net(), loops.net()]
    models[1][0].weight.data = change(models[1][0].weight.data).contiguous()
    for model in models:
        model[0].requires_grad_(False)
    start(models[0], run_store=tmp_path, **SETTINGS)[0].close()
    with pytest.raises(ValueError, match="the digest of the frozen weights"):
        start(models[1], run_store=tmp_path, **SETTINGS)


@pytest.mark.parametrize("harm", [cut, lambda path: path.unlink()], ids=["cut", "gone"])
def test_the_best_weights_are_not_guessed_from_an_older_ranking(tmp_path, harm):
    best = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 3, "save_steps": 3, "max_steps": 6}
    best |= {"own_data": True, "load_best_model_at_end": True, "eval_data": tiny.examples(4)}
    launches.worker(tmp_path, "a", **best).train()
    harm(tmp_path / "store/evaluations/00000002/ranking.json")
    with pytest.raises(ValueError, match=r"00000002/ranking\.json"):
        read_weights(open_store(str(tmp_path / "store")))
    assert read_weights(open_store(str(tmp_path / "store")), 6)[1] == 6
