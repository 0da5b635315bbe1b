"""What a run pushes beside its model: resumable checkpoints and pseudogradients."""

import logging
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from hf_muloco.checkpoint.manifest import MANIFEST_NAME
from hf_muloco.checkpoint.pseudogradients import HEADER_NAME, Pseudogradients
from hf_muloco.checkpoint.store import ABANDONED_NAME, ABANDONED_TEXT
from hf_muloco.hub.cards import CARD_NAME, with_usage
from hf_muloco.hub.repository import MAIN, PushError, Repository

logger = logging.getLogger(__name__)


# Resumable checkpoints on a branch of their own. Each disk uploads its part, and ends with a receipt.

BRANCH = "checkpoints"
# The save's id keeps apart the receipts of two saves of one step.
RECEIPT = re.compile(r"checkpoint-(\d+)/receipts/(\w+)-(\d+)-of-(\d+)")


def checkpoint_branch(repository: Repository) -> Repository:
    """Apart from the model, so that nobody who wants the weights downloads every worker's state."""
    return replace(repository, branch=BRANCH if repository.branch == MAIN else f"{repository.branch}-{BRANCH}")


def parts(written: Sequence[Iterable[str]], disks: Sequence[int]) -> dict[int, list[str]]:
    """The files that each disk uploads, from those that each rank wrote: the copies that rank 0's manifest lists."""
    order = [*range(len(disks)), *(rank for rank, disk in enumerate(disks) if disk == disks[0])]
    owners = {name: disks[rank] for rank in order for name in written[rank]} | {MANIFEST_NAME: disks[0]}
    return {disk: [name for name, owner in owners.items() if owner == disk] for disk in dict.fromkeys(disks)}


def whole_steps(paths: Iterable[str]) -> list[int]:
    """The steps for which every disk's receipt is there, oldest first."""
    received: dict[tuple[str, str, str], set[str]] = defaultdict(set)
    for match in filter(None, map(RECEIPT.fullmatch, paths)):
        received[match[1], match[2], match[4]].add(match[3])
    return sorted({int(step) for (step, _, count), found in received.items() if len(found) == int(count)})


def current_steps(paths: Collection[str]) -> list[int]:
    """The whole steps, less those that the run has abandoned by going back to an earlier one."""
    return [step for step in whole_steps(paths) if f"checkpoint-{step}/{ABANDONED_NAME}" not in paths]


def push_part(folder: Path, repository: Repository, step: int, receipt: str, keep_older: bool) -> None:
    """Upload all of `folder`. Whichever disk finishes last deletes the older checkpoints, unless `keep_older`."""
    prefix, paths = f"checkpoint-{step}", sorted(path for path in folder.rglob("*") if path.is_file())
    files: dict[str, Path | bytes] = {f"{prefix}/{path.relative_to(folder).as_posix()}": path for path in paths}
    # Another save of this step is being replaced, and is whole no longer.
    stale = [
        path for path in repository.paths() if path.startswith(f"{prefix}/") and _is_of_another_save(path, receipt)
    ]
    repository.commit(files | {f"{prefix}/receipts/{receipt}": b"uploaded\n"}, f"Checkpoint of step {step}", stale)
    if step not in whole_steps(present := repository.paths()):
        return
    # Each disk uploads in order, so a later step that is whole already is from before the run went back.
    if keep_older:
        later = [
            f"checkpoint-{saved_step}/{ABANDONED_NAME}" for saved_step in current_steps(present) if saved_step > step
        ]
        repository.commit(dict.fromkeys(later, ABANDONED_TEXT.encode()), f"Go on from step {step}")
        return
    steps = {int(match[1]) for path in present if (match := re.match(r"checkpoint-(\d+)/", path))}
    others = [
        f"checkpoint-{saved_step}/*"
        for saved_step in steps
        if saved_step < step or (saved_step > step and saved_step in whole_steps(present))
    ]
    if others:
        repository.commit({}, f"Keep the checkpoint of step {step} only", replaces=others)
        try:
            repository.squash(f"Checkpoint of step {step}")
        except PushError as error:
            logger.warning("%s The checkpoint is whole, but older ones still count as storage.", error)


def _is_of_another_save(path: str, receipt: str) -> bool:
    match = RECEIPT.fullmatch(path)
    return match[2] != receipt.partition("-")[0] if match else path.endswith(f"/{ABANDONED_NAME}")


# Pseudogradients as a dataset repository.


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
