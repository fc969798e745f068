"""Native loops that step the model through a horizon. They reach it through the addresses of its machine code.

A point is (t, x, u, data), and slopes are by z = (x, u). The work grows with the number of nonzero slopes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright.compiler.kernels.loops import (
    LANES,
    Matrices,
    Matrix,
    Vector,
    Words,
    aligned_zeros,
    call_address,
    load,
    store,
    zero_lanes,
)
from loopwright.compiler.tracing.linking import RETRY
from loopwright.solvers.nlp.kernel import copy_rows, larger, loops

NEWTON_STEPS = 25
NEWTON_TOLERANCE = 1e-7  # on the last correction; the error that remains is about its square
IDENTITY, STATE, INNER, SIGNALS, RATES = range(5)  # the layers of a sweep's workspace; each stage has its rates


def workspace(tableau: Any, f: Any, g: Any, nu: int, point_size: int) -> tuple[Any, ...]:
    """The last arguments of `sweep`: a point, the code's results, layers of values and slopes, and Newton's system."""
    stages, nx, width = tableau.shape[1], f[3], 1 + f[3] + nu
    layers = aligned_zeros(RATES + stages, max(nx + nu, g[3]), width)
    layers[:, : nx + nu, 1:width] = np.eye(nx + nu)
    n = stages * nx if stages and tableau[0, 0] else 1
    results = np.zeros(max(len(f), len(g)))
    return np.zeros(point_size), results, layers, np.zeros((n + 1 + width, n)), np.zeros(3 + n, np.int64)


@loops.entry
def sweep(
    substeps: int,
    chained: int,
    scale: Vector,
    points: Matrix,
    out: Matrices,
    f: Words,
    g: Words,
    dgesv: int,
    tableau: Matrix,
    dt: float,
    point: Vector,
    results: Vector,
    layers: Matrices,
    newton: Matrix,
    words: Words,
) -> int:
    """For each point, the state one sample later and then the signals there, each as a value and its slopes.

    chained: whether each sample starts where the last ended, which is then written into `points`.
    out: (samples, states + signals, 1 + states + inputs).
    f, g: the code's address, constants and links; its number of values; where among its results the slopes of each
        value start, and where they end; and for each slope the entry of z that it is by.
    dgesv: the address of LAPACK's linear solver.
    tableau: (stages + 1, stages), with the weights in the last row. With no stages f gives the next state itself.
    """
    nx, stages, h, room = len(scale), tableau.shape[1], dt / substeps, (point, results)
    state, signals = layers[STATE], layers[SIGNALS]
    for k in range(len(points)):
        for i in range(len(point)):
            point[i] = points[k, i]
        copy_rows(layers[IDENTITY], state, nx)
        for i in range(nx):
            state[i, 0] = point[1 + i]
        for step in range(substeps):
            t = points[k, 0] + step * h
            if stages == 0:
                status = _evaluate(f, room, layers[IDENTITY], state)
            elif tableau[0, 0] == 0.0:
                status = _explicit_step(f, room, tableau, t, h, layers)
            else:
                status = _implicit_step(f, room, tableau, t, h, layers, scale, (dgesv, newton, words))
            if status:
                return status
        point[0] = points[k, 0] + dt
        for i in range(nx):
            point[1 + i] = state[i, 0]
            if chained and k + 1 < len(points):
                points[k + 1, 1 + i] = state[i, 0]
        status = _evaluate(g, room, state, signals)
        if status:
            return status
        _copy_out(state, out[k][:nx])
        _copy_out(signals, out[k][nx:])
    return 0


@loops.entry
def compare(swept: Matrices, finer: Matrices, scale: Vector, out: Vector) -> int:
    """Raises `out` to the largest relative differences in a state, and in its slope by itself, which has no units."""
    for k in range(len(swept)):
        for i in range(len(scale)):
            state, slope = finer[k, i, 0], finer[k, i, 1 + i]
            out[0] = larger(out[0], abs(state - swept[k, i, 0]) / max(scale[i], abs(state)))
            out[1] = larger(out[1], abs(slope - swept[k, i, 1 + i]) / (1 + abs(slope)))
    return 0


@loops.inner
def _explicit_step(f: Any, room: Any, tableau: Any, t: float, h: float, layers: Any) -> int:
    point, nx, stages = room[0], f[3], tableau.shape[1]
    state, inner, rates = layers[STATE], layers[INNER], layers[RATES:]
    for s in range(stages + 1):
        source, target = state, inner if s < stages else state
        point[0] = t
        for r in range(s):
            factor, rate = h * tableau[s, r], rates[r]
            point[0] += factor
            if factor != 0.0:
                for j in range(0, state.shape[1], LANES):
                    for i in range(nx):
                        total = load(source, i, j)
                        total += factor * load(rate, i, j)
                        store(target, i, j, total)
                source = target
        if s < stages:
            for i in range(nx):
                point[1 + i] = source[i, 0]
            status = _evaluate(f, room, source, rates[s])
            if status:
                return status
    return 0


@loops.inner
def _implicit_step(f: Any, room: Any, tableau: Any, t: float, h: float, layers: Any, scale: Any, newton: Any) -> int:
    """Newton's method on all stages at once. The last stage is the end of the step."""
    point, state, rates = room[0], layers[STATE], layers[RATES:]
    # LAPACK reads the two matrices transposed, and takes n, the number of right sides and its status by address.
    dgesv, matrix, words = newton
    stages, nx, n = tableau.shape[1], f[3], matrix.shape[1]
    nodes, sides = matrix[n], matrix[n + 1 :]
    width = len(sides)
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
            status = _evaluate(f, room, layers[IDENTITY], rates[s])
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


@loops.inner
def _evaluate(code: Any, room: Any, source: Any, target: Any) -> int:
    """Each row of `target` gets a value at the point, and then its slopes by whatever those of z in `source` are by.

    An infinite slope, as of sqrt at 0, counts as none.
    """
    point, results = room
    status = call_address(code[0], (point.ctypes.data, code[1], code[2], results.ctypes.data))
    rows, table = code[3], code[4:]
    for e in range(rows, table[rows]):
        if not abs(results[e]) < np.inf:
            results[e] = 0.0
    for j in range(0, source.shape[1], LANES):
        for i in range(rows):
            total = zero_lanes()
            for e in range(np.uint64(table[i]), np.uint64(table[i + 1])):  # type: ignore[arg-type]
                total += results[e] * load(source, table[e + np.uint64(1)], j)
            store(target, i, j, total)
    for i in range(rows):
        target[i, 0] = results[i]
        if not abs(results[i]) < np.inf:
            status = max(status, RETRY)
    return status


@loops.inner
def _copy_out(source: Any, target: Any) -> None:
    """Into rows that are not widened to whole lanes: the last lanes overlap those before."""
    rows, width = target.shape
    for i in range(rows):
        if width < LANES:
            for j in range(width):
                target[i, j] = source[i, j]
        else:
            for j in range(0, width, LANES):
                store(target, i, min(j, width - LANES), load(source, i, min(j, width - LANES)))
