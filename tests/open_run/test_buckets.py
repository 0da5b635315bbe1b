"""Folders and buckets behave alike, and keys stay where they are."""

from concurrent.futures import ThreadPoolExecutor

import boto3
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.compression import make_compressor
from hf_muloco.errors import DamagedError
from hf_muloco.experiments.doctor import warn_of_kept_objects
from hf_muloco.open_run import log
from hf_muloco.open_run.transfer import Wire
from hf_muloco.protocol import records
from hf_muloco.store import StoreError, client
from hf_muloco.store.client import Store, open_store
from tests import tiny
from tests.open_run import hub_gateway, launches, s3
from tests.ranks import free_port


@pytest.mark.slow
def test_one_of_many_creates_wins_and_all_read_its_object(address):
    store = open_store(address, create=True)
    # As in a run that has begun. A server may answer some of the racing requests with an error.
    store.patient = True
    with ThreadPoolExecutor(6) as pool:
        won = list(pool.map(lambda number: store.put_json("log/1.json", {"by": number}), range(6)))
    assert sum(won) == 1 and store.get_json("log/1.json") == {"by": won.index(True)}
    assert store.get_json("log/2.json") is None and not store.list("lo")
    store.put("log/more/large", bytes(100))
    assert sorted(entry[:2] for entry in store.list("log"))[1] == ("log/more/large", 100)
    with pytest.raises(DamagedError, match="has 100 bytes, and may have 99"):
        store.get("log/more/large", 99)
    store.delete(["log/more/large", "log/never there"])
    assert store.probe() >= store.list("log")[0].modified and len(store.list("log")) == 1 and not store.list("probes")


@pytest.mark.parametrize("name", ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"])
def test_wrong_keys_are_named_and_not_shown(tmp_path, s3, monkeypatch, name):
    monkeypatch.setenv(name, "wrong-hunter2")
    with pytest.raises(StoreError, match=r"refused access: .*(InvalidAccessKeyId|SignatureDoesNotMatch)") as caught:
        launches.worker(tmp_path, "a", s3).train()
    assert "hunter2" not in str(caught.value) and caught.value.__suppress_context__


def test_keys_come_from_the_aws_profile_too(s3_server, no_keys, monkeypatch, tmp_path):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws/credentials").write_text(
        f"[lab]\naws_access_key_id={s3.KEY}\naws_secret_access_key={s3.SECRET}\n"
    )
    monkeypatch.setenv("AWS_PROFILE", "lab")
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.environment["AWS_ENDPOINT_URL"])
    assert open_store("s3://runs/profile").probe() > 0


@pytest.mark.parametrize(
    ("address", "said"),
    [
        ("s3://bucket/run", "AWS_ACCESS_KEY_ID"),
        ("gs://bucket/run", "GOOGLE_APPLICATION_CREDENTIALS"),
        ("az://box/run", "AZURE_STORAGE_ACCOUNT_KEY"),
        ("hf://buckets/lab/run1", "HF_S3_ACCESS_KEY_ID"),
    ],
)
def test_missing_keys_are_reported_before_any_request(no_keys, address, said):
    with pytest.raises(StoreError, match=f"There are no keys for {address}.*{said}"):
        open_store(address)


def test_gcs_and_azure_addresses_open_with_their_keys(no_keys, monkeypatch):
    monkeypatch.setenv("GOOGLE_BEARER_TOKEN", "not-a-token")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "account")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", "bm90LWEta2V5")
    clients = [open_store(f"{scheme}://box/some/run").bucket._small for scheme in ("gs", "az")]
    assert [(type(each).__name__, each.prefix) for each in clients] == [
        ("GCSStore", "some/run"),
        ("AzureStore", "some/run"),
    ]


def test_an_unreachable_store_is_reported_at_the_start(no_keys, monkeypatch):
    monkeypatch.setattr(client, "START_SECONDS", 0.2)
    s3.set_keys(monkeypatch, f"http://127.0.0.1:{free_port()}", "k1", "s1")
    with pytest.raises(StoreError, match="Cannot use the store s3://runs/a"):
        open_store("s3://runs/a").probe()


def test_a_run_on_a_hub_bucket_keeps_to_the_gateways_rules_and_no_key_is_stored_or_shown(
    tmp_path, no_keys, monkeypatch, capfd
):
    with hub_gateway.Gateway() as gateway:
        keys = {"ACCESS_KEY_ID": hub_gateway.KEY, "SECRET_ACCESS_KEY": hub_gateway.SECRET}
        for name, value in (keys | {"ENDPOINT": gateway.url}).items():
            monkeypatch.setenv(f"HF_S3_{name}", value)
        settings = {"num_workers": 1, "log_level": "info", "save_strategy": "steps", "save_steps": 4}
        trainer = launches.worker(tmp_path, "a", "hf://buckets/lab/run1", **settings)
        trainer.train()
        trainer.create_model_card()
        assert tiny.relative_gap(tiny.weights(trainer.model), tiny.trained(tmp_path / "fixed", num_workers=1)) < 1e-4
        assert "run.json" in gateway.objects and not any(key.startswith("deltas/") for key in gateway.objects)
        seen = [*(content for content, _ in gateway.objects.values()), *launches.contents(tmp_path).values()]
        seen.append("".join(capfd.readouterr()).encode())
        assert not any(key.encode() in content for key in keys.values() for content in seen)
        monkeypatch.setenv("HF_S3_ACCESS_KEY_ID", "HFAKother")
        with pytest.raises(StoreError, match="InvalidAccessKeyId") as caught:
            open_store("hf://buckets/lab/run1").probe()
        assert "HFAK" not in str(caught.value)


class OneObject:
    def get(self, key, limit):
        return self.content

    def put(self, key, content, overwrite):
        self.content = content
        return True


@given(st.integers(0, 10**6), st.integers(1, 255), st.booleans())
def test_no_changed_byte_changes_what_is_read(place, mask, is_payload):
    store, payload, claim = (
        Store(OneObject(), "memory"),
        torch.arange(40, dtype=torch.uint8),
        records.Claim("a", "b", 1, 2, 3),
    )
    store.put_payload("key", payload) if is_payload else log.write(store, "key", claim)
    content = bytearray(store.bucket.content)
    content[place % len(content)] ^= mask
    store.bucket.content = bytes(content)
    try:
        found = store.get_payload("key", 40)[0] if is_payload else log.read(store, "key", records.Claim)
    except DamagedError:
        return
    assert torch.equal(found, payload) if is_payload else found == claim


@pytest.mark.parametrize(
    "change", [{"name": 3}, {"ranks": -1}, {"ranks": 1.5}, {"timeout": float("nan")}, {"token": None}]
)
def test_a_record_with_a_good_checksum_and_a_bad_field_is_damaged(change):
    store = Store(OneObject(), "memory")
    store.put_json("key", records.as_json(records.Claim("a", "b", 1, 2, 3)) | change)
    with pytest.raises(DamagedError, match="not a well-formed claim"):
        log.read(store, "key", records.Claim)


@given(
    st.lists(st.lists(st.integers(1, 40), max_size=3), min_size=1, max_size=5),
    st.integers(1, 9),
    st.sampled_from(["none", "linear", "topk"]),
)
def test_the_parts_cover_every_entry_once_and_decode_as_whole_tensors_do(shapes, seats, name):
    compressor, tensors = make_compressor(name), [torch.randn(shape) for shape in shapes]
    wire, found = Wire(shapes, range(len(shapes)), compressor, seats), [torch.zeros(shape) for shape in shapes]
    for part in wire.upload_order(seats // 2):
        codec = wire.parts[part]
        flat = codec.decode(codec.encode(codec.select(tensors)), *wire.buffers(1, torch.device("cpu")))
        torch._foreach_add_(codec.select(found), codec.unflatten(flat))
    assert all(
        torch.equal(f, compressor.decode(compressor.encode(t), t.shape)) for f, t in zip(found, tensors, strict=True)
    )


def test_doctor_warns_of_a_versioned_bucket_and_of_no_other(s3_server, s3, tmp_path):
    keys = s3_server.environment
    client = boto3.client(
        "s3",
        endpoint_url=keys["AWS_ENDPOINT_URL"],
        aws_access_key_id=keys["AWS_ACCESS_KEY_ID"],
        aws_secret_access_key=keys["AWS_SECRET_ACCESS_KEY"],
        region_name=keys["AWS_REGION"],
    )
    client.create_bucket(Bucket="versioned")
    client.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    said = [warn_of_kept_objects(address) for address in ("s3://versioned/run", s3, str(tmp_path))]
    assert "is versioned" in said[0] and said[1:] == [None, None]


def test_very_many_seats_share_fewer_parts_unless_those_are_large_or_the_run_is_an_earlier_releases():
    def parts(shape, *few_parts):
        return len(Wire([shape], [0], make_compressor("none"), 256, *few_parts).parts)

    assert [parts((256, 4)), parts((4096, 1600)), parts((4096, 4096)), parts((256, 4), False)] == [64, 100, 256, 256]
