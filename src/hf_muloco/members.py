"""The members of a sealed run: their roles, the text form of their keys, and `members.yaml`."""

import enum
import hashlib
import os
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import yaml

from hf_muloco.disk import decode_file
from hf_muloco.units import nearest, printable

MAX_NAME, MAX_MEMBERS, MAX_FILE_BYTES = 100, 4096, 2**21
PUBLIC_PREFIX, PRIVATE_PREFIX = "muloco-public-", "muloco-private-"
#: A key is an Ed25519 key for signatures, followed by an X25519 key for receiving the run's secrets.
HALF_BYTES, CHECK_BYTES = 32, 4
VARIABLES = {"members": "MULOCO_MEMBERS", "member_key": "MULOCO_MEMBER_KEY"}
EXAMPLE = "clinic: {key: clinic.pub, roles: [worker, operator]}"


class Role(enum.StrEnum):
    """Every member can read. A worker can also train, and an operator can also give orders."""

    READER = "reader"
    WORKER = "worker"
    OPERATOR = "operator"


@dataclass(frozen=True)
class Member:
    #: The line of its `.pub` file.
    key: str
    roles: list[Role]

    @property
    def signing_key(self) -> bytes:
        return decode_key(self.key, PUBLIC_PREFIX, "A member's key")[:HALF_BYTES]

    @property
    def receiving_key(self) -> bytes:
        return decode_key(self.key, PUBLIC_PREFIX, "A member's key")[HALF_BYTES:]


Members = dict[str, Member]


class KeyFiles(NamedTuple):
    """The paths with which a member opens a sealed store."""

    members: str
    member_key: str


def key_files(
    members: str | os.PathLike[str] | None = None, member_key: str | os.PathLike[str] | None = None
) -> KeyFiles | None:
    """As given, or else from the environment. None if there is neither, which means a run without seals."""
    paths = {}
    for (name, variable), given in zip(VARIABLES.items(), (members, member_key), strict=True):
        path = os.environ.get(variable) if given is None else given
        # An unset variable in a script gives an empty text, which must not turn the seals off.
        if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path).strip()):
            raise ValueError(f"{variable if given is None else name} must be the path of a file.")
        if path is not None and PRIVATE_PREFIX in os.fspath(path):
            raise ValueError(f"{name} takes a file's path, since it is saved and shown. Do not give the key itself.")
        paths[name] = path and os.fspath(path)
    if missing := [name for name, path in paths.items() if not path]:
        if len(missing) == 1:
            raise ValueError(f"A sealed run needs {missing[0]} too. Give it, or set {VARIABLES[missing[0]]}.")
        return None
    return KeyFiles(*map(str, paths.values()))


def encode_key(key: bytes, prefix: str) -> str:
    return prefix + (key + hashlib.sha256(key).digest()[:CHECK_BYTES]).hex()


def decode_key(text: str, prefix: str, source: str) -> bytes:
    """No error quotes the `text`, which may be a private key."""
    line = "".join(text.split())
    if prefix == PUBLIC_PREFIX and PRIVATE_PREFIX in line:
        raise ValueError(f"{source} is a private key, which only its owner may see. Give the .pub file beside it.")
    if prefix == PRIVATE_PREFIX and line.startswith(PUBLIC_PREFIX):
        raise ValueError(f"{source} is a public key. Give the .key file that `hf-muloco keygen` wrote beside it.")
    if not line.startswith(prefix):
        raise ValueError(f"{source} is not a key that `hf-muloco keygen` has made.")
    try:
        key = bytes.fromhex(line.removeprefix(prefix))[: 2 * HALF_BYTES]
    except ValueError:
        key = b""
    if len(key) != 2 * HALF_BYTES or encode_key(key, prefix) != line:
        raise ValueError(f"{source} is cut short or mistyped. Copy the key's whole line again.")
    return key


def fingerprint(text: str) -> str:
    """Of a public key or of the log's digest, short enough to be compared over the telephone."""
    return hashlib.sha256(text.encode()).digest()[:16].hex(" ", 2)


def read_text(path: Path) -> str:
    try:
        with path.expanduser().open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MAX_FILE_BYTES:
        raise ValueError(f"{path} has more than {MAX_FILE_BYTES:,} bytes, so it is no key and no list of members.")
    return decode_file(content, str(path))


def make_member(name: str, key: str, roles: Sequence[str], folder: Path = Path()) -> Member:
    """`key` is a public key's line, or the path of its file from `folder`."""
    if not 0 < len(name) <= MAX_NAME or printable(name) != name:
        raise ValueError(f"A member's name must be 1 to {MAX_NAME} printable characters, with single spaces.")
    if unknown := [role for role in roles if role not in list(Role)]:
        meant = nearest(unknown[0], map(str, Role))
        raise ValueError(f"{name} has the unknown role {unknown[0]!r:.20}. Did you mean {meant!r}?")
    if not roles:
        raise ValueError(f"{name} needs a role: {', '.join(Role)}.")
    is_line = key.lstrip().startswith(PUBLIC_PREFIX) or PRIVATE_PREFIX in key
    text = key if is_line else read_text(folder / Path(key).expanduser())
    public = decode_key(text, PUBLIC_PREFIX, f"The key of {name}")
    return Member(encode_key(public, PUBLIC_PREFIX), [role for role in Role if role in roles])


def check_members(members: Mapping[str, Member]) -> None:
    """Raise unless they can be all the members of a run."""
    if len(members) > MAX_MEMBERS:
        raise ValueError(f"A run can have {MAX_MEMBERS:,} members at most.")
    owners: dict[str | bytes, str] = {}
    for name, member in members.items():
        plain_name = unicodedata.normalize("NFKC", name).casefold()
        for what, value in (("name", plain_name), ("key", member.signing_key), ("key", member.receiving_key)):
            if (other := owners.setdefault(value, name)) != name:
                raise ValueError(f"{other} and {name} have the same {what}. Each member needs its own.")
    if not having(members, Role.OPERATOR):
        raise ValueError("A sealed run needs an operator, or nobody could ever evict a member whose key is lost.")


def having(members: Mapping[str, Member], role: Role) -> list[str]:
    return [name for name, member in members.items() if role in member.roles]


def read_members(path: str) -> Members:
    text = read_text(file := Path(path))
    if PRIVATE_PREFIX in text:
        raise ValueError(f"{path} holds a private key, which only its owner may see. List the .pub keys in it.")
    try:
        # Nodes keep a name such as `no` or `007` as text, and show a name that is given twice.
        listed = _mapping(yaml.compose(text, yaml.BaseLoader), "It")
        members = {name: _member(name, node, file.expanduser().parent) for name, node in listed.items()}
        check_members(members)
    except (yaml.YAMLError, RecursionError) as error:
        line = f", line {mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
        raise ValueError(f"{path}{line} is not valid YAML. Each line is like `{EXAMPLE}`.") from None
    except ValueError as error:
        raise ValueError(f"In {path}: {error}") from None
    if not having(members, Role.WORKER):
        raise ValueError(f"In {path}: No member has the role worker, so nobody could train.")
    return members


def _mapping(node: yaml.Node | None, subject: str) -> dict[str, yaml.Node]:
    if not isinstance(node, yaml.MappingNode) or not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
        raise ValueError(f"{subject} must be like `{EXAMPLE}`.")
    found = {}
    for key, value in node.value:
        if key.value in found:
            raise ValueError(f"{key.value!r:.100} is given twice.")
        found[key.value] = value
    return found


def _member(name: str, node: yaml.Node, folder: Path) -> Member:
    fields = _mapping(node, f"The entry {name!r:.100}")
    if fields.keys() == {"key", "roles"}:
        key, roles = fields["key"], fields["roles"]
        roles_given = roles.value if isinstance(roles, yaml.SequenceNode) else [roles]
        if all(isinstance(value, yaml.ScalarNode) and value.value for value in (key, *roles_given)):
            return make_member(name, key.value, [role.value for role in roles_given], folder)
    raise ValueError(f"The entry {name!r:.100} must have a key and roles and nothing else, as in `{EXAMPLE}`.")
