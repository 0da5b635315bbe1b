"""Run a user's compressor, which codes one matrix at a time, wherever a built-in one runs."""

import torch
from torch import Tensor

from hf_muloco.compression.base import Compressor, store
from hf_muloco.compression.packing import as_bytes

#: The matrix by whose payload two compressors of one name are told apart.
SAMPLE_SHAPE = (64, 256)


class CustomCompressor(Compressor):
    """It hands `own` copies, so that it may change them and may view a payload as any type, and checks its results."""

    def __init__(self, own: Compressor) -> None:
        self.own = own
        self.two_stage = own.two_stage
        self._name = type(own).__name__

    def describe(self) -> str:
        rows, columns = SAMPLE_SHAPE
        stages = "two stages" if self.two_stage else "one stage"
        return f"{self._name} ({self.payload_size(SAMPLE_SHAPE)} bytes for {rows} x {columns}, in {stages})"

    def try_out(self, device: torch.device) -> None:
        """Refuse a compressor that fails on zeros, which the delta of an unused embedding has."""
        sample = torch.linspace(-1, 1, SAMPLE_SHAPE[1], device=device).repeat(SAMPLE_SHAPE[0], 1)
        sample[0] = 0
        for matrix in (sample, torch.zeros_like(sample)):
            if not self.decode(self.encode(matrix), SAMPLE_SHAPE).isfinite().all():
                raise ValueError(f"{self._name} decodes a row of zeros to NaN or infinity. Does it divide by a scale?")

    def _size(self, rows: int, columns: int) -> int:
        return int(self.own.payload_size((rows, columns)))

    def _encode(self, payload: Tensor, matrix: Tensor, shared: Tensor | None) -> None:
        coded = as_bytes(self.own.encode(matrix.clone()))
        if len(coded) != len(payload):
            raise ValueError(
                f"{self._name}.encode gave {len(coded)} bytes for a matrix of shape {tuple(matrix.shape)}, but its "
                f"payload_size says {len(payload)}. A payload's size must follow from the shape alone."
            )
        payload.copy_(coded)

    def _decode(self, target: Tensor, payload: Tensor, add: float | None) -> None:
        values = self.own.decode(payload.clone(), tuple(target.shape))
        if values.numel() != target.numel():
            raise ValueError(f"{self._name}.decode gave shape {tuple(values.shape)} for {tuple(target.shape)}.")
        store(target, values.reshape(target.shape), add)
