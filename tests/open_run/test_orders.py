"""Orders to a run of trainers or plain loops: what each does, and what it refuses."""

import copy
import json
import math
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.optim.lr_scheduler import OneCycleLR

from hf_muloco import MuLoCoTrainer, MuLoCoTrainingArguments, OpenRun
from hf_muloco.cli.main import main
from hf_muloco.hub.models import read_weights
from hf_muloco.store import StoreError
from hf_muloco.store.client import open_store
from tests import tiny
from tests.diloco import loops
from tests.diloco.test_core import start
from tests.open_run import launches, test_format

ALONE = {"num_workers": 1, "lr_scheduler_type": "constant"}
SAVING = {"save_strategy": "steps", "save_steps": 3}
WSD = {"lr_scheduler_type": "warmup_stable_decay", "warmup_steps": 2}


def stop_at(step):
    return tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", True), [step])


def order_in(step, action):
    """Once, in the middle of that inner step."""
    pending = [action]
    return tiny.At("on_step_begin", lambda **_: pending and pending.pop()(), [step])


def trained(folder, *callbacks, name="a", **settings):
    trainer = launches.worker(folder, name, callbacks=list(callbacks), **ALONE | settings)
    trainer.train()
    return tiny.weights(trainer.model)


def rates_of(folder, *callbacks, make=launches.worker, **settings):
    """The learning rate of each step, as it was last taken."""
    rates = {}

    def note(state, optimizer, **_):
        rates[state.global_step + 1] = optimizer.param_groups[0]["lr"]

    make(folder, "a", callbacks=[tiny.At("on_pre_optimizer_step", note), *callbacks], **ALONE | settings).train()
    return rates


PLANS = {
    "length": ({"max_steps": 9}, {"max_steps": 14}, {"max_steps": 14}),
    "shorter": ({"max_steps": 30}, {"max_steps": 14}, {"max_steps": 14}),
    "outer settings": (
        {"max_steps": 16},
        {"outer_learning_rate": 0.3, "outer_momentum": 0.1, "sync_interval": 6},
        {"outer_schedule": {"at": {"outer_learning_rate": 0.3, "outer_momentum": 0.1, "sync_interval": 6}}},
    ),
    "length under warm-up, stable, decay": (
        {"max_steps": 15, "lr_scheduler_kwargs": {"num_decay_steps": 4}, **WSD},
        {"max_steps": 18},
        {"max_steps": 18},
    ),
    "early decay": (
        {"max_steps": 30, "lr_scheduler_kwargs": {"num_decay_steps": 4}, **WSD},
        {"max_steps": 17, "decay_from": 10},
        {"max_steps": 17, "lr_scheduler_kwargs": {"num_decay_steps": 7}},
    ),
}


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize(
    ("exchange", "takes_effect"),
    [({}, 6), ({"compression": "rotated", "error_feedback": True, "sync_delay": 1}, 9), ({"num_fragments": 3}, 5)],
)
@pytest.mark.slow
def test_a_run_that_is_amended_while_it_trains_equals_one_that_was_planned_so(tmp_path, plan, exchange, takes_effect):
    first, amendment, planned = copy.deepcopy(PLANS[plan])
    if "outer_schedule" in planned:
        planned["outer_schedule"] = {takes_effect: planned["outer_schedule"]["at"]}
    first["max_steps"] += 3 * (plan == "length")
    said, run = [], OpenRun(tmp_path / "amended/store")
    amended = trained(
        tmp_path / "amended", order_in(5, lambda: said.append(run.amend(**amendment))), **exchange | first
    )
    assert tiny.same(amended, trained(tmp_path / "planned", **exchange | first | planned))
    assert tiny.same(amended, read_weights(open_store(run.address))[0])
    assert f"after step {6 if plan == 'outer settings' and takes_effect == 5 else takes_effect}." in said[0]


@pytest.mark.parametrize("given", [{}, {"max_steps": 12, "outer_learning_rate": 0.3}])
def test_a_finished_run_is_extended_by_a_worker_with_its_first_recipe_or_with_the_amended_one(tmp_path, given):
    trained(tmp_path, max_steps=6, **SAVING)
    assert "Start its workers again" in OpenRun(tmp_path / "store").amend(max_steps=12, outer_learning_rate=0.3)
    with launches.warnings() as said:
        extended = trained(tmp_path, **{"max_steps": 6} | SAVING | given)
    assert any("follows: max_steps is 12; outer_learning_rate is 0.3" in message for message in said)
    planned = {"max_steps": 12, "outer_schedule": {6: {"outer_learning_rate": 0.3}}}
    assert tiny.same(extended, trained(tmp_path / "planned", **planned))


@pytest.mark.parametrize("fragments", [1, 3])
def test_a_run_that_ended_in_mid_round_goes_on_in_its_rhythm(tmp_path, fragments):
    trained(tmp_path, max_steps=7, num_fragments=fragments)
    before = len(launches.log_of(tmp_path / "store"))
    OpenRun(tmp_path / "store").amend(max_steps=13)
    trained(tmp_path, max_steps=7, num_fragments=fragments)
    steps = [each.step for each in launches.log_of(tmp_path / "store")[before + 1 :]]
    assert steps == ([9, 12, 13] if fragments == 1 else [8, 9, 10, 11, 12, 13, 13, 13])


class OneCycle(MuLoCoTrainer):
    def create_scheduler(self, num_training_steps, optimizer=None):
        if self.lr_scheduler is None:
            self.lr_scheduler = OneCycleLR(self.optimizer, 0.01, num_training_steps + 1, 0.1, cycle_momentum=False)
        return self.lr_scheduler


def one_cycle(folder, name, callbacks, **settings):
    args = MuLoCoTrainingArguments(folder / name, run_store=folder / "store", **tiny.DEFAULTS | settings)
    return OneCycle(tiny.model(), args, train_dataset=tiny.examples(), callbacks=callbacks)


@pytest.mark.parametrize("make", [launches.worker, one_cycle])
@pytest.mark.parametrize("length", [21, 60])
@pytest.mark.slow
def test_a_decaying_rate_does_not_jump_at_another_length_and_ends_as_low(tmp_path, make, length):
    settings = {"lr_scheduler_type": "cosine_with_min_lr", "max_steps": 30, "make": make}
    amend = order_in(11, lambda: OpenRun(tmp_path / "store").amend(max_steps=length))
    rates, first = rates_of(tmp_path, amend, **settings), rates_of(tmp_path / "first", **settings)
    assert list(rates) == list(range(1, length + 1))
    assert all(math.isclose(rates[step], first[step]) for step in range(1, 14))
    largest_fall = max(first[step] - first[step + 1] for step in range(12, 30))
    assert all(0 <= rates[step] - rates[step + 1] <= 2.01 * largest_fall for step in range(12, length))
    assert rates[length] <= 1.001 * first[29]


def test_a_new_peak_and_a_decay_give_the_rates_that_were_asked_for(tmp_path):
    run, said = OpenRun(tmp_path / "store"), []
    orders = (
        order_in(2, lambda: said.append(run.amend(learning_rate=0.004))),
        order_in(8, lambda: run.amend(decay_from="now")),
    )
    expected = [0.01] * 3 + [0.004] * 6 + [0.004 * (1 - step / 6) for step in range(6)]
    assert list(rates_of(tmp_path, *orders, max_steps=15).values()) == pytest.approx(expected)
    assert "jumps from 0.01 to 0.004 at step 3" in said[0]
    with pytest.raises(StoreError, match="has decayed to 0 by step 15"):
        run.amend(max_steps=18)
    run.amend(max_steps=21, learning_rate=0.004)
    assert list(rates_of(tmp_path, max_steps=15).values())[-3:] == [0.004] * 3


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A run of two seats that has reached step 6 of 12."""
    folder = tmp_path_factory.mktemp("stopped")
    trained(folder, stop_at(6), max_steps=12, num_workers=2, sync_delay=1)
    return folder / "store"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("amend", "Give a setting"),
        ("amend --max_steps 6", "Give a max_steps above"),
        ("amend --max_steps -1", "must be a whole number"),
        ("amend --max_steps 1e4", "invalid int value"),
        ("amend --learning_rate nan", "finite number above 0"),
        ("amend --learning_rate 0", "finite number above 0"),
        ("amend --outer_momentum 1", "must lie in"),
        ("amend --decay_from 3", "rewind to it first"),
        ("amend --decay_from 12", "below max_steps=12"),
        ("amend --decay_from soon", "neither a step nor"),
        ("amend --sync_interval 1", "sync_delay=1 must be less"),
        ("amend --sync_interval 0", "1 or more"),
        ("amend --min_workers 3", "more than the num_workers=2"),
        ("amend --num_workers 0 --max_steps 20", "1 or more"),
        ("amend --guard_members maybe", "neither true nor false"),
        ("amend --mixture web=1", "no mixture to amend"),
        ("amend --mixture web", "NAME=WEIGHT"),
        ("amend --compression bf16", "unrecognized arguments"),
        ("evict b", "no worker named 'b'. It has: a"),
        ("evict a --undo", "is evicted"),
        ("rewind 4", "has not kept step 4. It has the steps 0, 6"),
        ("release", "Name a pinned step"),
        ("release 6", "Step 6 is not pinned"),
    ],
)
def test_a_bad_order_is_refused_by_its_cause_and_leaves_the_store_untouched(stopped, capsys, words, said):
    before, (command, *flags) = launches.contents(stopped), words.split()
    assert main([command, str(stopped), *flags]) == 1
    assert said in capsys.readouterr().err and launches.contents(stopped) == before


@pytest.mark.parametrize("words", ["amend --max_steps 20", "pause", "evict a", "pin", "rewind 0"])
def test_a_dry_run_says_what_the_order_then_says_and_changes_nothing(stopped, tmp_path, capsys, words):
    store, (command, *flags) = shutil.copytree(stopped, tmp_path / "store"), words.split()
    before = launches.contents(store)
    assert main([command, str(store), *flags, "--dry_run"]) == 0 and launches.contents(store) == before
    *foretold, last = capsys.readouterr().out.splitlines()
    assert main([command, str(store), *flags]) == 0
    assert capsys.readouterr().out.splitlines() == foretold and "nothing has changed" in last
    assert OpenRun(store).status()["orders"][0]["kind"] == command


def test_orders_that_are_given_at_once_all_take_effect(stopped, tmp_path):
    run = OpenRun(shutil.copytree(stopped, tmp_path / "store"))
    changes = {"max_steps": 20, "num_workers": 3, "outer_momentum": 0.1, "sync_interval": 4, "snapshot_steps": 8}
    with ThreadPoolExecutor(8) as pool:
        orders = [pool.submit(run.amend, **{name: value}) for name, value in changes.items()]
        [each.result() for each in (*orders, pool.submit(run.pin), pool.submit(run.pin))]
    status = run.status()
    assert status["amended"] == changes and len(status["orders"]) == 6
    assert [each.round for each in launches.log_of(run.address)] == list(range(1, 9))


def test_a_paused_worker_saves_and_waits_and_the_run_ends_as_an_unbroken_one(tmp_path):
    run, settings = OpenRun(tmp_path / "store"), {"max_steps": 12, "compression": "rotated", "error_feedback": True}
    with ThreadPoolExecutor(1) as pool:

        def unpause():
            launches.wait_for((tmp_path / "a/checkpoint-6").exists)
            launches.wait_for(lambda: run.status()["workers"][0]["state"] == "away")
            status = run.status()
            run.unpause()
            return status

        seen = pool.submit(unpause)
        paused = trained(tmp_path, order_in(5, run.pause), **settings)
    assert (seen.result()["state"], seen.result()["step"], seen.result()["alerts"]) == ("paused", 6, [])
    assert tiny.same(paused, trained(tmp_path / "unbroken", **settings))


def test_with_exit_workers_leave_at_the_rounds_end_and_none_trains_until_the_pause_is_over(tmp_path):
    run = OpenRun(tmp_path / "store")
    left = trained(tmp_path, order_in(4, lambda: run.pause(exit=True)), max_steps=12)
    assert tiny.same(left, trained(tmp_path / "short", max_steps=6))
    assert tiny.same(left, trained(tmp_path, max_steps=12)) and run.status()["workers"][0]["state"] == "left"
    assert main(["status", run.address, "--check"]) == 0
    run.unpause()
    assert tiny.same(trained(tmp_path, max_steps=12), trained(tmp_path / "unbroken", max_steps=12))


def test_an_evicted_worker_stops_without_counting_and_its_name_is_refused_until_that_is_undone(tmp_path):
    run = OpenRun(tmp_path / "store")
    with pytest.raises(StoreError, match=r"a b is evicted.*hf-muloco evict \S+ 'a b' --undo"):
        trained(tmp_path, order_in(5, lambda: run.evict("a b")), name="a b", max_steps=12)
    assert (run.status()["step"], run.status()["workers"][0]["state"]) == (3, "evicted")
    before = launches.contents(tmp_path / "store")
    with pytest.raises(StoreError, match="is evicted"):
        trained(tmp_path, name="a b", max_steps=12)
    assert launches.contents(tmp_path / "store") == before
    run.evict("a b", undo=True)
    trained(tmp_path, name="a b", max_steps=12)
    assert run.status()["state"] == "finished"


def ruin(steps):
    @torch.no_grad()
    def action(model, optimizer, **_):
        for each in model.parameters():
            each.add_(0.002 * torch.randn_like(each))
            optimizer.state[each].get("momentum_buffer", torch.zeros(())).add_(1.0)

    return tiny.At("on_optimizer_step", action, steps)


REWOUND = {"max_steps": 18, "snapshot_steps": 6, "lr_scheduler_type": "cosine_with_min_lr", "compression": "rotated"}


@pytest.mark.parametrize("is_live", [True, False])
@pytest.mark.slow
def test_after_a_rewind_nothing_of_the_abandoned_stretch_is_left_in_the_run(tmp_path, is_live):
    run, spoilt = OpenRun(tmp_path / "store"), [7, 8, 9, 10]
    settings = REWOUND | SAVING | {"logging_steps": 1, "eval_strategy": "steps", "eval_steps": 3}
    settings |= {"eval_data": tiny.examples(4)}

    def go_back():
        spoilt.clear()
        run.amend(outer_learning_rate=0.1)
        assert "outer_learning_rate goes back from 0.1 to 0.8" in run.rewind(6)

    trainer = launches.worker(
        tmp_path, "a", callbacks=[ruin(spoilt), order_in(14, go_back) if is_live else stop_at(14)], **ALONE | settings
    )
    trainer.train()
    if not is_live:
        go_back()
        trainer = launches.worker(tmp_path, "a", **ALONE | settings)
        trainer.train()
    unbroken = launches.worker(tmp_path / "unbroken", "a", **ALONE | settings)
    unbroken.train()
    assert tiny.same(tiny.weights(trainer.model), tiny.weights(unbroken.model))
    losses = [
        [(e["step"], e["eval_loss"]) for e in each.state.log_history if "eval_loss" in e]
        for each in (trainer, unbroken)
    ]
    assert losses[0] == losses[1] and len(losses[0]) == 6
    assert run.status()["tokens"] == OpenRun(tmp_path / "unbroken/store").status()["tokens"]


def test_a_worker_whose_only_checkpoints_are_abandoned_starts_its_inner_optimizer_afresh(tmp_path):
    trained(tmp_path, ruin([7, 8]), stop_at(12), **REWOUND | SAVING | {"save_total_limit": 1})
    OpenRun(tmp_path / "store").rewind(6)
    shutil.copytree(tmp_path / "store", tmp_path / "other/store")
    assert tiny.same(trained(tmp_path, **REWOUND), trained(tmp_path / "other", name="newcomer", **REWOUND))
    assert (tmp_path / "a/checkpoint-12/abandoned.txt").exists()


def test_a_rewind_can_leave_the_data_where_it_is_and_can_itself_be_undone(tmp_path):
    run = OpenRun(tmp_path / "store")
    at_nine = trained(tmp_path, stop_at(9), **REWOUND)
    at_six = read_weights(open_store(run.address), 6)[0]
    assert "The data stays where it is" in run.rewind(6, skip_data=True)
    assert tiny.same(read_weights(open_store(run.address))[0], at_six)
    trained(tmp_path, **REWOUND)
    assert launches.log_of(run.address)[-1].places[0].position["taken"] == 2 * (9 + 12)
    assert {"step": 9, "kind": "abandoned"}.items() <= next(e for e in run.status()["kept"] if e["step"] == 9).items()
    run.rewind(9)
    assert tiny.same(read_weights(open_store(run.address))[0], at_nine) and run.status()["step"] == 9


@pytest.mark.slow
def test_a_pin_outlasts_pruning_until_it_is_released_and_eval_and_export_take_its_step(tmp_path, capsys):
    run, settings = OpenRun(tmp_path / "store"), {"max_steps": 90, "sync_interval": 1, "kept_snapshots": 2}
    trained(tmp_path, order_in(8, run.pin), **settings)
    status = run.status()
    pinned, *others = sorted(status["kept"], key=lambda each: each["kind"] != "pinned")
    assert (pinned["step"], pinned["kind"]) == (7, "pinned")
    ages = [90 - each["step"] for each in others if each["step"] > 7]
    assert len(ages) <= 5 and ages[0] > 2 * ages[1] > 8
    files = [path for folder in ("weights", "means") for path in (tmp_path / "store" / folder).rglob("*.safetensors")]
    assert status["stored_bytes"] == sum(path.stat().st_size for path in files)
    assert main(["export", run.address, str(tmp_path / "stock"), "--step", "7"]) == 0
    assert main(["export", str(tmp_path / "stock"), str(tmp_path / "back")]) == 0
    expected = trained(tmp_path / "short", **settings | {"max_steps": 7})
    assert tiny.relative_gap(tiny.load_weights(tmp_path / "back"), expected) < 1e-4
    assert main(["eval", run.address, "--step", "5"]) == 1 and "has not kept step 5" in capsys.readouterr().err
    assert main(["export", str(tmp_path / "stock"), str(tmp_path / "no"), "--step", "7"]) == 1
    run.release(7)
    assert run.status()["stored_bytes"] < status["stored_bytes"] and 7 not in [e["step"] for e in run.status()["kept"]]


def test_releasing_an_abandoned_stretch_frees_its_space_and_harms_nothing_else(tmp_path):
    run = OpenRun(tmp_path / "store")
    trained(tmp_path, **REWOUND)
    before = launches.contents(tmp_path / "store")
    run.rewind(6)
    assert before.keys() <= launches.contents(tmp_path / "store").keys()
    held, at_six = run.status()["stored_bytes"], read_weights(open_store(run.address))[0]
    assert "up to step 18 is deleted" in run.release(abandoned=True)
    assert run.status()["stored_bytes"] < held and max(each["step"] for each in run.status()["kept"]) == 6
    assert tiny.same(read_weights(open_store(run.address))[0], at_six)


def test_a_rewind_to_a_damaged_snapshot_is_refused(tmp_path):
    trained(tmp_path, **REWOUND)
    next((tmp_path / "store/weights/00000002").rglob("momentum*")).unlink()
    with pytest.raises(StoreError, match=r"Step 6 needs .* damaged or gone"):
        OpenRun(tmp_path / "store").rewind(6)
    assert OpenRun(tmp_path / "store").status()["orders"] == []


def test_a_store_of_format_1_takes_orders(tmp_path):
    run = OpenRun(shutil.copytree(test_format.FIXTURE / "store", tmp_path / "store"))
    at_five = read_weights(open_store(run.address))[0]
    run.pin(), run.amend(max_steps=12, num_workers=3), run.rewind(0), run.rewind(5), run.amend(max_steps=15)
    assert tiny.same(read_weights(open_store(run.address))[0], at_five)
    test_format.worker(tmp_path, "c").train()
    assert (run.status()["step"], run.status()["seats"]) == (15, 3)
    assert json.loads((tmp_path / "store/run.json").read_text())["version"] == 5


def test_a_plain_loop_follows_the_length_the_seats_and_a_rewind_and_drops_abandoned_state(tmp_path):
    settings, run = {"run_store": tmp_path, "max_steps": 8, "snapshot_steps": 4}, OpenRun(tmp_path)
    diloco, model, optimizer = start(**settings)
    with diloco:
        loops.train(diloco, model, optimizer, until=7)
        inner_state, state = copy.deepcopy([optimizer.state_dict(), diloco.state_dict()])
        with pytest.raises(StoreError, match="plain loops, which set their own rate"):
            run.amend(learning_rate=0.1, max_steps=20)
        assert optimizer.state
        run.rewind(4), run.amend(max_steps=16, num_workers=2)
        diloco.step()
        assert (diloco.global_step, diloco.max_steps, bool(optimizer.state)) == (4, 16, False)
        loops.train(diloco, model, optimizer, until=8)
        assert diloco.num_workers == 2
    diloco, model, optimizer = start(**settings)
    with diloco, launches.warnings() as said:
        optimizer.load_state_dict(inner_state)
        diloco.load_state_dict(state)
        assert not optimizer.state and "abandoned" in said[0]


def test_a_rewind_deletes_the_saved_pseudogradients_of_the_rounds_that_it_undoes(tmp_path):
    run, folder, seen = OpenRun(tmp_path / "store"), tmp_path / "a" / "pseudogradients", {}

    def look(state, **_):
        seen[state.global_step] = {int(path.name.split("-")[1]) for path in folder.rglob("*.jsonl")}

    callbacks = [order_in(4, run.pin), order_in(11, lambda: run.rewind(3)), tiny.At("on_step_begin", look)]
    trained(tmp_path, *callbacks, max_steps=15, save_pseudogradients_every=1)
    assert (seen[4], seen[13]) == ({3}, {3, 6, 9, 12})
