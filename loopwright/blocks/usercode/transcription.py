"""Turning a Python function into equations, by tracing it. Its local variables keep their names."""

from __future__ import annotations

import contextlib
import itertools
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from types import FrameType
from typing import Any

import numpy as np

from loopwright.blocks.usercode.interface import Role
from loopwright.blocks.values import per_port, vector
from loopwright.compiler.expressions import printing
from loopwright.compiler.expressions.evaluation import parse
from loopwright.compiler.expressions.parsing import PRIME, is_name
from loopwright.compiler.tracing.capture import capture, disagreement
from loopwright.compiler.tracing.graph import Floats, Trace
from loopwright.compiler.tracing.matrices import unrolled
from loopwright.compiler.tracing.tracer import Tracer, Untraceable
from loopwright.errors import DiagramError

_NOT_THE_USERS = ("loopwright.compiler", "loopwright.blocks", "numpy")


def transcribe(
    function: Callable[[Mapping[str, Any]], Any],
    role: Role,
    examples: Mapping[str, Any],
    fixed: Collection[str],
    taken: Collection[str],
) -> str:
    """See `UserFunction.as_text`. No intermediate variable gets a name in `taken`."""
    shapes = {name: np.shape(value) for name, value in examples.items() if name not in fixed}
    start = np.concatenate([np.ravel(examples[name]) for name in shapes]).astype(float)
    widths: list[int] = []

    def flat(v: Any) -> Any:
        values, position = dict(examples), 0
        for name, shape in shapes.items():
            size = int(np.prod(shape))
            values[name] = v[position : position + size].reshape(shape) if shape else v[position]
            position += size
        parts = per_port(function(values), len(role.outputs))
        widths[:] = map(len, parts)
        return vector(parts)

    points = _points(start)
    for point in points:  # a call with numbers tells the function which arguments are vectors
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            flat(point.copy())
            break
    with _locals() as variables:
        trace = capture(flat, len(start))
    if reason := disagreement(trace, flat, points):
        raise Untraceable(reason)

    inputs = [text for name, shape in shapes.items() for text in _entry_names(name, shape, role)]
    taken = {*taken, *examples, *role.entries, *role.declared, *role.outputs}
    labels = _labels(trace, variables)
    scalar = unrolled(replace(trace, outputs=(*trace.outputs, *labels)))
    labels = dict(zip(scalar.outputs[len(trace.outputs) :], labels.values()))
    lines, results = printing.write(
        replace(scalar, outputs=scalar.outputs[: len(trace.outputs)]), inputs, labels, taken
    )
    try:
        return parse("\n".join(lines + _closing_lines(results, widths, role))).text
    except DiagramError as error:
        raise Untraceable(f"as equations, {error}") from None


def _points(start: Floats) -> list[Floats]:
    random = np.random.default_rng(0)
    scale = np.where(np.isfinite(start), abs(start) + 1, 0.0)
    moves = [spread * random.uniform(-1, 1, len(start)) for spread in (0.1, 0.7, 5)]
    return [start, abs(start) + 1, *(start + move * scale for move in moves)]


@contextlib.contextmanager
def _locals() -> Iterator[list[tuple[str, Tracer]]]:
    """Collects the variables that hold tracers whenever one of the user's functions returns."""
    found: list[tuple[str, Tracer]] = []

    def watch(frame: FrameType, event: str, argument: Any) -> None:
        if event == "return" and not str(frame.f_globals.get("__name__")).startswith(_NOT_THE_USERS):
            found.extend((name, value) for name, value in frame.f_locals.items() if type(value) is Tracer)

    if sys.getprofile() is not None:  # a profiler is at work, and names are not worth disturbing it
        yield found
        return
    sys.setprofile(watch)
    try:
        yield found
    finally:
        sys.setprofile(None)


def _labels(trace: Trace, variables: Sequence[tuple[str, Tracer]]) -> dict[int, str]:
    """The names by instruction. The trace was renumbered, so its instructions are looked up in their graph."""
    if not variables:
        return {}
    graph = variables[-1][1].recorder.graph
    names = {tracer.node: name for name, tracer in variables if tracer.recorder.graph is graph and len(name) < 30}
    nodes: list[int] = []
    for operation, operands, detail in trace.instructions:
        nodes.append(graph.add(operation, tuple(nodes[operand] for operand in operands), detail))
    return {position: names[node] for position, node in enumerate(nodes) if node in names}


def _entry_names(name: str, shape: tuple[int, ...], role: Role) -> list[str]:
    if not is_name(name):
        raise Untraceable(f"equations cannot have an input called {name!r}")
    channels = {(position,): channel for channel, (value, position) in role.entries.items() if value == name}
    if name in role.entries and len(channels) < np.prod(shape):
        raise Untraceable(f"a channel called {name} hides the others from equations")
    indexed = "{}" if shape in ((), (1,)) else "{}[{}]"
    return [channels.get(at) or indexed.format(name, ", ".join(map(str, at))) for at in np.ndindex(shape)]


def _closing_lines(results: list[str], widths: Sequence[int], role: Role) -> list[str]:
    if role.state:
        names = role.channels.get(role.state, ())
        if len(names) == len(results) and all(name in role.entries for name in names):
            return [f"{name}{PRIME} = {result}" for name, result in zip(names, results)]
    remaining = iter(results)
    parts = [_listed(list(itertools.islice(remaining, width))) for width in widths]
    if role.state and role.state not in role.channels.get(role.state, ()):
        return [f"{role.state}{PRIME} = {parts[0]}"]
    inputs = {*role.declared, *role.entries, *role.leading, *role.provided}
    if len(parts) > 1 and all(is_name(name) and name not in inputs for name in role.outputs):
        return [f"{name} = {part}" for name, part in zip(role.outputs, parts)]
    return [", ".join(parts)]


def _listed(terms: Sequence[str]) -> str:
    if len(terms) == 1:
        return terms[0]
    return "[" + (", " if sum(map(len, terms)) < printing.LONGEST_TERM else ",\n ").join(terms) + "]"
