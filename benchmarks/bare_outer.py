"""An outer step and its exchange through collectives as one object, for bare tensors."""

from collections.abc import Sequence
from concurrent.futures import Future

from torch import Tensor

from hf_muloco.distributed.mesh import Topology
from hf_muloco.method.codec import Span
from hf_muloco.method.collective_exchange import CollectiveExchange
from hf_muloco.method.exchange import FaultMonitor, Signal, Work
from hf_muloco.method.outer_step import Outcome, OuterSettings, OuterStep


class OuterOptimizer(OuterStep):
    """Takes the outer steps for `local`, which holds this rank's shards of the weights of each hosted worker.

    `sizes` are the entries of the whole tensors. Call `step` after every inner step, and `close` after the last.
    """

    def __init__(
        self, local: list[list[Tensor]], sizes: Sequence[int], topology: Topology, settings: OuterSettings
    ) -> None:
        super().__init__(local, sizes, topology, settings)
        self.collectives = CollectiveExchange(self, FaultMonitor(topology.layout))
        self.exchange = self.collectives.averager
        self.mean_feedback = self.collectives.mean_feedback

    @property
    def in_flight(self) -> Future[Outcome] | None:
        return self.collectives.in_flight

    @in_flight.setter
    def in_flight(self, exchange: Future[Outcome] | None) -> None:
        self.collectives.in_flight = exchange

    def step(self, step: int, signals: int = 0) -> None:
        """Start and apply what is due after inner step `step`. Up to 8 `signals` reach every rank in the outcome."""
        self.collectives.faults.raised = Signal(signals)
        self._at(step - 1).after_inner_step(Work())

    def has_work(self, step: int) -> bool:
        """Whether `close` would move the global weights."""
        return self._at(step).needs_closing()

    def close(self, step: int) -> None:
        """Fold all remaining work into the global weights, and leave every worker on them."""
        self._at(step).close()

    def wait(self) -> Outcome | None:
        """The outcome of the exchange in flight, if any, once it is known. It is still applied at its own step."""
        return None if self.in_flight is None else self.in_flight.result()

    def mean_residuals(self, slot: int) -> dict[Span, Tensor]:
        """What a hosted worker carries of the second quantisation's error, by spans of `local`."""
        return self.collectives.mean_residuals(slot)

    def _at(self, step: int) -> CollectiveExchange:
        self.collectives.step = step
        self.collectives.closed = False
        return self.collectives
