"""Workers of an open run as separate launches of the tiny trainer."""

import contextlib
import logging
import os
import time

from hf_muloco.method.exchange import FaultMonitor
from hf_muloco.method.outer_step import OuterStep
from hf_muloco.open_run import log
from hf_muloco.open_run.exchange import StoreExchange
from hf_muloco.open_run.follower import Follower
from hf_muloco.optim.distributed import local_shard
from hf_muloco.store import cloud
from hf_muloco.store.client import open_store
from tests import tiny
from tests.ranks import Ranks


def worker(folder, name, store=None, **settings):
    """A trainer. Nobody is cut short unless the settings say so."""
    given = {"run_store": store or str(folder / "store"), "worker_name": name, "straggler_patience": 1e6}
    return tiny.trainer(folder / name, **given | settings)


def _launched(rank, environment, function, arguments):
    os.environ.update(environment)
    cloud.REWRITE_SECONDS = 0.0
    return function(*arguments)


def launch(ranks, function, *arguments):
    """With this process's keys, which the server that forks the ranks has not seen."""
    keys = {name: value for name, value in os.environ.items() if name.startswith(("AWS_", "HF_S3_", "XDG_STATE_HOME"))}
    return Ranks(ranks, _launched, keys, function, arguments)


def together(*launches, timeout=180):
    """The first rank's result of each `(ranks, function, *arguments)`."""
    with contextlib.ExitStack() as stack:
        started = [stack.enter_context(launch(*each)) for each in launches]
        # A list, so that one that has failed is noticed while the others wait for it.
        wait_for(lambda: all([each.is_done() for each in started]), timeout)  # noqa: C419
        return [each.results()[0] for each in started]


def log_of(address):
    return log.read_entries(open_store(str(address)))


def wait_for(condition, timeout=90):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.02)
    return found


@contextlib.contextmanager
def warnings():
    """The package's, in a process that pytest does not capture."""
    said, handler = [], logging.Handler()
    handler.emit = lambda record: said.append(record.getMessage())
    logging.getLogger("hf_muloco").addHandler(handler)
    try:
        yield said
    finally:
        logging.getLogger("hf_muloco").removeHandler(handler)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def bare_exchange(parameters, topology, control_group, settings, store, seats, steps, rules, spool=None, data=None):
    """A worker's exchange for tensors that belong to no model."""
    outer = OuterStep([list(map(local_shard, parameters))], [each.numel() for each in parameters], topology, settings)
    follower = Follower(outer, parameters, control_group, store, seats, steps, spool)
    return StoreExchange(follower, rules, FaultMonitor(topology.layout), data)
