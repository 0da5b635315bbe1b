"""Joining an open run: opening its store, beginning the run or comparing this worker with it, and taking a seat."""

import functools
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import nn

from hf_muloco.compression.custom import CustomCompressor
from hf_muloco.diloco.config import SAFEGUARDS, DiLoCoConfig
from hf_muloco.diloco.faults import FaultMonitor
from hf_muloco.diloco.fields import Default
from hf_muloco.diloco.global_model import GlobalModel
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.layout import Layout
from hf_muloco.open_run import fingerprint
from hf_muloco.open_run.exchange import StoreExchange
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import definition, forks, length, records
from hf_muloco.open_run.protocol.definition import Definition
from hf_muloco.open_run.protocol.member import Rules
from hf_muloco.open_run.protocol.nodes import find_uplinks
from hf_muloco.open_run.protocol.records import LogEntry
from hf_muloco.open_run.protocol.standing import OrdersInForce
from hf_muloco.open_run.ranks import FirstRank
from hf_muloco.open_run.seat_data import SeatData, UntrackedData
from hf_muloco.open_run.seating import refuse_evicted
from hf_muloco.open_run.storage.client import Store, open_store
from hf_muloco.open_run.storage.threads import Threads
from hf_muloco.open_run.storage.visibility import require_private

logger = logging.getLogger(__name__)


def as_begun(run: Definition | None, standing: OrdersInForce, given: Mapping[str, Any]) -> dict[str, Any]:
    """The run's first value of each setting that is `given` as an amendment has made it.

    A worker may so start with either, and follows the amendments from the first all the same.
    """
    first = {"min_workers": run["min_workers"], **run["settings"]} if run else {}
    amended = [item for each in standing.amendments for item in each.settings.items()]
    changed = {
        name: first[name] for name, value in amended if name in first and given.get(name) == value != first[name]
    }
    if given.get("min_workers", 1) > changed.get("num_workers", math.inf):
        changed["min_workers"] = first["min_workers"]
    return changed


@dataclass
class LoopOptions:
    """What a training loop can add to its worker. A plain loop adds nothing."""

    #: Completes this worker's definition of the run, given the store's if there is one. Every rank calls it.
    describe: Callable[[Definition, Definition | None], Definition] = lambda ours, theirs: ours
    data: SeatData = field(default_factory=UntrackedData)
    #: See `Rules`.
    duties: int = 0
    batch: int = 0
    #: Where large transfers wait. The default is the system's folder for temporary files.
    spool: Path | None = None


class Membership:
    """Every rank calls every method together. Only the first has the `store`."""

    def __init__(self, address: str, name: str, control_group: ControlGroup, own_data: bool) -> None:
        """Opens the store, and writes nothing to it."""
        self.address = address
        self.name = name
        self.control_group = control_group
        self.options = LoopOptions()
        self.store: Store | None = None
        with control_group.raise_on_all_ranks():
            if control_group.is_first:
                self.store = open_store(address, create=True)
                if own_data:
                    require_private(address)
        #: What `run.json` holds, once a run has begun. Before that, `fork.json`, if there is one.
        self.run: Definition | None = None
        self.fork: forks.Fork | None = None
        #: The newest entry of the log when the store was last looked at.
        self.last = LogEntry()
        self.look()
        #: Whether the model's weights were those that the run began with.
        self.had_starting_weights = True
        self.exchange: StoreExchange | None = None
        self._of_model: Definition | None = None

    def look(self) -> None:
        store, found = self.store, [None, None, None]
        with self.control_group.raise_on_all_ranks():
            if store:
                run = definition.read_run(store)
                last = records.newest_entry(store) if run else LogEntry()
                refuse_evicted(self.name, last.standing, store.address)
                found = records.as_json([run, None if run else forks.read_fork(store), last])
        self.run, fork, entry = self.control_group.broadcast(found)
        self.fork = fork and records.typed(fork, forks.Fork)
        self.last = records.typed(entry, LogEntry)

    def as_begun(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return as_begun(self.run, self.last.standing, given)

    def enter(self, model: nn.Module, layout: Layout, config: DiLoCoConfig, extensions: dict[str, object]) -> float:
        """Begin the run, or compare this worker with it. Returns the store's time."""
        self._of_model = self._of_model or fingerprint.describe_model(model, layout, self.control_group)
        own: Definition = {"settings": config.recorded(), "extensions": extensions, "min_workers": config.min_workers}
        compressor, device = config.outer_settings().compressor, next(model.parameters()).device
        if isinstance(compressor, CustomCompressor):
            own["compressor_sample"] = compressor.sample(device)
        store_time = self._begin_or_compare(self._of_model | own)
        with self.control_group.raise_on_all_ranks():
            if self.store and self.run:
                definition.require_same_decoding(self.store, self.run, compressor, device)
        return store_time

    def settle_length(
        self, config: DiLoCoConfig, steps_per_epoch: int, epochs: float, is_stopped: Callable[[], bool]
    ) -> length.Length:
        """After `enter`, for a run that is given in epochs. It waits for `min_workers` sites."""
        store, own = self.store, length.Size(self.name, steps_per_epoch)
        first = FirstRank(self.control_group, store is not None, store.threads if store else Threads())
        first.is_stopped = is_stopped
        least = self._min_workers(config)
        found = first.ask(lambda: store and records.as_json(length.settle_length(store, own, epochs, least)))
        assert self.run is not None
        self.run["settings"]["max_steps"] = found["max_steps"]
        return length.Length(**found)

    def join(
        self, model: GlobalModel, config: DiLoCoConfig, extensions: dict[str, object], faults: FaultMonitor
    ) -> StoreExchange:
        options, workers = self.options, model.workers
        try:
            store_time = self.enter(workers.model, workers.topology.layout, config, extensions)
            with self.control_group.raise_on_all_ranks():
                if self.store and self.run:
                    forks.begin_log(self.store, self.run)
            assert self.run is not None
            parameters = list(workers.parameters.values())
            follower = Follower(
                model.outer,
                parameters,
                self.control_group,
                self.store,
                config.num_workers,
                config.max_steps,
                options.spool,
                find_uplinks(self.store, self.address, self.run["id"], self.control_group),
                self.run["few_parts"],
            )
            follower.averages_buffers = config.averages_buffers
            follower.on_buffers = model.take_buffers
            rules = Rules(
                self.name,
                self._min_workers(config),
                config.worker_timeout,
                config.straggler_patience,
                options.duties,
                options.batch,
                config.worker_weight,
                config.own_data,
                **{name: getattr(config, name) for name in SAFEGUARDS},
            )
            self.exchange = StoreExchange(follower, rules, faults, options.data, workers.buffers.stored)
            self.exchange.on_abandoned = model.forget_inner_state
            self.exchange.join(store_time)
        except BaseException:
            self.close()
            raise
        return self.exchange

    def close(self) -> None:
        """Free the seat if that is still to do, and end all that goes on in the background. A rank may be alone."""
        if self.exchange:
            self.exchange.release()
        elif self.store:
            self.store.close()

    def _min_workers(self, config: DiLoCoConfig) -> int:
        assert self.run is not None
        return self.run["min_workers"] if isinstance(config.min_workers, Default) else config.min_workers

    def _begin_or_compare(self, core: Definition) -> float:
        """Returns the store's time. Nothing is written to a run that this worker does not fit."""
        # A plain loop picks its own data, so a fork has no positions to hand on for it.
        describe = functools.partial(self.options.describe, core | ({"continues_data": False} if self.fork else {}))
        store = self.store
        run = self.run
        store_time = 0.0
        ours = describe(run)
        with self.control_group.raise_on_all_ranks():
            if store:
                if run:
                    definition.require_same(store, run, ours, self.last.standing.settings())
                elif self.fork:
                    forks.require_fit(store, self.fork, ours)
                store_time = store.probe()
                run = run or definition.begin_run(store, ours)
                if "reading" in ours and "reading" not in run:
                    definition.require_same(store, run, ours)
                    run = definition.add_trainer(store, ours)
        self.run = settled = self.control_group.broadcast(run)
        # Another worker may have begun the run at the same moment, with other settings or another order of the data.
        ours = describe(settled)
        with self.control_group.raise_on_all_ranks():
            if store:
                definition.require_same(store, settled, ours)
        self.had_starting_weights = "continues_data" in settled or definition.is_same_digest(
            settled["starting_weights"], ours["starting_weights"]
        )
        return store_time
