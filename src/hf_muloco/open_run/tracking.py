"""Feed an open run's own curves from its store to TensorBoard, trackio or W&B."""

import contextlib
import hashlib
import importlib
import itertools
import json
import os
import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Protocol

from hf_muloco.open_run import log
from hf_muloco.open_run.definition import require_run
from hf_muloco.open_run.status import read_run_state, read_seats
from hf_muloco.protocol import evaluations, records
from hf_muloco.protocol.evaluations import Evaluation
from hf_muloco.protocol.records import LogEntry
from hf_muloco.store.client import Store

# TensorBoard, trackio and W&B, each as a place that takes a run's curves and knows which points it has.

#: A step, and the name of a curve.
Points = set[tuple[int, str]]


class Tracker(Protocol):
    """One run in a tracker. It is made from a folder, a project's name and the run's."""

    #: What it had when it was opened.
    logged: Points

    def log(self, step: int, values: Mapping[str, float]) -> None: ...

    def flush(self) -> None: ...

    def close(self) -> None: ...


def import_tracker(package: str) -> ModuleType:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ValueError(f"That needs {package}. Install it with: pip install {package}") from None


class TensorBoard:
    def __init__(self, folder: Path, project: str, name: str) -> None:
        from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
        from torch.utils.tensorboard import SummaryWriter

        files = sorted((folder / name).glob("events.out.tfevents.*"))
        events = (event for file in files for event in LegacyEventFileLoader(str(file)).Load())
        self.logged = {(event.step, value.tag) for event in events for value in event.summary.value}
        self.writer = SummaryWriter(str(folder / name))

    def log(self, step: int, values: Mapping[str, float]) -> None:
        for curve, value in values.items():
            self.writer.add_scalar(curve, value, step)

    def flush(self) -> None:
        self.writer.flush()

    def close(self) -> None:
        self.writer.close()


class Trackio:
    """In trackio's own database on this machine."""

    def __init__(self, folder: Path, project: str, name: str) -> None:
        import trackio
        from trackio.sqlite_storage import SQLiteStorage

        self.logged = {(row["step"], curve) for row in SQLiteStorage.get_logs(project, name) for curve in row}
        self.run = trackio.init(project, name, resume="allow", embed=False, auto_log_gpu=False, auto_log_cpu=False)

    def log(self, step: int, values: Mapping[str, float]) -> None:
        self.run.log(dict(values), step)

    def flush(self) -> None:
        """It writes by itself, in the background."""

    def close(self) -> None:
        self.run.finish()


class WandB:
    """It cannot be asked what it has without a network, so a file beside its own lists that."""

    def __init__(self, folder: Path, project: str, name: str) -> None:
        import wandb

        folder.mkdir(parents=True, exist_ok=True)
        own = folder / f"{hashlib.sha256(json.dumps([project, name]).encode()).hexdigest()[:16]}.jsonl"
        self.logged: Points = set()
        for line in own.read_text("utf-8").splitlines() if own.exists() else ():
            with contextlib.suppress(ValueError):
                step, curves = json.loads(line)
                self.logged |= {(step, curve) for curve in curves}
        self.journal = own.open("a", buffering=1, encoding="utf-8")
        self.run = wandb.init(project=project, name=name, id=own.stem, dir=folder, resume="allow", reinit="create_new")
        # Its own step may only rise, but an evaluation can arrive after later rounds.
        self.run.define_metric("*", step_metric="run_step")

    def log(self, step: int, values: Mapping[str, float]) -> None:
        self.run.log({**values, "run_step": step})
        # The line break comes first, in case the last line was cut off.
        self.journal.write("\n" + json.dumps([step, list(values)]))

    def flush(self) -> None:
        """It sends by itself, in the background."""

    def close(self) -> None:
        self.run.finish()
        self.journal.close()


#: By the name of the package.
TRACKERS: dict[str, Callable[[Path, str, str], Tracker]] = {
    "tensorboard": TensorBoard,
    "trackio": Trackio,
    "wandb": WandB,
}


# Feed an open run's own curves to a tracker, from its store, whoever was the writer.

DEFAULT_OUTPUT = "runs/tracked"


def track(
    store: Store, to: str, output: str | os.PathLike[str] | None, project: str, name: str | None, interval: float | None
) -> str:
    """With an `interval`, until the run is finished. Returns what was fed."""
    if to not in TRACKERS:
        raise ValueError(f"Unknown tracker {to!r}. Use one of {', '.join(TRACKERS)}.")
    if to == "trackio" and output is not None:
        raise ValueError("trackio keeps its data in its own folder. Set TRACKIO_DIR, and give no output.")
    import_tracker(to)
    run_id = require_run(store)["id"]
    # The id keeps a new run in the same store from passing for one that has been fed already.
    name = _plain(name or f"{Path(store.address).absolute().name}-{run_id[:6]}")
    store.patient, seats = interval is not None, read_seats(store)
    with contextlib.closing(Feed(store, to, Path(output or DEFAULT_OUTPUT), project, name)) as feed:
        while True:
            now = read_run_state(store, seats)
            # Workers evaluate the final weights before they leave.
            is_over = now.timetable.max_steps > 0 and now.is_finished and not now.present
            feed.add_news(is_over)
            if interval is None or is_over:
                where = "" if to == "trackio" else f", in {feed.folder}"
                return f"Fed {feed.count:,} new points of the run {name} to {to}{where}."
            store.sleep(interval)


class Feed:
    """The steps go back at a rewind, so each begins a new run in the tracker, named NAME-rewind-N."""

    def __init__(self, store: Store, to: str, folder: Path, project: str, name: str) -> None:
        self.store = store
        self.kind = TRACKERS[to]
        self.folder = folder
        self.project = project
        self.name = name
        self.count = 0
        self._last = 0
        self._rewinds: list[int] = []
        self._evaluations: dict[str, Evaluation] = {}
        self._trackers: dict[int, Tracker] = {}

    def add_news(self, is_over: bool) -> None:
        # Before the log, so that the rewinds before each evaluation are known.
        listed = [key for key, *_ in self.store.list("evaluations") if evaluations.EVALUATION_KEY.fullmatch(key)]
        numbers = [number for number in log.numbered(self.store, "log") if number > self._last]
        for entry in log.read_all(self.store, list(map(records.log_key, numbers)), LogEntry):
            self._last = entry.round
            if entry.order and entry.order.kind == "rewind":
                self._rewinds.append(entry.round)
            self._log(entry.round, entry.step, _curves_of(entry))
        for key in sorted(set(listed) - self._evaluations.keys()):
            self._evaluations.update((key, evaluation) for evaluation in log.read_all(self.store, [key], Evaluation))
        in_order = (self._evaluations[key] for key in sorted(self._evaluations))
        rounds = [list(sites) for _, sites in itertools.groupby(in_order, lambda each: each.round)]
        for sites in rounds:
            self._log(sites[0].round, sites[0].step, _curves_of_evaluation(sites, is_over or sites is not rounds[-1]))
        for tracker in self._trackers.values():
            tracker.flush()

    def _log(self, number: int, step: int, values: Mapping[str, float]) -> None:
        if not values:
            return
        rewinds = sum(rewind <= number for rewind in self._rewinds)
        if rewinds not in self._trackers:
            self._trackers[rewinds] = self.kind(
                self.folder, self.project, self.name + (f"-rewind-{rewinds}" if rewinds else "")
            )
        tracker = self._trackers[rewinds]
        if new := {curve: value for curve, value in values.items() if (step, curve) not in tracker.logged}:
            tracker.log(step, new)
            tracker.logged |= {(step, curve) for curve in new}
            self.count += len(new)

    def close(self) -> None:
        for tracker in self._trackers.values():
            tracker.close()


def _plain(text: str) -> str:
    """Fit for a folder's name and for a curve's."""
    return re.sub(r"[^\w.-]+|^\.", "_", text)


def _curves_of(entry: LogEntry) -> dict[str, float]:
    if not entry.deltas:
        return {}
    rates = [delta.learning_rate for delta in entry.deltas if delta.learning_rate is not None]
    values = {
        "train/loss": entry.loss,
        "train/learning_rate": statistics.fmean(rates) if rates else None,
        "train/pseudogradient_norm": entry.pseudogradient_norm,
        "train/tokens": entry.tokens,
        "train/workers": len(entry.deltas),
        "train/left_out": len(entry.left_out),
    }
    for delta, weight in zip(entry.deltas, entry.weights, strict=True):
        own = {"loss": delta.loss, "norm": delta.norm, "weight": weight}
        values |= {f"worker_{kind}/{_plain(delta.name)}": value for kind, value in own.items()}
    return {curve: value for curve, value in values.items() if value is not None}


def _curves_of_evaluation(sites: Sequence[Evaluation], is_whole: bool) -> dict[str, float]:
    """The mean over sites with their own data is held back until it `is_whole`, since a point cannot be changed."""
    has_sites = any(site.examples for site in sites)
    mean = log.Evaluated.of(list(sites)).metrics if is_whole or not has_sites else {}
    values = {f"eval/{_plain(metric.removeprefix('eval_'))}": value for metric, value in mean.items()}
    for site in sites if has_sites else ():
        values |= {f"site_{_plain(metric)}/{_plain(site.name)}": value for metric, value in site.metrics.items()}
    return values
