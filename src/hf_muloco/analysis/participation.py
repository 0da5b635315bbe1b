"""Who took part in each round of an open run, beside its loss."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hf_muloco.charts import COLOURS
from hf_muloco.open_run.protocol.records import Decision
from hf_muloco.units import format_count

LABEL_CHARACTERS, MAX_LABELS = 18, 40


def _names(rounds: Sequence[Decision]) -> list[str]:
    """In the order of their first appearance."""
    return list(dict.fromkeys(who.name for each in rounds for who in (*each.deltas, *each.left_out)))  # type: ignore[attr-defined]


def worker_rows(rounds: Sequence[Decision]) -> list[dict[str, Any]]:
    counted, tokens = Counter[str](), Counter[str]()
    for delta in (delta for each in rounds for delta in each.deltas):
        counted[delta.name] += 1
        tokens[delta.name] += delta.tokens
    left_out = Counter(fault.name for each in rounds for fault in each.left_out)
    return [
        {
            "Worker": f"{number}. {name}",
            "Rounds": counted[name],
            "Left out": left_out[name],
            "Tokens": format_count(tokens[name]),
            "Share": f"{tokens[name] / max(1, tokens.total()):.0%}",
        }
        for number, name in enumerate(_names(rounds), start=1)
    ]


def _label(number: int, name: str) -> str:
    """The figure's font lacks most scripts, so the table has the names in full."""
    shown = name if name.isascii() else ""
    return f"{number}. {shown[:LABEL_CHARACTERS]}{'...' * (len(shown) > LABEL_CHARACTERS)}"


def participation_figure(rounds: Sequence[Decision], validation: Mapping[int, float]) -> Any:
    from matplotlib.figure import Figure

    names = _names(rounds)
    height = min(0.6 + 0.35 * len(names), 9)
    figure = Figure(figsize=(10, 2.8 + height), dpi=110, layout="constrained")
    loss, lanes = figure.subplots(2, 1, sharex=True, height_ratios=[2.4, height])
    trained = {each.step: each.loss for each in rounds if each.loss is not None}
    loss.plot(list(trained), list(trained.values()), color=COLOURS[-1], linewidth=1, label="training")
    if validation:
        loss.plot(
            list(validation),
            list(validation.values()),
            "o",
            color=COLOURS[1],
            markersize=4,
            clip_on=False,
            label="validation",
        )
    loss.set(ylabel="loss")
    loss.legend(frameon=False)
    bars: dict[str, list[tuple[int, int, int]]] = {name: [] for name in names}
    for start, each in zip([0, *(each.step for each in rounds)], rounds, strict=False):
        for delta in each.deltas if each.step > start else ():
            bars[delta.name].append((start, each.step - start, delta.steps))
        for fault in each.left_out:
            lanes.plot((start + each.step) / 2, names.index(fault.name), "x", color=COLOURS[1])
    for row, own in enumerate(bars.values()):
        # One outline for all rounds, which a long run has too many of to draw apart.
        x = [at for start, width, _ in own for at in (start, start, start + width, start + width)]
        y = [row + 0.4 - 0.8 * min(1, steps / width) * up for _, width, steps in own for up in (0, 1, 1, 0)]
        lanes.fill_between(x, row + 0.4, y, color=COLOURS[0], linewidth=0)
    rows = range(0, len(names), 1 + len(names) // MAX_LABELS)
    lanes.set_yticks(rows, [_label(row + 1, names[row]) for row in rows], parse_math=False)
    lanes.set(xlabel="step", xlim=(0, rounds[-1].step), ylim=(max(1, len(names)) - 0.5, -0.5))
    for axes in (loss, lanes):
        axes.grid(alpha=0.25, axis="x")
        axes.spines[["top", "right"]].set_visible(False)
    return figure
