"""Newton's method for algebraic loops: residual(unknowns, knowns) = 0. `branches` chooses where it starts.

Every test compares a value with another of the same unit, so the units of the signals do not matter.
"""

from __future__ import annotations

import math

from loopwright.compiler.tracing.linking import FATAL, RETRY
from loopwright.solvers.scheduler.factoring import factor_dense, solve_dense
from loopwright.solvers.scheduler.native import EPS, Code, Doubles, Longs, Struct, call, copy, native, struct

MAX_EVALUATIONS = 500  # of the residual, from one start
PRECISION = 1e-13
# A step that leaves more of the error than this began too far away to tell which root it leads to. A square leaves 1/4.
CONTRACTION = 0.27


@struct
class Loop(Struct):
    n: int
    n_known: int
    n_wanted: int
    n_divisors: int
    explicit: int  # whether each residual is its unknown less what comes round the loop, and so has its unit
    opaque: int  # whether Python code hides some of the arithmetic
    steep: int  # whether a slope may be infinite, as that of a square root is
    failed: int
    evaluations: int
    steps: int
    has_strayed: int  # whether a step has failed to contract well
    regular: int  # whether `matrix` holds the factors of the true Jacobian
    orientation: float  # the sign of its determinant; 0 if that is unknown
    residual: Code
    magnitudes: Code
    by_unknowns: Code
    by_wanted: Code
    point: Doubles  # unknowns, then knowns
    values: Doubles  # residuals, then divisors
    start: Doubles
    base: Doubles  # where the present step began
    base_values: Doubles
    correction: Doubles  # Newton's, at the base
    remainder: Doubles  # the correction at the point, by the Jacobian of the base
    sizes: Doubles  # of the terms of each residual
    probe: Doubles
    probe_values: Doubles
    spare: Doubles
    matrix: Doubles
    slopes: Doubles
    pivots: Longs
    anchor: Doubles  # these six belong to `branches`
    leap: Doubles  # where an unknown leaps from and to: with the candidate, and then the first time that one was taken
    first: Doubles
    candidate: Doubles
    path: Doubles
    tangent: Doubles


@native
def evaluate(loop: Loop, point: Doubles, values: Doubles) -> int:
    """RETRY where the residual is not finite."""
    loop.evaluations += 1
    status = call(loop.residual, point, values)
    faults = 0
    for i in range(loop.n):
        faults += not abs(values[i]) + abs(point[i]) < math.inf
    return status if status or not faults else RETRY


@native
def factor_jacobian(loop: Loop) -> int:
    """Where it has no Jacobian to go by, the step is once round the loop."""
    n, matrix = loop.n, loop.matrix
    status = call(loop.by_unknowns, loop.point, matrix)
    loop.regular, loop.orientation = status == 0, 0.0
    for i in range(n * n):
        if not abs(matrix[i]) < math.inf:
            matrix[i], loop.regular = 1.0 if i % (n + 1) == 0 else 0.0, 0
    if status or not factor_dense(matrix, loop.pivots, n):
        loop.regular = 0
        for i in range(n * n):
            matrix[i] = 1.0 if i % (n + 1) == 0 else 0.0
        for i in range(n):
            loop.pivots[i] = i
    if loop.regular:
        flips = 0
        for i in range(n):
            flips += (matrix[i * (n + 1)] < 0.0) != (loop.pivots[i] != i)
        loop.orientation = -1.0 if flips & 1 else 1.0
    return FATAL if status == FATAL else 0


@native
def _correct(loop: Loop, values: Doubles, correction: Doubles) -> None:
    copy(values, correction, loop.n)
    solve_dense(loop.matrix, loop.pivots, loop.n, correction)


@native
def is_within(loop: Loop, values: Doubles, tolerance: float, sizes: Doubles) -> bool:
    faults = 0
    for i in range(loop.n):
        faults += not abs(values[i]) <= tolerance * abs(sizes[i])
    return faults == 0


@native
def largest_of(values: Doubles, n: int) -> float:
    largest = 0.0
    for i in range(n):
        largest = max(largest, abs(values[i]))
    return largest


@native
def is_genuine(loop: Loop, point: Doubles) -> bool:
    """False for a zero that is a root only by way of infinity, as in x = 1/log(x), and far from one just beside."""
    zeros, nearer, further = 0, 0.0, 0.0
    for i in range(loop.n):
        zeros += point[i] == 0.0 and (loop.n_divisors > 0 or loop.opaque > 0)
    for nudge in range(2 if zeros else 0):
        copy(point, loop.spare, loop.n + loop.n_known)
        for i in range(loop.n):
            if point[i] == 0.0:
                loop.spare[i] = 1e-100 if nudge else 1e-200
        if evaluate(loop, loop.spare, loop.probe_values):
            return True
        nearer, further = further, largest_of(loop.probe_values, loop.n)
        if further < 1e-60:
            return True
    return not 1e-6 * further < nearer < 0.99 * further  # a jump, as of sign(x), is the same at both distances


@native
def _is_confirmed(loop: Loop, correction: Doubles, reach: float, least_move: float) -> bool:
    """Whether the residual changes sign, as the Jacobian says, well beyond a correction. At a pole it does not.

    It looks `reach` corrections further, and at least by `least_move` of the unknowns.
    """
    n, point = loop.n, loop.point
    relative = 0.0
    for i in range(n):
        if correction[i] != 0.0:
            relative = max(relative, abs(correction[i]) / (abs(point[i]) + abs(correction[i])))
    if not (loop.regular and relative > 0.0):
        return False
    reach = max(reach, least_move / relative)
    copy(point, loop.probe, n + loop.n_known)
    for i in range(n):
        loop.probe[i] -= (1.0 + reach) * correction[i]
    if evaluate(loop, loop.probe, loop.probe_values):
        return False
    solve_dense(loop.matrix, loop.pivots, n, loop.probe_values)
    for i in range(n):
        miss = abs(loop.probe_values[i] / reach + correction[i])
        if not miss <= 0.5 * relative * (abs(point[i]) + abs(correction[i])):
            return False
    return True


@native
def is_rounding(loop: Loop) -> bool:
    """Whether rounding explains the residual; if need be, once the unknowns that are vanishing are made zero."""
    n, point, probe = loop.n, loop.point, loop.probe
    if call(loop.magnitudes, point, loop.sizes):
        return False
    if is_within(loop, loop.values, 4 * EPS, loop.sizes):
        return is_genuine(loop, point)
    copy(point, probe, n + loop.n_known)
    negligible, vanishing = PRECISION * largest_of(point, n), False
    for i in range(n):
        if 0.0 < abs(point[i]) <= min(max(1e-8 * abs(loop.start[i]), negligible), 20 * abs(loop.remainder[i])):
            probe[i], vanishing = 0.0, True
    if not vanishing or evaluate(loop, probe, loop.probe_values) or call(loop.magnitudes, probe, loop.spare):
        return False
    if not (is_within(loop, loop.probe_values, 4 * EPS, loop.spare) and is_genuine(loop, probe)):
        return False
    copy(probe, point, n)
    return True


@native
def has_converged(loop: Loop, tolerance: float) -> bool:
    """If what remains to be corrected is that small, it is applied."""
    n, point, remainder = loop.n, loop.point, loop.remainder
    if is_within(loop, remainder, tolerance, point):
        is_plain = loop.explicit and is_within(loop, loop.values, max(tolerance, 1e-10), point)
        if is_plain or _is_confirmed(loop, remainder, 100.0, 1e-11):
            for i in range(n):
                point[i] -= remainder[i]
            return is_genuine(loop, point)
    # An unknown at zero has no size of its own. The others only hint that it is time to look closer.
    return largest_of(remainder, n) <= PRECISION * largest_of(point, n) and is_rounding(loop)


@native
def crosses_hidden_pole(loop: Loop, base: Doubles) -> bool:
    """Python code does not show its divisors, but the usual one is an unknown itself."""
    n, point, probe = loop.n, loop.point, loop.probe
    for i in range(n if loop.opaque else 0):
        if (base[i] < 0.0 < point[i]) or (point[i] < 0.0 < base[i]):
            copy(point, probe, n + loop.n_known)
            probe[i] = 0.0
            if evaluate(loop, probe, loop.probe_values):
                return True
    return False


@native
def _crosses_pole(loop: Loop) -> bool:
    """Whether the residual grows without bound somewhere between the base and the point."""
    n, base, point, probe = loop.n, loop.base, loop.point, loop.probe
    for k in range(n, n + loop.n_divisors):
        if (loop.base_values[k] < 0.0) == (loop.values[k] < 0.0) or loop.base_values[k] == 0.0:
            continue
        copy(point, probe, n + loop.n_known)
        before, beyond, evaluations = 0.0, 1.0, loop.evaluations
        for _ in range(52):
            middle = (before + beyond) / 2
            for i in range(n):
                probe[i] = base[i] + middle * (point[i] - base[i])
            evaluate(loop, probe, loop.probe_values)
            loop.evaluations = evaluations
            for i in range(n):
                if abs(loop.probe_values[i]) > 1e3 * (abs(loop.base_values[i]) + abs(loop.values[i])) > 0.0:
                    return True
            if (loop.base_values[k] < 0.0) == (loop.probe_values[k] < 0.0):
                before = middle
            else:
                beyond = middle
    return crosses_hidden_pole(loop, base)


@native
def _contraction(loop: Loop, has_sizes: bool) -> float:
    """The share of the error that the step has left: of the correction (Deuflhard's test), or of the residual."""
    if loop.n == 1:
        return abs(loop.values[0] / loop.base_values[0])
    old, new, old_residual, new_residual = 0.0, 0.0, 0.0, 0.0
    for i in range(loop.n):
        size = max(abs(loop.base[i]), abs(loop.point[i]))
        if size > 0.0:
            old, new = max(old, abs(loop.correction[i]) / size), max(new, abs(loop.remainder[i]) / size)
        size = loop.sizes[i] if has_sizes else 1.0
        if size > 0.0:
            old_residual += (loop.base_values[i] / size) ** 2
            new_residual += (loop.values[i] / size) ** 2
    natural, plain = new / old, math.sqrt(new_residual / old_residual)
    return plain if plain < natural or natural != natural else natural


@native
def move(loop: Loop, damping: float) -> int:
    """From the base, by that share of the correction. RETRY if that leaves the domain or crosses a pole."""
    for i in range(loop.n):
        new = loop.base[i] - damping * loop.correction[i]
        loop.point[i] = 0.0 if abs(new) <= 2 * EPS * abs(loop.base[i]) else new
    status = evaluate(loop, loop.point, loop.values)
    return status or (RETRY if (loop.n_divisors or loop.opaque) and _crosses_pole(loop) else 0)


@native
def _is_noise(loop: Loop, damped: bool) -> bool:
    """Whether the steps fail only because the residual has no more digits."""
    if is_within(loop, loop.remainder, 1e-9, loop.point) and _is_confirmed(loop, loop.remainder, 100.0, 1e-7):
        return True
    # Python code can hide a cancellation of terms of any size. When all else has failed, allow for those of about 1.
    residual = largest_of(loop.values, loop.n)
    return (
        damped and loop.opaque > 0 and residual <= 1e-14 and _is_confirmed(loop, loop.remainder, 1e-12 / residual, 0.0)
    )


@native
def _take_step(loop: Loop, damped: bool, limit: int) -> int:
    """Newton's step, or as much of it as brings the point closer to a root. After RETRY the point is as it was."""
    n = loop.n
    for i in range(n):
        loop.base[i], loop.correction[i] = loop.point[i], loop.remainder[i]
    copy(loop.values, loop.base_values, n + loop.n_divisors)
    has_sizes, damping = n > 1 and loop.has_strayed > 0, 1.0
    while damping > 1e-15 and loop.evaluations <= limit:
        status = move(loop, damping)
        if status == FATAL:
            return FATAL
        contraction = math.inf
        if not status:
            _correct(loop, loop.values, loop.remainder)
            contraction = _contraction(loop, has_sizes)
        if contraction < CONTRACTION and damping == 1.0:
            return 0
        loop.has_strayed = 1
        if damped and contraction < 1.0 - 1e-4 * damping:
            return 0
        if not damped or is_within(loop, loop.correction, 1e-12, loop.base):
            break
        damping /= 2 if damping > 1e-4 else 16
    copy(loop.base, loop.point, n)
    copy(loop.base_values, loop.values, n + loop.n_divisors)
    copy(loop.correction, loop.remainder, n)
    return RETRY


@native
def newton(loop: Loop, damped: bool, tolerance: float) -> int:
    """Moves the point to a root, and never across a pole. Unless `damped`, it gives up as soon as it strays."""
    n, point = loop.n, loop.point
    limit = loop.evaluations + MAX_EVALUATIONS
    loop.orientation, loop.steps, loop.has_strayed = 0.0, 0, 0
    status = evaluate(loop, point, loop.values)
    if status:
        return status
    copy(point, loop.start, n)
    while largest_of(loop.values, n) > 0.0:
        if factor_jacobian(loop):
            return FATAL
        _correct(loop, loop.values, loop.remainder)
        if has_converged(loop, tolerance):
            return 0
        if (loop.steps > 15 or (n > 1 and loop.has_strayed)) and is_rounding(loop):
            return 0
        status = _take_step(loop, damped, limit)
        if status:
            return 0 if status == RETRY and (_is_noise(loop, damped) or is_rounding(loop)) else status
        loop.steps += 1
        if largest_of(loop.values, n) > 0.0 and has_converged(loop, tolerance):
            return 0
    return 0 if is_genuine(loop, point) else RETRY


@native
def plain_newton(loop: Loop) -> bool:
    """The usual case of `newton`, made quick: one explicit unknown with a simple root. False for anything else."""
    point, values, slopes = loop.point, loop.values, loop.matrix
    if call(loop.residual, point, values):
        return False
    unknown, residual, signs = point[0], values[0], 0
    for k in range(loop.n_divisors):
        signs += int(values[1 + k] < 0.0) << k
    loop.orientation, loop.steps, loop.has_strayed = 0.0, 0, 0
    for _ in range(15):
        if residual == 0.0:
            return 0.0 < abs(unknown) < math.inf
        if call(loop.by_unknowns, point, slopes) or not 0.0 < abs(slopes[0]) < math.inf:
            return False
        inverse, damping = 1.0 / slopes[0], 1.0
        loop.orientation = 1.0 if inverse > 0.0 else -1.0
        if max(abs(residual * inverse), 1e-3 * abs(residual)) <= PRECISION * abs(unknown):
            point[0] = unknown - residual * inverse
            return True
        while True:
            point[0] = unknown - damping * residual * inverse
            changed = call(loop.residual, point, values)
            for k in range(loop.n_divisors):
                changed += int(values[1 + k] < 0.0) != (signs >> k) & 1
            if not changed and abs(values[0]) < abs(residual):
                break
            loop.has_strayed, damping = 1, damping / 2
            if changed or damping < 1e-3:
                return False
        contraction = abs(values[0] / residual)
        unknown, residual = point[0], values[0]
        if contraction >= CONTRACTION:
            loop.has_strayed = 1
        # The old slope makes one more correction, which leaves about as small a share of the error as the last did.
        remainder, size = abs(residual * inverse), abs(unknown)
        if max(remainder, abs(residual)) < 1e-9 * size and contraction * remainder < 0.01 * PRECISION * size:
            point[0] = unknown - residual * inverse
            return size < math.inf
    return False
