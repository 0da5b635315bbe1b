"""Small integers to tightly packed bytes and back. The first value takes the lowest bits."""

import torch
from torch import Tensor


def packed_size(count: int, bits: int) -> int:
    """Bytes that `count` values of `bits` bits take."""
    return -(-count * bits // 8)


def pack(values: Tensor, bits: int) -> Tensor:
    """Pack uint8 `values` below `2**bits`, for 1, 2, 4 or 8 bits."""
    size, values = packed_size(values.numel(), bits), _padded(values.reshape(-1), 32 // bits)
    while bits < 8:
        # In little-endian words: move each second value next to the first, and keep every other byte.
        words = reinterpret(values, torch.int32)
        values = reinterpret((words >> (8 - bits)).bitwise_or_(words), torch.int16).to(torch.uint8)
        bits *= 2
    return values[:size]


def unpack(packed: Tensor, bits: int, count: int) -> Tensor:
    """The first `count` values that `pack` put into `packed`, as uint8."""
    if bits < 8 and not packed.is_cpu:
        # This way takes fewer kernel launches. A CPU is faster with whole words.
        shifts = torch.arange(0, 8, bits, dtype=torch.uint8, device=packed.device)
        return (packed[:, None] >> shifts).bitwise_and_(2**bits - 1).view(-1)[:count]
    width = 8
    while width > bits:
        width //= 2
        words = reinterpret(_padded(packed, 2).to(torch.int16), torch.int32)
        packed = as_bytes((words << (8 - width)).bitwise_or_(words).bitwise_and_(0x01010101 * (2**width - 1)))
    return packed[:count]


def _padded(values: Tensor, multiple: int) -> Tensor:
    spare = -len(values) % multiple
    return torch.cat([values, values.new_zeros(spare)]) if spare else values


def as_bytes(tensor: Tensor) -> Tensor:
    """The memory of `tensor` as a flat uint8 tensor."""
    return reinterpret(tensor, torch.uint8)


def reinterpret(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """The same bytes as a flat tensor of `dtype`; a copy only if they are not aligned for it."""
    flat = tensor.reshape(-1)
    if not len(flat):
        return flat.new_empty(0, dtype=dtype)
    if flat.stride(0) != 1 or flat.storage_offset() * flat.element_size() % dtype.itemsize:
        flat = flat.new_empty(len(flat)).copy_(flat)
    return flat.view(dtype)
