"""Which tests run where. `pyproject.toml` says what the marks `slow` and `exhaustive` mean."""

import os

import pytest

#: Set by `make test-gpu`. All other tests are written for the CPU, and are shown no GPU.
ON_GPU = bool(os.environ.get("GPU_TESTS"))


def exhaustive(*values):
    """A case of a parametrised test that repeats its check with another seed, layout or setting."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)
