"""`make test-gpu` runs this folder on the device that it finds, and ends with a table."""

import logging

import pytest
import torch

from hf_muloco.units import table
from tests.gpu.device import DEVICE, IS_CUDA
from tests.sizes import ON_GPU


@pytest.fixture
def note(record_property):
    """Adds to the check's line in the table."""
    return lambda text: record_property("note", text)


@pytest.fixture(autouse=True)
def no_fallback(caplog):
    # `torch_compile` turns TF32 on for the whole process.
    before = torch.backends.fp32_precision
    yield
    torch.backends.fp32_precision = before
    said = [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.WARNING]
    assert not [each for each in said if "is not used" in each or "trains eagerly" in each]


def pytest_terminal_summary(terminalreporter):
    if not ON_GPU:
        return
    rows = []
    for outcome in ("passed", "skipped", "failed", "error"):
        for report in terminalreporter.stats.get(outcome, ()):
            name = report.nodeid.partition("::")[2].removeprefix("test_").replace("_", " ") or report.nodeid
            notes = "; ".join(text for _, text in getattr(report, "user_properties", ()))
            rows.append((name, outcome, f"{getattr(report, 'duration', 0):.0f}", notes))
    name = torch.cuda.get_device_name() if IS_CUDA else DEVICE.type
    terminalreporter.section(f"{name}, torch {torch.__version__}")
    terminalreporter.write_line(table(("check", "result", "seconds", "notes"), sorted(rows)))
