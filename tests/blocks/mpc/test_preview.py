import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import check, drive

TICKS = np.arange(12)


def test_a_step_is_seen_at_the_right_tick_however_the_times_round():
    preview = b.Preview(b.Step(0.8, [0, 0], [1, 2]), 3, sample_time=0.1)
    ahead = TICKS[:, None] + np.arange(4) >= 8
    assert_array_equal(drive(preview, t=TICKS / 10), np.kron(ahead, [1, 2]))
    assert not check(preview)


def test_a_function_of_time():
    preview = b.Preview(b.Function(lambda t: t**2), 2, sample_time=1)
    assert_allclose(drive(preview, t=TICKS), (TICKS[:, None] + np.arange(3)) ** 2)


@pytest.mark.parametrize(
    ("source", "period", "message"),
    [(b.Gain(2), 1, "no inputs"), (b.Clock(sample_time=2), 1, "no known future"), (b.Step(), None, "is required")],
)
def test_what_has_no_preview_is_refused(source, period, message):
    with pytest.raises(lw.DiagramError, match=message):
        b.Preview(source, 3, sample_time=period)
