"""Open runs' bytes and seconds on limited links: a network namespace for each worker, and one for an S3 server."""

import tempfile
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from benchmarks.bare_outer import OuterOptimizer
from benchmarks.measure import join, now, report
from benchmarks.namespaces import HUB_ADDRESS, counters, inside, limit, on_workers, star
from benchmarks.outer import disturb, model_tensors
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.method.exchange import FaultMonitor, Work
from hf_muloco.method.outer_step import OuterSettings, OuterStep
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.open_run.exchange import StoreExchange
from hf_muloco.open_run.follower import Follower
from hf_muloco.protocol.liveness import Rules
from hf_muloco.store.client import open_store
from tests.open_run.s3 import S3Server

SETTINGS = OuterSettings(0.9, 0.7, FragmentSchedule(1), make_compressor("rotated", bits=4))


def outer_steps(hub: str, mbit: int, repeats: int, shape: dict[str, int]) -> dict[str, Any]:
    """Each process is a worker of a fixed run and of an open run, whose outer steps take turns."""
    device, rank, count = join(), dist.get_rank(), dist.get_world_size()
    tensors, patience = model_tensors(device, **shape), timedelta(minutes=30)
    store = open_store("s3://runs/links")
    store.patient = True
    rules, alone = Rules(f"w{rank}", min_workers=count), Topology(Layout(), device, patience)
    sizes = [tensor.numel() for tensor in tensors]
    follower = Follower(OuterStep([tensors], sizes, alone, SETTINGS), tensors, ControlGroup(), store, count, 10**6)
    ours = StoreExchange(follower, rules, FaultMonitor(alone.layout))
    ours.join(store.probe())
    ours.start(lambda: None)
    fixed = OuterOptimizer([tensors], sizes, Topology(Layout(count, count, rank=rank), device, patience), SETTINGS)
    if mbit:
        limit(mbit)
        limit(mbit, f"port{rank}", hub)

    def open_step() -> None:
        ours.after_inner_step(Work(1, 1, torch.ones((), device=device)))

    found: dict[str, list[list[float]]] = {}
    # The first of each warms up, and is not counted.
    for _ in range(1 + repeats):
        for name, step in [("fixed", lambda: fixed.step(1))] * bool(mbit) + [("open", open_step)]:
            disturb(tensors)
            dist.barrier()
            before = torch.tensor([now(), *counters()], dtype=torch.float64)
            step()
            dist.barrier()
            spent = torch.tensor([now(), *counters()], dtype=torch.float64) - before
            dist.all_reduce(spent, dist.ReduceOp.MAX)
            found.setdefault(name, []).append(spent.tolist())
    store.close()
    return {name: each[1:] for name, each in found.items()} | {
        "payload": follower.wires[0].size,
        "snapshot": 2 * follower.copier.wire.size / ours.writer.interval,
    }


def measure(count: int, *arguments: Any) -> dict[str, Any]:
    with (
        star(count) as (*names, hub),
        tempfile.TemporaryDirectory() as folder,
        S3Server(folder, HUB_ADDRESS, through=inside(hub)) as server,
    ):
        return on_workers(names, outer_steps, hub, *arguments, **server.environment)


def _report_bytes(count: int, found: dict[str, Any]) -> None:
    _, sent, received = zip(*found["open"], strict=True)
    payloads = [found["payload"] / 1e6] * len(sent)
    for label, moved in (
        ("sent", sent),
        ("received", received),
        ("sent with snapshots", [s + found["snapshot"] for s in sent]),
    ):
        measured = f"Open run, K = {count}, 4 bits: the busiest worker's bytes {label} over one payload"
        report(measured, [each / 1e6 for each in moved], payloads, "at most 2.2x", "MB")


def open_links() -> None:
    found = measure(4, 100, 3, {})
    seconds = ([each[0] for each in found[name]] for name in ("open", "fixed"))
    report("4-bit outer step of 150m, K = 4, 100 Mbit/s: open over fixed", *seconds, "at most 1.2x")
    _report_bytes(4, found)


def open_bytes() -> None:
    _report_bytes(16, measure(16, 0, 2, {"vocab_size": 16384}))
