"""One sample of a prediction, with its exact slopes, for every sample of a horizon at once."""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cython_lapack

from loopwright.compiler.kernels.loops import with_last
from loopwright.compiler.tracing.derivatives import jacobian
from loopwright.compiler.tracing.graph import Floats, Graph, Trace
from loopwright.compiler.tracing.linking import FATAL, Linker, Program, address_of
from loopwright.solvers.nlp import integrating

_R = math.sqrt(6)
_RADAU = [
    [(88 - 7 * _R) / 360, (296 - 169 * _R) / 1800, (-2 + 3 * _R) / 225],
    [(296 + 169 * _R) / 1800, (88 + 7 * _R) / 360, (-2 - 3 * _R) / 225],
    [(16 - _R) / 36, (16 + _R) / 36, 1 / 9],
]
# Butcher's matrix, with the weights as a last row. Radau IIA has order 5, and damps a mode however fast it is.
TABLEAUS = {
    "discrete": np.zeros((1, 0)),
    "euler": np.array([[0.0], [1.0]]),
    "rk4": np.array([[0, 0, 0, 0], [1 / 2, 0, 0, 0], [0, 1 / 2, 0, 0], [0, 0, 1, 0], [1 / 6, 1 / 3, 1 / 3, 1 / 6]]),
    "radau": np.array([*_RADAU, _RADAU[-1]]),
}


class Method(NamedTuple):
    """How one sample is integrated: a key of `TABLEAUS`, and the number of equal steps."""

    name: str
    substeps: int = 1


class Stages:
    """x[k+1] from dx/dt = f, or from x[k+1] = f; and then the signals g(t[k+1], x[k+1], u[k], data[k]).

    Both are traces of a point (t, x, u, data). It holds buffers, so it is not to be shared between threads.
    """

    def __init__(self, f: Trace, g: Trace, nu: int, dt: float) -> None:
        self.nx, self.nu, self.dt = len(f.outputs), nu, float(dt)
        self.rows = self.nx + len(g.outputs)
        self._linkers = [Linker(trace.constants) for trace in (f, g)]
        self._codes = [self._code(trace, linker) for trace, linker in zip((f, g), self._linkers)]
        self._point_size, self._sweepers = f.n_inputs, dict[str, Callable[..., int]]()
        self._traces = f, g

    @functools.cached_property
    def curved(self) -> list[int]:
        """For a discrete model, the entries of z that any slope depends on. Most of a delay line only moves along."""
        z = range(1, 1 + self.nx + self.nu)
        of_f, of_g = (jacobian(trace, z) for trace in self._traces)
        in_f, in_g = ([k - 1 for k in z if k in slopes.trace.inputs_read] for slopes in (of_f, of_g))
        through_f = of_f.columns[np.isin(of_f.rows, in_g)].tolist()
        return sorted({*in_f, *through_f, *(k for k in in_g if k >= self.nx)})

    def _code(self, trace: Trace, linker: Linker) -> Any:
        shape = len(trace.constants), trace.n_inputs, self.nx + self.nu
        program, pattern = _with_slopes(trace.instructions, trace.outputs, *shape)
        return np.array([program.address, address_of(linker.constants), linker.links(program), *pattern], np.int64)

    def _sweeper(self, name: str) -> Callable[..., int]:
        if name not in self._sweepers:
            (f, g), tableau = self._codes, TABLEAUS[name]
            room = integrating.workspace(tableau, f, g, self.nu, self._point_size)
            self._sweepers[name] = with_last(integrating.sweep, f, g, _dgesv(), tableau, self.dt, *room)
        return self._sweepers[name]

    def sweep(self, method: Method, points: Floats, scale: Floats, chained: bool = False) -> Floats | None:
        """(samples, states + signals, value + slopes by x and u); None if the model has no value somewhere.

        scale: the typical size of each state.
        chained: whether each sample starts where the last ended. The states in `points` are then overwritten.
        """
        out = np.empty((len(points), self.rows, 1 + self.nx + self.nu))
        status = self._sweeper(method.name)(method.substeps, chained, scale, points, out)
        for linker in self._linkers if status else ():
            failure, linker.failure = linker.failure, None
            if failure and status == FATAL:
                raise failure[1]
        return None if status else out


def _dgesv() -> int:
    """The address of LAPACK's linear solver, which SciPy exports in a capsule."""
    capsule, api = cython_lapack.__pyx_capi__["dgesv"], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return int(pointer(capsule, name(capsule)))


@functools.lru_cache(maxsize=32)
def _with_slopes(instructions: Any, outputs: Any, n_constants: int, n_inputs: int, nz: int) -> tuple[Program, Any]:
    """Code that gives the outputs and then their nonzero slopes, and their pattern, for `integrating.sweep`.

    Traces that differ only in their constants share it.
    """
    trace = Trace(instructions, outputs, np.zeros(n_constants), n_inputs)
    graph = Graph()
    graph.reserve(trace.constants.tolist())
    point = graph.inputs(0, n_inputs)
    values = graph.inline(trace, point, 0)
    sparse = jacobian(trace, range(1, 1 + nz))
    slopes, by_row = graph.inline(sparse.trace, point, 0), np.argsort(sparse.rows, kind="stable")
    starts = len(values) + np.searchsorted(sparse.rows[by_row], np.arange(len(values) + 1))
    program = Program.compile(stage=graph.trace([*values, *(slopes[k] for k in by_row)], n_inputs))["stage"]
    return program, (len(values), *starts, *sparse.columns[by_row])
