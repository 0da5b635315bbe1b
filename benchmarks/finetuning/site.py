"""One site of the comparison with NVIDIA FLARE, as a process of its own: `python -m benchmarks.finetuning.site`."""

import json
import sys
from pathlib import Path
from typing import Any

from transformers import Trainer, TrainerCallback, TrainingArguments

from benchmarks.finetuning import runs
from benchmarks.finetuning.texts import SITES, Site, draw_sites
from hf_muloco import MuLoCoTrainer, MuLoCoTrainingArguments

SEED, STEPS, INTERVAL = 1, 128, 16
SCRIPT = runs.SCRIPT | {"max_steps": STEPS, "learning_rate": 4e-3, "adam_beta2": 0.99, "per_device_train_batch_size": 1}


def model_and_sites() -> tuple[Any, dict[str, Site]]:
    sites = runs.keep_used_tokens(model := runs.load_base(), draw_sites(SEED, STEPS))
    return runs.with_lora(model, SEED), sites


def with_flare(folder: Path) -> None:
    import nvflare.client.hf as flare

    flare.init()
    model, sites = model_and_sites()
    name = flare.get_site_name()
    trainer = Trainer(
        model, TrainingArguments(str(folder / name), **SCRIPT), train_dataset=runs.as_rows(sites[name].training)
    )
    flare.patch(trainer, local_steps=INTERVAL)
    while flare.is_running():
        trainer.train()


def with_muloco(folder: Path, name: str, settings: dict[str, Any]) -> None:
    model, sites = model_and_sites()
    shared = {
        "run_store": str(folder / "store"),
        "num_workers": len(SITES),
        "min_workers": len(SITES),
        "own_data": True,
    }
    args = MuLoCoTrainingArguments(
        str(folder / name), worker_name=name, sync_interval=INTERVAL, **shared | SCRIPT | settings
    )
    trainer = MuLoCoTrainer(model, args, train_dataset=runs.as_rows(sites[name].training))
    stores = []

    class KeepStore(TrainerCallback):
        def on_train_begin(self, *_: object, **__: object) -> None:
            stores.append(trainer.muloco.worker.membership.store)

    trainer.add_callback(KeepStore())
    trainer.train()
    (folder / f"{name}.json").write_text(json.dumps(stores[0].counts))


if __name__ == "__main__":
    with_flare(Path(sys.argv[1])) if len(sys.argv) == 2 else with_muloco(
        Path(sys.argv[1]), sys.argv[2], json.loads(sys.argv[3])
    )
