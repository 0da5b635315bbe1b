"""Where a worker runs: its process groups, and in an open run its store."""

import logging
from dataclasses import dataclass, replace
from datetime import timedelta

from torch import nn
from torch.distributed.tensor import DTensor

from hf_muloco.diloco.compatibility import require_same_model
from hf_muloco.diloco.config import DiLoCoConfig
from hf_muloco.diloco.faults import FaultMonitor
from hf_muloco.distributed.broadcasting import copy_from_first_rank, copy_from_first_worker
from hf_muloco.distributed.control_group import ControlGroup
from hf_muloco.distributed.launch import join_launched_processes, layout_of
from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.tensors import check_trainable, reshard
from hf_muloco.distributed.topology import Topology
from hf_muloco.open_run.membership import Membership
from hf_muloco.open_run.worker_names import settle_name

logger = logging.getLogger(__name__)


@dataclass
class Launch:
    """A trainer builds one itself, because it needs the groups to shard the model. `DiLoCo` otherwise finds it."""

    topology: Topology
    control_group: ControlGroup
    faults: FaultMonitor
    membership: Membership | None = None

    @classmethod
    def find(cls, model: nn.Module, config: DiLoCoConfig, timeout: float) -> "Launch":
        """Make the groups for a model that is already on its devices, and give all ranks the first one's weights."""
        check_trainable(model)
        if config.run_store and config.max_steps < 1:
            raise ValueError("An open run needs max_steps. Only a trainer can work it out from its epochs.")
        devices = {parameter.device for parameter in model.parameters() if parameter.requires_grad}
        if len(devices) > 1 or (device := devices.pop()).type == "meta":
            raise ValueError("The model's trained parameters must all be on one device. Move it there first.")
        join_launched_processes(device, timedelta(seconds=timeout))
        control_group = ControlGroup.of_launch(timeout)
        reshard(model)
        with control_group.raise_on_all_ranks():
            layout = _fit_workers(layout_of(model), model, config)
        own = {"the layout": layout.describe(), "an open run": bool(config.run_store)}
        control_group.require_same(config.recorded() | own)
        require_same_model(model, control_group)
        topology = Topology(layout, device, timedelta(seconds=timeout), background=config.sync_delay > 0)
        tensors = [*model.parameters(), *model.buffers()]
        copy_from_first_rank(tensors, topology)
        copy_from_first_worker(tensors, topology, control_group)
        membership = None
        if config.run_store:
            name = settle_name(config.worker_name, config.run_store, control_group)
            membership = Membership(config.run_store, name, control_group, config.own_data)
        return cls(topology, control_group, FaultMonitor(layout), membership)


def _fit_workers(layout: Layout, model: nn.Module, config: DiLoCoConfig) -> Layout:
    """The launch's `layout`, checked against the config. A single process hosts all workers of a fixed run."""
    if config.run_store:
        if layout.num_workers > 1:
            raise ValueError(
                f"With run_store the whole launch is one worker, but this one has {layout.describe()}. Wrap the model "
                "in DistributedDataParallel, shard it over all ranks, or start each process by itself."
            )
        return layout
    if layout.num_processes == 1:
        if config.num_workers > 1 and any(isinstance(each, DTensor) for each in model.parameters()):
            raise ValueError("One process cannot host several workers of a sharded model. Leave out fully_shard.")
        return replace(layout, num_workers=config.num_workers)
    if config.num_workers not in (1, layout.num_workers):
        raise ValueError(
            f"num_workers={config.num_workers}, but the launch has {layout.describe()}. Each rank is a worker, or "
            "each group of ranks that shards or replicates the model."
        )
    if layout.num_workers == 1 and layout.rank == 0:
        logger.warning(
            "The model is spread over all %d ranks, so they are one worker, and talk at every step. For several "
            "workers, give fully_shard or DistributedDataParallel the ranks of one worker only.",
            layout.num_processes,
        )
    return layout
