"""Record the bits of a spread of runs, to show that a change to the code changes no result.

    PYTHONPATH=../before/src python -m tests.record_runs before.json
    python -m tests.record_runs after.json --compare before.json

Only released names are used, so that any checkout can be recorded. Bits differ between machines: record both on one.
"""

import argparse
import hashlib
import json
import os
import tempfile
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = "1"

import datasets
import torch
import transformers
from safetensors.torch import load_file

from tests import tiny
from tests.ranks import Ranks, run_ranks

FEEDBACK = {"error_feedback": True}
EXCHANGES = {
    "fp32": {},
    "bf16": {"compression": "bf16"},
    "linear": {"compression": "linear", "compression_scope": "tensor", **FEEDBACK},
    "statistical": {"compression": "statistical", "compression_bits": 2},
    "rotated": {"compression": "rotated"},
    "one bit": {"compression": "rotated", "compression_bits": 1, "error_feedback_stages": 2, **FEEDBACK},
    "topk": {"compression": "topk", **FEEDBACK},
    "sparse": {"compression": "sparse", **FEEDBACK},
    "fragments": {"sync_interval": 4, "num_fragments": 2, "max_steps": 11},
    "delay": {"sync_interval": 6, "num_fragments": 2, "sync_delay": 2, "max_steps": 13, "compression": "rotated"}
    | {"error_feedback_stages": 2, "offload_outer_state": True, **FEEDBACK},
}
OTHERS = {
    "diloco": {"method": "diloco"},
    "muon": {"method": "muon", "outer_learning_rate": None, "outer_momentum": None},
    "mixed precision": {"bf16": True},
    "accumulation": {"gradient_accumulation_steps": 2, "train_sampling_strategy": "random"},
    "dropout and buffers": {"variant": "buffers", "average_buffers": True},
    "stream": {"variant": "stream"},
    "non-finite": {"variant": "non-finite"},
    "resumed": EXCHANGES["delay"] | {"variant": "resumed"},
}


def digest(tensors):
    found = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        found.update(name.encode() + tensor.reshape(-1).view(torch.uint8).numpy().tobytes())
    return found.hexdigest()[:16]


def with_dropout_and_buffers():
    torch.manual_seed(0)
    config = transformers.GPT2Config(vocab_size=tiny.VOCABULARY, n_positions=16, n_embd=16, n_layer=2, n_head=2)
    net = transformers.GPT2LMHeadModel(config)
    net.transformer.register_buffer("seen", torch.zeros(()))

    def count(module, _, output):
        module.seen += output[0].detach().float().mean()

    net.transformer.register_forward_hook(count)
    return net


def spoil(model, **_):
    if int(os.environ.get("RANK", "0")) == 0:
        parameter = next(model.parameters()).data
        getattr(parameter, "to_local", lambda: parameter)().fill_(torch.nan)


def record(folder, variant=None, **settings):
    settings |= {"save_strategy": "steps", "save_steps": 4, "logging_steps": 1}
    if variant == "buffers":
        settings["net"] = with_dropout_and_buffers()
    if variant == "stream":
        settings["data"] = datasets.Dataset.from_list(tiny.examples()).to_iterable_dataset(4).shuffle(seed=3)
    if variant == "non-finite":
        settings["callbacks"] = [tiny.At("on_step_end", spoil, [1])]
    trainer = tiny.trainer(folder, **settings)
    trainer.remove_callback(transformers.PrinterCallback)
    trainer.train()
    if variant == "resumed":
        trainer = tiny.trainer(folder, **settings)
        trainer.train(f"{folder}/checkpoint-4")
    losses = json.dumps([entry["loss"] for entry in trainer.state.log_history if "loss" in entry])
    files = {str(path.relative_to(folder)): path for path in Path(folder).glob("checkpoint-*/**/*.safetensors")}
    saved = {f"{name}/{key}": tensor for name, path in files.items() for key, tensor in load_file(path).items()}
    # Which worker of an open run took the mean of a part depends on timing.
    saved = {name: tensor for name, tensor in saved.items() if "part_feedback" not in name}
    return {"weights": digest(tiny.weights(trainer.model)), "losses": losses, "checkpoints": digest(saved)}


def record_all(rank, folder, cases, shared):
    found = {}
    for name, settings in cases.items():
        own = {"run_store": f"{folder}/{name}-store"} if "worker_name" in shared else {}
        found[name] = record(f"{folder}/{name}{shared.get('worker_name', '')}", **settings | shared | own)
    return found


def spread(folder):
    every = EXCHANGES | OTHERS
    layouts = {"hosted": (1, {}), "two ranks": (2, {}), "sharded": (4, {}), "replicated": (4, {"num_replicas": 2})}
    for label, (ranks, shared) in layouts.items():
        yield label, run_ranks(ranks, record_all, f"{folder}/{label}", every, shared, timeout=900)[0]
    cases = EXCHANGES | {name: OTHERS[name] for name in ("diloco", "accumulation", "stream")}
    for label, ranks in {"open": 1, "open, one worker sharded": 2}.items():
        shared = {"min_workers": 2, "straggler_patience": 1e6}
        place = Path(folder, label)
        with (
            Ranks(ranks, record_all, place, cases, shared | {"worker_name": "a"}) as first,
            Ranks(1, record_second, place, cases, shared | {"worker_name": "b"}) as second,
        ):
            yield f"{label}, second worker", second.results(900)[0]
            yield label, first.results(900)[0]


def record_second(rank, folder, cases, shared):
    """The seat decides a worker's data, so the second waits until the first has taken one."""
    found = {}
    for name, settings in cases.items():
        while not list(Path(folder, f"{name}-store").glob("seats/*claim*")):
            time.sleep(0.05)
        found |= record_all(rank, folder, {name: settings}, shared)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--compare", type=Path, help="an earlier recording")
    options, runs = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        for label, found in spread(folder):
            assert isinstance(found, dict), found
            runs |= {f"{label}: {name}": each for name, each in found.items()}
    options.output.write_text(json.dumps(runs, indent=1))
    if options.compare:
        before = json.loads(options.compare.read_text())
        differing = [
            f"{name}: {key}" for name in before for key in before[name] if runs[name][key] != before[name][key]
        ]
        print("\n".join(differing) or f"All {len(before)} runs have the same bits.")
        raise SystemExit(bool(differing))


if __name__ == "__main__":
    main()
