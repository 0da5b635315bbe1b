"""Folders that stand at the top of the repository and inside the wheel."""

from pathlib import Path


def packaged_folder(name: str) -> Path:
    installed = Path(__file__).parent / name
    return installed if installed.is_dir() else Path(__file__).parents[2] / name
