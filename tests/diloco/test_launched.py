"""`DiLoCo` on real processes: a worker for each rank, or for each group that shards or replicates the model."""

import copy
import logging
import os
import tempfile

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from hf_muloco import DiLoCo, Muon
from hf_muloco.distributed.mesh import claim_cores
from tests import tiny
from tests.diloco import loops
from tests.diloco.test_core import halves, trained
from tests.ranks import Ranks, run_ranks

STREAMING = {"num_fragments": 2, "sync_delay": 1}
COMPRESSED = STREAMING | {"compression": "rotated", "error_feedback": True, "error_feedback_stages": 2}


def outer_muon(weights):
    return Muon(weights, lr=0.01, eps=1e-3)


def spread(kind, seed):
    """The model, and the rows of a worker's batch that this rank trains on."""
    model, rank = loops.net(seed), dist.get_rank() if dist.is_initialized() else 0
    if kind == "a rank each":
        return model, slice(None)
    if kind == "replicated":
        return DistributedDataParallel(model, process_group=dist.new_subgroups(2)[0]), slice(rank % 2, None, 2)
    mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("outside", "inside"))
    mesh = {"sharded": mesh["inside"], "hybrid": mesh, "strided": mesh["outside"]}[kind]
    fully_shard(model[2], mesh=mesh)
    return fully_shard(model, mesh=mesh), slice(rank % mesh.size(), None, mesh.size())


def run(kind, stop=None, outer_optimizer=None, **settings):
    def start(seed):
        model, share = spread(kind, seed)
        optimizer = loops.inner(model)
        return DiLoCo(model, optimizer, loops.config(**settings), outer_optimizer, timeout=60), model, optimizer, share

    # Only the first worker has the weights that the reference starts from.
    diloco, model, optimizer, share = start(int(os.environ["RANK"]) // 2 if kind != "hybrid" else 0)
    if stop:
        loops.train(diloco, model, optimizer, stop, share)
        with diloco.global_weights(), torch.no_grad():
            model(torch.ones(1, 20))
        inner_state, state = copy.deepcopy([optimizer.state_dict(), diloco.state_dict()])
        diloco, model, optimizer, share = start(9)
        optimizer.load_state_dict(inner_state)
        diloco.load_state_dict(state)
    with diloco:
        loops.train(diloco, model, optimizer, share=share)
    return tiny.weights(getattr(model, "module", model))


def refusal(action):
    with pytest.raises((ValueError, RuntimeError)) as caught:
        action()
    return str(caught.value)


def every_case(rank, folder):
    # The first case has to start the process group itself.
    found = {kind: run(kind, **STREAMING) for kind in ("a rank each", "sharded", "replicated", "hybrid")}
    found |= {stop: run("sharded", stop, **COMPRESSED) for stop in (None, 6)}
    found |= {("muon", stop): run("sharded", stop, outer_muon) for stop in (None, 6)}
    found["refusals"] = [
        refusal(lambda: run("strided")),
        refusal(lambda: run("sharded", num_workers=4)),
        refusal(lambda: run("a rank each", sync_interval=4 + (rank == 3))),
        refusal(lambda: run("a rank each", outer_optimizer=outer_muon if rank else None)),
        refusal(lambda: run("a rank each", run_store=str(folder), max_steps=5)),
    ]
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return run_ranks(4, every_case, tmp_path_factory.mktemp("store"))


@pytest.mark.parametrize(("kind", "workers"), [("a rank each", 4), ("sharded", 2), ("replicated", 2), ("hybrid", 1)])
def test_all_ranks_end_on_the_references_weights(ranks, kind, workers):
    expected = loops.expected(workers, fragments=halves(), delay=1)
    assert tiny.relative_gap(ranks[0][kind], expected, tiny.weights(loops.net())) < 1e-5
    assert all(tiny.same(each[kind], ranks[0][kind]) for each in ranks)


def test_sharded_workers_resume_mid_round_bit_for_bit(ranks):
    assert tiny.same(ranks[0][6], ranks[0][None]) and tiny.same(ranks[0]["muon", 6], ranks[0]["muon", None])


def test_an_outer_optimizer_sees_whole_matrices_of_a_sharded_model(ranks):
    whole = trained(num_workers=2, outer_optimizer=outer_muon)
    assert tiny.relative_gap(ranks[0]["muon", None], whole, tiny.weights(loops.net())) < 1e-3


def test_a_launch_that_would_train_wrongly_is_refused_on_every_rank(ranks):
    said = ["must be neighbours", "num_workers=4, but", "sync_interval is 4", "the outer optimizer is", "is one worker"]
    for each in ranks:
        assert all(words in message for words, message in zip(said, each["refusals"], strict=True)), each["refusals"]


def hold_cores(rank, folder):
    os.environ.pop("OMP_NUM_THREADS")
    tempfile.tempdir = folder
    torch.set_num_threads(2)
    hold_cores.lock = claim_cores(torch.device("cpu"))
    return hold_cores.lock is not None


def test_a_second_worker_on_the_same_cores_is_warned_unless_it_has_a_share(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with Ranks(1, hold_cores, str(tmp_path)) as other:
        assert other.results() == [True]
        torch.set_num_threads(2)
        with caplog.at_level(logging.WARNING):
            trained()
            assert not caplog.text
            monkeypatch.delenv("OMP_NUM_THREADS")
            trained()
            assert "OMP_NUM_THREADS" in caplog.text
    caplog.clear()
    trained()
    assert not caplog.text
