"""Error feedback for the second quantisation in an open run, where any worker may take the mean of any part."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from hf_muloco.diloco.coding import PartCodec
from hf_muloco.open_run.protocol import judging, records
from hf_muloco.open_run.protocol.records import LogEntry
from hf_muloco.open_run.storage.spool import Spool

# A residual this many times the largest delta is left out, so that the mean is never taken for a faulty one.
LARGEST = judging.MAX_NORM_RATIO / 4


@dataclass
class PartFeedback:
    """A part's residual is with the worker whose mean of it was in the fragment's last round, on that part's node.

    If another worker takes the mean in the next round, that one goes without it, and carries its own from then on.
    """

    decay: float
    #: By fragment and part.
    residuals: Spool

    def fold_in(
        self, mean: Tensor, codec: PartCodec, fragment: int, part: int, largest_norm: float, frozen: Collection[int]
    ) -> None:
        """`largest_norm` is that of the round's largest delta."""
        residual = self.residuals.get(f"{fragment}/{part}")
        if residual is None or not residual.norm() <= LARGEST * largest_norm:
            return
        carried = residual.to(mean.device) * self.decay
        for span, rows in zip(codec.spans, codec.unflatten(carried), strict=True):
            if span.tensor in frozen:
                torch.zero_(rows)
        mean.add_(carried)

    def replace(self, decision: LogEntry, lost: Callable[[str], Tensor | None]) -> None:
        """After a round. `lost` has a residual for the key of each part of the mean that this node has made."""
        if not decision.deltas:
            return
        for name in [name for name in self.residuals if name.startswith(f"{decision.fragment}/")]:
            del self.residuals[name]
        for part in range(len(decision.means)):
            if (residual := lost(records.mean_key(decision.round, decision.attempt, part))) is not None:
                self.residuals[f"{decision.fragment}/{part}"] = residual
