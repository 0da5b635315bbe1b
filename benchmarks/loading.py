"""The host memory that a rank takes to load a pretrained model into 4 shards."""

import tempfile

import torch
import torch.distributed as dist
from transformers import AutoConfig, AutoModelForCausalLM, Qwen3Config, Qwen3ForCausalLM

from benchmarks.measure import on_ranks, peak_bytes, report
from benchmarks.training import QUIET
from hf_muloco.experiments.loading import open_pretrained
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer

SHARDS = 4
SHAPE = {"hidden_size": 1024, "intermediate_size": 3072, "num_hidden_layers": 20, "vocab_size": 32768}


def extra_memory(folder: str, by_command: bool) -> list[int]:
    """For each rank, how far its peak rises, mapped pages of the files included."""
    args = MuLoCoTrainingArguments(f"{folder}/run", num_workers=1, bf16=True, use_cpu=True, **QUIET)
    before = peak_bytes(torch.device("cpu"))
    if by_command:
        model = open_pretrained(folder, AutoConfig.from_pretrained(folder))
    else:
        model = AutoModelForCausalLM.from_pretrained(folder)
    MuLoCoTrainer(model, args).muloco.place_model()
    rises = [0] * SHARDS
    dist.all_gather_object(rises, peak_bytes(torch.device("cpu")) - before)
    return rises


def loading() -> None:
    model = Qwen3ForCausalLM(Qwen3Config(**SHAPE, num_attention_heads=16, num_key_value_heads=8))
    whole = [4 * model.num_parameters() / 1e9]
    for dtype in (torch.float32, torch.bfloat16):
        with tempfile.TemporaryDirectory() as folder:
            model.to(dtype).save_pretrained(folder)
            command, script = (on_ranks(SHARDS, extra_memory, folder, by_command) for by_command in (True, False))
        for who, rises in (("the command", command), ("a script's rank 0", script[:1]), ("its others", script[1:])):
            measure = f"Memory to load {dtype} files over the fp32 model, {who}"
            report(measure, [max(rises) / 1e9], whole, "at most 0.5x", "GB")
