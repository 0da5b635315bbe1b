"""Put the real processes of an open run through seeded faults, on a real S3 server.

python -m tests.open_run.faults [FAULTS] [SEED]
"""

import contextlib
import json
import logging
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path
from unittest import mock

import torch

from hf_muloco.distributed.buffers import digest
from hf_muloco.hub.models import read_weights
from hf_muloco.open_run import log as history
from hf_muloco.open_run.follower import Follower
from hf_muloco.protocol import records
from hf_muloco.store import StoreError
from hf_muloco.store.client import Store, open_store
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny
from tests.open_run import launches
from tests.open_run.s3 import S3Server
from tests.ranks import Failure

KINDS = ("SIGKILL", "SIGSTOP", "death in an upload", "join", "SIGTERM", "all killed", "store restart")
SEATS, INTERVAL, TIMEOUT, STEP_SECONDS, ROUNDS_PER_FAULT = 3, 3, 2.0, 0.1, 6


class Documents(torch.utils.data.Dataset):
    """Each starts with its number. There are more than any run here reads."""

    def __len__(self):
        return tiny.VOCABULARY**2 * 16

    def __getitem__(self, number):
        ids = [number // tiny.VOCABULARY**place % tiny.VOCABULARY for place in (0, 1, 2, 0, 1, 0)]
        return {"input_ids": torch.tensor(ids), "labels": torch.tensor(ids)}


def work(folder, address, name, steps, batch):
    """A worker that notes what it trains on and what weights it reaches, and dies in an upload if it is asked to."""
    logging.disable(logging.WARNING)
    journal = (folder / f"journal-{os.getpid()}-{time.time_ns()}.jsonl").open("a", buffering=1)
    put, apply = Store.put, Follower.apply

    def fatal_put(store, key, content, overwrite=True):
        written = put(store, key, content, overwrite)
        with contextlib.suppress(FileNotFoundError):
            (folder / f"die-in-{key.partition('/')[0]}").unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return written

    def noted_apply(follower, decision, *arguments, **keywords):
        apply(follower, decision, *arguments, **keywords)
        outer = follower.outer
        print(json.dumps(["applied", decision.round, digest([*outer.weights, *outer.velocity])]), file=journal)

    class Noting(MuLoCoTrainer):
        def training_step(self, model, inputs, *rest):
            own, numbers = (
                self.muloco.run.diloco.exchange,
                inputs["input_ids"][:, :3] @ tiny.VOCABULARY ** torch.arange(3),
            )
            print(json.dumps(["trained", [*own.state.holder, own.next_round], numbers.tolist()]), file=journal)
            time.sleep(0 if (folder / "hurry").exists() else STEP_SECONDS)
            return super().training_step(model, inputs, *rest)

    Store.put, Follower.apply, sys.stdout = fatal_put, noted_apply, (folder / "output.txt").open("a")
    settings = {"num_workers": SEATS, "sync_interval": INTERVAL, "max_steps": steps, "worker_timeout": TIMEOUT}
    settings |= {"compression": "rotated", "error_feedback": True, "per_device_train_batch_size": batch}
    args = MuLoCoTrainingArguments(folder / name, run_store=address, worker_name=name, **tiny.DEFAULTS | settings)
    trainer = Noting(tiny.model(), args, train_dataset=Documents())
    try:
        trainer.train()
    except SystemExit:
        return None
    except StoreError as error:
        # A newcomer finds no seat, or a worker wakes to find that a newcomer has its seat, or the store is down.
        assert "is full" in str(error) or "Cannot use the store" in str(error), error
        return None
    return tiny.weights(trainer.model)


class Ordeal:
    def __init__(self, folder, server, seed, count):
        self.folder, self.server, self.draw = folder, server, random.Random(seed)
        self.address, self.steps = f"s3://runs/faults-{seed}", INTERVAL * (ROUNDS_PER_FAULT * count + 10)
        self.store, self.workers, self.started, self.seen, self.finals = open_store(self.address), {}, 0, {}, []
        self.store.patient = True

    def start(self, name=None):
        self.started += 1
        name = name or f"w{self.started}"
        self.workers[name] = launches.launch(
            1, work, self.folder, self.address, name, self.steps, self.draw.randint(1, 3)
        )

    def signal(self, name, number):
        with contextlib.suppress(ProcessLookupError):
            os.kill(self.workers[name].processes[0].pid, number)

    def reap(self):
        """The names of those that have ended."""
        ended = [name for name, each in self.workers.items() if each.is_done()]
        for name in ended:
            with self.workers.pop(name) as launch:
                self.finals += [each for each in launch.results() if each and not isinstance(each, Failure)]
        return ended

    def look(self):
        """Remember each decision as it first appears. Returns how many there are."""
        while content := self.store.get(records.log_key(len(self.seen) + 1), 2**20):
            self.seen[len(self.seen) + 1] = content
        return len(self.seen)

    def recover(self):
        """Until another round is decided, keep two or more workers going, under their old names or new ones."""
        before = self.look()

        def has_moved():
            ended = self.reap()
            while len(self.workers) < SEATS - 1 or (ended and len(self.workers) < SEATS):
                self.start(self.draw.choice([ended.pop(), None]) if ended else None)
            return self.look() > before

        launches.wait_for(has_moved, 180)
        time.sleep(self.draw.uniform(0, 2 * INTERVAL * STEP_SECONDS))
        self.reap()

    def inflict(self, kind):
        victim = self.draw.choice(sorted(self.workers))
        if kind in ("SIGKILL", "SIGTERM"):
            self.signal(victim, getattr(signal, kind))
        elif kind == "SIGSTOP":
            self.signal(victim, signal.SIGSTOP)
            time.sleep(seconds := self.draw.uniform(0.5, 2) * TIMEOUT)
            if seconds > TIMEOUT:
                # It may take the sleeper's seat.
                self.start()
                time.sleep(1)
            self.signal(victim, signal.SIGCONT)
        elif kind == "death in an upload":
            (flag := self.folder / f"die-in-{self.draw.choice(['deltas', 'deltas', 'inbox', 'means'])}").touch()
            launches.wait_for(lambda: not flag.exists())
        elif kind == "join":
            self.start()
        elif kind == "all killed":
            for name in self.workers:
                self.signal(name, signal.SIGKILL)
            launches.wait_for(lambda: self.reap() is not None and not self.workers)
        else:
            self.server.kill()
            self.server.start()

    def finish(self):
        assert self.look() < self.steps // INTERVAL, "The run ended before the faults did."
        (self.folder / "hurry").touch()
        while len(self.workers) < SEATS:
            self.start()
        launches.wait_for(lambda: self.reap() is not None and not self.workers, 900)

    def verify(self):
        log = history.read_entries(self.store)
        assert [each.round for each in log] == list(range(1, self.steps // INTERVAL + 1))
        assert all(self.store.get(records.log_key(n), 2**20) == content for n, content in self.seen.items())
        applied, trained = defaultdict(set), defaultdict(list)
        for path in self.folder.glob("journal-*"):
            for kind, key, value in map(json.loads, path.read_text().splitlines()):
                applied[key].add(value) if kind == "applied" else trained[tuple(key)].extend(value)
        assert all(len(digests) == 1 for digests in applied.values()), "Workers disagree."
        counted = Counter()
        for each in log:
            for delta in each.deltas:
                own = trained[delta.seat, delta.term, each.round]
                assert len(own) == delta.sequences
                counted.update(own)
        assert max(counted.values()) == 1, "A document counts twice."
        for seat in range(SEATS):
            own = sorted(number for number in counted if number % SEATS == seat)
            assert own == list(range(seat, SEATS * len(own), SEATS)), "A seat has skipped documents."
        stored, _ = read_weights(self.store)
        assert len(self.finals) >= 2 and all(tiny.same(final, stored) for final in self.finals)
        return {"rounds": len(log), "launches": self.started, "documents": len(counted), "ended": len(self.finals)}


def run(folder, kinds, seed):
    with S3Server(folder / "s3") as server, mock.patch.dict(os.environ, server.environment):
        ordeal = Ordeal(folder, server, seed, len(kinds))
        try:
            for _ in range(SEATS):
                ordeal.start()
            for kind in kinds:
                ordeal.recover()
                while not ordeal.workers:
                    ordeal.recover()
                ordeal.inflict(kind)
            ordeal.recover()
            ordeal.finish()
            return ordeal.verify()
        finally:
            for launch in ordeal.workers.values():
                launch.__exit__()


if __name__ == "__main__":
    from tests.open_run import faults

    count, seed = (int(word) for word in [*sys.argv[1:], *["100", "0"][len(sys.argv) - 1 :]])
    drawn = [*KINDS, *random.Random(seed).choices(KINDS, [5, 5, 5, 4, 3, 2, 1], k=count)][:count]
    with tempfile.TemporaryDirectory() as scratch:
        print(f"{count} faults: {dict(Counter(drawn))}", flush=True)
        print(f"All held: {faults.run(Path(scratch), drawn, seed)}")
