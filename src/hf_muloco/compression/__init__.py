"""Tensors to bytes and back, and error feedback."""

from hf_muloco.compression.base import Compressor, ErrorFeedback
from hf_muloco.compression.registry import COMPRESSIONS, QUANTIZERS, make_compressor, register_compressor

__all__ = ["COMPRESSIONS", "QUANTIZERS", "Compressor", "ErrorFeedback", "make_compressor", "register_compressor"]
