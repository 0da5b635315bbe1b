"""`DiLoCo` in a plain loop, in one process."""

import copy
import io
import math
import random

import accelerate
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from hf_muloco import DiLoCo, DiLoCoConfig, MuLoCoTrainingArguments, Muon, NonFiniteError, route_parameters
from hf_muloco.method.config import FIELDS
from hf_muloco.method.schedule import FragmentSchedule, split_fragments
from tests import reference, tiny
from tests.diloco import loops
from tests.diloco.loops import STEPS

DEMANDING = {"num_workers": 3, "num_fragments": 2, "sync_delay": 1, "compression": "rotated", "compression_bits": 1}
DEMANDING |= {"error_feedback": True, "error_feedback_stages": 2, "outer_schedule": {4: {"sync_interval": 6}}}


def start(model=None, outer_optimizer=None, **settings):
    model = loops.net() if model is None else model
    optimizer = loops.inner(model)
    return DiLoCo(model, optimizer, loops.config(**settings), outer_optimizer), model, optimizer


def trained(**settings):
    diloco, model, optimizer = start(**settings)
    with diloco:
        loops.train(diloco, model, optimizer)
    return tiny.weights(model)


def halves():
    names, sizes = zip(*((name, each.numel()) for name, each in loops.net().named_parameters()), strict=True)
    return [[names[index] for index in fragment] for fragment in split_fragments(sizes, 2)]


def eight_bits(tensor):
    return reference.linear_rows(tensor, 8)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(
    ("settings", "plain"),
    [
        ({}, {}),
        ({"num_fragments": 2, "sync_delay": 1, "sync_mix": 0.3}, {"fragments": halves(), "delay": 1, "mix": 0.3}),
        (
            {"compression": "linear", "compression_bits": 8, "error_feedback": True},
            {"first": eight_bits, "second": eight_bits, "beta": 0.9},
        ),
    ],
    ids=["plain", "streaming", "compressed"],
)
def test_it_follows_the_reference(workers, settings, plain):
    found, expected = trained(num_workers=workers, **settings), loops.expected(workers, **plain)
    assert tiny.relative_gap(found, expected, tiny.weights(loops.net())) < (2e-3 if "first" in plain else 1e-5)


def test_with_muon_it_gives_the_trainers_result(tmp_path):
    model, rows = tiny.model(), tiny.examples()
    optimizer = Muon(route_parameters(model), lr=0.01, weight_decay=0.1)
    with DiLoCo(model, optimizer, loops.config(num_workers=2, sync_interval=3)) as diloco:
        for step in range(7):
            for worker in diloco.workers_in_turn():
                reference.batch_loss(model, rows[worker::2][2 * step : 2 * step + 2]).backward()
                nn.utils.clip_grad_norm_(model.parameters(), 1.0)
                optimizer.step()
                optimizer.zero_grad()
            diloco.step()
    assert tiny.relative_gap(tiny.weights(model), tiny.trained(tmp_path, lr_scheduler_type="constant")) < 1e-3


def saved_and_loaded(*states):
    torch.save(states, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("stop", range(STEPS))
@pytest.mark.parametrize("outer", [None, lambda weights: torch.optim.Adam(weights, lr=0.01)], ids=["nesterov", "adam"])
def test_a_resume_from_any_step_gives_the_same_bits(stop, outer):
    diloco, model, optimizer = start(outer_optimizer=outer, **DEMANDING)
    loops.train(diloco, model, optimizer, until=stop)
    inner_state, state = saved_and_loaded(optimizer.state_dict(), diloco.state_dict())
    diloco, model, optimizer = start(loops.net(seed=5), outer, **DEMANDING)
    optimizer.load_state_dict(inner_state)
    diloco.load_state_dict(state)
    assert diloco.global_step == stop
    with diloco:
        loops.train(diloco, model, optimizer)
    assert tiny.same(tiny.weights(model), trained(outer_optimizer=outer, **DEMANDING))


def test_a_state_can_be_loaded_back_into_the_run_that_has_gone_on_from_it():
    diloco, model, optimizer = start(**DEMANDING)
    inner_state, state = copy.deepcopy([optimizer.state_dict(), diloco.state_dict()])
    loops.train(diloco, model, optimizer, until=7)
    optimizer.load_state_dict(inner_state)
    diloco.load_state_dict(state)
    with diloco:
        loops.train(diloco, model, optimizer)
    assert tiny.same(tiny.weights(model), trained(**DEMANDING))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"num_workers": 2}, "the layout was"),
        ({"compression": "bf16"}, "compression was"),
        ({"outer_optimizer": torch.optim.Adam}, "the outer optimizer was 'built-in' and is now 'Adam'"),
        ({"model": nn.Linear(2, 2)}, "the shape of"),
    ],
)
def test_a_state_of_another_run_is_refused_by_name(change, said):
    with pytest.raises(ValueError, match=said):
        start(**change)[0].load_state_dict(start()[0].state_dict())


def test_looking_at_the_global_weights_shows_the_last_outer_step_and_changes_nothing():
    def normed():
        return nn.Sequential(nn.BatchNorm1d(20), loops.net())

    diloco, model, optimizer = start(normed(), num_workers=2)
    with diloco:
        loops.train(diloco, model, optimizer, until=4)
        after_round = tiny.weights(model)
        loops.train(diloco, model, optimizer, until=6)
        with diloco.global_weights():
            assert tiny.same(tiny.weights(model), after_round)
            model(torch.randn(8, 20))
            with pytest.raises(RuntimeError, match="outside global_weights"):
                diloco.step()
        loops.train(diloco, model, optimizer)
    assert tiny.same(tiny.weights(model), trained(model=normed(), num_workers=2))


def test_a_broken_worker_is_left_out_and_three_rounds_in_a_row_stop_the_run():
    diloco, model, optimizer = start(num_workers=2, sync_interval=1)

    def step(broken):
        for worker in diloco.workers_in_turn():
            loops.inner_step(model, optimizer, worker, diloco.global_step)
            model[0].weight.data[0, 0] += math.nan if worker == broken else 0
        return [info.workers for info in diloco.step()]

    assert [step(1), step(None), step(0), step(0)] == [[(0,)], [(0, 1)], [(1,)], [(1,)]]
    assert all(each.isfinite().all() for each in model.parameters())
    with pytest.raises(NonFiniteError, match="worker 0 had a non-finite delta in 3 rounds in a row"):
        step(0)


def test_an_error_in_the_loop_takes_no_closing_step():
    diloco, model, optimizer = start()
    with pytest.raises(KeyError), diloco:
        loops.train(diloco, model, optimizer, until=2)
        own = tiny.weights(model)
        raise KeyError
    assert tiny.same(tiny.weights(model), own)


def test_a_step_that_could_not_count_is_refused():
    with pytest.raises(RuntimeError, match="hosts 2 workers, and not all have trained"):
        start(num_workers=2)[0].step()
    with pytest.raises(ValueError, match="samples=-1"):
        start()[0].step(-1)
    diloco = start(max_steps=1)[0]
    diloco.step()
    with pytest.raises(RuntimeError, match="max_steps=1"):
        diloco.step()
    diloco.close()
    with pytest.raises(RuntimeError, match="is closed"):
        diloco.step()
    with pytest.raises(ValueError, match="not in the model"):
        DiLoCo(loops.net(), loops.inner(loops.net()))


def test_the_outer_defaults_are_those_of_the_trainers_method(tmp_path):
    model = loops.net()
    for method, optimizer in {"muloco": Muon(model.parameters()), "diloco": loops.inner(model)}.items():
        config = DiLoCo(model, optimizer, DiLoCoConfig(num_workers=8)).config
        assert config == MuLoCoTrainingArguments(tmp_path, method=method, num_workers=8).diloco_config()


def test_the_config_has_the_names_and_defaults_of_the_arguments_and_is_frozen():
    declared = MuLoCoTrainingArguments.__dataclass_fields__
    assert {name: declared[name].default for name in FIELDS} == vars(DiLoCoConfig())
    with pytest.raises(AttributeError):
        DiLoCoConfig().sync_interval = 1


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"sync_interval": 0}, "sync_interval=0 must be a whole number"),
        ({"num_fragments": 4}, "does not divide"),
        ({"outer_momentum": 1}, r"must lie in \[0, 1\)"),
        ({"error_feedback": "no"}, "true or false"),
        ({"compression": "zip"}, "Unknown compression 'zip'.*register_compressor"),
        ({"min_workers": 2}, "applies to an open run"),
        ({"run_store": "somewhere"}, "needs max_steps"),
        ({"outer_schedule": [900]}, "must map steps to settings"),
        ({"outer_schedule": {-1: {"sync_interval": 5}}}, "One is -1"),
        ({"outer_schedule": {9: {"learning_rate": 1}}}, "can change sync_interval"),
        ({"outer_schedule": {9: {"outer_momentum": 1}}}, "at step 9, outer_momentum=1 must"),
        ({"outer_schedule": {9: {"outer_momentum": None}}}, "must be a number"),
        ({"outer_schedule": {9: {"sync_interval": 4}}, "sync_delay": 5}, "sync_delay=5 must be less"),
    ],
)
def test_the_config_refuses_a_bad_value_by_name(settings, said):
    with pytest.raises(ValueError, match=said):
        DiLoCoConfig(**settings)


@given(st.integers(0, 10**6))
def test_a_schedule_with_changes_is_what_counting_round_by_round_gives(seed):
    draw = random.Random(seed)
    fragments = draw.randint(1, 3)
    first = fragments * draw.randint(1, 4)
    changes = {step: fragments * draw.randint(1, 5) for step in sorted(draw.sample(range(40), draw.randint(0, 4)))}
    due, rounds, begins = {}, [], 0
    while begins < 60:
        interval = [first, *(each for step, each in changes.items() if step <= begins)][-1]
        due |= {begins + (fragment + 1) * interval // fragments: fragment for fragment in range(fragments)}
        rounds += [len(set(rounds)) + 1] * interval
        begins += interval
    schedule = FragmentSchedule(first, fragments, 0, tuple(changes.items()))
    assert [schedule.due(step) for step in range(61)] == list(map(due.get, range(61)))
    assert [schedule.round_of(step) for step in range(1, 61)] == rounds[:60]
    assert [schedule.step_of(number) for number in range(1, len(due) + 1)] == list(due)


def through_accelerate(optimizer):
    return accelerate.Accelerator(cpu=True).prepare(optimizer)


def through_fabric(optimizer):
    import lightning

    return lightning.Fabric(accelerator="cpu").setup_optimizers(optimizer)


@pytest.mark.parametrize("wrap", [through_accelerate, through_fabric])
def test_hosted_workers_keep_their_own_state_in_a_wrapped_optimizer(wrap):
    model = loops.net()
    optimizer = wrap(loops.inner(model))
    with DiLoCo(model, optimizer, loops.config(num_workers=2)) as diloco:
        loops.train(diloco, model, optimizer)
    assert diloco.extensions["the inner optimizer"] == "SGD"
    assert tiny.relative_gap(tiny.weights(model), loops.expected(2), tiny.weights(loops.net())) < 1e-5


def test_an_optimizer_that_keeps_state_in_another_is_refused():
    model = loops.net()
    optimizer = loops.inner(model)
    optimizer.base_optimizer = torch.optim.Adam(model.parameters())
    for workers in (1, 2):
        with pytest.raises(ValueError, match="state in the Adam that it wraps"):
            DiLoCo(model, optimizer, loops.config(num_workers=workers))


@pytest.mark.parametrize("name", ["model", "optimizer", "config", "outer_optimizer", "timeout"])
def test_an_argument_of_the_wrong_type_is_named(name):
    model = loops.net()
    with pytest.raises(TypeError, match=f"^{name} must be .*, not list"):
        DiLoCo(**{"model": model, "optimizer": loops.inner(model), name: [model]})


@pytest.mark.parametrize("workers", [1, 2])
def test_a_model_that_is_cast_later_is_refused(workers):
    diloco, model, _ = start(num_workers=workers)
    model.double()
    with pytest.raises(ValueError, match=r"0\.weight was torch\.float32 on cpu, and is now torch\.float64"):
        diloco.step() if workers == 1 else list(diloco.workers_in_turn())


def test_an_open_run_takes_numpys_counts_and_a_length_like_1e1(tmp_path):
    diloco, *_ = start(run_store=str(tmp_path), max_steps=1e1)
    with diloco:
        while not diloco.is_finished:
            diloco.step(np.int64(4), tokens=np.int32(7))
    assert (diloco.global_step, diloco.exchange.counters()["tokens"]) == (10, 70)


def test_a_state_is_resumed_with_another_interval_as_if_that_had_been_planned():
    diloco, model, optimizer = start(num_workers=2)
    loops.train(diloco, model, optimizer, until=3)
    saved = copy.deepcopy([model.state_dict(), optimizer.state_dict(), diloco.state_dict()])
    diloco, model, optimizer = start(num_workers=2, sync_interval=2, outer_schedule={8: {"outer_momentum": 0.1}})
    for each, state in zip((model, optimizer, diloco), saved, strict=True):
        each.load_state_dict(state)
    with diloco:
        assert [each.step for each in loops.train(diloco, model, optimizer)] == [4, 6, 8, 10]
    schedule = {3: {"sync_interval": 2}, 8: {"outer_momentum": 0.1}}
    assert tiny.same(tiny.weights(model), trained(num_workers=2, outer_schedule=schedule))
