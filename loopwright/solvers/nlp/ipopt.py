"""The problem as a sparse nonlinear program for IPOPT, which comes with CasADi.

The variables are the scaled free inputs, then in multiple shooting the scaled states, then a slack for each
soft bound. The constraints are the defects and then the bounded values. IPOPT calls back for their values
and derivatives, so one built solver serves every problem with the same pattern of nonzeros.
"""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.nlp.problem import Path, Solution

STATUSES = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Search_Direction_Becomes_Too_Small": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
}
CURVATURE = 100.0  # what the cost is scaled to, along the free input that matters least
MOST_BUILD_UP = 1e3  # how many times more an input may count over the horizon than anything does in one sample
TOO_LOOSE, RESCALINGS = 100.0, 4

Pattern = tuple[Any, ...]  # the rows and columns of entries, which may repeat; a negative index marks one to drop


def solve_ipopt(path: Path, tolerance: float, max_iterations: int) -> Solution:
    """Iterates to a local optimum, with the full Hessian.

    The cost is scaled at the guess. If that made the tolerance too loose for the place where it ends, it goes on.
    """
    spent, factor = 0, _cost_factor(path)
    for _ in range(RESCALINGS):
        status, path, iterations = _solve(_Program(path, factor), tolerance, max_iterations)
        spent, used = spent + iterations, factor
        if status != "optimal" or (factor := _cost_factor(path)) <= TOO_LOOSE * used:
            return Solution(status, path, spent)
    return Solution("suboptimal", path, spent)


def _solve(program: _Program, tolerance: float, max_iterations: int) -> Solution:
    (lbx, ubx), (lbg, ubg) = program.variable_bounds(), program.constraint_bounds()
    if np.sum(lbg == ubg) + np.sum(lbx == ubx) >= len(lbx):  # IPOPT refuses, or ignores the cost, without freedom
        lbg, ubg = lbg - tolerance, ubg + tolerance
    patterns = [np.array(pattern, dtype=np.int64).tobytes() for pattern in program.patterns()]
    solver = _solver(threading.get_ident(), len(lbx), len(lbg), *patterns, tolerance, max_iterations)
    w, stats = solver.solve(program, x0=program.start(), lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
    final = program.at(np.clip(w, lbx, ubx))
    status, iterations = STATUSES.get(stats["return_status"], "failed"), stats.get("iter_count", 0)
    if not final.exists:
        return Solution("failed", program.first, iterations)
    return Solution(status, final, iterations) if status == "optimal" else final.unfinished(iterations, status)


class _Program:
    """The functions of the variables w that IPOPT asks for. Matrices are the entries of their `patterns`."""

    def __init__(self, path: Path, factor: float) -> None:
        self.first = self._last = path
        self._key, self._condensed = b"", functools.lru_cache(1)(lambda at: at.condensed(path.horizon.places))
        self.problem, self.horizon = problem, horizon = path.problem, path.horizon
        nx, nu, samples = path.nx, horizon.stages.nu, len(horizon.moves)
        self.n_inputs, self.n_states = len(horizon.scale), 0 if problem.chained else path.states.size
        self.soft, self.bounded_scale = np.flatnonzero(~problem.hard), path.bounded_scale
        self.slacks = slice(self.n_inputs + self.n_states, self.n_inputs + self.n_states + len(self.soft))
        self.slack_weights = (problem.limits.soft * self.bounded_scale**2)[self.soft]
        self.factor = factor
        # For each sample, the variables that its values depend on.
        if problem.chained:
            self.columns = np.tile(np.arange(self.n_inputs), (samples, 1))
        else:
            states = np.concatenate([np.full(nx, -1), self.n_inputs + np.arange(self.n_states)]).reshape(samples, nx)
            self.columns = np.hstack([states, nu * horizon.moves[:, None] + np.arange(nu)])
        self._constant_slopes = np.nonzero(horizon.differences[problem.bounded_moves])
        self._move_entries = np.nonzero(horizon.move_hessian)

    def start(self) -> Floats:
        path, (lower, upper, _) = self.first, self.problem.limits
        states = (path.states / self.problem.state_scale).ravel()[: self.n_states]
        misses = (path.bounded - np.clip(path.bounded, lower, upper)) / self.bounded_scale
        return np.concatenate([path.inputs.ravel() / self.horizon.scale, states, misses[self.soft]])

    def variable_bounds(self) -> list[Floats]:
        others = np.full(self.n_states + len(self.soft), np.inf)
        return [
            np.concatenate([side[self.horizon.entries] / self.horizon.scale, sign * others])
            for side, sign in zip(self.problem.input_bounds, (-1, 1))
        ]

    def constraint_bounds(self) -> list[Floats]:
        return [
            np.concatenate([np.zeros(self.n_states), side / self.bounded_scale]) for side in self.problem.limits[:2]
        ]

    def patterns(self) -> tuple[Pattern, Pattern]:
        """Of the Jacobian, and of the upper triangle of the Hessian."""
        samples, defects = self.problem.bounded_signals[0], np.arange(self.n_states)
        bounded, slacks = self.n_states + np.arange(len(samples)), np.arange(self.slacks.start, self.slacks.stop)
        blocks = self.columns[:1] if self.problem.chained else self.columns
        rows, columns = _joined((blocks[:, :, None], blocks[:, None, :]), self._move_entries, (slacks, slacks))
        jacobian = _joined(
            (defects[:, None], self.columns[defects // self.first.nx]),
            (bounded[:, None], self.columns[samples]),
            (defects, self.n_inputs + defects),
            (self.n_states + self.soft, slacks),
            (self.n_states + len(samples) + self._constant_slopes[0], self._constant_slopes[1]),
        )
        return jacobian, (np.where(rows <= columns, rows, -1), columns)

    def at(self, w: Floats) -> Path:
        if (key := w.tobytes()) != self._key:
            inputs = (w[: self.n_inputs] * self.horizon.scale).reshape(self.first.inputs.shape)
            states = w[self.n_inputs : self.slacks.start].reshape(-1, self.first.nx) * self.problem.state_scale
            self._key, self._last = key, self.first.moved(inputs, states)
        return self._last

    def _slopes(self, path: Path) -> Floats:
        """Of the values of each sample, by its `columns`."""
        return self._condensed(path)[:, :, 1:] if self.problem.chained else path.swept[:, :, 1:] * self.problem.scale

    def cost(self, w: Floats) -> Any:
        return self.factor * (self.at(w).smooth_cost + self.slack_weights @ w[self.slacks] ** 2)

    def gradient(self, w: Floats) -> Floats:
        path = self.at(w)
        local = path.prices()[:, None] @ self._slopes(path)
        gradient: Any = np.bincount(self.columns.ravel() + 1, local.ravel(), len(w) + 1)[1:]
        gradient[: self.n_inputs] += path.move_gradient
        gradient[self.slacks] = 2 * self.slack_weights * w[self.slacks]
        return self.factor * gradient

    def constraints(self, w: Floats) -> Floats:
        path = self.at(w)
        bounded = path.bounded / self.bounded_scale
        bounded[self.soft] -= w[self.slacks]
        defects = (path.defects / self.problem.state_scale).ravel()[: self.n_states]
        return np.concatenate([defects, bounded])

    def jacobian(self, w: Floats) -> Floats:
        slopes, nx, signals = self._slopes(self.at(w)), self.first.nx, self.problem.bounded_signals
        parts = [
            slopes[: self.n_states // nx, :nx] / self.problem.state_scale[:, None],
            slopes[:, self.horizon.rows[2]][signals] / self.bounded_scale[: len(signals[0]), None],
            np.full(self.n_states + len(self.soft), -1.0),
            self.horizon.differences[self.problem.bounded_moves][self._constant_slopes],
        ]
        return np.concatenate([part.ravel() for part in parts])

    def hessian(self, w: Floats, _: Floats, cost_price: Floats, multipliers: Floats) -> Floats:
        path, problem, factor = self.at(w), self.problem, self.factor * cost_price[0]
        prices = path.prices(multipliers[self.n_states :] / self.bounded_scale, factor)
        if problem.chained:
            plain, _ = path.quadratic()
            full, _ = path.quadratic(path.curvature(path.with_costates(prices)))
            blocks = factor * (plain - self.horizon.move_hessian) + (full - plain)
        else:
            prices[:-1, : path.nx] = multipliers[: self.n_states].reshape(-1, path.nx) / problem.state_scale
            errors = self._slopes(path)[:, self.horizon.rows[0]]
            blocks = 2 * factor * errors.transpose(0, 2, 1) @ errors
            blocks += path.curvature(prices) * np.outer(problem.scale, problem.scale)
        moving = self.horizon.move_hessian[self._move_entries]
        return np.concatenate([blocks.ravel(), factor * moving, 2 * factor * self.slack_weights])


def _cost_factor(path: Path) -> float:
    """Makes the tolerance mean the same whatever the units of the cost.

    The move that matters least sets it. In an unstable plant every move can seem to matter without bound, although
    the later ones undo it, so what one sample costs sets a limit.
    """
    hessian, gradient = path.quadratic()
    by_z = abs(path.swept[:, :, 1:]) * path.problem.scale
    local = [abs(path.prices())[:, None] @ by_z, 2 * (by_z[:, path.horizon.rows[0]] ** 2).sum(axis=1)]
    if path.horizon.has_economic_cost:
        hessian, _ = path.quadratic(path.curvature(path.with_costates(path.prices())))
        local.append(abs(path.curvature(path.prices())) * np.outer(path.problem.scale, path.problem.scale))
    most = MOST_BUILD_UP * max(part.max() for part in (*local, path.horizon.move_hessian)) or np.inf
    sizes = np.fmin(np.maximum(abs(hessian.diagonal()), abs(gradient)).reshape(path.inputs.shape).max(axis=1), most)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return CURVATURE / max(sizes.min(), 1e-4 * sizes[-3:].max()) if len(sizes) else 1.0


def _joined(*parts: Pattern) -> Pattern:
    rows, columns = np.hstack([np.reshape(np.broadcast_arrays(*part), (2, -1)) for part in parts])
    return rows, columns


class _Callback(ca.Callback):
    """A CasADi function that asks the solver's present program for its one result."""

    def __init__(self, name: str, sizes: list[int], result: Any, answer: Callable[..., Any]) -> None:
        super().__init__()
        self._sizes, self._result, self._answer = sizes, result, answer
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._sizes)

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity.dense(self._sizes[index], 1)

    def get_sparsity_out(self, index: int) -> Any:
        return self._result

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        if results[0] is not None:
            given = [np.zeros(size) if a is None else np.frombuffer(a) for a, size in zip(arguments, self._sizes)]
            np.frombuffer(results[0])[:] = self._answer(*given)
        return 0


class _Solver:
    """IPOPT, built for one pattern of nonzeros."""

    def __init__(self, n: int, m: int, jacobian: Pattern, hessian: Pattern, options: dict[str, Any]) -> None:
        self._program: Any = None
        self._error: BaseException | None = None
        self._callbacks = cost, gradient, constraints, slopes, curvature = (
            self._callback("cost", [n], (1, 1)),
            self._callback("gradient", [n], (n, 1)),
            self._callback("constraints", [n], (m, 1)),
            self._callback("jacobian", [n], (m, n), jacobian),
            self._callback("hessian", [n, 0, 1, m], (n, n), hessian),
        )
        w, p = ca.MX.sym("w", n), ca.MX.sym("p", 0)
        derivatives = {
            "grad_f": ca.Function("grad_f", [w, p], [cost(w), gradient(w)]),
            "jac_g": ca.Function("jac_g", [w, p], [constraints(w), slopes(w)]),
            "hess_lag": curvature,
        }
        silent = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
        settings = derivatives | silent | {"calc_lam_p": False, "no_nlp_grad": True, "ipopt": options}
        self._ipopt = ca.nlpsol("nmpc", "ipopt", {"x": w, "p": p, "f": cost(w), "g": constraints(w)}, settings)

    def _callback(self, name: str, sizes: list[int], shape: tuple[int, int], pattern: Pattern | None = None) -> Any:
        sparsity = ca.Sparsity.dense(*shape)
        if pattern is not None:
            kept = np.flatnonzero(np.minimum(*pattern) >= 0)
            entries, places = np.unique(pattern[1][kept] * shape[0] + pattern[0][kept], return_inverse=True)
            columns, rows = np.divmod(entries, max(shape[0], 1))
            sparsity = ca.Sparsity.triplet(*shape, rows.tolist(), columns.tolist())

        def answer(w: Floats, *more: Floats) -> Any:
            # NaN makes IPOPT try a shorter step and then give up. An exception would be printed, and lost.
            try:
                if self._error or not self._program.at(w).exists:
                    return np.nan
                values = getattr(self._program, name)(w, *more)
                return values if pattern is None else np.bincount(places, values[kept], len(entries))
            except BaseException as error:
                self._error = error
                return np.nan

        return _Callback(name, sizes, sparsity, answer)

    def solve(self, program: _Program, **vectors: Floats) -> tuple[Floats, dict[str, Any]]:
        self._program, self._error = program, None
        w = self._ipopt(**vectors)["x"].full().ravel()
        if self._error:
            raise self._error
        return w, self._ipopt.stats()


@functools.lru_cache(maxsize=32)
def _solver(thread: int, n: int, m: int, jacobian: bytes, hessian: bytes, tolerance: float, iterations: int) -> _Solver:
    options = {
        "tol": tolerance,
        "max_iter": iterations,
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",  # a stray ipopt.opt in the working folder must not change a run
        "mu_strategy": "adaptive",
        # The start is the last solution, so it is kept near where it is.
        "bound_push": 1e-4,
        "bound_frac": 1e-4,
        "bound_relax_factor": 0.0,
    }
    first, second = (np.frombuffer(pattern, dtype=np.int64).reshape(2, -1) for pattern in (jacobian, hessian))
    return _Solver(n, m, (first[0], first[1]), (second[0], second[1]), options)
