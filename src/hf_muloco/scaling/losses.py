"""A table of final losses, as `hf-muloco sweep` writes it or a spreadsheet saves it."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hf_muloco.data.formats.encoding import decode_file

MAX_TABLE_BYTES, MAX_TITLE_ROWS = 2**24, 20
REQUIRED = ("method", "parameters", "tokens", "loss")
ALIASES = {"num_workers": "workers", "k": "workers", "batch_size": "global_batch_size", "smoothed_loss": "loss"}
# Columns that do not tell one setting from another.
OUTCOMES = ("loss", "final_loss", "seed", "run")
GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' \u00a0\u202f\u2019])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]0+)?")


class Run(NamedTuple):
    size: str
    method: str
    workers: int
    parameters: float
    tokens: float
    loss: float
    batch: float | None
    #: The row's other cells. Runs that agree in these are seeds of one setting.
    setting: tuple[str, ...] = ()

    @property
    def compute(self) -> float:
        return 6 * self.parameters * self.tokens


def read_losses(path: Path) -> tuple[list[Run], int]:
    """The runs, and how many rows were left out because they have no finite loss."""
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise ValueError(f"{path} is larger than {MAX_TABLE_BYTES >> 20} MiB, the limit for a table of losses.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook. Save it as CSV.")
    try:
        text = decode_file(raw, str(path))
    except ValueError:
        # A title or a note may be in any code page. A label is refused below, and no number can hold such a byte.
        text = raw.replace(b"\xa0", b" ").decode("ascii", "replace")
    header, rows = _find_table(text, path)
    runs, skipped = [], 0
    for line, row in rows:
        cells = dict.fromkeys(header, "") | dict(zip(header, map(str.strip, row), strict=False))
        if not any(cells.values()) or [_column(cell) for cell in row] == header:
            continue
        try:
            if any(cell.strip() for cell in row[len(header) :]) or len(row) <= max(map(header.index, REQUIRED)):
                raise ValueError(f"{len(row)} cells under {len(header)} columns. Quote cells that hold the separator.")
            if cells["loss"].lower() in ("", "nan", "inf", "n/a", "na", "#n/a", "-"):
                skipped += 1
            else:
                runs.append(_run(cells))
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return runs, skipped


def _column(cell: str) -> str:
    name = re.sub(r"[\s-]+", "_", cell.strip().strip("\ufeff").lower())
    return ALIASES.get(name, name)


def _find_table(text: str, path: Path) -> tuple[list[str], list[tuple[int, list[str]]]]:
    best: list[str] = []
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
        try:
            for _, row in zip(range(MAX_TITLE_ROWS), reader, strict=False):
                header = [_column(cell) for cell in row]
                if set(REQUIRED) <= set(header):
                    if twice := [name for name in header if name and header.count(name) > 1]:
                        raise ValueError(f"{path}, line {reader.line_num}: there are two {twice[0]!r} columns.")
                    rows = [(reader.line_num, row) for row in reader]
                    _refuse_joined_rows(rows, separator, path)
                    return header, rows
                best = max(best, header, key=lambda names: len(set(names) & set(REQUIRED)))
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num}: not CSV: {error}.") from None
    missing = ", ".join(name for name in REQUIRED if name not in best)
    raise ValueError(f"{path} has no column called {missing}. A table of losses needs {', '.join(REQUIRED)}.")


def _refuse_joined_rows(rows: list[tuple[int, list[str]]], separator: str, path: Path) -> None:
    """A stray quote runs on to the next one, and takes the rows between into its cell."""
    for line, row in rows:
        inner_lines = (each for cell in row for each in cell.splitlines()[1:])
        if any(each.count(separator) >= len(REQUIRED) - 1 for each in inner_lines):
            raise ValueError(f"{path}, up to line {line}: a quote joins several rows. Remove it, or close it.")


def _number(cells: Mapping[str, str], name: str, whole: bool = True) -> float:
    """Counts may have their thousands grouped. Any number may have a decimal comma."""
    text = cells[name].lstrip("'")
    if whole and (match := GROUPED.fullmatch(text)):
        text = text.replace(match[1], "")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf or (whole and not value.is_integer()):
        raise ValueError(f"{name} is {cells[name]!r:.40}, not a {'whole ' * whole}number above 0.")
    return value


def _run(cells: Mapping[str, str]) -> Run:
    if not cells["method"]:
        raise ValueError("the method is empty.")
    if "\ufffd" in cells["method"] + cells.get("size", ""):
        raise ValueError("a label is not valid UTF-8. The file may use a Windows code page: save it as UTF-8.")
    parameters = _number(cells, "parameters")
    return Run(
        size=cells.get("size", "").lower().replace(",", ".") or f"{parameters:.0f}",
        method=cells["method"].lower(),
        workers=int(_number(cells, "workers")) if cells.get("workers") else 1,
        parameters=parameters,
        tokens=_number(cells, "tokens"),
        loss=_number(cells, "loss", whole=False),
        batch=_number(cells, "global_batch_size") if cells.get("global_batch_size") else None,
        setting=tuple(cell.lower() for name, cell in cells.items() if name not in OUTCOMES),
    )


def write_losses(path: Path, rows: Iterable[Mapping[str, Any]], columns: Sequence[str]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for row in rows:
            cells = (row.get(name) for name in columns)
            writer.writerow(f"'{c}" if isinstance(c, str) and re.match(r"\s*[=+@-]", c) else c for c in cells)
