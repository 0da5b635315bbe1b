"""Save a run's state dict, find its newest whole checkpoint, and read it back into any layout."""

import contextlib
import filecmp
import functools
import json
import logging
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import torch

from hf_muloco.checkpoint.manifest import ORIGINALS_FOLDER, STATE_FOLDER, CheckpointError, Manifest, NewerFormatError
from hf_muloco.checkpoint.store import CheckpointStore, Draft
from hf_muloco.checkpoint.tensors import TensorFiles, outer_file, worker_file, write_tensors
from hf_muloco.disk import flush
from hf_muloco.distributed.control import ControlGroup, mark_agreed
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.tensors import StateDict
from hf_muloco.units import format_bytes

logger = logging.getLogger(__name__)


# Keep a checkpoint's weights as they were saved while callbacks, which may save a model too, have the folder.


class Originals:
    """Gives each of the model's tensor files in `folder` a second name, which takes no space where links work.

    `safetensors` replaces a file by renaming a new one, so the second name keeps the old contents.
    """

    def __init__(self, folder: Path) -> None:
        self._written: dict[Path, int] = {}
        for path in sorted(folder.rglob("*.safetensors")):
            if (name := path.relative_to(folder)).parts[0] == STATE_FOLDER:
                continue
            original = folder / ORIGINALS_FOLDER / name
            original.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(path, original)
            except OSError:
                shutil.copyfile(path, original)
                flush(original)
            self._written[name] = original.stat().st_mtime_ns

    def release(self, folder: Path) -> None:
        """Keep only those whose file has changed. Raises if one was written over in place, and so is lost."""
        for name, written in self._written.items():
            path, original = folder / name, folder / ORIGINALS_FOLDER / name
            if not (path.is_file() and original.is_file()):
                continue
            if path.samefile(original) and original.stat().st_mtime_ns != written:
                raise CheckpointError(
                    f"A callback has written over {path}, so this checkpoint cannot be resumed. Have it save with "
                    "save_pretrained, or to another file."
                )
            if path.samefile(original) or filecmp.cmp(path, original, shallow=False):
                original.unlink()
                with contextlib.suppress(OSError):
                    os.removedirs(original.parent)


ARGUMENTS_NAME = "training_args.json"
MAX_FAILED_SAVES = 3
Wanted = str | os.PathLike[str] | bool | None


class Checkpoint(NamedTuple):
    folder: Path
    manifest: Manifest


class Checkpointer:
    """Writes and reads the state dicts of the checkpoints in `folder`. Every rank calls every method together."""

    def __init__(self, folder: str | Path, layout: Layout, control_group: ControlGroup) -> None:
        self.store = CheckpointStore(folder, layout, control_group)
        self.layout = layout
        self.control_group = control_group
        #: The newest checkpoint that this run wrote or resumed from.
        self.last: Path | None = None
        #: Whether every worker reads the files of the one worker of a data-parallel checkpoint.
        self.branching = False
        #: Saves that have failed since the last good one.
        self.failures = 0
        self._originals: Originals | None = None

    def last_good(self) -> str:
        return "This run has no checkpoint yet." if self.last is None else f"The last good checkpoint is {self.last}."

    def save(
        self, step: int, state: StateDict, add_files: Callable[[Draft], None], keep_originals: bool = False
    ) -> Draft:
        """Write `state`, whose values go into the manifest, beside the files of `add_files`. Raises `CheckpointError`.

        With `keep_originals`, others may save a model into the folder until `release_originals`, and do no harm.
        """

        def fill(draft: Draft) -> None:
            add_files(draft)
            self._write_tensors(draft, state)
            if keep_originals:
                # The other ranks on this disk must have written their weight files.
                self.control_group.gather(None)
                with draft.noting_failure():
                    self._originals = Originals(draft.folder) if draft.leads else None

        draft = self.store.save(step, fill, json.loads(json.dumps(state["values"], default=float)))
        self.last = draft.folder
        self.failures = 0
        return draft

    def _write_tensors(self, draft: Draft, state: StateDict) -> None:
        """Each file is written by the first rank on each disk that holds its contents."""
        layout = self.layout
        same_shard = [rank for rank in draft.neighbours if rank % layout.num_shards == layout.shard]
        if state["shared"] and same_shard[0] == layout.rank:
            draft.write(outer_file(layout.shard), functools.partial(write_tensors, tensors=state["shared"]))
        if next(rank for rank in same_shard if rank // layout.ranks_per_worker == layout.worker) == layout.rank:
            for worker, tensors in state["workers"].items():
                draft.write(worker_file(worker, layout.shard), functools.partial(write_tensors, tensors=tensors))

    @contextmanager
    def reading(self, checkpoint: Checkpoint) -> Iterator[StateDict]:
        """The state that was saved, as this rank needs it. Its tensors are read as they are asked for."""
        folder, manifest = checkpoint
        shared, workers = self._state_files(manifest)
        with ExitStack() as stack:

            def open_files(names: list[str]) -> TensorFiles:
                own_shard = manifest.num_shards == self.layout.num_shards
                return stack.enter_context(TensorFiles([folder / name for name in names], own_shard))

            opened = {worker: open_files(names) for worker, names in workers.items()}
            yield {"shared": open_files(shared), "workers": opened, "values": manifest.run}

    def _state_files(self, manifest: Manifest) -> tuple[list[str], dict[int, list[str]]]:
        """The shared files that this rank reads, and each hosted worker's. With another K, no worker has any."""
        layout = self.layout
        shards = [layout.shard] if manifest.num_shards == layout.num_shards else range(manifest.num_shards)
        shared = [outer_file(shard) for shard in shards if outer_file(shard) in manifest.files]
        workers = layout.hosted_workers if self.branching or manifest.num_workers == layout.num_workers else []
        return shared, {
            worker: [worker_file(0 if self.branching else worker, shard) for shard in shards] for worker in workers
        }

    def release_originals(self) -> None:
        originals = self._originals
        self._originals = None
        # Every rank's callbacks must have finished with the folder.
        self.control_group.gather(None)
        with self.control_group.raise_on_all_ranks():
            if originals and self.last:
                originals.release(self.last)

    def rehearse(self, model_bytes: int, state_bytes: int, add_files: Callable[[Draft], None]) -> None:
        """Before the first step: raise what would fail every save. `state_bytes` is what this rank will write."""
        by_rank = self.control_group.gather(state_bytes)

        def fill(draft: Draft) -> None:
            add_files(draft)
            if draft.leads:
                draft.write("trial.safetensors", lambda path: write_tensors(path, {"trial": torch.zeros(1)}))
                needed = model_bytes + sum(by_rank[rank] for rank in draft.neighbours)
                disk = shutil.disk_usage(draft.folder)
                # Some mounts report no size at all.
                if disk.total and disk.free < needed:
                    sizes = f"{format_bytes(needed)} or more, and {format_bytes(disk.free)} are free"
                    draft.failure = draft.failure or f"it takes {sizes}"

        try:
            self.store.rehearse(fill)
        except CheckpointError as error:
            message = f"No checkpoint can be saved in {self.store.folder}. {str(error).rstrip('.')}."
            raise mark_agreed(CheckpointError(message)) from error

    def note_failure(self, step: int, error: CheckpointError) -> None:
        """A failed save does not end the run, since the next may succeed. Several in a row do."""
        self.failures += 1
        message = f"The checkpoint of step {step} was not saved. {error}. {self.last_good()}"
        if self.failures >= MAX_FAILED_SAVES:
            raise CheckpointError(f"{MAX_FAILED_SAVES} saves in a row have failed. {message}") from None
        if os.environ.get("LOCAL_RANK", "0") == "0":
            logger.error("%s Training goes on.", message)

    def needed_files(self, manifest: Manifest) -> list[str]:
        """The state files that this rank reads to resume."""
        if not manifest.run["resumable"]:
            raise CheckpointError("it was saved with save_only_model, so it holds no training state")
        shared, workers = self._state_files(manifest)
        return shared + [name for names in workers.values() for name in names]

    def find(self, wanted: Wanted) -> Checkpoint | None:
        """`True` is the newest whole checkpoint. `"auto"` is the same, but gives None if there is none yet."""
        kind = "path" if wanted and wanted not in (True, "auto") else wanted or False
        self.control_group.require_same({"resume_from_checkpoint": kind})
        if not wanted:
            return None
        if kind == "path":
            assert not isinstance(wanted, bool)
            try:
                return Checkpoint(Path(wanted), self.store.open(Path(wanted), self.needed_files))
            except NewerFormatError:
                raise
            except CheckpointError as error:
                raise CheckpointError(f"Cannot resume from {wanted}: {error}.") from None
        found = self.store.newest(self.needed_files)
        if found is None and wanted is True:
            raise CheckpointError(
                f"There is no checkpoint in {self.store.folder}. Use resume_from_checkpoint='auto' to start afresh "
                "in that case."
            )
        return found and Checkpoint(*found)
