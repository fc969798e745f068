"""The transition matrix and the noise of dx/dt = A x + noise, where A is constant on each of a few pieces of time.

Each exponential is summed as a series over a short time, which is then doubled, so A may be stiff. E is its
difference from the identity, which keeps the digits of the slow modes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.blocks.estimation.equations import Equations, joined, symmetric
from loopwright.compiler.tracing.graph import Floats

TERMS, LARGEST_NORM = 8, 1 / 16  # of the series, and of the matrix in it. The first term left out is below 2e-13
MOST_DOUBLINGS = 200


def piecewise_transition(Qc: Floats, piece: float, pieces: int) -> Callable[[list[Any]], tuple[Any, Any]]:
    """The function from the list of each piece's A to the two matrices for the whole time."""
    n, is_noisy = len(Qc), bool(Qc.any())
    size, identity = n * n, np.eye(n)
    pair = size * (1 + is_noisy)  # a matrix, and a covariance if there is one

    def unpacked(flat: Any) -> tuple[Any, Any]:
        return flat[:size].reshape(n, n), flat[size:pair].reshape(n, n) if is_noisy else Qc

    def horner(k: Any, sums: Any, X: Any) -> Any:
        """Towards exp(X) - I, and the mean of exp(s X) Qc exp(s X)' for s from 0 to 1."""
        (E, Q), X = unpacked(sums), X.reshape(n, n)
        return k - 1, (X + X @ E) / k, *([Qc + symmetric(X @ Q) * (2 / (k + 1))] if is_noisy else [])

    def followed(first: Any, second: Any) -> list[Any]:
        (E, Q), (later, added) = unpacked(first), unpacked(second)
        step = identity + later
        return [E + later + later @ E, *([step @ Q @ step.T + added] if is_noisy else [])]

    series = Equations.of(horner, 1, pair, size).repeated()
    doubled = Equations.of(lambda half: followed(half, half), pair).repeated()

    def advance(whole: Any, slopes: Any) -> Any:
        A = slopes[:size]
        doublings = np.clip(np.ceil(np.log2(np.sqrt(A @ A) * piece / LARGEST_NORM)), 0, MOST_DOUBLINGS)
        short = piece / 2**doublings
        sums = series(TERMS, TERMS, joined(0 * Qc, Qc)[:pair], A * short)[1:]
        return *followed(whole, doubled(doublings, sums[:size], sums[size:] * short)), slopes[size:], A

    chain = Equations.of(advance, pair, pieces * size).repeated()

    def transition(slopes: list[Any]) -> tuple[Any, Any]:
        E, Q = unpacked(chain(pieces, np.zeros(pair), joined(*slopes)))
        return identity + E, Q

    return transition
