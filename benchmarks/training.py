"""Whole training steps: against the stock `Trainer`, and with several workers in one process."""

import tempfile
from typing import Any

import torch
from transformers import Gemma3ForCausalLM, Trainer, TrainerCallback, TrainingArguments

from benchmarks.measure import DEVICE, now, on_ranks, peak_bytes, report
from hf_muloco.data.token_stream import to_example
from hf_muloco.devices import multiplies_bf16
from hf_muloco.modeling.config import MuLoCoGemmaConfig, to_stock_config
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer

QUIET = {"save_strategy": "no", "logging_strategy": "no", "report_to": "none", "disable_tqdm": True}
MEAN_DOCUMENT = 700
TURNS = 3
SMALL = {
    "vocab_size": 4096,
    "hidden_size": 256,
    "intermediate_size": 704,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
}


class Clock(TrainerCallback):
    def __init__(self) -> None:
        self.times: list[float] = []

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.times.append(now())


def sequences(count: int, length: int, vocabulary: int, packed: bool) -> list[dict[str, torch.Tensor]]:
    generator = torch.Generator().manual_seed(0)
    tokens = torch.randint(vocabulary, (count, length), generator=generator).int()
    starts = torch.rand(count, length, generator=generator) < packed / MEAN_DOCUMENT
    return [to_example(*pair) for pair in zip(tokens.numpy(), starts.numpy(), strict=True)]


def train_150m(ours: bool, packed: bool, stock_model: bool, bf16: bool) -> tuple[float, int]:
    """Seconds for a step, after one to warm up, and the peak memory. Ours includes an outer step."""
    config, clock = MuLoCoGemmaConfig.from_size("150m"), Clock()
    given = {"train_dataset": sequences(8, 2048, config.vocab_size, packed), "callbacks": [clock]}
    settings = QUIET | {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "max_steps": 2}
    model = MuLoCoGemmaForCausalLM(config) if ours and not stock_model else Gemma3ForCausalLM(to_stock_config(config))
    with tempfile.TemporaryDirectory() as folder:
        if ours:
            args = MuLoCoTrainingArguments(folder, sync_interval=2, learning_rate=1e-3, bf16=bf16, **settings)
            MuLoCoTrainer(model, args, **given).train()
        else:
            args = TrainingArguments(
                folder, optim="adamw_torch_fused", bf16=bf16, use_cpu=DEVICE.type == "cpu", **settings
            )
            Trainer(model, args, **given).train()
    return clock.times[1] - clock.times[0], peak_bytes()


def _against_stock(packed: bool, targets: tuple[float, float], stock_model: bool = False, bf16: bool = False) -> None:
    runs = [[on_ranks(1, train_150m, ours, packed, stock_model, bf16) for ours in (False, True)] for _ in range(TURNS)]
    (stock_seconds, stock_bytes), (seconds, memory) = (zip(*side, strict=True) for side in zip(*runs, strict=True))
    setting = ["stock Gemma 3" if stock_model else "150m", "packed documents" if packed else "one document a row"]
    measure = f"Tokens/s over the stock Trainer, {', '.join(setting)}, {'bf16' if bf16 else 'fp32'}"
    report(measure, stock_seconds, seconds, f"at least {targets[0]}x")
    gigabytes = ([each / 1e9 for each in side] for side in (memory, stock_bytes))
    report("Peak memory over the stock Trainer's", *gigabytes, f"at most {targets[1]}x", "GB")


def throughput() -> None:
    _against_stock(packed=True, targets=(1.25, 0.65))


def throughput_unpacked() -> None:
    _against_stock(packed=False, targets=(1.4, 0.5))


def stock_model() -> None:
    """Transformers' Gemma 3 on both sides, in bf16 where the device has it."""
    _against_stock(packed=False, targets=(1.15, 0.7), stock_model=True, bf16=multiplies_bf16(DEVICE))


def hosted_workers() -> None:
    def seconds_per_worker_step(workers: int, steps: int) -> float:
        model, clock = MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig(**SMALL)), Clock()
        with tempfile.TemporaryDirectory() as folder:
            settings = {"num_workers": workers, "sync_interval": 5, "max_steps": steps + 1, "log_level": "error"}
            args = MuLoCoTrainingArguments(folder, per_device_train_batch_size=2, **QUIET, **settings)
            trainer = MuLoCoTrainer(model, args, train_dataset=sequences(96, 256, 4096, False), callbacks=[clock])
            trainer.pop_callback(trainer.callback_handler.callbacks[-1])
            trainer.train()
        return (clock.times[-1] - clock.times[0]) / steps / workers

    eight, one = zip(*((seconds_per_worker_step(8, 5), seconds_per_worker_step(1, 20)) for _ in range(4)), strict=True)
    report("Time per token, 8 workers in one process over 1", eight, one, "at most 1.1x")
