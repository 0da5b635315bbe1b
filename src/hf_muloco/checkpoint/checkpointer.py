"""Save a run, find its newest whole checkpoint, and restore it. `docs/checkpoints.md` has the format."""

import json
import logging
import os
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from hf_muloco.checkpoint import compatibility, snapshot
from hf_muloco.checkpoint.manifest import CheckpointError, Manifest, NewerFormatError
from hf_muloco.checkpoint.models import converts_weights, saved_bytes
from hf_muloco.checkpoint.originals import Originals
from hf_muloco.checkpoint.store import CheckpointStore, Draft
from hf_muloco.checkpoint.tensors import write_tensors
from hf_muloco.sync import FragmentSchedule, Layout
from hf_muloco.sync.agreement import Agreement, mark_agreed
from hf_muloco.sync.run import Run
from hf_muloco.sync.tensors import plain_name
from hf_muloco.units import format_bytes

logger = logging.getLogger(__name__)
ARGUMENTS_NAME = "training_args.json"
MAX_FAILED_SAVES = 3
START_OVER = "Restore the setting, or start a new run from the checkpoint's weights with from_pretrained."
Wanted = str | os.PathLike[str] | bool | None


class Checkpoint(NamedTuple):
    folder: Path
    manifest: Manifest


def weights_step(manifest: Manifest) -> int:
    """The step whose global weights a checkpoint's model files hold. Mid-round it is an earlier one."""
    if "weights_step" in manifest.run:
        return manifest.run["weights_step"]
    saved = manifest.run["settings"]
    if saved["method"] not in ("muloco", "diloco"):
        return manifest.step
    schedule = FragmentSchedule(saved["sync_interval"], saved["num_fragments"], saved["sync_delay"])
    return schedule.last_landing(manifest.step)


class Checkpointer:
    """The checkpoints in `args.output_dir`. Every rank calls every method together."""

    def __init__(self, args: Any, layout: Layout, agreement: Agreement) -> None:
        self.args, self.layout, self.agreement = args, layout, agreement
        #: The newest checkpoint that this run wrote or resumed from.
        self.last: Path | None = None
        #: Whether every worker starts from the one worker of a data-parallel checkpoint.
        self.branching = False
        #: Saves that have failed since the last good one.
        self.failures = 0
        self._originals: Originals | None = None
        self._before_closing: snapshot.OuterState | None = None

    @property
    def store(self) -> CheckpointStore:
        return CheckpointStore(self.args.output_dir, self.layout, self.agreement)

    def last_good(self) -> str:
        return "This run has no checkpoint yet." if self.last is None else f"The last good checkpoint is {self.last}."

    def hold_state(self, run: Run | None) -> None:
        """Before the closing outer step: keep what a longer run would go on from. None lets go of it."""
        self._before_closing = None if run is None or self.args.save_only_model else snapshot.state_before_closing(run)

    def save(
        self,
        run: Run,
        step: int,
        facts: Mapping[str, Any],
        positions: Mapping[int, Any],
        add_files: Callable[[Draft], None],
        keep_originals: bool = False,
    ) -> Draft:
        """`facts` go into the manifest, with the data `positions` of this rank's readers. Raises `CheckpointError`.

        With `keep_originals`, others may save a model into the folder until `release_originals`, and do no harm.
        """
        state = self._before_closing if run.closed and self._before_closing else snapshot.outer_state(run)
        run.share_buffers(self.agreement)
        reports = self.agreement.gather([positions, state.facts, run.weights_are_finite()])
        if not all(finite for *_, finite in reports):
            raise CheckpointError("The weights are not finite")
        by_reader = {int(index): position for report in reports for index, position in report[0].items()}
        own = {
            "resumable": not self.args.save_only_model,
            "settings": compatibility.shared_settings(self.args),
            "model": compatibility.model_facts(run.model, run.workers.parameters),
            "frozen": run.frozen(),
            "weights_step": run.weights_step,
            "closed": run.closed,
            "positions": [by_reader[index] for index in sorted(by_reader)],
        }

        def fill(draft: Draft) -> None:
            add_files(draft)
            apart = converts_weights(run.model)
            if not (apart and self.args.save_only_model and not self.args.load_best_model_at_end):
                snapshot.write_global_weights(draft, run, apart)
            if not self.args.save_only_model:
                snapshot.write_state(draft, run, state)
            if keep_originals:
                # The other ranks on this disk must have written their weight files.
                self.agreement.gather(None)
                with draft.noting_failure():
                    self._originals = Originals(draft.folder) if draft.leads else None

        draft = self.store.save(step, fill, json.loads(json.dumps({**own, **reports[0][1], **facts}, default=float)))
        self.last, self.failures = draft.folder, 0
        return draft

    def release_originals(self) -> None:
        originals, self._originals = self._originals, None
        # Every rank's callbacks must have finished with the folder.
        self.agreement.gather(None)
        with self.agreement.together():
            if originals and self.last:
                originals.release(self.last)

    def rehearse(self, run: Run, add_files: Callable[[Draft], None]) -> None:
        """Before the first step: raise what would fail every save. Only small files are written."""
        # Every optimizer that keeps any state keeps at least one more tensor like each weight.
        state_bytes = sum(tensor.nbytes for worker in run.workers.all for tensor in worker.weights)
        by_rank = self.agreement.gather(0 if self.args.save_only_model or self.layout.replica else state_bytes)

        def fill(draft: Draft) -> None:
            add_files(draft)
            if draft.leads:
                draft.write("trial.safetensors", lambda path: write_tensors(path, {"trial": torch.zeros(1)}))
                needed = saved_bytes(run.model) + sum(by_rank[rank] for rank in draft.neighbours)
                disk = shutil.disk_usage(draft.folder)
                # Some mounts report no size at all.
                if disk.total and disk.free < needed:
                    sizes = f"{format_bytes(needed)} or more, and {format_bytes(disk.free)} are free"
                    draft.failure = draft.failure or f"it takes {sizes}"

        try:
            self.store.rehearse(fill)
        except CheckpointError as error:
            message = f"No checkpoint can be saved in {self.args.output_dir}. {str(error).rstrip('.')}."
            raise mark_agreed(CheckpointError(message)) from error

    def note_failure(self, step: int, error: CheckpointError) -> None:
        """A failed save does not end the run, since the next may succeed. Several in a row do."""
        self.failures += 1
        message = f"The checkpoint of step {step} was not saved. {error}. {self.last_good()}"
        if self.failures >= MAX_FAILED_SAVES:
            raise CheckpointError(f"{MAX_FAILED_SAVES} saves in a row have failed. {message}") from None
        if self.args.local_process_index == 0:
            logger.error("%s Training goes on.", message)

    def needed_files(self, manifest: Manifest) -> list[str]:
        """The state files that this rank reads to resume."""
        if not manifest.run["resumable"]:
            raise CheckpointError("it was saved with save_only_model, so it holds no training state")
        outer, workers = snapshot.state_files(manifest, self.layout, self.branching)
        return outer + [name for names in workers.values() for name in names]

    def find(self, wanted: Wanted) -> Checkpoint | None:
        """`True` is the newest whole checkpoint. `"auto"` is the same, but gives None if there is none yet."""
        kind = "path" if wanted and wanted not in (True, "auto") else wanted or False
        self.agreement.require_same({"resume_from_checkpoint": kind})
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
                f"There is no checkpoint in {self.args.output_dir}. Use resume_from_checkpoint='auto' to start afresh "
                "in that case."
            )
        return found and Checkpoint(*found)

    def check(self, manifest: Manifest, model: nn.Module, global_batch_size: int) -> None:
        """Refuse what the saved state does not fit. Call it before the optimizer is made."""
        saved, current = manifest.run, compatibility.shared_settings(self.args)
        if "open_run" in saved:
            raise CheckpointError(
                "This checkpoint is one worker's, from an open run. To take that run up again, set run_store and name "
                "no checkpoint. Or start a new run from the checkpoint's weights with from_pretrained."
            )
        if not self.branching:
            before, now = ({name: each[name] for name in compatibility.FIXED} for each in (saved["settings"], current))
            compatibility.require_unchanged(before, now, START_OVER)
        frozen = set(saved.get("frozen", ()))
        compatibility.require_unchanged(saved["model"], compatibility.model_facts(model, frozen), START_OVER)
        if manifest.num_workers == self.layout.num_workers and not self.branching:
            name = "the global batch (per_device_train_batch_size x gradient_accumulation_steps x ranks)"
            advice = "Change gradient_accumulation_steps to keep it."
            compatibility.require_unchanged({name: saved["global_batch_size"]}, {name: global_batch_size}, advice)
        # What was frozen on the way has state in the checkpoint. `restore` freezes it again.
        for name, parameter in model.named_parameters():
            if plain_name(name) in frozen:
                parameter.requires_grad_(True)

    def restore(self, checkpoint: Checkpoint, run: Run) -> list[str]:
        """Load the weights and every optimizer's state. Returns what to tell the user."""
        folder, manifest = checkpoint
        saved, notes = manifest.run, [f"{folder}, at step {manifest.step}"]
        snapshot.read_state(folder, manifest, run, self.branching)
        for name in saved.get("frozen", ()):
            run.workers.parameters[name].requires_grad_(False)
        run.weights_step = saved.get("before_closing", {}).get("weights_step", weights_step(manifest))
        run.closed = saved.get("closed", False) and "before_closing" not in saved
        self.last = folder
        current = json.loads(json.dumps(compatibility.shared_settings(self.args)))
        before = compatibility.IMPLIED | saved["settings"]
        for name in compatibility.ADJUSTABLE:
            if name in before and before[name] not in (current[name], None):
                notes.append(f"{name} changes from {before[name]} to {current[name]}")
        if self.branching:
            notes.append("every worker branches from its weights and optimizer state")
        elif manifest.num_workers != self.layout.num_workers:
            notes.append(
                f"num_workers changes from {manifest.num_workers} to {self.layout.num_workers}: the global weights and "
                "outer momentum are kept; inner optimizer state, error feedback, work since the last outer step and "
                "any exchange in flight are reset"
            )
        return notes

    def load_weights(self, folder: Path, model: nn.Module) -> Manifest:
        """Put a checkpoint's global weights into `model`."""
        manifest = self.store.open(folder, lambda manifest: [])
        snapshot.read_global_weights(folder, manifest, model, self.layout)
        return manifest
