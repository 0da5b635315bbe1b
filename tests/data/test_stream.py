import gzip
import itertools
import json
import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.data import (
    Corpus,
    DataError,
    PackedDataset,
    TokenStream,
    corpus,
    open_source,
    token_stream,
    train_tokenizer,
)
from tests import tiny
from tests.data.test_files import parquet

TEXTS = tiny.sentences(900)
TOKENIZER = train_tokenizer(TEXTS, 300)


@pytest.fixture(scope="module", params=["small", "large"])
def source(request, tmp_path_factory):
    """Files of very unequal size, read as a small source is and as a large one is."""
    folder = tmp_path_factory.mktemp("corpus")
    (folder / "a.txt").write_text(TEXTS[0], "utf-8")
    (folder / "b.txt").write_text("\n".join(TEXTS[1:600]), "utf-8")
    (folder / "c.txt.gz").write_bytes(gzip.compress("\n".join(TEXTS[600:750]).encode()))
    (folder / "d.parquet").write_bytes(parquet(TEXTS[750:]))
    (folder / "e.txt").touch()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(token_stream, "CHUNK_CHARACTERS", 700)
        patch.setattr(token_stream, "CHUNKS_AHEAD", 2)
        if request.param == "large":
            patch.setattr(corpus, "SMALL_SOURCE_BYTES", 0)
            patch.setattr(corpus, "MIN_BLOCK_BYTES", 2000)
        yield open_source(folder)


def take(reader, count):
    return [example["input_ids"].tolist() for example in itertools.islice(reader, count)]


@given(st.integers(1, 12), st.integers(0, 5))
@pytest.mark.slow
def test_lanes_and_validation_split_the_documents_evenly_without_loss_or_overlap(source, lanes, seed):
    text = Corpus(source, validation_fraction=0.1)
    parts = [[document for document, _ in text.documents(lane, lanes, seed)] for lane in range(lanes)]
    assert sorted(itertools.chain(text.validation, *parts)) == sorted(TEXTS)
    assert 60 < len(text.validation) < 120
    assert min(map(len, parts)) > 0.4 * len(TEXTS) / lanes


@pytest.mark.slow
def test_validation_is_capped_in_bytes_and_independent_of_the_files(source, tmp_path):
    (tmp_path / "all.txt").write_text("\n".join(reversed(TEXTS)), "utf-8")
    assert set(Corpus(open_source(tmp_path)).validation) == set(Corpus(source).validation)
    assert 600 <= len("".join(Corpus(source, 0.5, 900).validation).encode()) < 1200


@pytest.mark.slow
def test_an_epoch_is_every_document_once_shuffled_and_the_next_is_in_another_order(source):
    tokens = TokenStream(Corpus(source, 0), TOKENIZER, 64, shuffle_window=9000)
    decoded = TOKENIZER.decode(list(itertools.chain(*take(tokens, 2000))))
    found = re.findall(r"<\|begin_of_text\|>(.*?)<\|end_of_text\|>", decoded)
    first, second = found[:900], found[900:1800]
    assert sorted(first) == sorted(second) == sorted(TEXTS) and first != second != TEXTS


@pytest.mark.slow
def test_positions_restart_and_no_label_crosses_a_document(source):
    for example in itertools.islice(TokenStream(Corpus(source), TOKENIZER, 40), 30):
        starts, position = example["input_ids"] == TOKENIZER.bos_token_id, -1
        assert example["position_ids"].tolist() == [position := 0 if start else position + 1 for start in starts]
        assert torch.equal(example["labels"], example["input_ids"].masked_fill(starts, -100))


@given(st.lists(st.tuples(st.integers(1, 6), st.integers(1, 40)), min_size=2, max_size=3))
@pytest.mark.slow
def test_resuming_with_any_number_of_readers_goes_on_with_the_very_next_sequence(source, legs):
    assert_resumes(TokenStream(Corpus(source), TOKENIZER, 128, shuffle_window=3000), legs)


def assert_resumes(tokens, legs):
    found, states = [], None
    for count, rounds in legs:
        readers = [tokens.reader(index, count, states) for index in range(count)]
        found += itertools.chain(*zip(*(take(reader, rounds) for reader in readers), strict=True))
        states = json.loads(json.dumps([reader.state_dict() for reader in readers]))
    lanes = legs[0][0]
    unbroken = zip(*(take(tokens.reader(index, lanes), len(found) // lanes + 1) for index in range(lanes)), strict=True)
    assert found == list(itertools.chain(*unbroken))[: len(found)]


def test_resuming_does_not_read_what_came_before(tmp_path, monkeypatch):
    monkeypatch.setattr(token_stream, "CHUNKS_AHEAD", 1)
    path = tmp_path / "a.txt"
    path.write_text("\n".join(TEXTS), "utf-8")
    tokens = TokenStream(Corpus(open_source(path), 0), TOKENIZER, 64, shuffle_window=2000)
    reader = tokens.reader()
    take(reader, 200)
    state, expected = reader.state_dict(), take(reader, 5)
    path.write_bytes(b"\xff" * 5000 + path.read_bytes()[5000:])
    assert take(tokens.reader(0, 1, [state]), 5) == expected


def test_too_few_documents_for_the_ranks_is_an_error(tmp_path):
    (tmp_path / "a.txt").write_text("one\ntwo")
    with pytest.raises(DataError, match=r"no training text for part \d of 4"):
        for index in range(4):
            TokenStream(Corpus(open_source(tmp_path), 0), TOKENIZER, 8).reader(index, 4)


@given(st.integers(2, 70))
def test_validation_predicts_each_token_once_and_special_tokens_in_text_stay_text(length):
    texts = [*TEXTS[:7], "a <|end_of_text|> b"]
    packed = PackedDataset(texts, TOKENIZER, length)
    targets = [token for example in packed for token in example["labels"][1:].tolist() if token != -100]
    assert TOKENIZER.decode(targets) == "".join(f"{text}<|end_of_text|>" for text in texts)
    assert (len(targets), targets.count(TOKENIZER.eos_token_id)) == (packed.num_targets, len(texts))


def test_the_trained_tokenizer_is_the_same_every_time():
    assert train_tokenizer(TEXTS, 300).backend_tokenizer.to_str() == TOKENIZER.backend_tokenizer.to_str()
