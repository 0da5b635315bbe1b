"""Push a model, in stock form and with its card, or a `pseudogradients` folder, to the Hub."""

import json
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import torch

from hf_muloco.checkpoint.manifest import MANIFEST_NAME, STATE_NAME, Manifest
from hf_muloco.checkpoint.pseudogradients import HEADER_NAME, record_files
from hf_muloco.cli.parsing import Parser, keys_of
from hf_muloco.hub import Repository
from hf_muloco.hub.adapters import export_adapter, export_merged, require_adapter
from hf_muloco.hub.artifacts import push_pseudogradients
from hf_muloco.hub.export import MAX_SHARD_BYTES
from hf_muloco.hub.models import is_from_own_data, model_files, opened_store, push_model, step_message, write_store_card
from hf_muloco.hub.repository import MAIN
from hf_muloco.open_run.access import open_run_store
from hf_muloco.open_run.definition import is_store
from hf_muloco.open_run.log import log_end, read_entry


def main(argv: Sequence[str]) -> None:
    parser = Parser("push", __doc__)
    parser.add_argument("folder", help="or an open run's store")
    parser.add_argument("repository", help="owner/name")
    parser.add_argument("--revision", default=MAIN, help="the branch")
    parser.add_argument(
        "--step", type=int, help=f"for the tag step-N; default: the step in {STATE_NAME}. Of a store, a kept step"
    )
    parser.add_argument("--pinned", action="store_true", help="push every pinned step of a store")
    visibility = parser.add_mutually_exclusive_group()
    visibility.add_argument(
        "--private", action="store_true", default=None, help="a new repository is private; the default with own_data"
    )
    visibility.add_argument("--public", action="store_false", dest="private", default=None, help="it is public")
    parser.add_adapter_flags()
    parser.add_member_flags()
    options = parser.parse_args(argv)
    if options.pinned and (options.step is not None or not is_store(options.folder)):
        raise ValueError("--pinned needs an open run's store, and no --step.")
    if is_store(options.folder):
        store = open_run_store(options.folder, keys_of(options))
        if not (
            steps := [pin.step for pin in read_entry(store, log_end(store)).pinned]
            if options.pinned
            else [options.step]
        ):
            raise ValueError(f"The run in {options.folder} has no pinned step.")
        for wanted in steps:
            with opened_store(store, wanted) as (folder, step):
                write_store_card(store, step, options.repository.rpartition("/")[2], folder)
                _push_model(folder, step, options)
        return
    folder = Path(options.folder)
    if (folder / HEADER_NAME).is_file():
        has_own_data = json.loads((folder / HEADER_NAME).read_bytes())["run"].get("own_data", False)
        repository = Repository(options.repository, "dataset", options.revision).create(options.private, has_own_data)
        push_pseudogradients(folder, record_files(folder), repository)
        print(f"Pushed the pseudogradients to the dataset {repository.id}")
        return
    _push_model(folder, options.step, options)


def _push_model(folder: Path, step: int | None, options: Namespace) -> None:
    model_files(folder)
    require_adapter(folder, merge=options.merge, base_model=options.base_model)
    if step is None and (folder / STATE_NAME).is_file():
        step = json.loads((folder / STATE_NAME).read_bytes())["global_step"]
    repository = Repository(options.repository, "model", options.revision).create(
        options.private, is_from_own_data(folder)
    )
    older = Manifest.read(folder).weights_step if (folder / MANIFEST_NAME).is_file() else step
    message = "Upload the model" if step is None or older is None else step_message(step, older)
    with tempfile.TemporaryDirectory() as scratch:
        if options.merge:
            export_merged(folder, scratch, torch.float32, MAX_SHARD_BYTES, options.base_model)
        elif options.base_model:
            export_adapter(folder, scratch, torch.float32, options.base_model)
        push_model(Path(scratch) if options.merge or options.base_model else folder, repository, step, message)
    print(f"Pushed the model to {repository.id}" + ("" if step is None else f", tagged step-{step}"))
