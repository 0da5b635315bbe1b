"""The notebook and the docstrings' examples run, and the manual matches the product."""

import dataclasses
import datetime
import importlib
import inspect
import pathlib
import re
import textwrap
from pathlib import Path

import nbformat
import pytest
import torch
import transformers
import yaml
from nbclient import NotebookClient
from transformers import TrainingArguments

import hf_muloco
from hf_muloco.experiments.recipes import recipe_fields
from tests.fake_hub import TOKEN

ROOT = Path(__file__).parents[1]
PACKAGES = [hf_muloco] + [
    importlib.import_module(f"hf_muloco.{path.parent.name}")
    for path in sorted(ROOT.glob("src/hf_muloco/*/__init__.py"))
]
EXPORTS = {name: getattr(package, name) for package in PACKAGES for name in getattr(package, "__all__", ())}
DOCUMENTED = [
    name
    for name, value in EXPORTS.items()
    if callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))
]


@pytest.mark.slow
def test_the_notebook_trains_plots_generates_and_pushes(tmp_path, hub, monkeypatch):
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    notebook = nbformat.read(ROOT / "examples" / "quickstart.ipynb", as_version=4)
    notebook.cells[-1].source = notebook.cells[-1].source.replace("= None", '= "someone/notebook"')
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert any(output.get("text", "").startswith("The state of the Union") for output in outputs)
    assert "step-120" in hub.repos["model", "someone/notebook"].tags


def test_every_setting_of_ours_is_in_the_manual_with_its_default():
    page, inherited = (ROOT / "docs/reference/arguments.md").read_text("utf-8"), dataclasses.fields(TrainingArguments)
    for name, field in recipe_fields().items():
        if field not in inherited:
            assert f"| `{name}` | {'' if field.default is None else f'`{field.default}`'} |" in page


def test_every_link_between_pages_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], page.name


def test_every_file_that_the_manual_or_the_source_names_exists():
    for file in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("src/**/*.py")]:
        for name in re.findall(r"\b(?:docs|examples|tests)/[\w/-]+\.(?:md|py)\b", file.read_text("utf-8")):
            assert (ROOT / name).exists(), f"{file.name} names {name}"
    modules = [path.as_posix() for folder in ("src", "tests", "benchmarks") for path in (ROOT / folder).rglob("*.py")]
    for name in re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/reference/architecture.md").read_text("utf-8")):
        assert any(path.endswith(f"/{name}") for path in modules), name


#: Programs may import these, but no task of the manual needs them.
BUILDING_BLOCKS = """
    orthogonalize nesterov_update local_shard ErrorFeedback MuLoCoGemmaModel paper_hyperparameters Hyperparameters
    Manifest CheckpointStore Repository
"""


def test_the_api_reference_has_every_export_but_the_building_blocks():
    listed = re.findall(r"^::: .*\.(\w+)$", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.M)
    assert sorted(listed + BUILDING_BLOCKS.split()) == sorted(
        name for name, value in EXPORTS.items() if callable(value)
    )


def misdescribed(export):
    """The arguments that it describes and does not take, or takes and does not describe."""
    doc, taken = inspect.cleandoc(export.__doc__), set(inspect.signature(export).parameters)
    described = set(re.findall(r"^    (\w+): ", doc.partition("Args:")[2].partition("Example:")[0], re.M))
    refers_on = described and ("The other arguments" in doc or "The reference of settings" in doc)
    return described - taken if refers_on else described ^ taken


@pytest.mark.parametrize(("described", "wrong"), [("a b", set()), ("a", {"b"}), ("a b c", {"c"}), ("", {"a", "b"})])
def test_that_check_finds_an_argument_that_is_missing_or_made_up(described, wrong):
    def export(a, b): ...

    export.__doc__ = "It.\n\nArgs:\n" + "".join(f"    {name}: Text.\n" for name in described.split())
    assert misdescribed(export) == wrong


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_export_names_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    assert not misdescribed(EXPORTS[name])
    doc = inspect.cleandoc(EXPORTS[name].__doc__)
    (example,) = re.findall(r"Example:\n +```python\n(.*?)\n +```", doc, re.S)
    monkeypatch.chdir(tmp_path)
    modules = {module.__name__: module for module in (datetime, pathlib, torch, transformers)}
    exec(textwrap.dedent(example), modules | EXPORTS)


def test_the_citation_file_has_this_version_and_the_workflow_calls_the_checks():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == hf_muloco.__version__
    jobs = yaml.safe_load((ROOT / ".github" / "workflows" / "ci.yml").read_text("utf-8"))["jobs"]
    assert ".ci/run" in [step.get("run") for step in jobs["checks"]["steps"]]
