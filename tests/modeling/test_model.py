import math
import subprocess
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM

from hf_muloco.modeling import documents, kernels, loss
from hf_muloco.modeling import loss as loss_module
from hf_muloco.modeling import model as model_module
from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.kernels import checked
from hf_muloco.modeling.loss import head_loss
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from tests import tiny

COUNTS = {
    "150m": 150616064,
    "416m": 416862208,
    "914m": 914343936,
    "1.8b": 1758666752,
    "3.1b": 3065436160,
    "15b": 15229089792,
}


def scrambled(**changes):
    net = tiny.model(**changes).eval()
    for parameter in net.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return net


def plain_logits(weights, ids):
    """One document through the architecture as it is specified."""

    def norm(x, name):
        return x / (x.square().mean(-1, keepdim=True) + 1e-6).sqrt() * weights[f"{name}.weight"]

    def rotate(x):
        angles = torch.arange(len(ids))[:, None, None] * 500_000 ** (-torch.arange(4) / 4)
        turned = torch.complex(x[..., :4], x[..., 4:]) * torch.polar(torch.ones_like(angles), angles)
        return torch.cat([turned.real, turned.imag], -1)

    x = weights["model.embed_tokens.weight"][ids]
    for at in ("model.layers.0", "model.layers.1"):
        h = norm(x, f"{at}.input_layernorm")
        q, k, v = ((h @ weights[f"{at}.self_attn.{n}_proj.weight"].T).view(len(ids), 2, 8) for n in "qkv")
        q, k = rotate(norm(q, f"{at}.self_attn.q_norm")), rotate(norm(k, f"{at}.self_attn.k_norm"))
        scores = torch.einsum("qhd,khd->hqk", q, k) / math.sqrt(8) + torch.full((len(ids),) * 2, -math.inf).triu(1)
        mixed = torch.einsum("hqk,khd->qhd", scores.softmax(-1), v).flatten(1)
        x = x + norm(mixed @ weights[f"{at}.self_attn.o_proj.weight"].T, f"{at}.post_attention_layernorm")
        h = norm(x, f"{at}.pre_feedforward_layernorm")
        gate, up, down = (weights[f"{at}.mlp.{n}_proj.weight"].T for n in ("gate", "up", "down"))
        x = x + norm((torch.nn.functional.silu(h @ gate) * (h @ up)) @ down, f"{at}.post_feedforward_layernorm")
    return norm(x, "model.norm") @ weights["lm_head.weight"].T


@pytest.mark.parametrize("size", COUNTS)
def test_the_six_sizes_have_the_papers_parameter_counts(size):
    with torch.device("meta"):
        assert MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig.from_size(size)).num_parameters() == COUNTS[size]


def test_unknown_sizes_and_overrides_are_refused():
    with pytest.raises(ValueError, match="150m, 416m"):
        MuLoCoGemmaConfig.from_size("7b")
    with pytest.raises(ValueError, match="Did you mean 'hidden_size'"):
        MuLoCoGemmaConfig.from_size("150m", hiden_size=8)


def test_initial_weights_have_the_specified_deviations():
    net = MuLoCoGemmaForCausalLM(
        MuLoCoGemmaConfig.from_size("150m", vocab_size=999, num_hidden_layers=3, hidden_size=128)
    )
    for name, weight in net.named_parameters():
        if "norm" in name:
            assert weight.eq(1).all()
            continue
        expected = {"model.embed_tokens.weight": 1.0, "lm_head.weight": 0.9866 * 128**-0.5}.get(name, 0.02)
        if any(part in name for part in ("o_proj", "up_proj", "down_proj")):
            expected /= math.sqrt(2 * (int(name.split(".")[2]) + 1))
        assert weight.std().item() == pytest.approx(expected, rel=0.015), name
    assert net.lm_head.weight.abs().max() <= 3 * 128**-0.5


@pytest.mark.parametrize("backend", ["sdpa", "eager"])
@pytest.mark.parametrize("extra", [{}, {"use_cache": False}, {"attention_mask": torch.ones(2, 12)}])
def test_packed_documents_give_the_plain_logits_of_each_alone(backend, extra):
    net, ids = scrambled(attn_implementation=backend), torch.randint(tiny.VOCABULARY, (2, 12))
    lengths = [[5, 1, 6], [12]]
    positions = torch.stack([torch.cat([torch.arange(n) for n in row]) for row in lengths])
    found = net(ids, position_ids=positions, **extra).logits
    for row, row_ids, row_lengths in zip(found, ids, lengths, strict=True):
        expected = torch.cat([plain_logits(net.state_dict(), document) for document in row_ids.split(row_lengths)])
        torch.testing.assert_close(row, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("cache", ["dynamic", "static"])
def test_generation_with_a_cache_and_left_padding_matches_the_plain_model(cache):
    net, ids = scrambled(), torch.randint(tiny.VOCABULARY, (2, 5))
    mask = torch.tensor([[1] * 5, [0, 0, 1, 1, 1]])
    written = net.generate(ids, attention_mask=mask, max_new_tokens=6, pad_token_id=0, cache_implementation=cache)
    for row, skip in zip(written, (0, 2), strict=True):
        assert plain_logits(net.state_dict(), row[skip:]).argmax(-1)[4 - skip : -1].tolist() == row[5:].tolist()


def test_it_saves_and_loads_through_the_auto_class(tmp_path):
    net, ids = scrambled(), torch.randint(tiny.VOCABULARY, (1, 9))
    net.save_pretrained(tmp_path)
    assert torch.equal(AutoModelForCausalLM.from_pretrained(tmp_path)(ids).logits, net(ids).logits)


def loss_and_gradients(net, autocast=False, **keywords):
    net.zero_grad()
    rows = tiny.examples(5)
    positions = torch.tensor([0, 1, 2, 3, 0, 1, 2, 0, 1, 2, 3, 4]).expand(5, -1)
    with torch.autocast("cpu", enabled=autocast):
        output = net.train()(
            **{key: torch.stack([row[key] for row in rows]) for key in rows[0]}, position_ids=positions, **keywords
        )
    (3 * output.loss).backward()
    return output, torch.cat([p.grad.flatten() for p in net.parameters() if p.grad is not None])


@pytest.mark.parametrize("keywords", [{}, {"num_items_in_batch": torch.tensor(100)}, {"autocast": True}])
@pytest.mark.parametrize("changes", [{}, {"tie_word_embeddings": True}])
def test_the_fused_loss_gives_the_loss_and_gradients_of_the_logits(monkeypatch, keywords, changes):
    monkeypatch.setattr(loss, "CHUNK_LOGITS", 7 * tiny.VOCABULARY)
    net, tolerance = scrambled(**changes), 0.02 if "autocast" in keywords else 1e-5
    (plain, expected), (fused, found) = (
        loss_and_gradients(net, skip_logits=skip, **keywords) for skip in (False, True)
    )
    assert plain.logits is not None and fused.logits is None
    assert fused.loss.item() == pytest.approx(plain.loss.item(), rel=tolerance)
    assert (found - expected).norm() < tolerance * expected.norm()


@given(st.integers(1, 300), st.integers(1, 20), st.integers(1, 20), st.booleans(), st.booleans())
def test_a_tall_product_is_right_by_either_route_and_ignores_what_it_overwrites(rows, inner, columns, add, convolve):
    tall, small = torch.randn(rows, inner), torch.randn(inner, columns)
    out = torch.randn(rows, columns) if add else torch.full((rows, columns), torch.nan)
    expected = tall.double() @ small.double() + (out if add else 0)
    with mock.patch.multiple(loss_module, TILE_ROWS=16, convolution_is_faster=lambda: convolve):
        loss_module.multiply_into(out, tall, small, add)
    torch.testing.assert_close(out, expected.float(), atol=1e-4, rtol=1e-4)


def test_the_head_of_a_large_vocabulary_gives_the_same_loss_and_gradients_by_convolution(monkeypatch):
    monkeypatch.setattr(loss_module, "convolution_is_faster", lambda: True)
    monkeypatch.setattr(loss, "CHUNK_LOGITS", 64 * 20_001)
    hidden, weight = torch.randn(100, 24, requires_grad=True), torch.randn(20_001, 24, requires_grad=True)
    targets = torch.randint(len(weight), (100,)).masked_fill(torch.arange(100) % 7 == 0, -100)
    with mock.patch.object(loss_module.functional, "conv2d", wraps=torch.conv2d) as convolve:
        fused = head_loss(hidden, weight, targets)
    plain = torch.nn.functional.cross_entropy(hidden @ weight.T, targets, reduction="sum")
    found, expected = ([each, *torch.autograd.grad(each, (hidden, weight))] for each in (fused, plain))
    assert convolve.called
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_activation_checkpointing_recomputes_and_changes_no_gradient():
    net, calls = scrambled(), []
    net.model.layers[0].mlp.register_forward_pre_hook(lambda *_: calls.append(1))
    expected = loss_and_gradients(net)[1]
    net.gradient_checkpointing_enable()
    torch.testing.assert_close(loss_and_gradients(net)[1], expected)
    assert len(calls) == 3


def test_importing_the_package_prints_nothing():
    result = subprocess.run([sys.executable, "-c", "import hf_muloco"], capture_output=True, timeout=120, check=True)
    assert result.stdout + result.stderr == b""


@given(st.lists(st.integers(1, 20), min_size=2, max_size=8), st.sampled_from([1, 8, 16, 256]), st.sampled_from([1, 2]))
def test_attention_by_spans_gives_the_loss_and_gradients_of_a_dense_mask(lengths, span, key_heads):
    positions = torch.stack([torch.cat([torch.arange(n) for n in row]) for row in (lengths, lengths[::-1])])
    ids, results = torch.randint(tiny.VOCABULARY, positions.shape), []
    for backend in ("sdpa", "eager"):
        model = tiny.model(attn_implementation=backend, num_key_value_heads=key_heads)
        with mock.patch.object(documents, "SPAN_TOKENS", span):
            output = model(ids, position_ids=positions, labels=ids)
        results.append([output.logits, *torch.autograd.grad(output.loss, list(model.parameters()))])
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-3)


def test_packed_documents_keep_nothing_of_a_dense_masks_size_for_the_backward_pass():
    model, kept = tiny.model(), []
    positions = torch.cat([torch.arange(n) for n in (400, 10, 20, 594)])[None]
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: kept.append(tensor.numel()), lambda _: None):
        model(positions % tiny.VOCABULARY, position_ids=positions)
    assert max(kept) < 1024 * 1024 / 16


def test_a_kernel_is_used_only_if_its_loss_and_gradients_are_right(caplog):
    def doubled_gradient(hidden, weight, targets):
        return head_loss(2 * hidden - hidden.detach(), weight, targets)

    cpu = torch.device("cpu")
    assert checked(head_loss, cpu, torch.bfloat16) is head_loss and not caplog.text
    assert checked(doubled_gradient, cpu, torch.float32) is None and "results differ" in caplog.text
    assert checked(lambda *_: 1 / 0, cpu, torch.float32) is None and "ZeroDivisionError" in caplog.text


def test_liger_is_asked_for_few_large_chunks(monkeypatch):
    def fused(hidden, weight, targets, reduction, accum_dtype, chunk_mem_const=1):
        """The rows in a chunk, by Liger 0.8.7's rule."""
        times = math.ceil(len(weight) / (chunk_mem_const * hidden.shape[1]))
        return min(len(hidden), 2 ** math.ceil(math.log2(len(hidden) / times)))

    liger = SimpleNamespace(liger_fused_linear_cross_entropy=fused)
    monkeypatch.setitem(sys.modules, "liger_kernel.transformers.functional", liger)
    for tokens, width in ((8192, 1024), (2048, 512), (16384, 4608)):
        hidden, weight = (torch.empty(rows, width, device="meta") for rows in (tokens, 128256))
        assert kernels._liger(hidden, weight, None) == 2048


@pytest.mark.parametrize("bf16", [False, True])
@pytest.mark.parametrize("whole_blocks", [False, True])
def test_recomputing_norms_and_gates_keeps_less_and_changes_no_gradient(monkeypatch, bf16, whole_blocks):
    def run(limit):
        monkeypatch.setattr(model_module, "RECOMPUTED_FROM", limit)
        net, kept, ids = tiny.model(), [], torch.arange(48).view(4, 12)
        if whole_blocks:
            net.gradient_checkpointing_enable()
        note = torch.autograd.graph.saved_tensors_hooks(
            lambda each: kept.append(each.nbytes) or each, lambda each: each
        )
        with FlopCounterMode(display=False) as products:
            with note, torch.autocast("cpu", enabled=bf16):
                loss = net(ids, labels=ids, use_cache=False).loss
            loss.backward()
        return {name: each.grad for name, each in net.named_parameters()}, sum(kept), products.get_total_flops()

    (plain, plain_bytes, plain_flops), (lean, lean_bytes, lean_flops) = run(2**30), run(0)
    assert tiny.same(lean, plain) and lean_flops <= plain_flops
    assert lean_bytes < (1 if whole_blocks else 0.75) * plain_bytes
    net, ids = tiny.model(), torch.arange(48).view(4, 12)
    by_function = torch.func.grad(lambda values: torch.func.functional_call(net, values, ids, {"labels": ids}).loss)
    assert by_function(dict(net.named_parameters())).keys() == plain.keys()
