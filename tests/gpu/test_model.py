"""The model and the fused loss in bf16, against Transformers' Gemma 3 and plain cross-entropy on the CPU."""

import importlib.util

import pytest
import torch
from torch._dynamo.utils import counters
from transformers import AutoModelForCausalLM

from hf_muloco import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM
from hf_muloco.modeling import loss
from hf_muloco.modeling.compiling import compile_model
from hf_muloco.modeling.config import EMBEDDING, convert_tensor, to_stock_config
from tests.gpu.device import DEVICE, HAS_FAST_KERNELS, IS_CUDA, error, kernels_run, require_kernels
from tests.sizes import exhaustive

SHAPE = {"vocab_size": 1000, "hidden_size": 256, "intermediate_size": 704, "num_hidden_layers": 2}
# The lengths of the documents in each row. They cross the kernels' blocks of 128, and their number changes.
BATCHES = [((300, 1, 83), (384,)), ((129, 127, 128), (2, 3, 250, 129)), ((1,) * 100 + (284,), (200, 184))]
HAS_LIGER = IS_CUDA and importlib.util.find_spec("liger_kernel") is not None


def each_document_alone(net, ids, rows):
    """The loss and its gradients, in fp32."""
    stock = AutoModelForCausalLM.from_config(to_stock_config(net.config), attn_implementation="eager")
    weights = {name: each.to("cpu", copy=True) for name, each in net.state_dict().items()}
    stock.load_state_dict({name: convert_tensor(name, each, net.config, True) for name, each in weights.items()})
    documents = [each for each in ids.flatten().split([length for row in rows for length in row]) if len(each) > 1]
    logits = torch.cat([stock(each[None]).logits[0, :-1] for each in documents])
    mean = torch.nn.functional.cross_entropy(logits, torch.cat([each[1:] for each in documents]))
    mean.backward()
    stock.get_parameter(EMBEDDING).grad /= net.config.hidden_size**0.5
    return mean.item(), {name: each.grad for name, each in stock.named_parameters()}


@pytest.mark.parametrize(
    ("mode", "key_heads"), [("eager", 2), exhaustive("eager", 1), exhaustive("compiled", 2), exhaustive("compiled", 1)]
)
def test_the_model_on_packed_rows(note, mode, key_heads):
    torch.compiler.reset()
    counters.clear()
    config = MuLoCoGemmaConfig(**SHAPE, num_attention_heads=2, num_key_value_heads=key_heads, use_cache=False)
    net, worst = MuLoCoGemmaForCausalLM(config).to(DEVICE), 0
    if mode == "compiled":
        compile_model(net, {"backend": "inductor"})

    def train_on(ids, positions):
        net.zero_grad()
        given = {"input_ids": ids, "position_ids": positions, "labels": ids.masked_fill(positions == 0, -100)}
        with torch.autocast(DEVICE.type, torch.bfloat16):
            found = net(**{name: each.to(DEVICE) for name, each in given.items()}, skip_logits=True).loss
        found.backward()
        return found.item()

    for rows in BATCHES:
        positions = torch.stack([torch.cat([torch.arange(length) for length in row]) for row in rows])
        ids = torch.randint(config.vocab_size, positions.shape)
        expected, gradients = each_document_alone(net, ids, rows)
        assert train_on(ids, positions) == pytest.approx(expected, rel=1e-3)
        worst = max(worst, *(error([each.grad], [gradients[name]]) for name, each in net.named_parameters()))
    with kernels_run() as names:
        train_on(ids, positions)
    if IS_CUDA:
        own = ["triton_"] if mode == "compiled" else ["liger_cross_entropy"] * HAS_LIGER
        wanted = ["flash_fwd", "flash_bwd", *own] * HAS_FAST_KERNELS
    else:
        wanted = ["Torch-Compiled Region"] if mode == "compiled" else ["scaled_dot_product"]
    note(f"gradients within {worst:.3f}; {require_kernels(names, wanted)}")
    assert worst < 0.05
    # One graph serves both blocks and all batches, and one the loss.
    assert not counters["graph_break"] and counters["stats"]["unique_graphs"] <= 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["fp32", "bf16"])
@pytest.mark.parametrize("kernel", ["default", "built-in", exhaustive("compiled")])
def test_the_fused_loss(note, monkeypatch, kernel, dtype):
    """At the paper's vocabulary on a GPU, in several chunks and a rest."""
    vocabulary = 128_256 if IS_CUDA else 5000
    for name in ("CHUNK_LOGITS", "ACCELERATOR_CHUNK_LOGITS"):
        monkeypatch.setattr(loss, name, 64 * vocabulary)
    if kernel == "built-in":
        monkeypatch.setattr(loss, "head_kernel", lambda *_: None)
    inputs = [torch.randn(300, 64), 0.3 * torch.randn(vocabulary, 64)]
    targets = torch.randint(vocabulary, (300,)).masked_fill(torch.rand(300) < 0.3, -100)
    ours, plain = ([each.to(where, copy=True).requires_grad_() for each in inputs] for where in (DEVICE, torch.float64))
    compiled = torch.compile(loss.exponentiate) if kernel == "compiled" else None
    with torch.autocast(DEVICE.type, torch.bfloat16, enabled=dtype == torch.bfloat16):
        found = loss.head_loss(*ours, targets.to(DEVICE), compiled) / 7
    expected = torch.nn.functional.cross_entropy(plain[0] @ plain[1].T, targets, reduction="sum") / 7
    pairs = zip(torch.autograd.grad(found, ours), torch.autograd.grad(expected, plain), strict=True)
    worst = max(error([mine], [theirs]) for mine, theirs in pairs)
    note(f"gradients within {worst:.1e}")
    assert worst < (1e-4 if dtype == torch.float32 else 0.02)
    assert found.item() == pytest.approx(expected.item(), rel=1e-5 if dtype == torch.float32 else 1e-3)
