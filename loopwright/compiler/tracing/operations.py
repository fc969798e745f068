"""The scalar operations that a trace is made of, with their meaning in numbers.

Truth values are the floats 0 and 1; any value but 0 counts as true.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

# Named as in the C library, which the native code calls.
C_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "cbrt": np.cbrt,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "erf": math.erf,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "pow": np.float_power,
    "fmod": np.fmod,
    "sqrt": np.sqrt,
    "fabs": np.fabs,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "rint": np.rint,
    "copysign": np.copysign,
}

COMPARISONS: dict[str, Callable[..., Any]] = {
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
LOGIC: dict[str, Callable[..., Any]] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
BOOLEAN = frozenset({*COMPARISONS, *LOGIC})

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
GOLDEN_GAMMA = 0x9E3779B97F4A7C15
MIXING_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def _uniform(stream: float, index: float) -> float:
    bits = 0
    for key in (stream, index):
        bits = (bits + (int(key) + 1) * GOLDEN_GAMMA) % 2**64
        for shift, factor in MIXING_ROUNDS:
            bits = (bits ^ (bits >> shift)) * factor % 2**64
    return ((bits >> 12) + 0.5) / 2**52


NUMERIC: dict[str, Callable[..., Any]] = {
    **C_FUNCTIONS,
    **COMPARISONS,
    **LOGIC,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sign": np.sign,
    # At a tie these two take the slope of their first operand.
    "min": np.minimum,
    "max": np.maximum,
    "select": lambda condition, a, b: a if condition else b,
    "uniform": _uniform,
}
