"""The paper's measurements of saved rounds, and their figures."""

import fnmatch
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from hf_muloco.charts import COLOURS, METHOD_COLOURS, METHOD_NAMES, panels
from hf_muloco.checkpoint.pseudogradients import DELTA, MEAN, NO_WORKER, STEP, Pseudogradients

# Measurements of matrices, in fp64. A tensor with more dimensions is a stack of matrices, whose results add up.


def cosine(first: Tensor, second: Tensor) -> float:
    """Under the Frobenius inner product. 0 if either is zero.

    Args:
        first: A tensor.
        second: One of the same shape.

    Example:
        ```python
        alignment = cosine(torch.eye(3), torch.ones(3, 3))
        ```
    """
    first, second = first.double().flatten(), second.double().flatten()
    scale = float(first.norm() * second.norm())
    return float(first @ second) / scale if scale else 0.0


def top_count(top: float, rank: int) -> int:
    """How many of `rank` singular values `top` means: an int is a count, and a float up to 1 is a share."""
    if isinstance(top, float) and 0 < top <= 1:
        return max(1, round(top * rank))
    if not (1 <= top <= rank and top == int(top)):
        raise ValueError(f"top={top!r} must be a count of singular values from 1 to {rank}, or a share in (0, 1].")
    return int(top)


def mean_spectra(matrices: Iterable[Tensor]) -> tuple[Tensor, Tensor]:
    """The mean of the matrices' singular values, and the mean of the matrices. Holds one matrix at a time."""
    spectra, total = [], None
    for given in matrices:
        matrix = torch.as_tensor(given).double()
        if matrix.ndim < 2 or (total is not None and matrix.shape != total.shape):
            raise ValueError(f"Expected matrices of one shape, and got one of shape {tuple(matrix.shape)}.")
        if not matrix.isfinite().all():
            raise ValueError("A matrix holds NaN or infinity.")
        spectra.append(torch.linalg.svdvals(matrix))
        total = matrix if total is None else total + matrix
    if total is None:
        raise ValueError("There is no matrix to measure.")
    return torch.stack(spectra).mean(0), total / len(spectra)


def top_mass(spectrum: Tensor, top: float) -> float:
    return float(spectrum[..., : top_count(top, spectrum.shape[-1])].sum())


def interference_gap(matrices: Iterable[Tensor], top: float) -> float:
    """What averaging loses of the `top` largest singular values: their mean sum in the matrices, less that in the mean.

    `top` is a count, or as a float a share, such as the paper's 0.05.

    Args:
        matrices: One for each worker.
        top: How many singular values count.

    Example:
        ```python
        gap = interference_gap([torch.randn(20, 30) for _ in range(4)], 0.05)
        ```
    """
    before, mean = mean_spectra(matrices)
    return top_mass(before, top) - top_mass(torch.linalg.svdvals(mean), top)


def nuclear_norm_from_steps(pseudogradient: Tensor, steps: Iterable[Tensor], num_workers: int) -> float:
    """The right side of `|Psi|_* = sqrt(r) / K * sum(rho * |step|_F)`, over all steps of all workers.

    `rho` is a step's cosine to `U V^T`, the orthogonal factor of `Psi`, which has `r` singular values.

    Args:
        pseudogradient: `Psi`, for one matrix.
        steps: Every inner step of every worker.
        num_workers: K.

    Example:
        ```python
        steps = [torch.randn(4, 6) for _ in range(2)]
        norm = nuclear_norm_from_steps(sum(steps) / 2, steps, num_workers=2)
        ```
    """
    left, values, right = torch.linalg.svd(pseudogradient.double(), full_matrices=False)
    factor = left @ right
    total = sum(cosine(step, factor) * float(step.double().norm()) for step in steps)
    return math.sqrt(values.numel()) / num_workers * total


# Measure saved rounds, one hidden matrix at a time.

PAPER_TOP = 0.05
SPECTRUM_POINTS = 128
#: Measures with one value for each matrix. A round's summary is their mean, but the worst for `identity_error`.
SCALARS = (
    "cosine_to_one_worker",
    "interference_gap",
    "relative_gap",
    "worker_alignment",
    "step_alignment",
    "step_norm",
    "step_norm_spread",
    "identity_error",
    "compression_error",
)
Measures = dict[str, Any]


def analyze_runs(
    runs: Sequence[Pseudogradients], rounds: Sequence[int] | None = None, top: float = PAPER_TOP, tensors: str = "*"
) -> list[Measures]:
    """One entry for each run and round; by default, each run's last round.

    `docs/guides/pseudogradients.md` defines the measures.
    A run with one worker is the reference for the runs of its method that were saved at the same step.

    Args:
        runs: Saved pseudogradients.
        rounds: The rounds to measure.
        top: The share of singular values in the interference gap.
        tensors: A pattern for the hidden matrices to read.

    Example:
        ```python
        config = MuLoCoGemmaConfig.from_size("150m", vocab_size=256, num_hidden_layers=1, hidden_size=64)
        rows = [{"input_ids": ids, "labels": ids} for ids in torch.randint(256, (16, 8))]
        args = MuLoCoTrainingArguments("out", num_workers=2, sync_interval=2, max_steps=2, save_pseudogradients_every=1)
        MuLoCoTrainer(MuLoCoGemmaForCausalLM(config), args, train_dataset=rows).train()
        entries = analyze_runs([Pseudogradients.from_folder("out/pseudogradients")])
        ```
    """
    entries = []
    for run in runs:
        method, workers = run.run["method"], run.run["num_workers"]
        names = [
            name for name, metadata in run.tensors.items() if metadata["hidden"] and fnmatch.fnmatch(name, tensors)
        ]
        if not names:
            raise ValueError(f"{run.name} has no saved hidden matrix that matches {tensors!r}.")
        references = [other for other in runs if (other.run["method"], other.run["num_workers"]) == (method, 1)]
        reference = run if workers == 1 else references[0] if len(references) == 1 else None
        finished = (number for number in run.rounds[::-1] if any(_saved_steps(run, number, name) for name in names))
        for number in rounds or [next(finished, 1)]:
            measured = {name: found for name in names if (found := _matrix(run, number, name, top, reference))}
            if not measured:
                raise ValueError(f"{run.name} has no deltas of round {number}. Its rounds: {run.rounds or 'none'}.")
            values = {
                key: [measurement[key] for measurement in measured.values() if key in measurement] for key in SCALARS
            }
            summary = {key: (max if key == "identity_error" else fmean)(v) for key, v in values.items() if v}
            metadata = {"name": run.name, "method": method, "workers": workers, "round": number, "top": top}
            entries.append(metadata | {"summary": summary, "tensors": measured})
    return entries


def _saved_steps(run: Pseudogradients, number: int, name: str) -> list[int]:
    return [step for worker in run.workers(number, name)[:1] for step in run.steps(number, DELTA, worker, name)]


def _deltas(run: Pseudogradients, number: int, name: str, step: int) -> Iterator[tuple[int, Tensor]]:
    """Those that the outer step averaged: a non-finite one was left out."""
    for worker in run.workers(number, name):
        if (delta := run.read(number, DELTA, worker, name, step)).isfinite().all():
            yield worker, delta


def _matrix(run: Pseudogradients, number: int, name: str, top: float, reference: Pseudogradients | None) -> Measures:
    if not (saved := _saved_steps(run, number, name)):
        return {}
    step = saved[-1]
    before, mean = mean_spectra(delta for _, delta in _deltas(run, number, name, step))
    after = torch.linalg.svdvals(mean)
    alignments = {worker: cosine(delta, mean) for worker, delta in _deltas(run, number, name, step)}
    gap = top_mass(before, top) - top_mass(after, top)
    measures: Measures = {
        "step": step,
        "interference_gap": gap,
        "relative_gap": gap / (top_mass(before, top) or 1.0),
        "worker_alignment": fmean(alignments.values()),
        "spectrum_before": _thinned(before),
        "spectrum_after": _thinned(after),
    }
    if reference and name in reference.tensors and step in reference.steps(number, DELTA, 0, name):
        if reference.tensors[name] != run.tensors[name]:
            raise ValueError(f"{name} has another shape in {reference.name} than in {run.name}: compare one model.")
        measures["cosine_to_one_worker"] = cosine(mean, reference.read(number, DELTA, 0, name, step))
    # An open run's mean is weighted, so it differs from the plain one without any compression.
    is_coded = run.run["compression"] != "fp32" and not run.run.get("open_run")
    if is_coded and step in run.steps(number, MEAN, NO_WORKER, name) and mean.any():
        error = run.read(number, MEAN, NO_WORKER, name, step) - mean
        measures["compression_error"] = float(error.square().sum() / mean.square().sum())
    inner, *of_others = (run.steps(number, STEP, worker, name) for worker in alignments)
    # In an open run, a worker may have been cut short.
    if inner and (not run.run.get("open_run") or all(other == inner for other in of_others)):
        measures |= _steps(run, number, name, list(alignments), inner, mean, float(after.sum()))
    return measures


def _steps(
    run: Pseudogradients, number: int, name: str, workers: list[int], inner: list[int], mean: Tensor, nuclear: float
) -> Measures:
    norms, alignments = torch.zeros(2, len(workers), len(inner), dtype=torch.float64)

    def updates() -> Iterator[Tensor]:
        for row, worker in enumerate(workers):
            for column, step in enumerate(inner):
                update = run.read(number, STEP, worker, name, step)
                norms[row, column], alignments[row, column] = update.double().norm(), cosine(update, mean)
                yield update

    from_steps = nuclear_norm_from_steps(mean, updates(), len(workers))
    measures = {
        "step_alignment": float(alignments.mean()),
        "step_alignments": alignments.mean(0).tolist(),
        "step_norm": float(norms.mean()),
        "step_norm_spread": float(norms.std(correction=0) / (float(norms.mean()) or 1.0)),
        "step_norms": norms.tolist(),
    }
    # With a delay a worker keeps part of its own weights, so its delta is more than the sum of this round's steps.
    if nuclear and not run.run["sync_delay"]:
        measures |= {"nuclear_norm": nuclear, "identity_error": abs(from_steps - nuclear) / nuclear}
    return measures


def _thinned(spectrum: Tensor) -> list[float]:
    values = spectrum.reshape(-1, spectrum.shape[-1]).mean(0)
    return values[torch.linspace(0, len(values) - 1, min(len(values), SPECTRUM_POINTS)).round().long()].tolist()


# Figures of analysed rounds. Rounds of the same method and K are pooled.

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
                low, high = np.transpose([np.percentile(series, [10, 90]) for series in values.values()])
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
            for measures in [measurement for other, measurement in group if other == name][:1]:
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
        for measures in [
            measurement for other, measurement in by_workers[workers] if other == name and "step_norms" in measurement
        ][:1]:
            norms, colour = np.array(measures["step_norms"]), METHOD_COLOURS[method]
            steps = np.arange(1, norms.shape[1] + 1)
            axes.fill_between(steps, norms.min(0), norms.max(0), color=colour, alpha=0.2, linewidth=0)
            axes.plot(steps, norms.mean(0), color=colour, marker=".")
            axes.set_ylim(0, 1.15 * norms.max() or 1)
        axes.set(title=f"{METHOD_NAMES[method]}, K = {workers}", xlabel="step of the round", ylabel="Frobenius norm")
    figure.suptitle(name, fontsize="medium", parse_math=False)
    return figure
