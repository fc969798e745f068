"""Solving a problem from a guess, with an integration method that is checked against a finer one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp import integrating
from loopwright.solvers.nlp.problem import USABLE, Path, Problem, Solution
from loopwright.solvers.nlp.reach import excused
from loopwright.solvers.nlp.sqp import can_condense, real_time_iteration, solve_sqp
from loopwright.solvers.nlp.stages import Method

# From the cheapest to the most able. On a stiff model the explicit ones fail their check, at little cost.
LADDER = (*(Method("rk4", n) for n in (1, 2, 4, 8)), *(Method("radau", n) for n in (1, 2, 4, 8, 16, 32)))
STATE_ERROR = 1e-5  # in one sample, as a share of the state's size
ROUGH_STATE_ERROR = 1e-3  # from ROUGH substeps on: what is left by then comes from a kink or a jump
ROUGH = 8
SLOPE_ERROR = 0.05  # at a steady state an unstable method gives the right states, and only its slopes betray it
NEARLY = 100  # a solution with this many times the allowed error is still of use
RUNAWAY = 1e10  # a scaled input beyond this means that the cost has no minimum
ALWAYS_DENSE, MOST_DENSE = 300, 1500  # free inputs and slacks; between these, see `_suits_dense_algebra`
DENSE_PER_VARIABLE = 40  # the same, for each state and input of the model
IN_PLAY = 1 / 3  # the share of the soft bounds that can be expected to need a slack
DOUBT = 10  # SQP iterations; a problem that takes as many may have several minima, so IPOPT is asked too
CLEARLY = 1e-3  # the share of the cost by which another minimum must be better
PATIENCE = 25  # SQP iterations; a problem that takes more is far from its guess, where IPOPT does better


def optimize(path: Path, solver: str, tolerance: float, max_iterations: int) -> Solution:
    """With "sqp", "ipopt" or "rti"; or "auto", which is SQP where that suits and succeeds, and otherwise IPOPT."""
    path, missed = excused(path, 100 * tolerance)
    if missed > USABLE:
        return Solution("infeasible", path, 0)
    solution = _optimize(path, solver, tolerance, max_iterations)
    is_inexact = solution.status == "optimal" and missed > 100 * tolerance
    return solution._replace(status="suboptimal") if is_inexact else solution


def _optimize(path: Path, solver: str, tolerance: float, max_iterations: int) -> Solution:
    if solver == "rti":
        return real_time_iteration(path)
    first = None
    if solver == "sqp" or (solver == "auto" and _suits_dense_algebra(path) and can_condense(path)):
        first = solve_sqp(path, tolerance, max_iterations if solver == "sqp" else min(max_iterations, PATIENCE))
        if solver == "sqp" or (first.status == "optimal" and first.iterations < DOUBT):
            return first
    second = _by_ipopt(path, tolerance, max_iterations)
    if first and first.status == "optimal":
        return second if improves(second, first.path) else first
    if first is None or second.status == "optimal":
        return second
    ranks = {"suboptimal": 0, "infeasible": 1, "failed": 2}
    return min(second, first, key=lambda solution: (ranks[solution.status], solution.path.cost))


def _by_ipopt(path: Path, tolerance: float, max_iterations: int) -> Solution:
    """Single shooting loses its digits on an unstable model as condensing does, so the states become variables then."""
    from loopwright.solvers.nlp.ipopt import solve_ipopt

    problem = path.problem
    if not problem.chained:
        return solve_ipopt(path, tolerance, max_iterations)
    if can_condense(path) and can_condense((solution := solve_ipopt(path, tolerance, max_iterations)).path):
        return solution
    start = Path(dataclasses.replace(problem, chained=False), path.method, path.inputs, problem.guessed_states)
    return solve_ipopt(start, tolerance, max_iterations) if start.exists else Solution("failed", path, 0)


def _suits_dense_algebra(path: Path) -> bool:
    """SQP's work grows with the cube of the horizon, and soonest with bounds on more than the inputs. IPOPT's grows
    only in proportion to the horizon, but steeply with the number of states and inputs.
    """
    problem = path.problem
    size = path.inputs.size + IN_PLAY * np.count_nonzero(~problem.hard)
    most = DENSE_PER_VARIABLE * len(problem.scale) if len(problem.hard) else MOST_DENSE
    return bool(size <= min(max(most, ALWAYS_DENSE), MOST_DENSE))


def improves(other: Solution, path: Path) -> bool:
    """Whether it is another minimum, and clearly a better one."""
    return other.status == "optimal" and other.path.cost < path.cost - CLEARLY * abs(path.cost)


def solve(problem: Problem, methods: Sequence[Method], optimizer: Callable[[Path], Solution]) -> Solution | None:
    """With the first of the methods that is accurate both along the guess and along the solution.

    A single method is taken on trust. If none of several is accurate, the best serves, but the solution is not
    called optimal. None if the model has no value along the guess.
    """
    nx, nu = problem.horizon.stages.nx, problem.horizon.stages.nu
    inputs, is_reachable = _within_bounds(problem, problem.points[problem.horizon.starts, 1 + nx : 1 + nx + nu])
    states = None if problem.chained else problem.guessed_states
    rejected: list[tuple[float, Path, Solution | None]] = []

    def finish(path: Path) -> Solution:
        solution = optimizer(path) if is_reachable else Solution("infeasible", path, 0)
        has_run_away = abs(solution.path.inputs / problem.horizon.input_scale).max() > RUNAWAY
        return Solution("failed", path, solution.iterations) if has_run_away else solution

    with np.errstate(all="ignore"):
        for method in methods:
            path, solution = Path(problem, method, inputs, states), None
            if not path.exists:
                continue
            if len(methods) == 1:
                return finish(path)
            if (error := _error(path)) <= 1:
                solution = finish(path)
                if (error := _error(solution.path)) <= 1:
                    return solution
                if solution.status == "optimal" and error <= NEARLY:
                    inputs, states = solution.path.inputs, None if problem.chained else solution.path.states
            rejected.append((error, path, solution))
        if not rejected:
            return None
        error, path, solution = min(rejected, key=lambda entry: entry[0])
        solution = solution or finish(path)
        if solution.status in ("optimal", "suboptimal"):
            return solution._replace(status="suboptimal" if error <= NEARLY else "failed")
        return solution


def _within_bounds(problem: Problem, guess: Floats) -> tuple[Floats, bool]:
    """Free inputs near the guess that keep to the hard bounds on inputs and moves, and whether there are any."""
    (lower, upper), (fall, rise, soft) = problem.input_bounds, problem.move_limits
    inputs, last = np.minimum(np.maximum(guess, lower), upper), problem.last_input
    if not len(problem.bounded_moves):
        return inputs, True
    fall, rise = np.where(np.isinf(soft), fall, -np.inf), np.where(np.isinf(soft), rise, np.inf)
    for row in inputs:
        last = row[:] = np.minimum(np.maximum(row, last + fall), last + rise)
    rounding = 1e-12 * problem.horizon.input_scale
    return inputs, bool(np.all((lower - rounding <= inputs) & (inputs <= upper + rounding)))


def _error(path: Path) -> float:
    """How far steps of half the length change the states and their slopes, as a multiple of what is allowed."""
    scale, (name, substeps) = path.problem.state_scale, path.method
    finer = path.horizon.stages.sweep(Method(name, 2 * substeps), path.points, scale)
    if finer is None:
        return np.inf
    integrating.compare(path.swept, finer, scale, errors := np.zeros(2))
    in_states, in_slopes = errors.tolist()
    return float(max(in_states / (STATE_ERROR if substeps < ROUGH else ROUGH_STATE_ERROR), in_slopes / SLOPE_ERROR))
