"""Open runs with other people's models and trainers, against the same ones in a fixed run."""

import datasets
import peft
import pytest
import torch
import trl
from transformers import AutoModelForCausalLM

from hf_muloco.cli.main import main
from hf_muloco.data import train_tokenizer
from hf_muloco.store import spool
from hf_muloco.trainer.other_trainers import with_muloco
from tests import tiny, zoo
from tests.open_run import launches


def test_trls_trainer_with_an_adapter_gives_the_fixed_runs_result_and_a_newcomer_gets_it(tmp_path):
    def train(name, **settings):
        given = tiny.DEFAULTS | {"num_workers": 1, "bf16": False, "use_cpu": True, "max_length": 16} | settings
        net, tokenizer = zoo.model("llama", vocab_size=300), train_tokenizer(tiny.sentences(50), 280)
        torch.manual_seed(len(name))
        trainer = with_muloco(trl.SFTTrainer)(
            net,
            with_muloco(trl.SFTConfig)(str(tmp_path / name), **given),
            train_dataset=datasets.Dataset.from_dict({"text": tiny.sentences(40)}),
            processing_class=tokenizer,
            peft_config=peft.LoraConfig(r=2, target_modules=["q_proj", "v_proj"]),
        )
        start = tiny.weights(trainer.model)
        trainer.train()
        return start, tiny.weights(trainer.model)

    store = str(tmp_path / "store")
    (start, fixed), (_, first), (_, late) = train("a"), train("b", run_store=store), train("late", run_store=store)
    assert tiny.relative_gap(first, fixed, start) < 1e-3 and tiny.same(first, late)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tied_model_of_another_type_is_exported_as_it_is_after_snapshots_by_way_of_the_disk(
    tmp_path, monkeypatch, dtype
):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 0)
    net = zoo.model("llama", vocab_size=tiny.VOCABULARY, tie_word_embeddings=True).to(dtype)
    launches.worker(tmp_path, "a", net=net, max_steps=16).train()
    assert main(["export", str(tmp_path / "store"), str(tmp_path / "exported")]) == 0
    assert tiny.same(
        tiny.weights(AutoModelForCausalLM.from_pretrained(tmp_path / "exported").to(dtype)), tiny.weights(net)
    )


def test_other_pretrained_weights_are_replaced_with_a_warning_and_the_runs_default_rate_holds(tmp_path, caplog):
    trainers = []
    for seed in (0, 0, 1):
        zoo.model("llama", seed, vocab_size=tiny.VOCABULARY).save_pretrained(tmp_path / "base")
        assert "not those that the run began with" not in caplog.text
        net = AutoModelForCausalLM.from_pretrained(tmp_path / "base")
        trainers.append(launches.worker(tmp_path, f"w{len(trainers)}", net=net, learning_rate=None))
        trainers[-1].train()
    assert "not those that the run began with" in caplog.text
    new = launches.worker(tmp_path, "new", net=zoo.model("llama", vocab_size=tiny.VOCABULARY), learning_rate=None)
    new.train()
    assert new.args.learning_rate == 5e-5
    assert all(tiny.same(tiny.weights(each.model), tiny.weights(new.model)) for each in trainers)
