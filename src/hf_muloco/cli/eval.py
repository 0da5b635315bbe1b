"""Measure a language model: loss, perplexity and bits per byte on text, and zero-shot tasks through lm-eval.

Without --dataset or --tasks, the text is what the model's own recipe held out.
"""

import contextlib
import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.hf_argparser import string_to_bool

from hf_muloco.cli.parsing import Parser, positive
from hf_muloco.data import PackedDataset, load_tokenizer
from hf_muloco.evaluation.metric import score
from hf_muloco.evaluation.zero_shot import Suite
from hf_muloco.experiments import loading
from hf_muloco.experiments.job import Job
from hf_muloco.experiments.recipes import load_recipe, saved_recipe, split_recipe
from hf_muloco.hub.cards import CARD_NAME, LABELS, add_results, result
from hf_muloco.hub.models import opened_model
from hf_muloco.open_run.models import is_store
from hf_muloco.units import table

READING = ("dataset_config", "dataset_split", "text_column", "text_unit", "encoding")


def _parse(argv: Sequence[str]) -> Any:
    parser = Parser("eval", __doc__)
    parser.add_argument(
        "model", help="a model or checkpoint folder, an open run's store, or owner/name[@revision] on the Hub"
    )
    parser.add_argument("--dataset", nargs="+", help="a Hub id, or files; read from the top")
    for name in READING:
        parser.add_argument(f"--{name}", help="as for `train`")
    parser.add_argument("--quoted_fields", type=string_to_bool, help="as for `train`")
    parser.add_argument("--max_bytes", type=positive(int), default=Job.validation_bytes, help="of --dataset to read")
    parser.add_argument("--sequence_length", type=positive(int))
    parser.add_argument("--tasks", nargs="+", help="lm-eval tasks; `paper` is the paper's seven")
    parser.add_argument("--include_path", help="a folder with lm-eval task files of your own")
    parser.add_argument("--limit", type=positive(int), help="examples for each task")
    parser.add_argument("--batch_size", type=positive(int), default=4)
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--update_card", action="store_true", help=f"write the results into the folder's {CARD_NAME}")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args(argv)
    if options.update_card and (is_store(options.model) or not Path(options.model).is_dir()):
        raise ValueError(f"--update_card needs a model in a local folder, and {options.model} is not one.")
    return options


def _text(options: Namespace, folder: Path) -> tuple[str, list[Any], int | None]:
    """The name of the text, its documents, and the sequence length that the run used."""
    if options.dataset:
        given = {name: getattr(options, name) for name in READING if getattr(options, name)}
        given["quoted_fields"] = options.quoted_fields
        job = Job(model_name_or_path=str(folder), dataset=options.dataset, **given)
        source = loading.job_source(job, job.dataset, job.dataset_split)
        return source.name, loading.first_documents(source, options.max_bytes), None
    job, _ = split_recipe(load_recipe(str(saved_recipe(folder))))
    return loading.validation_name(job), loading.load_validation(job), job.sequence_length


def _measure(options: Namespace, folder: Path, suite: Suite | None) -> list[tuple[str, str, float]]:
    text = _text(options, folder) if options.dataset or not suite else None
    tokenizer = load_tokenizer(str(folder))
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=getattr(torch, options.dtype))
    model.to(torch.accelerator.current_accelerator(check_available=True) or "cpu")
    rows = []
    if text:
        name, documents, length = text
        length = loading.sequence_length(options.sequence_length or length, model.config)
        packed = PackedDataset(documents, tokenizer, length)
        for data, each in {
            name: packed,
            **{f"{part}, validation": each for part, each in packed.parts.items()},
        }.items():
            rows += [(data, metric, value) for metric, value in score(model, each, options.batch_size).items()]
    if suite:
        part = f", first {options.limit}" if options.limit else ""
        rows += [(task + part, *rest) for task, *rest in suite.run(model, tokenizer, options.batch_size, options.limit)]  # type: ignore[misc]
    return rows


def main(argv: Sequence[str]) -> None:
    options = _parse(argv)
    transformers.utils.logging.disable_progress_bar()
    with contextlib.redirect_stdout(sys.stderr):
        suite = Suite(options.tasks, options.include_path) if options.tasks else None
        with opened_model(options.model) as folder:
            rows = _measure(options, folder, suite)
    if options.json:
        print(json.dumps([{"data": data, "metric": metric, "value": value} for data, metric, value in rows], indent=2))
    else:
        print(table(("Data", "Measure", "Value"), [(d, LABELS.get(m, m), f"{v:.4f}") for d, m, v in rows]))
    if options.update_card:
        add_results(Path(options.model, CARD_NAME), [result(d, m, LABELS.get(m, m), v) for d, m, v in rows])
