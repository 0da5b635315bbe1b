"""Products of a matrix with a row for each token of the vocabulary and a small one."""

import functools
import math

import torch
from torch import Tensor
from torch.nn import functional

# Rows convolved at once, so that each result is added or copied while it is still in the cache.
TILE_ROWS = 4096
# PyTorch gives a 1x1 convolution on one thread to oneDNN only if it has this many images.
IMAGES = 16


@functools.cache
def convolution_is_faster() -> bool:
    """On AMD CPUs with AVX-512, oneDNN's convolutions outrun the MKL products that `torch.mm` calls."""
    name = torch.cpu.get_capabilities().get("cpu_name", "") if hasattr(torch.cpu, "get_capabilities") else ""
    libraries = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()
    return libraries and "AMD" in name and torch.backends.cpu.get_cpu_capability() == "AVX512"


def multiply_into(out: Tensor, tall: Tensor, small: Tensor, add: bool = False) -> None:
    """Set `out` to `tall @ small`, or add that to it."""
    if tall.is_cpu and tall.dtype == torch.float32 and len(tall) > 4 * TILE_ROWS and convolution_is_faster():
        _convolve_into(out, tall, small, add)
    elif add:
        out.addmm_(tall, small)
    else:
        torch.mm(tall, small, out=out)


def _convolve_into(out: Tensor, tall: Tensor, small: Tensor, add: bool) -> None:
    kernel = small.T.contiguous()[:, :, None, None]
    for rows, part in zip(tall.split(TILE_ROWS), out.split(TILE_ROWS), strict=True):
        # Each row is a pixel, in channels-last order.
        images = rows.reshape(math.gcd(len(rows), IMAGES), -1, 1, len(small)).permute(0, 3, 1, 2)
        product = functional.conv2d(images, kernel).permute(0, 2, 3, 1).reshape(part.shape)
        (part.add_ if add else part.copy_)(product)
