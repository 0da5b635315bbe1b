"""Keep the log's entries small: of a list that every entry hands on, the older items are stored once, in pages."""

import hashlib
import json
import re
from typing import Any

from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError

PAGE_KEY = re.compile(r"pages/[0-9a-f]{32}\.json")
# The newest items still change, as when a pin gets a later snapshot, so they stay in the entry.
PAGE_ITEMS, NEWEST_ITEMS = 16, 8


def paged(store: Store, items: list[Any]) -> list[Any] | dict[str, Any]:
    """A short list as it is. Of a long one, the last `items` and the key of the page `before` them."""
    before, starts = None, range(0, len(items) - NEWEST_ITEMS - PAGE_ITEMS + 1, PAGE_ITEMS)
    for start in starts:
        page = {"before": before, "items": items[start : start + PAGE_ITEMS]}
        if (before := _key_of(page)) not in store.pages:
            # Whoever writes this key writes the same bytes, so it does not matter who was first.
            store.put_json(before, page)
            store.pages[before] = page
    return {"before": before, "items": items[PAGE_ITEMS * len(starts) :]} if before else items


def whole(store: Store, value: object) -> object:
    """The list that `paged` made `value` of."""
    if not isinstance(value, dict):
        return value
    chain = [value]
    while key := chain[-1]["before"]:
        if key not in store.pages:
            page = store.get_json(key) if PAGE_KEY.fullmatch(key) else None
            if page is None or _key_of(page) != key:
                raise DamagedError(f"{key} is missing, or is not that page")
            store.pages[key] = page
        chain.append(store.pages[key])
    return [item for page in reversed(chain) for item in page["items"]]


def _key_of(page: dict[str, Any]) -> str:
    return f"pages/{hashlib.sha256(json.dumps(page).encode()).hexdigest()[:32]}.json"
