"""Joining, leaving, taking a run up again, slow workers, and the writer."""

import json
import os
import signal
import time

import datasets
import pytest
import torch

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.data import Corpus, TokenStream, open_source, train_tokenizer
from hf_muloco.open_run import joining
from hf_muloco.open_run import log as history
from hf_muloco.open_run.status import Status
from hf_muloco.store.client import open_store
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import reference, tiny
from tests.fake_hub import TOKEN
from tests.open_run import launches
from tests.open_run.simulation import Plan, Simulation


def signalled(number, step):
    return tiny.At("on_step_begin", lambda **_: os.kill(os.getpid(), number), [step])


def noting_rows(monkeypatch):
    rows, step = [], MuLoCoTrainer.training_step

    def noted(trainer, model, inputs, *rest):
        rows.extend(map(tuple, inputs["input_ids"].tolist()))
        return step(trainer, model, inputs, *rest)

    monkeypatch.setattr(MuLoCoTrainer, "training_step", noted)
    return rows


@pytest.mark.parametrize(("number", "error"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)])
@pytest.mark.parametrize("delay", [0, 2])
def test_a_signal_hands_in_the_rounds_work_and_frees_the_seat(tmp_path, number, error, delay):
    with pytest.raises(error):
        launches.worker(tmp_path, "a", callbacks=[signalled(number, 4)], max_steps=9, sync_delay=delay).train()
    assert [(each.step, each.deltas[0].steps) for each in launches.log_of(tmp_path / "store")] == [(3, 3), (6, 1)]
    status = Status(open_store(str(tmp_path / "store"))).read()
    assert (status["state"], status["workers"][0]["state"]) == ("paused", "left")


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"compression": "sparse", "error_feedback": True},
        {"compression": "rotated", "compression_bits": 1, "error_feedback": True, "error_feedback_stages": 2},
    ],
    ids=["fp32", "feedback", "two stages"],
)
@pytest.mark.slow
def test_a_worker_that_leaves_at_a_rounds_end_and_comes_back_ends_as_if_it_had_stayed(tmp_path, settings):
    with pytest.raises(SystemExit):
        launches.worker(tmp_path, "a", callbacks=[signalled(signal.SIGTERM, 3)], **settings).train()
    back, stayed = launches.worker(tmp_path, "a", **settings), launches.worker(tmp_path / "other", "a", **settings)
    back.train(), stayed.train()
    assert tiny.same(tiny.weights(back.model), tiny.weights(stayed.model))
    with pytest.raises(CheckpointError, match="from an open run"):
        tiny.trainer(tmp_path / "fixed", **settings).train(tmp_path / "a" / "checkpoint-3")


def token_stream(folder):
    (folder / "text.txt").write_text("\n".join(tiny.sentences(400)), "utf-8")
    tokenizer = train_tokenizer(tiny.sentences(400), 300)
    return TokenStream(Corpus(open_source(str(folder / "text.txt")), 0), tokenizer, tiny.LENGTH, shuffle_window=2000)


def table():
    return datasets.Dataset.from_list(tiny.examples()).with_format("torch")


DATA = {
    "a shuffled table": lambda folder: table(),
    "a stream shuffled without a seed": lambda folder: table().to_iterable_dataset(4).shuffle().with_format("torch"),
    "a plain stream": lambda folder: tiny.Stream(tiny.examples()),
    "a token stream": token_stream,
}


@pytest.mark.parametrize("kind", DATA)
def test_a_seats_data_goes_on_where_its_last_counted_round_ended_whatever_the_batch(tmp_path, monkeypatch, kind):
    def start(name, batch, callbacks):
        settings = {"per_device_train_batch_size": batch, "max_steps": 9, "train_sampling_strategy": "random"}
        net = tiny.model(vocab_size=300)
        launches.worker(tmp_path, name, net=net, data=DATA[kind](tmp_path), callbacks=callbacks, **settings).train()

    rows = noting_rows(monkeypatch)
    with pytest.raises(tiny.Interrupted):
        start("crashes", 3, [tiny.interrupt_at(6)])
    counted, lost = rows[:9], rows[9:]
    rows.clear()
    start("takes over", 2, [])
    assert len(lost) == 6 and rows[:6] == lost and len(set(counted + rows)) == 9 + 12


def test_a_newcomer_needs_no_weights_of_its_own_and_warms_up(tmp_path):
    settings = {"sync_interval": 4, "max_steps": 12, "lr_scheduler_type": "linear"}
    first = launches.worker(tmp_path, "a", callbacks=[tiny.interrupt_at(5)], **settings)
    with pytest.raises(tiny.Interrupted):
        first.train()
    rates, starts = {}, []
    callbacks = [
        tiny.At(
            "on_pre_optimizer_step",
            lambda state, optimizer, **_: rates.update({state.global_step: optimizer.param_groups[0]["lr"]}),
        ),
        tiny.At("on_train_begin", lambda model, **_: starts.append(tiny.weights(model))),
    ]
    second = launches.worker(tmp_path, "b", net=tiny.model(seed=5), callbacks=callbacks, **settings)
    assert second.train().global_step == 12 and tiny.same(starts[0], tiny.weights(first.model))
    assert rates == pytest.approx({step: 0.01 * (1 - step / 12) * min(1, (step - 3) / 4) for step in range(4, 12)})
    late = launches.worker(tmp_path, "c", net=tiny.model(seed=6), **settings)
    assert late.train().global_step == 12 and tiny.same(tiny.weights(late.model), tiny.weights(second.model))


def test_a_callback_that_stops_training_leaves_the_run_with_the_global_weights(tmp_path):
    stop = tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", True), [5])
    trainer = launches.worker(tmp_path, "a", callbacks=[stop], max_steps=30)
    trainer.train()
    assert launches.log_of(tmp_path / "store")[-1].deltas[0].steps == 2 and trainer.weights_step == 6
    assert trainer.train().global_step == 30


def train_with_batch(folder, name, batch, ranks):
    launches.wait_for(lambda: name == "first" or (folder / "store/seats/0-1-claim.json").exists())
    settings = {"per_device_train_batch_size": batch, "num_replicas": ranks // 2 or 1, "max_steps": 1}
    trainer = launches.worker(folder, name, min_workers=2, **settings)
    trainer.train()
    return tiny.weights(trainer.model)


def test_the_mean_is_weighted_by_sequences_also_with_replicas_of_shards(tmp_path):
    small, large = launches.together(
        (1, train_with_batch, tmp_path, "first", 1, 1), (4, train_with_batch, tmp_path, "second", 1, 4)
    )
    rows = tiny.examples()
    alone = [reference.train(tiny.model(), rows[seat::2], "muloco", n, 1, steps=1) for seat, n in enumerate((1, 4))]
    expected = {name: (alone[0][name] + 4 * alone[1][name]) / 5 for name in alone[0]}
    assert tiny.relative_gap(small, expected) < 1e-3 and tiny.same(small, large)


def train_at_pace(folder, name, seconds, ranks):
    pace = tiny.At("on_step_begin", lambda **_: time.sleep(seconds))
    settings = {"sync_interval": 8, "max_steps": 40, "straggler_patience": 0.1, "logging_steps": 7, "num_replicas": 1}
    trainer = launches.worker(folder, name, callbacks=[pace], **settings)
    launches.wait_for(lambda: name == "slow" or (folder / "store/seats/0-1-training.json").exists())
    trainer.train()
    return tiny.weights(trainer.model), [each for each in trainer.state.log_history if "loss" in each]


@pytest.mark.slow
def test_a_slow_sharded_worker_sends_shorter_rounds_and_keeps_to_the_runs_step(tmp_path):
    (fast, _), (slow, logs) = launches.together(
        (1, train_at_pace, tmp_path, "fast", 0.05, 1), (2, train_at_pace, tmp_path, "slow", 0.4, 2)
    )
    log = launches.log_of(tmp_path / "store")
    steps = {name: [d.steps for each in log for d in each.deltas if d.name == name] for name in ("fast", "slow")}
    assert steps["fast"] == [8] * 5 and steps["slow"] and max(steps["slow"]) < 8 and tiny.same(fast, slow)
    # The steps that it skipped are in no mean, and cost it no log line.
    assert len(logs) >= 4 and all(3.5 < each["loss"] < 6 for each in logs)


def test_in_simulated_time_a_slow_worker_holds_nobody_up_and_one_that_is_nearly_as_fast_finishes():
    def simulate(slowness):
        run = Simulation(0, Plan(interval=30, steps=300, latency=0.01, timeout=60, slowness=slowness)).run()
        return run.world.time, [[each["steps"] for each in entry["deltas"]] for entry in run.log()]

    even, _ = simulate((1, 1, 1))
    seconds, steps = simulate((1, 1.05, 3))
    assert seconds < 1.07 * even and all(sorted(each)[1:] == [30, 30] and 9 <= min(each) <= 11 for each in steps)


def test_the_writer_evaluates_snapshots_and_pushes_and_another_takes_over(tmp_path, hub):
    settings = {"eval_data": tiny.examples(4), "eval_strategy": "steps", "eval_steps": 6, "max_steps": 30}
    settings |= {"push_to_hub": True, "hub_model_id": "someone/open", "hub_token": TOKEN}
    with pytest.raises(SystemExit):
        launches.worker(tmp_path, "a", callbacks=[signalled(signal.SIGTERM, 14)], **settings).train()
    assert not hub.repos["model", "someone/open"].tags
    second = launches.worker(tmp_path, "b", **settings)
    second.train()
    recorded = history.read_evaluations(open_store(str(tmp_path / "store")))
    assert [(each.step, each.name) for each in recorded] == [(6, "a"), (12, "a"), (18, "b"), (24, "b"), (30, "b")]
    assert [each["step"] for each in second.state.log_history if "eval_loss" in each] == [6, 12, 18, 24, 30]
    assert list(hub.repos["model", "someone/open"].tags) == ["step-30"]
    hub.repos["model", "someone/open"].tags.clear()
    launches.worker(tmp_path, "late", **settings).train()
    assert not hub.repos["model", "someone/open"].tags
    assert not any(TOKEN.encode() in content for content in launches.contents(tmp_path).values())


@pytest.mark.parametrize("compression", ["none", "topk"])
def test_the_store_stays_bounded_but_for_its_log(compression):
    def stored(steps):
        folders = Simulation(0, Plan(interval=1, steps=steps, compression=compression)).run(10**4).world.folders
        return sum(len(own) for name, own in folders.items() if name != "log")

    assert stored(72) <= stored(24) + 12


def test_workers_that_are_started_alike_get_names_and_folders_of_their_own(tmp_path):
    def started(name):
        return tiny.trainer(tmp_path / "out", run_store=str(tmp_path / "store"), worker_name=name)

    hostile = "../../<b>ü|\x1b[31m\n$(x)"
    folders = [started(name).args.output_dir for name in ("a", "A", hostile, "a")]
    assert folders[0] == folders[3] == str(tmp_path / "out") and len(set(map(str.lower, folders))) == 3
    assert all(os.path.dirname(each) == folders[0] for each in folders[1:3])
    own = joining.default_name(str(tmp_path))
    assert launches.together((1, joining.default_name, str(tmp_path))) == [f"{own}-2"]
    started(hostile).train()
    assert json.loads((tmp_path / "store/seats/0-1-claim.json").read_text())["name"] == "../../<b>ü| [31m $(x)"
    assert not any("<" in path.name for path in tmp_path.rglob("*"))


def test_buffers_and_frozen_weights_reach_a_newcomer_and_a_layer_may_be_frozen_on_the_way(tmp_path):
    def net():
        model = tiny.model()
        model.model.embed_tokens.weight.requires_grad_(False)
        model.register_buffer("seen", torch.zeros(()))
        model.register_forward_pre_hook(lambda module, inputs: module.seen.add_(1) and None)
        return model

    freeze = tiny.At("on_step_begin", lambda model, **_: model.lm_head.weight.requires_grad_(False), [4])
    first, late = (launches.worker(tmp_path, name, net=net(), callbacks=[freeze], num_workers=1) for name in "ab")
    first.train(), late.train()
    fixed = tiny.trained(tmp_path / "fixed", net=net(), callbacks=[freeze], num_workers=1)
    assert tiny.relative_gap(tiny.weights(first.model), fixed, tiny.weights(net())) < 1e-4
    assert tiny.same(tiny.weights(first.model), tiny.weights(late.model)) and late.model.seen == 7
