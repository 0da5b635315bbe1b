"""Workers of several ranks and nodes, which share the tokenizing, the uploads and the downloads."""

import gc
import os
import threading

import pytest
import torch
import torch.distributed as dist

from hf_muloco.data import Corpus, TokenStream, open_source, token_stream, train_tokenizer
from hf_muloco.data.tokenizer import DocumentEncoder
from hf_muloco.open_run import transfer
from hf_muloco.store import spool
from hf_muloco.store.bucket import Folder
from tests import tiny
from tests.open_run import launches
from tests.ranks import Failure, run_ranks, try_ranks
from tests.sizes import exhaustive

CASES = {
    "plain": {},
    "two stages of feedback": {"compression": "rotated", "error_feedback": True, "error_feedback_stages": 2},
    "top-k with a delay": {"compression": "topk", "topk_fraction": 0.5, "num_fragments": 3, "sync_delay": 0},
    "delayed": {"sync_delay": 1, "compression": "bf16"},
}


def as_nodes(ranks_per_node=1):
    """Small parts that wait on disk. Returns the keys of the payloads that this rank writes and reads."""
    if "RANK" in os.environ:
        os.environ["LOCAL_RANK"] = str(int(os.environ["RANK"]) % ranks_per_node)
    transfer.MIN_BYTES, spool.IN_MEMORY_BYTES = 512, 1024
    moved, put, get = {"put": [], "get": []}, Folder.put, Folder.get
    Folder.put = lambda folder, key, *rest: moved["put"].append(key) or put(folder, key, *rest)
    Folder.get = lambda folder, key, *rest: moved["get"].append(key) or get(folder, key, *rest)
    return moved


def train_on_nodes(folder, name, ranks_per_node, cases):
    moved, weights = as_nodes(ranks_per_node), {}
    for case in cases:
        settings = {"min_workers": 2, "per_device_train_batch_size": 2 // int(os.environ.get("WORLD_SIZE", 1))}
        trainer = launches.worker(folder / case, name, **settings | CASES[case])
        trainer.train()
        weights[case] = tiny.weights(trainer.model)
        # A late joiner reads the last snapshot, and starts from other weights.
        late = launches.worker(folder / case, f"late-{name}", net=tiny.model(5), **settings | CASES[case])
        late.train()
        assert tiny.same(tiny.weights(late.model), weights[case])
    assert not [thread for thread in threading.enumerate() if thread.name == "muloco-calls"]
    return weights, moved


def share_of(first, second, way, folder):
    counts = [
        sum(key.startswith(folder) and key.endswith(".safetensors") for key in each[way]) for each in (first, second)
    ]
    return counts[1] / sum(counts)


@pytest.mark.parametrize("cases", [list(CASES)[1::2], exhaustive(list(CASES)[::2])])
@pytest.mark.slow
def test_two_nodes_each_move_half_and_get_the_bits_that_one_gets(tmp_path, cases):
    found = {}
    for per_node in (1, 2):
        folder = tmp_path / str(per_node)
        with (
            launches.launch(2, train_on_nodes, folder, "a", per_node, cases) as large,
            launches.launch(1, train_on_nodes, folder, "b", 1, cases) as small,
        ):
            launches.wait_for(lambda: all([large.is_done(), small.is_done()]), 240)
            found[per_node] = [*large.results(), *small.results()]
        assert all(tiny.same(found[per_node][0][0][case], found[per_node][2][0][case]) for case in cases)
    # Seats decide the data, and go to whoever is first.
    seats = [[launches.log_of(tmp_path / n / case / "store")[0].deltas[0].name for n in "12"] for case in cases]
    for case, (first, second) in zip(cases, seats, strict=True):
        assert first != second or tiny.same(found[1][0][0][case], found[2][0][0][case])
    for way, folder in [("put", "deltas"), ("get", "deltas"), ("put", "means"), ("get", "means"), ("get", "weights")]:
        assert 0.35 < share_of(found[1][0][1], found[1][1][1], way, folder) < 0.65, (way, folder)
        assert share_of(found[2][0][1], found[2][1][1], way, folder) == 0


def alone(rank, folder, trouble):
    moved = as_nodes()
    if rank and trouble == "another folder":
        os.chdir(folder / "elsewhere")
    else:
        os.chdir(folder)
    if rank and trouble == "full disk":
        spool.Spool._write = lambda *_: open("/nowhere/at/all")  # noqa: SIM115
    if rank and trouble == "death":
        put = Folder.put
        Folder.put = lambda bucket, key, *rest: os._exit(1) if key.startswith("means/") else put(bucket, key, *rest)
    settings = {"num_workers": 1, "compression": "rotated", "error_feedback": True, "error_feedback_stages": 2}
    with launches.warnings() as said:
        trainer = launches.worker(folder, "a", "store", **settings, ddp_timeout=20)
        trainer.train()
    return tiny.weights(trainer.model), moved, " ".join(said), trainer.muloco.metrics["bytes_sent"]


@pytest.mark.slow
def test_a_node_without_the_store_or_without_disk_changes_no_bit_and_one_that_dies_is_named(tmp_path):
    found = {}
    for trouble in ("none", "another folder", "full disk", "death"):
        (tmp_path / trouble / "elsewhere/store").mkdir(parents=True)
        found[trouble] = (try_ranks if trouble == "death" else run_ranks)(2, alone, tmp_path / trouble, trouble)
    (weights, first, _, sent), (_, second, *_) = found["none"]
    assert 0.35 < share_of(first, second, "put", "weights") < 0.65
    assert all(tiny.same(found[each][0][0], weights) for each in ("another folder", "full disk"))
    assert "node of rank 1: store does not hold this run" in found["another folder"][0][2]
    assert not found["another folder"][1][1]["put"] and sent == pytest.approx(found["another folder"][0][3], rel=0.1)
    assert "cannot wait in" in found["full disk"][1][2]
    assert isinstance(failure := found["death"][0], Failure) and failure.kind == "PeerLostError"


def test_a_spool_keeps_little_in_memory_reuses_its_file_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 100)
    held, expected = spool.Spool(tmp_path / "new"), {}
    for step in range(300):
        name = str(int(torch.randint(8, ())))
        expected[name] = held[name] = torch.randn(4 * (1 + step % 3)).to([torch.float32, torch.uint8][step % 2])
        if step % 5 == 0:
            del expected[name], held[name]
        torch.testing.assert_close(dict(held), expected, rtol=0, atol=0)
        assert sum(each.nbytes for each in held._held.values() if isinstance(each, torch.Tensor)) <= 100
    assert 0 < os.fstat(held._file.fileno()).st_size < 1000 and not list((tmp_path / "new").iterdir())
    file = held._file
    del held
    gc.collect()
    assert file.closed


class Counted(torch.utils.data.Dataset):
    def __init__(self):
        self.rows, self.loaded = tiny.examples(), []

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        self.loaded.append(index)
        return self.rows[index]


def read_a_seat(rank, folder, ranks):
    """The rows that it trains on, the documents that it tokenizes, and the rows of a table that it loads."""
    token_stream.CHUNK_CHARACTERS = 200
    tokenizer, tokenized, rows = train_tokenizer(tiny.sentences(50), 280), [], []
    encode = DocumentEncoder.__call__
    DocumentEncoder.__call__ = lambda encoder, texts: tokenized.extend(texts) or encode(encoder, texts)
    settings = {"num_workers": 1, "per_device_train_batch_size": 4 // ranks}
    for name in ("first", "again"):
        net = tiny.model(vocab_size=len(tokenizer))
        net.register_forward_pre_hook(lambda _, __, given: rows.append(given["input_ids"].tolist()), with_kwargs=True)
        data = TokenStream(Corpus(open_source(str(folder / "text.txt"))), tokenizer, 12)
        stops = [tiny.At("on_step_end", lambda control, **_: setattr(control, "should_training_stop", True), [3])]
        store = str(folder / f"store-{ranks}")
        launches.worker(folder / str(ranks), name, store, net=net, data=data, callbacks=stops, **settings).train()
    launches.worker(folder / f"table-{ranks}", "a", data=(table := Counted()), **settings).train()
    if dist.is_initialized():
        dist.barrier()
    return rows, tokenized, table.loaded


def test_ranks_share_the_tokenizing_load_only_their_rows_and_train_on_what_one_rank_would(tmp_path):
    (tmp_path / "text.txt").write_text("\n".join(tiny.sentences(3000)), "utf-8")
    ((rows, _, _),), two = (run_ranks(ranks, read_a_seat, tmp_path, ranks) for ranks in (1, 2))
    assert len(rows) == 7 and [[step[rank::2] for step in rows] for rank in (0, 1)] == [each[0] for each in two]
    # Each has read ahead as far as it may, or nearly. The first chunks are also the first rank's look at the data.
    second, first = set(two[1][1]), set(two[0][1])
    assert len(second - first) > 20 and len(second & first) < 0.2 * len(second)
    assert set(two[1][2]) == set(range(1, 28, 2))
