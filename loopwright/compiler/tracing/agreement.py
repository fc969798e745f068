"""Whether a trace gives what a direct call gives, up to rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.compiler.tracing.graph import Floats, Trace
from loopwright.compiler.tracing.operations import C_FUNCTIONS

RTOL = 1e-11
JOLT, JOLTED_RUNS = 1e-14, 32
# Libraries differ in the last bits of these, or in the order of a sum.
_EXACT = ("fmod", "fabs", "floor", "ceil", "trunc", "rint", "copysign")
_INEXACT = {*C_FUNCTIONS, "add", "sub", "mul", "div"}.difference(_EXACT)


class Difference(NamedTuple):
    point: Floats
    reason: str


def difference(
    trace: Trace, function: Callable[[Floats], Any], points: Sequence[Floats], excused: type[Exception] = OverflowError
) -> Difference | None:
    """The first point at which the two differ.

    Where the function raises, the trace must give a value that is not finite, unless the error is `excused`.
    """
    if not len(points):
        return None
    with np.errstate(all="ignore"):
        for point, got in zip(points, trace.interpret(np.transpose(points)).T):
            try:
                expected = np.asarray(function(point.copy()), dtype=float)
            except Exception as error:
                if isinstance(error, excused) or not (np.isfinite(got).all() and np.isfinite(point).all()):
                    continue
                return Difference(point, f"its trace gives a number where a direct call raises {error!r}")
            if got.shape != expected.shape:
                return Difference(point, f"its trace gives {got.size} values where a direct call gives {expected.size}")
            close = (got == expected) | (abs(got - expected) < RTOL * abs(expected))
            if not close.all() and not (close := close | _is_rounding(trace, point, got, expected)).all():
                a, b = got[np.argmin(close)], expected[np.argmin(close)]
                return Difference(point, f"its trace gives {a:.12g} where a direct call gives {b:.12g}")
    return None


def _is_rounding(trace: Trace, point: Floats, got: Floats, expected: Floats) -> Any:
    """Whether jolts to the last digits of each operation move the trace as far, which does not depend on units."""
    random = np.random.default_rng(0)

    def jolt(operation: str, value: Any) -> Any:
        return value * random.uniform(1 - JOLT, 1 + JOLT, JOLTED_RUNS) if operation in _INEXACT else value

    jolted = trace.interpret(np.repeat(point[:, None], JOLTED_RUNS, axis=1), jolt)
    values = np.column_stack([got, jolted])
    reach = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
    # A product with a zero of a matrix is left out, so a NaN that comes in spreads less far than in NumPy.
    may_be_lost = ~np.isfinite(values).all(axis=1) | ~np.isfinite(point).all()
    return (abs(got - expected) <= 2 * reach) | np.where(np.isfinite(expected), False, may_be_lost)
