"""CSV and TSV files, also as spreadsheets save them. The position is a row.

`datasets` reads them through pandas, which takes the text "NA" for nothing and can cut a row that has too many fields.
"""

import csv
import functools
import itertools
import logging
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hf_muloco.data.documents import (
    BadDocument,
    MissingColumn,
    find_chat_column,
    find_column,
    missing_chat_column,
    missing_column,
)
from hf_muloco.data.shards import MAX_DOCUMENT_SIZE, Item, document_of, in_share
from hf_muloco.data.text_files import TextShard
from hf_muloco.network import without_secrets

logger = logging.getLogger(__name__)
QUOTES_ARE_TEXT = "set `quoted_fields: false` to read quotes as text"
MEND_QUOTES = f"Double each quote inside one, or {QUOTES_ARE_TEXT}."
DELIMITERS = ",;\t|"
# The names of the columns are looked for in so many lines, below any title.
HEADER_LINES = 10
DELIMITER_LINE = re.compile(r'"?sep=(.)"?\s*')
# This fits the longest document in UTF-8 with every quote doubled, and a few other fields.
MAX_LINE = 3 * MAX_DOCUMENT_SIZE


class Header(NamedTuple):
    #: The lines up to and with it.
    lines: int
    delimiter: str
    names: list[str]
    #: The place of the text among the columns.
    column: int


@dataclass
class SpreadsheetShard(TextShard):
    #: The one that the name promises. It is tried first.
    delimiter: str = ","

    def read(self, start: float = 0.0, stop: float = 1.0, position: int = 0) -> Iterator[Item]:
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
        with self.stored() as stored:
            file = self.characters(stored, newline="")
            lines = iter(lambda: file.readline(MAX_LINE), "")
            if not (head := list(itertools.islice(lines, 2 * HEADER_LINES))):
                return
            header = self._header(head)
            for number, (line, row) in enumerate(self._rows(itertools.chain(head[header.lines :], lines), header)):
                if number >= position and in_share(number, start, stop):
                    try:
                        yield self._text(row, header), number + 1
                    except BadDocument as problem:
                        self.reject(f"line {line}", problem)

    def _header(self, lines: list[str]) -> Header:
        wanted, named = self.options.text_column, DELIMITER_LINE.fullmatch(lines[0])
        candidates, headers = [], []
        for delimiter in named[1] if named else self.delimiter + DELIMITERS:
            widest_above = 0
            for number, line in enumerate(lines[bool(named) : HEADER_LINES], start=1 + bool(named)):
                names = next(csv.reader([line.rstrip("\r\n")], delimiter=delimiter), [])
                candidates.append(names)
                # A title is far narrower than the header. Otherwise this is a row with the name as a value.
                if (name := self._find(names)) is not None and 2 * widest_above <= max(2, _width(names)):
                    headers.append(Header(number, delimiter, names, names.index(name)))
                widest_above = max(widest_above, _width(names))
        if not headers:
            first = max(candidates, key=lambda names: _width(names) > 1, default=[])
            present = [name[:40] for name in first if name][:40]
            problem = (missing_chat_column if self.options.chats else missing_column)(wanted, present)
            raise self.located(MissingColumn(problem))
        # The column's name may also stand in a title above the header, or begin a row below it.
        headers.sort(key=lambda each: each.lines)
        header = next((candidate for candidate in headers if _heads_a_table(candidate, headers[0], lines)), headers[0])
        if title := sum(bool(line.strip(f"{header.delimiter} \r\n")) for line in lines[bool(named) : header.lines - 1]):
            _warn_once(
                self.location, f"line {header.lines} is the header, and the {title} above are left out as a title."
            )
        return header

    def _find(self, names: list[str]) -> str | None:
        wanted = self.options.text_column
        return find_chat_column(wanted, names) if self.options.chats else find_column(wanted, names)

    def _rows(self, lines: Iterator[str], header: Header) -> Iterator[tuple[int, list[str] | BadDocument]]:
        """Each row, or why it cannot be read, with the number of its first line."""
        spaced = len(header.names) > 1 and all(name.startswith(" ") for name in header.names[1:])
        quoting: Literal[0, 3] = csv.QUOTE_NONE if self.options.quoted_fields is False else csv.QUOTE_MINIMAL
        taken = list[str]()
        again = deque[str]()
        number = header.lines + 1

        def next_line() -> str:
            taken.append(again.popleft() if again else next(lines, ""))
            return taken[-1]

        while True:
            # A new reader for each bad row, since the one before may have come to the end of the file.
            source = iter(next_line, "")
            reader = csv.reader(
                source, delimiter=header.delimiter, skipinitialspace=spaced, quoting=quoting, strict=True
            )
            try:
                for row in reader:
                    if len(taken) > 1:
                        self._require_one_row(taken, header)
                    yield number, row
                    number += len(taken)
                    taken.clear()
                return
            except csv.Error as error:
                problem = BadDocument(f"a quoted field is not closed properly ({error}). {MEND_QUOTES}")
            except BadDocument as error:
                problem = error
            yield number, problem
            # A stray quote has swallowed the lines after it, which are rows of their own.
            again.extendleft(reversed([line for line in taken[1:] if line]))
            number += 1
            taken.clear()

    def _require_one_row(self, lines: list[str], header: Header) -> None:
        """Many TSV files have no quoting. In those, a text that begins with a quote would run on to the next quote."""
        is_tab_separated = "\t" in (header.delimiter, self.delimiter if len(header.names) == 1 else None)
        if not is_tab_separated or self.options.quoted_fields is not None:
            return
        advice = f"If they are one row, set `quoted_fields: true`, or else {QUOTES_ARE_TEXT}."
        if len(header.names) == 1:
            _warn_once(self.location, f"quotes join some lines into one document. {advice}")
        elif all(line.count("\t") == len(header.names) - 1 for line in lines if line.strip()):
            raise BadDocument(f"quotes join {len(lines)} lines that each look like a row. {advice}")

    def _text(self, row: list[str] | BadDocument, header: Header) -> str:
        names, column = header.names, header.column
        if isinstance(row, BadDocument):
            raise row
        if not _width(row):
            return ""
        if any(row[len(names) :]) or len(row) <= column:
            advice = f"Quote text that holds {header.delimiter!r}."
            raise BadDocument(f"the row has {len(row)} fields and the header {len(names)}. {advice}")
        if self.options.chats:
            cells = dict.fromkeys(names, "") | dict(zip(names, row, strict=False))
            record = {name: cells[name].replace("\r\n", "\n") for name in self.columns(names)}
            self.require_readable("".join(record.values()))
            return str(document_of(record, self.options))
        self.require_readable(row[column])
        return str(document_of(row[column].replace("\r\n", "\n"), self.options))


def _width(row: list[str]) -> int:
    return sum(not field.isspace() for field in row if field)


def _heads_a_table(header: Header, topmost: Header, lines: list[str]) -> bool:
    """Whether `header` has several columns, as most rows below it have, and is not inside a row below `topmost`."""
    is_in_quotes = sum(line.count('"') for line in lines[topmost.lines : header.lines - 1]) % 2
    rows = [row for row in csv.reader(lines[header.lines :], delimiter=header.delimiter) if _width(row)]
    as_wide = sum(len(row) == len(header.names) for row in rows)
    return _width(header.names) > 1 and not is_in_quotes and 2 * as_wide > len(rows)


@functools.cache
def _warn_once(location: str, message: str) -> None:
    logger.warning("%s: %s", without_secrets(location), message)
