"""`make test` runs a part of the slowest tests, and `make test-full` all of them."""

import os

import pytest

FULL = bool(os.environ.get("FULL_TESTS"))
SLOW = "slow: `make test-full` runs it"
only_in_full = pytest.mark.skipif(not FULL, reason=SLOW)


def in_full(*values):
    """A case of a parametrised test that `make test` skips."""
    return pytest.param(*values, marks=only_in_full)
