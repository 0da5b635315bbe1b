import os
import uuid

import pytest

from tests.store.s3 import MISSING, WEED, S3Server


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
