"""Tensors to bytes and back, and error feedback."""

from hf_muloco.compression.base import Cast, Compressor
from hf_muloco.compression.feedback import ErrorFeedback
from hf_muloco.compression.quantizers import Linear, Quantizer, Statistical
from hf_muloco.compression.rotated import Rotated
from hf_muloco.compression.topk import TopK

QUANTIZERS: dict[str, type[Quantizer]] = {"linear": Linear, "statistical": Statistical, "rotated": Rotated}
COMPRESSIONS = ("none", "bf16", *QUANTIZERS, "topk")


def make_compressor(name: str, bits: int = 4, scope: str = "row", fraction: float = 0.1) -> Compressor:
    """The compressor called `name`. `bits` and `scope` apply to the quantisers, `fraction` to `"topk"`.

    Args:
        name: One of `COMPRESSIONS`.
        bits: 2, 4 or 8.
        scope: What shares a table: `row` or `tensor`.
        fraction: The share of entries that is kept.

    Example:
        ```python
        payload = make_compressor("rotated", bits=4).encode(torch.randn(64, 256))
        ```
    """
    if name in QUANTIZERS:
        return QUANTIZERS[name](bits, scope)
    if name == "topk":
        return TopK(fraction)
    if name in ("none", "bf16"):
        return Cast(half=name == "bf16")
    raise ValueError(f"Unknown compression {name!r}. Use one of {', '.join(COMPRESSIONS)}.")


__all__ = ["COMPRESSIONS", "QUANTIZERS", "Compressor", "ErrorFeedback", "make_compressor"]
