"""The outer step of two workers, on loopback."""

from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

from benchmarks.measure import in_turns, join, on_ranks, peak_bytes, report
from hf_muloco import MuLoCoGemmaConfig, MuLoCoGemmaForCausalLM
from hf_muloco.compression import make_compressor
from hf_muloco.sync import FragmentSchedule, Layout, OuterOptimizer, OuterSettings, Topology


def model_tensors(device: torch.device, **changes: int) -> list[Tensor]:
    with torch.device("meta"):
        model = MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig.from_size("150m", **changes))
    return [torch.zeros(parameter.shape, device=device) for parameter in model.parameters()]


def outer_optimizer(tensors: list[Tensor], compression: str) -> OuterOptimizer:
    topology = Topology(Layout(2, 2, rank=dist.get_rank()), tensors[0].device, timedelta(minutes=30))
    settings = OuterSettings(0.9, 0.7, FragmentSchedule(1), make_compressor(compression))
    return OuterOptimizer([tensors], [tensor.numel() for tensor in tensors], topology, settings)


def disturb(tensors: list[Tensor]) -> None:
    """In place of a round's work, so that there is a Gaussian delta to code."""
    for tensor in tensors:
        tensor.normal_()


def beside_all_reduce() -> dict[str, list[float]]:
    tensors = model_tensors(join())
    outer, flat = outer_optimizer(tensors, "none"), torch.cat([tensor.flatten() for tensor in tensors])
    return in_turns({"ours": lambda: outer.step(1), "bare": lambda: dist.all_reduce(flat)}, 7)


def outer_step() -> None:
    seconds = on_ranks(2, beside_all_reduce)
    report("Uncompressed outer step, time over a bare all_reduce", seconds["ours"], seconds["bare"], "at most 2x")


def at_size(factor: int, compression: str) -> tuple[list[float], int, int]:
    device = join()
    tensors = model_tensors(device, vocab_size=24_000 * factor, num_hidden_layers=2 * factor)
    outer = outer_optimizer(tensors, compression)
    before = peak_bytes(device)
    seconds = in_turns({"work": lambda: disturb(tensors), "step": lambda: outer.step(1)}, 3)["step"]
    return seconds, peak_bytes(device) - before, sum(tensor.numel() for tensor in tensors)


def outer_scaling() -> None:
    for compression in ("none", "rotated"):
        large, small = (on_ranks(2, at_size, factor, compression) for factor in (10, 1))
        sizes = f"{compression}, {large[2] / 1e6:.0f}M over {small[2] / 1e6:.0f}M parameters"
        report(f"Outer step's time, {sizes}", large[0], small[0], "at most 10x")
        report(f"Outer step's extra memory, {sizes}", [large[1] / 1e6], [small[1] / 1e6], "at most 10x", "MB")
