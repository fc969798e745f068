"""Newton's method for algebraic loops: residual(unknowns, knowns) = 0."""

from __future__ import annotations

import math

from loopwright.compiler.tracing.linking import FATAL, RETRY
from loopwright.solvers.scheduler.factoring import factor_dense, solve_dense
from loopwright.solvers.scheduler.native import Code, Doubles, Longs, Struct, call, copy, native, shift, struct

MAX_ITERATIONS = 100
RESTARTS = 17


@struct
class Loop(Struct):
    n: int
    n_known: int
    n_wanted: int
    failed: int
    residual: Code
    by_unknowns: Code
    by_wanted: Code
    point: Doubles  # unknowns, then knowns
    base: Doubles
    values: Doubles
    correction: Doubles
    matrix: Doubles
    slopes: Doubles
    pivots: Longs


@native
def _residual_norm(loop: Loop) -> float:
    """The length of the residual at the point: infinite where it has none, NaN after a fatal failure."""
    status = call(loop.residual, loop.point, loop.values)
    total = 0.0
    for i in range(loop.n):
        total += loop.values[i] ** 2
    return math.nan if status == FATAL else math.sqrt(total) if total < math.inf and not status else math.inf


@native
def _is_small(loop: Loop, values: Doubles, tolerance: float) -> bool:
    largest = 0.0
    for i in range(loop.n):
        largest = max(largest, abs(loop.point[i]))
    faults = 0
    for i in range(loop.n):
        faults += not abs(values[i]) <= tolerance * (abs(loop.point[i]) + 1e-3 * largest) + 1e-30
    return faults == 0


@native
def _damped_newton(loop: Loop, may_be_zero: float) -> int:
    """Damped Newton steps from the point. Halving a step carries it off the flat of a saturation."""
    n, point = loop.n, loop.point
    residual_norm = _residual_norm(loop)
    for _ in range(MAX_ITERATIONS):
        if not residual_norm < math.inf:
            return RETRY if residual_norm == math.inf else FATAL
        if residual_norm == 0.0:
            return 0
        copy(point, loop.base, n)
        copy(loop.values, loop.correction, n)
        status = call(loop.by_unknowns, point, loop.matrix)
        if status == FATAL:
            return FATAL
        for i in range(n * n):
            if not abs(loop.matrix[i]) < math.inf:
                loop.matrix[i] = 1.0 if i % (n + 1) == 0 else 0.0
        regular = not status and factor_dense(loop.matrix, loop.pivots, n)
        if regular:  # otherwise the step is once round the loop
            solve_dense(loop.matrix, loop.pivots, n, loop.correction)
        if regular and _is_small(loop, loop.correction, 1e-13):
            for i in range(n):
                point[i] -= loop.correction[i]
            return 0
        nearly = residual_norm <= may_be_zero or (regular and _is_small(loop, loop.correction, 1e-9))
        damping, trial = 1.0, math.inf
        for _ in range(50):
            for i in range(n):
                point[i] = loop.base[i] - damping * loop.correction[i]
            trial = _residual_norm(loop)
            if trial < residual_norm or trial != trial or nearly:
                break
            damping /= 2
        if trial >= residual_norm:  # rounding errors have the last word, or this is no root
            copy(loop.base, point, n)
            return 0 if nearly else RETRY
        residual_norm = trial
    return 0 if residual_norm <= may_be_zero else RETRY


@native
def find_root(loop: Loop, arguments: Doubles, results: Doubles) -> int:
    """The arguments are a guess, then the knowns. If the guess leads nowhere, others around it are tried."""
    for attempt in range(RESTARTS):
        copy(arguments, loop.point, loop.n + loop.n_known)
        for i in range(loop.n if attempt else 0):
            away = (1.0 + abs(arguments[i])) * 0.1 * 4.0 ** ((attempt - 1) // 2)
            loop.point[i] += away if attempt % 2 else -away
        status = _damped_newton(loop, 1e-14)
        if status != RETRY:
            copy(loop.point, results, loop.n)
            loop.failed = 0
            return status
    loop.failed = 1
    return RETRY


@native
def root_slopes(loop: Loop, arguments: Doubles, results: Doubles) -> int:
    """d(unknowns)/d(wanted knowns), row by row, by the implicit function theorem."""
    n, linear = loop.n, loop.n_wanted
    status = find_root(loop, arguments, loop.correction)
    status = status or call(loop.by_unknowns, loop.point, loop.matrix) or call(loop.by_wanted, loop.point, loop.slopes)
    if status:
        return status
    regular = factor_dense(loop.matrix, loop.pivots, n)
    for j in range(linear):
        for i in range(n):
            loop.correction[i] = -loop.slopes[i * linear + j] if regular else math.nan
        if regular:
            solve_dense(loop.matrix, loop.pivots, n, loop.correction)
        for i in range(n):
            shift(results, i * linear)[j] = loop.correction[i]
    return 0
