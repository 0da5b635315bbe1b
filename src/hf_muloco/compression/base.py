"""What every compressor does, the two that only cast, and error feedback."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

# Small integers to tightly packed bytes and back. The first value takes the lowest bits.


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


# Entries coded at once. A CPU wants them in its cache; an accelerator wants few kernel launches.
CPU_CHUNK = 2**18
ACCELERATOR_CHUNK = 2**24
# Entries that an accelerator stacks from many tensors into one matrix: 512 MiB.
ACCELERATOR_STACK = 2**27
# Trailing dimensions are merged until a row is this long, so that a convolution's 3-wide kernel is not a row.
MIN_ROW = 16


def matrix_shape(shape: Sequence[int]) -> tuple[int, int]:
    """The (rows, columns) as which a tensor of two or more dimensions is coded."""
    split = len(shape) - 1
    while split > 1 and math.prod(shape[split:]) < MIN_ROW:
        split -= 1
    return math.prod(shape[:split]), math.prod(shape[split:])


def chunk_size(device: torch.device) -> int:
    return CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK


def stack_size(device: torch.device) -> int:
    return CPU_CHUNK if device.type == "cpu" else ACCELERATOR_STACK


def store(target: Tensor, values: Tensor, add: float | None) -> None:
    """Overwrite `target` with `values`, or add them to it, times `add`."""
    if add is None:
        target.copy_(values)
    else:
        target.add_(values, alpha=add)


class Compressor:
    """Turns a tensor into one 1-D uint8 payload and back. A payload's size depends on the shape alone.

    Tensors with fewer than two dimensions are not compressed. Coding never waits for the device. It works in chunks,
    so it needs little memory beside the payload.

    A subclass for `register_compressor` defines `payload_size`, `encode` and `decode`, and is given only matrices.

    Example:
        ```python
        compressor = make_compressor("linear", bits=8)
        decoded = compressor.decode(compressor.encode(torch.randn(4, 64)), (4, 64))
        ```
    """

    #: Whether every entry survives exactly, so that payloads can be summed as they are.
    lossless = False
    #: Whether the mean of payloads is compressed again. If not, every worker gathers every payload, each a whole piece.
    two_stage = True

    def payload_size(self, shape: Sequence[int]) -> int:
        """Bytes in the payload of a tensor of `shape`."""
        if len(shape) < 2 or 0 in shape:
            return 4 * math.prod(shape)
        return self._size(*matrix_shape(shape))

    def fit(self, tensor: Tensor) -> Tensor | None:
        """What all rows of `tensor` share, if anything. With it, `encode` codes a few rows as it would in the whole."""
        return None

    def encode(self, tensor: Tensor, shared: Tensor | None = None) -> Tensor:
        """The payload of `tensor`: all that must be sent, on the same device."""
        payload = torch.empty(self.payload_size(tensor.shape), dtype=torch.uint8, device=tensor.device)
        self.encode_into(payload, tensor, shared)
        return payload

    def encode_into(self, payload: Tensor, tensor: Tensor, shared: Tensor | None = None) -> None:
        """`encode` into a buffer of `payload_size` bytes."""
        tensor = tensor.detach().float()
        if tensor.ndim < 2 or tensor.numel() == 0:
            payload.copy_(as_bytes(tensor))
        else:
            self._encode(payload, tensor.reshape(matrix_shape(tensor.shape)).contiguous(), shared)

    def decode(self, payload: Tensor, shape: Sequence[int]) -> Tensor:
        """The fp32 tensor of `shape` that `payload` stands for."""
        result = torch.empty(tuple(shape), dtype=torch.float32, device=payload.device)
        self.decode_into(result, payload)
        return result

    def decode_into(self, target: Tensor, payload: Tensor, add: float | None = None) -> None:
        """Overwrite the contiguous fp32 `target` with the decoded values, or add them to it, times `add`."""
        size = self.payload_size(target.shape)
        if payload.dtype != torch.uint8 or payload.shape != (size,):
            raise ValueError(
                f"A tensor of shape {tuple(target.shape)} has a payload of {size} bytes, but this one is "
                f"{payload.dtype} of shape {tuple(payload.shape)}. Decode with the settings and shape that encoded it."
            )
        if target.ndim < 2 or target.numel() == 0:
            store(target.view(-1), reinterpret(payload, torch.float32), add)
        else:
            self._decode(target.view(matrix_shape(target.shape)), payload, add)

    def decode_mean_into(self, target: Tensor, payloads: Sequence[Tensor]) -> None:
        """Overwrite the contiguous fp32 `target` with the mean of the decoded `payloads`."""
        for number, payload in enumerate(payloads):
            self.decode_into(target, payload, add=1.0 if number else None)
        target.div_(len(payloads))

    def quick_mean_into(self, target: Tensor, payloads: Sequence[Tensor]) -> None:
        """`decode_mean_into` for a mean that one worker alone takes. Its last bits may differ between machines."""
        self.decode_mean_into(target, payloads)

    def merge_into(self, payload: Tensor, payloads: Sequence[Tensor], scratch: Tensor) -> None:
        """Encode the fp32 mean of `payloads`. `scratch` is an fp32 tensor of their shape, which may be overwritten."""
        self.decode_mean_into(scratch, payloads)
        self.encode_into(payload, scratch)

    def state_dict(self) -> dict[str, Tensor]:
        """What `encode` keeps from round to round, such as a warm start. It is saved with each worker's state."""
        return {}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """The reverse of `state_dict`."""

    def of_hosted(self, slot: int) -> "Compressor":
        """What encodes for one of the workers that this process hosts. They must share no state."""
        return self

    def stacked_shape(self, shape: Sequence[int]) -> tuple[int, int] | None:
        """The rows and columns that a tensor takes in a stack of tensors, padding included. None keeps it out."""
        return None

    def by_row(self) -> "Compressor":
        """What codes a stack, each row without regard to the others."""
        return self

    def sections(self, payload: Tensor, shape: Sequence[int]) -> list[Tensor]:
        """`payload` as matrices of bytes, each with a row for every stacked row, or one row for them all."""
        rows, _ = self.stacked_shape(shape) or (1, 0)
        return [payload.view(rows, -1)]

    def _size(self, rows: int, columns: int) -> int:
        raise NotImplementedError(f"{type(self).__name__} must define payload_size(shape).")

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define encode(tensor).")

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        raise NotImplementedError(f"{type(self).__name__} must define decode(payload, shape).")


class Cast(Compressor):
    """fp32 as it is, or rounded to bf16."""

    def __init__(self, half: bool) -> None:
        self.dtype = torch.bfloat16 if half else torch.float32
        self.lossless = not half

    def stacked_shape(self, shape: Sequence[int]) -> tuple[int, int]:
        return math.prod(shape), 1

    def _size(self, rows: int, columns: int) -> int:
        return rows * columns * self.dtype.itemsize

    def _chunks(self, payload: Tensor, matrix: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        step = chunk_size(matrix.device)
        return zip(payload.split(step * self.dtype.itemsize), matrix.view(-1).split(step), strict=True)

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        for part, values in self._chunks(payload, matrix):
            part.copy_(as_bytes(values.to(self.dtype)))

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        for part, values in self._chunks(payload, target):
            store(values, reinterpret(part, self.dtype), add)


# Error feedback: what compression drops in one round is sent in a later one.


class ErrorFeedback:
    """One worker's residuals `E`. A round is `E = decay E + delta`, send `C(E)`, then `E -= C(E)`.

    Between rounds the residuals may live on another device than the deltas, such as the host.

    Args:
        like: Tensors of the deltas' shapes.
        decay: The share of a residual that survives a round.

    Example:
        ```python
        delta, compressor = torch.randn(4, 64), make_compressor("topk")
        residual = ErrorFeedback([delta], decay=0.9).fold_in(0, delta)
        residual.copy_(delta - compressor.decode(compressor.encode(delta), delta.shape))
        ```
    """

    def __init__(self, like: Sequence[Tensor], decay: float) -> None:
        self.decay = decay
        self.residuals = [torch.zeros_like(tensor, dtype=torch.float32) for tensor in like]

    def fold_in(self, index: int, delta: Tensor) -> Tensor:
        """Turn `delta` into `decay E + delta` in place. Returns the residual, to receive what is not sent of it."""
        return self.fold_in_all([index], [delta])[0]

    def fold_in_all(self, indices: Sequence[int], deltas: Sequence[Tensor]) -> list[Tensor]:
        """`fold_in` for several tensors, with few kernel launches."""
        residuals = [self.residuals[index] for index in indices]
        if residuals[0].device == deltas[0].device:
            torch._foreach_add_(list(deltas), residuals, alpha=self.decay)
            return residuals
        for delta, residual in zip(deltas, residuals, strict=True):
            delta.add_(residual.to(delta.device, non_blocking=not delta.is_cpu), alpha=self.decay)
        return residuals
