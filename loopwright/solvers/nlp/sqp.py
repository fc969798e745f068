"""Sequential quadratic programming, with the states condensed out of each subproblem.

The Hessian is Gauss-Newton's for as long as that converges quickly. It lacks the curvature of the model, which
matters where errors stay large or a gain passes through zero, and that of an economic cost; those get the full one.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp.problem import Path, Solution
from loopwright.solvers.nlp.subproblem import Quadratic, Step, best_step

SUFFICIENT_DECREASE = 1e-4
SHORTEST_STEP = 1e-7
SLOW = 0.25  # Gauss-Newton is given up when a step is longer than this share of the last
ELASTIC = 1e6  # in the search for a feasible path, how much more than the cost a violation counts
MOST_GROWTH = 1e5  # of an input's effect over the horizon; a condensed Hessian loses twice as many digits


def can_condense(path: Path) -> bool:
    """Whether an unstable model leaves enough digits once its states are written in terms of the inputs."""
    effects = path.first_effects().tolist()
    early = max(effects[: path.horizon.moves.searchsorted(1) + path.nx])
    return early == 0 or (max(effects) <= MOST_GROWTH * early and early < np.inf)


def real_time_iteration(path: Path) -> Solution:
    """One full step (Diehl, Bock and Schlöder, 2005). The next sample corrects what it leaves undone."""
    quadratic = Quadratic.at(path, None, path.horizon.has_economic_cost)
    if quadratic is None or not can_condense(path):
        return Solution("failed", path, 1)
    step = best_step(path, quadratic, _bounded_scale(path))
    if step is None:
        return Solution("infeasible", path, 1)
    for length in 0.5 ** np.arange(8):
        if (trial := _advance(path, step, length)).exists:
            return Solution("suboptimal", trial, 1)
    return Solution("failed", path, 1)


def solve_sqp(path: Path, tolerance: float, max_iterations: int) -> Solution:
    """Iterates to a local optimum, with a line search on an exact penalty function."""
    solution = _iterate(path, tolerance, max_iterations)
    return solution if can_condense(solution.path) else solution._replace(status="failed")


def _iterate(path: Path, tolerance: float, max_iterations: int) -> Solution:
    full, last_size, weight, scale = path.horizon.has_economic_cost, np.inf, 0.0, _bounded_scale(path)
    step, iteration, was_restored = None, 0, False
    while iteration < max_iterations:
        iteration += 1
        quadratic = Quadratic.at(path, step, full)
        if quadratic is None:
            return Solution("failed", path, iteration)
        step = best_step(path, quadratic, scale, step)
        if step is None:
            if was_restored or not path.problem.hard.any():
                return path.unfinished(iteration, "infeasible") if was_restored else Solution("failed", path, iteration)
            path, spent = _restored(path, quadratic.magnitude, tolerance, max_iterations - iteration)
            iteration, was_restored = iteration + spent, True
            continue

        size, bend = abs(step.change).max(), float(step.change @ quadratic.hessian @ step.change)
        missed = path.violation(scale)
        is_feasible = missed <= 100 * tolerance
        rise = _cost_slope(path, step)
        if is_feasible and (size <= 100 * tolerance or max(bend, -rise) <= 0.1 * tolerance * abs(path.smooth_cost)):
            final = _advance(path, step, 1.0)
            is_better = final.exists and final.violation(scale) <= 100 * tolerance
            return Solution("optimal", final if is_better else path, iteration)

        weight = max(weight / 2, 1.5 * _highest_price(path, step, scale), (2 * rise + bend) / missed if missed else 0)
        trial, length = _line_search(path, step, min(rise - weight * missed, 0.0), weight, scale)
        if trial is None:  # no step downhill is left: a kink of the model, or the limit of rounding
            return Solution(
                "suboptimal" if is_feasible else "infeasible" if was_restored else "failed", path, iteration
            )
        full = full or length < 1 or size > SLOW * last_size
        path, last_size = trial, size if iteration > 1 else np.inf
    return path.unfinished(iteration)


def _bounded_scale(path: Path) -> Floats:
    return path.bounded_scale if len(path.bounded) else path.bounded


def _restored(path: Path, magnitude: float, tolerance: float, max_iterations: int) -> tuple[Path, int]:
    """The path that misses the hard bounds least. Bounds that a linearization cannot meet may still be met."""
    problem, limits = path.problem, path.problem.signal_limits
    places, soft = problem.bounded_signals, limits.soft.copy()
    elastic = ELASTIC * magnitude / path.bounded_scale[: len(places[0])] ** 2
    soft[places] = np.where(np.isinf(soft[places]), elastic, soft[places])
    if np.array_equal(soft, limits.soft):
        return path, 0
    relaxed = dataclasses.replace(problem, signal_limits=limits._replace(soft=soft))
    start = Path(relaxed, path.method, path.inputs, None if problem.chained else path.states)
    _, found, iterations = _iterate(start, 100 * tolerance, max_iterations // 2)
    return path.moved(found.inputs, found.states), iterations


def _line_search(path: Path, step: Step, slope: float, weight: float, scale: Floats) -> tuple[Path | None, float]:
    """A good step opens defects of the second order, which can outweigh its gain: the Maratos effect. So before a step
    is shortened, its inputs are tried with the states that follow from them.
    """
    merit, length, size = path.cost + weight * path.violation(scale), 1.0, abs(step.change).max()
    rounding = 1e-14 * (abs(merit) + weight * path.states.size)

    def rise_to(trial: Path) -> float:
        return trial.cost + weight * trial.violation(scale) - merit if trial.exists else np.inf

    while length * max(size, 1.0) >= SHORTEST_STEP:
        trial, allowed = _advance(path, step, length), SUFFICIENT_DECREASE * length * slope + rounding
        if (rise := rise_to(trial)) <= allowed:
            return trial, length
        if not path.problem.chained and rise_to(trial := trial.simulated()) <= allowed:
            return trial, length
        length *= min(max(0.1, -slope * length / (2 * (rise - slope * length))), 0.5)  # the least of a parabola
    return None, 0.0


def _advance(path: Path, step: Step, length: float) -> Path:
    inputs = path.inputs + length * (step.change * path.horizon.scale).reshape(path.inputs.shape)
    states = path.states + length * (step.values[:-1, : path.nx] - path.states)
    lower, upper = path.problem.input_bounds
    return path.moved(np.minimum(np.maximum(inputs, lower), upper), states)


def _cost_slope(path: Path, step: Step) -> float:
    """Along the step; the penalties, which are convex, count with their whole change."""
    slope = np.vdot(path.prices(), step.values - path.swept[:, :, 0]) + path.move_gradient @ step.change
    return float(slope) + path.problem.penalty(step.bounded) - (path.cost - path.smooth_cost)


def _highest_price(path: Path, step: Step, scale: Floats) -> float:
    """The largest multiplier of a scaled constraint. A penalty function is exact if its weight is above that."""
    problem = path.problem
    highest = abs(step.prices * scale)[problem.hard].max(initial=0.0)
    if not problem.chained:
        costates = path.with_costates(path.prices(step.prices))[:, : path.nx]
        highest = max(highest, abs(costates * problem.state_scale).max())
    return float(highest)
