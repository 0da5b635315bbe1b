"""`make test` leaves out what is marked `slow`. `make test-full` runs everything."""

import os

import pytest

#: Set by `make test-gpu`. All other tests are written for the CPU, and are shown no GPU.
ON_GPU = bool(os.environ.get("GPU_TESTS"))


def slow(*values):
    """A case of a parametrised test that takes far longer than the others."""
    return pytest.param(*values, marks=pytest.mark.slow)
