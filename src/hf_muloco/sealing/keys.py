"""A member's private key, and its file."""

import os
import secrets
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from hf_muloco.disk import flush
from hf_muloco.members import HALF_BYTES, PRIVATE_PREFIX, PUBLIC_PREFIX, Member, decode_key, encode_key, read_text

HPKE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
HPKE_PURPOSE = b"hf-muloco run secret"


class PrivateKey:
    """It cannot be pickled or printed, so it reaches no checkpoint or log."""

    def __init__(self, key: bytes) -> None:
        self._signing = Ed25519PrivateKey.from_private_bytes(key[:HALF_BYTES])
        self._receiving = X25519PrivateKey.from_private_bytes(key[HALF_BYTES:])
        self.signing_key = self._signing.public_key().public_bytes_raw()
        #: The line of its `.pub` file.
        self.public = encode_key(self.signing_key + self._receiving.public_key().public_bytes_raw(), PUBLIC_PREFIX)

    @classmethod
    def read(cls, path: str) -> "PrivateKey":
        return cls(decode_key(read_text(Path(path)), PRIVATE_PREFIX, path))

    def sign(self, message: bytes) -> bytes:
        return self._signing.sign(message)

    def unwrap(self, wrapped: bytes) -> bytes | None:
        """None if it was wrapped for another member."""
        try:
            return HPKE.decrypt(wrapped, self._receiving, info=HPKE_PURPOSE)
        except (InvalidTag, ValueError):
            return None


def wrap(secret: bytes, member: Member) -> bytes:
    """The result does not show whom it is for."""
    return HPKE.encrypt(secret, X25519PublicKey.from_public_bytes(member.receiving_key), info=HPKE_PURPOSE)


def write_new_key(stem: str) -> str:
    """Write `STEM.key` and `STEM.pub`, and return the public key."""
    private_path, public_path = (Path(stem + ending).expanduser() for ending in (".key", ".pub"))
    for path in (private_path, public_path):
        if path.exists():
            raise ValueError(f"{path} exists, and a key that is overwritten is lost. Choose another name.")
    key = secrets.token_bytes(2 * HALF_BYTES)
    public = PrivateKey(key).public
    private_path.parent.mkdir(parents=True, exist_ok=True)
    with open(private_path, "x", encoding="ascii", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        print(encode_key(key, PRIVATE_PREFIX), file=file)
    flush(private_path)
    public_path.write_text(f"{public}\n", "ascii")
    return public
