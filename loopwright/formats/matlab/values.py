"""MATLAB's values.

A number is an array of at least two dimensions, text is a `str`, a struct a `dict`, and a cell array or an array
of structs a `list`. A linear model is one of python-control.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.compiler.expressions.allowance import spend

MAX_NESTING = 40


class MatlabError(ValueError):
    """Text that cannot be parsed or evaluated."""


class Missing(MatlabError):
    """reasons: for each variable without a value, why it has none; empty if nothing assigns it."""

    def __init__(self, reasons: dict[str, str]) -> None:
        super().__init__("; ".join(f"{name} has no value" + f" ({why})" * bool(why) for name, why in reasons.items()))
        self.reasons = reasons


@dataclass(frozen=True)
class Unknown:
    """Stands for a variable whose value could not be found. That matters only if a block uses it.

    cause: the other variables for lack of which it has none.
    """

    reason: str
    cause: Missing | None = None


class Integers(np.ndarray):
    """The result of int8 and its kin. Arithmetic on it is refused, as MATLAB's rounds and saturates at each step."""


def as_value(thing: Any, depth: int = 0) -> Any:
    """The value for something from Python, in which a flat list is a row."""
    if depth > MAX_NESTING:
        raise MatlabError(f"it is nested more than {MAX_NESTING} deep")
    if isinstance(thing, str | Unknown) or is_model(thing):
        return thing
    if isinstance(thing, Mapping):
        return {str(name): as_value(item, depth + 1) for name, item in thing.items()}
    if hasattr(thing, "__dict__") and not hasattr(thing, "__array__"):
        return as_value(vars(thing), depth + 1)
    if isinstance(thing, list | tuple) and any(isinstance(item, str | Mapping) for item in thing):
        return [as_value(item, depth + 1) for item in thing]
    try:
        numbers = np.array(thing, ndmin=2)
    except ValueError:
        raise MatlabError("its rows have different lengths") from None
    if numbers.dtype.kind not in "biufc":
        raise MatlabError("it must be a number, an array of numbers, text, or a mapping of those")
    return numbers.astype(float) if numbers.dtype.kind in "iuf" else numbers


def is_model(value: Any) -> bool:
    return type(value).__module__.startswith("control.")


def is_symbolic(*values: Any) -> bool:
    return any(isinstance(value, np.ndarray) and value.dtype == object for value in values)


def describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"a {'x'.join(map(str, value.shape))} array"
    kinds = ((str, "text"), (Mapping, "a struct"), (list, "a cell array"))
    return next((name for kind, name in kinds if isinstance(value, kind)), "a linear model")


def array(value: Any) -> np.ndarray:
    """An array to do arithmetic with, so truth values become numbers."""
    if not isinstance(value, np.ndarray):
        raise MatlabError(f"expected numbers, not {describe(value)}")
    return value.astype(float) if value.dtype == bool else value


def numbers(value: Any) -> np.ndarray:
    """An array that is known before the run."""
    if is_symbolic(value):
        raise MatlabError("a size, a range or an argument of this function cannot depend on a signal")
    return array(value)


def scalar(value: Any) -> float:
    if numbers(value).size != 1 or np.iscomplexobj(value):
        raise MatlabError(f"expected one real number, not {describe(value)}")
    return float(value.item())


def whole(value: Any) -> int:
    if not scalar(value).is_integer():
        raise MatlabError(f"expected a whole number, not {scalar(value):g}")
    return int(scalar(value))


def tidy(value: Any) -> Any:
    """What NumPy returned, as a MATLAB value."""
    if isinstance(value, str | Mapping | list) or is_model(value):
        return value
    result = np.array(value, ndmin=2, copy=None, subok=True)
    while result.ndim > 2 and result.shape[-1] == 1:
        result = result[..., 0]
    if result.dtype == object and all(isinstance(entry, float | int | np.bool_) for entry in result.flat):
        return result.astype(float)
    if result.dtype.kind == "c" and not result.imag.any():
        return result.real
    return result.astype(float) if result.dtype.kind in "iu" else result


def reserve(*shape: int) -> Any:
    """Called before making an array of this shape."""
    spend(math.prod(max(size, 1) for size in shape))
    return shape
