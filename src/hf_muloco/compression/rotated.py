"""Rotate blocks until their entries look Gaussian, then quantise with the levels that are best for a Gaussian."""

import functools
import hashlib
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hf_muloco.compression.packing import unpack
from hf_muloco.compression.quantizers import Quantizer, from_table, magnitude, to_codes, to_table

# A block of 256 entries is rotated as a 16 x 16 square, from both sides.
SIDE = 16
BLOCK = SIDE * SIDE
SEED = b"hf-muloco rotation"
# Levels are whole multiples of 1 / UNIT, so that undoing the rotation sums small integers, which fp32 does exactly in
# any order. Workers then decode the same bits whatever their thread counts.
UNIT = 4096
# A rotated entry finds its level in a look-up table with CELLS cells, CELLS_PER_UNIT to a standard deviation.
CELLS, CELLS_PER_UNIT = 8192, 768


def lloyd_max_levels(bits: int) -> Tensor:
    """The `2**bits` levels that minimise the squared error on a standard Gaussian."""
    count = 2**bits
    # The optimum for many levels, where the iteration is slow to move.
    levels = math.sqrt(3) * torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    far = levels.new_tensor([40.0])
    for _ in range(400):
        edges = torch.cat([-far, (levels[1:] + levels[:-1]) / 2, far])
        density = torch.exp(-(edges**2) / 2) / math.sqrt(2 * math.pi)
        levels = -density.diff() / torch.special.ndtr(edges).diff()
    return levels


@functools.cache
def _constants(bits: int, device: torch.device) -> tuple[Tensor, ...]:
    """The Hadamard matrix, the seeded signs, the levels in UNITs, and the code of each look-up cell."""
    hadamard = functools.reduce(torch.kron, [torch.tensor([[1.0, 1.0], [1.0, -1.0]])] * (SIDE.bit_length() - 1))
    # From a hash, because a random generator's stream may change between releases.
    signs = unpack(torch.tensor(list(hashlib.sha256(SEED).digest()), dtype=torch.uint8), 1, BLOCK) * 2.0 - 1.0
    levels = (lloyd_max_levels(bits) * UNIT).round().float()
    centres = (torch.arange(CELLS) + 0.5 - CELLS / 2) * (UNIT / CELLS_PER_UNIT)
    codes = torch.bucketize(centres, (levels[1:] + levels[:-1]) / 2, out_int32=True)
    return tuple(tensor.to(device) for tensor in (hadamard, signs, levels, codes))


def _transform(blocks: Tensor, hadamard: Tensor) -> Tensor:
    """Multiply each block by a symmetric 256-point Hadamard matrix. Twice gives 256 times the input."""
    turned = (blocks.view(-1, SIDE) @ hadamard).view(-1, SIDE, SIDE)
    return (hadamard.expand_as(turned) @ turned).view(-1, BLOCK)


class Rotated(Quantizer):
    """Blocks of 256 neighbouring entries take the place of rows. A table is a block's root mean square, in bf16."""

    table_size = 2

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        return -(-rows * columns // BLOCK), BLOCK

    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        scale = magnitude(torch.cat([magnitude(chunk) for chunk in chunks], dim=1))
        norms = torch.cat([torch.linalg.vector_norm(chunk / scale, dim=1, keepdim=True) for chunk in chunks], dim=1)
        length = sum(chunk.shape[1] for chunk in chunks)
        return to_table((torch.linalg.vector_norm(norms, dim=1, keepdim=True) / length**0.5 * scale).bfloat16())

    def _quantize(self, rows: Tensor, tables: Tensor | None) -> tuple[Tensor, Tensor]:
        hadamard, signs, _, codes = _constants(self.bits, rows.device)
        tables = self._fit([rows]) if tables is None else tables
        scaled = (rows / from_table(tables, 0, 1, torch.bfloat16).float()).mul_(signs * (CELLS_PER_UNIT / SIDE))
        cells = to_codes(_transform(scaled, hadamard).add_(CELLS / 2), CELLS)
        return tables, codes.index_select(0, cells.view(-1))

    def _dequantize(self, codes: Tensor, tables: Tensor) -> Tensor:
        hadamard, signs, levels, _ = _constants(self.bits, codes.device)
        blocks = _transform(levels.index_select(0, codes.view(-1).int()), hadamard)
        return blocks.mul_(signs / (UNIT * SIDE)).mul_(from_table(tables, 0, 1, torch.bfloat16).float())
