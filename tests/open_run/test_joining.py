"""Joining compares what matters, and only that."""

import os
import random

import datasets
import peft
import pytest
import torch
import trl
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

from hf_muloco.cli.main import main
from hf_muloco.diloco import DiLoCo, DiLoCoConfig
from hf_muloco.method.compatibility import without_incidental
from hf_muloco.store import StoreError
from hf_muloco.trainer.other_trainers import with_muloco
from tests import tiny, zoo
from tests.open_run import launches
from tests.open_run.test_sites import leave_at
from tests.trainer import test_other_trainers as other

TEMPLATE = "{% for message in messages %}{{ message.content }} <eos> {% endfor %}"


def join(folder, name, until, **settings):
    run = launches.worker(folder, name, callbacks=[leave_at(until)], **{"max_steps": 12} | settings)
    run.train()
    return run


def adapted(folder, dtype=torch.float32, kind=AutoModelForCausalLM, **lora):
    config = peft.LoraConfig(**{"r": 2, "target_modules": ["q_proj", "v_proj"]} | lora)
    return peft.get_peft_model(kind.from_pretrained(folder, dtype=dtype), config)


@pytest.fixture
def base(tmp_path):
    zoo.model("llama", vocab_size=tiny.VOCABULARY).save_pretrained(tmp_path / "base")
    return tmp_path / "base"


@pytest.mark.parametrize(
    "change",
    [{"lora_alpha": 64}, {"use_rslora": True}, {"lora_dropout": 0.1}, {"alpha_pattern": {"q_proj": 1}}],
    ids=str,
)
@pytest.mark.slow
def test_another_setting_of_the_adapter_is_refused_by_name_in_a_trainer_and_in_a_plain_loop(tmp_path, base, change):
    join(tmp_path, "a", 3, net=adapted(base))
    before, said = launches.contents(tmp_path / "store"), f"the adapter's {next(iter(change))} is .* here and"
    with pytest.raises(StoreError, match=said):
        join(tmp_path, "b", 6, net=adapted(base, **change))
    assert launches.contents(tmp_path / "store") == before
    config = DiLoCoConfig(run_store=tmp_path / "loop", max_steps=2)
    DiLoCo(net := adapted(base), torch.optim.AdamW(net.parameters()), config).close()
    with pytest.raises(StoreError, match=said):
        DiLoCo(net := adapted(base, **change), torch.optim.AdamW(net.parameters()), config)


@pytest.mark.parametrize(
    ("first", "second"),
    [(torch.float32, torch.bfloat16), (torch.bfloat16, torch.float32), (torch.float16, torch.float32)],
)
def test_the_same_base_joins_in_another_precision_and_from_another_folder_but_a_changed_one_does_not(
    tmp_path, base, first, second
):
    join(tmp_path, "a", 3, net=adapted(base, first))
    base = base.rename(tmp_path / "moved")
    alike = {"target_modules": ".*[qv]_proj", "init_lora_weights": "gaussian", "task_type": "CAUSAL_LM"}
    assert join(tmp_path, "b", 6, net=adapted(base, second, **alike)).state.global_step == 6
    changed = adapted(base, second)
    changed.get_input_embeddings().weight[5, 3] *= 1.02
    with pytest.raises(StoreError, match="the digest of the frozen weights"):
        join(tmp_path, "c", 9, net=changed)


def test_a_new_classifier_and_an_idle_adapter_that_each_worker_draws_for_itself_are_not_compared(tmp_path, base):
    rows = [{"input_ids": row["input_ids"], "labels": 1} for row in tiny.examples(16)]
    for seed in (1, 2):
        torch.manual_seed(seed)
        net = adapted(base, kind=AutoModelForSequenceClassification, task_type="SEQ_CLS")
        net.add_adapter("ref", peft.LoraConfig(r=2, target_modules=["q_proj"]))
        run = join(tmp_path, f"w{seed}", 3 * seed, net=net, data=rows, per_device_train_batch_size=1)
    assert run.state.global_step == 6


def test_where_and_how_a_part_of_a_config_was_loaded_does_not_count():
    config = {"the model's text_config": {"dtype": "bfloat16", "_name_or_path": "/a", "hidden_size": 8}}
    assert without_incidental(config) == {"the model's text_config": {"hidden_size": 8}}


def trl_worker(folder, name, task, until, template=TEMPLATE, reference=None, **settings):
    given = {"run_store": str(folder / "store"), "worker_name": name, "num_workers": 2, "sync_interval": 1}
    run = other.make(folder / name, *other.CASES[task], 2, [leave_at(until)], **given | settings)
    run.processing_class.chat_template = template
    if reference is not None:
        run.train_dataset = run.train_dataset.map(lambda row: {"ref_chosen_logps": row["ref_chosen_logps"] + reference})
    return run.train().global_step


@pytest.mark.parametrize(
    ("task", "change", "said"),
    [
        ("sft with lora", {"template": TEMPLATE.replace("<eos>", "")}, "the chat template is"),
        ("sft with lora", {"template": None}, "the chat template is None here"),
        ("sft with lora", {"loss_type": "dft"}, "loss_type is 'dft' here and 'nll' in the run"),
        ("dpo with lora", {"beta": 0.5}, "beta is 0.5 here and 0.1 in the run"),
    ],
)
@pytest.mark.slow
def test_another_chat_template_or_loss_setting_is_refused_by_name(tmp_path, task, change, said):
    trl_worker(tmp_path, "a", task, 1)
    with pytest.raises(StoreError, match=said):
        trl_worker(tmp_path, "b", task, 2, **change)
    assert trl_worker(tmp_path, "b", task, 2, pad_to_multiple_of=4, gradient_checkpointing=False) == 2


def test_columns_that_the_trainer_works_out_are_no_reason_to_refuse(tmp_path):
    assert trl_worker(tmp_path, "a", "dpo", 1, precompute_ref_log_probs=True) == 1
    assert trl_worker(tmp_path, "b", "dpo", 2, precompute_ref_log_probs=True, reference=1e-4) == 2
    assert trl_worker(tmp_path, "c", "dpo", 3) == 3


def test_every_field_of_trls_configs_is_known_to_change_the_loss_or_not():
    from hf_muloco.trainer.store_files import LOSS_SETTING

    harmless = [
        "init_kwargs",
        "remote_code",
        "_path",
        "dataset",
        "max_length",
        "truncation",
        "packing",
        "padding",
        "pad_",
        "offloading",
        "precompute",
        "fp32",
        "_eval",
        "max_completion",
        "ds3",
        "generation_batch",
        "steps_per_generation",
        "generation_kwargs",
        "cache",
        "vllm",
        "log_",
        "_to_print",
        "max_tool",
        "use_transformers",
        "continuous_batching",
        "revision",
    ]
    ours = with_muloco(trl.trainer.base_config._BaseConfig).__dataclass_fields__
    configs = (trl.SFTConfig, trl.DPOConfig, trl.KTOConfig, trl.RewardConfig, trl.GRPOConfig, trl.RLOOConfig)
    names = {name for config in (*configs, trl.DistillationConfig) for name in config.__dataclass_fields__} - set(ours)
    assert [
        name for name in names if not LOSS_SETTING.fullmatch(name) and not any(each in name for each in harmless)
    ] == []
    assert not any(map(LOSS_SETTING.fullmatch, ours))


def table(seed, **columns):
    rows = [{name: each.tolist() for name, each in row.items()} | columns for row in tiny.examples(32, seed)]
    return datasets.Dataset.from_list(rows)


STREAMS = {
    "datasets": lambda seed: table(seed).to_iterable_dataset(4),
    "shuffled by chance": lambda seed: table(seed).to_iterable_dataset(4).shuffle(buffer_size=4),
    "pytorch": lambda seed: tiny.Stream(tiny.examples(32, seed)),
    "table": table,
}


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.slow
def test_other_data_is_refused_with_a_pointer_to_the_flag(tmp_path, kind):
    join(tmp_path, "a", 3, data=STREAMS[kind](1))
    with pytest.raises(StoreError, match=r"(the start of the stream|the first examples) is .*own_data=True"):
        join(tmp_path, "b", 6, data=STREAMS[kind](2))
    assert join(tmp_path, "b", 6, data=STREAMS[kind](1)).state.global_step == 6


class Shuffling(tiny.Stream):
    def __iter__(self):
        return iter(random.Random(os.urandom(8)).sample(self.rows, len(self.rows)))


@pytest.mark.parametrize(
    "stream",
    [lambda name: Shuffling(tiny.examples()), lambda name: table(1, path=f"/{name}/data").to_iterable_dataset()],
)
def test_a_stream_that_differs_only_by_chance_or_in_an_unused_column_joins(tmp_path, stream):
    join(tmp_path, "a", 3, data=stream("a"))
    assert join(tmp_path, "b", 6, data=stream("b")).state.global_step == 6


def test_a_workers_curve_has_only_the_losses_of_its_own_validation_data(tmp_path, capsys):
    def curve(name, until, seed):
        run = join(
            tmp_path, name, until, eval_data=tiny.examples(8, seed), eval_strategy="steps", eval_steps=3, max_steps=21
        )
        return [entry["step"] for entry in run.state.log_history if "eval_loss" in entry]

    assert curve("a", 4, 5) == [3] and curve("b", 10, 6) == [9] and curve("c", 16, 5) == [3, 15]
    assert main(["report", str(tmp_path / "store"), "--output", str(tmp_path / "report.html")]) == 0
