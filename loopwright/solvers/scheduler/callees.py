"""The native code that traces call: the Newton iteration of a loop, and the history of a delay."""

from __future__ import annotations

import ctypes
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Differentiable, Floats, Graph, Trace
from loopwright.compiler.tracing.linking import Linker, Program
from loopwright.solvers.scheduler import kernel
from loopwright.solvers.scheduler.newton import Loop
from loopwright.solvers.scheduler.state import History


@dataclass(eq=False)
class Root(Differentiable):
    """Solves residual(unknowns, knowns) = 0. Its arguments are a guess and the knowns.

    With `wanted`, its results are instead the slopes of the solution by those arguments.
    """

    residual: Trace
    owner: Any
    wanted: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        self.n_arguments = self.residual.n_inputs
        self.n_results = len(self.residual.outputs) * (len(self.wanted) or 1)

    @functools.cached_property
    def _programs(self) -> dict[str, Program]:
        from loopwright.compiler.tracing.derivatives import jacobian

        n = len(self.residual.outputs)
        traces = {"by_unknowns": jacobian(self.residual, range(n)).dense_trace()}
        if self.wanted:
            traces["by_wanted"] = jacobian(self.residual, self.wanted).dense_trace()
        return Program.compile(residual=self.residual, **traces)

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        n, linear = len(self.residual.outputs), len(self.wanted)
        loop = Loop(n=n, n_known=self.n_arguments - n, n_wanted=linear)
        loop.allocate(point=self.n_arguments, base=n, values=n, correction=n, matrix=n * n, slopes=n * linear)
        loop.allocate(np.int64, pivots=n)
        for name, program in self._programs.items():
            getattr(loop, name).load(program, linker)
        linker.shared.setdefault(Root, []).append((self.owner, loop))
        return kernel.address("root_slopes" if linear else "find_root"), ctypes.addressof(loop)

    def partials(self, wanted: tuple[int, ...]) -> Root:
        return Root(self.residual, self.owner, wanted)

    @staticmethod
    def failed(linker: Linker) -> Any:
        """The owner of a loop whose last iteration found no root, if there is one."""
        return next((owner for owner, loop in linker.shared.get(Root, ()) if loop.failed), None)


@dataclass(eq=False)
class Recall:
    """Reads a delay line; see `history.recall`."""

    n_results: int
    n_arguments: int = 5

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        return kernel.address("recall"), ctypes.addressof(linker.shared[History])

    def slopes(self, graph: Graph, call: tuple[int, ...], moving: tuple[int, ...], result: int) -> dict[int, int]:
        if result == self.n_results - 1:
            return {}
        by_time = graph.call(self, [*call[1:5], graph.literal(1)])[result]
        known = {1: by_time, 3: graph.add("neg", (by_time,))}
        return {index: known[index] for index in moving if index in known}
