"""What sealing adds to an outer step of 150m, between two workers that meet in a folder and so have no slow link."""

import contextlib
import os
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.measure import report
from benchmarks.study.ledger import side_by_side
from hf_muloco import DiLoCo, DiLoCoConfig, MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM
from hf_muloco.sealing.keys import write_new_key

NAMES, ROUNDS = ("a", "b"), 9


def _worker(folder: Path, name: str, compression: str) -> list[tuple[list[float], list[int]]]:
    """The seconds and the bytes of each outer step, sealed and not. The two runs take turns."""
    os.environ["XDG_STATE_HOME"] = str(folder / "state")
    keys = {"members": str(folder / "members.yaml"), "member_key": str(folder / f"{name}.key")}
    shared = {"num_workers": 2, "min_workers": 2, "sync_interval": 1, "max_steps": 10 * ROUNDS, "worker_timeout": 600}
    with contextlib.ExitStack() as stack:
        runs = []
        for kind, own in (("sealed", keys), ("open", {"worker_name": name})):
            torch.manual_seed(0)
            model = MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig.from_size("150m"))
            config = DiLoCoConfig(run_store=str(folder / kind), compression=compression, **shared, **own)
            runs.append((model, stack.enter_context(DiLoCo(model, torch.optim.SGD(model.parameters()), config))))
        found: list[tuple[list[float], list[int]]] = [([], []) for _ in runs]
        for _ in range(ROUNDS + 1):
            for (model, diloco), (seconds, sent) in zip(runs, found, strict=True):
                for parameter in model.parameters():
                    parameter.data.add_(torch.randn_like(parameter), alpha=1e-4)
                began = time.perf_counter()
                diloco.step()
                seconds.append(time.perf_counter() - began)
                sent.append(diloco.exchange.counters()["bytes_sent"])
    # The first step compiles, and waits for the other worker to start.
    return [(seconds[1:], sent) for seconds, sent in found]


def sealing() -> None:
    for compression in ("rotated", "none"):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            lines = (
                f"{name}: {{key: {write_new_key(str(folder / name))}, roles: [worker, operator]}}" for name in NAMES
            )
            (folder / "members.yaml").write_text("\n".join(lines), "utf-8")
            workers = side_by_side(_worker, [(folder, name, compression) for name in NAMES])
        (sealed, _), (plain, _) = workers[0]
        report(f"An outer step with compression={compression}, sealed over not", sealed, plain)
        totals = [sum(runs[kind][1][-1] for runs in workers) for kind in (0, 1)]
        print(f"Bytes sent: {totals[0]:,} over {totals[1]:,}, which is {totals[0] / totals[1] - 1:+.4%}")
