"""The real client, against the stand-in."""

import itertools
import json
import re
import shlex
import threading

import peft
import pytest
import torch
from huggingface_hub import ModelCard
from huggingface_hub.utils import http_backoff
from transformers import AutoModelForCausalLM

from hf_muloco import network
from hf_muloco.checkpoint import CheckpointError
from hf_muloco.cli.main import main
from hf_muloco.hub import PushError, Repository, publisher
from hf_muloco.hub.artifacts import whole_steps
from tests import tiny
from tests.fake_hub import TOKEN
from tests.ranks import run_ranks, try_ranks
from tests.sizes import exhaustive

SETTINGS = {"max_steps": 8, "save_strategy": "steps", "save_steps": 2, "compression": "linear", "error_feedback": True}
IDS = torch.arange(20)[None]


def pushing(name, **more):
    return SETTINGS | {"push_to_hub": True, "hub_model_id": name, "hub_token": TOKEN, "hub_always_push": True} | more


def logits(*source, **where):
    return AutoModelForCausalLM.from_pretrained(*source, **where)(IDS).logits


def on_two_disks(rank, folder, name, resume=None, stop=0):
    network.FIRST_WAIT = 0.001
    http_backoff.__kwdefaults__.update(base_wait_time=0.001)
    settings = pushing(name, hub_strategy="checkpoint", save_total_limit=1, hub_private_repo=True)
    starts = []
    callbacks = [
        tiny.interrupt_at(stop),
        tiny.At("on_train_begin", lambda state, **_: starts.append(state.global_step)),
    ]
    run = tiny.trainer(folder / f"disk{rank // 2}", tiny.model(5 if resume else 0), callbacks=callbacks, **settings)
    try:
        run.train(resume)
    except tiny.Interrupted:
        run.muloco.publisher.wait()
    return starts[0], tiny.weights(run.model)


@pytest.mark.parametrize("flaky", [exhaustive(False), True])
@pytest.mark.slow
def test_a_2x2_run_on_separate_disks_pushes_and_a_clean_machine_resumes_it(tmp_path, hub, flaky):
    name, faults = f"someone/run-{flaky}", itertools.cycle([None, 429, None, None, 503, None, None, "lose", None])
    if flaky:
        hub.trouble = lambda method, path: next(faults) if method != "HEAD" else None
    expected = run_ranks(4, on_two_disks, tmp_path / "unbroken", f"{name}-unbroken")[0][1]
    run_ranks(4, on_two_disks, tmp_path / "first", name, None, 6)
    repo = hub.repos["model", name]
    assert repo.private and sorted(repo.tags) == ["step-2", "step-4"]
    assert {path.split("/")[0] for path in repo.files("checkpoints")} == {"checkpoint-4"}
    for start, found in run_ranks(4, on_two_disks, tmp_path / "clean", name, "auto"):
        assert start == 4 and tiny.same(found, expected)
    hub.trouble = None
    assert not list(tmp_path.glob("clean/disk0/from-hub/*/state/worker0001*"))
    assert {"README.md", "loss.png", "config.json"} - set(repo.files()) == {"loss.png"}
    assert json.loads(repo.files()["config.json"])["model_type"] == "gemma3_text"
    for tag, local in (("step-4", "first/disk0/checkpoint-4"), ("step-8", "clean/disk0"), ("main", "clean/disk0")):
        torch.testing.assert_close(logits(name, revision=tag, token=TOKEN), logits(tmp_path / local), atol=1e-4, rtol=0)
    stored = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    uploaded = [content for files in repo.commits.values() for content in files.values()]
    assert not any(TOKEN.encode() in content for content in stored + uploaded)
    assert not list(tmp_path.rglob(".uploading-*"))


def test_all_checkpoints_stay_and_another_layout_resumes_any_of_them_by_url(tmp_path, hub):
    settings = pushing("someone/all", hub_strategy="all_checkpoints", hub_revision="trial", logging_steps=2)
    expected = tiny.trained(tmp_path / "first", **settings)
    repo = hub.repos["model", "someone/all"]
    assert not repo.files() and "loss.png" in repo.files("trial")
    assert whole_steps(repo.files("trial-checkpoints")) == [2, 4, 6, 8]
    again = tiny.trainer(tmp_path / "again", tiny.model(3), **SETTINGS)
    again.train("hf://someone/all@trial/checkpoint-4")
    assert tiny.same(tiny.weights(again.model), expected)
    with pytest.raises(CheckpointError, match="no whole checkpoint on its branch 'checkpoints'"):
        again.train("hf://someone/all")


def test_a_checkpoint_counts_only_with_every_receipt_of_one_save():
    receipts = ["2/receipts/a-1-of-2", "2/receipts/a-2-of-2", "4/receipts/b-1-of-2", "4/receipts/c-2-of-2"]
    assert whole_steps(f"checkpoint-{path}" for path in receipts) == [2]


def test_the_end_strategy_makes_one_revision_and_save_model_pushes_again(tmp_path, hub):
    run = tiny.trainer(tmp_path, **pushing("someone/end", hub_strategy="end"))
    run.train()
    repo = hub.repos["model", "someone/end"]
    assert repo.messages == ["initial", "End of training"] and list(repo.tags) == ["step-8"]
    # The client makes no empty commit.
    run.model.generation_config.max_length = 30
    run.save_model()
    assert repo.messages[-1] == "Model save" and repo.tags["step-8"] == repo.sha("main")
    run.push_to_hub(license="mit", tags="demo", revision="other")
    assert ModelCard(repo.files("other")["README.md"].decode()).data.license == "mit"


def test_a_stalled_hub_does_not_hold_up_training_and_pruning_does_not_spoil_the_upload(tmp_path, hub, caplog):
    finished = threading.Event()
    hub.trouble = lambda method, path: None if "/commit/" not in path or finished.wait(60) else 400
    settings = pushing("someone/slow", hub_always_push=False, save_total_limit=1)
    kept = {}
    callbacks = [
        tiny.At("on_save", lambda **_: kept.update(logits=logits(tmp_path / "checkpoint-2")), [2]),
        tiny.At("on_train_end", lambda **_: finished.set()),
    ]
    tiny.trained(tmp_path, callbacks=callbacks, **settings)
    assert sorted(hub.repos["model", "someone/slow"].tags) == ["step-2", "step-8"] and "Step 4 is not" in caplog.text
    torch.testing.assert_close(logits("someone/slow", revision="step-2"), kept["logits"], atol=1e-4, rtol=0)


def test_a_hub_that_stays_down_ends_nothing_and_the_printed_command_repeats_the_push(
    tmp_path, hub, caplog, monkeypatch
):
    monkeypatch.setattr(network, "ATTEMPTS", 2)
    run = tiny.trainer(tmp_path / "my run", **pushing("someone/down"))
    hub.trouble = lambda method, path: 503 if "/commit/" in path else None
    assert run.train().global_step == 8
    assert "Training goes on" in caplog.text and "hf-muloco push" in caplog.text and TOKEN not in caplog.text
    with pytest.raises(PushError, match="To push it again, run: ") as failure:
        run.push_to_hub()
    hub.trouble = None
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    assert main(shlex.split(re.search("run: hf-muloco (.*)", str(failure.value))[1])) == 0
    torch.testing.assert_close(
        logits("someone/down", revision="step-8"), logits(tmp_path / "my run"), atol=1e-4, rtol=0
    )


def test_an_outage_stops_a_new_run_but_not_a_restart_and_a_bad_token_stops_both(tmp_path, hub, caplog):
    settings = pushing("someone/outage", hub_strategy="checkpoint")
    expected = tiny.trained(tmp_path / "unbroken", **SETTINGS)
    first = tiny.trainer(tmp_path / "run", callbacks=[tiny.interrupt_at(4)], **settings)
    with pytest.raises(tiny.Interrupted):
        first.train()
    first._finish_current_push()
    with pytest.raises(PushError, match="write access"):
        tiny.trained(tmp_path / "run", "auto", **settings | {"hub_token": "hf_wrong"})
    hub.trouble = lambda method, path: 503
    with pytest.raises(PushError, match="503"):
        tiny.trained(tmp_path / "new", "auto", **settings)
    back = tiny.At("on_step_begin", lambda **_: setattr(hub, "trouble", None), [6])
    assert tiny.same(tiny.trained(tmp_path / "run", "auto", callbacks=[back], **settings), expected)
    assert "so it goes on" in caplog.text
    assert whole_steps(hub.repos["model", "someone/outage"].files("checkpoints")) == [8]


def start(rank, folder, tokens):
    settings = pushing("someone/guarded", hub_strategy="checkpoint", hub_token=tokens[rank])
    tiny.trained(folder / str(rank), callbacks=[tiny.interrupt_at(1)], **settings)


def test_missing_permission_on_any_disk_stops_every_rank_before_training(tmp_path, hub):
    for tokens in (["hf_wrong", TOKEN], [TOKEN, "hf_wrong"]):
        assert all("write access" in failure.message for failure in try_ranks(2, start, tmp_path, tokens))
    hub.repos["model", "someone/guarded"].writable = False
    with pytest.raises(PushError, match="write access"):
        tiny.trainer(tmp_path, **pushing("someone/guarded"))


def test_many_files_go_in_several_commits_and_stale_ones_are_deleted(hub):
    repo = hub.add("model", "someone/many", {f"old/{n}": b"x" for n in range(150)} | {"keep": b"x"})
    new = {f"new/{n}": b"y" for n in range(200)}
    Repository("someone/many", token=TOKEN).commit(new, "many", replaces=["old/*"])
    assert set(repo.files()) == {*new, "keep"}


def test_pushes_stay_within_the_hourly_allowance(tmp_path, hub, monkeypatch):
    monkeypatch.setattr(publisher, "COMMITS_PER_HOUR", 2)
    run = tiny.trainer(tmp_path, **pushing("someone/often", hub_always_push=False, save_steps=1))
    run.add_callback(tiny.At("on_save", lambda **_: run.muloco.publisher.wait()))
    run.train()
    assert sorted(hub.repos["model", "someone/often"].tags) == ["step-1", "step-2", "step-8"]


def test_an_adapter_trains_resumes_and_is_pushed_as_an_adapter(tmp_path, hub):
    from peft import LoraConfig, PeftModel, get_peft_model

    def adapted():
        return get_peft_model(tiny.model(), LoraConfig(task_type="CAUSAL_LM", r=4, target_modules=["q_proj"]))

    expected = tiny.trained(tmp_path, net=adapted(), **pushing("someone/lora"))
    assert tiny.same(tiny.trained(tmp_path / "again", tmp_path / "checkpoint-4", net=adapted(), **SETTINGS), expected)
    assert tiny.same(tiny.weights(PeftModel.from_pretrained(tiny.model(), "someone/lora")), expected)


def test_adapters_with_names_are_pushed_in_their_folders_to_a_repository_named_late(tmp_path, hub):
    config = peft.LoraConfig(r=2, target_modules=["q_proj"], task_type="CAUSAL_LM")
    run = tiny.trainer(tmp_path, peft.get_peft_model(tiny.model(), config, "chat"), **pushing("someone/early"))
    run.args.hub_model_id = "someone/late"
    run.train()
    assert not hub.repos["model", "someone/early"].tags
    for revision in ("step-2", "step-8"):
        paths = Repository("someone/late", branch=revision, token=TOKEN).paths()
        assert [path for path in paths if path.endswith(".safetensors")] == ["chat/adapter_model.safetensors"]
