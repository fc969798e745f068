"""The native `tick` of one controller: as a call that a trace makes, and as a function for Python.

Its numbers are among the trace's constants, so a controller that is tuned anew needs no new code.
"""

from __future__ import annotations

import ctypes
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.mpc.linear import tick
from loopwright.blocks.mpc.linear.kernel import KERNEL
from loopwright.blocks.mpc.outcome import Status
from loopwright.compiler.tracing.differences import differences
from loopwright.compiler.tracing.graph import Differentiable, Floats
from loopwright.compiler.tracing.linking import Linker, address_of
from loopwright.compiler.tracing.tracer import Untraceable, recorder_of, tracers
from loopwright.solvers.qp.least_distance import QPSolver
from loopwright.solvers.qp.parametric import ParametricLeastSquares, set_up

if TYPE_CHECKING:
    from loopwright.blocks.mpc.linear.large import LargeProblem

MOST_CONSTANTS = 2_000_000  # beyond, copying them into each run costs more than calling the tick from Python does

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class Ticker:
    """It is constant.

    solver, relaxes: the block's `solver`, and whether its bounds give way.
    window: the time over which a `Runaway` is judged.
    fields: those of the `Tick`: counts, places, and matrices column after column.
    """

    def __init__(
        self,
        problem: ParametricLeastSquares | LargeProblem,
        solver: str,
        relaxes: bool,
        window: float,
        fields: Mapping[str, Any],
    ) -> None:
        self._large = None if isinstance(problem, ParametricLeastSquares) else problem
        fields = {**fields, **problem.tables(relaxes), "window": float(window)}
        tables = {name: np.asarray(value) for name, value in fields.items() if isinstance(value, np.ndarray | float)}
        self._numbers = np.concatenate([table.ravel() for table in tables.values()], dtype=float)
        self._call = _Call(
            tuple((name, int(value)) for name, value in fields.items() if name not in tables),
            tuple((name, table.shape) for name, table in tables.items()),
            "quadprog" if solver == "quadprog" else "daqp",
        )

    def traced(self, arguments: Signal) -> Signal:
        recorder = recorder_of(arguments)
        assert recorder is not None
        if self._large:
            raise Untraceable("its quadratic program is solved by PIQP")
        if self._call.solver != "daqp":
            raise Untraceable(f"its quadratic program is solved by {self._call.solver}")
        if len(self._numbers) > MOST_CONSTANTS:
            raise Untraceable("its matrices are too large to be part of the compiled diagram")
        call = self._call.shifted(recorder.reserve(self._numbers))
        return tracers(recorder, recorder.graph.call(call, [recorder.node(value) for value in arguments]))

    def start(self) -> Running:
        return self._call.running(self._numbers, self._large)


class Running(NamedTuple):
    """What one run keeps from tick to tick, and the tick as a function of its arguments."""

    state: tick.Tick
    step: Callable[[Floats], Floats]


@dataclass(unsafe_hash=True)
class _Call(Differentiable):
    """offset: where its tables start among the constants of the program that makes the call.
    wanted: if given, the results are instead the slopes by those arguments.
    """

    counts: tuple[tuple[str, int], ...]
    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    solver: QPSolver
    offset: int = 0
    wanted: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        counts = dict(self.counts)
        self.n_arguments = tick.VECTORS + 5 * counts.get("n_inputs", 0) + counts["n_data"]
        self.n_results = (counts["n_outputs"] + tick.N_REPORTS) * (len(self.wanted) or 1)

    def shifted(self, start: int) -> _Call:
        return replace(self, offset=self.offset + start)

    def partials(self, wanted: tuple[int, ...]) -> _Call:
        return replace(self, wanted=wanted)

    def link(self, linker: Linker, arguments: Floats, results: Floats) -> tuple[int, int]:
        numbers = linker.constants[self.offset :]
        if not self.wanted:
            return KERNEL.address("loopwright_control"), ctypes.addressof(self._state(linker, numbers))
        step = replace(self, wanted=()).running(numbers).step

        def slopes() -> None:
            results[:] = differences(step, arguments.copy(), self.wanted).ravel()

        return linker.callback(None, slopes)

    def running(self, numbers: Floats, large: LargeProblem | None = None) -> Running:
        linker = Linker(np.zeros(0))
        state, arguments, results = self._state(linker, numbers), np.zeros(self.n_arguments), np.zeros(self.n_results)
        native, addresses = _control(), (ctypes.addressof(state), address_of(arguments), address_of(results))

        def step(values: Floats) -> Floats:
            arguments[:] = values
            if native(*addresses) and linker.failure:
                raise linker.failure[1]
            return results.copy()

        if large:
            _leave_to(large, state, linker, results)
        return Running(state, step)

    def _state(self, linker: Linker, numbers: Floats) -> tick.Tick:
        state, tables, start = tick.Tick(), dict[str, Any](), 0
        for name, shape in self.shapes:
            tables[name] = numbers[start : (start := start + math.prod(shape))].reshape(shape)
        rows, parts = tables.pop("rows", None), (state, state.part("problem"), state.part("runaway"))
        for name, value in (*self.counts, *tables.items()):
            owner = next(part for part in parts if hasattr(part, name))
            if isinstance(value, np.ndarray) and value.ndim:
                owner.point(**{name: value})
            else:
                setattr(owner, name, value)
        p, n, planned = state.n_measured, state.n_data, state.n_moves * state.n_inputs
        state.allocate(inputs=planned + n, known=n, surprises=p, likeliest=p, remaining=p * p)
        state.point(data=state.arrays["inputs"][planned:])
        state.runaway.end = -math.inf
        if rows is not None:
            set_up(state.part("problem"), rows, self.solver, linker)
        linker.keep(state)
        return state


@functools.cache
def _control() -> Callable[[int, int, int], int]:
    return _ENTRY(KERNEL.address("loopwright_control"))


def _leave_to(large: LargeProblem, state: tick.Tick, linker: Linker, results: Floats) -> None:
    problem, data, inputs = state.problem, state.arrays["data"], state.arrays["inputs"][: -state.n_data]

    def solve() -> None:
        outcome, answer = large.solve(data)
        answer = answer or (large.relaxed(data) if problem.n_levels else None)
        problem.status, problem.has_answer = Status[outcome.upper()], answer is not None
        if answer:
            results[: problem.n_outputs], problem.cost = answer

    def impose() -> None:
        results[: problem.n_outputs], problem.cost = large.imposed(inputs, data)

    large.prepare()
    state.solve_large.address, _ = linker.callback(None, solve)
    state.impose_large.address, _ = linker.callback(None, impose)
