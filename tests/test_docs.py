"""The notebook runs, and the manual matches the product."""

import dataclasses
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from transformers import TrainingArguments

from hf_muloco.experiments.recipes import recipe_fields
from tests.fake_hub import TOKEN

ROOT = Path(__file__).parents[1]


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
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], page.name
