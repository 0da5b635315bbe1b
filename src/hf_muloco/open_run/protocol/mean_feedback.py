"""Error feedback for the second quantisation in an open run, where any worker may take the mean of any part."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from hf_muloco.open_run.protocol import judging
from hf_muloco.open_run.protocol.records import Decision
from hf_muloco.open_run.protocol.wire import Wire

# A residual this many times the largest delta is left out, so that the mean is never taken for a faulty one.
LARGEST = judging.MAX_NORM_RATIO / 4


@dataclass
class PartFeedback:
    """A part's residual is with the worker whose mean of it was in the fragment's last round, in host memory.

    If another worker takes the mean in the next round, that one goes without it, and carries its own from then on.
    """

    decay: float
    #: By fragment and part.
    residuals: dict[str, Tensor]

    def fold_in(self, proposal: Decision, wire: Wire, part: int, mean: Tensor) -> None:
        residual = self.residuals.get(f"{proposal.fragment}/{part}")
        if residual is None or not residual.norm() <= LARGEST * max(delta.norm or 0.0 for delta in proposal.deltas):
            return
        carried, frozen = residual.to(mean.device) * self.decay, proposal.frozen
        for span, rows in zip(wire.parts[part].spans, wire.parts[part].unflatten(carried), strict=True):
            if span.tensor in frozen:
                torch.zero_(rows)
        mean.add_(carried)

    def replace(self, decision: Decision, lost: Mapping[int, Tensor]) -> None:
        """After a round. `lost` is by part, for this worker's means that the decision has."""
        if decision.deltas:
            for name in [name for name in self.residuals if name.startswith(f"{decision.fragment}/")]:
                del self.residuals[name]
            self.residuals.update({f"{decision.fragment}/{part}": residual for part, residual in lost.items()})
