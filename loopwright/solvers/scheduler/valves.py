"""Roots of loops with square roots, such as networks of valves, at which Newton's method fails.

At zero flow a valve's slope is infinite, and a whole Newton step only reverses the flow. Half a step is that of the
secant through zero, which converges from afar in a network of such valves. A closed check valve has no slope at all,
and may leave a pressure undetermined.
"""

from __future__ import annotations

import math

from loopwright.compiler.tracing.linking import FATAL, RETRY
from loopwright.solvers.scheduler.native import EPS, Doubles, all_finite, call, copy, native, shift
from loopwright.solvers.scheduler.newton import (
    PRECISION,
    Loop,
    evaluate,
    factor_jacobian,
    has_converged,
    is_genuine,
    is_rounding,
    is_within,
    largest_of,
    move,
)

ROUNDS = 120  # with each length of step
SHARE = 0.45  # of a Newton step. Just under half, it nears a check valve from the side on which that is open


@native
def _nudge(loop: Loop, sense: float, least: float) -> None:
    """Puts the point in the probe, with its last digits changed. Values that were equal no longer are."""
    for i in range(loop.n + loop.n_known):
        amount = 4.0 + 4.0 * (loop.n - i) if i < loop.n else 0.0
        loop.probe[i] = loop.point[i] + sense * amount * EPS * (abs(loop.point[i]) or least)


@native
def _measure_steepness(loop: Loop, sense: float) -> None:
    """Python code hides its roots. They show as a change that grows with the nudge, which that of a jump does not."""
    _nudge(loop, sense, 0.0)
    if evaluate(loop, loop.probe, loop.spare):
        return
    _nudge(loop, 1e4 * sense, 0.0)
    for i in range(0 if evaluate(loop, loop.probe, loop.probe_values) else loop.n):
        change = abs(loop.spare[i] - loop.values[i])
        if abs(loop.probe_values[i] - loop.values[i]) > 10 * change:
            loop.sizes[i] = max(loop.sizes[i], change / (4 * EPS))


@native
def _is_rounding_nearby(loop: Loop) -> bool:
    """Whether the last digits of the unknowns explain the residual. A valve that is just shut hides how they count."""
    n = loop.n
    for side in range(2):
        _nudge(loop, 1.0 - 2.0 * side, 0.0)
        if call(loop.magnitudes, loop.probe, loop.spare):
            return False
        for i in range(n):
            loop.sizes[i] = max(loop.sizes[i], loop.spare[i])
        if loop.opaque:
            _measure_steepness(loop, 1.0 - 2.0 * side)
    return is_within(loop, loop.values, 4 * EPS, loop.sizes) and is_genuine(loop, loop.point)


@native
def _take_slopes(loop: Loop) -> int:
    """From beside the point, if they are not finite there."""
    n = loop.n
    status = call(loop.by_unknowns, loop.point, loop.matrix)
    for side in range(2):
        if status != FATAL and (status or not all_finite(loop.matrix, n * n)):
            _nudge(loop, 1.0 - 2.0 * side, min(largest_of(loop.point, n + loop.n_known), 1.0) * 1e-30 or 1e-100)
            status = call(loop.by_unknowns, loop.probe, loop.matrix)
    return status if status or all_finite(loop.matrix, n * n) else RETRY


@native
def _solve_singular(loop: Loop, right: Doubles, solution: Doubles) -> None:
    """By reduction to echelon form. An unknown that is left undetermined gets zero."""
    n, matrix, rank = loop.n, loop.matrix, 0
    for k in range(n):
        solution[k], best = 0.0, rank
        for i in range(rank, n):
            if abs(matrix[i * n + k]) > abs(matrix[best * n + k]):
                best = i
        if matrix[best * n + k] == 0.0:
            continue
        top, other = shift(matrix, rank * n), shift(matrix, best * n)
        right[rank], right[best] = right[best], right[rank]
        for j in range(k, n):
            top[j], other[j] = other[j], top[j]
        for i in range(rank + 1, n):
            row = shift(matrix, i * n)
            multiple = row[k] / top[k]
            right[i] -= multiple * right[rank]
            for j in range(k, n):
                left = row[j] - multiple * top[j]
                row[j] = left if abs(left) > 16 * EPS * abs(row[j]) else 0.0
        loop.pivots[rank] = k
        rank += 1
    for i in range(rank - 1, -1, -1):
        k, total = loop.pivots[i], right[i]
        for j in range(k + 1, n):
            total -= matrix[i * n + j] * solution[j]
        solution[k] = total / matrix[i * n + k]


@native
def _is_root(loop: Loop) -> bool:
    """It leaves the orientation of the point."""
    factor_jacobian(loop)
    if is_rounding(loop) or _is_rounding_nearby(loop):
        return True
    return loop.regular > 0 and has_converged(loop, PRECISION)


@native
def may_have_overshot(loop: Loop) -> bool:
    """Whether Newton's method has ended beyond where a check valve shuts. Any value there is a root."""
    zeros = 0
    for i in range(loop.n if loop.steps else 0):
        zeros += loop.values[i] == 0.0
    return zeros > 0 and not factor_jacobian(loop) and not loop.regular


@native
def bisect(loop: Loop, inner: float, outer: float, inner_is_negative: bool, rounds: int) -> int:
    """Closes in on a change of sign of a single residual, for the caller to judge: it may be a pole or a jump."""
    for _ in range(rounds):
        middle = (inner + outer) / 2
        if not min(inner, outer) < middle < max(inner, outer):
            break
        loop.point[0] = middle
        status = evaluate(loop, loop.point, loop.values)
        if status:
            return status
        if loop.values[0] < 0.0 if inner_is_negative else loop.values[0] > 0.0:
            inner = middle
        else:
            outer = middle
    loop.point[0] = outer
    return evaluate(loop, loop.point, loop.values)


@native
def _bracket(loop: Loop) -> int:
    """Finds a single unknown by signs alone, near the start. Beside a valve, differences do not show the slope."""
    start, value = loop.start[0], loop.values[0]
    distance = 1e-6 * (abs(start) or abs(value))
    for _ in range(40):
        loop.point[0] = start + distance
        status = evaluate(loop, loop.point, loop.values)
        if status == FATAL:
            return FATAL
        if not status and loop.values[0] / value <= 0.0:
            status = bisect(loop, start, loop.point[0], value < 0.0, 200)
            loop.remainder[0] = math.nan
            return status or (0 if _is_root(loop) else RETRY)
        distance *= -1.0 if distance > 0.0 else -4.0
    return RETRY


@native
def relax(loop: Loop) -> int:
    """Moves the point to a root in parts of Newton steps, whether or not each makes the residual smaller."""
    n, point = loop.n, loop.point
    status = evaluate(loop, point, loop.values)
    copy(point, loop.start, n)
    loop.has_strayed = 1
    if n == 1 and loop.opaque and not status and loop.values[0] != 0.0:
        status = _bracket(loop)
        if status != RETRY:
            return status
        point[0] = loop.start[0]
        status = evaluate(loop, point, loop.values)
    for round_ in range(3 * ROUNDS):
        status = status or _take_slopes(loop)
        if status:
            return status
        copy(loop.values, loop.remainder, n)
        _solve_singular(loop, loop.remainder, loop.correction)
        copy(loop.correction, loop.remainder, n)
        if _is_root(loop):
            return 0
        if not 0.0 < largest_of(loop.correction, n) < math.inf:
            return RETRY
        copy(point, loop.base, n)
        copy(loop.values, loop.base_values, n + loop.n_divisors)
        share, status = SHARE / (1 + round_ // ROUNDS), RETRY
        while status == RETRY and share > 1e-9:
            status = move(loop, share)
            share /= 2
    return RETRY
