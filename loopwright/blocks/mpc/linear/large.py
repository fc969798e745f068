"""The problem of `LinearMPC` with the states as variables too, which suits a long horizon with many inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from loopwright.blocks.mpc.linear.formulation import Formulation, Path, Present
from loopwright.blocks.mpc.linear.plant import nonzero
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp.parametric import Constraint, ranks_of
from loopwright.solvers.qp.stagewise import Bounded, Rows, Stagewise

Answer = tuple[Floats, float]  # the results and the cost


class LargeProblem:
    """It stands in for a `ParametricLeastSquares` and its solver.

    The variables of step k are (u[k], x[k + 1]), in their units.

    present, constraints, results: the controller's functions of its data.
    """

    def __init__(
        self,
        formulation: Formulation,
        n_data: int,
        n_outputs: int,
        present: Callable[[Floats], Present],
        constraints: Callable[[Floats, Present, Path], Iterable[Constraint]],
        results: Callable[[Floats, Present, Path], Floats],
    ) -> None:
        self._formulation, self._present, self._constraints, self._results = formulation, present, constraints, results
        self._n_outputs = n_outputs
        A, B, *_ = formulation.plant
        self._unit = unit = np.concatenate(formulation.units[::-1])
        m, size, N = B.shape[1], len(unit), formulation.tuning.horizon
        E = np.block([[np.eye(m), 0 * B.T], [B, A]]) * unit / unit[:, None]

        # No row depends on more than two neighbouring steps, so the even steps can share columns, and the odd ones.
        data = np.zeros((n_data, 2 * size))
        columns = np.eye(2 * size).reshape(2, size, -1)
        last_u, x = np.vsplit(unit[:, None] * columns[1], [m])  # the present is step -1
        now = present(data)._replace(u=last_u, x=x)
        path = self._path(now, columns[np.arange(N) % 2])

        def rows(values: Floats, steps: np.ndarray) -> Rows:
            steps = np.minimum(steps, N - 1)
            is_even = steps % 2 == 0
            values[is_even] = np.roll(values[is_even], size, axis=1)
            return Rows(values, steps)

        limits = list(constraints(data, now, path))
        lengths = [len(limit.values) for limit in limits]
        self._row_unit = np.repeat(nonzero(np.array([abs(limit.values).max() for limit in limits])), lengths)
        values = np.vstack([data[:0], *(limit.values for limit in limits)]) / self._row_unit[:, None]
        steps = np.concatenate([np.zeros(0, int), *(limit.steps for limit in limits)])
        sides = np.isfinite(np.reshape([[limit.lower[-1], limit.upper[-1]] for limit in limits], (-1, 2)).T)
        slack, sizes = (
            np.repeat(each, lengths) / self._row_unit
            for each in ([c.soft**-0.5 for c in limits], [c.size for c in limits])
        )
        bounded = Bounded(rows(values, steps), np.repeat(sides, lengths, axis=1), slack, ranks_of(limits), sizes)
        self._sizes = sizes
        residuals = rows(*formulation.residuals(now, path))
        self._problem = Stagewise(E, E[:, :m], formulation.tuning.is_free, residuals, bounded)

    def _path(self, now: Present, variables: Floats) -> Path:
        m, horizon = len(now.u), self._formulation.tuning.horizon
        values = variables.reshape(horizon, len(self._unit), -1) * self._unit[:, None]
        return self._formulation.path(now, values[:, m:], values[:, :m])

    def _free(self, now: Present) -> Floats:
        """The variables at the optimum without bounds."""
        A, B, Bd, *_ = self._formulation.plant
        m = len(now.u)
        pushes = np.zeros((self._formulation.tuning.horizon, len(self._unit), now.x.shape[1]))
        offsets = self._formulation.residuals(now, self._path(now, pushes)).rows
        pushes[:, m:] = Bd @ now.d[:-1] + now.drift
        pushes[0] += np.vstack([now.u, A @ now.x + B @ now.u])
        return self._problem.unconstrained(offsets, pushes / self._unit[:, None])

    def _margins(self, data: Floats, now: Present, path: Path) -> Floats:
        """How far each bounded value may change from this path, down and up."""
        each = [[c.lower - c.values[:, 0], c.upper - c.values[:, 0]] for c in self._constraints(data, now, path)]
        return np.hstack([np.zeros((2, 0)), *each]) / self._row_unit

    def _answer(self, data: Floats, now: Present, path: Path) -> Answer:
        return self._results(data, now, path)[:, 0], float(np.sum(self._formulation.residuals(now, path).rows ** 2))

    @property
    def nominal_loop(self) -> Floats:
        """From the last input and the state to the next, in their units, with a perfect model and away from bounds."""
        return self._problem.first_loop

    def tables(self, relaxes: bool) -> dict[str, int]:
        return {"n_outputs": self._n_outputs, "n_levels": relaxes}

    def prepare(self) -> None:
        """Runs share the solver, since it keeps nothing from one solve to the next."""
        self._problem.prepare()

    def unconstrained(self, p: Floats) -> Floats:
        parts = []
        for data in np.array_split(p, math.ceil(p.shape[1] / 32), axis=1):  # a few at a time, to save memory
            now = self._present(data)
            parts.append(self._results(data, now, self._path(now, self._free(now))))
        return np.hstack(parts)

    def solve(self, p: Floats) -> tuple[str, Answer | None]:
        data = p[:, None]
        free = self._free(now := self._present(data))
        lower, upper = self._margins(data, now, self._path(now, free))
        if (np.maximum(lower, -upper) <= 1e-10 * self._sizes).all():
            return "optimal", self._answer(data, now, self._path(now, free))
        status, change, slack_cost = self._problem.nearest(lower, upper)
        if status == "failed" and (eased := self._problem.relaxed(lower, upper)) is not None:
            # An interior-point method may not see that bounds conflict, but finds how far they must give way.
            values = self._problem.values @ eased
            status = "infeasible" if (np.maximum(lower - values, values - upper) > 1e-6 * self._sizes).any() else status
        if status != "optimal":
            return status, None
        results, cost = self._answer(data, now, self._path(now, free + change[:, None]))
        return status, (results, cost + slack_cost)

    def relaxed(self, p: Floats) -> Answer | None:
        data = p[:, None]
        free = self._free(now := self._present(data))
        change = self._problem.relaxed(*self._margins(data, now, self._path(now, free)))
        return None if change is None else self._answer(data, now, self._path(now, free + change[:, None]))

    def imposed(self, inputs: Floats, p: Floats) -> Answer:
        """For these inputs of each move, end to end."""
        now, moves = self._present(data := p[:, None]), self._formulation.tuning.moves
        each = inputs.reshape(-1, *now.u.shape)
        return self._answer(data, now, self._formulation.predict(now, lambda step, x, u: each[moves[step]]))
