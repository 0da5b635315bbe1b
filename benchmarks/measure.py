"""Timing side by side, peak memory, and running a function in fresh processes."""

import importlib
import json
import os
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

DEVICE = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
TIMEOUT = 3600


def now() -> float:
    if DEVICE.type != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter()


def in_turns(jobs: Mapping[str, Callable[[], object]], repeats: int, warm_up: int = 1) -> dict[str, list[float]]:
    """Seconds for each job. They take turns, so that a machine whose speed drifts treats them alike."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(warm_up + repeats):
        for name, job in jobs.items():
            if dist.is_initialized():
                dist.barrier()
            start = now()
            job()
            seconds[name].append(now() - start)
    return {name: values[warm_up:] for name, values in seconds.items()}


def report(measure: str, over: Sequence[float], under: Sequence[float], target: str = "", unit: str = "s") -> None:
    """Print the median and the range of the ratios `over / under`, taken pair by pair."""
    ratios = [a / b for a, b in zip(over, under, strict=True)]
    spread = f" ({min(ratios):.3g} to {max(ratios):.3g}, n={len(ratios)})" if len(ratios) > 1 else ""
    raw = f"{statistics.median(over):.4g} / {statistics.median(under):.4g} {unit}"
    print(f"{measure}: {statistics.median(ratios):.3g}x{spread}; {raw}{target and f'; target {target}'}", flush=True)


def peak_bytes(device: torch.device = DEVICE) -> int:
    if device.type != "cpu":
        return torch.accelerator.max_memory_allocated()
    status = Path("/proc/self/status")
    # Linux lets a new process inherit its parent's `ru_maxrss`.
    if status.is_file():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def join() -> torch.device:
    """In a process of `on_ranks`: enter the group, and return this rank's device."""
    shared = DEVICE.type == "cpu" or torch.accelerator.device_count() < int(os.environ["WORLD_SIZE"])
    device = torch.device("cpu") if shared else torch.device(DEVICE.type, int(os.environ["RANK"]))
    if not shared:
        torch.accelerator.set_device_index(device.index)
    dist.init_process_group(dist.get_default_backend_for_device(device))
    return device


def on_ranks(
    count: int, function: Callable[..., Any], *arguments: Any, hosts: Sequence[Sequence[str]] = (), **environment: str
) -> Any:
    """Rank 0's result of `function` in `count` new processes. `hosts` are commands to start each of them through."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1]), "WORLD_SIZE": str(count)}
    group |= {"OMP_NUM_THREADS": str(max(1, (os.cpu_count() or 1) // count)), "LOCAL_WORLD_SIZE": str(count)}
    with tempfile.TemporaryDirectory() as scratch:
        processes = []
        for rank in range(count):
            own = group | {"RANK": str(rank), "LOCAL_RANK": str(rank)} if count > 1 else {}
            call = [function.__module__, function.__name__, json.dumps(arguments), f"{scratch}/{rank}"]
            command = [*(hosts[rank] if hosts else ()), sys.executable, "-m", "benchmarks.measure", *call]
            processes.append(subprocess.Popen(command, env=os.environ | own | environment, stdout=subprocess.DEVNULL))
        try:
            if any(process.wait(TIMEOUT) for process in processes):
                raise RuntimeError(f"{function.__name__} failed.")
        finally:
            for process in processes:
                process.kill()
        return json.loads(Path(scratch, "0").read_text())


if __name__ == "__main__":
    module, name, given, result = sys.argv[1:]
    Path(result).write_text(json.dumps(getattr(importlib.import_module(module), name)(*json.loads(given))))
    if dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
