"""Equations without a derivative, which the run solves at every evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Literal

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.contract import Signal, State
from loopwright.blocks.parameters import Vector
from loopwright.compiler.tracing.graph import Floats, Graph, Trace
from loopwright.errors import DiagramError, count
from loopwright.solvers.scheduler.callees import Undetermined, solve_for

HIGHER_INDEX = (
    "The constraints must fix the algebraic variables directly (index 1). One that holds only states and inputs has a "
    "higher index: differentiate it until an algebraic variable appears in it, or use it to remove a state."
)


class AlgebraicConstraint(Block):
    """y = the z for which f(z) = 0

    Wire the output, through blocks with feedthrough, back to the input, which is then f(z). The run follows the root
    that the guess leads to.

    guess: where the search starts at the beginning of a run.
    constraint: with "f(z) = z" the block hands its input on, and so gives a first guess to any algebraic loop.
    """

    guess: Vector = 0.0
    _: KW_ONLY
    constraint: Literal["f(z) = 0", "f(z) = z"] = "f(z) = 0"

    @property
    def implicit_outputs(self) -> Sequence[str]:
        return ("out",)

    @property
    def initial_output(self) -> Signal:
        return self.guess

    def output(self, t: float, s: State, f: Signal, z: Signal) -> Signal:
        return np.zeros(len(f)) + self.guess

    def residual(self, t: float, s: State, f: Signal, z: Signal) -> Signal:
        return f if self.constraint == "f(z) = 0" else z - f


def eliminated(trace: Trace, residual: Trace, guess: Floats) -> Trace:
    """The trace without its last inputs, which are found instead as the root of a residual of the same inputs."""
    if len(residual.outputs) != len(guess):
        unknowns, given = count(len(guess), "algebraic unknown"), count(len(residual.outputs))
        raise DiagramError(f"the model has {unknowns}, but its constraint gives {given}")
    graph, n_known = Graph(), trace.n_inputs - len(guess)
    start, residual_start = graph.reserve(trace.constants.tolist()), graph.reserve(residual.constants.tolist())
    first = [graph.constant(value) for value in guess.tolist()]
    knowns, variables = graph.inputs(0, n_known), graph.inputs(n_known, len(guess))
    values = graph.inline(residual, knowns + variables, residual_start)
    try:
        root = solve_for(graph, variables, values, first, owner=residual, explicit=False)
    except Undetermined:
        raise DiagramError(f"nothing determines an algebraic variable of the model. {HIGHER_INDEX}") from None
    return graph.trace(graph.inline(trace, knowns + root, start), n_known)
