"""`format-1` is a store that its release wrote, stopped in mid-run. It is never written again."""

import json
import shutil
import zlib
from pathlib import Path

import torch
from safetensors.torch import load_file

from hf_muloco.hub.models import read_weights
from hf_muloco.open_run import log as history
from hf_muloco.open_run.status import Status
from hf_muloco.store.client import open_store
from tests import tiny
from tests.open_run import launches

FIXTURE = Path(__file__).with_name("format-1")
SETTINGS = {"compression": "rotated", "num_fragments": 3, "max_steps": 9, "eval_strategy": "steps", "eval_steps": 2}


def worker(folder, name, **more):
    net = tiny.model(num_hidden_layers=1, hidden_size=8, intermediate_size=12)
    rows = [
        {key: (torch.arange(8) * (row + 1)) % tiny.VOCABULARY for key in ("input_ids", "labels")} for row in range(64)
    ]
    return launches.worker(folder, name, net=net, data=rows, eval_data=rows[:2], **SETTINGS | more)


def test_a_released_store_gives_its_weights_and_its_history(tmp_path):
    store = open_store(str(shutil.copytree(FIXTURE / "store", tmp_path / "store")))
    weights, step = read_weights(store)
    assert step == 5 and tiny.same(weights, load_file(FIXTURE / "weights.safetensors"))
    assert [each.step for each in history.read_evaluations(store)] == [2, 4]
    assert [each["name"] for each in Status(store).read()["workers"]] == ["a", "b"]


def test_a_released_store_is_taken_up_where_it_stopped(tmp_path):
    shutil.copytree(FIXTURE / "store", tmp_path / "store")
    worker(tmp_path, "b").train()
    log = launches.log_of(tmp_path / "store")
    assert [each.step for each in log] == [*range(1, 10), 9, 9]
    assert [(place.seat, place.position["taken"]) for place in log[8].places.values()] == [(0, 10), (1, 18)]


def test_the_checksums_are_as_the_manual_says():
    key = "log/00000001.json"
    content = json.loads((FIXTURE / "store" / key).read_text())
    given = content.pop("checksum")
    assert given == zlib.crc32((key + json.dumps(content, separators=(",", ":"))).encode())
    key = "means/00000001/0/0.safetensors"
    tensors = load_file(FIXTURE / "store" / key)
    assert (
        content["means"][0]
        == tensors["checksum"].item()
        == zlib.crc32(key.encode() + tensors["payload"].numpy().tobytes())
    )
