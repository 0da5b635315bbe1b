"""What cannot take part is refused by name, before anything is written."""

import json
import threading
import time

import pytest

from hf_muloco.data import train_tokenizer
from hf_muloco.open_run.heartbeat import OwnSeat
from hf_muloco.store import StoreError
from hf_muloco.store.bucket import Folder
from hf_muloco.store.client import open_store
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from tests import tiny
from tests.open_run import launches


def materials(seed=0, frozen_seed=0):
    net = tiny.model(vocab_size=300)
    net.model.embed_tokens.weight.data = tiny.model(frozen_seed, vocab_size=300).model.embed_tokens.weight.data
    net.model.embed_tokens.weight.requires_grad_(False)
    return {"net": net, "extras": {"processing_class": train_tokenizer(tiny.sentences(50, seed), 280)}}


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    folder = tmp_path_factory.mktemp("begun")
    with pytest.raises(tiny.Interrupted):
        launches.worker(folder, "a", callbacks=[tiny.interrupt_at(5)], **materials()).train()
    return folder / "store"


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (lambda: {"sync_interval": 4}, "sync_interval is 4 here and 3 in the run"),
        (lambda: {"num_workers": 3}, "num_workers is 3 here and 2"),
        (lambda: {"compression": "rotated"}, "compression is 'rotated' here"),
        (lambda: {"outer_momentum": 0.1}, "outer_momentum is 0.1 here"),
        (lambda: {"max_steps": 9}, "max_steps is 9 here"),
        (lambda: {"seed": 1}, "seed is 1 here"),
        (lambda: {"net": tiny.model(vocab_size=300, intermediate_size=40)}, "the shape of model.embed_tokens.weight"),
        (lambda: materials(frozen_seed=1), "the digest of the frozen weights"),
        (lambda: materials(seed=1), "tokenizer is"),
        (lambda: {"data": tiny.examples(seed=2)}, "the first examples is"),
        (lambda: {"data": tiny.examples(100)}, "dataset is '100 examples' here"),
        (lambda: {"train_sampling_strategy": "random"}, "the order of the examples"),
    ],
)
@pytest.mark.slow
def test_another_model_tokenizer_data_or_setting_is_refused_by_name(tmp_path, begun, changes, said):
    before = launches.contents(begun)
    with pytest.raises(StoreError, match=said):
        launches.worker(tmp_path, "b", str(begun), **materials() | changes()).train()
    assert launches.contents(begun) == before


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda run: json.dumps(run | {"version": 6}), "has format 6, and this release reads up to 5"),
        (lambda run: json.dumps(run | {"pretrained": True}), "run.json does not match its checksum"),
        (lambda run: json.dumps({"name": "someone else's"}), "does not describe an open run"),
        (lambda run: "[" * 10**6, "not a JSON object"),
        (lambda run: " " * 2**25, "and may have"),
    ],
)
@pytest.mark.slow
def test_a_newer_format_or_a_damaged_description_is_refused(tmp_path, begun, edit, said):
    (tmp_path / "store").mkdir()
    (tmp_path / "store/run.json").write_text(edit(json.loads((begun / "run.json").read_text())))
    with pytest.raises(StoreError, match=said):
        launches.worker(tmp_path, "b").train()
    assert len(launches.contents(tmp_path / "store")) == 1


def test_a_folder_with_the_users_own_files_is_not_pruned_and_another_runs_checkpoints_are_kept(tmp_path):
    (tmp_path / "store/weights").mkdir(parents=True)
    (tmp_path / "store/weights/00000000.pt").write_text("precious")
    with pytest.raises(StoreError, match="has files in weights/"):
        launches.worker(tmp_path, "a").train()
    tiny.trained(tmp_path / "b", save_strategy="steps", save_steps=4)
    with pytest.raises(StoreError, match="holds checkpoints of another run"):
        launches.worker(tmp_path, "b", str(tmp_path / "empty")).train()


def test_a_full_run_is_refused_but_a_silent_seat_is_taken_and_its_holder_is_fenced_off(tmp_path):
    def seat(name):
        own = OwnSeat(open_store(str(tmp_path), create=True), 1, 0.6, name, 1)
        own.set_clock(own.store.probe())
        return own

    def send_heartbeat():
        while not stop.is_set():
            holder.send_heartbeat(away=False)
            time.sleep(0.01)

    holder, newcomer, stop = seat("a"), seat("b"), threading.Event()
    holder.take()
    holder.send_heartbeat(away=False)
    (thread := threading.Thread(target=send_heartbeat)).start()
    try:
        with pytest.raises(StoreError, match=r"is full: its 1 seat\(s\) are held by a"):
            newcomer.take()
    finally:
        stop.set(), thread.join()
    newcomer.take()
    assert newcomer.held == (0, 2) and not holder.holds(holder.view())
    (again := seat("b")).take()
    with pytest.raises(StoreError, match="Another worker named 'b' has taken this one's seat"):
        newcomer.take()
    assert again.held == (0, 3)


def test_a_store_that_ignores_create_if_absent_is_refused(tmp_path, monkeypatch):
    put = Folder.put
    monkeypatch.setattr(Folder, "put", lambda folder, key, content, overwrite: put(folder, key, content, True))
    with pytest.raises(StoreError, match="honours create-if-absent"):
        launches.worker(tmp_path, "a").train()
    assert not launches.contents(tmp_path / "store")


def test_bad_data_begins_no_run(tmp_path):
    with pytest.raises(ValueError, match="no batch"):
        launches.worker(tmp_path, "a", data=tiny.Stream([])).train()
    assert not launches.contents(tmp_path / "store")


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"run_store": "ftp://host/run"}, "starts with s3://, gs://, az:// or hf://buckets/"),
        ({"run_store": "hf://owner/model"}, "or hf://buckets/"),
        ({"run_store": "s3://key:hunter2@bucket/run"}, "may not hold keys"),
        ({"run_store": "az://box/run?sig=hunter2"}, "may not hold keys"),
        ({"run_store": ""}, "must be a folder or a bucket"),
        ({"run_store": None, "min_workers": 2}, "min_workers applies to an open run"),
        ({"min_workers": 3}, "more than the num_workers=2 seats"),
        ({"worker_timeout": 0}, "worker_timeout=0"),
        ({"straggler_patience": float("nan")}, "straggler_patience=nan"),
        ({"worker_name": " \n"}, "worker_name must be"),
        ({"max_steps": -1}, "needs max_steps"),
        ({"save_strategy": "epoch"}, "no epochs to count"),
        ({"method": "muon"}, "run_store='store' applies to the outer step"),
        ({"load_best_model_at_end": True}, "load_best_model_at_end in an open run"),
        ({"hub_strategy": "checkpoint"}, "the store is what resumes it"),
        ({"push_to_hub": True}, "Set hub_model_id"),
    ],
)
def test_bad_arguments_are_refused_when_they_are_made(tmp_path, settings, said):
    with pytest.raises(ValueError, match=said) as caught:
        MuLoCoTrainingArguments(tmp_path, **{"run_store": "store", "num_workers": 2, "max_steps": 4} | settings)
    assert "hunter2" not in str(caught.value)


def test_a_file_is_no_store(tmp_path):
    (tmp_path / "store").write_text("")
    with pytest.raises(StoreError, match="is not a folder"):
        launches.worker(tmp_path, "a").train()
