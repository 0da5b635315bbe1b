"""The paper's quantisers. A payload is the tables (one per row, or one in all) followed by the packed codes."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hf_muloco.compression.base import (
    Compressor,
    as_bytes,
    chunk_size,
    matrix_shape,
    pack,
    packed_size,
    reinterpret,
    stack_size,
    store,
    unpack,
)

BITS = (2, 4, 8)
SCOPES = ("row", "tensor")
TINY = torch.finfo(torch.float32).tiny
# The statistical bins cover this many standard deviations on each side of the mean.
SPAN = 3.0
# On a CPU, the many small operations on tables are done for this many cache-sized tiles at once.
CPU_TILES = 16


def require_bits(bits: int, allowed: Sequence[int]) -> int:
    if bits not in allowed or isinstance(bits, bool):
        choices = ", ".join(map(str, allowed[:-1])) + f" or {allowed[-1]}"
        advice = " One bit needs the compression 'rotated' or 'sparse'." if bits == 1 and 1 not in allowed else ""
        raise ValueError(f"Cannot quantise to {bits!r} bits. Use {choices}.{advice}")
    return int(bits)


def gain(values: Tensor, decoded: Tensor) -> Tensor:
    """The factor by which each row of `decoded` must grow to reach as far along that row of `values` as it does.

    `decoded` is overwritten.
    """
    factor = torch.linalg.vector_norm(values, dim=1).square_() / decoded.mul_(values).sum(1)
    return torch.where(factor.isfinite(), factor, 1.0)[:, None]


def to_codes(values: Tensor, levels: int, out: Tensor | None = None) -> Tensor:
    """Round down into `0 .. levels - 1`, as int32. Clamping comes last, so NaN never gives an index out of range."""
    return (values.int() if out is None else out.copy_(values)).clamp_(0, levels - 1)


def magnitude(rows: Tensor) -> Tensor:
    """Each row's largest absolute value, kept above 0. Dividing by it stops squares from under- or overflowing."""
    return torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True)).clamp_(min=TINY)


def tiles(*tensors: Tensor, scratch: Sequence[torch.dtype] = ()) -> Iterator[tuple[Tensor, ...]]:
    """The same few rows of each of `tensors`, then a buffer shaped like the first for each dtype in `scratch`.

    A tensor with one row stands for every row. All tiles get the same buffers, which so stay in the cache.
    """
    (rows, columns), device = tensors[0].shape, tensors[0].device
    step = max(1, min(rows, chunk_size(device) // columns))
    buffers = [torch.empty(step, columns, dtype=dtype, device=device) for dtype in scratch]
    for views in zip(*(tensor.expand(rows, -1).split(step) for tensor in tensors), strict=True):
        count = views[0].shape[0]
        yield (*views, *(buffers if count == step else [buffer[:count] for buffer in buffers]))


class Quantizer(Compressor):
    """Codes of `bits` bits, read through a table of bytes that each row has to itself or that all rows share.

    The levels that minimise the error shrink a row: by 12% at 2 bits and 36% at 1. With `rescale`, the encoder
    stretches each row's table to undo that, and the error is then at right angles to the row. Decoding is the same.
    """

    allowed_bits: tuple[int, ...] = BITS

    def __init__(self, bits: int, scope: str, rescale: bool = False) -> None:
        self.bits = require_bits(bits, self.allowed_bits)
        if scope not in SCOPES:
            raise ValueError(f"Unknown compression scope {scope!r}. Use 'row' or 'tensor'.")
        if rescale and scope != "row":
            raise ValueError(
                "Rescaling needs a table for each row. Use compression_scope='row', or compression_rescale=False."
            )
        self.scope = scope
        self.levels = 2**self.bits
        self.rescale = rescale

    @property
    @abstractmethod
    def table_size(self) -> int:
        """Bytes in one table."""

    @abstractmethod
    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        """One table, (1, table_size), for all entries of `chunks`, each (1, n)."""

    @abstractmethod
    def _quantize(self, rows: Tensor, tables: Tensor | None, codes: Tensor) -> Tensor:
        """Fill the uint8 `codes` for `rows`. Returns `tables`, or a new table for each row if that is None."""

    @abstractmethod
    def _dequantize(self, packed: Tensor, tables: Tensor, out: Tensor, add: float | None) -> None:
        """Overwrite the rows of `out` with what their packed codes stand for, or add that to them, times `add`."""

    def _codes(self, packed: Tensor, like: Tensor) -> Tensor:
        return unpack(packed, self.bits, like.numel()).view(like.shape)

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        """The rows and columns as coded, which may hold more entries than the matrix. The rest is zero."""
        return rows, columns

    def fit(self, tensor: Tensor) -> Tensor | None:
        if self.scope == "row" or tensor.ndim < 2 or tensor.numel() == 0:
            return None
        return self._fit(tensor.reshape(1, -1).split(chunk_size(tensor.device), dim=1))

    def stacked_shape(self, shape: Sequence[int]) -> tuple[int, int] | None:
        rows, columns = self._grid(*matrix_shape(shape))
        return None if columns * self.bits % 8 else (rows, columns)

    def by_row(self) -> "Quantizer":
        return self if self.scope == "row" else type(self)(self.bits, "row")

    def sections(self, payload: Tensor, shape: Sequence[int]) -> list[Tensor]:
        rows, _ = self._grid(*matrix_shape(shape))
        split = self._tables_size(rows)
        return [payload[:split].view(-1, self.table_size), payload[split:].view(rows, -1)]

    def decode_mean_into(self, target: Tensor, payloads: Sequence[Tensor]) -> None:
        """As many payloads as fit a stack are decoded at once. They are still summed in their order."""
        grid = self.stacked_shape(target.shape) if target.ndim >= 2 and target.numel() else None
        step = stack_size(target.device) // max(1, target.numel())
        if self.scope != "row" or grid is None or step < 2:
            super().decode_mean_into(target, payloads)
            return
        for start in range(0, len(payloads), step):
            sections = list(
                zip(*(self.sections(payload, grid) for payload in payloads[start : start + step]), strict=True)
            )
            joined = torch.cat([piece.view(-1) for section in sections for piece in section])
            decoded = self.decode(joined, (len(sections[0]) * grid[0], grid[1])).view(len(sections[0]), -1)
            for number, values in enumerate(decoded[:, : target.numel()], start):
                store(target.view(-1), values, 1.0 if number else None)
        target.div_(len(payloads))

    def _tables_size(self, rows: int) -> int:
        return self.table_size * (rows if self.scope == "row" else 1)

    def _size(self, rows: int, columns: int) -> int:
        rows, columns = self._grid(rows, columns)
        return self._tables_size(rows) + packed_size(rows * columns, self.bits)

    def _chunks(self, payload: Tensor, rows: int, columns: int) -> Iterator[tuple[int, int, Tensor, Tensor]]:
        """For each chunk of the grid: its first row, its row count, and its tables and codes within `payload`."""
        tables, codes = payload[: self._tables_size(rows)].view(-1, self.table_size), payload[self._tables_size(rows) :]
        entries = stack_size(payload.device) * (CPU_TILES if payload.is_cpu else 1)
        # A multiple of 8 rows, so that every chunk starts on a byte. The work on a table can outweigh a short row.
        step = 8 * max(1, entries // (8 * max(columns, 4 * self.table_size)))
        for start in range(0, rows, step):
            stop = min(start + step, rows)
            packed = codes[packed_size(start * columns, self.bits) : packed_size(stop * columns, self.bits)]
            yield start, stop - start, tables[start:stop] if self.scope == "row" else tables, packed

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        shared = self.fit(matrix) if shared is None else shared
        rows, columns = self._grid(*matrix.shape)
        for start, count, tables, packed in self._chunks(payload, rows, columns):
            values = matrix.view(-1)[start * columns : (start + count) * columns]
            if len(values) < count * columns:
                values = torch.nn.functional.pad(values, (0, count * columns - len(values)))
            given = shared if shared is None or len(shared) == 1 else shared[start : start + count]
            self._encode_rows(values.view(count, columns), given, tables, packed)

    def _encode_rows(self, rows: Tensor, given: Tensor | None, tables: Tensor, packed: Tensor) -> None:
        """Fill `tables` and `packed`. Unless tables are `given`, each row gets its own."""
        codes = packed.new_empty(rows.shape)
        tables.copy_(self._quantize(rows, given, codes))
        packed.copy_(pack(codes, self.bits))
        if self.rescale:
            self._rescale(tables, rows, packed)

    def _rescale(self, tables: Tensor, rows: Tensor, packed: Tensor) -> None:
        """Stretch `tables` in place. Decoded values are in proportion to the two fp32 numbers that they start with."""
        decoded, largest = torch.empty_like(rows), magnitude(rows)
        self._dequantize(packed, tables, decoded, None)
        tables[:, :8] = to_table(from_table(tables, 0, 2, torch.float32) * gain(rows / largest, decoded.div_(largest)))

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        rows, columns = self._grid(*target.shape)
        for start, count, tables, packed in self._chunks(payload, rows, columns):
            part = target.view(-1)[start * columns : (start + count) * columns]
            if len(part) == count * columns:
                self._dequantize(packed, tables, part.view(count, columns), add)
            else:
                padded = part.new_empty(count, columns)
                self._dequantize(packed, tables, padded, None)
                store(part, padded.view(-1)[: len(part)], add)


def to_table(*fields: Tensor) -> Tensor:
    """Tables of bytes from fields of any type, each (tables, n)."""
    return torch.cat([as_bytes(field).view(len(field), -1) for field in fields], dim=1)


def from_table(tables: Tensor, start: int, count: int, dtype: torch.dtype) -> Tensor:
    """The `count` values of `dtype` at byte `start` of each table."""
    return reinterpret(tables[:, start : start + count * dtype.itemsize], dtype).view(len(tables), count)


class Linear(Quantizer):
    """Equal steps from the minimum to the maximum. The table holds the minimum and the step, in fp32."""

    table_size = 8

    def _table(self, low: Tensor, high: Tensor) -> Tensor:
        return to_table(low, (high - low) / (self.levels - 1))

    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        ends = torch.stack([torch.stack([chunk.amin(), chunk.amax()]) for chunk in chunks])
        return self._table(ends.amin().view(1, 1), ends.amax().view(1, 1))

    def _quantize(self, rows: Tensor, tables: Tensor | None, codes: Tensor) -> Tensor:
        if tables is None:
            tables = self._table(rows.amin(1, keepdim=True), rows.amax(1, keepdim=True))
        fields = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        for tile, out, low, step, floats, ints in tiles(rows, codes, *fields, scratch=(torch.float32, torch.int32)):
            out.copy_(to_codes(torch.sub(tile, low, out=floats).div_(step).round_(), self.levels, ints))
        return tables

    def _dequantize(self, packed: Tensor, tables: Tensor, out: Tensor, add: float | None) -> None:
        fields = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        for tile, codes, low, step, floats in tiles(out, self._codes(packed, out), *fields, scratch=(torch.float32,)):
            torch.add(floats.copy_(codes).mul_(step), low, out=tile if add is None else floats)
            if add is not None:
                tile.add_(floats, alpha=add)


class Statistical(Quantizer):
    """Equal bins over the mean ± 3 standard deviations, each decoded to the mean of its members.

    The table holds the mean and the bin width in fp32; the means of the two end bins, which take the outliers, in fp16
    and in deviations; and the mean of every other bin in one byte, as its place within the bin.
    """

    PLACES = 255
    # An entry's position is a whole number of 2**-FINE_BITS bins from the mean. Integers sum alike in any order, where
    # a GPU's floating-point scatter does not.
    FINE_BITS = 8
    # With 2**MEMBER_BITS added to each position, one sum gives both a bin's count and the sum of its positions. That
    # stays below half of 2**MEMBER_BITS in rows of up to MAX_TALLIED entries, whatever their values.
    MEMBER_BITS, MAX_TALLIED = 30, 2**16

    @property
    def table_size(self) -> int:
        return 8 + 4 + self.levels - 2

    @property
    def _reach(self) -> int:
        """The position at which the highest bin ends."""
        return self.levels << (self.FINE_BITS - 1)

    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        mean, width = self._moments(chunks)
        counts, sums = mean.new_zeros(2, 1, self.levels, dtype=torch.int64)
        for chunk in chunks:
            heights = self._heights(chunk - mean, width).int()
            positions = (heights - self._reach).long()
            index = self._bins(heights).long()
            sums.scatter_add_(1, index, positions)
            counts.scatter_add_(1, index, positions.fill_(1))
        return self._table(mean, width, counts, sums)

    def _quantize(self, rows: Tensor, tables: Tensor | None, codes: Tensor) -> Tensor:
        if tables is None and rows.shape[1] <= self.MAX_TALLIED:
            return self._fit_and_quantize(rows, codes)
        if tables is None:
            tables = torch.cat([self._fit(row.split(chunk_size(row.device), dim=1)) for row in rows.split(1)])
        fields = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        for tile, out, mean, width, floats, ints in tiles(rows, codes, *fields, scratch=(torch.float32, torch.int32)):
            out.copy_(self._bins(ints.copy_(self._heights(torch.sub(tile, mean, out=floats), width))))
        return tables

    def _fit_and_quantize(self, rows: Tensor, codes: Tensor) -> Tensor:
        """A table for each row and its codes, in few passes, while the row is in the cache."""
        columns = rows.shape[1]
        member = 1 << self.MEMBER_BITS
        moments = []
        scales, totals = rows.new_empty(len(rows), 1), rows.new_zeros(len(rows), self.levels, dtype=torch.int64)
        gain, bias = rows.new_full((columns,), self._reach / SPAN), rows.new_full((columns,), self._reach)
        tiled = tiles(rows, codes, scales, totals, scratch=(torch.float32, torch.int64, torch.int64))
        for tile, out, scale, total, floats, terms, index in tiled:
            torch.amax(torch.abs(tile, out=floats), 1, keepdim=True, out=scale).clamp_(min=TINY)
            # Layer normalisation does the work of `_moments` and `_heights` in one kernel.
            heights, *found = torch.native_layer_norm(torch.div(tile, scale, out=floats), [columns], gain, bias, TINY)
            moments.append(found)
            ints = floats.view(torch.int32).copy_(heights)
            terms.copy_(torch.add(ints, member - self._reach, out=heights.view(torch.int32)))
            total.scatter_add_(1, index.copy_(out.copy_(self._bins(ints))), terms)
        mean, precision = map(torch.cat, zip(*moments, strict=True))
        counts = (totals + member // 2).bitwise_right_shift_(self.MEMBER_BITS)
        sums = totals.sub_(counts, alpha=member)
        return self._table(mean * scales, 2 * SPAN / self.levels / precision * scales, counts, sums)

    def _moments(self, chunks: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Mean and bin width of each row, where `chunks` are consecutive stretches of the rows."""
        length = sum(chunk.shape[1] for chunk in chunks)
        scale = magnitude(torch.cat([magnitude(chunk) for chunk in chunks], dim=1))
        mean = torch.cat([(chunk / scale).sum(1, keepdim=True) for chunk in chunks], dim=1).sum(1, keepdim=True)
        mean /= length
        norms = [torch.linalg.vector_norm((chunk / scale).sub_(mean), dim=1, keepdim=True) for chunk in chunks]
        deviation = torch.linalg.vector_norm(torch.cat(norms, dim=1), dim=1, keepdim=True) / length**0.5
        return mean * scale, deviation * (2 * SPAN / self.levels) * scale

    def _heights(self, centred: Tensor, width: Tensor) -> Tensor:
        """Entries less their mean, turned in place into positions counted from the start of the lowest bin."""
        return centred.div_(torch.where(width > 0, width, torch.inf)).add_(self.levels / 2).mul_(2**self.FINE_BITS)

    def _bins(self, heights: Tensor) -> Tensor:
        """The bins of int32 `heights`, in place. Clamping integers keeps NaN from giving an index out of range."""
        return heights.clamp_(0, 2 * self._reach - 1).bitwise_right_shift_(self.FINE_BITS)

    def _table(self, mean: Tensor, width: Tensor, counts: Tensor, sums: Tensor) -> Tensor:
        half = self.levels // 2
        # In bins from the mean. Positions were rounded down, by a half on average.
        means = sums.float().div_(counts.float().clamp_(min=1)).add_(0.5).mul_(2**-self.FINE_BITS)
        ends = means[:, :: self.levels - 1].mul(SPAN / half).half()
        places = means.sub_(torch.arange(-half, half, device=means.device)).mul_(self.PLACES).round_()
        return to_table(mean, width, ends, to_codes(places, self.PLACES + 1).to(torch.uint8)[:, 1:-1])

    def _dequantize(self, packed: Tensor, tables: Tensor, out: Tensor, add: float | None) -> None:
        mean, width = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        half = self.levels // 2
        ends = from_table(tables, 8, 2, torch.float16).float() * (half / SPAN)
        # The divisor is a tensor, since CUDA multiplies by the reciprocal of a Python number, which rounds otherwise.
        inner = tables[:, 12:] / mean.new_full((1,), self.PLACES)
        inner += torch.arange(1 - half, half - 1, device=tables.device)
        values = torch.cat([ends[:, :1], inner, ends[:, 1:]], dim=1).mul_(width).add_(mean)
        tiled = tiles(out, self._codes(packed, out), values, scratch=(torch.int64, torch.float32))
        for tile, codes, table, index, floats in tiled:
            torch.gather(table, 1, index.copy_(codes), out=tile if add is None else floats)
            if add is not None:
                tile.add_(floats, alpha=add)
