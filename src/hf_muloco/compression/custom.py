"""Run a user's compressor, which codes one matrix at a time, wherever a built-in one runs."""

import base64
import copy
from typing import Any

import torch
from torch import Tensor

from hf_muloco.compression.base import Compressor, store
from hf_muloco.compression.packing import as_bytes

#: The matrix by whose payload two compressors of one name are told apart.
SAMPLE_SHAPE = (64, 256)
# Relative. Two compressors decode alike if they differ by no more, which leaves room for another device's rounding.
TOLERANCE = 1e-4


class CustomCompressor(Compressor):
    """It hands `own` copies, so that it may change them and may view a payload as any type, and checks its results."""

    def __init__(self, own: Compressor) -> None:
        self.own = own
        self.two_stage = own.two_stage
        self._name = type(own).__name__
        #: Only for one that keeps state: a copy that has coded nothing, and the copies of the other hosted workers.
        self._unused = None if type(own).state_dict is Compressor.state_dict else copy.deepcopy(own)
        self._others: dict[int, CustomCompressor] = {}

    def _fresh(self) -> "CustomCompressor":
        return self if self._unused is None else CustomCompressor(copy.deepcopy(self._unused))

    def of_hosted(self, slot: int) -> "CustomCompressor":
        if slot and slot not in self._others:
            self._others[slot] = self._fresh()
        return self._others.get(slot, self)

    def state_dict(self) -> dict[str, Tensor]:
        state = dict(self.own.state_dict())
        for name, value in state.items():
            if not (isinstance(name, str) and isinstance(value, Tensor)):
                raise TypeError(f"{self._name}.state_dict must give tensors by name, but {name!r} is {value!r:.40}.")
        return state

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.own.load_state_dict(state)

    def sample(self, device: torch.device) -> dict[str, Any]:
        """As JSON: the payload of a made-up matrix, and the sums of the rows that it decodes to."""
        rows, columns = SAMPLE_SHAPE
        # Deltas come in any size, and so do its rows.
        matrix = torch.arange(rows * columns, device=device).view(rows, columns).sin()
        payload = self._fresh().encode(matrix * torch.logspace(-6, 0, rows, device=device)[:, None])
        return {
            "payload": base64.b64encode(payload.cpu().numpy().data).decode(),
            "sums": self._row_sums(payload).tolist(),
        }

    def decodes_as(self, sample: dict[str, Any], device: torch.device) -> bool:
        """Whether it reads the payload of another compressor's `sample` as that one did."""
        payload = torch.frombuffer(bytearray(base64.b64decode(sample["payload"])), dtype=torch.uint8)
        theirs = torch.tensor(sample["sums"], dtype=torch.float64, device="cpu")
        return bool((self._row_sums(payload.to(device)) - theirs).norm() <= TOLERANCE * theirs.norm())

    def _row_sums(self, payload: Tensor) -> Tensor:
        """With a factor for each column, so that their order counts."""
        decoded = self._fresh().decode(payload, SAMPLE_SHAPE).cpu().double().nan_to_num(0.0, 0.0, 0.0)
        return decoded @ torch.arange(SAMPLE_SHAPE[1], dtype=torch.float64, device="cpu").square().cos()

    def describe(self) -> str:
        rows, columns = SAMPLE_SHAPE
        stages = "two stages" if self.two_stage else "one stage"
        return f"{self._name} ({self.payload_size(SAMPLE_SHAPE)} bytes for {rows} x {columns}, in {stages})"

    def try_out(self, device: torch.device) -> None:
        """Refuse a compressor that fails on zeros, which the delta of an unused embedding has."""
        sample = torch.linspace(-1, 1, SAMPLE_SHAPE[1], device=device).repeat(SAMPLE_SHAPE[0], 1)
        sample[0] = 0
        for matrix in (sample, torch.zeros_like(sample)):
            trial = self._fresh()
            if not trial.decode(trial.encode(matrix), SAMPLE_SHAPE).isfinite().all():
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
