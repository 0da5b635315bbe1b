"""The steps of `rotated.py` as Numba loops, which take each block through all of them while it is in the cache.

PyTorch makes a dozen passes for the same. Decoding gives its bits. Coding may round an entry the other way, as
another machine may.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

Floats = NDArray[np.float32]
Bytes = NDArray[np.uint8]
BLOCK = 256
compiled = numba.njit(cache=True, nogil=True, error_model="numpy")
# Without `_nrt=False`, counting the references to each block's views takes a third of the time.
INLINED: dict[str, Any] = {"forceinline": True, "_nrt": False, "error_model": "numpy"}
inlined = numba.njit(**INLINED)


@numba.njit(**INLINED, fastmath={"reassoc", "contract"})
def _dot(first: Floats, second: Floats) -> float:
    """In fp64, so that squares neither under- nor overflow."""
    total = 0.0
    for place in range(BLOCK):
        total += np.float64(first[place]) * np.float64(second[place])
    return total


def _build_transform(context: object, block: Any) -> object:
    """In LLVM's terms, a block is one vector. Numba does not vectorise the stages as well from plain loops."""

    def generate(context: Any, builder: ir.IRBuilder, signature: object, arguments: list[object]) -> None:
        floats, places = ir.VectorType(ir.FloatType(), BLOCK), ir.VectorType(ir.IntType(32), BLOCK)
        address = builder.bitcast(context.make_array(block)(context, builder, arguments[0]).data, floats.as_pointer())
        values = builder.load(address, align=4)
        for bit in (1 << stage for stage in range(BLOCK.bit_length() - 1)):
            partners = builder.shuffle_vector(values, values, places([place ^ bit for place in range(BLOCK)]))
            signs = floats([-1.0 if place & bit else 1.0 for place in range(BLOCK)])
            values = builder.fadd(partners, builder.fmul(values, signs), flags=["contract"])
        builder.store(values, address, align=4)

    return numba.void(block), generate


#: The Hadamard transform of a contiguous block, in place.
_transform: Callable[..., None] = intrinsic(_build_transform)


@inlined
def _to_bf16(value: float, word: NDArray[np.uint32]) -> np.float32:
    """Rounded to the nearest, with ties to even."""
    number = word.view(np.float32)
    number[0] = value
    if not np.isnan(value):
        word[0] = (word[0] + 0x7FFF + ((word[0] >> 16) & 1)) & 0xFFFF0000
    return number[0]


@inlined
def _copy_rows(packed: Bytes, table: NDArray[np.uint64], out: NDArray[np.uint64], width: int) -> None:
    for place in range(BLOCK // 2 // width):
        start = np.int64(packed[place]) * width
        for word in range(width):
            out[place * width + word] = table[start + word]


@inlined
def _look_up(packed: Bytes, levels: Floats, out: Floats) -> None:
    """`levels` has those of each byte, end to end. They are copied two at a time, with a constant width."""
    if len(packed) == BLOCK:
        for place in range(BLOCK):
            out[place] = levels[packed[place]]
    elif len(packed) == BLOCK // 2:
        _copy_rows(packed, levels.view(np.uint64), out.view(np.uint64), 1)
    elif len(packed) == BLOCK // 4:
        _copy_rows(packed, levels.view(np.uint64), out.view(np.uint64), 2)
    else:
        _copy_rows(packed, levels.view(np.uint64), out.view(np.uint64), 4)


@inlined
def _join_codes(codes: Bytes, packed: Bytes, bits: int) -> None:
    for place in range(BLOCK * bits // 8):
        byte = 0
        for number in range(8 // bits):
            byte |= codes[place * (8 // bits) + number] << (number * bits)
        packed[place] = byte


@inlined
def _pack(codes: Bytes, packed: Bytes) -> None:
    """As in `base.py`. The compiler vectorises it only for a constant number of bits."""
    if len(packed) == BLOCK:
        _join_codes(codes, packed, 8)
    elif len(packed) == BLOCK // 2:
        _join_codes(codes, packed, 4)
    elif len(packed) == BLOCK // 4:
        _join_codes(codes, packed, 2)
    else:
        _join_codes(codes, packed, 1)


@inlined
def _sum(packed: Bytes, shares: Floats, row: int, levels: Floats, total: Floats, scratch: Floats) -> None:
    _look_up(packed[0, row], levels, total)
    share = shares[row, 0]
    if share != 1:
        for place in range(BLOCK):
            total[place] *= share
    for worker in range(1, len(packed)):
        _look_up(packed[worker, row], levels, scratch)
        share = shares[row, worker]
        for place in range(BLOCK):
            total[place] += share * scratch[place]


@inlined
def _nearest(
    block: Floats, cell_codes: Bytes, cell_levels: Floats, rescale: bool, codes: Bytes, scratch: Floats
) -> np.float32:
    """Fill `codes` for a rotated block that is measured in look-up cells. Returns the factor for its scale."""
    if cell_codes[-1] == 1:
        level = cell_levels[-1]
        for place in range(BLOCK):
            codes[place] = block[place] >= 0
            scratch[place] = level if block[place] >= 0 else -level
    else:
        cells, middle, last = scratch.view(np.uint32), np.float32(len(cell_codes) / 2), np.float32(len(cell_codes) - 1)
        for place in range(BLOCK):
            cell = block[place] + middle
            # In this form, NaN too gives an index that is in range.
            cell = cell if cell > 0 else np.float32(0)
            cells[place] = np.int32(cell if cell < last else last)
        for place in range(BLOCK):
            codes[place] = cell_codes[cells[place]]
        for place in range(BLOCK if rescale else 0):
            scratch[place] = cell_levels[cells[place]]
    gain = np.float32(_dot(block, block) / _dot(block, scratch) if rescale else 1)
    return gain if np.isfinite(gain) else np.float32(1)


@compiled
def encode(
    rows: Floats, signs: Floats, cell_codes: Bytes, cell_levels: Floats, rescale: bool, packed: Bytes, scales: Floats
) -> None:
    """Fill `packed` and `scales` for `rows`, each a block."""
    codes = np.empty(BLOCK, np.uint8)
    block, scratch, word = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32), np.empty(1, np.uint32)
    for row in range(len(rows)):
        values = rows[row]
        scale = _to_bf16(np.sqrt(_dot(values, values) / BLOCK), word)
        for place in range(BLOCK):
            block[place] = values[place] / scale * signs[place]
        _transform(block)
        scales[row] = scale * _nearest(block, cell_codes, cell_levels, rescale, codes, scratch)
        _pack(codes, packed[row])


@compiled
def decode(
    packed: Bytes, shares: Floats, scales: Floats, levels: Floats, signs: Floats, add: float, out: Floats
) -> None:
    """Overwrite `out` with the sum of the workers' blocks; or add that to it, times `add`, if that is not NaN.

    `packed` is (workers, blocks, bytes), and `shares` (blocks, workers) are factors on their levels.
    """
    block, scratch = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32)
    for row in range(len(out)):
        _sum(packed, shares, row, levels, block, scratch)
        _transform(block)
        target, scale, factor = out[row], scales[row], np.float32(add)
        if np.isnan(add):
            for place in range(BLOCK):
                target[place] = block[place] * signs[place] * scale
        else:
            for place in range(BLOCK):
                target[place] += block[place] * signs[place] * scale * factor


@compiled
def merge(
    packed: Bytes,
    shares: Floats,
    units: NDArray[np.float64],
    levels: Floats,
    cells_per_scale: float,
    cell_codes: Bytes,
    cell_levels: Floats,
    rescale: bool,
    merged: Bytes,
    scales: Floats,
) -> None:
    """Fill `merged` and `scales` for the sum that `decode` would take, without rotating it.

    `units` are what a 1 stands for in each block of that sum.
    """
    block, scratch, word = np.empty(BLOCK, np.float32), np.empty(BLOCK, np.float32), np.empty(1, np.uint32)
    codes = np.empty(BLOCK, np.uint8)
    for row in range(len(merged)):
        _sum(packed, shares, row, levels, block, scratch)
        scale = _to_bf16(np.sqrt(_dot(block, block) / BLOCK) * units[row], word)
        factor = np.float32(units[row] / scale * cells_per_scale)
        for place in range(BLOCK):
            block[place] *= factor
        scales[row] = scale * _nearest(block, cell_codes, cell_levels, rescale, codes, scratch)
        _pack(codes, merged[row])
