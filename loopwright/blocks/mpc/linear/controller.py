"""`LinearMPC` made ready to run: its problem condensed for one sample time and one way of wiring it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from loopwright.blocks.mpc.linear.formulation import Formulation, Path, Present
from loopwright.blocks.mpc.linear.plant import Plant, Tuning, nonzero
from loopwright.blocks.mpc.outcome import STATUSES, Fallback, fallback_input
from loopwright.blocks.mpc.roles import Selection, carried_by, previewed_steps
from loopwright.blocks.mpc.tuning import MOST_ENTRIES
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.qp.least_distance import LeastDistance
from loopwright.solvers.qp.parametric import Constraint, ParametricLeastSquares, bound_size
from loopwright.solvers.riccati import filter_gain

FAR = 1e30  # stands for an infinite bound on a wire, since 0 * inf is NaN
ONE = np.ones(1)


def memory(tuning: Tuning, fallback: Fallback, x_is_wired: bool) -> dict[str, Floats]:
    """The parts of the block's state, each at the operating point."""
    roles = tuning.roles
    parts = {"last u": roles.u.point}
    if tuning.integral or not x_is_wired:
        parts |= {"last x": roles.x.point, "last d": roles.d.point, "started": np.zeros(1)}
    if fallback == "plan":
        parts["plan"] = np.tile(roles.u.point, tuning.horizon)
    return parts


def places(parts: Mapping[str, Floats]) -> dict[str, slice]:
    """Where each part lies when they are put end to end."""
    ends = itertools.accumulate(map(len, parts.values()), initial=0)
    return dict(zip(parts, itertools.starmap(slice, itertools.pairwise(ends))))


class Controller:
    """Its data are the block's state, the wired inputs and a 1, end to end, and less their operating point.

    wires: for each input that is wired, in order, its width and the names of its channels.
    """

    def __init__(
        self, plant: Plant, tuning: Tuning, fallback: Fallback, wires: Mapping[str, tuple[int, tuple[str, ...]]]
    ) -> None:
        if "x" not in wires and "y" not in wires:
            raise DiagramError("it needs feedback. Wire the plant's state to x, or its measured outputs to y")
        self.plant, self.tuning, self.fallback, self.wires = plant, tuning, fallback, wires
        self.formulation = Formulation(plant, tuning)
        roles = tuning.roles
        self._measured = roles.measured(*wires["y"]) if "y" in wires else []
        points = memory(tuning, fallback, "x" in wires) | {name: self._point(name) for name in wires}
        self._places = places(points)
        self._origin = np.concatenate([*points.values(), [0.0]])
        self._live = [self._places[name] for name in wires if name.endswith(("_min", "_max"))]
        self._limits = (*tuning.bounds["u"].hard, *tuning.bounds["du"].hard)

        m, N = roles.u.size, tuning.horizon
        n_variables = tuning.moves * m
        width = n_variables + len(self._origin)
        if (N + 1) * (roles.x.size + 2 * m + roles.y.size) * width + width**2 > MOST_ENTRIES:
            raise DiagramError("its matrices would take gigabytes. Shorten the horizon or the control horizon")
        decisions, data = np.vsplit(np.eye(width), [n_variables])
        now = self._present(data)
        path = self.formulation.predict_from(now, decisions.reshape(tuning.moves, m, width))
        residuals, constraints = self.formulation.residuals(now, path), list(self._constraints(data, now, path))
        self.problem = ParametricLeastSquares(n_variables, residuals, constraints, self._results(data, path))
        ends = itertools.accumulate([N * m, N * roles.y.size, roles.x.size], initial=0)
        self._u_plan, self._y_plan, self._estimate = itertools.starmap(slice, itertools.pairwise(ends))
        self._u = slice(m)

    def _signals(self, port: str) -> Selection:
        return carried_by(port, self.tuning.roles)

    def _point(self, port: str) -> Floats:
        """The operating point of what a wire carries."""
        signals, (width, channels) = self._signals(port), self.wires[port]
        if port == "y":
            return signals.point[self._measured]
        point = np.zeros(signals.size) if port.startswith("du") else signals.point[np.argsort(signals.order(channels))]
        return np.tile(point, previewed_steps(port, width, signals))

    def _read(self, data: Floats, port: str) -> Floats:
        """A wire's values at steps 0 to N, in the model's order. The last that it gives is held."""
        signals, steps = self._signals(port), np.arange(self.tuning.horizon + 1)
        if port not in self.wires:
            return np.zeros((len(steps), signals.size, data.shape[1]))
        samples = data[self._places[port]].reshape(-1, signals.size, data.shape[1])
        samples = samples[:, signals.order(self.wires[port][1])]
        return samples[steps.clip(max=len(samples) - 1)] if port in ("r", "d") else samples

    def _present(self, data: Floats) -> Present:
        A, B, Bd, C, D, Dd = self.plant
        part = {name: data[place] for name, place in self._places.items()}
        u, d, seen = part["last u"], self._read(data, "d"), self._measured
        expected = A @ part["last x"] + B @ u + Bd @ part["last d"] if "last x" in part else np.zeros((len(A), 1))

        def surprise(x: Any) -> Floats:
            return part["y"] - (C @ x + D @ u + Dd @ d[0])[seen]

        x = self._read(data, "x")[0] if "x" in part else expected + self._observer_gain @ surprise(expected)
        bias = np.zeros((len(C), data.shape[1]))
        if seen:
            bias[seen] = surprise(x)
        return Present(x, u, x - expected if self.tuning.integral else 0 * x, bias, self._read(data, "r"), d)

    @functools.cached_property
    def _observer_gain(self) -> Floats:
        """A Kalman filter's, for noise at the inputs, and sensor noise as large as what that builds up in a step."""
        A, B, C = self.plant.A, np.hstack([self.plant.B, self.plant.Bd]), self.plant.C[self._measured]
        effects = self.plant.reach(C, B)
        units = nonzero(effects.max(axis=0))
        gain = filter_gain(A, C, (B / units).T, np.diag(nonzero((effects / units).max(axis=1))))
        if gain is None:
            raise DiagramError("a mode that is not stable does not show in y. Measure more outputs, or wire x")
        return gain

    def _constraints(self, data: Floats, now: Present, path: Path) -> Iterator[Constraint]:
        def constant(value: float) -> Floats:
            return np.append(np.zeros(data.shape[1] - 1), value)

        for kind, bounds in self.tuning.bounds.items():
            point = self._signals(kind).point * (kind != "du")
            low, high = bounds.lower - point, bounds.upper - point
            lower, upper = (
                self._read(data, port)[0] if port in self.wires else [constant(value) for value in values]
                for port, values in ((f"{kind}_min", low), (f"{kind}_max", high))
            )
            if self._mirrors and kind == "du":
                lower = -np.asarray(upper)
            live = f"{kind}_min" in self.wires or f"{kind}_max" in self.wires
            signals = np.flatnonzero(live | np.isfinite(low) | np.isfinite(high)).tolist()
            for k, values in zip(signals, self.formulation.bounded(now, path, kind, signals)):
                yield Constraint(values, lower[k], upper[k], bound_size(low[k], high[k], point[k]), bounds.soft[k])
        if self.tuning.terminal == "equality":
            for row in self.formulation.terminal_error(now, path):
                yield Constraint(row[None], constant(0), constant(0))

    @property
    def _mirrors(self) -> bool:
        """Whether the wire at du_max sets du_min too."""
        du = self.tuning.bounds["du"]
        return "du_max" in self.wires and "du_min" not in self.wires and np.array_equal(du.lower, -du.upper)

    def _results(self, data: Floats, path: Path) -> Floats:
        """The planned inputs, the predicted outputs and the present state, in plant units."""
        roles = self.tuning.roles
        parts = ((path.u[:-1], roles.u), (path.y[1:], roles.y), (path.x[:1], roles.x))
        return np.vstack([np.vstack(rows + np.outer(signals.point, data[-1])) for rows, signals in parts])

    def step(self, parts: list[Floats], solver: LeastDistance) -> tuple[Any, ...]:
        """The block's outputs, given its state, its wired inputs and ONE."""
        data = np.concatenate(parts)
        data -= self._origin
        for place in self._live:
            data[place] = data[place].clip(-FAR, FAR)
        outcome, results, cost, constrained = self.problem.solve(data, solver)
        if outcome != "optimal":
            results, cost = self._fall_back(data)
        elif constrained:  # rounding must not take the input beyond a bound
            lower, upper, _, _ = self._hard_limits(data) if self._live else self._limits
            u = results[self._u]
            np.minimum(np.maximum(u, lower), upper, out=u)
        plans = results[self._u_plan], results[self._y_plan], results[self._estimate]
        return results[self._u], STATUSES[outcome], np.array([cost]), *plans

    def _hard_limits(self, data: Floats) -> list[Floats]:
        """The present u_min, u_max, du_min and du_max, without the soft ones."""
        limits, values = list(self._limits), (data + self._origin)[:, None]
        for index, port in enumerate(("u_min", "u_max", "du_min", "du_max")):
            if port in self.wires:
                given, soft = self._read(values, port)[0, :, 0], self.tuning.bounds[port[:-4]].soft
                limits[index] = np.where(np.isnan(given) | np.isfinite(soft), limits[index], given)
        if self._mirrors:
            limits[2] = -limits[3]
        return limits

    def _fall_back(self, data: Floats) -> tuple[Floats, float]:
        """The results and the cost of what the block does instead."""
        u0, limits = self.tuning.roles.u.point, self._hard_limits(data)
        lost = ~(abs(data) <= FAR)
        data = np.where(lost, 0.0, data)[:, None]
        now = self._present_despite(lost, data)
        plan = data[self._places["plan"]].reshape(-1, len(u0)) if self.fallback == "plan" else None

        def policy(step: int, x: Floats, u: Floats) -> Floats:
            wanted = u[:, 0] * (self.fallback != "nominal") if plan is None else plan[min(step + 1, len(plan) - 1)]
            return (fallback_input(wanted + u0, u[:, 0] + u0, *limits) - u0)[:, None]

        path = self.formulation.predict(now, policy)
        return self._results(data, path)[:, 0], float(np.sum(self.formulation.residuals(now, path) ** 2))

    def _present_despite(self, lost: Any, data: Floats) -> Present:
        """Without its feedback, the state is taken to have stayed as it was, so a steady loop feels nothing."""
        now, missing = self._present(data), {port for port in self.wires if lost[self._places[port]].any()}
        if "y" in missing:
            now = now._replace(bias=0 * now.bias)
        if ("x" if "x" in self.wires else "y") in missing and "last x" in self._places:
            x = data[self._places["last x"]]
            now = now._replace(x=x, drift=(now.drift + x - now.x) * self.tuning.integral, bias=0 * now.bias)
        return now
