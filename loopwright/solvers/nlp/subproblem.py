"""The quadratic program of one SQP iteration. Its variables are the change of the scaled free inputs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp.problem import Path
from loopwright.solvers.qp.least_distance import LeastDistance

FLATTEST = 1e-11  # the least curvature of a Gauss-Newton Hessian, as a share of the greatest
FLATTEST_FULL = 1e-8  # the same for the full one, which is known to fewer digits


class Step(NamedTuple):
    """change: of the scaled free inputs.
    values, bounded: those of the sweep, and the bounded values, after it; to first order.
    prices: the multipliers of the bounded values.
    active: (rows, free inputs), the normals of the hard constraints that hold it back.
    """

    change: Floats
    values: Floats
    bounded: Floats
    prices: Floats
    active: Floats


class Quadratic(NamedTuple):
    """The smooth cost near a path. The Hessian is positive definite, and `magnitude` is the size of the entries."""

    hessian: Floats
    gradient: Floats
    magnitude: float

    @staticmethod
    def at(path: Path, last: Step | None, full: bool) -> Quadratic | None:
        """With the full Hessian, for the multipliers of the last step, or with Gauss-Newton's. None on overflow."""
        hessian, gradient = path.gauss_newton()
        if full:
            curvature = path.condensed_curvature(path.with_costates(path.prices(last and last.prices)))
            hessian, gradient = hessian + curvature[1:, 1:], gradient + curvature[0, 1:]
        if not np.isfinite(hessian.sum() + gradient.sum()):
            return None
        magnitude = float(max(abs(hessian.diagonal()).max(), abs(gradient).max())) or 1.0
        hessian.flat[:: len(hessian) + 1] += FLATTEST * magnitude
        if full and lapack.dpotrf(hessian)[1]:
            values, vectors = np.linalg.eigh(hessian)
            if last and len(last.active):
                # Curvature across an active constraint does not alter the step, so adding some spares the rest.
                normals = last.active / np.linalg.norm(last.active, axis=1, keepdims=True).clip(1e-300)
                values, vectors = np.linalg.eigh(hessian - 100 * values[0] * normals.T @ normals)
            hessian = (vectors * np.maximum(abs(values), FLATTEST_FULL * magnitude)) @ vectors.T
        return Quadratic(hessian, gradient, magnitude)


def best_step(path: Path, quadratic: Quadratic, bounded_scale: Floats) -> Step | None:
    """None if the linearized hard bounds cannot be met."""
    problem, horizon, n = path.problem, path.horizon, len(quadratic.gradient)
    normals, inputs = np.eye(n), path.inputs.ravel()
    lower, upper = ((side[horizon.entries] - inputs) / horizon.scale for side in problem.input_bounds)
    slopes, start = np.zeros((0, n)), path.bounded
    if len(start):
        rows = path.condensed[:, horizon.rows[2]][problem.bounded_signals]
        slopes = np.vstack([rows[:, 1:], horizon.differences[problem.bounded_moves] * horizon.scale])
        start = start + np.concatenate([rows[:, 0], np.zeros(len(problem.bounded_moves))])
        normals = np.vstack([normals, slopes / bounded_scale[:, None]])
        lower = np.concatenate([lower, (problem.limits.lower - start) / bounded_scale])
        upper = np.concatenate([upper, (problem.limits.upper - start) / bounded_scale])

    # With change = free + whiten @ v the cost is |v|² / 2, and each soft bound adds an entry to v.
    whiten = lapack.dtrtri(lapack.dpotrf(quadratic.hessian / quadratic.magnitude)[0])[0]
    change = -whiten @ (quadratic.gradient @ whiten) / quadratic.magnitude
    reached, multipliers = normals @ change, np.zeros(len(normals))
    soft = n + np.flatnonzero(~problem.hard)
    if (reached < lower).any() or (reached > upper).any():
        give = np.zeros((len(normals), len(soft)))
        weights = 2 * (problem.limits.soft * bounded_scale**2)[soft - n] / quadratic.magnitude
        give[soft, np.arange(len(soft))] = weights**-0.5
        status, v, multipliers = LeastDistance(np.hstack([normals @ whiten, give])).solve(
            lower - reached, upper - reached
        )
        if status != "optimal":
            return None
        change += whiten @ v[:n]
    values = path.swept[:, :, 0] + path.condensed @ np.concatenate([[1.0], change])
    prices = quadratic.magnitude * multipliers[n:] / bounded_scale
    multipliers[soft] = 0.0
    return Step(change, values, start + slopes @ change, prices, normals[multipliers != 0])
