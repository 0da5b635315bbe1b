"""GPU kernels for the loss and for attention. Each is used only once it has agreed with plain PyTorch."""

import functools
import importlib.util
import logging
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

logger = logging.getLogger(__name__)
#: From hidden states, the head's weight and targets to the summed loss.
Kernel = Callable[[Tensor, Tensor, Tensor], Tensor]
#: From (tokens, heads, size) queries, keys and values, document offsets, a row's length and the scale to the output.
Attention = Callable[..., Tensor]
# Relative. Wide enough for bf16, and far below what a wrong scale or mask would give.
TOLERANCE = 0.03
# Logits that an accelerator holds at once.
ACCELERATOR_CHUNK_LOGITS = 2**28


def computing_dtype(tensor: Tensor) -> torch.dtype:
    """The type of a matrix product with `tensor`: autocast's, where that is on."""
    device = tensor.device.type
    # The meta device has no autocast. PyTorch 2.11 cannot compile `is_autocast_available`, which would say so.
    is_cast = device != "meta" and torch.is_autocast_enabled(device)
    return torch.get_autocast_dtype(device) if is_cast else tensor.dtype


def _liger(hidden: Tensor, weight: Tensor, targets: Tensor) -> Tensor:
    from liger_kernel.transformers.functional import liger_fused_linear_cross_entropy

    # Liger holds this many logits for each entry of `hidden`. Its default of 1 gives chunks of about 128 rows, each of
    # which rewrites the whole gradient of the head.
    settings = {"chunk_mem_const": max(1, ACCELERATOR_CHUNK_LOGITS // hidden.numel()), "accum_dtype": torch.float32}
    return liger_fused_linear_cross_entropy(hidden, weight, targets, reduction="sum", **settings)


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

    def loss(function: Kernel) -> Callable[..., Tensor]:
        return lambda hidden, weight: function(hidden, weight, targets) / 8

    return kernel if _agrees("Liger's fused loss", loss(kernel), loss(plain), inputs) else None


def _varlen(query: Tensor, key: Tensor, value: Tensor, offsets: Tensor, length: int, scale: float) -> Tensor:
    from torch.nn.attention.varlen import varlen_attn

    # PyTorch 2.11 has no argument for shared key heads, and later releases require theirs.
    if (group := query.shape[1] // key.shape[1]) > 1:
        key, value = key.repeat_interleave(group, dim=1), value.repeat_interleave(group, dim=1)
    attended = varlen_attn(query, key, value, offsets, offsets, length, length, scale=scale, window_size=(-1, 0))
    assert isinstance(attended, Tensor)
    return attended


@functools.cache
def attention_kernel(device: torch.device, dtype: torch.dtype, head_size: int) -> Attention | None:
    """One causal call for all documents. A call for each would have cuDNN plan anew for every length."""
    if device.type != "cuda" or dtype.itemsize != 2:
        return None
    return checked_attention(_varlen, device, dtype, head_size)


def checked_attention(kernel: Attention, device: torch.device, dtype: torch.dtype, head_size: int) -> Attention | None:
    """`kernel`, if it keeps documents apart and takes shared key heads, also in its gradients."""
    generator = torch.Generator().manual_seed(0)
    lengths = [5, 1, 26, 32]
    scale = 0.7 * head_size**-0.5
    inputs = [torch.randn(64, heads, head_size, generator=generator).to(device, dtype) for heads in (4, 2, 2)]
    offsets = torch.tensor([0, 5, 6, 32, 64], dtype=torch.int32, device=device)

    def plain(*tensors: Tensor) -> Tensor:
        documents = zip(*(tensor.float().transpose(0, 1).split(lengths, 1) for tensor in tensors), strict=True)
        attend = functools.partial(scaled_dot_product_attention, is_causal=True, scale=scale, enable_gqa=True)
        attended = [attend(*(tensor[None] for tensor in document))[0] for document in documents]
        return torch.cat(attended, 1).transpose(0, 1)

    agrees = _agrees("Variable-length attention", lambda *tensors: kernel(*tensors, offsets, 32, scale), plain, inputs)
    return kernel if agrees else None


def _agrees(name: str, fast: Callable[..., Tensor], plain: Callable[..., Tensor], inputs: Sequence[Tensor]) -> bool:
    def results(function: Callable[..., Tensor]) -> list[Tensor]:
        given = [tensor.clone().requires_grad_() for tensor in inputs]
        output = function(*given).float()
        return [tensor.detach().float() for tensor in (output, *torch.autograd.grad(output.square().sum(), given))]

    try:
        # This may run inside a checkpointed block, which must save the same tensors each time.
        keep = torch.autograd.graph.saved_tensors_hooks(lambda tensor: tensor.detach(), lambda tensor: tensor)
        with torch.enable_grad(), keep, torch.autocast(inputs[0].device.type, enabled=False):
            pairs = zip(results(fast), results(plain), strict=True)
        if all((found - wanted).norm() <= TOLERANCE * wanted.norm() for found, wanted in pairs):
            return True
        reason = "its results differ from PyTorch's"
    except Exception as error:
        reason = repr(error)
    logger.warning("%s is not used: %s. The built-in one is.", name, reason)
    return False
