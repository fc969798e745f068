"""The inputs that a model has had before the start, so that a controller takes over without a kick."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.dynamics import DelayedDynamics, blocks_in
from loopwright.blocks.linear.identified import Identified
from loopwright.blocks.linear.systems import LTI
from loopwright.blocks.linear.transfer import FirstOrderPlusDeadTime
from loopwright.compiler.tracing.graph import Floats

NEWTON_STEPS = 20
AT_REST = 1e-9  # what may be left of an imbalance, as a share of the terms that make it up


def earlier_inputs(model: Any, dynamics: DelayedDynamics) -> Floats:
    """An input's own value; else what an operating point or the contents of a delay line imply; else 0.

    The initial state of an ODE implies nothing, since it need not be at rest.
    """
    given, is_open = np.nan_to_num(dynamics.defaults), np.isnan(dynamics.defaults)
    if isinstance(model, Identified):
        return np.resize(model.u0, len(given))
    if isinstance(model, LTI) and model.absolute:
        return np.resize(model.system.u0, len(given))
    if not is_open.any() or not any(_has_a_past(block) for _, block in blocks_in(model)):
        return given
    x0, history = dynamics.x0, dynamics.history
    lines = dynamics.taps, history
    states = dynamics.f, x0 if dynamics.dt else np.zeros(len(x0))
    for equations in ([states, lines], [lines]):
        if (found := _solved(dynamics, equations, given, is_open)) is not None:
            return found
    return given


def _has_a_past(block: Block) -> bool:
    has_point = isinstance(block, Identified | FirstOrderPlusDeadTime) or (isinstance(block, LTI) and block.absolute)
    return has_point or block.delay_line is not None


def _solved(dynamics: DelayedDynamics, equations: list[Any], guess: Floats, is_open: Any) -> Floats | None:
    """The inputs with which each (function, value) holds, for the rows that they act on."""
    first = 1 + len(dynamics.x0)
    point, columns = np.concatenate([[0.0], dynamics.x0, guess, dynamics.history]), first + np.flatnonzero(is_open)
    equations = [(f, f.jacobian(columns.tolist()), value) for f, value in equations if len(value)]
    for _ in range(NEWTON_STEPS if equations else 0):
        try:
            with np.errstate(all="ignore"):
                misses = np.concatenate([f(point) - value for f, _, value in equations])
                slopes = np.vstack([slope(point) for _, slope, _ in equations])
        except (ArithmeticError, ValueError):
            return None
        if not np.isfinite(misses.sum() + slopes.sum()):
            return None
        rows = slopes.any(axis=1)
        misses, slopes = misses[rows], slopes[rows]
        if (abs(misses) <= AT_REST * abs(slopes) @ abs(point[columns])).all():
            return point[first : first + len(guess)]
        sizes = abs(slopes).max(axis=1)
        point[columns] -= np.linalg.lstsq(slopes / sizes[:, None], misses / sizes, rcond=None)[0]
    return None
