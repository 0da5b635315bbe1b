"""Outer settings for runs of few rounds. The paper's were tuned on 192 rounds or more.

Momentum takes about `1 / (1 - momentum)` rounds to build up and as many to let go, which a short run does not have.
`docs/results/short-runs.md` has the measurements.
"""

from hf_muloco.scaling.paper import outer_defaults, paper_settings

#: Up to so many rounds: the outer rate, and the most momentum.
SHORT_RUNS = {7: (1.0, 0.2), 14: (1.0, 0.35), 56: (1.0, 0.5), 112: (0.9, 0.8)}


def outer_settings_for(rounds: float, rate: float, momentum: float) -> tuple[float, float]:
    """The outer rate and momentum for a run of `rounds`, given those that suit a long one.

    Args:
        rounds: `max_steps / sync_interval`.
        rate: The outer rate of a long run, such as the paper's.
        momentum: Its outer momentum.

    Example:
        ```python
        print(outer_settings_for(20, rate=0.9, momentum=0.8))
        ```
    """
    short = next((settings for most, settings in SHORT_RUNS.items() if rounds <= most), None)
    return short if short and short[1] < momentum else (rate, momentum)


def better_than_the_papers(method: str, workers: int, rounds: float, rate: float, momentum: float) -> dict[str, float]:
    """The arguments to set, if these outer settings are the paper's and the run is too short for them."""
    papers = {
        (row.outer_learning_rate, row.outer_momentum)
        for row in paper_settings()
        if (row.method, row.workers) == (method, workers)
    }
    better = outer_settings_for(rounds, rate, momentum)
    if better == (rate, momentum) or (rate, momentum) not in {*papers, outer_defaults(method, workers)}:
        return {}
    return dict(zip(("outer_learning_rate", "outer_momentum"), better, strict=True))
