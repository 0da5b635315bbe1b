"""The paper's zero-shot suite, through `lm-eval`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_muloco.data.tokenizer import DocumentEncoder

ACCURACY, NORMALISED = "acc", "acc_norm"
PAPER_TASKS = {
    "mmlu": ACCURACY,
    "hellaswag": NORMALISED,
    "piqa": NORMALISED,
    "winogrande": ACCURACY,
    "arc_easy": NORMALISED,
    "arc_challenge": NORMALISED,
    "openbookqa": NORMALISED,
}


class TaskScore(NamedTuple):
    task: str
    metric: str
    value: float


class Suite:
    """Checks the task names when it is made. `"paper"` stands for the paper's seven; `include_path` has more tasks."""

    def __init__(self, tasks: Sequence[str], include_path: str | None = None) -> None:
        try:
            from lm_eval.tasks import TaskManager
        except ImportError:
            raise ValueError("Zero-shot tasks need lm-eval. Install hf-muloco with its `zero-shot` extra.") from None
        self.tasks = list(
            dict.fromkeys(name for task in tasks for name in (PAPER_TASKS if task == "paper" else [task]))
        )
        # Indexing lm-eval's own thousands of tasks takes a while.
        self.manager = TaskManager(include_path=include_path, include_defaults=False)
        if not set(self.tasks) <= set(self.manager.all_tasks):
            self.manager = TaskManager(include_path=include_path)
        if unknown := [task for task in self.tasks if task not in self.manager.all_tasks]:
            raise ValueError(f"lm-eval has no task {unknown[0]!r}. `lm-eval ls tasks` lists those that it has.")

    def run(
        self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, batch_size: int = 4, limit: int | None = None
    ) -> list[TaskScore]:
        """The paper's metric for its tasks. For another: normalised accuracy, accuracy, or else its first metric."""
        import lm_eval

        wrapped = _with_start_token(model, tokenizer, batch_size)
        results = lm_eval.simple_evaluate(
            wrapped, tasks=self.tasks, num_fewshot=0, limit=limit, task_manager=self.manager, log_samples=False
        )["results"]
        scores = []
        for task in self.tasks if set(self.tasks) <= set(results) else results:
            values = {key.split(",")[0]: value for key, value in results[task].items() if "," in key}
            for metric in [name for name in (PAPER_TASKS.get(task), NORMALISED, ACCURACY, *values) if name in values][
                :1
            ]:
                scores.append(TaskScore(task, str(metric), float(values[metric])))
        return scores


def _with_start_token(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, batch_size: int) -> Any:
    """The model for lm-eval. Every prompt starts as a training document did, whatever the tokenizer adds by itself."""
    from lm_eval.models.huggingface import HFLM

    first = DocumentEncoder(tokenizer).first

    class Model(HFLM):
        # For a whole text, lm-eval puts the prefix token first itself.
        adds_start = True

        def tok_encode(
            self, string: str, add_special_tokens: bool | None = None, *more: object, **named: object
        ) -> Any:
            ids = super().tok_encode(string, False, *more, **named)
            return [first, *ids] if self.adds_start and add_special_tokens is not False else ids

        def tok_batch_encode(self, strings: list[str], *more: object, **named: object) -> Any:
            start = tokenizer.convert_ids_to_tokens(first)
            return super().tok_batch_encode([start + string for string in strings], *more, **named)

        def loglikelihood_rolling(self, *given: object, **named: object) -> Any:
            self.adds_start = False
            try:
                return super().loglikelihood_rolling(*given, **named)
            finally:
                self.adds_start = True

    return Model(model, tokenizer=tokenizer, batch_size=batch_size, add_bos_token=False, prefix_token_id=first)
