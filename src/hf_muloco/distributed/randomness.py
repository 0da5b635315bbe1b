"""Random state as a function of the seed and the position in the run, so that nothing but training moves it."""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

CPU = torch.device("cpu")


def derive_seed(*key: object) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=4).digest())


def reseed(*key: object, device: torch.device = CPU) -> None:
    """Seed Python, NumPy, torch and `device` from `key`."""
    seed = derive_seed(*key)
    random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)
    if device.type not in ("cpu", "meta"):
        torch.get_device_module(device).manual_seed(seed)


@contextmanager
def seeded(*key: object) -> Iterator[None]:
    """Seed the host's generators from `key`, and put them back afterwards."""
    python = random.getstate()
    numpy = np.random.get_state()
    tensors = torch.get_rng_state()
    reseed(*key)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(tensors)
