"""Measurements of matrices, in fp64. A tensor with more dimensions is a stack of matrices, whose results add up."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor


def cosine(first: Tensor, second: Tensor) -> float:
    """Under the Frobenius inner product. 0 if either is zero.

    Args:
        first: A tensor.
        second: One of the same shape.

    Example:
        ```python
        alignment = cosine(torch.eye(3), torch.ones(3, 3))
        ```
    """
    first, second = first.double().flatten(), second.double().flatten()
    scale = float(first.norm() * second.norm())
    return float(first @ second) / scale if scale else 0.0


def top_count(top: float, rank: int) -> int:
    """How many of `rank` singular values `top` means: an int is a count, and a float up to 1 is a share."""
    if isinstance(top, float) and 0 < top <= 1:
        return max(1, round(top * rank))
    if not (1 <= top <= rank and top == int(top)):
        raise ValueError(f"top={top!r} must be a count of singular values from 1 to {rank}, or a share in (0, 1].")
    return int(top)


def mean_spectra(matrices: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean of the matrices' singular values, and the mean of the matrices. Holds one matrix at a time."""
    spectra, total = [], None
    for given in matrices:
        matrix = torch.as_tensor(given).double()
        if matrix.ndim < 2 or (total is not None and matrix.shape != total.shape):
            raise ValueError(f"Expected matrices of one shape, and got one of shape {tuple(matrix.shape)}.")
        if not matrix.isfinite().all():
            raise ValueError("A matrix holds NaN or infinity.")
        spectra.append(torch.linalg.svdvals(matrix))
        total = matrix if total is None else total + matrix
    if total is None:
        raise ValueError("There is no matrix to measure.")
    return torch.stack(spectra).mean(0), total / len(spectra)


def top_mass(spectrum: Tensor, top: float) -> float:
    return float(spectrum[..., : top_count(top, spectrum.shape[-1])].sum())


def interference_gap(matrices: Iterable[Tensor], top: float) -> float:
    """What averaging loses of the `top` largest singular values: their mean sum in the matrices, less that in the mean.

    `top` is a count, or as a float a share, such as the paper's 0.05.

    Args:
        matrices: One for each worker.
        top: How many singular values count.

    Example:
        ```python
        gap = interference_gap([torch.randn(20, 30) for _ in range(4)], 0.05)
        ```
    """
    before, mean = mean_spectra(matrices)
    return top_mass(before, top) - top_mass(torch.linalg.svdvals(mean), top)


def nuclear_norm_from_steps(pseudogradient: Tensor, steps: Iterable[Tensor], num_workers: int) -> float:
    """The right side of `|Psi|_* = sqrt(r) / K * sum(rho * |step|_F)`, over all steps of all workers.

    `rho` is a step's cosine to `U V^T`, the orthogonal factor of `Psi`, which has `r` singular values.

    Args:
        pseudogradient: `Psi`, for one matrix.
        steps: Every inner step of every worker.
        num_workers: K.

    Example:
        ```python
        steps = [torch.randn(4, 6) for _ in range(2)]
        norm = nuclear_norm_from_steps(sum(steps) / 2, steps, num_workers=2)
        ```
    """
    left, values, right = torch.linalg.svd(pseudogradient.double(), full_matrices=False)
    factor = left @ right
    total = sum(cosine(step, factor) * float(step.double().norm()) for step in steps)
    return math.sqrt(values.numel()) / num_workers * total
