"""Which root an algebraic loop takes: the one beside its guess, else the one that its last root leads to, else any.

A solution is kept as unknowns | knowns | divisors | orientation | whether it is filled in. Along one branch the signs
of the divisors and the orientation stay the same. The `anchor` is the latest solution that is known to be on the branch
of the guess. A `candidate` is one that is not; it becomes the anchor only if it comes back as the guess, since it may
belong to a step that is rejected.
"""

from __future__ import annotations

import math

from loopwright.compiler.tracing.linking import FATAL, RETRY
from loopwright.solvers.scheduler.factoring import factor_dense, solve_dense
from loopwright.solvers.scheduler.native import EPS, Doubles, call, copy, native, shift
from loopwright.solvers.scheduler.newton import (
    PRECISION,
    Loop,
    crosses_hidden_pole,
    evaluate,
    factor_jacobian,
    is_rounding,
    is_within,
    largest_of,
    newton,
    plain_newton,
)
from loopwright.solvers.scheduler.valves import bisect, may_have_overshot, relax

MOST_STAGES = 200  # of one continuation
RUNGS = 61  # of a search: the last is 2^100 times the first


@native
def _signs_at(loop: Loop) -> int:
    return loop.n + loop.n_known


@native
def _is_filled(loop: Loop, solution: Doubles) -> bool:
    return solution[_signs_at(loop) + loop.n_divisors + 1] != 0.0


@native
def _keep(loop: Loop, solution: Doubles) -> None:
    signs = shift(solution, _signs_at(loop))
    if loop.orientation == 0.0 and not _is_filled(loop, solution):
        factor_jacobian(loop)
    copy(loop.point, solution, loop.n + loop.n_known)
    copy(shift(loop.values, loop.n), signs, loop.n_divisors)
    if loop.orientation != 0.0:
        signs[loop.n_divisors] = loop.orientation
    signs[loop.n_divisors + 1] = 1.0


@native
def _has_anchors_signs(loop: Loop) -> bool:
    signs = shift(loop.anchor, _signs_at(loop))
    changes = int(signs[loop.n_divisors] * loop.orientation < 0.0)
    for k in range(loop.n_divisors):
        changes += signs[k] * loop.values[loop.n + k] < 0.0
    return changes == 0


@native
def _adopt_candidate(loop: Loop, guess: Doubles) -> None:
    for i in range(loop.n):
        if loop.candidate[i] != guess[i]:
            return
    size = _signs_at(loop) + loop.n_divisors + 2
    copy(loop.candidate, loop.anchor, size)
    loop.candidate[size - 1] = 0.0
    if loop.leap[0] != loop.leap[1] and loop.leap[2] == loop.leap[3]:
        copy(loop.leap, shift(loop.leap, 2), 2)


@native
def _continue(loop: Loop, arguments: Doubles) -> int:
    """Follows the anchor's root while the knowns move, in stages, to their new values."""
    n, anchor, point, path, tangent = loop.n, loop.anchor, loop.point, loop.path, loop.tangent
    for i in range(n):
        tangent[i] = 0.0
    copy(anchor, path, n + loop.n_known)
    done, stride, growth = 0.0, 1.0, 2.0
    for _ in range(MOST_STAGES):
        share = min(done + stride, 1.0)
        for i in range(n):
            point[i] = path[i] + (share - done) * tangent[i]
        for i in range(n, n + loop.n_known):
            moves = share < 1.0 and abs(arguments[i] - anchor[i]) < math.inf
            point[i] = anchor[i] + share * (arguments[i] - anchor[i]) if moves else arguments[i]
        status = newton(loop, False, PRECISION if share == 1.0 else 1e-7)
        if status == FATAL:
            return FATAL
        if status or not _has_anchors_signs(loop) or crosses_hidden_pole(loop, path):
            stride, growth = (share - done) / 4, 1.0
            if stride < 1e-7:  # the branch ends here, or has a sharp corner
                return RETRY
        elif share == 1.0:
            return 0
        else:
            for i in range(n):
                path[i], tangent[i] = point[i], (point[i] - path[i]) / (share - done)
            copy(shift(point, n), shift(path, n), loop.n_known)
            done, stride, growth = share, growth * stride, 3.0
    return RETRY


@native
def _shows(loop: Loop) -> bool:
    """Whether the residual at the probe is more than rounding."""
    return not is_within(loop, loop.probe_values, 100 * EPS, loop.sizes)


@native
def _is_isolated(loop: Loop, guess: Doubles) -> bool:
    """Whether the residual shows again further out. Far along an asymptote, rounding alone has made it zero."""
    n, point, probe = loop.n, loop.point, loop.probe
    if call(loop.magnitudes, point, loop.sizes):
        return True
    least = 1e-6 * largest_of(point, n)
    if loop.steep:  # between check valves that are shut, a pressure may have any value between those beyond them
        least = max(least, 4 * largest_of(shift(point, n), loop.n_known))
        for side in range(2):
            copy(point, probe, n + loop.n_known)
            for i in range(n):
                probe[i] *= 1.0 + (2e-6 * side - 1e-6) * (i + 1)
            if not evaluate(loop, probe, loop.probe_values) and _shows(loop):
                return True
    for moved in range(n + 1):  # each unknown that has grown, and then all together
        copy(point, probe, n + loop.n_known)
        has_grown = False
        for i in range(n):
            if moved == i or moved >= n:
                probe[i] *= 1.5
                has_grown |= abs(point[i]) > max(least, 2 * abs(guess[i]))
        if has_grown and not evaluate(loop, probe, loop.probe_values) and not _shows(loop):
            return False
    return True


@native
def _descend(loop: Loop, guess: Doubles, least_steps: int) -> int:
    """From the point to a root. One that took at least that many steps may lie on an asymptote, and is tested."""
    copy(loop.point, loop.first, loop.n)
    status = newton(loop, True, PRECISION)
    if status == 0 and loop.steps >= least_steps and not _is_isolated(loop, guess):
        status = RETRY
    if status == FATAL or not loop.steep or (status == 0 and not may_have_overshot(loop)):
        return status
    copy(loop.first, loop.point, loop.n)
    relaxed = relax(loop)
    if relaxed == FATAL or (relaxed == 0 and _is_isolated(loop, guess)):
        return relaxed
    copy(loop.first, loop.point, loop.n)
    return status or newton(loop, True, PRECISION)


@native
def _search(loop: Loop, arguments: Doubles, side: float) -> int:
    """Tries multiples and fractions of the guess, times `side`, ever further from it. A guess of zero counts as 0.1."""
    n, point = loop.n, loop.point
    up, up_value, down, down_value = 0.0, math.nan, 0.0, math.nan
    for attempt in range(1, 2 * RUNGS):
        rung, is_up = attempt // 2, attempt % 2 == 0
        factor = side * math.exp((1.0 if is_up else -1.0) * rung * rung / 52)
        for i in range(n):  # unequal, since a difference of two unknowns is often under a root
            spread = 1.0 + (0.1 if rung & 1 else -0.1) * i / n
            point[i] = factor * (arguments[i] if 0.0 < abs(arguments[i]) < math.inf else 0.1 * spread)
        here, status = point[0], evaluate(loop, point, loop.values)
        value = math.nan if status else loop.values[0]
        last, last_value = (up, up_value) if is_up else (down, down_value)
        if is_up or rung == 0:
            up, up_value = here, value
        if not is_up:
            down, down_value = here, value
        if not status:
            status = RETRY
            if n == 1 and last_value == last_value and (value < 0.0) != (last_value < 0.0):
                status = bisect(loop, last, here, last_value < 0.0, 45) or _descend(loop, arguments, 0)
            elif last_value != last_value or rung % 7 == 0 or value == 0.0:
                status = _descend(loop, arguments, 0)
        if status != RETRY:
            return status
    return RETRY


@native
def _start_anew(loop: Loop, arguments: Doubles) -> int:
    n, point, status = loop.n, loop.point, RETRY
    copy(arguments, point, n + loop.n_known)
    for side in range(2):
        if status == RETRY:
            status = _search(loop, arguments, -1.0 if side else 1.0)
    # The domain may be a narrow range beside a known, such as the pressures between those at the ends of a pipe.
    for attempt in range(2 * min(loop.n_known, 8)):
        if status == RETRY:
            for i in range(n):
                point[i] = arguments[n + attempt // 2] * (1.0 + (1e-4 if attempt % 2 else -1e-4) * (i + 1))
            status = _descend(loop, arguments, 0)
    return status


@native
def _from_guess(loop: Loop, arguments: Doubles) -> int:
    size = loop.n + loop.n_known
    copy(arguments, loop.point, size)
    if loop.n == 1 and loop.explicit and not loop.opaque and loop.n_divisors < 60:
        if plain_newton(loop):
            return 0
        loop.point[0] = arguments[0]
    return _descend(loop, arguments, 10)


@native
def _is_joined_to_anchor(loop: Loop) -> bool:
    """Between two branches of one orientation lies one of the other. After a long way, the chord is tested for it."""
    if not _has_anchors_signs(loop):
        return False
    if not loop.has_strayed:
        return True
    size, orientation, is_joined = loop.n + loop.n_known, loop.orientation, True
    copy(loop.point, loop.spare, size)
    for k in range(2):
        for i in range(size):
            loop.point[i] = loop.spare[i] + (0.3 + 0.3 * k) * (loop.anchor[i] - loop.spare[i])
        factor_jacobian(loop)
        is_joined &= loop.orientation * orientation >= 0.0
    copy(loop.spare, loop.point, size)
    loop.orientation = orientation
    return is_joined


@native
def _note_leap(loop: Loop) -> None:
    """The candidate is on another branch if that has a root of its own where the old one was last seen."""
    n, point, path = loop.n, loop.point, loop.path
    copy(shift(path, n), shift(point, n), loop.n_known)
    if _descend(loop, loop.candidate, 10) == 0 and not factor_jacobian(loop) and loop.regular:
        furthest, distance = 0, 0.0
        for i in range(n):
            gap = abs(point[i] - path[i]) / (abs(point[i]) + abs(path[i]))
            if gap > distance:
                furthest, distance = i, gap
            point[i] = (point[i] + path[i]) / 2
        if distance > 1e-6 and (evaluate(loop, point, loop.values) or not is_rounding(loop)):
            loop.leap[0], loop.leap[1] = path[furthest], loop.candidate[furthest]
    copy(loop.candidate, point, n + loop.n_known)


@native
def find_root(loop: Loop, arguments: Doubles, results: Doubles) -> int:
    """The arguments are a guess, then the knowns."""
    if _is_filled(loop, loop.candidate):
        _adopt_candidate(loop, arguments)
    status = _from_guess(loop, arguments)
    has_anchor = _is_filled(loop, loop.anchor)
    if status == 0 and (not has_anchor or _is_joined_to_anchor(loop)):
        _keep(loop, loop.anchor)
    elif status != FATAL:
        has_root = status == 0
        status = _continue(loop, arguments) if has_anchor else RETRY
        if status == 0:
            _keep(loop, loop.anchor)
        elif status == RETRY:
            status = _from_guess(loop, arguments) if has_root else _start_anew(loop, arguments)
            if status == 0:
                _keep(loop, loop.candidate)
                loop.leap[0] = loop.leap[1] = 0.0
                if has_anchor:
                    _note_leap(loop)
    loop.failed = status == RETRY
    for i in range(loop.n):
        results[i] = loop.point[i]
    return status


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
