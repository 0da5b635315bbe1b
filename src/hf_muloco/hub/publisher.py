"""A run and the Hub: pushes in the background, and resuming from a pushed checkpoint."""

import functools
import logging
import shlex
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from transformers import TrainingArguments

from hf_muloco.checkpoint import CheckpointError, CheckpointStore, Manifest, pseudogradients
from hf_muloco.checkpoint.checkpointer import Checkpoint, Checkpointer, Wanted
from hf_muloco.checkpoint.manifest import MANIFEST_NAME, STATE_FOLDER, NewerFormatError
from hf_muloco.checkpoint.store import Draft
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout
from hf_muloco.distributed.transport import finished, run_in_background
from hf_muloco.hub import artifacts, models
from hf_muloco.hub.artifacts import push_pseudogradients
from hf_muloco.hub.export import side_files
from hf_muloco.hub.repository import MAIN, MAX_FILES_PER_COMMIT, HubDownError, PushError, Repository, StorageBudget
from hf_muloco.members import key_files

logger = logging.getLogger(__name__)


# Uploads that run beside training, one after another.

# The Hub is reported to allow 128 commits an hour. The rest is kept for the last push.
COMMITS_PER_HOUR = 100


class Uploader:
    def __init__(self) -> None:
        self._last: Future[Any] = finished(None)
        self._commits: list[float] = []

    @property
    def busy(self) -> bool:
        return not self._last.done()

    def reserve(self, commits: int) -> bool:
        """Count so many commits against this hour's allowance, if they fit or are its first."""
        now = time.monotonic()
        self._commits = [then for then in self._commits if now - then < 3600]
        fits = not self._commits or len(self._commits) + commits <= COMMITS_PER_HOUR
        self._commits += [now] * commits * fits
        return fits

    def submit(self, job: Callable[[], Any], on_failure: str | None = None) -> Future[Any]:
        """Run `job` after those before it. With `on_failure`, its error is logged, followed by that text."""
        previous = self._last

        def run() -> Any:
            wait([previous])
            try:
                return job()
            except Exception as error:
                if on_failure is not None:
                    logger.error("%s %s", error, on_failure)
                raise

        self._last = run_in_background(run, torch.device("cpu"))
        return self._last


HUB_PREFIX, DOWNLOADS, UPLOADS = "hf://", "from-hub", ".uploading-"
GOES_ON = "Training goes on, and the next checkpoint is pushed as usual."


class Publisher:
    """Pushes what is in `args.output_dir`. Every rank calls every method together, unless it says otherwise."""

    def __init__(self, args: TrainingArguments, layout: Layout, control_group: ControlGroup) -> None:
        self.args = args
        self.layout = layout
        self.control_group = control_group
        self._repository: Repository | None = None
        self._made_for: tuple[str | None, str | None] | None = None
        self._dataset: Repository | None = None
        self._uploader = Uploader()
        self._pushed: set[Path] = set()
        self._budget: StorageBudget | None = None

    @property
    def repository(self) -> Repository | None:
        """None until it is made, and again when the arguments name another."""
        return self._repository if self._made_for == (self.args.hub_model_id, self.args.hub_revision) else None

    @repository.setter
    def repository(self, repository: Repository) -> None:
        self._repository = repository
        self._made_for = (self.args.hub_model_id, self.args.hub_revision)

    @property
    def _pushes_checkpoints(self) -> bool:
        return self.args.push_to_hub and self.args.hub_strategy in ("checkpoint", "all_checkpoints")

    def create_repository(self, token: str | None = None, private: bool | None = None) -> Repository:
        """On rank 0 alone: make the model's repository, and make sure that a push can work."""
        args = self.args
        name = args.hub_model_id or Path(args.output_dir).absolute().name
        wanted = Repository(name, "model", args.hub_revision or MAIN, token or args.hub_token)
        self.repository = made = self._create(wanted, args.hub_private_repo if private is None else private)
        return made

    def connect(self, model_bytes: int = 0) -> None:
        """Before training: the first rank of each disk will upload from it, and needs a token of its own.

        Room is kept on the Hub for a final model of `model_bytes`.
        """
        args = self.args
        self._budget = None
        if not (args.push_to_hub or args.pseudogradient_repo_id):
            return
        leads_disk = self._disk_ranks()[0] == self.layout.rank
        name = self.control_group.gather(self.repository and self.repository.id)[0]
        if name and self.layout.rank:
            self.repository = Repository(name, "model", args.hub_revision or MAIN, args.hub_token)
        if args.push_to_hub and self.repository:
            self._budget = StorageBudget(self.repository, model_bytes, args.hub_storage_gb)
        with self.control_group.raise_on_all_ranks():
            if leads_disk and not self._uploader.busy:
                for leftover in Path(args.output_dir).glob(f"{UPLOADS}*"):
                    shutil.rmtree(leftover, ignore_errors=True)
            if self.layout.rank == 0:
                self._prepare_repositories()
        # Rank 0 has made them. One request from each other disk keeps a large start within the Hub's quota.
        dataset = self.control_group.broadcast(self._dataset and self._dataset.id)
        with self.control_group.raise_on_all_ranks():
            if leads_disk and self.layout.rank:
                self._dataset = dataset and Repository(dataset, "dataset", token=args.hub_token)
                for repository in filter(None, (self.repository if self._pushes_checkpoints else None, self._dataset)):
                    self._unless_down(repository, repository.check_access)

    def _prepare_repositories(self) -> None:
        args = self.args
        if self.repository and self._pushes_checkpoints:
            self._create(artifacts.checkpoint_branch(self.repository), args.hub_private_repo)
        if args.pseudogradient_repo_id:
            wanted = Repository(args.pseudogradient_repo_id, "dataset", token=args.hub_token)
            self._dataset = self._create(wanted, args.hub_private_repo)

    def push_model(
        self, step: int, message: str, blocking: bool, token: str | None, revision: str | None, private: bool | None
    ) -> Any:
        """Push the model that is saved in the run's folder. Rank 0 gets the commit, or a future of it."""
        folder, future = Path(self.args.output_dir), None
        with self.control_group.raise_on_all_ranks():
            if self.layout.rank == 0:
                home = self.repository or self.create_repository(token, private)
                target = replace(home, branch=revision or home.branch, token=token or home.token)
                target = target if target == home else target.create(private, self.args.own_data)
                held = self._hold(models.model_files(folder), folder)
                advice = _how_to_repeat(folder, target, "--step", str(step))
                push = functools.partial(models.push_model, held, target, step, message)
                future = self._upload(held, push, None if blocking else advice)
        if not blocking:
            return future
        self.wait()
        with self.control_group.raise_on_all_ranks():
            if future is not None and (error := future.exception()):
                raise PushError(f"{error} {advice}") from None
        return future and future.result()

    def push_checkpoint(
        self, draft: Draft, last: bool, on_begin: Callable[[], object], write_card: Callable[[Path], None]
    ) -> None:
        """Start what `hub_strategy` asks for a new checkpoint, before older ones are pruned. `last` ends the run."""
        args = self.args
        pushes_model = args.push_to_hub and args.hub_strategy != "end"
        if not (pushes_model or args.pseudogradient_repo_id):
            return
        reports = self.control_group.gather([self._uploader.busy, list(draft.files)])
        parts = artifacts.parts([files for _, files in reports], draft.disks) if self._pushes_checkpoints else {}
        commits = 1 + 2 * bool(parts) + sum(1 + len(files) // MAX_FILES_PER_COMMIT for files in parts.values())
        free = not any(busy for busy, _ in reports) and self._uploader.reserve(commits)
        step = draft.folder.name.removeprefix("checkpoint-")
        if not (self.control_group.gather(free)[0] or last or args.hub_always_push):
            if self.layout.rank == 0:
                logger.warning("Step %s is not pushed: an upload is under way, or this hour has had its share.", step)
            return
        if pushes_model:
            on_begin()
        try:
            if parts and draft.leads:
                self._push_part(draft, parts)
            if pushes_model and self.layout.rank == 0:
                self._push_weights(draft.folder, write_card)
            self._push_pseudogradients(GOES_ON)
        except Exception as error:
            logger.error("Step %s is not pushed: %s. %s", step, error, GOES_ON)

    def push_pseudogradients(self) -> None:
        """For a worker of an open run that is not the writer, and has deltas of its own all the same."""
        if not self._uploader.busy:
            self._push_pseudogradients(GOES_ON)

    def push_pins(self) -> None:
        """Start to push an open run's pinned steps that no writer has pushed yet. They are read from its store."""
        args = self.args
        if args.push_to_hub and self.repository and self.layout.rank == 0:
            again = shlex.join(["hf-muloco", "push", args.run_store, self.repository.id, "--pinned"])
            job = functools.partial(
                models.push_pins,
                args.run_store,
                key_files(args.members, args.member_key),
                self.repository,
                self._take_room,
            )
            self._uploader.submit(job, f"Training goes on. To push the pinned steps, run: {again}")

    def push_last_pseudogradients(self) -> None:
        """A failure here is reported, not raised: the caller's next line may be what saves the results."""
        if self.args.pseudogradient_repo_id:
            # Every rank on this disk must have written its last record.
            self.control_group.gather(None)
            folder = Path(self.args.output_dir, pseudogradients.FOLDER_NAME)
            self._push_pseudogradients(_how_to_repeat(folder, self._dataset) if self._dataset else "")

    def wait(self) -> None:
        """All ranks wait for all uploads, which may take longer than `ddp_timeout`."""
        if self._uploader.busy and self.args.local_process_index == 0:
            logger.warning("Waiting for the Hub. Everything is saved in %s.", self.args.output_dir)
        self.control_group.wait_while(lambda: self._uploader.busy)

    def find_checkpoint(self, wanted: Wanted, checkpointer: Checkpointer) -> Checkpoint | None:
        """`hf://owner/name` is the newest one pushed there. A run that pushes its own falls back on them."""
        from_hub = isinstance(wanted, str) and wanted.startswith(HUB_PREFIX)
        self.control_group.require_same({"resume_from_checkpoint on the Hub": from_hub and wanted})
        if from_hub:
            repository, path = Repository.parse(str(wanted), token=self.args.hub_token)
            if found := self._download(repository, checkpointer, path):
                return found
            raise CheckpointError(
                f"{repository.id} has no whole {path or 'checkpoint'} on its branch "
                f"{artifacts.checkpoint_branch(repository).branch!r}. hub_strategy='checkpoint' pushes them there."
            )
        if not (wanted in (True, "auto") and self._pushes_checkpoints and self.repository):
            return checkpointer.find(wanted)
        try:
            return checkpointer.find(wanted) or self._download(self.repository, checkpointer)
        except NewerFormatError:
            raise
        except CheckpointError:
            if found := self._download(self.repository, checkpointer):
                return found
            raise

    def _create(self, wanted: Repository, private: bool | None) -> Repository:
        return self._unless_down(wanted, lambda: wanted.create(private, self.args.own_data))

    def _unless_down(self, wanted: Repository, prove: Callable[[], Repository]) -> Repository:
        """A new run waits for proof that it can push. One that restarts must not be ended by an outage."""
        try:
            return prove()
        except HubDownError as error:
            # Only the Hub can say whose a name without an owner is.
            if "/" not in wanted.id or not any(Path(self.args.output_dir).glob("checkpoint-*")):
                raise
            logger.warning("%s This run has checkpoints, so it goes on, and tries again at each push.", error)
            return wanted

    def _disk_ranks(self) -> list[int]:
        """The ranks that see this rank's `output_dir`, in order."""
        return CheckpointStore(self.args.output_dir, self.layout, self.control_group).disk_ranks()

    def _hold(self, files: Sequence[Path], source: Path) -> Path:
        return models.hold(files, source, Path(tempfile.mkdtemp(prefix=UPLOADS, dir=self.args.output_dir)))

    def _upload(self, held: Path, push: Callable[[], Any], on_failure: str | None) -> Future[Any]:
        def job() -> Any:
            try:
                return push()
            finally:
                shutil.rmtree(held, ignore_errors=True)

        return self._uploader.submit(job, on_failure)

    def _push_part(self, draft: Draft, parts: dict[int, list[str]]) -> None:
        assert self.repository is not None
        disk, manifest = draft.disks[draft.rank], Manifest.read(draft.folder)
        held = self._hold([draft.folder / name for name in parts[disk]], draft.folder)
        receipt = f"{manifest.id}-{list(parts).index(disk) + 1}-of-{len(parts)}"
        branch, keep = artifacts.checkpoint_branch(self.repository), self.args.hub_strategy == "all_checkpoints"
        sizes = [sum(manifest.files[n]["size"] for n in names if n in manifest.files) for names in parts.values()]

        def push() -> None:
            # Every disk asks for room for all that is still to come, so that all come to one answer.
            present = branch.paths() if len(sizes) > 1 else []
            start = f"checkpoint-{manifest.step}/receipts/{manifest.id}"
            waiting = (size for n, size in enumerate(sizes, 1) if f"{start}-{n}-of-{len(sizes)}" not in present)
            self._take_room(sum(sizes), f"The checkpoint of step {manifest.step}", sum(waiting))
            artifacts.push_part(held, branch, manifest.step, receipt, keep)

        self._upload(held, push, GOES_ON)

    def _take_room(self, size: int, what: str, outstanding: int | None = None) -> None:
        if self._budget:
            self._budget.take(size, what, outstanding)

    def _push_weights(self, checkpoint: Path, write_card: Callable[[Path], None]) -> None:
        repository = self.repository
        run_folder = Path(self.args.output_dir)
        manifest = Manifest.read(checkpoint)
        assert repository is not None
        held = self._hold(models.model_files(checkpoint), checkpoint)
        models.hold([path for path in side_files(run_folder) if path.name == "recipe.yaml"], run_folder, held)
        write_card(held)
        message = models.step_message(manifest.step, manifest.weights_step)

        def push() -> None:
            self._take_room(_size_of(models.model_files(held)), f"The model of step {manifest.step}")
            models.push_model(held, repository, manifest.step, message)

        self._upload(held, push, GOES_ON)

    def _push_pseudogradients(self, on_failure: str) -> None:
        """The records of this disk that have not been pushed yet."""
        folder, dataset = Path(self.args.output_dir, pseudogradients.FOLDER_NAME), self._dataset

        def job() -> None:
            if dataset and (new := [path for path in pseudogradients.record_files(folder) if path not in self._pushed]):
                self._take_room(_size_of(new), "A set of pseudogradients")
                push_pseudogradients(folder, new, dataset)
                self._pushed.update(new)

        if dataset:
            self._uploader.submit(job, on_failure)

    def _download(self, repository: Repository, checkpointer: Checkpointer, only: str = "") -> Checkpoint | None:
        """The newest whole checkpoint on the Hub. Each disk fetches what its own ranks will read."""
        with self.control_group.raise_on_all_ranks():
            pinned = artifacts.checkpoint_branch(repository).pinned() if self.layout.rank == 0 else None
            steps = (artifacts.whole_steps if only else artifacts.current_steps)(pinned.paths()) if pinned else []
        commit, steps = self.control_group.gather([pinned and pinned.branch, steps])[0]
        if not (names := [name for step in steps if (name := f"checkpoint-{step}") == (only or name)]):
            return None
        source = replace(repository, branch=commit)
        name = names[-1]
        root = Path(self.args.output_dir, DOWNLOADS)
        neighbours = self._disk_ranks()
        with self.control_group.raise_on_all_ranks():
            if neighbours[0] == self.layout.rank:
                source.download(f"{name}/{MANIFEST_NAME}", root)
        with self.control_group.raise_on_all_ranks():
            manifest = Manifest.read(root / name)
            needed = checkpointer.needed_files(manifest)
        needs = self.control_group.gather(needed)
        common = {file for file in manifest.files if not file.startswith(f"{STATE_FOLDER}/")}
        files = sorted(common.union(*(needs[rank] for rank in neighbours)))
        mine = files[neighbours.index(self.layout.rank) :: len(neighbours)]
        done = self._uploader.submit(lambda: [source.download(f"{name}/{file}", root) for file in mine])
        self.control_group.wait_while(lambda: not done.done())
        with self.control_group.raise_on_all_ranks():
            done.result()
        return checkpointer.find(root / name)


def _size_of(files: Sequence[Path]) -> int:
    return sum(path.stat().st_size for path in files)


def _how_to_repeat(folder: Path, repository: Repository, *flags: str) -> str:
    branch = [] if repository.branch == MAIN else ["--revision", repository.branch]
    command = shlex.join(["hf-muloco", "push", str(folder), repository.id, *branch, *flags])
    return f"Everything is saved in {folder}. To push it again, run: {command}"
