"""A `Store` that seals what it writes, and gives only what a member has written within its role.

An object counts if its author's role allows it now, or if the log has fixed its digest. An eviction fixes the digests
of what the evicted member has written so far, so that its work stands and it can add nothing.
"""

import contextlib
import hmac
import json
from collections.abc import Collection, Sequence
from typing import Any

from hf_muloco.errors import DamagedError, RoleError, SealError
from hf_muloco.members import Members
from hf_muloco.protocol import roles
from hf_muloco.protocol.records import FILES_BYTES, FOLDERS, LOG_KEY, PROPOSAL_KEY, RUN_KEY, TOP_KEYS, round_of
from hf_muloco.protocol.round import HEADER_KEY
from hf_muloco.sealing import envelope
from hf_muloco.sealing.chain import MALFORMED, Head, new_members
from hf_muloco.sealing.envelope import ADDED_BYTES, STAMPED_BYTES, Stamp
from hf_muloco.sealing.log import Identity, PlainStore, SealedLog
from hf_muloco.store.bucket import Bucket, Entry
from hf_muloco.store.client import JSON_BYTES, PROBES, Store
from hf_muloco.store.threads import Threads

#: `run.json` is the first link of the chain, so what it holds in other stores has this key.
DEFINITION_KEY = "definition.json"
#: The content of an object that says something only by being there.
MARK = b"{}"


class SealedStore(Store):
    def __init__(self, bucket: Bucket, address: str, identity: Identity, threads: Threads | None = None) -> None:
        """Follows the log to its end, and writes nothing to the store."""
        super().__init__(bucket, address, threads)
        self.plain = PlainStore(address, self.threads, super().get, super().put, super().list)
        self.log = SealedLog(self.plain, identity)
        self.chain = self.log.chain
        self._own_key = identity.key
        #: The name in each seat's claim, by seat and term.
        self._claimants: dict[tuple[str, str], object] = {}
        self._checked: set[str] = set()
        self._stamps: dict[Entry, Stamp | None] = {}
        self.log.open()
        if not self.member_name:
            raise SealError("This key is not in the file of members. Add its .pub file there, or have it admitted.")

    @property
    def members(self) -> Members:
        return self.chain.head.members or self.chain.first_members

    @property
    def member_name(self) -> str:
        return next((name for name, member in self.members.items() if member.key == self._own_key.public), "")

    @property
    def evicted_keys(self) -> list[str]:
        head = self.chain.head
        return sorted(key.hex() for key in head.names.keys() - {member.signing_key for member in head.members.values()})

    def digest_for_key(self, content: bytes) -> str:
        # Anyone could try guesses against a plain digest.
        return hmac.digest(hmac.digest(self.chain.first_secret, b"hf-muloco keys", "sha256"), content, "sha256").hex()

    def get(self, key: str, limit: int) -> bytes | None:
        if key.startswith(PROBES):
            return super().get(key, limit)
        if found := LOG_KEY.fullmatch(key):
            return self.log.entry(int(found[1])) if self.log.has(int(found[1])) else None
        if not self.log.has(0) or (sealed := super().get(_stored(key), limit + ADDED_BYTES)) is None:
            if key in TOP_KEYS and key in self.chain.head.fixed:
                raise SealError(
                    f"The run in {self.address} has lost {_stored(key)}, which its log rests on. Restore it."
                )
            return None
        self._follow_if_needed(key, sealed)
        content, stamp = envelope.unseal(sealed, self.chain.run_id, key, self.chain.secrets)
        try:
            self._check(key, content, stamp)
        except RoleError:
            # The author may have been given its role since the last look at the log.
            self.log.follow()
            self._check(key, content, stamp)
        return content

    def put(self, key: str, content: bytes, overwrite: bool = True) -> bool:
        if key.startswith(PROBES):
            return super().put(key, content, overwrite)
        # What has any content is sealed with the newest secret, which an evicted member lacks.
        if content != MARK:
            self.log.follow()
        if not (found := LOG_KEY.fullmatch(key)):
            roles.check_writer(key, self.member_name, self.members)
        if not self.log.has(0):
            # Any other run begins with its definition.
            self.log.begin(is_fork=key != RUN_KEY)
        if found:
            return self.log.append(int(found[1]), content, self._to_fix(int(found[1]), content))
        sealed = envelope.seal(content, self.chain.run_id, key, self.chain.head.secret, self._own_key)
        if super().put(_stored(key), sealed, overwrite):
            return True
        # No decision rests on who is first to write these, so a false object that stands in their place can go.
        is_replaceable = bool(HEADER_KEY.fullmatch(key)) or key.startswith(("snapshots/", "evaluations/"))
        return is_replaceable and "ranking" not in key and not self._holds(key) and super().put(key, sealed, True)

    def exists(self, key: str) -> bool:
        found = LOG_KEY.fullmatch(key)
        return self.log.has(int(found[1])) if found else self.stamp(key) is not None

    def list(self, prefix: str) -> Sequence[Entry]:
        if prefix == "log":
            return self.log.follow_listing()
        # Workers act on these as soon as they are listed.
        listed = super().list(prefix)
        new = [key for key, *_ in listed if (_is_mark(key) or _is_handed_in(key)) and key not in self._checked]
        false = {key for key, holds in zip(new, self.threads.map(self._holds, new), strict=True) if not holds}
        self._checked.update(key for key in new if key not in false)
        return [Entry(key, max(0, size - ADDED_BYTES), modified) for key, size, modified in listed if key not in false]

    def stamp(self, key: str) -> Stamp | None:
        """Of an object that is there and whose author may write it, without downloading its content."""
        if not self.log.has(0):
            return None
        start = self._request("get", lambda: self.bucket.get_start(_stored(key), STAMPED_BYTES))
        with contextlib.suppress(DamagedError):
            if start is not None:
                self._follow_if_needed(key, start)
                self._author(key, stamp := envelope.read_stamp(start, self.chain.run_id, key, self.chain.secrets))
                return stamp
        return None

    def _follow_if_needed(self, key: str, sealed: bytes) -> None:
        """Who may write an object follows from the entries that were in the log before it."""
        precedes_its_entry = key.startswith(("inbox/", "deltas/", "means/"))
        is_ahead = (round_of(key) or 0) - precedes_its_entry > self.chain.head.number
        if is_ahead or envelope.read_header(sealed, key).secret_id not in self.chain.secrets:
            self.log.follow()

    def _holds(self, key: str) -> bool:
        with contextlib.suppress(DamagedError):
            return self.get(key, FILES_BYTES) is not None
        return False

    def _author(self, key: str, stamp: Stamp, head: Head | None = None) -> str | None:
        """None if the log has fixed the object, so that its author no longer matters."""
        head = head or self.chain.head
        if key not in head.fixed:
            roles.check_writer(key, author := head.author(key, stamp), head.members)
            return author
        if stamp.digest != head.fixed[key]:
            raise RoleError(f"{key} has been replaced since the log vouched for it")
        return None

    def _check(self, key: str, content: bytes, stamp: Stamp) -> None:
        head = self.chain.head
        if (author := self._author(key, stamp, head)) is None:
            return
        is_undecided = _is_undecided(key, head)
        try:
            if roles.NAMED_RECORD.fullmatch(key):
                roles.check_owner(key, json.loads(content)["name"], author, head.members)
            if is_undecided and PROPOSAL_KEY.fullmatch(key):
                self._check_proposal(key, json.loads(content), author, head)
        except (DamagedError, SealError):
            raise
        except MALFORMED:
            raise DamagedError(f"{key} is not a well-formed record") from None
        if (is_undecided or _is_mark(key)) and (seat := roles.OF_A_SEAT.fullmatch(key)):
            roles.check_owner(key, self._claimant(seat[1], seat[2]), author, head.members)

    def _check_proposal(self, key: str, proposal: dict[str, Any], author: str, head: Head) -> None:
        """Another worker will sign it into the log, and must not be made to sign what its role forbids."""
        if round_of(key) != head.number + 1:
            raise RoleError(f"{key} is by {author}, for a round that has not begun")
        roles.check_round(key, proposal, author, head.members, head.entry)
        for delta in proposal["deltas"]:
            if self._claimant(str(delta["seat"]), str(delta["term"])) != delta["name"]:
                raise RoleError(f"{key} is a round in which {author} counts a delta under another worker's name")

    def _claimant(self, seat: str, term: str) -> object:
        """None if the claim has been pruned, or does not hold."""
        if (seat, term) not in self._claimants:
            with contextlib.suppress(DamagedError):
                if claim := self.get(f"seats/{int(seat)}-{int(term)}-claim.json", JSON_BYTES):
                    self._claimants[seat, term] = json.loads(claim)["name"]
        return self._claimants.get((seat, term))

    def _to_fix(self, number: int, entry: bytes) -> dict[str, str]:
        """The first entry fixes the run's settings, which only orders may change. An eviction fixes more."""
        fixed = {key: stamp.digest for key in (TOP_KEYS if number == 1 else ()) if (stamp := self.stamp(key))}
        members = new_members(json.loads(entry)) or self.members
        staying = {member.key for member in members.values()}
        leaving = {member.signing_key for member in self.members.values() if member.key not in staying}
        if not leaving or number <= self.chain.head.number:
            return fixed
        # The first pass may take long. The second only has to look at what has come meanwhile.
        self._written_by(leaving)
        return fixed | self._written_by(leaving)

    def _written_by(self, signing_keys: Collection[bytes]) -> dict[str, str]:
        """The digests of the objects that count now, and are signed with one of these."""

        def look(entry: Entry) -> Stamp | None:
            stamp = self.stamp(entry.key)
            needs_content = stamp and stamp.signing_key in signing_keys and roles.NAMED_RECORD.fullmatch(entry.key)
            return None if needs_content and not self._holds(entry.key) else stamp

        # Nothing in the inbox outlasts the order, which takes the number of the round that is under way.
        listed = [entry for folder in FOLDERS if folder not in ("log", "inbox") for entry in self.plain.list(folder)]
        listed = [entry for entry in listed if not _is_undecided(entry.key, self.chain.head)]
        new = [entry for entry in listed if entry not in self._stamps]
        self._stamps |= zip(new, self.threads.map(look, new), strict=True)
        stamps = {entry.key: self._stamps[entry] for entry in listed} | {key: self.stamp(key) for key in TOP_KEYS}
        return {key: stamp.digest for key, stamp in stamps.items() if stamp and stamp.signing_key in signing_keys}


def _is_undecided(key: str, head: Head) -> bool:
    """Whether it belongs to a round that the log does not have yet."""
    return not key.startswith("sizes/") and (round_of(key) or 0) > head.number


def _is_handed_in(key: str) -> bool:
    return bool(HEADER_KEY.fullmatch(key) or PROPOSAL_KEY.fullmatch(key))


def _is_mark(key: str) -> bool:
    return key.startswith("seats/") and not key.endswith("-claim.json")


def _stored(key: str) -> str:
    return DEFINITION_KEY if key == RUN_KEY else key
