"""`hf-muloco train`: run a recipe, with flags on top."""

import dataclasses
import textwrap
from collections.abc import Sequence

import torch.distributed as dist
from transformers import TrainingArguments

from hf_muloco.experiments.errors import said_once
from hf_muloco.experiments.recipes import load_recipe, recipe_fields, recipe_names
from hf_muloco.experiments.running import dry_run, run_recipe

USAGE = """\
usage: hf-muloco train RECIPE [--name value ...] [--dry_run [PROCESSES]]
       hf-muloco train --list

RECIPE is a packaged name, such as quickstart or muloco-416m-k8, or a YAML file. Flags override it.
--dry_run prints the resolved run, for so many processes, and downloads and allocates nothing.
Every field of Transformers' TrainingArguments is a setting too. These are the others:
"""


def main(argv: Sequence[str]) -> None:
    words = list(argv)
    if not words or {"-h", "--help"} & set(words):
        print(_help())
    elif "--list" in words:
        print("\n".join(recipe_names()))
    else:
        with said_once():
            processes = _take_dry_run(words)
            name = words.pop(0) if words and not words[0].startswith("--") else None
            if name is None:
                raise ValueError("Name a recipe first, such as `hf-muloco train quickstart`.")
            recipe = load_recipe(name, words)
        if processes:
            dry_run(recipe, processes)
            return
        run_recipe(recipe)
        if dist.is_initialized():
            dist.destroy_process_group()


def _take_dry_run(words: list[str]) -> int | None:
    for place, word in enumerate(words):
        flag, _, count = word.replace("-run", "_run").partition("=")
        if flag == "--dry_run":
            del words[place]
            if not count and words[place:] and (words[place].isdigit() or words[place].lower() == "true"):
                count = words.pop(place)
            return max(1, int(count)) if count.isdigit() else 1
    return None


def _help() -> str:
    inherited = {field.name for field in dataclasses.fields(TrainingArguments)}
    lines = [
        textwrap.fill(field.metadata["help"], 118, initial_indent=f"  --{name:<28}", subsequent_indent=" " * 32)
        for name, field in recipe_fields().items()
        if name not in inherited
    ]
    return USAGE + "\n" + "\n".join(lines)
