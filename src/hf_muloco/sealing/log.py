"""Follow a sealed run's chain in its store, and keep a copy of it, by which a log that has gone back is noticed."""

import base64
import json
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from hf_muloco.errors import DamagedError, SealError
from hf_muloco.members import MAX_MEMBERS, Members
from hf_muloco.protocol.records import FORK_KEY, FORMAT, RUN_KEY, VERSION, log_key, log_numbers
from hf_muloco.sealing.chain import MALFORMED, Chain, NotAMemberError, OtherMembersError, digest_of, link_key
from hf_muloco.sealing.envelope import WRAPPED_BYTES
from hf_muloco.sealing.keys import PrivateKey
from hf_muloco.store.bucket import Bucket, Entry
from hf_muloco.store.client import JSON_BYTES
from hf_muloco.store.threads import Threads

#: An entry, the objects that it vouches for, and a secret for every member.
LINK_BYTES = 2 * JSON_BYTES + MAX_MEMBERS * WRAPPED_BYTES


class Identity(NamedTuple):
    """What a member brings to a store."""

    key: PrivateKey
    first_members: Members
    #: Its own copy of the links that it has seen, and where people find that.
    copy: Bucket
    copy_address: str


class PlainStore(NamedTuple):
    """The requests of a `Store`, with the bytes as the bucket has them."""

    address: str
    threads: Threads
    get: Callable[[str, int], bytes | None]
    put: Callable[[str, bytes, bool], bool]
    list: Callable[[str], Sequence[Entry]]


class SealedLog:
    """Any thread may call any method."""

    def __init__(self, plain: PlainStore, identity: Identity) -> None:
        self.plain = plain
        self.identity = identity
        self.chain = Chain(identity.key, identity.first_members)
        # It is never held during a request.
        self._following = threading.Lock()

    def open(self) -> None:
        """Follow this member's copy and then the store, which must still have all of it."""
        copy = self.identity.copy
        numbers = [0, *log_numbers(key for key, *_ in copy.list("log"))]
        kept = {number: stored for number in numbers if (stored := copy.get(link_key(number), LINK_BYTES))}
        try:
            self._follow(kept)
        except (NotAMemberError, OtherMembersError):
            # The store shows whether the file of members is wrong, or the copy is of another run.
            pass
        except DamagedError as error:
            where = self.identity.copy_address
            raise SealError(f"This member's copy of the log is damaged: {error}. Delete {where}.") from None
        for number in {0, self.chain.head.number} if self.chain.digests else ():
            self.require_unchanged(number)
        self.follow_listing()
        if max(kept, default=-1) > self.chain.head.number:
            raise self._gone_back(self.chain.head.number + 1, is_missing=True)
        # A fork that is not sealed has no `run.json` until its first worker comes.
        if not self.chain.digests and self.plain.get(FORK_KEY, JSON_BYTES) is not None and not self.has(0):
            raise self._not_sealed()

    def follow_listing(self) -> Sequence[Entry]:
        """List the log, and follow it to its end."""
        seen = self.chain.head.number
        entries = self.plain.list("log")
        listed = set(log_numbers(key for key, *_ in entries))
        for number in sorted(set(range(1, seen + 1)) - listed):
            self.require_unchanged(number)
        self._follow_store([number for number in sorted({0, *listed}) if number > seen])
        # A listing may miss an entry that is written while it is made.
        if max(listed, default=-1) > self.chain.head.number and max(listed) > self.follow():
            missing, later = link_key(self.chain.head.number + 1), log_key(max(listed))
            raise self._broken(f"{missing} is missing, although {later} is there")
        return entries

    def follow(self) -> int:
        """Take the links that have come. Returns the number of the last, or -1 if no run has begun."""
        while self._follow_store([self.chain.head.number + 1]):
            pass
        return self.chain.head.number

    def has(self, number: int) -> bool:
        return number <= self.chain.head.number or number <= self.follow()

    def entry(self, number: int) -> bytes:
        """Of a link that has been followed."""
        stored = self.identity.copy.get(log_key(number), LINK_BYTES)
        is_whole = stored is not None and digest_of(stored) == self.chain.digests[number]
        return self.chain.entry_in(number, stored if stored and is_whole else self.require_unchanged(number))

    def begin(self, is_fork: bool) -> None:
        """Write link 0, unless another member is first. It is JSON, so that every release says why it stops there."""
        sealed = base64.b64encode(self.chain.make_first(is_fork)).decode()
        while not self.has(0):
            self.plain.put(
                RUN_KEY, json.dumps({"format": FORMAT, "version": VERSION, "sealed": sealed}).encode(), False
            )

    def append(self, number: int, entry: bytes, fixed: dict[str, str]) -> bool:
        """Create-if-absent."""
        head = self.chain.head
        if number <= head.number:
            return False
        if number > head.number + 1:
            raise self._broken(f"{log_key(head.number + 1)} is missing")
        sealed = self.chain.make(head, entry, fixed)
        self.require_unchanged(head.number)
        if is_written := self.plain.put(log_key(number), sealed, False):
            self._follow({number: sealed})
        return is_written

    def require_unchanged(self, number: int) -> bytes:
        """The store's bytes of a link that has been followed."""
        # A second read tells damage on the way from damage in the store.
        for _ in range(2):
            stored = self._fetch(number)
            if stored is not None and digest_of(_sealed_in(number, stored)) == self.chain.digests[number]:
                return stored
        raise self._gone_back(number, is_missing=stored is None)

    def _gone_back(self, number: int, is_missing: bool) -> SealError:
        return SealError(
            f"This member has seen more of the log than {self.plain.address} shows: {link_key(number)} is "
            f"{'missing' if is_missing else 'not the one that it has seen'}. Tell the other members. To repair "
            f"the store, copy into it the files in {self.identity.copy_address}. If the run was deleted on purpose, "
            "delete that folder."
        )

    def _fetch(self, number: int) -> bytes | None:
        try:
            return self.plain.get(link_key(number), LINK_BYTES)
        except DamagedError as error:
            raise self._broken(str(error)) from None

    def _follow_store(self, numbers: Sequence[int]) -> bool:
        """Returns whether the store had any of these links."""
        for may_repeat in (True, False):
            found = self.plain.threads.map(self._fetch, numbers) if numbers[1:] else list(map(self._fetch, numbers))
            links = {number: stored for number, stored in zip(numbers, found, strict=True) if stored is not None}
            if 0 in links and not _sealed_in(0, links[0]):
                raise self._not_sealed()
            try:
                self._follow(links)
            except DamagedError as error:
                if not may_repeat:
                    raise self._refusal(error) from None
                # A member that was admitted after a link gets that link's secret from a later one.
                later = log_numbers(key for key, *_ in self.plain.list("log"))
                numbers = [number for number in (0, *later) if number > self.chain.head.number]
            else:
                break
        return bool(links)

    def _follow(self, stored: Mapping[int, bytes]) -> None:
        """As many of these as follow on from the head."""
        links = {number: _sealed_in(number, content) for number, content in stored.items()}
        with self._following:
            chain = self.chain
            chain.learn_secrets(links, chain.run_id or bytes.fromhex(digest_of(links.get(0, b""))))
            known = chain.head.number
            try:
                while chain.head.number + 1 in links:
                    chain.follow(links[chain.head.number + 1])
            finally:
                # The newest first, so that a copy which is cut short still has the link that gives its secrets.
                for number in range(chain.head.number, known, -1):
                    self._keep(number, stored[number])

    def _keep(self, number: int, stored: bytes) -> None:
        copy = self.identity.copy
        try:
            if (kept := copy.get(link_key(number), LINK_BYTES)) is None:
                copy.put(link_key(number), stored, overwrite=False)
            elif _sealed_in(number, kept) != _sealed_in(number, stored):
                raise self._gone_back(number, is_missing=False)
        except OSError as error:
            raise SealError(
                f"Cannot keep a copy of the log in {self.identity.copy_address}: {error}. Make room there, or set "
                "XDG_STATE_HOME to a folder that lasts."
            ) from None

    def _refusal(self, error: DamagedError) -> SealError:
        address = self.plain.address
        if isinstance(error, OtherMembersError):
            return SealError(
                f"The run in {address} began with other members than those in this member's file: {error}. Use the "
                "file that the run began with, also after an `admit` or an `evict`."
            )
        if isinstance(error, NotAMemberError) and self.chain.head.number < 0:
            return SealError(f"This key is not a member's of the run in {address}. An operator can `admit` it.")
        if isinstance(error, NotAMemberError):
            return SealError(
                f"This member is evicted from the run in {address}: {error} hands a new secret to the others. An "
                "operator's `audit` shows who ordered that, and why."
            )
        return self._broken(str(error))

    def _broken(self, problem: str) -> SealError:
        return SealError(
            f"The log in {self.plain.address} does not hold: {problem}. Tell the other members. Restore that object "
            "from a member's copy of the log or, if no member has it, delete it."
        )

    def _not_sealed(self) -> SealError:
        return SealError(
            f"The run in {self.plain.address} is not sealed, and a member with keys uses no other. Choose an empty "
            "store. To use this one, leave out members and member_key, and unset MULOCO_MEMBERS and MULOCO_MEMBER_KEY."
        )


def _sealed_in(number: int, stored: bytes) -> bytes:
    """Link 0 is inside `run.json`. Empty if that has none."""
    try:
        return stored if number else base64.b64decode(json.loads(stored)["sealed"], validate=True)
    except MALFORMED:
        return b""
