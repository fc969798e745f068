"""Native loops that write the states of a linearized horizon in terms of its inputs.

They take the free inputs a few at a time, so the effect of every input on every state is never stored.
"""

from __future__ import annotations

from typing import Any

from loopwright.compiler.kernels.loops import (
    LANES,
    Matrices,
    Matrix,
    Vector,
    Words,
    load,
    store,
    zero_lanes,
)
from loopwright.solvers.nlp.kernel import copy_rows, larger, loops, multiply


@loops.entry
def condense(
    swept: Matrices, defects: Matrix, moves: Words, scale: Vector, changes: Matrices, places: Words, out: Matrix
) -> int:
    """The change in some values of a sweep, to first order, as out @ (1, change of the scaled free inputs).

    defects: (samples - 1, states), by how much each sample's end misses the start of the next.
    moves: which of the free inputs each sample holds.
    changes: (samples + 3, states + inputs + signals, LANES), to work in.
    places: of the values, counted through all samples.
    out: (places, 1 + free inputs), zero on entry.
    """
    lanes = changes[len(swept)]
    for first in range(0, out.shape[1], LANES):
        start = _fill_changes(swept, defects, moves, scale, first, changes)
        for row in range(len(places)):
            k, i = divmod(places[row], swept.shape[1])
            if k >= start:
                multiply(swept[k, i : i + 1, 1:], changes[k], lanes)
                for j in range(min(LANES, out.shape[1] - first)):
                    out[row, first + j] = lanes[0, j]
    return 0


@loops.entry
def condense_cost(
    swept: Matrices,
    defects: Matrix,
    moves: Words,
    scale: Vector,
    changes: Matrices,
    n_residuals: int,
    curvature: Matrices,
    hessian: Matrix,
    gradient: Vector,
) -> int:
    """Adds the Hessian and gradient of the sum of |e|² + l by the scaled free inputs, for the linearized model.

    curvature: for each sample, a Hessian by z that counts too; or empty.

    Going backwards as `fill_costates` does, the work grows with the square of the horizon and not with its cube.
    """
    nx, nu, samples = defects.shape[1], len(scale), len(swept)
    prices, by_z, bent, economic = changes[samples], changes[samples + 1], changes[samples + 2], nx + n_residuals
    for first in range(0, 1 + len(gradient), LANES):
        start = _fill_changes(swept, defects, moves, scale, first, changes)
        for i in range(nx):
            store(by_z, i, 0, zero_lanes())
        for k in range(samples - 1, start - 1, -1):
            copy_rows(by_z, prices, nx)
            multiply(swept[k, nx:economic, 1:], changes[k], prices[nx:])
            for i in range(nx, economic):
                store(prices, i, 0, 2.0 * load(prices, i, 0))
                if not first:
                    prices[i, 0] += 2.0 * swept[k, i, 0]
            multiply(swept[k, :economic, 1:].T, prices, by_z)
            if len(curvature):
                multiply(curvature[k], changes[k], bent)
                for m in range(nx + nu):
                    store(by_z, m, 0, load(by_z, m, 0) + load(bent, m, 0))
            for m in range(0 if first else nx + nu):
                by_z[m, 0] += swept[k, economic, 1 + m]
            for j in range(nu):
                row = moves[k] * nu + j
                if not first:
                    gradient[row] += scale[j] * by_z[nx + j, 0]
                for column in range(max(first - 1, 0), min(first - 1 + LANES, row + 1)):
                    hessian[row, column] += scale[j] * by_z[nx + j, column + 1 - first]
                    hessian[column, row] = hessian[row, column]
    return 0


@loops.entry
def predict(swept: Matrices, defects: Matrix, moves: Words, change: Vector, out: Matrix) -> int:
    """The change in the values of a sweep, to first order, if the free inputs change and the defects are closed."""
    nx, nu = defects.shape[1], swept.shape[2] - 1 - defects.shape[1]
    for k in range(len(swept)):
        for i in range(swept.shape[1]):
            out[k, i] = 0.0
        for m in range(0 if k else nx, nx + nu):  # the first state is given
            amount = change[moves[k] * nu + m - nx] if m >= nx else out[k - 1, m] + defects[k - 1, m]
            for i in range(swept.shape[1]):
                out[k, i] += swept[k, i, 1 + m] * amount
    return 0


@loops.entry
def first_effects(
    swept: Matrices, defects: Matrix, moves: Words, scale: Vector, changes: Matrices, state_scale: Vector, out: Vector
) -> int:
    """Raises out[k] to the largest effect of a scaled input of the first move on a scaled state after sample k."""
    nx, nu, last = len(state_scale), len(scale), len(swept) - 1
    for first in range(1, 1 + nu, LANES):
        _fill_changes(swept, defects, moves, scale, first, changes)
        multiply(swept[last, :nx, 1:], changes[last], changes[last + 1])
        for k in range(len(swept)):
            for i in range(nx):
                for j in range(min(LANES, 1 + nu - first)):
                    out[k] = larger(out[k], abs(changes[k + 1, i, j]) / state_scale[i])
    return 0


@loops.entry
def fill_costates(swept: Matrices, nx: int, prices: Matrix) -> int:
    """Given the price of each signal in prices[:, nx:], works out backwards that of each state, in prices[:, :nx]."""
    for k in range(len(swept) - 1, 0, -1):
        for m in range(nx):
            prices[k - 1, m] = 0.0
            for i in range(swept.shape[1]):
                prices[k - 1, m] += prices[k, i] * swept[k, i, 1 + m]
    return 0


@loops.inner
def _fill_changes(swept: Any, defects: Any, moves: Any, scale: Any, first: int, changes: Any) -> int:
    """changes[k] becomes LANES columns, from `first` on, of the change of z at the start of sample k, as a matrix
    that multiplies (1, change of the scaled free inputs). Gives the first sample that they affect, where it starts.
    """
    nx, nu, start = defects.shape[1], len(scale), 0
    while 1 + (moves[start] + 1) * nu <= first:
        start += 1
    for k in range(start, len(swept)):
        change = changes[k]
        for i in range(nx + nu):
            store(change, i, 0, zero_lanes())
        if k > start:
            multiply(swept[k - 1, :nx, 1:], changes[k - 1], change)
        for i in range(nx if k and not first else 0):
            change[i, 0] += defects[k - 1, i]
        for j in range(nu):
            lane = 1 + moves[k] * nu + j - first
            if 0 <= lane < LANES:
                change[nx + j, lane] = scale[j]
    return start
