"""Check an open run's whole log, and list who did what, when and why. Of a sealed run, check every object too."""

import json
from collections.abc import Sequence
from typing import Any

from hf_muloco.cli.parsing import Parser, show
from hf_muloco.open_run.admin import OpenRun
from hf_muloco.units import table


def describe(found: dict[str, Any]) -> str:
    members = found["first_members"] | found["members"]
    rows = [
        (
            name,
            ", ".join(found["members"][name]["roles"]) if name in found["members"] else "evicted" if members else None,
            members[name]["fingerprint"] if name in members else None,
            found["deltas"].get(name, 0),
        )
        for name in members | found["deltas"]
    ]
    lines = [table(("Member", "Roles", "Fingerprint", "Deltas"), rows), ""]
    columns = ("entry", "step", "time", "author", "kind", "reason", "text")
    events = [[event[column] if event[column] != "" else None for column in columns] for event in found["events"]]
    lines += [table(("Entry", "Step", "When", "Who", "What", "Why", ""), events) if events else "No orders.", ""]
    if not found["sealed"]:
        lines.append(f"The log's {found['entries']:,} entries are whole. The run is not sealed, so no name is proven.")
    else:
        lines.append(f"The log's {found['entries']:,} entries and {found['objects']:,} other objects hold.")
        lines.append(f"Every member must see this digest after entry {found['entries']:,}: {found['log_digest']}")
    return "\n".join(lines)


def main(argv: Sequence[str]) -> None:
    parser = Parser("audit", __doc__)
    parser.add_argument("store", help="the run's run_store")
    parser.add_argument("--json", action="store_true")
    parser.add_member_flags()
    options = parser.parse_args(argv)
    found = OpenRun(options.store, members=options.members, member_key=options.member_key).audit()
    show(json.dumps(found, indent=2) if options.json else describe(found))
