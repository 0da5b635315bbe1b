"""The outer step: the global weights, their momentum, and how a pseudogradient moves them."""

import json
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from hf_muloco.compression import Compressor, ErrorFeedback, make_compressor
from hf_muloco.compression.base import chunk_size
from hf_muloco.compression.batched import as_one, in_groups, join, scatter, split_into
from hf_muloco.devices import as_arrays, loops_for
from hf_muloco.distributed.mesh import Topology
from hf_muloco.distributed.tensors import (
    StateDict,
    StateError,
    TensorNames,
    Tensors,
    merge_states,
    sharded_like,
    squared_norm,
    state_of,
)
from hf_muloco.distributed.transport import finish_queued
from hf_muloco.method.codec import BUCKET_ELEMENTS
from hf_muloco.method.exchange import NonFiniteReport
from hf_muloco.method.schedule import FragmentSchedule, split_fragments
from hf_muloco.optim import nesterov_update

Kind = TypeVar("Kind")


# Any PyTorch optimizer as the outer optimizer.

#: Builds an optimizer over the global weights. None stands for the built-in Nesterov step.
OuterOptimizerFactory = Callable[[list[Tensor]], torch.optim.Optimizer | None]
#: The keys of a parameter group that `outer_schedule` sets.
GROUP_KEYS = {"learning_rate": "lr", "momentum": "momentum"}
# These settings choose an optimizer's kernels, and have no bearing on what it computes.
KERNEL_KEYS = ("foreach", "fused", "capturable", "differentiable")


def make_custom_optimizer(
    factory: OuterOptimizerFactory | None, parameters: Sequence[Tensor], shards: list[Tensor]
) -> "CustomOuterOptimizer | None":
    """`shards` are this rank's rows of the global weights. The optimizer sees them sharded like `parameters`."""
    if factory is None:
        return None
    weights = [_for_optimizer(parameter, shard) for parameter, shard in zip(parameters, shards, strict=True)]
    if (optimizer := factory(list(weights))) is None:
        return None
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"The outer optimizer must be a torch.optim.Optimizer, not {type(optimizer).__name__}.")
    if {id(parameter) for group in optimizer.param_groups for parameter in group["params"]} != set(map(id, weights)):
        raise ValueError("The outer optimizer must hold all the weights that it is given, and no other tensor.")
    return CustomOuterOptimizer(optimizer, weights)


def _for_optimizer(parameter: Tensor, shard: Tensor) -> Tensor:
    """A tensor that shares `shard`'s memory."""
    # Offloaded weights are in host memory, and `from_local` would copy them to the device.
    if not isinstance(parameter, DTensor) or shard.device != parameter.device:
        return shard.detach()
    return sharded_like(parameter, shard)


class CustomOuterOptimizer:
    def __init__(self, optimizer: torch.optim.Optimizer, weights: list[Tensor]) -> None:
        self.optimizer = optimizer
        self.weights = weights
        #: The settings that it was built with, by which a resume tells it from another optimizer.
        self.initial_settings = self._group_settings()

    def check_schedule(self, changes: Mapping[int, Mapping[str, float]]) -> None:
        for name in {name for change in changes.values() for name in change}:
            if any(GROUP_KEYS[name] not in group for group in self.optimizer.param_groups):
                raise ValueError(
                    f"outer_schedule changes outer_{name}, but {type(self.optimizer).__name__} has no "
                    f"{GROUP_KEYS[name]!r}. Drop it from the schedule."
                )

    def step(self, gradients: Mapping[int, Tensor], changed: Mapping[str, float]) -> None:
        """Step the weights whose places are in `gradients`. The others have no gradient, and optimizers skip those."""
        for group in self.optimizer.param_groups:
            group.update({GROUP_KEYS[name]: value for name, value in changed.items()})
        for index, gradient in gradients.items():
            weights = self.weights[index]
            # A copy, because the pseudogradient lies in a worker's memory, and the optimizer may keep its gradient.
            weights.grad = _for_optimizer(weights, gradient.clone())
        self.optimizer.step()
        self.optimizer.zero_grad(set_to_none=True)

    def state_dict(self, names: TensorNames) -> StateDict:
        tensors = names.name_optimizer_state(self.optimizer.state, self.weights)
        return state_of(tensors, outer_optimizer_groups=self._group_settings())

    def load_state_dict(self, state: StateDict, names: TensorNames) -> None:
        self.optimizer.state.clear()
        names.load_optimizer_state(state["shared"], self.optimizer, self.weights)
        for group, saved in zip(
            self.optimizer.param_groups, state["values"].get("outer_optimizer_groups", ()), strict=False
        ):
            group.update(
                {key: tuple(value) if isinstance(group.get(key), tuple) else value for key, value in saved.items()}
            )

    def _group_settings(self) -> list[dict[str, object]]:
        """The numbers, flags and texts of each parameter group."""
        plain = (int, float, str, tuple, list)
        groups = [
            {
                key: value
                for key, value in group.items()
                if key not in ("params", *KERNEL_KEYS) and isinstance(value, plain)
            }
            for group in self.optimizer.param_groups
        ]
        try:
            return json.loads(json.dumps(groups))
        except TypeError as error:
            raise StateError(f"The outer optimizer's settings cannot be saved as JSON: {error}.") from None


LOOPS = "optim.outer_loops"
# These copy to and from the host without blocking only if its memory is pinned.
PINNING_DEVICES = ("cuda", "xpu")
COMPRESSOR_STATE = "compressor/"


@dataclass(frozen=True)
class OuterSettings:
    """What the outer step does, and when.

    Args:
        learning_rate: The outer learning rate.
        momentum: The Nesterov momentum.
        schedule: When each fragment is due.
        compressor: How deltas travel.
        feedback_decay: The beta of error feedback, or None for no feedback.
        mix: The share of its own weights that a worker keeps when a delayed exchange is applied.
        offload: Keep the global weights, their momentum and the feedback in host memory.
        bucket_elements: The entries that are coded and sent at a time.
        feedback_stages: 2 also carries the error of the second quantisation.
        changes: By step, in order: the `learning_rate` or `momentum` of the rounds that begin at or after it.

    Example:
        ```python
        settings = OuterSettings(learning_rate=0.9, momentum=0.8, schedule=FragmentSchedule(30))
        ```
    """

    learning_rate: float
    momentum: float
    schedule: FragmentSchedule
    compressor: Compressor = field(default_factory=lambda: make_compressor("none"))
    feedback_decay: float | None = None
    mix: float = 0.5
    offload: bool = False
    bucket_elements: int = BUCKET_ELEMENTS
    feedback_stages: int = 1
    changes: Mapping[int, Mapping[str, float]] = field(default_factory=dict, hash=False)

    def changed_by(self, step: int) -> dict[str, float]:
        """What `changes` have set for the round that inner step `step` belongs to."""
        start = self.schedule.round_end(self.schedule.round_of(step) - 1)
        return {name: value for at, change in self.changes.items() if at <= start for name, value in change.items()}

    @property
    def mean_feedback_decay(self) -> float | None:
        """That of the second quantisation's feedback, or None if it has none."""
        has_second = self.compressor.two_stage and not self.compressor.lossless
        return self.feedback_decay if self.feedback_stages == 2 and has_second else None


@dataclass
class Outcome:
    """What an exchange gave, the same on every worker."""

    step: int
    fragment: int
    #: The workers whose deltas were finite. If there are none, `pseudogradient` means nothing.
    included: list[int]
    #: The bitwise or of every rank's signals.
    signals: int
    pseudogradient: list[Tensor]
    #: By worker.
    reports: Sequence[NonFiniteReport] = ()


class OuterStep:
    """Holds the global weights for `local`, which has this rank's shards of the weights of each hosted worker.

    It takes the workers' deltas and applies their mean. An `Exchange` says when, and carries the deltas in between.
    `sizes` are the entries of the whole tensors.
    """

    #: Whether to round each product before it is added, so that devices of any kind get the same bits.
    unfused = False

    def __init__(
        self,
        local: list[list[Tensor]],
        sizes: Sequence[int],
        topology: Topology,
        settings: OuterSettings,
        make_optimizer: Callable[[list[Tensor]], CustomOuterOptimizer | None] = lambda weights: None,
    ) -> None:
        self.local = local
        self.topology = topology
        self.settings = settings
        self.fragments = split_fragments(sizes, settings.schedule.num_fragments)
        home = torch.device("cpu") if settings.offload else topology.device
        self.weights = [tensor.to(home, torch.float32, copy=True).contiguous() for tensor in local[0]]
        #: The user's optimizer, which takes the place of Nesterov's step and of its `velocity`.
        self.optimizer = make_optimizer(self.weights)
        self.velocity = [] if self.optimizer else [torch.zeros_like(tensor) for tensor in self.weights]
        decay = settings.feedback_decay
        self.feedback = [] if decay is None else [ErrorFeedback(self.weights, decay) for _ in local]
        self.pin(self.weights, self.velocity, *(feedback.residuals for feedback in self.feedback))
        #: While global weights are being overwritten: whole values for them, by index, in case that is cut short.
        self.fallback: dict[int, Tensor] | None = None
        #: Tensors that are no longer trained. They go to the workers' plain mean, and momentum moves them no further.
        self.frozen: set[int] = set()
        #: Called with the place in `local` of a hosted worker that has restarted from the global weights.
        self.on_restart: Callable[[int], None] = lambda slot: None
        #: Called with the step, the fragment and each hosted worker's deltas, before they are compressed.
        self.on_deltas: Callable[[int, int, list[list[Tensor]]], None] = lambda step, fragment, deltas: None
        #: Called with each outcome before it is applied, and after.
        self.on_outcome: Callable[[Outcome], None] = lambda outcome: None
        self.on_applied: Callable[[Outcome], None] = lambda outcome: None
        #: This rank's share of the squared norm of each fragment's latest pseudogradient.
        self.squared_norms = torch.zeros(len(self.fragments), device=topology.device)
        #: Time that training has stood still for outer steps, coding and waiting included.
        self.seconds_blocked = 0.0

    def deltas_of(self, tensors: list[Tensor], indices: Sequence[int], in_place: bool) -> tuple[list[Tensor], Tensor]:
        """`global - local` for one worker, and its squared norm.

        A blocking step replaces the local weights anyway, so it works in their memory.
        """
        local = [tensors[index] for index in indices]
        squares = []
        device = self.topology.device
        deltas = [
            weights
            if in_place and weights.dtype == torch.float32 and weights.is_contiguous()
            else weights.new_empty(weights.shape, dtype=torch.float32)
            for weights in local
        ]
        others = []
        for delta, weights, own in zip(deltas, (self.weights[index] for index in indices), local, strict=True):
            if loops := loops_for(LOOPS, weights, own):
                squares.append(delta.new_tensor(loops.subtract(*_flat_arrays(weights, own, delta))))
            else:
                others.append((own.dtype, [delta, weights, own]))
        for _, (targets, start, end) in _in_chunks(others):
            out = targets[0].view(-1) if len(targets) == 1 else None
            # The worker started from the rounded global weights, and that rounding is no part of its progress.
            delta = torch.sub(join(start, device).to(end[0].dtype).float(), join(end), out=out)
            if out is None:
                split_into(targets, delta)
            squares.append(torch.dot(delta, delta))
        return deltas, torch.stack(squares).sum()

    def add_feedback(self, slot: int, fragment: int, deltas: list[Tensor]) -> list[Tensor] | None:
        """Add to a worker's `deltas` what compression dropped earlier. Returns the residuals, if there is feedback."""
        if not self.feedback:
            return None
        for index in self.frozen:
            self.feedback[slot].residuals[index].zero_()
        return self.feedback[slot].fold_in_all(self.fragments[fragment], deltas)

    def apply(self, outcome: Outcome, mix: float, frozen: set[int]) -> None:
        """Move the fragment's global weights, and put the workers on them, but for the share `mix` of their own.

        The new weights are first worked out in the pseudogradient's memory, so that an error leaves a whole set.
        """
        self.on_outcome(outcome)
        indices, moved = self.fragments[outcome.fragment], outcome.pseudogradient
        if self.optimizer is None:
            self.squared_norms[outcome.fragment] = self._work_out_nesterov(outcome, frozen)
            self.fallback = dict(zip(indices, moved, strict=True))
            scatter([self.weights[index] for index in indices], moved)
        else:
            self.squared_norms[outcome.fragment] = squared_norm(moved, self.topology.device)
            self.fallback = {index: self.weights[index].clone() for index in indices}
            self._apply_optimizer(self.optimizer, outcome, frozen)
            moved = [self.weights[index] for index in indices]
        self.fallback = None
        for tensors in self.local:
            pairs = [
                ((index in frozen, tensors[index].dtype), [new, tensors[index]])
                for index, new in zip(indices, moved, strict=True)
            ]
            # A blocking step works in the first worker's memory, which so has the new weights already.
            for (is_frozen, _), (new, own) in _in_chunks([pair for pair in pairs if pair[1][0] is not pair[1][1]]):
                if mix and not is_frozen:
                    split_into(own, torch.lerp(join(new), join(own).float(), mix))
                else:
                    scatter(own, new)
        self.on_applied(outcome)

    def _work_out_nesterov(self, outcome: Outcome, frozen: set[int]) -> Tensor:
        """Move the momentum, and overwrite the pseudogradient with the new weights. Returns its squared norm."""
        changed = self.settings.changed_by(outcome.step)
        learning_rate = changed.get("learning_rate", self.settings.learning_rate)
        momentum = changed.get("momentum", self.settings.momentum)
        squares, others = [], []
        for index, mean in zip(self.fragments[outcome.fragment], outcome.pseudogradient, strict=True):
            tensors = [mean, self.weights[index], self.velocity[index]]
            if outcome.included and index not in frozen and (loops := loops_for(LOOPS, *tensors)):
                square = loops.nesterov(*_flat_arrays(*tensors), float(learning_rate), float(momentum), self.unfused)
                squares.append(mean.new_tensor(square))
            else:
                others.append((index in frozen, tensors))
        for is_frozen, (means, weights, velocity) in _in_chunks(others):
            mean = join(means)
            squares.append(torch.dot(mean, mean))
            moved = torch.cat([tensor.to(mean.device, non_blocking=True).view(-1) for tensor in weights])
            if outcome.included:
                with as_one(velocity, mean.device) as flat_velocity:
                    factors = (1.0, 0.0) if is_frozen else (learning_rate, momentum)
                    nesterov_update(moved, flat_velocity, mean, *factors, self.unfused)
            split_into(means, moved)
        return torch.stack(squares).sum()

    def _apply_optimizer(self, optimizer: CustomOuterOptimizer, outcome: Outcome, frozen: set[int]) -> None:
        means = dict(zip(self.fragments[outcome.fragment], outcome.pseudogradient, strict=True))
        if outcome.included:
            gradients = {index: mean for index, mean in means.items() if index not in frozen}
            optimizer.step(gradients, self.settings.changed_by(outcome.step))
            for index in frozen & means.keys():
                self.weights[index].sub_(means[index])

    def begin_overwriting(self) -> None:
        """Before the global weights are read anew. Until `fallback` is cleared, the first worker keeps the old ones."""
        if self.fallback is None:
            self.reset_worker(0)
            self.fallback = dict(enumerate(self.local[0]))

    def reset_worker(self, slot: int) -> None:
        """Put a hosted worker on the global weights. If those were left half written, they are made whole first."""
        for index, whole in (self.fallback or {}).items():
            self.weights[index].copy_(whole)
        self.fallback = None
        for tensor, weights in zip(self.local[slot], self.weights, strict=True):
            tensor.copy_(weights)

    def restart_worker(self, slot: int) -> None:
        """Reset a worker whose weights are broken, and have the rest of its state mended."""
        self.reset_worker(slot)
        self.on_restart(slot)

    def pin(self, *lists: list[Tensor]) -> None:
        """Put offloaded state in pinned memory, in place."""
        if self.settings.offload and self.topology.device.type in PINNING_DEVICES:
            for tensors in lists:
                for index, tensor in enumerate(tensors):
                    tensors[index] = tensor.pin_memory()

    def finish_offloading(self) -> None:
        """Copies to offloaded state do not block. Call this after them, before the host reads or writes that state."""
        if self.settings.offload:
            finish_queued(self.topology.device)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """Count the time of the block, with all that it gives the device, and none of the work queued before.

        Copies to offloaded state have ended after it. Inside it, the host must first call `finish_offloading`.
        """
        finish_queued(self.topology.device)
        start = time.perf_counter()
        yield
        finish_queued(self.topology.device)
        self.seconds_blocked += time.perf_counter() - start

    def state_dict(self, names: TensorNames) -> StateDict:
        """The momentum, and each worker's weights and residuals. `GlobalModel` saves the global weights."""
        workers = {}
        for slot, worker in enumerate(self.topology.layout.hosted_workers):
            workers[worker] = names.name("weights", self.local[slot])
            kept = self.settings.compressor.of_hosted(slot).state_dict()
            workers[worker] |= {COMPRESSOR_STATE + name: tensor for name, tensor in kept.items()}
            if self.feedback:
                workers[worker] |= names.name("feedback", self.feedback[slot].residuals)
        momentum = (
            self.optimizer.state_dict(names) if self.optimizer else state_of(names.name("momentum", self.velocity))
        )
        return merge_states(momentum, state_of({}, workers))

    def load_state_dict(self, state: StateDict, names: TensorNames) -> None:
        """A worker that `state` lacks starts from the global weights. Without shared tensors, so does the momentum."""
        if self.optimizer:
            self.optimizer.load_state_dict(state, names)
        elif state["shared"]:
            names.load(state["shared"], "momentum", self.velocity)
        for slot, worker in enumerate(self.topology.layout.hosted_workers):
            if worker in state["workers"]:
                names.load(state["workers"][worker], "weights", self.local[slot])
                self.load_feedback(slot, state["workers"][worker], names)
                self.load_compressor(slot, state["workers"][worker])
            else:
                self.restart_worker(slot)

    def load_compressor(self, slot: int, saved: Tensors) -> None:
        """With other shards, a compressor is given other matrices, and starts afresh."""
        keys = [key for key in saved if key.startswith(COMPRESSOR_STATE)]
        if keys and getattr(saved, "own_shard", True):
            state = {key.removeprefix(COMPRESSOR_STATE): saved[key].to(self.topology.device, copy=True) for key in keys}
            self.settings.compressor.of_hosted(slot).load_state_dict(state)

    def load_feedback(self, slot: int, saved: Tensors, names: TensorNames) -> None:
        if self.feedback:
            names.load(saved, "feedback", self.feedback[slot].residuals)


def _flat_arrays(*tensors: Tensor) -> list[object]:
    return as_arrays(*(tensor.view(-1) for tensor in tensors))


def _in_chunks(items: Sequence[tuple[Kind, list[Tensor]]]) -> Iterator[tuple[Kind, list[list[Tensor]]]]:
    """Each item is a kind, and tensors of one shape. A chunk has the same part of all of an item's tensors.

    That is a few rows of large ones, or the small ones of several items of one kind. So they pass a CPU's cache once,
    an accelerator launches few kernels, and offloaded state fits the device.
    """
    if not items:
        return
    limit = chunk_size(items[0][1][0].device)
    chunks = []
    chunk_kinds = []
    for kind, tensors in items:
        rows = max(1, limit // max(1, tensors[0].shape[1:].numel()))
        for chunk in zip(*(torch.atleast_1d(tensor).split(rows) for tensor in tensors), strict=True):
            chunks.append(chunk)
            chunk_kinds.append(kind)
    for group in in_groups([chunk[0].numel() for chunk in chunks], chunk_kinds, limit):
        yield chunk_kinds[group[0]], [list(pieces) for pieces in zip(*(chunks[place] for place in group), strict=True)]
