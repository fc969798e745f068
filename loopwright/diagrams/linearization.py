"""The type of a diagram's linear model, for type checkers and editors."""

from __future__ import annotations

import control

from loopwright.compiler.tracing.graph import Floats
from loopwright.diagrams.operating_point import OperatingPoint


class Linearization(control.StateSpace):
    """What `Diagram.linearize` gives. When the program runs, it is a plain `StateSpace` with these attributes.

    A, B, C, D: the matrices, in deviations from the operating point.
    dt: the sample time, or 0 for a continuous model.
    x0, u0, y0: the states, inputs and outputs at the operating point.
    operating_point: where the whole diagram was.
    notes: on the blocks that were at a limit or had to be approximated.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    dt: float
    x0: Floats
    u0: Floats
    y0: Floats
    operating_point: OperatingPoint
    notes: list[str]
