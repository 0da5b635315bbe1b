"""Joining an open run: opening its store, beginning the run or comparing this worker with it, and taking a seat."""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from hf_muloco.diloco import compatibility
from hf_muloco.diloco.config import DiLoCoConfig
from hf_muloco.diloco.faults import FaultMonitor
from hf_muloco.diloco.global_model import GlobalModel
from hf_muloco.diloco.workers import HostedWorkers
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.open_run.exchange import SeatData, StoreExchange, UntrackedData
from hf_muloco.open_run.following import Follower
from hf_muloco.open_run.protocol import definition
from hf_muloco.open_run.protocol.definition import FROZEN, Definition
from hf_muloco.open_run.protocol.member import Rules
from hf_muloco.open_run.protocol.records import log_key
from hf_muloco.open_run.shards import Shards
from hf_muloco.open_run.storage.client import Store, open_store
from hf_muloco.optim import local_shard

logger = logging.getLogger(__name__)


@dataclass
class LoopOptions:
    """What a training loop can add to its worker. A plain loop adds nothing."""

    #: Completes this worker's definition of the run, given the store's if there is one. Every rank calls it.
    describe: Callable[[Definition, Definition | None], Definition] = lambda ours, theirs: ours
    data: SeatData = field(default_factory=UntrackedData)
    #: See `Rules`.
    duties: int = 0
    batch: int = 0
    #: Where a large snapshot waits for its upload. Without a folder it waits in memory.
    spool: Path | None = None


class Membership:
    """Every rank calls every method together. Only the first has the `store`."""

    def __init__(self, address: str, name: str, control_group: ControlGroup) -> None:
        """Opens the store, and writes nothing to it."""
        self.name = name
        self.control_group = control_group
        self.options = LoopOptions()
        self.store: Store | None = None
        with control_group.raise_on_all_ranks():
            if control_group.is_first:
                self.store = open_store(address, create=True)
            found = self.store and definition.read_run(self.store)
        #: What `run.json` holds, once a run has begun.
        self.run: Definition | None = control_group.broadcast(found)
        #: Whether the model's weights were those that the run began with.
        self.had_starting_weights = True
        self.exchange: StoreExchange | None = None

    def is_finished(self) -> bool:
        """Whether the store holds a run that has had its last round."""
        with self.control_group.raise_on_all_ranks():
            found = self.store and self.run and self.store.exists(log_key(definition.timetable_of(self.run).last))
        return bool(self.control_group.broadcast(found))

    def join(
        self, model: GlobalModel, config: DiLoCoConfig, extensions: dict[str, object], faults: FaultMonitor
    ) -> StoreExchange:
        options, workers = self.options, model.workers
        try:
            store_time = self._begin_or_compare(self._describe(workers, config, extensions))
            parameters = list(workers.parameters.values())
            follower = Follower(
                model.outer,
                parameters,
                self.control_group,
                self.store,
                config.num_workers,
                config.max_steps,
                options.spool,
            )
            follower.on_buffers = model.replace_buffers
            patience = config.straggler_patience
            rules = Rules(self.name, config.min_workers, config.worker_timeout, patience, options.duties, options.batch)
            self.exchange = StoreExchange(follower, rules, faults, options.data, workers.buffers.stored)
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

    def _describe(self, workers: HostedWorkers, config: DiLoCoConfig, extensions: dict[str, object]) -> Definition:
        def digest_weights(trained: bool) -> str:
            chosen = [each for each in workers.model.parameters() if each.requires_grad == trained]
            return Shards(chosen, workers.topology.layout, self.control_group).digest(list(map(local_shard, chosen)))

        fingerprint = compatibility.describe_model(workers.model)
        fingerprint["the order of the trainable tensors"] = compatibility.digest({"names": list(workers.parameters)})[
            :16
        ]
        if not all(parameter.requires_grad for parameter in workers.model.parameters()):
            fingerprint[FROZEN] = digest_weights(trained=False)
        return {
            "settings": config.recorded(),
            "materials": fingerprint,
            "extensions": extensions,
            "tensors": {name: list(each.shape) for name, each in workers.parameters.items()},
            "starting_weights": digest_weights(trained=True),
        }

    def _begin_or_compare(self, core: Definition) -> float:
        """Returns the store's time. Nothing is written to a run that this worker does not fit."""
        describe = functools.partial(self.options.describe, core)
        store = self.store
        run = self.run
        store_time = 0.0
        ours = describe(run)
        with self.control_group.raise_on_all_ranks():
            if store:
                if run:
                    definition.require_same(store, run, ours)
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
        self.had_starting_weights = settled["starting_weights"] == ours["starting_weights"]
        return store_time
