"""In one pass, the workers together see the examples that the dataset itself gives."""

import itertools
import json
import os
import random
from collections import Counter

import datasets
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DistributedSampler, RandomSampler, default_collate

from hf_muloco.data import streams
from hf_muloco.data.readers import Batching
from hf_muloco.distributed.mesh import Layout
from hf_muloco.trainer.arguments import MuLoCoTrainingArguments
from hf_muloco.trainer.trainer import MuLoCoTrainer
from tests import tiny
from tests.ranks import run_ranks


class Spy(torch.nn.Linear):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(2, 2)
        self.seen = []

    def forward(self, i):
        self.seen += i.tolist() if self.training else []
        return (super().forward(torch.ones(2) * i.float().mean()).square().mean(),)


def spy_on(folder, data, steps, sampler=None, resume=None, trainer_class=MuLoCoTrainer, extras=None, **settings):
    if sampler:
        trainer_class = type("Own", (trainer_class,), {"_get_train_sampler": lambda *_: sampler})
    args = MuLoCoTrainingArguments(str(folder), **tiny.DEFAULTS | {"max_steps": steps} | settings)
    run = trainer_class(Spy(), args, train_dataset=data, **extras or {})
    run.train(resume)
    return run.model.seen


def numbers(start=0, stop=32, shards=4):
    return datasets.Dataset.from_dict({"i": list(range(start, stop))}).to_iterable_dataset(shards)


def from_files(folder):
    return datasets.load_dataset("json", data_files=str(folder / "*.jsonl"), split="train", streaming=True)


def write_files(folder, sizes):
    count = itertools.count()
    for number, size in enumerate(sizes):
        (folder / f"{number:03}.jsonl").write_text("".join(json.dumps({"i": next(count)}) + "\n" for _ in range(size)))


class Shuffling(torch.utils.data.IterableDataset):
    """Keeps its place in itself, and draws from the global generator."""

    def __iter__(self):
        self.left = random.sample(range(32), 32)
        return self

    def __next__(self):
        if not self.left:
            raise StopIteration
        return {"i": self.left.pop()}


STREAMS = {
    "skip": lambda _: numbers(0, 40).skip(8),
    "take": lambda _: numbers(0, 50).take(32),
    "skip, then shuffle": lambda _: numbers(0, 40).skip(8).shuffle(buffer_size=8),
    "unseeded shuffle, then skip": lambda _: numbers(0, 40).shuffle(buffer_size=8).skip(8),
    "unseeded shuffle of one file": lambda _: numbers(shards=1).shuffle(buffer_size=16),
    "unseeded shuffle of uneven files": lambda folder: from_files(folder).shuffle(buffer_size=4),
    "unseeded shuffle of a concatenation": lambda _: datasets.concatenate_datasets(
        [numbers(0, 8, 2), numbers(8, 32, 3)]
    ).shuffle(buffer_size=4),
    "unseeded mixture": lambda _: datasets.interleave_datasets(
        [numbers(0, 99), numbers(99, 199)], probabilities=[0.3, 0.7]
    ).take(32),
    "shuffle with a seed for each rank": lambda _: numbers().shuffle(seed=os.getpid(), buffer_size=8),
    "uneven files": from_files,
    "filter": lambda _: numbers(0, 64).filter(lambda row: row["i"] < 32),
    "map with indices": lambda _: numbers().map(lambda row, index: {"i": 2 * index}, with_indices=True),
    "batched map": lambda _: numbers(0, 36).map(lambda rows: {"i": rows["i"][:8]}, batched=True, batch_size=9),
    "own iterator": lambda _: Shuffling(),
}


def read_streams(rank, folder):
    results = {}
    for name, make in STREAMS.items():
        stream = make(folder)
        results[name] = [row["i"] for row in stream], spy_on(folder / "out", stream, 8)
    rows = [{"i": i} for i in range(32)]
    generator = torch.Generator()
    generator.seed()
    results["unseeded sampler"] = (
        list(range(32)),
        spy_on(folder / "out", rows, 8, RandomSampler(rows, generator=generator)),
    )
    if torch.distributed.is_initialized():
        results["distributed sampler"] = list(range(32)), spy_on(folder / "out", rows, 8, DistributedSampler(rows))
    return results


@pytest.mark.parametrize("processes", [1, 2])
def test_one_pass_gives_the_workers_each_example_of_the_first_ranks_stream_once(tmp_path, processes):
    write_files(tmp_path, [1, 20, 4, 7])
    ranks = run_ranks(processes, read_streams, tmp_path)
    for name, (expected, _) in ranks[0].items():
        assert len(expected) == 32, name
        assert Counter(i for rank in ranks for i in rank[name][1]) == Counter(expected), name


@pytest.mark.parametrize("name", [name for name in STREAMS if "unseeded" in name])
def test_an_unseeded_stream_resumes_in_the_order_that_it_began_with(tmp_path, name):
    write_files(tmp_path, [1, 20, 4, 7])
    unbroken = spy_on(tmp_path, STREAMS[name](tmp_path), 12, save_strategy="steps", save_steps=3)
    assert spy_on(tmp_path, STREAMS[name](tmp_path), 12, resume=tmp_path / "checkpoint-3") == unbroken[12:]


def test_held_out_rows_stay_out_through_evaluations_epochs_and_loader_processes(tmp_path):
    whole = numbers(0, 40)
    settings = {
        "eval_strategy": "steps",
        "eval_steps": 1,
        "sync_interval": 1,
        "extras": {"eval_dataset": whole.take(8)},
    }
    for more in ({}, {"dataloader_num_workers": 2, "dataloader_multiprocessing_context": "fork"}):
        assert sorted(spy_on(tmp_path, whole.skip(8), 16, **settings | more)) == sorted([*range(8, 40)] * 2)


def test_a_generator_is_read_once_and_training_ends_with_it(tmp_path):
    assert sorted(spy_on(tmp_path, tiny.Stream({"i": i} for i in range(22)), 50)) == list(range(22))


def test_the_end_of_a_stream_is_the_end_of_an_epoch(tmp_path):
    ends = []
    callbacks = [tiny.At("on_epoch_end", lambda state, **_: ends.append(state.global_step))]
    seen = spy_on(tmp_path, numbers(0, 20), 6, gradient_accumulation_steps=2, extras={"callbacks": callbacks})
    assert ends == [3, 6] and sorted(seen) == sorted([*range(20)] * 2)


def read_different_streams(rank, folder):
    stream = tiny.Stream([{"i": i + rank} for i in range(32)])
    for data in (stream, datasets.Dataset.from_dict({"i": range(32)}).shuffle(seed=rank)):
        with pytest.raises(ValueError, match="read train_dataset differently"):
            spy_on(folder, data, 2)
    # One rank's stream ends in the middle of an accumulation, and its neighbour's does not.
    rows = [{"i": i} for i in range(12 if rank else 40)]
    return len(spy_on(folder, tiny.Stream(rows), 6, num_workers=1, gradient_accumulation_steps=2))


def test_ranks_with_different_streams_stop_and_hang_nobody(tmp_path):
    first, second = run_ranks(2, read_different_streams, tmp_path)
    assert first == second


def test_many_remote_files_are_split_among_the_readers_unless_rows_are_counted(tmp_path, monkeypatch):
    write_files(tmp_path, [2] * 16)
    local, names = from_files(tmp_path), [f"https://example.org/{n}.jsonl" for n in range(16)]
    remote = datasets.IterableDataset.from_generator(rows_of_files, gen_kwargs={"names": names})
    assert streams.is_worth_splitting(remote, 2)
    assert not any(streams.is_worth_splitting(each, 2) for each in (local, remote.skip(1), remote.shard(2, 0)))
    seen = spy_on(tmp_path, remote, 8, save_strategy="steps", save_steps=3)
    assert sorted(seen) == list(range(32)) and all(a // 2 == b // 2 for a, b in zip(seen[::2], seen[1::2], strict=True))
    assert spy_on(tmp_path, remote, 8, resume=tmp_path / "checkpoint-3") == seen[12:]


def rows_of_files(names):
    for name in names:
        number = int(name.rsplit("/", 1)[1].split(".")[0])
        yield from ({"i": 2 * number}, {"i": 2 * number + 1})


def test_the_loader_gives_ordinary_batches_and_looking_takes_none_from_the_run(tmp_path):
    looked = []

    def look(train_dataloader, **_):
        looked.append([batch["i"].tolist() for batch in train_dataloader])

    for data in ([{"i": i} for i in range(10)], numbers(0, 12).skip(2).map(lambda row: {"i": row["i"] - 2})):
        looked.clear()
        assert spy_on(tmp_path, data, 3, extras={"callbacks": [tiny.At("on_step_end", look)]}) == spy_on(
            tmp_path, data, 3
        )
        assert looked == [[[0, 2], [4, 6], [8]]] * 3
    loader = tiny.trainer(tmp_path, num_workers=1).get_train_dataloader()
    assert len(list(loader)) == len(loader) == 128 and next(iter(loader))["input_ids"].shape == (2, tiny.LENGTH)


def test_a_map_style_dataset_hears_of_each_epoch(tmp_path):
    class Changing(list):
        def set_epoch(self, epoch):
            self[:] = [{"i": 10 * epoch + i} for i in range(4)]

    assert sorted(spy_on(tmp_path, Changing([{"i": 0}] * 4), 2)) == [0, 1, 2, 3, 10, 11, 12, 13]


@given(st.integers(1, 70), st.integers(1, 4), st.integers(1, 3), st.integers(1, 4), st.booleans())
def test_dealing_leaves_nothing_out_and_gives_every_rank_its_batches(length, workers, ranks, size, drop_last):
    layout = Layout(workers, workers * ranks)
    batching = Batching(default_collate, size, drop_last, layout, 0, {})
    parts = [batching.places(length, reader).tolist() for reader in range(workers * ranks)]
    step = workers * ranks * size
    assert {-(-len(part) // size) for part in parts} == {length // step if drop_last else -(-length // step)}
    assert {place for part in parts for place in part} == set(range(length - length % step * drop_last))
    assert all(len({len(part) for part in parts[worker::workers]}) == 1 for worker in range(workers))
    if ranks == 1 and not 0 < length % step < workers:
        assert sum(map(len, parts)) == length - length % step * drop_last


def test_a_shuffled_stream_is_not_resumed_under_a_release_that_shuffles_otherwise(tmp_path, monkeypatch):
    def train(**settings):
        stream = datasets.Dataset.from_list(tiny.examples(32)).to_iterable_dataset().shuffle(0, buffer_size=8)
        return tiny.trained(tmp_path, "auto", data=stream, save_strategy="steps", **settings)

    train(max_steps=3)
    monkeypatch.setattr(streams, "sample_shuffle", lambda: list(range(64)))
    with pytest.raises(ValueError, match=r"release of `datasets` shuffles .* ignore_data_skip"):
        train()
