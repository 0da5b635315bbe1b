"""The paper's 15b run, built on a fake process group and the meta device by the code that sets up every run."""

import os
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.testing._internal.distributed.fake_pg import FakeStore

from benchmarks.bare_outer import OuterOptimizer
from hf_muloco.distributed.control import ControlGroup
from hf_muloco.distributed.mesh import Layout, Topology
from hf_muloco.experiments import loading
from hf_muloco.experiments.recipes import load_recipe
from hf_muloco.experiments.running import resolve_arguments
from hf_muloco.method.outer_step import OuterStep
from hf_muloco.open_run.follower import Follower
from hf_muloco.open_run.nodes import Uplinks
from hf_muloco.optim import distributed, local_shard
from hf_muloco.optim.muon import Muon, route_parameters
from hf_muloco.scaling.costs import state_bytes
from hf_muloco.store.client import open_store
from hf_muloco.trainer.placement import Placement
from tests.ranks import run_ranks

WORLD = 1024


def build(_, rank):
    job, args = resolve_arguments(load_recipe("muloco-15b-hsdp"), WORLD)
    os.environ["LOCAL_RANK"] = "0"
    dist.init_process_group("fake", rank=rank, world_size=WORLD, store=FakeStore())
    layout, model = (
        Layout(args.num_workers, WORLD, args.num_replicas, rank),
        loading.empty_model(loading.model_config(job)),
    )
    planned = state_bytes(model, args.method, layout)
    topology = Topology(layout, torch.device("cpu"), timedelta(seconds=args.ddp_timeout))
    topology.device = torch.device("meta")
    Placement(args, topology, ControlGroup()).place(model, seed=0)
    optimizer, costs, orthogonalize = Muon(route_parameters(model)), [], distributed.orthogonalize
    for parameter in model.parameters():
        parameter.grad = torch.zeros_like(parameter)
    distributed.orthogonalize = lambda stack, *rest: (
        costs.append(distributed.iteration_cost(stack.shape)) or orthogonalize(stack, *rest)
    )
    optimizer.step()
    shards = [local_shard(parameter) for parameter in model.parameters()]
    outer = OuterOptimizer([shards], [p.numel() for p in model.parameters()], topology, args.outer_settings())
    inner = [value for state in optimizer.state.values() for value in state.values() if value.ndim]
    held = [shards, [p.grad for p in model.parameters()], inner, outer.weights + outer.velocity]
    mesh = model.lm_head.weight.device_mesh
    groups = [topology.worker_group, topology.peer_group, mesh.get_group("dp_shard"), mesh.get_group("dp_replicate")]
    shapes = [parameter.shape for parameter in optimizer.param_groups[0]["params"]]
    return {
        "groups": [dist.get_process_group_ranks(group) for group in groups],
        "state": (tuple(sum(local_shard(tensor).nbytes for tensor in part) for part in held), tuple(planned)),
        "own work": sum(costs),
        "work": [
            sum(distributed.iteration_cost(shapes[i]) for i in owned) for owned in distributed.assign_owners(shapes, 64)
        ],
        "batch": args.per_device_train_batch_size * args.gradient_accumulation_steps * layout.num_readers,
    }


@pytest.mark.parametrize(("rank", "worker", "replica", "shard"), [(0, 0, 0, 0), (1007, 15, 2, 15)])
def test_1024_ranks_get_the_right_groups_even_work_and_the_planned_state(rank, worker, replica, shard):
    (found,), first = run_ranks(1, build, rank), 64 * worker
    assert found["groups"] == [
        list(range(first, first + 64)),
        list(range(16 * replica + shard, WORLD, 64)),
        list(range(first + 16 * replica, first + 16 * replica + 16)),
        list(range(first + shard, first + 64, 16)),
    ]
    assert found["state"][0] == found["state"][1] and found["batch"] == 4096
    assert found["own work"] == found["work"][rank - first]
    assert max(found["work"]) < 1.1 * sum(found["work"]) / 64


def build_open_run(_, folder, rank):
    """One worker of 64 ranks on 8 nodes, as the node that begins at `rank`."""
    job, args = resolve_arguments(load_recipe("muloco-15b-hsdp", ["--run_store", str(folder)]), 64)
    os.environ["LOCAL_RANK"] = "0"
    dist.init_process_group("fake", rank=rank, world_size=64, store=FakeStore())
    model = loading.empty_model(loading.model_config(job))
    topology = Topology(Layout(1, 64, args.num_replicas, rank), torch.device("cpu"), timedelta(seconds=60))
    topology.device = torch.device("meta")
    Placement(args, topology, ControlGroup()).place(model, seed=0)
    parameters = list(model.parameters())
    outer = OuterStep(
        [list(map(local_shard, parameters))], [p.numel() for p in parameters], topology, args.outer_settings()
    )
    uplinks = Uplinks(open_store(str(folder)), range(0, 64, 8))
    group = ControlGroup(dist.group.WORLD)
    follower = Follower(outer, parameters, group, None, args.num_workers, args.max_steps, folder, uplinks)
    wires = (follower.wires[0], follower.copier.wire)
    own = [sum(size for part, size in enumerate(wire.sizes) if follower.nodes.moves(part)) for wire in wires]
    return own, [wire.size for wire in wires], [wire.at_once * max(wire.sizes) for wire in wires]


def test_a_node_of_the_15b_open_run_moves_an_eighth_and_has_a_few_parts_under_way(tmp_path):
    ((own, whole, under_way),) = run_ranks(1, build_open_run, tmp_path, 40)
    assert (
        min(whole) > 60e9 and own == pytest.approx([size / 8 for size in whole], rel=0.01) and max(under_way) < 0.11e9
    )
