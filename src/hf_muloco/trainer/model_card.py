"""A run's model card, and what it says about the run."""

import dataclasses
import enum
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from transformers import Trainer
from transformers.modelcard import TASK_MAPPING

from hf_muloco.charts import METHOD_NAMES
from hf_muloco.data import PackedDataset, TokenStream
from hf_muloco.data.chats import ChatDataset
from hf_muloco.data.sources import Source
from hf_muloco.evaluation.history import BOOKKEEPING, PLOT_NAME, curve, plot_loss, smoothed_from_history
from hf_muloco.hub.cards import (
    CARD_NAME,
    LABELS,
    RESULTS,
    TASK,
    CardContent,
    add_results,
    hub_model_id,
    model_card,
    one_line,
    result,
)
from hf_muloco.modeling import MuLoCoGemmaConfig
from hf_muloco.open_run.spending import describe_for_card
from hf_muloco.optim import Muon
from hf_muloco.protocol.messages import describe_amendments
from hf_muloco.protocol.records import Amendment, OrdersInForce, Spending
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.checks import ADJUSTABLE, FIXED, PRIVACY
from hf_muloco.trainer.summary import describe_compression, describe_schedule
from hf_muloco.units import format_bytes, format_count

SHAPING = ("num_workers", "num_replicas", "per_device_train_batch_size", "gradient_accumulation_steps", "seed")
MEASURES = {"eval_loss": "Validation loss"} | {name: LABELS[name] for name in ("perplexity", "bits_per_byte")}
FILE_LOADERS = ("arrow", "csv", "generator", "json", "pandas", "parquet", "text")
# The Hub's name for a task that it has no name for.
OTHER_TASK = "other"


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a card says of the weights that are saved with it."""

    #: The step that they are known by, and that of the outer step which gave them.
    step: int
    weights_step: int
    #: The run's tokens and bytes so far.
    metrics: Mapping[str, float]
    #: Whether all workers ran in one process.
    is_hosted: bool
    outer_optimizer: str | None
    #: Those of an open run that have led to these weights.
    amendments: Sequence[Amendment] = ()
    #: The newest record of each worker that has a privacy budget.
    budgets: Sequence[Spending] = ()


def run_name(args: MuLoCoTrainingArguments) -> str:
    return args.run_name or (args.hub_model_id or Path(args.output_dir).absolute().name).rsplit("/", 1)[-1]


def completing_card(
    trainer: Trainer, create: Callable[..., object], progress: Callable[[], Progress]
) -> Callable[..., object]:
    """Another trainer's `create_model_card`, such as TRL's, which is given the run's name, task and results."""
    signature = inspect.signature(create)

    @functools.wraps(create)
    def create_model_card(*positional: object, **keywords: object) -> object:
        call = signature.bind(*positional, **keywords)
        if "model_name" in signature.parameters and not call.arguments.get("model_name"):
            call.arguments["model_name"] = run_name(trainer.args)
        # A subclass may only hand its keywords on.
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
        named = {"model_name": run_name(trainer.args)} if takes_any and not positional else {}
        named = {} if "model_name" in signature.parameters or keywords.get("model_name") else named
        returned, path = create(*call.args, **call.kwargs | named), Path(trainer.args.output_dir, CARD_NAME)
        # A card that has the place for results is our own, reached through `super()`.
        if trainer.is_world_process_zero() and path.is_file() and not RESULTS.search(path.read_text("utf-8")):
            task, name = _task(trainer), call.arguments.get("model_name") or run_name(trainer.args)
            results = _results(trainer, progress().step, _evaluated_data(trainer, None), task)
            add_results(path, results, model_name=one_line(name), pipeline_tag=task)
            if budgets := describe_for_card(progress().budgets):
                with path.open("a", encoding="utf-8") as card:
                    card.write(f"\n## Differential privacy\n\n{budgets}.\n")
        return returned

    return create_model_card


def write_card(trainer: Trainer, progress: Progress, folder: Path, **details: str | list[str] | None) -> None:
    """Write the card and the loss plot for the weights that the trainer would save now.

    `details` are the arguments of `Trainer.create_model_card`.
    """
    history = trainer.state.log_history
    has_plot = bool(curve(history, "loss") or curve(history, "eval_loss"))
    folder.mkdir(parents=True, exist_ok=True)
    if has_plot:
        plot_loss(history, folder / PLOT_NAME)
    content = _card_content(trainer, progress, has_plot, **details)
    model_card(content).save(folder / CARD_NAME)


def _card_content(trainer: Trainer, progress: Progress, has_plot: bool, **overrides: Any) -> CardContent:
    step = progress.step
    args, model = trainer.args, trainer.model
    amended = OrdersInForce(amendments=list(progress.amendments)).settings()
    source = trainer.train_dataset.corpus.source if isinstance(trainer.train_dataset, TokenStream) else None
    given = {name: [value] if isinstance(value, str) else value for name, value in overrides.items() if value}
    data = ", ".join(given.get("dataset", ())) or (source.name if source else None)
    method = METHOD_NAMES[args.method] if args.has_outer_step else f"data-parallel {METHOD_NAMES[args.method]}"
    config = getattr(model, "config", None)
    rows: dict[str, object] = {"Method": method}
    if (optimizer := getattr(trainer.optimizer, "optimizer", None)) and not isinstance(optimizer, Muon):
        rows["Inner optimizer"] = f"{type(optimizer).__name__}, in place of the method's"
    if args.has_outer_step:
        rows["Workers (K)"] = args.num_workers
        rows["Inner steps per round (H)"] = amended.get("sync_interval", args.sync_interval)
        rows["Compression"] = describe_compression(args)
        rows["Outer optimizer"] = progress.outer_optimizer
        rows["Outer schedule"] = "; ".join(describe_schedule(args))
    if args.num_fragments > 1 or args.sync_delay:
        rows["Streaming"] = f"{args.num_fragments} fragment(s), applied {args.sync_delay} step(s) late"
    rows["Data"] = data and data + "".join(f" ({argument})" for argument in given.get("dataset_args", ()))
    rows["Differential privacy"] = describe_for_card(progress.budgets)
    rows["Step"] = f"{step:,} of {trainer.state.max_steps:,}" if trainer.state.max_steps else None
    if progress.weights_step != step:
        rows["Weights"] = f"those of the outer step after step {progress.weights_step:,}"
        rows["Weights"] = rows["Weights"] if progress.weights_step else "those that training began with"
    metrics = progress.metrics if step == trainer.state.global_step else {}
    rows["Tokens"] = metrics.get("tokens") and f"{int(metrics['tokens']):,}"
    if args.run_store:
        rows["Workers (K)"] = f"up to {amended.get('num_workers', args.num_workers)} at a time, in an open run"
        rows["Amended"] = describe_amendments(progress.amendments)
    elif args.has_outer_step and "bytes_sent" in metrics:
        hosted = " (counted: all workers ran in one process)" if progress.is_hosted else ""
        rows["Sent by each worker"] = format_bytes(metrics["bytes_sent"]) + hosted
    metadata = {
        "tags": sorted({"hf-muloco", args.method, *given.get("tags", ()), *(getattr(model, "model_tags", None) or ())}),
        "datasets": given.get("dataset_tags") or (source and _hub_ids(source)),
        "base_model": overrides.get("finetuned_from") or hub_model_id(getattr(config, "name_or_path", "")),
        "language": overrides.get("language"),
        "license": overrides.get("license"),
        "pipeline_tag": (task := given.get("tasks", [None])[0] or _task(trainer)),
        "library_name": "peft" if hasattr(model, "peft_config") else None,
    }
    count = format_count(sum(parameter.numel() for parameter in model.parameters()))
    return CardContent(
        name=overrides.get("model_name") or run_name(args),
        summary=f"A model of {count} parameters, trained with {method} by hf-muloco.",
        rows={label: str(value) for label, value in rows.items() if value},
        results=_results(trainer, step, _evaluated_data(trainer, given.get("dataset")), task),
        reproduction=[*(trainer.reproduction or [("python", _arguments_code(args))]), *_orders_code(progress)],
        is_causal_lm=trainer.shifts_labels and trainer.processing_class is not None,
        needs_package=isinstance(config, MuLoCoGemmaConfig),
        has_plot=has_plot,
        metadata={name: value for name, value in metadata.items() if value},
    )


def _task(trainer: Trainer) -> str | None:
    """By the model's class, as `Trainer` tells it. An adapter has the task of the model inside it."""
    model = trainer.model.get_base_model() if hasattr(trainer.model, "get_base_model") else trainer.model
    classes = {cls.__name__ for cls in type(model).__mro__}
    # Where a class has several tasks, `Trainer` takes the last.
    found = [task for task, names in TASK_MAPPING.items() if any(name in names.values() for name in classes)]
    return TASK if trainer.shifts_labels else found[-1] if found else None


def _hub_ids(source: Source) -> list[str]:
    return list(dict.fromkeys(part.hub_id for part in source.parts.values() or [source] if part.hub_id))


def _evaluated_data(trainer: Trainer, given: list[str] | None) -> str:
    """The training data's name is right only for documents that were held out of it."""
    packed, stream = trainer.eval_dataset, trainer.train_dataset
    if isinstance(packed, PackedDataset | ChatDataset):
        if isinstance(stream, TokenStream) and getattr(packed, "documents", None) is stream.corpus.validation:
            return f"{', '.join(given or [stream.corpus.source.name])}, validation"
        if packed.name:
            return packed.name
    # As `Trainer` reads a dataset's own name, and takes `dataset` for what was evaluated.
    name = getattr(getattr(packed, "info", None), "dataset_name", None)
    if given or not name or name in FILE_LOADERS:
        return f"{', '.join(given)}, validation" if given else "validation set"
    return f"{name}, {packed.split}" if getattr(packed, "split", None) else name


def _results(trainer: Trainer, step: int, data: str, task: str | None) -> list[Any]:
    """The final results if a script has given them, every metric of the last evaluation, and the smoothed loss."""
    history = [entry for entry in trainer.state.log_history if entry["step"] <= step]
    rows = [
        (data, name.removeprefix("eval_"), label, trainer.final_results.get(name)) for name, label in MEASURES.items()
    ]
    evaluated = [entry for entry in history if any(name.startswith("eval_") for name in entry)]
    # With several validation sets, each has an entry of its own.
    latest = {name: v for entry in evaluated if entry["step"] == evaluated[-1]["step"] for name, v in entry.items()}
    by_source = {f"eval_{part}_loss": f"{part}, validation" for part in getattr(trainer.eval_dataset, "parts", ())}
    source_rows = []
    for key, value in latest.items():
        name, when = key.removeprefix("eval_"), f"at step {latest['step']}"
        if key in by_source:
            source_rows.append((by_source[key], "loss", f"Validation loss {when}", value))
        elif name != key and key not in trainer.final_results and not any(word in key for word in BOOKKEEPING):
            rows.append((data, name, f"{MEASURES.get(key) or name.replace('_', ' ').capitalize()} {when}", value))
    smoothed = smoothed_from_history(
        history, trainer.args.sync_interval, trainer.args.sync_delay, trainer.args.outer_schedule
    )
    return [
        result(dataset, name, label, value, task or OTHER_TASK)
        for dataset, name, label, value in [*rows, (data, "smoothed_loss", "Smoothed loss", smoothed), *source_rows]
        if isinstance(value, int | float) and math.isfinite(value)
    ]


def _orders_code(progress: Progress) -> list[tuple[str, str]]:
    lines = [
        f"run.amend({', '.join(f'{name}={value!r}' for name, value in order.settings.items())})  # at step {order.step}"
        for order in progress.amendments
    ]
    start = ["# The run was amended while it trained.", "run = hf_muloco.OpenRun(run_store)"]
    return [("python", "\n".join(start + lines))] if lines else []


def _arguments_code(args: MuLoCoTrainingArguments) -> str:
    defaults: Mapping[str, Any] = {field.name: field.default for field in dataclasses.fields(args)}
    values = {name: getattr(args, name) for name in (*FIXED, *SHAPING, *ADJUSTABLE, *PRIVACY)}
    lines = [
        f"    {name}={value.value if isinstance(value, enum.Enum) else value!r},\n"
        for name, value in values.items()
        if value != defaults[name]
    ]
    return (
        f"# With {args.layout().num_processes} process(es), and the run's own model and data.\n"
        "from hf_muloco import MuLoCoTrainer, MuLoCoTrainingArguments\n\n"
        f'args = MuLoCoTrainingArguments(\n    "out",\n{"".join(lines)})\n'
        "MuLoCoTrainer(model=model, args=args, train_dataset=data).train()"
    )
