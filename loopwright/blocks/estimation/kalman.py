"""The Kalman filter, and the extended Kalman filter."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.contract import EMPTY, Port, Setup, Signal, State
from loopwright.blocks.dynamics import Model
from loopwright.blocks.estimation.equations import joined, symmetric
from loopwright.blocks.estimation.estimator import MOST_TRACED_STATES, Estimator, innovation, per_period
from loopwright.blocks.estimation.process import LinearProcess, NonlinearProcess, Transition
from loopwright.blocks.linear.models import LinearSystem
from loopwright.blocks.mpc.tuning import Weight, root, weight_matrix
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError


class Covariances(NamedTuple):
    Q: Floats
    Qc: Floats
    R: Floats
    P0: Floats


def correction(P: Any, H: Any, R: Any, y: Signal) -> tuple[Any, Any]:
    """The gain, which has a column of zeros for each missing value of y, and the covariance after it."""
    present = np.where(np.isnan(y), 0.0, 1.0)
    HP = H @ P
    S = (HP @ H.T + R) * np.outer(present, present) + np.diag(1 - present)
    K = np.linalg.solve(S, present[:, None] * HP).T
    # Joseph's form is a sum of squares, so rounding cannot make it negative, or zero after a precise measurement.
    rest = np.eye(len(P)) - K @ H
    return K, symmetric(rest @ P @ rest.T + K @ R @ K.T)


class Filter(Estimator):
    """An estimator that carries a covariance P. At each tick it corrects with y, gives its outputs, then predicts.

    Covariances are a number, a list of variances, a dict of those by name, or a matrix.

    Q: the covariance of the noise that is added to the state in one sample.
    R: the covariance of the noise of the measurements.
    Qc: for a continuous model, the intensity of white noise on dx/dt. It may stand instead of Q, or with it.
    P0: the covariance of the error of the first guess.
    """

    Q: Weight | None = None
    R: Weight | None = None
    _: KW_ONLY
    Qc: Weight | None = None
    P0: Weight = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.R is None or (self.Q is None and self.Qc is None):
            raise ValueError("give the covariances: Q (or Qc) for the noise on the state, and R for the measurements")
        if self.Qc is not None and self._process.is_discrete:
            raise ValueError("Qc needs a continuous model. For a discrete one give Q, the covariance for one sample")
        if len(root(self._noise.R)) < len(self._noise.R):
            raise ValueError("R must be positive for every measurement. For a perfect one, give a tiny variance")

    @functools.cached_property
    def _noise(self) -> Covariances:
        x, y = self._process.states, self._process.outputs
        Q, Qc = (weight_matrix(name, getattr(self, name), x, 0.0) for name in ("Q", "Qc"))
        return Covariances(Q, Qc, weight_matrix("R", self.R, y, 0.0), weight_matrix("P0", self.P0, x, 1.0))

    @per_period
    def _transition(self, dt: float) -> Transition:
        return self._process.transition(dt, self._noise.Qc)

    @property
    def output_ports(self) -> Sequence[Port]:
        return (*super().output_ports, Port("covariance", self._process.n**2))

    @property
    def python_methods(self) -> Mapping[str, str]:
        if self._process.n <= MOST_TRACED_STATES:
            return super().python_methods
        return dict.fromkeys(("output", "update"), f"with more than {MOST_TRACED_STATES} states it uses NumPy")

    def _first_covariance(self, dt: float | None) -> Floats:
        return self._noise.P0

    def initial_state(self, setup: Setup) -> State:
        self._process.period(setup.dt)
        return State(z=joined(self._guess, self._first_covariance(setup.dt), 0.0))

    def _prior(self, z: Signal) -> tuple[Signal, Any]:
        n = self._process.n
        return z[:n], z[n : n + n * n].reshape(n, n)

    def _posterior(self, s: State) -> tuple[Signal, Any]:
        return self._estimate(s), s.y[len(self._process.parts) + 2].reshape(self._process.n, -1)

    def _correct(self, t: float, x: Signal, P: Any, y: Signal, u: Signal) -> tuple[Signal, Any, Signal]:
        """The estimate and its covariance after the measurement, and the innovation."""
        expected, H = self._process.observation(t, x, u)
        K, P = correction(P, H, self._noise.R, y)
        e = innovation(y, expected)
        return x + K @ e, P, e

    def _predict(self, t: float, x: Signal, P: Any, u: Signal, dt: float) -> tuple[Signal, Any]:
        x, A, added = self._transition(dt)(t, x, u)
        return x, symmetric(A @ P @ A.T + added + self._noise.Q)

    def _outputs(self, t: float, x: Signal, P: Any, e: Signal, u: Signal) -> tuple[Signal, ...]:
        x = self._bounded(x)
        return *self._split(x), self._process.observation(t, x, u)[0], e, P.ravel()

    def output(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Any:
        u = self._measurable(u)
        return self._outputs(t, *self._correct(t, *self._prior(s.z), y, u), u)

    def update(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Signal:
        return self._checked(s, *self._predict(t, *self._posterior(s), u, s.dt))


class KalmanFilter(Filter):
    """x = x + K (y - C x) with K = P C' inv(C P C' + R); then x = A x + B u and P = A P A' + Q for the next tick

    It works in plant units, around the model's operating point. The estimate feeds through from y, and from u only if
    a measured output does. A NaN in y is a missing measurement.

    model: a linear model. A continuous one is discretized exactly, for inputs that are held between ticks.
    steady_state: starts from the solution of the Riccati equation instead of P0, so that the gain is constant.
        While measurements are missing P grows as it should, and afterwards it settles again.
    """

    model: LinearSystem
    _: KW_ONLY
    steady_state: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steady_state and isinstance(self.sample_time, float):
            self._riccati(self.sample_time)

    @functools.cached_property
    def _process(self) -> LinearProcess:
        return LinearProcess(self.model, self._roles)

    @per_period
    def _riccati(self, dt: float) -> Floats:
        """The covariance before a measurement, once it has settled."""
        from scipy.linalg import solve_discrete_are

        process, (Q, _, R, _) = self._process, self._noise
        _, A, added = self._transition(dt)(0.0, process.x0, process.u0)
        size = abs(Q + added).max() or abs(R).max()
        try:
            P = size * solve_discrete_are(A.T, process.C.T, (Q + added) / size, R / size)
            K, _ = correction(P, process.C, R, np.zeros(len(R)))
            if abs(np.linalg.eigvals(A - A @ K @ process.C)).max() < 1 - 1e-12:
                return P
        except ValueError:
            pass
        raise DiagramError(
            "the filter has no stable steady state. Every unstable or integrating mode must show in the measurements, "
            "and every integrating one needs noise in Q. Measure more, estimate less, or set steady_state=False"
        )

    @property
    def gain(self) -> Floats:
        """K, once it has settled: a row for each state and a column for each measurement."""
        P = self._riccati(self.sample_time if isinstance(self.sample_time, float) else None)
        return correction(P, self._process.C, self._noise.R, np.zeros(len(self._noise.R)))[0]

    def _first_covariance(self, dt: float | None) -> Floats:
        return self._riccati(dt) if self.steady_state else self._noise.P0


class NonlinearFilter(Filter):
    """A filter on the equations of a block or a diagram.

    model: a block with a state, such as an ODE, or a diagram with Inports and Outports; continuous or discrete.
    """

    model: Model

    @functools.cached_property
    def _process(self) -> NonlinearProcess:
        return NonlinearProcess(self.model, self._roles, self.sample_time)


class ExtendedKalmanFilter(NonlinearFilter):
    """x = x + K (y - h(x)); then dx/dt = f(x, u) and dP/dt = A P + P A' + Qc until the next tick, where Q is added

    K is the Kalman gain, for the exact Jacobians A = df/dx and H = dh/dx at the estimate. With Qc this is the
    continuous-discrete filter; with Q alone, or a discrete model, it is the discrete one. The prediction has error
    control and copes with stiff models.
    """
