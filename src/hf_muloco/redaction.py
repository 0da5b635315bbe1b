"""Take tokens, keys and signatures out of what is saved, logged or pushed."""

import re
from typing import Any

SECRET_NAME = re.compile(
    r"(.*[_-])?(token|secret|password|credentials|authorization|cookies?|(api|access|account|private|secret)[_-]?key"
    r"(_id)?|connection_string)|key|auth|headers|proxies|storage_options",
    re.IGNORECASE,
)
#: These name a part of a tokenizer's vocabulary, such as `<|im_end|>`.
SPECIAL_TOKEN = re.compile(r"(bos|eos|pad|unk|sep|cls|mask|image|video|audio)_token")
HUB_TOKEN = re.compile(r"\bhf_[A-Za-z0-9]{30,}")


def without_secrets(text: object) -> str:
    """`text` without Hub tokens, and without the passwords and query strings of its URLs, which may hold others."""
    text = re.sub(r"://[^/\s@]*:[^/\s@]*@", "://", HUB_TOKEN.sub("***", str(text)))
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1", text)


def redacted(value: object) -> Any:
    """A copy of nested settings, without those whose name says that they are secret, at any depth."""
    if isinstance(value, dict):
        return {name: redacted(item) for name, item in value.items() if not _is_secret(str(name))}
    if type(value) in (list, tuple):
        return type(value)(map(redacted, value))  # type: ignore[call-arg, call-overload]
    return without_secrets(value) if type(value) is str else value


def _is_secret(name: str) -> bool:
    return bool(SECRET_NAME.fullmatch(name)) and not SPECIAL_TOKEN.fullmatch(name)
