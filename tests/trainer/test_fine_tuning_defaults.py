"""What a pretrained model gets, and that runs of release 0.2.0 keep what they began with."""

import shutil
from pathlib import Path

import peft
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, HfArgumentParser, Trainer, TrainingArguments

from hf_muloco.cli.main import main
from hf_muloco.paper import outer_defaults
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny

# Release 0.2.0 wrote these with `train` below. The two files of weights are where it ended.
RELEASED = Path(__file__).with_name("format-1-pretrained")
ROWS = [{"input_ids": ids, "labels": ids} for ids in (torch.arange(32)[:, None] * torch.arange(1, 7)) % 16]
PAPERS = outer_defaults("muloco", 4)


def adapted():
    torch.manual_seed(0)
    config = peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"])
    return peft.get_peft_model(AutoModelForCausalLM.from_pretrained(RELEASED / "base"), config)


def trained_weights(net):
    return {name: each.detach().clone() for name, each in net.named_parameters() if each.requires_grad}


def train(folder, resume=None, **given):
    shared = {"num_workers": 2, "sync_interval": 2, "max_steps": 6, "per_device_train_batch_size": 2, "use_cpu": True}
    run = MuLoCoTrainer(adapted(), MuLoCoTrainingArguments(folder, **shared | given), train_dataset=ROWS)
    run.train(resume)
    return run


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({}, ("diloco", 1.5, 0)),
        ({"learning_rate": 2e-3}, ("diloco", 1.5, 0)),
        ({"num_workers": 2}, ("diloco", 1, 0)),
        ({"num_workers": 1}, ("diloco", 1, 0)),
        ({"outer_momentum": 0.5}, ("diloco", outer_defaults("diloco", 4)[0], 0.5)),
        ({"method": "muloco"}, ("muloco", 1.5, 0)),
        ({"learning_rate": 2e-3, "muon_lr_scale": "match_rms_adamw"}, ("muloco", 1.5, 0)),
        ({"learning_rate": 2e-3, "method": "muloco"}, ("muloco", *PAPERS)),
        ({"learning_rate": 2e-3, "muon_nesterov": True}, ("muloco", *PAPERS)),
        ({"learning_rate": 0.02}, ("muloco", *PAPERS)),
    ],
    ids=str,
)
def test_the_method_and_the_outer_settings_follow_what_is_given_also_as_flags(given, expected):
    given = {"output_dir": "out", "num_workers": 4} | given
    flags = [word for name, value in given.items() for word in (f"--{name}", str(value))]
    for args in (
        MuLoCoTrainingArguments(**given),
        *HfArgumentParser(MuLoCoTrainingArguments).parse_args_into_dataclasses(flags),
    ):
        assert args.method == "muloco"
        args.refresh(pretrained=True)
        assert (args.method, args.outer_learning_rate, args.outer_momentum) == expected


def test_two_changed_class_names_give_the_stock_result_at_a_rate_that_was_tuned_for_adamw(tmp_path):
    script = {"learning_rate": 2e-3, "lr_scheduler_type": "linear", "adam_beta2": 0.999, "max_steps": 6}
    script |= {"per_device_train_batch_size": 2, "train_sampling_strategy": "sequential", "use_cpu": True}
    (stock := Trainer(adapted(), TrainingArguments(tmp_path / "stock", **script), train_dataset=ROWS)).train()
    ours = train(tmp_path / "ours", num_workers=1, **script)
    assert tiny.relative_gap(*map(trained_weights, (ours.model, stock.model, adapted()))) < 1e-3


def test_a_released_checkpoint_goes_on_with_muon_and_the_papers_outer_settings(tmp_path):
    run = train(tmp_path, shutil.copytree(RELEASED / "checkpoint-3", tmp_path / "checkpoint-3"), learning_rate=2e-3)
    expected = load_file(RELEASED / "resumed.safetensors")
    assert (
        run.args.method == "muloco"
        and tiny.relative_gap(trained_weights(run.model), expected, trained_weights(adapted())) < 1e-3
    )


def test_a_released_store_does_too_and_its_adapter_can_be_exported_once_this_release_has_joined(tmp_path, capsys):
    store = str(shutil.copytree(RELEASED / "store", tmp_path / "store"))
    assert main(["export", store, str(tmp_path / "adapter")]) == 1 and "frozen weights" in capsys.readouterr().err
    run, expected = train(tmp_path / "b", run_store=store, worker_name="b"), load_file(RELEASED / "joined.safetensors")
    assert (
        run.args.method == "muloco"
        and tiny.relative_gap(trained_weights(run.model), expected, trained_weights(adapted())) < 1e-3
    )
    assert main(["export", store, str(tmp_path / "merged"), "--merge"]) == 0
    merged = AutoModelForCausalLM.from_pretrained(tmp_path / "merged")
    torch.testing.assert_close(tiny.weights(merged), tiny.weights(run.model.merge_and_unload()))


def test_a_new_run_keeps_adamw_when_it_is_resumed(tmp_path):
    whole = train(tmp_path, learning_rate=2e-3, save_steps=3)
    resumed = train(tmp_path, tmp_path / "checkpoint-3", learning_rate=2e-3)
    assert resumed.args.method == "diloco" and tiny.same(trained_weights(resumed.model), trained_weights(whole.model))
