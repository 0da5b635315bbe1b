"""A worker's part of a dataset, and what one rank hands to the others."""

import json

import datasets
import pytest

from hf_muloco.data import broadcast, open_source, sources, train_tokenizer
from hf_muloco.data.corpus import BySource
from hf_muloco.data.dealing import part_of
from hf_muloco.data.documents import Tokens
from tests import tiny
from tests.data.test_files import TEXTS, nemotron_files

ROWS = [{"number": number} for number in range(12)]
TABLE = datasets.Dataset.from_list(ROWS)
KINDS = {"list": ROWS, "table": TABLE, "stream": TABLE.to_iterable_dataset(2), "own stream": tiny.Stream(ROWS)}


@pytest.mark.parametrize("kind", KINDS)
def test_the_workers_parts_take_the_examples_in_turn(kind):
    assert [list(part_of(KINDS[kind], worker, 3)) for worker in range(3)] == [ROWS[0::3], ROWS[1::3], ROWS[2::3]]


@pytest.mark.parametrize("container", [dict, datasets.DatasetDict])
def test_each_of_several_named_datasets_is_dealt_by_itself(container):
    part = part_of(container(long=TABLE, short=TABLE.select(range(3))), 1, 2)
    assert type(part) is container
    assert (list(part["long"]), list(part["short"])) == (ROWS[1::2], [ROWS[1], ROWS[0]])


def sent(loaded):
    return broadcast.from_json(json.loads(json.dumps(broadcast.to_json(loaded))))


def test_documents_and_a_tokenizer_reach_the_other_ranks_as_they_are():
    documents = ["café", Tokens(bytes(range(8)))]
    assert sent(documents) == documents and list(map(type, sent(documents))) == [str, Tokens]
    assert sent(BySource({"web": documents, "code": ["x"]})).sources == {"web": documents, "code": ["x"]}
    tokenizer = train_tokenizer(TEXTS, 300)
    assert sent(tokenizer)(TEXTS)["input_ids"] == tokenizer(TEXTS)["input_ids"]


def test_the_files_that_the_first_release_read_of_a_hub_dataset_are_found_again(hub):
    hub.add("dataset", "someone/web", nemotron_files())
    hub.add("dataset", "someone/table", {"train.csv": "\n".join(["text", *TEXTS]).encode()})
    for name, config, kind in (("web", "High-Quality", "ParquetShard"), ("table", None, "StreamedShard")):
        source = open_source(f"someone/{name}", config)
        assert source.as_released.func is sources.hub_shards
        shards = source.as_released()
        assert {type(shard).__name__ for shard in shards} == {kind}
        assert [text for shard in shards for text, _ in shard.read()] == TEXTS
