"""Small programs, by dense active-set methods: each step is a least-distance problem for DAQP or quadprog."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.deadline import check
from loopwright.solvers.qp.least_distance import NEGLIGIBLE, LeastDistance, QPSolver
from loopwright.solvers.qp.program import ACCURACY, Program, Solution, Verdict, dense
from loopwright.solvers.qp.scaled import Scaled, natural_units

MOST_ROUNDS = 60


class Problem(NamedTuple):
    """minimise x'Hx/2 + f'x subject to lower <= C x <= upper."""

    H: Floats
    f: Floats
    C: Floats
    lower: Floats
    upper: Floats


def solve(program: Program, solver: QPSolver, deadline: float = np.inf) -> Verdict:
    """The deadline, on `time.monotonic`, is looked at between rounds."""
    H, f, A, b, Aeq, beq, lb, ub = program
    H, C = dense(H), np.vstack([dense(A), dense(Aeq), np.eye(len(f))])
    lower, upper = np.concatenate([np.full(len(b), -np.inf), beq, lb]), np.concatenate([b, beq, ub])
    try:
        status, solution = _solve(Problem(H / 2 + H.T / 2, f, C, lower, upper), solver, deadline)
    except np.linalg.LinAlgError:
        return "failed", None
    if solution is None:
        return status, None
    x, multipliers = solution
    on_bounds = multipliers[-len(f) :]
    return status, (np.where(on_bounds < 0, lb, np.where(on_bounds > 0, ub, x)), multipliers)


def _solve(problem: Problem, solver: QPSolver, deadline: float) -> Verdict:
    H, f, C, lower, upper = problem
    empty = ~C.any(axis=1)
    if (empty & ((lower > 0) | (upper < 0))).any():
        return "infeasible", None

    kept = ~empty & (np.isfinite(lower) | np.isfinite(upper))
    units = _units(H, C[kept])
    norms = np.linalg.norm(C[kept] * units, axis=1)
    rows = C[kept] * units / norms[:, None]
    scaled = Problem(H * np.outer(units, units), f * units, rows, lower[kept] / norms, upper[kept] / norms)
    convex = scaled
    if _curvatures(convex.H)[0][0] < -ACCURACY:
        convex = _on_equalities(scaled)
        if _curvatures(convex.H)[0][0] < -ACCURACY:
            return "nonconvex", None
    status, solution = _solve_convex(convex, solver, deadline)
    if solution is None:
        return status, None
    x, found = solution
    if convex is not scaled:
        equal = scaled.lower == scaled.upper
        found[equal] -= np.linalg.lstsq(rows[equal].T, scaled.H @ x + scaled.f + rows.T @ found)[0]
    multipliers = np.zeros(len(C))
    multipliers[kept] = found / norms
    return status, (x * units, multipliers)


def _units(H: Floats, C: Floats) -> Floats:
    """A unit for each variable, such that the entries of H and of the rows come near one another in size."""
    rows, n = C[np.count_nonzero(C, axis=1) > 1], len(H)
    ones, free = np.ones(len(rows)), np.full(n, np.inf)
    return natural_units(Scaled(H, np.zeros(n), rows, ones, len(rows), -free, free, np.ones(n), ones, 1.0))


def _curvatures(H: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of H scaled to a unit diagonal, so whatever the units, and their directions."""
    size = np.sqrt(abs(np.diag(H)))
    size[size == 0] = size.max() or np.sqrt(abs(H).max()) or 1.0
    values, vectors = np.linalg.eigh(H / np.outer(size, size))
    return values, vectors / size[:, None]


def _on_equalities(problem: Problem) -> Problem:
    """The same problem wherever the equalities hold, with no curvature across them."""
    equal = problem.lower == problem.upper
    inverse = np.linalg.pinv(problem.C[equal], NEGLIGIBLE)
    along = np.eye(len(problem.f)) - inverse @ problem.C[equal]
    H = along @ problem.H @ along
    H[abs(H) < 1e-14 * abs(problem.H).max()] = 0
    return problem._replace(H=H, f=along @ (problem.f + problem.H @ inverse @ problem.lower[equal]))


def _solve_convex(problem: Problem, solver: QPSolver, deadline: float) -> Verdict:
    H, f, C, lower, upper = problem
    x = np.zeros(len(f))
    curvatures, directions = _curvatures(H)
    flat = directions[:, curvatures <= 1e-14 * len(f)]
    if not flat.size and (step := _proximal_step(problem, x, 0 * H, solver)) and (found := _certified(problem, *step)):
        return "optimal", found

    status, x, _ = _nearest(C, lower, upper, x, solver)
    if status != "optimal":
        return status, None
    if flat.size and _falls_for_ever(problem, np.linalg.qr(flat)[0]):
        return "unbounded", None
    # Each round adds a cost on the distance from the last x, which makes the problem strictly convex. It fades,
    # except across the active rows: there it keeps the unconstrained optimum near, and so the rounding error small.
    sides = abs(np.concatenate([lower, upper]))
    sides = sides[np.isfinite(sides) & (sides > 0)]
    reach = np.linalg.norm(x) or (np.median(sides) if sides.size else 1.0)
    firm = float(max(np.linalg.norm(H @ x + f) / reach, 1e-3 * abs(H).max())) or 1.0
    fading, active = firm, C[:0]
    for _ in range(MOST_ROUNDS):
        check(deadline)
        across = min(firm, 1e8 * fading) * active.T @ active
        step = _proximal_step(problem, x, fading * np.eye(len(x)) + across, solver)
        if step is None:
            fading *= 30
        elif found := _certified(problem, *step):
            return "optimal", found
        else:
            x, active, fading = step[0], C[step[1] != 0], fading / 5
    return "failed", None


def _nearest(M: Floats, lower: Floats, upper: Floats, point: Floats, solver: QPSolver) -> tuple[str, Floats, Floats]:
    """The status, the point nearest to `point` with lower <= M x <= upper, and the multipliers."""
    norms = np.linalg.norm(M, axis=1)
    lower, upper = (lower - M @ point) / norms, (upper - M @ point) / norms
    scale = max(lower.max(initial=0), -upper.min(initial=0), 1e-2 * np.linalg.norm(point)) or 1.0
    status, v, multipliers = LeastDistance(M / norms[:, None], solver, 1e-12).solve(lower / scale, upper / scale)
    return status, point + scale * v, scale * multipliers / norms


def _proximal_step(problem: Problem, x: Floats, damping: Floats, solver: QPSolver) -> Solution | None:
    H, f, C, lower, upper = problem
    try:
        whiten = np.linalg.inv(np.linalg.cholesky(H + damping)).T
    except np.linalg.LinAlgError:
        return None
    status, v, multipliers = _nearest(C @ whiten, lower, upper, whiten.T @ (damping @ x - f), solver)
    return (whiten @ v, multipliers) if status == "optimal" else None


def _falls_for_ever(problem: Problem, flat: Floats) -> bool:
    """Whether the cost falls along a direction that has no curvature and meets no bound."""
    rows = problem.C @ flat
    met = np.linalg.norm(rows, axis=1) > NEGLIGIBLE
    lower, upper = (np.where(np.isfinite(bound), 0.0, bound)[met] for bound in (problem.lower, problem.upper))
    status, direction, _ = _nearest(rows[met], lower, upper, -flat.T @ problem.f, "daqp")
    return status == "optimal" and bool(np.linalg.norm(direction) > ACCURACY * np.linalg.norm(problem.f))


def _certified(problem: Problem, x: Floats, multipliers: Floats) -> Solution | None:
    """The solver's answer, cleaned of rounding error, if it is optimal."""
    for clean in (_on_active_rows, _within_bounds):
        if _is_optimal(problem, *(candidate := clean(problem, x, multipliers)), abs(x).max()):
            return candidate
    return None


def _on_active_rows(problem: Problem, x: Floats, multipliers: Floats) -> Solution:
    """The exact solution with the rows that have multipliers taken as equalities."""
    H, f, C, lower, upper = problem
    active = multipliers != 0
    sides = np.where(multipliers > 0, upper, lower)[active]
    left, values, right = np.linalg.svd(C[active])
    rank = np.count_nonzero(values > NEGLIGIBLE)
    inverse, free = (right[:rank].T / values[:rank]) @ left[:, :rank].T, right[rank:].T
    curvatures, directions = np.linalg.eigh(free.T @ H @ free)
    curved = curvatures > 1e-15 * abs(H).max()
    newton = free @ (directions[:, curved] / curvatures[curved]) @ directions[:, curved].T @ free.T
    refined = multipliers.copy()
    for _ in range(2):
        x = x + inverse @ (sides - C[active] @ x)
        x = x - newton @ (H @ x + f)
        refined[active] -= inverse.T @ (H @ x + f + C.T @ refined)
    refined[(refined * multipliers < 0) & (lower < upper)] = 0
    return x, refined


def _within_bounds(problem: Problem, x: Floats, multipliers: Floats) -> Solution:
    """The nearest feasible point on those rows. Where the cost is nearly flat, the exact solution can be far off."""
    _, _, C, lower, upper = problem
    sides = np.where(multipliers > 0, upper, lower), np.where(multipliers < 0, lower, upper)
    return _nearest(C, *sides, x, "daqp")[1], multipliers


def _is_optimal(problem: Problem, x: Floats, multipliers: Floats, size: float) -> bool:
    """The Karush-Kuhn-Tucker conditions. `size` is that of the numbers from which x was computed."""
    H, f, C, lower, upper = problem
    rounding = 1e-14 * max(abs(x).max(), 1e-6 * size)
    rows, allowed = C @ x, ACCURACY * abs(C) @ abs(x) + 10 * rounding
    if not ((lower - rows <= allowed) & (rows - upper <= allowed)).all():
        return False
    if ((multipliers > 0) & (upper - rows > allowed) | (multipliers < 0) & (rows - lower > allowed)).any():
        return False
    terms = abs(H @ x) + abs(f) + abs(C.T) @ abs(multipliers)
    allowed = ACCURACY * terms + 1e-13 * terms.max() + rounding * abs(H).sum(axis=1)
    return bool((abs(H @ x + f + C.T @ multipliers) <= allowed).all())
