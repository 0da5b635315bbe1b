"""Where a bucket's keys come from, that they are renewed, and that they go nowhere else. All servers are stand-ins."""

import json
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from hashlib import sha1

import pytest

from hf_muloco.open_run import exchange
from hf_muloco.store import StoreError, credentials
from hf_muloco.store.client import open_store
from tests.open_run import hub_gateway, launches
from tests.open_run.fake_s3 import FakeS3
from tests.ranks import try_ranks

ADDRESS = "s3://bucket/run"


@pytest.fixture(params=["boto3", "without boto3"])
def library(request, monkeypatch):
    if request.param != "boto3":
        monkeypatch.setitem(sys.modules, "botocore", None)
    return request.param


@pytest.fixture
def aws(no_keys, tmp_path):
    """Writes a file of `aws configure`'s."""
    (tmp_path / ".aws").mkdir()
    return lambda name, text: (tmp_path / ".aws" / name).write_text(text)


def soon(minutes):
    return datetime.now(UTC) + timedelta(minutes=minutes)


def key_ids(server):
    return list(dict.fromkeys(headers["Authorization"].split("=")[1].split("/")[0] for *_, headers in server.requests))


def test_keys_that_a_tool_writes_anew_are_used_and_go_to_the_profiles_own_server(aws, monkeypatch, library):
    def issue(word):
        aws("credentials", f"[r2]\naws_access_key_id={word}\naws_secret_access_key=s3cr3t\naws_session_token=t{word}\n")
        server.trouble = lambda request: request.key_id != word and request.refuse(400, "ExpiredToken")

    with FakeS3() as server:
        aws(
            "config",
            f"[profile r2]\nregion = auto\nservices = own\n[services own]\ns3 =\n  endpoint_url = {server.url}\n",
        )
        monkeypatch.setenv("AWS_PROFILE", "r2")
        issue("first")
        store = open_store(ADDRESS)
        store.put("one", b"1")
        store.patient = True
        issue("second")
        store.put("two", b"2")
    assert key_ids(server) == ["first", "second"] and len(server.objects) == 2
    assert "/auto/s3/" in server.requests[-1][2]["Authorization"]


def test_a_role_is_assumed_again_before_its_keys_expire(aws):
    def assume(request):
        keys = f"<AccessKeyId>role{len(sts.requests)}</AccessKeyId><SecretAccessKey>s3cr3t</SecretAccessKey>"
        keys += f"<SessionToken>t0ken</SessionToken><Expiration>{soon(60 if lasting else 1).isoformat()}</Expiration>"
        result = f"<AssumeRoleResult><Credentials>{keys}</Credentials></AssumeRoleResult>"
        return request.reply(200, f"<AssumeRoleResponse>{result}</AssumeRoleResponse>".encode())

    with FakeS3() as server, FakeS3(assume) as sts:
        role = "role_arn = arn:aws:iam::123456789012:role/trainer\nsource_profile = person\nregion = us-east-1"
        services = f"s3 =\n  endpoint_url = {server.url}\nsts =\n  endpoint_url = {sts.url}"
        aws("config", f"[default]\n{role}\nservices = own\n[services own]\n{services}\n")
        aws("credentials", "[person]\naws_access_key_id=person\naws_secret_access_key=s3cr3t\n")
        lasting = False
        store = open_store(ADDRESS)
        store.put("one", b"1")
        lasting = True
        for name in ("two", "three", "four"):
            store.put(name, b"2")
    assert len(key_ids(server)) == 2 and key_ids(server)[1] == f"role{len(sts.requests)}"
    assert key_ids(sts) == ["person"]


def test_sso_gives_keys_until_its_login_expires(aws, tmp_path, monkeypatch):
    def role_keys(request):
        keys = {"accessKeyId": "sso", "secretAccessKey": "s3cr3t", "sessionToken": "t0ken"}
        return request.reply(
            200, json.dumps({"roleCredentials": keys | {"expiration": int(soon(60).timestamp() * 1000)}}).encode()
        )

    def log_in(minutes):
        cache = tmp_path / ".aws/sso/cache" / f"{sha1(b'https://example.invalid/start').hexdigest()}.json"
        cache.parent.mkdir(parents=True, exist_ok=True)
        cache.write_text(json.dumps({"accessToken": "login", "expiresAt": soon(minutes).isoformat()}))

    # botocore works this folder out when it is imported.
    monkeypatch.setattr("botocore.credentials.SSOProvider._SSO_TOKEN_CACHE_DIR", str(tmp_path / ".aws/sso/cache"))
    with FakeS3() as server, FakeS3(role_keys) as portal:
        account = "sso_region = us-east-1\nsso_account_id = 123456789012\nsso_role_name = trainer"
        aws(
            "config",
            f"[default]\nsso_start_url = https://example.invalid/start\n{account}\nendpoint_url = {server.url}\n",
        )
        monkeypatch.setenv("AWS_ENDPOINT_URL_SSO", portal.url)
        log_in(60)
        open_store(ADDRESS).put("one", b"1")
        log_in(-1)
        with pytest.raises(StoreError, match=r"SSO session .* expired"):
            open_store(ADDRESS)
    assert key_ids(server) == ["sso"]


def test_a_profile_that_needs_boto3_says_so(aws, monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore", None)
    aws("config", "[default]\nrole_arn = arn:aws:iam::123456789012:role/trainer\nsource_profile = default\n")
    aws("credentials", "[default]\naws_access_key_id=person\naws_secret_access_key=s3cr3t\n")
    with pytest.raises(StoreError, match="pip install boto3"):
        open_store(ADDRESS)


def federated_account(folder, monkeypatch, server, sts, source):
    account = {"type": "external_account", "audience": "pool", "subject_token_type": "jwt", "token_url": sts.url}
    (folder / "account.json").write_text(json.dumps(account | {"credential_source": source}))
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(folder / "account.json"))
    monkeypatch.setenv("GOOGLE_BASE_URL", server.url)


@pytest.mark.parametrize("by_gcloud", [False, True])
def test_a_federated_google_account_gets_a_new_token_when_one_is_refused(no_keys, tmp_path, monkeypatch, by_gcloud):
    def exchange(request):
        return request.reply(
            200, json.dumps({"access_token": f"token{len(sts.requests)}", "expires_in": 3600}).encode()
        )

    with FakeS3() as server, FakeS3(exchange) as sts:
        (tmp_path / "subject").write_text("made-up-jwt")
        federated_account(tmp_path, monkeypatch, server, sts, {"file": str(tmp_path / "subject")})
        if by_gcloud:
            monkeypatch.delenv("GOOGLE_APPLICATION_CREDENTIALS")
            os.renames(tmp_path / "account.json", tmp_path / ".config/gcloud/application_default_credentials.json")
        store = open_store("gs://bucket/run")
        store.probe()
        store.patient = True
        server.trouble = lambda request: request.headers["Authorization"] == "Bearer token1" and request.reply(401)
        store.put("one", b"1")
    assert list(dict.fromkeys(each["Authorization"] for *_, each in server.requests)) == [
        "Bearer token1",
        "Bearer token2",
    ]


def test_a_google_account_that_would_ask_the_metadata_service_is_refused(no_keys, tmp_path, monkeypatch):
    # The host is one on loopback, so that nothing could leave this machine even without the guard.
    monkeypatch.setattr("hf_muloco.store.credentials.METADATA_HOSTS", re.compile(r"127\.0\.0\.1"))
    with FakeS3() as server, FakeS3() as metadata:
        federated_account(tmp_path, monkeypatch, server, metadata, {"url": metadata.url})
        with pytest.raises(StoreError, match="HF_MULOCO_INSTANCE_CREDENTIALS=1"):
            open_store("gs://bucket/run")
    assert not metadata.requests


@pytest.mark.parametrize(
    ("address", "variables", "config"),
    [
        (ADDRESS, {}, ""),
        (ADDRESS, {"AWS_DEFAULTS_MODE": "auto", "AWS_ACCESS_KEY_ID": "half"}, ""),
        (ADDRESS, {"AWS_WEB_IDENTITY_TOKEN_FILE": "token"}, ""),
        (
            ADDRESS,
            {},
            "[default]\nrole_arn = arn:aws:iam::123456789012:role/a\ncredential_source = Ec2InstanceMetadata",
        ),
        ("gs://bucket/run", {"GOOGLE_SERVICE_ACCOUNT_EMAIL": "a@example.invalid"}, ""),
        ("az://box/run", {"AZURE_STORAGE_ACCOUNT_NAME": "a", "AZURE_CLIENT_SECRET": "half"}, ""),
        ("az://box/run", {"AZURE_STORAGE_ACCOUNT_NAME": "a", "AZURE_FEDERATED_TOKEN_FILE": "token"}, ""),
    ],
)
def test_half_a_set_of_keys_is_refused_and_the_metadata_service_is_not_asked(
    aws, monkeypatch, library, address, variables, config
):
    aws("config", config)
    with FakeS3() as metadata:
        for name in ("AWS_EC2_METADATA_SERVICE_ENDPOINT", "AWS_METADATA_ENDPOINT", "AZURE_MSI_ENDPOINT"):
            monkeypatch.setenv(name, metadata.url)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        with pytest.raises(StoreError):
            open_store(address)
    assert not metadata.requests


def test_the_machines_identity_is_used_on_request(no_keys, monkeypatch):
    def identity(request):
        keys = {"AccessKeyId": "machine", "SecretAccessKey": "s3cr3t", "Token": "t", "Expiration": soon(60).isoformat()}
        return request.reply(200, json.dumps(keys).encode() if request.path.endswith("/role") else b"role")

    with FakeS3() as server, FakeS3(identity) as metadata:
        for name, value in {"AWS_METADATA_ENDPOINT": metadata.url, "AWS_ENDPOINT_URL": server.url}.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("HF_MULOCO_INSTANCE_CREDENTIALS", "1")
        store = open_store(ADDRESS)
        # Before any request, so that the real metadata address is never asked.
        assert store.bucket._small.config["metadata_endpoint"] == metadata.url
        store.put("one", b"1")
    assert key_ids(server) == ["machine"]


def test_a_containers_address_without_its_token_is_not_handed_to_obstore(no_keys, monkeypatch):
    monkeypatch.setitem(sys.modules, "botocore", None)
    monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", "unused")
    with pytest.raises(StoreError, match="There are no keys"):
        credentials.connect(ADDRESS)


def test_nothing_of_an_aws_account_reaches_the_hub(server, monkeypatch):
    aws = {"SESSION_TOKEN": "t0ken", "ENDPOINT_URL_S3": server.url, "REQUEST_PAYER": "true", "REGION": "eu-west-1"}
    for name, value in aws.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    with hub_gateway.Gateway() as gateway:
        monkeypatch.setenv("HF_S3_ENDPOINT", gateway.url)
        with pytest.raises(StoreError, match="There are no keys"):
            open_store("hf://buckets/lab/run1")
        monkeypatch.setenv("HF_S3_ACCESS_KEY_ID", hub_gateway.KEY)
        monkeypatch.setenv("HF_S3_SECRET_ACCESS_KEY", hub_gateway.SECRET)
        open_store("hf://buckets/lab/run1").probe()
    assert not server.requests
    open_store(ADDRESS).put("one", b"1")
    assert server.requests[0][2]["x-amz-security-token"] == "t0ken"


def train_until_refused(rank, folder, environment):
    os.environ.update(environment)
    exchange.LEAST_REFUSAL_SECONDS = 0
    launches.worker(folder, "a", ADDRESS, num_workers=1, max_steps=3000, worker_timeout=0.3).train()


def test_every_rank_of_a_worker_whose_keys_stay_dead_exits_with_the_reason(tmp_path, server):
    server.trouble = lambda request: "run/log/00000002.json" in server.objects and request.refuse(400, "ExpiredToken")
    keys = {name: value for name, value in os.environ.items() if name.startswith("AWS_")}
    for failure in try_ranks(2, train_until_refused, tmp_path, keys):
        assert "refused access for" in failure.message and "ExpiredToken" in failure.message
