import copy

import pytest
import torch
import torch.distributed as dist
import transformers
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor

from hf_muloco.optim import distributed, newton_schulz, orthogonalize
from hf_muloco.optim.muon import Muon, route_parameters
from tests import reference, tiny
from tests.ranks import run_ranks

SHAPES = [(8, 8), (5, 13), (13, 5), (1, 7), (2, 9), (3, 6, 4), (5, 13), (7,), (1,)]


def gradients(step):
    generator = torch.Generator().manual_seed(step)
    return [torch.randn(shape, generator=generator) for shape in SHAPES]


def plain_result(steps=3):
    weights, momenta = gradients(99), [torch.zeros(shape) for shape in SHAPES]
    adam = torch.optim.AdamW([w for w in weights if w.ndim == 1], 0.1, (0.9, 0.99), weight_decay=0.2, foreach=False)
    for step in range(steps):
        for weight, momentum, gradient in zip(weights, momenta, gradients(step), strict=True):
            weight.grad = gradient
            if weight.ndim > 1:
                for matrices in zip(
                    *(t.view(-1, *weight.shape[-2:]) for t in (weight, momentum, gradient)), strict=True
                ):
                    reference.muon_step(*matrices, 0.1, 0.2)
        adam.step()
    return weights


def our_result(place=lambda tensor: tensor, steps=3):
    params = [nn.Parameter(place(weight)) for weight in gradients(99)]
    unused = nn.Parameter(place(torch.ones(4, 4)))
    optimizer = Muon([*params, unused], lr=0.1, weight_decay=0.2)
    for step in range(steps):
        for param, gradient in zip(params, gradients(step), strict=True):
            param.grad = place(gradient)
        optimizer.step()
        optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert tiny.full(unused).eq(1).all()
    return [tiny.full(param) for param in params]


def test_plain_tensors_match_the_plain_reference():
    torch.testing.assert_close(our_result(), plain_result(), atol=2e-5, rtol=0)


def on_meshes(rank):
    dist.init_process_group("gloo")
    line, square = init_device_mesh("cpu", (4,)), init_device_mesh("cpu", (2, 2))
    counted = []
    distributed.orthogonalize = lambda stack, *rest: (
        counted.append(stack.shape[:-2].numel()) or orthogonalize(stack, *rest)
    )
    results = {}
    for wave in (2**25, 1):
        distributed.WAVE_ELEMENTS = wave
        for name, place in {
            "rows": lambda t: distribute_tensor(t, line, [Shard(0)]),
            "columns": lambda t: distribute_tensor(t, line, [Shard(t.ndim - 1)]),
            "replicated": lambda t: distribute_tensor(t, line, [Replicate()]),
            "hybrid": lambda t: distribute_tensor(t, square, [Replicate(), Shard(0)]),
        }.items():
            counted.clear()
            results[name, wave] = our_result(place), sum(counted)
    return results


def test_uneven_and_empty_shards_match_the_reference_and_each_matrix_is_done_once():
    results, expected = run_ranks(4, on_meshes), plain_result()
    for case, (found, _) in results[0].items():
        torch.testing.assert_close(found, expected, atol=2e-5, rtol=0)
        assert sum(result[case][1] for result in results) == 3 * 9
        assert all(result[case][1] > 0 for result in results)


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from(sorted(newton_schulz.COEFFICIENTS)), st.integers(-4, 4))
def test_any_shape_and_scale_matches_the_plain_iteration(rows, columns, name, exponent):
    matrix = torch.randn(rows, columns, generator=torch.Generator().manual_seed(rows)) * 10.0**exponent
    expected = reference.newton_schulz(matrix, newton_schulz.COEFFICIENTS[name])
    assert (orthogonalize(matrix, name) - expected).norm() < 1e-3 * expected.norm()


@pytest.mark.parametrize("name", newton_schulz.COEFFICIENTS)
@pytest.mark.parametrize(("columns", "smallest", "tolerance"), [(520, -5, 1e-4), (1100, -5, 2e-4), (1100, -3000, 1e-2)])
def test_the_blocked_gram_form_holds_on_ill_conditioned_matrices(name, columns, smallest, tolerance):
    left, right = (torch.linalg.qr(torch.randn(size, 520))[0] for size in (520, columns))
    matrix = (left * torch.logspace(0, smallest, 520)) @ right.T
    expected = reference.newton_schulz(matrix, newton_schulz.COEFFICIENTS[name])
    assert (orthogonalize(matrix.T, name).T - expected).norm() < tolerance * expected.norm()


def test_a_zero_gradient_gives_a_zero_update_and_bf16_stays_close():
    assert orthogonalize(torch.zeros(4, 9)).eq(0).all()
    matrix = torch.randn(16, 48)
    assert (orthogonalize(matrix, dtype=torch.bfloat16) - reference.newton_schulz(matrix)).norm() < 0.05 * 4


@pytest.mark.parametrize("scale", ["original", "match_rms_adamw"])
@pytest.mark.parametrize("shape", [(12, 30), (30, 12)])
def test_nesterov_and_the_other_scales_agree_with_torch(scale, shape):
    ours, theirs = nn.Parameter(torch.zeros(shape)), nn.Parameter(torch.zeros(shape))
    optimizers = (
        Muon([ours], 0.1, 0.95, 0.1, nesterov=True, lr_scale=scale),
        torch.optim.Muon([theirs], 0.1, adjust_lr_fn=scale),
    )
    for _ in range(4):
        ours.grad = torch.randn(shape)
        theirs.grad = ours.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
    # torch iterates in bf16.
    assert (ours - theirs).norm() < 0.03 * theirs.norm()


def test_a_conv1d_weight_moves_as_the_same_linear_layer_would():
    linear, conv = nn.Linear(4, 12, bias=False), transformers.pytorch_utils.Conv1D(12, 4)
    conv.weight.data = linear.weight.data.T.contiguous()
    inputs = torch.randn(9, 4)
    for module in (linear, conv):
        module(inputs).square().sum().backward()
        Muon(route_parameters(module), lr=0.1).step()
    torch.testing.assert_close(conv.weight.T, linear.weight, atol=1e-5, rtol=0)


def muon_names(model):
    groups = route_parameters(model)
    assert sorted(id(p) for g in groups for p in g["params"]) == sorted(
        id(p) for p in model.parameters() if p.requires_grad
    )
    names = {p: name for name, p in model.named_parameters()}
    return {names[p]: g.get("transposed", False) for g in groups if g["use_muon"] for p in g["params"]}


def test_routing_goes_by_type_and_identity():
    small = {
        "vocab_size": 20,
        "hidden_size": 8,
        "num_hidden_layers": 1,
        "num_attention_heads": 2,
        "intermediate_size": 12,
    }
    assert all(name.endswith("_proj.weight") for name in muon_names(tiny.model(tie_word_embeddings=True)))
    assert "classifier.weight" not in muon_names(
        transformers.BertForSequenceClassification(transformers.BertConfig(**small))
    )
    experts = {"num_local_experts": 4, "num_key_value_heads": 1}
    name = "model.layers.0.mlp.experts.down_proj"
    assert muon_names(transformers.MixtralForCausalLM(transformers.MixtralConfig(**small, **experts)))[name] is False
    assert muon_names(transformers.GptOssForCausalLM(transformers.GptOssConfig(**small, **experts)))[name] is True
    misleading = nn.ModuleDict({"embed": nn.Linear(4, 4), "proj": nn.Embedding(4, 4), "tied": nn.Linear(4, 4)})
    misleading["tied"].weight = misleading["proj"].weight
    assert list(muon_names(misleading)) == ["embed.weight"]


@pytest.mark.parametrize("settings", [{"lr": -1}, {"momentum": 1}, {"lr_scale": "x"}, {"coefficients": "cubic"}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Muon([nn.Parameter(torch.ones(2, 2))], **settings)
