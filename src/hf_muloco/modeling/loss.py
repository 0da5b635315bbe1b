"""The output head and the cross-entropy in one pass, without ever holding all logits."""

from typing import Any

import torch
from torch import Tensor, nn

from hf_muloco.modeling.kernels import ACCELERATOR_CHUNK_LOGITS, head_kernel
from hf_muloco.modeling.matmul import multiply_into

IGNORE_INDEX = -100
# Logits held at once. Fewer would re-read the head's weights and gradient too often.
CHUNK_LOGITS = 2**26
# Matrix kernels work in tiles, and waste the rest of the last one.
ROW_MULTIPLE = 64


class OutputHead(nn.Linear):
    """A linear head that returns the summed loss in place of logits when it is given targets.

    The loss is computed inside `forward` because FSDP gathers the weight only around that call.
    """

    def forward(self, hidden: Tensor, targets: Tensor | None = None) -> Tensor:
        if targets is None:
            return super().forward(hidden)
        return head_loss(hidden.flatten(0, -2), self.weight, targets.flatten())


@torch.compiler.disable
def head_loss(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    """The cross-entropy of `hidden @ weight.T`, summed over the rows whose target is not -100.

    `hidden` is (tokens, width), `weight` is (vocabulary, width) and `targets` is (tokens,).
    """
    device = hidden.device.type
    dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else weight.dtype
    with torch.autocast(device, enabled=False):
        if torch.is_grad_enabled() and hidden.requires_grad and (kernel := head_kernel(hidden.device, dtype)):
            return kernel(hidden.to(dtype), weight.to(dtype), targets)
        return _HeadLoss.apply(hidden, weight, targets, dtype, torch.is_grad_enabled())


def _chunk_rows(hidden: Tensor, vocabulary: int) -> int:
    rows = max(1, (CHUNK_LOGITS if hidden.is_cpu else ACCELERATOR_CHUNK_LOGITS) // vocabulary)
    return max(1, min(len(hidden), rows - rows % ROW_MULTIPLE or rows))


def _as_logits(buffer: Tensor, rows: int, vocabulary: int) -> Tensor:
    """A (rows, vocabulary) view. On a CPU the three products run faster when the short side is the contiguous one."""
    flat = buffer[: rows * vocabulary]
    return flat.view(vocabulary, rows).T if buffer.is_cpu else flat.view(rows, vocabulary)


class _HeadLoss(torch.autograd.Function):
    """The gradients are formed in the forward pass, chunk by chunk, while the logits are at hand."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, dtype: torch.dtype, grad: bool) -> Tensor:
        precise = torch.promote_types(dtype, torch.float32)
        hidden_grad = torch.empty_like(hidden) if grad and ctx.needs_input_grad[0] else None
        weight_grad = torch.zeros_like(weight, dtype=precise) if grad and ctx.needs_input_grad[1] else None
        ctx.weight_dtype = weight.dtype
        hidden, weight = hidden.to(dtype), weight.to(dtype)
        size = _chunk_rows(hidden, len(weight))
        buffer = hidden.new_empty(size * len(weight))
        total = hidden.new_zeros((), dtype=precise)
        for start in range(0, len(hidden), size):
            rows, wanted = hidden[start : start + size], targets[start : start + size, None]
            counted = wanted != IGNORE_INDEX
            wanted = wanted * counted
            logits = _as_logits(buffer, len(rows), len(weight))
            multiply_into(logits.T, weight, rows.T)
            logits = logits.to(precise)
            logits.sub_(logits.amax(1, keepdim=True))
            chosen = logits.gather(1, wanted)
            partition = logits.exp_().sum(1, keepdim=True)
            total += ((partition.log() - chosen) * counted).sum()
            if hidden_grad is None and weight_grad is None:
                continue
            # The gradient is (exp - partition * onehot) / partition. The division goes on the narrow side.
            errors = logits.scatter_add_(1, wanted, -partition).to(dtype)
            factor = counted / partition
            if hidden_grad is not None:
                hidden_grad[start : start + size] = (errors @ weight) * factor
            if weight_grad is not None and dtype == precise:
                multiply_into(weight_grad, errors.T, rows * factor, add=True)
            elif weight_grad is not None:
                weight_grad += errors.T @ (rows * factor).to(dtype)
        ctx.gradients = hidden_grad, weight_grad
        return total

    @staticmethod
    def backward(ctx: Any, scale: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.gradients is None:
            raise RuntimeError("The fused loss supports one backward pass. Set fused_loss or skip_logits to False.")
        # Scaled in place and let go, so that autograd keeps this memory as the gradient instead of copying it.
        (hidden_grad, weight_grad) = ctx.gradients
        ctx.gradients = None
        if hidden_grad is not None:
            hidden_grad.mul_(scale)
        if weight_grad is not None:
            weight_grad = weight_grad.mul_(scale).to(ctx.weight_dtype)
        return hidden_grad, weight_grad, None, None, None
