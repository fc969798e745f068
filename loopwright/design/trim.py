"""Finding an equilibrium of a diagram."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import CallFailed
from loopwright.design.opened import Opened
from loopwright.diagrams.assembly.evaluation import Nodes
from loopwright.diagrams.names import value_names
from loopwright.diagrams.operating_point import OperatingPoint, drive, input_places, numbers, state_places
from loopwright.diagrams.running.instant import Instant
from loopwright.errors import DiagramError, warn
from loopwright.solvers.equilibrium import find_equilibrium


class Balance:
    """The conditions of an equilibrium. Residual i says how fast the unknown at `places[i]` is moving."""

    def __init__(self, opened: Opened) -> None:
        layout, evaluation, graph = opened.layout, opened.evaluation, opened.builder.graph
        self.residuals: Nodes = evaluation.gather("derivative")
        self.places = opened.indices([layout.sections["x"]])
        self.names = layout.every_state_name("x")

        def require(new: Nodes, place: slice, names: list[str]) -> None:
            self.residuals += [graph.add("sub", pair) for pair in zip(new, opened.builder.load(place))]
            self.places += opened.indices([place])
            self.names += names

        for node in layout.nodes:
            if node.sizes.z and any(node.sources):  # a source's state, such as a counter, never rests
                new = evaluation.apply(node, "rest", None) if "rest" in node.methods else evaluation.next_z(node)
                require(new, layout.span(node, "z"), layout.state_names(node, "z"))
            if node.sizes.delayed:
                require(
                    opened.evaluation.delay_input(node),
                    opened.places[node],
                    value_names(node.path, node.sizes.delayed, ()),
                )


def trim(
    instant: Instant,
    outputs: Mapping[Any, Any],
    free: Sequence[Any],
    inputs: Mapping[Any, Any],
    states: Mapping[Any, Any],
    guess: Mapping[Any, Any],
) -> OperatingPoint:
    opened = Opened(instant)
    layout, point = opened.layout, opened.point
    point[layout.sections["ticks"]] = 1.0
    drive(inputs, layout, point)
    for name, value in (*guess.items(), *states.items()):
        node = layout.flat.nodes.get(str(name).replace("[", ".").partition(".")[0])
        places = input_places(layout, name) if node and node.driven and name in guess else state_places(layout, name)
        point[places] = numbers(name, value, len(places))

    balance = Balance(opened)
    residuals, names, targets = list(balance.residuals), list(balance.names), [0.0] * len(balance.residuals)
    for name, value in outputs.items():
        line, channels = layout.find(name)
        residuals += [opened.evaluation.values[line][channel] for channel in channels]
        names += [f"the output {label}" for label in value_names(str(name), len(channels), line.channels)]
        targets += numbers(name, value, len(channels)).tolist()
    fixed = {place for name in states for place in state_places(layout, name)}
    freed = [place for name in free for place in input_places(layout, name)]
    unknowns = list(dict.fromkeys([*(place for place in balance.places if place not in fixed), *freed]))
    column = {place: index for index, place in enumerate(unknowns)}
    moved_by = [(row, column[place]) for row, place in enumerate(balance.places) if place in column]
    function, slopes = opened.function(residuals), opened.jacobian(residuals, unknowns)

    def at(values: Floats) -> Floats:
        point[unknowns] = values
        return point

    def residual(values: Floats) -> Floats:
        try:
            return function(at(values)) - targets
        except CallFailed:
            return np.full(len(residuals), np.nan)

    def jacobian(values: Floats) -> Floats:
        try:
            return slopes(at(values))
        except CallFailed:
            return np.full((len(residuals), len(unknowns)), np.nan)

    solution = find_equilibrium(residual, jacobian, point[unknowns], moved_by)
    if not solution.found:
        left = residual(solution.point)
        worst = np.argsort(-np.nan_to_num(solution.errors, nan=np.inf))[:3]
        faults = [
            f"{names[i]} {'still moves at' if i < len(balance.residuals) else 'is off by'} {left[i]:.3g}"
            for i in worst
            if not solution.errors[i] < 1e-9
        ]
        advice = "Give a `guess` nearer to it, and check that limits allow it."
        if len(residuals) > len(unknowns):
            advice = f"There are {len(residuals)} conditions for {len(unknowns)} unknowns; name more inputs in `free`."
        raise DiagramError(f"No equilibrium was found: at best, {', and '.join(faults)}. {advice}")
    raised = (
        opened.function(opened.evaluation.alerts(notes=False))(at(solution.point)).tolist() if layout.alerts else []
    )
    for (node, alert), holds in zip(layout.alerts, raised):
        if holds and alert.kind != "stop":  # a controller that has given up holds its input, which looks like rest
            warn(f"{node.path}, at the equilibrium found: {alert.message}")
    chosen = dict.fromkeys(layout.find(name)[0] for name in (*inputs, *free))
    return opened.operating_point(at(solution.point), chosen)


def unrest(opened: Opened) -> tuple[float, str]:
    """How far the state that is furthest from an equilibrium is from it, relatively, and that state's name."""
    balance, point = Balance(opened), opened.point.copy()
    if not balance.places:
        return 0.0, ""
    point[opened.layout.sections["ticks"]] = 1.0
    residuals = opened.function(balance.residuals)(point)
    slopes = np.nan_to_num(opened.jacobian(balance.residuals, balance.places)(point), posinf=0, neginf=0)
    initial = np.append(opened.layout.memory, np.zeros(len(point)))
    size = np.maximum(abs(point[balance.places]), abs(initial[balance.places])) + 0.01
    move = np.linalg.lstsq(slopes * size, -residuals)[0]
    # What no move can cancel is the drift of an integrator; it is counted over a unit of time.
    distance = abs(move) + abs(residuals + slopes * size @ move) / size
    return float(distance.max()), balance.names[int(distance.argmax())]
