"""What a waiting worker does next, without a store."""

from dataclasses import replace

from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.protocol.liveness import Holder, Rules
from hf_muloco.protocol.records import Claim, header_key, proposal_key
from hf_muloco.protocol.round import Action, Inbox, View, Waiting, next_action

STATES = ("joining", "training", "away", "stuck", "silent", "left")


def view_of(handed_in, states, **more):
    """The seats in `handed_in` have done so in that order."""
    listing = [(header_key(1, seat, 1, True), 0, 10.0 + place) for place, seat in enumerate(handed_in)]
    holders = {
        seat: Holder(seat, 1, Claim(f"worker {seat}", "", 1.0, 60.0, 1), {1: 0.0}, state=state)
        for seat, state in enumerate(states)
    }
    return View(Inbox.of(listing), holders, **{"is_fresh": True, "seats_age": 0.0, "proposing_seconds": 2.0} | more)


def waiting(seat, **rules):
    return Waiting(seat, Rules(f"worker {seat}", **rules), trained_seconds=100.0, heartbeat_seconds=10.0)


def actions(state, view, *times):
    taken = []
    for now in times:
        state, action = next_action(state, view, now)
        taken.append(action)
    return taken


def test_the_last_to_hand_in_proposes_at_once_and_another_only_if_that_one_does_not():
    view = view_of([0, 1], ["training"] * 2)
    assert actions(waiting(1), view, 0) == [Action.PROPOSE]
    assert actions(waiting(0), view, 0, 1.9, 2) == [Action.WAIT, Action.WAIT, Action.PROPOSE]


def test_a_worker_that_is_away_is_waited_for_by_the_patience_and_one_that_trains_for_good():
    state = waiting(0, straggler_patience=0.1)
    assert actions(state, view_of([0], ["training", "away"]), 5, 14.9, 15) == [Action.WAIT, Action.WAIT, Action.PROPOSE]
    assert actions(state, view_of([0], ["training"] * 2), 0, 1e6) == [Action.WAIT] * 2


def test_a_silent_worker_is_waited_for_only_after_an_outage():
    view = view_of([0], ["training", "silent"])
    assert actions(waiting(0), view, 0) == [Action.PROPOSE]
    assert actions(waiting(0), replace(view, is_steady=False), 0) == [Action.WAIT]


def test_a_delta_from_before_a_takeover_counts_and_a_later_one_does_not():
    view = view_of([0, 1], ["training"] * 2)
    for holder in view.holders.values():
        holder.term, holder.claimed = 2, {1: 0.0, 2: 10.5}
    assert list(view.handed_in) == [0]


def test_a_proposal_in_the_inbox_ends_the_wait():
    inbox = Inbox.of([(proposal_key(1, attempt), 0, 0.0) for attempt in (0, 10, 2)])
    assert inbox.attempt == 10 and actions(waiting(0), View(inbox, {}), 0) == [Action.CARRY_OUT]


@given(
    states=st.lists(st.sampled_from(STATES), min_size=3, max_size=3),
    handed_in=st.lists(st.integers(0, 2), unique=True),
    least=st.integers(1, 3),
    flags=st.fixed_dictionaries(dict.fromkeys(("is_fresh", "has_news", "is_leaving"), st.booleans())),
)
def test_nobody_proposes_without_enough_deltas_or_fresh_seats_and_a_leaver_never_waits(states, handed_in, least, flags):
    taken = actions(waiting(0, min_workers=least), view_of(handed_in, states, **flags), 0, 1e6)
    is_training = any(state == "training" and seat not in (0, *handed_in) for seat, state in enumerate(states))
    assert (Action.PROPOSE in taken) <= (flags["is_fresh"] and len(handed_in) >= least and not is_training)
    assert not (flags["is_leaving"] and Action.WAIT in taken)
    # Reading the seats again and again would never let time pass.
    assert not (flags["is_fresh"] and Action.READ_SEATS in taken)
