import math

import pytest

from hf_muloco.evaluation.history import smoothed_loss


def test_only_round_ends_count_and_longer_gaps_weigh_more():
    after_one = 4.0 + (3.0 - 4.0) * (1 - math.exp(-0.2))
    expected = after_one + (2.0 - after_one) * (1 - math.exp(-0.4))
    assert smoothed_loss([15, 30, 45, 60, 120, 125], [9, 4.0, 9, 3.0, 2.0, 9]) == pytest.approx(expected)


@pytest.mark.parametrize(("steps", "losses", "message"), [([15], [1.0], "multiple of"), ([30], [], "1 steps but 0")])
def test_unusable_input_is_refused(steps, losses, message):
    with pytest.raises(ValueError, match=message):
        smoothed_loss(steps, losses)
