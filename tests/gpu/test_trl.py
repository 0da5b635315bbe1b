"""LoRA under TRL's trainers, against the same trainers without MuLoCo, and the merged model."""

import datasets
import peft
import pytest
import torch
import trl
from transformers import AutoModelForCausalLM

from hf_muloco import with_muloco
from hf_muloco.cli.main import main
from tests import tiny, zoo
from tests.gpu.device import DEVICE, error, on_host
from tests.sizes import exhaustive
from tests.trainer.test_other_trainers import SETTINGS, WORDS, text, tokenizer

CLASSES = {"sft": (trl.SFTTrainer, trl.SFTConfig), "grpo": (trl.GRPOTrainer, trl.GRPOConfig)}
#: With these, one worker takes the steps of the stock trainer.
AS_STOCK = {"method": "diloco", "outer_learning_rate": 1, "outer_momentum": 0, "sync_interval": 2}


def share_of_a(completions, **_):
    return [each.split().count("a") / 4 for each in completions]


def trained(folder, task, ours, **settings):
    """The trainer, and the adapter's weights before training."""
    if not (folder / "base").exists():
        base = zoo.model("llama", vocab_size=len(WORDS), pad_token_id=0, eos_token_id=1, initializer_range=0.2)
        base.save_pretrained(folder / "base")
    trainer_class, config = map(with_muloco, CLASSES[task]) if ours else CLASSES[task]
    given = {"peft_config": peft.LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM")}
    settings = (
        SETTINGS | {"use_cpu": DEVICE.type == "cpu", "per_device_train_batch_size": 8, "learning_rate": 0.01} | settings
    )
    if task == "grpo":
        given["reward_funcs"] = share_of_a
        settings |= {"num_generations": 4, "max_completion_length": 4}
    rows = datasets.Dataset.from_list([{"text" if task == "sft" else "prompt": text(n, 2 + n % 5)} for n in range(64)])
    net, args = AutoModelForCausalLM.from_pretrained(folder / "base"), config(str(folder / "out"), **settings)
    torch.manual_seed(1)
    trainer = trainer_class(model=net, args=args, train_dataset=rows, processing_class=tokenizer(), **given)
    step = trainer.training_step

    def with_the_same_draws(*arguments):
        torch.manual_seed(trainer.state.global_step)
        return step(*arguments)

    trainer.training_step = with_the_same_draws
    start = on_host(tiny.weights(trainer.model))
    trainer.train()
    return trainer, start


@pytest.mark.parametrize("task", ["sft", exhaustive("grpo")])
def test_lora_takes_the_steps_of_trl_alone(note, tmp_path, task):
    (ours, start), (stock, _) = trained(tmp_path, task, True, **AS_STOCK), trained(tmp_path, task, False)
    gap = tiny.relative_gap(*(on_host(tiny.weights(each.model)) for each in (ours, stock)), start)
    note(f"off by {gap:.1e} of the way")
    assert ours.model.device.type == DEVICE.type and gap < 0.01


@pytest.mark.parametrize("task", [exhaustive(name) for name in CLASSES])
def test_lora_in_bf16_is_merged_from_its_store(note, tmp_path, task):
    trainer, _ = trained(tmp_path, task, True, bf16=True, sync_interval=2, run_store=str(tmp_path / "store"))
    assert main(["export", str(tmp_path / "store"), str(tmp_path / "merged"), "--merge"]) == 0
    ids = torch.arange(len(WORDS))[None]
    merged, base = (AutoModelForCausalLM.from_pretrained(tmp_path / name)(ids).logits for name in ("merged", "base"))
    logits = trainer.model.eval()(ids.to(DEVICE)).logits
    note(f"logits within {error([merged], [logits]):.1e}, the base's within {error([base], [logits]):.1e}")
    assert error([merged], [logits]) < 0.03 < 0.1 < error([base], [logits])
