"""Workers of an open run in simulated time, on a store that may delay, fail, or crash its caller at every call.

The workers are the package's own `StoreExchange`. Time, threads and the bucket are stand-ins, and a seed decides all.
"""

import copy
import dataclasses
import heapq
import itertools
import json
import math
import random
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction
from pathlib import Path

import greenlet
import torch

from hf_muloco import DiLoCoConfig, OpenRun
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.errors import AccessError, DamagedError, StoreError, ThrottledError
from hf_muloco.method.exchange import Work
from hf_muloco.method.outer_step import OuterSettings
from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.open_run import definition
from hf_muloco.open_run.ranks import Interrupted
from hf_muloco.protocol import data_assignment, records
from hf_muloco.protocol.liveness import Rules
from hf_muloco.store.bucket import Entry, require_size
from hf_muloco.store.client import Store, checksum
from hf_muloco.store.threads import Threads
from tests.open_run.launches import bare_exchange

TOPOLOGY = Topology(Layout(), torch.device("cpu"), timedelta(0))
RATE, MOMENTUM = 0.8, 0.5
# What may be wrong with one worker from `Plan.ailing_from` on, until another has seen the run to its end.
#: With these it cannot hand in a delta.
DISABLING = (
    "failing uploads",
    "hanging uploads",
    "dead keys",
    "hung step",
    "dies with its clock ahead",
    "dies unreduced",
)
#: With these it can. A full disk needs `spool.IN_MEMORY_BYTES` to be 0.
HARMLESS = ("clock ahead", "clock behind", "full disk", "vanishing snapshots")
CLOCKS = {"clock ahead": 300, "dies with its clock ahead": 300, "clock behind": -300}


class World:
    def __init__(self, seed):
        self.random, self.time, self.scheduler = random.Random(seed), 0.0, greenlet.getcurrent()
        self.queue, self.order = [], itertools.count()
        #: Contents and time of writing, by folder and key.
        self.folders = {}
        self.written, self.happened = {}, Counter()
        #: When the last of the passing faults is over.
        self.calm_from = 0.0

    def wake(self, ticket, delay):
        heapq.heappush(self.queue, (self.time + delay, next(self.order), ticket))

    def run(self, is_over, limit):
        while not is_over():
            assert self.queue and self.time < limit, "The run does not end."
            self.time, _, ticket = heapq.heappop(self.queue)
            if ticket and ticket[0].alive:
                if ticket[0].stopped_until > self.time:
                    self.wake(ticket, ticket[0].stopped_until - self.time)
                else:
                    thread = ticket[1]
                    ticket.clear()
                    thread.switch()


class Event:
    def __init__(self, process):
        self.process, self.flag, self.waiting = process, False, []

    def is_set(self):
        return self.flag

    def set(self):
        self.flag = True
        for ticket in filter(None, self.waiting):
            self.process.world.wake(ticket, 0)

    def wait(self, seconds=None):
        if not self.flag:
            ticket, world = [self.process, greenlet.getcurrent()], self.process.world
            self.waiting = [*filter(None, self.waiting), ticket]
            if seconds is not None:
                world.wake(ticket, seconds)
            world.scheduler.switch()
        return self.flag


class Process(Threads):
    """With a clock of its own, which is far from the store's."""

    def __init__(self, world):
        self.world, self.alive, self.stopped_until, self.terminated = world, True, 0.0, False
        self.skew = world.random.uniform(-1e4, 1e4)

    def now(self):
        return self.world.time + self.skew

    def event(self):
        return Event(self)

    def start(self, job):
        self.world.wake([self, greenlet.greenlet(job, self.world.scheduler)], 0)

    def sleep(self, seconds):
        Event(self).wait(seconds)


@dataclass
class Plan:
    seats: int = 3
    interval: int = 2
    fragments: int = 1
    delay: int = 0
    steps: int = 8
    compression: str = "none"
    feedback: float | None = None
    min_workers: int = 1
    timeout: float = 6.0
    patience: float = 0.1
    shapes: tuple = ((6, 4), (3,))
    step_seconds: float = 1.0
    #: Seconds of a request, and the chance of a fault before it and after it.
    latency: float = 0.1
    chance: float = 0.0
    #: Bytes a second of each worker's link, each way.
    bandwidth: float = math.inf
    faults_end: float = 40.0
    #: Each worker's step takes this many times `step_seconds`.
    slowness: tuple = ()
    #: Each worker's sequences in a step.
    batches: tuple = ()
    #: Each worker's ailment, or None.
    ailments: tuple = ()
    ailing_from: float = 0.0
    #: How many orders each of two operators gives, at random.
    orders: int = 0


class Bucket:
    def __init__(self, process, plan, on_crash, ailment=None, is_ailing=bool):
        self.process, self.world, self.plan, self.on_crash = process, process.world, plan, on_crash
        self.ailment, self.is_ailing = ailment, is_ailing
        self.busy_until = Counter()

    def _carry(self, way, content):
        """Payloads take the link in turn."""
        if self.plan.bandwidth < math.inf and content and not content.startswith((b'{"', b"{}")):
            self.busy_until[way] = max(self.busy_until[way], self.world.time) + len(content) / self.plan.bandwidth
            self.process.sleep(self.busy_until[way] - self.world.time)

    def has(self, *ailments):
        found = self.ailment in ailments and self.is_ailing()
        self.world.happened[self.ailment] += found
        return found

    def crash(self):
        self.process.alive = False
        self.on_crash()

    def _call(self, action):
        if self.has("dies with its clock ahead"):
            self.crash()
        self._journey()
        if self.has("dead keys"):
            raise AccessError("ExpiredToken")
        result = action()
        self._journey()
        return result

    def _journey(self):
        world, plan, draw = self.world, self.plan, self.world.random
        seconds = plan.latency * draw.random()
        if world.time < plan.faults_end and draw.random() < plan.chance:
            fault = draw.choice(["crash", "stop", "delay", "delay", "failure", "failure", "sigterm", "throttled"])
            world.happened[fault] += 1
            long = draw.expovariate(1 / plan.timeout)
            world.calm_from = max(
                world.calm_from, world.time + {"stop": 2, "delay": 1, "throttled": 1}.get(fault, 0) * long
            )
            if fault == "failure":
                raise ConnectionError("lost on the way")
            if fault == "throttled":
                raise ThrottledError("SlowDown", long)
            if fault == "crash":
                self.crash()
            self.process.terminated |= fault == "sigterm"
            self.process.stopped_until = world.time + 2 * long * (fault == "stop")
            seconds += long * (fault == "delay")
        self.process.sleep(seconds)

    def _folder(self, key):
        return self.world.folders.setdefault(key.rpartition("/")[0], {})

    def get(self, key, limit):
        content = self._call(lambda: self._folder(key).get(key, [None])[0])
        require_size(key, len(content or b""), limit)
        self._carry("down", content)
        return content

    def get_start(self, key, size):
        content = self._call(lambda: self._folder(key).get(key, [None])[0])
        return content and content[:size]

    def put(self, key, content, overwrite):
        def action():
            world, stored = self.world, content
            assert not (overwrite and key.startswith("log/"))
            if key in self._folder(key) and not overwrite:
                return False
            if world.time < self.plan.faults_end and world.random.random() < 6 * self.plan.chance:
                # S3's 409: nothing is written, whether or not the object may be overwritten.
                world.happened["conflict"] += 1
                return False
            if key.startswith("weights/") and records.round_of(key) and self.has("vanishing snapshots"):
                return True
            if (
                key.startswith(("deltas/", "means/"))
                and world.time < self.plan.faults_end
                and world.random.random() < 6 * self.plan.chance
            ):
                world.happened["corruption"] += 1
                stored = content[:-1] + bytes([content[-1] ^ 64])
            self._folder(key)[key] = stored, world.time + CLOCKS.get(self.ailment, 0)
            world.written.setdefault(key, world.time)
            return True

        while key.endswith(".safetensors") and self.has("hanging uploads"):
            self.process.sleep(2)
        if key.endswith(".safetensors") and self.has("failing uploads"):
            raise ConnectionError("reset by a proxy")
        if key.startswith(("means/", "log/")) and self.has("dies unreduced"):
            self.crash()
        self._carry("up", content)
        return self._call(action)

    def list(self, prefix):
        def action():
            known = self.world.folders
            folders = [known[prefix]] if prefix in known else [known[n] for n in known if n.startswith(f"{prefix}/")]
            return [Entry(key, len(content), time) for own in folders for key, (content, time) in own.items()]

        return self._call(action)

    def delete(self, keys):
        assert not any(key.startswith("log/") for key in keys)
        for part in filter(None, (keys[: len(keys) // 2], keys[len(keys) // 2 :])):
            self._call(lambda part=part: [self._folder(key).pop(key, None) for key in part])


def lesson(document):
    """What a document takes off every weight."""
    return 0.01 * (1 + 7 * document % 5)


class Documents:
    """A seat's data. Lane `k` of `n` has the documents k, k + n, k + 2n and so on, and the lanes have no end.

    It reads slices in a way of its own, and notes in its position which documents it has given since it was opened.
    """

    def __init__(self, lanes):
        self.lanes = lanes

    def rewind(self, seat, position):
        self.given, position = [], copy.deepcopy(position) or {"taken": 0}
        whole = {"lane": seat, "lanes": self.lanes, "low": "0", "high": "1", "position": position, "drawn": 0}
        self.is_dealt, self.slices = "slices" in position, position.get("slices") or [whole]

    def take(self):
        own = min(self.slices, key=lambda each: (each["drawn"] + 1) / data_assignment.size(each))
        place = next(at for at in itertools.count((own["position"] or {"taken": 0})["taken"]) if is_in(own, at))
        own["position"], own["drawn"] = {"taken": place + 1}, own["drawn"] + 1
        self.given.append(place * own["lanes"] + own["lane"])
        return self.given[-1]

    def position(self):
        given, self.given = self.given, []
        own = {"slices": self.slices, "mixture": None} if self.is_dealt else self.slices[0]["position"]
        return copy.deepcopy(own) | {"given": given}


def is_in(own, place):
    return Fraction(own["low"]) <= Fraction(37 * place % 360, 360) < Fraction(own["high"])


def starting_weights(plan):
    return [torch.linspace(1, 2, torch.Size(shape).numel()).view(shape) for shape in plan.shapes]


class Simulation:
    """A worker that crashes or leaves is started again, under its name or a new one, until one sees the run end."""

    def __init__(self, seed, plan):
        self.plan, self.world = plan, World(seed)
        #: The bits of the weights and momentum after each round, as the first worker to apply it had them.
        self.states, self.finals, self.stores = {}, [], []
        self.names, self.running, self.slots = itertools.count(), 0, {}
        self.operating = 0
        schedule = FragmentSchedule(plan.interval, plan.fragments, plan.delay)
        compressor = make_compressor(plan.compression, fraction=0.5)
        self.settings = OuterSettings(RATE, MOMENTUM, schedule, compressor, plan.feedback, feedback_stages=2)

    def run(self, limit=2000):
        if self.plan.orders:
            self.describe_run()
            for _ in range(2):
                self.operate(self.plan.orders)
        for slot in range(self.plan.seats):
            self.launch(slot, None, self.world.random.expovariate(1) * bool(self.plan.chance))

        def lacks_finished_workers():
            # An order may reopen the run after some have left, and the rest then rightly wait for `min_workers`.
            return self.plan.orders and 0 < self.running < self.plan.min_workers and self.finals

        def has_settled():
            return not self.running or (lacks_finished_workers() and self.world.time > limit / 2)

        self.world.run(lambda: has_settled() and not self.operating, limit)
        if self.plan.orders:
            # The last order may have come after the workers had finished.
            self.plan = dataclasses.replace(self.plan, chance=0.0)
            self.operate(0)
            self.finals = []
            for slot in range(self.running, self.plan.seats):
                self.launch(slot, None, 0)
            self.world.run(lambda: not self.running and not self.operating, limit)
        return self

    def describe_run(self):
        run = self.definition()
        run["checksum"] = checksum("run.json", json.dumps(run, separators=(",", ":")).encode())
        self.world.folders[""] = {"run.json": (json.dumps(run).encode(), 0.0)}

    def definition(self):
        plan = self.plan
        timing = {"sync_interval": plan.interval, "num_fragments": plan.fragments, "sync_delay": plan.delay}
        outer = {
            "outer_learning_rate": RATE,
            "outer_momentum": MOMENTUM,
            "compression": plan.compression,
            "topk_fraction": 0.5,
        }
        settings = DiLoCoConfig(num_workers=plan.seats, max_steps=plan.steps, **timing, **outer).recorded()
        tensors = {f"t{number}": list(shape) for number, shape in enumerate(plan.shapes)}
        run = {
            "format": definition.FORMAT,
            "version": definition.VERSION,
            "id": "simulated",
            "settings": settings,
            "tensors": tensors,
        }
        return run | {"min_workers": plan.min_workers}

    def operate(self, count):
        """An operator gives `count` orders, and is started again if it is killed. Its last one ends any pause."""
        process, draw = Process(self.world), self.world.random
        self.operating += 1

        def killed():
            self.operating -= 1
            self.world.happened["operator killed"] += 1
            self.operate(max(count - 1, 0))

        def main():
            nonlocal count
            run = self.open_as_operator(Bucket(process, self.plan, killed))
            while count:
                process.sleep(draw.expovariate(0.4))
                kind, keywords = self.draw_order(run)
                try:
                    getattr(run, kind)(*keywords.pop("steps", ()), **keywords)
                except StoreError as error:
                    assert not isinstance(error, DamagedError), error
                    self.world.happened["order refused"] += 1
                count -= 1
            if self.world.folders.get("log"):
                run.unpause()
            self.operating -= 1
            process.alive = False

        process.start(main)

    def open_as_operator(self, bucket):
        store, run = Store(bucket, "memory", bucket.process), OpenRun("memory")
        store.patient = True
        run._open = lambda: store
        return run

    def draw_order(self, run):
        draw, plan = self.world.random, self.plan
        kind = draw.choice(["amend"] * 4 + ["rewind"] * 3 + ["pause", "release"] * 2 + ["unpause", "evict", "pin"])
        if kind == "amend":
            choices = {
                "max_steps": draw.randint(4, 2 * plan.steps),
                "sync_interval": plan.interval + plan.fragments * draw.randint(0, 2),
                "outer_learning_rate": draw.choice([0.4, 1.0]),
                "num_workers": draw.randint(2, 4),
                "min_workers": 1,
                "kept_snapshots": draw.randint(0, 1),
                "snapshot_steps": 5,
            }
            return kind, {name: choices[name] for name in draw.sample([*choices, "num_workers"], 2)}
        if kind in ("rewind", "release"):
            step = draw.choice([each["step"] for each in run.status()["kept"]] or [0])
            if kind == "release":
                return kind, draw.choice([{"steps": [step]}, {"abandoned": True}])
            return kind, {"step": step, "skip_data": draw.random() < 0.2}
        return kind, {
            "evict": {"name": draw.choice([*self.slots, "nobody"])},
            "pause": {"exit": draw.random() < 0.3},
        }.get(kind, {})

    def launch(self, slot, name, delay):
        process, draw = Process(self.world), self.world.random
        name = name or f"w{next(self.names)}"
        self.running, self.slots[name] = self.running + 1, slot
        ailment = self.plan.ailments[slot] if self.plan.ailments else None

        def is_ailing():
            return self.world.time >= self.plan.ailing_from and not self.finals

        def again():
            self.running -= 1
            # A launcher gives up on a machine that keeps failing.
            if not (ailment in DISABLING and is_ailing()) and not (self.plan.orders and self.finals):
                self.launch(slot, draw.choice([name, None]), draw.expovariate(0.3))

        def main():
            process.sleep(delay)
            store = Store(Bucket(process, self.plan, again, ailment, is_ailing), "memory", process)
            self.stores.append(store)
            if self.work(process, store, name, slot):
                self.running -= 1
            else:
                again()
            process.alive = False

        process.start(main)

    def work(self, process, store, name, slot):
        plan, data, weights = self.plan, Documents(self.plan.seats), starting_weights(self.plan)
        bucket, batch = store.bucket, plan.batches[slot] if plan.batches else 1
        rules = Rules(name, plan.min_workers, plan.timeout, plan.patience, batch=batch)
        # No folder can be made inside a file.
        spool = Path(__file__, "full") if bucket.ailment == "full disk" else None
        shared = (TOPOLOGY, ControlGroup(), self.settings, store, plan.seats, plan.steps)
        exchange = bare_exchange(weights, *shared, rules, spool, data)
        follower, outer = exchange.follower, exchange.outer
        follower.first.is_stopped = lambda: process.terminated
        apply = follower.apply

        def compared(decision, *arguments, **keywords):
            apply(decision, *arguments, **keywords)
            if not follower.is_whole:
                return
            state = b"".join(tensor.numpy().tobytes() for tensor in (*outer.weights, *outer.velocity))
            assert self.states.setdefault(decision.round, (decision, state)) == (decision, state), "Workers disagree."

        follower.apply = compared
        # The inner optimizer's state, as the entry that each of its steps went on from, and that step.
        inner_state = []
        exchange.on_abandoned = inner_state.clear
        try:
            exchange.join(self.world.time + CLOCKS.get(bucket.ailment, 0))
            exchange.start(lambda: None)
            exchange.wait_while_paused()
            while not exchange.is_finished and not process.terminated:
                assert not any(follower.last.standing.abandons(*each) for each in inner_state), "Abandoned state."
                process.sleep(plan.step_seconds * (plan.slowness[slot] if plan.slowness else 1))
                while bucket.has("hung step"):
                    process.sleep(2)
                torch._foreach_sub_(weights, lesson(data.take()))
                inner_state.append((follower.last.round, exchange.step + 1))
                exchange.after_inner_step(Work(batch, batch, torch.ones(())))
                exchange.wait_while_paused()
            if exchange.has_left and follower.is_finished:
                self.finals.append(weights)
                return True
        except Interrupted:
            pass
        except StoreError as error:
            # Its seat went to a worker that was started in another's place, or its uploads kept being damaged.
            expected = ["is full", "has taken this one's seat", "in a row", *["is evicted"] * bool(plan.orders)]
            expected += ["refused access for"] * (bucket.ailment == "dead keys")
            assert any(said in str(error) for said in expected), error
            self.world.happened["refusal"] += 1
            if "is evicted" in str(error):
                exchange.release()
            return False
        except OSError:
            assert bucket.ailment == "vanishing snapshots"
            exchange._free_seat()
            return False
        exchange.close()
        self.world.calm_from = max(self.world.calm_from, self.world.time)
        return False

    def log(self):
        return [json.loads(content) for _, (content, _) in sorted(self.world.folders["log"].items())]


def requests_in_a_round(plan):
    """Those of a worker in the second round, by kind, and that round's seconds."""
    run, totals, times = Simulation(0, plan), [], []
    for slot in range(plan.seats):
        run.launch(slot, None, 0)
    for rounds in (1, 2):
        run.world.run(lambda rounds=rounds: len(run.world.folders.get("log", ())) == rounds, 10**5)
        totals.append(sum((store.counts for store in run.stores), Counter()))
        times.append(run.world.time)
    kinds = ("put", "get", "list", "delete")
    return {kind: (totals[1][kind] - totals[0][kind]) / plan.seats for kind in kinds}, times[1] - times[0]
