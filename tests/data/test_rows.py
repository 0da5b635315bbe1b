"""No row of a CSV or TSV file is dropped, or merged with another, without a word."""

import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.data import DataError, open_source

TEXTS = st.lists(st.sampled_from(["text", "Text", ",", ";", "|", "\n", '"', " ", "a"]), min_size=1, max_size=6).map(
    "".join
)
STRAY = 'id\ttext\n1\t"Wait, he said\n2\tplain\n3\tit is 5"\n4\tlast\n'


def read(path, **options):
    return [text for shard in open_source(path, **options).shards for text, _ in shard.read() if text]


@given(st.lists(TEXTS.map(lambda text: f"{text}."), min_size=1, max_size=12), st.sampled_from(",;"), st.booleans())
def test_what_a_csv_writer_wrote_is_read_whole_though_rows_look_like_the_header(
    tmp_path_factory, texts, delimiter, has_ids
):
    path = tmp_path_factory.mktemp("rows") / "notes.csv"
    with path.open("w", newline="") as file:
        rows = [["text", "id"], *([text, number] for number, text in enumerate(texts))]
        csv.writer(file, delimiter=delimiter if has_ids else ",").writerows(row[: 1 + has_ids] for row in rows)
    assert read(path) == texts


def test_lines_that_are_taken_for_a_title_are_reported(tmp_path, caplog):
    (tmp_path / "notes.csv").write_text("first\nsecond\ntext\nfourth\n")
    assert read(tmp_path / "notes.csv") == ["fourth"] and "line 3 is the header, and the 2 above" in caplog.text


def test_stray_quotes_in_a_tsv_are_refused_and_either_advice_works(tmp_path):
    (path := tmp_path / "notes.tsv").write_text(STRAY)
    with pytest.raises(DataError, match=r"line 2: quotes join 3 lines .*quoted_fields: true.*quoted_fields: false"):
        read(path)
    assert read(path, quoted_fields=False) == ['"Wait, he said', "plain", 'it is 5"', "last"]
    assert read(path, quoted_fields=True) == ["Wait, he said\n2\tplain\n3\tit is 5", "last"]


def test_quotes_that_join_lines_of_a_one_column_tsv_are_reported(tmp_path, caplog):
    (tmp_path / "notes.tsv").write_text('text\n"Wait\nfive"\nlast\n')
    assert read(tmp_path / "notes.tsv") == ["Wait\nfive", "last"] and "quoted_fields: false" in caplog.text


@pytest.mark.parametrize("content", [STRAY, STRAY.replace('5"', "5"), STRAY.replace('5"', '5" long')])
def test_skipping_a_row_with_a_stray_quote_skips_no_other(tmp_path, caplog, content):
    (tmp_path / "notes.tsv").write_text(content)
    found = read(tmp_path / "notes.tsv", skip_bad_documents=True)
    assert found == [line.split("\t")[1] for line in content.splitlines()[2:]] and caplog.text.count("Skipped") == 1
