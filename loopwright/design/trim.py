"""Finding an equilibrium of a diagram."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import CallFailed, Program
from loopwright.compiler.tracing.rounding import magnitudes
from loopwright.design.opened import Opened
from loopwright.diagrams.assembly.evaluation import Nodes
from loopwright.diagrams.assembly.layout import Layout
from loopwright.diagrams.assembly.ordering import AlgebraicLoop
from loopwright.diagrams.names import UnknownName, value_names
from loopwright.diagrams.operating_point import OperatingPoint, drive, input_places, memory_at, numbers, state_places
from loopwright.diagrams.result import Result
from loopwright.diagrams.running.instant import Instant
from loopwright.errors import DiagramError, warn
from loopwright.solvers.equilibrium import TOLERANCE, Conditions, Search, Solution
from loopwright.solvers.scheduler.state import LAST_INSTANT, TIME


class Balance:
    """The conditions of an equilibrium. Residual i says how fast the unknown at `places[i]` is moving."""

    def __init__(self, opened: Opened) -> None:
        layout, evaluation, graph = opened.layout, opened.evaluation, opened.builder.graph
        self.residuals: Nodes = evaluation.gather("derivative")
        self.places = opened.indices([layout.sections["x"]])
        self.names = layout.every_state_name("x")
        self.durations = [1.0] * len(self.places)  # residual i is the rate of change of its unknown times this

        def require(new: Nodes, place: slice, names: list[str], durations: list[float]) -> None:
            self.durations += durations
            self.residuals += [graph.add("sub", pair) for pair in zip(new, opened.builder.load(place))]
            self.places += opened.indices([place])
            self.names += names

        for node in layout.nodes:
            if node.sizes.z and any(node.sources):  # a source's state, such as a counter, never rests
                new = evaluation.apply(node, "rest", None) if "rest" in node.methods else evaluation.next_z(node)
                require(new, layout.span(node, "z"), layout.state_names(node, "z"), [node.dt or 1.0] * len(new))
            if node.sizes.delayed:
                require(
                    opened.evaluation.delay_input(node),
                    opened.places[node],
                    value_names(node.path, node.sizes.delayed, ()),
                    np.repeat(node.delays, node.sizes.delayed // len(node.delays)).tolist(),
                )


def trim(
    instant: Instant,
    outputs: Mapping[Any, Any],
    free: Sequence[Any],
    inputs: Mapping[Any, Any],
    states: Mapping[Any, Any],
    guess: Mapping[Any, Any] | OperatingPoint | Result,
    bounds: Mapping[Any, Any],
) -> OperatingPoint:
    opened = Opened(instant)
    layout, point = opened.layout, opened.point
    point[layout.sections["ticks"]] = 1.0
    balance = Balance(opened)
    labels = dict(zip(balance.places, balance.names))
    fixed = {place for name in states for place in state_places(layout, name)}
    freed: dict[int, str] = {}
    for name in free:
        places = input_places(layout, name)
        freed |= zip(places, value_names(str(name), len(places), layout.find(name)[0].channels))
    labels |= freed
    unknowns = [place for place in labels if place not in fixed]

    drive(inputs, layout, point)
    if isinstance(guess, OperatingPoint | Result):
        sought = labels.keys() | _loop_places(layout)
        for place, value in memory_at(guess, layout, opened.places).items():
            if place in sought:
                point[place] = value
        guess = {}
    elif not isinstance(guess, Mapping):
        raise DiagramError("`guess` must be an operating point, a result, or a mapping from names to values.")
    initial = point[balance.places]
    for name, value in guess.items():
        places = _places(layout, name)
        point[places] = numbers(name, value, len(places))
    for name, value in states.items():
        places = state_places(layout, name)
        point[places] = numbers(name, value, len(places))

    residuals, names, targets = list(balance.residuals), list(balance.names), [0.0] * len(balance.residuals)
    for name, value in outputs.items():
        line, channels = layout.find(name)
        residuals += [opened.evaluation.values[line][channel] for channel in channels]
        names += [f"the output {label}" for label in value_names(str(name), len(channels), line.channels)]
        targets += numbers(name, value, len(channels)).tolist()

    def at(values: Floats) -> Floats:
        point[unknowns] = values
        return point

    def of_unknowns(function: Callable[[Floats], Floats], *shape: int) -> Callable[[Floats], Floats]:
        def guarded(values: Floats) -> Floats:
            try:
                return function(at(values))
            except CallFailed:
                return np.full(shape, np.nan)

        return guarded

    trace = opened.builder.graph.trace(residuals, len(point))
    given = set(opened.indices(layout.held_span(line) for line in layout.held if line.node.driven)) - set(freed)
    function = opened.function(residuals)
    terms = opened.linker.function(Program.compile(terms=magnitudes(trace, given, (TIME, LAST_INSTANT)))["terms"])
    holdups = np.equal.outer(balance.places, unknowns) * np.array(balance.durations)[:, None]
    conditions = Conditions(
        of_unknowns(lambda vector: function(vector) - targets, len(residuals)),
        of_unknowns(opened.jacobian(residuals, unknowns), len(residuals), len(unknowns)),
        of_unknowns(terms, len(residuals)),
        bool(trace.callees),
        holdups,
        balance.durations * (point[balance.places] - initial) - holdups @ point[unknowns],
        *_limits(bounds, layout, unknowns),
    )
    with np.errstate(all="ignore"):
        search = Search(conditions, point[unknowns])
        solution = search.solve()
        if not solution.found:
            raise _refusal(conditions, solution, names, [labels[place] for place in unknowns])
        undetermined = [unknowns[index] for index in search.undetermined(solution)]
        for row in solution.excused:
            left = conditions.residual(solution.point)[row]
            warn(f"At the equilibrium found, {names[row]} is off by {left:.3g}, which is taken for a rounding error.")
    if undetermined:
        advice = "Fix one with `states` or `outputs`"
        if not freed.keys().isdisjoint(undetermined):
            advice = "Name fewer inputs in `free`, or more values in `outputs`"
        shown = ", ".join([labels[place] for place in undetermined[:4]] + ["..."] * (len(undetermined) > 4))
        warn(f"The equilibrium is not unique: there are others beside it, with other values of {shown}. {advice}.")
    raised = (
        opened.function(opened.evaluation.alerts(notes=False))(at(solution.point)).tolist() if layout.alerts else []
    )
    for (node, alert), holds in zip(layout.alerts, raised):
        if holds and alert.kind != "stop":  # a controller that has given up holds its input, which looks like rest
            warn(f"{node.path}, at the equilibrium found: {alert.message}")
    chosen = dict.fromkeys(layout.find(name)[0] for name in (*inputs, *free))
    return opened.operating_point(at(solution.point), chosen)


def _loop_places(layout: Layout) -> set[int]:
    """Where the first guesses of the algebraic loops lie."""
    tears = [line for step in layout.order if isinstance(step, AlgebraicLoop) for line in step.tears]
    return set(Opened.indices(map(layout.held_span, tears)))


def _places(layout: Layout, name: Any) -> list[int]:
    """Where in the memory an input, an algebraic variable or a state lies."""
    with contextlib.suppress(UnknownName):
        line, channels = layout.find(name)
        if line.node.driven or line.is_implicit:
            return [layout.held_span(line).start + channel for channel in channels]
    return state_places(layout, name)


def _limits(bounds: Mapping[Any, Any], layout: Layout, unknowns: list[int]) -> tuple[Floats, Floats]:
    lower, upper = np.full(len(unknowns), -np.inf), np.full(len(unknowns), np.inf)
    column = {place: index for index, place in enumerate(unknowns)}
    for name, pair in bounds.items():
        places = _places(layout, name)
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise DiagramError(f"The bounds of {name} must be a pair (lower, upper), with None for no bound.")
        if column.keys().isdisjoint(places):
            raise DiagramError(f"{name} cannot have bounds: only the states and free inputs that are solved for can.")
        low, high = (numbers(name, far if v is None else v, len(places)) for v, far in zip(pair, (-np.inf, np.inf)))
        for place, least, most in zip(places, low, high):
            if (k := column.get(place)) is not None:
                lower[k], upper[k] = np.maximum(lower[k], least), np.minimum(upper[k], most)
                if not (lower[k] <= upper[k] and lower[k] < np.inf and upper[k] > -np.inf):
                    raise DiagramError(f"The bounds of {name} leave it no value: from {lower[k]:g} to {upper[k]:g}.")
    return lower, upper


def _refusal(conditions: Conditions, solution: Solution, names: list[str], unknowns: list[str]) -> DiagramError:
    left, errors = conditions.residual(solution.point), np.nan_to_num(solution.errors, nan=np.inf)
    faults = [
        f"{names[i]} {'still moves at' if i < len(conditions.offsets) else 'is off by'} {left[i]:.3g}"
        for i in np.argsort(-errors)[:3]
        if errors[i] > TOLERANCE
    ]
    if solution.imbalance > TOLERANCE:
        faults.append("a total that the diagram conserves is not kept")
    if solution.runaway is not None:
        faults.append(f"{unknowns[solution.runaway]} grows without bound")
    advice = "Give a `guess` nearer to it, and check that limits allow it."
    if len(names) > len(unknowns):
        advice = f"There are {len(names)} conditions for {len(unknowns)} unknowns; name more inputs in `free`."
    if held := np.flatnonzero((solution.point <= conditions.lower) | (solution.point >= conditions.upper)).tolist():
        advice = f"The bounds hold back {', '.join(unknowns[k] for k in held[:4])}. {advice}"
    return DiagramError(f"No equilibrium was found: at best, {', and '.join(faults)}. {advice}")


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
