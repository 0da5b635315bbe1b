"""Damaged checkpoints, full disks and separate disks."""

import json
import resource
import shutil
import signal

import pytest
from transformers import AutoModelForCausalLM

from hf_muloco.checkpoint import CheckpointError
from tests import tiny
from tests.ranks import run_ranks, try_ranks

SAVING = {"save_strategy": "steps", "save_steps": 2, "max_steps": 6}
WORKER_FILE = "state/worker0001-shard0000.safetensors"


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-9] ^= 1
    path.write_bytes(content)


def edit_manifest(folder, **changes):
    path = folder / "muloco_checkpoint.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


DAMAGE = {
    "muloco_checkpoint.json is missing": lambda folder: (folder / "muloco_checkpoint.json").unlink(),
    "muloco_checkpoint.json does not match": lambda folder: edit_manifest(folder, step=5),
    f"{WORKER_FILE} is missing": lambda folder: (folder / WORKER_FILE).unlink(),
    f"{WORKER_FILE} does not match its checksum": lambda folder: flip_a_bit(folder / WORKER_FILE),
    "model.safetensors has 3 bytes": lambda folder: (folder / "model.safetensors").write_bytes(b"cut"),
}


@pytest.mark.parametrize("reason", DAMAGE)
@pytest.mark.slow
def test_a_damaged_checkpoint_is_skipped_with_its_reason_and_refused_by_path(tmp_path, caplog, reason):
    expected = tiny.trained(tmp_path, **SAVING)
    DAMAGE[reason](tmp_path / "checkpoint-6")
    with pytest.raises(CheckpointError, match=reason):
        tiny.trained(tmp_path, tmp_path / "checkpoint-6", **SAVING)
    assert tiny.same(tiny.trained(tmp_path, True, net=tiny.model(5), **SAVING), expected)
    assert f"Skipped checkpoint-6: {reason}" in caplog.text


def test_auto_starts_afresh_only_where_no_checkpoint_was_ever_finished(tmp_path):
    with pytest.raises(CheckpointError, match="no checkpoint"):
        tiny.trained(tmp_path, True)
    (tmp_path / ".partial-checkpoint-2").mkdir()
    tiny.trained(tmp_path, "auto", save_total_limit=1, **SAVING)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-6"]
    flip_a_bit(tmp_path / "checkpoint-6" / WORKER_FILE)
    with pytest.raises(CheckpointError, match=r"No checkpoint .* is whole"):
        tiny.trained(tmp_path, "auto", **SAVING)


def test_a_newer_format_and_a_model_only_checkpoint_are_refused(tmp_path):
    tiny.trained(tmp_path, save_only_model=True, **SAVING)
    with pytest.raises(CheckpointError, match="save_only_model"):
        tiny.trained(tmp_path, True, **SAVING)
    edit_manifest(tmp_path / "checkpoint-6", version=99)
    with pytest.raises(CheckpointError, match="Upgrade hf-muloco"):
        tiny.trained(tmp_path, True, **SAVING)


def fill_the_disk(rank, folder, steps):
    def limit(state, **_):
        # The operating system then fails this rank's writes part of the way through.
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        full = rank == 3 and state.global_step in steps
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000 if full else resource.RLIM_INFINITY, resource.RLIM_INFINITY))

    run = tiny.trainer(
        folder, callbacks=[tiny.At("on_step_end", limit)], save_total_limit=1, **SAVING | {"max_steps": 8}
    )
    return run.train().global_step


def test_a_full_disk_leaves_the_earlier_checkpoint_and_stops_the_run_only_if_it_stays_full(tmp_path):
    assert run_ranks(4, fill_the_disk, tmp_path / "briefly", [4, 8]) == [8] * 4
    assert [path.name for path in (tmp_path / "briefly").iterdir()] == ["checkpoint-6"]
    for failure in try_ranks(4, fill_the_disk, tmp_path / "for good", [4, 6, 8]):
        assert "Rank 3 could not write" in failure.message and failure.message.endswith("checkpoint-2.")
    assert [path.name for path in (tmp_path / "for good").iterdir()] == ["checkpoint-2"]
    assert tiny.trained(tmp_path / "for good", True, gradient_accumulation_steps=2)


def on_own_disk(rank, folder, ranks_per_disk, resume):
    run = tiny.trainer(folder / f"disk{rank // ranks_per_disk}", net=tiny.model(5 if resume else 0), **SAVING)
    starts = []
    run.add_callback(tiny.At("on_train_begin", lambda state, **_: starts.append(state.global_step)))
    run.train(resume)
    return starts[0], tiny.weights(run.model)


@pytest.mark.parametrize("ranks_per_disk", [2, 1])
def test_separate_disks_each_hold_the_model_and_resume_from_the_newest_that_all_have(tmp_path, ranks_per_disk):
    _, expected = run_ranks(4, on_own_disk, tmp_path, ranks_per_disk, None)[0]
    last = tmp_path / f"disk{3 // ranks_per_disk}"
    assert not list(last.glob("*/state/worker0000*"))
    assert tiny.same(tiny.weights(AutoModelForCausalLM.from_pretrained(last / "checkpoint-6")), expected)
    # Killed between one disk's rename and another's; and a file lost before that.
    (last / "checkpoint-6").rename(last / ".partial-checkpoint-6")
    shutil.rmtree(last / "checkpoint-4" / "state")
    for start, found in run_ranks(4, on_own_disk, tmp_path, ranks_per_disk, True):
        assert start == 2 and tiny.same(found, expected)
