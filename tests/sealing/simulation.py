"""The simulated run, sealed. Its store lies for a while now and then, and some of its members overstep their roles."""

import contextlib
import functools
import hashlib
import json
from collections import defaultdict

from hf_muloco import OpenRun
from hf_muloco.errors import SealError, StoreError
from hf_muloco.members import Member, Role
from hf_muloco.open_run.ranks import Interrupted
from hf_muloco.protocol import records
from hf_muloco.sealing import chain, envelope
from hf_muloco.sealing.keys import PrivateKey
from hf_muloco.sealing.log import Identity
from hf_muloco.sealing.store import SealedStore
from hf_muloco.store.bucket import Entry
from hf_muloco.store.client import checksum
from hf_muloco.store.threads import Threads
from tests.open_run.simulation import Process, Simulation

ROLES = {"operator": Role.OPERATOR, "reader": Role.READER, "rogue": Role.WORKER, "evicted": Role.WORKER}
ROLES |= {f"w{slot}": Role.WORKER for slot in range(3)}
LIES = ("altered", "swapped", "replayed", "hidden")
#: Who tries what.
OVERSTEPS = {
    "reader": ("round", "order", "header", "mean", "snapshot", "left"),
    "evicted": ("round", "header", "mean", "snapshot", "left"),
    "rogue": ("order", "round with an order in it", "proposal with an order in it", "header", "left"),
}


@functools.cache
def key_of(name):
    return PrivateKey(hashlib.sha512(name.encode()).digest())


MEMBERS = {name: Member(key_of(name).public, [role]) for name, role in ROLES.items()}


class Memory:
    """A bucket that answers at once, from the contents and times in `folders`."""

    def __init__(self, folders=None):
        self.folders = {} if folders is None else folders

    def _folder(self, key):
        return self.folders.setdefault(key.rpartition("/")[0], {})

    def get(self, key, limit):
        return self._folder(key).get(key, [None])[0]

    def get_start(self, key, size):
        return (content := self.get(key, size)) and content[:size]

    def put(self, key, content, overwrite):
        if is_free := overwrite or key not in self._folder(key):
            self._folder(key)[key] = content, 0.0
        return is_free

    def list(self, prefix):
        found = (item for folder in self.folders.values() for item in folder.items())
        return [Entry(key, len(content), time) for key, (content, time) in found if key.startswith(f"{prefix}/")]

    def delete(self, keys):
        for key in keys:
            self._folder(key).pop(key, None)


class InTurn(Threads):
    def map(self, function, items):
        return list(map(function, items))


class Lying:
    """Shows what `lies` has for a key in the place of the truth. None hides the object."""

    def __init__(self, bucket, lies):
        self.bucket, self.lies, self.delete = bucket, lies, bucket.delete
        self.ailment, self.has = bucket.ailment, bucket.has

    def get(self, key, limit):
        return self.lies.get(key, self.bucket.get(key, limit))

    def get_start(self, key, size):
        content = self.lies.get(key, self.bucket.get_start(key, size))
        return content and content[:size]

    def put(self, key, content, overwrite):
        if self.lies.get(key) and not overwrite:
            self.bucket.get(key, 2**30)
            return False
        return self.bucket.put(key, content, overwrite)

    def list(self, prefix):
        true = {entry.key: entry for entry in self.bucket.list(prefix)}
        time = self.bucket.world.time
        false = {key: lie and Entry(key, len(lie), time) for key, lie in self.lies.items() if key.startswith(prefix)}
        return [entry for entry in (true | false).values() if entry]


class Checked(SealedStore):
    """It gives nothing but what an honest member has written under that key."""

    def __init__(self, bucket, identity, threads, honest):
        self.honest = honest
        super().__init__(bucket, "memory", identity, threads)

    def put(self, key, content, overwrite=True):
        self.honest[key].add(content)
        return super().put(key, content, overwrite)

    def get(self, key, limit):
        content = super().get(key, limit)
        # Whatever a late worker makes of a proposal, it finds the round's place in the log taken.
        is_moot = "proposal" in key and records.round_of(key) <= self.chain.head.number
        assert content is None or is_moot or content in self.honest[key], f"{key} is false, and was believed."
        return content


class SealedSimulation(Simulation):
    def __init__(self, seed, plan, is_hostile):
        super().__init__(seed, plan)
        self.is_hostile, self.lies, self.honest = is_hostile, {}, defaultdict(set)
        self.copies = defaultdict(Memory)
        #: The objects of an earlier run of the same members.
        self.earlier = {}

    def open(self, name, bucket=None, threads=None, copy=None):
        identity = Identity(key_of(name), MEMBERS, copy or self.copies[name], "its copy")
        return Checked(bucket or Memory(self.world.folders), identity, threads or InTurn(), self.honest)

    def describe_run(self):
        self.open("operator").put_json("run.json", self.definition())
        if self.is_hostile:
            Process(self.world).start(self.attack)

    def open_as_operator(self, bucket):
        # It is told no lies, so that its last order ends any pause. `test_store.py` has what it makes of them.
        store, run = self.open("operator", threads=bucket.process), OpenRun("memory")
        store.bucket, store.patient = bucket, True
        run._open = lambda: store
        return run

    def draw_order(self, run):
        kind, keywords = super().draw_order(run)
        if kind == "evict" and self.world.random.random() < 0.5:
            name = f"auditor {self.world.time}"
            return "admit", {"name": name, "key": key_of(name).public, "roles": ["reader"]}
        return kind, keywords

    def launch(self, slot, name, delay):
        super().launch(slot, f"w{slot}", delay)

    def work(self, process, store, name, slot):
        try:
            # Outside a run, a store that fails for some seconds is given up.
            sealed = self.open(name, Lying(store.bucket, self.lies), process)
            is_done = super().work(process, sealed, name, slot)
        except Interrupted:
            is_done = False
        except (StoreError, AssertionError) as error:
            cause = error.args[0] if isinstance(error, AssertionError) else error
            if not isinstance(cause, StoreError):
                raise
            is_expected = self.is_hostile or "Cannot use the store" in str(cause) or "is evicted" in str(cause)
            assert is_expected, cause
            self.world.happened["stopped by a seal" if isinstance(cause, SealError) else "stopped"] += 1
            is_done = False
        if not is_done and name not in (operator := self.open("operator")).members:
            self.order(operator, "admit", name, key_of(name).public)
        return is_done

    def order(self, store, kind, *arguments):
        run = OpenRun("memory")
        run._open = lambda: store
        store.probe = lambda: self.world.time
        # Seats are not added, so that the run has those that the other orders have given it.
        run.amend = lambda **_: ""
        with contextlib.suppress(StoreError):
            getattr(run, kind)(*arguments)

    def attack(self):
        process, world, draw = Process(self.world), self.world, self.world.random
        outcast = self.open("evicted")
        while world.time < self.plan.faults_end:
            process.sleep(draw.expovariate(1.0))
            objects = {key: content for folder in world.folders.values() for key, (content, _) in folder.items()}
            if "evicted" in (operator := self.open("operator")).members:
                outcast = self.open("evicted")
                self.order(operator, "evict", "evicted")
            elif draw.random() < 0.5:
                name = draw.choice(list(OVERSTEPS))
                store = outcast if name == "evicted" else self.open(name)
                kind = draw.choice(OVERSTEPS[name])
                self.tell(f"{name}: {kind}", *forge(store, operator.chain.head, kind, objects))
            else:
                # Mostly recent objects, since those are about to be read.
                recent = sorted(objects, key=lambda key: world.written.get(key, 0))
                key, kind = draw.choice(draw.choice([recent, recent[-6:]])), draw.choice(LIES)
                true = objects[key]
                # In the magic, the secret's id, the salt, the stamp and the content.
                place = draw.choice([2, 12, 30, 100, -9]) % len(true)
                altered = true[:place] + bytes([true[place] ^ 1]) + true[place + 1 :]
                false = {"altered": altered, "swapped": objects[draw.choice(recent)], "replayed": self.earlier.get(key)}
                self.tell(kind, key, false.get(kind))

    def tell(self, kind, key, content):
        self.world.happened[kind] += 1
        self.lies[key] = content
        process, seconds = Process(self.world), self.world.random.expovariate(0.5)
        process.start(lambda: (process.sleep(seconds), self.lies.pop(key, None)))

    def log(self):
        store = self.open("reader")
        return [json.loads(store.get(records.log_key(n), 2**24)) for n in range(1, store.chain.head.number + 1)]


def forge(store, head, kind, objects):
    """A key, and an object for it that is well made and signed with this member's own key. `head` is the run's."""
    own, name, number = store.chain, store.member_name or "evicted", head.number + 1
    claims = sorted(key for key in objects if key.endswith("-claim.json"))
    seat, term = claims[-1].removeprefix("seats/").split("-")[:2] if claims else (0, 1)
    entry = records.as_json(records.LogEntry()) | head.entry | {"round": number, "order": None, "deltas": []}
    entry.pop("checksum", None)
    if kind == "order":
        entry["order"] = {"kind": "pause", "author": name}
    if "order" in kind:
        entry["standing"] = entry["standing"] | {"evicted": ["w0", "w1", "w2", "everybody"]}
    key, record = {
        "header": (records.header_key(number, seat, term, True), {"seat": int(seat), "term": int(term), "name": "w0"}),
        "mean": (records.mean_key(number, 0, 0), {}),
        "snapshot": (records.snapshot_key(head.number), {"name": name}),
        "left": (f"seats/{seat}-{term}-left.json", {"forged": True}),
        "proposal with an order in it": (records.proposal_key(number, 0), entry),
    }.get(kind, (records.log_key(number), entry))
    content = json.dumps(record | {"checksum": checksum(key, json.dumps(record, separators=(",", ":")).encode())})
    if key.startswith("log/"):
        content = chain._join(chain.Link(head.digest), content.encode()).decode()
    return key, envelope.seal(content.encode(), own.run_id, key, own.head.secret, own.own_key)
