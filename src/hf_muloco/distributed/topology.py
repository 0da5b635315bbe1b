"""The process groups of a layout."""

from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh

from hf_muloco.distributed.layout import Layout
from hf_muloco.distributed.transport import DistributedTransport, InProcessTransport, Transport


class Topology:
    """The groups that this rank belongs to, each with `timeout`. All ranks must build it together.

    With `background`, the exchange runs beside training. It then gets gloo groups of its own and goes through host
    memory: NCCL can deadlock when two threads issue collectives in an order that differs between ranks.

    Args:
        layout: This rank's place.
        device: This rank's device.
        timeout: Of every collective.
        background: Whether exchanges are delayed.

    Example:
        ```python
        topology = Topology(Layout(num_workers=2), torch.device("cpu"), datetime.timedelta(minutes=1))
        ```
    """

    def __init__(self, layout: Layout, device: torch.device, timeout: timedelta, background: bool = False) -> None:
        self.layout = layout
        self.device = device
        self._timeout = timeout
        #: None unless the model is sharded.
        self.mesh: DeviceMesh | None = None
        self.worker_group: dist.ProcessGroup | None = None
        self.peer_group: dist.ProcessGroup | None = None
        self.transport: Transport = InProcessTransport(layout.num_workers)
        if layout.num_processes == 1:
            return
        ranks = torch.arange(layout.num_processes).view(layout.num_workers, layout.num_replicas, layout.num_shards)
        self.worker_group = self._group(ranks.flatten(1))
        self.peer_group = self._group(ranks.permute(1, 2, 0))
        if layout.num_shards > 1:
            self.mesh = self._mesh(ranks)
        if self.peer_group is not None:
            backend = "gloo" if background and dist.get_backend() != "fake" else None
            peers = self._group(ranks.permute(1, 2, 0), backend) if background else self.peer_group
            assert peers is not None
            wire = torch.device("cpu") if background else device
            self.transport = DistributedTransport(peers, self._group(ranks.permute(0, 2, 1), backend), wire)

    def _group(self, ranks: Tensor, backend: str | None = None) -> dist.ProcessGroup | None:
        """Make a group of each row along the last dimension, and return this rank's."""
        if ranks.shape[-1] == 1:
            return None
        rows = ranks.reshape(-1, ranks.shape[-1]).tolist()
        return dist.new_subgroups_by_enumeration(rows, timeout=self._timeout, backend=backend)[0]

    def _mesh(self, ranks: Tensor) -> DeviceMesh:
        # From groups made here, because `init_device_mesh` gives its own the default timeout.
        mine = ranks[self.layout.worker]
        shards = self._group(ranks)
        replicas = self._group(ranks.permute(0, 2, 1))
        assert shards is not None
        if replicas is None:
            return DeviceMesh.from_group(shards, self.device.type, mesh_dim_names=("dp_shard",))
        names = ("dp_replicate", "dp_shard")
        return DeviceMesh.from_group([replicas, shards], self.device.type, mesh=mine, mesh_dim_names=names)

    def sum_in_worker(self, tensor: Tensor) -> Tensor:
        """The sum of `tensor` over the ranks of this worker, on the device. It may be overwritten."""
        if self.worker_group is not None:
            # NCCL takes no host tensors, and what is computed from offloaded state is one.
            tensor = tensor.to(self.device)
            dist.all_reduce(tensor, group=self.worker_group)
        return tensor
