"""The paper's zero-shot suite, through `lm-eval`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
            dict.fromkeys(each for task in tasks for each in (PAPER_TASKS if task == "paper" else [task]))
        )
        # Indexing lm-eval's own thousands of tasks takes a while.
        self.manager = TaskManager(include_path=include_path, include_defaults=False)
        if not set(self.tasks) <= set(self.manager.all_tasks):
            self.manager = TaskManager(include_path=include_path)
        if unknown := [task for task in self.tasks if task not in self.manager.all_tasks]:
            raise ValueError(f"lm-eval has no task {unknown[0]!r}. `lm-eval ls tasks` lists those that it has.")

    def run(self, model: Any, tokenizer: Any, batch_size: int = 4, limit: int | None = None) -> list[TaskScore]:
        """The paper's metric for its tasks. For another: normalised accuracy, accuracy, or else its first metric."""
        import lm_eval
        from lm_eval.models.huggingface import HFLM

        # Every training document starts with this token.
        wrapped = HFLM(model, tokenizer=tokenizer, batch_size=batch_size, add_bos_token=True)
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
