"""A pilot column that separates methanol from water.

R. K. Wood and M. W. Berry, "Terminal composition control of a binary distillation column", Chemical Engineering
Science 28 (1973), 1707-1717. Time is in minutes, flows are in lb/min, and compositions in percent methanol by weight.
"""

from __future__ import annotations

from loopwright import blocks as b

INPUTS = ("reflux", "steam", "feed")
OUTPUTS = ("top", "bottom")
NOMINAL_INPUTS = (1.95, 1.71, 2.45)
NOMINAL_OUTPUTS = (96.0, 0.5)

GAINS = ((12.8, -18.9, 3.8), (6.6, -19.4, 4.9))
LAGS = ((16.7, 21.0, 14.9), (10.9, 14.4, 13.2))
DEAD_TIMES = ((1.0, 3.0, 8.1), (7.0, 3.0, 3.4))


def plant(gain_error: float = 0.0, dead_time_error: float = 0.0) -> b.TransferMatrix:
    """The column, at rest at its operating point. The feed is a disturbance.

    gain_error: the share by which all gains exceed the published ones.
    dead_time_error: what is added to all dead times.
    """
    return b.TransferMatrix(
        [[gain * (1 + gain_error) for gain in row] for row in GAINS],
        [[[lag, 1.0] for lag in row] for row in LAGS],
        [[max(time + dead_time_error, 0.0) for time in row] for row in DEAD_TIMES],
        inputs=INPUTS,
        outputs=OUTPUTS,
        u0=NOMINAL_INPUTS,
        y0=NOMINAL_OUTPUTS,
    )
