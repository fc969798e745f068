"""Running a function on tracers, along every path through its `if`s."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.tracing import numpy_rules
from loopwright.compiler.tracing.graph import Floats, Trace
from loopwright.compiler.tracing.tracer import Recorder, Tracer, Untraceable, plain, tracers

MAX_PATHS = 128
MAX_INSTRUCTIONS = 2_000_000


def capture(function: Callable[[Any], Any], n_inputs: int) -> Trace:
    """Traces a function from a flat vector to a flat vector; raises `Untraceable` with the reason if it cannot.

    A branch on a signal is followed both ways, and the outcomes are joined by a selection. Wrap users' code
    in `rebinding.rebound`, and test its trace with `disagreement`.
    """
    recorder = Recorder()
    inputs = recorder.graph.inputs(0, n_inputs)
    paths = 0

    def explore(script: list[bool]) -> list[Any]:
        nonlocal paths
        paths += 1
        if paths > MAX_PATHS or len(recorder.graph.instructions) > MAX_INSTRUCTIONS:
            raise Untraceable(f"it has more than {MAX_PATHS} paths through its branches, or is too long")
        recorder.script, recorder.decisions = script, {}
        values = list(plain(function(tracers(recorder, inputs))).flat)
        taken = list(recorder.decisions.items())
        for depth in reversed(range(len(script), len(taken))):
            others = explore([*(outcome for _, outcome in taken[:depth]), True])
            if len(others) != len(values):
                raise Untraceable("its branches give different numbers of values")
            condition = Tracer(recorder, taken[depth][0])
            values = [_join(condition, a, b) for a, b in zip(others, values)]
        return values

    try:
        with np.errstate(all="ignore"):
            outputs = [recorder.node(value) for value in explore([])]
    except Exception as error:
        raise Untraceable(f"tracing it raised {type(error).__name__}: {error}") from error
    return recorder.graph.trace(outputs, n_inputs)


def _join(condition: Tracer, a: Any, b: Any) -> Any:
    if type(a) is Tracer and type(b) is Tracer and a.node == b.node:
        return a
    return numpy_rules.where(condition, a, b)


def disagreement(trace: Trace, function: Callable[[Floats], Any], points: Sequence[Floats]) -> str | None:
    """How a trace differs from the function's own numbers, at those points where the function has any."""
    for point in points:
        try:
            with np.errstate(all="ignore"):
                expected = np.asarray(function(point.copy()), dtype=float)
        except Exception:
            continue
        got = trace.interpret(point)
        if got.shape != expected.shape:
            return f"its trace gives {got.size} values where a direct call gives {expected.size}"
        floor = 1e-12 * np.max(abs(expected), initial=1.0, where=np.isfinite(expected))
        close = np.isclose(got, expected, rtol=1e-8, atol=floor, equal_nan=True)
        if not close.all():
            at = int(np.argmin(close))
            return f"its trace gives {got[at]:g} where a direct call gives {expected[at]:g}"
    return None
