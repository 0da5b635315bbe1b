"""Sealed runs in a folder: who can read and write what, and what the folder's owner can do."""

import hashlib
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

from hf_muloco import OpenRun
from hf_muloco.cli.main import main
from hf_muloco.errors import DamagedError, SealError, StoreError
from hf_muloco.open_run import log
from hf_muloco.open_run.fork import read_state
from hf_muloco.protocol import records
from hf_muloco.sealing import envelope
from tests import tiny
from tests.fake_hub import TOKEN
from tests.open_run import launches
from tests.open_run.test_sites import leave_at
from tests.sealing.simulation import forge
from tests.sealing.team import ROLES, Team, loop


@pytest.fixture
def team(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return Team(tmp_path)


def forget(team):
    """As on a new machine, which has no copy of the log."""
    shutil.rmtree(team.folder / "state")


def objects(team):
    return {str(path.relative_to(team.store)): each for path, each in launches.contents(Path(team.store)).items()}


def plant(team, key, content):
    Path(team.store, key).parent.mkdir(parents=True, exist_ok=True)
    Path(team.store, key).write_bytes(content)


@pytest.mark.parametrize("settings", [{}, {"compression": "topk"}, {"compression": "rotated", "sync_delay": 1}])
def test_a_sealed_run_ends_with_the_bits_of_an_open_one_and_shows_nothing(team, tmp_path, settings):
    weights = team.loop("laboratory", **settings)
    assert tiny.same(weights, loop(tmp_path / "open", num_workers=2, worker_name="laboratory", **settings))
    assert tiny.same(weights, read_state(team.open("auditor")).weights)
    shown = [b"laboratory", b"sync_interval", b'"loss"', weights["weight"].numpy().tobytes()[:8]]
    plain = b"".join(launches.contents(tmp_path / "open").values())
    assert all(each in plain for each in shown)
    keys = [bytes.fromhex(path.read_text().split("-")[-1])[:32] for path in tmp_path.glob("*.[kp][eu][yb]")]
    stored = b"".join(key.encode() + content for key, content in objects(team).items())
    assert len(keys) == 8 and not [each for each in (*shown, *keys) if each in stored]
    assert all(each.startswith(envelope.MAGIC) for key, each in objects(team).items() if key != "run.json")


def test_nobody_falls_back_to_a_store_without_seals_or_enters_a_sealed_one_without_keys(team, tmp_path):
    team.loop("clinic", until=2)
    before = objects(team)
    for attempt in (lambda: loop(team.store, num_workers=2), OpenRun(team.store).status, OpenRun(team.store).pause):
        with pytest.raises(StoreError, match=r"is sealed\. Give members"):
            attempt()
    assert objects(team) == before
    loop(tmp_path / "open", until=2)
    OpenRun(tmp_path / "open").fork(tmp_path / "fork")
    for address in (tmp_path / "open", tmp_path / "fork"):
        before = launches.contents(address)
        with pytest.raises(SealError, match="is not sealed, and a member with keys"):
            loop(address, **team.keys("clinic"))
        assert launches.contents(address) == before
    with pytest.raises(StoreError, match="is sealed"):
        OpenRun(tmp_path / "open").fork(team.store)


def test_trust_starts_from_the_members_own_file(team, tmp_path):
    # The owner of the store begins a run for the same members, and for itself.
    theirs = team.write_members("theirs.yaml", ROLES | {"owner": "worker, operator"})
    team.loop("owner", until=2, members=theirs)
    with pytest.raises(SealError, match=r"owner has the key .* in the run, and is no member in the file"):
        team.loop("clinic")
    with pytest.raises(SealError, match="This key is not a member's"):
        team.public("stranger"), team.run("stranger").status()


def test_a_name_belongs_to_its_key_and_roles_are_kept(team):
    with pytest.raises(StoreError, match="the key is that of laboratory"):
        team.loop("laboratory", worker_name="clinic")
    for name in ("auditor", "chair"):
        with pytest.raises(StoreError, match=f"{name} is .*, and cannot train"):
            team.loop(name)
    assert not objects(team)
    team.loop("laboratory", until=2)
    for name in ("auditor", "laboratory"):
        with pytest.raises(StoreError, match=f"{name} is no operator, so it gives no orders. Ask clinic, chair"):
            team.run(name).pause()
    assert "pauses" in team.run("chair").pause()


@pytest.mark.parametrize(
    ("name", "kind", "said"),
    [
        ("laboratory", "order", "an order by laboratory, who is no operator"),
        ("laboratory", "round with an order in it", "laboratory has changed the orders in force"),
        ("chair", "round", "by chair, who is no worker"),
        ("auditor", "snapshot", "by auditor, who is no worker"),
        ("auditor", "mean", None),
    ],
)
def test_what_a_changed_program_writes_beyond_its_role_does_not_count(team, name, kind, said):
    team.loop("clinic", until=4)
    store = team.open(name)
    key, forged = forge(store, store.chain.head, kind, objects(team))
    plant(team, key, forged)
    if said:
        with pytest.raises(SealError, match=f"{key} is .*{said}"):
            team.run("auditor").audit()
        Path(team.store, key).unlink()
    assert tiny.same(team.loop("clinic"), loop(team.folder / "open", num_workers=2))


def test_a_worker_cannot_change_the_settings_or_speak_for_another(team):
    team.loop("clinic", until=4)
    rogue, reader = team.open("laboratory"), team.open("auditor")
    for key, record, said in (
        ("seats/1-1-claim.json", {"name": "clinic"}, "under the name 'clinic'"),
        ("evaluations/00000002/0-1.json", {"name": "clinic"}, "under the name 'clinic'"),
        ("privacy/0123456789abcdef/a.json", {"name": "clinic"}, "under the name 'clinic'"),
        ("deltas/00000003/0/0-0-1.safetensors", {}, "under the name 'clinic'|no claim"),
        ("run.json", rogue.get_json("run.json") | {"min_workers": 2}, "has been replaced"),
    ):
        rogue.put_json(key, record, overwrite=True)
        with pytest.raises(DamagedError, match=said):
            reader.get_json(key)


def test_an_evicted_member_reads_nothing_newer_and_adds_nothing_while_its_work_stands(team):
    team.loop("laboratory", until=4)
    outcast, before = team.open("laboratory"), objects(team)
    assert "can read nothing" in team.run("chair").evict("laboratory", reason="It has withdrawn.")
    weights = team.loop("clinic")
    newer = {key: each for key, each in objects(team).items() if key not in before}
    for key, sealed in newer.items():
        with pytest.raises(envelope.UnknownSecretError):
            envelope.unseal(sealed, outcast.chain.run_id, key, outcast.chain.secrets)
    assert len(newer) > 10 and tiny.same(weights, loop(team.folder / "open", num_workers=2))
    for attempt in (team.run("laboratory").status, lambda: team.loop("laboratory")):
        with pytest.raises(SealError, match="This member is evicted"):
            attempt()
    assert team.run("auditor").audit()["deltas"] == {"clinic": 4, "laboratory": 2}

    # With the old secret and its own key, it replaces weights that it wrote while it was a member.
    key = next(key for key in objects(team) if key.startswith("weights/00000000/"))
    old = (outcast.chain.run_id, key, outcast.chain.head.secret, outcast.chain.own_key)
    plant(team, key, envelope.seal(b"poison", *old))
    with pytest.raises(SealError, match=f"{key} has been replaced"):
        team.run("auditor").audit()


def test_a_worker_that_has_not_heard_of_an_eviction_still_writes_under_the_new_secret(team):
    team.loop("clinic", until=2)
    worker, outcast = team.open("clinic"), team.open("laboratory")
    team.run("chair").evict("laboratory")
    worker.put_json(key := "model/late.json", {"weights": 1})
    assert envelope.read_header(objects(team)[key], key).secret_id not in outcast.chain.secrets


def test_an_admitted_member_reads_the_past_trains_and_may_be_made_an_operator(team):
    team.loop("clinic", until=2)
    team.run("chair").evict("auditor")
    said = team.run("chair").admit("school", team.public("school"), reason="Signed on\nMonday")
    assert "school is admitted as worker" in said and "num_workers changes from 2 to 3" in said
    assert "already" in team.run("chair").admit("school", team.public("school"))
    team.loop("school", until=4, num_workers=2)
    team.run("chair").admit("school", Path(team.public("school")).read_text(), roles=["worker", "operator"])
    team.run("school").evict("chair")
    found = team.run("school").audit()
    events = [(event["author"], event["kind"], event["reason"]) for event in found["events"]]
    assert events[1:3] == [("chair", "admit", "Signed on Monday"), ("chair", "amend", "Signed on Monday")]
    assert events[-1] == ("school", "evict", "") and found["deltas"] == {"clinic": 1, "school": 1}
    assert list(found["members"]) == ["clinic", "laboratory", "school"]
    assert found["log_digest"] == team.run("clinic").audit()["log_digest"]


@pytest.mark.parametrize(
    ("order", "said"),
    [
        (lambda run, team: run.evict("chair"), "cannot evict itself"),
        (lambda run, team: run.evict("nobody"), "no member named"),
        (lambda run, team: run.evict("clinic", undo=True), "with `admit`"),
        (lambda run, team: run.admit("clinic", team.public("new")), "Evict it first"),
        (lambda run, team: run.admit("clinic", team.public("clinic"), roles=["reader"]), "Evict it first"),
        (lambda run, team: run.admit("new", team.public("clinic")), "the same key"),
        (lambda run, team: run.admit("new", team.keys("clinic")["member_key"]), "a private key"),
        (lambda run, team: run.pin(reason="x" * 1001), "1,000 characters"),
    ],
)
def test_a_refused_order_changes_nothing(team, order, said):
    team.loop("clinic", until=2)
    before = objects(team)
    with pytest.raises(ValueError, match=said):
        order(team.run("chair"), team)
    assert objects(team) == before


def test_a_lost_key_is_replaced_under_the_same_name(team):
    team.loop("laboratory", until=4)
    team.run("chair").evict("laboratory")
    team.run("chair").admit("laboratory", team.public("second"))
    assert tiny.same(team.loop("second"), loop(team.folder / "open", num_workers=2))
    assert team.run("auditor").audit()["deltas"] == {"laboratory": 6}


def test_when_the_only_operator_is_lost_a_worker_forks_the_run_for_new_members(team):
    team.loop("laboratory", until=4)
    team.run("chair").evict("auditor")
    fork = str(team.folder / "fork")
    with pytest.raises(StoreError, match="The key of auditor is evicted, and could read a fork"):
        team.run("laboratory").fork(fork)
    new = team.write_members("new.yaml", {"laboratory": "worker, operator", "clinic": "worker"})
    team.run("laboratory").fork(fork, new_members=new, reason="The chair's key is lost.")
    team.store, team.members = fork, new
    assert tiny.same(team.loop("clinic"), loop(team.folder / "open", num_workers=2))
    assert [event["reason"] for event in team.run("clinic").audit()["events"]] == ["The chair's key is lost."]
    with pytest.raises(SealError, match="not a member's"):
        team.run("chair").status()


def test_a_rewind_and_many_pins_work_and_no_key_is_a_plain_digest(team):
    team.loop("clinic", until=4)
    run = team.run("chair")
    for _ in range(13):
        run.pause(), run.unpause()
    run.rewind(0)
    assert tiny.same(team.loop("laboratory"), loop(team.folder / "open", num_workers=2))
    (key,) = (key for key in objects(team) if key.startswith("pages/"))
    assert hashlib.sha256(json.dumps(team.open("auditor").get_json(key)).encode()).hexdigest()[:32] not in key
    assert len(run.audit()["events"]) == 27


def test_audit_names_every_object_that_is_altered_or_swapped(team):
    team.loop("clinic", until=6)
    stored = objects(team)
    assert team.run("auditor").audit()["objects"] == sum(not key.startswith("log/") for key in stored) - 1
    for (key, true), other in zip(
        stored.items(), [*list(stored.values())[1:], stored["log/00000001.json"]], strict=True
    ):
        for false in (true[:-9] + bytes([true[-9] ^ 1]) + true[-8:], other):
            plant(team, key, false)
            with pytest.raises(StoreError, match=key.replace("definition.json", "run.json")):
                team.run("auditor").audit()
        plant(team, key, true)


@pytest.mark.parametrize(
    "gone", ["log/00000002.json", "snapshots/00000000.json", "weights/00000000/*/*", "definition.json"]
)
def test_audit_names_what_is_missing_also_to_a_new_reader(team, gone):
    team.loop("clinic", until=6)
    (path,) = Path(team.store).glob(gone)
    path.unlink()
    forget(team)
    with pytest.raises(SealError, match=path.name):
        team.run("auditor").audit()


def test_a_member_that_has_seen_more_of_the_log_stops_and_its_copy_repairs_the_store(team):
    team.loop("clinic", until=4)
    shutil.copytree(team.store, old := team.folder / "old")
    team.run("chair").evict("laboratory")
    shutil.rmtree(team.store), shutil.copytree(old, team.store)
    with pytest.raises(SealError, match=r"has seen more of the log .* log/00000003.json is missing") as refusal:
        team.run("chair").status()
    # The owner shows the other members a log in which nobody was evicted.
    team.loop("laboratory", until=6)
    with pytest.raises(SealError, match=r"log/00000003.json is not the one that it has seen"):
        team.run("chair").status()
    shutil.rmtree(team.store), Path(team.store).mkdir()
    with pytest.raises(SealError, match=r"run.json is missing"):
        team.loop("clinic")
    copy = str(refusal.value).partition("the files in ")[2].partition(". If")[0]
    for source in (old, copy):
        shutil.copytree(source, team.store, dirs_exist_ok=True)
    assert team.run("chair").status()["evicted"] == ["laboratory"]


def test_a_running_worker_adds_nothing_to_a_log_that_has_gone_back(team):
    team.loop("clinic", until=4)
    store = team.open("clinic")
    last = log.newest_entry(store)
    Path(team.store, records.log_key(2)).unlink()
    with pytest.raises(SealError, match="has seen more"):
        log.write(store, records.log_key(3), last)
    assert not Path(team.store, records.log_key(3)).exists()


def test_an_order_in_any_run_keeps_its_author_time_and_reason(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("USER", "operator7")
    loop(store := tmp_path / "store", until=2)
    assert main(["pause", str(store), "--reason", "the \x1b[31mlink is down"]) == main(["audit", str(store)]) == 0
    (order,) = OpenRun(store).status()["orders"]
    assert (order["author"], order["reason"]) == ("operator7", "the [31mlink is down") and order["time"].endswith("Z")
    assert f"{order['time']}  operator7  pause  the [31mlink" in (said := capsys.readouterr().out)
    assert "no name is proven" in said
    with pytest.raises(StoreError, match="Only a sealed run has members"):
        OpenRun(store).admit("a", Team(tmp_path).public("a"))
    (store / "log/00000001.json").write_text("{}")
    assert main(["audit", str(store)]) == 1 and "log/00000001.json" in capsys.readouterr().err


def _train(folder, keys, store, name):
    settings = {"compression": "rotated", "min_workers": 2, "max_steps": 6, "save_strategy": "steps", "save_steps": 3}
    run = launches.worker(
        folder, name, store, eval_data=tiny.examples(8), eval_strategy="steps", eval_steps=3, **keys | settings
    )
    run.train()
    return tiny.weights(run.model)


@pytest.mark.slow
def test_sharded_trainers_end_with_the_bits_of_an_open_run_and_every_command_reads_it(
    team, tmp_path, hub, capsys, monkeypatch
):
    def both(folder, keys_of, store):
        # Each takes its seat in turn, so that it has the same data in both runs.
        with launches.launch(2, _train, folder, keys_of("clinic"), store, "clinic") as first:
            launches.wait_for(lambda: first.is_done() or list(Path(store).glob("seats/*-claim.json")))
            with launches.launch(1, _train, folder, keys_of("laboratory"), store, "laboratory") as second:
                launches.wait_for(lambda: all([first.is_done(), second.is_done()]), 180)
                return first.results()[0]

    sealed = both(tmp_path / "a", team.keys, team.store)
    assert tiny.same(sealed, both(tmp_path / "b", lambda _: {}, str(tmp_path / "open")))
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    for command in (
        ["status"],
        ["audit", "--json"],
        ["report", "--output", tmp_path / "report.html"],
        ["track", "--output", tmp_path / "curves"],
        ["export", tmp_path / "model"],
        ["push", "someone/model"],
    ):
        words = [command[0], team.store, *map(str, command[1:])]
        assert main(words) == 1 and "is sealed" in capsys.readouterr().err
        assert main([*words, *team.flags("auditor")]) == 0
    assert main(["report", str(tmp_path / "a/clinic"), "--output", str(tmp_path / "own.html")]) == 0
    assert main(["export", str(tmp_path / "model"), str(tmp_path / "back")]) == 0
    torch.testing.assert_close(tiny.load_weights(tmp_path / "back"), sealed)
    everything = b"".join(each for path, each in launches.contents(tmp_path).items() if path.suffix != ".key")
    for line in (path.read_text().strip().split("-")[-1] for path in tmp_path.glob("*.key")):
        assert line[:64].encode() not in everything and bytes.fromhex(line[:64]) not in everything

    # A worker on a new machine knows from its checkpoint how far the log had come.
    forget(team)
    for key in ("log/00000002.json", "snapshots/00000002.json"):
        Path(team.store, key).unlink()
    with pytest.raises(SealError, match="its checkpoint in"):
        _train(tmp_path / "a", team.keys("laboratory"), team.store, "laboratory")


def test_a_checkpoint_is_not_forked_for_a_member_who_was_evicted_before_it(team, tmp_path):
    def train(name, **settings):
        given = {"min_workers": 1, "save_strategy": "steps", "save_steps": 3, "worker_name": None}
        launches.worker(tmp_path, name, **team.keys("clinic") | given | settings).train()

    train("first", callbacks=[leave_at(3)])
    team.run("chair").evict("auditor")
    train("first", callbacks=[leave_at(6)])
    checkpoint = str(tmp_path / "first/checkpoint-6")
    with pytest.raises(StoreError, match="The key of auditor is evicted"):
        train("second", store=str(tmp_path / "fork"), resume_from_checkpoint=checkpoint)
    assert not launches.contents(tmp_path / "fork")
    new = team.write_members("new.yaml", {"clinic": "worker, operator", "laboratory": "worker"})
    train("second", store=str(tmp_path / "fork"), resume_from_checkpoint=checkpoint, members=new)
    assert OpenRun(tmp_path / "fork", **team.keys("laboratory") | {"members": new}).audit()["deltas"] == {"clinic": 1}


def test_the_runbooks_commands_replace_a_lost_key(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    team = Team(tmp_path, {"clinic": "worker, operator", "lab": "worker"}, "runs/team")
    team.loop("lab", until=2)
    team.write_members("members-2.yaml", {"clinic": "worker, operator", "lab-2": "worker"})
    guide = (Path(__file__).parents[2] / "docs/guides/operating.md").read_text("utf-8")
    section = re.search(r"## A member's key is lost.*?\n## ", guide, re.S)[0]
    commands = re.findall(r"^hf-muloco (.*)$", section, re.M)
    assert [main([*shlex.split(command), *team.flags("clinic")]) for command in commands] == [0, 0, 0]
    assert team.open("lab-2").member_name == "lab" and Path("runs/team-2/fork.json").is_file()
