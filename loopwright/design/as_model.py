"""A whole diagram as the model of a controller or an estimator."""

from __future__ import annotations

import itertools

import numpy as np

from loopwright.blocks.dynamics import DelayedDynamics, TraceFunction, Variables, refuse_varying_delays
from loopwright.blocks.subsystems import Inport, Outport
from loopwright.diagrams.assembly.equations import assemble
from loopwright.diagrams.assembly.evaluation import Builder, Nodes, Pass
from loopwright.diagrams.wiring import Wiring
from loopwright.errors import DiagramError
from loopwright.solvers.scheduler.state import LAST_INSTANT, REFRESH, TIME


def dynamics(diagram: Wiring) -> DelayedDynamics:
    """Its inputs are the Inports, and its outputs the Outports. It is continuous, or sampled at one rate."""
    refuse_varying_delays(diagram)
    layout = assemble(diagram, 0.0).layout
    part = "x" if layout.totals.x or not layout.clocks else "z"
    for node in layout.nodes:
        is_misfit = node.clock or node.sizes.z if part == "x" else node.clock not in (None, layout.clocks[0])
        if is_misfit or node.gates:
            raise DiagramError(
                f"{diagram.name!r} cannot serve as a model because of {node.path}: a model is continuous or "
                "sampled at one rate, and has no switching memory or conditional subsystem"
            )
    stateful = [node for node in layout.nodes if getattr(node.sizes, part)]
    if not (stateful or layout.delayed):
        raise DiagramError(f"{diagram.name!r} cannot serve as a model: it has no state")
    ins, outs = (
        [node for node in layout.nodes if isinstance(node.block, kind) and "/" not in node.path]
        for kind in (Inport, Outport)
    )
    builder = Builder(layout, native=True)
    # What comes out of the delay lines, w, follows the memory.
    history = np.concatenate([np.zeros(0), *(node.initial.delayed for node in layout.delayed)])
    w = slice(len(layout.memory), len(layout.memory) + len(history))
    remaining = iter(builder.load(w))
    delayed = {node: list(itertools.islice(remaining, node.sizes.delayed)) for node in layout.delayed}
    evaluation = Pass(builder, at_instant=True, latched=False, delayed=delayed)
    slopes = evaluation.gather("derivative") if part == "x" else [z for n in stateful for z in evaluation.next_z(n)]
    outputs = [value for node in outs for value in evaluation.values[node.lines[0]]]

    # The memory is made of (t, x, u, w), and of constants for the rest.
    graph, memory = builder.graph, np.append(layout.memory, history)
    memory[layout.sections["ticks"]] = memory[REFRESH] = 1.0
    places = [slice(TIME, TIME + 1), layout.sections[part], *(layout.held_span(node.lines[0]) for node in ins), w]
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
    return DelayedDynamics(
        Variables.of((n.path, getattr(n.sizes, part), channels(layout.state_names(n, part))) for n in stateful),
        Variables.of((n.path, n.lines[0].width, n.lines[0].channels) for n in ins),
        Variables.of((n.path, n.lines[0].width, n.lines[0].channels) for n in outs),
        x0=layout.memory[layout.sections[part]].copy(),
        defaults=np.concatenate([np.zeros(0), *given]),
        dt=None if part == "x" else float(layout.clocks[0].period),
        f=function(slopes),
        h=function(outputs),
        untraced=next((f"{m.node.path}: {m.reason}" for m in called), None),
        taps=function([value for node in layout.delayed for value in evaluation.delay_input(node)]),
        delays=tuple(time for n, time in layout.delay_lines for _ in range(n.sizes.delayed // len(n.delays))),
        history=history,
    )
