"""The largest documents that are allowed, in processes with 6 GB of address space."""

import random
import resource

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hf_muloco.data import Corpus, TokenStream, open_source, train_tokenizer
from tests import tiny
from tests.ranks import run_ranks

LARGEST = 2**25 - 100


def limited(rank, function, *arguments):
    resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
    return function(*arguments)


def train_on(folder):
    corpus = Corpus(open_source(folder / "a.txt"), 0)
    tokenizer = train_tokenizer((text for text, _ in corpus.documents()), 300)
    stream = TokenStream(corpus, tokenizer, 32)
    return tiny.trainer(folder / "run", tiny.model(vocab_size=300), stream, num_workers=1).train().global_step


@pytest.mark.exhaustive
def test_the_largest_document_trains_a_tokenizer_and_a_model(tmp_path):
    line = " ".join(tiny.sentences(20_000)).replace("é", "e")
    (tmp_path / "a.txt").write_text((line * (LARGEST // len(line) + 1))[:LARGEST])
    assert run_ranks(1, limited, train_on, tmp_path) == [7]


def lengths(path):
    return {len(text) for text, _ in Corpus(open_source(path), 0).documents()}


@pytest.mark.exhaustive
@pytest.mark.parametrize("dictionary", [True, False])
def test_a_parquet_file_of_many_such_rows_is_read_a_few_at_a_time(tmp_path, dictionary):
    text, count = pa.array([random.Random(0).randbytes(50).hex() * (LARGEST // 100)]), 256 if dictionary else 24
    column = (
        pa.DictionaryArray.from_arrays(pa.array([0] * count), text) if dictionary else pa.chunked_array([text] * count)
    )
    settings = {"store_schema": False, "use_dictionary": dictionary, "dictionary_pagesize_limit": 2**26}
    pq.write_table(pa.table({"text": column}), tmp_path / "a.parquet", compression="zstd", **settings)
    assert run_ranks(1, limited, lengths, tmp_path / "a.parquet") == [{LARGEST // 100 * 100}]
