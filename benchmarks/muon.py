"""The Muon step on the hidden matrices of the paper's models."""

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

from benchmarks.measure import DEVICE, in_turns, join, on_ranks, report
from hf_muloco.devices import multiplies_bf16
from hf_muloco.modeling.config import MuLoCoGemmaConfig
from hf_muloco.modeling.model import MuLoCoGemmaForCausalLM
from hf_muloco.optim import orthogonalize
from hf_muloco.optim.muon import Muon, route_parameters

RATE = 0.02


def hidden_matrices(size: str, device: torch.device) -> list[nn.Parameter]:
    with torch.device("meta"):
        group = route_parameters(MuLoCoGemmaForCausalLM(MuLoCoGemmaConfig.from_size(size)))[0]
    matrices = [nn.Parameter(torch.randn(each.shape, device=device)) for each in group["params"]]
    for matrix in matrices:
        matrix.grad = torch.randn_like(matrix)
    return matrices


@torch.no_grad()
def plain_step(matrices: list[nn.Parameter], momenta: list[Tensor]) -> None:
    for matrix, momentum in zip(matrices, momenta, strict=True):
        x = momentum.mul_(0.9).add_(matrix.grad) / (momentum.norm() + 1e-7)
        tall = x.shape[0] > x.shape[1]
        x = x.T if tall else x
        for _ in range(5):
            gram = x @ x.T
            x = 3.4445 * x + (-4.7750 * gram + 2.0315 * (gram @ gram)) @ x
        matrix.add_(x.T if tall else x, alpha=-RATE * (matrix.shape[0] / matrix.shape[1]) ** 0.5)


def muon() -> None:
    for size in ("150m", "416m"):
        matrices = hidden_matrices(size, DEVICE)
        momenta = [torch.zeros_like(matrix) for matrix in matrices]
        jobs = {"ours": Muon(matrices, RATE).step, "plain": lambda m=matrices, v=momenta: plain_step(m, v)}
        # It computes in bf16, which a CPU without those instructions takes up to 100 times as long over.
        jobs |= {"torch": torch.optim.Muon(matrices, RATE).step} if size == "150m" or DEVICE.type != "cpu" else {}
        jobs |= {"bf16": Muon(matrices, RATE, dtype=torch.bfloat16).step} if multiplies_bf16(DEVICE) else {}
        seconds = in_turns(jobs, 9)
        report(f"Muon step, {size}, speed over a plain fp32 loop", seconds["plain"], seconds["ours"], "at least 1.3x")
        if "torch" in seconds:
            report(f"Muon step, {size}, speed over torch.optim.Muon (bf16)", seconds["torch"], seconds["ours"])
        if "torch" in seconds and "bf16" in seconds:
            report(
                f"Muon step, {size}, bf16, over torch.optim.Muon", seconds["torch"], seconds["bf16"], "at least 1.15x"
            )


def sharded_steps() -> dict[str, list[float]]:
    device = join()
    mesh = init_device_mesh(device.type, (2,))
    whole = hidden_matrices("150m", device)
    matrices = [nn.Parameter(distribute_tensor(each.detach(), mesh, [Shard(0)])) for each in whole]
    for matrix, each in zip(matrices, whole, strict=True):
        matrix.grad = distribute_tensor(each.grad, mesh, [Shard(0)])
    momenta = [torch.zeros_like(matrix) for matrix in matrices]

    @torch.no_grad()
    def everywhere() -> None:
        """With our own Newton-Schulz, so that only the sharing of the work differs."""
        for matrix, momentum in zip(matrices, momenta, strict=True):
            update = orthogonalize(momentum.mul_(0.9).add_(matrix.grad).full_tensor())
            matrix.to_local().add_(update.chunk(2)[mesh.get_local_rank()], alpha=-RATE)

    return in_turns({"ours": Muon(matrices, RATE).step, "everywhere": everywhere}, 7)


def sharded_muon() -> None:
    seconds = on_ranks(2, sharded_steps)
    report(
        "Sharded Muon, speed over every rank doing every matrix",
        seconds["everywhere"],
        seconds["ours"],
        "at least 1.6x",
    )
