"""What release 0.3 stored opens whole, and trains on to the weights that the release itself reached."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from hf_muloco import OpenRun
from hf_muloco.hub.models import read_weights
from hf_muloco.store import StoreError
from hf_muloco.store.client import open_store
from tests import tiny
from tests.released import runs

HERE = Path(__file__).parent


@pytest.fixture
def enter(tmp_path, monkeypatch):
    return lambda name: monkeypatch.chdir(shutil.copytree(HERE / name, tmp_path / name))


@pytest.mark.parametrize("path", sorted(HERE.glob("store-*/*-step-*")), ids=lambda path: str(path.relative_to(HERE)))
def test_a_store_gives_the_very_weights_of_each_kept_step(enter, path):
    enter(path.parent.name)
    store, _, step = path.stem.split("-")
    assert tiny.same(read_weights(open_store(store), int(step))[0], load_file(path))


@pytest.mark.parametrize(
    ("fixture", "go_on", "final"),
    [
        ("store-2", runs.plain_loop, "final"),
        ("store-3", runs.site, "final"),
        ("store-4", runs.member, "final"),
        ("store-4", lambda: runs.member("c", store="fork"), "fork-final"),
    ],
)
def test_a_store_is_taken_up_with_its_data_positions_and_then_keeps_earlier_releases_out(enter, fixture, go_on, final):
    enter(fixture)
    torch.testing.assert_close(go_on(), load_file(f"{final}.safetensors"), rtol=0, atol=2e-3)
    assert json.loads(Path("fork" if "fork" in final else "store", "run.json").read_text())["version"] > 4


def test_a_store_keeps_its_orders_and_takes_new_ones(enter):
    enter("store-4")
    status = (run := OpenRun("store")).status()
    kinds = ["pin", "rewind", "amend", "evict", "pause", "unpause"]
    assert ([order["kind"] for order in status["orders"]], status["step"], status["seats"]) == (kinds, 9, 3)
    with pytest.raises(StoreError, match="b is evicted"):
        runs.member("b")
    run.rewind(6)
    assert tiny.same(read_weights(open_store("store"))[0], load_file("store-step-6.safetensors"))


@pytest.mark.parametrize("run", [runs.on_files, runs.on_a_stream, runs.on_a_shuffled_stream])
def test_a_checkpoint_resumes_at_its_data_position(enter, run):
    enter("checkpoint-3")
    found = run(f"{run.__name__}/checkpoint-4")
    torch.testing.assert_close(found, load_file(f"{run.__name__}/final.safetensors"), rtol=0, atol=2e-3)
