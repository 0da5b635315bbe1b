"""What a trainer adds to a worker of an open run: its data and arguments, its own checkpoints, and evaluations."""

import contextlib
import logging
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, cast

from transformers import Trainer, TrainerState

from hf_muloco.checkpoint import CheckpointError
from hf_muloco.checkpoint.checkpointer import Checkpointer
from hf_muloco.data import DataError, TokenStream
from hf_muloco.data.loader import Reading, TrainLoader
from hf_muloco.data.readers import State
from hf_muloco.data.tokenizer import vocabulary_digest
from hf_muloco.diloco.core import DiLoCo
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.open_run import history, worker_names
from hf_muloco.open_run.exchange import LEAVING_SECONDS, StoreExchange
from hf_muloco.open_run.membership import LoopOptions, Membership
from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.definition import FILE_NAME, FILES_KEY, Definition, read_run, require_same
from hf_muloco.open_run.ranks import Interrupted
from hf_muloco.open_run.storage.client import Store, open_store
from hf_muloco.open_run.storage.errors import StoreError
from hf_muloco.open_run.storage.threads import Task
from hf_muloco.trainer import state as trainer_state
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.resuming import Seeds
from hf_muloco.trainer.shared_settings import ADJUSTABLE, FIXED, shared_settings
from hf_muloco.trainer.starting import Opening

logger = logging.getLogger(__name__)
# Inner steps over which the learning rate rises for a worker that joins with no optimizer state.
WARM_UP_STEPS = 10
# These suit a worker's devices, or mean nothing in an open run.
OWN_SETTINGS = ("bf16", "muon_dtype", "average_tokens_across_devices", "num_train_epochs")


def run_settings(args: MuLoCoTrainingArguments) -> dict[str, object]:
    shared = shared_settings(args)
    return {name: shared[name] for name in (*FIXED, "num_workers", *ADJUSTABLE) if name not in OWN_SETTINGS}


def require_same_arguments(store: Store | None, run: Definition | None, args: MuLoCoTrainingArguments) -> None:
    """Refuse what the arguments alone show to be another run. Only a rank with the `store` compares."""
    if run and "pretrained" in run:
        # A worker gets the defaults that the run began with, however its own model was loaded.
        args.refresh(run["pretrained"])
    if run and store:
        require_same(store, run, {"settings": run_settings(args), "reading": {}})


def look_at_store(args: MuLoCoTrainingArguments) -> tuple[Store, Definition | None]:
    """Open the store without writing to it, and refuse a run there with other settings. Returns that run too."""
    store = open_store(args.run_store, create=True)
    require_same_arguments(store, run := read_run(store), args)
    return store, run


class SeatReader:
    """The loader as the `SeatData` of an open run."""

    def __init__(self, loader: TrainLoader) -> None:
        self.loader = loader
        self.seat = 0
        self._positions: list[State] | None = None

    def position(self) -> State:
        return self.loader.positions()[self.seat]

    def rewind(self, seat: int, position: Mapping[str, object] | None) -> None:
        self.seat = seat
        self._positions = [dict(position)] * self.loader.layout.num_workers if position else None
        if self.loader.is_open:
            self.open()

    def open(self) -> None:
        self.loader.open([self.seat], self._positions)


class OpenRunWorker:
    """Every rank calls every method together."""

    def __init__(self, args: MuLoCoTrainingArguments, control_group: ControlGroup) -> None:
        """Settles the worker's name, and gives it an `output_dir` of its own."""
        self.control_group = control_group
        self.name = worker_names.settle_name(args.worker_name, args.run_store, control_group)
        given = Path(args.output_dir)
        with control_group.raise_on_all_ranks():
            is_taken = control_group.is_first and worker_names.own_folder(given, self.name) != given
        if control_group.broadcast(is_taken):
            args.output_dir = str(given / worker_names.folder_name(self.name))
        #: The command's settings, for `hf-muloco eval` on the store.
        self.recipe: dict[str, object] | None = None
        #: During a call to `train`.
        self.membership: Membership | None = None
        #: After one: whether this worker wrote the final snapshot, and the step of its weights.
        self.was_writer = False
        self.last_step: int | None = None
        self._records: list[Task[bool]] = []

    def look(self, args: MuLoCoTrainingArguments) -> Membership:
        """Before the model is placed: open the store, and refuse a run that the arguments do not fit."""
        self.membership = membership = Membership(args.run_store, self.name, self.control_group)
        with self.control_group.raise_on_all_ranks():
            require_same_arguments(membership.store, membership.run, args)
            manifest = worker_names.newest_manifest(Path(args.output_dir))
            if manifest and manifest.run.get("open_run", {}).get("id", "") != (membership.run or {}).get("id"):
                raise StoreError(f"{args.output_dir} holds checkpoints of another run. Choose another output_dir.")
        return membership

    def prepare(self, trainer: Trainer, loader: TrainLoader, seeds: Seeds) -> bool:
        """Tell the membership what the trainer adds. Returns whether the run has any step left."""
        assert self.membership is not None
        args = trainer.args
        self._seat = SeatReader(loader)
        described: dict[str, Any] = {}

        def describe(ours: Definition, theirs: Definition | None) -> Definition:
            reading = (
                theirs["reading"] if theirs and "reading" in theirs else described.get("reading") or self._draw(loader)
            )
            # Only once for each order, because describing it moves a sampler that has state.
            if reading != described.get("reading"):
                loader.reading = cast(Reading, {**reading, "drifted": False})
                described.update(reading=reading, data=_describe_data(trainer, loader, seeds))
            with self.control_group.raise_on_all_ranks():
                if theirs is None and self.control_group.is_first:
                    _require_a_batch(loader)
            own: Definition = {"settings": run_settings(args), "pretrained": args.for_pretrained, "reading": reading}
            return ours | own | {"materials": ours["materials"] | described["data"]}

        duties = (args.eval_strategy != "no" and trainer.eval_dataset is not None) + args.push_to_hub
        batch = trainer.get_total_train_batch_size(args)
        self.membership.options = LoopOptions(describe, self._seat, duties, batch, Path(args.output_dir))
        return not self.membership.is_finished()

    def _draw(self, loader: TrainLoader) -> dict[str, object]:
        """What the first trainer of a run settles for all about the order of the data."""
        return {
            "draws": loader.dealer.first_ranks_draws(self.control_group),
            "by_files": loader.dealer.reads_by_files(),
        }

    def open(self, trainer: Trainer, diloco: DiLoCo, checkpointer: Checkpointer) -> Opening:
        """Once the worker has its seat: load the inner state from its own checkpoint, and open the seat's data."""
        assert self.membership is not None
        args = trainer.args
        store = self.membership.store
        loader = self._seat.loader
        with self.control_group.raise_on_all_ranks():
            if store and not any(key == FILES_KEY for key, *_ in store.list(FILES_KEY.partition("/")[0])):
                store.put_json(FILES_KEY, {"files": _model_files(trainer), "recipe": self.recipe})
        # Not refused: a new head or adapter is drawn by chance, and a restart may load a checkpoint's weights.
        if store and args.for_pretrained and self.last_step is None and not self.membership.had_starting_weights:
            logger.warning("This model's weights are not those that the run began with. The run's replace them.")
        where = f"as {self.name}, in seat {diloco.worker} of {diloco.num_workers}, at step {diloco.global_step}"
        notes = [f"{args.run_store} {where}, saving to {args.output_dir}"]
        warm_up = 0
        if diloco.is_finished:
            notes.append("the run is finished, and the model has its final weights")
        elif not self._restore(diloco, checkpointer, notes) and diloco.global_step:
            notes.append("the inner optimizer starts afresh, with a short warm-up")
            warm_up = min(WARM_UP_STEPS, args.sync_interval)
        with self.control_group.raise_on_all_ranks():
            self._seat.open()
        return Opening({"Data": loader.dealer.notes(loader.reading["by_files"]), "Open run": notes}, warm_up)

    def _restore(self, diloco: DiLoCo, checkpointer: Checkpointer, notes: list[str]) -> bool:
        assert self.membership is not None and self.membership.run is not None
        try:
            found = checkpointer.find("auto")
        except CheckpointError as error:
            notes.append(f"no checkpoint can be used: {error}")
            return False
        if not found or found.manifest.run.get("open_run", {}).get("id") != self.membership.run["id"]:
            return False
        with self.control_group.raise_on_all_ranks(), checkpointer.reading(found) as state:
            diloco.load_outer_state(state)
        checkpointer.last = found.folder
        notes.append(f"the inner optimizer goes on from {found.folder}")
        return True

    @property
    def exchange(self) -> StoreExchange:
        assert self.membership is not None and self.membership.exchange is not None
        return self.membership.exchange

    def record(self, metrics: Mapping[str, object]) -> None:
        """Keep the writer's evaluation in the store."""
        follower = self.exchange.follower
        if store := follower.store:
            finite = {
                name: each for name, each in metrics.items() if isinstance(each, int | float) and math.isfinite(each)
            }
            evaluation = history.Evaluation(follower.last.round, follower.last.step, self.name, finite)
            key = records.evaluation_key(evaluation.round)
            self._records = [task for task in self._records if not task.done]
            self._records.append(store.threads.spawn(lambda: records.write(store, key, evaluation)))

    def add_evaluations(self, state: TrainerState) -> None:
        """Those that other writers made, so that this worker's curves and card show the whole run."""
        first = self.exchange.follower.first
        store = self.exchange.follower.store
        log_history = state.log_history
        first.deadline = first.threads.now() + 4 * LEAVING_SECONDS
        with contextlib.suppress(Interrupted):
            found = first.ask(lambda: store and records.as_json(history.evaluations(store)))
            own = {entry["step"] for entry in log_history if any(name.startswith("eval_") for name in entry)}
            log_history += [each["metrics"] | {"step": each["step"]} for each in found if each["step"] not in own]
            log_history.sort(key=lambda entry: entry["step"])

    def close(self) -> None:
        """Free the seat if that is still to do, and end all that goes on in the background. A rank may be alone."""
        for task in self._records:
            task.wait(LEAVING_SECONDS)
        if self.membership and (exchange := self.membership.exchange):
            self.was_writer = exchange.has_left and exchange.is_writer
            self.last_step = exchange.weights_step
        if self.membership:
            self.membership.close()
        self.membership = None
        self._records = []


def _describe_data(trainer: Trainer, loader: TrainLoader, seeds: Seeds) -> dict[str, object]:
    described = loader.dealer.fingerprint() | loader.dealer.describe_contents(loader.reading["draws"])
    described |= {"seed": seeds.training, "data_seed": seeds.data}
    if not isinstance(loader.dataset, TokenStream) and hasattr(trainer.processing_class, "get_vocab"):
        described["tokenizer"] = vocabulary_digest(trainer.processing_class)
    return described


def _require_a_batch(loader: TrainLoader) -> None:
    """Before a run is begun, since mending its data would make it another run."""
    with contextlib.closing(batches := loader.look()):
        if next(batches, None) is None:
            raise DataError("train_dataset has no batch for every seat. Give more examples, or use fewer workers.")


def _model_files(trainer: Trainer) -> dict[str, str]:
    """The config, the tokenizer and the arguments, as text by file name."""
    with tempfile.TemporaryDirectory() as scratch:
        trainer_state.write_config(Path(scratch), trainer.model)
        trainer_state.write_tokenizer_and_arguments(Path(scratch), trainer)
        return {
            path.name: path.read_text("utf-8") for path in Path(scratch).iterdir() if FILE_NAME.fullmatch(path.name)
        }
