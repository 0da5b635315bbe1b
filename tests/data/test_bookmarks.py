"""Resuming a stream of `datasets` from its own state, against reading it through."""

import json

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hf_muloco.data.dealing import Dealer
from hf_muloco.data.readers import Batching
from hf_muloco.distributed.mesh import Layout

ROWS, BATCH = 240, 3
#: It gives a mapped stream a state that does not lead back, so such a stream is read from the top.
IS_RELEASE_4 = datasets.__version__.startswith("4.")
needs_marked_maps = pytest.mark.skipif(IS_RELEASE_4, reason="this release of datasets cannot resume a map")


class Calls:
    count = 0


def count():
    Calls.count += 1


def doubled(row):
    count()
    return {"value": 2 * row["value"]}


def in_threes(batch):
    count()
    values = batch["value"]
    return {"value": [sum(values[start : start + 3]) for start in range(0, len(values), 3)]}


def numbers(first=0, shards=4):
    return datasets.Dataset.from_dict({"value": range(first, first + ROWS)}).to_iterable_dataset(shards)


def generated(starts):
    for start in starts:
        yield from ({"value": value} for value in range(start, start + ROWS // 2))


def parquet(folder):
    for number in range(3):
        pq.write_table(pa.table({"value": range(80 * number, 80 * number + 80)}), folder / f"{number}.parquet", 16)
    return datasets.load_dataset("parquet", data_files=str(folder / "*.parquet"), split="train", streaming=True)


def with_leftovers():
    carried = []

    def pack(batch):
        carried.extend(batch["value"])
        return {"value": [carried.pop(0) for _ in range(len(carried) - 2)]}

    return numbers().map(pack, batched=True, batch_size=7)


def with_hidden_state():
    Calls.count = 0
    return numbers().map(lambda row: count() or {"value": Calls.count})


EXACT = {
    "table": lambda _: numbers(),
    "parquet": parquet,
    "generator": lambda _: datasets.IterableDataset.from_generator(generated, gen_kwargs={"starts": [0, 1000]}),
    "packed": lambda _: numbers().map(in_threes, batched=True, batch_size=10),
    "filtered": lambda _: numbers().filter(lambda row: row["value"] % 3).select_columns("value"),
    "indexed": lambda _: numbers().map(lambda row, index: {"value": index}, with_indices=True),
    "cut": lambda _: numbers().skip(7).take(200),
    "joined": lambda _: datasets.concatenate_datasets([numbers().take(50), numbers(1000)]),
    "alternating": lambda _: datasets.interleave_datasets([numbers(), numbers(1000)]),
    "mixed": lambda _: datasets.interleave_datasets([numbers(), numbers(1000)], [0.9, 0.1], seed=0),
    "all of both": lambda _: datasets.interleave_datasets(
        [numbers().take(20), numbers(1000).take(90)], [0.5, 0.5], seed=0, stopping_strategy="all_exhausted"
    ),
}


def source_of(stream, batch=BATCH, state=None, stateless_maps=True):
    batching = Batching(
        lambda rows: [int(row["value"]) for row in rows],
        batch,
        False,
        Layout(2),
        0,
        {"num_workers": 0},
        True,
        stateless_maps=stateless_maps,
    )
    (source,) = Dealer(stream, batching, None).make_sources([1], False, None)
    if state:
        source.restore([json.loads(json.dumps(state))] * 2)
    return source


def read_all(source):
    """The values of each batch, and the state after it."""
    return [(batches[0], source.state_dict()) for batches in iter(source.fetch, None)]


def flat(read):
    return [value for values, _ in read for value in values]


@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.parametrize("name", EXACT)
@pytest.mark.slow
def test_it_goes_on_exactly_without_mapping_what_came_before(tmp_path, name, epoch, caplog):
    stream = EXACT[name](tmp_path).map(doubled)
    whole = read_all(source_of(stream, state={"epoch": epoch, "taken": 0}))
    for place in range(1, len(whole) - 2, 4):
        resumed, Calls.count = source_of(stream, 2, whole[place][1]), 0
        first = resumed.fetch()[0]
        assert IS_RELEASE_4 or (Calls.count < 30 and "again from the top" not in caplog.text)
        # A pass's last batch is filled up, so it depends on the batch size.
        expected, again = flat(whole[place + 1 : -1]), resumed.state_dict()
        assert (first + flat(read_all(source_of(stream, BATCH, again))))[: len(expected)] == expected


@pytest.mark.parametrize("make", [lambda: numbers().shuffle(0, buffer_size=20), with_leftovers, with_hidden_state])
def test_a_stream_with_a_buffer_is_read_from_the_top(make):
    whole = read_all(source_of(make(), stateless_maps=False))
    assert whole[9][1] == {"epoch": 0, "taken": 10 * BATCH}
    assert flat(read_all(source_of(make(), state=whole[9][1], stateless_maps=False))) == flat(whole[10:])


@needs_marked_maps
def test_renaming_a_column_is_no_function_of_the_users():
    stream = numbers().rename_column("value", "number").rename_column("number", "value")
    assert "bookmark" in read_all(source_of(stream, stateless_maps=False))[9][1]


@needs_marked_maps
def test_a_state_that_leads_elsewhere_or_is_another_streams_is_noticed(caplog):
    whole = read_all(source_of(with_hidden_state().filter(bool)))
    assert (
        source_of(with_hidden_state().filter(bool), state=whole[9][1]).fetch() and "again from the top" in caplog.text
    )
    other = datasets.interleave_datasets([numbers(), numbers(1000)])
    assert flat(read_all(source_of(other, state=whole[9][1]))) == flat(read_all(source_of(other))[10:])
