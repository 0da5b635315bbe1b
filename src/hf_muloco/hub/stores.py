"""Models that come from an open run's store: their card, and pushing the pinned ones."""

import hashlib
import json
import tempfile
from collections.abc import Callable
from pathlib import Path

from hf_muloco.charts import METHOD_NAMES
from hf_muloco.checkpoint.base_model import BASE_NAME
from hf_muloco.hub import models
from hf_muloco.hub.adapters import is_adapter
from hf_muloco.hub.cards import CARD_NAME, CardContent, hub_model_id, model_card, result
from hf_muloco.hub.export import ADAPTER_CONFIG_NAME, CONFIG_NAME
from hf_muloco.hub.repository import Repository
from hf_muloco.open_run import history
from hf_muloco.open_run.models import write_model
from hf_muloco.open_run.protocol import records
from hf_muloco.open_run.protocol.definition import require_run
from hf_muloco.open_run.protocol.wording import describe_amendments
from hf_muloco.open_run.storage.client import Store, open_store


def push_pins(address: str, repository: Repository, take_room: Callable[[int, str], None]) -> None:
    """Each as a commit with the tag `step-N`. The store has a mark for each that has been pushed there."""
    store = open_store(address)
    target = hashlib.sha256(f"{repository.id}@{repository.branch}".encode()).hexdigest()[:16]
    for point in records.newest_entry(store).pinned:
        if not store.exists(mark := f"pushed/{point.round:08d}-{target}.json"):
            with tempfile.TemporaryDirectory() as scratch:
                write_model(store, folder := Path(scratch), point.step)
                write_store_card(store, point.step, repository.id.rpartition("/")[2], folder)
                take_room(
                    sum(path.stat().st_size for path in models.model_files(folder)), f"The pin of step {point.step}"
                )
                models.push_model(folder, repository, point.step, f"Pinned step {point.step}")
            store.put(mark, b"{}")


def write_store_card(store: Store, step: int, name: str, folder: Path) -> None:
    """For the weights of `step`, which are in `folder`. It names no worker."""
    standing = records.newest_entry(store).standing
    settings = require_run(store)["settings"] | standing.settings(step)
    method = METHOD_NAMES[settings["method"]]
    rows = {
        "Method": method,
        "Workers (K)": f"up to {settings['num_workers']} at a time, in an open run"
        + ", each with its own data" * settings.get("own_data", False),
        "Inner steps per round (H)": str(settings["sync_interval"]),
        "Step": f"{step:,} of {settings['max_steps']:,}",
    }
    if amendments := [amendment for amendment in standing.amendments if amendment.step <= step]:
        rows["Amended"] = describe_amendments(amendments)
    metadata: dict[str, object] = {"tags": sorted({"hf-muloco", settings["method"]})}
    if is_adapter(folder):
        base = json.loads((folder / ADAPTER_CONFIG_NAME).read_bytes())["base_model_name_or_path"]
        metadata |= {"library_name": "peft", "base_model": hub_model_id(base or "")}
        kind = json.loads((folder / BASE_NAME).read_bytes())["class"]
    else:
        kind = json.loads((folder / CONFIG_NAME).read_bytes())["architectures"][0]
    losses = (each.metrics.get("eval_loss") for each in history.evaluations(store) if each.step == step)
    data = "the sites' validation sets" if settings.get("own_data") else "validation set"
    content = CardContent(
        name=name,
        summary=f"A model that was trained with {method} by hf-muloco.",
        rows=rows,
        results=[result(data, "loss", "Validation loss", loss) for loss in losses if loss is not None],
        reproduction=[("json", json.dumps(settings, indent=2))],
        is_causal_lm=kind.endswith(("ForCausalLM", "LMHeadModel")),
        metadata={field: value for field, value in metadata.items() if value},
    )
    model_card(content).save(folder / CARD_NAME)
