"""A controller's model, weights and functions as the two traces that the solvers work with.

Both take a point (t, x, u, d, next d, r, u target, whether it is the last sample).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from loopwright.blocks.contract import Signal
from loopwright.blocks.dynamics import Dynamics
from loopwright.blocks.mpc.nonlinear.roles import ONLY_IN_FUNCTIONS
from loopwright.blocks.mpc.outcome import Fallback
from loopwright.blocks.mpc.roles import Roles
from loopwright.blocks.mpc.stage_function import StageFunction
from loopwright.blocks.mpc.tuning import Bounds
from loopwright.blocks.values import vector
from loopwright.compiler.tracing.capture import capture, disagreement
from loopwright.compiler.tracing.graph import Floats, Graph, Trace
from loopwright.compiler.tracing.linking import PythonCallee
from loopwright.compiler.tracing.tracer import Untraceable


@dataclass(frozen=True, eq=False)
class Tuning:
    """A controller's parameters as arrays.

    moves: for each sample of the horizon, which of the free inputs it holds.
    weights: for "y", "u", "du" and "terminal", the W of a cost |W v|^2.
    bounds: for "u", "du", "y" and "x".
    functions: those that the user gave, by parameter.
    ends_at_setpoint: whether the controlled outputs must equal their setpoints at the last step.
    """

    roles: Roles
    moves: Any
    weights: dict[str, Floats]
    bounds: dict[str, Bounds]
    functions: dict[str, StageFunction]
    ends_at_setpoint: bool
    u_initial: Floats
    u_target: Floats


class Options(NamedTuple):
    """How the problem is solved: the block's parameters of the same names."""

    horizon: int
    fallback: Fallback
    solver: Literal["auto", "sqp", "ipopt", "rti"]
    shooting: Literal["multiple", "single"]
    integrator: Literal["auto", "euler", "rk4", "radau"]
    substeps: int
    tolerance: float
    max_iterations: int


class Memory(NamedTuple):
    """The block's state. The plans are those of the last tick, with a row for each step."""

    has_plan: bool
    last_input: Signal
    u_plan: Signal
    x_plan: Signal


def slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each part is when they are laid end to end."""
    ends = itertools.accumulate(sizes.values(), initial=0)
    return dict(zip(sizes, itertools.starmap(slice, itertools.pairwise(ends))))


class Formulation:
    """f: the model. g: the weighted errors, the economic cost, and then the signals that `signals` lays out.

    bounded: which of "x" and "u" need rows among the signals. The outputs always have them.
    """

    def __init__(self, dynamics: Dynamics, tuning: Tuning, bounded: Collection[str]) -> None:
        self._graph, self._dynamics, self._tuning = Graph(), dynamics, tuning
        x, u, d, _, r = (part.size for part in tuning.roles)
        self.point = slices({"t": 1, "x": x, "u": u, "d": d, "next d": d, "r": r, "target": u, "last": 1})
        self.width = self.point["last"].stop
        inputs = self._graph.inputs(0, self.width)
        self._nodes = nodes = {name: inputs[place] for name, place in self.point.items()}
        self.f = self._graph.trace(self._model(dynamics.f.trace, nodes["d"]), self.width)

        nodes["y"] = self._model(dynamics.h.trace, nodes["next d"])
        errors = [
            self._graph.add("sub", (nodes["y"][k], r)) for k, r in zip(tuning.roles.controlled.places, nodes["r"])
        ]
        residuals = self._weighted(errors)
        cost = self._graph.literal(0)
        for node in self._user("cost") + self._user("terminal_cost"):
            cost = self._graph.add("add", (cost, node))
        signals = {name: nodes[name] for name in ("y", *bounded)} | {
            "constraint": self._user("constraint"),
            "terminal_constraint": self._user("terminal_constraint"),
            "terminal": errors if tuning.ends_at_setpoint else [],
        }
        self.n_residuals = len(residuals)
        self.signals = slices({name: len(part) for name, part in signals.items()})
        self.g = self._graph.trace([*residuals, cost, *itertools.chain(*signals.values())], self.width)

    def _inline(self, trace: Trace, arguments: Sequence[int]) -> list[int]:
        return self._graph.inline(trace, arguments, self._graph.reserve(trace.constants.tolist()))

    def _model(self, trace: Trace, disturbances: Sequence[int]) -> list[int]:
        roles, nodes = self._tuning.roles, self._nodes
        inputs = [self._graph.constant(value) for value in np.nan_to_num(self._dynamics.defaults)]
        for place, node in zip([*roles.u.places, *roles.d.places], [*nodes["u"], *disturbances]):
            if place != ONLY_IN_FUNCTIONS:
                inputs[place] = node
        return self._inline(trace, [*nodes["t"], *nodes["x"], *inputs])

    def _weighted(self, errors: Sequence[int]) -> list[int]:
        graph, weights, (last,) = self._graph, self._tuning.weights, self._nodes["last"]

        def times(matrix: Floats, values: Sequence[int]) -> list[int]:
            rows = []
            for row in matrix:
                total, *terms = (graph.add("mul", (graph.constant(w), v)) for w, v in zip(row, values) if w)
                for term in terms:
                    total = graph.add("add", (total, term))
                rows.append(total)
            return rows

        outputs = times(weights["y"], errors)
        if "terminal" in weights:
            pairs = itertools.zip_longest(times(weights["terminal"], errors), outputs, fillvalue=graph.literal(0))
            outputs = [graph.add("select", (last, *pair)) for pair in pairs]
        offsets = [graph.add("sub", pair) for pair in zip(self._nodes["u"], self._nodes["target"])]
        return outputs + times(weights["u"], offsets)

    def _user(self, parameter: str) -> list[int]:
        """The values of one of the user's functions. A terminal one gives zeros before the last sample."""
        function, graph = self._tuning.functions.get(parameter), self._graph
        if function is None:
            return []
        places = slices({name: np.size(value) for name, value in function.examples.items()})
        # The states that hold what is in delay lines are not the user's to see.
        arguments = [node for name, at in places.items() for node in self._nodes[name][: at.stop - at.start]]

        def flat(v: Any) -> Any:
            return function({name: v[place] for name, place in places.items()} | {"t": v[0]})

        is_due = self._nodes["last"][0] if parameter.startswith("terminal") else None
        if trace := _traced(flat, vector(list(function.examples.values()))):
            values = self._inline(trace, arguments)
        else:
            values = graph.call(PythonCallee(lambda linker: flat, len(arguments), function.size), arguments, is_due)
        return values if is_due is None else [graph.add("select", (is_due, v, graph.literal(0))) for v in values]


def _traced(function: Callable[[Any], Any], point: Floats) -> Trace | None:
    try:
        trace = capture(function, len(point))
    except Untraceable:
        return None
    return None if disagreement(trace, function, [point, 1.1 * point + 0.1]) else trace
