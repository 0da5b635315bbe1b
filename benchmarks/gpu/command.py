"""Time training, Muon and the outer step on one GPU. Without one, it runs the same at a small size on the CPU."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch

from benchmarks.gpu import optimizers, stock, training
from benchmarks.gpu.training import MODES, OURS_COMPILED, Mode, Timing
from benchmarks.gpu.workloads import ROWS, Workload, largest_that_fits
from benchmarks.measure import DEVICE
from hf_muloco.devices import find_accelerator
from hf_muloco.units import table

PARTS = ("150m", "416m", "914m", "largest", "qwen3", "muon", "outer")
#: Dense bf16 TFLOP/s from NVIDIA's data sheets, by a part of the device's name. The first that matches counts.
PEAKS = {"H100 PCIe": 756, "H100 NVL": 835, "H200 NVL": 835, "H100": 989, "H200": 989, "A100": 312}
HEADER = ("model", "trainer", "tokens/s", "range", "utilisation", "peak GB", "speed over stock's best")


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: {', '.join(PARTS)}; or any paper size")
    parser.add_argument("--output", type=Path, default=Path("runs/gpu"), help="for the tables and the profiles")
    parser.add_argument("--small", action="store_true", help="tiny models, as on a CPU")
    parser.add_argument("--rows", type=int, choices=(1, 2, 4, 8, 16, 32), help="of a micro-batch, for under 80 GB")
    parser.add_argument("--peak_tflops", type=float, help="of dense bf16, for a GPU that is no A100, H100 or H200")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.parts if name not in (*PARTS, *ROWS)]:
        parser.error(f"there is no part {unknown[0]!r}")
    return options


def training_rows(work: Workload, results: dict[Mode, Timing | str], peak: float | None) -> list[tuple[object, ...]]:
    timings = {mode: result for mode, result in results.items() if isinstance(result, Timing)}
    best = min((timing.seconds for mode, timing in timings.items() if not mode.is_ours), default=None)
    rows: list[tuple[object, ...]] = []
    for mode, result in results.items():
        if isinstance(result, str):
            rows.append((work.name, str(mode), f"failed: {result}", *[None] * 4))
            continue
        rate = work.tokens_per_step / result.seconds
        spread = f"{max(result.inner_seconds) / min(result.inner_seconds) - 1:.1%}"
        share = peak and f"{rate * work.step.useful_flops / (1e12 * peak):.1%}"
        gain = best and f"{best / result.seconds:.2f}x"
        rows.append((work.name, str(mode), f"{rate:,.0f}", spread, share, f"{result.peak_bytes / 1e9:.1f}", gain))
    return rows


def main(arguments: Sequence[str]) -> None:
    options = _parse(arguments)
    is_small = find_accelerator() is None or options.small
    device = torch.cuda.get_device_properties() if DEVICE.type == "cuda" else None
    name = device.name if device else DEVICE.type
    peak = options.peak_tflops or next((PEAKS[part] for part in PEAKS if part in name), None)
    largest = largest_that_fits(device.total_memory if device else 0)
    parts = dict.fromkeys(largest if part == "largest" else part for part in options.parts or PARTS)
    options.output.mkdir(parents=True, exist_ok=True)

    def say(text: str) -> None:
        print(text, end="\n\n", flush=True)
        with (options.output / "results.txt").open("a", encoding="utf-8") as file:
            print(text, end="\n\n", file=file)

    liger = "with Liger" if stock.HAS_LIGER else "WITHOUT Liger, which needs a GPU and `pip install liger-kernel`"
    say(f"torch {torch.__version__} on {name}{', tiny models' * is_small}. The stock Trainer runs {liger}.")
    works = [Workload.named(part, is_small, options.rows) for part in parts if part in ROWS]
    timed = training.time_all([(work, mode) for work in works for mode in MODES], options.output)
    results = {}
    for work in works:
        results[work.name] = {mode: next(timed) for mode in MODES}
        say(table(HEADER, training_rows(work, results[work.name], peak)))
    # The optimizers are timed on those of these that fit.
    sizes = ["150m", "416m", "914m"][: list(ROWS).index(largest) + 1]
    if "muon" in parts:
        rows = [row for size in sizes for row in optimizers.muon_rows(Workload.named(size, is_small))]
        say(table(optimizers.MUON_HEADER, rows))
    if "outer" in parts:
        timing = results.get(sizes[-1], {}).get(OURS_COMPILED)
        step_seconds = timing.seconds if isinstance(timing, Timing) else None
        say(table(optimizers.OUTER_HEADER, optimizers.outer_rows(Workload.named(sizes[-1], is_small), step_seconds)))
    print(f"The tables, and a profile of each compiled step, are in {options.output}")
    if any(isinstance(result, str) for modes in results.values() for result in modes.values()):
        raise SystemExit("Some runs failed. Their errors are above.")
