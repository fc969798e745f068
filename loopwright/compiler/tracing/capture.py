"""Running a function on tracers, so that the trace holds for every way through its `if`s."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing import matrices, numpy_rules  # noqa: F401 (importing them fills in the rules)
from loopwright.compiler.tracing.actions import Raised
from loopwright.compiler.tracing.agreement import difference
from loopwright.compiler.tracing.graph import Floats, Graph, Trace, needed_by
from loopwright.compiler.tracing.operations import BOOLEAN
from loopwright.compiler.tracing.places import in_words, place_of
from loopwright.compiler.tracing.tracer import (
    BRANCHES,
    Lessons,
    Path,
    Recorder,
    Restart,
    Tracer,
    Untraceable,
    plain,
    tracers,
)

MAX_PATHS = 128
FEW_IFS = 3  # that `capture` leaves to Python, whose frames give names to the variables of equations
MAX_INSTRUCTIONS = 2_000_000
MOST_COMPARISONS = 16  # that are marked, besides those of the `if`s
MOST_MARKS = 256  # beyond which the rounds of a loop, and the calls of a function, share theirs
RAISES = -1.0  # the value of the mark that says so


class _Recording(NamedTuple):
    """failure: the node that tells where a direct call raises, if it ever does. There the outputs are NaN."""

    recorder: Recorder
    outputs: list[int]
    paths: list[Path]
    failure: int | None


def capture(function: Callable[[Any], Any], n_inputs: int) -> Trace:
    """Traces a function from a flat vector to a flat vector; raises `Untraceable` with the reason if it cannot.

    A branch on a signal is followed both ways, and the outcomes are joined by a selection. Wrap users' code
    in `rebinding.rebound`, and test its trace with `disagreement`.
    """
    recording = _record(function, n_inputs, FEW_IFS)
    return recording.recorder.graph.trace(recording.outputs, n_inputs)


def capture_with_marks(function: Callable[[Any], Any], n_inputs: int) -> tuple[Trace, Trace]:
    """The trace, and another on the same constants that is 1 or 0 for each case that is worth a check of its own.

    The cases are the sides of each `if`, the outcomes of other comparisons, and the places where `math` would raise.
    If the code has a `raise` of its own, a last mark selects between `RAISES` and 0.
    """
    recorder, outputs, paths, failure = _record(function, n_inputs, 0)
    graph = recorder.graph
    # A comparison that leaves no mark on the outputs is the most suspect, as in `(u > 0) is True`.
    used, decided = needed_by(graph.instructions, outputs), {node for path in paths for node, _ in path}
    comparisons = sorted((node for node in recorder.comparisons if node not in decided), key=used.__contains__)
    cases: dict[Path, Any] = {path: path for path in paths if path} | recorder.branches
    for node in comparisons[:MOST_COMPARISONS]:
        cases |= {(*recorder.comparisons[node], (node, outcome)): (node, outcome) for outcome in (False, True)}
    for path, nodes in _grouped(recorder.hazards).items():
        is_finite = graph.add("lt", (graph.add("fabs", (_fold(graph, "add", nodes),)), graph.literal(np.inf)))
        cases[*path, (is_finite, False)] = "hazard"
    groups = _grouped(cases).values() if len(cases) > MOST_MARKS else [[case] for case in cases]
    marks = [_is_any(graph, group) for group in groups]
    if failure is not None:
        marks.append(graph.add("select", (failure, graph.literal(RAISES), graph.literal(0))))
    return graph.trace(outputs, n_inputs), graph.trace(marks, n_inputs)


def _grouped(keys: dict[Any, Any]) -> dict[Any, list[Any]]:
    groups = collections.defaultdict(list)
    for item, key in keys.items():
        groups[key].append(item)
    return groups


def _fold(graph: Graph, operation: str, nodes: Sequence[int]) -> int:
    return functools.reduce(lambda a, b: graph.add(operation, (a, b)), nodes)


def _is_any(graph: Graph, paths: Sequence[Path]) -> int:
    return _fold(graph, "or", [_fold(graph, "and", [_outcome(graph, *step) for step in path]) for path in paths])


def _outcome(graph: Graph, node: int, outcome: bool) -> int:
    if not outcome:
        return graph.add("not", (node,))
    return node if graph.instructions[node][0] in BOOLEAN else graph.add("ne", (node, graph.literal(0)))


def _record(function: Callable[[Any], Any], n_inputs: int, most_decisions: int) -> _Recording:
    """Python runs straight code fastest. The interpreter takes the rest, and what it cannot merge goes path by path."""
    straight = Recorder()
    straight.most_decisions = most_decisions
    try:
        return _explore(straight, function, n_inputs)
    except Untraceable as refusal:
        if not straight.runs_users_code:
            raise
        has_branches = str(refusal).startswith(BRANCHES)
    lessons = Lessons()
    while True:
        try:
            return _explore(Recorder(lessons), function, n_inputs)
        except Restart:
            continue
        except Untraceable:
            if has_branches:
                with contextlib.suppress(Untraceable):
                    return _explore(Recorder(), function, n_inputs)
            raise


def _explore(recorder: Recorder, function: Callable[[Any], Any], n_inputs: int) -> _Recording:
    """Runs the function once for each path through the `if`s that the recorder is asked to decide."""
    graph = recorder.graph
    inputs = graph.inputs(0, n_inputs)
    paths: list[Path] = []

    def explore(script: list[bool]) -> list[Any] | None:
        if len(paths) >= MAX_PATHS or len(graph.instructions) > MAX_INSTRUCTIONS:
            raise Untraceable(f"it has more than {MAX_PATHS} paths through branches that cannot be merged")
        recorder.script, recorder.decisions = script, {}
        values = None
        with contextlib.suppress(Raised):
            values = list(plain(function(tracers(recorder, inputs))).flat)
        taken = list(recorder.decisions.items())
        paths.append(tuple(taken))
        for depth in reversed(range(len(script), len(taken))):
            others = explore([*(outcome for _, outcome in taken[:depth]), True])
            if values is None or others is None:
                values = others if values is None else values
            elif len(others) != len(values):
                raise Untraceable("its branches give different numbers of values")
            else:
                values = [_join(Tracer(recorder, taken[depth][0]), a, b) for a, b in zip(others, values)]
        return values

    try:
        with np.errstate(all="ignore"):
            if (values := explore([])) is None or () in recorder.failures:
                raise Untraceable("it always raises an exception")
            outputs = [recorder.node(value) for value in values]
    except Untraceable as refusal:
        raise Untraceable(f"{refusal}{_place(refusal, recorder)}") from None
    except Exception as error:
        raise Untraceable(f"tracing it raised {type(error).__name__}: {error}{_place(error, recorder)}") from error
    if not recorder.failures:
        return _Recording(recorder, outputs, paths, None)
    failure = _is_any(graph, list(recorder.failures))
    outputs = [graph.add("select", (failure, graph.literal(np.nan), output)) for output in outputs]
    return _Recording(recorder, outputs, paths, failure)


def _place(error: BaseException, recorder: Recorder) -> str:
    """Where in users' code it arose, or else the last branch that was decided there, or else where that code starts."""
    return in_words(place_of(error) or recorder.place)


def _join(condition: Tracer, a: Any, b: Any) -> Any:
    if type(a) is Tracer and type(b) is Tracer and a.node == b.node:
        return a
    return numpy_rules.where(condition, a, b)


def disagreement(trace: Trace, function: Callable[[Floats], Any], points: Sequence[Floats]) -> str | None:
    """How a trace differs from the function's own numbers, at those points where the function has any."""
    found = difference(trace, function, points, excused=Exception)
    return found and found.reason
