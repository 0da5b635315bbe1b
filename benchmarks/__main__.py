"""Print every ratio, on whatever device there is: `python -m benchmarks [NAME ...]`."""

import argparse
import os

import torch

from benchmarks import (
    compiling,
    compressors,
    data,
    export,
    links,
    loading,
    muon,
    open_links,
    open_memory,
    open_runs,
    outer,
    start_up,
    step_costs,
    thousandfold,
    training,
)
from benchmarks.measure import DEVICE

BENCHMARKS = (
    training.throughput,
    training.throughput_unpacked,
    training.throughput_bf16,
    training.stock_model,
    training.hosted_workers,
    compiling.compiled,
    compiling.compiled_bf16,
    compiling.compiled_qwen,
    step_costs.step_costs,
    muon.muon,
    muon.sharded_muon,
    outer.outer_step,
    outer.outer_scaling,
    data.pipeline,
    data.resume,
    data.long_run,
    data.large_documents,
    export.export,
    loading.loading,
    start_up.start_up,
    compressors.compressors,
    compressors.largest_tensor,
    links.slow_links,
    links.few_bits,
    thousandfold.thousandfold,
    links.overlap,
    links.race_rates,
    links.time_to_loss,
    open_links.open_links,
    open_links.open_bytes,
    open_memory.open_memory,
    open_runs.open_faults,
    open_runs.open_joins,
    open_runs.open_requests,
    open_runs.open_quickstart,
)


def main() -> None:
    by_name = {benchmark.__name__: benchmark for benchmark in BENCHMARKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: all of {', '.join(by_name)}")
    names = parser.parse_args().names or list(by_name)
    if unknown := [name for name in names if name not in by_name]:
        parser.error(f"there is no benchmark {unknown[0]!r}")
    print(f"torch {torch.__version__} on {DEVICE.type}, {os.cpu_count()} cores", flush=True)
    for name in names:
        try:
            by_name[name]()
        except PermissionError as error:
            print(f"{name} was not run: {error}")


main()
