"""Subclasses of `Trainer`, and TRL's trainers, beside the same ones without MuLoCo."""

import dataclasses
import json
import pickle
import runpy
import time
from pathlib import Path

import datasets
import peft
import pytest
import tokenizers
import torch
import transformers as hf
import trl

from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.other_trainers import MuLoCoSeq2SeqTrainer, MuLoCoSeq2SeqTrainingArguments, with_muloco
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny, zoo
from tests.ranks import run_ranks

WORDS = ["<pad>", "<eos>", *"abcdefgh"]
SETTINGS = {
    "max_steps": 4,
    "logging_steps": 1,
    "learning_rate": 0.003,
    "lr_scheduler_type": "constant",
    "adam_beta2": 0.99,
    "adam_epsilon": 1e-5,
    "train_sampling_strategy": "sequential",
    "save_strategy": "no",
    "bf16": False,
    "use_cpu": True,
    "disable_tqdm": True,
    "log_level": "error",
    "ddp_timeout": 40,
}


class OursFirst(MuLoCoTrainer, trl.SFTTrainer):
    pass


@dataclasses.dataclass
class OursFirstConfig(MuLoCoTrainingArguments, trl.SFTConfig):
    note: str = "mine"


class TheirsFirst(trl.SFTTrainer, MuLoCoTrainer):
    pass


class TheirsFirstConfig(trl.SFTConfig, MuLoCoTrainingArguments):
    pass


STOCK = {"sft": (trl.SFTTrainer, trl.SFTConfig), "dpo": (trl.DPOTrainer, trl.DPOConfig)}
# By name: the task, the two classes, and whether it trains an adapter.
CASES = {
    "sft": ("sft", *map(with_muloco, STOCK["sft"]), False),
    "sft with lora": ("sft", *map(with_muloco, STOCK["sft"]), True),
    "ours first": ("sft", OursFirst, OursFirstConfig, True),
    "theirs first": ("sft", TheirsFirst, TheirsFirstConfig, False),
    "dpo": ("dpo", *map(with_muloco, STOCK["dpo"]), False),
    "dpo with lora": ("dpo", *map(with_muloco, STOCK["dpo"]), True),
}


def tokenizer():
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({word: n for n, word in enumerate(WORDS)}, "<pad>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return hf.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="<pad>", eos_token="<eos>")


def text(number, length):
    return "".join(f" {WORDS[2 + (number * place + number // 3) % 8]}" for place in range(1, length + 1))


def make(folder, task, trainer_class, config, lora, batch, callbacks=None, **settings):
    if task == "sft":
        rows, extras = [{"text": text(n, 2 + n % 7)} for n in range(32)], {}
    else:
        rows = [{"prompt": text(n, 2), "chosen": text(n + 1, 2 + n % 3), "rejected": text(n + 2, 3)} for n in range(32)]
        extras = {} if lora else {"ref_model": zoo.model("llama")}
    if lora:
        extras["peft_config"] = peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"], task_type="CAUSAL_LM")
    data = datasets.Dataset.from_list(rows)
    args = config(str(folder), per_device_train_batch_size=batch, **SETTINGS | settings)
    extras |= {"train_dataset": data, "eval_dataset": data.select(range(8)), "processing_class": tokenizer()}
    return trainer_class(model=zoo.model("llama"), args=args, callbacks=callbacks, **extras)


def outcome(trainer):
    trainer.train()
    logs = [entry for entry in trainer.state.log_history if "loss" in entry]
    return tiny.weights(trainer.model), [[entry[key] for key in ("loss", "grad_norm", "entropy")] for entry in logs]


def on_two_ranks(rank, folder):
    results = {}
    for name, case in CASES.items():
        results[name, "shards"] = outcome(make(folder, *case, 2, method="adamw", gradient_accumulation_steps=2))

        def wait(name=name, **_):
            deadline = time.monotonic() + 20
            while not (folder / name).exists():
                assert time.monotonic() < deadline, "the other worker waited for this one"
                time.sleep(0.01)

        hold = (
            tiny.At("on_step_begin", wait, [2])
            if rank
            else tiny.At("on_optimizer_step", lambda name=name, **_: (folder / name).touch(), [4])
        )
        settings = {"num_workers": 2, "sync_interval": 4, "save_strategy": "steps", "save_steps": 4}
        trainer = make(folder / f"run of {name}", *case, 2, [hold], **settings)
        results[name, "workers"] = (*outcome(trainer), trainer.evaluate()["eval_loss"])
    return results


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    return run_ranks(2, on_two_ranks, tmp_path_factory.mktemp("trl"), timeout=400)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_two_shards_log_the_losses_and_reach_the_weights_of_trl_alone(launched, tmp_path, name):
    task, _, _, lora = CASES[name]
    stock = make(tmp_path, task, *STOCK[task], lora, 4, gradient_accumulation_steps=2)
    start, (expected, logs) = tiny.weights(stock.model), outcome(stock)
    weights, found = launched[0][name, "shards"]
    torch.testing.assert_close(found, logs, rtol=1e-3, atol=1e-6)
    assert tiny.relative_gap(weights, expected, start) < 1e-2


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_silent_workers_get_the_result_of_hosted_ones(launched, tmp_path, name):
    hosted = make(tmp_path, *CASES[name], 2, num_workers=2, sync_interval=4)
    expected, logs = outcome(hosted)
    (weights, own, loss), (other_weights, other, other_loss) = (rank[name, "workers"] for rank in launched)
    assert tiny.same(weights, expected) and tiny.same(weights, other_weights)
    assert [line[:2] for line in own] == [line[:2] for line in logs] != [line[:2] for line in other]
    assert loss == other_loss


class Counting(hf.Trainer):
    """Asks the accelerator everything that a loss might."""

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        accelerator, rank = self.accelerator, torch.distributed.get_rank()
        if model.training:
            mine = torch.tensor([float(rank)])
            accelerator.wait_for_everyone()
            with accelerator.split_between_processes([10, 11]) as part:
                self.answers = {
                    "counts": (accelerator.num_processes, self.args.world_size, accelerator.process_index, part),
                    "gathered": accelerator.gather({"rank": mine})["rank"].tolist(),
                    "objects": accelerator.gather_for_metrics([str(rank)]),
                    "reduced": [accelerator.reduce(mine, kind).item() for kind in ("sum", "mean", "max")],
                    "padded": len(accelerator.pad_across_processes(torch.ones(rank + 1))),
                }
        else:
            self.in_evaluation = accelerator.num_processes
        logits = model(inputs["input_ids"]).logits[:, :-1].flatten(0, 1)
        total = torch.nn.functional.cross_entropy(logits, inputs["labels"][:, 1:].flatten(), reduction="sum")
        loss = total / num_items_in_batch * (accelerator.num_processes if model.training else 1)
        return (loss, {}) if return_outputs else loss


def count(rank, folder):
    seen = []
    callback = tiny.At("on_step_end", lambda **_: seen.append(run.accelerator.gather(torch.tensor([rank])).tolist()))
    settings = tiny.DEFAULTS | {"max_steps": 3, "logging_steps": 1, "eval_strategy": "steps", "eval_steps": 3}
    args = MuLoCoTrainingArguments(folder, **settings)
    run = with_muloco(Counting)(tiny.model(), args, None, tiny.examples(), tiny.examples(8), callbacks=[callback])
    run.train()
    plain = tiny.trainer(folder, **settings, eval_data=tiny.examples(8))
    plain.train()
    losses = [[entry["loss"] for entry in each.state.log_history if "loss" in entry] for each in (run, plain)]
    return run.answers, run.in_evaluation, seen[0], run.accelerator.num_processes, losses


def test_a_subclass_sees_its_worker_in_a_step_and_all_ranks_in_evaluations_and_callbacks(tmp_path):
    answers, in_evaluation, in_callback, afterwards, losses = run_ranks(4, count, tmp_path)[2]
    assert answers == {
        "counts": (2, 2, 0, [10]),
        "gathered": [2.0, 3.0],
        "objects": ["2", "3"],
        "reduced": [5.0, 2.5, 3.0],
        "padded": 4,
    }
    assert (in_evaluation, in_callback, afterwards) == (4, [0, 1, 2, 3], 4)
    assert losses[0] == pytest.approx(losses[1], rel=1e-4)


class Saving(hf.Trainer):
    def _save(self, output_dir=None, state_dict=None):
        super()._save(output_dir, state_dict)
        with open(f"{output_dir}/head.txt", "w") as file:
            file.write(str(self.model.lm_head.weight.sum().item()))


class SavingFirst(MuLoCoTrainer, Saving):
    pass


def save_more(rank, folder, disks):
    folder = folder / f"disk{rank % disks}"
    settings = tiny.DEFAULTS | {"num_workers": 1, "save_strategy": "steps", "save_steps": 4}
    for resume in (None, folder / "checkpoint-4"):
        run = SavingFirst(tiny.model(), MuLoCoTrainingArguments(folder, **settings), train_dataset=tiny.examples())
        run.train(resume)
    run.save_model(folder / "final")


@pytest.mark.parametrize("disks", [1, 2])
def test_what_a_subclass_saves_is_in_checkpoints_too_and_it_sees_whole_global_weights(tmp_path, disks):
    run_ranks(2, save_more, tmp_path, disks)
    for folder in (tmp_path / "disk0" / "checkpoint-4", tmp_path / "disk0" / "final"):
        assert float((folder / "head.txt").read_text()) == tiny.load_weights(folder)["lm_head.weight"].sum().item()


@pytest.mark.parametrize("config", [with_muloco(trl.SFTConfig), OursFirstConfig, TheirsFirstConfig])
def test_a_combined_config_has_the_defaults_of_both_and_parses_pickles_and_copies(config):
    flags = ["--output_dir", "out", "--num_workers", "4", "--packing", "--model_init_kwargs", '{"dtype": "auto"}']
    (args,) = hf.HfArgumentParser(config).parse_args_into_dataclasses(flags)
    assert (args.logging_steps, args.bf16, args.activation_checkpointing) == (10, True, True)
    assert (args.adam_beta2, args.lr_scheduler_type, args.learning_rate) == (0.99, "cosine_with_min_lr", 0.02)
    for copy in (pickle.loads(pickle.dumps(args)), dataclasses.replace(args)):
        assert type(copy) is config and (copy.num_workers, copy.packing) == (4, True)
        assert copy.model_init_kwargs == {"dtype": "auto"}
        copy.refresh(pretrained=True)
        assert copy.learning_rate == trl.SFTConfig.learning_rate


def test_with_muloco_gives_the_ready_classes_and_refuses_what_cannot_work(tmp_path):
    assert with_muloco(hf.Trainer) is with_muloco(MuLoCoTrainer) is MuLoCoTrainer
    assert with_muloco(hf.Seq2SeqTrainer) is MuLoCoSeq2SeqTrainer
    assert with_muloco(hf.Seq2SeqTrainingArguments) is MuLoCoSeq2SeqTrainingArguments
    with pytest.raises(TypeError, match="subclass of Trainer"):
        with_muloco(dict)
    with pytest.raises(TypeError, match="has a field `method`"):
        with_muloco(dataclasses.make_dataclass("Mine", [("method", str, "mine")], bases=(hf.TrainingArguments,)))
    for config in (trl.SFTConfig, MuLoCoTrainingArguments):
        with pytest.raises(TypeError, match=r"with_muloco\(SFTConfig\)"):
            make(tmp_path, "sft", with_muloco(trl.SFTTrainer), config, False, 2)
    with pytest.raises(ValueError, match="sync_ref_model"):
        make(tmp_path, *CASES["dpo"], 2, num_workers=2, sync_ref_model=True).train()


def test_the_chat_example_trains_an_adapter_that_loads(tmp_path, monkeypatch):
    words = tokenizer()
    words.chat_template = "{% for message in messages %}{{ message.content }} <eos> {% endfor %}"
    for part in (words, zoo.model("llama")):
        part.save_pretrained(tmp_path / "base")
    chats = [
        [{"role": "user", "content": text(n, 3)}, {"role": "assistant", "content": text(n + 1, 4)}] for n in range(40)
    ]
    (tmp_path / "chats.jsonl").write_text("\n".join(json.dumps({"messages": chat}) for chat in chats))
    flags = "--model base --chats chats.jsonl --output_dir out --num_workers 2 --max_steps 3 --bf16 false"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["chat_lora.py", *flags.split()])
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "chat_lora.py"), run_name="__main__")
    adapter = peft.AutoPeftModelForCausalLM.from_pretrained("out").state_dict()
    trained = [tensor.any() for name, tensor in adapter.items() if "lora_B" in name]
    assert len(trained) == 14 and all(trained)
    assert json.loads(Path("out/training_args.json").read_text())["learning_rate"] == trl.SFTConfig.learning_rate


def test_a_subclass_may_use_the_names_of_our_parts_for_itself(tmp_path):
    class Own(MuLoCoTrainer):
        def __init__(self, *positional, **keywords):
            super().__init__(*positional, **keywords)
            self.evaluator = self.steps = self.run = self.seed = self.layout = self.checkpointer = "mine"

    settings = {"eval_strategy": "steps", "eval_steps": 3, "save_strategy": "steps"}
    own = Own(tiny.model(), MuLoCoTrainingArguments(tmp_path, **tiny.DEFAULTS | settings), None, *[tiny.examples()] * 2)
    own.train()
    assert tiny.same(tiny.weights(own.model), tiny.trained(tmp_path)) and own.evaluator == own.run == "mine"


class OwnLoop(hf.Trainer):
    """As the trainer of Transformers' question-answering example does."""

    def evaluate(self, **_):
        output = self.evaluation_loop(self.get_eval_dataloader(), "Evaluation", prediction_loss_only=False)
        self.log(metrics := output.metrics | {"eval_rows": output.label_ids[:, -1].tolist()})
        return metrics


def evaluate_in_own_loop(rank, folder):
    settings = tiny.DEFAULTS | {"eval_strategy": "steps", "eval_steps": 4, "eval_on_start": True}
    args = MuLoCoTrainingArguments(folder, **settings, per_device_eval_batch_size=2)
    run = with_muloco(OwnLoop)(tiny.model(), args, None, tiny.examples(), tiny.examples(7))
    run.train()
    return [entry["eval_rows"] for entry in run.state.log_history if "eval_rows" in entry]


def test_a_subclass_that_builds_its_own_evaluation_gets_each_example_once(tmp_path):
    assert run_ranks(2, evaluate_in_own_loop, tmp_path)[1] == [[row["labels"][-1] for row in tiny.examples(7)]] * 3
