"""The Kalman filter, and the extended Kalman filter."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.contract import EMPTY, Port, Setup, Signal, State
from loopwright.blocks.dynamics import Model
from loopwright.blocks.estimation.equations import joined, lengthened, padded, symmetric
from loopwright.blocks.estimation.estimator import Estimator, innovation, per_period
from loopwright.blocks.estimation.linearized import LinearizedProcess
from loopwright.blocks.estimation.process import LinearProcess, NonlinearProcess, Transition
from loopwright.blocks.linear.models import LinearModel
from loopwright.blocks.linear.plants import PlantModel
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
        return self._running(dt).transition(dt, self._noise.Qc)

    @per_period
    def _Q(self, dt: float) -> Floats:
        return padded(self._noise.Q, self._running(dt).uncertain - self._process.n)

    @property
    def output_ports(self) -> Sequence[Port]:
        return (*super().output_ports, Port("covariance", self._process.n**2))

    def _first_covariance(self, dt: float | None) -> Floats:
        return padded(self._noise.P0, self._running(dt).uncertain - self._process.n)

    def initial_state(self, setup: Setup) -> State:
        _ = self.model_fingerprint
        return State(z=joined(self._start(setup.dt), self._first_covariance(setup.dt), 0.0))

    def _prior(self, z: Signal, dt: float) -> tuple[Signal, Any]:
        n, k = len(self._running(dt).x0), self._running(dt).uncertain
        return z[:n], z[n : n + k * k].reshape(k, k)

    def _find(self, t: float, s: State, y: Signal, u: Signal) -> tuple[Any, ...]:
        """What the measurement leads to: the estimate, its covariance, the innovation, and perhaps more."""
        x, P, e = self._correct(t, *self._prior(s.z, s.dt), y, u, s.dt)
        return self._bounded(x), P, e

    def _found(self, t: float, s: State, y: Signal, u: Signal) -> tuple[Any, ...]:
        """`_find`, done once for both `output` and `update`. The outputs alone lack what is in the delay lines."""
        u = self._measurable(u)
        if s.workspace is None or not self._process.has_dead_times:
            return self._find(t, s, y, u)
        if s.workspace.get("given") != (given := joined(t, s.z, y, u).tobytes()):
            s.workspace.update(found=self._find(t, s, y, u), given=given)
        return s.workspace["found"]

    def _posterior(self, t: float, s: State, y: Signal, u: Signal) -> tuple[Any, ...]:
        if self._process.has_dead_times:
            return self._found(t, s, y, u)[:2]
        return self._estimate(s), s.y[len(self._process.parts) + 2].reshape(self._process.n, -1)

    def _correct(self, t: float, x: Signal, P: Any, y: Signal, u: Signal, dt: float) -> tuple[Signal, Any, Signal]:
        """The estimate and its covariance after the measurement, and the innovation."""
        expected, H = self._running(dt).observation(t, x, u)
        K, P = correction(P, H[:, : len(P)], self._noise.R, y)
        e = innovation(y, expected)
        return x + lengthened(K @ e, len(x)), P, e

    def _predict(self, t: float, x: Signal, P: Any, u: Signal, dt: float) -> tuple[Signal, Any]:
        x, A, added = self._transition(dt)(t, x, u)
        A = A[: len(P), : len(P)]
        return x, symmetric(A @ P @ A.T + (added + self._Q(dt)))

    def _outputs(self, t: float, x: Signal, P: Any, e: Signal, u: Signal, dt: float) -> tuple[Signal, ...]:
        n = self._process.n
        return *self._split(x), self._running(dt).observation(t, x, self._measurable(u))[0], e, P[:n, :n].ravel()

    def output(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Any:
        x, P, e = self._found(t, s, y, u)
        return self._outputs(t, x, P, e, u, s.dt)

    def update(self, t: float, s: State, y: Signal, u: Signal = EMPTY) -> Signal:
        x, P = self._posterior(t, s, y, u)
        return self._checked(s, *self._predict(t, x, P, u, s.dt))


class KalmanFilter(Filter):
    """x = x + K (y - C x) with K = P C' inv(C P C' + R); then x = A x + B u and P = A P A' + Q for the next tick

    It works in plant units, around the model's operating point. The estimate feeds through from y, and from u only if
    a measured output does. A NaN in y is a missing measurement.

    model: a linear model; or a block or a diagram, which is linearized at rest and keeps its dead times. A continuous
        one is discretized exactly, for inputs that are held between ticks.
    steady_state: starts from the solution of the Riccati equation instead of P0, so that the gain is constant.
        While measurements are missing P grows as it should, and afterwards it settles again.
    """

    model: PlantModel
    _: KW_ONLY
    steady_state: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.steady_state and isinstance(self.sample_time, float):
            self._riccati(self.sample_time)

    @functools.cached_property
    def _process(self) -> LinearProcess:
        if isinstance(self.model, LinearModel):
            return LinearProcess(self.model, self._roles)
        return LinearizedProcess(self.model, self._roles, self.sample_time)

    @per_period
    def _riccati(self, dt: float) -> Floats:
        """The covariance before a measurement, once it has settled."""
        from scipy.linalg import solve_discrete_are

        process, Q, R = self._running(dt), self._Q(dt), self._noise.R
        _, A, added = self._transition(dt)(0.0, process.x0, process.u0)
        A, C = A[: len(Q), : len(Q)], process.C[:, : len(Q)]
        size = abs(Q + added).max() or abs(R).max()
        try:
            P = size * solve_discrete_are(A.T, C.T, (Q + added) / size, R / size)
            K, _ = correction(P, C, R, np.zeros(len(R)))
            if abs(np.linalg.eigvals(A - A @ K @ C)).max() < 1 - 1e-12:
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
        dt, R = self.sample_time if isinstance(self.sample_time, float) else None, self._noise.R
        P = self._riccati(dt)
        return correction(P, self._running(dt).C[:, : len(P)], R, np.zeros(len(R)))[0][: self._process.n]

    def _first_covariance(self, dt: float | None) -> Floats:
        return self._riccati(dt) if self.steady_state else super()._first_covariance(dt)


class NonlinearFilter(Filter):
    """A filter on the equations of a block or a diagram.

    model: a block with a state, such as an ODE, or a diagram with Inports and Outports; continuous or discrete.
        It may have dead times.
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
