"""Numbers, tables and text as people read them."""

import difflib
from collections.abc import Iterable, Sequence


def _scaled(value: float, units: tuple[str, ...]) -> str:
    power = 0
    while abs(value) >= 999.5 and power < len(units) - 1:
        value, power = value / 1000, power + 1
    return f"{value:.3g}{units[power]}"


def format_count(count: float) -> str:
    return _scaled(count, ("", "K", "M", "B", "T"))


def format_bytes(count: float) -> str:
    return _scaled(count, (" B", " kB", " MB", " GB", " TB", " PB"))


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns. None shows as a dash."""
    cells = [list(header), *(["-" if cell is None else str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def printable(text: str) -> str:
    """Another worker's words, fit for a terminal, a table or a log."""
    return " ".join("".join(character if character.isprintable() else " " for character in text).split())


def nearest(word: str, known: Iterable[str]) -> str:
    return difflib.get_close_matches(word, list(known), n=1, cutoff=0)[0]
