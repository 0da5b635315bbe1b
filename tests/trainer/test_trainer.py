"""What a `Trainer` script expects to go on working."""

import inspect
import json
import multiprocessing

import datasets
import numpy as np
import pytest
import torch
import transformers
from transformers import AutoModelForCausalLM, EarlyStoppingCallback, Trainer, TrainingArguments
from transformers.trainer_pt_utils import LabelSmoother

from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import reference, tiny
from tests.ranks import run_ranks
from tests.sizes import exhaustive

HELD_OUT = tiny.examples(11, seed=5)


def in_any_order(rank, folder):
    undisturbed = tiny.trained(folder)
    seen = {}

    def look(state, **_):
        seen["loss"] = run.evaluate()["eval_loss"]
        run.save_model(folder / "mid-round")

    callbacks = [
        tiny.At("on_step_end", look, [5]),
        tiny.At("on_step_end", lambda model, **_: seen.update(synced=tiny.weights(model)), [3]),
    ]
    run = tiny.trainer(
        folder,
        callbacks=callbacks,
        eval_data=HELD_OUT,
        per_device_eval_batch_size=2,
        eval_strategy="steps",
        eval_steps=2,
    )
    run.save_model(folder / "before")
    seen["before"] = run.evaluate()["eval_loss"]
    seen["streamed"] = run.evaluate(tiny.Stream(HELD_OUT))["eval_loss"]
    run.predict(HELD_OUT)
    run.train()
    seen["logits"] = run.predict(HELD_OUT).predictions
    run.save_model()
    seen["final"], seen["undisturbed"] = tiny.weights(run.model), undisturbed
    run.train()
    seen["twice"] = tiny.weights(run.model)
    return seen


@pytest.mark.parametrize("processes", [1, 2, 4])
@pytest.mark.slow
def test_evaluate_predict_and_save_use_the_global_weights_in_any_order(tmp_path, processes):
    seen = run_ranks(processes, in_any_order, tmp_path)[-1]
    before, middle, after = (
        AutoModelForCausalLM.from_pretrained(tmp_path / name) for name in ("before", "mid-round", ".")
    )
    assert tiny.same(seen["final"], seen["undisturbed"])
    assert tiny.same(tiny.weights(before), tiny.weights(tiny.model()))
    assert tiny.same(tiny.weights(middle), seen["synced"])
    assert tiny.same(tiny.weights(after), seen["final"])
    assert after.config.architectures == ["MuLoCoGemmaForCausalLM"]
    for name, net in (("before", before), ("streamed", before), ("loss", middle)):
        assert seen[name] == pytest.approx(reference.batch_loss(net, HELD_OUT).item(), rel=1e-5)
    logits = after(torch.stack([row["input_ids"] for row in HELD_OUT])).logits
    np.testing.assert_allclose(seen["logits"], logits.detach(), atol=1e-5)
    batch = 2 * max(1, processes // 2)
    assert (
        tiny.relative_gap(seen["twice"], reference.train(after, tiny.examples(), "muloco", batch), seen["final"]) < 1e-3
    )


def other_model(name):
    torch.manual_seed(0)
    small = {"vocab_size": tiny.VOCABULARY, "hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    if name == "gpt2":
        quiet = dict.fromkeys(("resid_pdrop", "embd_pdrop", "attn_pdrop"), 0.0)
        return transformers.GPT2LMHeadModel(transformers.GPT2Config(**small, **quiet, bos_token_id=0, eos_token_id=0))
    small["intermediate_size"] = 20
    if name == "mixtral":
        config = transformers.MixtralConfig(
            **small, num_key_value_heads=1, num_local_experts=3, experts_implementation="eager"
        )
        return transformers.MixtralForCausalLM(config)
    if name == "bert":
        config = transformers.BertConfig(**small, hidden_dropout_prob=0.0, attention_probs_dropout_prob=0.0)
        return transformers.BertForSequenceClassification(config)
    net = transformers.LlamaForCausalLM(transformers.LlamaConfig(**small, tie_word_embeddings=True))
    net.model.layers[0].mlp.requires_grad_(False)
    net.model.layers[1].unused = torch.nn.Linear(4, 4)
    return net


def train_other_model(rank, folder, name, processes):
    rows = tiny.examples()
    if name == "bert":
        rows = [{"input_ids": row["input_ids"], "labels": row["input_ids"][0] % 2} for row in rows]
    batch = 4 // max(1, processes // 2)
    settings = {"save_strategy": "steps", "save_steps": 4, "max_steps": 6, "adam_epsilon": 1e-5}
    run = tiny.trainer(folder, other_model(name), rows, per_device_train_batch_size=batch, **settings)
    run.train()
    run.save_model()
    again = tiny.trained(
        folder, folder / "checkpoint-4", net=other_model(name), data=rows, per_device_train_batch_size=batch, **settings
    )
    assert tiny.same(again, tiny.weights(run.model))
    return again


@pytest.mark.parametrize("name", ["gpt2", "mixtral", "bert", "llama with frozen and unused parts"])
@pytest.mark.slow
def test_other_models_train_sharded_as_they_do_whole(tmp_path, name):
    sharded = run_ranks(4, train_other_model, tmp_path / "sharded", name, 4)[0]
    start = other_model(name)
    assert tiny.relative_gap(sharded, train_other_model(0, tmp_path / "whole", name, 1), tiny.weights(start)) < 1e-2
    for folder in ("sharded", "sharded/checkpoint-6"):
        loaded = tiny.weights(type(start).from_pretrained(tmp_path / folder))
        assert all(torch.equal(tensor, sharded[key]) for key, tensor in loaded.items())
    for key, tensor in tiny.weights(start).items():
        if ("layers.0.mlp" in key and name.startswith("llama")) or "unused" in key:
            assert torch.equal(sharded[key], tensor)


def start_on_meta(rank, folder, tied):
    with torch.device("meta"):
        net = MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig(**tiny.SHAPE, tie_word_embeddings=tied))
    run = tiny.trainer(folder, net, seed=rank, eval_data=HELD_OUT)
    loss = run.evaluate()["eval_loss"]
    with run.global_weights():
        return tiny.weights(net), loss, net.lm_head.weight is net.model.embed_tokens.weight


@pytest.mark.parametrize("tied", [False, True])
def test_a_meta_model_gets_the_same_weights_in_every_layout(tmp_path, tied):
    weights, loss, is_tied = start_on_meta(0, tmp_path, tied)
    plain = tiny.model(tie_word_embeddings=tied)
    for name, tensor in tiny.weights(plain).items():
        assert weights[name].std().item() == pytest.approx(tensor.std().item(), rel=0.2)
    plain.load_state_dict(weights)
    assert loss == pytest.approx(reference.batch_loss(plain, HELD_OUT).item(), rel=1e-5)
    for other, other_loss, other_tied in run_ranks(4, start_on_meta, tmp_path, tied):
        assert tiny.same(other, weights)
        assert other_loss == pytest.approx(loss, rel=1e-5)
        assert other_tied == is_tied == tied


def own_loss(outputs, labels, num_items_in_batch):
    logits = outputs.logits[:, :-1].flatten(0, 1)
    return torch.nn.functional.cross_entropy(logits, labels[:, 1:].flatten(), reduction="sum") / num_items_in_batch


def train_with_options(rank, folder, processes):
    options = {
        "plain": {},
        "bf16": {"bf16": True},
        "checkpointing": {"activation_checkpointing": True},
        "loader workers": {"dataloader_num_workers": 1, "dataloader_persistent_workers": True},
        "own loss": {"extras": {"compute_loss_func": own_loss}},
        "smoothing": {"label_smoothing_factor": 1e-6},
        "compile": {"torch_compile_backend": "eager"},
        "datasets": {"data": datasets.Dataset.from_list([row | {"unused": "text"} for row in tiny.examples()])},
    }
    if "num_items_in_batch" not in inspect.signature(LabelSmoother.__call__).parameters:
        # The stock trainer of such a release sums the smoothed losses of a step's batches.
        del options["smoothing"]
    # The ranks come from a fork server, whose way of starting processes a loader would otherwise take over.
    multiprocessing.set_start_method("fork", force=True)
    if processes > 1:
        options["plugin"] = {
            "fsdp": True,
            "fsdp_config": {"version": 2, "activation_checkpointing": True, "reshard_after_forward": False},
        }
    return {name: tiny.trained(folder, gradient_accumulation_steps=2, **settings) for name, settings in options.items()}


@pytest.mark.parametrize("processes", [1, exhaustive(4)])
@pytest.mark.slow
def test_inherited_options_leave_the_result_as_it_is(tmp_path, processes):
    results = run_ranks(processes, train_with_options, tmp_path, processes, timeout=300)[0]
    gaps = {name: tiny.relative_gap(found, results["plain"]) for name, found in results.items()}
    assert 1e-4 < gaps.pop("bf16") < 0.3
    assert all(tensor.dtype == torch.float32 for tensor in results["bf16"].values())
    assert max(gaps.values()) < 1e-3, gaps


def test_adamw_gives_what_the_stock_trainer_gives_over_epochs(tmp_path):
    shared = {
        "num_train_epochs": 2,
        "per_device_train_batch_size": 4,
        "gradient_accumulation_steps": 3,
        "learning_rate": 0.01,
        "adam_beta2": 0.99,
        "lr_scheduler_type": "linear",
        "train_sampling_strategy": "sequential",
        "use_cpu": True,
        "save_strategy": "no",
    }
    stock = Trainer(tiny.model(), TrainingArguments(tmp_path, **shared), train_dataset=tiny.examples(30))
    stock.train()
    args = MuLoCoTrainingArguments(tmp_path, method="adamw", **shared)
    ours = MuLoCoTrainer(model_init=lambda: tiny.model(), args=args, train_dataset=tiny.examples(30))
    ours.train()
    assert (ours.state.global_step, ours.state.epoch) == (stock.state.global_step, stock.state.epoch)
    assert tiny.relative_gap(tiny.weights(ours.model), tiny.weights(stock.model)) < 1e-3


def test_a_callback_that_edits_gradients_reaches_every_hosted_worker(tmp_path):
    def drop(model, **_):
        model.lm_head.weight.grad = None

    found = tiny.trained(tmp_path, num_workers=3, callbacks=[tiny.At("on_pre_optimizer_step", drop)])
    assert torch.equal(found["lm_head.weight"], tiny.model().lm_head.weight)


def stop_early(rank, folder):
    settings = {
        "eval_strategy": "steps",
        "eval_steps": 2,
        "metric_for_best_model": "loss",
        "max_steps": 40,
        "lr_scheduler_type": "constant",
    }
    run = tiny.trainer(folder, callbacks=[EarlyStoppingCallback(1)], eval_data=HELD_OUT, **settings)
    return run.train().global_step, tiny.weights(run.model)


def test_early_stopping_mid_round_ends_with_a_closing_step(tmp_path):
    (step, first), (other_step, second) = run_ranks(2, stop_early, tmp_path)
    assert step == other_step < 40
    assert tiny.same(first, second)
    assert tiny.relative_gap(first, tiny.trained(tmp_path, max_steps=step, lr_scheduler_type="constant")) < 1e-3


def test_report_to_gets_the_outer_figures(tmp_path, monkeypatch):
    received = []

    class Tracker(transformers.TrainerCallback):
        def on_log(self, args, state, control, logs=None, **_):
            received.append(logs)

    monkeypatch.setitem(transformers.integrations.integration_utils.INTEGRATION_TO_CALLBACK, "tracker", Tracker)
    tiny.trained(tmp_path, report_to="tracker", logging_steps=3)
    size = tiny.model().num_parameters()
    assert received[1]["bytes_sent"] == pytest.approx(2 * 4 * size, rel=1e-3)
    assert received[1]["bytes_vs_data_parallel"] == pytest.approx(2 / 3, rel=1e-3)
    assert all(received[1][name] > 0 for name in ("tokens_per_second", "pseudogradient_norm", "outer_seconds"))
    assert received[1]["tokens"] == 6 * 4 * tiny.LENGTH


def test_the_summary_names_the_layout_the_batch_and_a_wasteful_table(tmp_path, capsys):
    tiny.trained(tmp_path, log_level="passive", compression="statistical", compression_bits=8, max_steps=1)
    summary = capsys.readouterr().out
    for fact in (
        "2 workers in one process",
        "4 sequences = 48 tokens",
        "in 14 tensors at rate 0.01: q_proj",
        "Wasteful",
    ):
        assert fact in summary


def test_nothing_saved_holds_the_token_or_a_pickle(tmp_path):
    run = tiny.trainer(tmp_path, hub_token="hf_secretsecret", save_strategy="steps", save_steps=4)
    run.train()
    run.save_model()
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.suffix for path in files} == {".json", ".safetensors"}
    assert not any(b"hf_secretsecret" in path.read_bytes() for path in files)
    assert json.loads((tmp_path / "training_args.json").read_text())["num_workers"] == 2


def test_a_bf16_model_does_not_take_its_rounding_for_progress(tmp_path):
    run = tiny.trainer(tmp_path, tiny.model().bfloat16(), logging_steps=3, max_steps=6)
    run.add_callback(
        tiny.At("on_step_begin", lambda optimizer, **_: [g.update(lr=0.0) for g in optimizer.param_groups], [4, 5, 6])
    )
    run.train()
    assert [entry["pseudogradient_norm"] > 0 for entry in run.state.log_history[:2]] == [True, False]
