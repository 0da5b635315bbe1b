"""The JSON objects of a store, and the keys of all its objects. `docs/reference/store-format.md` describes them."""

import dataclasses
import functools
import re
import types
import typing
from dataclasses import dataclass, field
from typing import Any, TypeVar

from hf_muloco.open_run.storage.client import Store
from hf_muloco.open_run.storage.errors import DamagedError
from hf_muloco.units import printable

Record = TypeVar("Record")
# The records of earlier releases lack these, which then take their defaults.
LATER_FIELDS = ("can_snapshot", "reports_loss", "batch")


@dataclass(frozen=True)
class Delta:
    """What a worker says of the delta that it has uploaded."""

    seat: int
    #: Counts the workers that have taken the seat.
    term: int
    name: str
    #: Since the outer step before: inner steps, their seconds, tokens and mean loss.
    steps: int = 0
    seconds: float = 0.0
    tokens: int = 0
    loss: float | None = None
    #: Since this fragment was last sent: the delta's weight, and the share of `sync_interval` that was trained.
    sequences: int = 0
    share: float = 0.0
    #: Of the delta as it decodes. None if that is not finite.
    norm: float | None = None
    checksums: int = 0
    #: Of the global weights that it started from.
    digest: str = ""
    #: Where the seat's data goes on if the delta counts.
    position: dict[str, Any] = field(default_factory=dict)
    frozen: list[int] = field(default_factory=list)
    #: How many of evaluating and pushing the worker could do as the writer.
    duties: int = 0
    #: False once a snapshot of the worker's has failed. Another is then preferred as the writer.
    can_snapshot: bool = True
    #: False if the worker's loop gives no loss. Otherwise a `loss` of None was not finite.
    reports_loss: bool = True


@dataclass(frozen=True)
class Fault:
    seat: int
    term: int
    name: str
    reason: str


@dataclass(frozen=True)
class Place:
    """A seat's data position, as of the last round that counted it."""

    seat: int
    term: int
    round: int
    position: dict[str, Any]


@dataclass(frozen=True)
class Decision:
    """One outer step. It is a proposal until it is in the log. The defaults are the start of a run."""

    round: int = 0
    step: int = 0
    fragment: int = 0
    attempt: int = 0
    deltas: list[Delta] = field(default_factory=list)
    left_out: list[Fault] = field(default_factory=list)
    #: The seats without a delta in this round.
    resting: list[Place] = field(default_factory=list)
    #: The seats that are asked to reduce the parts of the mean, and the checksums of those parts.
    reducers: list[int] = field(default_factory=list)
    means: list[int] = field(default_factory=list)
    #: Of the global weights before this step, by most deltas. `tied` if as many give another.
    digest: str = ""
    tied: bool = False
    #: The seat that takes snapshots, evaluates and pushes until the next round.
    writer: int | None = None
    #: All that the run has counted.
    tokens: int = 0
    #: For each fragment that has had a step, the norm of a whole round's delta lately.
    usual_norms: list[float] = field(default_factory=list)

    @property
    def weights(self) -> list[float]:
        total = sum(delta.sequences for delta in self.deltas)
        return [delta.sequences / total for delta in self.deltas]

    @property
    def places(self) -> dict[int, Place]:
        counted = [Place(delta.seat, delta.term, self.round, delta.position) for delta in self.deltas]
        return {place.seat: place for place in (*self.resting, *counted)}

    @property
    def loss(self) -> float | None:
        """The workers' training loss, weighted like their deltas."""
        pairs = [(delta.loss, delta.sequences) for delta in self.deltas if delta.loss is not None]
        return sum(loss * weight for loss, weight in pairs) / sum(weight for _, weight in pairs) if pairs else None

    @property
    def frozen(self) -> set[int]:
        """The tensors that no worker in the round trains any more."""
        return set.intersection(*(set(delta.frozen) for delta in self.deltas)) if self.deltas else set()

    def counts(self, seat: int, term: int) -> bool:
        return any((delta.seat, delta.term) == (seat, term) for delta in self.deltas)


@dataclass(frozen=True)
class Claim:
    name: str
    #: Tells two claims under one name apart.
    token: str
    beat_seconds: float
    timeout: float
    ranks: int
    #: The sequences in one of the worker's steps. 0 if its release does not say.
    batch: int = 0


@dataclass(frozen=True)
class Snapshot:
    """The global weights and outer momentum after `round`, in the files under `weights/` that its writer made."""

    round: int
    step: int
    digest: str
    seat: int
    term: int
    name: str
    #: Bytes of the safetensors file with the model's buffers, if it has any.
    buffer_bytes: int


def log_key(number: int) -> str:
    return f"log/{number:08d}.json"


def snapshot_key(number: int) -> str:
    return f"snapshots/{number:08d}.json"


def evaluation_key(number: int) -> str:
    return f"evaluations/{number:08d}.json"


def proposal_key(number: int, attempt: int) -> str:
    return f"inbox/{number:08d}/proposal-{attempt}.json"


def header_key(number: int, seat: int, term: int, whole: bool) -> str:
    return f"inbox/{number:08d}/{seat}-{term}-{'whole' if whole else 'short'}.json"


def delta_key(number: int, home: int, part: int, seat: int, term: int) -> str:
    return f"deltas/{number:08d}/{home}/{part}-{seat}-{term}.safetensors"


def mean_key(number: int, attempt: int, part: int) -> str:
    return f"means/{number:08d}/{attempt}/{part}.safetensors"


def witness_key(number: int, attempt: int) -> str:
    return f"inbox/{number:08d}/checked-{attempt}.json"


def round_of(key: str) -> int | None:
    found = re.match(r"\w+/(\d{8})\b", key)
    return int(found[1]) if found else None


def numbered(store: Store, folder: str) -> list[int]:
    """The rounds that have a JSON object in `folder`, oldest first."""
    return sorted(int(key[-13:-5]) for key, *_ in store.list(folder) if re.fullmatch(r"\w+/\d{8}\.json", key))


def write(store: Store, key: str, record: object) -> bool:
    """Create-if-absent."""
    return store.put_json(key, as_json(record))


def read(store: Store, key: str, kind: type[Record]) -> Record | None:
    content = store.get_json(key)
    try:
        return None if content is None else typed(content, kind)
    except (TypeError, KeyError, OverflowError):
        raise DamagedError(f"{key} is not a well-formed {kind.__name__.lower()}") from None


def as_json(value: object) -> Any:
    if isinstance(value, list):
        return list(map(as_json, value))
    return {name: as_json(each) for name, each in vars(value).items()} if dataclasses.is_dataclass(value) else value


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def typed(value: Any, kind: Any) -> Any:
    """`value` as the annotation `kind` has it. No number in a record is infinite, and no count is negative."""
    if kind is float and type(value) in (int, float) and abs(float(value)) < float("inf"):
        return float(value)
    if kind in (int, bool, str) and type(value) is kind and (kind is not int or 0 <= value < 2**63):
        return printable(value) if kind is str else value
    if hasattr(kind, "__dataclass_fields__"):
        fields = (item for item in _fields(kind).items() if item[0] not in LATER_FIELDS or item[0] in value)
        return kind(**{name: typed(value[name], each) for name, each in fields})
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else typed(value, inner[0])
    if origin is None or not isinstance(value, origin):
        raise TypeError
    if origin is list:
        return [typed(each, inner[0]) for each in value]
    return value if inner[1] is Any else {printable(name): typed(each, inner[1]) for name, each in value.items()}
