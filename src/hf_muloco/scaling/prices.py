"""What an open run's store costs in money."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hf_muloco.scaling.traffic import OpenRunCosts

DATED = "US list prices of 2026"
HOURS_PER_MONTH = 730
#: A free account on the Hub: its requests in five minutes, and its private storage.
HUB_REQUESTS, HUB_SECONDS, HUB_BYTES = 1000, 300, 100e9


@dataclass(frozen=True)
class Prices:
    """In dollars, for the standard class of storage, without free allowances."""

    name: str
    #: For a GB to the internet, by the TB of a month up to which it holds.
    egress: tuple[tuple[float, float], ...]
    #: For 1,000 writes or listings, for 1,000 reads, and for a GB that is kept for a month.
    write: float
    read: float
    storage: float

    def describe(self) -> str:
        first, last = self.egress[0][1], self.egress[-1][1]
        tiers = f", falling to ${last:g}" * (last < first)
        return (
            f"${first:g} a GB of egress{tiers}; ${self.write:g} for 1,000 writes or listings, ${self.read:g} for "
            f"1,000 reads; ${self.storage:g} a GB-month"
        )

    def with_changes(self, egress: float | None, **others: float | None) -> "Prices":
        """Those that are not None replace the list's."""
        changes: dict[str, Any] = {name: price for name, price in others.items() if price is not None}
        changes |= {} if egress is None else {"egress": ((math.inf, egress),)}
        return replace(self, name=f"{self.name} with your changes", **changes) if changes else self

    def of_egress(self, size: float, months: float) -> float:
        """For `size` bytes, evenly spread. The tiers begin anew each month."""
        months, total, below = max(1.0, months), 0.0, 0.0
        for terabytes, price in self.egress:
            above = min(size / 1e9, 1000 * terabytes * months)
            total += (above - below) * price
            below = above
        return total


PRICES = {
    "s3": Prices("Amazon S3", ((10, 0.09), (50, 0.085), (150, 0.07), (math.inf, 0.05)), 0.005, 0.0004, 0.023),
    "gcs": Prices("Google Cloud Storage", ((10, 0.12), (150, 0.11), (math.inf, 0.08)), 0.005, 0.0004, 0.02),
    "azure": Prices("Azure", ((10, 0.087), (50, 0.083), (150, 0.07), (math.inf, 0.05)), 0.005, 0.0004, 0.018),
    "r2": Prices("Cloudflare R2", ((math.inf, 0.0),), 0.0045, 0.00036, 0.015),
    # It lists no price for transfers, and has quotas instead.
    "hub": Prices("the Hub", ((math.inf, 0.0),), 0.0, 0.0, 0.018),
}
BY_SCHEME = {"s3": "s3", "gs": "gcs", "az": "azure", "hf": "hub"}


class Bill(NamedTuple):
    """For a whole run with every seat filled, and with all workers outside the store's cloud."""

    egress_bytes: float
    #: All that is ever written, which a versioned bucket keeps.
    written_bytes: float
    #: Those of one worker, in a round.
    requests_per_round: float
    #: In dollars.
    egress: float
    requests: float
    storage: float

    @property
    def total(self) -> float:
        return self.egress + self.requests + self.storage


def bill_for(costs: OpenRunCosts, seats: int, rounds: int, hours: float, prices: Prices) -> Bill:
    months = hours / HOURS_PER_MONTH
    writes, reads = costs.requests_in(3600 * hours / rounds)
    egress = rounds * seats * costs.received
    written = rounds * seats * costs.sent + (rounds // max(1, costs.snapshot_rounds) + 1) * costs.snapshot
    return Bill(
        egress_bytes=egress,
        written_bytes=written,
        requests_per_round=writes + reads,
        egress=prices.of_egress(egress, months),
        requests=rounds * seats * (writes * prices.write + reads * prices.read) / 1000,
        storage=min(costs.stored, written) / 1e9 * months * prices.storage,
    )
