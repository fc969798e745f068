"""`LinearMPC` made ready to run: its problem for one plant, one tuning and one way of wiring it."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.mpc.linear import tick
from loopwright.blocks.mpc.linear.feedback import Feedback
from loopwright.blocks.mpc.linear.formulation import Formulation, Path, Present
from loopwright.blocks.mpc.linear.ticker import Ticker
from loopwright.blocks.mpc.outcome import finite_or
from loopwright.blocks.mpc.roles import carried_by
from loopwright.blocks.mpc.tuning import MOST_ENTRIES
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.qp.parametric import Constraint, ParametricLeastSquares, bound_size
from loopwright.solvers.riccati import spectral_radius

CONDENSED_UP_TO = 300  # free inputs
UNSTABLE_FROM = 1 + 1e-5  # rounding moves a repeated pole at 1 by less
LIMITS = ("u_min", "u_max", "du_min", "du_max")
ONE = np.ones(1)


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
        self._live = {name for name in wires if name.endswith(("_min", "_max"))}
        self._limits = (*tuning.bounds["u"].hard, *tuning.bounds["du"].hard)
        (x, u, _, y, _), N = tuning.roles, tuning.horizon
        ends = list(itertools.accumulate([N * u.size, N * y.size, x.size], initial=0))
        u_plan, y_plan, self._estimate = itertools.starmap(slice, itertools.pairwise(ends))
        self._n_outputs = ends[-1] + len(self._origin[feedback.places.get("memory", slice(0))])
        self._u, self._memory = slice(u.size), slice(ends[-1], self._n_outputs)
        status, cost = (slice(self._n_outputs + k, self._n_outputs + k + 1) for k in (tick.STATUS, tick.COST))
        memory = slice(ends[-1], self._n_outputs + tick.IS_RUNNING_AWAY + 1)  # the port has that report too
        # The block's outputs, from the results of a tick.
        self.outputs = operator.itemgetter(self._u, status, cost, u_plan, y_plan, self._estimate, memory)
        self.problem: Any = self._large() if self._is_large() else self._condensed()
        self.is_unstable = self._nominal_growth() > UNSTABLE_FROM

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

        functions = self.feedback.present, self._constraints, self._results
        return LargeProblem(self.formulation, len(self._origin), self._n_outputs, *functions)

    def _condensed(self) -> ParametricLeastSquares:
        moves, m = int(self.tuning.is_free.sum()), self.tuning.roles.u.size
        decisions, data = np.vsplit(np.eye(moves * m + len(self._origin)), [moves * m])
        now = self.feedback.present(data)
        path = self.formulation.predict_from(now, decisions.reshape(moves, m, -1))
        residuals, constraints = self.formulation.residuals(now, path).rows, list(self._constraints(data, now, path))
        inputs = np.vstack(path.u[:-1][self.tuning.is_free])
        return ParametricLeastSquares(moves * m, residuals, constraints, self._results(data, now, path), inputs)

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
        return np.vstack([*plans, self.feedback.remembered(data)])

    def law(self, data: Floats) -> dict[str, Floats]:
        """Away from the bounds, the next value of each part of the block's state, for each column of data."""
        if self.tuning.terminal == "equality":  # which is always in the way
            step, point = self.ticker.start().step, np.append(self._origin[:-1], ONE)
            first = np.concatenate([np.zeros(tick.VECTORS), self.tuning.u_target, *self._limits])
            answers = np.column_stack([step(np.append(first, point + column)) for column in (0 * point, *data.T)])
            if answers[self._n_outputs + tick.STATUS].any():
                raise DiagramError("its terminal equality cannot be met from every state. Give it more moves")
            results = answers[:, 1:] - answers[:, :1]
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
        if not isinstance(self.problem, ParametricLeastSquares):
            return spectral_radius(self.problem.nominal_loop)
        data = self.feedback.unsurprised()
        return spectral_radius(np.vstack([self.feedback.present(data).x, self.law(data)["last u"]]))

    @functools.cached_property
    def ticker(self) -> Ticker:
        tuning, fallback, m = self.tuning, self.options.fallback, self.tuning.roles.u.size
        steps = np.flatnonzero(tuning.is_free)
        fields = self.feedback.fields() | {"n_inputs": m, "n_moves": len(steps)}
        fields["fallback"] = {"plan": tick.PLAN, "nominal": tick.NOMINAL}.get(fallback, tick.HOLD)
        if fallback == "plan":
            fields["planned"] = self.feedback.places["plan"].start + m * np.minimum(steps + 1, tuning.horizon - 1)
        window = max(tuning.horizon, 10) * self.feedback.dt
        return Ticker(self.problem, self.options.solver, fallback == "relax", window, fields)

    def arguments(
        self, t: float, z: Signal, given: Mapping[str, Signal], manual: Any, by_hand: Signal, verdict: float
    ) -> Signal:
        """Those of the tick. given: what the wires carry. All values may be traced."""
        u, wanted = self.tuning.roles.u, self.tuning.u_target
        if "u_target" in given:
            wanted = finite_or(given["u_target"][u.order(self.wires["u_target"][1])], u.point)
        if by_hand is not None:
            wanted = np.where(manual > 0, by_hand, wanted)
        signals = [given[port].clip(-tick.FAR, tick.FAR) if port in self._live else given[port] for port in self.wires]
        limits = self._hard_limits(given) if self._live else self._limits
        return np.concatenate([np.array([t, manual, verdict]), wanted, *limits, z, *signals, ONE])

    def _hard_limits(self, given: Mapping[str, Signal]) -> list[Signal]:
        """The present u_min, u_max, du_min and du_max, without the soft ones."""
        limits = list(self._limits)
        for index, port in enumerate(LIMITS):
            if port in given:
                values, soft = (
                    given[port][self.tuning.roles.u.order(self.wires[port][1])],
                    self.tuning.bounds[port[:-4]].soft,
                )
                limits[index] = np.where(np.isnan(values) | np.isfinite(soft), limits[index], values)
        if self._mirrors:
            limits[2] = -limits[3]
        return limits
