"""Whole training steps, under our trainer and the stock one, eager and compiled."""

import gc
import math
import multiprocessing
import os
import statistics
import tempfile
import traceback
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile
from transformers import AutoModelForCausalLM, PrinterCallback, TrainerCallback

from benchmarks.gpu import stock
from benchmarks.gpu.workloads import Workload
from benchmarks.measure import DEVICE, TIMEOUT, now, peak_bytes
from benchmarks.training import QUIET, sequences
from hf_muloco import MuLoCoGemmaConfig, MuLoCoTrainer, MuLoCoTrainingArguments
from hf_muloco.devices import multiplies_bf16
from hf_muloco.modeling.config import to_stock_config

# The first step compiles and allocates, and the others are timed. The second outer step, after the last, is timed too.
STEPS, SYNC_INTERVAL = 4, 2
#: The H for which an outer step's time is shared out.
ROUND = 30
PROFILED_KERNELS = 45


class Mode(NamedTuple):
    is_ours: bool
    is_compiled: bool

    @property
    def trainer(self) -> str:
        return "ours" if self.is_ours else "stock"

    def __str__(self) -> str:
        return f"{self.trainer}, {'compiled' if self.is_compiled else 'eager'}"


MODES = [Mode(is_ours, is_compiled) for is_ours in (False, True) for is_compiled in (False, True)]
OURS_COMPILED = Mode(is_ours=True, is_compiled=True)


class Timing(NamedTuple):
    inner_seconds: list[float]
    outer_seconds: float
    peak_bytes: int

    @property
    def seconds(self) -> float:
        """Of a step, with its share of the outer step."""
        return statistics.median(self.inner_seconds) + self.outer_seconds / ROUND


class Stopwatch(TrainerCallback):
    """Notes when each step is logged. With a `path`, it profiles the step that follows the timed ones."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self.logs: list[dict[str, float]] = []
        self.profiler = profile(activities=[ProfilerActivity.CPU if DEVICE.type == "cpu" else ProfilerActivity.CUDA])

    def on_log(self, *args: Any, logs: dict[str, float], **kwargs: Any) -> None:
        if "loss" not in logs:
            return
        self.logs.append({"outer_seconds": 0.0, **logs, "time": now()})
        if self.path and len(self.logs) == STEPS:
            self.profiler.start()
        elif self.path and len(self.logs) > STEPS:
            self.profiler.stop()
            order = "self_cpu_time_total" if DEVICE.type == "cpu" else "self_device_time_total"
            rows = self.profiler.key_averages().table(order, PROFILED_KERNELS, max_name_column_width=110)
            self.path.write_text(rows, "utf-8")

    def timing(self) -> Timing:
        logs = self.logs[:STEPS]
        if not all(math.isfinite(log["loss"]) for log in logs):
            raise FloatingPointError("The loss is not finite, so steps may have been skipped.")
        times, outer = (
            torch.tensor([log[key] for log in logs], dtype=torch.float64).diff() for key in ("time", "outer_seconds")
        )
        return Timing((times - outer).tolist(), outer[-1].item(), peak_bytes())


def train(work: Workload, mode: Mode, steps: int, watch: Stopwatch) -> None:
    is_own_model = isinstance(work.config, MuLoCoGemmaConfig) and mode.is_ours
    config = (
        to_stock_config(work.config) if isinstance(work.config, MuLoCoGemmaConfig) and not mode.is_ours else work.config
    )
    torch.manual_seed(0)
    with DEVICE:
        model = AutoModelForCausalLM.from_config(
            config, attn_implementation="sdpa" if is_own_model else stock.ATTENTION
        )
    data = sequences(steps * work.rows_per_step, work.length, config.vocab_size, packed=True)
    given = {"train_dataset": data, "callbacks": [watch]}
    with tempfile.TemporaryDirectory() as folder:
        settings = QUIET | {
            "output_dir": folder,
            "max_steps": steps,
            "per_device_train_batch_size": work.rows,
            "gradient_accumulation_steps": work.rows_per_step // work.rows,
            "weight_decay": 0.01,
            "bf16": multiplies_bf16(DEVICE),
            "use_cpu": DEVICE.type == "cpu",
            "remove_unused_columns": False,
            "logging_strategy": "steps",
            "logging_steps": 1,
            "log_level": "error",
        }
        if mode.is_ours:
            args = MuLoCoTrainingArguments(sync_interval=SYNC_INTERVAL, torch_compile=mode.is_compiled, **settings)
            trainer = MuLoCoTrainer(model, args, None if is_own_model else stock.collate, **given)
        else:
            trainer = stock.stock_trainer(model, mode.is_compiled, settings, **given)
        trainer.remove_callback(PrinterCallback)
        trainer.train()


def _take_part(work: Workload, mode: Mode, output: Path, pipe: Connection) -> None:
    """Rehearse beside the other processes, and then wait for a turn alone on the device."""
    # Kernels are chosen by timing them, and what is timed on a shared device must not be kept.
    torch._inductor.config.autotune_local_cache = False
    try:
        train(work.rehearsal(), mode, 1, Stopwatch(None))
        torch.compiler.reset()
        gc.collect()
        if DEVICE.type != "cpu":
            torch.accelerator.empty_cache()
            torch.accelerator.reset_peak_memory_stats()
        pipe.send(None)
        pipe.recv()
        watch = Stopwatch(output / f"profile-{work.name}-{mode.trainer}.txt" if mode.is_compiled else None)
        train(work, mode, STEPS + bool(watch.path), watch)
        pipe.send(watch.timing())
    except Exception as error:
        traceback.print_exc()
        pipe.send(type(error).__name__)


def _answer(pipe: Connection) -> Timing | str | None:
    try:
        return pipe.recv() if pipe.poll(TIMEOUT) else "no answer"
    except EOFError:
        return "its process died"


def time_all(runs: Sequence[tuple[Workload, Mode]], output: Path) -> Iterator[Timing | str]:
    """Each run's timing, or why it failed. Each has a process, since Liger patches Transformers for good."""
    # The processes compile side by side, so each would only waste time on a pool of its own.
    os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
    context, started = multiprocessing.get_context("spawn"), []
    try:
        for work, mode in runs:
            ours, theirs = context.Pipe()
            started.append((context.Process(target=_take_part, args=(work, mode, output, theirs)), ours))
            started[-1][0].start()
            theirs.close()
        failures = [_answer(pipe) for _, pipe in started]
        for (process, pipe), failure in zip(started, failures, strict=True):
            if not failure:
                pipe.send("your turn")
            result = failure or _answer(pipe) or "no answer"
            process.kill()
            process.join()
            yield result
    finally:
        for process, _ in started:
            process.kill()
