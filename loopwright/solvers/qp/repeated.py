"""Solving a `ParametricLeastSquares` for new parameters, in the scheduler's subset of Python."""

from __future__ import annotations

import math

from loopwright.solvers.qp.dual import (
    INFEASIBLE,
    OPTIMAL,
    SLIPPAGE,
    UNSURE,
    ActiveSet,
    dot,
    forget,
    multiply,
    nearest,
)
from loopwright.solvers.qp.priorities import ELBOW_ROOM
from loopwright.solvers.scheduler.native import Code, Doubles, Struct, add_scaled, call, copy, native, shift, struct


@struct
class Repeated(Struct):
    """The problem's matrices, column after column, with the working space of one run."""

    n_parameters: int
    n_outputs: int
    n_residuals: int
    n_bounds: int
    n_imposed: int  # rows
    unit: float
    gain: Doubles
    correction: Doubles
    imposed: Doubles
    stack: Doubles  # a product with `gain` or `imposed`. The bounds of `qp` lie within it
    qp: ActiveSet

    # Bounds that cannot all be met give way in the order of their ranks, as in `give_way`.
    n_levels: int  # zero if they do not
    levels: Doubles  # the ranks above zero, in order
    ranks: Doubles
    gives: Doubles  # how far each row gives way for a unit of its slack
    eased: ActiveSet  # `qp`, with a further variable for the slack of each row of one rank
    eased_rank: float

    # Python solves `qp` or `eased` when the native method is unsure or not wanted. It sets `opinion` and v.
    has_own_solver: int
    second_opinion: Code
    is_easing: int
    opinion: int
    failure: int  # of a call

    status: int
    has_answer: int  # if only with relaxed bounds
    cost: float


@native
def _decide(problem: Repeated, qp: ActiveSet, is_easing: bool) -> int:
    problem.opinion, problem.is_easing = nearest(qp) if problem.has_own_solver else UNSURE, is_easing
    if problem.opinion == UNSURE and not problem.failure:
        problem.failure = call(problem.second_opinion, qp.lower, qp.v)
    return problem.opinion


@native
def _ease(problem: Repeated, rank: float) -> None:
    """Makes `eased` the problem in which this rank gives way, and later ones do not count."""
    qp, eased = problem.qp, problem.eased
    for row in range(qp.m):
        counts = problem.ranks[row] <= rank
        eased.lower[row], eased.upper[row] = (qp.lower[row], qp.upper[row]) if counts else (-math.inf, math.inf)
    if rank == problem.eased_rank:
        return
    forget(eased)
    problem.eased_rank, eased.n = rank, qp.n
    for row in range(qp.m):
        eased.norms[row] = qp.norms[row]
        if problem.ranks[row] == rank:
            for other in range(qp.m):
                eased.columns[eased.n * qp.m + other] = problem.gives[row] if other == row else 0.0
            eased.norms[row] = math.sqrt(qp.norms[row] ** 2 + problem.gives[row] ** 2)
            eased.n += 1


@native
def _relax(problem: Repeated) -> None:
    """Comes as near as it can to the bounds of each rank in turn."""
    qp = problem.qp
    for level in range(problem.n_levels):
        rank = problem.levels[level]
        _ease(problem, rank)
        if _decide(problem, problem.eased, True) != OPTIMAL:
            return
        problem.has_answer, worst = 1, 0.0
        copy(problem.eased.v, qp.v, qp.n)
        multiply(qp.columns, qp.v, qp.values, qp.m, qp.n)
        for row in range(qp.m):
            if problem.ranks[row] == rank:
                worst = max(worst, qp.lower[row] - qp.values[row], qp.values[row] - qp.upper[row])
        for row in range(qp.m):
            if problem.ranks[row] == rank:
                qp.lower[row] = min(qp.lower[row], qp.values[row] - ELBOW_ROOM * worst)
                qp.upper[row] = max(qp.upper[row], qp.values[row] + ELBOW_ROOM * worst)


@native
def solve(problem: Repeated, parameters: Doubles, outputs: Doubles) -> None:
    """Sets the status and, if there is an answer, the outputs and the cost."""
    qp, n, stack = problem.qp, problem.n_outputs, problem.stack
    multiply(problem.gain, parameters, stack, n + problem.n_residuals + 2 * problem.n_bounds, problem.n_parameters)
    problem.status, problem.cost = OPTIMAL, dot(shift(stack, n), shift(stack, n), problem.n_residuals)
    is_bounded = is_hopeless = False
    for row in range(problem.n_bounds):
        miss = max(qp.lower[row], -qp.upper[row])
        is_bounded |= miss > 0.0
        if row >= qp.m and miss > SLIPPAGE * qp.tolerance:  # no decision can change this row
            problem.status = INFEASIBLE
            is_hopeless |= problem.ranks[row] == 0.0
    if not is_bounded:
        problem.has_answer = 1
        copy(stack, outputs, n)
        return
    if problem.status == OPTIMAL:
        problem.status = _decide(problem, qp, False)
    problem.has_answer = problem.status == OPTIMAL
    if not (problem.has_answer or is_hopeless):
        _relax(problem)
    if problem.has_answer:
        multiply(problem.correction, qp.v, outputs, n, qp.n)
        add_scaled(outputs, 1.0, stack, n)
        problem.cost += problem.unit**2 * dot(qp.v, qp.v, qp.n)


@native
def impose(problem: Repeated, values: Doubles, n_values: int, outputs: Doubles) -> None:
    """Sets the outputs and the cost for values that are given to the inputs. The parameters follow those values."""
    n, stack = problem.n_outputs, problem.stack
    multiply(problem.imposed, values, stack, problem.n_imposed, n_values + problem.n_parameters)
    copy(stack, outputs, n)
    problem.cost = dot(shift(stack, n), shift(stack, n), problem.n_imposed - n)
