"""Hard bounds that no input can reach, as within a dead time.

What they bound was settled at earlier ticks, often right on the bound. An error of integration then makes the problem
infeasible, or leaves it no interior, and a solver spends all its iterations on what it cannot change.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp.problem import Limits, Path


def excused(path: Path, margin: float) -> tuple[Path, float]:
    """The path in a problem where such bounds leave a scaled `margin`, and the scaled sum by which they are missed."""
    problem, horizon, (samples, entries) = path.problem, path.horizon, path.problem.bounded_signals
    if not len(samples) or path.swept[0, horizon.rows[2], 1 + path.nx :][entries].any(axis=1).all():
        return path, 0.0
    hard = np.flatnonzero(problem.hard[: len(samples)])
    idle = hard[~path.condensed(horizon.places[:, horizon.rows[2]][samples[hard], entries[hard]])[:, 1:].any(axis=1)]
    if not len(idle) or not (simulated := path if problem.chained else path.simulated()).exists:
        return path, 0.0
    values, scale, (lower, upper, _) = simulated.bounded, path.bounded_scale, problem.limits
    misses = problem.limits.excess(values) / scale
    if misses[idle].sum() > margin:  # a slope of zero may only mark a flat place, which a solver can leave
        idle = idle[_spread(simulated)[idle] <= margin * scale[idle]]
    limits = Limits(*(part.copy() for part in problem.signal_limits))
    limits.lower[samples[idle], entries[idle]] = np.minimum(lower, values - margin * scale)[idle]
    limits.upper[samples[idle], entries[idle]] = np.maximum(upper, values + margin * scale)[idle]
    widened = dataclasses.replace(problem, signal_limits=limits)
    return Path(widened, path.method, path.inputs, None if problem.chained else path.states), float(misses[idle].sum())


def _spread(simulated: Path) -> Floats:
    """The most that each bounded value changes when the inputs go far up, or far down. Infinite if neither can be."""
    changes = []
    for side in (-2.0, 2.0):
        for share in (1.0, 0.1):  # the model may have no value that far away
            inputs = np.clip(
                simulated.inputs + share * side * simulated.horizon.input_scale, *simulated.problem.input_bounds
            )
            if (other := Path(simulated.problem, simulated.method, inputs, None)).exists:
                changes.append(abs(other.bounded - simulated.bounded))
                break
    return np.max(changes, axis=0) if changes else np.full(len(simulated.bounded), np.inf)
