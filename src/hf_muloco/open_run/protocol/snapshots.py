"""Snapshots in the store, and pruning what they make needless."""

import contextlib
import logging
import math
from collections.abc import Mapping, Sequence

from hf_muloco.compression import make_compressor
from hf_muloco.open_run.protocol import evaluations, keeping, records
from hf_muloco.open_run.protocol.records import LogEntry, Snapshot
from hf_muloco.open_run.protocol.wire import Wire
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError

logger = logging.getLogger(__name__)
KINDS = ("weights", "momentum")
# Snapshots add at most half a payload a round to the writer's uploads, unless that leaves more rounds to replay.
SHARE_OF_UPLOADS, MAX_ROUNDS = 0.5, 64
BUFFER_BYTES = 2**31


def snapshot_wire(shapes: Sequence[Sequence[int]]) -> Wire:
    return Wire(shapes, range(len(shapes)), make_compressor("none"))


def snapshot_interval(shapes: Sequence[Sequence[int]], wires: Sequence[Wire]) -> int:
    """In numbered rounds, of which every fragment has one."""
    size = len(KINDS) * 4 * sum(map(math.prod, shapes))
    return len(wires) * min(round(size / (SHARE_OF_UPLOADS * sum(wire.size for wire in wires))), MAX_ROUNDS)


def kinds_in(number: int) -> Sequence[str]:
    """At the start there is no momentum yet."""
    return KINDS if number else KINDS[:1]


def folder_of(snapshot: Snapshot) -> str:
    return f"weights/{snapshot.round:08d}/{snapshot.seat}-{snapshot.term}"


def file_key(snapshot: Snapshot, kind: str, part: int = 0) -> str:
    return f"{folder_of(snapshot)}/{kind}-{part}.safetensors"


def find(store: Store) -> list[Snapshot]:
    """Newest first; but one with other weights than the next round started from comes last."""
    found = []
    for number in records.numbered(store, "snapshots")[::-1]:
        try:
            snapshot = records.read(store, records.snapshot_key(number), Snapshot)
        except DamagedError as error:
            logger.warning("A snapshot is skipped: %s.", error)
            continue
        if snapshot and snapshot.round == number and snapshot.buffer_bytes <= BUFFER_BYTES:
            found.append(snapshot)
    return sorted(found, key=lambda snapshot: _is_disowned(store, snapshot))


def _is_disowned(store: Store, snapshot: Snapshot) -> bool:
    with contextlib.suppress(DamagedError):
        after = records.read(store, records.log_key(snapshot.round + 1), LogEntry)
        return bool(after and after.digest and (after.tied or after.digest != snapshot.digest))
    return False


def prune_round(store: Store, number: int, two_stage: bool) -> None:
    """After round `number` is decided. Its mean stands for its deltas, if it has one."""
    _prune(store, "inbox", number - 2)
    if two_stage:
        _prune(store, "deltas", number)


def missing_files(snapshot: Snapshot, wire: Wire, listed: Mapping[str, int]) -> list[str]:
    """Those of the snapshot's files that are absent or cut short in a listing, which has sizes by key."""
    parts = [(kind, part, size) for kind in kinds_in(snapshot.round) for part, size in enumerate(wire.sizes)]
    parts += [("buffers", 0, snapshot.buffer_bytes)] * bool(snapshot.buffer_bytes)
    sizes = {file_key(snapshot, kind, part): size for kind, part, size in parts}
    return [key for key, size in sizes.items() if listed.get(key, 0) <= size]


def find_whole(store: Store, wire: Wire) -> list[Snapshot]:
    """Those of which a listing shows every file, oldest first."""
    recorded = sorted(find(store), key=lambda snapshot: snapshot.round)
    listed = {key: size for key, size, _ in store.list("weights")}
    return [snapshot for snapshot in recorded if not missing_files(snapshot, wire, listed)]


def prune_snapshots(store: Store, wire: Wire, last: LogEntry) -> list[Snapshot]:
    """Keep what the entry `last` says, the newest whole snapshots with the rounds since, and the best weights.

    No later entry can need what it lets go of, so `last` may be out of date. The log itself stays: a late worker must
    find its round taken. Returns the snapshots that were whole.
    """
    kept, standing = last.kept, last.standing
    whole = {each.round: each for each in find_whole(store, wire)}
    if not (newest := [number for number in whole if not standing.abandons(number)][-keeping.NEWEST :]):
        return []
    small = {folder: [key for key, *_ in store.list(folder)] for folder in ("log", "snapshots", "evaluations")}
    best = evaluations.newest_ranking(store, standing, small["evaluations"]).best_round
    wanted = {*newest, *(each.round for each in kept.snapshots), best}

    def is_dropped(key: str) -> bool:
        return (number := records.round_of(key)) is not None and number < kept.unknown_from and number not in wanted

    def is_second_copy(key: str) -> bool:
        return (first := whole.get(records.round_of(key) or 0)) is not None and not key.startswith(
            f"{folder_of(first)}/"
        )

    store.delete(list(filter(is_dropped, small["snapshots"])))
    files = (key for key, *_ in store.list("weights") if records.round_of(key) is not None)
    store.delete([key for key in files if is_dropped(key) or is_second_copy(key)])
    replayed = min(newest[0], keeping.base_of(kept, standing, last.round))

    def is_needless(key: str) -> bool:
        if (number := records.round_of(key)) is None or any(p.base < number <= p.point.round for p in kept.pins):
            return False
        return number <= replayed or standing.abandons(number)

    for folder in ("means", "deltas"):
        store.delete([key for key, *_ in store.list(folder) if is_needless(key)])
    # What a killed worker was writing. In the folders above, it goes with its round.
    for keys in small.values():
        store.delete([key for key in keys if key.endswith(".partial") and _is_up_to(key, newest[0])])
    return list(whole.values())


def _is_up_to(key: str, last: int) -> bool:
    return (number := records.round_of(key)) is not None and number <= last


def _prune(store: Store, folder: str, last: int) -> None:
    store.delete([key for key, *_ in store.list(folder) if _is_up_to(key, last)])
