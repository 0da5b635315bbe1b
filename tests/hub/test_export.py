import json
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, Gemma3ForCausalLM, Gemma3TextConfig, GPT2Config

from hf_muloco.cli.main import main
from hf_muloco.data import train_tokenizer
from hf_muloco.hub import export_model
from tests import tiny

TEXT = "slow links, café: 42 bytes"
WITHOUT_US = """
import sys, torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM, AutoTokenizer
model, tokenizer = (kind.from_pretrained(sys.argv[1]) for kind in (AutoModelForCausalLM, AutoTokenizer))
assert type(model).__name__ == "Gemma3ForCausalLM" and "hf_muloco" not in sys.modules
save_file({"logits": model(**tokenizer(sys.argv[2], return_tensors="pt")).logits.detach()}, sys.argv[3])
"""


def saved(folder, **changes):
    """Every weight is disturbed, so that no norm's gain is 1."""
    model = tiny.model(vocab_size=300, **changes)
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    model.save_pretrained(folder, max_shard_size=20_000)
    return model.eval()


def test_a_process_that_never_imports_the_package_gets_our_logits(tmp_path):
    model, tokenizer = saved(tmp_path / "ours"), train_tokenizer(tiny.sentences(50), 300)
    tokenizer.save_pretrained(tmp_path / "ours")
    (tmp_path / "ours" / "notes.txt").write_text("private")
    assert main(["export", str(tmp_path / "ours"), str(tmp_path / "stock"), "--max-shard-gb", "3e-5"]) == 0
    assert len(list((tmp_path / "stock").glob("model-*"))) > 2 and not (tmp_path / "stock" / "notes.txt").exists()
    subprocess.run([sys.executable, "-c", WITHOUT_US, tmp_path / "stock", TEXT, tmp_path / "logits"], check=True)
    expected = model(**tokenizer(TEXT, return_tensors="pt")).logits
    torch.testing.assert_close(load_file(tmp_path / "logits")["logits"], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "changes",
    [{}, {"tie_word_embeddings": True}, {"num_key_value_heads": 1, "attention_bias": True, "rope_theta": 50.0}],
)
def test_the_way_there_and_back_keeps_the_function_and_the_weights(tmp_path, changes):
    model, ids = saved(tmp_path / "ours", **changes), torch.randint(300, (2, 60))
    assert export_model(tmp_path / "ours", tmp_path / "stock") == "gemma3_text"
    assert export_model(tmp_path / "stock", tmp_path / "back") == "muloco_gemma"
    stock, back = (AutoModelForCausalLM.from_pretrained(tmp_path / name) for name in ("stock", "back"))
    for other in (stock, back):
        torch.testing.assert_close(other(ids).logits, model(ids).logits, atol=1e-4, rtol=0)
    torch.testing.assert_close(tiny.weights(back), tiny.weights(model))


def test_a_checkpoint_exports_its_global_weights_in_bf16(tmp_path):
    final = tiny.trained(tmp_path, save_strategy="steps", save_steps=6, max_steps=6)
    export_model(tmp_path / "checkpoint-6", tmp_path / "stock", torch.bfloat16)
    stock = AutoModelForCausalLM.from_pretrained(tmp_path / "stock")
    assert torch.equal(stock.lm_head.weight, final["lm_head.weight"].bfloat16())


def test_what_cannot_be_exported_is_refused_and_leaves_nothing(tmp_path):
    saved(tmp_path / "ours")
    saved(tmp_path / "odd", num_attention_heads=5)
    saved(tmp_path / "cut")
    next((tmp_path / "cut").glob("*.safetensors")).write_bytes(b"cut")
    GPT2Config().save_pretrained(tmp_path / "gpt2")
    Gemma3ForCausalLM(Gemma3TextConfig(**tiny.SHAPE, num_key_value_heads=1)).save_pretrained(tmp_path / "gemma")
    before = sorted(tmp_path.rglob("*"))
    for source, destination, message in [
        ("ours", "odd", "not an empty folder"),
        ("ours", "ours", "not an empty folder"),
        ("odd", "new", "multiple of num_attention_heads=5"),
        ("cut", "new", "damaged or cut short"),
        ("gpt2", "new", "holds a gpt2 model"),
        ("gemma", "new", "sliding-window layers"),
        (".", "new", "no config.json"),
    ]:
        with pytest.raises(ValueError, match=message):
            export_model(tmp_path / source, tmp_path / destination)
    assert sorted(tmp_path.rglob("*")) == before
    assert json.loads((tmp_path / "ours" / "config.json").read_text())["model_type"] == "muloco_gemma"
