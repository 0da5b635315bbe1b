"""Exact stand-ins for CUDA's attention kernels, which check their arguments as the real ones need them."""

import contextlib
from itertools import pairwise
from unittest import mock

import torch
from transformers import modeling_flash_attention_utils as flash_utils


def causal(query, key, value, scale):
    """One sequence, as (tokens, heads, size)."""
    key, value = (each.repeat_interleave(query.shape[1] // key.shape[1], 1) for each in (key, value))
    scores = torch.einsum("qhd,khd->hqk", query, key) * (scale or query.shape[-1] ** -0.5)
    hidden = torch.ones(len(query), len(key), dtype=torch.bool).triu(1)
    return torch.einsum("hqk,khd->qhd", scores.masked_fill(hidden, -torch.inf).softmax(-1), value)


def varlen(query, key, value, offsets, longest, scale):
    assert offsets.dtype == torch.int32 and query.ndim == 3 and (offsets[0], offsets[-1]) == (0, len(query))
    assert offsets.diff().min() >= 0 and offsets.diff().max() <= longest
    return torch.cat([causal(query[a:b], key[a:b], value[a:b], scale) for a, b in pairwise(offsets.tolist())])


@contextlib.contextmanager
def flash_attention():
    """Transformers' own flash path runs, down to the two kernels."""

    def whole_rows(query, key, value, softmax_scale, max_seqlen_q):
        return torch.stack([causal(*row, softmax_scale) for row in zip(query, key, value, strict=True)])

    def documents(query, key, value, cu_seqlens_q, cu_seqlens_k, softmax_scale, max_seqlen_q):
        assert torch.equal(cu_seqlens_q, cu_seqlens_k)
        return varlen(query, key, value, cu_seqlens_q, max_seqlen_q, softmax_scale)

    def arguments(softmax_scale=None, max_seqlen_q=None, **_):
        return {"softmax_scale": softmax_scale, "max_seqlen_q": max_seqlen_q}

    kernels = (whole_rows, documents, None, None, None), (arguments, None)
    with mock.patch.object(flash_utils, "lazy_import_flash_attention", return_value=kernels):
        yield
