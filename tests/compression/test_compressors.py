import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.compression import base, make_compressor, rotated
from hf_muloco.compression.quantizers import Statistical
from tests import reference

QUANTIZERS = [
    (name, bits, scope)
    for name in ("linear", "statistical", "rotated")
    for bits in (2, 4, 8)
    for scope in ("row", "tensor")
]
QUANTIZERS += [("rotated", 1, "row"), ("rotated", 1, "tensor")]
SPARSE = [("sparse", 2, "row", 1 / 64), ("sparse", 8, "row", 1.0)]
ALL = [("none",), ("bf16",), ("topk",), ("topk", 4, "row", 0.004), ("topk", 4, "row", 1.0), *QUANTIZERS, *SPARSE]
shapes = st.lists(st.integers(0, 23), max_size=4).filter(lambda shape: math.prod(shape) < 9000)


def round_trip(compressor, tensor):
    payload = compressor.encode(tensor)
    assert (payload.dtype, payload.shape) == (torch.uint8, (compressor.payload_size(tensor.shape),))
    # From a copy at an odd address: nothing but the bytes may matter.
    return compressor.decode(torch.cat([payload.new_zeros(1), payload])[1:], tensor.shape)


def error(compressor, tensor):
    return float((round_trip(compressor, tensor) - tensor).double().square().sum() / tensor.double().square().sum())


@pytest.mark.parametrize("settings", ALL, ids=str)
@given(shapes, st.sampled_from([1e-30, 1e-8, 1.0, 1e15]))
def test_any_shape_and_scale_round_trips_within_its_size(settings, shape, scale):
    compressor, name = make_compressor(*settings), settings[0]
    tensor = torch.randn(shape, generator=torch.Generator().manual_seed(len(shape))) * scale
    kept = tensor.clone()
    decoded = round_trip(compressor, tensor)
    assert decoded.shape == tensor.shape and decoded.dtype == torch.float32 and torch.equal(tensor, kept)
    if len(shape) < 2 or tensor.numel() == 0 or name == "none":
        assert torch.equal(decoded, tensor)
    elif name == "topk":
        assert torch.equal(decoded, reference.top_k(tensor, compressor.fraction))
        assert compressor.payload_size(shape) <= 8 + tensor.numel() * compressor.fraction * 43 / 8
    elif name == "sparse":
        assert (decoded - reference.sparse(tensor, compressor.fraction, compressor.bits)).norm() <= 0.01 * tensor.norm()
    elif name == "bf16":
        assert torch.equal(decoded, tensor.bfloat16().float())
    else:
        bound = {1: 0.95, 2: 0.95, 4: 0.06, 8: 0.02}[compressor.bits]
        assert error(compressor, tensor) < bound or (
            (name, compressor.scope) == ("rotated", "tensor") and tensor.numel() < 256
        )
        tables = 1 if compressor.scope == "tensor" else max(base.matrix_shape(shape)[0], tensor.numel() // 256 + 1)
        assert (
            compressor.payload_size(shape)
            <= (tensor.numel() + 256) * compressor.bits / 8 + tables * compressor.table_size
        )


@pytest.mark.parametrize("settings", QUANTIZERS, ids=str)
@pytest.mark.parametrize("value", [0.0, -3.7, 1e-42])
def test_constant_tensors_survive(settings, value):
    tensor = torch.full((5, 301), value)
    decoded = round_trip(make_compressor(*settings), tensor)
    if settings[0] == "rotated":
        most = 0.7 if settings[1] == 1 else 0.4
        assert (decoded - tensor).double().norm() <= (most if abs(value) > 1e-38 else 1) * tensor.double().norm()
    else:
        torch.testing.assert_close(decoded, tensor, rtol=1e-6, atol=1e-44)


@pytest.mark.parametrize("settings", ALL, ids=str)
def test_chunking_does_not_change_the_result(monkeypatch, settings):
    tensor = torch.randn(75, 101).round(decimals=1)
    expected = round_trip(make_compressor(*settings), tensor)
    monkeypatch.setattr(base, "CPU_CHUNK", 64)
    assert (round_trip(make_compressor(*settings), tensor) - expected).norm() < 2e-3 * expected.norm()


@pytest.mark.parametrize("settings", ALL, ids=str)
def test_coding_never_reads_a_value_on_the_host(settings):
    # The meta device has no values, so anything that would wait for a GPU fails here.
    compressor, tensor = make_compressor(*settings), torch.empty(300, 70, device="meta")
    assert round_trip(compressor, tensor).is_meta
    compressor.merge_into(compressor.encode(tensor), [compressor.encode(tensor)] * 2, tensor)


@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize("scope", ["row", "tensor"])
def test_the_papers_quantisers_match_their_plain_definitions(bits, scope):
    tensor = torch.distributions.StudentT(3.0).sample((9, 333)) + 2
    rows = tensor if scope == "row" else tensor.view(1, -1)
    linear = round_trip(make_compressor("linear", bits, scope), tensor)
    torch.testing.assert_close(linear.view(rows.shape), reference.linear_rows(rows, bits))
    statistical = round_trip(make_compressor("statistical", bits, scope), tensor).view(rows.shape)
    expected = torch.stack([reference.statistical_row(row, bits) for row in rows])
    assert (statistical - expected).norm() < 3e-3 * (rows - 2).norm()


@pytest.mark.parametrize("bits", [2, 4, 8])
@pytest.mark.parametrize("columns", [Statistical.MAX_TALLIED, Statistical.MAX_TALLIED + 1])
def test_statistical_counts_right_in_the_longest_and_most_lopsided_rows(bits, columns):
    tensor = 0.01 * torch.randn(4, columns)
    for row, members in enumerate([1, columns // 37, columns // 2 - 999]):
        tensor[row, :members] -= 1
    tensor = torch.cat([tensor, -tensor])
    expected = torch.stack([reference.statistical_row(row, bits) for row in tensor])
    found = round_trip(make_compressor("statistical", bits), tensor)
    assert ((found - expected).norm(dim=1) < 1e-2 * tensor.norm(dim=1)).all()


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_rotated_matches_its_plain_definition(bits):
    blocks = torch.distributions.StudentT(3.0).sample((40, 256)).double()
    rotation = reference.rotation()
    scales, levels = blocks.square().mean(1, keepdim=True).sqrt().bfloat16().double(), rotated.lloyd_max_levels(bits)
    nearest = levels[((blocks @ rotation / scales)[..., None] - levels).abs().argmin(-1)]
    found = round_trip(make_compressor("rotated", bits), blocks.float()).double() @ rotation / scales
    # An entry within a look-up cell of a threshold may take the level on its other side.
    assert ((found - nearest).abs() < 2e-4).double().mean() > 1 - 2**bits / 5000 - 1e-3


@pytest.mark.parametrize("settings", ALL, ids=str)
@given(shapes, st.integers(1, 4), st.sampled_from([0.0, 1e-30, 1.0, 1e15]))
def test_merging_payloads_is_encoding_their_mean(settings, shape, workers, scale):
    compressor, generator = make_compressor(*settings), torch.Generator().manual_seed(workers)
    payloads = [compressor.encode(torch.randn(shape, generator=generator) * scale * 3**k) for k in range(workers)]
    mean = sum(compressor.decode(payload, shape) for payload in payloads) / workers
    compressor.quick_mean_into(quick := torch.full(shape, math.nan), payloads)
    assert (quick - mean).double().norm() <= 1e-5 * mean.double().norm()
    merged = torch.empty_like(payloads[0])
    compressor.merge_into(merged, payloads, torch.full(shape, math.nan))
    found, expected = compressor.decode(merged, shape).double(), round_trip(compressor, mean).double()
    if settings[0] == "rotated":
        # Its last block keeps the noise that fell on the padding, so only the error is alike.
        assert (found - mean).norm() <= 2 * (expected - mean).norm() + 2 ** (1 - compressor.bits) * mean.double().norm()
    else:
        assert torch.equal(found, expected)


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_whole_rotated_blocks_merge_to_the_codes_of_their_mean(monkeypatch, bits):
    monkeypatch.setattr(base, "CPU_CHUNK", 768)
    compressor, shape = make_compressor("rotated", bits), (100, 256)
    payloads = [compressor.encode(torch.randn(shape) * torch.randn(100, 1).exp()) for _ in range(3)]
    expected = compressor.encode(sum(compressor.decode(payload, shape) for payload in payloads) / 3)
    merged = torch.empty_like(expected)
    compressor.merge_into(merged, payloads, torch.empty(shape))
    assert (merged == expected).float().mean() > 0.998


@pytest.mark.parametrize("settings", QUANTIZERS, ids=str)
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_non_finite_entry_shows_after_decoding(settings, value):
    tensor = torch.randn(4, 256)
    tensor[1, 7] = value
    decoded = round_trip(make_compressor(*settings), tensor)
    assert not decoded[1, 7].isfinite()
    assert settings[2] == "tensor" or decoded[[0, 2, 3]].isfinite().all()


@pytest.mark.parametrize(("bits", "bound"), [(1, 0.37), (2, 0.125), (4, 0.0105)])
def test_rotated_meets_its_error_and_size_on_gaussian_and_heavy_tailed_input(bits, bound):
    compressor, shape = make_compressor("rotated", bits), (2816, 1024)
    heavy = torch.distributions.StudentT(5.0).sample(shape) * torch.randn(shape[0], 1).exp()
    assert error(compressor, torch.randn(shape)) <= bound
    assert error(compressor, heavy) <= bound
    assert 8 * compressor.payload_size(shape) / math.prod(shape) <= bits + 0.07


def test_the_gaussian_levels_are_those_that_max_published():
    assert rotated.lloyd_max_levels(2)[2:].tolist() == pytest.approx([0.4528, 1.510], abs=1e-3)


@given(st.sampled_from([1, 2, 4, 8]), st.lists(st.integers(0, 255), max_size=50))
def test_packing_is_tight_and_lowest_bits_first(bits, values):
    values = [value % 2**bits for value in values]
    packed = base.pack(torch.tensor(values, dtype=torch.uint8), bits)
    number = sum(value << (bits * place) for place, value in enumerate(values))
    assert bytes(packed.tolist()) == number.to_bytes(math.ceil(len(values) * bits / 8), "little")
    assert base.unpack(packed, bits, len(values)).tolist() == values


def test_a_payload_of_another_shape_is_refused():
    compressor = make_compressor("linear")
    with pytest.raises(ValueError, match="settings and shape that encoded it"):
        compressor.decode(compressor.encode(torch.ones(4, 32)), (8, 32))
