"""Each rank maps only its own rows of a `datasets` stream, against mapping them all and dealing them out afterwards."""

import itertools
import os
import random

import datasets
import numpy as np
import pytest
import torch

from hf_muloco.data import streams
from hf_muloco.data.dealing import Dealer
from hf_muloco.data.readers import Batching
from hf_muloco.distributed.mesh import Layout
from tests.data.test_bookmarks import (
    ROWS,
    flat,
    in_threes,
    numbers,
    parquet,
    read_all,
    source_of,
    with_hidden_state,
    with_leftovers,
)

SEATS, BATCH = 2, 4
TYPED = datasets.Features({"value": datasets.Value("float32"), "pair": datasets.List(datasets.Value("int8"))})


def paired(row):
    return {"pair": [row["value"] % 5, 1]}


def noted(row):
    os.environ["MAPPED_ROWS"] += f" {row['value']}"
    return row


def noisy(row):
    return {"noise": [random.random(), np.random.rand(), torch.rand(()).item()]}


def with_a_loaded_state(_):
    stream = numbers().map(paired)
    next(itertools.islice(stream, 7, None))
    stream.load_state_dict(stream.state_dict())
    return stream


STREAMS = {
    "one map": lambda _: numbers().map(paired),
    "parquet": lambda folder: parquet(folder).map(paired, remove_columns="value"),
    "typed": lambda _: numbers().map(paired, features=TYPED),
    "cast between": lambda _: numbers().map(paired).cast(TYPED).map(lambda row: {"half": row["value"] / 2}),
    "torch before": lambda folder: parquet(folder).with_format("torch").map(lambda row: {"value": row["value"].neg()}),
    "numpy after": lambda _: numbers().map(paired).with_format("numpy"),
    "columns": lambda _: numbers().map(paired).select_columns("pair").map(lambda row: {"two": 2}).remove_columns("two"),
    "arguments": lambda _: numbers().map(lambda x, by: {"value": x * by}, input_columns="value", fn_kwargs={"by": 3}),
    "shuffled": lambda _: numbers().shuffle(0, buffer_size=9).skip(8).map(paired),
    "packed": lambda _: numbers().map(in_threes, batched=True, batch_size=10).map(paired),
    "filtered after": lambda _: numbers().map(paired).filter(lambda row: row["pair"][0]),
    "indexed": lambda _: numbers().map(paired).map(lambda row, index: {"index": index}, with_indices=True),
    "leftovers": lambda _: with_leftovers().take(ROWS - 8).map(paired),
    "loaded": with_a_loaded_state,
}


def read(stream, rank, ranks, epoch=0, processes=0, stateless_maps=True):
    """A rank's batches of the second seat."""
    settings = {"num_workers": processes}
    batching = Batching(
        list, BATCH, False, Layout(SEATS), 0, settings, True, rank, ranks, stateless_maps=stateless_maps
    )
    (source,) = Dealer(stream, batching, None).make_sources([1], False, None)
    source.restore([{"epoch": epoch, "taken": 0}] * SEATS)
    return [batches[0] for batches in iter(source.fetch, None)]


@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.parametrize("name", STREAMS)
def test_a_rank_gets_the_values_and_types_that_the_whole_stream_has(tmp_path, name, epoch):
    (whole := STREAMS[name](tmp_path)).set_epoch(epoch)
    expected = list(whole)[1::SEATS][1::2]
    found = [row for batch in read(STREAMS[name](tmp_path), 1, 2, epoch) for row in batch]
    assert len(found) > 20 and repr(found) == repr(expected)


def test_each_row_is_mapped_by_one_rank_alone(monkeypatch):
    for rank in range(2):
        monkeypatch.setenv("MAPPED_ROWS", "")
        read(numbers().map(noted).map(paired), rank, 2)
        assert list(map(int, os.environ["MAPPED_ROWS"].split())) == list(range(1 + SEATS * rank, ROWS, 2 * SEATS))


def test_a_random_transform_differs_by_row_and_not_by_the_size_of_the_worker():
    alone = read(numbers().map(noisy), 0, 1)
    assert read(numbers().map(noisy), 1, 2) == [batch[1::2] for batch in alone]
    draws = [draw for batch in alone for row in batch for draw in row["noise"]]
    assert len(set(draws)) == 3 * ROWS // SEATS


def test_a_row_that_fills_up_the_last_batch_is_not_mapped_again():
    def ended(row):
        row["tokens"].append(0)
        return row

    stream = datasets.Dataset.from_dict({"tokens": [[7]]}).to_iterable_dataset().map(ended)
    batching = Batching(list, BATCH, False, Layout(SEATS), 0, {"num_workers": 0}, stateless_maps=True)
    (hosted,) = Dealer(stream, batching, None).make_sources([0, 1], False, None)
    assert hosted.fetch() == [[{"tokens": [7, 0]}]] * SEATS


@pytest.mark.parametrize("name", ["one map", "parquet", "packed"])
def test_a_position_whose_bookmark_is_of_the_whole_stream_still_resumes_exactly(tmp_path, name, monkeypatch):
    stream = STREAMS[name](tmp_path).map(lambda row: {"value": row["pair"][0]})
    with monkeypatch.context() as patch:
        patch.setattr(streams, "split_off_row_steps", lambda stream: (stream, None))
        whole = read_all(source_of(stream))
    assert "bookmark" in whole[5][1] and flat(read_all(source_of(stream, state=whole[5][1]))) == flat(whole[6:])


def test_a_loaders_processes_map_every_row_once():
    found = [row for rank in range(2) for batch in read(numbers().map(paired), rank, 2, processes=2) for row in batch]
    assert sorted(found, key=lambda row: row["value"]) == list(numbers().map(paired))[1::SEATS]


@pytest.mark.parametrize("rank", [0, 1])
def test_by_default_a_function_with_state_gives_a_row_what_it_gives_when_the_stream_is_read_alone(rank):
    expected = list(with_hidden_state())[1::SEATS][rank::2]
    assert [row for batch in read(with_hidden_state(), rank, 2, stateless_maps=False) for row in batch] == expected
