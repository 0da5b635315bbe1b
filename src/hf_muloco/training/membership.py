"""A trainer's place in an open run: joining it, its own checkpoints, the writer's record, and leaving."""

import contextlib
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hf_muloco.checkpoint import CheckpointError, compatibility, snapshot
from hf_muloco.store import history, records
from hf_muloco.store.client import Store
from hf_muloco.store.definition import FILES_KEY, begin_run, require_same
from hf_muloco.store.errors import StoreError
from hf_muloco.store.member import Rules
from hf_muloco.store.outer import LEAVING_SECONDS, OpenOuter
from hf_muloco.store.ranks import Interrupted
from hf_muloco.store.threads import Task
from hf_muloco.sync.agreement import Agreement
from hf_muloco.sync.buffers import ModelBuffers
from hf_muloco.sync.faults import Signal, Watch
from hf_muloco.training import run_description, worker_names
from hf_muloco.training.open_loop import OpenRun
from hf_muloco.training.seat_loader import SeatLoader

logger = logging.getLogger(__name__)


class Membership:
    """Every rank calls every method together. Only the first has the `store`."""

    def __init__(self, args: Any, agreement: Agreement) -> None:
        """Settles the worker's name, and gives it an `output_dir` of its own."""
        self.agreement, self.is_first = agreement, args.process_index == 0
        name, inside = args.worker_name, None
        with agreement.together():
            if self.is_first:
                name = records.printable(name) if name else worker_names.default_name(args.run_store)
                inside = worker_names.own_folder(Path(args.output_dir), name) != Path(args.output_dir)
        self.name, inside = agreement.broadcast([name, inside])
        if inside:
            args.output_dir = str(Path(args.output_dir, worker_names.folder_name(self.name)))
        #: The command's settings, for `hf-muloco eval` on the store.
        self.recipe: dict[str, Any] | None = None
        self.store: Store | None = None
        self.outer: OpenOuter | None = None
        self._records: list[Task[bool]] = []
        self._was_writer = False
        self._last_step: int | None = None
        #: What `run.json` holds.
        self._run: Any = None

    @property
    def is_writer(self) -> bool:
        """After training: whether this worker wrote the final snapshot."""
        return self.outer.is_writer if self.outer else self._was_writer

    @property
    def weights_step(self) -> int | None:
        return self.outer.last.step if self.outer else self._last_step

    def look(self, args: Any) -> None:
        """Before the model is placed: refuse what the arguments alone show to be another run."""
        self._run = None
        with self.agreement.together():
            if self.is_first:
                self.store, self._run = run_description.look_at_store(args)
        self._run = self.agreement.broadcast(self._run)
        if self._run:
            args.refresh(self._run["pretrained"])
        with self.agreement.together():
            manifest = worker_names.newest_manifest(Path(args.output_dir))
            if manifest and manifest.run.get("open_run", {}).get("id", "") != (self._run or {}).get("id"):
                raise StoreError(f"{args.output_dir} holds checkpoints of another run. Choose another output_dir.")

    def join(self, trainer: Any, loader: SeatLoader, watch: Watch) -> bool:
        """Once the model is placed. Returns whether any step is left."""
        args, parts = trainer.args, trainer.muloco
        store_time = self._begin_or_compare(trainer, loader)
        evaluates = args.eval_strategy != "no" and trainer.eval_dataset is not None
        duties, batch = evaluates + args.push_to_hub, trainer.get_total_train_batch_size(args)
        rules = Rules(self.name, args.min_workers, args.worker_timeout, args.straggler_patience, duties, batch)
        self.outer = outer = OpenOuter(
            [parameter for parameter in trainer.model.parameters() if parameter.requires_grad],
            parts.topology,
            self.agreement,
            args.outer_settings(),
            self.store,
            args.num_workers,
            args.max_steps,
            spool=Path(args.output_dir),
            rules=rules,
        )
        outer.is_stopped_by(lambda: bool(watch.raised & Signal.TERMINATED))
        outer.buffers = ModelBuffers(trainer.model).stored
        outer.position, outer.on_rewind = loader.position, lambda position: loader.rewind(outer.seat, position)
        outer.take_seat(store_time)
        # A new run gets its weights only after `on_train_begin`, where a callback may set them.
        if outer.find_snapshots():
            outer.begin()
        else:
            loader.rewind(outer.seat, None)
        if outer.is_finished:
            outer.finish()
        return not outer.is_finished

    def restore(self, trainer: Any, run: OpenRun) -> tuple[bool, list[str]]:
        """Load the inner state from this worker's own checkpoint. Returns whether there is one, and notes."""
        outer = run.outer
        where = f"as {self.name}, in seat {outer.seat} of {outer.num_workers}"
        notes = [f"{trainer.args.run_store} {where}, at step {outer.at}, saving to {trainer.args.output_dir}"]
        if outer.is_finished:
            return False, [*notes, "the run is finished, and the model has its final weights"]
        try:
            found = trainer.muloco.checkpointer.find("auto")
        except CheckpointError as error:
            found = None
            notes.append(f"no checkpoint can be used: {error}")
        saved = found and found.manifest.run.get("open_run")
        if not (found and saved and self._run and saved["id"] == self._run["id"]):
            return False, notes + ["the inner optimizer starts afresh, with a short warm-up"] * bool(outer.at)
        place = outer.last.places.get(outer.seat)
        # Residuals from any other moment hold what has been sent since, or what will be trained again.
        in_step = place is not None and saved["residuals"] == [place.seat, place.term, place.round]
        is_latest = saved.get("round") == outer.last.round
        with self.agreement.together():
            snapshot.read_inner_state(found.folder, found.manifest, run, with_feedback=in_step, with_parts=is_latest)
        trainer.muloco.checkpointer.last = found.folder
        return True, [*notes, f"the inner optimizer goes on from {found.folder}"]

    def checkpoint_facts(self) -> dict[str, Any]:
        assert self.outer is not None and self._run is not None
        residuals = [self.outer.seat, self.outer.term, self.outer.sender.residuals_round]
        own = {"id": self._run["id"], "name": self.name, "residuals": residuals, "round": self.outer.last.round}
        return {"open_run": own}

    def record(self, metrics: Mapping[str, Any]) -> None:
        """Keep the writer's evaluation in the store."""
        if (store := self.store) and self.outer:
            finite = {
                name: each for name, each in metrics.items() if isinstance(each, int | float) and math.isfinite(each)
            }
            evaluation = history.Evaluation(self.outer.last.round, self.outer.last.step, self.name, finite)
            key = records.evaluation_key(evaluation.round)
            self._records = [task for task in self._records if not task.done]
            self._records.append(store.threads.spawn(lambda: records.write(store, key, evaluation)))

    def add_evaluations(self, log_history: list[dict[str, Any]]) -> None:
        """Those that other writers made, so that this worker's curves and card show the whole run."""
        assert self.outer is not None
        self.outer.first.deadline = self.outer.first.threads.now() + 4 * LEAVING_SECONDS
        with contextlib.suppress(Interrupted):
            found = self.outer.first.ask(lambda: self.store and records.as_json(history.evaluations(self.store)))
            own = {entry["step"] for entry in log_history if any(name.startswith("eval_") for name in entry)}
            log_history += [each["metrics"] | {"step": each["step"]} for each in found if each["step"] not in own]
            log_history.sort(key=lambda entry: entry["step"])

    def close(self) -> None:
        """Free the seat if that is still to do, and end all that goes on in the background. A rank may be alone."""
        if self.outer:
            self._was_writer, self._last_step = self.outer.has_left and self.outer.is_writer, self.outer.last.step
            self.outer.free_seat()
        for task in self._records:
            task.wait(LEAVING_SECONDS)
        if self.store:
            self.store.close()
        self.store, self.outer, self._records = None, None, []

    def _begin_or_compare(self, trainer: Any, loader: SeatLoader) -> float:
        """Returns the store's time. Nothing is written to a run that this worker does not fit."""
        args, store, store_time = trainer.args, self.store, 0.0
        loader.follow(reading := self._run["reading"] if self._run else loader.draw(self.agreement))
        materials = run_description.describe_materials(trainer, loader)
        start = run_description.weights_digest(trainer, trained=True)
        with self.agreement.together():
            if store and self._run:
                require_same(store, self._run["materials"], materials)
            elif store:
                run_description.require_a_batch(loader)
            if store:
                store_time = store.probe()
                described = {"settings": run_description.run_settings(args), "pretrained": args.for_pretrained}
                described |= {"materials": materials, "reading": reading, "starting_weights": start}
                described["tensors"] = run_description.trained_shapes(trainer.model)
                self._run = self._run or begin_run(store, described)
        self._run = run = self.agreement.broadcast(self._run)
        if run["reading"] != reading:
            # Another worker began the run at the same moment, and drew another order.
            loader.follow(run["reading"])
            materials = run_description.describe_materials(trainer, loader)
        with self.agreement.together():
            if store:
                theirs = compatibility.IMPLIED | run["settings"] | run["materials"]
                require_same(store, theirs, run_description.run_settings(args) | materials)
                if not any(key == FILES_KEY for key, *_ in store.list(FILES_KEY.partition("/")[0])):
                    store.put_json(FILES_KEY, {"files": run_description.model_files(trainer), "recipe": self.recipe})
        # Not refused: a new head or adapter is drawn by chance, and a restart may load a checkpoint's weights.
        if store and args.for_pretrained and self._last_step is None and run["starting_weights"] != start:
            logger.warning("This model's weights are not those that the run began with. The run's replace them.")
        return store_time
