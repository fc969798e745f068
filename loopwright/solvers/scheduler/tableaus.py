"""Explicit Runge-Kutta methods, as tableaus that check themselves."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from loopwright.compiler.tracing.graph import Floats

# `Tableau.packed` has rows of this length: the stages' weights, then these.
ROW = 8
NODES, WEIGHTS, ERRORS, DENSE = ROW, ROW + 1, ROW + 2, ROW + 3


@dataclass(frozen=True, eq=False)
class Tableau:
    """a: the rows below the diagonal. b: the weights. dense[k]: the weights of theta^(k + 1) within a step.

    An adaptive method also has `embedded` weights, and its last stage is the slope at the end of the step.
    """

    order: int
    a: Sequence[Sequence[float]]
    b: Sequence[float]
    dense: Sequence[Sequence[float]]
    embedded: Sequence[float] | None = None

    def __post_init__(self) -> None:
        nodes = np.array([0, *map(sum, self.a)])
        for weights, order in ((self.b, self.order), (self.embedded or self.b, self.order - 1)):
            assert all(abs(nodes**k @ weights - 1 / (k + 1)) < 1e-14 for k in range(order)), "wrong order"
        assert abs(np.sum(self.dense, axis=0) - self.b).max() < 1e-14, "the dense output misses the step's end"

    @functools.cached_property
    def packed(self) -> Floats:
        errors = np.subtract(self.b, self.embedded or self.b)
        rows = {**dict(enumerate(self.a, 1)), NODES: [0, *map(sum, self.a)], WEIGHTS: self.b, ERRORS: errors}
        table = np.zeros((DENSE + ROW, ROW))  # standing in for one of SciPy's methods, it is asked for a higher degree
        for index, row in (*rows.items(), *enumerate(self.dense, DENSE)):
            table[index, : len(row)] = row
        return table


def _hermite(b: Sequence[float], bulge: Sequence[float] | None = None) -> list[list[float]]:
    """The cubic through both ends of a step with their slopes, plus bulge * theta^2 (1 - theta)^2."""
    first, last, weights = np.eye(len(b))[0], np.eye(len(b))[-1], np.array(b)
    cubic = np.array([first, 3 * weights - 2 * first - last, first + last - 2 * weights])
    if bulge is None:
        return cubic.tolist()
    return (np.vstack([cubic, 0 * first]) + np.outer([0, 1, -2, 1], bulge)).tolist()


# Bogacki and Shampine (1989).
_BS_A = [[1 / 2], [0, 3 / 4], [2 / 9, 1 / 3, 4 / 9]]
_BS_B = [*_BS_A[-1], 0]
_BS_DENSE = _hermite(_BS_B)

# Dormand and Prince (1980), with Shampine's dense output of order 4.
_DP_A = [
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_DP_B = [*_DP_A[-1], 0]
_DP_EMBEDDED = [5179 / 57600, 0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40]
_DP_DENSE = _hermite(
    _DP_B,
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ],
)

TABLEAUS = {
    "euler": Tableau(1, [], [1], [[1]]),
    "heun": Tableau(2, [[1]], [1 / 2, 1 / 2], [[1, 0], [-1 / 2, 1 / 2]]),
    "rk3": Tableau(3, _BS_A, _BS_B, _BS_DENSE),
    "rk4": Tableau(
        4,
        [[1 / 2], [0, 1 / 2], [0, 0, 1]],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6],
        [[1, 0, 0, 0], [-3 / 2, 1, 1, -1 / 2], [2 / 3, -2 / 3, -2 / 3, 2 / 3]],
    ),
    "rk5": Tableau(5, _DP_A, _DP_B, _DP_DENSE),
    "rk23": Tableau(3, _BS_A, _BS_B, _BS_DENSE, [7 / 24, 1 / 4, 1 / 3, 1 / 8]),
    "rk45": Tableau(5, _DP_A, _DP_B, _DP_DENSE, _DP_EMBEDDED),
}
