"""Tensors coded together against the same tensors coded one by one."""

import math
import random

import pytest
import torch

from hf_muloco.compression import base, batched, make_compressor
from hf_muloco.compression.batched import in_groups

SETTINGS = [
    ("bf16",),
    ("topk", 4, "row", 0.1),
    ("topk", 4, "row", 1.0),
    ("sparse", 2, "row", 1 / 64),
    ("sparse", 4, "row", 0.5),
    ("rotated", 1, "tensor"),
    *((name, bits, "row", 1.0, True) for name, bits in (("rotated", 1), ("rotated", 2), ("statistical", 2))),
    *(
        (name, bits, scope)
        for name in ("linear", "statistical", "rotated")
        for bits in (2, 8)
        for scope in ("row", "tensor")
    ),
]
SHAPES = [(7, 32), (1, 32), (8, 64), (64, 8), (5, 17), (3, 4, 32), (9,), (), (2, 300), (0, 32)]
#: Of one chunk of `sparse`, of two, and of one and a part.
CHUNKED = [(64, 64), (128, 64), (65, 64)]
WORKERS = 5


def drawn(seed, shapes):
    """For each worker, tensors of which many share a width or a size, with ties, zeros and far-apart scales."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    shapes = chance.choices(shapes, k=24)

    def one(shape):
        values = torch.randn(shape, generator=generator)
        return chance.choice([values, values.round(), values * 0, values * 1e-6, values * 1e6])

    return [[one(shape) for shape in shapes] for _ in range(WORKERS)]


def same(found, wanted):
    return len(found) == len(wanted) and all(map(torch.equal, found, wanted))


@pytest.mark.parametrize("limit", [700, 2**18])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_stacked_tensors_are_coded_as_each_would_be_alone(settings, limit, monkeypatch):
    monkeypatch.setattr(base, "CPU_CHUNK", limit - limit % 8)
    coder, workers = make_compressor(*settings), drawn(limit, SHAPES + CHUNKED * (settings[0] == "sparse"))
    tensors, sources = workers[0], [[coder.encode(tensor) for tensor in each] for each in workers]
    assert max(map(len, batched._groups(coder, tensors))) > 1

    payloads = [torch.full_like(payload, 7) for payload in sources[0]]
    batched.encode_all(coder, payloads, tensors, [coder.fit(tensor) for tensor in tensors])
    assert same(payloads, sources[0])

    for add in (None, -1.0):
        found, wanted = ([tensor.clone() for tensor in workers[1]] for _ in range(2))
        batched.decode_all(coder, found, payloads, add)
        for target, payload in zip(wanted, payloads, strict=True):
            coder.decode_into(target, payload, add)
        assert same(found, wanted)

    quick = [torch.full_like(tensor, math.nan) for tensor in found]
    batched.decode_all_means(coder, quick, sources, quick=True)
    batched.decode_all_means(coder, found, sources)
    assert all((each - mean).norm() <= 1e-5 * mean.norm() for each, mean in zip(quick, found, strict=True))
    for mean, *pieces in zip(found, *sources, strict=True):
        plain = sum(coder.decode(piece, mean.shape) for piece in pieces) / WORKERS
        # `rotated` may scale and add in one rounding.
        assert (mean - plain).norm() <= (1e-6 if settings[0] == "rotated" else 0) * plain.norm()

    batched.merge_all(coder, payloads, sources, found)
    for payload, scratch, *pieces in zip(payloads, wanted, *sources, strict=True):
        alone = torch.empty_like(payload)
        coder.merge_into(alone, pieces, scratch)
        assert torch.equal(payload, alone)


@pytest.mark.parametrize("seed", range(20))
def test_groups_hold_every_item_once_and_keep_to_their_kind_and_limit(seed):
    chance = random.Random(seed)
    sizes, kinds = chance.choices(range(14), k=40), chance.choices("abc", k=40)
    groups = in_groups(sizes, kinds, 10)
    assert sorted(place for group in groups for place in group) == list(range(40))
    assert len(groups) < 40
    for group in groups:
        assert len({kinds[place] for place in group}) == 1
        assert len(group) == 1 or sum(sizes[place] for place in group) <= 10
