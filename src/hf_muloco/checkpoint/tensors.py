"""Tensors in safetensors files: cut by rows over several, or in the files that `from_pretrained` reads."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

import torch
from safetensors import safe_open
from safetensors.torch import save_file
from torch import Tensor

from hf_muloco.checkpoint.manifest import STATE_FOLDER, CheckpointError
from hf_muloco.checkpoint.store import Draft
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.tensors import StoredTensors

# Tensors that are cut by rows over several safetensors files, and reading any rows of them back.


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


# Model weights in the files that `from_pretrained` reads.

WEIGHTS_NAME, INDEX_NAME = "model.safetensors", "model.safetensors.index.json"
MAX_FILE_BYTES = 2 * 10**9


def plan_files(sizes: Mapping[str, int], max_bytes: int) -> dict[str, list[str]]:
    """The tensors of each weight file. A tensor larger than `max_bytes` gets a file to itself."""
    groups: list[list[str]] = [[]]
    used = 0
    for name, size in sizes.items():
        if groups[-1] and used + size > max_bytes:
            groups.append([])
            used = 0
        groups[-1].append(name)
        used += size
    if len(groups) == 1:
        return {WEIGHTS_NAME: groups[0]}
    return {f"model-{n:05d}-of-{len(groups):05d}.safetensors": names for n, names in enumerate(groups, start=1)}


def index_json(files: Mapping[str, list[str]], sizes: Mapping[str, int]) -> str:
    weight_map = {name: file for file, names in files.items() for name in names}
    return json.dumps({"metadata": {"total_size": sum(sizes.values())}, "weight_map": weight_map}, indent=2)


def weight_files(folder: Path) -> list[Path]:
    """The safetensors files of the model in `folder`."""
    if (folder / WEIGHTS_NAME).is_file():
        return [folder / WEIGHTS_NAME]
    if not (folder / INDEX_NAME).is_file():
        raise CheckpointError(f"{folder} holds no model: it has neither {WEIGHTS_NAME} nor {INDEX_NAME}.")
    names = set(json.loads((folder / INDEX_NAME).read_bytes())["weight_map"].values())
    return [folder / Path(name).name for name in sorted(names)]


def write_weights(
    draft: Draft, layout: Layout, sizes: Mapping[str, int], gather: Callable[[str], Tensor], prefix: str = ""
) -> None:
    """Put the model on every disk. The first worker on a disk writes it, its ranks there taking files in turn.

    `gather(name)` gives a whole tensor, and is collective within a worker. A rank holds one file's worth at a time.
    """
    ranks = layout.ranks_per_worker
    first_on_disk = {disk: rank for rank, disk in reversed(list(enumerate(draft.disks)))}
    if layout.worker not in {rank // ranks for rank in first_on_disk.values()}:
        return
    writers = [rank for rank in draft.neighbours if rank // ranks == draft.neighbours[0] // ranks]
    files = plan_files(sizes, min(MAX_FILE_BYTES, -(-sum(sizes.values()) // layout.num_shards)))
    batches = list(files.items())
    # Gather a file for each writer before any writes, so that they write side by side.
    for start in range(0, len(batches), len(writers)):
        mine: dict[str, dict[str, Tensor]] = {}
        for writer, (file, names) in zip(writers, batches[start : start + len(writers)], strict=False):
            for name in names:
                tensor = gather(name)
                if writer == layout.rank:
                    mine.setdefault(file, {})[name] = tensor.cpu()
        for file, tensors in mine.items():
            draft.write(prefix + file, lambda path, tensors=tensors: write_tensors(path, tensors))  # type: ignore[misc]
    if draft.leads and len(files) > 1:
        draft.write(prefix + INDEX_NAME, lambda path: path.write_text(index_json(files, sizes)))
