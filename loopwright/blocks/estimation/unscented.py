"""The unscented Kalman filter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.estimation.equations import lengthened, symmetric
from loopwright.blocks.estimation.estimator import innovation, per_period
from loopwright.blocks.estimation.kalman import NonlinearFilter, correction
from loopwright.blocks.parameters import NonNegative, Number, Positive
from loopwright.compiler.tracing.matrices import lower_root

LEAST_PIVOT = 1e-14  # of the diagonal; a covariance may be singular


class UnscentedKalmanFilter(NonlinearFilter):
    """x = x + Pxy inv(Pyy + R) (y - E h(x)); then x = E f(x, u) and P = Cov f(x, u) + Q for the next tick

    Means and covariances are those of 2n + 1 sigma points, each of which goes through the model's own equations.

    alpha: the points lie alpha sqrt(n + kappa) standard deviations from the estimate.
    beta: what is known of the distribution's fourth moment; 2 suits a Gaussian.
    kappa: a second measure of the spread.
    """

    _: KW_ONLY
    alpha: Positive = 0.1
    beta: NonNegative = 2.0
    kappa: Number = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._process.n + self.kappa <= 0:
            raise ValueError(f"kappa must be more than -{self._process.n}, the number of states negated")

    @per_period
    def _step(self, dt: float) -> Callable[..., Signal]:
        return self._running(dt).step(dt)

    def _transform(self, function: Callable[[Signal], Signal], x: Signal, L: Any) -> tuple[Signal, Any, Any]:
        """The scaled unscented transform of x + L v, where v has unit covariance.

        It gives the mean, and a slope G by v and a matrix N such that the covariance is G G' + N. These are the usual
        weighted sums, taken about the central point so that the large weights do not cancel.
        """
        spread = self.alpha * np.sqrt(self._process.n + self.kappa)
        centre = function(x)
        ahead, behind = (np.stack([function(x + way * spread * v) - centre for v in L.T], axis=1) for way in (1, -1))
        slope, bend = (ahead - behind) / (2 * spread), (ahead + behind) / (2 * spread)
        shift = bend.sum(axis=1) / spread
        return centre + shift, slope, bend @ bend.T + (self.beta - self.alpha**2) * np.outer(shift, shift)

    def _correct(self, t: float, x: Signal, P: Any, y: Signal, u: Signal, dt: float) -> tuple[Signal, Any, Signal]:
        L, h = lower_root(P, LEAST_PIVOT), self._running(dt).h
        expected, G, N = self._transform(lambda point: h(t, point, u), x, lengthened(L, len(x)))
        K, left = correction(np.eye(L.shape[1]), G, self._noise.R + N, y)
        e = innovation(y, expected)
        return x + lengthened(L @ (K @ e), len(x)), symmetric(L @ left @ L.T), e

    def _predict(self, t: float, x: Signal, P: Any, u: Signal, dt: float) -> tuple[Signal, Any]:
        def step(point: Signal) -> Signal:
            inside = self._bounded(point)  # the model may be undefined beyond the bounds
            return self._step(dt)(t, inside, u) + (point - inside)

        mean, G, N = self._transform(step, x, lengthened(lower_root(P, LEAST_PIVOT), len(x)))
        added = self._transition(dt)(t, x, u)[2] if self._noise.Qc.any() else 0.0
        return mean, symmetric((G @ G.T + N)[: len(P), : len(P)] + added + self._Q(dt))
