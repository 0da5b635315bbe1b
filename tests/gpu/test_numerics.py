"""Muon, the compressors and the outer step, against the plain reference and the CPU."""

import functools

import pytest
import torch

from hf_muloco import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM, Muon
from hf_muloco.compression import make_compressor
from hf_muloco.optim import nesterov_update, orthogonalize
from hf_muloco.optim.newton_schulz import COEFFICIENTS
from tests import reference, tiny
from tests.gpu.device import DEVICE, HAS_FAST_KERNELS, error, kernels_run, require_kernels
from tests.sizes import exhaustive


@functools.cache
def real_gradients():
    """Of a model that has begun to learn a text. They are far from Gaussian: a few directions hold most of the norm."""
    torch.manual_seed(0)
    # Neither size is a multiple of a kernel's block.
    shape = {"hidden_size": 400, "intermediate_size": 1100, "num_hidden_layers": 1, "num_attention_heads": 4}
    net = MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig(vocab_size=256, head_dim=100, **shape))
    optimizer = torch.optim.AdamW(net.parameters(), 1e-3)
    for ids in torch.tensor(list(" ".join(tiny.sentences(100)).encode()[:4096])).view(4, 8, 128):
        optimizer.zero_grad()
        net(ids, labels=ids).loss.backward()
        optimizer.step()
    return [
        net.model.layers[0].get_submodule(name).weight.grad
        for name in ("self_attn.o_proj", "mlp.up_proj", "mlp.down_proj")
    ]


def exactly(gradient, steps):
    is_tall = gradient.shape[0] > gradient.shape[1]
    return reference.newton_schulz(gradient.T, steps).T if is_tall else reference.newton_schulz(gradient, steps)


def as_in_torch(gradient, steps):
    """The plain iteration in bf16, as `torch.optim.Muon` has it. A product is summed in fp32 and rounded once."""

    def rounded(tensor):
        return tensor.bfloat16().float()

    is_tall = gradient.shape[0] > gradient.shape[1]
    x = rounded((gradient.T if is_tall else gradient) / gradient.norm())
    for a, b, c in steps:
        gram = rounded(x @ x.T)
        x = rounded(a * x + rounded(b * gram + c * gram @ gram) @ x)
    return x.T if is_tall else x


@pytest.mark.parametrize("name", ["scheduled", *(exhaustive(name) for name in COEFFICIENTS if name != "scheduled")])
@pytest.mark.parametrize(
    ("dtype", "share"), [("float16", 0.5), exhaustive("bfloat16", 1.5), exhaustive("float32", 0.05)]
)
def test_newton_schulz_on_real_gradients(note, dtype, share, name):
    """Its error against fp64 may be `share` of the error of the plain iteration in bf16."""
    errors = []
    for gradient in real_gradients():
        expected = exactly(gradient, COEFFICIENTS[name])
        found = orthogonalize(gradient.to(DEVICE), name, getattr(torch, dtype))
        errors.append((error([found], [expected]), error([as_in_torch(gradient, COEFFICIENTS[name])], [expected])))
    note("error {:.1e}, plain bf16 {:.1e}".format(*max(errors)))
    assert all(ours < share * plain for ours, plain in errors), errors


@pytest.mark.parametrize("scale", [1e-3, exhaustive(1e6)])
def test_two_muon_steps(note, scale):
    """Gradients of any size, since half precision has a narrow range."""
    shapes = [(512, 512), (512, 512), (400, 1100), (1100, 400), (3, 384, 768), (16, 512)]
    weights = [torch.randn(shape) / 20 for shape in shapes]
    params = [torch.nn.Parameter(each.to(DEVICE, copy=True)) for each in weights]
    optimizer, start = Muon(params, lr=0.1, weight_decay=0.2), [each.clone() for each in weights]
    momenta = [torch.zeros(shape) for shape in shapes]
    for _ in range(2):
        for param, weight, momentum in zip(params, weights, momenta, strict=True):
            gradient = scale * torch.randn(weight.shape)
            param.grad = gradient.to(DEVICE)
            for matrices in zip(
                *(each.view(-1, *weight.shape[-2:]) for each in (weight, momentum, gradient)), strict=True
            ):
                reference.muon_step(*matrices, 0.1, 0.2)
        with kernels_run() as names:
            optimizer.step()
    worst = max(error([p.cpu() - s], [w - s]) for p, w, s in zip(params, weights, start, strict=True))
    note(f"error {worst:.1e}; {require_kernels(names, ['lower_triangle_product'] * HAS_FAST_KERNELS)}")
    assert worst < 0.03


def statistical_rows(matrix):
    return torch.stack([reference.statistical_row(row, 4) for row in matrix])


#: The arguments of `make_compressor`, and the plain reference if there is one.
COMPRESSORS = {
    ("none",): reference.unchanged,
    ("bf16",): lambda matrix: matrix.bfloat16().float(),
    **{("linear", bits): functools.partial(reference.linear_rows, bits=bits) for bits in (2, 4, 8)},
    ("linear", 2, "row", 1.0, True): functools.partial(reference.rescaled_linear_rows, bits=2),
    ("statistical", 4): statistical_rows,
    ("rotated", 1, "row", 1.0, True): reference.one_bit,
    ("topk",): functools.partial(reference.top_k, fraction=0.1),
    **{("sparse", bits): functools.partial(reference.sparse, fraction=0.1, bits=bits) for bits in (1, 2, 4)},
    **dict.fromkeys([("statistical", 2), ("statistical", 8), ("rotated", 2), ("rotated", 4), ("rotated", 8)]),
    **dict.fromkeys(
        [("rotated", 2, "row", 1.0, True), *((name, 4, "tensor") for name in ("linear", "statistical", "rotated"))]
    ),
}


@pytest.mark.parametrize("name", sorted({settings[0] for settings in COMPRESSORS}))
@pytest.mark.parametrize("precision", ["ieee", exhaustive("tf32")])
def test_payloads_decode_to_the_same_bits_on_both_devices(note, name, precision):
    torch.backends.fp32_precision = precision
    kinds = [settings for settings in COMPRESSORS if settings[0] == name]
    for settings in kinds:
        compressor = make_compressor(*settings)
        for shape in ((300, 1024), (37, 53)):
            matrix = 0.01 * torch.distributions.StudentT(5).sample(shape) * torch.randn(shape[0], 1).exp()
            errors = []
            for payload in (compressor.encode(matrix.to(DEVICE)), compressor.encode(matrix)):
                here, there = (compressor.decode(payload.to(where), shape).cpu() for where in (DEVICE, "cpu"))
                assert torch.equal(here, there), settings
                errors.append(error([here], [matrix]))
                plain = COMPRESSORS[settings]
                assert error([here], [plain(matrix)]) < 0.02 if plain else errors[-1] < 0.9, settings
            assert errors[0] == pytest.approx(errors[1], rel=0.02), settings
    note(f"{len(kinds)} settings")


def test_the_outer_step_of_an_open_run_has_the_bits_of_numpy():
    weights, velocity, mean = (torch.randn(100_000) for _ in range(3))
    here = [each.to(DEVICE, copy=True) for each in (weights, velocity, mean)]
    nesterov_update(*here, 0.9, 0.7, unfused=True)
    moved = velocity.numpy() * 0.7 + mean.numpy() * 0.9
    assert (here[1].cpu().numpy() == moved).all()
    assert (here[0].cpu().numpy() == weights.numpy() - moved * 0.7 - mean.numpy() * 0.9).all()
