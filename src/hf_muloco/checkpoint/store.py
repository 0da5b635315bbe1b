"""Write a checkpoint so that it counts only when it is whole, find the newest, and prune older ones."""

import contextlib
import logging
import re
import shutil
import socket
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from safetensors import SafetensorError

from hf_muloco.checkpoint.manifest import (
    MANIFEST_NAME,
    STATE_FOLDER,
    CheckpointError,
    Manifest,
    NewerFormatError,
    describe_file,
    is_stock_checkpoint,
)
from hf_muloco.disk import flush
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout

logger = logging.getLogger(__name__)


# The checkpoint folders on one disk: naming them, replacing them, telling which are abandoned, and pruning them.

FOLDER = re.compile(r"checkpoint-(\d+)")
# These prefixes hide a folder, so that no tool takes it for a checkpoint.
PARTIAL, REPLACED, DISCARDED = ".partial-", ".replaced-", ".discarded-"
ABANDONED_NAME = "abandoned.txt"
ABANDONED_TEXT = (
    "The run went on from an earlier step than this checkpoint's, so resuming passes it over and pruning deletes it "
    "first. To return to it, name it in resume_from_checkpoint.\n"
)


def checkpoint_path(run_folder: Path, step: int) -> Path:
    return run_folder / f"checkpoint-{step}"


def checkpoint_steps(run_folder: Path) -> list[int]:
    """The steps that have a checkpoint folder here, whole or not, oldest first."""
    matches = (FOLDER.fullmatch(path.name) for path in run_folder.glob("checkpoint-*") if path.is_dir())
    return sorted(int(match[1]) for match in matches if match)


def abandoned_steps(run_folder: Path) -> list[int]:
    steps = checkpoint_steps(run_folder)
    return [step for step in steps if (checkpoint_path(run_folder, step) / ABANDONED_NAME).exists()]


def interrupted_steps(run_folder: Path) -> list[int]:
    """The steps whose save began here, and left no checkpoint under its name."""
    matches = (FOLDER.fullmatch(path.name.removeprefix(PARTIAL)) for path in run_folder.glob(f"{PARTIAL}*"))
    return sorted(int(match[1]) for match in matches if match and not (run_folder / match[0] / MANIFEST_NAME).exists())


def abandon_after(run_folder: Path, step: int) -> list[Path]:
    """Mark the checkpoints of later steps, which a run that is at `step` has left behind. Returns the newly marked."""
    later = (
        checkpoint_path(run_folder, saved_step) for saved_step in checkpoint_steps(run_folder) if saved_step > step
    )
    marked = [path for path in later if (path / MANIFEST_NAME).exists() and not (path / ABANDONED_NAME).exists()]
    for path in marked:
        (path / ABANDONED_NAME).write_text(ABANDONED_TEXT, "utf-8")
        flush(path)
    return marked


def move_folder(source: Path, target: Path, last: str = MANIFEST_NAME) -> None:
    """Rename `source`. A mounted bucket may rename only files: those then move one by one, `last` at the end."""
    try:
        source.replace(target)
        return
    except OSError:
        if not source.is_dir():
            raise
    for path in sorted(_files_in(source), key=lambda path: path == source / last):
        _move_file(path, target / path.relative_to(source))
    shutil.rmtree(source, ignore_errors=True)


def publish(draft: Path, path: Path) -> None:
    """Give a whole checkpoint its name. One that has the name already is kept until the new one is in its place."""
    replaced = path.with_name(REPLACED + path.name)
    if path.exists():
        move_folder(path, replaced)
    try:
        move_folder(draft, path)
    except OSError:
        shutil.rmtree(path, ignore_errors=True)
        restore_replaced(path.parent)
        raise
    flush(path.parent)
    # A callback may write to the folder before the save. Such files stay, as they do under `Trainer`.
    for file in () if (replaced / MANIFEST_NAME).exists() else _files_in(replaced):
        if not (target := path / file.relative_to(replaced)).exists():
            _move_file(file, target)
    shutil.rmtree(replaced, ignore_errors=True)


def restore_replaced(run_folder: Path) -> None:
    """Put back each checkpoint that was set aside for a new one which never arrived."""
    for replaced in run_folder.glob(f"{REPLACED}*"):
        path = replaced.with_name(replaced.name.removeprefix(REPLACED))
        if not (path / MANIFEST_NAME).exists():
            move_folder(replaced, path)


def remove_leftovers(run_folder: Path) -> None:
    """Delete what interrupted saves and prunings have left."""
    restore_replaced(run_folder)
    for step in interrupted_steps(run_folder):
        if (run_folder / f"{PARTIAL}checkpoint-{step}" / MANIFEST_NAME).exists():
            # The save was moving its files one by one.
            shutil.rmtree(checkpoint_path(run_folder, step), ignore_errors=True)
    for prefix in (PARTIAL, REPLACED, DISCARDED):
        for leftover in list(run_folder.glob(f"{prefix}*")):
            shutil.rmtree(leftover)


def prune(run_folder: Path, newest: int, limit: int | None, best: int | None) -> None:
    """Delete the checkpoints beyond `limit`: abandoned ones first, then the oldest; never `newest` or `best`."""
    abandoned = abandoned_steps(run_folder)
    older = [step for step in checkpoint_steps(run_folder) if step < newest and step not in abandoned]
    candidates = [step for step in abandoned + older if step != best]
    spare = max(0, (limit or 0) - len({newest, newest if best is None else best}))
    for step in candidates[: max(0, len(candidates) - spare)] if limit else ():
        _discard(checkpoint_path(run_folder, step))


def _discard(path: Path) -> None:
    """Take a checkpoint out of sight before deleting it, so that a half-deleted one is never taken for whole."""
    with contextlib.suppress(OSError):
        try:
            path = path.rename(path.with_name(DISCARDED + path.name))
        except OSError:
            (path / MANIFEST_NAME).unlink(missing_ok=True)
        shutil.rmtree(path)


def _files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if path.is_file())


def _move_file(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    source.replace(target)


class AbandonedError(CheckpointError):
    """A folder has checkpoints, but the run has gone back to a step before them all."""


class Draft:
    """A checkpoint being written. A failed write is noted, not raised: this rank's peers still expect its shards."""

    def __init__(self, folder: Path, disks: list[int], rank: int) -> None:
        self.folder = folder
        self.disks = disks
        self.rank = rank
        #: The ranks that see this rank's folder.
        self.neighbours = [other for other, disk in enumerate(disks) if disk == disks[rank]]
        self.files: dict[str, dict[str, Any]] = {}
        self.failure: str | None = None

    @property
    def leads(self) -> bool:
        """Whether this rank writes the files that each disk needs once."""
        return self.neighbours[0] == self.rank

    @contextlib.contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, SafetensorError, CheckpointError) as error:
            self.failure = self.failure or str(error)

    def write(self, name: str, writer: Callable[[Path], object]) -> None:
        """Have `writer` write the file `name`."""
        if self.failure is None:
            with self.noting_failure():
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                writer(self.folder / name)
                self._record(name)

    def write_many(self, writer: Callable[[Path], object]) -> None:
        """Have `writer` fill a folder with files of its own naming."""
        scratch = self.folder / f".files-{self.rank}"
        with self.noting_failure():
            scratch.mkdir()
            try:
                writer(scratch)
            except Exception as error:
                # Tokenizers report a full disk as a bare Exception.
                raise CheckpointError(str(error)) from error
            for path in sorted(path for path in scratch.rglob("*") if path.is_file()):
                self.write(path.relative_to(scratch).as_posix(), path.rename)
            shutil.rmtree(scratch)

    def _record(self, name: str) -> None:
        flush(self.folder / name)
        self.files[name] = describe_file(self.folder / name)


class CheckpointStore:
    """The checkpoints of a run, on one shared disk or on several. Every rank calls every method together.

    Args:
        folder: The run's `output_dir`.
        layout: This rank's place.
        agreement: The `ControlGroup` of all ranks.

    Example:
        ```python
        from hf_muloco.distributed.mesh import Layout
        from hf_muloco.distributed.control import ControlGroup

        newest = CheckpointStore("out", Layout(), ControlGroup()).newest(lambda manifest: list(manifest.files))
        ```
    """

    def __init__(self, folder: str | Path, layout: Layout, agreement: ControlGroup) -> None:
        self.folder = Path(folder)
        self.layout = layout
        self.control_group = agreement

    def path(self, step: int) -> Path:
        return checkpoint_path(self.folder, step)

    def save(self, step: int, fill: Callable[[Draft], None], run: dict[str, object]) -> Draft:
        """Write a checkpoint in a hidden folder, and give it its name once every rank has written its part.

        If any rank fails, all raise `CheckpointError`, and the checkpoints that were there are untouched.
        """
        identities, steps = zip(*self.control_group.gather([uuid.uuid4().hex, step]), strict=True)
        if len(set(steps)) > 1:
            raise CheckpointError(f"The ranks asked for it at different steps, from {min(steps)} to {max(steps)}")
        identity = identities[0]
        draft = self._new_draft(f"{PARTIAL}checkpoint-{step}", identity)
        fill(draft)
        written = self.control_group.gather(draft.files)
        if draft.leads and draft.failure is None:
            # This disk's copies last, as they can differ from another disk's: each has its own worker's log.
            order = [*range(len(written)), *draft.neighbours]
            files = {name: described for rank in order for name, described in written[rank].items()}
            # A file of the model that one disk alone has must not make the checkpoint look torn on the others.
            held = Counter(name for _, name in {(draft.disks[rank], n) for rank in order for n in written[rank]})
            everywhere = len(set(draft.disks))
            files = {n: f for n, f in files.items() if n.startswith(f"{STATE_FOLDER}/") or held[n] == everywhere}
            manifest = Manifest(identity, step, self.layout.num_workers, self.layout.num_shards, files, run)
            with draft.noting_failure():
                for name in {name for rank in draft.neighbours for name in written[rank]}:
                    if not (draft.folder / name).is_file():
                        raise CheckpointError(f"{name} was written, and is gone")
                manifest.write(draft.folder)
                for folder in {(draft.folder / name).parent for name in files}:
                    if folder.is_dir():
                        flush(folder)
        self._require_success(draft)
        if draft.leads:
            with draft.noting_failure():
                publish(draft.folder, self.path(step))
                self._abandon_after(step)
        self._require_success(draft)
        draft.folder = self.path(step)
        return draft

    def rehearse(self, fill: Callable[[Draft], None]) -> None:
        """Take the steps of a save with what `fill` writes, and keep nothing. Raises `CheckpointError` as it would."""
        draft = self._new_draft(f"{DISCARDED}trial", self.control_group.gather(uuid.uuid4().hex)[0])
        fill(draft)
        self._require_success(draft)
        if draft.leads:
            with draft.noting_failure():
                move_folder(draft.folder, moved := draft.folder.with_suffix(".moved"))
                shutil.rmtree(moved)
        self._require_success(draft)

    def follow(self, checkpoint: Path, step: int) -> None:
        """The run goes on from `checkpoint`, of `step`. Later ones are abandoned, and that one no longer is."""
        leads_disk = self.disk_ranks()[0] == self.layout.rank
        with self.control_group.raise_on_all_ranks():
            if leads_disk:
                if checkpoint.resolve() == self.path(step).resolve():
                    (checkpoint / ABANDONED_NAME).unlink(missing_ok=True)
                self._abandon_after(step)

    def abandon_after(self, step: int) -> None:
        """Mark the checkpoints of later steps as abandoned, on every disk."""
        leads_disk = self.disk_ranks()[0] == self.layout.rank
        with self.control_group.raise_on_all_ranks():
            if leads_disk:
                self._abandon_after(step)

    def _abandon_after(self, step: int) -> None:
        if names := ", ".join(path.name for path in abandon_after(self.folder, step)):
            self._say(
                f"The run is at step {step}, so it abandons {names} in {self.folder}. Resuming passes them over unless "
                "one is named, and save_total_limit deletes them first."
            )

    def _new_draft(self, name: str, identity: str) -> Draft:
        draft = Draft(self.folder / name, self.find_disks(identity), self.layout.rank)
        if draft.leads:
            with draft.noting_failure():
                remove_leftovers(self.folder)
                draft.folder.mkdir()
        self._require_success(draft)
        return draft

    def disk_ranks(self) -> list[int]:
        """The ranks that see this rank's folder, in order."""
        disks = self.find_disks(self.control_group.gather(uuid.uuid4().hex)[0])
        return [rank for rank, disk in enumerate(disks) if disk == disks[self.layout.rank]]

    def find_disks(self, identity: str) -> list[int]:
        """For each rank, a number that it shares with exactly the ranks that see the same folder."""
        marker = self.folder / f".disk-{identity}"
        won = False
        disk = self.layout.rank
        # A disk too full for the marker fails again in the save, which reports it.
        with contextlib.suppress(OSError):
            self.folder.mkdir(parents=True, exist_ok=True)
            with marker.open("x") as file:
                won = True
                file.write(str(disk))
        self.control_group.gather(None)
        with contextlib.suppress(OSError, ValueError):
            disk = int(marker.read_text())
        known = marker.is_file() and marker.stat().st_size > 0
        disks = self.control_group.gather(disk if known else None)
        if won:
            marker.unlink(missing_ok=True)
        if None in disks:
            raise CheckpointError(f"Rank {disks.index(None)} cannot write to its output_dir. Is it read-only, or full?")
        return disks

    def _require_success(self, draft: Draft) -> None:
        for rank, failure in enumerate(self.control_group.gather(draft.failure)):
            if failure is not None:
                if draft.leads:
                    shutil.rmtree(draft.folder, ignore_errors=True)
                raise CheckpointError(f"Rank {rank} could not write its part: {failure}")

    def prune(self, newest: int, limit: int | None, best: int | None) -> None:
        """On this disk, delete the checkpoints beyond `limit`: abandoned ones, then the oldest."""
        prune(self.folder, newest, limit, best)

    def open(self, path: Path, needs: Callable[[Manifest], list[str]]) -> Manifest:
        """Check `path` on every rank. `needs` names the state files that this rank will read."""
        manifest = None
        problem = None
        newer = False
        try:
            manifest = Manifest.read(path)
        except CheckpointError as error:
            problem, newer = str(error), isinstance(error, NewerFormatError)
        place = [socket.gethostname(), path.stat().st_dev, path.stat().st_ino] if manifest else None
        reports = self.control_group.gather([place, manifest and manifest.id, problem if newer else None])
        for _, _, too_new in reports:
            if too_new:
                raise NewerFormatError(too_new)
        if manifest is not None and all(identity for _, identity, _ in reports):
            sharers = [rank for rank, report in enumerate(reports) if report[0] == place]
            common = sorted(name for name in manifest.files if not name.startswith(f"{STATE_FOLDER}/"))
            try:
                if manifest.id != reports[0][1]:
                    raise CheckpointError("it comes from another save than rank 0's")
                for name in needs(manifest) + common[sharers.index(self.layout.rank) :: len(sharers)]:
                    if not manifest.verify(path, name):
                        logger.warning("%s has been changed or removed since it was saved.", path / name)
            except (CheckpointError, OSError) as error:
                problem = str(error)
        for rank, found in enumerate(self.control_group.gather(problem)):
            if found is not None:
                raise CheckpointError(f"{found} (seen from rank {rank})" if self.layout.num_processes > 1 else found)
        assert manifest is not None
        return manifest

    def newest(self, needs: Callable[[Manifest], list[str]]) -> tuple[Path, Manifest] | None:
        """The newest checkpoint that is whole on every rank and not abandoned, or None if none was ever finished."""
        # Ranks that share a disk all try, and one succeeds.
        with contextlib.suppress(OSError):
            restore_replaced(self.folder)
        self.control_group.gather(None)
        listings = (checkpoint_steps, interrupted_steps, abandoned_steps)
        reports = self.control_group.gather([listing(self.folder) for listing in listings])
        seen, interrupted, abandoned = (set().union(*steps) for steps in zip(*reports, strict=True))
        damaged = []
        for step in sorted(interrupted):
            self._say(f"Skipped checkpoint-{step}: its save was interrupted.")
        for step in sorted(seen - interrupted - abandoned, reverse=True):
            try:
                return self.path(step), self.open(self.path(step), needs)
            except NewerFormatError:
                raise
            except CheckpointError as error:
                # Falling back on an older one would later overwrite it.
                if any(self.control_group.gather(is_stock_checkpoint(self.path(step)))):
                    raise CheckpointError(f"Cannot resume from {self.path(step)}: {error}.") from None
                damaged.append(f"checkpoint-{step}: {error}")
                self._say(f"Skipped {damaged[-1]}.")
        if damaged:
            raise CheckpointError(
                f"No checkpoint in {self.folder} is whole on every rank. {'; '.join(damaged)}. If the layout has "
                f"changed and the disks are separate, copy every disk's `{STATE_FOLDER}` folder to each, beside its "
                f"{MANIFEST_NAME}."
            )
        if abandoned:
            raise AbandonedError(
                f"{self.folder} has only abandoned checkpoints, up to checkpoint-{max(abandoned)}. Name the one to go "
                "on from in resume_from_checkpoint, or choose another output_dir."
            )
        return None

    def _say(self, message: str) -> None:
        if self.layout.rank == 0:
            logger.warning(message)
