"""Who holds a seat, and how much of a round the slower workers must train before it may end."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from hf_muloco.method.config import SAFEGUARDS, DiLoCoConfig
from hf_muloco.protocol.records import Claim


@dataclass
class Holder:
    """The latest worker to take a seat."""

    seat: int
    term: int
    claim: Claim
    #: The store's time of each claim that is still listed, by term.
    claimed: dict[int, float] = field(default_factory=dict)
    #: The store's time of its last heartbeat, and the seconds since.
    seen: float = 0.0
    silence: float = 0.0
    #: joining, training, away (waiting, evaluating, saving or stalled), stuck (in an upload), silent or left.
    state: str = "joining"
    #: Whether a round may count on its tokens. Only a worker with a seat of its own judges this.
    is_expected: bool = False
    can_snapshot: bool = True
    #: By how much the times on its objects are ahead of the reader's. Some file systems take them from the writer.
    clock_offset: float = 0.0

    @property
    def can_upload(self) -> bool:
        return self.is_there and self.state != "stuck"

    @property
    def problems(self) -> dict[str, str]:
        """What people should know of this worker, by kind. Each text follows its name."""
        found = {}
        if self.state == "stuck":
            found["upload"] = "has an upload that is stuck, so no round waits for it. Its own log has the cause"
        if not self.can_snapshot and self.is_there:
            found["snapshot"] = "could not keep or upload a snapshot, as on a full disk. Another writer is preferred"
        if self.clock_offset and self.state != "left":
            side = "ahead of" if self.clock_offset > 0 else "behind"
            found["clock"] = f"has a clock that is {abs(self.clock_offset):.0f} s {side} this machine's"
        return found

    @property
    def is_there(self) -> bool:
        return self.state not in ("silent", "left")

    def accepts(self, term: int, written: float) -> bool:
        """Whether a delta of `term` may count: the present holder's, or one handed in before the seat was taken."""
        return term in self.claimed and all(written <= time for later, time in self.claimed.items() if later > term)


@dataclass(frozen=True)
class Rules:
    """A worker's own settings. They may differ between workers, and after a restart."""

    name: str
    min_workers: int = 1
    worker_timeout: float = 60.0
    straggler_patience: float = 0.1
    #: See `Delta.duties`.
    duties: int = 0
    #: The sequences in one of its steps. 0 until it is known.
    batch: int = 1
    #: See `Delta.weight` and `Delta.own_data`.
    weight: float = 1.0
    own_data: bool = False
    #: The run's `SAFEGUARDS`, which all workers have in common.
    snapshot_steps: int = DiLoCoConfig.snapshot_steps
    kept_snapshots: int = DiLoCoConfig.kept_snapshots
    guard_members: bool = True
    pause_on_divergence: bool = True

    def amended(self, settings: Mapping[str, Any], seats: int) -> "Rules":
        rules = replace(self, **{name: settings[name] for name in ("min_workers", *SAFEGUARDS) if name in settings})
        return replace(rules, min_workers=min(rules.min_workers, seats))


def least_share(finished: Sequence[float], unfinished: Sequence[float], patience: float) -> float:
    """The share of the round's steps that every unfinished worker owes. The lists hold the workers' batches.

    Without any one of the finished workers, the rest might have trained a whole round. So the round must have that
    many sequences, less `patience`, or that worker would have cost the run tokens by joining it.
    """
    if not sum(unfinished):
        return 0.0
    wanted = (1 - patience) * (sum(finished) + sum(unfinished) - min(finished, default=0))
    return max(0.0, (wanted - sum(finished)) / sum(unfinished))


def required_step_fraction(
    holders: Mapping[int, Holder],
    finished: Collection[int],
    patience: float,
    own_batch: int,
    cut_short: Mapping[int, float] | None = None,
) -> float:
    """`least_share`, once the seats in `finished` have handed in a whole round.

    `cut_short` has the share that other seats have handed in. What they gave beyond their due, the rest owe no more.
    """
    batches, given = {seat: holder.claim.batch or own_batch for seat, holder in holders.items()}, cut_short or {}
    unfinished = {
        seat: batches[seat] for seat, holder in holders.items() if holder.is_expected and seat not in finished
    }
    share = least_share([batches.get(seat, own_batch) for seat in finished], list(unfinished.values()), patience)
    lacking = sum(batch * (share - given.get(seat, 0.0)) for seat, batch in unfinished.items())
    still_training = sum(batch for seat, batch in unfinished.items() if seat not in given)
    return min(max(lacking / still_training, 0.0), share) if still_training else 0.0
