"""Operations that NumPy has no traceable spelling for. Each works on numbers and on tracers alike."""

from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Floats, Trace, read_table
from loopwright.compiler.tracing.tracer import (
    Tracer,
    Untraceable,
    apply,
    elementwise,
    plain,
    recorder_of,
    tracers,
)


def _read(operation: str, table: Floats, key: Any) -> Any:
    table = np.asarray(table, dtype=float)
    recorder = recorder_of(key)
    if recorder is None:
        return read_table(operation, table, np.asarray(key, dtype=float))
    place = (recorder.reserve(table), len(table))
    return elementwise(lambda k: Tracer(recorder, recorder.graph.add(operation, (recorder.node(k),), place)), key)


def lookup(table: Floats, index: Any) -> Any:
    """`table[index]` for a 1-D table of numbers. The index is a whole float, clipped to the table."""
    return _read("lookup", table, index)


def search(table: Floats, value: Any) -> Any:
    """How many entries of a sorted 1-D table of numbers are at most `value`, as a float."""
    return _read("search", table, value)


def uniform(stream: Any, index: Any) -> Any:
    """Draw number `index` of the random stream `stream`, in (0, 1). Both are whole floats below 2**53."""
    draws = elementwise(lambda a, b: apply("uniform", a, b), stream, index)
    return draws if recorder_of(stream, index) else np.asarray(draws).astype(float)


def inline(trace: Trace, inputs: Any) -> Any:
    """The outputs of `trace` for a flat vector that holds at least one tracer."""
    recorder = recorder_of(inputs)
    assert recorder is not None
    if trace.callees:
        raise Untraceable("its model cannot be traced as a whole")
    nodes = [recorder.node(value) for value in plain(inputs).flat]
    return tracers(recorder, recorder.graph.inline(trace, nodes, recorder.reserve(trace.constants)))
