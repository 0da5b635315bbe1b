"""Approximate orthogonalisation of matrices by Newton-Schulz iteration."""

import functools
import logging
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hf_muloco.devices import multiplies_bf16

logger = logging.getLogger(__name__)


# Matrix products that are known to be symmetric, for about half the work: one triangle is computed, and mirrored.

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


Triple = tuple[float, float, float]
Coefficients = str | Sequence[Sequence[float]]

NORM_EPSILON = 1e-7
# Amsel et al., "The Polar Express" (arXiv 2505.16932), with their safety margin against rounding.
_POLAR_EXPRESS = (
    (8.28721201814563, -23.595886519098837, 17.300387312530933),
    (4.107059111542203, -2.9478499167379106, 0.5448431082926601),
    (3.9486908534822946, -2.908902115962949, 0.5518191394370137),
    (3.3184196573706015, -2.488488024314874, 0.51004894012372),
    (2.300652019954817, -1.6689039845747493, 0.4188073119525673),
)
_POLAR_MARGIN = 1.01
COEFFICIENTS: dict[str, tuple[Triple, ...]] = {
    "quintic": ((3.4445, -4.7750, 2.0315),) * 5,
    "scheduled": (
        (4.0848, -6.8946, 2.9270),
        (3.9505, -6.3029, 2.6377),
        (3.7418, -5.5913, 2.3037),
        (2.8769, -3.1427, 1.2046),
        (2.8366, -3.0525, 1.2012),
    ),
    "polar_express": tuple(
        (a / _POLAR_MARGIN, b / _POLAR_MARGIN**3, c / _POLAR_MARGIN**5) for a, b, c in _POLAR_EXPRESS
    ),
}

# The Gram form pays from this ratio of columns to rows.
GRAM_MIN_ASPECT = 1.4
# Rounding leaves small negative eigenvalues in the Gram matrix, and each step multiplies them by a^2. The Gram matrix
# is rebuilt before they have grown by more than this.
GRAM_MAX_GROWTH = 5e3
# In fp16, three steps on one Gram matrix can blow up on real gradients. Two are more accurate than plain steps in bf16.
GRAM_FP16_STEPS = 2


def resolve_coefficients(coefficients: Coefficients) -> tuple[Triple, ...]:
    """Return one `(a, b, c)` per iteration, from a name or from a list of triples."""
    advice = f"Use one of {', '.join(COEFFICIENTS)}, or a list of (a, b, c) triples of finite numbers."
    if isinstance(coefficients, str):
        if coefficients not in COEFFICIENTS:
            raise ValueError(f"Unknown Newton-Schulz coefficients {coefficients!r}. {advice}")
        return COEFFICIENTS[coefficients]
    try:
        triples = tuple((float(a), float(b), float(c)) for a, b, c in coefficients)
    except (TypeError, ValueError):
        triples = ()
    if not triples or not all(math.isfinite(value) for triple in triples for value in triple):
        raise ValueError(f"{coefficients!r} are not Newton-Schulz coefficients. {advice}")
    return triples


def iteration_dtype(device: torch.device) -> torch.dtype:
    """What Newton-Schulz computes in unless it is told: bf16 on a GPU that has it."""
    return torch.bfloat16 if device.type != "cpu" and multiplies_bf16(device) else torch.float32


def orthogonalize(matrices: Tensor, coefficients: Coefficients = "quintic", dtype: torch.dtype | None = None) -> Tensor:
    """Push the singular values of each matrix in `matrices` (..., rows, columns) towards 1.

    The result has the same shape, and `dtype`, which defaults to the fastest safe one for the device.

    Args:
        matrices: One matrix, or a stack.
        coefficients: `quintic`, `scheduled`, `polar_express`, or an (a, b, c) for each step.
        dtype: What to compute in.

    Example:
        ```python
        values = torch.linalg.svdvals(orthogonalize(torch.randn(8, 16)))
        ```
    """
    steps = resolve_coefficients(coefficients)
    dtype = dtype or iteration_dtype(matrices.device)
    if matrices.numel() == 0:
        return matrices.to(dtype)
    given = matrices.reshape(-1, *matrices.shape[-2:]).to(torch.promote_types(dtype, torch.float32))
    norms = torch.linalg.matrix_norm(given, keepdim=True) + NORM_EPSILON
    x = torch.div(given, norms, out=torch.empty_like(given, dtype=dtype))
    tall = x.shape[1] > x.shape[2]
    x = x.mT if tall else x
    # With bf16's 8 bits the Gram form loses the small singular values, which are the ones that Muon exists to lift.
    gram = dtype != torch.bfloat16 and x.shape[2] >= GRAM_MIN_ASPECT * x.shape[1]
    for run in _gram_runs(steps, dtype) if gram else [[step] for step in steps]:
        factor = _left_factor(symmetric_product(x, x.mT), run)
        # Keep the input's memory layout, so that adding the result to the weights is a contiguous pass.
        x = (x.mT @ factor.mT).mT if tall else factor @ x
    return (x.mT if tall else x).reshape(matrices.shape)


def _gram_runs(steps: Sequence[Triple], dtype: torch.dtype) -> list[list[Triple]]:
    """The steps, in runs that each work on one Gram matrix."""
    if dtype == torch.float16:
        return [list(steps[start : start + GRAM_FP16_STEPS]) for start in range(0, len(steps), GRAM_FP16_STEPS)]
    runs: list[list[Triple]] = []
    growth = math.inf
    for step in steps:
        growth *= max(step[0] ** 2, 1.0)
        if growth > GRAM_MAX_GROWTH:
            runs.append([])
            growth = max(step[0] ** 2, 1.0)
        runs[-1].append(step)
    return runs


def _left_factor(gram: Tensor, steps: Sequence[Triple]) -> Tensor:
    """The matrix `Q` for which `Q X` is `X` after `steps`, from `gram = X X^T` alone.

    One step is `X <- Z X` with `Z = a I + b G + c G^2`, and so `G <- Z G Z`. All these matrices are polynomials in
    `G`: they commute, and their products are symmetric.
    """
    factor = gram
    for index, (a, b, c) in enumerate(steps):
        # Each right factor is symmetric, and a GPU multiplies fastest by its transpose.
        z = symmetric_product(gram, gram.mT, alpha=c, beta=b, shift=a)
        factor = z if index == 0 else symmetric_product(z, factor.mT)
        if index + 1 < len(steps):
            gram = symmetric_product(symmetric_product(z, gram.mT), z.mT)
    return factor
