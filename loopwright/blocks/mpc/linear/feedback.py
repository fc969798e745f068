"""What `LinearMPC` makes of its state and its wires: the present state of the plant, and what disturbs it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.mpc.linear.formulation import Formulation, Present
from loopwright.blocks.mpc.linear.observer import Observer
from loopwright.blocks.mpc.linear.tuning import Tuning
from loopwright.blocks.mpc.outcome import finite_or
from loopwright.blocks.mpc.roles import carried_by, previewed_steps
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError

# For each input that is wired, in order, its width and the names of its channels.
Wires = Mapping[str, tuple[int, tuple[str, ...]]]


def state_parts(tuning: Tuning, hidden: Floats, widths: Mapping[str, int], keeps_plan: bool) -> dict[str, Floats]:
    """The parts of the block's state, each at the operating point. hidden: the states within the dead times.

    "memory" is those, and then the disturbances of an `Observer`. "missing" counts the ticks
    since each measurement, and downwards until the first.
    """
    x, u, d, y, _ = tuning.roles
    parts, is_observed = {"last u": u.point}, "x" not in widths
    if tuning.integral or is_observed or len(hidden):
        parts |= {"last x": x.point, "memory": np.append(hidden, np.zeros((y.size + u.size + d.size) * is_observed))}
        parts |= {"last d": d.point, "started": np.zeros(1), "missing": np.zeros(widths.get("y", 0) * is_observed)}
    return parts | ({"plan": np.tile(u.point, tuning.horizon)} if keeps_plan else {})


def places(parts: Mapping[str, Floats]) -> dict[str, slice]:
    """Where each part lies when they are put end to end."""
    ends = itertools.accumulate(map(len, parts.values()), initial=0)
    return dict(zip(parts, itertools.starmap(slice, itertools.pairwise(ends))))


class Feedback:
    """Its data are the block's state, the wired signals and a 1, end to end, and less their operating point.

    hidden: the operating point of the states within the dead times.
    push: what is added to each next state, if the operating point is not at rest.
    """

    def __init__(
        self, formulation: Formulation, dt: float, hidden: Floats, push: Floats, wires: Wires, keeps_plan: bool
    ) -> None:
        if "x" not in wires and "y" not in wires:
            raise DiagramError("it needs feedback. Wire the plant's state to x, or its measured outputs to y")
        self.plant, self.tuning, self.wires, self._push = formulation.plant, formulation.tuning, wires, push
        self.dt = dt
        self.measured = self.tuning.roles.measured(*wires["y"]) if "y" in wires else []
        points = state_parts(self.tuning, hidden, {port: width for port, (width, _) in wires.items()}, keeps_plan)
        points |= {name: self._point(name) for name in wires}
        self.places, self.origin = places(points), np.concatenate([*points.values(), [0.0]])
        # The last state and the memory lie side by side, and are the whole state of the model or the observer.
        self._last = slice(self.places["last x"].start, self.places["memory"].stop) if "memory" in points else None
        self.observer: Observer | None = None
        if "x" not in wires:
            times = (self.tuning.filter_time / dt, self.tuning.load_time / dt)
            self.observer = Observer.of(self.plant, self.measured, formulation.units, self.tuning.horizon, *times)

    def _point(self, port: str) -> Floats:
        """The operating point of what a wire carries."""
        signals, (width, channels) = carried_by(port, self.tuning.roles), self.wires[port]
        if port == "y":
            return signals.point[self.measured]
        point = np.zeros(signals.size) if port.startswith("du") else signals.point[np.argsort(signals.order(channels))]
        return np.tile(point, previewed_steps(port, width, signals))

    def read(self, data: Floats, port: str) -> Floats:
        """A wire's values in the model's order: for r and d at steps 0 to N, of which the last given is held."""
        signals, steps = carried_by(port, self.tuning.roles), np.arange(self.tuning.horizon + 1)
        if port not in self.wires:
            return np.broadcast_to(0.0, (len(steps), signals.size, data.shape[1]))
        samples = data[self.places[port]].reshape(-1, signals.size, data.shape[1])
        samples = samples[:, signals.order(self.wires[port][1])]
        return samples[steps.clip(max=len(samples) - 1)] if port in ("r", "d") else samples

    def _expected(self, data: Floats) -> Floats:
        """The state of the model or the observer, as predicted from the last tick."""
        if self._last is None:
            return np.zeros((len(self.plant.A), data.shape[1]))
        A, B = self.observer[:2] if self.observer else (self.plant.A, np.hstack([self.plant.B, self.plant.Bd]))
        expected = A @ data[self._last] + B @ np.vstack([data[self.places["last u"]], data[self.places["last d"]]])
        expected[: len(self._push)] += np.outer(self._push, data[-1])
        return expected

    def _expected_outputs(self, data: Floats, state: Floats) -> Floats:
        C = self.observer.C if self.observer else self.plant.C[self.measured]
        direct = self.plant.D @ data[self.places["last u"]] + self.plant.Dd @ self.read(data, "d")[0]
        return C @ state + direct[self.measured]

    def _state(self, data: Floats) -> Floats:
        """The state of the model or the observer, given what is measured now."""
        expected = self._expected(data)
        if self.observer:
            return expected + self.observer.gain @ (data[self.places["y"]] - self._expected_outputs(data, expected))
        return np.vstack([self.read(data, "x")[0], expected[self.tuning.roles.x.size :]])

    def present(self, data: Floats) -> Present:
        plant, (n, p), u = self.plant, self.plant.C.T.shape, self.tuning.roles.u
        state, drift = self._state(data), np.outer(self._push, data[-1])
        if self.observer:
            x, bias, loads = np.vsplit(state, [n, n + p])
            drift = drift + np.hstack([plant.B, plant.Bd]) @ loads
            bias = bias + np.hstack([plant.D, plant.Dd]) @ loads
        else:
            x, bias = state, np.zeros((p, data.shape[1]))
            if self.tuning.integral:
                drift = drift + x - self._expected(data)
            if self.measured:
                bias[self.measured] = data[self.places["y"]] - self._expected_outputs(data, x)
        is_wired = "u_target" in self.wires
        target = self.read(data, "u_target")[0] if is_wired else np.outer(self.tuning.u_target - u.point, data[-1])
        return Present(x, data[self.places["last u"]], drift, bias, self.read(data, "r"), self.read(data, "d"), target)

    def remembered(self, data: Floats) -> Floats:
        """The next "memory", in plant units."""
        if self._last is None:
            return data[:0]
        return self._state(data)[self.tuning.roles.x.size :] + np.outer(self.origin[self.places["memory"]], data[-1])

    def unsurprised(self) -> Floats:
        """The data of a perfect model, in a column for each of the last state's and the last input's entries."""
        n, m = self.plant.B.shape
        data, (x, u) = np.zeros((len(self.origin), n + m)), np.vsplit(np.eye(n + m), [n])
        data[self.places["last u"]], state = u, self.plant.A @ x + self.plant.B @ u
        if self._last is not None:
            data[self._last][:n] = x
        if "x" in self.wires:
            own = self.tuning.roles.x
            data[self.places["x"]] = state[: own.size][np.argsort(own.order(self.wires["x"][1]))]
        if "y" in self.wires:
            data[self.places["y"]] = (self.plant.C @ state + self.plant.D @ u)[self.measured]
        return data

    def fields(self) -> dict[str, Any]:
        """What a `Tick` needs in order to bridge missing measurements."""
        fields: dict[str, Any] = {"n_data": len(self.origin), "origin": self.origin}
        if self.measured:
            data = np.eye(len(self.origin))
            expected = self._expected_outputs(data, self._expected(data) if self.observer else self._state(data))
            fields |= {"n_measured": len(self.measured), "y": self.places["y"].start, "expected": expected.T}
        if self.observer and self._last:
            fields |= {"n_observed": len(self.observer.A), "observed": self._last.start, "spread": self.observer.spread}
            fields |= {"missing": self.places["missing"].start, "rest": self.observer.rest[:, len(self.plant.A) :].T}
        elif self._last:
            last = self._last.start + np.argsort(self.tuning.roles.x.order(self.wires["x"][1]))
            fields |= {"n_states": len(last), "x": self.places["x"].start, "last_x": last}
        return fields

    def at_rest(self, given: Mapping[str, Signal], u: Signal, d: Signal) -> dict[str, Signal]:
        """The "last x" and "memory" of a plant that has long been as it is now. All values may be traced."""
        assert self._last is not None
        (A, B, Bd, _, D, Dd), (x, inputs, disturbances, _, _) = self.plant, self.tuning.roles
        known, B, D = np.concatenate([u - inputs.point, d - disturbances.point]), np.hstack([B, Bd]), np.hstack([D, Dd])
        if self.observer:
            by_push, by_y = np.hsplit(self.observer.rest, [len(A)])
            # Until its first reading an output is taken to be at its setpoint, so that nothing moves for its sake.
            controlled, outputs = self.tuning.roles.controlled, np.eye(self.tuning.roles.y.size)
            r = given["r"][controlled.order(self.wires["r"][1])] if "r" in given else controlled.point
            wanted = outputs[np.ix_(self.measured, controlled.places)] @ finite_or(r - controlled.point, 0.0)
            y = finite_or(given["y"] - self.origin[self.places["y"]], wanted)
            state: Any = (by_push @ B - by_y @ D[self.measured]) @ known + by_y @ y + by_push @ self._push
            state = state + self.origin[self._last]
            return {"last x": state[: x.size], "memory": state[x.size :], "missing": np.isfinite(given["y"]) - 1.0}
        own = finite_or(given["x"][x.order(self.wires["x"][1])], x.point)
        if (n := x.size) == len(A):
            return {"last x": own}
        filled = np.linalg.lstsq(np.eye(len(A) - n) - A[n:, n:], np.hstack([A[n:, :n], B[n:]]))[0]
        hidden = filled @ np.concatenate([own - x.point, known]) + self.origin[self.places["memory"]]
        return {"last x": own, "memory": hidden}
