"""What lies beyond the horizon: the steady state, and the invariant set around it."""

from __future__ import annotations

import contextlib

import numpy as np

from loopwright.blocks.mpc.linear.plant import Plant
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError

MOST_SET_STEPS = 4096


def steady_target(plant: Plant, Wy: Floats, Wu: Floats, units: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The steady x and u that minimise |Wy (C x + D u - r)|^2 + |Wu (u - target)|^2, when `push` is added to each
    next state. They are given as gains on (r, target, push). Ranks are decided in the `units` of x and u."""
    from scipy.linalg import null_space, pinv

    x_unit, unit, (p, m), n = units[0], np.concatenate(units), plant.D.shape, len(plant.A)
    r, target, push = np.vsplit(np.eye(p + m + n), [p, p + m])
    balance = np.hstack([np.eye(n) - plant.A, -plant.B]) * unit / x_unit[:, None]
    residuals = np.vstack([Wy @ np.hstack([plant.C, plant.D]), np.hstack([np.zeros((len(Wu), n)), Wu])]) * unit
    forced, family = pinv(balance, rtol=1e-13) @ (push / x_unit[:, None]), null_space(balance, 1e-13)
    choice = pinv(residuals @ family, atol=1e-13 * abs(residuals).max(initial=0))
    steady = unit[:, None] * (forced + family @ choice @ (np.vstack([Wy @ r, Wu @ target]) - residuals @ forced))
    return steady[:n], steady[n:]


def invariant_rows(row: Floats, loop: Floats) -> Floats:
    """The rows `row @ loop^j`, from j = 0 until all later ones are implied, and a row of zeros for the limit.

    They give a signal's distance from its final value, j steps on. Once a row is a weighted mean of the earlier
    ones and the limit, so is every later one, and bounds that hold on these rows hold for ever. That does not
    depend on the bounds, so they may be one-sided, or change during a run.
    """
    from scipy.optimize import nnls

    rows = [np.zeros_like(row), row]
    while len(rows) <= MOST_SET_STEPS:
        for _ in range(1 + len(rows) // 4):
            rows.append(rows[-1] @ loop)
        size = abs(np.array(rows)).max() or 1.0
        points = np.column_stack([np.array(rows) / size, np.ones(len(rows))])
        with contextlib.suppress(RuntimeError):
            if nnls(points[:-1].T, points[-1])[1] < 1e-10:
                return np.array(rows[:-1])
    raise DiagramError(
        f"the unconstrained loop takes more than {MOST_SET_STEPS} steps to settle, too many for a terminal set. "
        "Sample more slowly, or choose terminal='riccati'"
    )
