"""The outer step's two passes over the weights as Numba loops, where PyTorch takes eight operators."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from numpy.typing import NDArray

from hf_muloco.optim.outer import nesterov_update

Floats = NDArray[np.float32]
# An input may be an output too. A loop is vectorised only if its arrays lie apart, so such tiles go through a buffer.
TILE = 1024


def _build_multiply_add(context: object, first: Any, second: object, third: object) -> object:
    return first(first, first, first), lambda context, builder, signature, values: builder.fma(*values)


#: `first * second + third`, rounded once.
_multiply_add: Callable[..., np.float32] = intrinsic(_build_multiply_add)


@numba.njit(cache=True, fastmath={"reassoc", "contract"})
def _move(source: Floats, target: Floats) -> np.float32:
    """Copy the start of `source` to `target`, and return its squared norm."""
    square = np.float32(0)
    for place in range(len(target)):
        target[place] = source[place]
        square += source[place] * source[place]
    return square


@numba.njit(cache=True, nogil=True)
def subtract(first: Floats, second: Floats, out: Floats) -> float:
    """Returns the squared norm of the difference."""
    buffer, square = np.empty(TILE, np.float32), 0.0
    for start in range(0, len(out), TILE):
        left, right = first[start : start + TILE], second[start : start + TILE]
        for place in range(len(left)):
            buffer[place] = left[place] - right[place]
        square += float(_move(buffer, out[start : start + TILE]))
    return square


@numba.njit(cache=True, nogil=True)
def nesterov(
    pseudogradient: Floats, weights: Floats, velocity: Floats, lr: float, momentum: float, unfused: bool
) -> float:
    """`nesterov_update`, with the new weights written over the pseudogradient. Returns that one's squared norm."""
    buffer, square = np.empty(TILE, np.float32), 0.0
    rate, decay = np.float32(lr), np.float32(momentum)
    for start in range(0, len(weights), TILE):
        own, moving = weights[start : start + TILE], velocity[start : start + TILE]
        moved_to = pseudogradient[start : start + TILE]
        square += float(_move(moved_to, buffer[: len(own)]))
        for place in range(len(own)):
            mean = buffer[place]
            if unfused:
                moved = moving[place] * decay + mean * rate
                new = own[place] - moved * decay - mean * rate
            else:
                moved = _multiply_add(mean, rate, moving[place] * decay)
                new = _multiply_add(mean, -rate, _multiply_add(moved, -decay, own[place]))
            moving[place] = moved
            moved_to[place] = new
    return square


def _require_pytorchs_bits() -> None:
    """Workers with Numba and without must agree, and whether PyTorch fuses a product and a sum depends on its build."""
    for unfused in (False, True):
        plain = torch.randn(
            3, 2 * TILE + 37, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu"
        )
        weights, velocity, mean = plain.numpy().copy()
        nesterov_update(plain[0], plain[1], plain[2], 0.9, 0.7, unfused)
        nesterov(mean, weights, velocity, 0.9, 0.7, unfused)
        if not np.array_equal(np.stack([mean, velocity]), plain[:2].numpy()):
            raise ImportError("its outer step rounds otherwise than PyTorch's on this CPU")


_require_pytorchs_bits()
