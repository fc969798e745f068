"""Running a function on tracers, along every path through its `if`s."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.tracing import matrices, numpy_rules  # noqa: F401 (importing them fills in the rules)
from loopwright.compiler.tracing.agreement import difference
from loopwright.compiler.tracing.graph import Floats, Graph, Trace, needed_by
from loopwright.compiler.tracing.operations import BOOLEAN
from loopwright.compiler.tracing.tracer import Path, Recorder, Tracer, Untraceable, plain, tracers

MAX_PATHS = 128
MAX_INSTRUCTIONS = 2_000_000
MOST_COMPARISONS = 16  # that are marked, besides those of the `if`s


def capture(function: Callable[[Any], Any], n_inputs: int) -> Trace:
    """Traces a function from a flat vector to a flat vector; raises `Untraceable` with the reason if it cannot.

    A branch on a signal is followed both ways, and the outcomes are joined by a selection. Wrap users' code
    in `rebinding.rebound`, and test its trace with `disagreement`.
    """
    recorder, outputs, _ = _record(function, n_inputs)
    return recorder.graph.trace(outputs, n_inputs)


def capture_with_marks(function: Callable[[Any], Any], n_inputs: int) -> tuple[Trace, Trace]:
    """The trace, and another on the same constants that is 1 or 0 for each case that is worth a check of its own.

    The cases are the paths, the outcomes of other comparisons, and the places where a direct call would raise.
    """
    recorder, outputs, paths = _record(function, n_inputs)
    graph = recorder.graph
    # A comparison that leaves no mark on the outputs is the most suspect, as in `(u > 0) is True`.
    used, decided = needed_by(graph.instructions, outputs), {node for path in paths for node, _ in path}
    comparisons = sorted((node for node in recorder.comparisons if node not in decided), key=used.__contains__)
    cases = [path for path in paths if path]
    for node in comparisons[:MOST_COMPARISONS]:
        cases += [(*recorder.comparisons[node], (node, outcome)) for outcome in (False, True)]
    for path in dict.fromkeys(recorder.hazards.values()):
        total = _fold(graph, "add", [node for node, place in recorder.hazards.items() if place == path])
        cases.append((*path, (graph.add("lt", (graph.add("fabs", (total,)), graph.literal(np.inf))), False)))
    marks = [_fold(graph, "and", [_outcome(graph, *decision) for decision in case]) for case in cases]
    return graph.trace(outputs, n_inputs), graph.trace(marks, n_inputs)


def _fold(graph: Graph, operation: str, nodes: Sequence[int]) -> int:
    return functools.reduce(lambda a, b: graph.add(operation, (a, b)), nodes)


def _outcome(graph: Graph, node: int, outcome: bool) -> int:
    if not outcome:
        return graph.add("not", (node,))
    return node if graph.instructions[node][0] in BOOLEAN else graph.add("ne", (node, graph.literal(0)))


def _record(function: Callable[[Any], Any], n_inputs: int) -> tuple[Recorder, list[int], list[Path]]:
    recorder = Recorder()
    inputs = recorder.graph.inputs(0, n_inputs)
    paths: list[Path] = []

    def explore(script: list[bool]) -> list[Any]:
        if len(paths) >= MAX_PATHS or len(recorder.graph.instructions) > MAX_INSTRUCTIONS:
            raise Untraceable(f"it has more than {MAX_PATHS} paths through its branches, or is too long")
        recorder.script, recorder.decisions = script, {}
        values = list(plain(function(tracers(recorder, inputs))).flat)
        taken = list(recorder.decisions.items())
        paths.append(tuple(taken))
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
    return recorder, outputs, paths


def _join(condition: Tracer, a: Any, b: Any) -> Any:
    if type(a) is Tracer and type(b) is Tracer and a.node == b.node:
        return a
    return numpy_rules.where(condition, a, b)


def disagreement(trace: Trace, function: Callable[[Floats], Any], points: Sequence[Floats]) -> str | None:
    """How a trace differs from the function's own numbers, at those points where the function has any."""
    found = difference(trace, function, points, excused=Exception)
    return found and found.reason
