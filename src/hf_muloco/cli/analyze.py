"""Measure saved pseudogradients: cosines to K = 1, spectra, the interference gap, alignments and step norms.

With --branch, each source is a checkpoint of method muon or adamw, and the paper's protocol is run on it first.
"""

import contextlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hf_muloco.analysis import analyze_runs
from hf_muloco.analysis.rounds import PAPER_TOP, Measures, make_figures, top_count
from hf_muloco.checkpoint.pseudogradients import FOLDER_NAME
from hf_muloco.cli.parsing import Parser, positive
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.sweep import PAPER_WORKERS, branch
from hf_muloco.hub.artifacts import open_pseudogradients
from hf_muloco.units import table

ANALYSIS_FOLDER, ANALYSIS_NAME = "analysis", "analysis.json"
COLUMNS = {
    "cosine_to_one_worker": "cos to K=1",
    "worker_alignment": "worker cos",
    "step_alignment": "step cos",
    "interference_gap": "gap",
    "relative_gap": "gap share",
    "step_norm": "step norm",
    "step_norm_spread": "norm spread",
    "identity_error": "identity error",
    "compression_error": "compression error",
}


def _parse(argv: Sequence[str]) -> Any:
    parser = Parser("analyze", __doc__)
    parser.add_argument("sources", nargs="+", help="run folders, folders of runs, or Hub datasets as owner/name")
    parser.add_argument("--rounds", nargs="+", type=positive(int), help="default: each run's last")
    parser.add_argument("--top", type=positive(float), default=PAPER_TOP, help="S: a count, or a share below 1")
    parser.add_argument("--tensors", help="a pattern such as '*.layers.3.*'; default: every hidden matrix")
    parser.add_argument("--per_tensor", action="store_true", help="a row for each matrix")
    parser.add_argument("--output", type=Path, help=f"for figures and {ANALYSIS_NAME}; default: in the first source")
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--branch", action="store_true")
    parser.add_argument("--workers", nargs="+", type=positive(int), default=PAPER_WORKERS, help="K of the branches")
    parser.add_argument("--sync_interval", type=positive(int), help="H of the branches; default: the run's")
    parser.add_argument("--recipe", help="of the run, if there is no recipe.yaml beside its checkpoint")
    options = parser.parse_args(argv)
    options.top = int(options.top) if options.top >= 1 and options.top.is_integer() else options.top
    top_count(options.top, sys.maxsize)
    return options


def _runs_in(source: str) -> list[str]:
    inner = [] if Path(source, FOLDER_NAME).is_dir() else Path(source).glob(f"*/{FOLDER_NAME}")
    return sorted((str(path.parent) for path in inner), key=lambda name: (len(name), name)) or [source]


def _rows(entries: Sequence[Measures], per_tensor: bool) -> str:
    rows = [
        ([entry["name"], entry["method"], entry["workers"], entry["round"], *([name] if per_tensor else [])], measures)
        for entry in entries
        for name, measures in (entry["tensors"].items() if per_tensor else [("", entry["summary"])])
    ]
    keys = [key for key in COLUMNS if any(key in measures for _, measures in rows)]
    header = ["run", "method", "K", "round", *(["matrix"] if per_tensor else []), *(COLUMNS[key] for key in keys)]
    return table(header, [[*start, *(f"{m[key]:.3g}" if key in m else None for key in keys)] for start, m in rows])


def main(argv: Sequence[str]) -> None:
    options = _parse(argv)
    first = Path(options.sources[0]).absolute()
    home = first.parent if options.branch else first if first.is_dir() else Path()
    output = options.output or home / ANALYSIS_FOLDER
    groups = [[run for source in options.sources for run in _runs_in(source)]]
    if options.branch:
        recipe, groups = options.recipe and load_recipe(options.recipe), []
        for number, source in enumerate(map(Path, options.sources), start=1):
            folder = output / (f"branches-{number}" if len(options.sources) > 1 else "branches")
            with contextlib.redirect_stdout(sys.stderr):
                made = branch(source, folder, options.workers, options.sync_interval, options.tensors, recipe)
            groups.append(list(map(str, made)))
    if int(os.environ.get("RANK", "0")):
        return
    entries = []
    for group in groups:
        runs = [open_pseudogradients(source) for source in group]
        entries += analyze_runs(runs, options.rounds, options.top, options.tensors or "*")
    output.mkdir(parents=True, exist_ok=True)
    (output / ANALYSIS_NAME).write_text(text := json.dumps(entries), "utf-8")
    for name, figure in make_figures(entries).items():
        figure.savefig(output / f"{name}.png")
    print(text if options.json else f"{_rows(entries, options.per_tensor)}\n\nFigures and {ANALYSIS_NAME}: {output}")
