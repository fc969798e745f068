"""The optimal control problem of `LinearMPC`.

All signals are deviations from the operating point, and all are matrices. Given a single column of numbers, the
code simulates. Given the columns of an identity matrix, it yields the rows that map the decisions and the data to
each prediction, which is the condensed problem.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.mpc.linear.lookahead import later_rows
from loopwright.blocks.mpc.linear.plant import Plant
from loopwright.blocks.mpc.linear.terminal import invariant_rows, steady_target
from loopwright.blocks.mpc.linear.tuning import Tuning
from loopwright.blocks.mpc.tuning import root
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.riccati import Regulator, regulator, spectral_radius


class NoTerminalCost(DiagramError):
    """No regulator has a finite cost."""


class Present(NamedTuple):
    """What is known at a tick.

    x: the state.
    u: the input of the last period.
    drift: what the model does not explain of the state's change in a step; it is taken to persist.
    bias: what it does not explain of the outputs; that persists too.
    r, d: the setpoints and the measured disturbances at steps 0 to N.
    target: where the inputs should be.
    """

    x: Floats
    u: Floats
    drift: Floats
    bias: Floats
    r: Floats
    d: Floats
    target: Floats


class Path(NamedTuple):
    """The predictions at steps 0 to N. The last input is held at step N."""

    x: Floats
    u: Floats
    du: Floats
    y: Floats


class Term(NamedTuple):
    """Some rows of the problem, and for each the last step that it depends on."""

    rows: Floats
    steps: np.ndarray

    @staticmethod
    def of(values: Floats, steps: Any) -> Term:
        """From the values of each of these steps: (steps, values, columns)."""
        return Term(values.reshape(-1, values.shape[-1]), np.repeat(steps, values.shape[1]))


class Formulation:
    """The predictions, the cost and the bounded values, for one plant and tuning.

    The plant's first states are those that the tuning speaks of. Any others hold what is within its dead times.
    """

    def __init__(self, plant: Plant, tuning: Tuning) -> None:
        self.plant, self.tuning = plant, tuning
        self.controlled = plant.only(tuning.roles.controlled.places)
        own = tuning.roles.x.size
        self.weights = {
            kind: np.insert(W, [own] * (len(plant.A) - own), 0.0, axis=1) if kind in ("dx", "terminal") else W
            for kind, W in tuning.weights.items()
        }
        self._later_rows = functools.cache(lambda output: later_rows(plant, output, tuning.horizon))
        self._invariant: dict[tuple[str, int], Floats] = {}

    @functools.cached_property
    def units(self) -> tuple[Floats, Floats]:
        """Of the states and the inputs, as the cost sees them."""
        return self.controlled.units(self.weights["y"], np.vstack([self.weights["u"], self.weights["du"]]))

    def path(self, now: Present, states: Floats, inputs: Floats) -> Path:
        """From the states at steps 1 to N and the inputs at steps 0 to N - 1."""
        _, _, _, C, D, Dd = self.plant
        x, u = np.concatenate([now.x[None], states]), np.concatenate([now.u[None], inputs, inputs[-1:]])
        y = C @ x + now.bias
        for matrix, values in ((D, u[1:]), (Dd, now.d)):
            y += matrix @ values if matrix.any() else 0.0
        return Path(x, u[1:], np.diff(u, axis=0), y)

    def predict(self, now: Present, policy: Callable[[int, Floats, Floats], Floats]) -> Path:
        """`policy(step, state, previous input)` gives the input at each step at which it may move."""
        A, B, Bd, *_ = self.plant
        states, inputs = [now.x], [now.u]
        for step, is_free in enumerate(self.tuning.is_free):
            inputs.append(policy(step, states[-1], inputs[-1]) if is_free else inputs[-1])
            states.append(A @ states[-1] + B @ inputs[-1] + Bd @ now.d[step] + now.drift)
        return self.path(now, np.array(states[1:]), np.array(inputs[1:]))

    def predict_from(self, now: Present, decisions: Floats) -> Path:
        """The decisions are the moves. For a plant that would outgrow the arithmetic, they add to a feedback."""
        A, B, moves = self.plant.A, self.plant.B, self.tuning.moves
        growth = np.log10(max(spectral_radius(A), 1.0))  # digits lost in each step
        lengths, gains = np.bincount(moves), None
        if growth * len(moves) > 2:
            gains = {length: _stabilizer(A, B, length) for length in {*lengths[:-1].tolist(), 1}}
            gains = gains if all(K is not None for K in gains.values()) else None
        if growth * (lengths.max() - 1 if gains else len(moves)) > 8:
            raise DiagramError(
                "the model is unstable, and grows more than 1e8-fold while its inputs cannot act. "
                "Shorten the horizon, or lengthen the control horizon"
            )
        if gains is None:
            return self.predict(now, lambda step, x, u: u + decisions[moves[step]])
        each = [gains.get(length, gains[1]) for length in lengths.tolist()]
        return self.predict(now, lambda step, x, u: now.u - each[moves[step]] @ (x - now.x) + decisions[moves[step]])

    def residuals(self, now: Present, path: Path) -> Term:
        """The rows whose squares add up to the cost."""
        tuning, W, N = self.tuning, self.weights, self.tuning.horizon
        y_aim, u_aim, steps = now.r, now.target, np.arange(N)
        # With integral action the two differ only if the targets conflict, and then only a cost beyond N needs them.
        if tuning.target and not (tuning.is_incremental or (tuning.integral and tuning.terminal == "stage")):
            u_aim, y_aim = self._targets(now)
        errors = W["y"] @ (path.y[:, tuning.roles.controlled.places] - y_aim)
        changes = W["dx"] @ np.diff(path.x, axis=0) if W["dx"].size else path.x[1:, :0]
        first = 0 if self.controlled.D.any() else 1  # without feedthrough, the present error is beyond help
        if "terminal" in W:
            last = [W["terminal"] @ self.terminal_error(now, path)]
        elif tuning.terminal in ("riccati", "set"):
            last = [self._root_of_cost_to_go @ self._tail_state(now, path)]
        else:
            last = [errors[N]]
        if not tuning.is_incremental or not ("terminal" in W or tuning.terminal in ("riccati", "set")):
            last.append(changes[-1])
        terms = [
            Term.of(errors[first:N], steps[first:]),
            Term.of(changes[:-1], steps[:-1]),
            Term.of(W["u"] @ (path.u - u_aim)[:N], steps),
            Term.of(W["du"] @ path.du[:N][tuning.is_free], steps[tuning.is_free]),
            Term.of(np.vstack(last)[None], N),
        ]
        return Term(*map(np.concatenate, zip(*terms)))

    def _aims(self, now: Present, r: Floats, d: Floats) -> Floats:
        """What `steady_target` takes, for the setpoints and disturbances of some steps."""
        plant, bias = self.controlled, now.bias[self.tuning.roles.controlled.places]
        target = np.broadcast_to(now.target, (len(r), *now.target.shape))
        return np.concatenate([r - bias - plant.Dd @ d, target, plant.Bd @ d + now.drift], axis=1)

    def _targets(self, now: Present) -> tuple[Floats, Floats]:
        """The steady u and controlled y that suit each step."""
        (x, u), plant = self._target_gains, self.controlled
        steps = 1 if (now.r == now.r[0]).all() and (now.d == now.d[0]).all() else len(now.r)
        aims = self._aims(now, now.r[:steps], now.d[:steps])
        return u @ aims, (plant.C @ x + plant.D @ u) @ aims + now.r[:steps] - aims[:, : len(plant.C)]

    def _final_target(self, now: Present) -> tuple[Floats, Floats]:
        """The steady x and u that suit the last step."""
        (aims,) = self._aims(now, now.r[-1:], now.d[-1:])
        return self._target_gains[0] @ aims, self._target_gains[1] @ aims

    @functools.cached_property
    def _target_gains(self) -> tuple[Floats, Floats]:
        Wy, Wu = self.weights["y"], self.weights["u"]
        return steady_target(self.controlled, Wy, Wu, self.controlled.units(Wy, Wu))

    def terminal_error(self, now: Present, path: Path) -> Floats:
        """At step N: the state less its target or, with an incremental cost, the state's change and the error."""
        if self.tuning.is_incremental:
            return np.vstack([path.x[-1] - path.x[-2], path.y[-1, self.tuning.roles.controlled.places] - now.r[-1]])
        return path.x[-1] - self._final_target(now)[0]

    def _tail_state(self, now: Present, path: Path) -> Floats:
        """The state of `_tail` at step N."""
        error = self.terminal_error(now, path)
        return error if self.tuning.is_incremental else np.vstack([error, path.u[-1] - self._final_target(now)[1]])

    @functools.cached_property
    def _tail(self) -> Regulator:
        """The unconstrained regulator that takes over at step N.

        With an incremental cost its state is (change of x, error) and its input the move. Otherwise they are
        (x, previous u) and u, all less their targets.
        """
        (A, B, _, C, D, _), W = self.controlled, self.weights
        (n, m), p = B.shape, len(C)
        if self.tuning.is_incremental:
            dx, error, du = np.vsplit(np.eye(n + p + m), [n, n + p])
            following = A @ dx + B @ du
            step = np.vstack([following, error + C @ following + D @ du])
            cost = np.vstack([W["dx"] @ dx, W["y"] @ (error + D @ du), W["du"] @ du])
        else:
            x, before, u = np.vsplit(np.eye(n + 2 * m), [n, n + m])
            step = np.vstack([A @ x + B @ u, u])
            cost = np.vstack([W["y"] @ (C @ x + D @ u), W["u"] @ u, W["du"] @ (u - before)])
            cost = np.vstack([cost, W["dx"] @ (step[:n] - x)])
        if best := regulator(step[:, :-m], step[:, -m:], cost[:, :-m], cost[:, -m:]):
            return best
        raise NoTerminalCost(
            "the inputs cannot bring all the weighted outputs to rest at their setpoints, so there is no Riccati "
            "terminal cost. Name fewer outputs in `controlled`, or choose terminal='stage'"
        )

    @property
    def tail_loop(self) -> Floats:
        """The closed loop of the regulator that takes over at step N."""
        return self._tail.loop

    @functools.cached_property
    def _root_of_cost_to_go(self) -> Floats:
        return root(self._tail.P)

    def bounded(self, now: Present, path: Path, kind: str, signals: list[int]) -> Iterator[Term]:
        """For each of these signals of a kind, its values where its bounds apply. Step N + 1 is all that follow N."""
        tuning, N = self.tuning, self.tuning.horizon
        beyond = functools.cache(lambda: (*self._beyond(now, path, kind), self._tail_state(now, path)))
        for signal in signals:
            if kind in ("u", "du"):
                steps = np.flatnonzero(tuning.is_free)
            else:
                steps = np.arange(0 if kind == "y" and self.plant.D[signal].any() else 1, N + 1)
            values = getattr(path, kind)[steps, signal]
            if tuning.terminal == "set" and tuning.bounds[kind].soft[signal] == np.inf:
                final, distance, state = beyond()
                if (kind, signal) not in self._invariant:
                    self._invariant[kind, signal] = invariant_rows(distance[signal], self._tail_parts[1])
                later = final[signal] + self._invariant[kind, signal] @ state
                values, steps = np.vstack([values, later]), np.append(steps, [N + 1] * len(later))
            elif kind == "y" and tuning.terminal != "stage" and len(later := self._later(now, path, signal)):
                values, steps = np.vstack([values, later]), np.append(steps, [N] * len(later))
            yield Term(values, steps)

    def _later(self, now: Present, path: Path, output: int) -> Floats:
        _, B, Bd, C, _, _ = self.plant
        by_state, by_push = self._later_rows(output)
        if not len(by_state):
            return by_state
        push = B @ path.u[-1] + Bd @ now.d[-1] + now.drift
        return path.y[-1, output] + (by_state - C[output]) @ path.x[-1] + by_push @ push

    @functools.cached_property
    def is_blind(self) -> bool:
        """Whether the cost ends before any input can reach some output that it weighs."""
        if self.tuning.terminal != "stage" or "terminal" in self.weights:
            return False
        reached = self.controlled.step_responses(self.tuning.horizon + 1)[:, :, : self.plant.B.shape[1]].any(
            axis=(0, 2)
        )
        return bool((self.weights["y"].any(axis=0) & ~reached & self.controlled.dead_steps().any(axis=1)).any())

    def mixed(self, now: Present, path: Path, slopes: Floats) -> Floats:
        """slopes (x, u, y, r, d), for the input of each sample and the other signals at its end."""
        own = path.x[1:, : self.tuning.roles.x.size]
        return slopes @ np.concatenate([own, path.u[:-1], path.y[1:], now.r[1:], now.d[1:]], axis=1)

    @functools.cached_property
    def _tail_parts(self) -> tuple[Floats, Floats]:
        """The tail's closed loop as the sum of its limit and of a part that fades.

        The limit is zero unless several steady states are equally good, as with more inputs than outputs.
        """
        from scipy.linalg import null_space

        loop = self._tail.loop
        lasting = np.zeros_like(loop)
        if spectral_radius(loop) > 1 - 1e-8 and not self.tuning.is_incremental:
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
        if self.tuning.is_incremental:
            total = np.linalg.inv(np.eye(len(loop)) - fading)  # the sum of all its powers
            x, u, du = -first @ loop @ total, K @ loop @ total, -K
            x_final, u_final = path.x[-1] - x @ state, path.u[-1] - K @ total @ state
        else:
            x, u, du = first, -K, -K - rest
            x_target, u_target = self._final_target(now)
            x_final, u_final = x_target + x @ lasting @ state, u_target + u @ lasting @ state
            x, u, du = (distance - distance @ lasting for distance in (x, u, du))
        _, _, _, C, D, Dd = self.plant
        y_final = C @ x_final + D @ u_final + Dd @ now.d[-1] + now.bias
        return {"x": (x_final, x), "u": (u_final, u), "du": (0 * u_final, du), "y": (y_final, C @ x + D @ u)}[kind]


def _stabilizer(A: Floats, B: Floats, length: int) -> Any:
    """A feedback for inputs that are held for this many steps; None if there is none."""
    n, m = B.shape
    held = np.linalg.matrix_power(np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), length)[:n]
    effort = np.vstack([np.zeros((n, m)), np.diag(np.linalg.norm(held[:, n:], axis=0))])
    found = regulator(held[:, :n], held[:, n:], np.eye(n + m, n), effort)
    return found and found.K
