"""What this machine's devices can do, and the loops that speed the exchange up on a CPU."""

import functools
import importlib
import importlib.util
import logging
import os
import shutil
import subprocess
from types import ModuleType

import torch
from torch import Tensor

logger = logging.getLogger(__name__)


NVIDIA_SMI_TIMEOUT = 30


def multiplies_bf16(device: torch.device) -> bool:
    """Whether the hardware does so natively. Emulated, bf16 is many times slower than fp32."""
    if device.type == "cpu":
        capabilities = torch.cpu.get_capabilities()
        return any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)


def find_accelerator() -> torch.device | None:
    """The kind of accelerator that PyTorch can use. None on a machine that has none.

    A machine with GPUs that PyTorch cannot use is refused, because its owner expects to pay for a GPU's speed.
    """
    if torch.accelerator.is_available():
        return torch.accelerator.current_accelerator()
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    # PyTorch counts GPUs even where the driver is too old to start them, but only if it was built for GPUs.
    drivers = _driver_of_each_gpu()
    if not (count := torch.cuda.device_count() or len(drivers)):
        return None
    if torch.version.cuda or torch.version.hip:
        toolkit = f"CUDA {torch.version.cuda}" if torch.version.cuda else f"ROCm {torch.version.hip}"
        driver = f"the driver ({drivers[0]})" if drivers else "the driver"
        cause = f"it is built for {toolkit}, and {driver} is too old for that or cannot be reached"
    else:
        cause = "it is built for CPUs only, and cannot talk to their driver"
    raise ValueError(
        f"This machine has {count} GPU(s), but PyTorch {torch.__version__} cannot use them: {cause}. Install a build "
        "that suits the driver, from pytorch.org, or update the driver. To run on the CPU, set use_cpu."
    )


def _driver_of_each_gpu() -> list[str]:
    if not (program := shutil.which("nvidia-smi")):
        return []
    query = [program, "--query-gpu=driver_version", "--format=csv,noheader"]
    answer = subprocess.run(query, capture_output=True, text=True, timeout=NVIDIA_SMI_TIMEOUT)
    # The login nodes of a cluster often have the program and no GPU, and it then fails.
    return answer.stdout.split() if answer.returncode == 0 else []


# Numba's loops make the exchange faster on a CPU. They are used if it is installed, as by the extra `fast-cpu`.

# For fewer entries, they are not worth loading.
LOOPS_FROM = 2**18


def loops_for(module: str, *tensors: Tensor) -> ModuleType | None:
    """This package's `module` of loops, if it is to be used for these tensors of fp32 values."""
    is_plain = all(tensor.is_cpu and tensor.dtype == torch.float32 and tensor.is_contiguous() for tensor in tensors)
    return _load(module) if tensors[0].numel() >= LOOPS_FROM and is_plain else None


def as_arrays(*values: object) -> list[object]:
    """Contiguous tensors share their memory with the arrays."""
    return [value.detach().contiguous().numpy() if isinstance(value, Tensor) else value for value in values]


@functools.cache
def _load(module: str) -> ModuleType | None:
    if importlib.util.find_spec("numba") is None:
        return None
    try:
        return importlib.import_module(f"hf_muloco.{module}")
    except (ImportError, RuntimeError) as error:
        # Numba raises the second if it has no folder for its cache.
        logger.warning("Numba is not used for the exchange: %s", error)
        return None
