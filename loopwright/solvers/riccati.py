"""The steady-state regulator and filter, also where the usual assumptions of the Riccati equation fail."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats

MOST_DOUBLINGS = 30
QUICK_FROM = 40  # states


class Regulator(NamedTuple):
    """The feedback w = -K z of least cost z'Pz, and the closed loop z+ = loop z."""

    P: Floats
    K: Floats
    loop: Floats


def regulator(A: Floats, B: Floats, C: Floats, D: Floats) -> Regulator | None:
    """For z+ = A z + B w and the sum of |C z + D w|^2 over all time. None if that sum cannot be finite."""
    from scipy.linalg import solve_discrete_are

    def divided(P: Floats, right: Floats) -> Floats:
        curvature = D.T @ D + B.T @ P @ B
        size = np.sqrt(abs(np.diag(curvature)))[:, None]
        size[size == 0] = 1
        return np.linalg.lstsq(curvature / size / size.T, right / size, rcond=1e-13)[0] / size

    def step(P: Floats) -> Regulator:
        K = divided(P, D.T @ C + B.T @ P @ A)
        loop, residual = A - B @ K, C - D @ K
        return Regulator(residual.T @ residual + loop.T @ P @ loop, K, loop)

    def by_doubling() -> Floats:
        first = step(np.zeros_like(A))
        doublings = _doublings(first.loop, B @ divided(0 * A, B.T), first.P)
        return next((P for P, growth in doublings if not (abs(np.diag(growth)) > 1e-15 * np.diag(P)).any()), first.P)

    # Doubling is several times quicker on a large problem, but needs a cost on every input.
    methods = [(by_doubling, 1e-12)] * (len(A) > QUICK_FROM and bool(D.any(axis=0).all()))
    for method, tolerance in (*methods, (lambda: solve_discrete_are(A, B, C.T @ C, D.T @ D, s=C.T @ D), 1e-8)):
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            best = step(P := method())
            # A mode that costs but cannot be moved gives a huge P, which satisfies the equation to rounding.
            if abs(best.P - P).max() <= tolerance * abs(P).max() and spectral_radius(best.loop) < 1 - 1e-7:
                return best

    # There is no stabilizing solution, but the cost may yet be finite: an integrator without a weight, say. Take
    # single steps until every input shows in the cost, and then double the horizon until the cost stops growing.
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        P = np.zeros_like(A)
        for _ in range(len(A)):
            P = step(P).P
        first = step(P)
        for rest, growth in _doublings(first.loop, B @ divided(P, B.T), first.P - P):
            costs = np.diag(P + rest)
            if not np.isfinite(costs).all():
                break
            if (abs(np.diag(growth)) <= 1e-9 * costs + 1e-14 * costs.max()).all():
                return step(P + rest)
    return None


def _doublings(loop: Floats, effort: Floats, cost: Floats) -> Iterator[tuple[Floats, Floats]]:
    """The cost over 2, 4, 8, ... steps, and how much the last doubling added. effort: B R^-1 B'."""
    for _ in range(MOST_DOUBLINGS):
        damped, eased = np.hsplit(np.linalg.solve(np.eye(len(loop)) + effort @ cost, np.hstack([loop, effort])), 2)
        growth = loop.T @ cost @ damped
        loop, effort, cost = loop @ damped, effort + loop @ eased @ loop.T, cost + growth
        yield cost, growth


def steady_filter(A: Floats, C: Floats, process: Floats, sensor: Floats) -> tuple[Floats, Floats] | None:
    """The gain at which a Kalman filter settles, and the covariance of its surprises; None if it does not.

    The noises' covariances are process'process and diag(sensor)^2. Random walks that C cannot tell apart are
    allowed: their covariance grows for ever, but the gain does not.
    """
    gain: Any = np.zeros(C.T.shape)
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        for k, (P, _) in enumerate(_doublings(A.T, C.T / sensor**2 @ C, process.T @ process)):
            surprise = C @ P @ C.T + np.diag(sensor**2)
            before, gain = gain, np.linalg.solve(surprise, C @ P).T
            if not np.isfinite(gain).all():
                break
            # A dead time hides the noise from C for as many steps as it has states.
            if 2**k > len(A) and abs(gain - before).max() <= 1e-7 * abs(gain).max():
                return gain, surprise
    return None


def filter_gain(A: Floats, C: Floats, process: Floats, sensor: Floats) -> Floats | None:
    """The L of x + L (y - C x), for the noise covariances process'process and sensor'sensor. None if there is none."""
    noise = np.block([[process, np.zeros((len(process), len(C)))], [np.zeros((len(sensor), len(A))), sensor]])
    if dual := regulator(A.T, C.T, noise[:, : len(A)], noise[:, len(A) :]):
        with contextlib.suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.solve(C @ dual.P @ C.T + sensor.T @ sensor, C @ dual.P).T, dtype=float)
    return None


def spectral_radius(A: Floats) -> float:
    return float(abs(np.linalg.eigvals(A)).max(initial=0))
