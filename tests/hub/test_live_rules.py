"""Pushing to a stand-in that takes one commit at a time, limits storage and checks cards, as the live Hub does."""

import json
import os
import random
import re
import shlex
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.error import HTTPError

import pytest
import torch
import yaml
from huggingface_hub import ModelCard, constants
from huggingface_hub.utils import http_backoff
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_muloco import network
from hf_muloco.cli.main import main
from hf_muloco.data import train_tokenizer
from hf_muloco.hub import PushError, Repository, artifacts, cards
from hf_muloco.hub.models import model_folder
from tests import fake_hub, tiny, zoo
from tests.cli.test_train import small_run
from tests.fake_hub import TOKEN
from tests.hub.test_push import pushing
from tests.ranks import run_ranks, try_ranks


def seeded_faults(seed, rate=0.1):
    draw, lock = random.Random(seed), threading.Lock()

    def trouble(method, path):
        is_change = method != "GET" and re.search(f"/({'|'.join(fake_hub.CHANGES)})/", path)
        with lock:
            return draw.choice([429, 502, "lose", *[409] * 2 * bool(is_change)]) if draw.random() < rate else None

    return trouble


def on_eight_disks(rank, folder, resume):
    network.FIRST_WAIT = 0.002
    http_backoff.__kwdefaults__.update(base_wait_time=0.001)
    settings = pushing("someone/eight", hub_strategy="checkpoint", num_workers=8, max_steps=23, save_steps=1)
    settings |= {"per_device_train_batch_size": 1, "compression": "none", "error_feedback": False}
    run = tiny.trainer(folder / f"disk{rank}", tiny.model(int(bool(resume)), num_hidden_layers=1), **settings)
    run.args.push_to_hub = not resume
    if not resume:
        run.add_callback(tiny.interrupt_at(21))
    try:
        run.train(resume)
    except tiny.Interrupted:
        run.muloco.publisher.wait()
        run.args.push_to_hub = False
        run.pop_callback(run.callback_handler.callbacks[-1])
        run.train(True)
    return tiny.weights(run.model)


@pytest.mark.exhaustive
def test_eight_disks_push_20_checkpoints_through_faults_and_a_clean_machine_resumes_the_last(tmp_path, hub):
    # Hours of a real run pass within one window of the quota.
    hub.trouble, hub.quotas["api"] = seeded_faults(0), 10_000
    expected = run_ranks(8, on_eight_disks, tmp_path / "first", None, timeout=400)[0]
    repo = hub.repos["model", "someone/eight"]
    assert min(hub.refused[status] for status in (409, 412, 429, 502)) > 5
    assert sorted(repo.tags) == sorted(f"step-{step}" for step in range(1, 21))
    assert {path.split("/")[0] for path in repo.files("checkpoints")} == {"checkpoint-20"}
    kept = [path for sha in repo.history() for path in repo.commits[sha] if path.startswith("checkpoint-")]
    assert {path.split("/")[0] for path in kept} == {"checkpoint-20"}
    assert tiny.same(run_ranks(8, on_eight_disks, tmp_path / "clean", "hf://someone/eight")[0], expected)


def test_superseded_checkpoints_free_their_storage_and_a_full_account_is_called_full(tmp_path, hub):
    branch, hub.storage = artifacts.checkpoint_branch(Repository("someone/full", token=TOKEN)).create(), 2500

    def push(step, keep_older):
        (tmp_path / "state.safetensors").write_bytes(bytes([step]) * 1000)
        artifacts.push_part(tmp_path, branch, step, "id-1-of-1", keep_older)

    for step in range(1, 6):
        push(step, keep_older=False)
        assert hub.repos["model", "someone/full"].stored_bytes() == min(step, 2) * 1000
        hub.repos["model", "someone/full"].let_36_hours_pass()
    assert hub.repos["model", "someone/full"].stored_bytes() == 1000
    push(6, keep_older=True)
    with pytest.raises(PushError, match="storage limit reached") as caught:
        push(7, keep_older=True)
    assert "access" not in str(caught.value) and artifacts.whole_steps(branch.paths()) == [5, 6]


@pytest.mark.parametrize("strategy", ["every_save", "checkpoint", "all_checkpoints"])
@pytest.mark.parametrize("known_from", ["the Hub", "hub_storage_gb", "a free account's quota"])
@pytest.mark.slow
def test_pushes_on_the_way_leave_room_for_the_final_model(tmp_path, hub, caplog, monkeypatch, strategy, known_from):
    name, quota = f"someone/{tmp_path.name}", 400_000 if strategy == "every_save" else 10**6
    hub.storage, hub.looks_ahead = quota, known_from == "the Hub"
    settings = pushing(name, hub_strategy=strategy, max_steps=12, sync_interval=1, save_steps=1, hub_always_push=True)
    if known_from == "hub_storage_gb":
        settings["hub_storage_gb"] = quota / 10**9
    elif known_from != "the Hub":
        monkeypatch.setattr("hf_muloco.hub.repository.FREE_PRIVATE_BYTES", quota)
        settings["hub_private_repo"] = True
    final = tiny.trained(tmp_path, **settings | {"sync_delay": 0, "num_fragments": 1})
    repo = hub.repos["model", name]
    assert {"step-1", "step-12"} <= repo.tags.keys() and repo.stored_bytes() <= quota
    assert load(repo.files()["model.safetensors"])["lm_head.weight"].equal(final["lm_head.weight"])
    assert "no room for the final model" in caplog.text
    assert strategy == "every_save" or artifacts.whole_steps(repo.files("checkpoints"))


@pytest.mark.parametrize("strategy", ["checkpoint", "all_checkpoints"])
@pytest.mark.slow
def test_after_going_back_a_clean_machine_resumes_the_new_history(tmp_path, hub, strategy):
    settings = pushing(
        f"someone/back-{strategy}", hub_strategy=strategy, max_steps=12, save_steps=2, hub_always_push=True
    )

    def train(folder, resume, until):
        began, run = [], tiny.trainer(folder, callbacks=[tiny.interrupt_at(until)], **settings)
        run.add_callback(tiny.At("on_train_begin", lambda state, **_: began.append(state.global_step)))
        with pytest.raises(tiny.Interrupted):
            run.train(resume)
        run.muloco.publisher.wait()
        return began

    train(tmp_path, None, 9)
    train(tmp_path, tmp_path / "checkpoint-2", 5)
    assert train(tmp_path / "clean", "auto", 7) == [4] and train(tmp_path / "cleaner", "auto", 7) == [6]


@pytest.mark.parametrize(
    ("status", "passes"), [("client error (403 Forbidden)", False), ("server error (502 Bad Gateway)", True)]
)
def test_an_error_through_xet_is_told_by_the_status_in_its_text(status, passes):
    error = ConnectionError(
        f"Network error: Request error: HTTP status {status}, domain: http://127.0.0.1/xet-write-token"
    )
    assert network.is_transient(error) == passes


def refused_through_xet(rank, url):
    constants.HF_HUB_DISABLE_XET, network.FIRST_WAIT = False, 0.001
    os.environ.update(HF_XET_DATA_DEFAULT_CAS_ENDPOINT=url, HF_XET_TELEMETRY_ENABLED="0")
    Repository("someone/xet", token=TOKEN).commit({"model.safetensors": bytes(1000)}, "A step")


def test_a_refusal_through_the_real_xet_client_is_not_repeated(hub):
    hub.add("model", "someone/xet", {})
    hub.trouble = lambda method, path: 403 if "xet-write-token" in path else None
    (failure,) = try_ranks(1, refused_through_xet, hub.url)
    assert failure.kind == "PushError" and sum("xet-write-token" in path for _, path in hub.requests) == 1


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "900"}, 900),
        ({"Retry-After": "Wed, 21 Oct 2026 07:28:30 GMT", "Date": "Wed, 21 Oct 2026 07:28:00 GMT"}, 30),
        ({"Retry-After": "soon"}, 0),
    ],
)
def test_retry_after_is_read_as_seconds_or_as_a_date_by_the_servers_clock(headers, seconds):
    assert network.asked_wait(HTTPError("http://127.0.0.1", 503, "busy", headers, None)) == seconds


def test_a_branch_and_a_tag_are_made_while_the_hub_is_busy_with_other_commits(hub):
    hub.commit_seconds, repository = 0.05, Repository("someone/busy", token=TOKEN).create()

    def work(number):
        commit = repository.commit({f"{number}.txt": b"x"}, "one of several")
        repository.tag(f"tag-{number}", commit.oid)
        Repository("someone/busy", branch=f"branch-{number}", token=TOKEN).create()

    list(ThreadPoolExecutor(4).map(work, range(4)))
    repo = hub.repos["model", "someone/busy"]
    assert (len(repo.files()), len(repo.tags), len(repo.branches)) == (4, 4, 5) and hub.refused[409]


def test_a_listing_of_many_pages_is_read_to_its_end_and_a_gateways_page_is_not_quoted(hub):
    hub.add("model", "someone/pages", {f"old/{number}": b"x" for number in range(2500)} | {"z": b"x"})
    repository, troubles = Repository("someone/pages", token=TOKEN), iter([502, 502])
    assert len(repository.paths()) == 2501
    hub.trouble = lambda method, path: next(troubles, None) if "validate-yaml" in path else None
    repository.commit({"README.md": b"A card"}, "card", replaces=["old/*"])
    assert sorted(repository.paths()) == ["README.md", "z"]
    hub.trouble = lambda *_: 502
    with pytest.raises(PushError, match=r"HTTP 502") as caught:
        repository.create()
    assert "<" not in str(caught.value)


@given(st.lists(st.text("ab/.,*é :_-", max_size=120), min_size=2, max_size=2, unique=True))
def test_a_card_is_valid_for_any_name_of_a_dataset(names):
    results = [cards.result(f"{name}.txt, validation", "loss", "Loss", 1) for name in names]
    assert not fake_hub.card_errors(str(cards.model_card(cards.CardContent("run", "", {}, results, []))))


def test_a_card_with_a_path_for_an_id_is_refused_by_the_hub_and_mended_by_a_push(tmp_path, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    tiny.model().save_pretrained(tmp_path)
    cards.add_results(card := tmp_path / "README.md", [found := cards.result("/data/a.txt", "loss", "Loss", 1)])
    card.write_text(card.read_text().replace(found.dataset_type, "/data/a.txt"))
    with pytest.raises(PushError, match="required pattern"):
        Repository("someone/old").create().commit({"README.md": card}, "card")
    assert main(["push", str(tmp_path), "someone/old"]) == 0
    assert ModelCard(hub.repos["model", "someone/old"].files()["README.md"].decode()).data.eval_results == [found]


def test_a_card_names_what_was_evaluated_and_its_command_pushes_nothing(tmp_path, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    (tmp_path / "exam.txt").write_text("\n".join(tiny.sentences(30, 1)), "utf-8")
    flags = "--push_to_hub --hub_model_id someone/own --pseudogradient_repo_id someone/own --max_steps 10"
    flags += f" --save_pseudogradients_every 1 --eval_dataset {tmp_path}/exam.txt --sample_tokens 0"
    assert main([*small_run(tmp_path), *flags.split()]) == 0
    files = hub.repos["model", "someone/own"].files()
    card = files["README.md"].decode()
    assert {each.dataset_name for each in ModelCard(card).data.eval_results} == {f"{tmp_path}/exam.txt"}
    assert not [name for name in yaml.safe_load(files["recipe.yaml"]) if re.search("hub|repo_id", name)]
    hub.requests.clear()
    monkeypatch.chdir(tmp_path / "out")
    assert main(shlex.split(re.search(r"hf-muloco (train recipe.yaml.*)", card)[1])) == 0
    assert not hub.requests


@pytest.mark.parametrize("ours", [True, False])
def test_every_revision_has_all_chat_templates_and_is_ready_to_generate(tmp_path, hub, ours):
    tokenizer = train_tokenizer(tiny.sentences(9), 260)
    tokenizer.chat_template = templates = {"default": "{{ messages }}", "tool_use": "{{ tools }}"}
    net = tiny.model(vocab_size=260) if ours else zoo.model("llama", vocab_size=260)
    net.generation_config.update(do_sample=True, temperature=0.3, eos_token_id=[1, 7])
    tiny.trained(tmp_path, net=net, extras={"processing_class": tokenizer}, **pushing(name := f"someone/chat-{ours}"))
    for revision in ("step-2", "step-8"):
        model = AutoModelForCausalLM.from_pretrained(name, revision=revision)
        assert AutoTokenizer.from_pretrained(model_folder(f"{name}@{revision}")).chat_template == templates
        assert (model.generation_config.temperature, model.generation_config.eos_token_id) == (0.3, [1, 7])
        assert json.loads(hub.repos["model", name].files(revision)["config.json"])["use_cache"]
        assert model.generate(torch.tensor([[5]]), max_new_tokens=2, return_dict_in_generate=True).cache is not None
