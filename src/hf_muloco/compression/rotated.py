"""Rotate blocks until their entries look Gaussian, then quantise with the levels that are best for a Gaussian."""

import functools
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hf_muloco.compression.base import matrix_shape, pack, reinterpret, unpack
from hf_muloco.compression.quantizers import TINY, Quantizer, from_table, gain, magnitude, tiles, to_codes, to_table
from hf_muloco.devices import as_arrays, loops_for

# A block of 256 entries is rotated as a 16 x 16 square, from both sides.
SIDE = 16
BLOCK = SIDE * SIDE
SEED = b"hf-muloco rotation"
# Levels are whole multiples of 1 / UNIT, so that undoing the rotation sums small integers, which fp32 does exactly in
# any order. Workers then decode the same bits whatever their thread counts.
UNIT = 4096
# A rotated entry finds its level in a look-up table with CELLS cells, CELLS_PER_UNIT to a standard deviation.
CELLS, CELLS_PER_UNIT = 8192, 768
SCRATCH = (torch.float32, torch.float32, torch.int32)
LOOPS = "compression.rotated_loops"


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


class _Constants(NamedTuple):
    hadamard: Tensor
    #: The seeded signs, times what takes a block to look-up cells, and times what brings it back from UNITs.
    signs_in: Tensor
    signs_out: Tensor
    #: The code of each look-up cell.
    codes: Tensor
    #: The level of each look-up cell, in cells.
    cell_levels: Tensor
    #: In UNITs. Below 8 bits an entry is the levels of two neighbouring codes as one int64, which halves the look-ups.
    #: At one bit it is a row with the levels of a whole byte.
    levels: Tensor
    #: In UNITs, the levels of each byte, end to end.
    byte_levels: Tensor


@functools.cache
def _constants(bits: int, device: torch.device) -> _Constants:
    hadamard = functools.reduce(torch.kron, [torch.tensor([[1.0, 1.0], [1.0, -1.0]])] * (SIDE.bit_length() - 1))
    # From a hash, because a random generator's stream may change between releases.
    signs = unpack(torch.tensor(list(hashlib.sha256(SEED).digest()), dtype=torch.uint8), 1, BLOCK) * 2.0 - 1.0
    levels = (lloyd_max_levels(bits) * UNIT).round().float()
    centres = (torch.arange(CELLS) + 0.5 - CELLS / 2) * (UNIT / CELLS_PER_UNIT)
    codes = torch.bucketize(centres, (levels[1:] + levels[:-1]) / 2).to(torch.uint8)
    cell_levels = levels[codes.long()] * (CELLS_PER_UNIT / UNIT)
    byte_levels = levels[unpack(torch.arange(256).to(torch.uint8), bits, 8 // bits * 256).long()]
    if bits == 1:
        levels = byte_levels.view(256, 8)
    elif bits < 8:
        levels = reinterpret(torch.cartesian_prod(levels, levels).flip(1), torch.int64)
    tensors = (
        hadamard,
        signs * (CELLS_PER_UNIT / SIDE),
        signs / (UNIT * SIDE),
        codes,
        cell_levels,
        levels,
        byte_levels,
    )
    return _Constants(*(tensor.to(device) for tensor in tensors))


def _rounds_products(device: torch.device) -> bool:
    """Whether fp32 matrix products may round their factors, as with TF32, which `torch_compile=True` turns on."""
    switches = (torch.backends.cuda.matmul.fp32_precision, torch.backends.mkldnn.matmul.fp32_precision)  # type: ignore[attr-defined]
    # Apple's GPUs have neither such products nor float64.
    return device.type != "mps" and any(switch not in ("none", "ieee") for switch in switches)


def _transform(blocks: Tensor, hadamard: Tensor, scratch: Tensor) -> Tensor:
    """Multiply each block, in place, by a symmetric 256-point Hadamard matrix. Twice gives 256 times the input."""
    if _rounds_products(blocks.device):
        # Workers must decode the same bits. The switch is the whole process's, and training may be using it right now.
        squares, hadamard = blocks.view(-1, SIDE, SIDE), hadamard.double()
        turned = torch.mm(blocks.view(-1, SIDE).double(), hadamard).view_as(squares)
        squares.copy_(torch.bmm(hadamard.expand_as(turned), turned))
        return blocks
    turned = torch.mm(blocks.view(-1, SIDE), hadamard, out=scratch.view(-1, SIDE)).view(-1, SIDE, SIDE)
    torch.bmm(hadamard.expand_as(turned), turned, out=blocks.view_as(turned))
    return blocks


def _scales(tables: Tensor) -> Tensor:
    return from_table(tables, 0, 1, torch.bfloat16).float()


class Rotated(Quantizer):
    """Blocks of 256 neighbouring entries take the place of rows. A table is a block's root mean square, in bf16."""

    table_size = 2
    allowed_bits = (1, 2, 4, 8)

    def merge_into(self, payload: Tensor, payloads: Sequence[Tensor], scratch: Tensor) -> None:
        """All workers rotate a block alike, so its mean is taken and quantised without rotating back and forth."""
        if not self._has_block_scales(scratch):
            super().merge_into(payload, payloads, scratch)
            return
        grid, unit = self._grid(*matrix_shape(scratch.shape)), UNIT * len(payloads)
        constants = _constants(self.bits, payload.device)
        for (_, count, tables, packed), (largest, *sources) in zip(
            self._chunks(payload, *grid), self._sources(payloads, grid), strict=True
        ):
            merged = torch.empty_like(largest, dtype=torch.bfloat16)
            if loops := loops_for(LOOPS, scratch):
                shares, scales = sources[0], largest.new_empty(count)
                summed = (torch.stack(sources[1:]), shares, largest[:, 0].double() / unit, constants.byte_levels)
                cells = (float(CELLS_PER_UNIT), constants.codes, constants.cell_levels, self.rescale)
                loops.merge(*as_arrays(*summed, *cells, packed.view(count, -1), scales))
                merged.copy_(scales[:, None])
            else:
                codes = payload.new_empty(count, BLOCK)
                self._merge(codes, merged, largest, sources, unit)
                packed.copy_(pack(codes, self.bits))
            tables.copy_(to_table(merged))

    def _merge(self, codes: Tensor, scales: Tensor, largest: Tensor, sources: Sequence[Tensor], unit: int) -> None:
        for out, scale, top, *parts, total, floats, ints in tiles(codes, scales, largest, *sources, scratch=SCRATCH):
            self._sum(parts, total, floats, ints)
            scale.copy_(torch.linalg.vector_norm(total, dim=1, keepdim=True).div_(SIDE * unit).mul_(top))
            self._nearest(total.mul_(top / scale * (CELLS_PER_UNIT / unit)), out, scale, floats, ints)

    def quick_mean_into(self, target: Tensor, payloads: Sequence[Tensor]) -> None:
        """The blocks are averaged first, and rotated back once."""
        if not self._has_block_scales(target):
            super().quick_mean_into(target, payloads)
            return
        grid, constants = self._grid(*matrix_shape(target.shape)), _constants(self.bits, target.device)
        padded = math.prod(grid) > target.numel()
        blocks, start = target.new_empty(grid) if padded else target.view(grid), 0
        for largest, *sources in self._sources(payloads, grid):
            rows, start = blocks[start : start + len(largest)], start + len(largest)
            if loops := loops_for(LOOPS, rows):
                summed = (torch.stack(sources[1:]), sources[0], largest[:, 0], constants.byte_levels)
                loops.decode(*as_arrays(*summed, constants.signs_out / len(payloads), math.nan, rows))
                continue
            for tile, top, *parts, total, floats, ints in tiles(rows, largest, *sources, scratch=SCRATCH):
                _transform(self._sum(parts, total, floats, ints), constants.hadamard, floats)
                torch.mul(total.mul_(constants.signs_out / len(payloads)), top, out=tile)
        if padded:
            target.view(-1).copy_(blocks.view(-1)[: target.numel()])

    def _has_block_scales(self, tensor: Tensor) -> bool:
        return self.scope == "row" and tensor.ndim >= 2 and tensor.numel() > 0

    def _sources(self, payloads: Sequence[Tensor], grid: tuple[int, int]) -> Iterator[list[Tensor]]:
        """For each chunk, with a row for each block: the largest scale, the workers' shares of it, and their codes."""
        for chunks in zip(*(self._chunks(payload, *grid) for payload in payloads), strict=True):
            scales = torch.cat([_scales(tables) for _, _, tables, _ in chunks], dim=1)
            # Relative to the largest scale, sums and their squares neither under- nor overflow.
            largest = scales.amax(1, keepdim=True).clamp_(min=TINY)
            shares = scales / largest
            if self.bits == 1:
                # Signs of equal scale cancel exactly. Were all such ties to go one way, they would add up to a spike.
                shares[:, 0] *= 1 + 2**-19
            yield [largest, shares, *(packed.view(count, -1) for _, count, _, packed in chunks)]

    def _sum(self, parts: Sequence[Tensor], total: Tensor, floats: Tensor, ints: Tensor) -> Tensor:
        """Fill `total` with the sum of the workers' rotated blocks. `parts` are the shares and codes of `_sources`."""
        shares, first, *others = parts
        self._levels(first, total, ints).mul_(shares[:, :1])
        for number, other in enumerate(others, 1):
            total.addcmul_(self._levels(other, floats, ints), shares[:, number, None])
        return total

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        return -(-rows * columns // BLOCK), BLOCK

    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        scale = magnitude(torch.cat([magnitude(chunk) for chunk in chunks], dim=1))
        norms = torch.cat([torch.linalg.vector_norm(chunk / scale, dim=1, keepdim=True) for chunk in chunks], dim=1)
        length = sum(chunk.shape[1] for chunk in chunks)
        return to_table((torch.linalg.vector_norm(norms, dim=1, keepdim=True) / length**0.5 * scale).bfloat16())

    def _encode_rows(self, rows: Tensor, given: Tensor | None, tables: Tensor, packed: Tensor) -> None:
        if given is not None or not (loops := loops_for(LOOPS, rows)):
            super()._encode_rows(rows, given, tables, packed)
            return
        constants, scales = _constants(self.bits, rows.device), rows.new_empty(len(rows))
        cells = (constants.codes, constants.cell_levels, self.rescale)
        loops.encode(*as_arrays(rows, constants.signs_in, *cells, packed.view(len(rows), -1), scales))
        tables.copy_(to_table(scales[:, None].bfloat16()))

    def _quantize(self, rows: Tensor, tables: Tensor | None, codes: Tensor) -> Tensor:
        constants = _constants(self.bits, rows.device)
        fit = tables is None
        scales = rows.new_empty(len(rows), 1, dtype=torch.bfloat16) if tables is None else _scales(tables).bfloat16()
        for tile, out, scale, blocks, floats, ints in tiles(rows, codes, scales, scratch=SCRATCH):
            if fit:
                largest = torch.abs(tile, out=blocks).amax(1, keepdim=True).clamp_(min=TINY)
                scale.copy_(
                    torch.linalg.vector_norm(blocks.div_(largest), dim=1, keepdim=True).div_(SIDE).mul_(largest)
                )
            torch.div(tile, scale.float(), out=blocks).mul_(constants.signs_in)
            self._nearest(_transform(blocks, constants.hadamard, floats), out, scale, floats, ints)
        return to_table(scales)

    def _dequantize(self, packed: Tensor, tables: Tensor, out: Tensor, add: float | None) -> None:
        constants = _constants(self.bits, packed.device)
        if loops := loops_for(LOOPS, out):
            summed = (packed.view(1, len(out), -1), out.new_ones(len(out), 1), _scales(tables)[:, 0].expand(len(out)))
            factor = math.nan if add is None else float(add)
            loops.decode(*as_arrays(*summed, constants.byte_levels, constants.signs_out, factor, out))
            return
        tiled = tiles(out, packed.view(len(out), -1), _scales(tables), scratch=SCRATCH)
        for tile, codes, scale, blocks, floats, ints in tiled:
            _transform(self._levels(codes, blocks, ints), constants.hadamard, floats).mul_(constants.signs_out)
            if add is None:
                torch.mul(blocks, scale, out=tile)
            else:
                tile.addcmul_(blocks, scale, value=add)

    def _rescale(self, tables: Tensor, rows: Tensor, packed: Tensor) -> None:
        """`_nearest` has done so, while the blocks were rotated."""

    def _nearest(self, blocks: Tensor, codes: Tensor, scales: Tensor, floats: Tensor, ints: Tensor) -> None:
        """Fill `codes` for rotated `blocks`, which are measured in look-up cells, and rescale their `scales`."""
        constants = _constants(self.bits, blocks.device)
        if self.bits == 1:
            # A CPU is slow to turn floats into bytes directly.
            signs = torch.ge(blocks, 0, out=floats)
            codes.copy_(ints.copy_(signs) if signs.is_cpu else signs)
            if self.rescale:
                scales.copy_(scales * gain(blocks, signs.sub_(0.5).mul_(2 * constants.cell_levels[-1])))
            return
        cells = to_codes(torch.add(blocks, CELLS / 2, out=floats), CELLS, ints).view(-1)
        torch.index_select(constants.codes, 0, cells, out=codes.view(-1))
        if self.rescale:
            torch.index_select(constants.cell_levels, 0, cells, out=floats.view(-1))
            scales.copy_(scales * gain(blocks, floats))

    def _levels(self, packed: Tensor, out: Tensor, ints: Tensor) -> Tensor:
        """Fill `out` with the rotated blocks that `packed` codes, in UNITs."""
        levels = _constants(self.bits, packed.device).levels
        found = out.view(-1).view(levels.dtype).view(-1, *levels.shape[1:])
        entries = unpack(packed.view(-1), len(levels).bit_length() - 1, len(found))
        torch.index_select(levels, 0, ints.view(-1)[: len(found)].copy_(entries), out=found)
        return out
