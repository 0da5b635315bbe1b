"""Run a function on real processes that talk over loopback."""

import faulthandler
import gc
import multiprocessing
import os
import pickle
import socket
import sys
import time
import traceback
from multiprocessing.connection import wait

from tests.sizes import ON_GPU

# Ranks are forked from a server that has done the slow imports once. Those may start CUDA, which cannot be forked.
CONTEXT = multiprocessing.get_context("spawn" if ON_GPU else "forkserver")
CONTEXT.set_forkserver_preload(["hf_muloco.experiments.sweep", "pytest", "tests.tiny", "tests.reference"])


class Failure:
    def __init__(self, error):
        self.kind, self.message, self.trace = type(error).__name__, str(error), traceback.format_exc()

    def __repr__(self):
        return self.trace


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _rank(rank, count, port, pipe, function, arguments):
    import torch

    faulthandler.enable(sys.__stderr__)
    torch.set_num_threads(1)
    gc.freeze()
    if count > 1:
        os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(count), LOCAL_WORLD_SIZE=str(count))
        os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port), OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")
    try:
        result = function(rank, *arguments)
    except BaseException as error:
        result = Failure(error)
    pipe.send_bytes(pickle.dumps(result))
    if not isinstance(result, Failure):
        # Stay, so that no peer loses a connection that it still reads from.
        pipe.poll(600)
    os._exit(0)


class Ranks:
    """`function(rank, *arguments)` on `count` processes, which are killed on leaving."""

    def __init__(self, count, function, *arguments):
        port, self.pipes, self.processes = free_port(), [], []
        self._found = {}
        for rank in range(count):
            ours, theirs = CONTEXT.Pipe()
            self.pipes.append(ours)
            self.processes.append(CONTEXT.Process(target=_rank, args=(rank, count, port, theirs, function, arguments)))
            self.processes[-1].start()
            theirs.close()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.kill()
            process.join()

    def is_done(self):
        """Whether every rank has ended. Raises as soon as one has failed."""
        ended = [rank for rank, pipe in enumerate(self.pipes) if pipe in self._found or pipe.poll()]
        failures = [each for each in self.results(ranks=ended) if isinstance(each, Failure)]
        assert not failures, failures[0].trace
        return len(ended) == len(self.pipes)

    def results(self, timeout=180, ranks=None):
        """Each rank's result, its `Failure`, or None if it died."""
        deadline, found = time.monotonic() + timeout, self._found
        pipes = self.pipes if ranks is None else [self.pipes[rank] for rank in ranks]
        while waiting := [pipe for pipe in pipes if pipe not in found]:
            ready = wait(waiting, max(0, deadline - time.monotonic()))
            assert ready, f"{len(waiting)} rank(s) hung. The others gave: {list(found.values())!r:.3000}"
            for pipe in ready:
                try:
                    found[pipe] = pickle.loads(pipe.recv_bytes())
                except (EOFError, ConnectionError):
                    found[pipe] = None
        return [found[pipe] for pipe in pipes]


def try_ranks(count, function, *arguments, timeout=180):
    with Ranks(count, function, *arguments) as ranks:
        return ranks.results(timeout)


def run_ranks(count, function, *arguments, timeout=180):
    results = try_ranks(count, function, *arguments, timeout=timeout)
    failures = [result for result in results if isinstance(result, Failure)]
    assert not failures, "\n".join(failure.trace for failure in sorted(failures, key=lambda f: "peer" in f.message)[:2])
    return results
