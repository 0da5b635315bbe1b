"""A real S3 server, SeaweedFS, on loopback, with keys and without telemetry."""

import contextlib
import functools
import json
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

from hf_muloco.store.cloud import CloudBucket

KEY, SECRET = "test-key-7f3a91", "test-secret-c0ffee5150"
SERVICES = ("master", "volume", "filer", "s3")
# `make test` installs it beside the packages.
WEED = shutil.which("weed", path=Path(sys.prefix, "seaweedfs", "bin")) or shutil.which("weed")
MISSING = "SeaweedFS is not installed. Put its `weed` on the PATH, or install micromamba and run `make install`."


def _free_ports(count):
    """Below those that the system hands out, so that none is taken while the server restarts."""
    ports = set()
    while len(ports) < count:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := random.SystemRandom().randrange(20000, 32000)))
            ports.add(port)
    return list(ports)


@functools.cache
def _catalogue_ports():
    """The flags of the table catalogues that this release starts, on fixed ports, unless they are set to 0."""
    usage = subprocess.run([WEED, "server", "-h"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True).stdout
    return [flag for flag in ("-s3.port.iceberg", "-s3.port.lance") if flag in usage]


class S3Server:
    def __init__(self, folder, host="127.0.0.1", through=(), identities=()):
        """`through` is a command to start it with, for a `host` in a network namespace. `identities` are more keys."""
        if not WEED:
            raise FileNotFoundError(MISSING)
        self.folder, self.host, self.through, self.process = Path(folder), host, through, None
        self.identities = identities
        self.ports = _free_ports(2 * len(SERVICES))
        #: For a client.
        self.environment = {
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_ENDPOINT_URL": f"http://{host}:{self.ports[3]}",
            "AWS_REGION": "us-east-1",
            "NO_PROXY": host,
        }

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.kill()

    def start(self):
        ports = [f"-{name}.port={port}" for name, port in zip(SERVICES, self.ports, strict=False)]
        ports += [f"-{name}.port.grpc={port}" for name, port in zip(SERVICES, self.ports[4:], strict=True)]
        ports += [f"{flag}=0" for flag in _catalogue_ports()]
        fixed = "-master.telemetry=false -s3 -master.volumeSizeLimitMB=256"
        weed = [*self.through, WEED, "server", f"-dir={self.folder}"]
        self.folder.mkdir(parents=True, exist_ok=True)
        if self.identities:
            owner = {"name": "owner", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
            (self.folder / "keys.json").write_text(json.dumps({"identities": [owner, *self.identities]}))
            ports.append(f"-s3.config={self.folder / 'keys.json'}")
        with (self.folder / "server.log").open("ab") as log:
            self.process = subprocess.Popen(
                [*weed, f"-ip={self.host}", f"-ip.bind={self.host}", *fixed.split(), "-volume.max=32", *ports],
                env=os.environ | self.environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        if not self.through:
            self.wait_until_ready()

    def wait_until_ready(self):
        with mock.patch.dict(os.environ, self.environment):
            bucket, deadline = CloudBucket("s3://runs/ready"), time.monotonic() + 90
        while True:
            try:
                bucket.put("probe", bytes(2**12), overwrite=True)
                return
            except OSError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def kill(self):
        if self.process:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None


def set_keys(monkeypatch, endpoint, key, secret):
    for name, value in {"ACCESS_KEY_ID": key, "SECRET_ACCESS_KEY": secret, "ENDPOINT_URL": endpoint}.items():
        monkeypatch.setenv(f"AWS_{name}", value)
