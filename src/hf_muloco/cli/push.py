"""Push a saved model, in stock form and with its card, or a `pseudogradients` folder, to the Hub."""

import json
from collections.abc import Sequence
from pathlib import Path

from hf_muloco.checkpoint.checkpointer import weights_step
from hf_muloco.checkpoint.manifest import MANIFEST_NAME, STATE_NAME, Manifest
from hf_muloco.checkpoint.pseudogradients import HEADER_NAME, record_files
from hf_muloco.cli.parsing import Parser
from hf_muloco.hub import Repository
from hf_muloco.hub.models import model_files, push_model, step_message
from hf_muloco.hub.pseudogradients import push_pseudogradients
from hf_muloco.hub.repository import MAIN


def main(argv: Sequence[str]) -> None:
    parser = Parser("push", __doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("repository", help="owner/name")
    parser.add_argument("--revision", default=MAIN, help="the branch")
    parser.add_argument("--step", type=int, help=f"for the tag step-N; default: the step in {STATE_NAME}")
    parser.add_argument("--private", action="store_true", default=None, help="if the repository is new")
    options = parser.parse_args(argv)
    folder, step = options.folder, options.step
    if (folder / HEADER_NAME).is_file():
        repository = Repository(options.repository, "dataset", options.revision).create(options.private)
        push_pseudogradients(folder, record_files(folder), repository)
        print(f"Pushed the pseudogradients to the dataset {repository.id}")
        return
    model_files(folder)
    if step is None and (folder / STATE_NAME).is_file():
        step = json.loads((folder / STATE_NAME).read_bytes())["global_step"]
    repository = Repository(options.repository, "model", options.revision).create(options.private)
    older = weights_step(Manifest.read(folder)) if (folder / MANIFEST_NAME).is_file() else step
    push_model(folder, repository, step, "Upload the model" if step is None else step_message(step, older))
    print(f"Pushed the model to {repository.id}" + ("" if step is None else f", tagged step-{step}"))
