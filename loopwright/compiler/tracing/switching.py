"""Reading off a trace the times at which it switches, as in `if t > 5` or `t % 10 < 1`.

Each value that depends on time alone is described by the straight lines that it may follow. That finds every
switch of piecewise-linear code, and perhaps some more, which do no harm. Where a sine of time is compared with
something, its crests and troughs are given instead, so that a step ends inside each pulse.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

from loopwright.compiler.tracing.graph import Trace
from loopwright.compiler.tracing.operations import COMPARISONS

MOST_LINES = 16


class _Line(NamedTuple):
    """slope * t + level, shifted by any whole number of periods if it has one."""

    slope: float
    level: float
    period: float = 0.0


def _combine(operation: str, a: _Line, b: _Line) -> _Line | None:
    if operation in ("add", "sub") and (a.period == b.period or not (a.slope and b.slope)):
        sign = 1 if operation == "add" else -1
        return _Line(a.slope + sign * b.slope, a.level + sign * b.level, a.period or b.period)
    if operation == "mul" and not (a.slope and b.slope):
        return _Line(a.slope * b.level + b.slope * a.level, a.level * b.level, a.period or b.period)
    if operation == "div" and b.level and not b.slope:
        return _Line(a.slope / b.level, a.level / b.level, a.period)
    if operation == "fmod" and a.slope and b.level and not (b.slope or a.period):
        return a._replace(period=abs(b.level / a.slope))
    return None


def switching_times(trace: Trace, position: int) -> set[tuple[float, float]]:
    """Pairs of a time and its period, or 0 if it does not recur. Time is the input at `position`."""
    lines: dict[int, set[_Line]] = {}
    crests: dict[int, set[_Line]] = {}  # lines that are zero at the extremes of the sines in a value
    zeros: set[_Line] = set()

    def pairs(operation: str, operands: tuple[int, ...]) -> set[_Line]:
        options = itertools.product(*(lines.get(operand, ()) for operand in operands))
        return {line for a, b in options if (line := _combine(operation, a, b))}

    for node, (operation, operands, detail) in enumerate(trace.instructions):
        if operation in ("sin", "cos"):
            phase = math.pi / 2 if operation == "sin" else 0.0
            angles = [a for a in lines.get(operands[0], ()) if a.slope and not a.period]
            crests[node] = {_Line(a.slope, a.level - phase, abs(math.pi / a.slope)) for a in angles}
        elif waves := {line for operand in operands for line in crests.get(operand, ())}:
            if operation in (*COMPARISONS, "sign", "min", "max"):
                zeros |= waves
            elif len(waves) <= MOST_LINES and all(a in crests or a in lines for a in operands):
                crests[node] = waves
        own: set[_Line] = set()
        if operation == "input":
            own = {_Line(1.0, 0.0)} if detail == position else own
        elif operation in ("constant", "literal"):
            own = {_Line(0.0, float(trace.constants[detail]) if operation == "constant" else detail)}
        elif not any(operand in lines for operand in operands):
            continue
        elif operation in ("add", "sub", "mul", "div", "fmod"):
            own = pairs(operation, operands)
            zeros |= own if operation == "fmod" else set()
        elif operation in COMPARISONS or operation in ("min", "max"):
            zeros |= pairs("sub", operands)
        elif operation in ("neg", "fabs", "sign"):
            given = lines[operands[0]]
            mirrored = {_Line(-line.slope, -line.level, line.period) for line in given}
            own = {"neg": mirrored, "fabs": given | mirrored, "sign": own}[operation]
            zeros |= set() if operation == "neg" else given
        elif operation in ("floor", "ceil", "trunc"):
            zeros |= {a._replace(period=abs(1 / a.slope)) for a in lines[operands[0]] if a.slope and not a.period}
        elif operation == "search":
            knots = trace.constants[detail[0] : detail[0] + detail[1]].tolist()
            zeros |= {a._replace(level=a.level - knot) for a in lines[operands[0]] if a.slope for knot in knots}
        if operation in ("select", "min", "max"):
            own = {line for operand in operands[-2:] for line in lines.get(operand, ())}
        if 0 < len(own) <= MOST_LINES:
            lines[node] = own
    times = {(-line.level / line.slope + 0.0, line.period) for line in zeros if line.slope}
    return {(time, period) for time, period in times if math.isfinite(time + period)}
