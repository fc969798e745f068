"""All the stages of a Runge-Kutta step as one program, for small systems that have run long enough to pay for it.

It does the arithmetic of `runge_kutta` in the same order, so when it takes over makes no difference to the numbers.
"""

from __future__ import annotations

import dataclasses
import weakref
from collections.abc import Sequence

from loopwright.compiler.tracing.graph import Graph, Trace
from loopwright.compiler.tracing.linking import Program
from loopwright.compiler.tracing.terms import Term, terms, total
from loopwright.solvers.scheduler.state import STATES, TIME
from loopwright.solvers.scheduler.tableaus import ERRORS, NODES, WEIGHTS, Tableau

MOST_STATES, MOST_INSTRUCTIONS = 16, 400
PAYS_FROM = 500_000  # evaluations

_evaluations: weakref.WeakKeyDictionary[Program, int] = weakref.WeakKeyDictionary()
_fused: weakref.WeakKeyDictionary[Program, dict[Tableau, Program]] = weakref.WeakKeyDictionary()


def fused(derivative: Program, tableau: Tableau, places: Sequence[int], more_evaluations: int) -> Program | None:
    """places: where the clock, the state and the first stage lie, counted from the start of the memory."""
    count = _evaluations[derivative] = _evaluations.get(derivative, 0) + more_evaluations
    trace = derivative.trace
    if count < PAYS_FROM or derivative.callees or len(trace.instructions) > MOST_INSTRUCTIONS:
        return None
    known = _fused.setdefault(derivative, {})
    if tableau not in known:
        known[tableau] = Program.compile(stages=_stages(trace, tableau, *places))["stages"]
    return known[tableau]


def _stages(derivative: Trace, tableau: Tableau, clock: int, state: int, slope: int) -> Trace:
    """Its results are the later stages | the new state | its error | the state of the last stage but one."""
    graph, n, table = Graph(), len(derivative.outputs), tableau.packed.tolist()
    memory = graph.inputs(0, derivative.n_inputs)
    t, h, origin, earliest, latest = terms(graph, graph.inputs(clock, 5))
    x, stages = terms(graph, graph.inputs(state, n)), [terms(graph, graph.inputs(slope, n))]
    notes = [node for node, (operation, _, _) in enumerate(derivative.instructions) if operation == "note"]
    derivative = dataclasses.replace(derivative, outputs=(*derivative.outputs, *notes))

    def change(row: int) -> list[Term]:
        return [h * total(h.like(0), map(Term.__mul__, column, table[row])) for column in zip(*stages)]

    points, kept = [x], []
    for k in range(1, len(tableau.b)):
        points.append(list(map(Term.__add__, x, change(k))))
        memory[TIME] = (origin + (t + h * table[NODES][k])).apply("max", earliest).apply("min", latest).node
        memory[STATES : STATES + n] = [value.node for value in points[-1]]
        results = graph.inline(derivative, memory, 0)
        stages.append(terms(graph, results[:n]))
        kept += results[n:]
    new = points[-1] if tableau.embedded else list(map(Term.__add__, x, change(WEIGHTS)))
    outputs = [value.node for values in (*stages[1:], new, change(ERRORS), points[-2:][0]) for value in values]
    trace = graph.trace(outputs + kept, slope + n)
    return dataclasses.replace(trace, outputs=trace.outputs[: len(outputs)])
