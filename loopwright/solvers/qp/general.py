"""`solve_qp`: any convex quadratic program, with a status that has been checked."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError, count, suggest
from loopwright.solvers.qp.least_distance import NEGLIGIBLE, LeastDistance, QPSolver

ACCURACY = 1e-9  # of the optimality conditions, relative to the size of their terms
NO_BOUND = 1e20
MOST_ROUNDS = 60


@dataclass(frozen=True, eq=False)
class QPResult:
    """What `solve_qp` found. Unless the status is "optimal", the numbers are NaN.

    x: the minimiser.
    objective: x'Hx/2 + f'x there.
    status: "optimal", "infeasible", "unbounded", "nonconvex", "invalid" (the data hold NaN or a misplaced inf)
        or "failed" (no answer passed the check of the optimality conditions).
    multipliers: those of "A", "Aeq" and "bounds", such that H x + f + A' m["A"] + Aeq' m["Aeq"] + m["bounds"] = 0.
    """

    x: Floats
    objective: float
    status: str
    multipliers: dict[str, Floats]


class Problem(NamedTuple):
    """minimise x'Hx/2 + f'x subject to lower <= C x <= upper."""

    H: Floats
    f: Floats
    C: Floats
    lower: Floats
    upper: Floats


def solve_qp(
    H: ArrayLike | None,
    f: ArrayLike | None,
    A: ArrayLike | None = None,
    b: ArrayLike | None = None,
    Aeq: ArrayLike | None = None,
    beq: ArrayLike | None = None,
    lb: ArrayLike | Sequence[float | None] | None = None,
    ub: ArrayLike | Sequence[float | None] | None = None,
    *,
    solver: QPSolver = "daqp",
) -> QPResult:
    """Minimises x'Hx/2 + f'x subject to A x <= b, Aeq x = beq and lb <= x <= ub. Look at the result's `status`.

    None or [] leaves a part out; without H it is a linear program.

    H: the Hessian, positive semidefinite at least where Aeq x = beq. Only its symmetric part counts.
    f: the linear term.
    A: a row for each inequality. Rows may repeat, depend on each other or be zero.
    b: their right-hand sides. Here and in the bounds, inf (or 1e20) means none.
    Aeq: a row for each equality.
    beq: their right-hand sides.
    lb: lower bounds on x; a number serves them all, and None in a list means no bound.
    ub: upper bounds on x.
    solver: "daqp" or "quadprog".
    """
    if solver not in get_args(QPSolver):
        raise DiagramError(f"solve_qp: there is no solver {solver!r}. {suggest(str(solver), get_args(QPSolver))}")
    if _is_absent(H) and not _is_absent(f):
        H = np.zeros((len(_vector("f", f)),) * 2)
    H = np.atleast_2d(_array("H", H))
    f = np.zeros(len(H)) if _is_absent(f) else _vector("f", f)
    n = len(f)
    if H.shape != (n, n) or not n:
        raise DiagramError(f"solve_qp: H must be {n} by {n} and not empty, as f has {count(n)}, but is {H.shape}.")
    (A, b), (Aeq, beq) = _rows("A", A, "b", b, n), _rows("Aeq", Aeq, "beq", beq, n)
    lb, ub = _bound("lb", lb, n, -np.inf), _bound("ub", ub, n, np.inf)
    lower, upper = np.concatenate([np.full(len(b), -np.inf), beq, lb]), np.concatenate([b, beq, ub])
    lower[lower <= -NO_BOUND], upper[upper >= NO_BOUND] = -np.inf, np.inf
    with np.errstate(all="ignore"):
        problem = Problem(H / 2 + H.T / 2, f, np.vstack([A, Aeq, np.eye(n)]), lower, upper)
        try:
            status, solution = _solve(problem, solver)
        except np.linalg.LinAlgError:
            status, solution = "failed", None
        x, multipliers = solution or (np.full(n, np.nan), np.full(len(lower), np.nan))
        parts = dict(zip(("A", "Aeq", "bounds"), np.split(multipliers, [len(b), len(b) + len(beq)])))
        x = np.select([parts["bounds"] < 0, parts["bounds"] > 0], [lb, ub], np.clip(x, lb, ub))
        return QPResult(x, float(x @ H @ x / 2 + f @ x), status, parts)


def _is_absent(value: Any) -> bool:
    return value is None or (isinstance(value, list | tuple) and not value) or 0 in getattr(value, "shape", ())


def _array(name: str, value: Any) -> Floats:
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(value):
        value = value.toarray()
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise DiagramError(f"solve_qp: {name} must be a regular array of real numbers.") from None


def _vector(name: str, value: Any, size: int | None = None) -> Floats:
    array = _array(name, value)
    if size is not None and not array.ndim:
        return np.full(size, array)
    if array.size not in (*array.shape, 1) or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of {count(size)}"
        raise DiagramError(f"solve_qp: {name} must be {wanted}, but has the shape {array.shape}.")
    return array.ravel()


def _bound(name: str, value: Any, size: int, unbounded: float) -> Floats:
    if isinstance(value, list | tuple):
        value = [unbounded if entry is None else entry for entry in value]
    return _vector(name, unbounded if _is_absent(value) else value, size)


def _rows(name: str, matrix: Any, side_name: str, side: Any, n: int) -> tuple[Floats, Floats]:
    if _is_absent(matrix) and _is_absent(side):
        return np.zeros((0, n)), np.zeros(0)
    if _is_absent(matrix) or _is_absent(side):
        raise DiagramError(f"solve_qp: give both {name} and {side_name}, or neither.")
    rows = np.atleast_2d(_array(name, matrix))
    if rows.shape[1:] != (n,):
        raise DiagramError(f"solve_qp: {name} must have {count(n, 'column')}, but has the shape {rows.shape}.")
    return rows, _vector(side_name, side, len(rows))


Solution = tuple[Floats, Floats]  # x and the multipliers of the rows


def _solve(problem: Problem, solver: QPSolver) -> tuple[str, Solution | None]:
    H, f, C, lower, upper = problem
    if not all(np.isfinite(part).all() for part in (H, f, C)) or np.isnan(lower).any() or np.isnan(upper).any():
        return "invalid", None
    empty = ~C.any(axis=1)
    if ((lower > upper) | (lower == np.inf) | (upper == -np.inf) | empty & ((lower > 0) | (upper < 0))).any():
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
    status, solution = _solve_convex(convex, solver)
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
    rows = C[np.count_nonzero(C, axis=1) > 1]
    rows = np.vstack([rows, np.sqrt(abs(np.diag(H)))])
    present = rows != 0
    logs, columns = np.log2(abs(rows), where=present, out=np.zeros_like(rows)), np.zeros(len(H))
    for _ in range(20):  # least squares on the logarithms, by rows and by columns in turn
        levels = ((logs + columns) * present).sum(axis=1) / present.sum(axis=1).clip(1)
        columns = ((levels[:, None] - logs) * present).sum(axis=0) / present.sum(axis=0).clip(1)
    return np.exp2(np.round(columns))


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


def _solve_convex(problem: Problem, solver: QPSolver) -> tuple[str, Solution | None]:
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
