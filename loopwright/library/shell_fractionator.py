"""The Shell standard control problem: a heavy oil fractionator with three draws and three circulating refluxes.

D. M. Prett and M. Morari (editors), The Shell Process Control Workshop, Butterworths, 1987. Time is in minutes. All
signals are scaled deviations from the operating point.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from loopwright import blocks as b

INPUTS = ("top_draw", "side_draw", "bottoms_duty", "intermediate_duty", "upper_duty")
DISTURBANCES = INPUTS[3:]
OUTPUTS = ("top_end_point", "side_end_point", "top_T", "upper_T", "side_T", "intermediate_T", "bottoms_T")

GAINS = (
    (4.05, 1.77, 5.88, 1.20, 1.44),
    (5.39, 5.72, 6.90, 1.52, 1.83),
    (3.66, 1.65, 5.53, 1.16, 1.27),
    (5.92, 2.54, 8.10, 1.73, 1.79),
    (4.13, 2.38, 6.23, 1.31, 1.26),
    (4.06, 4.18, 6.53, 1.19, 1.17),
    (4.38, 4.42, 7.20, 1.14, 1.26),
)
LAGS = (
    (50, 60, 50, 45, 40),
    (50, 60, 40, 25, 20),
    (9, 30, 40, 11, 6),
    (12, 27, 20, 5, 19),
    (8, 19, 10, 2, 22),
    (13, 33, 9, 19, 24),
    (33, 44, 19, 27, 32),
)
DEAD_TIMES = (
    (27, 28, 27, 27, 27),
    (18, 14, 15, 15, 15),
    (2, 20, 2, 0, 0),
    (11, 12, 2, 0, 0),
    (5, 7, 2, 0, 0),
    (8, 4, 1, 0, 0),
    (20, 22, 0, 0, 0),
)
# How far each gain may be off. The gains of one input are off together, by a share between -1 and 1 of these.
UNCERTAINTIES = (
    (2.11, 0.39, 0.59, 0.12, 0.16),
    (3.29, 0.57, 0.89, 0.13, 0.13),
    (2.29, 0.35, 0.67, 0.08, 0.08),
    (2.34, 0.24, 0.32, 0.02, 0.04),
    (1.71, 0.93, 0.30, 0.03, 0.02),
    (2.39, 0.35, 0.72, 0.08, 0.01),
    (3.11, 0.73, 1.33, 0.18, 0.18),
)


def plant(errors: ArrayLike = 0.0) -> b.TransferMatrix:
    """The fractionator. errors: for each input, the share of its gains' uncertainty that is added to them."""
    gains = np.array(GAINS) + np.array(UNCERTAINTIES) * np.asarray(errors, dtype=float)
    return b.TransferMatrix(
        gains, [[[lag, 1] for lag in row] for row in LAGS], DEAD_TIMES, inputs=INPUTS, outputs=OUTPUTS
    )
