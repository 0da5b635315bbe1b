"""Figures of an open run: who took part in each round, and each site's validation."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hf_muloco.charts import COLOURS
from hf_muloco.open_run.log import Evaluated, current_rounds, latest_by_site
from hf_muloco.protocol.records import LogEntry
from hf_muloco.units import format_count

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Who took part in each round of an open run, beside its loss and its orders.

LABEL_CHARACTERS, MAX_LABELS = 18, 40
GREY = "0.55"


def _names(rounds: Sequence[LogEntry]) -> list[str]:
    """In the order of their first appearance."""
    return list(dict.fromkeys(who.name for entry in rounds for who in (*entry.deltas, *entry.left_out)))  # type: ignore[attr-defined]


def worker_rows(rounds: Sequence[LogEntry]) -> list[dict[str, Any]]:
    counted, tokens = Counter[str](), Counter[str]()
    for delta in (delta for entry in rounds for delta in entry.deltas):
        counted[delta.name] += 1
        tokens[delta.name] += delta.tokens
    left_out = Counter(fault.name for entry in rounds for fault in entry.left_out)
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


def order_rows(entries: Sequence[LogEntry]) -> list[dict[str, Any]]:
    orders = [(entry.step, entry.order) for entry in entries if entry.order]
    return [
        {
            "Order": f"{number}. {order.kind}",
            "At step": f"{step:,}",
            "By": order.author or "-",
            "Why": order.reason or "-",
            "What it did": " ".join(order.lines),
        }
        for number, (step, order) in enumerate(orders, start=1)
    ]


def _mark_orders(axes: "Axes", entries: Sequence[LogEntry]) -> None:
    standing, labels = entries[-1].standing, defaultdict(list)
    for number, entry in enumerate((entry for entry in entries if entry.order), start=1):
        labels[entry.step].append(str(number))
    for step, numbers in labels.items():
        axes.axvline(step, color=GREY, linestyle=":", linewidth=1)
        is_range = len(numbers) > 2 and int(numbers[-1]) - int(numbers[0]) == len(numbers) - 1
        label = f"{numbers[0]} to {numbers[-1]}" if is_range else ", ".join(numbers)
        axes.text(step, 1.02, label, transform=axes.get_xaxis_transform(), ha="center", fontsize=8)
    rewinds = [entry for entry in entries if entry.order and entry.order.kind == "rewind"]
    for start, rewind in zip([0, *(rewind.round for rewind in rewinds)], rewinds, strict=False):
        stretch = [entry for entry in entries if start < entry.round < rewind.round and standing.abandons(entry.round)]
        if losses := {entry.step: entry.loss for entry in stretch if entry.loss is not None}:
            axes.plot(list(losses), list(losses.values()), color=GREY, linewidth=1)
            end, height = max(losses.items())
            axes.annotate("", (rewind.step, height), (end, height), arrowprops={"arrowstyle": "->", "color": GREY})


def label_of(number: int, name: str) -> str:
    """The figure's font lacks most scripts, so the table has the names in full."""
    shown = name if name.isascii() else ""
    return f"{number}. {shown[:LABEL_CHARACTERS]}{'...' if len(shown) > LABEL_CHARACTERS else ''}"


def participation_figure(entries: Sequence[LogEntry], validation: Mapping[int, float]) -> Any:
    from matplotlib.figure import Figure

    rounds = current_rounds(entries)
    names = _names(rounds)
    height = min(0.6 + 0.35 * len(names), 9)
    figure = Figure(figsize=(10, 2.8 + height), dpi=110, layout="constrained")
    loss, lanes = figure.subplots(2, 1, sharex=True, height_ratios=[2.4, height])
    trained = {entry.step: entry.loss for entry in rounds if entry.loss is not None}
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
    _mark_orders(loss, entries)
    loss.set(ylabel="loss")
    loss.legend(frameon=False)
    # A fork begins at its source's step.
    first_step = 0 if entries[0].is_outer_step else entries[0].step
    bars: dict[str, list[tuple[int, int, int]]] = {name: [] for name in names}
    for start, each in zip([first_step, *(entry.step for entry in rounds)], rounds, strict=False):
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
    lanes.set_yticks(rows, [label_of(row + 1, names[row]) for row in rows], parse_math=False)
    lanes.set(
        xlabel="step", xlim=(first_step, max(entry.step for entry in entries)), ylim=(max(1, len(names)) - 0.5, -0.5)
    )
    for axes in (loss, lanes):
        axes.grid(alpha=0.25, axis="x")
        axes.spines[["top", "right"]].set_visible(False)
    return figure


# The validation of an open run whose sites have their own data: each site's metrics, and their mean.


def site_rows(evaluated: Sequence[Evaluated]) -> list[dict[str, object]]:
    sites = latest_by_site(evaluated)
    names = list(dict.fromkeys(name for site in sites.values() for name in site["metrics"]))

    def row(title: str, step: int, examples: int, metrics: Mapping[str, float]) -> dict[str, object]:
        shown = {name: f"{metrics[name]:.4f}" if name in metrics else "-" for name in names}
        return {"Site": title, "Step": f"{step:,}", "Examples": f"{examples:,}", **shown}

    rows = [row(f"{number}. {name}", **site) for number, (name, site) in enumerate(sites.items(), start=1)]
    for last in evaluated[-1:]:
        rows.append(row("Mean", last.step, sum(sites[site.name]["examples"] for site in last.sites), last.metrics))
    return rows


def sites_figure(evaluated: Sequence[Evaluated]) -> Any:
    """Of the loss, or of the first metric if the sites give no loss."""
    from matplotlib.figure import Figure

    known = [name for evaluation in evaluated for name in evaluation.metrics]
    metric = "eval_loss" if "eval_loss" in known or not known else known[0]
    figure = Figure(figsize=(10, 3.4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for number, name in enumerate(latest_by_site(evaluated), start=1):
        own = [
            site
            for evaluation in evaluated
            for site in evaluation.sites
            if site.name == name and metric in site.metrics
        ]
        style = {
            "color": COLOURS[(number - 1) % (len(COLOURS) - 1)],
            "linewidth": 1,
            "marker": ".",
            "label": label_of(number, name),
        }
        axes.plot([site.step for site in own], [site.metrics[metric] for site in own], **style)  # type: ignore[arg-type]
    means = {evaluation.step: evaluation.metrics[metric] for evaluation in evaluated if metric in evaluation.metrics}
    axes.plot(list(means), list(means.values()), color="black", linewidth=2, marker=".", label="mean")
    axes.set_xlabel("step")
    axes.set_ylabel("validation loss" if metric == "eval_loss" else metric, parse_math=False)
    for text in figure.legend(frameon=False, loc="outside right upper").get_texts():
        text.set_parse_math(False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
