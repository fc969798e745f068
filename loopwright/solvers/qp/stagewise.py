"""A bounded least-squares problem over a horizon, whose work grows only in step with the horizon's length.

The variables are a vector v[k] for each step, with v[k] = E v[k - 1] + F w[k] + e[k], where w[k] is free at some
steps and zero at the others. Each residual and each bounded value depends on two neighbouring steps. A Riccati
recursion gives the optimum without the bounds. If one is in the way, PIQP's multistage solver finds the least change.
"""

from __future__ import annotations

import functools
import itertools
import threading
from typing import Any, NamedTuple

import numpy as np
import piqp
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.priorities import GIVE, give_way

FAINT = 1e-12  # a cost on each w, so that one which the residuals leave open stays at zero
LIFTED = 1e18  # a bound beyond this is none
SOLVERS_KEPT = 6
MOST_ITERATIONS = 120


class Rows(NamedTuple):
    """Row i is values[i] @ (v[k - 1], v[k]), where k = steps[i]."""

    values: Floats
    steps: np.ndarray

    def whole(self, horizon: int) -> sparse.csr_array:
        """As they act on all the v, end to end. What comes before the first is left out."""
        size, is_entry = self.values.shape[1] // 2, self.values != 0
        is_entry[self.steps == 0, :size] = False
        counts = np.count_nonzero(is_entry, axis=1)
        columns = np.broadcast_to(np.arange(2 * size, dtype=np.int32), is_entry.shape)[is_entry]
        columns += np.repeat(((self.steps - 1) * size).astype(np.int32), counts)
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        return sparse.csr_array((self.values[is_entry], columns, starts), shape=(len(counts), horizon * size))


class Bounded(NamedTuple):
    """rows: the bounded values. For each: whether it has a lower and an upper bound, its slack per unit of cost (zero
    for a hard bound), its rank as in `give_way`, and the violation that counts as one within that rank."""

    rows: Rows
    sides: np.ndarray
    slack: Floats
    ranks: Floats
    sizes: Floats


class Stagewise:
    """The variables, the residuals and the bounded values should all be in units of a similar size."""

    def __init__(self, E: Floats, F: Floats, is_free: np.ndarray, residuals: Rows, bounded: Bounded) -> None:
        self._E, self._F, self._is_free, self.horizon = E, F, is_free, len(is_free)
        self._bounded = bounded._replace(rows=Rows(np.zeros((0, 0)), bounded.rows.steps))  # the dense rows are large
        self.residuals, self.values = residuals.whole(self.horizon), bounded.rows.whole(self.horizon)
        order = np.argsort(residuals.steps, kind="stable")
        parts = np.split(residuals.values[order], np.searchsorted(residuals.steps[order], range(1, self.horizon)))
        self._hessians = hessians = [parts[0].T @ parts[0]]
        for before, part in itertools.pairwise(parts):  # most steps are alike
            hessians.append(hessians[-1] if np.array_equal(before, part) else part.T @ part)
        self._gains = self._recursion()
        self._solver = functools.lru_cache(SOLVERS_KEPT)(self._interior_point)
        self._lock = threading.Lock()  # a solver keeps nothing from one solve to the next, so runs can share it

    def prepare(self) -> None:
        """Sets up the solver, which the first solve would otherwise do."""
        if len(self._bounded.slack):
            self._solver(np.inf, self._bounded.sides.tobytes())

    def _recursion(self) -> list[tuple[Floats, ...]]:
        """For each step, (loop, response, mixed, own): v[k] = loop v[k - 1] + e - response g, where g is the slope of
        the cost by v[k] at e. The other two are the cost's curvatures by (v[k], v[k - 1]), and by v[k] alone."""
        E, F, n = self._E, self._F, len(self._E)
        cost_to_go, gains = np.zeros((n, n)), list[tuple[Floats, ...]]()
        for hessian, is_free in zip(self._hessians[::-1], self._is_free[::-1]):
            own, mixed = hessian[n:, n:] + cost_to_go, hessian[n:, :n]
            loop, response = E, np.zeros((n, n))
            if is_free:
                curvature = F.T @ own @ F
                curvature += FAINT * np.diag(np.maximum(np.diag(curvature), 1.0))
                by_slope = cho_solve(cho_factor(curvature, check_finite=False), F.T, check_finite=False)
                response, loop = F @ by_slope, E - F @ (by_slope @ own @ E + by_slope @ mixed)
            cost_to_go = hessian[:n, :n] + loop.T @ (own @ loop + 2 * mixed)
            cost_to_go = (cost_to_go + cost_to_go.T) / 2
            gains.append((loop, response, mixed, own))
        return gains[::-1]

    @property
    def first_loop(self) -> Floats:
        """The matrix that gives v[0] from v[-1], without bounds and offsets."""
        return self._gains[0][0]

    def unconstrained(self, offsets: Floats, e: Floats) -> Floats:
        """All the v, for residuals with these offsets. offsets: (residuals, cases). e: (steps, size of v, cases)."""
        n = len(self._E)
        slopes, shifts = (self.residuals.T @ offsets).reshape(e.shape), np.empty_like(e)
        carried = np.zeros(e.shape[1:])
        for k in reversed(range(self.horizon)):
            loop, response, mixed, own = self._gains[k]
            slope = own @ e[k] + slopes[k] + carried
            shifts[k], carried = e[k] - response @ slope, mixed.T @ e[k] + loop.T @ slope
        for k in range(1, self.horizon):
            shifts[k] += self._gains[k][0] @ shifts[k - 1]
        return shifts.reshape(self.horizon * n, -1)

    @property
    def _hessian(self) -> Any:
        """Its upper triangle."""
        n = len(self._E)
        rows = np.array([hessian[n:] for hessian in self._hessians])
        for k, following in enumerate(self._hessians[1:]):
            rows[k, :, n:] += following[:n, :n]
        rows *= np.tri(n, 2 * n, n)
        return Rows(rows.reshape(-1, 2 * n), np.repeat(range(self.horizon), n)).whole(self.horizon).T

    @property
    def _equations(self) -> Any:
        """The first entries of v are those that w moves, so at a free step only the others are bound."""
        E, F, n, m = self._E, self._F, len(self._E), self._F.shape[1]
        held = np.hstack([-E, np.eye(n)])
        following = held[m:] - F[m:] @ np.linalg.solve(F[:m], held[:m])
        following[:, :m] *= abs(following[:, :m]) > 1e-14 * abs(E[m:, :m])  # they cancel
        each = [following if is_free else np.vstack([held[:m], following]) for is_free in self._is_free]
        return Rows(np.vstack(each), np.repeat(range(self.horizon), list(map(len, each)))).whole(self.horizon)

    def _interior_point(self, rank: float, present: bytes) -> _InteriorPoint:
        """With this rank giving way; with infinity, none does. present: the sides that have a bound now."""
        rows, _, slack, ranks, sizes = self._bounded
        sides = np.frombuffer(present, bool).reshape(2, -1)
        if (own := ranks == rank).any():
            slack = np.where(own, 10 * GIVE * sizes / np.median(sizes[own]), slack)
        steps = np.repeat(np.arange(self.horizon), len(self._E))
        return _InteriorPoint(
            self._hessian, self._equations, self.values, sides & (ranks <= rank), slack, (steps, rows.steps)
        )

    def nearest(self, lower: Floats, upper: Floats, rank: float = np.inf) -> tuple[str, Floats, float]:
        """The status, the cheapest change of v that brings the change of the values within these bounds, and what its
        slacks cost."""
        with self._lock:
            present = self._bounded.sides & (np.array([-lower, upper]) < LIFTED)
            return self._solver(rank, present.tobytes()).solve(lower, upper)

    def relaxed(self, lower: Floats, upper: Floats) -> Floats | None:
        """That change, when the bounds give way by rank."""

        def solve(rank: float, lower: Floats, upper: Floats) -> tuple[str, Floats, Floats]:
            status, change, _ = self.nearest(lower, upper, rank)
            return status, change, self.values @ change

        return give_way(self._bounded.ranks, lower, upper, solve)


class _InteriorPoint:
    """minimise v'Hv + |s|^2 subject to equations v = 0 and lower <= values v + slack s <= upper.

    steps: those of the variables and of the rows. Each s is put among the variables of its step, as PIQP needs.
    """

    def __init__(
        self, H: Any, equations: Any, values: Any, sides: np.ndarray, slack: Floats, steps: tuple[Any, Any]
    ) -> None:
        self._sides, counts, n = sides, sides.any(axis=0), H.shape[0]
        soft = np.flatnonzero(counts & (slack > 0))
        order = np.argsort(np.append(steps[0], steps[1][soft] - 0.5), kind="stable")
        self._places, self._n = np.argsort(order), n
        is_simple = counts & (np.diff(values.indptr) == 1) & (slack == 0)  # a bound on one variable is cheaper
        self._fixed = counts & (np.diff(values.indptr) == 0) & (slack == 0)
        self._simple, self._general = np.flatnonzero(is_simple), np.flatnonzero(counts & ~is_simple & ~self._fixed)
        entries = values.indptr[self._simple]
        self._columns, self._factors = self._places[values.indices[entries]], values.data[entries]
        G, A = values[self._general], equations
        if len(soft):
            slacks = sparse.csr_array((slack[soft], (soft, range(len(soft)))), shape=(len(slack), len(soft)))
            G = sparse.hstack([G, slacks[self._general]], format="csc")[:, order]
            A = sparse.hstack([A, sparse.csr_array((A.shape[0], len(soft)))], format="csc")[:, order]
            H = sparse.block_diag([H, sparse.eye_array(len(soft))], format="csc")[order][:, order]
        self._piqp = piqp.SparseSolver()
        self._piqp.settings.kkt_solver = piqp.KKTSolver.sparse_multistage
        self._piqp.settings.max_iter = MOST_ITERATIONS
        self._piqp.settings.preconditioner_reuse_on_update = True
        H, A, G = map(sparse.csc_matrix, (H, A, G))
        wide = self._bounds(np.full(len(slack), -1.0), np.full(len(slack), 1.0))
        self._piqp.setup(H, np.zeros(len(order)), A, np.zeros(A.shape[0]), G, **wide)

    def _bounds(self, lower: Floats, upper: Floats) -> dict[str, Floats]:
        lower, upper = np.where(self._sides, [lower, upper], [[-np.inf], [np.inf]])
        ends = np.sort([lower[self._simple] / self._factors, upper[self._simple] / self._factors], axis=0)
        x_l, x_u = np.full((2, len(self._places)), [[-np.inf], [np.inf]])
        np.maximum.at(x_l, self._columns, ends[0])
        np.minimum.at(x_u, self._columns, ends[1])
        return {"h_l": lower[self._general], "h_u": upper[self._general], "x_l": x_l, "x_u": x_u}

    def solve(self, lower: Floats, upper: Floats) -> tuple[str, Floats, float]:
        # The problem is homogeneous, so it is solved in units of the worst violation.
        misses = np.array([lower, -upper])[self._sides]
        if misses.max(initial=0) <= 0:
            return "optimal", np.zeros(self._n), 0.0
        unit = max(misses.max(), 1e-3 * np.median(abs(misses)))
        bounds = self._bounds(lower / unit, upper / unit)
        crossed = ((lower - upper > 1e-9 * unit) & self._sides.all(axis=0)).any()
        is_stuck = (np.maximum(lower, -upper)[self._fixed] > 1e-8 * unit).any()
        if crossed or is_stuck or (bounds["x_l"] > bounds["x_u"] + 1e-9).any():
            return "infeasible", np.zeros(self._n), 0.0
        self._piqp.update(**bounds)
        status = self._piqp.solve()
        change, slacks = np.split(unit * self._piqp.result.x[self._places], [self._n])
        name = {piqp.PIQP_SOLVED: "optimal", piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible"}.get(status, "failed")
        return name, change, float(slacks @ slacks)
