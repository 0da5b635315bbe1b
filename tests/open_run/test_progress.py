"""No member can stall or starve an open run, and one that is in trouble is named."""

import json
import os
import threading
import time
import weakref

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.cli.main import main
from hf_muloco.protocol.liveness import least_share
from hf_muloco.store import spool
from hf_muloco.store.bucket import Folder
from hf_muloco.store.client import Store
from tests import tiny
from tests.open_run import launches, simulation
from tests.open_run.simulation import Plan, Simulation


def round_times(run):
    return [time for key, time in sorted(run.world.written.items()) if key.startswith("log/")]


def tokens_by_round(**plan):
    run = Simulation(0, Plan(interval=20, steps=160, latency=0.02, seats=len(plan["batches"]), **plan)).run(10**4)
    # In the first rounds the workers are still finding each other.
    return [sum(each["tokens"] for each in entry["deltas"]) for entry in run.log()[2:]]


@pytest.mark.parametrize(
    ("batches", "slowness"),
    [((16, 2), (1, 0.1)), ((4, 4, 4), (1, 1, 0.2)), ((4, 4, 4, 4), (0.3, 1, 1, 0.3)), ((8, 2, 1), (1, 1, 5))],
)
def test_adding_a_worker_costs_a_round_no_more_tokens_than_the_patience(batches, slowness):
    without = tokens_by_round(batches=batches[:-1], slowness=slowness[:-1])
    assert min(tokens_by_round(batches=batches, slowness=slowness)) >= 0.9 * max(without)


def test_a_very_slow_worker_owes_only_what_a_slightly_slow_one_has_left_over():
    plan = Plan(seats=3, interval=40, steps=200, latency=0.02, batches=(4, 4, 4), slowness=(1, 1.3, 20))
    steps = [sorted(each["steps"] for each in entry["deltas"]) for entry in Simulation(0, plan).run(10**4).log()[2:]]
    # An equal share for both would be 16 steps of the slowest.
    assert all(sum(each) >= 0.9 * 80 and each[0] <= 4 for each in steps), steps


@given(st.lists(st.integers(1, 64), min_size=1, max_size=6), st.lists(st.integers(1, 64), max_size=6), st.floats(0, 2))
def test_the_share_that_is_owed_is_the_least_that_makes_up_for_any_finished_worker(finished, unfinished, patience):
    share, total = least_share(finished, unfinished, patience), sum(finished + unfinished)
    spare = [sum(finished) + share * sum(unfinished) - (1 - patience) * (total - batch) for batch in finished]
    assert 0 <= share <= 1 and min(spare) > -1e-9 and (share == 0 or min(spare) < 1e-9)


def test_a_large_worker_is_waited_for_while_it_evaluates_but_not_for_ever(monkeypatch):
    sleep, plan = simulation.Process.sleep, Plan(seats=2, interval=4, steps=80, batches=(16, 1), slowness=(1.01, 0.3))
    pauses = iter([0] * 14 + [3 * plan.timeout] + [0] * 14 + [100 * plan.timeout])
    monkeypatch.setattr(
        simulation.Process,
        "sleep",
        lambda self, seconds: sleep(self, seconds + (next(pauses, 0) if seconds == 1.01 else 0)),
    )
    run = Simulation(0, plan).run()
    tokens = [sum(each["tokens"] for each in entry["deltas"]) for entry in run.log()]
    assert min(tokens[1:7]) >= 0.9 * 64 and tokens[-1] == 4 and round_times(run)[-1] < 30 * plan.timeout


def test_an_uplink_that_is_slow_but_steady_is_left_out_once_at_most(monkeypatch):
    put, plan = simulation.Bucket.put, Plan(seats=2, steps=60, ailments=(None, "slow uplink"))

    def slowly(bucket, key, content, overwrite):
        bucket.process.sleep(5 * plan.timeout * (key.startswith("deltas/") and bucket.has("slow uplink")))
        return put(bucket, key, content, overwrite)

    monkeypatch.setattr(simulation.Bucket, "put", slowly)
    counted = [len(entry["deltas"]) for entry in Simulation(0, plan).run(10**4).log()]
    assert counted[-10:] == [2] * 10


@pytest.mark.parametrize("seats", [4, 12])
def test_a_lone_survivor_takes_over_all_parts_in_bounded_time_and_memory(seats, monkeypatch, caplog):
    get, held, most = Store.get_payload, weakref.WeakSet(), [0]

    def counting(store, key, size):
        found = get(store, key, size)
        if key.startswith("deltas/") and store.bucket.ailment is None:
            held.add(found[0])
            most[0] = max(most[0], sum(map(len, held)))
        return found

    monkeypatch.setattr(Store, "get_payload", counting)
    ailments = (None, *["dies unreduced"] * (seats - 1))
    plan = Plan(seats, steps=2, shapes=((48, 4),), min_workers=seats, timeout=600, latency=0.02, ailments=ailments)
    run = Simulation(0, plan).run()
    proposed = run.world.written["inbox/00000001/proposal-0.json"]
    assert len(run.log()[0]["deltas"]) == seats and round_times(run)[0] - proposed < 6 + 0.1 * seats
    assert most[0] <= 48 * 4 * 4 and "late part(s) of the mean from w" in caplog.text


def ail(folder, name, ailment):
    def is_ailing():
        return name == "ailing" and (folder / "store/log/00000002.json").exists()

    put = Folder.put

    def faulty(bucket, key, content, overwrite):
        if ailment == "stuck" and key.startswith("deltas/") and is_ailing():
            threading.Event().wait()
        is_written = put(bucket, key, content, overwrite)
        # A claim that has lost the race for a seat must not stamp the winner's file.
        if ailment == "clock" and name == "ailing" and key.startswith("seats/") and is_written:
            os.utime(bucket.root / key, (time.time() + 300,) * 2)
        if ailment == "clock" and key.startswith("seats/") and is_ailing():
            os._exit(1)
        return is_written

    def full(*_):
        raise OSError(28, "No space left on device")

    def pace(**_):
        time.sleep(0.02)
        (folder / f"{name}.log").write_text("\n".join(said))

    Folder.put, spool.IN_MEMORY_BYTES = faulty, 0
    if ailment == "disk" and name == "ailing":
        spool.Spool._write = full
    # The one that can evaluate is the writer.
    duties = {"eval_data": tiny.examples(2), "eval_strategy": "steps", "eval_steps": 9000} if name == "ailing" else {}
    settings = {"max_steps": 9000, "worker_timeout": 1, "straggler_patience": 0.1, "sync_interval": 2}
    with launches.warnings() as said:
        launches.worker(folder, name, callbacks=[tiny.At("on_step_end", pace)], **settings, **duties).train()


@pytest.mark.parametrize(
    ("ailment", "named", "state"),
    [("stuck", "upload that is stuck", "stuck"), ("clock", "s ahead of", "silent"), ("disk", "full disk", "training")],
)
@pytest.mark.slow
def test_the_run_goes_on_past_an_ailing_worker_who_is_named_in_the_others_log_and_in_status(
    tmp_path, capsys, ailment, named, state
):
    store, log = tmp_path / "store", tmp_path / "well.log"
    with launches.launch(1, ail, tmp_path, "ailing", ailment), launches.launch(1, ail, tmp_path, "well", ailment):
        launches.wait_for(lambda: log.exists() and named in log.read_text())
        rounds = len(list(store.glob("log/*.json"))) + 10
        launches.wait_for(lambda: any(int(path.stem) > rounds for path in store.glob("snapshots/*.json")))
        assert main(["status", str(store)]) == 0 and main(["status", str(store), "--json"]) == 0
    text, _, described = capsys.readouterr().out.partition("{")
    workers = {each["name"]: each for each in json.loads("{" + described)["workers"]}
    assert named in text and named in workers["ailing"]["problems"][0] and not workers["well"]["problems"]
    assert workers["ailing"]["state"] in (state, "away" if state == "training" else state) and workers["well"]["writer"]
