"""Mixtures, and that every lane reads a like sample of a source."""

import collections
import gzip
import itertools
import json
import random

import pytest
from hypothesis import given, settings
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
from hf_muloco.data.shards import ParquetShard, ReadOptions, RowGroups
from hf_muloco.data.text_files import LineShard
from tests import tiny
from tests.data.test_files import parquet
from tests.data.test_stream import assert_resumes


def texts(name, count, words):
    draw = random.Random(name)
    return [f"{name} {number} " + "é " * draw.randint(1, words) + "end" for number in range(count)]


WEB, CODE, BOOKS = texts("web", 3000, 20), texts("code", 400, 60), texts("books", 40, 5)
TOKENIZER = train_tokenizer(WEB[:50] + CODE[:50], 300)


def lines(documents, column="text"):
    return "".join(json.dumps({column: text}) + "\n" for text in documents).encode()


@pytest.fixture(scope="module", autouse=True)
def large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(corpus, "SMALL_SOURCE_BYTES", 2000)
        patch.setattr(corpus, "MIN_BLOCK_BYTES", 2000)
        patch.setattr(token_stream, "CHUNK_CHARACTERS", 700)
        patch.setattr(token_stream, "CHUNKS_AHEAD", 2)
        yield


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    from tests.conftest import HUB

    folder = tmp_path_factory.mktemp("mixture")
    HUB.add("dataset", "someone/web", {f"data/{n}.parquet": parquet(WEB[n::2]) for n in range(2)})
    (folder / "code.jsonl.gz").write_bytes(gzip.compress(lines(CODE, "content")))
    (folder / "books.txt").write_text("\n".join(BOOKS), "utf-8")
    return [
        {"path": "someone/web", "weight": 6},
        {"path": str(folder / "code.jsonl.gz"), "weight": 3, "text_column": "content"},
        {"path": folder / "books.txt", "weight": 1},
    ]


@pytest.fixture(scope="module")
def mixture(entries):
    return Corpus(open_source(entries), 0.1)


def shares(documents):
    sizes = collections.Counter()
    for text in documents:
        sizes[text.split()[0]] += len(text.encode())
    return {name: size / sizes.total() for name, size in sizes.items()}


@settings(max_examples=10)
@given(st.integers(1, 8), st.integers(0, 3))
@pytest.mark.slow
def test_weights_hold_on_every_lane_and_no_document_is_shared_lost_or_held_out(mixture, lanes, seed):
    read = [[text for text, _ in mixture.documents(lane, lanes, seed)] for lane in range(lanes)]
    for own in read:
        assert shares(own) == pytest.approx({"web": 0.6, "code": 0.3, "books": 0.1}, rel=0.02)
    assert sorted(itertools.chain(mixture.validation, *map(set, read))) == sorted(WEB + CODE + BOOKS)


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 60)), min_size=2, max_size=3))
@pytest.mark.slow
def test_a_mixture_resumes_with_the_very_next_sequence_in_any_layout(mixture, legs):
    assert_resumes(TokenStream(mixture, TOKENIZER, 256, shuffle_window=3000), legs)


@pytest.mark.slow
def test_a_source_that_repeats_is_named_and_other_weights_are_another_dataset(entries, mixture, caplog):
    again = Corpus(open_source([entry | {"weight": 10 * entry["weight"]} for entry in entries]), 0.1)
    list(again.documents())
    assert caplog.text.count("books.txt runs out") == 1
    other = Corpus(open_source([entry | {"weight": 1} for entry in entries]), 0.1)
    assert again.fingerprint() == mixture.fingerprint() != other.fingerprint()


@pytest.mark.slow
def test_each_source_is_evaluated_and_the_whole_is_their_mean(mixture, tmp_path):
    validation = PackedDataset(mixture.validation, TOKENIZER, 32)
    trainer = tiny.trainer(tmp_path, tiny.model(vocab_size=300), eval_data=validation)
    metrics, weighted = trainer.evaluate(), 0
    for name in ("web", "code", "books"):
        alone = PackedDataset([text for text in mixture.validation if text.startswith(name)], TOKENIZER, 32)
        assert metrics[f"eval_{name}_loss"] == pytest.approx(trainer.evaluate(alone)["eval_loss"])
        weighted += metrics[f"eval_{name}_loss"] * alone.num_targets / validation.num_targets
    assert metrics["eval_loss"] == pytest.approx(weighted)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([{"path": "a.txt"}, {"path": "b.txt", "weight": 1}], "Entry 1 .* weight None"),
        ([{"path": "a.txt", "weight": 1}, "b.txt"], "Entry 2 .* needs a path"),
        *(([{"path": "a.txt", "weight": bad}], "number above 0") for bad in (0, -1, "9", True, float("nan"))),
        ([{"path": "a.txt", "weight": 1, "column": "x"}], "unknown setting 'column'.*text_column"),
    ],
)
@pytest.mark.slow
def test_a_bad_entry_is_refused_before_any_is_opened(given, message):
    with pytest.raises(DataError, match=message):
        open_source(given)


@pytest.mark.slow
def test_a_source_too_small_for_the_ranks_is_named(mixture):
    with pytest.raises(DataError, match=r"books.txt has no training text for part 64 of 64"):
        list(mixture.documents(63, 64))


@pytest.mark.parametrize(("files", "lanes"), [(1, 2), (1, 7), (5, 2), (20, 8)])
@pytest.mark.parametrize("ending", ["jsonl.gz", "jsonl", "parquet"])
@pytest.mark.parametrize("served", [False, True])
@pytest.mark.slow
def test_every_lane_reads_both_kinds_of_file_from_its_first_documents_on(tmp_path, hub, files, lanes, ending, served):
    pack = {"jsonl.gz": lambda each: gzip.compress(lines(each)), "jsonl": lines, "parquet": parquet}[ending]
    kinds = [texts(name, 2000, 20) for name in ("web", "www")]
    stored = {f"{k * files + n:02}.{ending}": pack(kinds[k][n::files]) for k in range(2) for n in range(files)}
    for name, content in stored.items():
        (tmp_path / name).write_bytes(content)
    text = Corpus(open_source([hub.serve(*each) for each in stored.items()] if served else tmp_path), 0)
    read = [[document for document, _ in text.documents(lane, lanes)] for lane in range(lanes)]
    assert sorted(itertools.chain(*read)) == sorted(itertools.chain(*kinds))
    for own in read:
        assert len(own) == pytest.approx(4000 / lanes, rel=0.15)
        assert shares(own)["web"] == pytest.approx(0.5, abs=0.1)
        assert shares(own[:100])["web"] == pytest.approx(0.5, abs=0.26)


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 64, 200]))
@pytest.mark.slow
def test_the_lanes_pieces_cover_any_files_exactly_once_and_leave_no_lane_empty(seed, lanes):
    draw, options, groups = random.Random(seed), ReadOptions(), RowGroups(2**20, 2**12, 100)
    kinds = draw.sample([(LineShard, "jsonl"), (LineShard, "jsonl.gz"), (ParquetShard, "parquet")], draw.randint(1, 3))
    sizes = [int(10 ** draw.uniform(5, draw.choice([5.5, 9]))) for _ in range(draw.choice([1, 7, 300]))]
    shards = [
        kind(f"{n}.{ending}", size, options) for n, size in enumerate(sizes) for kind, ending in [draw.choice(kinds)]
    ]
    remote, spans = draw.random() < 0.5, collections.defaultdict(list)
    for lane in range(lanes):
        own = corpus.sample_pieces(shards, lane, lanes, seed, 2**24, groups if remote else None, remote)
        assert own
        for piece in own:
            spans[piece.shard.location].append((piece.start, piece.stop))
    for shard in shards:
        starts, stops = zip(*sorted(spans[shard.location]), strict=True)
        assert (*starts, 1) == (0, *stops)
