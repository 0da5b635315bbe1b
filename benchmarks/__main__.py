"""Print every ratio, on whatever device there is: `python -m benchmarks [NAME ...]`.

`python -m benchmarks gpu` times one GPU, and has a help of its own.
"""

import argparse
import importlib
import os
import sys

import torch

from benchmarks.measure import DEVICE

# By module. Each is imported only when it is asked for, since some need the tests' packages.
BENCHMARKS = {
    "training": "throughput throughput_unpacked stock_model hosted_workers",
    "compiling": "compiled compiled_qwen",
    "step_costs": "step_costs",
    "muon": "muon sharded_muon",
    "outer": "outer_step outer_scaling",
    "data": "pipeline resume long_run large_documents",
    "export": "export",
    "loading": "loading",
    "start_up": "start_up",
    "compressors": "compressors largest_tensor",
    "links": "slow_links few_bits overlap race_rates time_to_loss",
    "thousandfold": "thousandfold",
    "open_links": "open_links open_bytes",
    "open_memory": "open_memory",
    "sealing": "sealing",
    "open_runs": "open_faults open_joins open_requests open_quickstart",
}


def main() -> None:
    if sys.argv[1:2] == ["gpu"]:
        importlib.import_module("benchmarks.gpu.command").main(sys.argv[2:])
        return
    modules = {name: module for module, names in BENCHMARKS.items() for name in names.split()}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(modules)}")
    names = parser.parse_args().names or list(modules)
    if unknown := [name for name in names if name not in modules]:
        parser.error(f"there is no benchmark {unknown[0]!r}")
    print(f"torch {torch.__version__} on {DEVICE.type}, {os.cpu_count()} cores", flush=True)
    for name in names:
        try:
            getattr(importlib.import_module(f"benchmarks.{modules[name]}"), name)()
        except PermissionError as error:
            print(f"{name} was not run: {error}")


if __name__ == "__main__":
    main()
