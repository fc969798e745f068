"""The evidence for each status of a large program: optimality, convexity, infeasibility and unboundedness."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.matrices import identity, part, row_lengths, stack, times
from loopwright.solvers.qp.program import ACCURACY, Mask, Matrix, Solution, is_dense
from loopwright.solvers.qp.scaled import Scaled, typical

ROUNDING = 1e-14


def optimum(problem: Scaled, x: Floats, z: Floats, size: float) -> Solution | None:
    """x and all multipliers, if x and the rows' multipliers z meet the Karush-Kuhn-Tucker conditions.

    A constraint with a multiplier must hold as an equality. `size` is that of the numbers from which x was computed.
    """
    x, z = x.clip(problem.lb, problem.ub), np.where(problem.equal, z, z.clip(min=0))
    if violation(problem, x, problem.equal | (z > 0), size) > 1:
        return None
    gradient, allowed = _gradient(problem, x, z, size)
    bounds = (-gradient).clip(np.where(x == problem.lb, -np.inf, 0), np.where(x == problem.ub, np.inf, 0))
    return (x, np.concatenate([z, bounds])) if (abs(gradient + bounds) <= allowed).all() else None


def interior_optimum(problem: Scaled, x: Floats, z: Floats, bounds: Floats) -> Solution | None:
    """The same where a slack and its multiplier need not be zero, so long as the sum of their products is.

    An interior-point method cannot always reach ACCURACY, so it is allowed ten times as much.
    """
    x, z = x.clip(problem.lb, problem.ub), np.where(problem.equal, z, z.clip(min=0))
    gradient, allowed = _gradient(problem, x, z, 0.0)
    slack = np.select([bounds < 0, bounds > 0], [x - problem.lb, problem.ub - x])
    row_gaps = z * np.where(problem.equal, 0, problem.side - problem.C @ x).clip(min=0)
    gap = abs(bounds) @ slack + row_gaps.sum()
    # The terms of the objective may be far larger than their sum, so the gap must be small beside both.
    curving = problem.H @ x
    terms = (abs(curving + problem.f) + 0.01 * abs(curving)) @ abs(x)
    closed = gap <= ACCURACY * min(terms, 10 * max(abs(curving @ x), abs(problem.f @ x), 1))
    # One huge term must not excuse the others, so each variable's share of the gap is judged by its own terms too.
    cost = abs(curving) + abs(problem.f)
    share = abs(bounds) * slack + problem.abs_CT @ row_gaps
    closed &= (share <= 100 * ACCURACY * (cost + typical(cost, 1.0) + abs(bounds)) * (abs(x) + _small(x))).all()
    if closed and violation(problem, x, problem.equal) <= 10 and (abs(gradient + bounds) <= 10 * allowed).all():
        return x, np.concatenate([z, bounds])
    return None


def violation(problem: Scaled, x: Floats, tight: Mask, size: float = 0.0) -> float:
    """By how many tolerances x misses the rows, with those that are `tight` taken as equalities."""
    excess = problem.C @ x - problem.side
    allowed = ACCURACY * (problem.abs_C @ abs(x) + _small(x)) + 10 * ROUNDING * max(abs(x).max(), 1e-3 * size)
    worst = (np.where(tight, abs(excess), excess) / (allowed + np.finfo(float).tiny)).max(initial=0)
    return np.inf if np.isnan(worst) else float(worst)


def _gradient(problem: Scaled, x: Floats, z: Floats, size: float) -> tuple[Floats, Floats]:
    """The gradient of the Lagrangian without the bounds' part, and the error that counts as none in each entry."""
    curving = problem.H @ x
    cost = abs(curving) + abs(problem.f)
    terms = cost + problem.abs_CT @ abs(z)
    allowed = ACCURACY * (terms + _small(cost)) + 10 * ROUNDING * terms.max()
    # Rows that depend on each other can carry huge multipliers that cancel. Those must not excuse a real error.
    allowed = np.minimum(allowed, 1e3 * ACCURACY * (cost + typical(cost)) + 100 * ROUNDING * cost.max())
    # Where the least cost is zero, the terms vanish, and only the rounding error in x is left.
    rounding = ROUNDING * (problem.abs_H @ (abs(x) + 1e-3 * size))
    at_rest = 0.0 if problem.f.any() else ROUNDING * size * typical(problem.diagonal)
    return curving + problem.f + problem.CT @ z, allowed + rounding + at_rest


def _small(values: Floats) -> float:
    """The size against which a condition is judged if its own terms are smaller still."""
    return max(0.1 * typical(values), 0.01 * min(abs(values).max(), 1.0))


def is_convex(problem: Scaled) -> bool:
    """Whether H has no negative curvature along the equalities, to within ACCURACY at a unit diagonal."""
    H, diagonal, n = problem.H, problem.diagonal, len(problem.f)
    if (problem.abs_H @ np.ones(n) <= (2 + ACCURACY) * diagonal).all():  # diagonally dominant
        return True
    size = np.sqrt(abs(diagonal))
    size[size == 0] = size.max() or np.sqrt(problem.abs_H.max())
    free = (problem.lb < problem.ub) / size
    H = times(free, H, free)
    if _is_positive(H, ACCURACY):
        return True
    E = part(problem.C, problem.equal)
    lengths = row_lengths(E, free)
    E = times(1 / np.where(lengths > 0, lengths, 1), E, free)
    # By Finsler's lemma, a large enough cost on leaving the equalities then makes H positive.
    return bool(lengths.any()) and any(_is_positive(H, ACCURACY + 1e-15 * w**2, w * E) for w in (1e1, 1e3, 1e4))


def _is_positive(H: Matrix, shift: float, E: Matrix = None) -> bool:
    """Whether H + shift I + E'E is positive definite."""
    n = H.shape[0]
    K = H + shift * identity(n, H)
    if is_dense(H):
        try:
            np.linalg.cholesky(K if E is None else K + E.T @ E)
        except np.linalg.LinAlgError:
            return False
        return True

    from scipy.sparse.linalg import splu

    if E is not None:
        # A long row would fill E'E. As a border it adds one negative eigenvalue instead.
        E = E.tocsr()
        long = np.diff(E.indptr) > 50
        K = K + E[~long].T @ E[~long]
        if long.any():
            K = sparse.block_array([[K, E[long].T], [E[long], -sparse.eye_array(long.sum())]])
    K = K.tocsc()
    try:
        order = "COLAMD" if np.diff(K.indptr).max() > 10 * n**0.5 else "MMD_AT_PLUS_A"  # MMD chokes on long rows
        factors = splu(K, order, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    # With the pivots taken from the diagonal, their signs are those of the eigenvalues.
    return np.array_equal(factors.perm_r, factors.perm_c) and np.count_nonzero(factors.U.diagonal() > 0) == n


def least_violation(problem: Scaled) -> Scaled:
    """minimise t >= 0 such that no row is violated by more. Each equality comes again at the end, negated."""
    C = stack(problem.C, -part(problem.C, problem.equal))
    side, slack = np.append(problem.side, -problem.side[problem.equal]), -np.ones((C.shape[0], 1))
    C = np.hstack([C, slack]) if is_dense(C) else sparse.hstack([C, sparse.csc_matrix(slack)], format="csc")
    f = np.append(0 * problem.f, 1)
    return _linear(f, C, side, len(side), np.append(problem.lb, 0), np.append(problem.ub, np.inf))


def steepest_open_direction(problem: Scaled) -> Scaled:
    """minimise f'd over the directions, with entries up to 1, that have no curvature and meet no bound."""
    lengths = row_lengths(problem.H, ones := np.ones(len(problem.f)))
    C = stack(problem.C, part(times(1 / lengths, problem.H, ones), lengths > 0))
    return _linear(problem.f, C, np.zeros(C.shape[0]), problem.split, *_open_sides(problem, 1.0))


def _linear(f: Floats, C: Matrix, side: Floats, split: int, lb: Floats, ub: Floats) -> Scaled:
    return Scaled(0 * identity(len(f), C), f, C, side, split, lb, ub, np.ones(len(f)), np.ones(len(side)), 1.0)


def proves_infeasible(problem: Scaled, z: Floats) -> bool:
    """Whether the rows, weighted by z, add up to one that no x within the bounds can meet (Farkas's lemma)."""
    z = np.where(problem.equal, z, z.clip(min=0))
    row = problem.CT @ z
    corner = np.where(row > 0, problem.lb, problem.ub)
    counted = abs(corner) < 1e6
    if (abs(row) > 1e-6 * abs(z).max(initial=0) * (problem.abs_CT @ np.ones(len(z))))[~counted].any():
        return False
    terms = np.concatenate([(row * corner)[counted], -z * problem.side])
    # What is left of the entries that cancel must not close the gap even at a million times x's size.
    return bool(terms.sum() > ACCURACY * abs(terms).sum() + 1e6 * abs(row[~counted]).sum())


def proves_unbounded(problem: Scaled, direction: Floats) -> bool:
    """Whether the cost falls along a direction that has no curvature and meets no bound."""
    d = direction.clip(*_open_sides(problem))
    d = np.where(abs(d) > 1e-12 * abs(d).max(), d, 0)
    rows = problem.C @ d
    return bool(
        problem.f @ d < -ACCURACY * (abs(problem.f) @ abs(d))
        and (np.where(problem.equal, abs(rows), rows) <= 1e-11 * (problem.abs_C @ abs(d))).all()
        and d @ (problem.H @ d) <= ROUNDING * (abs(d) @ (problem.abs_H @ abs(d)))
    )


def _open_sides(problem: Scaled, length: float = np.inf) -> tuple[Floats, Floats]:
    """Bounds on a direction in which x can go on for ever."""
    return np.where(np.isfinite(problem.lb), 0, -length), np.where(np.isfinite(problem.ub), 0, length)
