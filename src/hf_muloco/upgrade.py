"""Bring what earlier releases stored into today's form. Readers call this first, and then know only that form.

A record's fields that a release lacked take their defaults, and need nothing here.
"""

from collections.abc import Mapping
from typing import Any

#: What the runs did that were saved before these settings existed.
IMPLIED_SETTINGS: dict[str, Any] = {
    "error_feedback_stages": 1,
    "compression_rescale": False,
    "outer_schedule": None,
    "own_data": False,
    "snapshot_steps": 0,
    "kept_snapshots": 3,
    "guard_members": True,
    "pause_on_divergence": True,
}
# The first runs could have no code of the user's, and did not record their inner optimizer.
IMPLIED_EXTENSIONS = {"the outer optimizer": "built-in", "the compressor": "built-in"}
#: Up to store format 4, a fault's kind was the start of its reason.
FAULT_KINDS = {"it is not finite": "non_finite", "it is wildly large": "too_large", "it stays wrong": "stays_wrong"}


def settings(saved: Mapping[str, Any]) -> dict[str, Any]:
    return IMPLIED_SETTINGS | dict(saved)


def run_definition(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A store's `run.json`."""
    implied = {"extensions": IMPLIED_EXTENSIONS, "min_workers": 1, "few_parts": False, "digests": {}, "objective": {}}
    return {**implied, **saved, "settings": settings(saved["settings"])}


def log_entry(saved: Mapping[str, Any]) -> dict[str, Any]:
    # Store format 4 renamed a field of some entries, so that earlier releases would stop at them.
    entry = {"attempt" if name == "proposal" else name: value for name, value in saved.items()}
    for fault in entry.get("left_out", ()):
        kinds = (kind for start, kind in FAULT_KINDS.items() if fault["reason"].startswith(start))
        fault.setdefault("kind", next(kinds, "damaged"))
    return entry


def checkpoint(saved: Mapping[str, Any], step: int) -> dict[str, Any]:
    """The section `run` of the manifest of a checkpoint at `step`."""
    implied = {"extensions": IMPLIED_EXTENSIONS, "pretrained": False, "reading": {}, "frozen": [], "closed": False}
    run = {**implied, **saved, "settings": settings(saved["settings"])}
    return run if "weights_step" in run else run | {"weights_step": _last_outer_step(run["settings"], step)}


def _last_outer_step(saved: Mapping[str, Any], step: int) -> int:
    if saved["method"] not in ("muloco", "diloco"):
        return step
    spacing, delay = saved["sync_interval"] // saved["num_fragments"], saved["sync_delay"]
    exchanges = max(step - delay, 0) // spacing
    return exchanges * spacing + delay if exchanges else 0
