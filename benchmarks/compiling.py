"""The compiled step against the stock `Trainer`'s eager and compiled ones, on a model whose blocks dominate."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from transformers import Gemma3ForCausalLM, Qwen3Config, Qwen3ForCausalLM, Trainer, TrainerCallback, TrainingArguments

from benchmarks.measure import DEVICE, TIMEOUT, now, on_ranks, report
from benchmarks.training import QUIET, sequences
from hf_muloco.modeling.config import SIZE_FIELDS, MuLoCoGemmaConfig, to_stock_config
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer

VOCABULARY, LENGTH, ROWS, MICRO_BATCHES, STEPS = 32_000, 1024, 4, 2, 7


def make_trainer(folder: str, qwen: bool, ours: bool, compiled: bool) -> Trainer:
    config = MuLoCoGemmaConfig.from_size("150m", vocab_size=VOCABULARY, use_cache=False)
    if qwen:
        shape = {name: getattr(config, name) for name in (*SIZE_FIELDS, "vocab_size", "num_key_value_heads")}
        model = Qwen3ForCausalLM(Qwen3Config(**shape, use_cache=False))
    else:
        model = MuLoCoGemmaForCausalLM(config) if ours else Gemma3ForCausalLM(to_stock_config(config))
    data = sequences((1 + STEPS) * ROWS * MICRO_BATCHES, LENGTH, VOCABULARY, packed=True)
    settings = QUIET | {"per_device_train_batch_size": ROWS, "gradient_accumulation_steps": MICRO_BATCHES}
    settings |= {"max_steps": 1 + STEPS, "torch_compile": compiled, "use_cpu": DEVICE.type == "cpu"}
    if ours:
        return MuLoCoTrainer(model, MuLoCoTrainingArguments(folder, learning_rate=1e-3, **settings), train_dataset=data)
    return Trainer(model, TrainingArguments(folder, optim="adamw_torch_fused", **settings), train_dataset=data)


class Turns(TrainerCallback):
    """Of `count` processes that meet in `folder`, one takes a step at a time, so that drift hits all alike."""

    def __init__(self, folder: Path, place: int, count: int) -> None:
        self.folder = folder
        self.place = place
        self.count = count
        self.seconds: list[float] = []

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        turn = len(self.seconds) * self.count + self.place
        deadline = time.monotonic() + TIMEOUT
        while turn and not (self.folder / f"done-{turn - 1}").exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        self.began = now()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        turn = len(self.seconds) * self.count + self.place
        self.seconds.append(now() - self.began)
        (self.folder / f"done-{turn}").touch()
        # Nothing is tidied up while another is being timed.
        if len(self.seconds) > STEPS:
            self.place = 0
            self.on_step_begin()


def step_seconds(folder: str, place: int, count: int, *mode: bool) -> list[float]:
    """The first step compiles, and is left out."""
    trainer, turns = make_trainer(f"{folder}/{place}", *mode), Turns(Path(folder), place, count)
    trainer.add_callback(turns)
    trainer.train()
    return turns.seconds[1:]


def in_turns(qwen: bool) -> list[list[float]]:
    """Stock eager, stock compiled, ours eager and ours compiled."""
    modes = [(qwen, ours, compiled) for ours in (False, True) for compiled in (False, True)]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(len(modes)) as pool:
        runs = [pool.submit(on_ranks, 1, step_seconds, folder, n, len(modes), *mode) for n, mode in enumerate(modes)]
        return [run.result() for run in runs]


def compiled() -> None:
    stock_eager, stock_compiled, eager, ours = in_turns(qwen=False)
    faster = min(stock_eager, stock_compiled, key=sum)
    report("Compiled tokens/s over the faster of the stock Trainer's modes", faster, ours, "at least 1.4x")
    report("Gain from compiling, ours", eager, ours)
    report("Gain from compiling, stock", stock_eager, stock_compiled)


def compiled_qwen() -> None:
    stock_eager, stock_compiled, eager, ours = in_turns(qwen=True)
    report("Qwen3's gain from compiling, under our trainer", eager, ours, "at least the stock Trainer's")
    report("Qwen3's gain from compiling, under the stock Trainer", stock_eager, stock_compiled)
    report("Compiled Qwen3, tokens/s over the stock Trainer's", stock_compiled, ours)
