"""Options and overrides that few scripts use, against the stock `Trainer` or an unbroken run."""

import pytest
import torch
import transformers as hf
from torch.optim.lr_scheduler import StepLR

from hf_muloco import MuLoCoTrainer, MuLoCoTrainingArguments
from tests import tiny

SHARED = {"max_steps": 5, "learning_rate": 0.01, "lr_scheduler_type": "linear", "adam_beta2": 0.99}
SHARED |= {"per_device_train_batch_size": 2, "train_sampling_strategy": "sequential", "adam_epsilon": 1e-4}
SHARED |= {"save_strategy": "no", "disable_tqdm": True, "report_to": "none"}


@pytest.mark.parametrize("norm_type", [2, 1])
def test_a_subclass_that_clips_through_the_accelerator_gets_the_stock_trainers_norms_and_weights(tmp_path, norm_type):
    def trained(base, args):
        class Clipping(base):
            def training_step(self, model, *given):
                loss = super().training_step(model, *given)
                norms.append(float(self.accelerator.clip_grad_norm_(model.parameters(), 0.05, norm_type)))
                return loss

        norms, net = [], tiny.model()
        Clipping(net, args, train_dataset=tiny.examples()).train()
        return norms, tiny.weights(net)

    ours = trained(MuLoCoTrainer, MuLoCoTrainingArguments(tmp_path, method="adamw", **SHARED))
    stock = trained(hf.Trainer, hf.TrainingArguments(tmp_path, **SHARED))
    assert ours[0] == pytest.approx(stock[0], rel=1e-3) and min(ours[0]) > 0.05
    assert tiny.relative_gap(ours[1], stock[1]) < 1e-3


def test_neftune_moves_the_training_and_leaves_no_noise_in_the_model(tmp_path):
    run = tiny.trainer(tmp_path, neftune_noise_alpha=5.0)
    run.train()
    ids = tiny.examples()[0]["input_ids"][None]
    assert torch.equal(*(run.model.train()(ids).logits for _ in range(2)))
    assert not tiny.same(tiny.weights(run.model), tiny.trained(tmp_path))


def test_memory_metrics_are_those_that_the_stock_trainer_reports(tmp_path):
    stock = hf.Trainer(
        tiny.model(), hf.TrainingArguments(tmp_path, skip_memory_metrics=False, **SHARED), train_dataset=tiny.examples()
    )
    names = [
        {name for name in run.train().metrics if name.startswith("train_mem")}
        for run in (stock, tiny.trainer(tmp_path, skip_memory_metrics=False))
    ]
    assert names[0] and names[0] == names[1]


def test_a_limit_of_one_checkpoint_leaves_the_best_and_not_the_newest(tmp_path):
    strategy = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 3, "save_steps": 3, "max_steps": 9}
    scores = iter([3.0, 2.0, 1.0])
    extras = {"compute_metrics": lambda _: {"score": next(scores)}}
    best = {"metric_for_best_model": "score", "load_best_model_at_end": True, "save_total_limit": 1}
    run = tiny.trainer(tmp_path, eval_data=tiny.examples(4), extras=extras, **strategy, **best)
    run.train()
    assert [folder.name for folder in tmp_path.glob("checkpoint-*")] == ["checkpoint-3"]
    assert tiny.same(tiny.weights(run.model), tiny.load_weights(tmp_path / "checkpoint-3"))


class WithStepLR(MuLoCoTrainer):
    def create_scheduler(self, num_training_steps, optimizer=None):
        self.lr_scheduler, self._created_lr_scheduler = StepLR(self.optimizer, 2, 0.5), True
        return self.lr_scheduler


@pytest.mark.parametrize("is_open", [False, True])
def test_a_scheduler_that_is_no_function_of_the_step_goes_on_where_it_was(tmp_path, is_open):
    def rates_of(folder, callbacks=(), resume=None):
        seen = {}
        note = tiny.At(
            "on_optimizer_step",
            lambda state, optimizer, **_: seen.update({state.global_step: optimizer.param_groups[0]["lr"]}),
        )
        settings = {"save_strategy": "steps", "save_steps": 3, "max_steps": 9, "num_workers": 1}
        settings |= {"run_store": str(folder / "store"), "worker_name": "a"} if is_open else {}
        args = MuLoCoTrainingArguments(str(folder), **tiny.DEFAULTS | settings)
        WithStepLR(tiny.model(), args, train_dataset=tiny.examples(), callbacks=[note, *callbacks]).train(resume)
        return seen

    with pytest.raises(tiny.Interrupted):
        rates_of(tmp_path, [tiny.interrupt_at(4)])
    assert rates_of(tmp_path, resume=True) == pytest.approx({step: 0.01 * 0.5 ** (step // 2) for step in range(3, 9)})


def test_sites_lower_their_rate_when_the_mean_of_their_losses_stops_falling(tmp_path):
    scores = iter([2.0, 1.0, 1.0, 1.0])
    extras = {"compute_metrics": lambda _: {"score": next(scores)}}
    plateau = {"lr_scheduler_type": "reduce_lr_on_plateau", "lr_scheduler_kwargs": {"patience": 0, "factor": 0.5}}
    plateau |= {"metric_for_best_model": "score", "greater_is_better": False, "eval_strategy": "steps", "eval_steps": 3}
    run = tiny.trainer(
        tmp_path, eval_data=tiny.examples(4), extras=extras, own_data=True, num_workers=1, max_steps=12, **plateau
    )
    run.train()
    assert run.optimizer.param_groups[0]["lr"] == pytest.approx(0.01 / 4)
