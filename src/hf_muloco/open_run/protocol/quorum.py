"""How much of a round the slower workers must train before it may end. It reads nothing and writes nothing."""

from collections.abc import Collection, Mapping, Sequence

from hf_muloco.open_run.protocol.seats import Holder


def least_share(finished: Sequence[float], unfinished: Sequence[float], patience: float) -> float:
    """The share of the round's steps that every unfinished worker owes. The lists hold the workers' batches.

    Without any one of the finished workers, the rest might have trained a whole round. So the round must have that
    many sequences, less `patience`, or that worker would have cost the run tokens by joining it.
    """
    if not sum(unfinished):
        return 0.0
    wanted = (1 - patience) * (sum(finished) + sum(unfinished) - min(finished, default=0))
    return max(0.0, (wanted - sum(finished)) / sum(unfinished))


def required_step_fraction(
    holders: Mapping[int, Holder],
    finished: Collection[int],
    patience: float,
    own_batch: int,
    cut_short: Mapping[int, float] | None = None,
) -> float:
    """`least_share`, once the seats in `finished` have handed in a whole round.

    `cut_short` has the share that other seats have handed in. What they gave beyond their due, the rest owe no more.
    """
    batches, given = {seat: holder.claim.batch or own_batch for seat, holder in holders.items()}, cut_short or {}
    unfinished = {seat: batches[seat] for seat, each in holders.items() if each.is_expected and seat not in finished}
    share = least_share([batches.get(seat, own_batch) for seat in finished], list(unfinished.values()), patience)
    lacking = sum(batch * (share - given.get(seat, 0.0)) for seat, batch in unfinished.items())
    still_training = sum(batch for seat, batch in unfinished.items() if seat not in given)
    return min(max(lacking / still_training, 0.0), share) if still_training else 0.0
