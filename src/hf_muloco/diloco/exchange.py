"""What an exchange is: the way in which workers agree on a pseudogradient."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from hf_muloco.diloco.step_sizes import Reach
from hf_muloco.distributed.state import StateDict, TensorNames


class Work(NamedTuple):
    """What a worker has trained on in one inner step, over all its ranks. None stands for unknown."""

    samples: int | None = None
    tokens: int = 0
    #: This rank's loss.
    loss: Tensor | None = None
    learning_rate: float | None = None
    #: How far the step can have moved each fragment.
    reach: list[Reach] | None = None


class Exchange(Protocol):
    """Decides when an `OuterStep` is taken, and gets it the mean of the workers' deltas.

    `CollectiveExchange` does so between the ranks of one launch, and `StoreExchange` through a folder or a bucket.
    All ranks of a worker call every method together, except `release`.
    """

    #: The run's step that this worker has reached.
    step: int

    @property
    def weights_step(self) -> int:
        """The step after which the global weights last moved."""

    @property
    def workers(self) -> list[int]:
        """The numbers of the workers that this process computes for. In an open run, the seat."""

    @property
    def is_writer(self) -> bool:
        """Whether this launch does what a run needs only once, such as evaluating and pushing."""

    @property
    def is_finished(self) -> bool:
        """Whether the run is known to have had its last outer step, or has told its workers to leave."""

    @property
    def amended(self) -> Mapping[str, Any]:
        """The settings that orders have changed, as they hold now."""

    def wait_while_paused(self) -> None:
        """Between two inner steps. `step` may be another afterwards."""

    def start(self, adopt_own_weights: Callable[[], None]) -> bool:
        """Before the first step. Calls `adopt_own_weights`, unless the run has weights already. Returns if it did."""

    def after_inner_step(self, work: Work) -> None:
        """Move `step` on, and start and apply the exchanges that are due."""

    def needs_closing(self) -> bool:
        """Whether `close` would take an outer step that a longer run would not have taken."""

    def close(self) -> None:
        """Hand in all remaining work. A second call does nothing."""

    def release(self) -> None:
        """Let go of what goes on in the background. A rank may call this alone, after an error."""

    def counters(self) -> dict[str, int]:
        """The `bytes_sent` by this worker since it started, and the run's `tokens` if the exchange counts them."""

    def state_dict(self, names: TensorNames) -> StateDict:
        """Its own state, and that of its `OuterStep`."""

    def load_state_dict(self, state: StateDict, names: TensorNames) -> None: ...
