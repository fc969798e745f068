"""`solve_qp`: any convex quadratic program, with a status that has been checked."""

from __future__ import annotations

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError, count, suggest
from loopwright.solvers.qp import active_set
from loopwright.solvers.qp.deadline import check, finished_by
from loopwright.solvers.qp.program import Matrix, Program, Verdict, evident_status, is_dense, without_rounding

QPMethod = Literal["auto", "daqp", "quadprog", "piqp"]

NO_BOUND = 1e20
MOST_VARIABLES = 400  # that "auto" gives to DAQP
# Sizes of a program, as the entries that H and the rows have when dense:
BRIEF = 10_000  # up to here a round takes milliseconds, so a time limit needs no second process
FITS_DENSE = 1_000_000  # beyond, "auto" uses no dense method on a sparse program


@dataclass(frozen=True, eq=False)
class QPResult:
    """What `solve_qp` found. Unless the status is "optimal", the numbers are NaN.

    x: the minimiser.
    objective: x'Hx/2 + f'x there.
    status: "optimal", "infeasible", "unbounded", "nonconvex", "invalid" (the data hold NaN or a misplaced inf),
        "time_limit" (the time ran out) or "failed" (no answer passed the check of the optimality conditions).
    multipliers: those of "A", "Aeq" and "bounds", such that H x + f + A' m["A"] + Aeq' m["Aeq"] + m["bounds"] = 0.
    """

    x: Floats
    objective: float
    status: str
    multipliers: dict[str, Floats]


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
    solver: QPMethod = "auto",
    time_limit: float | None = None,
) -> QPResult:
    """Minimises x'Hx/2 + f'x subject to A x <= b, Aeq x = beq and lb <= x <= ub. Look at the result's `status`.

    None or [] leaves a part out; without H it is a linear program. Matrices may be SciPy sparse ones.

    H: the Hessian, positive semidefinite at least where Aeq x = beq. Only its symmetric part counts.
    f: the linear term.
    A: a row for each inequality. Rows may repeat, depend on each other or be zero.
    b: their right-hand sides. Here and in the bounds, inf (or 1e20) means none.
    Aeq: a row for each equality.
    beq: their right-hand sides.
    lb: lower bounds on x; a number serves them all, and None in a list means no bound.
    ub: upper bounds on x.
    solver: "daqp" or "quadprog", which are dense, or "piqp". "auto" takes DAQP up to 400 variables and PIQP beyond.
    time_limit: seconds on the clock, after which it returns with the status "time_limit".
    """
    if time_limit is not None and (
        isinstance(time_limit, bool) or not isinstance(time_limit, Real) or not time_limit >= 0
    ):
        raise DiagramError(f"solve_qp: time_limit must be a number of seconds, 0 or more, or None, not {time_limit!r}.")
    deadline = np.inf if time_limit is None else time.monotonic() + float(time_limit)
    if solver not in get_args(QPMethod):
        raise DiagramError(f"solve_qp: there is no solver {solver!r}. {suggest(str(solver), get_args(QPMethod))}")
    program = _program(H, f, A, b, Aeq, beq, lb, ub)
    n, m, p = len(program.f), len(program.b), len(program.beq)
    try:
        status, solution = _solve_in_time(program, solver, deadline)
    except TimeoutError:
        status, solution = "time_limit", None
    x, multipliers = solution or (np.full(n, np.nan), np.full(m + p + n, np.nan))
    parts = {"A": multipliers[:m], "Aeq": multipliers[m : m + p], "bounds": multipliers[m + p :]}
    with np.errstate(all="ignore"):
        x = x.clip(program.lb, program.ub)
        return QPResult(x, float(x @ (program.H @ x) / 2 + program.f @ x), status, parts)


def _solve_in_time(program: Program, solver: QPMethod, deadline: float) -> Verdict:
    n = len(program.f)
    size = n * (n + len(program.b) + len(program.beq))
    methods = [solver]
    if solver == "auto":
        held = sum(matrix.size for matrix in (program.H, program.A, program.Aeq) if is_dense(matrix))
        # DAQP is the sturdier, so where it fits in memory it takes over if PIQP fails.
        fits = size <= max(FITS_DENSE, 2 * held)
        methods = ["piqp"] if not fits else ["piqp", "daqp"] if n > MOST_VARIABLES else ["daqp"]
    job = partial(_solve, program, methods, deadline)
    if deadline == np.inf or size <= BRIEF:
        check(deadline)
        return job()
    if "piqp" in methods:
        import loopwright.solvers.qp.interior_point  # noqa: F401  once here, and not again in every child

    return finished_by(deadline, job)


@np.errstate(all="ignore")
def _solve(program: Program, methods: Sequence[QPMethod], deadline: float) -> Verdict:
    for method in methods:
        verdict = _solve_by(method, program, deadline)
        if verdict[0] in ("infeasible", "failed") and (meant := without_rounding(program)):
            second = _solve_by(method, meant, deadline)
            verdict = verdict if second[0] == "infeasible" else second
        if verdict[0] != "failed":
            break
    return verdict


def _solve_by(method: QPMethod, program: Program, deadline: float) -> Verdict:
    if status := evident_status(program):
        return status, None
    if method == "daqp" or method == "quadprog":
        return active_set.solve(program, method, deadline)

    from loopwright.solvers.qp import interior_point

    return interior_point.solve(program)


def _program(H: Any, f: Any, A: Any, b: Any, Aeq: Any, beq: Any, lb: Any, ub: Any) -> Program:
    H = _zeros(len(_vector("f", f))) if _is_absent(H) and not _is_absent(f) else _matrix("H", H)
    f = np.zeros(H.shape[0]) if _is_absent(f) else _vector("f", f)
    n = len(f)
    if H.shape != (n, n) or not n:
        raise DiagramError(f"solve_qp: H must be {n} by {n} and not empty, as f has {count(n)}, but is {H.shape}.")
    (A, b), (Aeq, beq) = _rows("A", A, "b", b, n), _rows("Aeq", Aeq, "beq", beq, n)
    lb, ub = _bound("lb", lb, n, -np.inf), _bound("ub", ub, n, np.inf)
    b[b >= NO_BOUND], lb[lb <= -NO_BOUND], ub[ub >= NO_BOUND] = np.inf, -np.inf, np.inf
    beq[abs(beq) >= NO_BOUND] *= np.inf
    return Program(H, f, A, b, Aeq, beq, lb, ub)


def _zeros(n: int) -> Matrix:
    if n <= MOST_VARIABLES:
        return np.zeros((n, n))

    from scipy.sparse import csc_matrix

    return csc_matrix((n, n))


def _matrix(name: str, value: Any) -> Matrix:
    """An array, or a sparse matrix by columns with no entry that is zero or given twice."""
    sparse = sys.modules.get("scipy.sparse")
    if not (sparse and sparse.issparse(value)) or value.ndim != 2 or value.dtype.kind == "c":
        return np.atleast_2d(_array(name, value))
    matrix = sparse.csc_matrix(value, dtype=float)
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return matrix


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


def _rows(name: str, matrix: Any, side_name: str, side: Any, n: int) -> tuple[Matrix, Floats]:
    if _is_absent(matrix) and _is_absent(side):
        return np.zeros((0, n)), np.zeros(0)
    if _is_absent(matrix) or _is_absent(side):
        raise DiagramError(f"solve_qp: give both {name} and {side_name}, or neither.")
    rows = _matrix(name, matrix)
    if rows.shape[1:] != (n,):
        raise DiagramError(f"solve_qp: {name} must have {count(n, 'column')}, but has the shape {rows.shape}.")
    return rows, _vector(side_name, side, rows.shape[0])
