"""When a run's global weights are evaluated, and a language model's loss over all targets and by source."""

import statistics
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from transformers.trainer_utils import EvalLoopOutput

from hf_muloco.data import PackedDataset
from hf_muloco.modeling.loss import IGNORE_INDEX

#: Tells global weights apart: the step after which they last moved, and whether the closing outer step moved them.
Weights = tuple[int, bool]


class Evaluator:
    """Holds a scheduled evaluation back while it would only measure the same global weights again.

    A repeated loss would cost a pass over the data, and look like a plateau to early stopping and to schedulers.
    """

    def __init__(self) -> None:
        self.waiting = False
        #: The weights that were evaluated last. Those that a run starts with need no evaluation.
        self.evaluated: Weights = (0, False)
        self._best_before: float | None = None
        #: The examples of each set in the latest evaluation, by the prefix of its metrics.
        self.examples: dict[str, int] = {}
        #: The metrics that are named after a source of a mixture.
        self.source_metrics: set[str] = set()

    def examples_of(self, metric: str) -> int:
        """How many examples `metric` was measured on, or 1 if that is not known."""
        prefixes = [prefix for prefix in self.examples if metric.startswith(f"{prefix}_")]
        return self.examples[max(prefixes, key=len)] if prefixes else 1

    def is_due(self, scheduled: bool, weights: Weights) -> bool:
        """Whether to evaluate `weights` now. Those that wait become one."""
        self.waiting |= scheduled
        return self.waiting and weights != self.evaluated

    def note_evaluation(self, weights: Weights) -> None:
        self.waiting = False
        self.evaluated = weights

    def note_new_weights(self, best_metric: float | None) -> None:
        """The closing outer step gives one step two sets of weights, and only one of them can be its best."""
        self._best_before = best_metric

    def best_is_current(self, best_metric: float | None) -> bool:
        """Whether `best_metric` was reached after `note_new_weights`."""
        return best_metric != self._best_before

    def state_dict(self) -> dict[str, Any]:
        return {"waiting": self.waiting, "evaluated": list(self.evaluated)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.waiting = state["waiting"]
        self.evaluated = (state["evaluated"][0], state["evaluated"][1])


class TokenMean:
    """Weighs each batch's loss by its targets, so that the result depends on no batch size and no layout."""

    def __init__(self, device: torch.device, batch_size: int) -> None:
        self.totals = torch.zeros(2, device=device)
        self.batch_size = batch_size

    def without_repeats(self, inputs: Mapping[str, Any], real_rows: int | None, rank: int) -> dict[str, Any]:
        """Accelerate fills the last batches with repeats. Only the first `real_rows` of all ranks keep targets."""
        name = _target_name(inputs)
        labels = inputs[name]
        if real_rows is None:
            return dict(inputs)
        # A collator may have joined the rows into one, which then keeps its targets unless all are repeats.
        own = real_rows - rank * (self.batch_size if len(labels) == 1 and "position_ids" in inputs else len(labels))
        labels = labels.clone()
        labels[max(0, own) :] = IGNORE_INDEX
        return {**inputs, name: labels}

    def count(self, inputs: Mapping[str, Any]) -> Tensor:
        name = _target_name(inputs)
        return (inputs[name][..., int(name == "labels") :] != IGNORE_INDEX).sum().to(self.totals)

    def add(self, loss: Tensor, count: Tensor) -> None:
        self.totals += torch.stack([torch.where(count > 0, loss.float() * count, 0.0), count])

    def result(self, gather: Callable[[Tensor], Tensor]) -> float | None:
        """Over the ranks that `gather` spans. None if there were no targets."""
        loss, count = map(sum, gather(self.totals[None]).T.tolist())
        return loss / count if count else None


def _target_name(inputs: Mapping[str, Any]) -> str:
    return "shift_labels" if "shift_labels" in inputs else "labels"


# Evaluate a mixture source by source.


def source_metrics(dataset: object, prefix: str) -> list[str]:
    return [f"{prefix}_{name}_loss" for name in dataset.parts] if isinstance(dataset, PackedDataset) else []


def evaluate_by_source(
    dataset: object, loss_of: Callable[[PackedDataset], float], whole: Callable[[], Any], prefix: str, only_loss: bool
) -> Any:
    """What the evaluation loop `whole` gives, with a loss for each source if `dataset` has several."""
    parts = dataset.parts if isinstance(dataset, PackedDataset) else {}
    losses = dict(zip(source_metrics(dataset, prefix), map(loss_of, parts.values()), strict=True))
    if losses and only_loss:
        # The whole is the mean of its sources, and needs no pass of its own.
        loss = statistics.fmean(losses.values(), [part.num_targets for part in parts.values()])
        output = EvalLoopOutput(None, None, {f"{prefix}_loss": loss}, sum(map(len, parts.values())))
    else:
        output = whole()
    output.metrics.update(losses)
    return output
