"""Keep a checkpoint's weights as they were saved while callbacks, which may save a model too, have the folder."""

import contextlib
import filecmp
import os
import shutil
from pathlib import Path

from hf_muloco.checkpoint.manifest import ORIGINALS_FOLDER, STATE_FOLDER, CheckpointError
from hf_muloco.disk import flush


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
