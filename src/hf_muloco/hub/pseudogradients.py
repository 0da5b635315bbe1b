"""Pseudogradients as a dataset repository."""

from pathlib import Path

from hf_muloco.checkpoint.pseudogradients import HEADER_NAME, Pseudogradients
from hf_muloco.hub.cards import CARD_NAME, with_usage
from hf_muloco.hub.repository import Repository


def push_pseudogradients(folder: Path, paths: list[Path], repository: Repository) -> None:
    """Upload `paths`, which lie in `folder`, with the header and the card."""
    card = with_usage((folder / CARD_NAME).read_text("utf-8"), location=repository.id)
    files: dict[str, Path | bytes] = {HEADER_NAME: folder / HEADER_NAME, CARD_NAME: card.encode()}
    repository.commit(files | {path.relative_to(folder).as_posix(): path for path in paths}, "Add pseudogradients")


def open_pseudogradients(source: str) -> Pseudogradients:
    """From a folder, or from the dataset `owner/name[@revision]`, whose files are downloaded as they are read."""
    if Path(source).is_dir():
        return Pseudogradients.from_folder(source)
    pinned = Repository.parse(source, "dataset")[0].pinned()
    if pinned is None:
        raise ValueError(f"{source} is not a folder, and the Hub has no dataset at that revision.")
    return Pseudogradients(source, pinned.paths(), pinned.download)
