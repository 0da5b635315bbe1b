"""Buckets in another region, behind an in-house certificate, and with a limit of one write a second to a name."""

import itertools
import os
import shutil
import socket
import ssl
import subprocess
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest

from hf_muloco.store import cloud
from hf_muloco.store.client import open_store
from tests.diloco import loops
from tests.diloco.test_core import start
from tests.open_run import s3
from tests.open_run.fake_s3 import FakeS3

REAL_REWRITE_SECONDS = cloud.REWRITE_SECONDS


def test_the_region_that_s3_names_is_followed(server):
    def redirect(request):
        is_right = "/eu-west-1/s3/" in request.headers.get("Authorization", "")
        return not is_right and request.refuse(301, "PermanentRedirect", x_amz_bucket_region="eu-west-1")

    server.trouble = redirect
    open_store("s3://bucket").put("key", b"value")
    assert server.objects["key"][0] == b"value"
    server.trouble = lambda request: request.refuse(301, "PermanentRedirect")
    with pytest.raises(ValueError, match="Set AWS_REGION"):
        open_store("s3://bucket").put("key", b"value")


@pytest.mark.skipif(not shutil.which("openssl"), reason="It needs the program openssl.")
def test_an_in_house_authority_is_trusted_once_it_is_named(server, tmp_path, monkeypatch):
    leaf = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    for own in ("-subj /CN=authority -keyout ca.key -out ca.pem", f"-subj /CN=store -keyout s.key -out s.pem {leaf}"):
        command = f"openssl req -x509 -newkey rsa:2048 -nodes -days 2 {own}"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(tmp_path / "s.pem", tmp_path / "s.key")
    with FakeS3() as secure:
        secure.get_request = lambda: (context.wrap_socket(secure.socket.accept()[0], True), ("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", secure.url.replace("http", "https"))
        with pytest.raises(ValueError, match=r"certificate is not trusted .*AWS_CA_BUNDLE"):
            open_store("s3://bucket").put("key", b"value")
        monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "ca.pem"))
        open_store("s3://bucket").put("key", b"value")
        assert secure.objects["key"][0] == b"value"


def test_no_name_is_written_twice_in_a_second_however_short_the_timeout(server, monkeypatch):
    monkeypatch.setattr(cloud, "REWRITE_SECONDS", REAL_REWRITE_SECONDS)
    writes = defaultdict(list)
    server.trouble = lambda request: request.command == "PUT" and writes[request.key].append(time.monotonic())
    diloco, model, optimizer = start(run_store="s3://bucket", max_steps=8, worker_timeout=0.6)
    with diloco:
        for step in range(1, 9):
            time.sleep(0.35)
            loops.train(diloco, model, optimizer, step)
    gaps = [after - before for times in writes.values() for before, after in itertools.pairwise(times)]
    assert len(gaps) >= 2 and min(gaps) >= 1


def test_requests_go_through_the_proxy_that_the_environment_names(no_keys, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as proxy, ThreadPoolExecutor(1) as pool:
        proxy.settimeout(20)
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        monkeypatch.setenv("HTTPS_PROXY", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        # The endpoint is the same listener, so that a request which passed the proxy by would reach nothing else.
        endpoint = f"127.0.0.1:{proxy.getsockname()[1]}"
        s3.set_keys(monkeypatch, f"https://{endpoint}", "a", "b")
        pool.submit(cloud.CloudBucket("s3://bucket/run").get, "run.json", 9)
        with proxy.accept()[0] as connection:
            assert connection.recv(99).startswith(f"CONNECT {endpoint} ".encode())
