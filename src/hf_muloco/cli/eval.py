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

from hf_muloco.cli.parsing import Parser, keys_of, positive
from hf_muloco.data import load_tokenizer
from hf_muloco.devices import find_accelerator
from hf_muloco.evaluation.metric import score
from hf_muloco.evaluation.zero_shot import Suite
from hf_muloco.experiments import loading
from hf_muloco.experiments.recipes import RECIPE_NAME, Job, load_recipe, saved_recipe, split_recipe
from hf_muloco.hub.adapters import is_adapter, load_on_base, require_adapter
from hf_muloco.hub.cards import CARD_NAME, LABELS, add_results, result
from hf_muloco.hub.models import opened_model
from hf_muloco.open_run.definition import is_store
from hf_muloco.units import table

READING = ("dataset_config", "dataset_split", "text_column", "text_unit", "encoding")
OF_CHATS = ("chats", "assistant_only_loss")


def _parse(argv: Sequence[str]) -> Any:
    parser = Parser("eval", __doc__)
    parser.add_argument(
        "model", help="a model or checkpoint folder, an open run's store, or owner/name[@revision] on the Hub"
    )
    parser.add_argument("--dataset", nargs="+", help="a Hub id, or files; read from the top")
    for name in READING:
        parser.add_argument(f"--{name}", help="as for `train`")
    parser.add_argument("--quoted_fields", type=string_to_bool, help="as for `train`")
    for name in OF_CHATS:
        parser.add_argument(f"--{name}", type=string_to_bool, nargs="?", const=True, help="default: as in the recipe")
    parser.add_argument("--ignored_chat_fields", nargs="+", help="default: as in the recipe")
    parser.add_step_flag()
    parser.add_member_flags()
    parser.add_adapter_flags(can_merge=False)
    parser.add_argument("--max_bytes", type=positive(int), default=Job.validation_bytes, help="of --dataset to read")
    parser.add_argument("--sequence_length", type=positive(int))
    parser.add_argument("--tasks", nargs="+", help="lm-eval tasks; `paper` is the paper's seven")
    parser.add_argument("--include_path", help="a folder with lm-eval task files of your own")
    parser.add_argument("--limit", type=positive(int), help="examples for each task")
    parser.add_argument("--batch_size", type=positive(int), default=4)
    parser.add_argument("--dtype", choices=("float32", "bfloat16"), default="float32")
    parser.add_argument("--use_cpu", action="store_true", help="even if the machine has a GPU")
    parser.add_argument("--update_card", action="store_true", help=f"write the results into the folder's {CARD_NAME}")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args(argv)
    if options.update_card and (is_store(options.model) or not Path(options.model).is_dir()):
        raise ValueError(f"--update_card needs a model in a local folder, and {options.model} is not one.")
    return options


def _text(options: Namespace, folder: Path) -> tuple[str, list[Any], Job]:
    """The name of the text, its documents, and how the run or the flags read them."""
    if options.dataset:
        given = {name: getattr(options, name) for name in READING if getattr(options, name)}
        given["quoted_fields"] = options.quoted_fields
        recipe = {}
        # These flags need no recipe, and this one may be another release's.
        with contextlib.suppress(ValueError):
            recipe = load_recipe(str(folder / RECIPE_NAME)) if options.chats is not False else {}
        flags = {name: getattr(options, name) for name in OF_CHATS}
        given |= {name: recipe.get(name, False) if flag is None else flag for name, flag in flags.items()}
        given["ignored_chat_fields"] = options.ignored_chat_fields or recipe.get("ignored_chat_fields")
        given["sequence_length"] = recipe.get("sequence_length") if given["chats"] else None
        job = Job(model_name_or_path=str(folder), dataset=options.dataset, **given)
        source = loading.job_source(job, job.dataset, job.dataset_split)
        return source.name, loading.first_documents(source, options.max_bytes), job
    if "dataset" not in (recipe := load_recipe(str(saved_recipe(folder)))):
        raise ValueError("The workers of this run have their own data, which its store does not name. Give --dataset.")
    job, _ = split_recipe(recipe)
    return loading.validation_name(job), loading.load_validation(job), job


def _load_model(options: Namespace, folder: Path) -> Any:
    require_adapter(folder, base_model=options.base_model)
    dtype = getattr(torch, options.dtype)
    if is_adapter(folder):
        return load_on_base(folder, options.base_model, dtype)
    return transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, use_kernels=False)


def _measure(options: Namespace, folder: Path, suite: Suite | None) -> list[tuple[str, str, float]]:
    device = None if options.use_cpu else find_accelerator()
    text = _text(options, folder) if options.dataset or not suite else None
    model = _load_model(options, folder)
    has_tokenizer = any(folder.glob("tokenizer*")) or not is_adapter(folder)
    tokenizer = load_tokenizer(str(folder) if has_tokenizer else model.name_or_path)
    model.to(device or "cpu")
    rows = []
    if text:
        name, documents, job = text
        length = loading.sequence_length(options.sequence_length or job.sequence_length, model.config)
        packed = loading.as_table(job, documents, tokenizer, length)
        for data, dataset in {
            name: packed,
            **{f"{part}, validation": dataset for part, dataset in packed.parts.items()},
        }.items():
            rows += [(data, metric, value) for metric, value in score(model, dataset, options.batch_size).items()]
    if suite:
        part = f", first {options.limit}" if options.limit else ""
        rows += [(task + part, *rest) for task, *rest in suite.run(model, tokenizer, options.batch_size, options.limit)]  # type: ignore[misc]
    return rows


def main(argv: Sequence[str]) -> None:
    options = _parse(argv)
    transformers.utils.logging.disable_progress_bar()
    with contextlib.redirect_stdout(sys.stderr):
        suite = Suite(options.tasks, options.include_path) if options.tasks else None
        with opened_model(options.model, options.step, keys_of(options)) as folder:
            rows = _measure(options, folder, suite)
    if options.json:
        print(json.dumps([{"data": data, "metric": metric, "value": value} for data, metric, value in rows], indent=2))
    else:
        print(table(("Data", "Measure", "Value"), [(d, LABELS.get(m, m), f"{v:.4f}") for d, m, v in rows]))
    if options.update_card:
        add_results(Path(options.model, CARD_NAME), [result(d, m, LABELS.get(m, m), v) for d, m, v in rows])
