"""The trainer and the Hub: cards, pushes in the background, and resuming from a pushed checkpoint."""

import functools
import logging
import os
import shlex
import shutil
import tempfile
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from hf_muloco.checkpoint import CheckpointError, Manifest, pseudogradients
from hf_muloco.checkpoint.manifest import MANIFEST_NAME, NewerFormatError
from hf_muloco.checkpoint.store import STATE_FOLDER, Draft
from hf_muloco.evaluation.history import PLOT_NAME, curve, plot_loss
from hf_muloco.hub import PushError, Repository, checkpoints, models
from hf_muloco.hub.cards import CARD_NAME, model_card
from hf_muloco.hub.export import companions
from hf_muloco.hub.pseudogradients import push_pseudogradients
from hf_muloco.hub.repository import MAIN, MAX_FILES_PER_COMMIT, HubDownError
from hf_muloco.hub.uploader import Uploader
from hf_muloco.modeling import MuLoCoGemmaConfig
from hf_muloco.modeling.conversion import to_stock_config
from hf_muloco.training.checkpointing import STATE_NAME, CheckpointingTrainer
from hf_muloco.training.facts import run_facts

logger = logging.getLogger(__name__)
HUB_PREFIX, DOWNLOADS, UPLOADS = "hf://", "from-hub", ".uploading-"
GOES_ON = "Training goes on, and the next checkpoint is pushed as usual."


class PublishingTrainer(CheckpointingTrainer):
    """`docs/hub.md` says what is pushed, and when."""

    #: Whether `train` ends with a push. A script that adds results first turns this off, and pushes itself.
    pushes_after_training = True
    #: For the card: measurements of the final weights, and (language, code) blocks that repeat the run.
    final_results: dict[str, float] = {}
    reproduction: Sequence[tuple[str, str]] = ()
    hub_model_id: str | None
    _repository: Repository | None = None
    _dataset: Repository | None = None

    @functools.cached_property
    def _uploader(self) -> Uploader:
        return Uploader()

    @functools.cached_property
    def _pushed(self) -> set[Path]:
        return set()

    @property
    def _pushes_checkpoints(self) -> bool:
        return self.args.push_to_hub and self.args.hub_strategy in ("checkpoint", "all_checkpoints")

    def init_hf_repo(self, token: str | None = None, private: bool | None = None) -> None:
        """On rank 0: make the repository, and make sure that the push can work."""
        if not self.is_world_process_zero():
            return
        args = self.args
        if isinstance(getattr(self.model, "config", None), MuLoCoGemmaConfig):
            to_stock_config(self.model.config)
        name = args.hub_model_id or Path(args.output_dir).absolute().name
        wanted = Repository(name, "model", args.hub_revision or MAIN, token or args.hub_token)
        self._repository = self._create(wanted, args.hub_private_repo if private is None else private)
        self.hub_model_id = self._repository.id

    def _create(self, wanted: Repository, private: bool | None) -> Repository:
        """A new run waits for proof that it can push. One that restarts must not be ended by an outage."""
        try:
            return wanted.create(private)
        except HubDownError as error:
            # Only the Hub can say whose a name without an owner is.
            if "/" not in wanted.id or not any(Path(self.args.output_dir).glob("checkpoint-*")):
                raise
            logger.warning("%s This run has checkpoints, so it goes on, and tries again at each push.", error)
            return wanted

    def _disk_ranks(self) -> list[int]:
        """The ranks that see this rank's `output_dir`, in order. Collective."""
        disks = self._store.find_disks(self.agreement.gather(uuid.uuid4().hex)[0])
        return [rank for rank, disk in enumerate(disks) if disk == disks[self.layout.rank]]

    def _connect(self) -> None:
        """Before training: the first rank of each disk will upload from it, and needs a token of its own."""
        args = self.args
        if not (args.push_to_hub or args.pseudogradient_repo_id):
            return
        leads_disk = self._disk_ranks()[0] == self.layout.rank
        self.hub_model_id = self.agreement.gather(self.hub_model_id)[0]
        if self.hub_model_id and self._repository is None:
            self._repository = Repository(self.hub_model_id, "model", args.hub_revision or MAIN, args.hub_token)
        with self.agreement.together():
            if leads_disk and not self._uploader.busy:
                for leftover in Path(args.output_dir).glob(f"{UPLOADS}*"):
                    shutil.rmtree(leftover, ignore_errors=True)
            if leads_disk and self._repository and self._pushes_checkpoints:
                self._create(checkpoints.checkpoint_branch(self._repository), args.hub_private_repo)
            if leads_disk and args.pseudogradient_repo_id:
                wanted = Repository(args.pseudogradient_repo_id, "dataset", token=args.hub_token)
                self._dataset = self._create(wanted, args.hub_private_repo)

    def create_model_card(self, *positional: Any, **details: Any) -> None:
        """Write the card and the loss plot to `output_dir`. Takes the arguments of `Trainer.create_model_card`."""
        names = ("language", "license", "tags", "model_name", "finetuned_from", "tasks", "dataset_tags", "dataset")
        names += ("dataset_args",)  # type: ignore[assignment]
        if unknown := set(details) - set(names):
            raise TypeError(f"A model card takes {', '.join(names)}, not {', '.join(sorted(unknown))}.")
        if self.args.should_save:
            step = self.state.global_step if self.best_step_loaded is None else self.best_step_loaded
            self._write_card(Path(self.args.output_dir), step, **dict(zip(names, positional, strict=False)), **details)

    def _write_card(self, folder: Path, step: int, **details: Any) -> None:
        history = self.state.log_history
        has_plot = bool(curve(history, "loss") or curve(history, "eval_loss"))
        folder.mkdir(parents=True, exist_ok=True)
        if has_plot:
            plot_loss(history, folder / PLOT_NAME)
        model_card(run_facts(self, step, has_plot, **details)).save(folder / CARD_NAME)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save the global weights, and push them if `push_to_hub` is set. Call it on every rank."""
        super().save_model(output_dir)
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub("Model save")

    def push_to_hub(
        self,
        commit_message: str | None = "End of training",
        blocking: bool = True,
        token: str | None = None,
        revision: str | None = None,
        private: bool | None = None,
        **kwargs: Any,
    ) -> Any:
        """Save the global weights to `output_dir` and push them with a card. Call it on every rank.

        Rank 0 gets the commit, or a future of it if not `blocking`. `kwargs` go to `create_model_card`.
        """
        self.callback_handler.on_push_begin(self.args, self.state, self.control)
        self.save_model(_internal_call=True)
        folder, future = Path(self.args.output_dir), None
        step = self.state.global_step if self.best_step_loaded is None else self.best_step_loaded
        with self.agreement.together():
            self.create_model_card(**kwargs)
            if self.is_world_process_zero():
                self.state.save_to_json(str(folder / STATE_NAME))
                if self._repository is None:
                    self.init_hf_repo(token, private)
                assert self._repository is not None
                target = replace(self._repository, branch=revision or self._repository.branch)
                target = replace(target, token=token or target.token)
                target = target if target == self._repository else target.create(private)
                held = self._hold(models.model_files(folder), folder)
                advice = _how_to_repeat(folder, target, "--step", str(step))
                push = functools.partial(models.push_model, held, target, step, commit_message or f"Step {step}")
                future = self._upload(held, push, None if blocking else advice)
        if not blocking:
            return future
        self._finish_current_push()
        with self.agreement.together():
            if future is not None and (error := future.exception()):
                raise PushError(f"{error} {advice}") from None
        return future and future.result()

    def _hold(self, files: Sequence[Path], source: Path) -> Path:
        return models.hold(files, source, Path(tempfile.mkdtemp(prefix=UPLOADS, dir=self.args.output_dir)))

    def _upload(self, held: Path, push: Callable[[], Any], on_failure: str | None) -> Future[Any]:
        def job() -> Any:
            try:
                return push()
            finally:
                shutil.rmtree(held, ignore_errors=True)

        return self._uploader.submit(job, on_failure)

    def _finish_current_push(self) -> None:
        """All ranks wait for all uploads, which may take longer than `ddp_timeout`."""
        if self._uploader.busy and self.is_local_process_zero():
            logger.warning("Waiting for the Hub. Everything is saved in %s.", self.args.output_dir)
        self.agreement.wait_while(lambda: self._uploader.busy)

    def _after_checkpoint(self, draft: Draft, last: bool) -> None:
        args, step = self.args, self.state.global_step
        pushes_model = args.push_to_hub and args.hub_strategy != "end"
        if not (pushes_model or args.pseudogradient_repo_id):
            return
        reports = self.agreement.gather([self._uploader.busy, list(draft.files)])
        parts = checkpoints.parts([files for _, files in reports], draft.disks) if self._pushes_checkpoints else {}
        commits = 1 + sum(2 + len(files) // MAX_FILES_PER_COMMIT for files in parts.values())
        free = not any(busy for busy, _ in reports) and self._uploader.reserve(commits)
        if not (self.agreement.gather(free)[0] or last or args.hub_always_push):
            if self.is_world_process_zero():
                logger.warning("Step %d is not pushed: an upload is under way, or this hour has had its share.", step)
            return
        if pushes_model:
            self.callback_handler.on_push_begin(args, self.state, self.control)
        try:
            if parts and draft.leads:
                self._push_checkpoint(draft, parts)
            if pushes_model and self.is_world_process_zero():
                self._push_step(draft.folder, step)
            self._push_pseudogradients(GOES_ON)
        except Exception as error:
            logger.error("Step %d is not pushed: %s. %s", step, error, GOES_ON)

    def _push_checkpoint(self, draft: Draft, parts: dict[int, list[str]]) -> None:
        assert self._repository is not None
        disk, manifest = draft.disks[draft.rank], Manifest.read(draft.folder)
        held = self._hold([draft.folder / name for name in parts[disk]], draft.folder)
        receipt = f"{manifest.id}-{list(parts).index(disk) + 1}-of-{len(parts)}"
        branch, keep = checkpoints.checkpoint_branch(self._repository), self.args.hub_strategy == "all_checkpoints"
        self._upload(held, lambda: checkpoints.push_part(held, branch, manifest.step, receipt, keep), GOES_ON)

    def _push_step(self, checkpoint: Path, step: int) -> None:
        repository, run_folder = self._repository, Path(self.args.output_dir)
        assert repository is not None
        held = self._hold(models.model_files(checkpoint), checkpoint)
        models.hold([path for path in companions(run_folder) if path.name == "recipe.yaml"], run_folder, held)
        self._write_card(held, step)
        self._upload(held, lambda: models.push_model(held, repository, step, f"Step {step}"), GOES_ON)

    def _push_pseudogradients(self, on_failure: str) -> None:
        """The records of this disk that have not been pushed yet."""
        folder, dataset = Path(self.args.output_dir, pseudogradients.FOLDER_NAME), self._dataset

        def job() -> None:
            if dataset and (new := [path for path in pseudogradients.record_files(folder) if path not in self._pushed]):
                push_pseudogradients(folder, new, dataset)
                self._pushed.update(new)

        if dataset:
            self._uploader.submit(job, on_failure)

    def _push_after_training(self) -> None:
        """A failure here is reported, not raised: the caller's next line may be what saves the results."""
        if self.args.pseudogradient_repo_id:
            # Every rank on this disk must have written its last record.
            self.agreement.gather(None)
            folder = Path(self.args.output_dir, pseudogradients.FOLDER_NAME)
            self._push_pseudogradients(_how_to_repeat(folder, self._dataset) if self._dataset else "")
        if self.args.push_to_hub and self.pushes_after_training:
            self.push_to_hub(blocking=False)
        if self.args.push_to_hub or self.args.pseudogradient_repo_id:
            self._finish_current_push()

    def _find_checkpoint(self, wanted: str | os.PathLike[str] | bool | None) -> tuple[Path, Manifest] | None:
        """`hf://owner/name` is the newest one pushed there. A run that pushes its own falls back on them."""
        from_hub = isinstance(wanted, str) and wanted.startswith(HUB_PREFIX)
        self.agreement.require_same({"resume_from_checkpoint on the Hub": from_hub and wanted})
        if from_hub:
            repository, path = Repository.parse(str(wanted), token=self.args.hub_token)
            return self._download(repository, path) or _refuse_empty(repository, path)
        if not (wanted in (True, "auto") and self._pushes_checkpoints and self._repository):
            return super()._find_checkpoint(wanted)
        try:
            return super()._find_checkpoint(wanted) or self._download(self._repository)
        except NewerFormatError:
            raise
        except CheckpointError:
            if found := self._download(self._repository):
                return found
            raise

    def _download(self, repository: Repository, only: str = "") -> tuple[Path, Manifest] | None:
        """The newest whole checkpoint on the Hub. Each disk fetches what its own ranks will read."""
        with self.agreement.together():
            pinned = checkpoints.checkpoint_branch(repository).pinned() if self.is_world_process_zero() else None
            steps = checkpoints.whole_steps(pinned.paths()) if pinned else []
        commit, steps = self.agreement.gather([pinned and pinned.branch, steps])[0]
        if not (names := [name for step in steps if (name := f"checkpoint-{step}") == (only or name)]):
            return None
        source, name, root = replace(repository, branch=commit), names[-1], Path(self.args.output_dir, DOWNLOADS)
        neighbours = self._disk_ranks()
        with self.agreement.together():
            if neighbours[0] == self.layout.rank:
                source.download(f"{name}/{MANIFEST_NAME}", root)
        with self.agreement.together():
            manifest = Manifest.read(root / name)
            needed = self._needed_files(manifest)
        needs = self.agreement.gather(needed)
        common = {file for file in manifest.files if not file.startswith(f"{STATE_FOLDER}/")}
        files = sorted(common.union(*(needs[rank] for rank in neighbours)))
        mine = files[neighbours.index(self.layout.rank) :: len(neighbours)]
        done = self._uploader.submit(lambda: [source.download(f"{name}/{file}", root) for file in mine])
        self.agreement.wait_while(lambda: not done.done())
        with self.agreement.together():
            done.result()
        return super()._find_checkpoint(root / name)


def _refuse_empty(repository: Repository, path: str) -> NoReturn:
    raise CheckpointError(
        f"{repository.id} has no whole {path or 'checkpoint'} on its branch "
        f"{checkpoints.checkpoint_branch(repository).branch!r}. hub_strategy='checkpoint' pushes them there."
    )


def _how_to_repeat(folder: Path, repository: Repository, *flags: str) -> str:
    branch = [] if repository.branch == MAIN else ["--revision", repository.branch]
    command = shlex.join(["hf-muloco", "push", str(folder), repository.id, *branch, *flags])
    return f"Everything is saved in {folder}. To push it again, run: {command}"
