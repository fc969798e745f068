"""Sizes for the unknowns and the equations of a linear system, which make it the same matrix in any units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats


class Scaled(NamedTuple):
    """matrix: the slopes, per size of each unknown and per length of each row."""

    matrix: Floats
    sizes: Floats
    lengths: Floats


def scaled(slopes: Floats, point: Floats, terms: Floats) -> Scaled:
    """An unknown is as large as its value, and as the terms of the equation that determines it can make it.

    terms: the size of the terms of each equation.
    """
    from scipy.optimize import linear_sum_assignment

    rows, columns = np.nonzero(slopes)
    entries = abs(slopes[rows, columns])
    sizes = _filled(abs(point), terms, rows, columns, entries)

    # Each equation is paired with an unknown so that the product of their slopes is greatest, and the sizes are then
    # raised until no other entry of a row is larger (Olschowka and Neumaier, 1996).
    logs = np.log(entries) + np.log(sizes[columns])
    peaks = np.full(len(slopes), -np.inf)
    np.maximum.at(peaks, rows, logs)
    costs = np.full(slopes.shape, 1e6)
    costs[rows, columns] = peaks[rows] - logs
    paired, partners = linear_sum_assignment(costs)
    pivots = abs(slopes[paired, partners])
    paired, partners, pivots = paired[pivots > 0], partners[pivots > 0], pivots[pivots > 0]
    for _ in range(len(paired)):
        largest = terms.copy()
        np.maximum.at(largest, rows, entries * sizes[columns])
        needed = np.minimum(largest[paired] / pivots, 1e150)
        if (needed <= 2 * sizes[partners]).all():
            break
        sizes[partners] = np.maximum(sizes[partners], needed)

    matrix = slopes * sizes
    lengths = np.max(abs(matrix), axis=1, initial=0)
    lengths = np.where(lengths > 0, lengths, np.where(terms > 0, terms, 1.0))
    return Scaled(matrix / lengths[:, None], sizes, lengths)


def _filled(sizes: Floats, terms: Floats, rows: np.ndarray, columns: np.ndarray, entries: Floats) -> Floats:
    """An unknown at zero gets the size at which it begins to count in an equation, or else 1."""
    sizes[np.setdiff1d(np.flatnonzero(sizes == 0), columns)] = 1.0
    while not sizes.all():
        largest, reach = terms.copy(), np.full(len(sizes), np.inf)
        np.maximum.at(largest, rows, entries * sizes[columns])
        np.minimum.at(reach, columns, np.where(largest[rows] > 0, largest[rows] / entries, np.inf))
        if (reached := (sizes == 0) & (reach > 0) & (reach < np.inf)).any():
            sizes[reached] = reach[reached]
        else:
            sizes[np.argmin(sizes)] = 1.0
    return sizes
