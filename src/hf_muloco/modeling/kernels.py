"""Liger's fused head and loss, where it is installed and shows that it agrees with plain PyTorch."""

import functools
import importlib.util
import logging
from collections.abc import Callable

import torch
from torch import Tensor

logger = logging.getLogger(__name__)
#: From hidden states, the head's weight and targets to the summed loss.
Kernel = Callable[[Tensor, Tensor, Tensor], Tensor]
# Relative. Wide enough for bf16, and far below what a wrong scale or mask would give.
TOLERANCE = 0.03


def _liger(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    from liger_kernel.transformers.functional import liger_fused_linear_cross_entropy

    return liger_fused_linear_cross_entropy(hidden, weight, targets, reduction="sum", accum_dtype=torch.float32)


@functools.cache
def head_kernel(device: torch.device, dtype: torch.dtype) -> Kernel | None:
    if device.type != "cuda" or importlib.util.find_spec("liger_kernel") is None:
        return None
    return checked(_liger, device, dtype)


def checked(kernel: Kernel, device: torch.device, dtype: torch.dtype) -> Kernel | None:
    """`kernel`, if its loss and gradients are right on a small input. A wrong one would spoil a run in silence."""
    generator = torch.Generator().manual_seed(0)
    inputs = [(0.3 * torch.randn(rows, 64, generator=generator)).to(device, dtype) for rows in (48, 512)]
    targets = torch.randint(512, (48,), generator=generator).masked_fill(torch.arange(48) % 3 == 0, -100).to(device)

    def plain(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(hidden.float() @ weight.float().T, targets, reduction="sum")

    def results(function: Kernel) -> list[Tensor]:
        hidden, weight = (tensor.clone().requires_grad_() for tensor in inputs)
        loss = function(hidden, weight, targets) / 8
        return [each.detach().float() for each in (loss, *torch.autograd.grad(loss, (hidden, weight)))]

    try:
        with torch.enable_grad():
            pairs = zip(results(kernel), results(plain), strict=True)
        if all((found - wanted).norm() <= TOLERANCE * wanted.norm() for found, wanted in pairs):
            return kernel
        reason = "its results differ from PyTorch's"
    except Exception as error:
        reason = repr(error)
    logger.warning("Liger's fused loss is not used: %s. The built-in one is.", reason)
    return None
