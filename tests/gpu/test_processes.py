"""Process groups and open runs. One GPU is enough: NCCL then has one rank, and two ranks share it through gloo."""

import copy

import pytest
import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard

from hf_muloco import DiLoCo, DiLoCoConfig, Muon, route_parameters
from hf_muloco.compression import make_compressor
from hf_muloco.distributed.transport import DistributedTransport, InProcessTransport
from hf_muloco.method.collective_exchange import Averager, Contribution
from hf_muloco.open_run.fork import read_state
from hf_muloco.store.client import open_store
from tests import reference, tiny
from tests.gpu.device import DEVICE, IS_CUDA, on_host
from tests.gpu.test_runs import COMPRESSED, packed_rows, wide_model
from tests.open_run import launches
from tests.ranks import run_ranks
from tests.sizes import exhaustive

BACKEND = dist.get_default_backend_for_device(DEVICE)


def one_rank(rank):
    dist.init_process_group(BACKEND, store=dist.HashStore(), rank=0, world_size=1)
    for name in ("none", "bf16", "rotated", "topk"):
        deltas = [torch.randn(300, 64, device=DEVICE), torch.randn(7, device=DEVICE)]
        transports = (DistributedTransport(dist.group.WORLD, None, DEVICE), InProcessTransport(1))
        means = [
            Averager(make_compressor(name), each).average([Contribution(copy.deepcopy(deltas))], [0])
            for each in transports
        ]
        assert all(map(torch.equal, *means)), name
    net, rows = tiny.model().to(DEVICE), tiny.examples()
    for module in (*net.model.layers, net):
        fully_shard(module)
    optimizer = Muon(route_parameters(net), 0.01, weight_decay=0.1, dtype=torch.float32)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 7, 0.001)
    config = DiLoCoConfig(sync_interval=3, outer_learning_rate=0.8, outer_momentum=0.7)
    with DiLoCo(net, optimizer, config) as diloco:
        for step in range(7):
            batch = [{name: each.to(DEVICE) for name, each in row.items()} for row in rows[2 * step : 2 * step + 2]]
            reference.batch_loss(net, batch).backward()
            torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
            diloco.step()
    return on_host(tiny.weights(net))


def test_fsdp_and_the_exchange_with_one_rank(note):
    (found,) = run_ranks(1, one_rank, timeout=300)
    gap = tiny.relative_gap(found, reference.train(tiny.model(), tiny.examples(), "muloco", 2, num_workers=1))
    note(f"{BACKEND}; off by {gap:.1e} of the way")
    assert gap < 0.01


LAYOUTS = {
    "two shards": {"num_workers": 1},
    "two shards, compiled": {"num_workers": 1, "torch_compile": True},
    "two workers": {"num_workers": 2, "sync_delay": 1} | COMPRESSED,
}


def final_losses(rank, folder, layout, settings):
    """Before and after training. Each worker has four rows a step."""
    rows = packed_rows(length=256)
    settings = LAYOUTS[layout] | settings | {"bf16": True, "gradient_accumulation_steps": 2, "ddp_timeout": 300}
    trainer = tiny.trainer(folder, wide_model(), rows[8:], eval_data=rows[:8], **settings)
    before = trainer.evaluate()["eval_loss"]
    trainer.train()
    trainer.save_model()
    return before, trainer.evaluate()["eval_loss"]


@pytest.mark.parametrize("layout", [exhaustive(name) for name in LAYOUTS])
def test_two_ranks_in_bf16(note, tmp_path, layout):
    backend = "gloo" if IS_CUDA and torch.cuda.device_count() < 2 else BACKEND
    settings = {"ddp_backend": backend, "per_device_train_batch_size": LAYOUTS[layout]["num_workers"]}
    (_, found), (_, other) = run_ranks(2, final_losses, tmp_path / "ranks", layout, settings, timeout=400)
    before, expected = final_losses(0, tmp_path / "alone", layout, {"torch_compile": False})
    note(f"{backend}; loss {found:.3f}, and {expected:.3f} in one process")
    assert found == other == pytest.approx(expected, rel=0.02) and expected < 0.95 * before


OPEN_RUNS = {
    "fp32": {},
    "statistical": {"compression": "statistical", "error_feedback": True},
    "rotated": COMPRESSED | {"sync_interval": 4, "num_fragments": 2, "sync_delay": 1},
    "linear": {"compression": "linear"},
    "topk": {"compression": "topk", "error_feedback": True},
    "sparse": {"compression": "sparse", "error_feedback": True},
}


def join_each_run(folder, name, own):
    found = {}
    for case, settings in OPEN_RUNS.items():
        trainer = launches.worker(folder / case, name, num_workers=3, min_workers=3, max_steps=12, **settings, **own)
        with launches.warnings() as said:
            trainer.train()
        found[case] = on_host(tiny.weights(trainer.model)), " ".join(said), trainer.model.device.type
    return found


@pytest.mark.exhaustive
def test_an_open_run_of_two_workers_here_and_one_on_the_cpu(note, tmp_path):
    own = {
        "a": {"bf16": True, "tf32": IS_CUDA and torch.cuda.is_tf32_supported()},
        "b": {"offload_outer_state": True},
        "c": {"use_cpu": True},
    }
    workers = launches.together(*((1, join_each_run, tmp_path, name, each) for name, each in own.items()), timeout=400)
    for case in OPEN_RUNS:
        weights, said, devices = zip(*(worker[case] for worker in workers), strict=True)
        store = str(tmp_path / case / "store")
        assert devices == (DEVICE.type, DEVICE.type, "cpu") and "reloads" not in " ".join(said), (case, said)
        assert all(len(entry.deltas) == 3 for entry in launches.log_of(store)), case
        replayed = read_state(open_store(store)).weights
        assert all(tiny.same(each, replayed) for each in weights), case
        assert not tiny.same(replayed, tiny.weights(tiny.model()))
    note(f"the same bits and no reload with {', '.join(OPEN_RUNS)}")
