"""Matrix products that are known to be symmetric, for about half the work: one triangle is computed, and mirrored."""

import functools
import logging
from collections.abc import Callable

import torch
from torch import Tensor

from hf_muloco.devices import multiplies_bf16

logger = logging.getLogger(__name__)
Product = Callable[[Tensor, Tensor, float, float, float], Tensor]
# Rows and columns of a block. Smaller blocks skip more of the work but multiply less efficiently.
BLOCK = 128
# With fewer rows, too few blocks are skipped to pay.
MIN_ROWS = 3 * BLOCK
# Relative. Wide enough for bf16, and far below what a misplaced block would give.
TOLERANCE = 0.02


def symmetric_product(left: Tensor, right: Tensor, alpha: float = 1.0, beta: float = 0.0, shift: float = 0.0) -> Tensor:
    """`alpha left @ right + beta left + shift I`, for batches of matrices where that is symmetric."""
    product: Product = _whole
    if left.shape[1] >= MIN_ROWS:
        product = _by_blocks if left.is_cpu else gpu_kernel(left.device, left.dtype) or _whole
    return product(left, right, alpha, beta, shift)


def _whole(left: Tensor, right: Tensor, alpha: float, beta: float, shift: float) -> Tensor:
    return _shifted(_block(left, right, slice(None), slice(None), alpha, beta), shift)


def _by_blocks(left: Tensor, right: Tensor, alpha: float, beta: float, shift: float) -> Tensor:
    size = left.shape[1]
    product = left.new_empty(left.shape[0], size, size)
    for start in range(0, size, BLOCK):
        stop = start + BLOCK
        lower = _block(left, right, slice(start, None), slice(start, stop), alpha, beta)
        product[:, start:, start:stop] = lower
        product[:, start:stop, stop:] = lower[:, BLOCK:].mT
    return _shifted(product, shift)


def _block(left: Tensor, right: Tensor, rows: slice, columns: slice, alpha: float, beta: float) -> Tensor:
    if (alpha, beta) == (1, 0):
        return torch.bmm(left[:, rows], right[:, :, columns])
    return torch.baddbmm(left[:, rows, columns], left[:, rows], right[:, :, columns], beta=beta, alpha=alpha)


def _shifted(matrices: Tensor, shift: float) -> Tensor:
    if shift:
        matrices.diagonal(dim1=1, dim2=2).add_(shift)
    return matrices


@functools.cache
def gpu_kernel(device: torch.device, dtype: torch.dtype) -> Product | None:
    """Our Triton kernel, once it has agreed with PyTorch on this GPU. A wrong one would spoil a run in silence."""
    # Triton supports the GPUs that have bf16, which is from Ampere on.
    if device.type != "cuda" or dtype.itemsize != 2 or not multiplies_bf16(device):
        return None
    factor = torch.randn(2, MIN_ROWS + 16, 64, generator=torch.Generator().manual_seed(0), device="cpu") / 8
    square = (factor @ factor.mT).to(device, dtype)
    try:
        from hf_muloco.optim.symmetric_triton import lower_triangle_product

        found = lower_triangle_product(square, square.mT, 0.5, -2.0, 3.0).float()
        expected = _whole(square.float(), square.float(), 0.5, -2.0, 3.0)
        if (found - expected).norm() <= TOLERANCE * expected.norm():
            return lower_triangle_product
        reason = "its results differ from PyTorch's"
    except Exception as error:
        # Triton may be missing, as on Windows, or lack the C compiler that it needs.
        reason = repr(error)
    logger.warning("Muon's kernel for symmetric products is not used: %s. PyTorch's products are.", reason)
    return None
