"""Conflicts, slow and broken transfers, throttling and refusals, as buckets document them."""

import threading
import time
from datetime import timedelta

import pytest

from hf_muloco.cli.main import main
from hf_muloco.hub.models import read_weights
from hf_muloco.store import StoreError, client, cloud
from hf_muloco.store.client import open_store
from tests import tiny
from tests.open_run import launches

ADDRESS = "s3://bucket/run"
ALONE = {"num_workers": 1, "sync_interval": 1, "max_steps": 9}
LARGE = bytes(cloud.LARGE_BYTES)


def once_for_each_object(answer, matches=lambda request: True):
    seen = set()

    def trouble(request):
        if matches(request) and (request.command, request.key, request.body) not in seen:
            seen.add((request.command, request.key, request.body))
            return answer(request)

    return trouble


def test_a_run_whose_every_write_first_meets_a_409_is_the_undisturbed_run(tmp_path, server):
    server.trouble = once_for_each_object(
        lambda request: request.refuse(409, "ConditionalRequestConflict"), lambda request: request.command != "GET"
    )
    trainer = launches.worker(tmp_path, "a", ADDRESS, **ALONE)
    trainer.train()
    calm = launches.worker(tmp_path, "b", **ALONE)
    calm.train()
    stored, step = read_weights(open_store(ADDRESS))
    assert step == 9 and tiny.same(stored, tiny.weights(calm.model))
    assert all(len(decision.deltas) == 1 for decision in launches.log_of(ADDRESS))


def test_a_409_for_an_object_that_exists_means_that_it_exists(server):
    store = open_store(ADDRESS)
    store.put("log/1", b"first")
    server.trouble = lambda request: request.command == "PUT" and request.refuse(409, "BlobAlreadyExists")
    assert not store.put("log/1", b"second", overwrite=False) and store.get("log/1", 9) == b"first"


def test_snapshots_that_lose_a_file_are_not_recorded_and_cost_no_earlier_one(tmp_path, server, caplog):
    server.trouble = lambda request: request.command == "PUT" and "momentum" in request.key and request.reply(200)
    stop = tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", True), [14])
    trainer = launches.worker(tmp_path, "a", ADDRESS, callbacks=[stop], **ALONE | {"max_steps": 20})
    trainer.train()
    assert [key for key in server.objects if "/snapshots/" in key] == ["run/snapshots/00000000.json"]
    assert tiny.same(read_weights(open_store(ADDRESS))[0], tiny.weights(trainer.model))
    assert "does not have all of it" in caplog.text


def test_a_download_ends_only_when_it_stalls_and_is_then_repeated(server, monkeypatch):
    monkeypatch.setattr(cloud, "STALL_TIMEOUT", timedelta(seconds=1))
    store, released = open_store(ADDRESS), threading.Event()
    store.put("slow", bytes(30)), store.put("stalling", bytes(30))

    def trickle(request):
        request.reply(200, Content_Length=30)
        for sent in range(30):
            released.wait(60 if request.key.endswith("stalling") and sent else 0.07)
            request.wfile.write(bytes(1))
        return True

    server.trouble, server.requests = once_for_each_object(trickle), []
    assert store.threads.map(lambda key: store.get(key, 30), ["slow", "stalling"]) == [bytes(30)] * 2
    released.set()
    assert sorted(key for _, key, _ in server.requests) == ["run/slow", "run/stalling", "run/stalling"]


@pytest.mark.parametrize("first_is_answered", [True, False])
def test_an_overdue_upload_is_repeated_beside_the_first_and_either_may_end_it(server, monkeypatch, first_is_answered):
    monkeypatch.setattr(cloud, "LARGE_TIMEOUT", timedelta(seconds=0.3))
    monkeypatch.setattr(cloud, "STALL_TIMEOUT", timedelta(seconds=0.3))
    repeated, released = threading.Event(), threading.Event()

    def trouble(request):
        is_first = len(server.requests) == 1
        repeated.wait(60) if is_first else repeated.set()
        return is_first != first_is_answered and released.wait(60)

    server.trouble = trouble
    assert open_store(ADDRESS).put("part", LARGE) and server.objects["run/part"][0] == LARGE and repeated.is_set()
    released.set()


def test_export_repeats_a_transfer_that_breaks_off(tmp_path, server, monkeypatch):
    trainer = launches.worker(tmp_path, "a", ADDRESS, **ALONE)
    trainer.train()
    monkeypatch.setattr(client, "START_SECONDS", 0)

    def break_off(request):
        request.close_connection = True
        return request.reply(200, b"cut", Content_Length=len(server.objects[request.key][0]))

    server.trouble = once_for_each_object(break_off, lambda request: request.key.endswith(".safetensors"))
    assert main(["export", ADDRESS, str(tmp_path / "stock")]) == 0 and (tmp_path / "stock/model.safetensors").is_file()


@pytest.mark.parametrize("status", [429, 503])
def test_no_request_is_repeated_before_retry_after(server, status):
    store, until, early = open_store(ADDRESS), time.monotonic() + 1, []

    def throttle(request):
        if time.monotonic() < until:
            early.append(request.key)
            return request.refuse(status, "SlowDown", Retry_After=1)

    server.trouble = throttle
    assert store.put("object", b"x")
    # The second only asks for the header, which obstore does not show.
    assert early == ["run/object", "run/probes/retry-after"]


@pytest.mark.parametrize(
    ("status", "code", "said"),
    [
        (400, "ExpiredToken", "access"),
        (403, "AccessDenied", "access"),
        (413, "EntityTooLarge", "a request"),
        (404, "NoSuchBucket", "a request"),
    ],
)
def test_a_refusal_is_final_at_the_start_and_after_a_while_in_a_run(server, status, code, said):
    server.trouble, store = lambda request: request.refuse(status, code), open_store(ADDRESS)
    with pytest.raises(StoreError, match=f"refused {said}: .*{code}"):
        store.put("object", b"x")
    assert len(server.requests) == 1
    store.patient, store.refusal_seconds = True, 0.1
    with pytest.raises(StoreError, match=f"refused {said} for .*{code}"):
        store.put("object", b"x")


@pytest.mark.parametrize(("status", "code"), [(400, "RequestTimeout"), (408, "Timeout"), (500, "InternalError")])
def test_what_may_pass_is_not_taken_for_a_refusal(server, status, code):
    server.trouble = once_for_each_object(lambda request: request.refuse(status, code))
    assert open_store(ADDRESS).put("object", b"x") and len(server.requests) == 2


def test_closing_waits_for_a_write_that_is_under_way(server, monkeypatch):
    monkeypatch.setattr(client, "CLOSING_SECONDS", 60)
    arrived, store = threading.Event(), open_store(ADDRESS)
    server.trouble = lambda request: arrived.set() or time.sleep(0.2)
    store.threads.spawn(lambda: store.put("heartbeat", b"x"))
    arrived.wait()
    store.close()
    assert "run/heartbeat" in server.objects
