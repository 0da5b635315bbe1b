"""An outer optimizer, a compressor, a schedule, an event and an inner optimizer, none of which touch the package."""

import copy
import functools
import json

import pytest
import torch
import transformers

from hf_muloco import DiLoCoConfig, MuLoCoTrainer, MuLoCoTrainingArguments, compression
from hf_muloco.checkpoint import CheckpointError
from hf_muloco.checkpoint.pseudogradients import Pseudogradients
from hf_muloco.compression import register_compressor, registry
from hf_muloco.experiments import load_recipe
from hf_muloco.experiments.running import recipe_text, resolve_arguments
from hf_muloco.hub.models import read_weights
from hf_muloco.store import StoreError
from hf_muloco.store.client import open_store
from tests import tiny
from tests.diloco import loops
from tests.diloco.loops import STEPS, Signs
from tests.diloco.test_core import start, trained

SCHEDULE = {3: {"sync_interval": 2}, 7: {"outer_learning_rate": 0.3, "outer_momentum": 0.1}}
SAVING = {"save_strategy": "steps", "save_steps": 4}


@pytest.fixture(autouse=True)
def signs_are_registered(monkeypatch):
    monkeypatch.setattr(registry, "_factories", {})
    register_compressor("signs", Signs)


def gap(found, expected):
    return tiny.relative_gap(found, expected, tiny.weights(loops.net()))


def adam(weights, lr=0.01):
    return torch.optim.Adam(weights, lr=lr, eps=1e-3)


def with_outer(make_optimizer, folder, **settings):
    class Own(MuLoCoTrainer):
        def create_outer_optimizer(self, weights):
            return make_optimizer(weights)

    return Own(tiny.model(), MuLoCoTrainingArguments(folder, **tiny.DEFAULTS | settings), train_dataset=tiny.examples())


def test_an_outer_optimizer_steps_on_the_pseudogradient():
    assert gap(trained(num_workers=2, outer_optimizer=adam), loops.expected_with(adam, [4, 8, STEPS])) < 1e-4


def test_pytorchs_nesterov_gives_the_built_in_result_with_fragments_a_delay_and_a_frozen_layer():
    def run(outer_optimizer):
        diloco, model, optimizer = start(None, outer_optimizer, num_workers=2, num_fragments=2, sync_delay=1)
        with diloco:
            loops.train(diloco, model, optimizer, until=5)
            model[0].requires_grad_(False)
            loops.train(diloco, model, optimizer)
        return tiny.weights(model)

    assert gap(run(lambda weights: torch.optim.SGD(weights, lr=0.8, momentum=0.7, nesterov=True)), run(None)) < 1e-5


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"outer_optimizer": lambda weights: adam(weights[1:])}, "all the weights"),
        ({"outer_optimizer": lambda weights: "adam"}, "not str"),
        ({"outer_optimizer": adam, "outer_schedule": SCHEDULE}, "Adam has no 'momentum'"),
        ({"outer_optimizer": adam, "offload_outer_state": True}, "offload_outer_state"),
        ({"outer_optimizer": adam, "run_store": "store", "max_steps": 3}, "An open run cannot"),
    ],
)
def test_an_outer_optimizer_that_cannot_work_is_refused(settings, said, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, TypeError), match=said):
        start(**settings)
    assert not list(tmp_path.rglob("*.json"))


def test_a_trainers_outer_optimizer_resumes_exactly_and_another_is_refused(tmp_path):
    whole = with_outer(adam, tmp_path / "whole", **SAVING)
    whole.train()
    checkpoint = tmp_path / "whole" / "checkpoint-4"
    resumed = with_outer(adam, tmp_path / "resumed")
    resumed.train(checkpoint)
    assert tiny.same(tiny.weights(resumed.model), tiny.weights(whole.model))
    assert tiny.relative_gap(tiny.weights(whole.model), tiny.trained(tmp_path / "plain")) > 0.1
    assert json.loads((checkpoint / "muloco_checkpoint.json").read_text())["version"] == 3
    with pytest.raises(CheckpointError, match="the outer optimizer was 'Adam' and is now 'built-in'"):
        tiny.trained(tmp_path / "missing", checkpoint)
    with pytest.raises(CheckpointError, match=r"the outer optimizer's lr was 0\.01 and is now 0\.02"):
        with_outer(functools.partial(adam, lr=0.02), tmp_path / "other").train(checkpoint)


def test_the_schedule_takes_effect_from_the_first_round_that_begins_at_or_after_its_step():
    class Nesterov(torch.optim.SGD):
        """The paper's form, whose velocity holds the learning rate."""

        def step(self):
            (group,) = self.param_groups
            for weights in group["params"]:
                velocity = group["momentum"] * self.state[weights].get("u", 0) + group["lr"] * weights.grad
                weights -= group["momentum"] * velocity + group["lr"] * weights.grad
                self.state[weights]["u"] = velocity

    def change(optimizer, step):
        optimizer.param_groups[0].update({"lr": 0.3, "momentum": 0.1} if step > 8 else {})

    make = functools.partial(Nesterov, lr=0.8, momentum=0.7)
    expected = loops.expected_with(make, [4, 6, 8, 10, 11], before_step=change)
    for outer_optimizer in (None, make):
        assert gap(trained(num_workers=2, outer_schedule=SCHEDULE, outer_optimizer=outer_optimizer), expected) < 1e-5


def test_a_trainer_resumes_and_records_across_the_schedule(tmp_path, capsys):
    settings = {"outer_schedule": SCHEDULE, "max_steps": 10, **SAVING}
    whole = tiny.trained(tmp_path / "whole", save_pseudogradients_every=1, log_level="info", **settings)
    assert "after step 3: sync_interval=2" in capsys.readouterr().out
    means = sorted((tmp_path / "whole").glob("pseudogradients/round-*/mean/*.jsonl"))
    assert [(row["round"], row["step"]) for row in (json.loads(path.read_text().split("\n")[0]) for path in means)] == [
        *enumerate([3, 5, 7, 9, 10], start=1)
    ]
    assert Pseudogradients.from_folder(tmp_path / "whole").run["outer_schedule"]["3"] == {"sync_interval": 2}
    for step in (4, 8):
        assert tiny.same(tiny.trained(tmp_path / "again", tmp_path / "whole" / f"checkpoint-{step}", **settings), whole)
    # Without the schedule, the rounds that have begun stay as they were, and H is 3 again after them.
    planned = settings | {"outer_schedule": {3: SCHEDULE[3], 4: {"sync_interval": 3}}}
    resumed = tiny.trained(tmp_path / "missing", tmp_path / "whole" / "checkpoint-4", max_steps=10)
    assert tiny.same(resumed, tiny.trained(tmp_path / "planned", **planned)) and not tiny.same(resumed, whole)


def test_recipes_and_flags_take_a_schedule_and_a_registered_compressor(tmp_path):
    text = "base: quickstart\ncompression: signs\nouter_schedule:\n  3: {sync_interval: 2}\n"
    text += "  7:\n    outer_learning_rate: 3e-1\n    outer_momentum: 0.1\n"
    (tmp_path / "first.yaml").write_text(text)
    (tmp_path / "again.yaml").write_text(recipe_text(load_recipe(str(tmp_path / "first.yaml"))))
    flags = ["--output_dir", str(tmp_path), "--compression", "signs", "--outer_schedule", json.dumps(SCHEDULE)]
    (parsed,) = transformers.HfArgumentParser(MuLoCoTrainingArguments).parse_args_into_dataclasses(flags)
    for args in (parsed, *(resolve_arguments(load_recipe(str(path)))[1] for path in tmp_path.glob("*.yaml"))):
        assert (args.compression, args.outer_schedule) == ("signs", SCHEDULE)


@pytest.mark.parametrize("two_stage", [True, False])
def test_a_registered_compressor_follows_the_reference_with_feedback(two_stage, monkeypatch):
    monkeypatch.setattr(Signs, "two_stage", two_stage)
    expected = loops.expected(3, first=loops.signs, beta=0.9, **({"second": loops.signs} if two_stage else {}))
    assert gap(trained(num_workers=3, compression="signs", error_feedback=True), expected) < 1e-4


def test_a_factory_gets_the_settings_that_it_names():
    given = []
    register_compressor("some", lambda bits, fraction=None: given.append((bits, fraction)) or Signs())
    DiLoCoConfig(compression="some", compression_bits=2, topk_fraction=0.3)
    assert set(given) == {(2, 0.3)}


def test_an_installed_package_can_offer_a_compressor(tmp_path, monkeypatch):
    (info := tmp_path / "offer-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: offer\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[hf_muloco.compressors]\noffered = tests.diloco.loops:Signs\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert tiny.same(trained(compression="offered"), trained(compression="signs"))


@pytest.mark.parametrize(
    ("methods", "said"),
    [
        ({"payload_size": lambda self, shape: 1}, "payload_size says 1"),
        ({"decode": lambda self, payload, shape: torch.zeros(3)}, r"decode gave shape \(3,\)"),
        (
            {"encode": lambda self, matrix: Signs.encode(self, matrix / matrix.norm(dim=1, keepdim=True))},
            "row of zeros",
        ),
        ({"decode": compression.Compressor.decode}, "must define decode"),
    ],
)
def test_a_faulty_compressor_is_found_before_the_first_step(methods, said):
    register_compressor("faulty", type("Faulty", (Signs,), methods))
    with pytest.raises((ValueError, NotImplementedError), match=said):
        start(compression="faulty")


@pytest.mark.parametrize(
    ("name", "factory", "said"),
    [
        ("rotated", Signs, "built-in"),
        ("a b", Signs, "only letters"),
        ("a", lambda size: 0, "size"),
        ("a", Signs(), "class"),
    ],
)
def test_a_bad_registration_is_refused(name, factory, said):
    with pytest.raises((ValueError, TypeError), match=said):
        register_compressor(name, factory)


def test_a_checkpoint_and_a_store_name_a_compressor_that_is_missing_or_differs(tmp_path):
    settings = {"compression": "signs", "error_feedback": True, **SAVING}
    opened = settings | {"run_store": str(tmp_path / "store"), "outer_schedule": SCHEDULE, "max_steps": 10}
    whole, final = tiny.trained(tmp_path / "fixed", **settings), tiny.trained(tmp_path / "open", **opened)
    checkpoint, store = tmp_path / "fixed" / "checkpoint-4", open_store(opened["run_store"])
    assert tiny.same(tiny.trained(tmp_path / "again", checkpoint, **settings), whole)
    assert tiny.same(read_weights(store)[0], final)
    with pytest.raises(StoreError, match="outer_schedule is None here"):
        tiny.trained(tmp_path / "joiner", **opened | {"outer_schedule": None})
    register_compressor("signs", type("Other", (Signs,), {}))
    with pytest.raises(CheckpointError, match=r"the compressor was 'Signs .* and is now 'Other "):
        tiny.trained(tmp_path / "again", checkpoint, **settings)
    with pytest.raises(StoreError, match=r"the compressor is 'Other .* here and 'Signs "):
        tiny.trained(tmp_path / "joiner", **opened)
    with pytest.raises(StoreError, match="was coded by Signs"):
        read_weights(store)
    registry._factories.clear()
    with pytest.raises(ValueError, match="Unknown compression 'signs'"):
        read_weights(store)


@pytest.mark.parametrize("kind", ["fixed", "open"])
def test_a_callback_hears_of_each_outer_step_once_the_weights_have_moved_and_can_ask_for_a_save(tmp_path, kind):
    heard = []

    class Listener(transformers.TrainerCallback):
        def on_outer_step(self, args, state, control, outer_step, model, **_):
            heard.append((state.global_step, outer_step.step, outer_step.workers, tiny.weights(model)))
            control.should_save = True

    store = {"run_store": str(tmp_path / "store")} if kind == "open" else {}
    final = tiny.trained(tmp_path / "out", callbacks=[Listener()], **store)
    assert [each[:3] for each in heard] == [(step, step, (0,) if store else (0, 1)) for step in (3, 6, 7)]
    assert all(tiny.same(tiny.load_weights(tmp_path / "out" / f"checkpoint-{step}"), own) for step, *_, own in heard)
    assert tiny.same(heard[-1][-1], final)


def test_with_a_delay_the_event_comes_when_the_exchange_is_applied(tmp_path):
    heard = []
    listener = tiny.At("on_outer_step", lambda state, outer_step, **_: heard.append((state.global_step, outer_step)))
    tiny.trained(tmp_path, callbacks=[listener], sync_interval=4, num_fragments=2, sync_delay=1, max_steps=5)
    assert [(at, info.step, info.fragment) for at, info in heard] == [(3, 2, 0), (5, 4, 1), (5, 5, 0), (5, 5, 1)]


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adagrad, torch.optim.RMSprop])
def test_one_worker_with_a_given_inner_optimizer_is_the_stock_trainer(tmp_path, kind):
    given = {"optimizer_cls_and_kwargs": (kind, {"lr": 0.01})}
    same = {name: tiny.DEFAULTS[name] for name in ("max_steps", "weight_decay", "per_device_train_batch_size")}
    same |= {"train_sampling_strategy": "sequential", "lr_scheduler_type": "linear", "save_strategy": "no"}
    args = transformers.TrainingArguments(tmp_path, use_cpu=True, **same)
    stock = transformers.Trainer(tiny.model(), args, train_dataset=tiny.examples(), **copy.deepcopy(given))
    stock.train()
    ours = tiny.trained(tmp_path, extras=given, num_workers=1, outer_learning_rate=1, outer_momentum=0, **same)
    assert tiny.relative_gap(ours, tiny.weights(stock.model)) < 1e-3


def test_a_given_inner_optimizer_resumes_exactly_and_a_missing_one_is_refused(tmp_path):
    settings = {"extras": {"optimizer_cls_and_kwargs": (torch.optim.Adagrad, {"lr": 0.01})}, **SAVING}
    whole, checkpoint = tiny.trained(tmp_path / "whole", **settings), tmp_path / "whole" / "checkpoint-4"
    assert tiny.same(tiny.trained(tmp_path / "again", checkpoint, **settings), whole)
    with pytest.raises(CheckpointError, match="the inner optimizer was 'Adagrad' and is now 'Muon'"):
        tiny.trained(tmp_path / "missing", checkpoint)
    tiny.trained(tmp_path / "first", run_store=str(tmp_path / "store"), **settings)
    with pytest.raises(StoreError, match="the inner optimizer is 'Muon' here and 'Adagrad' in the run"):
        tiny.trained(tmp_path / "second", run_store=str(tmp_path / "store"))


def test_an_inner_optimizer_with_state_outside_its_state_is_refused(tmp_path):
    class Counting(torch.optim.SGD):
        def step(self, closure=None):
            self.param_groups[0]["k"] = self.param_groups[0].get("k", 0) + 1

    with pytest.raises(ValueError, match="Counting: it keeps state in its param_groups"):
        tiny.trained(tmp_path, extras={"optimizer_cls_and_kwargs": (Counting, {})})
