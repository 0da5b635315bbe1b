"""The checkpoint folders on one disk: naming them, replacing them, telling which are abandoned, and pruning them."""

import contextlib
import re
import shutil
from pathlib import Path

from hf_muloco.checkpoint.manifest import MANIFEST_NAME
from hf_muloco.disk import flush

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
    later = (checkpoint_path(run_folder, each) for each in checkpoint_steps(run_folder) if each > step)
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
