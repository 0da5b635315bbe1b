"""One bit, rescaling and sparse chunks, against their plain definitions."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.compression import make_compressor
from tests import reference
from tests.compression.test_compressors import round_trip

RESCALED = [("rotated", 1), ("rotated", 2), ("rotated", 4), ("statistical", 2), ("linear", 2)]


def heavy_tailed(*shape):
    return torch.distributions.StudentT(3.0).sample(shape) * torch.randn(shape[0], 1).exp()


def reach(decoded, tensor):
    """How far `decoded` goes along `tensor`."""
    return float((decoded.double() * tensor).sum() / tensor.double().square().sum())


@pytest.mark.parametrize("rescale", [False, True])
def test_one_bit_matches_its_plain_definition(rescale):
    tensor = heavy_tailed(90, 101)
    found, expected = (
        round_trip(make_compressor("rotated", 1, rescale=rescale), tensor),
        reference.one_bit(tensor, rescale),
    )
    assert (found - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize(("name", "bits"), RESCALED)
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e25])
def test_a_rescaled_row_reaches_as_far_as_the_original_whatever_its_shape(name, bits, scale):
    tensor = heavy_tailed(6, 256) * scale
    tensor[0], tensor[1], tensor[2, 1:] = 0, 3 * scale, 0
    decoded = round_trip(make_compressor(name, bits, rescale=True), tensor)
    assert not decoded[0].any()
    assert list(map(reach, decoded[1:], tensor[1:])) == pytest.approx([1] * 5, abs=0.01)


@pytest.mark.parametrize(("name", "bits"), RESCALED)
@pytest.mark.parametrize(("workers", "shared"), [(1, 1.0), (2, 0.0), (8, 0.0), (8, 0.3), (8, 3.0)])
def test_two_rescaled_stages_keep_the_length_of_the_outer_step(name, bits, workers, shared):
    deltas = torch.randn(workers, 200, 256) + shared * torch.randn(200, 256)

    def two_stages(rescale):
        coder, merged = make_compressor(name, bits, rescale=rescale), make_compressor(name, bits).encode(deltas[0])
        coder.merge_into(merged, list(map(coder.encode, deltas)), torch.empty(200, 256))
        return reach(coder.decode(merged, (200, 256)), deltas.mean(0))

    assert two_stages(True) == pytest.approx(1, abs=0.06)
    assert name == "linear" or bits > 2 or two_stages(False) < 0.9


@pytest.mark.parametrize("rotating_back", [False, True])
def test_signs_that_cancel_do_not_add_up_to_a_spike(rotating_back):
    coder, deltas = make_compressor("rotated", 1), torch.randn(2, 400, 256)
    first, second = map(coder.encode, deltas / deltas.norm(dim=2, keepdim=True))
    coder.merge_into(merged := torch.empty_like(first), [first, second], deltas[0])
    if rotating_back:
        coder.quick_mean_into(deltas[0], [first, second])
        merged = coder.encode(deltas[0])
    mean = coder.decode(merged, (400, 256))
    assert mean.mean(0).abs().max() < 0.3 * mean.std()


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(
    "settings", [*((*each, "row", 1.0, True) for each in RESCALED), ("sparse", 2, "row", 0.01)], ids=str
)
def test_a_non_finite_entry_shows_after_decoding(settings, value):
    tensor = torch.randn(3, 4096)
    tensor[1, 7] = value
    assert round_trip(make_compressor(*settings), tensor).isfinite().all(1).tolist() == [True, False, True]


@given(
    st.sampled_from([(1, 1), (3, 1365), (64, 64), (17, 241), (5, 3000), (2, 3, 2048)]),
    st.sampled_from([1e-4, 1 / 100, 1 / 64, 1 / 32, 0.1, 0.5, 1]),
    st.sampled_from([1, 2, 4, 8]),
)
def test_sparse_matches_its_plain_definition(shape, fraction, bits):
    tensor = torch.randn(shape, generator=torch.Generator().manual_seed(bits)) ** 3
    found, expected = (
        round_trip(make_compressor("sparse", bits, fraction=fraction), tensor),
        reference.sparse(tensor, fraction, bits),
    )
    assert torch.equal(found != 0, expected != 0)
    assert (found - expected).norm() <= 0.005 * expected.norm()


def test_sparse_keeps_a_64th_of_every_chunk_in_at_most_11_bits_each():
    compressor, tensor = make_compressor("sparse", 2, fraction=1 / 64), heavy_tailed(100, 4096)
    assert (round_trip(compressor, tensor) != 0).sum(1).tolist() == [64] * 100
    assert 8 * len(compressor.encode(tensor)) / 6400 <= 11


@pytest.mark.parametrize("places", [range(64), range(4032, 4096), range(0, 4096, 64), range(5, 4096, 512), []], ids=str)
def test_sparse_finds_entries_that_are_bunched_or_too_few(places):
    tensor = torch.zeros(1, 4096)
    tensor[0, list(places)] = -2.0
    assert torch.equal(round_trip(make_compressor("sparse", 2, fraction=1 / 64), tensor), tensor)


@pytest.mark.parametrize("fill", [0, 255, None])
def test_any_bytes_decode_as_a_sparse_payload_without_an_index_error(fill):
    compressor, shape = make_compressor("sparse", 2, fraction=1 / 64), (5, 1000)
    payload = torch.randint(256, (compressor.payload_size(shape),), dtype=torch.uint8)
    assert (compressor.decode(payload if fill is None else payload.fill_(fill), shape) != 0).sum() <= 64 + 14


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (("linear", 1), "One bit needs the compression 'rotated' or 'sparse'"),
        (("sparse", 3), "1, 2, 4 or 8"),
        (("rotated", True), "1, 2, 4 or 8"),
        (("sparse", 2, "row", 0), "above 0"),
        (("rotated", 1, "tensor", 1.0, True), "a table for each row"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        make_compressor(*settings)
