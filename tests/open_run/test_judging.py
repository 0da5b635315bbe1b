"""Which deltas count, and who becomes the writer."""

import dataclasses

from hypothesis import given
from hypothesis import strategies as st

from hf_muloco.method.schedule import FragmentSchedule
from hf_muloco.protocol import outliers
from hf_muloco.protocol.records import Delta, LogEntry
from hf_muloco.protocol.timetable import Timetable
from tests import reference

DELTA = Delta(0, 1, "a", 3, 1.0, 10, 2.0, 6, 1.0, 1.0, 0, "same", {}, [], 0)


def deltas(**columns):
    rows = zip(*columns.values(), strict=True)
    return [
        dataclasses.replace(DELTA, seat=seat, **dict(zip(columns, row, strict=True))) for seat, row in enumerate(rows)
    ]


def counted(found, usual=0.0, weights_norm=100.0):
    return [
        delta.seat
        for delta in outliers.reject_outliers(outliers.with_explained_norms(found, weights_norm), usual, weights_norm)[
            0
        ]
    ]


def test_two_wild_deltas_do_not_vouch_for_each_other_and_a_short_round_makes_no_other_look_wild():
    assert counted(deltas(norm=[1.0, 900.0, 1000.0])) == [0]
    assert counted(deltas(norm=[0.01, 1.0], share=[0.01, 1.0])) == [0, 1]


def test_a_lone_delta_is_compared_with_earlier_rounds_and_with_the_weights():
    assert counted(deltas(norm=[50.0]), usual=1.0) == [] and counted(deltas(norm=[50.0])) == [0]
    assert counted(deltas(norm=[1e4])) == []
    # After a schedule has restarted from a rate of nearly nothing.
    assert counted(deltas(norm=[1.0]), usual=1e-6) == [0]


def test_a_norm_that_a_workers_own_steps_explain_is_never_wild_unless_its_rate_is():
    beside_idle_peers = {"norm": [0.01, 0.01, 50.0], "most_norm": [60.0] * 3}
    assert counted(deltas(**beside_idle_peers, learning_rate=[1.0, 1.0, 1.0])) == [0, 1, 2]
    assert counted(deltas(**beside_idle_peers, learning_rate=[1.0, 1.0, 10.0])) == [0, 1]


def test_the_writer_stays_unless_it_is_gone_or_disagrees_or_another_can_do_more():
    def writer(present=(0, 1, 2), **columns):
        found = deltas(**{"seconds": [1.0, 1.2, 1.1]} | columns)
        return outliers.propose(LogEntry(writer=1), Timetable(FragmentSchedule(3), 9), 0, found, [], present).writer

    assert writer() == 1 and writer(present=(0, 2)) == 0 and writer(present=()) is None
    assert writer(duties=[0, 0, 1]) == 2 and writer(digest=["same", "other", "same"]) == 0


@given(st.integers(1, 4), st.integers(1, 3), st.integers(1, 30))
def test_the_timetable_has_the_outer_steps_of_the_plain_reference(spacing, fragments, steps):
    plain = reference.Outer([{}], spacing * fragments, 1, 0, fragments=list(range(fragments)))
    expected = [(step, fragment) for step in range(1, steps + 1) for fragment in plain.due(step)]
    expected += [(steps, fragment) for fragment in range(fragments) if fragment not in plain.due(steps)]
    timetable = Timetable(FragmentSchedule(spacing * fragments, fragments), steps)
    assert [(timetable.step(n), timetable.fragment(n)) for n in range(1, timetable.last + 1)] == expected
