"""The optimal control problem of `LinearMPC`.

All signals are deviations from the operating point, and all are matrices. Given a single column of numbers, the
code simulates. Given the columns of an identity matrix, it yields the rows that map the decisions and the data to
each prediction, which is the condensed problem.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from loopwright.blocks.mpc.linear.plant import Plant, Tuning
from loopwright.blocks.mpc.linear.terminal import invariant_rows, steady_target
from loopwright.blocks.mpc.tuning import root
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.riccati import Regulator, regulator, spectral_radius


class Present(NamedTuple):
    """What is known at a tick.

    x: the state.
    u: the input of the last period.
    drift: what the model failed to explain of the state's last change; it is taken to persist.
    bias: the measured outputs less the model's; it persists too.
    r, d: the setpoints and the measured disturbances at steps 0 to N.
    """

    x: Floats
    u: Floats
    drift: Floats
    bias: Floats
    r: Floats
    d: Floats


class Path(NamedTuple):
    """The predictions at steps 0 to N. The last input is held at step N."""

    x: Floats
    u: Floats
    du: Floats
    y: Floats


class Formulation:
    """The predictions, the cost and the bounded values, for one plant and tuning."""

    def __init__(self, plant: Plant, tuning: Tuning) -> None:
        self.plant, self.tuning = plant, tuning
        self.controlled = plant.only(tuning.roles.controlled.places)

    def predict(self, now: Present, policy: Callable[[int, Floats, Floats], Floats]) -> Path:
        """`policy(step, state, previous input)` gives the input at each step within the control horizon."""
        A, B, Bd, C, D, Dd = self.plant
        states, inputs = [now.x], [now.u]
        for step in range(self.tuning.horizon):
            inputs.append(policy(step, states[-1], inputs[-1]) if step < self.tuning.moves else inputs[-1])
            states.append(A @ states[-1] + B @ inputs[-1] + Bd @ now.d[step] + now.drift)
        x, u = np.array(states), np.array([*inputs, inputs[-1]])
        return Path(x, u[1:], np.diff(u, axis=0), C @ x + D @ u[1:] + Dd @ now.d + now.bias)

    def predict_from(self, now: Present, decisions: Floats) -> Path:
        """The decisions are the moves. For a plant that would outgrow the arithmetic, they add to a feedback."""
        A, B, tuning = self.plant.A, self.plant.B, self.tuning
        growth = np.log10(max(spectral_radius(A), 1.0))  # digits lost in each step
        n, m = B.shape
        stabilizer = None
        if growth * tuning.horizon > 2:
            effort = np.vstack([np.zeros((n, m)), np.diag(np.linalg.norm(B, axis=0))])
            stabilizer = regulator(A, B, np.eye(n + m, n), effort)
        if growth * (tuning.horizon - (tuning.moves if stabilizer else 0)) > 8:
            raise DiagramError(
                "the model is unstable, and grows more than 1e8-fold while its inputs cannot act. "
                "Shorten the horizon, or lengthen the control horizon"
            )
        if stabilizer is None:
            return self.predict(now, lambda step, x, u: u + decisions[step])
        return self.predict(now, lambda step, x, u: now.u - stabilizer.K @ (x - now.x) + decisions[step])

    def residuals(self, now: Present, path: Path) -> Floats:
        """The rows whose squares add up to the cost."""
        tuning, W, N = self.tuning, self.tuning.weights, self.tuning.horizon
        y_aim, u_aim = now.r, np.zeros_like(path.u)
        if tuning.target and not tuning.integral:
            _, u_aim, y_aim = map(np.array, zip(*(self._target(now, step) for step in range(N + 1))))
        errors = W["y"] @ (path.y[:, tuning.roles.controlled.places] - y_aim)
        changes = W["dx"] @ np.diff(path.x, axis=0)
        first = 0 if self.controlled.D.any() else 1  # without feedthrough, the present error is beyond help
        stages = [errors[first:N], changes[:-1], W["u"] @ (path.u - u_aim)[:N], W["du"] @ path.du[: tuning.moves]]
        if "terminal" in W:
            last = [W["terminal"] @ self.terminal_error(now, path)]
        elif tuning.terminal in ("riccati", "set"):
            last = [self._root_of_cost_to_go @ self._tail_state(now, path)]
        else:
            last = [errors[N], changes[-1]]
        return np.vstack([rows.reshape(-1, now.x.shape[1]) for rows in (*stages, *last)])

    def _target(self, now: Present, step: int) -> tuple[Floats, Floats, Floats]:
        """The steady x, u and controlled y that suit the setpoints and disturbances of one step."""
        bias, d, plant = now.bias[self.tuning.roles.controlled.places], now.d[step], self.controlled
        x, u = (gain @ np.vstack([now.r[step] - bias, d]) for gain in self._target_gains)
        return x, u, plant.C @ x + plant.D @ u + plant.Dd @ d + bias

    @functools.cached_property
    def _target_gains(self) -> tuple[Floats, Floats]:
        W, (outputs, disturbances) = self.tuning.weights, self.controlled.Dd.shape
        return steady_target(self.controlled, W["y"], W["u"], *np.vsplit(np.eye(outputs + disturbances), [outputs]))

    def terminal_error(self, now: Present, path: Path) -> Floats:
        """At step N: the state less its target or, with integral action, the state's change and the error."""
        if self.tuning.integral:
            return np.vstack([path.x[-1] - path.x[-2], path.y[-1, self.tuning.roles.controlled.places] - now.r[-1]])
        return path.x[-1] - self._target(now, -1)[0]

    def _tail_state(self, now: Present, path: Path) -> Floats:
        """The state of `_tail` at step N."""
        error = self.terminal_error(now, path)
        return error if self.tuning.integral else np.vstack([error, path.u[-1] - self._target(now, -1)[1]])

    @functools.cached_property
    def _tail(self) -> Regulator:
        """The unconstrained regulator that takes over at step N.

        With integral action its state is (change of x, error) and its input the move. Without, they are
        (x, previous u) and u, all less their targets.
        """
        (A, B, _, C, D, _), W = self.controlled, self.tuning.weights
        (n, m), p = B.shape, len(C)
        if self.tuning.integral:
            dx, error, du = np.vsplit(np.eye(n + p + m), [n, n + p])
            following = A @ dx + B @ du
            step = np.vstack([following, error + C @ following + D @ du])
            cost = np.vstack([W["dx"] @ dx, W["y"] @ (error + D @ du), W["du"] @ du])
        else:
            x, before, u = np.vsplit(np.eye(n + 2 * m), [n, n + m])
            step = np.vstack([A @ x + B @ u, u])
            cost = np.vstack([W["y"] @ (C @ x + D @ u), W["u"] @ u, W["du"] @ (u - before)])
        if best := regulator(step[:, :-m], step[:, -m:], cost[:, :-m], cost[:, -m:]):
            return best
        raise DiagramError(
            "the inputs cannot bring all the weighted outputs to rest at their setpoints, so there is no Riccati "
            "terminal cost. Name fewer outputs in `controlled`, or choose terminal='stage'"
        )

    @functools.cached_property
    def _root_of_cost_to_go(self) -> Floats:
        return root(self._tail.P)

    def bounded(self, now: Present, path: Path, kind: str, signals: list[int]) -> Iterator[Floats]:
        """For each of these signals of a kind, its values at all the steps where its bounds apply."""
        tuning = self.tuning
        for signal in signals:
            values = getattr(path, kind)[:, signal]
            if kind in ("u", "du"):
                values = values[: tuning.moves]
            elif kind == "x" or not self.plant.D[signal].any():
                values = values[1:]
            if tuning.terminal == "set" and tuning.bounds[kind].soft[signal] == np.inf:
                final, distance = self._beyond(now, path, kind)
                rows = invariant_rows(distance[signal], self._tail_parts[1])
                values = np.vstack([values, final[signal] + rows @ self._tail_state(now, path)])
            yield values

    @functools.cached_property
    def _tail_parts(self) -> tuple[Floats, Floats]:
        """The tail's closed loop as the sum of its limit and of a part that fades.

        The limit is zero unless several steady states are equally good, as with more inputs than outputs.
        """
        from scipy.linalg import null_space

        loop = self._tail.loop
        lasting = np.zeros_like(loop)
        if spectral_radius(loop) > 1 - 1e-8 and not self.tuning.integral:
            right, left = (null_space(np.eye(len(loop)) - matrix, 1e-9) for matrix in (loop, loop.T))
            lasting = right @ np.linalg.pinv(left.T @ right) @ left.T
        if spectral_radius(loop - lasting) > 1 - 1e-8:
            raise DiagramError("a terminal set needs a weight on an output that shows each mode that is not stable")
        return lasting, loop - lasting

    def _beyond(self, now: Present, path: Path, kind: str) -> tuple[Floats, Floats]:
        """From step N on, the signals of a kind are final + distance @ (the state of the tail). Gives these two."""
        (_, K, loop), state = self._tail, self._tail_state(now, path)
        lasting, fading = self._tail_parts
        first, rest = np.vsplit(np.eye(len(loop)), [len(self.plant.A)])
        if self.tuning.integral:
            total = np.linalg.inv(np.eye(len(loop)) - fading)  # the sum of all its powers
            x, u, du = -first @ loop @ total, K @ loop @ total, -K
            x_final, u_final = path.x[-1] - x @ state, path.u[-1] - K @ total @ state
        else:
            x, u, du = first, -K, -K - rest
            x_target, u_target, _ = self._target(now, -1)
            x_final, u_final = x_target + x @ lasting @ state, u_target + u @ lasting @ state
            x, u, du = (distance - distance @ lasting for distance in (x, u, du))
        _, _, _, C, D, Dd = self.plant
        y_final = C @ x_final + D @ u_final + Dd @ now.d[-1] + now.bias
        return {"x": (x_final, x), "u": (u_final, u), "du": (0 * u_final, du), "y": (y_final, C @ x + D @ u)}[kind]
