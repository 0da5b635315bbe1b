"""Keys, `members.yaml` and sealed objects, as people give them and as a store could alter them."""

import codecs
import hashlib
import hmac
import pickle
import stat

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_muloco import DiLoCoConfig, MuLoCoTrainingArguments
from hf_muloco.cli.main import main
from hf_muloco.errors import DamagedError
from hf_muloco.members import PRIVATE_PREFIX, PUBLIC_PREFIX, Member, decode_key, encode_key, fingerprint, read_members
from hf_muloco.sealing import envelope
from hf_muloco.sealing.keys import PrivateKey
from tests.sealing.simulation import key_of
from tests.sealing.team import Team

SECRET, RUN, KEY = b"s" * 32, b"r" * 32, "means/00000001/0/0.safetensors"
KNOWN = {envelope.id_of(SECRET): SECRET}
raw_keys = st.binary(min_size=64, max_size=64)


def test_keygen_writes_a_private_file_and_never_overwrites_one(tmp_path, capsys):
    assert main(["keygen", str(tmp_path / "keys/clinic")]) == 0
    private, public = (tmp_path / f"keys/clinic.{ending}" for ending in ("key", "pub"))
    said, line = capsys.readouterr().out, private.read_text()
    assert stat.S_IMODE(private.stat().st_mode) == 0o600 and line.strip()[-40:] not in said
    assert fingerprint(public.read_text().strip()) in said
    assert PrivateKey.read(str(private)).public == public.read_text().strip()
    assert main(["keygen", str(tmp_path / "keys/clinic")]) == 1 and private.read_text() == line
    with pytest.raises(TypeError):
        pickle.dumps(PrivateKey.read(str(private)))


@given(raw_keys, st.sampled_from([PUBLIC_PREFIX, PRIVATE_PREFIX]), st.data())
def test_a_key_is_read_back_and_one_wrong_character_is_noticed(key, prefix, data):
    line = encode_key(key, prefix)
    assert decode_key(f" {line[:70]}\r\n{line[70:]}\n", prefix, "it") == key
    place = data.draw(st.integers(0, len(line) - 1))
    other = data.draw(st.sampled_from(["", *"0123456789abcdefxé-"]).filter(lambda each: each != line[place]))
    with pytest.raises(ValueError, match="it is") as refusal:
        decode_key(line[:place] + other + line[place + 1 :], prefix, "it")
    assert line[-30:-10] not in str(refusal.value)


@given(st.text() | st.text("0123456789abcdef").map(PUBLIC_PREFIX.__add__))
def test_any_other_text_is_no_key(text):
    with pytest.raises(ValueError, match="it is"):
        decode_key(text, PUBLIC_PREFIX, "it")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_files_as_windows_saves_them_give_the_same_members(tmp_path, encoding, end):
    team = Team(tmp_path)
    clean, key = read_members(team.members), PrivateKey.read(team.keys("clinic")["member_key"])
    for path in tmp_path.iterdir():
        path.write_bytes(codecs.encode(path.read_text().replace("\n", end), encoding))
    assert read_members(team.members) == clean
    assert PrivateKey.read(team.keys("clinic")["member_key"]).public == key.public


def test_names_stay_text_and_a_key_may_be_given_as_its_line(tmp_path):
    a, b = key_of("a").public, key_of("b").public
    (path := tmp_path / "m.yaml").write_text(
        f"no:\n  key: {a}\n  roles:\n    - operator\n    - worker\n007: {{roles: reader, key: '{b}'}}\n"
    )
    assert read_members(str(path)) == {"no": Member(a, ["worker", "operator"]), "007": Member(b, ["reader"])}


@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("clinic: {key: laboratory.pub, roles: [reader]}", "'clinic' is given twice"),
        ("Clinic: {key: new.pub, roles: [reader]}", "clinic and Clinic have the same name"),
        ("new: {key: clinic.pub, roles: [reader]}", "clinic and new have the same key"),
        ("new: {key: new.key, roles: [reader]}", "The key of new is a private key"),
        ("new: {key: gone.pub, roles: [reader]}", r"Cannot read .*gone.pub"),
        ("new: {key: new.pub, roles: [wroker]}", "Did you mean 'worker'"),
        ("new: {key: new.pub, roles: []}", "new needs a role"),
        ("new: {key: new.pub, role: [worker]}", "must have a key and roles"),
        ("new: new.pub", "The entry 'new' must be like"),
        ("new: {key: new.pub", "line 5 is not valid YAML"),
        pytest.param("new: " + "[" * 5000, "not valid YAML", id="deep"),
        pytest.param("#" * 2**22, "has more than", id="large"),
    ],
)
def test_a_mistake_in_the_file_of_members_is_named(tmp_path, more, said):
    (team := Team(tmp_path)).public("new")
    with open(team.members, "a") as file:
        file.write(more)
    with pytest.raises(ValueError, match=said):
        read_members(team.members)


@pytest.mark.parametrize(("roles", "said"), [("worker", "needs an operator"), ("operator", "nobody could train")])
def test_a_run_needs_an_operator_and_a_worker(tmp_path, roles, said):
    with pytest.raises(ValueError, match=said):
        read_members(Team(tmp_path, {"a": roles}).members)


@settings(max_examples=200)
@given(st.lists(st.sampled_from([*"{}[]:,\n-&*!?' #", "a", "key", "roles", "worker", "\0", key_of("a").public])))
def test_whatever_the_file_holds_its_parser_gives_members_or_a_message(tmp_path_factory, pieces):
    (path := tmp_path_factory.getbasetemp() / "members.yaml").write_text("".join(pieces))
    with pytest.raises(ValueError, match=r"members\.yaml"):
        read_members(str(path))


def test_seats_follow_the_file_and_the_environment_stands_in_for_the_settings(tmp_path, monkeypatch):
    team = Team(tmp_path)
    run = {"run_store": team.store, "max_steps": 2}
    assert DiLoCoConfig(**run, **team.keys("clinic"), num_workers=1).min_workers == 1
    monkeypatch.setenv("MULOCO_MEMBERS", team.members)
    with pytest.raises(ValueError, match="needs member_key too"):
        DiLoCoConfig(**run)
    monkeypatch.setenv("MULOCO_MEMBER_KEY", team.keys("clinic")["member_key"])
    for config in (DiLoCoConfig(**run), MuLoCoTrainingArguments(str(tmp_path), **run).diloco_config()):
        assert (config.num_workers, config.min_workers, config.members) == (2, 2, team.members)
    assert DiLoCoConfig().members is None
    monkeypatch.setenv("MULOCO_MEMBERS", "")
    with pytest.raises(ValueError, match="MULOCO_MEMBERS must be the path"):
        DiLoCoConfig(**run)


def test_a_private_key_in_the_place_of_its_path_is_refused_and_not_shown(tmp_path, capsys):
    team = Team(tmp_path)
    line = (tmp_path / "clinic.key").read_text().strip()
    for flags in (
        ["--members", team.members, "--member_key", line],
        ["--members", tmp_path / "clinic.key", "--member_key", "x"],
    ):
        for command in (["status", team.store], ["train", "quickstart", "--run_store", team.store]):
            assert main([*command, *map(str, flags)]) == 1
            said = "".join(capsys.readouterr())
            assert "key" in said and line[-40:] not in said


@given(st.binary(), st.integers(0, 2))
def test_an_object_opens_as_it_was_sealed_and_no_two_are_alike(content, recipients):
    members = [Member(key_of(str(number)).public, ["reader"]) for number in range(recipients)]
    first, second = (envelope.seal(content, RUN, KEY, SECRET, key_of("a"), members) for _ in range(2))
    opened, stamp = envelope.unseal(first, RUN, KEY, KNOWN)
    assert opened == content and stamp.signing_key == key_of("a").signing_key
    assert first[24:48] != second[24:48] and first[-16:] != second[-16:] and key_of("a").signing_key not in first
    assert len(first) == len(content) + envelope.ADDED_BYTES + 80 * recipients
    given_to = [envelope.received_secret(first, KEY, key_of(str(number))) for number in range(3)]
    assert given_to == [SECRET] * recipients + [None] * (3 - recipients)


def test_a_change_of_any_bit_or_of_the_length_is_noticed():
    sealed = envelope.seal(b"weights", RUN, KEY, SECRET, key_of("a"), [Member(key_of("b").public, ["reader"])])
    flipped = (sealed[:n] + bytes([sealed[n] ^ 1 << n % 8]) + sealed[n + 1 :] for n in range(len(sealed)))
    for altered in (*flipped, *(sealed[:n] for n in range(len(sealed))), sealed + b"\0"):
        with pytest.raises(DamagedError, match=KEY):
            envelope.unseal(altered, RUN, KEY, KNOWN)
    for run, key in ((b"R" * 32, KEY), (RUN, KEY.replace("1", "2"))):
        with pytest.raises(DamagedError, match="another place or run"):
            envelope.unseal(sealed, run, key, KNOWN)


@given(st.sampled_from([b"", envelope.MAGIC, envelope.MAGIC + envelope.id_of(SECRET)]), st.binary(max_size=400))
def test_any_other_bytes_are_damage(start, rest):
    with pytest.raises(DamagedError, match=KEY):
        envelope.unseal(start + rest, RUN, KEY, KNOWN)


def test_a_member_cannot_put_other_content_under_another_members_signature():
    sealed = envelope.seal(b"true", RUN, KEY, SECRET, key_of("a"))
    header = envelope.read_header(sealed, KEY)
    place, cipher = envelope._place(RUN, KEY, sealed[: header.size]), envelope._cipher(SECRET, header.salt)
    start = sealed[: envelope.STAMPED_BYTES]
    with pytest.raises(DamagedError, match="what its author has signed"):
        envelope.unseal(start + cipher.encrypt(envelope.CONTENT_NONCE, b"fake", place), RUN, KEY, KNOWN)
    impostor = PrivateKey(b"b" * 64)
    impostor.signing_key = key_of("a").signing_key
    with pytest.raises(DamagedError, match="false signature"):
        envelope.unseal(envelope.seal(b"fake", RUN, KEY, SECRET, impostor), RUN, KEY, KNOWN)


def test_the_layout_is_the_one_in_the_manual():
    sealed = envelope.seal(b"weights", RUN, KEY, SECRET, key_of("a"))
    header, salt = sealed[:50], sealed[24:48]
    assert header[:24] == b"MuLoCo\0\1" + hashlib.sha256(b"hf-muloco secret id" + SECRET).digest()[:16]
    cipher = AESGCM(hmac.digest(hmac.digest(salt, SECRET, "sha256"), b"hf-muloco object key\1", "sha256"))
    place = b"hf-muloco sealed object" + b"".join(hashlib.sha256(each).digest() for each in (RUN, KEY.encode(), header))
    stamp = cipher.decrypt(bytes(12), sealed[50:194], place)
    assert stamp[32:64] == hashlib.sha256(b"weights").digest()
    Ed25519PublicKey.from_public_bytes(stamp[:32]).verify(stamp[64:], place + stamp[32:64])
    assert cipher.decrypt(bytes(11) + b"\1", sealed[194:], place) == b"weights"
