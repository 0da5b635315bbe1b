"""The log of a sealed run as a chain of links, which say who its members are. Nothing here reaches a store.

Link 0 begins the run with its first members, and link N holds entry N of the log. Each has the digest of the one
before. A link that changes the members begins a new secret, which is wrapped for each of them, and holds the old one.
"""

import hashlib
import json
import secrets
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from hf_muloco.errors import DamagedError, RoleError
from hf_muloco.members import Members, Role, check_members, fingerprint
from hf_muloco.protocol import roles
from hf_muloco.protocol.records import RUN_KEY, as_json, log_key, typed
from hf_muloco.sealing import envelope
from hf_muloco.sealing.envelope import SECRET_BYTES, Stamp, UnknownSecretError
from hf_muloco.sealing.keys import PrivateKey

MALFORMED = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)


@dataclass(frozen=True)
class Link:
    """The first line of a link's content. The entry of the log follows it."""

    previous: str = ""
    #: By key, the digests of objects that may not change from here on, whoever has written them.
    fixed: dict[str, str] = field(default_factory=dict)
    #: If the link begins a new secret, the one before it.
    old_secret: str = ""
    #: Only in link 0: the first members, and whether the run is a fork.
    members: Members = field(default_factory=dict)
    is_fork: bool = False


@dataclass(frozen=True)
class Head:
    """What holds after a link. A new one takes its place, so that every thread sees one state whole."""

    number: int = -1
    digest: str = ""
    secret: bytes = field(default=b"", repr=False)
    members: Members = field(default_factory=dict)
    #: The name of every signing key that has been a member's.
    names: dict[bytes, str] = field(default_factory=dict)
    fixed: dict[str, str] = field(default_factory=dict)
    entry: dict[str, Any] = field(default_factory=dict)
    signer: str = ""

    def author(self, key: str, stamp: Stamp) -> str:
        """Raises unless the object is signed by a member."""
        if (name := self.names.get(stamp.signing_key)) is None:
            raise RoleError(f"{key} is signed with a key that is no member's")
        if name not in self.members or self.members[name].signing_key != stamp.signing_key:
            raise RoleError(f"{key} is by {name}, whose key is evicted")
        return name


def link_key(number: int) -> str:
    return log_key(number) if number else RUN_KEY


def digest_of(sealed: bytes) -> str:
    return hashlib.sha256(sealed).hexdigest()


class Chain:
    """As far as one member has followed it, from the `first_members` of its own file."""

    def __init__(self, own_key: PrivateKey, first_members: Members) -> None:
        self.own_key = own_key
        self.first_members = first_members
        self.head = Head()
        #: Of each link so far. The first is the id that binds every other object to this run.
        self.digests: list[str] = []
        self.authors: list[str] = []
        #: By id. An id is a digest of its secret, so a forged link cannot put a wrong one here.
        self.secrets: dict[bytes, bytes] = {}
        self.first_secret = b""
        self._is_fork = False

    @property
    def run_id(self) -> bytes:
        return bytes.fromhex(self.digests[0]) if self.digests else b""

    def learn_secrets(self, links: Mapping[int, bytes], run_id: bytes) -> None:
        """From the newest link back, so that a member who was admitted late gets the secrets before its time too."""
        for number, sealed in sorted(links.items(), reverse=True):
            try:
                if not envelope.read_header(sealed, link_key(number)).wrapped:
                    continue
                self._learn(envelope.received_secret(sealed, link_key(number), self.own_key))
                content, _ = envelope.unseal(sealed, run_id if number else b"", link_key(number), self.secrets)
                self._learn(bytes.fromhex(_split(content)[0].old_secret))
            except MALFORMED:
                # `follow` says what is wrong with the link when its turn comes.
                continue

    def make_first(self, is_fork: bool) -> bytes:
        secret = secrets.token_bytes(SECRET_BYTES)
        content = _join(Link(members=self.first_members, is_fork=is_fork), b"{}")
        return envelope.seal(content, b"", RUN_KEY, secret, self.own_key, self.first_members.values())

    def make(self, head: Head, entry: bytes, fixed: dict[str, str]) -> bytes:
        """The link after `head`. It raises if the other members would refuse it."""
        members = new_members(json.loads(entry))
        secret = secrets.token_bytes(SECRET_BYTES) if members else head.secret
        content = _join(Link(head.digest, fixed, head.secret.hex() if members else ""), entry)
        sealed = envelope.seal(content, self.run_id, log_key(head.number + 1), secret, self.own_key, members.values())
        self._learn(secret)
        self._after(head, sealed)
        return sealed

    def follow(self, sealed: bytes) -> None:
        """Take the next link. Raises `DamagedError` if it does not hold."""
        head = self._after(self.head, sealed)
        self.first_secret = self.first_secret or head.secret
        self.digests.append(head.digest)
        self.authors.append(head.signer)
        self.head = head

    def entry_in(self, number: int, sealed: bytes) -> bytes:
        """Of a link that has been followed."""
        return _split(envelope.unseal(sealed, self.run_id, log_key(number), self.secrets)[0])[1]

    def _learn(self, secret: bytes | None) -> None:
        if secret:
            self.secrets[envelope.id_of(secret)] = secret

    def _after(self, head: Head, sealed: bytes) -> Head:
        key = link_key(head.number + 1)
        try:
            content, stamp = envelope.unseal(sealed, self.run_id, key, self.secrets)
            link, text = _split(content)
            entry = json.loads(text)
            if link.previous != head.digest:
                raise DamagedError(f"{key} does not follow the entry that this member has before it")
            members = self._check_next(head, link, entry, stamp) if head.digest else self._check_first(link, stamp)
        except UnknownSecretError:
            if envelope.read_header(sealed, key).wrapped:
                raise NotAMemberError(key) from None
            raise
        except DamagedError:
            raise
        except MALFORMED:
            raise DamagedError(f"{key} is not a well-formed link of the log") from None
        names = head.names | {member.signing_key: name for name, member in members.items()} if members else head.names
        secret, fixed = self.secrets[stamp.secret_id], link.fixed | head.fixed if link.fixed else head.fixed
        signer = (head.names or names)[stamp.signing_key]
        return Head(head.number + 1, digest_of(sealed), secret, members or head.members, names, fixed, entry, signer)

    def _check_first(self, link: Link, stamp: Stamp) -> Members:
        if link.members != self.first_members:
            raise OtherMembersError(_difference(link.members, self.first_members))
        writers = (member for member in self.first_members.values() if member.roles != [Role.READER])
        if stamp.signing_key not in (member.signing_key for member in writers):
            raise RoleError(f"{RUN_KEY} is not signed by a worker or an operator")
        self._is_fork = link.is_fork
        return link.members

    def _check_next(self, head: Head, link: Link, entry: dict[str, Any], stamp: Stamp) -> Members:
        """Returns the new members, if it changes them."""
        key = log_key(head.number + 1)
        author, members = head.author(key, stamp), new_members(entry)
        is_start_of_fork = self._is_fork and not head.number and not members
        order = entry.get("order") or {}
        if is_start_of_fork and (order.get("kind"), order.get("author")) == ("fork", author):
            # It follows from what the fork has stored, and the first worker to come writes it.
            roles.check_writer(RUN_KEY, author, head.members)
        else:
            roles.check_entry(key, entry, author, head.members, head.entry)
        if head.number and link.fixed and not members:
            raise RoleError(f"{key} vouches for other objects, which only a change of members may")
        if members:
            check_members(members)
        is_old_secret = stamp.secret_id == envelope.id_of(head.secret)
        if is_old_secret == bool(members) or link.old_secret != (head.secret.hex() if members else ""):
            raise DamagedError(f"{key} is not sealed with the secret that is due")
        return members


class NotAMemberError(DamagedError):
    """The link with this key hands a new secret to members, and not to this one."""


class OtherMembersError(DamagedError):
    """The run began with other members than this member's file has. The message names one difference."""


def new_members(entry: Mapping[str, Any]) -> Members:
    """Those after an entry that admits or evicts. Empty for any other."""
    return typed((entry.get("order") or {}).get("members", {}), Members)


def _difference(stored: Members, own: Members) -> str:
    name = min(name for name in stored | own if stored.get(name) != own.get(name))
    return f"{name} {_describe(stored, name)} in the run, and {_describe(own, name)} in the file"


def _describe(members: Members, name: str) -> str:
    member = members.get(name)
    return f"has the key {fingerprint(member.key)} and the roles {_listed(member.roles)}" if member else "is no member"


def _listed(given: Iterable[Role]) -> str:
    return f"[{', '.join(given)}]"


def _join(link: Link, entry: bytes) -> bytes:
    fields = {name: value for name, value in as_json(link).items() if value}
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n" + entry


def _split(content: bytes) -> tuple[Link, bytes]:
    line, _, entry = content.partition(b"\n")
    return typed(json.loads(line), Link), entry
