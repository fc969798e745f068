"""`LinearMPC` made ready to run: its problem for one plant, one tuning and one way of wiring it."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.blocks.mpc.linear.feedback import Feedback
from loopwright.blocks.mpc.linear.formulation import Formulation, Path, Present
from loopwright.blocks.mpc.outcome import Status, fallback_input
from loopwright.blocks.mpc.roles import carried_by
from loopwright.blocks.mpc.tuning import MOST_ENTRIES
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.qp.parametric import Constraint, ParametricLeastSquares, bound_size
from loopwright.solvers.riccati import spectral_radius

FAR = 1e30  # stands for an infinite bound on a wire, since 0 * inf is NaN
CONDENSED_UP_TO = 300  # free inputs
UNSTABLE_FROM = 1 + 1e-5  # rounding moves a repeated pole at 1 by less
CODES = {status.name.lower(): float(status) for status in Status}


class Options(NamedTuple):
    """The block's parameters of the same names."""

    fallback: Literal["hold", "plan", "nominal", "error", "relax"]
    solver: Literal["daqp", "quadprog", "piqp"]


class Controller:
    """The problem's parameters are the data of `feedback`."""

    def __init__(self, formulation: Formulation, feedback: Feedback, options: Options) -> None:
        self.formulation, self.feedback, self.options = formulation, feedback, options
        self.tuning, self.wires = tuning, wires = formulation.tuning, feedback.wires
        self._origin = feedback.origin
        self._live = [feedback.places[name] for name in wires if name.endswith(("_min", "_max"))]
        self._limits = (*tuning.bounds["u"].hard, *tuning.bounds["du"].hard)
        (x, u, _, y, _), N = tuning.roles, tuning.horizon
        ends = list(itertools.accumulate([N * u.size, N * y.size, x.size], initial=0))
        u_plan, y_plan, self._estimate = itertools.starmap(slice, itertools.pairwise(ends))
        self._u, self._memory = slice(u.size), slice(ends[-1], -3)
        # The results end with three places for `_outputs`. The port "memory" takes the first of them too.
        status, cost, memory = slice(-2, -1), slice(-1, None), slice(ends[-1], -2)
        self._ports = operator.itemgetter(self._u, status, cost, u_plan, y_plan, self._estimate, memory)
        self.problem: Any = self._large() if self._is_large() else self._condensed()
        self._is_unstable = float(self._nominal_growth() > UNSTABLE_FROM)

    def _is_large(self) -> bool:
        """Whether an interior-point method on all states and inputs is likely quicker in the worst tick."""
        tuning, (n, m), N = self.tuning, self.formulation.plant.B.shape, self.tuning.horizon
        free = int(tuning.is_free.sum()) * m
        soft = sum(np.count_nonzero(np.isfinite(bounds.soft)) for bounds in tuning.bounds.values())
        width = free + len(self._origin)
        fits = (N + 1) * (n + 2 * m + tuning.roles.y.size) * width + width**2 <= MOST_ENTRIES
        is_slow = free > CONDENSED_UP_TO and 10 * N * (n + m + soft) ** 3 < free**2 * (free + N * soft)
        is_large = self.options.solver == "piqp" or (self.options.solver == "daqp" and (is_slow or not fits))
        if 30 * N * (n + m + soft + 20) ** 2 > MOST_ENTRIES if is_large else not fits:
            raise DiagramError("its matrices would take gigabytes. Shorten the horizon or the control horizon")
        return is_large

    def _large(self) -> Any:
        from loopwright.blocks.mpc.linear.large import LargeProblem

        return LargeProblem(
            self.formulation, len(self._origin), self.feedback.present, self._constraints, self._results
        )

    def _condensed(self) -> ParametricLeastSquares:
        moves, m = int(self.tuning.is_free.sum()), self.tuning.roles.u.size
        decisions, data = np.vsplit(np.eye(moves * m + len(self._origin)), [moves * m])
        now = self.feedback.present(data)
        path = self.formulation.predict_from(now, decisions.reshape(moves, m, -1))
        residuals, constraints = self.formulation.residuals(now, path).rows, list(self._constraints(data, now, path))
        return ParametricLeastSquares(moves * m, residuals, constraints, self._results(data, now, path))

    def _constraints(self, data: Floats, now: Present, path: Path) -> Iterator[Constraint]:
        """When they must give way, those at the end of the plan do so first, and those on inputs alone last."""

        def constant(value: float) -> Floats:
            return np.append(np.zeros(data.shape[1] - 1), value)

        tuning, N = self.tuning, self.tuning.horizon
        at_the_end = tuning.y_ranks.max() + 1
        for kind, bounds in tuning.bounds.items():
            point = carried_by(kind, tuning.roles).point * (kind != "du")
            low, high = bounds.lower - point, bounds.upper - point
            live = f"{kind}_min" in self.wires or f"{kind}_max" in self.wires
            if not (signals := np.flatnonzero(live | np.isfinite(low) | np.isfinite(high)).tolist()):
                continue
            lower, upper = (
                self.feedback.read(data, port)[0] if port in self.wires else [constant(value) for value in values]
                for port, values in ((f"{kind}_min", low), (f"{kind}_max", high))
            )
            if self._mirrors and kind == "du":
                lower = -np.asarray(upper)
            for k, (values, steps) in zip(signals, self.formulation.bounded(now, path, kind, signals)):
                rank = np.where(steps > N, at_the_end, tuning.y_ranks[k] if kind == "y" else float(kind == "x"))
                size = bound_size(low[k], high[k], point[k])
                yield Constraint(values, lower[k], upper[k], size, bounds.soft[k], rank, steps)
        if mixed := tuning.mixed:
            x, u, *_ = (part.size for part in tuning.roles)
            rows, steps = self.formulation.mixed(now, path, mixed.slopes), np.arange(1, N + 1)
            for k, (level, slopes, soft) in enumerate(zip(*mixed)):
                on_inputs = not np.delete(slopes, slice(x, x + u)).any()
                chosen = tuning.is_free if on_inputs else slice(None)
                size = abs(level) or 1.0
                yield Constraint(
                    rows[chosen, k], constant(-np.inf), constant(-level), size, soft, 1 - on_inputs / 2, steps[chosen]
                )
        if tuning.terminal == "equality":
            for row in self.formulation.terminal_error(now, path):
                yield Constraint(row[None], constant(0), constant(0), rank=at_the_end, steps=np.array([N]))

    @property
    def _mirrors(self) -> bool:
        """Whether the wire at du_max sets du_min too."""
        du = self.tuning.bounds["du"]
        return "du_max" in self.wires and "du_min" not in self.wires and np.array_equal(du.lower, -du.upper)

    def _results(self, data: Floats, now: Present, path: Path) -> Floats:
        """The planned inputs, the predicted outputs, the present state and the memory, in plant units."""
        roles = self.tuning.roles
        parts = ((path.u[:-1], roles.u), (path.y[1:], roles.y), (path.x[:1, : roles.x.size], roles.x))
        plans = [np.vstack(rows + np.outer(signals.point, data[-1])) for rows, signals in parts]
        return np.vstack([*plans, self.feedback.remembered(data), np.zeros((3, data.shape[1]))])

    def law(self, data: Floats) -> dict[str, Floats]:
        """Away from the bounds, the next value of each part of the block's state, for each column of data."""
        if self.tuning.terminal == "equality":  # which is always in the way
            solver = self.solver()
            answers = [self.problem.solve(column, solver) for column in np.ascontiguousarray(data.T)]
            if any(answer[0] != "optimal" for answer in answers):
                raise DiagramError("its terminal equality cannot be met from every state. Give it more moves")
            results = np.column_stack([answer[1] for answer in answers])
        else:
            results = self.problem.unconstrained(data)
        return {"last u": results[self._u], "last x": results[self._estimate], "memory": results[self._memory]}

    def _nominal_growth(self) -> float:
        """The growth in a step of the loop's fastest mode, with a perfect model; 0 where theory says that none does."""
        tuning = self.tuning
        is_regulator = (
            tuning.terminal in ("riccati", "set") and "terminal" not in tuning.weights and tuning.is_free.all()
        )
        if tuning.terminal == "equality" or (is_regulator and spectral_radius(self.formulation.tail_loop) < 1):
            return 0.0
        data = self.feedback.unsurprised()
        return spectral_radius(np.vstack([self.feedback.present(data).x, self.law(data)["last u"]]))

    def solver(self) -> Any:
        """What one run keeps from solve to solve."""
        return self.problem.solver(self.options.solver)

    def step(self, parts: Sequence[Floats], solver: Any, by_hand: Floats | None = None) -> tuple[Any, ...]:
        """The block's outputs, given its state, its wired signals and a 1. by_hand: the input, in manual."""
        data = np.concatenate(parts)
        data -= self._origin
        for place in self._live:
            data[place] = data[place].clip(-FAR, FAR)
        if by_hand is not None:
            self.feedback.bridge(data)
            outcome, (results, cost) = "optimal", self._forecast(data, by_hand)
            results[self._u] = by_hand
        else:
            outcome, results, cost, constrained = self.problem.solve(data, solver)
            if outcome == "invalid" and self.feedback.bridge(data):
                outcome, results, cost, constrained = self.problem.solve(data, solver)
            if outcome != "optimal":
                may_relax = self.options.fallback == "relax" and outcome != "invalid"
                relaxed = self.problem.relaxed(data, self.options.solver) if may_relax else None
                results, cost = relaxed or self._forecast(data)
            if constrained:  # rounding must not take the input beyond a bound
                lower, upper, _, _ = self._hard_limits(data) if self._live else self._limits
                u = results[self._u]
                np.minimum(np.maximum(u, lower), upper, out=u)
        return self._outputs(outcome, results, cost)

    def give_up(self, parts: Sequence[Floats], outcome: str) -> tuple[Any, ...]:
        """The outputs of the fallback, whatever the problem."""
        data = np.concatenate(parts) - self._origin
        self.feedback.bridge(data)
        return self._outputs(outcome, *self._forecast(data))

    def _outputs(self, outcome: str, results: Floats, cost: float) -> tuple[Any, ...]:
        results[-3], results[-2], results[-1] = self._is_unstable, CODES[outcome], cost
        return self._ports(results)

    def _hard_limits(self, data: Floats) -> list[Floats]:
        """The present u_min, u_max, du_min and du_max, without the soft ones."""
        limits, values = list(self._limits), (data + self._origin)[:, None]
        for index, port in enumerate(("u_min", "u_max", "du_min", "du_max")):
            if port in self.wires:
                given, soft = self.feedback.read(values, port)[0, :, 0], self.tuning.bounds[port[:-4]].soft
                limits[index] = np.where(np.isnan(given) | np.isfinite(soft), limits[index], given)
        if self._mirrors:
            limits[2] = -limits[3]
        return limits

    def _forecast(self, data: Floats, by_hand: Floats | None = None) -> tuple[Floats, float]:
        """The results and the cost of the input given by hand, or else of the fallback."""
        u0, limits, fallback = self.tuning.roles.u.point, self._hard_limits(data), self.options.fallback
        data, now = self.feedback.despite_gaps(data, FAR)
        plan = data[self.feedback.places["plan"]].reshape(-1, len(u0)) if fallback == "plan" else None

        def policy(step: int, x: Floats, u: Floats) -> Floats:
            if by_hand is not None:
                return (by_hand - u0)[:, None]
            wanted = (
                (now.target if fallback == "nominal" else u)[:, 0]
                if plan is None
                else plan[min(step + 1, len(plan) - 1)]
            )
            return (fallback_input(wanted + u0, u[:, 0] + u0, *limits) - u0)[:, None]

        path = self.formulation.predict(now, policy)
        return self._results(data, now, path)[:, 0], float(np.sum(self.formulation.residuals(now, path).rows ** 2))
