"""The notebook and the examples run, and the manual matches the product."""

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
    page, inherited = (ROOT / "docs" / "arguments.md").read_text("utf-8"), dataclasses.fields(TrainingArguments)
    for name, field in recipe_fields().items():
        if field not in inherited:
            assert f"| `{name}` | {'' if field.default is None else f'`{field.default}`'} |" in page


def test_every_link_between_pages_leads_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], page.name


@pytest.mark.parametrize("name", DOCUMENTED)
def test_every_export_names_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    doc, parameters = inspect.cleandoc(EXPORTS[name].__doc__), inspect.signature(EXPORTS[name]).parameters
    described = re.findall(r"^    (\w+): ", doc.partition("Args:")[2].partition("Example:")[0], re.M)
    assert bool(described) == bool(parameters)
    assert set(described) <= set(parameters), "It describes an argument that it does not take."
    if "The other arguments" not in doc and "The reference of settings" not in doc:
        assert set(parameters) <= set(described), "It takes an argument that it does not describe."
    (example,) = re.findall(r"Example:\n +```python\n(.*?)\n +```", doc, re.S)
    monkeypatch.chdir(tmp_path)
    modules = {module.__name__: module for module in (datetime, pathlib, torch, transformers)}
    exec(textwrap.dedent(example), modules | EXPORTS)


def test_the_citation_file_has_this_version_and_the_workflow_calls_the_checks():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == hf_muloco.__version__
    jobs = yaml.safe_load((ROOT / ".github" / "workflows" / "ci.yml").read_text("utf-8"))["jobs"]
    assert ".ci/run" in [step.get("run") for step in jobs["checks"]["steps"]]
