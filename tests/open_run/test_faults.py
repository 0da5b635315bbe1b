"""Crashes, bad deltas and outages, with the real trainer. `python -m tests.open_run.faults` is the long form."""

import contextlib
import shutil
import threading

import pytest
import torch

from hf_muloco.hub.models import read_weights
from hf_muloco.method.exchange import NonFiniteError
from hf_muloco.open_run import exchange
from hf_muloco.open_run.transfer import Payloads
from hf_muloco.store import StoreError
from hf_muloco.store.client import Store, open_store
from tests import reference, tiny
from tests.open_run import faults, launches


@pytest.mark.slow
def test_real_processes_survive_a_few_faults_with_no_round_lost_and_no_document_repeated(tmp_path):
    kinds = ["SIGKILL", "SIGSTOP", "death in an upload", "all killed"]
    assert faults.run(tmp_path, kinds, seed=1)["launches"] > faults.SEATS + 2


def spoiling_files(spoil):
    """Spoils this worker's delta of round 2 on its way into the store."""
    put = Store.put
    Store.put = lambda store, key, content, *rest, **more: put(
        store, key, spoil(content) if key.startswith("deltas/00000002") else content, *rest, **more
    )
    return lambda: setattr(Store, "put", put)


def spoiling_payloads(factor):
    """With a checksum that fits, and a header that gives the true norm."""
    upload = Payloads.upload

    def spoilt(self, key, name):
        if key.startswith("deltas/00000002"):
            self.keep(name, (self.load(name).view(torch.float32) * factor).view(torch.uint8))
        return upload(self, key, name)

    Payloads.upload = spoilt
    return lambda: setattr(Payloads, "upload", upload)


def spoiling_weights(factor):
    send = exchange.StoreExchange._send

    def spoilt(self):
        if self.next_round == 2:
            self.outer.local[0][3].add_(factor)
        send(self)

    exchange.StoreExchange._send = spoilt
    return lambda: setattr(exchange.StoreExchange, "_send", send)


SPOILERS = {
    "is cut": (spoiling_files, lambda content: content[:-9]),
    "does not match its checksum": (spoiling_files, lambda content: content[:-9] + b"\x7f" + content[-8:]),
    "and may have": (spoiling_files, lambda content: content + bytes(10**6)),
    "it is not finite": (spoiling_weights, torch.nan),
    "it is wildly large: a norm of": (spoiling_weights, 50.0),
    "beyond the norm that it declares": (spoiling_payloads, 1e4),
    "not finite": (spoiling_payloads, torch.inf),
}


def train_spoilt(folder, name):
    found = []
    for number, (spoiler, how) in enumerate(SPOILERS.values()):
        undo = spoiler(how) if name == "bad" else lambda: None
        trainer = launches.worker(folder / str(number), name, min_workers=2, max_steps=6, lr_scheduler_type="constant")
        if name == "bad":
            launches.wait_for(lambda number=number: list(folder.glob(f"{number}/store/seats/0-1-claim.json")))
        trainer.train()
        found.append(tiny.weights(trainer.model))
        undo()
    return found


def test_a_bad_delta_is_left_out_and_reported_and_never_reaches_the_weights(tmp_path, monkeypatch):
    good, bad = launches.together((1, train_spoilt, tmp_path, "good"), (1, train_spoilt, tmp_path, "bad"))
    mean = reference.Outer.pseudogradient

    def without_the_second_worker_in_round_two(self, name):
        return self.weights[name] - self.workers[0][name] if torch.is_tensor(self.velocity[name]) else mean(self, name)

    monkeypatch.setattr(reference.Outer, "pseudogradient", without_the_second_worker_in_round_two)
    monkeypatch.setattr(reference.math, "cos", lambda angle: 1.0)
    expected = reference.train(tiny.model(), tiny.examples(), "muloco", 2, steps=6)
    for number, reason in enumerate(SPOILERS):
        first, second = launches.log_of(tmp_path / str(number) / "store")
        assert (len(first.deltas), [each.name for each in second.deltas]) == (2, ["good"]), reason
        assert [(each.name, reason in each.reason) for each in second.left_out] == [("bad", True)], second.left_out
        assert tiny.relative_gap(good[number], expected) < 1e-3 and tiny.same(good[number], bad[number])


def test_a_delta_that_is_left_out_is_not_counted_as_sent_by_the_feedback_and_its_data_is_read_again(tmp_path, caplog):
    residuals, positions = {}, {}

    def note(state, **_):
        residuals[state.global_step] = torch.cat(
            [each.flatten() for each in trainer.muloco.run.outer.feedback[0].residuals]
        )
        positions[state.global_step] = trainer.muloco.run.diloco.exchange.data.position()["taken"]

    settings = {"num_workers": 1, "max_steps": 9, "compression": "topk", "error_feedback": True}
    trainer = launches.worker(tmp_path, "a", callbacks=[tiny.At("on_step_end", note, [3, 6, 9])], **settings)
    with contextlib.ExitStack() as stack:
        stack.callback(spoiling_files(lambda content: content[:-9]))
        trainer.train()
    assert (
        residuals[3].any() and torch.equal(residuals[3], residuals[6]) and not torch.equal(residuals[6], residuals[9])
    )
    assert positions == {3: 6, 6: 6, 9: 12} and "Step 6: the delta of a is left out" in caplog.text


def test_a_worker_whose_deltas_stay_broken_stops_and_frees_its_seat_and_the_weights_stay_whole(tmp_path):
    def poison(model, **_):
        model.lm_head.weight.data[0, 0] = torch.nan

    trainer = launches.worker(tmp_path, "a", max_steps=30, callbacks=[tiny.At("on_optimizer_step", poison, [6, 9, 12])])
    with pytest.raises(NonFiniteError, match="3 of its deltas in a row"):
        trainer.train()
    weights, step = read_weights(open_store(str(tmp_path / "store")))
    assert step == 12 and all(each.isfinite().all() for each in weights.values())
    assert (tmp_path / "store/seats/0-1-left.json").exists()


def test_an_outage_is_waited_out(tmp_path, caplog):
    def unmount(**_):
        (tmp_path / "store").rename(tmp_path / "away")
        threading.Timer(1.5, (tmp_path / "away").rename, [tmp_path / "store"]).start()

    settings = {"num_workers": 1, "worker_timeout": 0.6}
    trainer = launches.worker(tmp_path, "a", callbacks=[tiny.At("on_step_begin", unmount, [5])], **settings)
    trainer.train()
    assert "Waiting for it" in caplog.text
    assert tiny.relative_gap(tiny.weights(trainer.model), tiny.trained(tmp_path, num_workers=1)) < 1e-4


def train_with_a_flipped_bit(folder, name):
    def flip(**_):
        if name == "faulty":
            trainer.muloco.run.outer.weights[2].view(torch.int32)[0, 0] ^= 2**20

    with launches.warnings() as said:
        trainer = launches.worker(
            folder, name, min_workers=2, max_steps=12, callbacks=[tiny.At("on_step_end", flip, [4])]
        )
        trainer.train()
    return tiny.weights(trainer.model), " ".join(said)


def test_a_worker_whose_global_weights_differ_reloads_and_says_so(tmp_path):
    results = launches.together(*((1, train_with_a_flipped_bit, tmp_path, name) for name in ("faulty", "sound")))
    (first, said), (second, _) = results
    assert tiny.same(first, second) and "reloads from the store" in said
    assert [each.tied for each in launches.log_of(tmp_path / "store")] == [False, True, False, False]


def damage(paths):
    path, *_ = sorted(paths)
    path.write_bytes(path.read_bytes()[:-1])


def test_a_damaged_snapshot_is_passed_over_and_a_damaged_round_is_named(tmp_path, caplog):
    settings = {"sync_interval": 1, "max_steps": 12, "worker_timeout": 0.3}
    wait = tiny.At(
        "on_step_end", lambda **_: launches.wait_for((tmp_path / "store/snapshots/00000004.json").exists), [4]
    )
    with pytest.raises(tiny.Interrupted):
        launches.worker(tmp_path, "a", callbacks=[wait, tiny.interrupt_at(7)], **settings).train()
    whole, _ = read_weights(store := open_store(str(tmp_path / "store")))
    damage(tmp_path.glob("store/weights/00000004/*/momentum*"))
    found, step = read_weights(store)
    assert step == 6 and tiny.same(found, whole) and "The snapshot of step 4 cannot be used" in caplog.text
    damage(tmp_path.glob("store/means/00000006/*/*"))
    with pytest.raises(StoreError, match=r"cannot be taken up: means/00000006/0/0.safetensors is cut"):
        launches.worker(tmp_path, "b", **settings).train()
    with pytest.raises(StoreError, match=r"cannot be read: means/00000006/0/0.safetensors is cut"):
        read_weights(store)
    assert read_weights(store, 0)[1] == 0


def test_a_forgotten_worker_stops_when_its_store_is_emptied_and_never_writes_the_new_runs_log(tmp_path):
    def begin_anew(**_):
        shutil.rmtree(tmp_path / "store", ignore_errors=True)
        launches.together((1, stop_in_round_two, tmp_path))

    with pytest.raises(StoreError, match="no longer holds this worker's run"):
        launches.worker(tmp_path, "old", callbacks=[tiny.At("on_step_begin", begin_anew, [5])]).train()
    assert [[delta.name for delta in each.deltas] for each in launches.log_of(tmp_path / "store")] == [["new"]]


def stop_in_round_two(folder):
    with pytest.raises(tiny.Interrupted):
        launches.worker(folder, "new", callbacks=[tiny.interrupt_at(5)]).train()
