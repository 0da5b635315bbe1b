"""Callbacks, edits, odd disks and going back never leave a run without a checkpoint to resume from."""

import errno
import json
import os
import shutil
from types import SimpleNamespace

import peft
import pytest
import torch
import transformers as hf
from safetensors.torch import load_file

from hf_muloco.checkpoint import CheckpointError, CheckpointStore
from hf_muloco.distributed import control as control_module
from hf_muloco.hub.models import model_files
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny
from tests.ranks import run_ranks

SAVING = {"save_strategy": "steps", "save_steps": 2}
SIZES = {"vocab_size": tiny.VOCABULARY, "hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1}
SIZES |= {"num_attention_heads": 2, "num_key_value_heads": 2}


def saved_steps(folder):
    return sorted(int(path.name.split("-")[1]) for path in folder.glob("checkpoint-*"))


def interrupted(folder, step, resume=None, callbacks=(), **settings):
    """Returns the step that it began at."""
    began = []
    callbacks = [*callbacks, tiny.At("on_train_begin", lambda state, **_: began.append(state.global_step))]
    with pytest.raises(tiny.Interrupted):
        tiny.trained(folder, resume, callbacks=[*callbacks, tiny.interrupt_at(step)], **settings)
    return began[0]


def asking(steps, *flags):
    return tiny.At("on_step_end", lambda control, **_: vars(control).update(dict.fromkeys(flags, True)), steps)


# At which steps the callback asks on each of four ranks, more settings, and the checkpoints that follow.
CLOCKS = {
    "all at once": ([[2]] * 4, {}, [2]),
    "worker by worker": ([[1], [1], [2], [2]], {}, [4]),
    "within a worker": ([[1], [2], [2], [2]], {}, [4]),
    "across an outer step": ([[3], [3], [5], [5]], {}, [4, 8]),
    "one rank only": ([[5], [], [], []], {}, [8]),
    "in the last round": ([[], [], [9], [9]], {}, [10]),
    "with an exchange in flight": ([[2], [2], [3], [3]], {"sync_delay": 2}, [6]),
    "beside scheduled saves": ([[2], [2], [], []], {"save_strategy": "steps", "save_steps": 3}, [3, 6, 9, 10]),
    "in a baseline": ([[2], [], [], []], {"method": "muon"}, [3]),
}


def save_by_the_clock(rank, folder):
    found = {}
    for name, (steps, changes, _) in CLOCKS.items():
        control_module.PATIENCE_SECONDS = 30 if name == "all at once" else 0.3
        settings = {"sync_interval": 4, "max_steps": 10} | changes
        whole = tiny.trained(folder / name, callbacks=[asking(steps[rank], "should_save")], **settings)
        first = folder / name / f"checkpoint-{saved_steps(folder / name)[0]}"
        found[name] = saved_steps(folder / name)
        if name in ("worker by worker", "with an exchange in flight"):
            assert tiny.same(tiny.trained(folder / "again", first, **settings), whole)
    run = tiny.trainer(folder / "limit", callbacks=[asking([1 + rank // 2], "should_save", "should_training_stop")])
    found["time limit"] = run.train().global_step, saved_steps(folder / "limit")
    stop = tiny.At("on_save", lambda control, **_: setattr(control, "should_training_stop", rank == 2))
    assert tiny.trainer(folder / "stop", callbacks=[stop], **SAVING).train().global_step == 2
    evaluating = {"callbacks": [asking([2 + rank // 2], "should_evaluate")], "eval_data": tiny.examples(8)}
    (run := tiny.trainer(folder / "eval", sync_interval=4, **evaluating)).train()
    found["evaluation"] = [entry["step"] for entry in run.state.log_history if "eval_loss" in entry]
    with pytest.raises(CheckpointError, match="different steps, from 0 to 3"):
        CheckpointStore(folder / "limit", run.muloco.layout, run.muloco.control_group).save(
            rank, lambda draft: None, {}
        )
    return found


@pytest.mark.exhaustive
def test_a_save_that_ranks_ask_for_at_different_steps_is_made_where_they_next_meet(tmp_path):
    expected = {name: steps for name, (*_, steps) in CLOCKS.items()}
    assert run_ranks(4, save_by_the_clock, tmp_path) == [expected | {"time limit": (3, [3]), "evaluation": [4]}] * 4


def llama(**changes):
    torch.manual_seed(0)
    return hf.LlamaForCausalLM(hf.LlamaConfig(**SIZES | changes))


MODELS = {
    "fp32": llama,
    "bf16": lambda: llama().bfloat16(),
    "adapter": lambda: peft.get_peft_model(llama(), peft.LoraConfig(target_modules=["q_proj"])),
}
SAVERS = {
    "as it is": lambda model, folder: model.save_pretrained(folder),
    "other weights": lambda model, folder: llama(initializer_range=1.0).save_pretrained(folder, max_shard_size=5000),
    "tidying up": lambda model, folder: [path.unlink() for path in folder.glob("*.safetensors")],
}


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_a_callback_that_saves_into_the_checkpoint_does_not_cost_the_resume(tmp_path, kind, saver):
    save = tiny.At(
        "on_save", lambda model, state, **_: SAVERS[saver](model, tmp_path / f"checkpoint-{state.global_step}")
    )
    interrupted(tmp_path, 5, net=MODELS[kind](), callbacks=[save], save_total_limit=1, **SAVING)
    resumed = tiny.trained(tmp_path, True, net=MODELS[kind](), **SAVING)
    assert tiny.same(resumed, tiny.trained(tmp_path / "unbroken", net=MODELS[kind]()))


def test_in_on_save_the_model_is_the_checkpoints_and_files_from_before_the_save_stay(tmp_path):
    def prepare(control, state, **_):
        if control.should_save:
            (tmp_path / f"checkpoint-{state.global_step}").mkdir()
            (tmp_path / f"checkpoint-{state.global_step}/notes.txt").write_text("mine")

    seen = {}
    look = tiny.At("on_save", lambda model, state, **_: seen.update({state.global_step: tiny.weights(model)}))
    final = tiny.trained(tmp_path, callbacks=[tiny.At("on_step_end", prepare), look], **SAVING)
    assert list(seen) == [2, 4, 6, 7] and tiny.same(final, tiny.trained(tmp_path / "unwatched"))
    for step, weights in seen.items():
        assert tiny.same(weights, tiny.load_weights(tmp_path / f"checkpoint-{step}"))
        assert (tmp_path / f"checkpoint-{step}/notes.txt").read_text() == "mine"
    assert not list(tmp_path.rglob("originals"))


def test_a_callback_that_writes_over_the_weights_in_place_is_stopped_at_the_first_save(tmp_path):
    spoil = tiny.At("on_save", lambda **_: (tmp_path / "checkpoint-2/model.safetensors").write_bytes(b"mine"))
    with pytest.raises(CheckpointError, match=r"written over .*checkpoint-2/model.safetensors"):
        tiny.trained(tmp_path, callbacks=[spoil], **SAVING)


def test_edited_configs_are_named_and_resumed_but_another_steps_trainer_state_is_not(tmp_path, caplog):
    expected, folder = tiny.trained(tmp_path, **SAVING), tmp_path / "checkpoint-4"
    for name in ("config.json", "trainer_state.json"):
        (folder / name).write_text(json.dumps(json.loads((folder / name).read_text()) | {"logging_steps": 1}))
    (folder / "generation_config.json").unlink()
    assert tiny.same(tiny.trained(tmp_path / "again", folder), expected)
    assert caplog.text.count("has been changed or removed") == 3
    shutil.copy(tmp_path / "checkpoint-2/trainer_state.json", folder)
    with pytest.raises(CheckpointError, match=r"trainer_state\.json"):
        tiny.trained(tmp_path / "again", folder)


def test_generation_settings_that_do_not_go_together_are_saved_as_they_are(tmp_path):
    run = tiny.trainer(tmp_path, llama(), **SAVING)
    run.model.generation_config.temperature = 0.7
    run.train()
    run.save_model()
    for folder in (tmp_path, tmp_path / "checkpoint-2"):
        assert hf.AutoModelForCausalLM.from_pretrained(folder).generation_config.temperature == 0.7


class Unsaveable(hf.TrainerCallback, hf.trainer_callback.ExportableState):
    def state(self):
        return {"args": {}, "attributes": {"seen": {1, 2}}}


@pytest.mark.parametrize("cause", ["max_length", "JSON serializable", "are free", "rename"])
def test_what_would_fail_every_save_is_found_before_the_first_step(tmp_path, monkeypatch, cause):
    run = tiny.trainer(tmp_path, llama(), callbacks=[tiny.interrupt_at(1)], **SAVING)
    if cause == "max_length":
        run.model.config.max_length = 30
    elif cause == "JSON serializable":
        run.add_callback(Unsaveable())
    elif cause == "are free":
        monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=10**9, free=1000))
    else:
        renames_only(monkeypatch, lambda source: False)
    with pytest.raises(CheckpointError, match=f"(?s)No checkpoint can be saved.*{cause}"):
        run.train()
    assert not list(tmp_path.iterdir())


def renames_only(monkeypatch, allowed):
    replace = os.replace

    def rename(source, target):
        if not allowed(source):
            raise OSError(errno.ENOSYS, "cannot rename")
        replace(source, target)

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, rename)


def test_a_mounted_bucket_that_renames_no_folders_and_has_no_links_saves_prunes_and_resumes(tmp_path, monkeypatch):
    expected, settings = tiny.trained(tmp_path / "unbroken"), SAVING | {"save_total_limit": 1}

    def killed_before_the_manifest(source):
        if str(source).endswith(".partial-checkpoint-6/muloco_checkpoint.json"):
            raise tiny.Interrupted
        return os.path.isfile(source)

    def no_link(*_):
        raise OSError(errno.ENOSYS, "cannot link")

    monkeypatch.setattr(os, "link", no_link)
    with monkeypatch.context() as patch:
        renames_only(patch, killed_before_the_manifest)
        interrupted(tmp_path, 99, callbacks=[tiny.At("on_save", lambda **_: None)], **settings)
    renames_only(monkeypatch, os.path.isfile)
    assert interrupted(tmp_path, 7, "auto", **settings) == 4
    assert tiny.same(tiny.trained(tmp_path, True, **settings), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoint-7", "unbroken"]


def test_a_checkpoint_that_was_being_replaced_when_the_run_died_comes_back(tmp_path):
    interrupted(tmp_path, 5, save_total_limit=1, **SAVING)
    (tmp_path / "checkpoint-4").rename(tmp_path / ".replaced-checkpoint-4")
    (tmp_path / ".partial-checkpoint-4").mkdir()
    assert interrupted(tmp_path, 6, "auto", **SAVING) == 4


def test_an_optimizer_with_plain_numbers_in_its_state_resumes_exactly(tmp_path):
    class WithAdafactor(MuLoCoTrainer):
        def create_optimizer(self, model=None):
            self.optimizer = hf.Adafactor(self.model.parameters(), lr=0.01, relative_step=False)
            return self.optimizer

    def train(resume):
        args = MuLoCoTrainingArguments(tmp_path, **tiny.DEFAULTS | SAVING)
        (run := WithAdafactor(tiny.model(), args, train_dataset=tiny.examples())).train(resume)
        return tiny.weights(run.model)

    assert tiny.same(train(None), train(tmp_path / "checkpoint-4"))


def test_after_going_back_auto_and_pruning_follow_the_new_history(tmp_path, caplog):
    long = SAVING | {"max_steps": 20}
    interrupted(tmp_path, 13, learning_rate=0.5, **long)
    assert interrupted(tmp_path, 4, tmp_path / "checkpoint-2", **long) == 2
    assert "abandons checkpoint-4, checkpoint-6" in caplog.text and saved_steps(tmp_path) == [2, 4, 6, 8, 10, 12]
    assert interrupted(tmp_path, 7, "auto", **long) == 2
    # An abandoned checkpoint can be named, and is then the newest.
    assert interrupted(tmp_path, 11, tmp_path / "checkpoint-10", **long) == 10
    assert interrupted(tmp_path, 11, True, **long) == 10
    interrupted(tmp_path, 9, tmp_path / "checkpoint-6", save_total_limit=3, **long)
    assert saved_steps(tmp_path) == [4, 6, 8]


def test_a_new_run_in_an_old_folder_abandons_the_old_checkpoints_only_once_it_has_saved(tmp_path):
    tiny.trained(tmp_path, **SAVING)
    interrupted(tmp_path, 2, **SAVING)
    assert interrupted(tmp_path / "probe", 8, tmp_path / "checkpoint-7", max_steps=9) == 7
    assert not list(tmp_path.rglob("abandoned.txt"))
    interrupted(tmp_path, 3, **SAVING)
    assert interrupted(tmp_path, 3, "auto", **SAVING) == 2
    shutil.rmtree(tmp_path / "checkpoint-2")
    with pytest.raises(CheckpointError, match="only abandoned checkpoints"):
        tiny.trained(tmp_path, "auto", **SAVING)


def experts(rank, folder, processes):
    def train(resume=None):
        torch.manual_seed(0)
        net = hf.MixtralForCausalLM(hf.MixtralConfig(**SIZES, num_local_experts=3))
        (run := tiny.trainer(folder, net, num_workers=2 // processes, **SAVING)).train(resume)
        run.save_model()
        return tiny.weights(net)

    return tiny.same(train(), train(folder / "checkpoint-4"))


@pytest.mark.parametrize("processes", [1, 2])
def test_a_checkpoint_has_the_published_tensor_names_and_still_resumes_exactly(tmp_path, processes):
    assert all(run_ranks(processes, experts, tmp_path, processes))
    published, saved = (load_file(folder / "model.safetensors") for folder in (tmp_path, tmp_path / "checkpoint-7"))
    assert tiny.same(saved, published) and "model.layers.0.block_sparse_moe.experts.2.w1.weight" in saved


def test_a_checkpoint_and_a_push_have_the_models_own_code(tmp_path, monkeypatch):
    monkeypatch.setattr(hf.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    llama().save_pretrained(base := tmp_path / "base")
    (base / "parts.py").write_text("from transformers import LlamaForCausalLM as Base\n")
    (base / "own.py").write_text("from .parts import Base\nclass Own(Base):\n    pass\n")
    config = json.loads((base / "config.json").read_text()) | {"auto_map": {"AutoModelForCausalLM": "own.Own"}}
    (base / "config.json").write_text(json.dumps(config))
    final = tiny.trained(tmp_path, net=hf.AutoModelForCausalLM.from_pretrained(base, trust_remote_code=True), **SAVING)
    loaded = hf.AutoModelForCausalLM.from_pretrained(folder := tmp_path / "checkpoint-7", trust_remote_code=True)
    assert type(loaded).__name__ == "Own" and tiny.same(tiny.weights(loaded), final)
    (folder / "private_script.py").write_text("")
    assert {path.name for path in model_files(folder) if path.suffix == ".py"} == {"own.py", "parts.py"}
