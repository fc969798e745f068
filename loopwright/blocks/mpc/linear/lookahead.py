"""Bounds on an output beyond the horizon, where the horizon alone would not protect it.

That is so if the horizon ends within a dead time, and if the output first moves the wrong way: a plan could then put
off a violation for ever, with ever larger inputs. The inputs are taken to be held from the end of the horizon on.
"""

from __future__ import annotations

import numpy as np

from loopwright.blocks.mpc.linear.plant import Plant
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.riccati import spectral_radius

SETTLING_ROWS = 16


def later_rows(plant: Plant, output: int, horizon: int) -> tuple[Floats, Floats]:
    """The output at some later steps, as gains on the state at step N and on what is added to each next state."""
    own, n, m = plant.only([output]), *plant.B.shape
    growth, dead = spectral_radius(plant.A), int(own.dead_steps()[0, :m].max())
    settling = (
        min(int(4 / (1 - growth)) + 1, 20 * horizon + 200) if growth < 1 - 1e-6 else horizon if growth < 1 + 1e-6 else 1
    )
    responses = own.step_responses(dead + min(n, horizon) + settling + 2)[:, 0, :m]
    turns = (np.minimum(responses.max(axis=0), -responses.min(axis=0)) > 1e-6 * abs(responses).max(axis=0)).any()
    if dead < horizon and not turns:
        return np.zeros((0, n)), np.zeros((0, n))
    wanted = {*range(1, dead + 1), *(dead + np.geomspace(1, settling, SETTLING_ROWS).round().astype(int)).tolist()}
    by_state, by_push, rows = own.C[0], np.zeros(n), []
    for step in range(1, max(wanted) + 1):
        by_state, by_push = by_state @ plant.A, by_push + by_state
        rows += [(by_state, by_push)] * (step in wanted)
    return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])
