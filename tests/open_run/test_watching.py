"""One view of a run: `status`, the trackers, `report`, the Hub and pseudogradients."""

import json
import os
import re
import subprocess
import sys
import time
from collections import Counter

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from hf_muloco import OpenRun
from hf_muloco.analysis import analyze_runs
from hf_muloco.analysis.participation import participation_figure
from hf_muloco.checkpoint.pseudogradients import Pseudogradients
from hf_muloco.cli.main import main
from hf_muloco.store.client import Store
from tests import tiny
from tests.fake_hub import TOKEN
from tests.open_run import launches
from tests.open_run.test_orders import order_in, stop_at, trained

QUICKLY = {"worker_timeout": 1.0, "max_steps": 3000, "num_workers": 2, "min_workers": 2}


def _ailing(folder, name):
    """It hangs in a step, or in its uploads, while a file of that name is there."""

    def wait_while(kind):
        while (folder / f"{kind}-{name}").exists():
            time.sleep(0.05)

    def put(store, key, *rest, **more):
        with store.uploads.watching(key):
            key.startswith("deltas/") and wait_while("stuck")
            return plain(store, key, *rest, **more)

    plain, Store.put = Store.put, put
    step = tiny.At("on_step_begin", lambda **_: (wait_while("hung"), time.sleep(0.03)))
    launches.worker(folder, name, callbacks=[step], **QUICKLY).train()


@pytest.mark.slow
def test_status_says_why_a_run_has_stalled_and_check_fails_until_it_moves_again(tmp_path, capsys):
    run = OpenRun(tmp_path / "store")

    def wait_for(state, said=""):
        def look():
            status = run.status()
            return status["state"] == state and said in " ".join(status["alerts"]) and status

        return launches.wait_for(look)

    with launches.launch(1, _ailing, tmp_path, "a"):
        launches.wait_for(lambda: list(tmp_path.glob("store/snapshots/*.json")))
        wait_for("stalled", "Too few workers: 1 can hand in, and min_workers is 2")
        with launches.launch(1, _ailing, tmp_path, "b"):
            launches.wait_for(lambda: run.status()["step"] > 15)
            status = wait_for("running")
            assert status["seconds_left"] > 0.03 * (3000 - status["step"]) - 5 > status["seconds_since_round"]
            assert [each["weight"] for each in status["workers"]] == [0.5, 0.5]
            assert all(4 < each["loss"] < 5 and each["norm"] > 0 for each in status["workers"])
            for kind, said in {"hung": "b has hung", "stuck": "b has a stuck upload"}.items():
                (tmp_path / f"{kind}-b").touch()
                wait_for("stalled", said)
                assert main(["status", run.address, "--check"]) == 3
                assert re.match(f"Stalled: .*{said}", capsys.readouterr().out, re.S)
                (tmp_path / f"{kind}-b").unlink()
                launches.wait_for(lambda: main(["status", run.address, "--check"]) == 0)
                capsys.readouterr()
        step = wait_for("stalled", "b has been silent")["step"]
        assert "min_workers changes from 2 to 1 now" in run.amend(min_workers=1)
        launches.wait_for(lambda: run.status()["step"] > step + 6)
    wait_for("stalled", "0 can hand in")


EVALUATED = {"max_steps": 12, "eval_strategy": "steps", "eval_steps": 3, "snapshot_steps": 3}


def in_three_parts(folder, feed):
    """Two writers, and then a rewind. `feed` is called twice after each."""
    settings = EVALUATED | {"eval_data": tiny.examples(4)}
    for name, callbacks in (("a", [stop_at(6)]), ("b/c", []), ("b/c", [])):
        if folder.joinpath("store/snapshots/00000004.json").exists():
            OpenRun(folder / "store").rewind(9)
        trained(folder, *callbacks, name=name, **settings)
        feed(), feed()
    return launches.log_of(folder / "store")


def test_tensorboard_gets_each_point_once_from_all_writers_and_a_new_run_at_a_rewind(tmp_path, capsys):
    words = ["track", str(tmp_path / "store"), "--output", str(tmp_path / "board"), "--name", "team", "--watch"]
    log = in_three_parts(tmp_path, lambda: main(words if len(launches.log_of(tmp_path / "store")) > 2 else words[:-1]))
    assert [line.split()[1] == "0" for line in capsys.readouterr().out.splitlines() if "Fed" in line] == [
        False,
        True,
    ] * 3
    first, second = (EventAccumulator(str(tmp_path / "board" / name)).Reload() for name in ("team", "team-rewind-1"))
    assert [[each.step for each in board.Scalars("eval/loss")] for board in (first, second)] == [[3, 9, 12], [12]]
    found = [(each.step, each.value) for board in (first, second) for each in board.Scalars("train/loss")]
    assert found == [(each.step, pytest.approx(each.loss)) for each in log if each.deltas] and len(found) == 5
    assert [[each.step for each in first.Scalars(f"worker_norm/{name}")] for name in ("a", "b_c")] == [[3, 6], [9, 12]]
    assert first.Scalars("train/pseudogradient_norm")[0].value == pytest.approx(log[0].deltas[0].norm, rel=1e-4)


OFFLINE = """
import socket, sys
connect = socket.socket.connect
def local_only(own, address):
    assert isinstance(address, str) or address[0] == "127.0.0.1", f"A test may not reach {address}."
    return connect(own, address)
def no_names(host, *rest, look_up=socket.getaddrinfo, **more):
    assert host == "127.0.0.1", f"A test may not reach {host}."
    return look_up(host, *rest, **more)
socket.socket.connect, socket.getaddrinfo = local_only, no_names
"""
FEED_TWICE = """
import json, pathlib
from hf_muloco import OpenRun
for store in sys.argv[2:]:
    OpenRun(store).track(sys.argv[1], name="team")
if sys.argv[1] == "trackio":
    from trackio.sqlite_storage import SQLiteStorage
    rows = [(row["step"], row) for row in SQLiteStorage.get_logs("hf-muloco", "team")]
else:
    from wandb.proto.wandb_internal_pb2 import Record
    rows = []
    for file in sorted(pathlib.Path().rglob("*.wandb")):
        # After a header of 7 bytes, each record has 7 of its own: a checksum, its length and its kind.
        content, at = file.read_bytes(), 7
        while at < len(content):
            size = int.from_bytes(content[at + 4 : at + 6], "little")
            items = Record.FromString(content[at + 7 : at + 7 + size]).history.item
            row, at = {each.key or each.nested_key[0]: json.loads(each.value_json) for each in items}, at + 7 + size
            rows += [(row["run_step"], row)] if row else []
print(json.dumps([(step, row["train/loss"]) for step, row in rows if "train/loss" in row]))
"""


@pytest.mark.parametrize("tracker", ["trackio", "wandb"])
@pytest.mark.slow
def test_the_other_trackers_get_each_point_once(tmp_path, tracker):
    trained(tmp_path, stop_at(6), max_steps=12)
    subprocess.run(["cp", "-r", tmp_path / "store", tmp_path / "earlier"], check=True)
    trained(tmp_path, max_steps=12)
    quiet = {"WANDB_MODE": "offline", "WANDB_ERROR_REPORTING": "false", "WANDB_X_DISABLE_STATS": "true"}
    quiet |= {"HOME": str(tmp_path), "TRACKIO_DIR": str(tmp_path / "trackio"), "HF_HUB_OFFLINE": "1"}
    command = [sys.executable, "-c", OFFLINE + FEED_TWICE, tracker, "earlier", "store", "store"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | quiet, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, done.stderr
    expected = [[each.step, each.loss] for each in launches.log_of(tmp_path / "store")]
    assert sorted(json.loads(done.stdout.splitlines()[-1])) == expected


def test_a_report_marks_the_orders_and_keeps_the_abandoned_stretch_out_of_the_curve(tmp_path):
    run = OpenRun(tmp_path / "store")
    trained(
        tmp_path, order_in(2, lambda: run.amend(outer_momentum=0.1)), name="<b>", **EVALUATED | {"eval_strategy": "no"}
    )
    run.rewind(6), run.evict("<b>")
    trained(tmp_path, stop_at(9), **EVALUATED | {"eval_strategy": "no"})
    assert main(["report", run.address, "--output", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text()
    assert "2. rewind" in page and "deltas of &lt;b&gt; no longer" in page and "<b>" not in page
    lines = participation_figure(launches.log_of(run.address), {}).axes[0].lines
    assert [list(each.get_xdata()) for each in lines] == [[3, 6, 9], [0, 0], [6, 6], [9, 12]]


def test_the_writer_pushes_each_pin_once_and_push_takes_them_too(tmp_path, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    run = OpenRun(tmp_path / "store")
    settings = {"max_steps": 15, "snapshot_steps": 9, "push_to_hub": True, "hub_model_id": "someone/run"}
    trained(tmp_path, order_in(5, run.pin), stop_at(12), **settings)
    trained(tmp_path, **settings)
    assert main(["push", run.address, "someone/again", "--pinned"]) == 0
    assert main(["export", run.address, str(tmp_path / "stock"), "--step", "3"]) == 0
    first, again = (hub.repos["model", f"someone/{name}"] for name in ("run", "again"))
    assert (sorted(first.tags), sorted(again.tags)) == (["step-15", "step-3", "step-9"], ["step-3", "step-9"])
    assert len(list(tmp_path.glob("store/pushed/*"))) == 2
    for repository in (first, again):
        assert repository.files("step-3")["model.safetensors"] == (tmp_path / "stock/model.safetensors").read_bytes()


SAVED = {"max_steps": 6, "save_pseudogradients_every": 1, "pseudogradient_steps": ["*.0.mlp.up_proj.*"]}


def _recording(folder, name):
    launches.worker(folder, name, min_workers=2, **SAVED).train()


def test_each_worker_saves_its_deltas_and_one_saves_their_weighted_mean(tmp_path):
    launches.together((1, _recording, tmp_path, "a"), (2, _recording, tmp_path, "b"))
    for name in "ab":
        subprocess.run(["cp", "-r", f"{tmp_path}/{name}/pseudogradients/.", tmp_path / "both"], check=True)
    both = Pseudogradients.from_folder(tmp_path / "both")
    log, name = launches.log_of(tmp_path / "store"), "model.layers.0.mlp.up_proj.weight"
    for entry in log:
        deltas = [both.read(entry.round, "delta", each.seat, name, entry.step) for each in entry.deltas]
        mean = sum(weight * delta for weight, delta in zip(entry.weights, deltas, strict=True))
        torch.testing.assert_close(both.read(entry.round, "mean", -1, name, entry.step), mean)
        steps = [both.read(entry.round, "step", 1, name, step) for step in range(entry.step - 2, entry.step + 1)]
        torch.testing.assert_close(sum(steps), deltas[1])
    assert Counter(path.parent.name for path in tmp_path.glob("[ab]/*/*/mean/*0-of-*.jsonl")) == {"mean": 2}
    (summary,) = (each["summary"] for each in analyze_runs([both]))
    assert summary["identity_error"] < 1e-3 and 0 < summary["worker_alignment"] < 1
