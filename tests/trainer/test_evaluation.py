"""When the global weights are evaluated, and which step is said to have them."""

import json
from itertools import pairwise

import pytest
import torch
import transformers as hf
from huggingface_hub import ModelCard, hf_hub_download

from hf_muloco.checkpoint import Manifest
from hf_muloco.evaluation.evaluator import Evaluator
from hf_muloco.evaluation.history import smoothed_from_history
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import reference, tiny
from tests.fake_hub import TOKEN
from tests.ranks import run_ranks

# Few enough to be learnt by heart, so that the loss on them falls with every outer step.
ROWS = tiny.examples(8)
BEST = {"load_best_model_at_end": True, "save_strategy": "steps", "eval_strategy": "steps"}


def run_with(folder, resume=None, **settings):
    run = tiny.trainer(folder, data=ROWS, eval_data=ROWS, **{"eval_strategy": "steps"} | settings)
    run.train(resume)
    return run


def evaluations(run):
    """The step, the step whose weights it had, and the loss."""
    entries = [entry for entry in run.state.log_history if "eval_loss" in entry]
    return [(each["step"], each.get("eval_weights_step", each["step"]), each["eval_loss"]) for each in entries]


def loss_of(folder):
    return reference.batch_loss(hf.AutoModelForCausalLM.from_pretrained(folder), ROWS).item()


def stop_at(step, **flags):
    return tiny.At("on_step_end", lambda control, **_: vars(control).update(should_training_stop=True, **flags), [step])


def test_evaluations_that_wait_become_one():
    evaluator = Evaluator()
    assert [evaluator.is_due(scheduled, (0, False)) for scheduled in (True, False, True)] == [False] * 3
    assert evaluator.is_due(False, (3, False))
    evaluator.note_evaluation((3, False))
    assert not evaluator.is_due(False, (6, False)) and not evaluator.is_due(True, (3, False))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"eval_steps": 1}, [(3, 3), (6, 6), (7, 7)]),
        ({"eval_steps": 4, "max_steps": 9}, [(4, 3), (8, 6), (9, 9)]),
        ({"eval_steps": 2, "sync_interval": 30}, [(7, 7)]),
        ({"eval_steps": 3, "sync_delay": 1, "max_steps": 9}, [(4, 4), (7, 7), (9, 9)]),
        ({"eval_steps": 2, "num_fragments": 3}, [(2, 2), (4, 4), (6, 6), (7, 7)]),
        ({"eval_steps": 2, "method": "muon"}, [(2, 2), (4, 4), (6, 6), (7, 7)]),
        ({"eval_strategy": "epoch", "sync_interval": 5}, [(5, 5), (7, 7)]),
        ({"eval_steps": 3, "eval_on_start": True}, [(0, 0), (3, 3), (6, 6), (7, 7)]),
        ({"eval_steps": 3, "callbacks": [stop_at(5)]}, [(3, 3), (5, 5)]),
    ],
)
@pytest.mark.slow
def test_each_evaluation_has_new_weights_and_the_last_has_the_final_ones(tmp_path, settings, expected):
    run = run_with(tmp_path, **settings)
    found = evaluations(run)
    assert [each[:2] for each in found] == expected
    assert len({loss for *_, loss in found}) == len(found)
    assert found[-1][2] == pytest.approx(reference.batch_loss(run.model, ROWS).item(), rel=1e-5)
    assert tiny.same(
        tiny.weights(run.model), tiny.weights(run_with(tmp_path, **settings | {"eval_strategy": "no"}).model)
    )


def keep_the_best(rank, folder, settings):
    run = run_with(folder, callbacks=[stop_at(7)], **BEST | settings)
    return tiny.weights(run.model), run.state.best_model_checkpoint, run.state.best_metric


@pytest.mark.parametrize(
    ("processes", "settings"),
    [
        (1, {"eval_steps": 2, "save_steps": 2, "sync_interval": 30}),
        (1, {"eval_strategy": "epoch", "save_strategy": "epoch", "sync_interval": 30}),
        (1, {"eval_steps": 2, "save_strategy": "best", "sync_interval": 30}),
        (1, {"eval_steps": 2, "save_steps": 2, "save_total_limit": 1, "save_only_model": True}),
        (1, {"eval_steps": 4, "save_steps": 4, "max_steps": 20}),
        (2, {"eval_steps": 2, "save_steps": 2, "num_workers": 1, "sync_interval": 30}),
    ],
)
def test_the_final_weights_of_an_improving_run_are_its_best(tmp_path, processes, settings):
    weights, folder, metric = run_ranks(processes, keep_the_best, tmp_path, settings)[0]
    assert folder.endswith("checkpoint-7") and tiny.same(weights, tiny.load_weights(folder))
    assert metric == pytest.approx(loss_of(folder), rel=1e-5)
    assert metric < reference.batch_loss(tiny.model(), ROWS) - 0.05


def scripted(values):
    """A metric that takes these values in turn."""
    values = iter(values)
    return {"extras": {"compute_metrics": lambda _: {"score": next(values)}}, "metric_for_best_model": "score"}


def test_an_evaluation_that_waited_gets_a_checkpoint_if_it_is_the_best(tmp_path):
    run = run_with(tmp_path, **BEST, eval_steps=2, save_steps=2, **scripted([5, 1, 1]))
    assert run.state.best_model_checkpoint.endswith("checkpoint-3")
    assert loss_of(tmp_path / "checkpoint-3") == pytest.approx(evaluations(run)[0][2])
    assert tiny.same(tiny.weights(run.model), tiny.load_weights(tmp_path / "checkpoint-3"))


@pytest.mark.parametrize(("scores", "best"), [([1, 2], 1), ([2, 1], 0)])
def test_a_stop_after_an_evaluation_lets_both_weights_of_that_step_compete(tmp_path, scores, best):
    stop = tiny.At("on_evaluate", lambda control, **_: setattr(control, "should_training_stop", True))
    run = run_with(tmp_path, **BEST, eval_steps=4, save_steps=4, callbacks=[stop], **scripted(scores))
    assert [each[:2] for each in evaluations(run)] == [(4, 3), (4, 4)]
    assert reference.batch_loss(run.model, ROWS).item() == pytest.approx(evaluations(run)[best][2], rel=1e-5)
    assert run.weights_step == 3 + best


def test_early_stopping_and_a_plateau_schedule_leave_an_improving_run_alone(tmp_path):
    plateau = {"lr_scheduler_type": "reduce_lr_on_plateau", "lr_scheduler_kwargs": {"patience": 0}}
    run = run_with(tmp_path, eval_steps=1, max_steps=12, callbacks=[hf.EarlyStoppingCallback(1)], **plateau)
    assert all(before[2] > after[2] for before, after in pairwise(evaluations(run)))
    assert run.state.global_step == 12 and run.optimizer.param_groups[0]["lr"] == 0.01


def test_a_waiting_evaluation_survives_a_resume_and_none_is_repeated(tmp_path):
    settings = {"eval_steps": 5, "sync_interval": 7, "max_steps": 9}
    expected = evaluations(run_with(tmp_path, save_strategy="steps", save_steps=1, **settings))
    assert [each[0] for each in expected] == [7, 9]
    for step in (5, 7, 9):
        assert evaluations(run_with(tmp_path / "again", tmp_path / f"checkpoint-{step}", **settings)) == expected


@pytest.mark.parametrize(
    "settings",
    [{}, {"num_fragments": 2, "sync_delay": 1, "sync_interval": 4, "compression": "linear", "error_feedback": True}],
)
def test_the_last_checkpoint_has_the_final_model_and_still_goes_on_as_the_longer_run(tmp_path, settings):
    settings = settings | {"lr_scheduler_type": "constant"}
    short = tiny.trained(tmp_path, callbacks=[stop_at(4, should_save=True)], **settings)
    assert tiny.same(tiny.load_weights(tmp_path / "checkpoint-4"), short)
    assert json.loads((tmp_path / "checkpoint-4" / "muloco_checkpoint.json").read_text())["run"]["closed"]
    assert tiny.same(tiny.trained(tmp_path, True, max_steps=4, **settings), short)
    assert tiny.same(tiny.trained(tmp_path, True, **settings), tiny.trained(tmp_path, **settings))


def test_a_save_that_is_asked_for_after_the_closing_step_is_not_closed_twice(tmp_path):
    save = tiny.At("on_epoch_end", lambda control, **_: setattr(control, "should_save", True))
    expected = tiny.trained(tmp_path, callbacks=[save])
    assert tiny.same(tiny.trained(tmp_path, True), expected)


def test_a_mid_round_checkpoint_and_its_card_say_whose_weights_they_have(tmp_path, hub):
    pushing = {"push_to_hub": True, "hub_model_id": "someone/older", "hub_token": TOKEN, "hub_always_push": True}
    tiny.trained(tmp_path, save_strategy="steps", save_steps=4, **pushing)
    assert Manifest.read(tmp_path / "checkpoint-4").run["weights_step"] == 3
    cards = [
        ModelCard.load(hf_hub_download("someone/older", "README.md", revision=f"step-{step}", token=TOKEN)).text
        for step in (4, 7)
    ]
    assert ["outer step after step 3" in card for card in cards] == [True, False] and "| Weights |" not in cards[1]


def test_the_smoothed_loss_counts_an_evaluation_that_waited_for_its_rounds_exchange(tmp_path):
    run = run_with(tmp_path, eval_steps=3, sync_delay=1, max_steps=5)
    assert smoothed_from_history(run.state.log_history, 3, 1) == evaluations(run)[0][2]


def test_a_subclass_with_an_evaluation_of_its_own_measures_the_global_weights(tmp_path):
    class Own(MuLoCoTrainer):
        @torch.no_grad()
        def evaluate(self, **_):
            self.log(metrics := {"eval_loss": reference.batch_loss(self.model, ROWS).item()})
            return metrics

    settings = {"eval_strategy": "steps", "eval_steps": 4}
    own = Own(tiny.model(), MuLoCoTrainingArguments(tmp_path, **tiny.DEFAULTS | settings), None, ROWS, ROWS)
    own.train()
    assert [each[2] for each in evaluations(own)] == pytest.approx(
        [each[2] for each in evaluations(run_with(tmp_path, **settings))]
    )


def test_weights_with_an_infinite_metric_are_never_the_best(tmp_path):
    scores = iter([0.2, float("inf"), 0.1])
    extras = {"compute_metrics": lambda _: {"score": next(scores)}}
    run = run_with(
        tmp_path, **BEST, eval_steps=3, save_steps=3, max_steps=9, metric_for_best_model="score", extras=extras
    )
    assert (run.state.best_metric, run.state.best_global_step) == (0.2, 3)
