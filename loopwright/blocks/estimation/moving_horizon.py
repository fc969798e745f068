"""The moving-horizon estimator."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, replace
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from loopwright.blocks.contract import EMPTY, Alert, Port, Setup, Signal, State
from loopwright.blocks.estimation.equations import joined, lengthened
from loopwright.blocks.estimation.estimator import per_period
from loopwright.blocks.estimation.kalman import NonlinearFilter
from loopwright.blocks.mpc.outcome import Status
from loopwright.blocks.mpc.tuning import root
from loopwright.blocks.parameters import Count
from loopwright.compiler.tracing.graph import Floats
from loopwright.solvers.qp import solve_qp

TOLERANCE = 1e-5  # on the last change of the states, in standard deviations


class Sample(NamedTuple):
    """A tick of the window. prior: the estimate and its covariance, from before this measurement."""

    t: float
    y: Floats
    u: Floats
    prior: tuple[Floats, Floats]


class MovingHorizonEstimator(NonlinearFilter):
    """minimise |x[0] - prior|^2 / P + sum |x[k+1] - f(x[k], u[k])|^2 / Q + sum |y[k] - h(x[k])|^2 / R

    The unknowns are the states at the last `horizon` ticks and at this one, all within x_min and x_max. The prior
    is the prediction that was made for the window's first tick, and P follows the extended Kalman filter. So on a
    linear model, with no bound active, it is the Kalman filter. If there is no solution it warns, and gives that
    filter's estimate, clipped to the bounds.

    horizon: how many sample periods the window spans.
    max_iterations: the most Gauss-Newton steps at one tick.
    """

    _: KW_ONLY
    horizon: Annotated[int, Field(ge=1, le=1000)] = 10
    max_iterations: Count = 30

    @property
    def output_ports(self) -> Sequence[Port]:
        return (*super().output_ports, Port("status", 1), Port("trajectory", (self.horizon + 1) * self._process.n))

    @property
    def python_methods(self) -> Mapping[str, str]:
        return dict.fromkeys(("output", "update", "rest"), "it solves an optimization problem")

    # z is: the prior | how many past ticks are known | a row for each, oldest first | their states | the flag.
    # A row is: t | y, with 0 where missing | whether each was present | u | the prior.

    def initial_state(self, setup: Setup) -> State:
        prior, process = super().initial_state(setup).z[:-1], self._process
        row = 1 + 2 * len(process.outputs) + len(process.inputs) + len(prior)
        return State(z=joined(prior, 0.0, np.zeros(self.horizon * (row + len(self._start(setup.dt)))), 0.0))

    def _memory(self, s: State) -> tuple[int, Floats, Floats]:
        """The number of past ticks, and the rows and states, of which the last that many are in use."""
        z, n, k = s.z, len(self._running(s.dt).x0), self._running(s.dt).uncertain
        start, stop = n + k * k + 1, len(z) - 1 - self.horizon * n
        known = int(np.clip(z[start - 1], 0, self.horizon))
        return known, z[start:stop].reshape(self.horizon, -1), z[stop:-1].reshape(self.horizon, n)

    def _row(self, t: float, s: State, y: Floats, u: Floats) -> Floats:
        present = ~np.isnan(y)
        return joined(t, np.where(present, y, 0.0), 1.0 * present, u, *self._prior(s.z, s.dt))

    def _sample(self, row: Floats, dt: float) -> Sample:
        m, k = len(self._process.outputs), len(self._process.inputs)
        y = np.where(row[1 + m : 1 + 2 * m] > 0, row[1 : 1 + m], np.nan)
        return Sample(row[0], y, row[1 + 2 * m :][:k], self._prior(row[1 + 2 * m + k :], dt))

    def _find(self, t: float, s: State, y: Signal, u: Signal) -> tuple[Any, ...]:
        known, rows, states = self._memory(s)
        now = Sample(t, y, u, self._prior(s.z, s.dt))
        x, P, e = self._correct(t, *now.prior, y, u, s.dt)
        window = [*(self._sample(row, s.dt) for row in rows[self.horizon - known :]), now]
        guess = self._bounded(np.vstack([states[self.horizon - known :], x]))
        status, found = self._solve(window, guess, s.dt)
        path = found if status < Status.INFEASIBLE else guess
        return self._bounded(path[-1]), P, e, status, np.vstack([*[path[0]] * (self.horizon - known), path])

    def output(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Any:
        x, P, e, status, path = self._found(t, s, y, u)
        return *self._outputs(t, x, P, e, u, s.dt), float(status), path[:, : self._process.n].ravel()

    def update(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Signal:
        (known, rows, _), row = self._memory(s), self._row(t, s, y, u)
        x, P = self._posterior(t, s, y, u)
        path = self._found(t, s, y, u)[-1].ravel() if self._process.has_dead_times else s.y[-1]
        prior = self._predict(t, x, P, u, s.dt)
        return self._checked(s, *prior, min(known + 1, self.horizon), rows[1:], row, path[len(x) :])

    def rest(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Signal:
        """A full window, in which every tick was like this one."""
        s = replace(s, y=self.output(t, s, y, u))
        rows = [self._row(t - age * s.dt, s, y, u) for age in range(self.horizon, 0, -1)]
        x, P = self._posterior(t, s, y, u)
        return self._checked(s, *self._predict(t, x, P, u, s.dt), self.horizon, *rows, np.tile(x, self.horizon))

    def alerts(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Sequence[Alert]:
        message = (
            "its problem has no solution, so it gives the extended Kalman filter's estimate, clipped to the bounds. "
            "Widen the bounds, or raise Q or P0"
        )
        return [*super().alerts(t, s, y, u), Alert("warning", s.y[-2] >= float(Status.INFEASIBLE), message)]

    def _solve(self, window: list[Sample], path: Floats, dt: float) -> tuple[Status, Floats]:
        """Gauss-Newton iterations with multiple shooting. The steps are shortened if they stop shrinking."""
        deviation = lengthened(np.sqrt(abs(np.diag(window[-1].prior[1]))), path.shape[1])
        deviation[self._process.n :] = np.inf  # what is in the delay lines settles with the states
        share, last_change, last_path = 1.0, np.inf, None
        for _ in range(self.max_iterations):
            status, proposal = self._linearized(window, path, dt)
            if status is not Status.OPTIMAL:
                if last_path is None:
                    return status, path
                share, path = share / 2, (path + last_path) / 2
                continue
            change = np.max(abs(proposal - path) / (TOLERANCE * deviation + 1e-8 * abs(path) + 1e-300))
            if change <= 1:
                return Status.OPTIMAL, proposal
            share = share / 2 if change >= last_change else min(1.0, 1.2 * share)
            last_change, last_path, path = change, path, path + share * (proposal - path)
        return Status.SUBOPTIMAL, path if status is Status.OPTIMAL or last_path is None else last_path

    def _root(self, Q: Floats, dt: float) -> Floats:
        """Of the noise on the states. The delay lines have none."""
        n = self._process.n
        return lengthened(root(Q[:n, :n]).T, len(self._running(dt).x0))

    @per_period
    def _root_Q(self, dt: float) -> Floats:
        return self._root(self._Q(dt), dt)

    @functools.cached_property
    def _whitener(self) -> Any:
        """For each pattern of present measurements, a matrix that gives their errors unit covariance."""

        def whitener(present: tuple[bool, ...]) -> Floats:
            return np.linalg.inv(np.linalg.cholesky(self._noise.R[np.ix_(present, present)]))

        return functools.lru_cache(maxsize=256)(whitener)

    def _linearized(self, window: list[Sample], path: Floats, dt: float) -> tuple[Status, Floats]:
        """The solution for the model's tangents along the path.

        The unknowns v are the error of the prior and the noise of each period, all scaled to unit covariance. So a
        singular P or Q needs no inverse. The states are c + G v. Each measurement is taken in by a change of v that
        keeps the cost at |v|^2, as in a square-root filter. Otherwise G would grow without bound on an unstable model.
        """
        process, n, (c, P) = self._running(dt), path.shape[1], window[0].prior
        if not np.isfinite(P).all():
            return Status.FAILED, path
        G = lengthened(root(P).T, n)
        offsets, slopes = np.empty_like(path), np.zeros((len(path), n, len(P) + (len(path) - 1) * process.n))
        for k, (sample, x) in enumerate(zip(window, path)):
            offsets[k], slopes[k, :, : G.shape[1]] = c, G
            if (present := ~np.isnan(sample.y)).any():
                expected, H = process.observation(sample.t, x, sample.u)
                W = self._whitener(tuple(present))
                M, b = W @ H[present] @ G, W @ (sample.y - expected - H @ (c - x))[present]
                if not np.isfinite(M.sum() + b.sum()):
                    return Status.FAILED, path
                _take_in(M, b, offsets[: k + 1], slopes[: k + 1, :, : G.shape[1]])
                c, G = offsets[k], slopes[k, :, : G.shape[1]]
            if k < len(window) - 1:
                following, A, added = self._transition(dt)(sample.t, x, sample.u)
                if not np.isfinite(following).all():
                    return Status.FAILED, path
                noise = self._root(self._Q(dt) + added, dt) if self.Qc is not None else self._root_Q(dt)
                c, G = following + A @ (c - x), np.hstack([A @ G, noise])
        lower, upper = (np.tile(bound, len(path)) for bound in self._limits(n))
        by_v = slopes.reshape(path.size, -1)[:, : max(G.shape[1], 1)]
        status, states = _nearest_within(offsets.ravel(), by_v, lower, upper)
        return status, states.reshape(path.shape)


def _take_in(M: Floats, b: Floats, c: Floats, G: Floats) -> None:
    """Rewrites c + G v, in place, for a new v whose |v|^2 is the old |v|^2 + |M v - b|^2 but for a constant."""
    U, s, Vt = np.linalg.svd(M, full_matrices=False)
    along, shrink = G @ Vt.T, 1 / np.hypot(1, s)
    c += along @ (s * shrink**2 * (b @ U))
    G -= (along * (1 - shrink)) @ Vt


def _nearest_within(c: Floats, G: Floats, lower: Floats, upper: Floats) -> tuple[Status, Floats]:
    """c + G v, for the least v with which that lies within the bounds."""
    if not (np.isfinite(c).all() and np.isfinite(G).all()):
        return Status.FAILED, c
    if ((lower <= c) & (c <= upper)).all():
        return Status.OPTIMAL, c
    size = G.shape[1]
    found = solve_qp(np.eye(size), np.zeros(size), np.vstack([G, -G]), joined(upper - c, c - lower))
    return Status[found.status.upper()], np.clip(c + G @ found.x, lower, upper)
