"""Files as people save them, and sources that misbehave."""

import gzip
import io
import itertools
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco import network
from hf_muloco.data import Corpus, DataError, load_tokenizer, open_source, remote, shards, sources, text_files
from tests import tiny

TEXTS = tiny.sentences(300)
TEXT = "".join(f"{text}\n" for text in TEXTS)
JSONL = "".join(json.dumps({"id": 1, "text": text}, ensure_ascii=False) + "\n" for text in TEXTS)


def parquet(texts, column="text"):
    buffer = io.BytesIO()
    pq.write_table(pa.table({column: texts, "id": range(len(texts))}), buffer, row_group_size=37)
    return buffer.getvalue()


def documents(*arguments, **options):
    return [text for shard in open_source(*arguments, **options).shards for text, _ in shard.read() if text.strip()]


SAVED = {
    "plain": str.encode,
    "no last newline": lambda text: text.rstrip().encode(),
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n \n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "zstd in two frames": lambda text: b"".join(zstandard.compress(part.encode()) for part in (text[:999], text[999:])),
}
FILES = {
    f"{how}{suffix}": save(text) for how, save in SAVED.items() for suffix, text in ((".txt", TEXT), (".jsonl", JSONL))
}
FILES["nulls.jsonl"] = JSONL.replace("\n", '\n{"text": null}\n{"text": ""}\n').encode()
FILES["nulls.parquet"] = parquet([each for text in TEXTS for each in (text, None)])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "mes données [1]"
    path.mkdir()
    for name, content in FILES.items():
        (path / name).write_bytes(content)
    return path


@pytest.mark.parametrize("name", FILES)
def test_every_way_of_saving_gives_the_same_documents(folder, name):
    assert documents(folder / name) == TEXTS


@given(st.sampled_from(sorted(FILES)), st.lists(st.floats(0, 1), max_size=5), st.integers(0, 40))
def test_fractions_are_disjoint_and_complete_and_can_be_read_on_from_anywhere(folder, name, cuts, skip):
    shard, found = open_source(folder / name).shards[0], []
    for start, stop in itertools.pairwise([0.0, *sorted(cuts), 1.0]):
        items = list(shard.read(start, stop))
        found += [text for text, _ in items if text.strip()]
        if skip < len(items):
            assert list(shard.read(start, stop, items[skip][1])) == items[skip + 1 :]
    assert sorted(found) == sorted(TEXTS)


def test_a_code_page_is_named_by_the_user_and_never_guessed(tmp_path):
    (tmp_path / "a.txt").write_bytes("one\ntwo\ncafé\n".encode("cp1252"))
    with pytest.raises(DataError, match=r"a.txt, line 3: byte 0xe9 .* cp1252"):
        documents(tmp_path)
    assert documents(tmp_path, encoding="cp1252") == ["one", "two", "café"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('{"text": "cut', "not valid JSON"),
        ('{"body": "x", "id": 2}', "no column 'text'.*'body', 'id'"),
        ('{"text": 5}', "holds int"),
        ("[1]", "expected a JSON object"),
        ("[" * 4000, "nested too deeply"),
        ('{"text": "' + "x" * 20000 + '"}', "longer than the limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_line_is_named_or_skipped(tmp_path, monkeypatch, pack, line, message):
    for module in (text_files, shards):
        monkeypatch.setattr(module, "MAX_DOCUMENT_SIZE", 5000)
    (tmp_path / "a.jsonl").write_bytes(pack(f'{{"text": "one"}}\n\n{line}\n{{"text": "two"}}\n'.encode()))
    with pytest.raises(DataError, match=f"a.jsonl, line 3: .*{message}"):
        documents(tmp_path)
    assert documents(tmp_path, skip_bad_documents=True) == ["one", "two"]


@pytest.mark.parametrize("name", ["gzip.txt", "zstd in two frames.jsonl", "nulls.parquet"])
def test_a_file_that_was_cut_short_is_reported(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name][:-40])
    with pytest.raises(DataError, match=r"cut short|not a whole Parquet"):
        documents(tmp_path)


def test_a_document_can_be_a_paragraph_or_a_file(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"\r\none\r\ntwo\r\n\r\n\r\nthree")
    assert documents(tmp_path, text_unit="paragraph") == ["one\ntwo", "three"]
    assert documents(tmp_path, text_unit="file") == ["one\ntwo\n\n\nthree"]


def test_missing_files_and_columns_are_named(tmp_path):
    (tmp_path / "a.parquet").write_bytes(parquet(TEXTS, "content"))
    with pytest.raises(DataError, match="'content', 'id'"):
        documents(str(tmp_path / "*.parquet"))
    with pytest.raises(DataError, match="No text, JSON Lines or Parquet file"):
        documents(tmp_path / "b.txt")


@pytest.mark.parametrize("name", ["plain.jsonl", "gzip.txt", "zstd in two frames.jsonl", "nulls.parquet"])
def test_a_server_that_fails_mid_shard_costs_no_row_and_repeats_none(hub, monkeypatch, name):
    monkeypatch.setattr(remote, "BLOCK_BYTES", 1000)
    troubles = itertools.cycle([None, "drop", None, 429, 503, None, 500])
    hub.trouble = lambda *_: next(troubles)
    assert documents(hub.serve(name.replace(" ", "-"), FILES[name])) == TEXTS
    assert len(hub.requests) > 5


def test_a_dead_source_ends_in_an_error_without_the_urls_secret(hub, monkeypatch, caplog):
    monkeypatch.setattr(network, "ATTEMPTS", 3)
    with pytest.raises(DataError, match="HTTP 404"):
        documents(f"{hub.url}/plain/nothing.txt")
    shard = open_source(hub.serve("a.txt", b"one") + "?signature=SECRET").shards[0]
    hub.trouble = lambda *_: 503
    with pytest.raises(ConnectionError, match="after 3 attempts") as caught:
        list(shard.read())
    assert "Trying again" in caplog.text and "SECRET" not in caplog.text + str(caught.value)


def nemotron_files():
    configs = "".join(
        f"- config_name: {name}\n  data_files:\n  - split: train\n    path: {name}/*.parquet\n"
        for name in ("Medium-Quality", "High-Quality")
    )
    return {
        "README.md": f"---\nconfigs:\n{configs}---\n".encode(),
        "High-Quality/part_000000.parquet": parquet(TEXTS[:290]),
        "High-Quality/part_000001.parquet": parquet(TEXTS[290:]),
        "Medium-Quality/part_000000.parquet": parquet(["not this"]),
    }


def test_nemotron_cc_streams_its_high_quality_subset_from_a_flaky_hub(hub):
    hub.add("dataset", "nvidia/Nemotron-CC-v2", nemotron_files())
    troubles = itertools.cycle(["drop", None, None])
    hub.trouble = lambda method, path: next(troubles) if path.endswith(".parquet") else None
    assert documents("nemotron-cc") == TEXTS


def test_the_first_release_streams_from_shards_laid_out_as_on_common_crawl(hub, monkeypatch):
    shard = (
        "contrib/Nemotron/Nemotron-CC/data-jsonl/quality={}/kind={}/kind2=actual/CC-MAIN-2013-20-part-00000.jsonl.zstd"
    )
    paths = [shard.format(*kind) for kind in (("high", "actual"), ("high", "synthetic"), ("medium-high", "actual"))]
    hub.serve(paths[0], zstandard.compress(JSONL.encode()))
    hub.serve("contrib/Nemotron/Nemotron-CC/data-jsonl.paths.gz", gzip.compress("\n".join(paths).encode()))
    monkeypatch.setattr(sources, "COMMON_CRAWL", f"{hub.url}/plain/")
    corpus = Corpus(open_source("nemotron-cc-v1"), validation_fraction=0)
    assert sorted(text for lane in range(3) for text, _ in corpus.documents(lane, 3)) == sorted(TEXTS)


@pytest.mark.parametrize("name", ["train.csv", "train.json"])
def test_other_formats_on_the_hub_go_through_datasets(hub, name):
    content = f"text\n{TEXT}" if name.endswith("csv") else json.dumps([{"text": text} for text in TEXTS], indent=1)
    hub.add("dataset", f"someone/{name[6:]}", {name: content.encode()})
    assert documents(f"someone/{name[6:]}") == TEXTS
    with pytest.raises(DataError, match=r"no split 'test'. It has: train"):
        documents(f"someone/{name[6:]}", split="test")


def test_a_gated_dataset_or_tokenizer_says_how_to_get_access(hub):
    hub.add("dataset", "someone/gated", nemotron_files()).gated = True
    hub.add("model", "someone/gated", {"config.json": b"{}", "tokenizer.json": b"{}"}).gated = True
    with pytest.raises(DataError, match=r"is gated.*datasets/someone/gated.*hf auth login"):
        documents("someone/gated", "High-Quality")
    with pytest.raises(DataError, match=r"is gated.*co/someone/gated.*hf auth login"):
        load_tokenizer("someone/gated")
