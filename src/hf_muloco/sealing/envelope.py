"""One sealed object, as bytes. `docs/reference/store-format.md` has the layout.

An object is a header in the clear, a stamp and the content. The stamp has the author, the content's digest and a
signature, and can be checked without the content. Both are encrypted under a key that is used for this object alone.
"""

import hashlib
import io
import secrets
import struct
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from hf_muloco.errors import DamagedError
from hf_muloco.members import MAX_MEMBERS, Member
from hf_muloco.sealing.keys import PrivateKey, wrap

MAGIC = b"MuLoCo\x00\x01"
#: The magic, the id of the secret, the salt, and how many wrapped copies of the secret follow.
HEADER = struct.Struct("<8s16s24sH")
#: The author's signing key, the SHA-256 of the content, and the signature.
STAMP = struct.Struct("<32s32s64s")
SECRET_BYTES, SALT_BYTES, WRAPPED_BYTES, TAG_BYTES = 32, 24, 80, 16
# Every object has a key of its own, from a random salt. So these fixed nonces never repeat under one key.
STAMP_NONCE, CONTENT_NONCE = bytes(12), bytes(11) + b"\x01"
#: Of an object that hands out no secret: the bytes up to the end of its stamp, and all that sealing adds.
STAMPED_BYTES = HEADER.size + STAMP.size + TAG_BYTES
ADDED_BYTES = STAMPED_BYTES + TAG_BYTES


class UnknownSecretError(DamagedError):
    """The object is sealed with a secret that this member has not been given."""


class Stamp(NamedTuple):
    """What a valid signature says of an object."""

    signing_key: bytes
    digest: str
    secret_id: bytes


class Header(NamedTuple):
    secret_id: bytes
    salt: bytes
    wrapped: list[bytes]
    size: int


def id_of(secret: bytes) -> bytes:
    return hashlib.sha256(b"hf-muloco secret id" + secret).digest()[:16]


def seal(
    content: bytes, run_id: bytes, key: str, secret: bytes, author: PrivateKey, recipients: Iterable[Member] = ()
) -> bytes:
    """`content` as the object `key` of this run. The `recipients` get the secret with it."""
    wrapped = sorted(wrap(secret, member) for member in recipients)
    salt, digest = secrets.token_bytes(SALT_BYTES), hashlib.sha256(content).digest()
    header = b"".join([HEADER.pack(MAGIC, id_of(secret), salt, len(wrapped)), *wrapped])
    place, cipher = _place(run_id, key, header), _cipher(secret, salt)
    stamp = STAMP.pack(author.signing_key, digest, author.sign(place + digest))
    start = header + cipher.encrypt(STAMP_NONCE, stamp, place)
    # The content is encrypted straight into its place, since one more copy would take as long as encrypting does.
    sealed = io.BytesIO(bytes(len(start) + len(content) + TAG_BYTES))
    sealed.write(start)
    cipher.encrypt_into(CONTENT_NONCE, content, place, sealed.getbuffer()[len(start) :])
    return sealed.getvalue()


def received_secret(sealed: bytes, key: str, member: PrivateKey) -> bytes | None:
    """The secret that the object hands to `member`, if it does. Nothing says yet that the object can be trusted."""
    return next(filter(None, map(member.unwrap, read_header(sealed, key).wrapped)), None)


def read_header(sealed: bytes, key: str) -> Header:
    if not sealed.startswith(MAGIC):
        raise DamagedError(f"{key} is not sealed")
    if len(sealed) >= HEADER.size:
        _, secret_id, salt, count = HEADER.unpack_from(sealed)
        if count <= MAX_MEMBERS and (size := HEADER.size + count * WRAPPED_BYTES) <= len(sealed):
            starts = range(HEADER.size, size, WRAPPED_BYTES)
            return Header(secret_id, salt, [sealed[start : start + WRAPPED_BYTES] for start in starts], size)
    raise DamagedError(f"{key} is cut short")


def read_stamp(sealed: bytes, run_id: bytes, key: str, known: Mapping[bytes, bytes]) -> Stamp:
    """`sealed` may end after the stamp. `known` has the secrets by their ids."""
    header = read_header(sealed, key)
    if header.secret_id not in known:
        raise UnknownSecretError(f"{key} is not sealed with a secret that this member has")
    place, cipher = _place(run_id, key, sealed[: header.size]), _cipher(known[header.secret_id], header.salt)
    encrypted = sealed[header.size : header.size + STAMP.size + TAG_BYTES]
    try:
        signing_key, digest, signature = STAMP.unpack(cipher.decrypt(STAMP_NONCE, encrypted, place))
        Ed25519PublicKey.from_public_bytes(signing_key).verify(signature, place + digest)
    except (InvalidTag, struct.error):
        raise DamagedError(f"{key} has been altered, or belongs to another place or run") from None
    except InvalidSignature:
        raise DamagedError(f"{key} has a false signature") from None
    return Stamp(signing_key, digest.hex(), header.secret_id)


def unseal(sealed: bytes, run_id: bytes, key: str, known: Mapping[bytes, bytes]) -> tuple[bytes, Stamp]:
    """The content, and who has signed it. Whether that author may write it is for the caller to check."""
    stamp, header = read_stamp(sealed, run_id, key, known), read_header(sealed, key)
    place, cipher = _place(run_id, key, sealed[: header.size]), _cipher(known[header.secret_id], header.salt)
    try:
        content = cipher.decrypt(CONTENT_NONCE, memoryview(sealed)[header.size + STAMP.size + TAG_BYTES :], place)
    except InvalidTag:
        raise DamagedError(f"{key} has been altered or cut short") from None
    # Every member can encrypt, so only the signed digest shows that the content is the author's.
    if hashlib.sha256(content).hexdigest() != stamp.digest:
        raise DamagedError(f"{key} does not hold what its author has signed")
    return content, stamp


def _place(run_id: bytes, key: str, header: bytes) -> bytes:
    """Binds the encryption and the signature to one run, one name and one header."""
    parts = (run_id, key.encode(errors="surrogateescape"), header)
    return b"hf-muloco sealed object" + b"".join(hashlib.sha256(part).digest() for part in parts)


def _cipher(secret: bytes, salt: bytes) -> AESGCM:
    return AESGCM(HKDF(hashes.SHA256(), SECRET_BYTES, salt, b"hf-muloco object key").derive(secret))
