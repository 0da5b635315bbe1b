"""What `save_pseudogradients_every` writes."""

import json
from pathlib import Path

import datasets
import pytest
import torch
from huggingface_hub import DatasetCard

from hf_muloco.analysis import Pseudogradients, analyze_runs
from hf_muloco.hub.artifacts import open_pseudogradients
from hf_muloco.trainer.recording import estimate_bytes
from tests import reference, tiny
from tests.fake_hub import TOKEN
from tests.ranks import run_ranks

NAME = "model.layers.1.mlp.up_proj.weight"
RECORDING = {"save_pseudogradients_every": 1, "pseudogradient_steps": ["*.layers.1.*"]}
FIXTURE = Path(__file__).parent / "format-1"


def test_the_files_hold_the_weights_that_a_callback_saw(tmp_path):
    seen = []
    look = tiny.At("on_optimizer_step", lambda model, **_: seen.append(model.get_parameter(NAME).detach().clone()))
    tiny.trained(tmp_path, callbacks=[look], compression="linear", **RECORDING)
    saved, start = Pseudogradients.from_folder(tmp_path), tiny.weights(tiny.model())[NAME]
    # Worker 1 takes each step before worker 0.
    paths = {1: [start, *seen[0:6:2]], 0: [start, *seen[1:6:2]]}
    for worker, path in paths.items():
        assert torch.equal(saved.read(1, "delta", worker, NAME, 3), start - path[3])
        assert all(torch.equal(saved.read(1, "step", worker, NAME, n), path[n - 1] - path[n]) for n in (1, 2, 3))
    sent = sum(reference.linear_rows(start - path[3], 4) for path in paths.values()) / 2
    torch.testing.assert_close(saved.read(1, "mean", -1, NAME, 3), reference.linear_rows(sent, 4))
    assert saved.rounds == [1, 2, 3] and saved.steps(3, "delta", 0, NAME) == [7]


def record(rank, folder, settings):
    plain = tiny.trained(folder / "plain", **settings)
    saving = settings | RECORDING | {"save_strategy": "steps", "save_steps": 4}
    with pytest.raises(tiny.Interrupted):
        tiny.trained(folder / "run", callbacks=[tiny.interrupt_at(8)], **saving)
    return tiny.same(plain, tiny.trained(folder / "run", True, **saving))


@pytest.mark.parametrize(
    "settings",
    [{"compression": "rotated", "error_feedback": True}, {"num_fragments": 3, "method": "diloco", "num_replicas": 2}],
)
@pytest.mark.slow
def test_a_sharded_resumed_run_is_unchanged_and_its_files_obey_the_nuclear_norm_identity(tmp_path, settings):
    settings = settings | {"max_steps": 9}
    assert all(run_ranks(4, record, tmp_path, settings))
    entries = analyze_runs([Pseudogradients.from_folder(tmp_path / "run")], rounds=[1, 2, 3])
    assert all(len(entry["tensors"]) == 14 and entry["summary"]["identity_error"] < 1e-5 for entry in entries)
    tiny.trained(tmp_path / "alone", gradient_accumulation_steps=2, **settings | RECORDING | {"num_replicas": 1})
    sharded, alone = (Pseudogradients.from_folder(tmp_path / name) for name in ("run", "alone"))
    step = alone.steps(1, "delta", 1, NAME)[0]
    torch.testing.assert_close(*(each.read(1, "delta", 1, NAME, step) for each in (sharded, alone)), atol=1e-4, rtol=0)


def test_the_index_loads_with_datasets_and_the_estimate_is_what_was_written(tmp_path, capsys):
    settings = RECORDING | {"save_pseudogradients_every": 2, "pseudogradient_tensors": "hidden", "max_steps": 11}
    run = tiny.trainer(tmp_path, log_level="passive", **settings)
    run.train()
    index = datasets.load_dataset(str(tmp_path / "pseudogradients"), split="train")
    assert set(index["round"]) == {2, 4} and set(index["kind"]) == {"delta", "mean", "step"}
    assert "lm_head.weight" not in index["name"] and "Recording" in capsys.readouterr().out
    assert estimate_bytes(run.model, run.args, 0, 11) == sum(4 * torch.Size(shape).numel() for shape in index["shape"])


def push(rank, folder):
    hub = {"pseudogradient_repo_id": "someone/deltas", "hub_token": TOKEN, "save_strategy": "steps", "save_steps": 4}
    tiny.trained(folder / str(rank), save_pseudogradients_every=1, run_name="<b>{{ x }}", **hub)


def test_separate_disks_meet_in_one_hub_dataset_with_a_card(tmp_path, hub):
    run_ranks(2, push, tmp_path)
    with pytest.raises(ValueError, match=r"lacks part of worker 1's delta.*separate disks"):
        analyze_runs([Pseudogradients.from_folder(tmp_path / "0")])
    hub.requests.clear()
    assert analyze_runs([open_pseudogradients("someone/deltas")])[0]["summary"]["interference_gap"] > 0
    assert not any("round-000001" in path for _, path in hub.requests)
    card = DatasetCard(hub.repos["dataset", "someone/deltas"].files()["README.md"].decode())
    assert '"someone/deltas"' in card.text and "<b>" not in card.text


def test_mistakes_are_refused_and_earlier_files_are_kept(tmp_path):
    with pytest.raises(ValueError, match="'mlp' matches no trainable tensor"):
        tiny.trained(tmp_path, **RECORDING | {"pseudogradient_steps": ["mlp"]})
    with pytest.raises(ValueError, match="save_pseudogradients_every is 0"):
        tiny.trainer(tmp_path, pseudogradient_steps=["*"])
    tiny.trained(tmp_path, **RECORDING)
    with pytest.raises(ValueError, match="another run's pseudogradients"):
        tiny.trained(tmp_path, **RECORDING)
    next(tmp_path.glob("*/round-000003/worker0001/delta*.safetensors")).write_bytes(b"cut")
    with pytest.raises(ValueError, match="is damaged"):
        analyze_runs([Pseudogradients.from_folder(tmp_path)])
    header = tmp_path / "pseudogradients" / "muloco_pseudogradients.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="Upgrade hf-muloco"):
        Pseudogradients.from_folder(tmp_path)


def test_the_stored_files_of_format_1_still_open():
    """One matrix over a round of two steps, written by 2 workers of 2 shards."""
    saved = Pseudogradients.from_folder(FIXTURE)
    mean = sum(saved.read(1, "step", worker, NAME, step) for worker in (0, 1) for step in (1, 2)) / 2
    assert mean.shape == (37, 24) and mean.norm() > 0.01
    torch.testing.assert_close(saved.read(1, "mean", -1, NAME, 2), mean)
