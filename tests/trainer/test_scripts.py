"""What scripts for the stock `Trainer` do to the model and the arguments works, or is refused by name."""

import copy
import dataclasses
import inspect

import peft
import pytest
import torch
import transformers as hf
import trl
from torch.nn.utils import prune

from hf_muloco.data import Corpus, TokenStream, open_source, train_tokenizer
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.other_trainers import MuLoCoSeq2SeqTrainer, with_muloco
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny
from tests.checkpoint.test_always_resumable import llama
from tests.open_run import launches
from tests.ranks import run_ranks


def loading(seed):
    def load(model, **_):
        for name, values in tiny.model(seed).named_parameters():
            target = model.get_parameter(name)
            if hasattr(target, "device_mesh"):
                values = torch.distributed.tensor.distribute_tensor(values, target.device_mesh, target.placements)
            target.data.copy_(values.data)

    return tiny.At("on_train_begin", load)


def warm_start(rank, folder, processes):
    layouts, found = [{}, {"offload_outer_state": True}] if processes == 1 else [{}, {"num_replicas": 2}], []
    for layout in layouts:
        # Unsharded, the callback may run on the first rank alone.
        callbacks = [loading(5)] if rank == 0 or not layout else []
        expected = tiny.trained(folder, net=tiny.model(5), **layout)
        found.append(tiny.same(tiny.trained(folder, callbacks=callbacks, **layout), expected))
    return found


@pytest.mark.parametrize("processes", [1, 4])
def test_weights_set_in_on_train_begin_are_the_starting_weights(tmp_path, processes):
    assert run_ranks(processes, warm_start, tmp_path, processes) == [[True, True]] * processes


def test_they_start_an_open_run_too_but_never_replace_the_weights_of_one_that_has_begun(tmp_path, caplog):
    stop = tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", True), [3])
    saving = {"num_workers": 1, "save_strategy": "steps", "save_steps": 3}
    launches.worker(tmp_path, "a", callbacks=[loading(5), stop], **saving).train()
    (again := launches.worker(tmp_path, "a", callbacks=[loading(5)], **saving)).train()
    (plain := launches.worker(tmp_path / "plain", "a", net=tiny.model(5), num_workers=1)).train()
    assert tiny.same(tiny.weights(again.model), tiny.weights(plain.model))
    assert caplog.text.count("The run's replace them") == 1


def test_at_a_resume_they_replace_the_checkpoints_as_under_trainer_with_a_warning(tmp_path, caplog):
    still = {"learning_rate": 0.0, "save_strategy": "steps", "save_steps": 4}
    tiny.trained(tmp_path, **still)
    found = tiny.trained(tmp_path, tmp_path / "checkpoint-4", callbacks=[loading(5)], **still)
    assert tiny.same(found, tiny.weights(tiny.model(5))) and "on_train_begin has changed" in caplog.text


def lora(**more):
    return peft.get_peft_model(llama(), peft.LoraConfig(target_modules=["q_proj", "v_proj"], **more))


def adalora():
    budget = {"init_r": 4, "target_r": 1, "total_step": 7, "tinit": 1, "tfinal": 2}
    return peft.get_peft_model(llama(), peft.AdaLoraConfig(target_modules=["q_proj", "v_proj"], **budget))


def merge_for_good(model, **_):
    """As ReLoRA does, before it starts the adapter afresh."""
    for layer in (each for each in model.modules() if isinstance(each, peft.tuners.lora.LoraLayer)):
        layer.base_layer.weight.data += layer.get_delta_weight("default").detach()


ALLOCATE = tiny.At(
    "on_optimizer_step", lambda model, state, **_: model.base_model.update_and_allocate(state.global_step)
)
CHANGES = {
    "AdaLoRA": (adalora, ALLOCATE),
    "pruning or removing lm_head.weight": (
        llama,
        tiny.At("on_step_end", lambda model, **_: prune.l1_unstructured(model.lm_head, "weight", 0.5), [2]),
    ),
    "replacing, resizing, pruning or removing lm_head.weight": (
        llama,
        tiny.At("on_train_begin", lambda model, **_: setattr(model, "lm_head", torch.nn.Linear(16, 67, bias=False))),
    ),
    "resizing, pruning or removing model.embed_tokens.weight": (
        llama,
        tiny.At("on_train_begin", lambda model, **_: model.resize_token_embeddings(70)),
    ),
    "changing the frozen": (lora, tiny.At("on_step_end", merge_for_good, [2])),
}


@pytest.mark.parametrize("said", CHANGES)
def test_a_change_of_the_model_that_would_not_be_saved_is_refused_by_name(tmp_path, said):
    make, callback = CHANGES[said]
    with pytest.raises(ValueError, match=f"does not support .*{said}"):
        tiny.trained(tmp_path, net=make(), callbacks=[callback])


def test_adalora_under_a_baseline_saves_what_it_trained_as_the_refusal_says(tmp_path):
    (run := tiny.trainer(tmp_path, adalora(), callbacks=[ALLOCATE], method="adamw")).train()
    run.save_model()
    loaded, ids = peft.PeftModel.from_pretrained(llama(), tmp_path).eval(), tiny.examples()[0]["input_ids"][None]
    torch.testing.assert_close(loaded(ids).logits, run.model.eval()(ids).logits)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_merging_an_adapter_for_a_moment_is_no_change(tmp_path, dtype):
    merge = tiny.At("on_step_end", lambda model, **_: (model.merge_adapter(), model.unmerge_adapter()))
    assert tiny.trainer(tmp_path, lora().to(dtype), callbacks=[merge]).train().global_step == 7


def spread():
    net = llama()
    net.hf_device_map = {"model": "cpu", "lm_head": "disk"}
    return net


@pytest.mark.parametrize(
    ("make", "settings", "said"),
    [
        (lambda: llama().requires_grad_(False), {}, "no trainable parameter"),
        (lora, {"sync_interval": 6, "num_fragments": 6}, "num_fragments=6"),
        (spread, {}, "device_map"),
    ],
)
def test_a_model_that_cannot_be_trained_can_still_be_evaluated_as_under_trainer(tmp_path, make, settings, said):
    rows = tiny.examples(8)
    run = tiny.trainer(tmp_path, make(), label_names=["labels"], **settings)
    stock = hf.Trainer(make(), hf.TrainingArguments(tmp_path, label_names=["labels"]))
    assert run.evaluate(rows)["eval_loss"] == pytest.approx(stock.evaluate(rows)["eval_loss"], rel=1e-5)
    with pytest.raises(ValueError, match=said):
        run.train()


def test_an_added_token_beyond_the_table_is_a_warning_and_an_ordinary_one_in_a_stream_an_error(tmp_path, caplog):
    (tmp_path / "text.txt").write_text("\n".join(tiny.sentences(200)))
    tokenizer = train_tokenizer(tiny.sentences(20), 260)
    tokenizer.add_tokens(["<image>"], special_tokens=True)
    stream = TokenStream(Corpus(open_source(tmp_path / "text.txt")), tokenizer, 8)
    assert tiny.trainer(tmp_path, tiny.model(vocab_size=260), stream).train().global_step == 7
    assert "261 tokens, more than the model's vocab_size=260" in caplog.text
    run = tiny.trainer(tmp_path, tiny.model(), stream)
    with pytest.raises(ValueError, match=r"resize_token_embeddings\(261\)"):
        run.train()
    run.model.resize_token_embeddings(261)
    assert run.train().global_step == 7


class Head(torch.nn.Module):
    def __init__(self, part):
        super().__init__()
        self.part, self.head = part, torch.nn.Linear(16, 2)


PARTS = {
    "the backbone": lambda model: model.model,
    "the embeddings": lambda model: model.get_input_embeddings(),
    "one block": lambda model: model.model.layers[0].half(),
    "a copy of the backbone": lambda model: copy.deepcopy(model.model),
}


@pytest.mark.parametrize("part", PARTS)
def test_any_part_of_a_pretrained_model_counts_as_pretrained(tmp_path, part):
    llama().save_pretrained(tmp_path)
    loaded = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
    new = hf.AutoModelForCausalLM.from_config(hf.AutoConfig.from_pretrained(tmp_path))
    trainers = [MuLoCoTrainer(Head(PARTS[part](each)), MuLoCoTrainingArguments(tmp_path)) for each in (loaded, new)]
    assert [each.args.learning_rate for each in trainers] == [5e-5, 0.02]


@pytest.mark.parametrize("kind", [MuLoCoTrainingArguments, with_muloco(trl.SFTConfig)])
def test_a_value_that_is_passed_is_kept_even_if_it_was_a_default_elsewhere(kind):
    first, names = kind("out", num_workers=2, bf16=False), ("learning_rate", "outer_momentum", "muon_lr_scale")
    passed, others = {name: getattr(first, name) for name in names}, {"num_workers": 16, "method": "diloco"}
    assigned = copy.copy(first)
    for name, value in (passed | others).items():
        setattr(assigned, name, value)
    made = [kind("out", bf16=False, **passed | others), kind(**dataclasses.asdict(first) | others), assigned]
    made += [dataclasses.replace(first, **passed | others), dataclasses.replace(first, **others | passed)]
    for args in made:
        args.refresh(pretrained=True)
        assert {name: getattr(args, name) for name in names} == passed
    assert (
        dataclasses.replace(first, **others).outer_momentum == kind("out", bf16=False, **others).outer_momentum == 0.9
    )
    baseline = kind("out", method="muon", num_workers=4, bf16=False)
    assert kind("out", num_workers=baseline.num_workers, bf16=False).layout().num_workers == 1


def test_the_signatures_are_trainers():
    def shape(function):
        return [(each.name, each.kind, each.default) for each in inspect.signature(function).parameters.values()]

    for name in ("__init__", "evaluate", "predict", "create_model_card"):
        assert shape(getattr(MuLoCoTrainer, name)) == shape(getattr(hf.Trainer, name))
    assert shape(MuLoCoTrainer) == shape(hf.Trainer) and shape(MuLoCoSeq2SeqTrainer) == shape(hf.Seq2SeqTrainer)
    assert shape(with_muloco(trl.SFTTrainer)) == shape(trl.SFTTrainer)


def test_the_summary_has_the_real_optimizer_and_what_is_left_to_train(tmp_path, capsys):
    class WithSGD(MuLoCoTrainer):
        def create_optimizer(self, model=None):
            self.optimizer = torch.optim.SGD(self.model.model.parameters(), lr=0.5)
            return self.optimizer

    freeze = tiny.At("on_train_begin", lambda model, **_: model.model.layers.requires_grad_(False))
    args = MuLoCoTrainingArguments(tmp_path, max_steps=1, save_strategy="no", warmup_steps=1)
    WithSGD(llama(), args, train_dataset=tiny.examples(), callbacks=[freeze]).train()
    summary = capsys.readouterr().out
    assert "in 2 tensors at rate 0.5: embed_tokens, norms" in summary and f"({67 * 16 + 16:,} trained)" in summary
    assert "\nSGD " in summary and "Muon" not in summary and "AdamW" not in summary
    tiny.trained(tmp_path, net=lora(), log_level="warning")
    assert "at rate 0.01: q_proj.lora_A, q_proj.lora_B, v_proj.lora_A, v_proj.lora_B" in capsys.readouterr().out


def spoil_the_second_worker(rank, folder, processes):
    def spoil(module, inputs, output):
        is_second = rank == 1 or run.muloco.run.workers.slot == 1
        output["loss"] = output["loss"] * (torch.nan if is_second and run.state.global_step == 1 else 1)

    run = tiny.trainer(folder, logging_steps=1)
    run.model.register_forward_hook(spoil)
    with launches.warnings() as said:
        run.train()
    return said, [entry for entry in run.state.log_history if "loss" in entry]


@pytest.mark.parametrize("processes", [1, 2])
def test_a_nan_on_another_worker_shows_in_the_first_ranks_log(tmp_path, processes):
    said, history = run_ranks(processes, spoil_the_second_worker, tmp_path, processes)[0]
    assert len(said) == 1 and "worker 1" in said[0] and "non-finite" in said[0] and history[2]["skipped_steps"] == 1
    assert "non-finite loss" in said[0] if processes == 2 else torch.tensor(history[1]["loss"]).isnan()


@pytest.mark.parametrize(
    ("name", "value"), [("sync_interval", 6), ("compression", "bf16"), ("outer_momentum", 0.1), ("num_workers", 4)]
)
@pytest.mark.slow
def test_the_advice_for_changing_a_setting_during_training_works(tmp_path, name, value):
    run = tiny.trainer(tmp_path, save_strategy="steps", save_steps=3)
    run.add_callback(tiny.At("on_step_end", lambda **_: setattr(run.args, name, value), [4]))
    with pytest.raises(ValueError, match=f"changing {name} during training") as caught:
        run.train()
    if "resume from a checkpoint" in str(caught.value):
        assert tiny.trainer(tmp_path, **{name: value}).train(True).global_step == 7
    else:
        assert "from_pretrained" in str(caught.value)
        run.save_model()
        net = hf.AutoModelForCausalLM.from_pretrained(tmp_path)
        assert tiny.trainer(tmp_path / "new", net, **{name: value}).train().global_step == 7


def test_the_advice_for_changing_the_rate_during_training_works(tmp_path, caplog):
    def lower(lr_scheduler, **_):
        run.args.learning_rate = 0.001
        lr_scheduler.base_lrs = [0.001] * len(lr_scheduler.base_lrs)

    run = tiny.trainer(
        tmp_path, callbacks=[tiny.At("on_step_end", lower, [2])], lr_scheduler_type="constant", logging_steps=7
    )
    run.train()
    assert "base_lrs" in caplog.text and run.state.log_history[0]["learning_rate"] == 0.001
