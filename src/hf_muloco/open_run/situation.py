"""Read how an open run stands, for someone without a seat."""

import time
from dataclasses import replace

from hf_muloco.open_run.protocol import records, snapshots
from hf_muloco.open_run.protocol.definition import MIXTURE_KEY, Definition, require_run
from hf_muloco.open_run.protocol.orders import RunState
from hf_muloco.open_run.protocol.seats import Seats
from hf_muloco.open_run.protocol.wire import Wire
from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import StoreError

WATCH_SECONDS = 0.5


def snapshot_wire_of(run: Definition) -> Wire:
    return snapshots.snapshot_wire([tuple(shape) for shape in run["tensors"].values()])


def read_seats(store: Store) -> Seats:
    seats = Seats(store, 0)
    try:
        seats.set_clock(store.probe())
    except StoreError:
        # With keys that may only read, this machine's clock has to do.
        seats.set_clock(time.time())
    return seats


def read_run_state(store: Store, seats: Seats | None = None) -> RunState:
    """Without `seats`, it does not look at the workers."""
    run = require_run(store)
    # Before the log, so that whatever was pruned meanwhile is known to the entry that is read.
    whole = [each.point for each in snapshots.find_whole(store, snapshot_wire_of(run))]
    mixture = (store.get_json(MIXTURE_KEY) or {}).get("weights")
    # The end is found first, so that an entry which is written meanwhile does not pass for a damaged one.
    end = records.log_end(store)
    now = RunState(run, records.newest_entry(store), (), whole, mixture, end)
    if seats is None:
        return now
    seats.count = now.seats
    holders = seats.view()
    # Where heartbeats lie in the future, only watching for a few heartbeats tells whether they still come.
    while any(each.clock_offset > 0 and each.is_there and not seats.has_shown_life(each) for each in holders.values()):
        store.sleep(WATCH_SECONDS)
        holders = seats.view()
    return replace(now, holders=[each for _, each in sorted(holders.items())])
