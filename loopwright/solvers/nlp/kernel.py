"""The loops over a horizon, compiled by numba. They reach the model through the addresses of its machine code.

A point is (t, x, u, data), and slopes are by z = (x, u). They allocate nothing, so the caller brings the
space that they work in.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from loopwright.compiler.kernels.loops import Loops, Matrices, Matrix, Vector, Words, call_address
from loopwright.compiler.tracing.linking import RETRY

NEWTON_STEPS = 25
NEWTON_TOLERANCE = 1e-7  # on the last correction; the error that remains is about its square

loops = Loops("nonlinear-mpc", "nonlinear MPC", "a few seconds", __name__, Path(__file__))


def build() -> bytes:
    from loopwright.compiler.kernels.building import object_code

    return object_code(loops)


@loops.inner
def _evaluate(code: Any, point: Any, out: Any) -> int:
    """Each row of `out` gets a value and then its slopes. An infinite slope, as of sqrt at 0, counts as none."""
    status = call_address(code[0], (point.ctypes.data, code[1], code[2], out.ctypes.data))
    for i in range(out.shape[0]):
        if not abs(out[i, 0]) < np.inf:
            status = max(status, RETRY)
        for j in range(1, out.shape[1]):
            if not abs(out[i, j]) < np.inf:
                out[i, j] = 0.0
    return status


@loops.inner
def _chain(out: Any, state: Any) -> None:
    """Turns slopes by the x in `state` into slopes by the z at the start of the sample. The last row is scratch."""
    nx, width = state.shape[0] - 1, state.shape[1]
    for i in range(out.shape[0]):
        for j in range(1, width):
            state[nx, j] = out[i, j] if j > nx else 0.0
        for m in range(nx):
            slope = out[i, 1 + m]
            if slope != 0.0:
                for j in range(1, width):
                    state[nx, j] += slope * state[m, j]
        for j in range(1, width):
            out[i, j] = state[nx, j]


@loops.inner
def _explicit_step(f: Any, tableau: Any, t: float, h: float, point: Any, state: Any, inner: Any, rates: Any) -> int:
    stages, nx, width = len(rates), len(state) - 1, state.shape[1]
    for s in range(stages + 1):
        for i in range(nx):
            for j in range(width):
                inner[i, j] = state[i, j]
        point[0] = t
        for r in range(s):
            factor = h * tableau[s, r]
            point[0] += factor
            if factor != 0.0:
                for i in range(nx):
                    for j in range(width):
                        inner[i, j] += factor * rates[r, i, j]
        if s < stages:
            for i in range(nx):
                point[1 + i] = inner[i, 0]
            status = _evaluate(f, point, rates[s][:nx])
            if status:
                return status
            _chain(rates[s][:nx], inner)
    for i in range(nx):
        for j in range(width):
            state[i, j] = inner[i, j]
    return 0


@loops.inner
def _implicit_step(
    f: Any, dgesv: Any, tableau: Any, t: float, h: float, point: Any, state: Any, rates: Any, scale: Any, room: Any
) -> int:
    """Newton's method on all stages at once. The last stage is the end of the step."""
    stages, nx, width = len(rates), len(state) - 1, state.shape[1]
    n = stages * nx
    # LAPACK reads the two matrices transposed, and takes n, the number of right sides and its status by address.
    (matrix, words), nodes, sides = room, room[0][n], room[0][n + 1 :]
    for i in range(n):
        nodes[i] = state[i % nx, 0]
    converged = False
    for _ in range(NEWTON_STEPS):
        for s in range(stages):
            point[0] = t
            for r in range(stages):
                point[0] += h * tableau[s, r]
            for i in range(nx):
                point[1 + i] = nodes[s * nx + i]
            status = _evaluate(f, point, rates[s][:nx])
            if status:
                return status
        columns = width if converged else 1
        words[0], words[1], words[2] = n, columns, 0  # it reads the low half of each
        for row in range(n):
            s, i = row // nx, row % nx
            for j in range(columns):
                sides[j, row] = state[i, j]
            for r in range(stages):
                factor = h * tableau[s, r]
                sides[0, row] += factor * rates[r, i, 0]
                for j in range(1 + nx, columns):
                    sides[j, row] += factor * rates[r, i, j]
                for m in range(nx):
                    matrix[r * nx + m, row] = -factor * rates[r, i, 1 + m]
            matrix[row, row] += 1.0
            sides[0, row] -= nodes[row]
        size, count, info, pivots = (
            words.ctypes.data,
            words[1:].ctypes.data,
            words[2:].ctypes.data,
            words[3:].ctypes.data,
        )
        call_address(dgesv, (size, count, matrix.ctypes.data, size, pivots, sides.ctypes.data, size, info))
        if words[2]:
            return RETRY
        if converged:
            for i in range(nx):
                for j in range(width):
                    state[i, j] = sides[j, n - nx + i]
                state[i, 0] += nodes[n - nx + i]
            return 0
        converged = True
        for i in range(n):
            nodes[i] += sides[0, i]
            if not abs(sides[0, i]) <= NEWTON_TOLERANCE * (scale[i % nx] + abs(nodes[i])):
                converged = False
    return RETRY


def workspace(tableau: Any, nx: int, nu: int, point_size: int) -> tuple[Any, ...]:
    """The last arguments of `sweep`: a point, the state and the rates with their slopes, and Newton's equations."""
    stages, width = tableau.shape[1], 1 + nx + nu
    n = stages * nx if stages and tableau[0, 0] else 1
    layers, newton = np.zeros((2 + stages, nx + 1, width)), np.zeros((n + 1 + width, n))
    return np.zeros(point_size), layers, newton, np.zeros(3 + n, np.int64)


@loops.entry
def sweep(
    codes: Words,
    tableau: Matrix,
    substeps: int,
    dt: float,
    chained: int,
    scale: Vector,
    points: Matrix,
    out: Matrices,
    point: Vector,
    layers: Matrices,
    newton: Matrix,
    words: Words,
) -> int:
    """For each point, the state one sample later and then the signals there, each as a value and its slopes.

    codes: (address, constants, links) of f and of g, and then the address of LAPACK's dgesv.
    tableau: (stages + 1, stages), with the weights in the last row. With no stages f gives the next state itself.
    chained: whether each sample starts where the last ended, which is then written into `points`.
    out: (samples, states + signals, 1 + states + inputs).
    point, layers, newton, words: see `workspace`.
    """
    nx, width, stages = len(scale), out.shape[2], tableau.shape[1]
    state, inner, rates = layers[0], layers[1], layers[2:]
    f, g, h = codes[:3], codes[3:6], dt / substeps
    for k in range(len(points)):
        for i in range(len(point)):
            point[i] = points[k, i]
        for i in range(nx):
            for j in range(width):
                state[i, j] = 1.0 if j == 1 + i else 0.0
            state[i, 0] = point[1 + i]
        for step in range(substeps):
            t = points[k, 0] + step * h
            if stages == 0:
                status = _evaluate(f, point, state[:nx])
            elif tableau[0, 0] == 0.0:
                status = _explicit_step(f, tableau, t, h, point, state, inner, rates)
            else:
                status = _implicit_step(f, codes[6], tableau, t, h, point, state, rates, scale, (newton, words))
            if status:
                return status
        point[0] = points[k, 0] + dt
        for i in range(nx):
            point[1 + i] = state[i, 0]
            for j in range(width):
                out[k, i, j] = state[i, j]
            if chained and k + 1 < len(points):
                points[k + 1, 1 + i] = state[i, 0]
        signals = out[k][nx:]
        status = _evaluate(g, point, signals)
        if status:
            return status
        _chain(signals, state)
    return 0


@loops.entry
def condense(swept: Matrices, defects: Matrix, moves: Words, scale: Vector, out: Matrices) -> int:
    """The change in what `sweep` gave, to first order, as out @ (1, change of the scaled free inputs).

    defects: (samples, states), by how much each sample's end misses the start of the next.
    moves: which of the free inputs each sample holds.
    out: (samples, states + signals, 1 + free inputs), zero on entry.
    """
    nx, nu = defects.shape[1], len(scale)
    for k in range(len(swept)):
        first = 1 + moves[k] * nu
        for i in range(swept.shape[1]):
            row = out[k, i]
            for m in range(nx if k else 0):
                slope, before = swept[k, i, 1 + m], out[k - 1, m]
                if slope != 0.0:
                    row[0] += slope * defects[k - 1, m]
                    for j in range(first + nu):
                        row[j] += slope * before[j]
            for j in range(nu):
                row[first + j] += swept[k, i, 1 + nx + j] * scale[j]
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
