"""A worker's state machine, without a store, a clock or a process."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.protocol import worker
from hf_muloco.protocol.records import (
    Delta,
    Fault,
    FaultKind,
    LogEntry,
    Order,
    OrdersInForce,
    Pause,
    Place,
    Point,
    Rewind,
)
from hf_muloco.protocol.timetable import Timetable
from hf_muloco.protocol.worker import Progress, Restart, Verdict, WorkerState

OWN = WorkerState(seat=1, term=2, step=50, base_round=4)
REWOUND = OrdersInForce(rewinds=[Rewind(Point(2, 20), 5)])


def decided(fate="counted", number=5, **more):
    deltas = [Delta(0, 1, "other"), *([Delta(1, 2, "own")] if fate == "counted" else [])]
    faults = [Fault(1, 2, "own", "it is so", fate)] if isinstance(fate, FaultKind) else []
    return LogEntry(number, 10 * number, deltas=deltas, left_out=faults, **{"digest": "same"} | more)


def outcomes(entries, digest="same", seats=2):
    state, found = OWN, []
    for entry in entries:
        state, outcome = worker.after_round(state, entry, digest, seats, snapshot_rounds=4)
        found.append(outcome)
    return found


@pytest.mark.parametrize(
    ("entry", "seats", "restart"),
    [
        (decided(), 2, None),
        (decided("late"), 2, Restart()),
        (replace(decided(), deltas=[Delta(1, 1, "the seat's last holder")]), 2, Restart()),
        (decided(FaultKind.DAMAGED), 2, Restart()),
        (decided(FaultKind.STAYS_WRONG), 2, Restart()),
        (decided(FaultKind.NON_FINITE), 2, Restart(keeps_data=True)),
        (decided(FaultKind.TOO_LARGE), 2, Restart(keeps_data=True)),
        (decided(dealt=[Place(0, 1, 5, {})]), 2, Restart(repeats_steps=True)),
        (decided(), 1, Restart(repeats_steps=True)),
        (decided(digest="other"), 2, Restart()),
        (decided(tied=True), 2, Restart()),
    ],
)
def test_a_worker_goes_on_from_its_own_weights_only_if_the_round_has_counted_them(entry, seats, restart):
    assert outcomes([entry], seats=seats)[0].restart == restart


@given(st.lists(st.sampled_from(["counted", "late", "paused", *FaultKind]), max_size=12))
def test_a_worker_stops_at_its_third_broken_delta_since_one_counted_or_the_run_paused(fates):
    paused = {"standing": OrdersInForce(pause=Pause(0))}
    found = outcomes([decided(fate, **(paused if fate == "paused" else {})) for fate in fates])
    letters = {"counted": "|", "paused": "|", FaultKind.DAMAGED: "x", FaultKind.NON_FINITE: "x"}
    histories = ["".join(letters.get(fate, "") for fate in fates[: end + 1]) for end in range(len(fates))]
    first = next((end for end, history in enumerate(histories) if history.endswith("xxx")), None)
    assert next((end for end, outcome in enumerate(found) if outcome.must_stop), None) == first


def test_a_device_that_rounds_otherwise_reloads_once_for_each_snapshot_and_a_leaving_worker_never():
    entries = [decided(number=number) for number in range(5, 15)]
    assert [number for number, found in enumerate(outcomes(entries, "own"), 5) if found.must_reload] == [5, 9, 13]
    assert not any(found.must_reload for found in outcomes(entries, digest=None))


@pytest.mark.parametrize(
    ("step", "changes", "seats", "restarts"),
    [
        (45, {}, 2, False),
        (45, {}, 1, True),
        (45, {"dealt": [Place(0, 1, 5, {})]}, 2, True),
        (45, {"order": Order("amend", restarts=True)}, 2, True),
        (40, {"order": Order("amend", restarts=True)}, 2, False),
        (40, {"standing": REWOUND}, 2, True),
        (45, {"standing": OrdersInForce(rewinds=[Rewind(Point(4, 40), 5)])}, 2, True),
        (40, {"standing": OrdersInForce(rewinds=[Rewind(Point(4, 40), 5)])}, 2, False),
    ],
)
def test_an_order_costs_the_steps_of_the_round_only_if_it_changes_what_they_mean(step, changes, seats, restarts):
    order = replace(LogEntry(5, 40, order=Order("pin")), **changes)
    found = worker.after_order(replace(OWN, step=step), LogEntry(4, 40), order, seats)
    assert found == (Restart(repeats_steps=True) if restarts else None)


@pytest.mark.parametrize(("interval", "fits"), [(10, True), (20, False)])
def test_a_delta_is_sent_again_after_an_order_only_for_the_same_step(interval, fits):
    before = Timetable(FragmentSchedule(10), 100)
    after = Timetable(FragmentSchedule(10, changes=((40, interval),)), 100, origin=Point(5, 40), exchanges=4)
    assert worker.still_fits(5, before, after, LogEntry(5, 40, order=Order("amend"))) == fits


@pytest.mark.parametrize(
    ("step", "restart", "last", "expected"),
    [
        (45, Restart(), LogEntry(4, 40), (45, Restart())),
        (50, Restart(), LogEntry(4, 40), (49, Restart())),
        (45, Restart(keeps_data=True), LogEntry(9, 90), (90, Restart(keeps_data=True))),
        (45, Restart(repeats_steps=True), LogEntry(4, 40), (40, Restart(repeats_steps=True))),
        (45, Restart(keeps_data=True), LogEntry(5, 20, standing=REWOUND), (20, Restart(False, True, True))),
    ],
)
def test_after_catching_up_a_worker_is_where_the_others_are(step, restart, last, expected):
    state, found = worker.after_catching_up(replace(OWN, step=step), restart, last, last.step + 10)
    assert (state.step, found) == expected and state.base_round == last.round


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, Verdict.GO_ON),
        ({"deadline": 16}, Verdict.GO_ON),
        ({"deadline": 14}, Verdict.SEND),
        ({"deadline": 14, "spare_steps": 4}, Verdict.GO_ON),
        ({"others_seconds": 10.5}, Verdict.SEND),
        ({"others_seconds": 12}, Verdict.GO_ON),
        ({"others_seconds": 10.5, "remaining_steps": 1}, Verdict.GO_ON),
    ],
)
def test_a_slow_worker_sends_early_if_it_cannot_finish_in_time_and_the_round_can_spare_its_steps(changes, verdict):
    progress = Progress(remaining_steps=5, step_seconds=1, began=0, spare_steps=10)._replace(**changes)
    assert worker.after_step(progress, patience=0.1, now=10) == verdict


def test_a_rewind_takes_the_inner_state_of_steps_that_a_pause_had_already_dropped():
    paused = LogEntry(round=3, step=4, order=Order("pause"))
    state, _ = worker.after_catching_up(WorkerState(step=6, base_round=2), Restart(repeats_steps=True), paused, 6)
    rewound = replace(paused, round=4, standing=OrdersInForce(rewinds=[Rewind(Point(3, 4), 4)]))
    assert state.step == 4 and worker.after_order(state, paused, rewound, 1)
    state, restart = worker.after_catching_up(state, Restart(), rewound, 6)
    assert restart.forgets and not worker.after_catching_up(state, Restart(), rewound, 6)[1].forgets
