"""New runs that begin from a store or from a checkpoint."""

import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from hf_muloco import OpenRun
from hf_muloco.cli.main import main
from hf_muloco.open_run.fork import read_state
from hf_muloco.store import StoreError
from hf_muloco.store.client import Store, open_store
from tests import sites, tiny
from tests.open_run import launches
from tests.open_run.test_orders import ALONE, order_in, stop_at, trained
from tests.ranks import run_ranks

NUMBERED = sites.rows("clinic", 60)
FIXTURES = Path(__file__).parents[1] / "checkpoint"


def is_same_state(first, second):
    first, second = (read_state(open_store(str(each[0])), *each[1:]) for each in (first, second))
    return tiny.same(first.weights, second.weights) and tiny.same(first.momentum, second.momentum)


def rows_trained(folder, name="a", resume=None, callbacks=(), **settings):
    trainer = launches.worker(folder, name, callbacks=list(callbacks), **{"data": NUMBERED} | settings)
    seen = sites.recording(trainer)
    trainer.train(resume)
    return [number for batch in seen for number in batch]


def test_a_fork_through_another_store_and_back_goes_on_as_its_source_does(tmp_path, address):
    settings, source = {"max_steps": 9, "compression": "rotated"}, OpenRun(tmp_path / "source/store")
    amend = order_in(2, lambda: source.amend(max_steps=15, outer_momentum=0.2, sync_interval=2))
    trained(tmp_path / "source", amend, stop_at(7), **settings)
    assert "begins at step 7" in source.fork(address)
    assert is_same_state([address], [source.address])
    OpenRun(address).pin()
    assert main(["fork", address, str(tmp_path / "back/store")]) == 0
    going_on, forked = (trained(tmp_path / each, name="b", **settings) for each in ("source", "back"))
    assert tiny.same(going_on, forked)
    ends = [OpenRun(tmp_path / each / "store").status() for each in ("source", "back")]
    assert ends[0]["tokens"] == ends[1]["tokens"] and ends[1]["step"] == 15


def test_a_fork_of_a_kept_step_may_change_all_but_the_model_and_its_data_goes_on(tmp_path):
    source = OpenRun(tmp_path / "source/store")
    before = rows_trained(tmp_path / "source", max_steps=12, snapshot_steps=6, **ALONE)[:12]
    source.fork(tmp_path / "store", step=6)
    assert is_same_state([tmp_path / "store"], [source.address, 6])
    untouched = launches.contents(tmp_path / "store")
    for wrong, said in [
        ({"net": tiny.model(hidden_size=32)}, "A fork keeps the model"),
        ({"max_steps": 5}, "beyond max_steps=5"),
    ]:
        with pytest.raises(StoreError, match=said):
            rows_trained(tmp_path, **wrong)
        assert launches.contents(tmp_path / "store") == untouched
    other = {"num_workers": 2, "sync_interval": 4, "compression": "topk", "method": "diloco", "max_steps": 12}
    after = rows_trained(tmp_path, **other)
    assert [each.step for each in launches.log_of(tmp_path / "store")] == [6, 8, 12]
    assert before == list(range(12)) and after == list(range(12, 36, 2))


def test_a_fork_with_other_data_reads_it_from_the_top_and_says_so(tmp_path):
    rows_trained(tmp_path / "source", max_steps=6, **ALONE)
    OpenRun(tmp_path / "source/store").fork(tmp_path / "store")
    assert rows_trained(tmp_path, data=sites.rows("lab", 60), max_steps=9, **ALONE) == list(range(6))
    assert "starts at the top" in OpenRun(tmp_path / "store").status()["orders"][0]["text"]


def _fixed(rank, folder):
    tiny.trainer(folder, data=NUMBERED, num_workers=1, max_steps=6, save_strategy="steps", save_steps=6).train()


def _seat(folder, name, checkpoint, seats):
    return rows_trained(folder, name, checkpoint, num_workers=seats, min_workers=seats, max_steps=9)


@pytest.mark.parametrize("seats", [2, 3])
def test_workers_that_name_a_sharded_fixed_runs_checkpoint_fork_it_once_and_repeat_no_row(tmp_path, seats):
    run_ranks(2, _fixed, tmp_path / "fixed")
    checkpoint = tmp_path / "fixed/checkpoint-6"
    seen = launches.together(*((1, _seat, tmp_path, f"w{n}", checkpoint, seats) for n in range(seats)))
    counts = Counter(number for own in seen for number in own)
    assert min(counts) == 24 and set(counts.values()) == {1} and counts.total() == 6 * seats
    assert seats == 3 or sorted(counts) == list(range(24, 36))
    start = read_state(open_store(str(tmp_path / "store")), 6)
    shards = [load_file(path) for path in sorted(checkpoint.glob("state/outer-*"))]
    assert tiny.same(start.weights, tiny.load_weights(checkpoint)) and len(shards) == 2
    assert tiny.same(start.momentum, {n: torch.cat([each[f"momentum/{n}"] for each in shards]) for n in start.weights})
    # A restart under the same script rejoins, with the checkpoint at hand or without.
    assert _seat(tmp_path, "w0", checkpoint, seats) == _seat(tmp_path, "w0", tmp_path / "elsewhere", seats) == []


def test_a_workers_checkpoint_cannot_replace_its_runs_weights_but_can_be_forked(tmp_path):
    settings = {"max_steps": 12, "save_strategy": "steps", "save_steps": 6, **ALONE}
    rows_trained(tmp_path, **settings)
    checkpoint = tmp_path / "a/checkpoint-6"
    with pytest.raises(StoreError, match=r"hf-muloco rewind \S+ 6`.*empty run_store"):
        rows_trained(tmp_path, resume=checkpoint, **settings)
    assert rows_trained(tmp_path / "new", resume=checkpoint, **settings) == list(range(12, 24))


@pytest.mark.parametrize("fixture", ["format-1", "format-2"])
def test_a_released_checkpoint_is_forked_and_exported_before_any_worker_has_come(tmp_path, fixture, capsys):
    checkpoint = shutil.copytree(FIXTURES / fixture / "checkpoint-4", tmp_path / "checkpoint-4")
    assert main(["fork", str(checkpoint), str(tmp_path / "store")]) == 0
    assert main(["export", str(tmp_path / "store"), str(tmp_path / "of store")]) == 0
    assert main(["export", str(checkpoint), str(tmp_path / "of checkpoint")]) == 0
    assert tiny.same(*(load_file(tmp_path / each / "model.safetensors") for each in ("of store", "of checkpoint")))
    assert any(each.any() for each in read_state(open_store(str(tmp_path / "store"))).momentum.values())
    assert main(["amend", str(tmp_path / "store"), "--max_steps", "9"]) == 1
    assert "Its first worker gives its settings" in capsys.readouterr().err


def test_frozen_weights_must_be_the_checkpoints(tmp_path):
    def net(seed):
        made = tiny.model(seed)
        made.lm_head.requires_grad_(False)
        return made

    tiny.trainer(tmp_path / "fixed", net=net(0), max_steps=3, save_strategy="steps", save_steps=3).train()
    with pytest.raises(StoreError, match="the digest of the frozen weights"):
        launches.worker(tmp_path, "a", net=net(1)).train(tmp_path / "fixed/checkpoint-3")
    launches.worker(tmp_path, "a", net=net(0)).train(tmp_path / "fixed/checkpoint-3")
    assert OpenRun(tmp_path / "store").status()["state"] == "finished"


def test_a_fork_that_is_refused_killed_or_raced_leaves_one_whole_run_or_none(tmp_path, monkeypatch):
    trained(tmp_path, max_steps=12, snapshot_steps=6)
    source, target = OpenRun(tmp_path / "store"), tmp_path / "target"
    for wrong, step, said in [
        (source, 5, "has not kept step 5"),
        (OpenRun(tmp_path / "a"), None, "no open run's store"),
    ]:
        with pytest.raises(ValueError, match=said):
            wrong.fork(target, step=step)
    assert "dry run" in source.fork(target, dry_run=True) and not target.exists()
    with pytest.raises(StoreError, match="is not empty"):
        source.fork(source.address)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Store, "put_json", lambda *_: 1 / 0)
        source.fork(target)
    with ThreadPoolExecutor(2) as pool:
        tries = {step: pool.submit(source.fork, target, step=step) for step in (6, 12)}
    (winner,) = (step for step, each in tries.items() if each.exception() is None)
    assert is_same_state([target], [source.address, winner])


@pytest.mark.parametrize(("name", "first_row"), [("a", 12), ("b", 0)])
def test_a_site_goes_on_in_its_own_data_in_a_fork_and_another_site_starts_at_the_top(tmp_path, name, first_row):
    rows_trained(tmp_path / "source", max_steps=6, own_data=True, **ALONE)
    OpenRun(tmp_path / "source/store").fork(tmp_path / "store")
    assert rows_trained(tmp_path, name, max_steps=9, own_data=True, **ALONE) == list(range(first_row, first_row + 6))


def test_a_fork_of_a_fixed_run_of_sites_has_its_weights_and_reads_from_the_top(tmp_path):
    settings = {"own_data": True, "save_strategy": "steps", "save_steps": 6, **ALONE}
    weights = tiny.trained(tmp_path / "fixed", data=NUMBERED, max_steps=6, **settings)
    assert main(["fork", str(tmp_path / "fixed/checkpoint-6"), str(tmp_path / "store")]) == 0
    assert tiny.same(read_state(open_store(str(tmp_path / "store"))).weights, weights)
    assert rows_trained(tmp_path, max_steps=9, **settings) == list(range(6))
