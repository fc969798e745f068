"""Locating the edges of a staircase that has too many of them for a crossing each.

The stairs are numbered, and a crossing is positive on the even ones and negative on the odd ones. An endless staircase
has one such crossing. A table has one for each bit of the stair's number, so that the sides name the stair.
"""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.compiler.tracing.primitives import lookup, search

# Added to a distance so that a crossing is never zero: the edge itself belongs to one side.
NEVER_ZERO = 1e-300

Rounding = Literal["round", "floor", "ceil", "trunc"]


class _Place(NamedTuple):
    """The stair that a value is on, and how far that value is from the stair's lower and upper edges."""

    stair: Signal
    from_lower: Signal
    from_upper: Signal

    @property
    def _parity(self) -> Signal:
        return 1 - 2 * (self.stair - 2 * np.floor(self.stair / 2))

    @property
    def crossing(self) -> Signal:
        return self._parity * (np.fmin(self.from_lower, self.from_upper) + NEVER_ZERO)

    def held(self, side: Signal) -> Signal:
        """The nearest stair on the given side: one that has been left counts until the solver finds the edge."""
        neighbour = np.where(self.from_lower < self.from_upper, self.stair - 1, self.stair + 1)
        return np.where(self._parity * side < 0, neighbour, self.stair)


def _place(value: Signal, rounding: Rounding) -> _Place:
    """Every way of rounding is a floor, of the value or of its size."""
    position = {"floor": value, "ceil": -value, "trunc": abs(value), "round": abs(value) + 0.5}[rounding]
    stair = np.floor(position)
    return _Place(stair, position - stair, stair + 1 - position)


def rounding_crossings(value: Signal, rounding: Rounding) -> Signal:
    return _place(value, rounding).crossing


def rounded(value: Signal, rounding: Rounding, side: Signal) -> Signal:
    """The whole number for `value`, given the sides of its `rounding_crossings` if the block has them."""
    place = _place(value, rounding)
    stair = place.held(side) if len(side) else place.stair
    sign = {"floor": 1.0, "ceil": -1.0}.get(rounding) or np.sign(value)
    return sign * stair + 0.0  # the sum turns -0.0 into 0.0


def edge_crossings(edges: np.ndarray, u: Signal) -> Signal:
    """For each bit, the highest first, a value for each channel. Exactly one changes its sign at each edge.

    They are the Gray code of the number of edges passed. No two stairs have the same, so none is stepped over.
    """
    crossings = []
    for bit in reversed(range(len(edges).bit_length())):
        own = edges[2**bit - 1 :: 2 ** (bit + 1)]
        stair, ends = search(own, u), np.concatenate([[-np.inf], own, [np.inf]])
        crossings.append(_Place(stair, u - lookup(ends, stair), lookup(ends, stair + 1) - u).crossing)
    return np.concatenate(crossings)


def edges_passed(sides: Signal) -> Signal:
    """How many edges lie at or below each channel, from the sides of `edge_crossings` with a row for each bit."""
    stair: Signal = 0.0
    parity = 1.0
    for side in sides:
        parity = parity * side
        stair = 2 * stair + np.where(parity < 0, 1.0, 0.0)
    return stair
