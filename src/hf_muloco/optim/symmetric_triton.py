# ruff: noqa: ANN001, ANN202
# mypy: allow-untyped-defs
"""The GPU kernel of `newton_schulz.py`'s symmetric products.

Triton reads a kernel's annotations itself, so only its constants have any.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

# Fixed, and not found by timing, so that a run repeats its bits. The stages take 96 kB of shared memory.
TILE = {"BLOCK": 128, "DEPTH": 64, "num_warps": 4, "num_stages": 3}


@triton.jit
def _lower_triangle_product(
    left,
    right,
    out,
    size,
    depth,
    left_batch,
    left_row,
    left_column,
    right_batch,
    right_row,
    right_column,
    alpha,
    beta,
    shift,
    ADDS_LEFT: tl.constexpr,
    BLOCK: tl.constexpr,
    DEPTH: tl.constexpr,
):
    # The blocks of the lower triangle are numbered row by row, so row r begins with number r (r + 1) / 2.
    number, matrix = tl.program_id(0), tl.program_id(1).to(tl.int64)
    block_row = ((tl.sqrt(8.0 * number + 2.0) - 1.0) / 2.0).to(tl.int32)
    block_column = number - block_row * (block_row + 1) // 2
    rows = (block_row * BLOCK + tl.arange(0, BLOCK))[:, None]
    columns = (block_column * BLOCK + tl.arange(0, BLOCK))[None, :]
    inner = tl.arange(0, DEPTH)
    left += matrix * left_batch
    lefts = left + rows * left_row + inner[None, :] * left_column
    rights = right + matrix * right_batch + inner[:, None] * right_row + columns * right_column
    total = tl.zeros((BLOCK, BLOCK), tl.float32)
    for start in range(0, depth, DEPTH):
        remains = inner < depth - start
        left_block = tl.load(lefts, mask=(rows < size) & remains[None, :], other=0.0)
        right_block = tl.load(rights, mask=remains[:, None] & (columns < size), other=0.0)
        total = tl.dot(left_block, right_block, total)
        lefts += DEPTH * left_column
        rights += DEPTH * right_row
    inside = (rows < size) & (columns < size)
    total *= alpha
    if ADDS_LEFT:
        total += beta * tl.load(left + rows * left_row + columns * left_column, mask=inside).to(tl.float32)
    result = tl.where(rows == columns, total + shift, total).to(out.dtype.element_ty)
    out += matrix * size * size
    tl.store(out + rows * size + columns, result, mask=inside)
    if block_row != block_column:
        tl.store(out + columns * size + rows, result, mask=inside)


def lower_triangle_product(left: Tensor, right: Tensor, alpha: float, beta: float, shift: float) -> Tensor:
    """`symmetric_product` of 16-bit matrices, summed in fp32 and rounded once."""
    batch, size, depth = left.shape
    out, blocks = left.new_empty(batch, size, size), triton.cdiv(size, TILE["BLOCK"])
    with torch.cuda.device_of(left):
        launch = _lower_triangle_product[blocks * (blocks + 1) // 2, batch]
        launch(left, right, out, size, depth, *left.stride(), *right.stride(), alpha, beta, shift, beta != 0, **TILE)
    return out
