"""Infinite-horizon MPC with slacks, after Yamashita, Santoro, Martins and Odloak."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.blocks.block import Block, as_ports
from loopwright.blocks.contract import Alert, Port, Ports, Setup, Signal, State
from loopwright.blocks.dynamics import Variables
from loopwright.blocks.linear.models import LinearSystem
from loopwright.blocks.mpc.linear.modes import IncrementalModel, ModeLayout
from loopwright.blocks.mpc.linear.plant import Plant, nonzero, period_for, roles_of
from loopwright.blocks.mpc.outcome import STATUSES, fallback_input, finite_or, status_alerts
from loopwright.blocks.mpc.roles import Roles
from loopwright.blocks.mpc.tuning import Bounds, PerSignal, Weight, root, weight_matrix
from loopwright.blocks.parameters import Count
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.qp import QPSolver
from loopwright.solvers.qp.parametric import Constraint, ParametricLeastSquares, bound_size
from loopwright.solvers.riccati import filter_gain, spectral_radius

SLACK = 1e3  # the default weight of a slack, relative to that of an error


class InfiniteHorizonMPC(Block):
    """minimise sum(|y - r - slacks|^2 y_weight, for ever) + sum(|du|^2 du_weight) + the cost of the slacks

    Predictive control for stable, integrating and unstable plants, from measured outputs and without offset. After
    the last move the plant should be at its setpoint, with no slope and no unstable mode left. Three slacks take up
    what the bounds prevent, so the problem stays feasible. A Kalman filter estimates the state of the model.

    `y` takes the measurements (NaN if missing), `r` the setpoints, and `u_applied` what the plant really received.
    The outputs are `u`, `status` and `cost`, as for `LinearMPC`, and the three slacks. Weights and bounds are
    given as there, too.

    model: a state-space model or transfer matrix, with no chained integrators and no undamped oscillation.
    control_horizon: the number of moves, m.
    y_weight: on the errors, Q; by default 1.
    du_weight: on the moves, R; by default 0.1.
    offset_weight: on the distance of the outputs' level from the setpoints, Sy; by default 1000 Q.
    slope_weight: on the slope of the integrating outputs, Si; by default Sy times the square of ten
        times the control horizon's length and the output's lag together.
    unstable_weight: on the unstable modes, Sun, which are in the units of the outputs; by default 100 max(Sy).
    u_min: lower bounds on the inputs.
    u_max: upper bounds on the inputs.
    du_min: lower bounds on the moves; by default -du_max.
    du_max: upper bounds on the moves.
    process_noise: the filter's covariance W: a number, a matrix, or a dict by "xs", "xd", "xun" and "xi".
    measurement_noise: its covariance V.
    modes: "minimal" gives each mode one state. "per_output" gives it one in every output.
    u_initial: the input before the first tick; by default that of the operating point.
    fallback: what to do without a solution: "hold" the input, or end the run with an "error".
    solver: "daqp" or "quadprog".
    """

    model: LinearSystem
    control_horizon: Count = 5
    _: KW_ONLY
    y_weight: Weight | None = None
    du_weight: Weight | None = None
    offset_weight: Weight | None = None
    slope_weight: Weight | None = None
    unstable_weight: Weight | None = None
    u_min: PerSignal | None = None
    u_max: PerSignal | None = None
    du_min: PerSignal | None = None
    du_max: PerSignal | None = None
    process_noise: Weight = 1.0
    measurement_noise: Weight = 1.0
    modes: ModeLayout = "minimal"
    u_initial: PerSignal | None = None
    fallback: Literal["hold", "error"] = "hold"
    solver: QPSolver = "daqp"

    def __post_init__(self) -> None:
        object.__setattr__(self, "sample_time", period_for(self.model, self.sample_time))
        self._roles.initial_input(self.u_initial)
        self._limits  # noqa: B018 (reading it checks the bounds)
        if isinstance(self.sample_time, float):
            self._design(self.sample_time)

    @functools.cached_property
    def _roles(self) -> Roles:
        return roles_of(self.model)

    @functools.cached_property
    def _limits(self) -> tuple[Floats, Floats, Floats, Floats]:
        u = self._roles.u.signals
        return *Bounds.of("u", u, self.u_min, self.u_max).hard, *Bounds.of("du", u, self.du_min, self.du_max).hard

    @property
    def input_ports(self) -> Ports:
        y, u = self._roles.y.size, self._roles.u.size
        optional = (Port(name, width, optional=True, allows_nan=True) for name, width in (("r", y), ("u_applied", u)))
        return Port("y", y, allows_nan=True), *optional

    @property
    def output_ports(self) -> Ports:
        u, y = self._roles.u, self._roles.y
        slacks = (Port(f"{name}_slack", y.size, channels=y.channels) for name in ("offset", "slope", "unstable"))
        return Port("u", u.size, channels=u.channels), Port("status", 1), Port("cost", 1), *slacks

    @property
    def feedthrough(self) -> Mapping[str, Iterable[str]]:
        return {port.name: ("y", "r") for port in as_ports(self.output_ports)}

    @property
    def python_methods(self) -> Mapping[str, str]:
        return {"output": "it solves a quadratic program"}

    @property
    def initial_output(self) -> Any:
        return self._roles.initial_input(self.u_initial), 0.0, 0.0, 0.0, 0.0, 0.0

    def initial_state(self, setup: Setup) -> State:
        """z is the last input, the state predicted for the next tick, and whether the run has started."""
        u = self._roles.initial_input(self.u_initial)
        return State(z=np.concatenate([u, np.zeros(len(self._design(setup.dt).A) + 1)]))

    def start(self, t: float, s: State, y: Signal, r: Signal, u_applied: Signal) -> State:
        """The plant is taken to have been at rest at its first measurement."""
        m, level = self._roles.u.size, finite_or(self._deviation(s, 0, y), 0.0)
        level = np.where(s.z[-1] > 0, s.z[m : m + len(y)], level)
        return State(z=np.concatenate([s.z[:m], level, s.z[m + len(y) : -1], [1.0]]))

    def output(self, t: float, s: State, y: Signal, r: Signal, u_applied: Signal) -> Any:
        design, roles = self._design(s.dt), self._roles
        if not s.workspace:
            s.workspace["solver"] = design.problem.solver(self.solver)
        last, setpoint = s.z[: roles.u.size], np.zeros(len(y)) if r is None else self._deviation(s, 1, r)
        data = np.concatenate([self._estimate(s, y), setpoint, last - roles.u.point, [1.0]])
        outcome, results, cost, _ = design.problem.solve(data, s.workspace["solver"])
        if outcome != "optimal":
            data = np.where(abs(data) < 1e30, data, 0.0)
            results, cost = design.idle_results @ data, float(np.sum((design.idle_residuals @ data) ** 2))
        u = fallback_input(last + results[: len(last)], last, *self._limits)
        return u, STATUSES[outcome], cost, *results[len(last) :].reshape(3, -1)

    def update(self, t: float, s: State, y: Signal, r: Signal, u_applied: Signal) -> Signal:
        design, u = self._design(s.dt), s.y[0]
        if u_applied is not None:
            u = finite_or(u_applied[self._roles.u.order(s.channels[2] if s.channels else ())], u)
        return np.concatenate([u, design.A @ self._estimate(s, y) + design.B @ (u - s.z[: len(u)]), [1.0]])

    def alerts(self, t: float, s: State, *inputs: Signal) -> Sequence[Alert]:
        return status_alerts(s.y[1], self.fallback)

    def _deviation(self, s: State, port: int, value: Signal) -> Signal:
        return value[self._roles.y.order(s.channels[port] if s.channels else ())] - self._roles.y.point

    def _estimate(self, s: State, y: Signal) -> Signal:
        design, x = self._design(s.dt), s.z[self._roles.u.size : -1]
        return x + design.L @ finite_or(self._deviation(s, 0, y) - design.C @ x, 0.0)

    @functools.cached_property
    def _designs(self) -> dict[float, Design]:
        return {}

    def _design(self, dt: float | None) -> Design:
        if dt is None:
            raise DiagramError("it needs a sample_time")
        if dt not in self._designs:
            self._designs[dt] = _design(
                self, IncrementalModel.of(Plant.of(self.model, self._roles, dt), dt, self.modes)
            )
        return self._designs[dt]


class Design(NamedTuple):
    """The model x+ = A x + B du, y = C x, its filter's gain, and the problem.

    The problem's data are (x, r, last u, 1), and its results the first move and the slacks. The idle matrices
    give the results and the residuals from the data when no move is made.
    """

    A: Floats
    B: Floats
    C: Floats
    L: Floats
    problem: ParametricLeastSquares
    idle_results: Floats
    idle_residuals: Floats


def _design(block: InfiniteHorizonMPC, model: IncrementalModel) -> Design:
    from scipy.linalg import solve_discrete_lyapunov

    (A, B, C), (Fd, _, Pd), m, roles = model.matrices, model.stable, block.control_horizon, block._roles
    if m * np.log10(max(spectral_radius(model.unstable.F), 1.0)) > 8 or m * B.shape[1] > 5000:
        raise DiagramError("control_horizon is too long for this model. Shorten it")
    y, modes = roles.y.signals, Variables.of([("xun", model.sizes["xun"], ())])
    Q = weight_matrix("y_weight", block.y_weight, y, 1.0)
    R = weight_matrix("du_weight", block.du_weight, roles.u.signals, 0.1)
    Sy = weight_matrix("offset_weight", block.offset_weight, y, SLACK * np.diag(Q))
    # A lag sets the level back at first. A slope must cost far more than that, or the plan ramps the wrong way.
    lag = abs(model.D0 * (model.Di != 0)).sum(axis=1) / nonzero(abs(model.Di).sum(axis=1))
    Si = weight_matrix("slope_weight", block.slope_weight, y, np.diag(Sy) * (10 * (m * model.dt + lag)) ** 2)
    Sun = weight_matrix("unstable_weight", block.unstable_weight, modes, 100 * Sy.max())
    Qbar = solve_discrete_lyapunov(Fd.T, Fd.T @ Pd.T @ Q @ Pd @ Fd) if Fd.size else Fd

    # Each signal is the rows that give it from the moves and the data.
    sizes = [m * roles.u.size, len(A), len(y), roles.u.size, 1]
    du, x, r, last, (one,) = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    du, outputs = du.reshape(m, roles.u.size, -1), []
    for move in du:
        x = A @ x + B @ move
        outputs.append(C @ x)
    xs, xd, xun, xi = np.vsplit(x, np.cumsum(list(model.sizes.values())[:-1]))
    offset, slope = xs - r, model.slopes @ xi
    errors = [output - r - offset - (j - m) * model.dt * slope for j, output in enumerate(outputs, 1)]
    terms = [(Q, np.array(errors)), (Qbar, xd), (R, du), (Sy, offset), (Si, slope), (Sun, xun)]
    residuals = np.vstack([(root(weight) @ value).reshape(-1, len(one)) for weight, value in terms])

    constraints, (u_min, u_max, du_min, du_max) = [], block._limits
    bounded = ((last + du.cumsum(axis=0), u_min, u_max, roles.u.point), (du, du_min, du_max, 0 * roles.u.point))
    for values, lower, upper, point in bounded:
        for k in np.flatnonzero(np.isfinite(lower) | np.isfinite(upper)):
            low, high = lower[k] - point[k], upper[k] - point[k]
            sides = np.where(one, low, 0.0), np.where(one, high, 0.0)
            constraints.append(Constraint(values[:, k], *sides, bound_size(low, high, point[k])))
    results = np.vstack([du[0], offset, slope, model.unstable.P @ xun])

    states = Variables.of((name, size, ()) for name, size in model.sizes.items())
    W = weight_matrix("process_noise", block.process_noise, states, 1.0)
    V = weight_matrix("measurement_noise", block.measurement_noise, y, 1.0)
    L = filter_gain(A, C, root(W), root(V))
    if L is None or spectral_radius(A - A @ L @ C) >= 1:
        raise DiagramError(
            "the filter cannot be stable. Make process_noise positive, and remove unstable modes that no output shows"
        )
    problem = ParametricLeastSquares(sizes[0], residuals, constraints, results)
    return Design(A, B, C, L, problem, results[:, sizes[0] :], residuals[:, sizes[0] :])
