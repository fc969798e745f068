"""One tick of a linear predictive controller, in the scheduler's subset of Python.

All that follows from the model and the tuning has been worked out beforehand, as matrices that multiply the data: the
block's state, its wired signals and a 1, less their operating point. Matrices are given column after column.
"""

from __future__ import annotations

import math

from loopwright.solvers.qp.dual import OPTIMAL, dot, multiply
from loopwright.solvers.qp.repeated import Repeated, impose, solve
from loopwright.solvers.scheduler.native import Code, Doubles, Struct, add_scaled, call, copy, native, shift, struct

FAR = 1e30  # stands for an infinite bound on a wire, since 0 * inf is NaN
INVALID = 4  # the status for NaN at an input

# The first arguments. VERDICT is a status that rules out a solve, or zero. There follow five vectors with a value for
# each input: what is given by hand or else the target, and the hard u_min, u_max, du_min and du_max. The data are last.
TIME, MANUAL, VERDICT, VECTORS = range(4)
# The results are the problem's outputs, which start with the input to apply, and then these.
IS_RUNNING_AWAY, STATUS, COST, N_REPORTS = range(4)
HOLD, PLAN, NOMINAL = range(3)

LEAST_WINDOWS = 5
LEAST_RISE = math.log(1e4)  # of the cost, so a hundredfold of the signals


@struct
class Runaway(Struct):
    """The highest cost in each window of time must rise, far, and at a rate that does not flag as a ramp's would."""

    window: float
    end: float  # of the present window
    peak: float  # in it
    n_rising: int  # windows in a row. The first is not counted on, for the loop may have been at rest in part of it
    second: float  # the logarithms of the peaks of the second of those, and of the last
    last: float
    is_seen: int


@struct
class Tick(Struct):
    """A controller, with the working space of one run."""

    n_data: int
    origin: Doubles
    data: Doubles

    # What is measured. The ints that are not counts are places in the data.
    n_measured: int
    y: int
    expected: Doubles  # the matrix that gives what the model expects of y
    n_observed: int  # the states of the observer; zero without one
    observed: int
    missing: int
    rest: Doubles  # the matrix that gives the observer's state from a surprise that has long been there
    spread: Doubles  # the covariance of the surprises
    n_states: int  # on the wire at x, if their last values are kept
    x: int
    last_x: Doubles  # the place of each one's last value
    known: Doubles  # the data, with zero for what is not
    surprises: Doubles
    likeliest: Doubles
    remaining: Doubles  # a covariance

    # The fallback.
    fallback: int
    n_inputs: int
    n_moves: int
    planned: Doubles  # for each move, the place in the data of the input that the last plan had for it
    inputs: Doubles  # of each move. The data follow them

    problem: Repeated
    runaway: Runaway

    # For a problem that is not condensed, Python stands in for `solve` and `impose`.
    solve_large: Code
    impose_large: Code


@native
def _keep_known(tick: Tick) -> None:
    """Fills `known` and `surprises`. The latter are not finite where a measurement is missing."""
    for i in range(tick.n_data):
        tick.known[i] = tick.data[i] if abs(tick.data[i]) <= FAR else 0.0
    multiply(tick.expected, tick.known, tick.likeliest, tick.n_measured, tick.n_data)
    for i in range(tick.n_measured):
        tick.surprises[i] = tick.data[tick.y + i] - tick.likeliest[i]


@native
def _observe(tick: Tick) -> None:
    """Takes an output that is measured for the first time to have long been there, and fills in those that are missing
    with their likeliest values, given the others. That makes the observer's update one by the others alone."""
    p, y = tick.n_measured, shift(tick.data, tick.y)
    n_first, n_lost = 0, 0
    for i in range(p):
        n_first += abs(y[i]) < math.inf and tick.data[tick.missing + i] < 0.0
        n_lost += not abs(y[i]) < math.inf
    if n_first:
        _keep_known(tick)
        for i in range(p):
            if abs(y[i]) < math.inf and tick.data[tick.missing + i] < 0.0:
                change = shift(tick.rest, i * tick.n_observed)
                add_scaled(shift(tick.data, tick.observed), tick.surprises[i], change, tick.n_observed)
    if n_lost:
        _keep_known(tick)
        copy(tick.spread, tick.remaining, p * p)
        for i in range(p):
            if abs(y[i]) < math.inf:
                column = shift(tick.remaining, i * p)
                add_scaled(tick.likeliest, (y[i] - tick.likeliest[i]) / column[i], column, p)
                for j in range(i + 1, p):
                    add_scaled(shift(tick.remaining, j * p), -column[j] / column[i], column, p)
        for i in range(p):
            if not abs(y[i]) < math.inf:
                y[i] = tick.likeliest[i]


@native
def _close_gaps(tick: Tick) -> None:
    """A lost x is taken to have stayed, and y then to be as the model says, so that a steady loop feels nothing."""
    has_lost_x = has_lost_y = False
    for i in range(tick.n_states):
        has_lost_x |= not abs(tick.data[tick.x + i]) <= FAR
    for i in range(tick.n_measured):
        has_lost_y |= not abs(tick.data[tick.y + i]) <= FAR
    if has_lost_x:
        for i in range(tick.n_states):
            tick.data[tick.x + i] = tick.data[int(tick.last_x[i])]
    _keep_known(tick)
    copy(tick.known, tick.data, tick.n_data)
    if (has_lost_x or has_lost_y) and not tick.n_observed:
        copy(tick.likeliest, shift(tick.data, tick.y), tick.n_measured)


@native
def _clip(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)


@native
def _forecast(tick: Tick, vectors: Doubles, is_manual: bool, results: Doubles) -> None:
    """The outputs and the cost of the input that is given by hand, or else of the fallback. That keeps the hard bounds;
    if they conflict, those on moves give way."""
    m = tick.n_inputs
    _close_gaps(tick)
    for i in range(m):
        point = tick.origin[i]
        u = point + tick.data[i]
        for move in range(tick.n_moves):
            wanted = vectors[i] if is_manual or tick.fallback == NOMINAL else u
            if tick.fallback == PLAN and not is_manual:
                wanted = point + tick.data[int(tick.planned[move]) + i]
            reached = _clip(wanted, u + vectors[3 * m + i], u + vectors[4 * m + i])
            u = wanted if is_manual else _clip(reached, vectors[m + i], vectors[2 * m + i])
            tick.inputs[move * m + i] = u - point
    if tick.impose_large.address:
        tick.problem.failure = call(tick.impose_large, tick.inputs, results)
    else:
        impose(tick.problem, tick.inputs, tick.n_moves * m, results)


@native
def _note_cost(runaway: Runaway, t: float, cost: float) -> None:
    if t >= runaway.end:
        level = math.log(runaway.peak) if runaway.peak > 0.0 else -math.inf
        runaway.n_rising = (runaway.n_rising if level > runaway.last + 0.05 else 0) + (runaway.peak > 0.0)
        if runaway.n_rising == 2:
            runaway.second = level
        rise = level - runaway.second if runaway.n_rising > LEAST_WINDOWS else 0.0
        runaway.is_seen = rise > LEAST_RISE and level - runaway.last > 0.8 * rise / (runaway.n_rising - 2)
        runaway.end, runaway.peak, runaway.last = t + runaway.window, 0.0, level
    if cost > runaway.peak:
        runaway.peak = cost


@native
def control(tick: Tick, arguments: Doubles, results: Doubles) -> int:
    """The tick, in the form of a callee."""
    problem, m, vectors = tick.problem, tick.n_inputs, shift(arguments, VECTORS)
    for i in range(tick.n_data):
        tick.data[i] = vectors[5 * m + i] - tick.origin[i]
    if tick.n_observed:
        _observe(tick)
    is_manual = arguments[MANUAL] > 0.0
    problem.status, problem.has_answer, problem.failure = OPTIMAL, 0, 0
    if not is_manual:
        if arguments[VERDICT] != OPTIMAL and arguments[MANUAL] <= 0.0:
            problem.status = int(arguments[VERDICT])
        elif not (arguments[MANUAL] <= 0.0 and dot(tick.data, tick.data, tick.n_data) < math.inf):
            problem.status = INVALID
        elif tick.solve_large.address:
            problem.failure = call(tick.solve_large, tick.data, results)
        else:
            solve(problem, tick.data, results)
    if not (problem.has_answer or problem.failure):
        _forecast(tick, vectors, is_manual, results)
    for i in range(m):  # rounding must not take the input beyond a bound
        results[i] = vectors[i] if is_manual else _clip(results[i], vectors[m + i], vectors[2 * m + i])
    _note_cost(tick.runaway, arguments[TIME], problem.cost)
    reports = shift(results, problem.n_outputs)
    reports[IS_RUNNING_AWAY], reports[STATUS], reports[COST] = tick.runaway.is_seen, problem.status, problem.cost
    return problem.failure
