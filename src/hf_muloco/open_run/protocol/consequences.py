"""What follows from a round beside its outer step: kept snapshots, a pause, and data that is dealt anew.

It reads nothing and writes nothing.
"""

from dataclasses import replace

from hf_muloco.data import slices
from hf_muloco.open_run.protocol import divergence, keeping
from hf_muloco.open_run.protocol.member import Rules
from hf_muloco.open_run.protocol.records import LogEntry, Place
from hf_muloco.open_run.protocol.standing import Pause
from hf_muloco.open_run.protocol.timetable import Timetable


def complete(previous: LogEntry, proposal: LogEntry, timetable: Timetable, rules: Rules, seats: int) -> LogEntry:
    """`seats` are those of this round."""
    standing = proposal.standing
    kept = keeping.with_snapshots(proposal.kept, standing, (each for d in proposal.deltas for each in d.snapshots))
    if (every := rules.snapshot_steps) and proposal.step // every > previous.step // every:
        kept = keeping.with_pin(kept, standing, proposal.point)
    proposal = replace(proposal, trends=divergence.follow_losses(previous, proposal))
    if rules.pause_on_divergence and (found := divergence.find(previous, proposal, timetable.growth(proposal.round))):
        current = [each for each in kept.snapshots if not standing.abandons(each.round)]
        good = max((each for each in current if each.round <= found.good_round), default=min(current, default=None))
        kept = keeping.with_pin(kept, standing, good) if good else kept
        # A run of one seat may be a notebook's, whose user can give no order until `train` has returned.
        pause = Pause(proposal.step, seats == 1, found.reason, good.step if good else None)
        proposal = replace(proposal, standing=replace(standing, pause=pause))
    proposal = replace(proposal, kept=keeping.thinned(kept, standing, rules.kept_snapshots))
    before, after = standing.settings(previous.step), standing.settings(proposal.step)
    mixture = after["mixture"] if after.get("mixture") != before.get("mixture") else None
    return proposal if rules.own_data else dealt_anew(proposal, seats, standing.seats(proposal.step, seats), mixture)


def dealt_anew(decision: LogEntry, before: int, seats: int, mixture: dict[str, float] | None) -> LogEntry:
    """With the data of `before` seats dealt to `seats`, and with the weights of `mixture` if there is one."""
    if seats == before and not mixture:
        return decision
    places = decision.places
    positions = [places[seat].position if seat in places else None for seat in range(before)]
    dealt = slices.deal(positions, seats, list(mixture.values()) if mixture else None)
    # Other data has another loss, which must not pass for a blow-up.
    trends = {} if mixture else decision.trends
    return replace(
        decision, dealt=[Place(seat, 0, decision.round, each) for seat, each in enumerate(dealt)], trends=trends
    )
