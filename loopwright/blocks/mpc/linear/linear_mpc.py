"""Model predictive control on a linear model."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal

import numpy as np

from loopwright.blocks.block import as_ports
from loopwright.blocks.contract import Alert, Port, Ports, Setup, Signal, State
from loopwright.blocks.dynamics import Variables
from loopwright.blocks.linear.models import LinearSystem
from loopwright.blocks.mpc.bounded import Bounded, bound_ports
from loopwright.blocks.mpc.linear.controller import ONE, Controller, memory, places
from loopwright.blocks.mpc.linear.plant import Plant, Tuning, period_for, roles_of
from loopwright.blocks.mpc.outcome import Fallback, finite_or, status_alerts
from loopwright.blocks.mpc.tuning import Names, PerSignal, Weight, root, weight_matrix
from loopwright.blocks.parameters import Count
from loopwright.errors import DiagramError, count
from loopwright.solvers.qp import QPSolver


class LinearMPC(Bounded):
    """minimise sum(|y - yt|^2 y_weight + |u - ut|^2 u_weight + |du|^2 du_weight) + terminal cost, within the bounds

    At each tick it plans the inputs over the horizon, and applies the first. (yt, ut) is the model's best steady
    state for the setpoint. With integral action, yt is the setpoint itself, and the model predicts from the last
    change of the state and the present error, which leaves no offset. Signals and bounds are in plant units.

    Wire the state to `x`, measured outputs to `y`, or both; with `y` alone, a built-in filter estimates the state.
    `r` takes the setpoints and `d` the measured disturbances; for a preview, the samples at t, t + T, ... end to
    end. `u_applied` takes what the plant really received. A wire at a port such as `u_max` replaces that bound.
    The outputs are `u`, `status` (0 optimal, 2 infeasible, 3 failed, 4 NaN at an input), `cost`, `u_plan` (steps
    0 to N - 1), `y_plan` (steps 1 to N) and `estimate` (the state it started from).

    A weight or bound is one number, a list, or a dict by signal name with "*" for the rest. A weight may be a matrix.

    model: a linear system with its operating point. A continuous one is discretized with a zero-order hold.
    horizon: the number of steps predicted, N.
    control_horizon: the number of steps at which the inputs may move; by default all.
    integral: whether to use integral action.
    controlled: the names of the outputs that have setpoints; by default all.
    disturbances: the names of the model's inputs that are measured, not manipulated.
    y_weight: on the errors of the controlled outputs; by default 1.
    u_weight: on the inputs, without integral action; by default 0.
    du_weight: on the moves; by default 0.1, or 0 if u_weight is given.
    dx_weight: on the state's change in each step, with integral action; by default 0.
    terminal: "riccati" adds the cost of the unconstrained regulator from step N on. "stage" weighs step N like the
        others. "equality" makes the plan end at its target. "set" is "riccati", and makes the plan end where that
        regulator keeps the hard bounds for ever.
    terminal_weight: replaces the terminal cost by this weight on the state less its target or, with integral
        action, on the state's change ("dx") and the errors ("e").
    target: False measures y from the setpoint and u from the operating point, instead of from (yt, ut).
    u_initial: the input before the first tick; by default that of the operating point.
    fallback: what to do without a solution: "hold" the input, follow the last "plan", go to the "nominal" input,
        or end the run with an "error". The hard bounds on inputs and moves still hold.
    solver: "daqp" or "quadprog".
    """

    model: LinearSystem
    horizon: Count = 10
    control_horizon: Count | None = None
    _: KW_ONLY
    integral: bool = False
    controlled: Names | None = None
    disturbances: Names = ()
    y_weight: Weight | None = None
    u_weight: Weight | None = None
    du_weight: Weight | None = None
    dx_weight: Weight | None = None
    terminal: Literal["riccati", "stage", "equality", "set"] = "riccati"
    terminal_weight: Weight | None = None
    target: bool = True
    u_initial: PerSignal | None = None
    fallback: Fallback = "hold"
    solver: QPSolver = "daqp"

    def __post_init__(self) -> None:
        object.__setattr__(self, "sample_time", period_for(self.model, self.sample_time))
        if self._tuning.moves > self.horizon:
            raise ValueError(f"control_horizon ({self.control_horizon}) must not exceed horizon ({self.horizon})")
        if self.integral and self._tuning.weights["u"].size:
            raise ValueError("u_weight would leave an offset, so with integral action give du_weight instead")
        if not self.integral and self._tuning.weights["dx"].size:
            raise ValueError("dx_weight needs integral=True")
        errors, inputs = len(self._tuning.weights["y"]), self._tuning.roles.u.size
        self._tuning.roles.initial_input(self.u_initial)
        if self.integral and errors > inputs and self.terminal != "stage" and self.terminal_weight is None:
            raise ValueError(
                f"{count(inputs, 'input')} cannot hold {errors} outputs at their setpoints. Name at most {inputs} "
                "in `controlled`, or choose terminal='stage' for a compromise"
            )

    @functools.cached_property
    def _tuning(self) -> Tuning:
        roles = roles_of(self.model, self.controlled or (), self.disturbances)
        x, u, errors = roles.x.signals, roles.u.signals, roles.controlled.signals
        weights = {
            "y": weight_matrix("y_weight", self.y_weight, errors, 1.0),
            "u": weight_matrix("u_weight", self.u_weight, u, 0.0),
            "du": weight_matrix("du_weight", self.du_weight, u, 0.1 if self.u_weight is None else 0.0),
            "dx": weight_matrix("dx_weight", self.dx_weight, x, 0.0),
        }
        if self.terminal_weight is not None:
            both = Variables.of([("dx", len(x), roles.x.channels), ("e", len(errors), roles.controlled.channels)])
            weights["terminal"] = weight_matrix(
                "terminal_weight", self.terminal_weight, both if self.integral else x, 0
            )
        bounds = self._bounds(roles)
        roots, moves = {kind: root(weight) for kind, weight in weights.items()}, self.control_horizon or self.horizon
        return Tuning(roles, self.horizon, moves, self.integral, self.target, self.terminal, roots, bounds)

    @functools.cached_property
    def input_ports(self) -> Ports:
        x, u, d, _, _ = self._tuning.roles
        widths = {"x": x.size, "r": None, "y": None, "u_applied": u.size, **bound_ports(self._tuning.roles)}
        ports = [Port(name, width, optional=True, allows_nan=True) for name, width in widths.items()]
        return (*ports, Port("d", allows_nan=True)) if d.size else tuple(ports)

    @property
    def output_ports(self) -> Ports:
        x, u, _, y, _ = self._tuning.roles
        plans = Port("u_plan", self.horizon * u.size), Port("y_plan", self.horizon * y.size)
        estimate = Port("estimate", x.size, channels=x.channels)
        return Port("u", u.size, channels=u.channels), Port("status", 1), Port("cost", 1), *plans, estimate

    @property
    def feedthrough(self) -> Mapping[str, Iterable[str]]:
        inputs = [port.name for port in as_ports(self.input_ports) if port.name != "u_applied"]
        return {port.name: inputs for port in as_ports(self.output_ports)}

    @property
    def python_methods(self) -> Mapping[str, str]:
        return {"output": "it solves a quadratic program"}

    @property
    def initial_output(self) -> Any:
        roles = self._tuning.roles
        u = roles.initial_input(self.u_initial)
        return u, 0.0, 0.0, np.tile(u, self.horizon), np.tile(roles.y.point, self.horizon), roles.x.point

    def initial_state(self, setup: Setup) -> State:
        u = self._tuning.roles.initial_input(self.u_initial)
        parts = memory(self._tuning, self.fallback, setup.widths[0] > 0)
        given = {"last u": u, "plan": np.tile(u, self.horizon)}
        return State(z=np.concatenate([given.get(name, point) for name, point in parts.items()]))

    def start(self, t: float, s: State, x: Signal, *others: Signal) -> State:
        """The plant is taken to have been at rest, unless this run goes on from another."""
        parts = self._parts(s, x)
        if "started" in parts:
            first = {"started": ONE, "last d": self._disturbances(s, others[-1])}
            if x is not None:
                first["last x"] = x[self._tuning.roles.x.order(s.channels[0] if s.channels else ())]
            fresh = parts["started"] == 0
            parts |= {name: np.where(fresh, finite_or(v, parts[name]), parts[name]) for name, v in first.items()}
        return State(z=np.concatenate(list(parts.values())))

    def output(self, t: float, s: State, x: Signal, r: Signal, y: Signal, u_applied: Signal, *others: Signal) -> Any:
        if not s.workspace:
            controller = self._controller(s, (x, r, y, u_applied, *others))
            s.workspace["run"] = controller, controller.problem.solver(self.solver)
        controller, solver = s.workspace["run"]
        return controller.step([part for part in (s.z, x, r, y, *others, ONE) if part is not None], solver)

    def update(self, t: float, s: State, x: Signal, r: Signal, y: Signal, u_applied: Signal, *others: Signal) -> Signal:
        (u, _, _, plan, _, state), parts = s.y, self._parts(s, x)
        if u_applied is not None:
            u = finite_or(u_applied[self._tuning.roles.u.order(s.channels[3] if s.channels else ())], u)
        new = {"last u": u, "last x": state, "started": ONE, "plan": plan}
        if "last d" in parts:
            new["last d"] = finite_or(self._disturbances(s, others[-1]), parts["last d"])
        return np.concatenate([new[name] for name in parts])

    def _parts(self, s: State, x: Signal) -> dict[str, Signal]:
        return {name: s.z[place] for name, place in places(memory(self._tuning, self.fallback, x is not None)).items()}

    def _disturbances(self, s: State, d: Signal) -> Signal:
        signals = self._tuning.roles.d
        return d[signals.order(s.channels[-1] if s.channels else ())] if signals.size else signals.point

    def alerts(self, t: float, s: State, *inputs: Signal) -> Sequence[Alert]:
        return status_alerts(s.y[1], self.fallback)

    @functools.cached_property
    def _controllers(self) -> dict[Any, Controller]:
        return {}

    def _controller(self, s: State, inputs: Sequence[Signal]) -> Controller:
        wires = {
            port.name: (len(value), channels)
            for port, value, channels in zip(as_ports(self.input_ports), inputs, s.channels or [()] * len(inputs))
            if value is not None and port.name != "u_applied"
        }
        key = (s.dt, *wires.items())
        if key not in self._controllers:
            if s.dt is None:
                raise DiagramError("it needs a sample_time")
            plant = Plant.of(self.model, self._tuning.roles, s.dt)
            self._controllers[key] = Controller(plant, self._tuning, self.fallback, wires)
        return self._controllers[key]
