"""Evaluations in the store: the writer's, or each site's with their mean and the best so far.

A site is a worker with its own data.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

EVALUATION_KEY = re.compile(r"evaluations/(\d{8})(?:/(\d+)-(\d+))?\.json")
RANKING_KEY = re.compile(r"evaluations/(\d{8})/ranking\.json")


@dataclass(frozen=True)
class Evaluation:
    """Of the global weights after `round`, by the worker `name`."""

    round: int
    step: int
    name: str
    metrics: dict[str, float]
    #: A site gives the number of examples behind each metric.
    examples: dict[str, int] = field(default_factory=dict)
    #: A writer gives a digest of its validation data, if it has one.
    data: str = ""
    #: The metrics that came out as NaN or infinite, which JSON cannot hold.
    not_finite: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Ranking:
    """How the weights after `round` compare with the best before them. The first site to write it decides for all."""

    round: int = 0
    #: The evaluations that had come by then.
    sites: list[Evaluation] = field(default_factory=list)
    #: What their mean had to beat. None if there was nothing to compare with.
    to_beat: float | None = None
    #: The evaluations of the best weights so far, which may be these.
    best: list[Evaluation] = field(default_factory=list)

    @property
    def best_round(self) -> int | None:
        return self.best[0].round if self.best else None


class Criterion(NamedTuple):
    metric: str
    greater_is_better: bool


def writer_key(number: int) -> str:
    return f"evaluations/{number:08d}.json"


def site_key(number: int, seat: int, term: int) -> str:
    return f"evaluations/{number:08d}/{seat}-{term}.json"


def ranking_key(number: int) -> str:
    return f"evaluations/{number:08d}/ranking.json"


def mean_metrics(sites: Sequence[Evaluation]) -> dict[str, float]:
    """Each metric's mean by examples, over the sites that have it. One that is not finite at any site has none."""
    means = {}
    for name in dict.fromkeys(name for site in sites for name in site.metrics):
        having = [site for site in sites if name in site.metrics]
        values = [site.metrics[name] for site in having]
        means[name] = fmean(values, [site.examples.get(name) or 1 for site in having]) if values[1:] else values[0]
    return {name: mean for name, mean in means.items() if not any(name in site.not_finite for site in sites)}


def rank(number: int, sites: list[Evaluation], previous: Ranking, criterion: Criterion) -> Ranking:
    """Only the sites that have evaluated both weights are compared, or the absence of a hard one would be a gain."""
    metric = criterion.metric
    if (mean := mean_metrics(sites).get(metric)) is None:
        return Ranking(number, sites, mean_metrics(previous.best).get(metric), previous.best)
    now, before = (
        {site.name for site in evaluations if metric in site.metrics} for evaluations in (sites, previous.best)
    )
    if not (both := now & before):
        return Ranking(number, sites, None, sites)
    new, old = (
        mean_metrics([site for site in evaluations if site.name in both])[metric]
        for evaluations in (sites, previous.best)
    )
    is_best = new > old if criterion.greater_is_better else new < old
    return Ranking(number, sites, old + (mean - new), sites if is_best else previous.best)
