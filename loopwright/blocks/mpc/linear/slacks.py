"""The problem and the filter of `InfiniteHorizonMPC`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.dynamics import Variables
from loopwright.blocks.mpc.linear.modes import IncrementalModel, ModeLayout
from loopwright.blocks.mpc.linear.plant import Plant, nonzero
from loopwright.blocks.mpc.linear.ticker import Ticker
from loopwright.blocks.mpc.roles import Roles
from loopwright.blocks.mpc.tuning import root, weight_matrix
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.qp.parametric import Constraint, ParametricLeastSquares, bound_size
from loopwright.solvers.riccati import filter_gain, spectral_radius

SLACK = 1e3  # the default weight of a slack, relative to that of an error


class Tuning(NamedTuple):
    """The block's parameters of the same names."""

    control_horizon: int
    y_weight: Any
    du_weight: Any
    offset_weight: Any
    slope_weight: Any
    unstable_weight: Any
    process_noise: Any
    measurement_noise: Any
    modes: ModeLayout
    solver: str


class Design(NamedTuple):
    """The model x+ = A x + B du + Bd dd, y = C x + Dd dd, its filter's gain, and the problem.

    The problem's data are (x, dd, r, the lower and upper ends of each output's zone around r, last u, 1), and its
    results the first move and the slacks. Without a solution, the ticker gives those of making no move.
    """

    A: Floats
    B: Floats
    Bd: Floats
    C: Floats
    Dd: Floats
    L: Floats
    problem: ParametricLeastSquares
    ticker: Ticker
    is_unstable: bool


def design(plant: Plant, dt: float, roles: Roles, tuning: Tuning, limits: tuple[Floats, ...], zones: Floats) -> Design:
    """limits: u_min, u_max, du_min and du_max. zones: the size of each output's zone; zero if it never has one."""
    from scipy.linalg import solve_discrete_lyapunov

    y, m, inputs = roles.y.signals, tuning.control_horizon, roles.u.size
    Q = weight_matrix("y_weight", tuning.y_weight, y, 1.0)
    model = IncrementalModel.of(plant, dt, tuning.modes, root(Q) if Q.any() else None)
    (A, whole_B, C), (Fd, _, Pd), Pun = model.matrices, model.stable, model.unstable.P
    B, Bd = np.hsplit(whole_B, [inputs])
    if m * np.log10(max(spectral_radius(model.unstable.F), 1.0)) > 8 or m * inputs > 5000:
        raise DiagramError("control_horizon is too long for this model. Shorten it")
    R = weight_matrix("du_weight", tuning.du_weight, roles.u.signals, 0.1)
    Sy = weight_matrix("offset_weight", tuning.offset_weight, y, SLACK * np.diag(Q))
    # A lag sets the level back at first. A slope must cost far more than that, or the plan ramps the wrong way.
    D0, Di = model.D0[:, :inputs], model.Di[:, :inputs]
    lag = abs(D0 * (Di != 0)).sum(axis=1) / nonzero(abs(Di).sum(axis=1))
    Si = weight_matrix("slope_weight", tuning.slope_weight, y, np.diag(Sy) * (10 * (m * dt + lag)) ** 2)
    shown = np.diag(Sy) @ Pun**2 / nonzero((Pun**2).sum(axis=0))  # the weight of the outputs that show each mode
    usual = 100 * np.where(shown > 0, shown, Sy.max())
    Sun = weight_matrix("unstable_weight", tuning.unstable_weight, Variables.of([("xun", len(usual), ())]), usual)
    size = nonzero(np.sqrt(np.diag(Pd.T @ Q @ Pd))) if not model.has_dead_time else np.ones(len(Fd))
    F, P = Fd * size[:, None] / size, Pd / size
    Qbar = solve_discrete_lyapunov(F.T, F.T @ P.T @ Q @ P @ F) * np.outer(size, size) if Fd.size else Fd

    # Each signal is the rows that give it from the decisions and the data. An output's aim lies within its zone.
    zoned = np.flatnonzero(zones)
    sizes = [m * inputs, len(zoned), len(A), roles.d.size, len(y), len(y), len(y), inputs, 1]
    du, inside, x, dd, r, lower, upper, last, (one,) = np.vsplit(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
    du, outputs, aim, n = du.reshape(m, inputs, -1), [], r.copy(), sum(sizes[:2])
    aim[zoned] += inside
    for step, move in enumerate(du):
        x = A @ x + B @ move + Bd @ dd * (step == 0)
        outputs.append(C @ x)
    xs, xd, xun, xi = np.vsplit(x, np.cumsum(list(model.sizes.values())[:-1]))
    offset, slope = xs - aim, model.slopes @ xi
    errors = [output - xs - (j - m) * dt * slope for j, output in enumerate(outputs, 1)]
    terms = [(Q, np.array(errors)), (Qbar, xd), (R, du), (Sy, offset), (Si, slope), (Sun, xun)]
    residuals = np.vstack([(root(weight) @ value).reshape(-1, len(one)) for weight, value in terms])

    constraints = [Constraint(row[None], lower[k], upper[k], zones[k]) for row, k in zip(inside, zoned)]
    bounded = ((last + du.cumsum(axis=0), *limits[:2], roles.u.point), (du, *limits[2:], 0 * roles.u.point))
    for values, least, most, point in bounded:
        for k in np.flatnonzero(np.isfinite(least) | np.isfinite(most)):
            low, high = least[k] - point[k], most[k] - point[k]
            sides = np.where(one, low, 0.0), np.where(one, high, 0.0)
            constraints.append(Constraint(values[:, k], *sides, bound_size(low, high, point[k])))
    results = np.vstack([du[0], offset, slope, Pun @ xun])
    problem = ParametricLeastSquares(n, residuals, constraints, results)
    feedback = problem.unconstrained(np.eye(len(one) - n, len(A)))[:inputs]
    is_unstable = _reachable_growth(A + B @ feedback, B) > 1 + 1e-5
    L = _filter(model, plant, tuning, y)
    ticker = Ticker(problem, tuning.solver, False, np.inf, {"n_data": len(one) - n, "origin": np.zeros(len(one) - n)})
    return Design(A, B, Bd, C, plant.Dd, L, problem, ticker, is_unstable)


def _reachable_growth(loop: Floats, B: Floats) -> float:
    """Of the modes that the inputs excite. `modes="per_output"` may add others, which stay at zero."""
    poles, left = np.linalg.eig(loop.T)
    is_reached = (abs(left.T @ B) > 1e-9 * np.linalg.norm(B, axis=0)).any(axis=1)
    return float(abs(poles[is_reached]).max(initial=0.0))


def _filter(model: IncrementalModel, plant: Plant, tuning: Tuning, y: Variables) -> Floats:
    (A, _, C), noise = model.matrices, tuning.process_noise
    if model.has_dead_time and not isinstance(noise, dict) and np.ndim(noise) == 0:
        noise = {"*": float(noise), "xd": 0.0, "xi": float(noise) / (plant.patient_steps() * model.dt) ** 2}
    W = weight_matrix("process_noise", noise, Variables.of((name, n, ()) for name, n in model.sizes.items()), 1.0)
    V = weight_matrix("measurement_noise", tuning.measurement_noise, y, 1.0)
    L = filter_gain(A, C, root(W), root(V))
    if L is None or spectral_radius(A - A @ L @ C) >= 1:
        raise DiagramError(
            "the filter cannot be stable. Make process_noise positive, and remove unstable modes that no output shows"
        )
    return L
