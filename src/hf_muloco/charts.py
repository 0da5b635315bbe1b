"""The look that all figures share."""

from collections.abc import Sequence
from typing import Any

METHOD_NAMES = {"muloco": "MuLoCo", "diloco": "DiLoCo", "muon": "Muon", "adamw": "AdamW"}
# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
METHOD_COLOURS = dict(zip(METHOD_NAMES, COLOURS, strict=False))


def panels(count: int = 1, **settings: Any) -> tuple[Any, Sequence[Any]]:
    """A figure with `count` axes side by side. It needs no display, and pyplot does not keep it alive."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(7, 4.6 * count), 4), dpi=120, layout="constrained")
    row = figure.subplots(1, count, squeeze=False, **settings)[0]
    for axes in row:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, row
