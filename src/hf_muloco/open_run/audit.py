"""Check all that a run's store holds, and list who did what."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from hf_muloco.errors import DamagedError, RoleError, SealError
from hf_muloco.members import Members, fingerprint
from hf_muloco.open_run import log, snapshots
from hf_muloco.open_run.definition import require_run
from hf_muloco.open_run.status import snapshot_wire_of
from hf_muloco.protocol import records
from hf_muloco.protocol.records import LogEntry
from hf_muloco.store.client import Store

if TYPE_CHECKING:
    from hf_muloco.sealing.store import SealedStore


def audit(store: Store) -> dict[str, Any]:
    """Raises, and names the first object that does not hold."""
    sealed = cast("SealedStore", store) if store.members else None
    try:
        run, end = require_run(store), log.log_end(store)
        if sealed:
            store.threads.map(sealed.log.require_unchanged, range(sealed.chain.head.number + 1))
        entries = store.threads.map(lambda number: log.read_entry(store, number), range(1, end + 1))
        checked = _check_objects(sealed, entries) if sealed else 0
        _check_kept(store, run)
    except DamagedError as error:
        raise SealError(f"The run in {store.address} does not hold: {error}.") from None
    deltas = Counter(delta.name for entry in entries for delta in entry.deltas)
    return {
        "sealed": sealed is not None,
        "entries": end,
        "objects": checked,
        "log_digest": sealed and fingerprint(sealed.chain.digests[end]),
        "first_members": _members(sealed.chain.first_members) if sealed else {},
        "members": _members(store.members),
        "deltas": dict(sorted(deltas.items())),
        "events": [event for entry in entries if (event := _event(entry, entries, sealed))],
    }


def _members(members: Members) -> dict[str, Any]:
    return {
        name: {"roles": list(map(str, member.roles)), "fingerprint": fingerprint(member.key)}
        for name, member in members.items()
    }


def _event(entry: LogEntry, entries: Sequence[LogEntry], sealed: "SealedStore | None") -> dict[str, Any] | None:
    """An order, or one of the two things that a worker can do to the whole run."""
    place = {"entry": entry.round, "step": entry.step}
    if order := entry.order:
        said = {"author": order.author, "time": order.time, "reason": order.reason}
        return place | {"kind": order.kind, **said, "text": " ".join(order.lines)}
    before = entries[entry.round - 2] if entry.round > 1 else LogEntry()
    by_worker = place | {"author": sealed.chain.authors[entry.round] if sealed else "", "time": ""}
    if entry.ends_run:
        return by_worker | {"kind": "stop", "reason": "", "text": "The run stops early."}
    if (pause := entry.standing.pause) and pause != before.standing.pause:
        return by_worker | {"kind": "pause", "reason": pause.reason, "text": "The run pauses itself."}
    return None


def _check_objects(store: "SealedStore", entries: Sequence[LogEntry]) -> int:
    """Returns how many there are beside the log."""
    listed = (entry for folder in records.FOLDERS if folder != "log" for entry in store.plain.list(folder))
    sizes = dict.fromkeys(records.TOP_KEYS, records.FILES_BYTES) | {key: size for key, size, _ in listed}
    rounds = {entry.round for entry in entries if entry.is_outer_step}
    stored_weights = set(log.numbered(store, "snapshots"))

    def is_needed(key: str) -> bool:
        folder, number = key.partition("/")[0], records.round_of(key)
        if folder in ("means", "deltas"):
            return number in rounds
        return number in stored_weights if folder == "weights" else folder not in ("seats", "inbox")

    checked = 0
    # One at a time, since a part may be large.
    for key in sorted(key for key in sizes if not key.endswith(".partial")):
        try:
            checked += store.get(key, sizes[key]) is not None
        except RoleError:
            # A worker that is evicted in the middle of an upload leaves objects behind that count for nothing.
            if is_needed(key):
                raise
    return checked


def _check_kept(store: Store, run: records.Definition) -> None:
    """The snapshots that the log says are kept must be there."""
    wire = snapshot_wire_of(run)
    whole = {snapshot.point for snapshot in snapshots.find_whole(store, wire)}
    # The log is read after them, so that it knows of whatever was pruned meanwhile.
    for point in sorted(set(log.newest_entry(store).kept.snapshots) - whole):
        snapshot = log.read(store, key := records.snapshot_key(point.round), records.Snapshot)
        listed = {name: size for name, size, _ in store.list("weights")}
        missing = snapshots.missing_files(snapshot, wire, listed) if snapshot else [key]
        if missing and point in log.newest_entry(store).kept.snapshots:
            raise DamagedError(f"{missing[0]} is missing or cut short")
