"""The quadratic program of one SQP iteration. Its variables are the change of the scaled free inputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp import active_set
from loopwright.solvers.nlp.problem import Path

FLATTEST = 1e-11  # the least curvature of a Gauss-Newton Hessian, as a share of the greatest
FLATTEST_FULL = 1e-8  # the same for the full one, which is known to fewer digits
TOUCHING = 1e-7  # a scaled value this near to its bound is guessed to stay there


class Step(NamedTuple):
    """change: of the scaled free inputs.
    values, bounded: those of the sweep, and the bounded values, after it; to first order.
    prices: the multipliers of the bounded values.
    sides: for the free inputs and then the bounded values, 1 where an upper bound holds it back, and -1 for a lower.
    normals: (rows, free inputs), those of the hard bounds on the bounded values that hold it back.
    """

    change: Floats
    values: Floats
    bounded: Floats
    prices: Floats
    sides: Floats
    normals: Floats


class Quadratic(NamedTuple):
    """The smooth cost near a path. The Hessian is positive definite, and `magnitude` is the size of the entries."""

    hessian: Floats
    gradient: Floats
    magnitude: float

    @staticmethod
    def at(path: Path, last: Step | None, full: bool) -> Quadratic | None:
        """With the full Hessian, for the multipliers of the last step, or with Gauss-Newton's. None on overflow."""
        hessian, gradient = path.quadratic(
            path.curvature(path.with_costates(path.prices(last and last.prices))) if full else None
        )
        if not np.isfinite(hessian.sum() + gradient.sum()):
            return None
        magnitude = float(max(abs(hessian.diagonal()).max(), abs(gradient).max())) or 1.0
        hessian.flat[:: len(hessian) + 1] += FLATTEST * magnitude
        if full and not active_set.is_positive_definite(hessian):
            values, vectors = np.linalg.eigh(hessian)
            if last and len(active := np.vstack([np.eye(len(hessian))[last.sides[: len(hessian)] != 0], last.normals])):
                # Curvature across an active constraint does not alter the step, so adding some spares the rest.
                normals = active / np.linalg.norm(active, axis=1, keepdims=True).clip(1e-300)
                values, vectors = np.linalg.eigh(hessian - 100 * values[0] * normals.T @ normals)
            hessian = (vectors * np.maximum(abs(values), FLATTEST_FULL * magnitude)) @ vectors.T
        return Quadratic(hessian, gradient, magnitude)


def best_step(path: Path, quadratic: Quadratic, bounded_scale: Floats, last: Step | None = None) -> Step | None:
    """None if the linearized hard bounds cannot be met."""
    problem, horizon, n = path.problem, path.horizon, len(quadratic.gradient)
    lower, upper = (((side - path.inputs) / horizon.input_scale).ravel() for side in problem.input_bounds)
    rows, give, start, closing = np.zeros((0, n)), bounded_scale, path.bounded, np.zeros(n + len(bounded_scale))
    if len(start):
        signals = path.condensed(horizon.places[:, horizon.rows[2]][problem.bounded_signals])
        rows = np.vstack([signals[:, 1:], horizon.differences[problem.bounded_moves] * horizon.scale])
        rows /= bounded_scale[:, None]
        lower = np.concatenate([lower, (problem.limits.lower - start) / bounded_scale])
        upper = np.concatenate([upper, (problem.limits.upper - start) / bounded_scale])
        give = 0.5 / (problem.limits.soft * bounded_scale**2)
        closing[n : n + len(signals)] = signals[:, 0] / bounded_scale[: len(signals)]  # what closing the defects adds

    guess = last.sides if last else np.where(upper < TOUCHING, 1.0, -1.0 * (lower > -TOUCHING))
    answer = active_set.solve(active_set.QP(*quadratic, rows, give, lower - closing, upper - closing), guess)
    if answer is None:
        return None
    change, multipliers = answer
    values, sides = path.swept[:, :, 0] + path.response(change), np.sign(multipliers)
    if not len(start):
        return Step(change, values, start, start, sides, rows)
    bounded = start + (closing[n:] + rows @ change) * bounded_scale
    return Step(change, values, bounded, multipliers[n:] / bounded_scale, sides, rows[problem.hard & (sides[n:] != 0)])
