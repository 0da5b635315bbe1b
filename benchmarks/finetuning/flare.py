"""The same job in NVIDIA FLARE's simulator and as an open run. Run it in an environment that also has `nvflare`."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import peft
import safetensors.torch
import torch
from torch import Tensor, nn

from benchmarks.finetuning import runs, site
from benchmarks.finetuning.arms import PLAIN_MEAN, coded
from benchmarks.finetuning.texts import SITES
from hf_muloco.hub.models import read_weights
from hf_muloco.store.client import open_store

OURS = {"hf-muloco, federated averaging": PLAIN_MEAN, "hf-muloco, its defaults and 2 bits": coded(2)}
TIMEOUT = 3600


class Adapter(nn.Module):
    """What FLARE's server holds."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self.path = path

    def state_dict(self, *_: object, **__: object) -> dict[str, Tensor]:  # type: ignore[override]
        return safetensors.torch.load_file(self.path)


def _loopback_bytes() -> int:
    line = next(each for each in Path("/proc/net/dev").read_text().splitlines() if each.strip().startswith("lo:"))
    return int(line.partition(":")[2].split()[0])


def _in_flare(folder: Path, model: nn.Module) -> int:
    """Trains `model`'s adapter. Returns the bytes that all sites sent and received."""
    from nvflare.app_opt.pt.recipes.fedavg import FedAvgRecipe
    from nvflare.recipe import SimEnv

    safetensors.torch.save_file(peft.get_peft_model_state_dict(model), start := str(folder / "start.safetensors"))
    recipe = FedAvgRecipe(
        model=Adapter(start),
        min_clients=len(SITES),
        num_rounds=site.STEPS // site.INTERVAL,
        train_script=site.__file__,
        train_args=str(folder),
    )
    before = _loopback_bytes()
    recipe.execute(SimEnv(clients=list(SITES), num_threads=len(SITES), workspace_root=str(folder / "flare")))
    (saved,) = folder.glob("flare/**/FL_global_model.pt")
    peft.set_peft_model_state_dict(model, torch.load(saved, weights_only=True)["model"])
    return _loopback_bytes() - before


def _in_open_run(settings: Mapping[str, object], folder: Path, model: nn.Module) -> int:
    command = [sys.executable, "-m", site.__name__, str(folder)]
    processes = [subprocess.Popen([*command, name, json.dumps(settings)], stdout=subprocess.DEVNULL) for name in SITES]
    try:
        if any([each.wait(TIMEOUT) for each in processes]):  # noqa: C419
            raise RuntimeError("A site has failed.")
    finally:
        for each in processes:
            each.kill()
    model.load_state_dict(read_weights(open_store(str(folder / "store")))[0], strict=False)
    counts = [json.loads((folder / f"{name}.json").read_text()) for name in SITES]
    return sum(each["sent"] + each["received"] for each in counts)


def _measure(train: Callable[[Path, nn.Module], int]) -> dict[str, Any]:
    model, sites = site.model_and_sites()
    before = statistics.fmean(runs.validation_losses(model, sites).values())
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        moved = train(Path(folder), model)
        seconds = time.perf_counter() - began
    loss = statistics.fmean(runs.validation_losses(model, sites).values())
    return {"seconds": round(seconds), "MB for each site": moved / len(SITES) / 1e6, "from": before, "to": loss}


def compare() -> None:
    os.environ |= {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])}
    found = {"FLARE": _measure(_in_flare)}
    for name, settings in OURS.items():
        found[name] = _measure(lambda folder, model, settings=settings: _in_open_run(settings, folder, model))  # type: ignore[misc]
    for name, figures in found.items():
        print(name, json.dumps(figures))
