"""What each role may write to a sealed store. The functions raise `RoleError`, with the key and the reason."""

import re
from collections.abc import Mapping
from typing import Any

from hf_muloco.errors import RoleError
from hf_muloco.members import Members, Role, having
from hf_muloco.protocol.records import OrdersInForce, typed

#: An operator writes these when it forks a run, gives an order, or frees a seat. The others need a worker.
OF_OPERATORS_TOO = re.compile(r"(run|fork)\.json|(model|weights|snapshots|pages)/.*|seats/.*-(claim|left)\.json")
#: The `name` in these records says whose they are.
NAMED_RECORD = re.compile(r"(inbox/\d+/\d+-.*|seats/.*-claim|evaluations/[\d/-]+|(sizes|snapshots|privacy)/.*)\.json")
#: These belong to whoever has claimed the seat and the term in their key.
OF_A_SEAT = re.compile(r"(?:seats/|(?:inbox|evaluations)/\d+/|deltas/\d+/\d+/\d+-|means/\d+/buffers/)(\d+)-(\d+)[-.].*")


def check_writer(key: str, author: str, members: Members) -> None:
    roles = members[author].roles
    if Role.WORKER not in roles and not (Role.OPERATOR in roles and OF_OPERATORS_TOO.fullmatch(key)):
        raise RoleError(f"{key} is by {author}, who is no worker")


def check_owner(key: str, owner: object, author: str, members: Members) -> None:
    """`owner` is the name that the object goes under. The snapshot that a fork begins with has none."""
    frees_seat = key.startswith("seats/") and OF_OPERATORS_TOO.fullmatch(key) and Role.OPERATOR in members[author].roles
    if owner != author and not frees_seat and not (owner == "" and key.startswith("snapshots/")):
        whose = "a seat that has no claim" if owner is None else f"the name {owner!r:.100}"
        raise RoleError(f"{key} is by {author}, under {whose}")


def check_entry(key: str, entry: Mapping[str, Any], author: str, members: Members, before: Mapping[str, Any]) -> None:
    """For an entry of the log, as JSON has it. `members` and the entry `before` are those that precede it."""
    if (order := entry.get("order")) is None:
        check_round(key, entry, author, members, before)
    elif order.get("author") != author:
        raise RoleError(f"{key} is an order by {author}, under the name {order.get('author')!r:.100}")
    elif Role.OPERATOR not in members[author].roles:
        raise RoleError(f"{key} is an order by {author}, who is no operator")


def check_round(key: str, entry: Mapping[str, Any], author: str, members: Members, before: Mapping[str, Any]) -> None:
    """For a round, or a proposal of one. It hands on the orders in force, so a worker could slip one in."""
    check_writer(key, author, members)
    if entry.get("order") is not None or _orders_in_force(entry, before) != _orders_in_force(before, before):
        raise RoleError(f"{key} is a round in which {author} has changed the orders in force")
    workers = having(members, Role.WORKER)
    if strangers := [delta["name"] for delta in entry["deltas"] if delta["name"] not in workers]:
        raise RoleError(f"{key} is a round in which {author} counts {strangers[0]!r:.100}, who is no worker")


def _orders_in_force(entry: Mapping[str, Any], before: Mapping[str, Any]) -> tuple[object, OrdersInForce]:
    """Without a pause that has a reason, since a run whose loss blows up pauses itself."""
    stored = dict(entry.get("standing", {}))
    if (stored.get("pause") or {}).get("reason"):
        stored["pause"] = before.get("standing", {}).get("pause")
    # A long list of orders is stored in pages, whose keys follow from their content.
    return stored.pop("orders", []), typed(stored, OrdersInForce)
