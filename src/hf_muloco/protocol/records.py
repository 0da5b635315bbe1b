"""The records of an open run, and the keys of its objects. `docs/reference/store-format.md` describes them."""

import dataclasses
import enum
import functools
import re
import types
import typing
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypedDict

from hf_muloco.members import Member
from hf_muloco.units import printable

FORMAT, VERSION = "hf-muloco-run", 5
RUN_KEY = "run.json"
#: If a plain loop began the run, the first trainer to join writes here what all trainers must have in common.
TRAINER_KEY = "trainer.json"
#: If the run is given in epochs, this has its length once enough workers have said how much data they have.
LENGTH_KEY = "length.json"
#: If the run is a fork, this has where it starts.
FORK_KEY = "fork.json"
#: The most bytes of the model's files, which are the largest record.
FILES_BYTES = 2**27
#: Every object of a run has one of these keys, or is in one of these folders. Pruning deletes in the first of them.
TOP_KEYS = (RUN_KEY, TRAINER_KEY, LENGTH_KEY, FORK_KEY)
PRUNED_FOLDERS = ("inbox", "deltas", "means", "snapshots", "weights", "seats")
FOLDERS = (*PRUNED_FOLDERS, "log", "pages", "model", "sizes", "evaluations", "privacy", "pushed")
LOG_KEY, PROPOSAL_KEY = re.compile(r"log/(\d{8})\.json"), re.compile(r"inbox/\d+/proposal-(\d+)\.json")

# What every entry of the log hands on to the next: the orders in force, and what the store keeps. So the newest entry
# alone says how the run stands, to a joiner as to the operator.


@dataclass(frozen=True, order=True)
class Point:
    """An entry of the log, and the step of the global weights after it."""

    round: int = 0
    step: int = 0


@dataclass(frozen=True)
class Order:
    """An entry of the log that an operator has written."""

    #: amend, pause, unpause, admit, evict, pin, release, rewind or fork.
    kind: str
    #: What changes and from which step, one sentence each.
    lines: list[str] = field(default_factory=list)
    #: Tells it from another order that was given at the same moment.
    id: str = ""
    #: Whether the steps that a worker has taken since the last round must be taken again.
    restarts: bool = False
    #: The steps whose pins a release has let go of.
    released: list[int] = field(default_factory=list)
    #: Who gave it, when by that machine's clock in UTC, and why. Only a sealed run proves the author.
    author: str = ""
    time: str = ""
    reason: str = ""
    #: If it admits to a sealed run or evicts from one, all the members after it.
    members: dict[str, Member] = field(default_factory=dict)


@dataclass(frozen=True)
class Amendment:
    """New values of `settings`, for the steps after `step`."""

    step: int
    settings: dict[str, Any]


@dataclass(frozen=True)
class Pause:
    """No round begins at or after `step`."""

    step: int
    #: Whether the workers leave, instead of waiting.
    exit: bool = False
    #: Why the run has paused itself, and the step of its last good snapshot. Empty if an operator has paused it.
    reason: str = ""
    good_step: int | None = None


@dataclass(frozen=True)
class Rewind:
    """The entry `round` went back to `target`, and abandoned the entries between them."""

    target: Point
    round: int


@dataclass(frozen=True)
class OrdersInForce:
    """The orders in force. The defaults are those of a run that has had none."""

    #: The entries that are orders, abandoned ones included.
    orders: list[int] = field(default_factory=list)
    #: The latest of them, and how many outer steps of the schedule came before it. Rounds are counted on from there.
    origin: Point = Point()
    exchanges: int = 0
    amendments: list[Amendment] = field(default_factory=list)
    evicted: list[str] = field(default_factory=list)
    pause: Pause | None = None
    #: Those that led to the present weights, in order.
    rewinds: list[Rewind] = field(default_factory=list)

    def settings(self, step: float = float("inf")) -> dict[str, Any]:
        """The amended values that hold once the run has reached `step`. By default, the latest."""
        return {
            name: value
            for amendment in self.amendments
            if amendment.step <= step
            for name, value in amendment.settings.items()
        }

    def seats(self, step: float, first: int) -> int:
        """How many the run has at `step`, if it began with `first`."""
        return self.settings(step).get("num_workers", first)

    def is_paused_at(self, step: int) -> bool:
        return self.pause is not None and step >= self.pause.step

    def abandons(self, number: int, step: int = 0) -> bool:
        """Whether the entry `number` is abandoned, or else a worker's training from there up to `step`."""
        return any(
            rewind.target.round < number < rewind.round or (number < rewind.round and step > rewind.target.step)
            for rewind in self.rewinds
        )

    def after(self, number: int) -> int:
        """The entry that follows `number` on the way to the present weights."""
        return next((rewind.round for rewind in self.rewinds if rewind.target.round == number), number + 1)


@dataclass(frozen=True)
class Pin:
    """Keeps the weights at `point`: the snapshot of the entry `base`, and all that the store has from there on."""

    point: Point
    base: int
    #: Whether a rewind has set it, at the end of the stretch that it abandoned.
    by_rewind: bool = False


@dataclass(frozen=True)
class Kept:
    """What may not be pruned. Whatever has once dropped out of it never comes back, so a rewind can rely on it."""

    snapshots: list[Point] = field(default_factory=list)
    pins: list[Pin] = field(default_factory=list)
    #: Snapshots from this entry on are not known to the log yet, and are all kept.
    unknown_from: int = 0


#: The lists in an entry that grow with the run's pins.
PAGED = (("kept", "pins"), ("kept", "snapshots"), ("standing", "orders"))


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
    #: The worker's `worker_weight`.
    weight: float = 1.0
    #: Whether `position` is in the worker's own data, and so belongs to its name and not to its seat.
    own_data: bool = False
    #: The mean inner learning rate of its steps, if that is known.
    learning_rate: float | None = None
    #: The signs of a sample of its entries, as `pack_signs` gives them. The log leaves them out.
    signs: str = ""
    #: For a site, whether the guard found those signs to agree with the other sites'.
    agrees: bool = False
    #: Snapshots that the worker knows to be whole, and that the log does not know yet.
    snapshots: list[Point] = field(default_factory=list)
    #: The guard's bounds: factors on the weight that it claims, and on the delta itself.
    discount: float = 1.0
    scale: float = 1.0
    #: The two norms of the `Reach` of its steps. They are 0 if its optimizer's rate limits nothing.
    norm_at_rate: float = 0.0
    most_norm: float = 0.0
    #: Of the file with the worker's buffers that differ from the run's. 0 if none does.
    changed_buffer_bytes: int = 0

    @property
    def claim(self) -> float:
        """Its weight in the mean, before the weights are made to add up to 1."""
        return self.sequences * self.weight * self.discount


@dataclass(frozen=True)
class StrikeRecord:
    """What the guard holds against a worker."""

    #: The last round in which it handed in, and that delta's loss and norm.
    round: int
    loss: float | None
    norm: float
    #: Up by one for each round in which it was wrong, and down by one for each other.
    strikes: int
    #: The same for the rounds in which nothing honest explains that.
    conclusive: int
    reason: str


@dataclass(frozen=True)
class Trend:
    """How a worker's loss has gone."""

    #: The last round in which it had one, and how many it has had.
    round: int
    rounds: int
    loss: float
    smoothed: float
    #: The least that `smoothed` has been, and by how much the loss usually rises from one round to the next.
    lowest: float
    usual_rise: float
    #: The rounds in a row in which it has blown up, and the last one before it began to rise.
    high_rounds: int
    good_round: int


class FaultKind(enum.StrEnum):
    DAMAGED = "damaged"
    NON_FINITE = "non_finite"
    TOO_LARGE = "too_large"
    STAYS_WRONG = "stays_wrong"


@dataclass(frozen=True)
class Fault:
    """Why a worker's delta is left out."""

    seat: int
    term: int
    name: str
    #: For people. It follows the word "because".
    reason: str
    kind: FaultKind = FaultKind.DAMAGED

    @property
    def breaks_weights(self) -> bool:
        return self.kind in (FaultKind.NON_FINITE, FaultKind.TOO_LARGE)


@dataclass(frozen=True)
class Place:
    """The data position of a seat, or of a worker with its own data, as of the last round that counted it."""

    seat: int
    term: int
    round: int
    position: dict[str, Any]
    #: The worker's name, if the data is its own.
    owner: str = ""


@dataclass(frozen=True)
class LogEntry:
    """An entry of the log: one outer step, or an order. The defaults are the start of a run.

    An outer step is a proposal until it is in the log.
    """

    round: int = 0
    step: int = 0
    fragment: int = 0
    attempt: int = 0
    deltas: list[Delta] = field(default_factory=list)
    left_out: list[Fault] = field(default_factory=list)
    #: The data positions that no delta of this round moves.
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
    #: Whether the run stops early here. Such an entry moves no weights, and has the step of the one before.
    ends_run: bool = False
    #: An order has no deltas either, and moves the weights only if it is a rewind.
    order: Order | None = None
    standing: OrdersInForce = field(default_factory=OrdersInForce)
    kept: Kept = field(default_factory=Kept)
    #: By worker's name. Only workers with strikes have a conduct.
    conduct: dict[str, StrikeRecord] = field(default_factory=dict)
    trends: dict[str, Trend] = field(default_factory=dict)
    #: If the seats or the mixture change here, the data positions that take the place of all others.
    dealt: list[Place] = field(default_factory=list)
    pseudogradient_norm: float | None = None

    @property
    def point(self) -> Point:
        return Point(self.round, self.step)

    @property
    def pinned(self) -> list[Point]:
        """Oldest first, without those that a rewind has abandoned."""
        return sorted(pin.point for pin in self.kept.pins if not self.standing.abandons(pin.point.round))

    @property
    def is_outer_step(self) -> bool:
        return self.round > 0 and self.order is None and not self.ends_run

    @property
    def weights(self) -> list[float]:
        """What each delta is multiplied by. They add up to 1, unless a delta is scaled down."""
        total = sum(delta.claim for delta in self.deltas)
        return [delta.claim / total * delta.scale for delta in self.deltas]

    @property
    def places(self) -> dict[int | str, Place]:
        """By seat, or for workers with their own data by name."""
        counted = [Place(d.seat, d.term, self.round, d.position, d.name if d.own_data else "") for d in self.deltas]
        return {place.owner or place.seat: place for place in self.dealt or (*self.resting, *counted)}

    @property
    def loss(self) -> float | None:
        """The workers' training loss, weighted by their sequences."""
        pairs = [(delta.loss, delta.sequences * delta.discount) for delta in self.deltas if delta.loss is not None]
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
    min_workers: int = 1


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

    @property
    def point(self) -> Point:
        return Point(self.round, self.step)


@dataclass(frozen=True)
class Spending:
    """The steps of DP-SGD that one launch of the site `name` has taken, or is about to take."""

    name: str
    launch: str
    #: Counts the site's launches.
    serial: int
    #: The ids of its run, and of the runs that that was forked from.
    runs: list[str]
    noise_multiplier: float
    sample_rate: float
    steps: int
    #: The site's budget, and what all its launches have spent of that.
    epsilon: float
    delta: float
    epsilon_spent: float
    #: Whether the site has stopped training, for lack of budget.
    is_used_up: bool = False


def log_key(number: int) -> str:
    return f"log/{number:08d}.json"


def log_numbers(keys: Iterable[str]) -> list[int]:
    return sorted(int(found[1]) for found in map(LOG_KEY.fullmatch, keys) if found)


def snapshot_key(number: int) -> str:
    return f"snapshots/{number:08d}.json"


def proposal_key(number: int, attempt: int) -> str:
    return f"inbox/{number:08d}/proposal-{attempt}.json"


def header_key(number: int, seat: int, term: int, whole: bool) -> str:
    return f"inbox/{number:08d}/{seat}-{term}-{'whole' if whole else 'short'}.json"


def delta_key(number: int, home: int, part: int, seat: int, term: int) -> str:
    return f"deltas/{number:08d}/{home}/{part}-{seat}-{term}.safetensors"


def mean_key(number: int, attempt: int, part: int) -> str:
    return f"means/{number:08d}/{attempt}/{part}.safetensors"


def buffers_key(number: int, seat: int, term: int) -> str:
    """Beside the round's mean, since it is needed for as long."""
    return f"means/{number:08d}/buffers/{seat}-{term}.safetensors"


def witness_key(number: int, attempt: int) -> str:
    return f"inbox/{number:08d}/checked-{attempt}.json"


def round_of(key: str) -> int | None:
    found = re.match(r"\w+/(\d{8})\b", key)
    return int(found[1]) if found else None


def as_json(value: object) -> Any:
    if isinstance(value, list):
        return list(map(as_json, value))
    if isinstance(value, dict):
        return {name: as_json(item) for name, item in value.items()}
    return {name: as_json(item) for name, item in vars(value).items()} if dataclasses.is_dataclass(value) else value


@functools.cache
def _fields(kind: Any) -> dict[str, Any]:
    return typing.get_type_hints(kind)


def typed(value: Any, kind: Any) -> Any:
    """`value` as the annotation `kind` has it. No number in a record is infinite, and no count is negative."""
    if kind is float and type(value) in (int, float) and abs(float(value)) < float("inf"):
        return float(value)
    if kind in (int, bool, str) and type(value) is kind and (kind is not int or 0 <= value < 2**63):
        return printable(value) if kind is str else value
    if isinstance(kind, enum.EnumType) and value in list(kind):
        return kind(value)
    if hasattr(kind, "__dataclass_fields__") and isinstance(value, dict):
        return kind(**{name: typed(value[name], field) for name, field in _fields(kind).items() if name in value})
    origin, inner = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        return None if value is None else typed(value, inner[0])
    if origin is None or not isinstance(value, origin):
        raise TypeError
    if origin is list:
        return [typed(item, inner[0]) for item in value]
    return value if inner[1] is Any else {printable(name): typed(item, inner[1]) for name, item in value.items()}


class Definition(TypedDict, total=False):
    """An open run as `run.json` describes it, or as a worker would."""

    id: str
    settings: dict[str, Any]
    #: The fingerprint of the model and the data, under names that an error can quote.
    materials: dict[str, object]
    extensions: dict[str, object]
    #: For a compressor of the user's, its `sample`, by which a change in its code is noticed.
    compressor_sample: dict[str, Any]
    #: The shape of each trained tensor, in order.
    tensors: dict[str, list[int]]
    starting_weights: str
    #: For some of the `materials`, digests that tell less apart. Two workers agree if they have one in common.
    digests: dict[str, list[str]]
    #: The adapter's settings, the chat template and the loss's settings. Each counts where both sides have it.
    objective: dict[str, object]
    #: That of the worker that began the run, for those that give none.
    min_workers: int
    #: Whether very many seats share fewer parts. See `Wire`.
    few_parts: bool
    #: Only in a fork: whether its data goes on from the positions in `fork.json`.
    continues_data: bool
    #: A trainer adds these, and its own settings and data to the others.
    pretrained: bool
    reading: dict[str, Any]
    #: Whether the trainer has a loader, or a learning-rate scheduler, of its own.
    own_loader: bool
    own_scheduler: bool
