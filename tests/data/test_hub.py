"""Datasets on the Hub at size: the bytes and requests that they cost, quotas, the cache, and what errors say."""

import base64
import gzip
import io
import itertools
import json
import random
import time
import zipfile

import datasets
import huggingface_hub
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hf_muloco import network
from hf_muloco.data import Corpus, DataError, broadcast, load_tokenizer, open_source, remote
from tests import fake_hub
from tests.data.test_files import TEXTS, documents, nemotron_files
from tests.data.test_mixtures import lines


def noise(count, length, seed):
    """Documents that are all different, and do not compress."""
    text = base64.b64encode(random.Random(seed).randbytes(count * length * 3 // 4)).decode()
    return [text[start : start + length] for start in range(0, len(text), length)]


def in_groups(texts, rows):
    pq.write_table(pa.table({"text": texts}), out := io.BytesIO(), row_group_size=rows)
    return out.getvalue()


def on_each_rank(corpus, ranks):
    """The corpus as each rank has it, in a process of its own, after rank 0 has told it."""
    message = json.loads(json.dumps(broadcast.to_json(corpus)))
    return (broadcast.from_json(message) for _ in range(ranks))


# The files' ending, their number, the documents in each and their length, and how they are packed.
SETS = {
    "JSON Lines": ("jsonl", 3, 4000, 4000, lines),
    "groups of 1,000": ("parquet", 4, 50_000, 200, lambda texts: in_groups(texts, 1000)),
    "groups of 32,768": ("parquet", 16, 4 * 32768, 16, lambda texts: in_groups(texts, 32768)),
    "gzip": ("jsonl.gz", 256, 50, 2000, lambda texts: gzip.compress(lines(texts), 1)),
    "a small source": ("jsonl", 2, 500, 400, lines),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.slow
def test_64_ranks_download_each_byte_about_once(hub, name):
    ending, count, rows, length, pack = SETS[name]
    files = {f"data/{n}.{ending}": pack(noise(rows, length, n)) for n in range(count)}
    hub.add("dataset", repo := f"someone/once-{list(SETS).index(name)}", files)
    ranks = on_each_rank(Corpus(open_source(repo), 0), 64)
    read = [sum(1 for _ in corpus.documents(rank, 64)) for rank, corpus in enumerate(ranks)]
    del hub.repos["dataset", repo]
    fake_hub.object_id.cache_clear()
    assert sum(read) == count * rows and min(read) >= 0.7 * max(read)
    assert hub.sent <= 1.2 * sum(map(len, files.values()))


@pytest.mark.parametrize("ending", ["parquet", "jsonl"])
@pytest.mark.slow
def test_1024_ranks_start_on_2000_files_within_a_free_accounts_quota(hub, monkeypatch, ending):
    """At a thousandth of the size: each rank fills its first window, which is as large as one request may be."""
    monkeypatch.setattr(remote, "BLOCK_BYTES", window := remote.BLOCK_BYTES // 1024)
    texts = noise(200, 400, 0)
    content = in_groups(texts, 5) if ending == "parquet" else lines(texts)
    hub.add("dataset", f"someone/{ending}", {f"crawl-{n % 100}/{n}.{ending}": content for n in range(2000)})
    first = Corpus(open_source(f"someone/{ending}"), 0)
    # A rank's requests do not depend on another's, so a sample stands for all.
    ranks = random.Random(0).sample(range(1024), 32)
    at_first = {kind: hub.used[kind] for kind in ("api", "resolvers")}
    for rank, corpus in zip(ranks, on_each_rank(first, len(ranks)), strict=True):
        assert len(list(itertools.islice(corpus.documents(rank, 1024), window // 400 + 5))) > window // 400
    assert len(first.source.shards) == 2000 and not hub.refused[429]
    used = {kind: at_first[kind] + (hub.used[kind] - at_first[kind]) * 1024 / len(ranks) for kind in at_first}
    assert used["api"] < 100 and 1024 < used["resolvers"] < 4200


def test_compressed_files_that_ranks_must_share_are_pointed_out(hub):
    hub.add(
        "dataset", "someone/two", {f"{n}.jsonl.gz": gzip.compress(lines(noise(3000, 4000, n)), 1) for n in range(2)}
    )
    assert "downloaded 8 times over" in Corpus(open_source("someone/two"), 0).describe(8)[-1]


@pytest.mark.parametrize("kind", ["api", "resolvers"])
def test_a_spent_quota_is_waited_out_for_as_long_as_its_header_says(hub, kind):
    hub.add("dataset", f"someone/{kind}", {"train.jsonl": lines(TEXTS)})
    source = open_source(f"someone/{kind}") if kind == "resolvers" else None
    hub.window, hub.window_start, hub.used[kind] = 2, time.monotonic(), hub.quotas[kind]
    assert [text for text, _ in (source or open_source(f"someone/{kind}")).shards[0].read()] == TEXTS
    assert hub.refused[429] == 1


def test_common_crawls_403_is_waited_out(hub, monkeypatch):
    monkeypatch.setattr(remote, "COMMON_CRAWL_HOST", "/plain/crawl/")
    shard, troubles = open_source(hub.serve("crawl/a.txt", b"one")).shards[0], iter([403, 403])
    hub.trouble = lambda *_: next(troubles, None)
    assert list(shard.read()) == [("one", 3)]


def go_offline(monkeypatch):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)


def test_a_cached_dataset_is_read_offline_and_is_the_same_one(hub, monkeypatch):
    for name in ("downloaded", "loaded", "unseen"):
        hub.add("dataset", f"someone/{name}", nemotron_files())
    online = Corpus(open_source("someone/downloaded", "High-Quality"))
    huggingface_hub.snapshot_download("someone/downloaded", repo_type="dataset")
    monkeypatch.setattr(datasets.config, "USE_PARQUET_EXPORT", False)
    datasets.load_dataset("someone/loaded", "High-Quality")
    go_offline(monkeypatch)
    hub.requests.clear()
    assert Corpus(open_source("someone/downloaded", "High-Quality")).fingerprint() == online.fingerprint()
    assert documents("someone/loaded", "High-Quality") == TEXTS
    for load in (open_source, load_tokenizer):
        with pytest.raises(DataError, match=r"Offline mode is on.*not in the cache"):
            load("someone/unseen")
    assert not hub.requests


def test_an_error_names_its_true_cause(hub, monkeypatch):
    hub.add("dataset", "someone/configs", nemotron_files())
    for load in (open_source, load_tokenizer):
        with pytest.raises(DataError, match=r"^There is no \w+ 'someone/mispelt'.*spelling"):
            load("someone/mispelt")
    for config in (None, "Low-Quality"):
        with pytest.raises(DataError, match="one of: Medium-Quality, High-Quality"):
            open_source("someone/configs", config)
    with pytest.raises(DataError, match="no such revision"):
        open_source("someone/configs", revision="v2")
    monkeypatch.setattr(network, "LONGEST_QUOTA_WAIT", 0)
    for status, message in ((429, "quota of requests is spent"), (502, r"server failed \(HTTP 502\)")):
        hub.trouble = lambda *_, status=status: status
        with pytest.raises(DataError, match=message):
            open_source("someone/configs")


def test_a_hub_dataset_says_what_it_leaves_out_and_formats_without_a_reader_go_through_datasets(hub, caplog):
    files = {"a.jsonl": lines(["one"]), "b.jsonl": lines(["two"]), "c.csv": b"text\nthree\n"}
    hub.add("dataset", "someone/odd", files)
    assert documents("someone/odd") == ["one", "two"] and "in no split: 'c.csv'" in caplog.text
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        archive.writestr("a.jsonl", lines(TEXTS))
    hub.add("dataset", "someone/zipped", {"train.zip": out.getvalue(), "test.zip": out.getvalue()})
    (corpus,) = on_each_rank(Corpus(open_source("someone/zipped"), 0), 1)
    assert [text for text, _ in corpus.documents()] == TEXTS and corpus.source.notes == ["not read: the split 'test'"]
