"""The loops over a horizon, compiled by numba. They reach the model through the addresses of its machine code.

A point is (t, x, u, data), and slopes are by z = (x, u). Plain loops compile several times faster than array
expressions, so there are none of those here.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import get_cython_function_address, intrinsic

from loopwright.compiler.tracing.linking import RETRY

DGESV = get_cython_function_address("scipy.linalg.cython_lapack", "dgesv")
NEWTON_STEPS = 25
NEWTON_TOLERANCE = 1e-7  # on the last correction; the error that remains is about its square


def _compiled(function: Callable[..., Any]) -> Any:
    """Cached in LOOPWRIGHT_CACHE if that is set, and else beside this file or, failing that, in the user's cache."""
    settings: Any = numba.config
    usual = settings.CACHE_DIR  # numba reads it here and now, and the user's own functions must not be affected
    settings.CACHE_DIR = os.environ.get("LOOPWRIGHT_CACHE") or usual
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # there is no folder to keep it in
        return numba.njit(error_model="numpy")(function)
    finally:
        settings.CACHE_DIR = usual


class _Notice(event.Listener):
    """Explains the wait. numba reports a compilation only if its cache does not have the code."""

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is sweep:
            sys.stderr.write("loopwright: compiling nonlinear MPC for this machine, once; it takes a few seconds.\n")

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is sweep and sweep.stats.cache_path is None:
            sys.stderr.write("loopwright: it could not be kept. Set LOOPWRIGHT_CACHE to a folder you can write to.\n")


_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@intrinsic
def _call(typing: Any, address: Any, pointers: Any) -> Any:
    """Calls the C function at an address with a tuple of addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = [builder.extract_value(arguments[1], k) for k in range(len(pointers))]
        kind = ir.FunctionType(ir.IntType(64), [word.type for word in words])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), words)

    return numba.int64(address, pointers), generate


@_inner
def _evaluate(code: Any, point: Any, out: Any) -> int:
    """Each row of `out` gets a value and then its slopes. An infinite slope, as of sqrt at 0, counts as none."""
    status = _call(code[0], (point.ctypes.data, code[1], code[2], out.ctypes.data))
    for i in range(out.shape[0]):
        if not abs(out[i, 0]) < np.inf:
            status = max(status, RETRY)
        for j in range(1, out.shape[1]):
            if not abs(out[i, j]) < np.inf:
                out[i, j] = 0.0
    return status


@_inner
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


@_inner
def _explicit_step(f: Any, tableau: Any, t: float, h: float, point: Any, state: Any, inner: Any, rates: Any) -> int:
    stages, nx, width = rates.shape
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
            status = _evaluate(f, point, rates[s])
            if status:
                return status
            _chain(rates[s], inner)
    for i in range(nx):
        for j in range(width):
            state[i, j] = inner[i, j]
    return 0


@_inner
def _implicit_step(
    f: Any, dgesv: Any, tableau: Any, t: float, h: float, point: Any, state: Any, rates: Any, scale: Any
) -> int:
    """Newton's method on all stages at once. The last stage is the end of the step."""
    stages, nx, width = rates.shape
    n = stages * nx
    # LAPACK reads the two matrices transposed, and takes n, the number of right sides and its status by address.
    nodes, matrix, sides, words = np.empty(n), np.empty((n, n)), np.empty((width, n)), np.empty(3 + n, np.int32)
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
            status = _evaluate(f, point, rates[s])
            if status:
                return status
        words[0], words[1] = n, width if converged else 1
        for row in range(n):
            s, i = row // nx, row % nx
            for j in range(words[1]):
                sides[j, row] = state[i, j]
            for r in range(stages):
                factor = h * tableau[s, r]
                sides[0, row] += factor * rates[r, i, 0]
                for j in range(1 + nx, words[1]):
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
        _call(dgesv, (size, count, matrix.ctypes.data, size, pivots, sides.ctypes.data, size, info))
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


@_compiled
def sweep(codes: Any, tableau: Any, substeps: int, dt: float, chained: bool, scale: Any, points: Any, out: Any) -> int:
    """For each point, the state one sample later and then the signals there, each as a value and its slopes.

    codes: (address, constants, links) of f and of g, and then the address of LAPACK's dgesv.
    tableau: (stages + 1, stages), with the weights in the last row. With no stages f gives the next state itself.
    chained: whether each sample starts where the last ended, which is then written into `points`.
    out: (samples, states + signals, 1 + states + inputs).
    """
    nx, width, stages = len(scale), out.shape[2], tableau.shape[1]
    point, rates = np.empty(points.shape[1]), np.empty((stages, nx, width))
    state, inner = np.empty((nx + 1, width)), np.empty((nx + 1, width))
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
                status = _implicit_step(f, codes[6], tableau, t, h, point, state, rates, scale)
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


@_compiled
def condense(swept: Any, defects: Any, moves: Any, scale: Any, out: Any) -> None:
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


@_compiled
def fill_costates(swept: Any, nx: int, prices: Any) -> None:
    """Given the price of each signal in prices[:, nx:], works out backwards that of each state, in prices[:, :nx]."""
    for k in range(len(swept) - 1, 0, -1):
        for m in range(nx):
            prices[k - 1, m] = 0.0
            for i in range(swept.shape[1]):
                prices[k - 1, m] += prices[k, i] * swept[k, i, 1 + m]


event.register("numba:compile", _Notice())
