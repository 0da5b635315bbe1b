"""A pretrained model that is loaded shard by shard, against `from_pretrained` in fp32."""

import json
import os
from argparse import Namespace

import pytest
import torch
import transformers as hf

from hf_muloco.cli.eval import _load_model
from hf_muloco.experiments.loading import open_pretrained
from hf_muloco.hub.adapters import _load_base
from hf_muloco.trainer import placement
from tests import tiny, zoo
from tests.ranks import run_ranks

GEMMA = zoo.TEXT | {"hidden_size": 24, "vocab_size": 67, "head_dim": 8, "num_key_value_heads": 1}
MAKERS = {
    # Tied, with uneven shards and a buffer that bf16 would round.
    "gemma": lambda: hf.Gemma3ForCausalLM(hf.Gemma3TextConfig(**GEMMA)),
    "gpt2": lambda: zoo.model("gpt2"),
    # Its experts are merged as they load.
    "mixtral": lambda: hf.MixtralForCausalLM(hf.MixtralConfig(**zoo.TEXT, num_key_value_heads=1, num_local_experts=3)),
    "xglm": lambda: hf.XGLMForCausalLM(hf.XGLMConfig(vocab_size=67, d_model=16, ffn_dim=20, num_layers=1)),
}
# The model, its files' type, the type that its config names, and whether the weights can wait in the files.
CASES = {
    "gemma": ("gemma", torch.bfloat16, "bfloat16", True),
    "gpt2": ("gpt2", torch.float32, "float32", True),
    "xglm": ("xglm", torch.float16, "float16", True),
    "mixtral": ("mixtral", torch.bfloat16, "bfloat16", False),
    "understated": ("gemma", torch.float32, "bfloat16", False),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pretrained")
    for name, (kind, dtype, named, _) in CASES.items():
        MAKERS[kind]().to(dtype).save_pretrained(folder / name, max_shard_size="10kB")
        config = folder / name / "config.json"
        config.write_text(json.dumps(json.loads(config.read_text()) | {"dtype": named}))
    MAKERS["gemma"]().bfloat16().save_pretrained(folder / "other")
    return folder


def tensors(net):
    named = [*net.named_parameters(remove_duplicate=False), *net.named_buffers()]
    return {name: tiny.full(tensor) for name, tensor in named}


def placed(folder, net, **settings):
    trainer = tiny.trainer(folder / "run", net, **settings)
    trainer.muloco.place_model()
    assert net.config.dtype == torch.float32 or settings.get("bf16")
    return tensors(net), len(list(net.parameters()))


def opened(folder, name):
    return open_pretrained(str(folder / name), hf.AutoConfig.from_pretrained(folder / name))


def assert_as_in_fp32(found, folder):
    plain = hf.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    assert tiny.same(found[0], tensors(plain)) and found[1] == len(list(plain.parameters()))
    assert [each.dtype for each in found[0].values()] == [each.dtype for each in tensors(plain).values()]


def test_no_model_that_the_commands_load_would_fetch_kernels_from_the_hub(folder):
    path, config = str(folder / "gemma"), hf.AutoConfig.from_pretrained(folder / "gemma")
    models = [opened(folder, "gemma"), _load_model(Namespace(base_model=None, dtype="float32"), folder / "gemma")]
    models += [_load_base(hf.AutoModelForCausalLM, path, given, torch.float32) for given in (None, config)]
    assert [model.use_kernels for model in models] == [False] * 4


@pytest.mark.parametrize("name", CASES)
def test_a_whole_model_is_what_transformers_loads_in_fp32(folder, name):
    net = opened(folder, name)
    assert next(net.parameters()).is_meta == CASES[name][3]
    assert_as_in_fp32(placed(folder, net), folder / name)


def in_shards(rank, folder):
    placement.PIECE = 100
    found = {name: placed(folder, opened(folder, name), num_workers=1) for name in CASES}
    found["replicas"] = placed(folder, opened(folder, "gemma"), num_workers=1, num_replicas=2)
    found["other files"] = placed(folder, opened(folder, "other" if rank else "gemma"), num_workers=2)

    os.environ.update(ACCELERATE_USE_FSDP="true", FSDP_VERSION="2", FSDP_CPU_RAM_EFFICIENT_LOADING="true")
    net = hf.AutoModelForSequenceClassification.from_pretrained(folder / "gpt2")
    assert net.score.weight.is_meta == (rank > 0)
    return found, None if rank else tensors(net), placed(folder, net, num_workers=2)[0]


def test_shards_are_what_transformers_loads_and_the_first_rank_decides_where_they_differ(folder):
    results = run_ranks(4, in_shards, folder)
    for found, _, classifier in results:
        for name, each in found.items():
            assert_as_in_fp32(each, folder / (name if name in CASES else "gemma"))
        assert tiny.same(classifier, results[0][1])
