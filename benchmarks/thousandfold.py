"""The recipe `thousandfold` on 8 processes, with its bytes read from their interfaces."""

import tempfile
from typing import Any

import torch
import torch.distributed as dist

from benchmarks import namespaces
from benchmarks.measure import join
from hf_muloco.distributed.control import all_ranks
from hf_muloco.distributed.transport import all_reduce_bytes
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.running import resolve_arguments, run_recipe

RECIPE, SEED, RING_STEPS = "thousandfold", 1, 200


def train(folder: str) -> dict[str, Any]:
    """The counters hold all that the launch has moved: meeting, training, evaluating and saving."""
    recipe = load_recipe(RECIPE) | {"output_dir": folder, "seed": SEED, "use_cpu": True}
    results, moved = run_recipe(recipe), namespaces.counters()
    return results | {"moved": all_ranks(resolve_arguments(recipe)[1]).gather(moved)}


def ring(parameters: int) -> list[list[float]]:
    """What each rank sends and receives for one bf16 all-reduce of the gradients."""
    gradients = torch.zeros(parameters, dtype=torch.bfloat16, device=join())
    dist.barrier()
    before = namespaces.counters()
    for _ in range(RING_STEPS):
        dist.all_reduce(gradients)
    own = [(after - start) / RING_STEPS for after, start in zip(namespaces.counters(), before, strict=True)]
    everyone: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(everyone, own)
    return everyone


def thousandfold() -> None:
    workers = load_recipe(RECIPE)["num_workers"]
    with namespaces.star(workers) as (*names, _), tempfile.TemporaryDirectory() as folder:
        results = namespaces.on_workers(names, train, folder)
        a_step = {
            "from the interfaces": max(map(max, namespaces.on_workers(names, ring, results["parameters"]))),
            "its payload alone": all_reduce_bytes(2 * results["parameters"], workers),
        }
    busiest = max(map(max, results["moved"]))
    print(f"The busiest worker moved {busiest / 1e6:.3f} MB in its busier direction.")
    for name, size in a_step.items():
        total = results["steps"] * size
        print(f"A bf16 ring all-reduce, {name}: {total / busiest:,.0f}x; {total / 1e6:,.0f} MB; target at least 1000x")
    print(f"Final validation loss with seed {SEED}: {results['eval_loss']:.4f}")
