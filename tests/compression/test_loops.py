"""Numba's loops against PyTorch's passes, which are the released ones."""

import math

import pytest
import torch

from hf_muloco import DiLoCo, DiLoCoConfig, devices
from hf_muloco.compression import make_compressor


def both_ways(monkeypatch, job):
    results = []
    for least in (math.inf, 0):
        monkeypatch.setattr(devices, "LOOPS_FROM", least)
        results.append(job())
    assert devices._load("compression.rotated_loops") and devices._load("optim.outer_loops")
    return results


def matrices():
    """Rows from very small to very large, zeros, and an end that does not fill a block."""
    values = torch.randn(3, 41, 300) * torch.logspace(-30, 30, 41)[:, None]
    values[:, 7:9] = 0
    return values


def close_by_rows(found, expected, tolerance):
    return ((found - expected).double().norm(dim=1) <= tolerance * expected.double().norm(dim=1)).all()


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_they_decode_the_same_bits_and_code_and_average_alike(monkeypatch, bits, rescale):
    compressor, values = make_compressor("rotated", bits, rescale=rescale), matrices()
    shape, payloads = values.shape[1:], [compressor.encode(each) for each in values]

    def decoded():
        added, mean = values[1].clone(), torch.empty(shape)
        compressor.decode_into(added, payloads[0], add=-0.5)
        compressor.quick_mean_into(mean, payloads)
        return compressor.decode(payloads[0], shape), added, mean

    def coded():
        merged = torch.empty_like(payloads[0])
        compressor.merge_into(merged, payloads, torch.empty(shape))
        return compressor.encode(values[0]), merged

    plain, fast = both_ways(monkeypatch, decoded)
    assert torch.equal(plain[0].view(torch.int32), fast[0].view(torch.int32))
    assert all(close_by_rows(a, b, 1e-3) for a, b in zip(fast[1:], plain[1:], strict=True))
    for expected, found in zip(*both_ways(monkeypatch, coded), strict=True):
        same = compressor.decode(found, shape) == compressor.decode(expected, shape)
        assert same.float().mean() > 0.9


def test_a_shared_scale_decodes_the_same_and_a_broken_value_stays_in_its_block(monkeypatch):
    whole, values = make_compressor("rotated", scope="tensor"), torch.randn(4, 256)
    payload = whole.encode(values)
    assert torch.equal(*both_ways(monkeypatch, lambda: whole.decode(payload, values.shape)))
    values[1, 3], values[2, 5], by_block = math.nan, math.inf, make_compressor("rotated")
    for found in both_ways(monkeypatch, lambda: by_block.decode(by_block.encode(values), values.shape)):
        assert found.isfinite().all(1).tolist() == [True, False, False, True]


@pytest.mark.parametrize("settings", [{}, {"sync_delay": 1}, {"run_store": True, "max_steps": 6}])
def test_outer_steps_end_on_the_same_bits(monkeypatch, tmp_path, settings):
    def train():
        torch.manual_seed(0)
        net = torch.nn.Sequential(torch.nn.Linear(70, 31), torch.nn.Linear(31, 3))
        store = {"run_store": str(tmp_path / str(devices.LOOPS_FROM))} if "run_store" in settings else {}
        optimizer = torch.optim.SGD(net.parameters(), 0.1)
        with DiLoCo(net, optimizer, DiLoCoConfig(sync_interval=2, **settings | store)) as diloco:
            for _ in range(6):
                net(torch.randn(4, 70)).square().mean().backward()
                optimizer.step()
                optimizer.zero_grad()
                diloco.step()
        return net.state_dict(), diloco.outer.velocity, diloco.outer.squared_norms

    plain, fast = both_ways(monkeypatch, train)
    torch.testing.assert_close(fast[:2], plain[:2], rtol=0, atol=0)
    torch.testing.assert_close(fast[2], plain[2])
