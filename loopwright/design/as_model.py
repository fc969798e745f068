"""A whole diagram as the model of a controller or an estimator."""

from __future__ import annotations

import numpy as np

from loopwright.blocks.dynamics import Dynamics, TraceFunction, Variables
from loopwright.blocks.subsystems import Inport, Outport
from loopwright.diagrams.assembly.equations import assemble
from loopwright.diagrams.assembly.evaluation import Builder, Nodes, Pass
from loopwright.diagrams.wiring import Wiring
from loopwright.errors import DiagramError
from loopwright.solvers.scheduler.state import LAST_INSTANT, REFRESH, TIME


def dynamics(diagram: Wiring) -> Dynamics:
    """Its inputs are the Inports, and its outputs the Outports. It is continuous, or sampled at one rate."""
    layout = assemble(diagram, 0.0).layout
    part = "x" if layout.totals.x or not layout.clocks else "z"
    for node in layout.nodes:
        is_misfit = node.clock or node.sizes.z if part == "x" else node.clock not in (None, layout.clocks[0])
        if is_misfit or node.sizes.delayed or node.gates:
            raise DiagramError(
                f"{diagram.name!r} cannot serve as a model because of {node.path}: a model is continuous or "
                "sampled at one rate, and has no delay, switching memory or conditional subsystem"
            )
    stateful = [node for node in layout.nodes if getattr(node.sizes, part)]
    if not stateful:
        raise DiagramError(f"{diagram.name!r} cannot serve as a model: it has no state")
    ins, outs = (
        [node for node in layout.nodes if isinstance(node.block, kind) and "/" not in node.path]
        for kind in (Inport, Outport)
    )
    builder = Builder(layout, native=True)
    evaluation = Pass(builder, at_instant=True, latched=False)
    slopes = evaluation.gather("derivative") if part == "x" else [z for n in stateful for z in evaluation.next_z(n)]
    outputs = [value for node in outs for value in evaluation.values[node.lines[0]]]

    # The memory is made of (t, x, u), and of constants for the rest.
    graph, memory = builder.graph, layout.memory.copy()
    memory[layout.sections["ticks"]] = memory[REFRESH] = 1.0
    places = [slice(TIME, TIME + 1), layout.sections[part], *(layout.held_span(node.lines[0]) for node in ins)]
    variables = [index for place in places for index in range(place.start, place.stop)]
    arguments = [graph.literal(value) for value in memory.tolist()]
    for index, node_number in zip(variables, graph.inputs(0, len(variables))):
        arguments[index] = node_number
    arguments[LAST_INSTANT] = arguments[TIME]

    def function(values: Nodes) -> TraceFunction:
        return TraceFunction(graph.trace(graph.inline(graph.trace(values, len(memory)), arguments, 0), len(variables)))

    def channels(names: list[str]) -> list[str]:
        own = [name.partition("[")[2].removesuffix("]") for name in names]
        return own if all(name and not name.isdecimal() for name in own) else []

    given = [node.lines[0].value + (np.nan if node.block.parameters["value"] is None else 0) for node in ins]
    called = [m for node in layout.nodes for m in node.methods.values() if m not in builder.pool]
    return Dynamics(
        Variables.of((n.path, getattr(n.sizes, part), channels(layout.state_names(n, part))) for n in stateful),
        Variables.of((n.path, n.lines[0].width, n.lines[0].channels) for n in ins),
        Variables.of((n.path, n.lines[0].width, n.lines[0].channels) for n in outs),
        x0=layout.memory[layout.sections[part]].copy(),
        defaults=np.concatenate([np.zeros(0), *given]),
        dt=None if part == "x" else float(layout.clocks[0].period),
        f=function(slopes),
        h=function(outputs),
        untraced=next((f"{m.node.path}: {m.reason}" for m in called), None),
    )
