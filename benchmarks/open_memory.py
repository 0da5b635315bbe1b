"""The host memory that an open run adds to a worker of two nodes, at two sizes."""

import os
import tempfile
import threading
from datetime import timedelta
from pathlib import Path

import psutil
import torch
import torch.distributed as dist
from torch.distributed.tensor import Shard, distribute_tensor

from benchmarks.measure import join, on_ranks, report
from benchmarks.outer import disturb
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.method.exchange import FaultMonitor, Work
from hf_muloco.method.outer_step import OuterSettings, OuterStep
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.open_run.exchange import StoreExchange
from hf_muloco.open_run.follower import Follower
from hf_muloco.open_run.nodes import Uplinks
from hf_muloco.protocol.liveness import Rules
from hf_muloco.store.client import open_store

#: Matrices of 4M entries. At both sizes a part is as large as it gets, or nearly.
SHAPE, COUNTS, ROUNDS = (2048, 2048), (240, 24), 1


def extra_bytes(folder: str, count: int) -> list[list[int]]:
    """For each rank: how far its resident memory rises over the weights and the outer state, and what it uploads."""
    device, rank = join(), dist.get_rank()
    topology, group = Topology(Layout(1, 2, rank=rank), device, timedelta(minutes=30)), ControlGroup.of_launch(1800)
    parameters = [
        distribute_tensor(torch.ones(SHAPE), topology.mesh, [Shard(0)], src_data_rank=None) for _ in range(count)
    ]
    shards = [each.to_local() for each in parameters]
    settings = OuterSettings(0.9, 0.7, FragmentSchedule(1), make_compressor("none"))
    outer, store = OuterStep([shards], [each.numel() for each in parameters], topology, settings), open_store(folder)
    uplinks = Uplinks(store, [0, 1], ControlGroup(dist.new_group(backend="gloo")))
    follower = Follower(outer, parameters, group, None if rank else store, 1, ROUNDS, Path(folder, "spool"), uplinks)
    exchange = StoreExchange(follower, Rules("alone", worker_timeout=600), FaultMonitor(topology.layout))
    # The first call loads Numba, which is code and no part of the transfers.
    outer.deltas_of(shards, [0], in_place=False)
    process, has_ended = psutil.Process(os.getpid()), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not has_ended.wait(0.005):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    try:
        exchange.join(store.probe())
        exchange.start(lambda: None)
        for _ in range(ROUNDS):
            disturb(shards)
            exchange.after_inner_step(Work(1, 1, torch.ones((), device=device)))
    finally:
        has_ended.set()
        exchange.release()
    return group.gather([max(sizes) - sizes[0], store.counts["sent"], max(follower.wires[0].sizes)])


def open_memory() -> None:
    """A start with its snapshot, a round in fp32, and the last snapshot."""
    found = []
    for count in COUNTS:
        with tempfile.TemporaryDirectory() as folder:
            found.append(on_ranks(2, extra_bytes, folder, count))
        (_, first, part), (_, second, _) = found[-1]
        size, share = count * SHAPE[0] * SHAPE[1], second / (first + second)
        print(f"{size / 1e6:,.0f}M parameters in parts of {part / 1e6:.0f} MB: node 2 uploads {share:.1%}")
    large, small = ([max(extra for extra, *_ in ranks) / 1e6] for ranks in found)
    report("Extra host memory of the larger rank, at ten times the parameters", large, small, "a few parts", "MB")
