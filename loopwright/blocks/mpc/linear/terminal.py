"""What lies beyond the horizon: the steady state, and the invariant set around it."""

from __future__ import annotations

import contextlib

import numpy as np

from loopwright.blocks.mpc.linear.plant import Plant, nonzero
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError

MOST_SET_STEPS = 4096


def steady_target(plant: Plant, Wy: Floats, Wu: Floats, r: Floats, d: Floats) -> tuple[Floats, Floats]:
    """The steady state (x, u) that minimises |Wy (y - r)|^2 + |Wu u|^2, for each column of r and d."""
    from scipy.linalg import null_space, pinv

    # Ranks are decided in units in which each input has an effect of about 1 on the cost, and on each state.
    reach = plant.reach(np.eye(len(plant.A)), plant.B)
    effects = np.vstack([plant.reach(Wy @ plant.C, plant.B), abs(Wy @ plant.D), abs(Wu)]).max(axis=0, initial=0)
    u_unit = 1 / nonzero(effects)
    x_unit = nonzero((reach * u_unit).max(axis=1))
    n, units = len(x_unit), np.concatenate([x_unit, u_unit])
    balance = np.hstack([np.eye(n) - plant.A, -plant.B]) * units / x_unit[:, None]
    residuals = np.vstack([Wy @ np.hstack([plant.C, plant.D]), np.hstack([np.zeros((len(Wu), n)), Wu])]) * units
    forced, family = pinv(balance, rtol=1e-13) @ (plant.Bd @ d / x_unit[:, None]), null_space(balance, 1e-13)
    wanted = np.vstack([Wy @ (r - plant.Dd @ d), np.zeros((len(Wu), r.shape[1]))])
    choice = pinv(residuals @ family, atol=1e-13 * abs(residuals).max(initial=0))
    target = units[:, None] * (forced + family @ choice @ (wanted - residuals @ forced))
    return target[:n], target[n:]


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
