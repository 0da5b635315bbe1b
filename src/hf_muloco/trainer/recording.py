"""Save each worker's delta, their mean and chosen inner steps. Each rank writes its own shards, and tells no one."""

import fnmatch
import logging
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from safetensors import SafetensorError
from torch import Tensor, nn

from hf_muloco.checkpoint import pseudogradients
from hf_muloco.checkpoint.pseudogradients import Record
from hf_muloco.distributed.tensors import first_row, plain_name
from hf_muloco.hub.cards import CARD_NAME, pseudogradient_card
from hf_muloco.method.outer_step import Outcome
from hf_muloco.optim import route_parameters
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.run import Run
from hf_muloco.trainer.summary import describe_compression
from hf_muloco.units import format_bytes

logger = logging.getLogger(__name__)
#: In place of a pattern: every matrix that Muon would update.
HIDDEN = "hidden"
SETTINGS = ("method", "num_workers", "sync_interval", "num_fragments", "sync_delay", "learning_rate", "weight_decay")


def _hidden_names(model: nn.Module) -> list[str]:
    hidden = {parameter for group in route_parameters(model) if group["use_muon"] for parameter in group["params"]}
    return [plain_name(name) for name, parameter in model.named_parameters() if parameter in hidden]


def chosen_tensors(model: nn.Module, args: MuLoCoTrainingArguments) -> tuple[list[str], list[str]]:
    """The trainable tensors whose deltas are saved, and those whose inner steps are."""
    names = [plain_name(name) for name, parameter in model.named_parameters() if parameter.requires_grad]

    def matching(setting: str) -> set[str]:
        found = set()
        for pattern in getattr(args, setting) or ():
            if not (matches := _hidden_names(model) if pattern == HIDDEN else fnmatch.filter(names, pattern)):
                raise ValueError(
                    f"{setting}: {pattern!r} matches no trainable tensor. Names look like {names[len(names) // 2]!r}, "
                    "and * stands for any text."
                )
            found.update(matches)
        return found

    stepped = matching("pseudogradient_steps")
    saved = (matching("pseudogradient_tensors") or set(names)) | stepped
    return [name for name in names if name in saved], [name for name in names if name in stepped]


def estimate_bytes(model: nn.Module, args: MuLoCoTrainingArguments, first_step: int, max_steps: int) -> int:
    """What all workers together will write in steps `first_step + 1` to `max_steps`."""
    sizes = {plain_name(name): 4 * parameter.numel() for name, parameter in model.named_parameters()}
    saved, stepped = (sum(sizes[name] for name in names) for names in chosen_tensors(model, args))
    schedule = args.diloco_config().schedule()
    total = 0
    for number in range(schedule.round_of(first_step + 1), schedule.round_of(max_steps) + 1):
        if number % args.save_pseudogradients_every == 0:
            steps = min(schedule.round_end(number), max_steps) - max(schedule.round_end(number - 1), first_step)
            total += (args.num_workers + 1) * saved + args.num_workers * steps * stepped
    return total


class Recorder:
    """Hooks itself to the run's outer optimizer. Call `before_step` and `after_step` around every inner step."""

    def __init__(
        self, run: Run, args: MuLoCoTrainingArguments, first_step: int, max_steps: int, may_continue: bool
    ) -> None:
        assert run.outer is not None
        self.run = run
        self.args = args
        self.layout = run.layout
        self.outer = run.outer
        self.folder = Path(self.args.output_dir, pseudogradients.FOLDER_NAME)
        self.names = list(run.workers.parameters)
        saved, stepped = chosen_tensors(run.model, self.args)
        self.saved = set(saved)
        self.stepped = set(stepped)
        self.first_rows = {name: first_row(tensor, self.layout) for name, tensor in run.workers.parameters.items()}
        self._before: dict[int, list[dict[int, Tensor]]] = {}
        assert run.diloco is not None
        self.exchange = run.diloco.exchange
        #: The deltas that have been saved, and are not known to count yet.
        self._unconfirmed: list[Record] = []
        if not may_continue and pseudogradients.record_files(self.folder):
            raise ValueError(
                f"{self.folder} holds another run's pseudogradients. Move it, or choose another output_dir."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        pseudogradients.discard_after(self.folder, first_step)
        self._describe(saved)
        needed, free = estimate_bytes(run.model, self.args, first_step, max_steps), shutil.disk_usage(self.folder).free
        if needed > free and self.layout.rank == 0:
            logger.warning(
                "The pseudogradients will take %s, but %s has %s free. Save fewer rounds, or fewer tensors.",
                format_bytes(needed),
                self.folder,
                format_bytes(free),
            )
        self.outer.on_deltas = self._save_deltas
        self.outer.on_outcome = self._save_mean

    def _describe(self, saved: Sequence[str]) -> None:
        args, parameters = self.args, self.run.workers.parameters
        hidden = _hidden_names(self.run.model)
        tensors = {name: {"shape": list(parameters[name].shape), "hidden": name in hidden} for name in saved}
        settings = {name: getattr(args, name) for name in SETTINGS} | {"compression": describe_compression(args)}
        settings |= {"open_run": True} if args.run_store else {}
        settings |= {"own_data": True} if args.own_data else {}
        settings |= {"outer_schedule": args.outer_schedule} if args.outer_schedule else {}
        rows = {name.replace("_", " ").capitalize(): str(value) for name, value in settings.items()}
        card = pseudogradient_card(
            args.run_name or Path(args.output_dir).absolute().name, rows, pseudogradients.INDEX_PATTERN
        )
        for name, text in {
            pseudogradients.HEADER_NAME: pseudogradients.header_text(settings, tensors),
            CARD_NAME: card.content,
        }.items():
            pseudogradients.write_whole(self.folder / name, text, self.layout.rank)

    def _round(self, step: int, fragment: int) -> int | None:
        """The round in which this fragment's work of `step` is exchanged, if that round is saved."""
        schedule = self.outer.settings.schedule
        has_been_sent = fragment < schedule.count(step - 1) % schedule.num_fragments
        number = schedule.round_of(step) + has_been_sent
        wanted = number % self.args.save_pseudogradients_every == 0 and self.layout.replica == 0
        return number if wanted else None

    def _write(self, kind: str, step: int, worker: int, fragment: int, tensors: Iterable[tuple[int, Tensor]]) -> None:
        number = self._round(step, fragment)
        named: Mapping[str, Tensor] = {self.names[i]: tensor for i, tensor in tensors if self.names[i] in self.saved}
        if number is None or not named:
            return
        record = Record(kind, number, step, worker, fragment, self.layout.shard, self.layout.num_shards)
        if kind == pseudogradients.DELTA and self.args.run_store:
            self._unconfirmed.append(record)
        try:
            pseudogradients.write_record(self.folder, record, named, self.first_rows)
        except (OSError, SafetensorError) as error:
            logger.error("%s was not saved: %s. Training goes on.", record.stem, error)

    def _save_deltas(self, step: int, fragment: int, deltas: list[list[Tensor]]) -> None:
        self._discard_unconfirmed()
        for worker, own in zip(self.exchange.workers, deltas, strict=True):
            self._write(
                pseudogradients.DELTA, step, worker, fragment, zip(self.outer.fragments[fragment], own, strict=True)
            )

    def _save_mean(self, outcome: Outcome) -> None:
        saves = self.layout.worker == 0 and bool(outcome.included)
        if self.args.run_store:
            # Of the workers whose deltas count, that in the lowest seat saves the mean.
            own = [
                pending
                for pending in self._unconfirmed
                if (pending.step, pending.fragment) == (outcome.step, outcome.fragment)
            ]
            counted = [pending for pending in own if pending.worker in outcome.included]
            saves = any(pending.worker == min(outcome.included) for pending in counted)
            self._unconfirmed = [pending for pending in self._unconfirmed if pending not in counted]
            self._discard_unconfirmed()
        if saves:
            means = zip(self.outer.fragments[outcome.fragment], outcome.pseudogradient, strict=True)
            self._write(pseudogradients.MEAN, outcome.step, pseudogradients.NO_WORKER, outcome.fragment, means)

    def _discard_unconfirmed(self) -> None:
        for record in self._unconfirmed:
            pseudogradients.discard(self.folder, record)
        self._unconfirmed = []

    def forget_after(self, step: int) -> None:
        """For a run that has been rewound to `step`."""
        pseudogradients.discard_after(self.folder, step)

    def before_step(self, step: int) -> None:
        self._before = {
            fragment: [
                {i: worker.weights[i].float().clone() for i in indices if self.names[i] in self.stepped}
                for worker in self.run.workers.all
            ]
            for fragment, indices in enumerate(self.outer.fragments)
            if self.stepped and self._round(step, fragment) is not None
        }

    def after_step(self, step: int) -> None:
        for fragment, before in self._before.items():
            for number, worker, weights in zip(self.exchange.workers, self.run.workers.all, before, strict=True):
                updates = ((i, tensor.sub_(worker.weights[i])) for i, tensor in weights.items())
                self._write(pseudogradients.STEP, step, number, fragment, updates)
        self._before = {}
