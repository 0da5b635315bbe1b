import os
import socket
import uuid

import pytest

from hf_muloco.store import client, cloud
from tests.open_run.fake_s3 import FakeS3
from tests.open_run.s3 import MISSING, WEED, S3Server


@pytest.fixture(autouse=True)
def quick_rewrites(monkeypatch):
    """Every probe of a bucket would take a second. `test_cloud_rules.py` has the real pace."""
    monkeypatch.setattr(cloud, "REWRITE_SECONDS", 0.0)


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    if not WEED and not os.environ.get("CI"):
        pytest.skip(MISSING)
    with S3Server(tmp_path_factory.mktemp("s3")) as server:
        yield server


@pytest.fixture
def s3(s3_server, monkeypatch):
    """The address of an empty store. Its keys are in the environment."""
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    return f"s3://runs/{uuid.uuid4().hex}"


@pytest.fixture(params=["folder", "s3"])
def address(request, tmp_path):
    return request.getfixturevalue("s3") if request.param == "s3" else str(tmp_path / "store")


@pytest.fixture
def no_keys(monkeypatch, tmp_path):
    """No cloud's settings, and no way for a Python client to reach anything but loopback."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "GOOGLE_", "AZURE_", "HF_S3_", "HF_MULOCO"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    look_up, strays = socket.getaddrinfo, []

    def loopback_only(host, *rest, **more):
        if host != "127.0.0.1":
            strays.append(host)
            raise OSError(f"A test may not reach {host}.")
        return look_up(host, *rest, **more)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    yield
    assert not strays


@pytest.fixture
def server(no_keys, monkeypatch):
    """The stand-in behind `s3://bucket`, with its keys in the environment."""
    monkeypatch.setattr(client, "FIRST_WAIT", 0.01)
    with FakeS3() as started:
        keys = {"ACCESS_KEY_ID": "made-up-key", "SECRET_ACCESS_KEY": "made-up-secret", "ENDPOINT_URL": started.url}
        for name, value in keys.items():
            monkeypatch.setenv(f"AWS_{name}", value)
        yield started
