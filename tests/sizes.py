"""`make test` runs a part of the slowest tests, `make test-full` all of them, and `make test-quick` none."""

import os

import pytest

FULL = bool(os.environ.get("FULL_TESTS"))
QUICK = bool(os.environ.get("QUICK_TESTS"))
#: Set by `make test-gpu`. All other tests are written for the CPU, and are shown no GPU.
ON_GPU = bool(os.environ.get("GPU_TESTS"))
SLOW = "slow: `make test-full` runs it"
only_in_full = pytest.mark.skipif(not FULL, reason=SLOW)
#: For a parametrised test whose cases are alike. `make test` skips every second one.
half_in_full = pytest.mark.half_in_full
not_in_quick = pytest.mark.skipif(QUICK, reason="takes seconds: `make test` runs it")


def in_full(*values):
    """A case of a parametrised test that `make test` skips."""
    return pytest.param(*values, marks=only_in_full)
