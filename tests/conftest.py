import gc
import json
import os
import tempfile

from tests.fake_hub import FakeHub

# Before anything imports the Hub client: all its traffic goes to loopback, and the user's cache and token stay out.
HUB = FakeHub()
#: For the one test that downloads a real model. Through a variable, because xdist's workers inherit the changes below.
USER_HUB = {name: os.environ.get(name) for name in ("HF_ENDPOINT", "HF_HOME", "NO_PROXY")}
USER_HUB = json.loads(os.environ.setdefault("TESTS_USER_HUB", json.dumps(USER_HUB)))
os.environ.update(
    HF_ENDPOINT=HUB.url,
    HF_HOME=tempfile.mkdtemp(prefix="hf-home-"),
    XDG_STATE_HOME=tempfile.mkdtemp(prefix="state-"),
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_HUB_DISABLE_XET="1",
    HF_HUB_DISABLE_PROGRESS_BARS="1",
    HF_UPDATE_DOWNLOAD_COUNTS="0",
    HF_EVALUATE_OFFLINE="1",
    NO_PROXY="127.0.0.1",
    # Also in child processes. Threads that spin while other tests hold the cores make them several times slower.
    OMP_NUM_THREADS="1",
)
if os.environ.get("GPU_TESTS"):
    # There, Transformers would fetch kernels from the Hub for every model that a test loads.
    os.environ["USE_HUB_KERNELS"] = "0"
else:
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"
for name in ("HF_TOKEN", "HF_HUB_OFFLINE", "HF_MULOCO_TRACEBACK", "MULOCO_MEMBERS", "MULOCO_MEMBER_KEY"):
    os.environ.pop(name, None)
# Gloo's thread, once woken, would take the core from the thread that holds its lock, and spin. With more ranks than
# cores, that makes collectives several times slower. Child processes inherit the policy.
if hasattr(os, "SCHED_BATCH"):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

import pytest  # noqa: E402
import torch  # noqa: E402
from hypothesis import settings  # noqa: E402

from hf_muloco import network  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


# The files that take longest start first, so that none is left running alone at the end.
SLOWEST = ("trainer/test_parity", "trainer/test_adapters", "cli/test_train", "open_run/test_simulation", "test_docs")
SLOWEST += (
    "open_run/test_simulated_orders",
    "trainer/test_own_loaders",
    "trainer/test_pretrained",
    "data/test_hub",
    "checkpoint/test_resume",
    "diloco/test_outer",
    "data/test_limits",
)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.nodeid.startswith(tuple(f"tests/{name}.py" for name in SLOWEST)))


def pytest_collection_finish():
    # Every call to `train` collects garbage, which takes long if it has to walk all that was imported.
    gc.freeze()


@pytest.fixture(autouse=True)
def seeded_single_thread():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    HUB.reset()


@pytest.fixture
def hub(monkeypatch):
    monkeypatch.setattr(network, "FIRST_WAIT", 0.001)
    yield HUB
    HUB.reset()
