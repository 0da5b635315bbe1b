"""Faulty members and runs that blow up: what is bounded, named, left out and paused, and what is left alone."""

import dataclasses
import math
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco import OpenRun
from hf_muloco.cli.main import main
from hf_muloco.open_run import sending
from hf_muloco.protocol import divergence, outliers
from hf_muloco.protocol.records import Delta, LogEntry
from tests import tiny
from tests.open_run import launches
from tests.open_run.test_orders import stop_at

ENTRIES = 8192
# Each token is the one before plus 3, so there is something to learn.
ROWS = [{"input_ids": (ids := (n + 3 * torch.arange(12)) % tiny.VOCABULARY), "labels": ids} for n in range(2048)]


def header(seat, values, samples=30, share=1.0, **more):
    plain = {"loss": 3.0, "norm": float(values.norm()), "signs": outliers.pack_signs(values), "sequences": samples}
    return Delta(seat, 1, f"w{seat}", share=share, **plain | more)


def rounds(spoil, workers=4, count=5, acts=True, **more):
    """Honest deltas have a cosine of 0.12 to each other. `spoil` makes the last one's header."""
    last, found = LogEntry(), []
    for number in range(1, count + 1):
        common = 0.37 * torch.randn(ENTRIES)
        deltas = [header(seat, common + torch.randn(ENTRIES), **more) for seat in range(workers - 1)]
        deltas.append(dataclasses.replace(spoil(workers - 1, common + torch.randn(ENTRIES), number), **more))
        found.append(outliers.judge(deltas, last, deltas[0].norm, acts))
        entry = LogEntry(round=number, deltas=found[-1].deltas, conduct=found[-1].conduct)
        last = dataclasses.replace(entry, trends=divergence.follow_losses(last, entry))
    return found


WRONG = {
    "point against": lambda seat, values, _: header(seat, -values),
    "norm is 10 times": lambda seat, values, _: header(seat, 10 * values),
    "nothing in common": lambda seat, values, _: header(seat, torch.randn(ENTRIES), samples=30_000),
}


@pytest.mark.parametrize("workers", [3, 4, 8])
@pytest.mark.parametrize("reason", WRONG)
def test_a_wrong_worker_is_bounded_at_once_named_in_its_second_round_and_left_out_in_its_third(workers, reason):
    judged, name = rounds(WRONG[reason], workers), f"w{workers - 1}"
    assert [outliers.is_named(each.conduct[name]) for each in judged[:2]] == [False, True]
    assert [[fault.name for fault in each.left_out] for each in judged] == [[], [], [name], [name], [name]]
    assert reason in judged[2].left_out[0].reason and list(judged[-1].conduct) == [name]
    first = LogEntry(deltas=judged[0].deltas)
    pulls = [weight * delta.norm for weight, delta in zip(first.weights, first.deltas, strict=True)]
    assert pulls[-1] < 1.1 * pulls[0]


def test_a_count_that_cannot_be_true_is_named_and_gets_the_usual_weight():
    judged = rounds(lambda seat, values, _: header(seat, values, samples=30_000))[-1]
    assert LogEntry(deltas=judged.deltas).weights == pytest.approx([0.25] * 4)
    assert "1,000 times the samples" in judged.conduct["w3"].reason


def test_a_loss_that_has_leapt_is_conclusive_and_one_that_was_always_high_is_only_named():
    leapt = rounds(lambda seat, values, number: header(seat, values, loss=3.0 if number < 3 else 9.0), count=120)
    assert [len(each.left_out) for each in leapt] == [0] * 4 + [1] * 116
    always = rounds(lambda seat, values, _: header(seat, values, loss=24.0))[-1]
    assert not always.left_out and "its loss is 24" in always.conduct["w3"].reason


def test_a_worker_that_is_right_again_counts_again():
    judged = rounds(lambda seat, values, number: header(seat, values if number > 4 else -values), count=9)
    assert [len(each.deltas) for each in judged] == [4, 4, 3, 3, 4, 4, 4, 4, 4] and not judged[-1].conduct


@pytest.mark.parametrize("more", [{"own_data": True}, {"acts": False}])
def test_with_own_data_or_without_the_guard_a_worker_is_only_named(more):
    judged = rounds(WRONG["point against"], **more)[-1]
    assert LogEntry(deltas=judged.deltas).weights == [0.25] * 4 and outliers.is_named(judged.conduct["w3"])


def turning(factors, **more):
    """A site whose delta is multiplied by these factors, round by round, with its noise as it was."""
    return lambda seat, values, number: header(
        seat, (factor := factors[number - 1]) * values + math.sqrt(1 - factor**2) * torch.randn(ENTRIES), **more
    )


def test_a_site_that_turns_from_agreeing_to_mirroring_the_others_is_left_out_until_it_turns_back():
    judged = rounds(turning([1, 1, -1, -1, -1, -1, 1]), count=7, own_data=True)
    assert [len(each.left_out) for each in judged] == [0, 0, 0, 0, 1, 1, 0]


@pytest.mark.parametrize(
    "spoil", [turning([1, 0.5, 0, -0.5, -1, -1, -1, -1]), *(turning([1, 1] + [-1] * 6, loss=x) for x in (1, 4, None))]
)
def test_a_site_that_turns_gradually_or_has_another_loss_keeps_its_weight(spoil):
    judged = rounds(spoil, count=8, own_data=True)
    assert [LogEntry(deltas=each.deltas).weights for each in judged] == [[0.25] * 4] * 8


def test_of_two_workers_neither_is_left_out_but_a_large_delta_is_scaled_down():
    assert not rounds(WRONG["point against"], 2)[-1].conduct
    judged = rounds(WRONG["norm is 10 times"], 2)[-1]
    assert [each.scale for each in judged.deltas] == pytest.approx([1, 0.1], rel=0.1) and "w1" in judged.conduct


@given(st.lists(st.tuples(st.sampled_from([1, 2, 8, 64]), st.sampled_from([1, 3, 30])), min_size=1, max_size=8))
def test_honest_workers_of_any_batch_and_any_short_round_keep_their_weights_to_the_bit(workers):
    torch.manual_seed(len(workers))
    common = 0.05 * torch.randn(ENTRIES)
    deltas = []
    for seat, (batch, steps) in enumerate(workers):
        # As under Muon: the norm follows the steps, and only the share of noise follows the batch.
        values = common + torch.randn(ENTRIES) / math.sqrt(batch * steps)
        deltas.append(header(seat, values / values.norm() * steps, batch * steps, steps / 30))
    judged, total = outliers.judge(deltas, LogEntry(), 30.0, True), sum(each.sequences for each in deltas)
    assert not judged.conduct and LogEntry(deltas=judged.deltas).weights == [each.sequences / total for each in deltas]


def test_a_short_round_early_in_the_warm_up_makes_no_whole_one_look_large():
    values = torch.ones(4)
    whole, short = header(0, 465 * values, learning_rate=15.5), header(1, values / 2, 1, 1 / 30, learning_rate=0.5)
    assert outliers.reject_outliers([whole, short], 0.0, 1e9)[1] == []
    assert not outliers.judge([whole, short], LogEntry(), 0.0, True).conduct


@pytest.mark.parametrize(
    "text", ["", "not base64!", "AAAA", outliers.pack_signs(torch.ones(7)), outliers.pack_signs(torch.ones(10**6))]
)
def test_signs_that_cannot_be_compared_count_against_nobody(text):
    assert not rounds(lambda seat, values, _: header(seat, values, signs=text))[-1].conduct


@given(st.lists(st.integers(1, 9000), min_size=1, max_size=5), st.integers(1, 3), st.integers(0, 99))
def test_the_ranks_samples_add_up_to_that_of_the_whole_tensors(sizes, ranks, number):
    tensors = [torch.randn(size) for size in sizes]
    whole, total = sending.sample_signs(tensors, [0] * len(sizes), sizes, 0, number), 0
    for rank in range(ranks):
        starts, ends = ([size * each // ranks for size in sizes] for each in (rank, rank + 1))
        shards = [tensor[start:end] for tensor, start, end in zip(tensors, starts, ends, strict=True)]
        total = total + sending.sample_signs(shards, starts, sizes, 0, number)
    assert torch.equal(whole, total) and len(whole) <= sending.FEWEST_SIGNS
    assert np.isin(whole.numpy(), torch.cat(tensors).numpy()).all() and len(whole) >= min(sum(sizes), 150)


def first_alarm(losses, norms=None, rates=None):
    """For one worker. Returns the round, and what was found."""
    last = LogEntry()
    for number, loss in enumerate(losses, start=1):
        norm, rate = (each[number - 1] if each else 1.0 for each in (norms, rates))
        delta = Delta(0, 1, "a", loss=loss, norm=norm, sequences=1, share=1.0, learning_rate=rate)
        usual = max(outliers.MEMORY * outliers.usual_norm(last, 0), norm)
        entry = LogEntry(round=number, deltas=[delta], usual_norms=[usual])
        entry = dataclasses.replace(entry, trends=divergence.follow_losses(last, entry))
        if found := divergence.find(last, entry, 1.0):
            return number, found
        last = entry
    return None, None


def falling(count, noise, seed=0, floor=2.0):
    draw = random.Random(seed)
    return [floor + 3 / (1 + number / 5) + draw.gauss(0, noise) for number in range(count)]


@pytest.mark.parametrize(("noise", "floor"), [(0.02, 2.0), (0.15, 2.0), (0.1, -0.1)])
def test_a_noisy_loss_is_no_alarm_in_a_thousand_rounds(noise, floor):
    assert [first_alarm(falling(1000, noise, seed, floor))[0] for seed in range(20)] == [None] * 20


def test_a_loss_that_stays_high_is_an_alarm_and_a_single_spike_is_not():
    losses = falling(40, 0.02)
    assert first_alarm([*losses[:20], 9.0, *losses[21:]]) == (None, None)
    number, found = first_alarm([*losses[:20], 9.0, 9.0])
    assert (number, found.good_round) == (22, 19)
    number, found = first_alarm([*losses[:20], *(losses[19] + 0.02 * 1.3**later for later in range(30))])
    assert 22 < number < 45 and found.good_round < number - 4


def test_deltas_that_grow_are_an_alarm_unless_the_rate_explains_it():
    losses, jump = falling(12, 0.0), [1.0] * 10 + [8.0] * 2
    assert first_alarm(losses, jump)[0] == 11 and first_alarm(losses, jump, jump) == (None, None)


def learner(folder, name, fault=None, **settings):
    def spoil(model, **_):
        model.register_forward_pre_hook(
            lambda _, rest, given: (rest, given | {"labels": torch.randint_like(given["labels"], tiny.VOCABULARY)}),
            with_kwargs=True,
        )

    team = {"num_workers": 3, "min_workers": 3, "max_steps": 48, "per_device_train_batch_size": 8, "sync_interval": 4}
    callbacks = [tiny.At("on_train_begin", spoil)] * (name == fault)
    trainer = launches.worker(folder, name, data=ROWS, callbacks=callbacks, **team | settings)
    with launches.warnings() as said:
        trainer.train()
    return tiny.weights(trainer.model), said


def team(folder, fault=None, guard_members=True, ranks=(1, 1, 1)):
    jobs = (
        (count, _learner, folder, name, fault, guard_members, count) for name, count in zip("abc", ranks, strict=True)
    )
    return launches.together(*jobs)


def _learner(folder, name, fault, guard_members, ranks):
    return learner(folder, name, fault, guard_members=guard_members, per_device_train_batch_size=8 // ranks)


def test_a_worker_with_garbage_labels_is_named_everywhere_and_left_out_and_all_end_alike(tmp_path, capsys):
    (first, said), *others = team(tmp_path, "c", ranks=(1, 2, 1))
    assert all(tiny.same(first, weights) for weights, _ in others)
    assert [message for message in said if "looks faulty" in message and "the worker c" not in message] == []
    log = launches.log_of(tmp_path / "store")
    assert next(each.round for each in log if outliers.is_named(each.conduct.get("c"))) <= 5
    assert {fault.name for each in log for fault in each.left_out} == {"c"} and len(log[-1].deltas) == 2
    assert any("the worker c looks faulty" in message and "hf-muloco evict" in message for message in said)
    main(["status", str(tmp_path / "store")])
    assert "c looks faulty: its deltas" in capsys.readouterr().out
    rows = {each["name"]: each for each in OpenRun(tmp_path / "store").status()["workers"]}
    assert rows["c"]["loss"] > 2 * rows["a"]["loss"] and [rows[name]["weight"] for name in "abc"] == [0.5, 0.5, 0.0]


def test_a_healthy_run_has_the_same_bits_with_the_guard_and_without(tmp_path):
    guarded, unguarded = team(tmp_path / "guarded"), team(tmp_path / "unguarded", guard_members=False)
    assert all(each.weights == [1 / 3] * 3 and not each.conduct for each in launches.log_of(tmp_path / "guarded/store"))
    assert tiny.same(guarded[0][0], unguarded[0][0])


def blow_up(steps):
    @torch.no_grad()
    def action(model, **_):
        for each in model.parameters():
            each.add_(0.05 * torch.randn_like(each))

    return tiny.At("on_optimizer_step", action, steps)


@pytest.mark.slow
def test_a_run_that_blows_up_pauses_itself_and_the_printed_command_takes_it_back(tmp_path, capsys):
    settings = {"data": ROWS, "num_workers": 1, "max_steps": 60, "save_strategy": "steps", "save_steps": 12}
    with launches.warnings() as said:
        launches.worker(tmp_path, "a", callbacks=[blow_up(range(31, 61))], **settings).train()
    run = OpenRun(tmp_path / "store")
    assert run.status()["state"] == "paused" and 33 <= run.status()["step"] <= 36
    assert main(["status", run.address, "--check"]) == 3
    (command,) = (line.partition("run: ")[2] for line in capsys.readouterr().out.splitlines() if "go back" in line)
    assert command == f"hf-muloco rewind {run.address} 24" and any(command in message for message in said)
    assert {"step": 24, "kind": "pinned"}.items() <= next(e for e in run.status()["kept"] if e["step"] == 24).items()
    assert main(command.split()[1:]) == 0
    mended, unbroken = (launches.worker(folder, "a", **settings) for folder in (tmp_path, tmp_path / "unbroken"))
    mended.train(), unbroken.train()
    assert tiny.same(tiny.weights(mended.model), tiny.weights(unbroken.model))


@pytest.mark.slow
def test_a_run_that_has_paused_itself_can_go_on_and_need_not_pause_at_all(tmp_path):
    settings = {"data": ROWS, "num_workers": 1, "max_steps": 60}
    launches.worker(tmp_path, "a", callbacks=[blow_up([31, 32, 33])], **settings).train()
    assert OpenRun(tmp_path / "store").status()["pause"]["reason"]
    OpenRun(tmp_path / "store").unpause()
    launches.worker(tmp_path, "a", **settings).train()
    callbacks = [blow_up([31, 32, 33]), stop_at(45)]
    launches.worker(tmp_path / "off", "a", callbacks=callbacks, pause_on_divergence=False, **settings).train()
    assert [OpenRun(each / "store").status()["step"] for each in (tmp_path, tmp_path / "off")] == [60, 45]
