"""Tensors that are cut by rows over several safetensors files, and reading any rows of them back."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from hf_muloco.checkpoint.manifest import STATE_FOLDER
from hf_muloco.distributed.state import StoredTensors


def outer_file(shard: int) -> str:
    return f"{STATE_FOLDER}/outer-shard{shard:04d}.safetensors"


def worker_file(worker: int, shard: int) -> str:
    return f"{STATE_FOLDER}/worker{worker:04d}-shard{shard:04d}.safetensors"


def write_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    save_file({name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}, path, {"format": "pt"})


class TensorFiles(contextlib.ExitStack, StoredTensors):
    """Open files, in the order of their shards. A tensor that several hold is their rows end to end.

    With `own_shard`, the one file has this rank's rows and no others.
    """

    def __init__(self, paths: Sequence[Path], own_shard: bool = False) -> None:
        super().__init__()
        self.own_shard = own_shard
        self.pieces: dict[str, list[safe_open]] = {}
        for path in paths:
            file = self.enter_context(safe_open(path, "pt"))
            for key in file.keys():  # noqa: SIM118
                self.pieces.setdefault(key, []).append(file)

    def __enter__(self) -> Self:
        return self

    def __getitem__(self, key: str) -> Tensor:
        """A tensor that is not cut: each file that has it has all of it."""
        return self.pieces[key][0].get_tensor(key)

    def __contains__(self, key: object) -> bool:
        return key in self.pieces

    def __iter__(self) -> Iterator[str]:
        return iter(self.pieces)

    def __len__(self) -> int:
        return len(self.pieces)

    def dtype_of(self, key: str) -> torch.dtype:
        # The file is mapped, so this reads nothing.
        return self[key].dtype

    def read_into(self, target: Tensor, key: str, first_row: int = 0) -> None:
        """Fill `target` with the rows from `first_row` on, reading no others."""
        if target.ndim == 0:
            target.copy_(self[key])
            return
        first_row = 0 if self.own_shard else first_row
        offset = filled = 0
        for file in self.pieces[key]:
            piece = file.get_slice(key)
            length = piece.get_shape()[0]
            low, high = max(first_row - offset, 0), min(first_row + len(target) - offset, length)
            if low < high:
                with torch.no_grad():
                    target[filled : filled + high - low].copy_(piece[low:high])
                filled += high - low
            offset += length
        if filled != len(target):
            raise ValueError(
                f"{key} has {offset} rows on disk, too few for rows {first_row} to {first_row + len(target)}."
            )
