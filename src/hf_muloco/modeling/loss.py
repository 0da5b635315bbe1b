"""The output head and the cross-entropy in one pass, without ever holding all logits."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from hf_muloco.modeling.kernels import ACCELERATOR_CHUNK_LOGITS, computing_dtype, head_kernel

# Products of a matrix with a row for each token of the vocabulary and a small one.

# Rows convolved at once, so that each result is added or copied while it is still in the cache.
TILE_ROWS = 4096
# PyTorch gives a 1x1 convolution on one thread to oneDNN only if it has this many images.
IMAGES = 16


@functools.cache
def convolution_is_faster() -> bool:
    """On AMD CPUs with AVX-512, oneDNN's convolutions outrun the MKL products that `torch.mm` calls."""
    name = torch.cpu.get_capabilities().get("cpu_name", "") if hasattr(torch.cpu, "get_capabilities") else ""
    libraries = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()
    return libraries and "AMD" in name and torch.backends.cpu.get_cpu_capability() == "AVX512"


def multiply_into(out: Tensor, tall: Tensor, small: Tensor, add: bool = False) -> None:
    """Set `out` to `tall @ small`, or add that to it."""
    if tall.is_cpu and tall.dtype == torch.float32 and len(tall) > 4 * TILE_ROWS and convolution_is_faster():
        _convolve_into(out, tall, small, add)
    elif add:
        out.addmm_(tall, small)
    else:
        torch.mm(tall, small, out=out)


def _convolve_into(out: Tensor, tall: Tensor, small: Tensor, add: bool) -> None:
    kernel = small.T.contiguous()[:, :, None, None]
    for rows, part in zip(tall.split(TILE_ROWS), out.split(TILE_ROWS), strict=True):
        # Each row is a pixel, in channels-last order.
        images = rows.reshape(math.gcd(len(rows), IMAGES), -1, 1, len(small)).permute(0, 3, 1, 2)
        product = functional.conv2d(images, kernel).permute(0, 2, 3, 1).reshape(part.shape)
        (part.add_ if add else part.copy_)(product)


IGNORE_INDEX = -100
# Logits held at once. Fewer would re-read the head's weights and gradient too often.
CHUNK_LOGITS = 2**26
# Matrix kernels work in tiles, and waste the rest of the last one.
ROW_MULTIPLE = 64
#: `exponentiate`, compiled.
Exponentiate = Callable[[Tensor], tuple[Tensor, Tensor]]
#: The attribute of a head that holds it.
COMPILED_PASS = "_compiled_exponentiate"


class OutputHead(nn.Linear):
    """A linear head that returns the summed loss in place of logits when it is given targets.

    The loss is computed inside `forward` because FSDP gathers the weight only around that call.
    """

    def forward(self, hidden: Tensor, targets: Tensor | None = None) -> Tensor:
        if targets is None:
            return super().forward(hidden)
        return head_loss(hidden.flatten(0, -2), self.weight, targets.flatten(), compiled_pass_of(self))


def compiled_pass_of(head: nn.Module) -> Exponentiate | None:
    return getattr(head, COMPILED_PASS, None)


def head_loss(hidden: Tensor, weight: Tensor, targets: Tensor, compiled: Exponentiate | None = None) -> Tensor:
    """The cross-entropy of `hidden @ weight.T`, summed over the rows whose target is not -100.

    `hidden` is (tokens, width), `weight` is (vocabulary, width) and `targets` is (tokens,).
    """
    dtype = computing_dtype(weight)
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in (hidden, weight)]
    with torch.autocast(hidden.device.type, enabled=False):
        if torch.compiler.is_compiling():
            return _loss_in_graph(hidden, weight, targets, dtype, wanted)[0]
        if wanted[0] and (kernel := head_kernel(hidden.device, dtype)):
            return kernel(hidden.to(dtype), weight.to(dtype), targets)
        # An evaluation's shapes must not make the compiler build other code for training.
        return _HeadLoss.apply(hidden, weight, targets, dtype, wanted, compiled if any(wanted) else None)


def exponentiate(logits: Tensor) -> tuple[Tensor, Tensor]:
    """Overwrite each row with `exp(row - max(row))`. Returns the maxima and the rows' sums, in fp32 at least."""
    precise = logits.to(torch.promote_types(logits.dtype, torch.float32))
    maxima = precise.amax(1, keepdim=True)
    sums = precise.sub_(maxima).exp_().sum(1, keepdim=True)
    if precise is not logits:
        logits.copy_(precise)
    return maxima, sums


def _chunk_rows(hidden: Tensor, vocabulary: int, is_compiled: bool) -> int:
    logits = CHUNK_LOGITS if hidden.is_cpu else ACCELERATOR_CHUNK_LOGITS
    # The compiled pass makes no fp32 copy of 16-bit logits, so twice as many still take less memory.
    rows = max(1, logits * (2 if is_compiled and hidden.itemsize == 2 else 1) // vocabulary)
    return max(1, min(len(hidden), rows - rows % ROW_MULTIPLE or rows))


def _as_logits(buffer: Tensor, rows: int, vocabulary: int, is_compiled: bool) -> Tensor:
    """A (rows, vocabulary) view. On a CPU the three products run faster when the short side is the contiguous one.

    The compiled pass needs whole rows, which then stay in the cache.
    """
    flat = buffer[: rows * vocabulary]
    return flat.view(vocabulary, rows).T if buffer.is_cpu and not is_compiled else flat.view(rows, vocabulary)


def _loss_and_gradients(
    hidden: Tensor,
    weight: Tensor,
    targets: Tensor,
    dtype: torch.dtype,
    wanted: list[bool],
    compiled: Exponentiate | None,
) -> list[Tensor]:
    """The gradients are formed chunk by chunk, while the logits are at hand. One that is not `wanted` is empty."""
    total, hidden_grad, weight_grad = _empty_results(hidden, weight, targets, dtype, wanted)
    total.zero_()
    if not len(hidden):
        weight_grad.zero_()
    hidden, weight = hidden.to(dtype), weight.to(dtype)
    size = _chunk_rows(hidden, len(weight), is_compiled=compiled is not None)
    buffer = hidden.new_empty(size * len(weight))
    for start in range(0, len(hidden), size):
        rows, places = hidden[start : start + size], targets[start : start + size, None]
        counted = places != IGNORE_INDEX
        places = places * counted
        logits = _as_logits(buffer, len(rows), len(weight), is_compiled=compiled is not None)
        multiply_into(logits.T, weight, rows.T)
        chosen = logits.gather(1, places)
        maxima, partition = (compiled or exponentiate)(logits)
        chosen = chosen - maxima
        total += ((partition.log() - chosen) * counted).sum()
        if not any(wanted):
            continue
        # The gradient is (exp - partition * onehot) / partition. The division goes on the narrow side.
        errors = logits.scatter_(1, places, (chosen.exp() - partition).to(dtype))
        factor = counted / partition
        if wanted[0]:
            hidden_grad[start : start + size] = (errors @ weight) * factor
        if wanted[1] and dtype == weight_grad.dtype:
            multiply_into(weight_grad, errors.T, rows * factor, add=start > 0)
        elif wanted[1]:
            (weight_grad.add_ if start else weight_grad.copy_)(errors.T @ (rows * factor).to(dtype))
    return [total, hidden_grad, weight_grad]


def _empty_results(
    hidden: Tensor, weight: Tensor, targets: Tensor, dtype: torch.dtype, wanted: list[bool]
) -> list[Tensor]:
    precise = torch.promote_types(dtype, torch.float32)
    hidden_grad = hidden.new_empty(hidden.shape if wanted[0] else 0)
    return [
        hidden.new_empty((), dtype=precise),
        hidden_grad,
        weight.new_empty(weight.shape if wanted[1] else 0, dtype=precise),
    ]


@torch.library.custom_op("hf_muloco::head_loss", mutates_args=())
def _loss_in_graph(
    hidden: Tensor, weight: Tensor, targets: Tensor, dtype: torch.dtype, wanted: list[bool]
) -> list[Tensor]:
    """One operator, so that a graph of the whole model does not depend on the number of chunks."""
    with torch.autocast(hidden.device.type, enabled=False):
        return _loss_and_gradients(hidden, weight, targets, dtype, wanted, None)


def _save_gradients(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.wanted = inputs[-1]
    ctx.save_for_backward(*output[1:])


def _scale_gradients(ctx: Any, scales: list[Tensor]) -> tuple[Tensor | None, ...]:
    scaled = (
        gradient * scales[0] if wanted else None for gradient, wanted in zip(ctx.saved_tensors, ctx.wanted, strict=True)
    )
    return *scaled, None, None, None


_loss_in_graph.register_fake(_empty_results)
_loss_in_graph.register_autograd(_scale_gradients, setup_context=_save_gradients)


class _HeadLoss(torch.autograd.Function):
    """Outside a graph, where nothing else would save the copy of the head's gradient that scaling it makes."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        targets: Tensor,
        dtype: torch.dtype,
        wanted: list[bool],
        compiled: Exponentiate | None,
    ) -> Tensor:
        total, *gradients = _loss_and_gradients(hidden, weight, targets, dtype, wanted, compiled)
        ctx.gradients = [gradient if is_wanted else None for gradient, is_wanted in zip(gradients, wanted, strict=True)]
        ctx.weight_dtype = weight.dtype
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
            is_own_type = weight_grad.dtype == ctx.weight_dtype
            scaled = weight_grad if is_own_type else torch.empty_like(weight_grad, dtype=ctx.weight_dtype)
            weight_grad = torch.mul(weight_grad, scale, out=scaled)
        return hidden_grad, weight_grad, None, None, None, None
