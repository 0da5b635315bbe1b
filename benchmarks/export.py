"""The memory that an export takes."""

import tempfile
from pathlib import Path

import torch

from benchmarks.measure import on_ranks, peak_bytes, report
from hf_muloco.hub import export_model
from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM

SHARD_BYTES = 3 * 10**8


def extra_memory(folder: str) -> int:
    before = peak_bytes(torch.device("cpu"))
    export_model(f"{folder}/ours", f"{folder}/stock", max_shard_bytes=SHARD_BYTES)
    return peak_bytes(torch.device("cpu")) - before


def export() -> None:
    with tempfile.TemporaryDirectory() as folder:
        MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig.from_size("150m", num_hidden_layers=36)).save_pretrained(
            f"{folder}/ours"
        )
        extra = on_ranks(1, extra_memory, folder)
        largest = max(path.stat().st_size for path in Path(folder, "stock").glob("*.safetensors"))
    report(
        "Memory to export 1 GB over the largest output shard", [extra / 1e6], [largest / 1e6], "about 2x at most", "MB"
    )
