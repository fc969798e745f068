"""What stands in for those NumPy functions that would otherwise need the values of their arguments."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from loopwright.compiler.tracing.digits import numpy_round
from loopwright.compiler.tracing.primitives import lookup, search
from loopwright.compiler.tracing.tracer import (
    ARRAY_RULES,
    EITHER,
    FLOAT,
    NUMPY,
    Tracer,
    Untraceable,
    apply,
    as_float,
    elementwise,
    is_boolean,
    kind_of,
    of_kind,
    plain,
    recorder_of,
    traced,
)

LONGEST_SORTED = 200


def rule(*functions: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(replacement: Callable[..., Any]) -> Callable[..., Any]:
        ARRAY_RULES.update(dict.fromkeys(functions, replacement))
        return replacement

    return register


def _select(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is not Tracer:
        return a if condition else b
    chosen = apply("select", condition, a, b)
    return chosen != 0 if is_boolean(a) and is_boolean(b) else chosen


def is_number(value: Any) -> bool:
    return isinstance(value, Tracer | float | int | np.floating | np.integer | np.bool_)


def either(condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b` for two numbers, with the type that it would have."""
    if type(condition) is not Tracer:
        return a if condition else b
    if type(a) is type(b) and (a.node == b.node if type(a) is Tracer else isinstance(a, int | np.integer) and a == b):
        return a
    kinds = {kind_of(a), kind_of(b)}
    chosen = of_kind(_select(condition, a, b), max(kinds) if len(kinds) == 1 or max(kinds) <= FLOAT else EITHER)
    if all(isinstance(v, int | np.integer) or (type(v) is Tracer and v.node in v.recorder.choices) for v in (a, b)):
        condition.recorder.choices[chosen.node] = condition, a, b
    return chosen


@rule(np.where)
def where(condition: Any, a: Any, b: Any) -> Any:
    return elementwise(_select, condition, a, b)


@rule(np.select)
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


@rule(np.clip)
def clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for operation, bound in (("max", a_min), ("max", min), ("min", a_max), ("min", max)):
        if bound is not None:
            a = elementwise(functools.partial(apply, operation), a, bound)
    return a


@rule(np.linalg.norm)
def norm(x: Any, ord: Any = None) -> Any:
    x = traced(np.atleast_1d(plain(x)))
    if ord is None or (ord == 2 and x.ndim == 1):
        return np.sqrt(np.sum(x * x))
    if x.ndim == 1 and ord in (1, np.inf):
        return np.sum(abs(x)) if ord == 1 else np.max(abs(x))
    raise Untraceable("it takes a matrix norm")


@rule(np.interp)
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    if recorder_of(xp):
        raise Untraceable("it interpolates between knots that are signals")
    if recorder_of(fp):
        place, y = interp(x, xp, np.arange(len(xp))), fp[0] + 0 * x
        cell = np.floor(place)
        for k in range(len(xp)):
            y = where(cell == k, fp[k] + (place - k) * (fp[min(k + 1, len(xp) - 1)] - fp[k]), y)
        y = y if left is None else where(x < xp[0], left, y)
        return y if right is None else where(x > xp[-1], right, y)
    xp, fp = np.asarray(xp).astype(float), np.asarray(fp).astype(float)
    if not (np.isfinite(xp).all() and np.isfinite(fp).all() and (np.diff(xp) >= 0).all()):
        raise Untraceable("it interpolates in a table that is not finite and in rising order")
    with np.errstate(all="ignore"):
        slopes = np.append(np.diff(fp) / np.diff(xp), 0.0)
    inside = clip(x, xp[0], xp[-1])
    cell = search(xp, inside) - 1
    y = lookup(slopes, cell) * (inside - lookup(xp, cell)) + lookup(fp, cell)
    left = fp[0] if left is None and len(xp) > 1 and xp[0] == xp[1] else left
    y = y if left is None else where(x < xp[0], left, y)
    return y if right is None else where(x > xp[-1], right, y)


@rule(np.searchsorted)
def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    if recorder_of(a):
        raise Untraceable("it searches in a table made of signals")
    table = np.asarray(a).astype(float)
    if not (np.diff(table) >= 0).all() or not len(table):
        raise Untraceable("it searches in a table that is not in rising order")
    return search(table if side == "right" else np.nextafter(table, np.inf), v)


@rule(np.digitize)
def digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return searchsorted(bins, x, "left" if right else "right")


def _place_of_best(a: Any, beats: Callable[[Any, Any], Any]) -> Any:
    (best, *others), place = plain(a).flat, 0
    for k, value in enumerate(others, 1):
        is_better = np.logical_and(np.equal(best, best), np.logical_or(beats(value, best), np.isnan(value)))
        best, place = either(is_better, value, best), either(is_better, k, place)
    return of_kind(place, NUMPY)


rule(np.argmin)(functools.partial(_place_of_best, beats=np.less))
rule(np.argmax)(functools.partial(_place_of_best, beats=np.greater))


@rule(np.sort)
def sort(a: Any) -> Any:
    """By insertion, with every comparison made. A NaN spreads."""
    if np.ndim(plain(a)) != 1 or len(a) > LONGEST_SORTED:
        raise Untraceable(f"it sorts a matrix, or more than {LONGEST_SORTED} signals")
    values = traced(plain(a).copy())
    for k in (k for end in range(len(values)) for k in range(end, 0, -1)):
        values[k - 1], values[k] = np.minimum(values[k - 1], values[k]), np.maximum(values[k], values[k - 1])
    return values


@rule(np.median)
def median(a: Any) -> Any:
    values = sort(plain(a).ravel())
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@rule(np.count_nonzero)
def count_nonzero(a: Any) -> Any:
    return np.sum(where(a, 1, 0))


@rule(np.piecewise)
def piecewise(x: Any, condlist: Any, funclist: Any) -> Any:
    """The last condition that holds prevails. Each function is given all of x, so it must work entry by entry."""
    values = [piece(x) if callable(piece) else piece for piece in funclist]
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    return select(conditions[::-1], values[::-1], default)


@rule(np.nan_to_num)
def nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    substitutes = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return select([np.isnan(x), x == np.inf, x == -np.inf], substitutes, x)


@rule(np.round, np.around)
def round_(a: Any, decimals: int = 0) -> Any:
    return elementwise(lambda value: numpy_round(value, decimals), a)


@rule(np.polyval)
def polyval(p: Any, x: Any) -> Any:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, p, 0.0)


@rule(np.mean)
def mean(a: Any, axis: int | None = None) -> Any:
    a = traced(np.atleast_1d(plain(a)))
    return np.sum(a, axis=axis) / (a.size if axis is None else a.shape[axis])


@rule(np.any)
def any_(a: Any, axis: int | None = None) -> Any:
    return np.logical_or.reduce(traced(np.atleast_1d(plain(a))), axis=axis)


@rule(np.all)
def all_(a: Any, axis: int | None = None) -> Any:
    return np.logical_and.reduce(traced(np.atleast_1d(plain(a))), axis=axis)


@rule(np.full_like)
def full_like(a: Any, fill_value: Any, dtype: Any = None) -> Any:
    if dtype is not None and np.dtype(dtype) != np.float64:
        return np.full(plain(a).shape, fill_value, dtype)
    return elementwise(lambda _, value: as_float(value), plain(a), fill_value)


@rule(np.zeros_like, np.empty_like)
def zeros_like(a: Any, dtype: Any = None) -> Any:
    return full_like(a, 0.0, dtype)


@rule(np.ones_like)
def ones_like(a: Any, dtype: Any = None) -> Any:
    return full_like(a, 1.0, dtype)
