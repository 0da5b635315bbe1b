"""The device that these checks take, and what ran on it."""

import contextlib

import torch
from torch.profiler import ProfilerActivity, profile

from hf_muloco.devices import find_accelerator, multiplies_bf16

DEVICE = find_accelerator() or torch.device("cpu")
IS_CUDA = DEVICE.type == "cuda"
#: Flash attention and Triton need a GPU with bf16 too.
HAS_FAST_KERNELS = IS_CUDA and multiplies_bf16(DEVICE)


@contextlib.contextmanager
def kernels_run():
    """Gives a set, which afterwards has the names of the kernels that CUDA ran, or else of PyTorch's operators."""
    names = set()
    with profile(activities=[ProfilerActivity.CUDA if IS_CUDA else ProfilerActivity.CPU]) as profiler:
        yield names
        if IS_CUDA:
            torch.cuda.synchronize()
    names.update(event.name for event in profiler.events())


def require_kernels(names, wanted):
    missing = [part for part in wanted if not any(part in name for name in names)]
    assert not missing, f"Something fell back: {missing} did not run, but {sorted(name[:60] for name in names)}"
    return "ran " + ", ".join(wanted) if wanted else "ran PyTorch's own kernels"


def error(found, expected):
    """Relative, over all the tensors."""
    found, expected = (
        torch.cat([each.detach().cpu().double().flatten() for each in side]) for side in (found, expected)
    )
    return float((found - expected).norm() / expected.norm())


def on_host(weights):
    return {name: tensor.cpu() for name, tensor in weights.items()}
