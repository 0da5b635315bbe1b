"""Every kind of PEFT adapter saves, checkpoints and reloads to the same logits, sharded or not."""

import peft
import pytest
import torch
from transformers import AutoModelForCausalLM

from tests import tiny, zoo
from tests.ranks import Failure, run_ranks

LAYERS = {"target_modules": ["q_proj", "v_proj"]}
PROMPT = {"num_virtual_tokens": 3}
# The settings that each kind needs at this size.
KINDS = {
    "ADALORA": LAYERS | {"init_r": 4, "target_r": 2, "total_step": 5},
    "ADAMSS": LAYERS | {"r": 4, "num_subspaces": 2, "subspace_rank": 1},
    "ADAPTION_PROMPT": {"adapter_len": 2, "adapter_layers": 1},
    "BEFT": {"target_modules": ["v_proj"]},
    "BOFT": LAYERS | {"boft_block_size": 4},
    "C3A": LAYERS | {"block_size": 4},
    "CARTRIDGE": PROMPT | {"num_frozen_tokens": 1},
    "DEFT": LAYERS | {"r": 2},
    "DELORA": LAYERS | {"r": 2},
    "FOURIERFT": LAYERS | {"n_frequency": 8},
    "FROD": LAYERS,
    "GLORA": LAYERS | {"r": 2},
    "GRALORA": LAYERS | {"r": 4},
    "HIRA": LAYERS | {"r": 2},
    "HRA": LAYERS | {"r": 2},
    "IA3": {},
    "LILY": LAYERS | {"r": 2},
    "LN_TUNING": {},
    "LOHA": LAYERS | {"r": 2},
    "LOKR": LAYERS | {"r": 2},
    "LORA": LAYERS | {"r": 2},
    "MISS": LAYERS | {"r": 2},
    "OFT": LAYERS | {"oft_block_size": 4},
    "OSF": LAYERS | {"effective_rank": 4},
    "PACA": LAYERS | {"r": 2},
    "PEANUT": LAYERS | {"r": 2},
    "PREFIX_TUNING": PROMPT | {"prefix_projection": True, "encoder_hidden_size": 8},
    "PROMPT_TUNING": PROMPT,
    "PSOFT": LAYERS | {"r": 2},
    "PVERA": LAYERS | {"r": 2},
    "P_TUNING": PROMPT | {"encoder_hidden_size": 8, "encoder_reparameterization_type": "LSTM"},
    "RANDLORA": LAYERS | {"r": 2},
    "ROAD": LAYERS | {"group_size": 4},
    "SHADOW": {},
    "SHIRA": LAYERS | {"r": 2, "random_seed": 1},
    "SUPERTUNING": LAYERS,
    "TINYLORA": LAYERS,
    "TRAINABLE_TOKENS": {"token_indices": [3, 4, 5, 6, 7, 8]},
    "UNILORA": LAYERS | {"r": 2, "theta_d_length": 16},
    "VBLORA": LAYERS | {"r": 2, "vector_length": 4, "num_vectors": 6},
    "VERA": LAYERS | {"r": 2},
    "WAVEFT": LAYERS | {"n_frequency": 8},
    "XLORA": {"hidden_size": 16, "xlora_size": 8, "xlora_dropout_p": 0.0},
    "CPT": {"cpt_token_ids": [3, 4], "cpt_mask": [1, 1], "cpt_tokens_type_mask": [1, 2]},
    "MULTITASK_PROMPT_TUNING": PROMPT | {"num_tasks": 2},
    "POLY": LAYERS | {"r": 2, "n_tasks": 2, "n_skills": 2},
}
LORA = KINDS["LORA"]
VARIANTS = {
    "resized": LORA,
    "resized and tied": LORA,
    "frozen lora_A": LORA,
    "dora": LORA | {"use_dora": True},
    "on the embeddings": {"r": 2, "target_modules": ["embed_tokens", "q_proj"]},
    "with a saved head": LORA | {"modules_to_save": ["lm_head"]},
    "with new tokens": LORA | {"trainable_token_indices": [3, 4, 5]},
    "built into the model": LORA,
}
NAMES = [*KINDS, *VARIANTS]
SETTINGS = {"max_steps": 5, "sync_interval": 2, "weight_decay": 0.0, "remove_unused_columns": False}


def base_model(folder, name, seed):
    net = AutoModelForCausalLM.from_pretrained(folder / ("tied" if "tied" in name else "base"))
    net.config.use_cache = False
    torch.manual_seed(seed)
    if name.startswith("resized"):
        net.resize_token_embeddings(70, mean_resizing=False)
    return net


def adapted(folder, name, seed):
    """Whatever is drawn at random depends on `seed`, and so must come from the files."""
    kind = peft.PEFT_TYPE_TO_CONFIG_MAPPING[name if name in KINDS else "LORA"]
    mixed = {"adapters": {str(n): str(folder / f"lora{n}") for n in range(2)}} if name == "XLORA" else {}
    config, net = kind(**(KINDS | VARIANTS)[name], **mixed, task_type="CAUSAL_LM"), base_model(folder, name, seed)
    if name == "built into the model":
        net.add_adapter(config)
        return net
    net = peft.get_peft_model(net, config)
    for key, parameter in net.named_parameters():
        if name == "frozen lora_A" and "lora_A" in key:
            parameter.requires_grad_(False)
    return net


def rows(name):
    tasks = name in ("POLY", "MULTITASK_PROMPT_TUNING")
    return [
        {"input_ids": row["input_ids"], "labels": row["labels"], "attention_mask": torch.ones(zoo.LENGTH, dtype=int)}
        | ({"task_ids": torch.tensor(row["id"] % 2)} if tasks else {})
        | ({"input_type_mask": torch.full((zoo.LENGTH,), 4)} if name == "CPT" else {})
        for row in zoo.rows("llama")
    ]


@torch.no_grad()
def logits(net, name):
    return net.eval()(
        **{key: value[None] for key, value in rows(name)[0].items() if key != "labels" or name == "CPT"}
    ).logits


def train_and_resume(folder, name, label, workers):
    run = folder / label / name
    settings = SETTINGS | {"num_workers": workers, "data": rows(name)}
    trainer = tiny.trainer(run, adapted(folder, name, 1), save_strategy="steps", save_steps=3, **settings)
    trainer.train()
    trainer.save_model(run / "saved")
    resumed = tiny.trainer(run / "resumed", adapted(folder, name, 2), **settings)
    resumed.train(run / "checkpoint-3")
    return logits(trainer.model, name), logits(resumed.model, name)


def every_kind(rank, folder, label, workers):
    results = {}
    for name in NAMES:
        try:
            results[name] = train_and_resume(folder, name, label, workers)
        except Exception as error:
            results[name] = Failure(error)
    return results


@pytest.fixture(scope="module", params=[("hosted", 1, 2), ("sharded", 2, 1)], ids=lambda each: each[0])
def launched(request, tmp_path_factory):
    (label, processes, workers), folder = request.param, tmp_path_factory.mktemp("adapters")
    zoo.model("llama", attention_bias=True).save_pretrained(folder / "base")
    zoo.model("llama", tie_word_embeddings=True).save_pretrained(folder / "tied")
    for n in range(2):
        config = peft.LoraConfig(**LORA, init_lora_weights=False, task_type="CAUSAL_LM")
        peft.get_peft_model(base_model(folder, "LORA", n), config).save_pretrained(folder / f"lora{n}")
    return folder, label, run_ranks(processes, every_kind, folder, label, workers, timeout=550)[0]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_an_adapter_resumes_and_reloads_to_the_same_logits(launched, name):
    folder, label, results = launched
    assert not isinstance(results[name], Failure), results[name]
    trained, resumed = results[name]
    assert not torch.equal(trained, logits(adapted(folder, name, 1), name))
    torch.testing.assert_close(resumed, trained, rtol=0, atol=1e-6)
    for saved in ("saved", "checkpoint-5"):
        place = folder / label / name / saved
        if name == "built into the model":
            again = AutoModelForCausalLM.from_pretrained(place)
        else:
            again = peft.PeftModel.from_pretrained(base_model(folder, name, 3), place)
        torch.testing.assert_close(logits(again, name), trained, rtol=0, atol=1e-5)


@pytest.mark.slow
def test_a_checkpoint_leaves_the_frozen_base_out(launched):
    folder, label, _ = launched
    stored = sum(path.stat().st_size for path in (folder / label / "LORA" / "checkpoint-3").glob("model*.safetensors"))
    assert stored < (folder / "base" / "model.safetensors").stat().st_size / 5
