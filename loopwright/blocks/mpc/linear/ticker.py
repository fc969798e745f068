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
from loopwright.solvers.qp.dual import UNSURE
from loopwright.solvers.qp.least_distance import LeastDistance, QPSolver
from loopwright.solvers.qp.parametric import TOLERANCE, ParametricLeastSquares, relaxed

if TYPE_CHECKING:
    from loopwright.blocks.mpc.linear.large import LargeProblem

MOST_CONSTANTS = 2_000_000  # beyond, copying them into each run costs more than calling the tick from Python does

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_OF_PYTHON = ("rows", "ranks", "scalars")  # the tables that are not fields of a `Tick`


class Ticker:
    """It is constant.

    solver: where it is "daqp", that only decides what the native method cannot.
    window: the time over which a `Runaway` is judged.
    fields: those of the `Tick` that the problem does not give: counts, places, and matrices the right way up.
    """

    def __init__(
        self, problem: ParametricLeastSquares | LargeProblem, solver: str, window: float, fields: Mapping[str, Any]
    ) -> None:
        self._large, unit = None if isinstance(problem, ParametricLeastSquares) else problem, 1.0
        if isinstance(problem, ParametricLeastSquares):
            unit = problem.unit
            sizes = {
                "n_residuals": problem.n_residuals,
                "n_rows": len(problem.ranks),
                "n_imposed": len(problem.imposed),
            }
            matrices = {name: getattr(problem, name) for name in ("gain", "correction", "imposed", "rows", "ranks")}
            fields = {**fields, **sizes, **matrices, "is_condensed": 1, "has_own_solver": solver == "daqp"}
        fields = {**fields, "n_outputs": problem.n_outputs, "scalars": np.array([unit, window])}
        tables = {name: value.T for name, value in fields.items() if isinstance(value, np.ndarray)}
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
        state, tables, start = tick.Tick(**dict(self.counts)), {}, 0
        for name, shape in self.shapes:
            tables[name] = numbers[start : (start := start + math.prod(shape))].reshape(shape)
        state.point(**{name: table for name, table in tables.items() if name not in _OF_PYTHON})
        state.unit, state.runaway.window = tables["scalars"]
        state.runaway.end = -math.inf
        p, n, planned = state.n_measured, state.n_data, state.n_moves * state.n_inputs
        stack = max(state.n_outputs + state.n_residuals + 2 * state.n_rows, state.n_imposed)
        state.allocate(inputs=planned + n, known=n, surprises=p, likeliest=p, remaining=p * p, stack=stack)
        state.point(data=state.arrays["inputs"][planned:])
        if state.is_condensed:
            qp, first = state.part("qp"), state.n_outputs + state.n_residuals
            lower, upper = state.arrays["stack"][first : first + 2 * state.n_rows].reshape(2, -1)
            qp.set_up(tables["rows"], TOLERANCE)
            qp.point(lower=lower, upper=upper)
            state.solve.address, _ = linker.callback(None, _second_opinion(state, tables["ranks"], self.solver))
        linker.keep(state)
        return state


@functools.cache
def _control() -> Callable[[int, int, int], int]:
    return _ENTRY(KERNEL.address("loopwright_control"))


def _second_opinion(state: tick.Tick, ranks: Floats, name: QPSolver) -> Callable[[], None]:
    """Solves what the native method is unsure of or is not to solve, and relaxes the bounds."""
    rows, lower, upper, v = (state.part("qp").arrays[part] for part in ("columns", "lower", "upper", "v"))
    rows, m = rows.T, rows.shape[1]
    solver = functools.cache(lambda: LeastDistance(rows, name, TOLERANCE))

    def solve() -> None:
        if state.status == UNSURE:
            outcome, v[:], _ = solver().solve(lower[:m], upper[:m])
            state.status, state.has_plan = Status[outcome.upper()], outcome == "optimal"
        if state.relaxes and not state.has_plan and (eased := relaxed(rows, ranks, lower, upper, name)) is not None:
            v[:], state.has_plan = eased, 1

    return solve


def _leave_to(large: LargeProblem, state: tick.Tick, linker: Linker, results: Floats) -> None:
    data, inputs, n = state.arrays["data"], state.arrays["inputs"][: -state.n_data], state.n_outputs

    def solve() -> None:
        outcome, answer = large.solve(data)
        answer = answer or (large.relaxed(data) if state.relaxes else None)
        state.status, state.has_plan = Status[outcome.upper()], answer is not None
        if answer:
            results[:n], results[n + tick.COST] = answer

    def forecast() -> None:
        results[:n], results[n + tick.COST] = large.imposed(inputs, data)

    large.prepare()
    state.solve.address, state.forecast.address = (linker.callback(None, action)[0] for action in (solve, forecast))
