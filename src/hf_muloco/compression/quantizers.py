"""The paper's quantisers. A payload is the tables (one per row, or one in all) followed by the packed codes."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from hf_muloco.compression.base import Compressor, chunk_size, store
from hf_muloco.compression.packing import as_bytes, pack, packed_size, reinterpret, unpack

BITS = (2, 4, 8)
SCOPES = ("row", "tensor")
TINY = torch.finfo(torch.float32).tiny
# The statistical bins cover this many standard deviations on each side of the mean.
SPAN = 3.0


def to_codes(values: Tensor, levels: int) -> Tensor:
    """Round down into `0 .. levels - 1`, in place as far as possible. NaN gives 0 and never an index out of range."""
    return values.nan_to_num_(0.0).clamp_(0, levels - 1).to(torch.int32)


def magnitude(rows: Tensor) -> Tensor:
    """Each row's largest absolute value, kept above 0. Dividing by it stops squares from under- or overflowing."""
    return torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True)).clamp_(min=TINY)


class Quantizer(Compressor):
    """Codes of `bits` bits, read through a table of bytes that each row has to itself or that all rows share."""

    def __init__(self, bits: int, scope: str) -> None:
        if bits not in BITS:
            raise ValueError(f"Cannot quantise to {bits!r} bits. Use 2, 4 or 8.")
        if scope not in SCOPES:
            raise ValueError(f"Unknown compression scope {scope!r}. Use 'row' or 'tensor'.")
        self.bits, self.scope, self.levels = int(bits), scope, 2 ** int(bits)

    @property
    @abstractmethod
    def table_size(self) -> int:
        """Bytes in one table."""

    @abstractmethod
    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        """One table, (1, table_size), for all entries of `chunks`, each (1, n)."""

    @abstractmethod
    def _quantize(self, rows: Tensor, tables: Tensor | None) -> tuple[Tensor, Tensor]:
        """`(tables, codes)` for `rows`, with a new table for each row unless one is given."""

    @abstractmethod
    def _dequantize(self, codes: Tensor, tables: Tensor) -> Tensor: ...

    def _grid(self, rows: int, columns: int) -> tuple[int, int]:
        """The rows and columns as coded, which may hold more entries than the matrix. The rest is zero."""
        return rows, columns

    def fit(self, tensor: Tensor) -> Tensor | None:
        if self.scope == "row" or tensor.ndim < 2 or tensor.numel() == 0:
            return None
        return self._fit(tensor.reshape(1, -1).split(chunk_size(tensor.device), dim=1))

    def _tables_size(self, rows: int) -> int:
        return self.table_size * (rows if self.scope == "row" else 1)

    def _size(self, rows: int, columns: int) -> int:
        rows, columns = self._grid(rows, columns)
        return self._tables_size(rows) + packed_size(rows * columns, self.bits)

    def _chunks(self, payload: Tensor, rows: int, columns: int) -> Iterator[tuple[int, int, Tensor, Tensor]]:
        """For each chunk of the grid: its first row, its row count, and its tables and codes within `payload`."""
        tables, codes = payload[: self._tables_size(rows)].view(-1, self.table_size), payload[self._tables_size(rows) :]
        # A multiple of 8 rows, so that every chunk starts on a byte.
        step = 8 * max(1, chunk_size(payload.device) // (8 * columns))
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
            fitted, codes = self._quantize(values.view(count, columns), shared)
            tables.copy_(fitted)
            packed.copy_(pack(codes.to(torch.uint8), self.bits))

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        rows, columns = self._grid(*target.shape)
        for start, count, tables, packed in self._chunks(payload, rows, columns):
            codes = unpack(packed, self.bits, count * columns).view(count, columns)
            part = target.view(-1)[start * columns : (start + count) * columns]
            store(part, self._dequantize(codes, tables).view(-1)[: len(part)], add)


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

    def _quantize(self, rows: Tensor, tables: Tensor | None) -> tuple[Tensor, Tensor]:
        if tables is None:
            tables = self._table(rows.amin(1, keepdim=True), rows.amax(1, keepdim=True))
        low, step = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        return tables, to_codes((rows - low).div_(step).round_(), self.levels)

    def _dequantize(self, codes: Tensor, tables: Tensor) -> Tensor:
        low, step = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        return codes.float().mul_(step).add_(low)


class Statistical(Quantizer):
    """Equal bins over the mean ± 3 standard deviations, each decoded to the mean of its members.

    The table holds the mean and the bin width in fp32; the means of the two end bins, which take the outliers, in fp16
    and in deviations; and the mean of every other bin in one byte, as its place within the bin.
    """

    PLACES = 255

    @property
    def table_size(self) -> int:
        return 8 + 4 + self.levels - 2

    def _fit(self, chunks: Sequence[Tensor]) -> Tensor:
        mean, width = self._moments(chunks)
        totals = [self._tally(self._positions(chunk, mean, width))[1:] for chunk in chunks]
        counts, offsets = (torch.stack(parts).sum(0) for parts in zip(*totals, strict=True))
        return self._table(mean, width, counts, offsets)

    def _quantize(self, rows: Tensor, tables: Tensor | None) -> tuple[Tensor, Tensor]:
        if tables is not None:
            mean, width = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
            return tables, to_codes(self._positions(rows, mean, width), self.levels)
        mean, width = self._moments([rows])
        codes, counts, offsets = self._tally(self._positions(rows, mean, width))
        return self._table(mean, width, counts, offsets), codes

    def _moments(self, chunks: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Mean and bin width of each row, where `chunks` are consecutive stretches of the rows."""
        length = sum(chunk.shape[1] for chunk in chunks)
        scale = magnitude(torch.cat([magnitude(chunk) for chunk in chunks], dim=1))
        mean = torch.cat([(chunk / scale).sum(1, keepdim=True) for chunk in chunks], dim=1).sum(1, keepdim=True)
        mean /= length
        norms = [torch.linalg.vector_norm((chunk / scale).sub_(mean), dim=1, keepdim=True) for chunk in chunks]
        deviation = torch.linalg.vector_norm(torch.cat(norms, dim=1), dim=1, keepdim=True) / length**0.5
        return mean * scale, deviation * (2 * SPAN / self.levels) * scale

    def _positions(self, rows: Tensor, mean: Tensor, width: Tensor) -> Tensor:
        """Entries in units of bins: bin `i` is `[i, i + 1)`."""
        return (rows - mean).div_(torch.where(width > 0, width, torch.inf)).add_(self.levels / 2)

    def _tally(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each entry's bin; and for each bin, its members' count and the sum of their places within it."""
        floors = positions.nan_to_num_(0.0).clamp(0, self.levels - 1).floor_()
        codes = floors.to(torch.int32)
        index = codes.long()
        counts, offsets = positions.new_zeros(2, len(positions), self.levels)
        counts.scatter_add_(1, index, positions.new_ones(()).expand_as(positions))
        offsets.scatter_add_(1, index, positions.sub_(floors))
        return codes, counts, offsets

    def _table(self, mean: Tensor, width: Tensor, counts: Tensor, offsets: Tensor) -> Tensor:
        places = offsets / counts.clamp(min=1)
        half = self.levels / 2
        ends = torch.stack([places[:, 0] - half, places[:, -1] + (half - 1)], dim=1) * (SPAN / half)
        inner = (places[:, 1:-1] * self.PLACES).round_().clamp_(0, self.PLACES)
        return to_table(mean, width, ends.half(), inner.to(torch.uint8))

    def _dequantize(self, codes: Tensor, tables: Tensor) -> Tensor:
        mean, width = from_table(tables, 0, 2, torch.float32).split(1, dim=1)
        half = self.levels // 2
        ends = from_table(tables, 8, 2, torch.float16).float() * (half / SPAN)
        inner = tables[:, 12:] / self.PLACES + torch.arange(1 - half, half - 1, device=tables.device)
        values = torch.cat([ends[:, :1], inner, ends[:, 1:]], dim=1).mul_(width).add_(mean)
        return values.expand(len(codes), -1).gather(1, codes.long())
