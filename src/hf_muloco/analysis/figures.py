"""Figures of analysed rounds. Rounds of the same method and K are pooled."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hf_muloco.analysis.rounds import Measures
from hf_muloco.charts import COLOURS, METHOD_COLOURS, METHOD_NAMES, panels

Pooled = dict[str, dict[int, list[tuple[str, Measures]]]]
CAPTIONS = {
    "alignment": "Cosines for the hidden matrices: their mean, and the range of the middle 80%.",
    "interference": "What averaging over workers loses of the largest singular values.",
    "spectra": "Singular values of one hidden matrix in the workers' deltas (dashed) and in their mean (solid).",
    "steps": "The norm of each inner step of one hidden matrix: the mean and range over workers, at the largest K.",
}
ALIGNMENTS = {
    "cosine_to_one_worker": "Pseudogradient to that of K = 1",
    "worker_alignment": "Worker's delta to pseudogradient",
    "step_alignment": "Single step to pseudogradient",
}
GAPS = {"interference_gap": "Interference gap", "relative_gap": "As a share of the workers' own mass"}


def make_figures(entries: Sequence[Measures]) -> dict[str, Any]:
    """The figures that these entries have data for, by their names in `CAPTIONS`."""
    pooled: Pooled = defaultdict(lambda: defaultdict(list))
    for entry in sorted(entries, key=lambda entry: entry["workers"]):
        pooled[entry["method"]][entry["workers"]] += entry["tensors"].items()
    top = entries[0]["top"]
    figures = {
        "alignment": _against_workers(pooled, ALIGNMENTS, "cosine"),
        "interference": _against_workers(pooled, GAPS, f"top {f'{top:.0%}' if isinstance(top, float) else top}"),
        "spectra": _spectra(pooled),
    }
    return figures | ({"steps": _step_norms(pooled)} if _names(pooled, "step_norms") else {})


def _names(pooled: Pooled, key: str) -> list[str]:
    groups = (group for by_workers in pooled.values() for group in by_workers.values())
    return list(dict.fromkeys(name for group in groups for name, measures in group if key in measures))


def _worker_counts(pooled: Pooled) -> list[int]:
    return sorted({workers for by_workers in pooled.values() for workers in by_workers})


def _legend(figure: Figure) -> None:
    lines = {str(line.get_label()): line for axes in figure.axes for line in axes.get_legend_handles_labels()[0]}
    figure.legend(list(lines.values()), list(lines), loc="outside right center", frameon=False)


def _against_workers(pooled: Pooled, titles: dict[str, str], label: str) -> Any:
    present = {key: title for key, title in titles.items() if _names(pooled, key)}
    figure, row = panels(len(present))
    ticks = _worker_counts(pooled)
    for axes, (key, title) in zip(row, present.items(), strict=True):
        for number, (method, by_workers) in enumerate(pooled.items()):
            values = {k: found for k, group in by_workers.items() if (found := [m[key] for _, m in group if key in m])}
            if values:
                places, colour = np.array(list(values)) * 1.04**number, METHOD_COLOURS[method]
                axes.plot(places, list(map(np.mean, values.values())), "o-", color=colour, label=METHOD_NAMES[method])
                low, high = np.transpose([np.percentile(each, [10, 90]) for each in values.values()])
                axes.vlines(places, low, high, color=colour, alpha=0.4, linewidth=3)
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.minorticks_off()
        axes.set(title=title, xlabel="workers (K)")
    row[0].set_ylabel(label)
    _legend(figure)
    return figure


def _spectra(pooled: Pooled) -> Any:
    names = _names(pooled, "spectrum_after")
    name, (figure, row) = names[len(names) // 2], panels(len(pooled))
    colours = dict(zip(_worker_counts(pooled), itertools.cycle(COLOURS)))
    for axes, (method, by_workers) in zip(row, pooled.items(), strict=True):
        for workers, group in by_workers.items():
            for measures in [each for other, each in group if other == name][:1]:
                places, colour = np.linspace(0, 100, len(measures["spectrum_after"])), colours[workers]
                axes.plot(places, measures["spectrum_after"], color=colour, label=f"K = {workers}")
                axes.plot(places, measures["spectrum_before"], "--", color=colour, linewidth=1)
        axes.set(title=METHOD_NAMES[method], xlabel="position in the spectrum (%)", ylabel="singular value")
    _legend(figure)
    figure.suptitle(f"{name}: before (dashed) and after averaging", fontsize="medium", parse_math=False)
    return figure


def _step_norms(pooled: Pooled) -> Any:
    names = _names(pooled, "step_norms")
    name, (figure, row) = names[len(names) // 2], panels(len(pooled))
    for axes, (method, by_workers) in zip(row, pooled.items(), strict=True):
        workers = max(by_workers)
        for measures in [each for other, each in by_workers[workers] if other == name and "step_norms" in each][:1]:
            norms, colour = np.array(measures["step_norms"]), METHOD_COLOURS[method]
            steps = np.arange(1, norms.shape[1] + 1)
            axes.fill_between(steps, norms.min(0), norms.max(0), color=colour, alpha=0.2, linewidth=0)
            axes.plot(steps, norms.mean(0), color=colour, marker=".")
            axes.set_ylim(0, 1.15 * norms.max() or 1)
        axes.set(title=f"{METHOD_NAMES[method]}, K = {workers}", xlabel="step of the round", ylabel="Frobenius norm")
    figure.suptitle(name, fontsize="medium", parse_math=False)
    return figure
